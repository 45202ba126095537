"""A programmable supply or drive, through VISA."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, ClassVar, Literal

from pydantic import ValidationInfo, field_validator

from labkit._settings import Settings, setting
from labkit.daq._hardware import Actuator, Backend
from labkit.daq.drivers._common import finite, found_by, not_installed, shared_outputs
from labkit.errors import HardwareError

# No semicolon or line end, which would start a second command; no quote or #, which would swallow the next
# one; and no *, which leads the commands that reset an instrument or recall its settings.
_COMMAND = re.compile(r"[A-Za-z:][A-Za-z0-9 :_,.()@=+?-]*")
_RESETS = re.compile(r":?(SYST(EM)?:(PRES(ET)?|RES(ET)?|REB(OOT)?)|RST)\b", re.IGNORECASE)
# Set-up commands are also sent by a check and after a reconnect, when no output may change.
_OUTPUT_COMMANDS = re.compile(r":?(OUT|SOUR|VOLT|CURR|POW|APPL|INIT|TRIG)", re.IGNORECASE)
_ANSWER = re.compile(r"(?:[A-Za-z]\w*[ =])?([+-]?(?:\d+\.?\d*|\.\d+)(?:[Ee][+-]?\d+)?) ?[VAW]?")
_NO_ERROR = re.compile(r"\+?0+\s*([,\s].*)?")
_NOT_A_NUMBER = 9.9e37  # from here up, SCPI means infinity or NaN
_ENDINGS = {"lf": "\n", "cr": "\r", "crlf": "\r\n"}


class ScpiOptions(Settings):
    """An instrument and its commands. Each is a single command."""

    resource: str = setting("The VISA address, such as ASRL3::INSTR", pattern="^[ -~]+$")
    set: str = setting("Sets the output, such as VOLT {value}")
    query: str | None = setting("Asks for the set point, such as VOLT?; for a take-over", default=None)
    errors: str = setting("Asked after each write; empty to go unconfirmed", default="SYST:ERR?")
    select: str | None = setting("Sent before the others, such as INST:NSEL 2", default=None)
    setup: tuple[str, ...] = setting("Sent first on each connection, such as SYST:REM", default=())
    decimals: int = setting("Digits after the point in {value}", default=4, ge=0, le=12)
    ending: Literal["lf", "cr", "crlf"] = setting("What ends a line, both ways", default="lf")
    baud_rate: int | None = setting("For a serial port", "bit/s", default=None, gt=0)
    stop_bits: Literal[1, 2] | None = setting("For a serial port", default=None)
    parity: Literal["none", "even", "odd"] | None = setting("For a serial port", default=None)
    data_bits: Literal[7, 8] | None = setting("For a serial port", default=None)
    handshake: Literal["none", "xon_xoff", "rts_cts", "dtr_dsr"] | None = setting(
        "For a serial port", default=None
    )
    timeout: float = setting("Longest wait for an answer", "s", default=0.5, ge=0.001, le=60)
    library: Literal["ivi", "py"] | None = setting("A vendor's VISA, or pyvisa-py", default=None)
    simulation: str | None = setting("A pyvisa-sim file that stands in for the instrument", default=None)
    unwired: bool = setting("It drives no machine, so a simulated backend may be used", default=False)

    @field_validator("set", "query", "errors", "select")
    @classmethod
    def _check_command(cls, text: str | None, info: ValidationInfo) -> str | None:
        if text is None or (info.field_name == "errors" and text in ("", "*ESR?")):
            return text
        sets, asks = info.field_name == "set", info.field_name in ("query", "errors")
        if sets and text.count("{value}") != 1:
            raise ValueError(f"{text!r} must hold {{value}} once. Put it where the number goes")
        if not _COMMAND.fullmatch(text.replace("{value}", "0") if sets else text):
            raise ValueError(
                f"{text!r} is not one plain command. Start with a letter or a colon, and use only letters, "
                "digits, spaces and : _ , . ( ) @ = + - ?"
            )
        if _RESETS.match(text):
            raise ValueError(f"{text!r} would reset the instrument, and its output with it. Remove it")
        if asks and not text.split()[0].endswith("?"):
            raise ValueError(f"{text!r} could change the instrument. Give a query, with its ?")
        if not asks and "?" in text:
            raise ValueError(f"{text!r} is a query. Give a command")
        return text

    @field_validator("setup")
    @classmethod
    def _check_setup(cls, commands: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        set_header = re.split("[ {]", info.data.get("set", "").lstrip(":").upper())[0]
        for command in commands:
            cls._check_command(command, info)
            if _OUTPUT_COMMANDS.match(command) or command.lstrip(":").upper().partition(" ")[0] == set_header:
                raise ValueError(
                    f"{command!r} could change the output on each connection. Remove it, and make that "
                    "setting at the instrument"
                )
        return commands


class ScpiActuator(Actuator):
    """An instrument that takes its set point as a line of text.

    It is sent the rig's commands and nothing else: it is never reset or cleared, nor switched on or off.

    Parameters
    ----------
    name : str
        The signal that it sets, such as `Efd`.
    options : ScpiOptions
        The VISA address and the commands.
    backend : Backend
        The rig's backend.
    """

    Options: ClassVar[type[Settings]] = ScpiOptions

    def __init__(self, name: str, options: ScpiOptions, backend: Backend) -> None:
        self._name, self._options, self._backend = name, options, backend
        self._instrument: Any = None
        self.connection = (
            ScpiActuator,
            options.resource.casefold(),
        )  # two outputs of one instrument take turns

    def problems(self) -> list[str]:
        try:
            return found_by(self._problems)
        finally:
            self.close()

    def open(self) -> None:
        options = self._options
        if self._backend.simulated and options.simulation is None and not options.unwired:
            raise HardwareError(
                f"actuators.{self._name}: {options.resource} is real but the measurements are simulated, so "
                "no limit would watch what it does. Set options.simulation, or options.unwired = true if "
                "it drives no machine."
            )
        if options.simulation is not None and not self._backend.simulated:
            raise HardwareError(
                f"actuators.{self._name} is simulated but the machine is real, so the safe state would not "
                "reach it. Remove options.simulation."
            )
        with self._talking():
            pass

    def read(self) -> float | None:
        if self._options.query is None:
            return None
        with self._talking() as instrument:
            answer = instrument.query(self._options.query).strip()
            if not (number := _ANSWER.fullmatch(answer)) or abs(float(number[1])) >= _NOT_A_NUMBER:
                raise self._failure(f"answers {self._options.query} with {answer!r}. Check options.query.")
        return float(number[1])

    def write(self, value: float) -> None:
        command = self._options.set.replace("{value}", f"{finite(value):z.{self._options.decimals}f}")
        with self._talking() as instrument:
            instrument.write(command)
            if complaint := self._complaint():
                raise self._failure(f"refused {command} with {complaint!r}. Check its range and options.set.")

    def close(self) -> None:
        instrument, self._instrument = self._instrument, None
        if instrument is not None:
            with suppress(Exception):
                instrument.close()

    def _problems(self) -> Iterator[str]:
        yield from shared_outputs(self._backend.rig, "scpi", "resource", "select", "set")
        with self._talking():
            self.read()

    @contextmanager
    def _talking(self) -> Iterator[Any]:
        """The instrument. A failure drops the connection, so that a late answer is not taken for the next."""
        try:
            if self._instrument is None:
                self._connect()
            if self._options.select is not None:
                self._send_checked(self._options.select)  # or what follows would go to another output
            yield self._instrument
        except Exception as error:  # each VISA library, and each port under it, has errors of its own
            self.close()
            if isinstance(error, HardwareError):
                raise
            raise self._failure(
                f"does not answer ({error}). Check its power, the cable, the address, options.ending and "
                "options.setup."
            ) from error

    def _connect(self) -> None:
        options, milliseconds = self._options, round(1000 * self._options.timeout)
        ending = _ENDINGS[options.ending]
        manager = self._manager()
        self._instrument = manager.open_resource(
            options.resource,
            open_timeout=milliseconds,
            timeout=milliseconds,
            read_termination=ending,
            write_termination=ending,
            **self._serial_settings(),
        )
        for command in options.setup:  # in local mode, some instruments refuse even the error query
            self._instrument.write(command)
        if self._clear_errors():  # an error may be an old one, so only a second attempt shows a refusal
            for command in options.setup:
                self._send_checked(command)

    def _clear_errors(self) -> int:
        """Empty the error queue, so that no old error is blamed on the next write. Returns their count."""
        for error_count in range(32):
            if not (complaint := self._complaint()):
                return error_count
        raise self._failure(
            f"keeps answering {self._options.errors} with {complaint!r}. Check options.errors. If the "
            'instrument is in local mode, add options.setup = ["SYST:REM"].'
        )

    def _send_checked(self, command: str) -> None:
        self._instrument.write(command)
        if complaint := self._complaint():
            raise self._failure(f"refused {command} with {complaint!r}. Correct it.")

    def _serial_settings(self) -> dict[str, Any]:
        from pyvisa import constants

        options = self._options
        settings = {
            "baud_rate": options.baud_rate,
            "data_bits": options.data_bits,
            "stop_bits": options.stop_bits and constants.StopBits(10 * options.stop_bits),
            "parity": options.parity and constants.Parity[options.parity],
            "flow_control": options.handshake and constants.ControlFlow[options.handshake],
        }
        return {key: value for key, value in settings.items() if value is not None}

    def _manager(self) -> Any:
        """pyvisa shares one among all users of a library, so it is not labkit's to close."""
        try:
            import pyvisa
        except ImportError as error:
            raise not_installed("pyvisa", "visa") from error
        library, simulation = self._options.library, self._options.simulation
        try:
            if simulation is not None:
                return pyvisa.ResourceManager(f"{self._backend.rig.locate(simulation)}@sim")
            return pyvisa.ResourceManager(f"@{library}" if library else "")
        except Exception as error:
            raise self._failure(
                f"cannot be simulated from {simulation}. Check the file, and that pyvisa-sim is installed."
                if simulation is not None
                else "needs a VISA library, and none could be loaded. Install NI-VISA or pyvisa-py."
            ) from error

    def _complaint(self) -> str | None:
        if not self._options.errors:
            return None
        answer: str = self._instrument.query(self._options.errors).strip()
        return None if _NO_ERROR.fullmatch(answer) else answer or "nothing"

    def _failure(self, text: str) -> HardwareError:
        return HardwareError(f"actuators.{self._name}: {self._options.resource} {text}")

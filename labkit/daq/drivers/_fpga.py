"""Samples and outputs through a LabVIEW FPGA bitfile, for controllers that have no NI-DAQmx."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from time import sleep
from typing import Any, ClassVar

import numpy as np
from pydantic import model_validator

from labkit._settings import Settings, setting
from labkit._typing import Array
from labkit.daq._hardware import Actuator, Backend, DataLost
from labkit.daq.config._rig import Rig
from labkit.daq.drivers import _bitfile, _templates
from labkit.daq.drivers._bitfile import COUNTER_STEP, COUNTER_WRAP, FIFO
from labkit.daq.drivers._common import (
    Backlog,
    finite,
    found_by,
    in_device_units,
    needs_watchdog,
    refuse,
    shared_inputs,
    shared_outputs,
)
from labkit.daq.drivers._fpga_link import FpgaLink
from labkit.errors import HardwareError

_SOURCE = re.compile("ai(0|[1-9][0-9]{0,3})")


class FpgaOptions(Settings):
    """The FPGA and its program."""

    bitfile: str = setting("The compiled .lvbitx file, relative to the rig file")
    resource: str = setting("The FPGA's address, such as rio://HOST/RIO0", pattern="^[!-~]+$")
    clock: float = setting("The clock whose ticks Period counts", "Hz", default=40e6, ge=1e6, le=1e9)
    watchdog: float = setting("Silence after which the FPGA goes safe", "s", default=2.0, ge=0.2, le=60)
    buffer: float = setting("Samples that the driver holds for labkit", "s", default=10.0, ge=1, le=120)
    timeout: float = setting("Longest wait for an answer while sampling", "s", default=1.0, gt=0, le=60)
    setup_timeout: float = setting("The same, while connecting", "s", default=30.0, gt=0, le=600)

    @model_validator(mode="before")
    @classmethod
    def _require_resource(cls, table: Any) -> Any:
        if isinstance(table, dict) and "resource" not in table:
            raise ValueError(
                'resource is missing. Add resource = "rio://HOST/RIO0", where HOST is the name or IP address '
                "of the controller"
            )
        return table


class RegisterOptions(Settings):
    """Which of the bitfile's outputs carries the set point."""

    output: str = setting("The name of the output's control in the bitfile", min_length=1)


class RegisterActuator(Actuator):
    """An output of the FPGA. From the first write on, the FPGA's watchdog guards it."""

    Options: ClassVar[type[Settings]] = RegisterOptions

    def __init__(self, name: str, options: RegisterOptions, backend: FpgaBackend) -> None:
        self._name, self._output, self._backend = name, options.output, backend
        self._low, self._high, self._safe = in_device_units(backend.rig, name)
        self._taken = self._releasable = False

    def problems(self) -> list[str]:
        with suppress(HardwareError):  # the backend says why there is no bitfile
            return list(self._problems(self._backend.bitfile))
        return []

    def open(self) -> None:
        refuse(self._problems(self._backend.bitfile))

    def read(self) -> float | None:
        return float(self._backend.call(lambda registers: registers[f"{self._output} Now"].read()))

    def write(self, value: float) -> None:
        value, self._releasable = finite(value), False

        def send(registers: Any) -> None:
            if not self._taken:
                registers[f"{self._output} Take"].write(False)
                self._set(registers, f"{self._output} Safe", self._safe)
            self._set(registers, self._output, value)
            self._backend.beat(registers)
            if not self._taken:  # only now, or the output would jump to what the control last held
                registers[f"{self._output} Take"].write(True)
                self._taken = True
                self._backend._taken_outputs.add(self)

        self._backend.call(send)
        self._releasable = not needs_watchdog(self._backend.rig, self._name, value)

    def close(self) -> None:
        # A loaded shaft or a failed output stays taken: the heartbeat ends, and the FPGA finishes.
        if self._taken and self._releasable:
            with suppress(HardwareError):
                self._backend.call(lambda registers: registers[f"{self._output} Take"].write(False))
        self._taken = False

    def _set(self, registers: Any, name: str, value: float) -> None:
        if grid := _bitfile.fixed_point(self._backend.bitfile.registers[name].type):
            value = round(value / grid[2]) * grid[2]  # nifpga would truncate, and warn
            if not grid[0] <= value <= grid[1]:
                raise HardwareError(f"{name!r} cannot hold {value:g}. Check the actuator's gain and offset.")
        registers[name].write(value)

    def _problems(self, bitfile: Any) -> Iterator[str]:
        yield from shared_outputs(self._backend.rig, "register", "output")
        for name in sorted(_bitfile.output_registers(self._output).keys() & bitfile.registers.keys()):
            grid = _bitfile.fixed_point(bitfile.registers[name].type)
            if grid and (self._low < grid[0] or self._high > grid[1]):
                yield (
                    f"actuators.{self._name} spans {self._low:g} to {self._high:g}, but {name!r} holds "
                    f"{grid[0]:g} to {grid[1]:g}. Correct its gain, offset, minimum or maximum."
                )
                return


class FpgaBackend(Backend):
    """Frames of samples from the DMA FIFO of a bitfile that meets labkit's contract.

    Parameters
    ----------
    rig : Rig
        The bench. Its channels are the inputs to sample.
    options : Settings
        The `[backend.options]` table, as an instance of `Options`.
    fast : bool
        Asks a simulation to ignore the wall clock. Real hardware takes no notice.
    """

    Options: ClassVar[type[Settings]] = FpgaOptions
    actuators: ClassVar[Mapping[str, type[Actuator]]] = {"register": RegisterActuator}
    template: ClassVar[str] = _templates.FPGA
    template_sources: ClassVar[tuple[str, ...]] = tuple(f"ai{number}" for number in range(10))

    def __init__(self, rig: Rig, options: FpgaOptions, *, fast: bool = False) -> None:
        self.rig, self.options, self._link = rig, options, FpgaLink(options.resource)
        self._acquiring = self._tripped = False
        self._beats = self._frames = 0
        self._taken_outputs: set[RegisterActuator] = set()

    @cached_property
    def bitfile(self) -> Any:
        """The `nifpga.Bitfile`."""
        return _bitfile.load(self.rig.locate(self.options.bitfile))

    def problems(self) -> list[str]:
        return found_by(self._problems)

    def start(self) -> float:
        refuse(self.problems())
        period = max(round(self.options.clock / self.rig.acquisition.sample_rate), 1)
        self._rate = self.options.clock / period
        self._backlog = Backlog(self._rate)
        self._columns = [1 + int(channel.source[2:]) for channel in self.rig.channels.values()]
        fifo = self._link.session.fifos[FIFO]

        def begin(registers: Any) -> None:
            self._acquiring = True
            registers["Acquire"].write(False)
            fifo.stop()
            fifo.configure(self._width * round(self._rate * self.options.buffer))
            fifo.start()
            sleep(0.02)  # for the last frame of an earlier session to come through
            while stale := fifo.read(0).elements_remaining:
                fifo.read(stale)
            registers["Period"].write(period)
            registers["Watchdog"].write(round(1000 * self.options.watchdog))
            registers["Acquire"].write(True)
            fifo.read(self._width, round(500 * self.options.setup_timeout))  # by now the flags are fresh
            if registers["Tripped"].read():
                raise HardwareError("The FPGA is still on its way to the safe state. Wait, then try again.")

        self.call(begin, self.options.setup_timeout)
        self._frames = 1
        return self._rate

    def read(self, samples: int) -> Array:
        samples = min(samples, int(self._rate * self.options.buffer / 2))
        fifo, seconds = self._link.session.fifos[FIFO], samples / self._rate

        def fetch(registers: Any) -> tuple[Any, bool, bool]:
            self.beat(registers)
            result = fifo.read(samples * self._width, math.ceil(1000 * (seconds + self.options.timeout / 2)))
            return result, registers["Overflow"].read(), registers["Tripped"].read()

        result, overflow, self._tripped = self.call(fetch, seconds + self.options.timeout)
        if overflow:
            raise DataLost(
                "The FPGA's FIFO overflowed and samples were lost. Close other programs, lower the rate or "
                "raise backend.options.buffer."
            )
        frames = np.fromiter(result.data, float, samples * self._width).reshape(samples, self._width)
        expected = (self._frames + np.arange(samples)) % COUNTER_WRAP
        if (wrong := frames[:, 0] != expected * COUNTER_STEP).any():
            raise DataLost(
                f"The FPGA's frame counter broke at frame {self._frames + wrong.argmax()}, so samples were "
                f"lost or channels shifted. Check that the bitfile writes {self._width} elements a frame."
            )
        self._frames += samples
        self._backlog.note(samples, lambda: result.elements_remaining // self._width)
        return frames[:, self._columns]

    def disengage(self) -> None:
        while self._taken_outputs:
            self._taken_outputs.pop().close()

    def restart(self) -> bool:
        self.call(self.beat)  # fails soon if the link is still down
        self.start()
        return True

    def alarm(self) -> str | None:
        if self._tripped:
            return (
                f"The FPGA had no heartbeat for {self.options.watchdog:g} s, or tripped for a reason of its "
                "own, and is taking its outputs to the safe state."
            )
        return self._backlog.alarm()

    def wait(self, seconds: float) -> None:
        with suppress(HardwareError):  # if no heartbeat gets through, the watchdog is what is wanted
            self.call(self.beat)
        sleep(seconds)

    def close(self) -> None:
        if self._acquiring:
            self._acquiring = False
            with suppress(HardwareError):
                self.call(lambda registers: registers["Acquire"].write(False))
        self._link.close(self.options.timeout)

    def call[Result](self, work: Callable[[Any], Result], deadline: float | None = None) -> Result:
        """Do `work` on the FPGA's registers, within a deadline.

        Parameters
        ----------
        work : callable
            Takes the registers of the nifpga session, by name.
        deadline : float, optional
            Seconds. The default is the `timeout` option.

        Returns
        -------
        object
            What `work` returns.
        """
        if (session := self._link.session) is None:
            raise HardwareError(f"{self.options.resource} is not open.")
        return self._link.call(lambda: work(session.registers), deadline or self.options.timeout)

    def beat(self, registers: Any) -> None:
        """Tell the watchdog that labkit is alive. Only the thread that checks the limits has this done.

        Parameters
        ----------
        registers : mapping
            The registers of the nifpga session, by name.
        """
        self._beats = (self._beats + 1) % 2**32
        registers["Heartbeat"].write(self._beats)

    def _problems(self) -> Iterator[str]:
        yield from shared_inputs(self.rig)
        sources = {f"channels.{name}": channel.source for name, channel in self.rig.channels.items()}
        places = {key: int(text[2:]) for key, text in sources.items() if _SOURCE.fullmatch(text)}
        for key in [key for key in sources if key not in places]:
            yield f"{key}: source {sources[key]!r} is no place in the FPGA's frame. Write ai0, ai1 and so on."
        wanted = dict(_bitfile.REGISTERS)
        for actuator in self.rig.actuators.values():
            if actuator.kind == "register":
                wanted |= _bitfile.output_registers(str(actuator.options.get("output")))
        flaws = [*_bitfile.fifo_problems(self.bitfile), *_bitfile.register_problems(self.bitfile, wanted)]
        yield from flaws
        if flaws:
            return  # connecting would load it into the FPGA
        self._link.open(self.bitfile, self.options.setup_timeout)
        version, channels = self.call(lambda found: (found["Contract"].read(), found["Channels"].read()))
        if version != _bitfile.VERSION:
            yield (
                f"The bitfile follows version {version} of the contract, and this labkit version "
                f"{_bitfile.VERSION}. Correct its Contract indicator, or update labkit."
            )
            return
        self._width = 1 + channels
        for key in [key for key, place in places.items() if place >= channels]:
            yield f"{key}: the FPGA sends no {sources[key]}. Choose from ai0 to ai{channels - 1}."
        if not self._acquiring and self._has_other_host():
            yield f"Another labkit is sampling through {self.options.resource}. Wait for it, or stop it."

    def _has_other_host(self) -> bool:
        # Acquire also stays on after a recorder was killed; only a live one keeps the heartbeat going.
        acquiring, beats = self.call(lambda found: (found["Acquire"].read(), found["Heartbeat"].read()))
        for _ in range(20 if acquiring else 0):
            sleep(self.options.watchdog / 20)
            if self.call(lambda registers: registers["Heartbeat"].read()) != beats:
                return True
        return False

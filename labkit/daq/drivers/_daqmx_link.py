"""The way to NI-DAQmx: the driver on this PC, or an NI gRPC Device Server."""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from time import sleep
from typing import Any, Literal, Self

import nidaqmx
from nidaqmx.system import System, WatchdogTask
from nidaqmx.system.device import Device as Module
from nidaqmx.utils import flatten_channel_string
from pydantic import field_validator, model_validator

from labkit._sensors.channel import Terminals
from labkit._settings import Settings, setting
from labkit._words import listed
from labkit.daq._hardware import Device
from labkit.daq.config._rig import Rig
from labkit.daq.drivers._common import not_installed
from labkit.daq.drivers._daqmx_devices import describe, optional
from labkit.daq.drivers._daqmx_errors import in_words
from labkit.errors import HardwareError

PORT = 31763
_SLOWEST_DELTA_SIGMA = 100.0  # S/s; other converters have no lowest rate to speak of


class DaqmxOptions(Settings):
    """Where NI-DAQmx runs, and how long labkit waits for it."""

    server: str | None = setting("host:port of an NI gRPC Device Server; this PC if absent", default=None)
    certificate: str | None = setting("Turns TLS on: the PEM file of the server's authority", default=None)
    client_certificate: str | None = setting("For mutual TLS: this PC's certificate", default=None)
    client_key: str | None = setting("For mutual TLS: this PC's private key", default=None)
    terminals: Terminals = setting("How the inputs are wired, unless a channel says", default="default")
    watchdog: float | None = setting(
        "Silence after which the chassis sets the outputs safe", "s", default=None, ge=0.2, le=60
    )
    watchdog_undriven: Literal["no_change", "zero"] = setting(
        "What an expiry does to the other channels of labkit's output modules", default="no_change"
    )
    enable: str | None = setting("A digital output that enables the drive", default=None)
    heartbeat: str | None = setting("A digital output that changes on every block", default=None)
    buffer: float = setting("Samples that the driver holds for labkit", "s", default=10.0, ge=1, le=120)
    timeout: float = setting("Longest wait for an answer while sampling", "s", default=1.0, gt=0, le=60)
    setup_timeout: float = setting("The same, while connecting", "s", default=10.0, gt=0, le=600)

    @field_validator("server")
    @classmethod
    def _check_server(cls, server: str | None) -> str | None:
        if server is None:
            return None
        match = re.fullmatch(r"([\w.-]+|\[[0-9A-Fa-f:]+\])(?::(\d+))?", server, re.ASCII)
        if not match or not 0 < int(match[2] or PORT) < 65536:
            raise ValueError(f"{server!r} is not an address. Write host or host:port")
        return f"{match[1]}:{match[2] or PORT}"

    @model_validator(mode="after")
    def _check_tls(self) -> Self:
        if (self.client_certificate is None) != (self.client_key is None):
            raise ValueError("client_certificate and client_key go together. Give both or neither")
        if self.client_key is not None and self.certificate is None:
            raise ValueError("without certificate the link would not be encrypted. Add it")
        if self.certificate is not None and self.server is None:
            raise ValueError("certificate is for a link to a server. Add server, or remove it")
        return self


@dataclass(frozen=True)
class Terminal:
    """One analog input or output, with the widest range of its device in volts."""

    name: str
    low: float
    high: float
    simulated: bool


@dataclass(frozen=True)
class Inventory:
    """The voltage inputs and outputs there are, by name in lower case, and why any device did not say."""

    inputs: dict[str, Terminal]
    outputs: dict[str, Terminal]
    silent: list[str]


class Link:
    """Makes tasks and lists devices. It has no call that resets a device, which would zero its outputs."""

    def __init__(self, rig: Rig, options: DaqmxOptions) -> None:
        self._rig, self._options = rig, options
        self._call = threading.local()  # each output is written from a thread of its own
        self._channel: Any = None

    @contextmanager
    def calling(self, deadline: float) -> Iterator[None]:
        """In the block, a server has `deadline` seconds to answer each call, and errors become words."""
        self._call.deadline = deadline
        try:
            yield
        except nidaqmx.errors.Error as error:
            raise in_words(error, self._options.server, deadline) from error

    def inventory(self) -> Inventory:
        found = Inventory({}, {}, [])
        with self.calling(self._options.setup_timeout):
            for device in System(self._session("")).devices:
                try:
                    found.inputs.update(_terminals(device, "ai"))
                    found.outputs.update(_terminals(device, "ao"))
                except nidaqmx.DaqError as error:  # a chassis that is switched off must not hide the others
                    found.silent.append(f"{device.name}: {in_words(error, None, 0)}")
        return found

    def devices(self) -> tuple[Device, ...]:
        with self.calling(self._options.setup_timeout):
            return tuple(map(describe, System(self._session("")).devices))

    def converter(self, module: str) -> Literal["delta-sigma", "multiplexed"] | None:
        """How a module samples, if not all channels at once and at any rate."""
        device = Module(module, grpc_options=self._session(""))
        if optional(lambda: device.ai_min_rate, 0.0) > _SLOWEST_DELTA_SIGMA:
            return "delta-sigma"
        return None if optional(lambda: device.ai_simultaneous_sampling_supported, True) else "multiplexed"

    def watchdog(self, chassis: str, timeout: float) -> Any:
        """A watchdog task. A server may still have that of a recorder which was killed, and its tasks."""
        if self._options.server is None:
            return WatchdogTask(chassis, timeout=timeout)
        others = [
            f"{kind}-{name}"
            for kind, names in (("input", self._rig.channels), ("output", self._rig.actuators))
            for name in names
        ]
        for name in ("inputs", "enable", "heartbeat", *others):
            self.task(f"labkit-{name}", watch=name == "inputs").close()
        name = "labkit-watchdog"
        WatchdogTask(chassis, name, timeout, self._session(name)).close()
        return WatchdogTask(chassis, name, timeout, self._session(name))

    def task(self, name: str, *, watch: bool = False) -> Any:
        """An empty task.

        A server keeps the tasks of a recorder that was killed, and their hold on the devices. One that goes
        by `name` is cleared; with `watch`, only once it is seen that nobody reads from it.
        """
        if self._options.server is None:
            return nidaqmx.Task()
        task = nidaqmx.Task(name, grpc_options=self._session(name))
        if not task.channel_names:
            return task
        if watch and self._is_read(task):
            raise HardwareError(
                f"Another labkit is sampling through {self._options.server}. Wait for it to end, or stop it."
            )
        task.close()
        return nidaqmx.Task(name, grpc_options=self._session(name))

    def clear(self, task: Any, deadline: float) -> None:
        """Free a task's devices. With the server gone there is nobody to tell, and the next start does it."""
        if task is not None:
            with suppress(HardwareError), self.calling(deadline):
                task.close()

    def close(self) -> None:
        channel, self._channel = self._channel, None
        if channel is not None:
            channel.close()

    def _is_read(self, task: Any) -> bool:
        with suppress(nidaqmx.DaqError):  # a task that nobody reads soon overruns
            position = task.in_stream.curr_read_pos
            for _ in range(20):
                sleep(self._options.timeout / 10)
                if task.in_stream.curr_read_pos != position:
                    return True
        return False

    def _session(self, name: str) -> Any:
        if self._options.server is None:
            return None
        if self._channel is None:
            try:
                from labkit.daq.drivers._grpc import connect
            except ImportError as error:
                raise not_installed("gRPC support", "remote") from error
            files = [self._pem(key) for key in ("certificate", "client_key", "client_certificate")]
            self._channel = connect(self._options.server, *files, deadline=self._deadline)
        return nidaqmx.GrpcSessionOptions(self._channel, name)

    def _deadline(self) -> float:
        return getattr(self._call, "deadline", self._options.setup_timeout)

    def _pem(self, key: str) -> bytes | None:
        if (name := getattr(self._options, key)) is None:
            return None
        path = self._rig.locate(name)
        try:
            content = path.read_bytes()
        except OSError as error:
            raise HardwareError(f"backend.options.{key}: {path}: {error.strerror}. Correct it.") from None
        if b"-----BEGIN" not in content:
            raise HardwareError(f"backend.options.{key}: {path} is not a PEM file. Export it as PEM.")
        return content


def _terminals(device: Any, kind: Literal["ai", "ao"]) -> dict[str, Terminal]:
    names = getattr(device, f"{kind}_physical_chans").channel_names
    if not names or not (ends := getattr(device, f"{kind}_voltage_rngs")):
        return {}
    traits = min(ends), max(ends), device.is_simulated
    return {name.casefold(): Terminal(name, *traits) for name in names}


def absent(
    what: str, sources: Mapping[str, str], terminals: Mapping[str, Terminal], silent: list[str]
) -> str:
    """The problem with analog channels that do not exist."""
    if terminals:
        wanted = listed(f"{source!r} ({key})" for key, source in sources.items())
        there = flatten_channel_string([terminal.name for terminal in terminals.values()]).replace(",", ", ")
        text = f"There is no analog {what} {wanted}. Choose from: {there}."
    else:
        text = (
            f"NI-DAQmx finds no device with an analog {what}. Check the power and the cable, and that NI MAX "
            "shows the device. A cRIO-906x needs the fpga backend."
        )
    return " ".join([text, *silent])

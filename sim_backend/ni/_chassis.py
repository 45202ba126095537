"""As much of NI-DAQmx as labkit uses, over modules that are wired the way a rig file says."""

import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labkit._typing import Array
from labkit.daq import DataLost, Rig
from labkit.errors import HardwareError
from sim_backend.ni._counter import CounterInput
from sim_backend.ni._modules import FASTEST, SLOWEST_DELTA_SIGMA, Module, coerced, modules_for
from sim_backend.ni._wiring import Wiring

TIMED_OUT = -200284
NAME = "cDAQ1"
_CLOCK = f"/{NAME}/te0/SampleClock"
_MEASUREMENTS = {
    "voltage": 10322,
    "bridge": 15908,
    "current": 10134,
    "ampere": 10134,
    "rtd": 10301,
    "thermocouple": 10303,
}
# The driver's numbers for its attributes.
_AI_CHANNELS, _AO_CHANNELS, _AI_RANGES, _AO_RANGES, _SIMULATED = 0x231E, 0x231F, 0x2990, 0x299B, 0x22CA
_DEVICES, _NAME, _CHANNELS, _RATE, _POSITION, _WAITING = 0x193B, 0x1276, 0x1273, 0x1344, 0x1221, 0x1223
_COUNTERS, _DI_LINES, _DO_LINES, _PRODUCT, _CHASSIS, _SLOT = 0x2324, 0x2320, 0x2322, 0x0631, 0x29B7, 0x29B8
_TYPES, _AI_CURRENTS, _AO_CURRENTS, _MIN_RATE, _SIMULTANEOUS = 0x2FD2, 0x2991, 0x299C, 0x298E, 0x298F
_CLOCK_TERMINAL, _DELAY, _DELAY_UNITS, _DELAY_REMOVED, _SECONDS = 0x2F1B, 0x2FED, 0x3071, 0x2FBD, 10364
_RIO_CHASSIS, _RIO_SLOT = 0x3161, 0x3162
_COUNTER_KINDS = ("frequency", "encoder", "pulses")
_VERSION = {0x1272: 25, 0x1923: 0, 0x2F22: 0}


class DriverError(Exception):
    """A negative status of the driver."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code


@dataclass
class _Task:
    channels: list[str] = field(default_factory=list)
    kind: str = ""
    rate: float = 0.0
    buffer: int = 0
    position: int = 0
    started: float | None = None
    aborted: bool = False
    committed: bool = False
    counter: CounterInput | None = None
    timeout: float = 0.0
    states: dict[str, float | None] = field(default_factory=dict)
    """A watchdog's expiration states. None is NO_CHANGE."""


class Chassis:
    """Tasks, reservations and a sample buffer. Without a write, only a reset or the watchdog sets outputs.

    The generator's time passes only as samples are read, at the rig's own rate. With `fast`, that is also
    the watchdog's time. As in the cDAQ-9185/9189 manual, a watchdog starts only while there is no other
    operation, and after an expiry the chassis refuses every operation until `reset`.
    """

    def __init__(
        self,
        rig: Rig,
        *,
        fast: bool = False,
        product: str = "cDAQ-9189",
        modules: Mapping[str, str] | None = None,
        **options: Any,
    ) -> None:
        self._fast, self._product, self._rig = fast, product, rig
        self.simulated = self.reports_delays = self.mixes_expiration_states = True
        self.expired = False
        self._modules = modules_for(rig, modules or {})
        self._inputs = {channel.source: column for column, channel in enumerate(rig.channels.values())}
        self._outputs = {
            str(actuator.options.get("channel")): name
            for name, actuator in rig.actuators.items()
            if actuator.kind == "analog"
        }
        self._lock = threading.RLock()
        self._timer: threading.Timer | None = None
        self._armed: _Task | None = None
        self._fed = 0.0
        self.tasks: dict[str, _Task] = {}
        self.lines: dict[str, list[bool]] = {}
        """Every level that each digital output was given. A spare analog output is True if nonzero."""
        self.index_connected = True
        """Whether an encoder's Z signal reaches its terminal."""
        rate = self._coerced(rig.acquisition.sample_rate)
        late = {name: self._module(each.source).figures.delay / rate for name, each in rig.channels.items()}
        self.wiring = Wiring(
            rig, rate, delays={name: delay for name, delay in late.items() if delay}, **options
        )
        self.wiring.bench.drive_enabled = "enable" not in rig.acquisition.options

    def attribute(self, owner: str, number: int) -> Any:
        """A property of the system, of a device or of a task."""
        known: dict[int, Any] = {
            _DEVICES: ", ".join(dict.fromkeys([NAME, *sorted(self._modules)])),
            **_VERSION,
        }
        if owner == NAME or owner in self._modules:
            known |= self._device(owner)
        elif number not in known:
            task = self._task(owner)
            if number == _CLOCK_TERMINAL and not (task.committed or task.started):
                raise DriverError(-200983, "The task is not reserved, committed or running.")
            known = {
                _NAME: owner,
                _CHANNELS: ", ".join(task.channels),
                _RATE: task.rate,
                _POSITION: task.position,
                _WAITING: max(self._waiting(task), 0),
                _CLOCK_TERMINAL: _CLOCK,
            }
        if number not in known:
            raise DriverError(-200197, f"The device has no attribute {number:#x}.")
        return known[number]

    def channel_attribute(self, channel: str, number: int) -> Any:
        if not (self.reports_delays and (delay := self._module(channel).figures.delay)):
            raise DriverError(-200452, "The channel has no such attribute.")
        return {_DELAY: delay / self.wiring.bench.rate, _DELAY_UNITS: _SECONDS, _DELAY_REMOVED: False}[number]

    def create(self, name: str) -> tuple[str, bool]:
        """A task's name, and whether it is new."""
        name = name or f"_unnamedTask<{time.monotonic_ns()}>"
        task = _Task()
        return name, self.tasks.setdefault(name, task) is task

    def add_channel(
        self,
        name: str,
        channel: str,
        low: float = 0.0,
        high: float = 0.0,
        kind: str = "",
        **encoder: int,
    ) -> None:
        """`kind` is what the call asks for; without one, it is volts. `encoder` goes to the counter."""
        task, module = self._task(name), self._module(channel)
        there = next((each for each, names in module.channels.items() if channel in names), None)
        if there is None:
            raise DriverError(-200170, f"{channel} does not exist.")
        asked = "counter" if kind in _COUNTER_KINDS else kind
        if there.replace("ampere", "current") not in ((asked,) if asked else ("voltage", "voltage output")):
            raise DriverError(-200431, f"{channel} does not support this type of measurement.")
        if module.figures.range and max(-low, high) > module.figures.range:
            raise DriverError(-200077, f"The range must lie within {module.figures.range:g}.")
        if asked == "counter" and task.channels:
            raise DriverError(-200147, "A task can hold only one counter input.")
        task.channels.append(channel)
        task.kind = kind
        if asked == "counter":
            task.counter = CounterInput(list(self._rig.channels.values())[self._inputs[channel]], **encoder)

    def set_terminal(self, name: str, attribute: int, terminal: str) -> None:
        counter = self._task(name).counter
        if counter is None or attribute not in counter.terminals:
            raise DriverError(-200452, "The channel has no such attribute.")
        counter.terminals[attribute] = terminal

    def set_rate(self, name: str, rate: float, source: str = "") -> None:
        task = self._task(name)
        if task.counter:
            if source != _CLOCK:
                raise DriverError(-200303, "A counter has no sample clock of its own.")
            return
        if rate > FASTEST:
            raise DriverError(-200077, f"The sample rate can be at most {FASTEST:g} Hz.")
        if self._coerced(rate) != self.wiring.bench.rate:
            raise DriverError(-200077, "The stand-in was started with another rate. Start it again.")
        task.rate = self._coerced(rate)

    def set_buffer(self, name: str, samples: int) -> None:
        self._task(name).buffer = samples

    def commit(self, name: str) -> None:
        """Reserve or commit a task."""
        self._reserve(task := self._task(name))
        task.committed = True

    def start(self, name: str) -> None:
        with self._lock:
            self._reserve(task := self._task(name))
            if task.timeout:
                self._armed = task
                self.control_watchdog(0)
            task.started, task.position, task.aborted = time.monotonic(), 0, False
            if task.counter:
                task.counter.restart()
            if task.rate:
                self.wiring.bench.restart()

    def stop(self, name: str) -> None:
        with self._lock:
            (task := self._task(name)).started = None
            if task is self._armed:
                self.disarm()

    def reset(self) -> None:
        """As after a reset or a removal: the outputs are zero, and each task is aborted but can restart."""
        with self._lock:
            self.disarm()
            self.expired = False
            self._set_outputs(dict.fromkeys((*self._outputs, *self.lines), 0.0))
            for task in self.tasks.values():
                task.started, task.aborted, task.committed = None, task.started is not None, False

    def clear(self, name: str) -> None:
        self.stop(name)
        del self.tasks[name]

    def create_watchdog(self, device: str, name: str, timeout: float) -> tuple[str, bool]:
        if device != NAME or not any(model in self._product for model in ("9185", "9189", "9188XT")):
            raise DriverError(-200662, f"{device} has no watchdog.")
        name, new = self.create(name)
        self.tasks[name].timeout = timeout if new else self.tasks[name].timeout
        return name, new

    def set_expiration(self, name: str, channels: Iterable[str], values: Iterable[float | None]) -> None:
        self._task(name).states |= dict(zip(channels, values, strict=True))

    def control_watchdog(self, action: int) -> None:
        """0 resets the timer. 1 clears an expiration, which does not unlock a cDAQ chassis."""
        with self._lock:
            if action:
                return
            if self.expired:
                raise DriverError(-200644, "The watchdog has expired.")
            if task := self._armed:
                self.disarm()
                self._armed, self._fed = task, self.wiring.bench.time
                if not self._fast:
                    self._timer = threading.Timer(task.timeout, self._expire)
                    self._timer.start()

    def disarm(self) -> None:
        self._armed = None
        if self._timer:
            self._timer.cancel()

    def idle(self, seconds: float) -> None:
        """Let the generator's time pass, with nobody reading."""
        for _ in range(round(seconds / 0.05)):
            self._sample(round(0.05 * self.wiring.bench.rate))

    def read(self, name: str, samples: int) -> tuple[Array, int]:
        """A flat array, channel after channel and padded with zeros, and how many samples each one has."""
        task = self._running(name)
        if not self._fast:
            if self._waiting(task) > task.buffer:
                raise DriverError(-200279, "Samples were overwritten before they were read.")
            time.sleep(max(samples - self._waiting(task), 0) / task.rate)
        raw = self._sample(samples)
        task.position += len(raw)
        columns = [self._inputs[channel] for channel in task.channels]
        kinds = [channel.kind for channel in self._rig.channels.values()]
        values = (
            raw[:, columns] / [1000 if kinds[k] in ("bridge", "current") else 1 for k in columns]
        ).T.ravel()
        flat = np.zeros(samples * len(columns))
        flat[: len(values)] = values
        return flat, len(raw)

    def read_counter(self, name: str, samples: int) -> Array:
        """Hertz, degrees or edges, at the ticks of the analog inputs' clock since the counter was started."""
        counter = self._running(name).counter
        assert counter
        if len(counter.latched) < samples:
            raise DriverError(TIMED_OUT, "The counter has not had that many ticks of its sample clock.")
        values = counter.read(samples, index_connected=self.index_connected)
        if self._task(name).kind == "frequency" and not (values >= self.wiring.bench.rate).all():
            raise DriverError(-201314, "Two ticks of the sample clock came within one period of the signal.")
        return values

    def read_line(self, name: str) -> bool:
        return bool(self.wiring.latest[self._inputs[self._running(name).channels[0]]] > 0.5)

    def write(self, name: str, value: float, auto_start: bool = True) -> None:
        """Set an output, in V or A, or a line."""
        with self._lock:
            task = self._task(name)
            channel, most = task.channels[0], self._module(task.channels[0]).figures.range or 10.0
            if not (0 if task.kind == "current output" else -most) <= value <= most:
                raise DriverError(-200561, f"{value:g} is out of range.")
            self._refuse_if_expired()
            if task.started is None and not auto_start:
                raise DriverError(-200846, "The task is not running, and the write may not start it.")
            if task.aborted:
                self.start(name)
            try:
                self._set_outputs({channel: value})
            except HardwareError as error:
                raise DriverError(-50405, str(error)) from None

    def turn(self, signal: str, value: float) -> None:
        """Have the simulated operator turn a knob."""
        with self._lock:
            self.wiring.bench.prompt(signal, value)

    def _refuse_if_expired(self) -> None:
        if self.expired:
            raise DriverError(-201478, "The chassis's watchdog has expired.")

    def _reserve(self, task: _Task) -> None:
        self._refuse_if_expired()
        others = [other for other in self.tasks.values() if other is not task]
        held = {channel for other in others if other.started for channel in other.channels}
        if held.intersection(task.channels):
            raise DriverError(-50103, "Another task holds the channel.")
        for module in map(self._module, () if task.committed else task.channels):
            if module.product == "NI 9401" and any(self._module(channel) is module for channel in held):
                raise DriverError(-201133, "The module cannot be configured while it has a running task.")
        if task.timeout:
            if any(other.started or other.committed for other in others):
                raise DriverError(-201477, "A watchdog cannot start while other tasks are reserved.")
            self._check_expiration_states(task.states)

    def _check_expiration_states(self, states: Mapping[str, float | None]) -> None:
        for module in map(self._module, states):
            if not states.keys() >= set(module.channels.get("digital output", ())):
                raise DriverError(-209813, "Every line of the module needs an expiration state.")
            unchanged = {state is None for name, state in states.items() if self._module(name) is module}
            if len(unchanged) > 1 and not self.mixes_expiration_states:
                raise DriverError(-209817, "All channels of the module need the same type of state.")

    def _sample(self, samples: int) -> Array:
        with self._lock:
            try:
                raw = self.wiring.sample(samples)
            except DataLost as error:
                raise DriverError(-200279, str(error)) from None
            for task in self.tasks.values():
                if task.started and task.counter:
                    task.counter.latch(raw[:, self._inputs[task.channels[0]]])
            if self._fast and self._armed and self.wiring.bench.time - self._fed > self._armed.timeout:
                self._expire()
        return raw

    def _expire(self) -> None:
        with self._lock:
            if task := self._armed:
                self._armed, self.expired = None, True
                self._set_outputs({name: state for name, state in task.states.items() if state is not None})

    def _set_outputs(self, values: Mapping[str, float]) -> None:
        for channel, value in values.items():
            if channel in self._outputs:
                milli = channel in self._module(channel).channels.get("current output", ())
                self.wiring.drive(self._outputs[channel], value * (1000 if milli else 1))
            else:
                self.lines.setdefault(channel, []).append(bool(value))
                if channel == self._rig.acquisition.options.get("enable"):
                    self.wiring.bench.drive_enabled = bool(value)

    def _device(self, name: str) -> dict[int, Any]:
        module = self._modules.get(name)
        channels = module.channels if module else {}

        def names(*kinds: str) -> str:
            return ", ".join(each for kind in kinds for each in channels.get(kind, ()))

        known = {
            _PRODUCT: self._product,
            _SIMULATED: self.simulated,
            _AI_CHANNELS: names(*_MEASUREMENTS),
            _AO_CHANNELS: names("voltage output", "current output"),
            _COUNTERS: names("counter"),
            _DI_LINES: names("digital"),
            _DO_LINES: names("digital output"),
        }
        if module is None:
            return known
        figures, ends = module.figures, [-module.figures.range, module.figures.range]
        chassis, slot = (_RIO_CHASSIS, _RIO_SLOT) if self._product.startswith("cRIO") else (_CHASSIS, _SLOT)
        return known | {
            _PRODUCT: module.product,
            chassis: NAME,
            slot: 1 + list(self._modules).index(name),
            _TYPES: [number for kind, number in _MEASUREMENTS.items() if kind in channels],
            _AI_RANGES: ends * ("voltage" in channels),
            _AO_RANGES: ends * ("voltage output" in channels),
            _AI_CURRENTS: ends * (figures.kind in ("current", "ampere")),
            _AO_CURRENTS: [0.0, figures.range] * (figures.kind == "current output"),
            _MIN_RATE: SLOWEST_DELTA_SIGMA if figures.delay else 0.0186,
            _SIMULTANEOUS: figures.simultaneous,
        }

    def _coerced(self, rate: float) -> float:
        return coerced(rate, delta_sigma=any(module.figures.delay for module in self._modules.values()))

    def _module(self, channel: str) -> Module:
        if (module := self._modules.get(channel.partition("/")[0])) is None:
            raise DriverError(-200170, f"{channel} does not exist.")
        return module

    def _waiting(self, task: _Task) -> int:
        if self._fast or task.started is None:
            return 0
        return int((time.monotonic() - task.started) * task.rate) - task.position

    def _running(self, name: str) -> _Task:
        self._refuse_if_expired()
        if (task := self._task(name)).aborted:
            raise DriverError(-88709, "The task was aborted, or its device was removed.")
        return task

    def _task(self, name: str) -> _Task:
        if name not in self.tasks:
            raise DriverError(-200088, f"There is no task {name}.")
        return self.tasks[name]

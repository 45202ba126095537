"""The simulated bench, behind the protocols that real hardware uses."""

import math
import time
from collections import deque
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from labkit._toml import validated
from labkit._typing import Array, Mask
from labkit._words import suggest
from labkit.daq import Actuator, Backend, DataLost, Rig, Settings
from labkit.data import Recording
from labkit.errors import HardwareError, InputError
from labkit.machine import FourthOrder
from sim_backend._bus import BusPhase, BusVoltage
from sim_backend._options import SENSOR_FAULTS, STREAM_FAULTS, BenchOptions, Fault, SensorErrors
from sim_backend._plant import Plant
from sim_backend._sensors import RANGE, SCALES, Sensors

_DEADLINE = 2.0  # s that a read waits for a server that hangs
_REACTION, _HAND_LAG, _HAND_ERROR = 0.7, 0.6, 0.004  # s, s and pu, of the simulated operator
_TEMPLATE = """
[backend]
kind = "sim"   # a simulated generator: nothing here touches hardware
rate = 1000.0  # rows a second

[backend.options]
seed = 0
rough = false  # true adds losses, a warming field, a drifting grid and imperfect sensors
# faults = [{ kind = "railed", target = "ia", run = "tune", at = 5.0 }]

# What sets each input. With kind = "person", labkit prompts, and a simulated operator follows.
[actuators.Pm]
kind = "simulated"
minimum = 0.0
maximum = 1.0
slew = 1.0  # pu/s

[actuators.Efd]
kind = "simulated"
minimum = 1.5
maximum = 3.0
slew = 8.0
"""


class Command(NamedTuple):
    """A set point in per unit, and the signal time at which the bench received it."""

    time: float
    signal: str
    value: float


class SimulatedActuator(Actuator):
    """The simulated drive or field supply. Its device unit is per unit."""

    def __init__(self, name: str, options: Settings, backend: SimulatedBench) -> None:
        self._name, self._bench = name, backend
        self.connection = None if backend._fast else name

    def problems(self) -> list[str]:
        if self._name in self._bench.commands:
            return []
        return [
            f"The simulated bench has no actuator {self._name}. "
            "Use Pm or Efd or, with backend.options.regulator, dVref."
        ]

    def read(self) -> float:
        self._bench._answer(self._name)
        return self._bench.commands[self._name]

    def write(self, value: float) -> None:
        self._bench.command(self._name, value)


class SimulatedBench(Backend):
    """A simulated generator that delivers sensor volts, with noise, 16 bits and any faults asked for.

    Parameters
    ----------
    rig : Rig
        Gives the machine, the nameplate and the channels.
    options : BenchOptions, optional
        The default is the rig's ``[backend.options]``.
    fast : bool
        Do not wait for the wall clock.
    keep_truth : bool
        Keep each run's noise-free signals and states for `truth`.

    Attributes
    ----------
    commands : dict of str to float
        The present set points, pu.
    drive_enabled : bool
        While it is False, the drive gives no power, whatever its set point.
    history : deque of (time, signal, value)
        The latest ten thousand set points that were received.
    """

    Options: ClassVar[type[Settings]] = BenchOptions
    actuators: ClassVar[Mapping[str, type[Actuator]]] = {"simulated": SimulatedActuator}
    template: ClassVar[str] = _TEMPLATE
    simulated = True

    def __init__(
        self, rig: Rig, options: BenchOptions | None = None, *, fast: bool = False, keep_truth: bool = False
    ) -> None:
        options = options or validated(BenchOptions, rig.acquisition.options, rig.origin, "backend.options")
        self.rig, self._options, self._fast, self._keep_truth = rig, options, fast, keep_truth
        asked, clock = rig.acquisition.sample_rate, options.clock
        self.rate = clock / max(math.floor(clock / asked), 1) if clock else asked
        self._cues: dict[str | None, float] = {None: 0.0}
        self._bus = BusVoltage(rig.machine.bus_voltage if rig.machine else 1.02, options.wander, options.seed)
        machine = rig.nominal or FourthOrder(frequency=rig.nameplate.frequency)
        self._phase = BusPhase(rig.nameplate.frequency, options)
        self._opening = math.inf if options.breaker == "closed" else -math.inf  # when the breaker opens
        self._plant = Plant(machine, options, float(self._bus_voltage(np.zeros(1))[0]), self._phase.deviation)
        self._sensors = Sensors(rig, options, self.rate)
        self._random = np.random.default_rng([options.seed, 1])
        self._samples, self._epoch = 0, 0.0
        self._truth: dict[str, list[dict[str, Array]]] = {}
        self._run: str | None = None
        self._frozen: dict[Fault, float] = {}
        self._reaching: dict[str, tuple[float, float]] = {}
        self._slip: str | None = None
        self._over: set[Fault] = set()
        self.drive_enabled = True
        self.commands = dict(self._plant.goals)
        self.history: deque[Command] = deque(maxlen=10_000)

    @property
    def time(self) -> float:
        """Seconds simulated so far."""
        return self._samples / self.rate

    @property
    def slipped(self) -> bool:
        """Whether the machine has slipped a pole."""
        return self._slip is not None

    def problems(self) -> list[str]:
        sources, faults = self._sensors.sources, self._options.faults
        return [
            f"The simulated bench has no sensor {source!r}.{suggest(source, SCALES)} "
            f"It has: {', '.join(SCALES)}."
            for source in (*sources, *self._options.sensors)
            if source not in SCALES and not source.startswith(("aux", "breaker", "estop"))
        ] + [
            f"A {fault.kind} fault is aimed at {fault.target!r}, which no channel reads. Correct its target."
            for fault in faults
            if fault.kind in SENSOR_FAULTS and fault.target not in sources
        ]

    def start(self) -> float:
        now = np.array([self.time])  # compile before the clock runs
        self._plant.advance(now, self._bus_voltage(now), np.zeros(1), np.zeros(2), 1e-9)
        self._sensors.compile()
        self._epoch = time.monotonic() - self.time
        return self.rate

    def read(self, samples: int) -> Array:
        if any(self._active("short_read")):
            samples = int(self._random.integers(samples + 1))
        for fault in self._options.faults:
            if fault.kind in STREAM_FAULTS and fault not in self._over:
                samples = self._until(fault, samples)
        if not samples:
            return np.empty((0, len(self._sensors.sources)))
        times, true = self._advance(samples)
        volts = self._sensors.volts(times, true) + self._sensors.noise(samples)
        for fault in self._options.faults:
            if fault.kind in SENSOR_FAULTS and (affected := self._during(fault, times)).any():
                self._apply_fault(fault, volts[:, self._sensors.sources.index(fault.target)], affected)
        return self._sensors.digitise(volts)

    def close(self) -> None:
        pass

    def restart(self) -> bool:
        begun = [f for f in self._options.faults if f.kind in STREAM_FAULTS and self._onset(f) <= self.time]
        self._over |= {f for f in begun if f.kind == "overrun" or f not in self._active(f.kind)}
        return self._over.issuperset(begun)

    def alarm(self) -> str | None:
        return self._slip

    def wait(self, seconds: float) -> None:
        self._advance(max(round(seconds * self.rate), 1))

    def cue(self, run: str | None) -> None:
        self._run = run
        self._bus.cue(run, self.time)
        self._phase.cue(run)
        if run is not None:
            self._cues[run], self._truth[run] = self.time, []

    def prompt(self, signal: str, target: float) -> None:
        if signal in self.commands:
            # The operator goes by the gauge, and so takes on its sensor's error.
            sensor = "torque" if signal == "Pm" else "vf"
            gauge = self._options.sensor_errors.get(sensor, SensorErrors())
            if (channel := self.rig.channels.get(sensor)) and sensor in self._options.offsets:
                untared = self._options.offsets[sensor] - channel.offset
                target -= untared * channel.scale / self.rig.full_reading(sensor)
            target = (target - gauge.offset) / (1 + gauge.gain)
            self._reaching[signal] = self.time + _REACTION, target + self._random.normal(0, _HAND_ERROR)
            self._plant.lags[signal] = max(self._plant.lags[signal], _HAND_LAG)
        elif signal == "It":
            self.open_breaker(_REACTION)
        elif channel := self.rig.channels.get(signal):
            self._sensors.references[channel.source or signal] = target

    def command(self, signal: str, value: float) -> None:
        """Change a set point.

        Parameters
        ----------
        signal : str
            One of the keys of `commands`.
        value : float
            In pu.
        """
        self._answer(signal)
        self.commands[signal] = value
        self.history.append(Command(self.time, signal, value))

    def open_breaker(self, delay: float = 0.0) -> None:
        """Take the machine off the grid, under any load. The breaker does not close again.

        Parameters
        ----------
        delay : float
            Seconds from now.
        """
        self._opening = min(self._opening, self.time + delay - 1e-9)

    def truth(self, run: str) -> Recording:
        """The true inputs, signals (P, Q, Vt, VB...) and states (delta, dw...) of a run.

        Parameters
        ----------
        run : str
            The name of a run that was recorded with `keep_truth`.

        Returns
        -------
        Recording
            One row for each raw sample. Angles are in rad, and the rest in pu.
        """
        if not (blocks := self._truth.get(run)):
            raise InputError(
                f"No truth was kept for a run {run!r}. Record it on a bench with keep_truth=True."
            )
        signals = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        units = dict.fromkeys(signals, "pu") | {"delta": "rad", "bus_phase": "rad"}
        return Recording.from_arrays(signals, rate=self.rate, units=units, name=run)

    def _answer(self, signal: str) -> None:
        if any(fault.target == signal for fault in self._active("failing_actuator")):
            raise HardwareError(f"The simulated {signal} supply does not answer.")

    def _advance(self, samples: int) -> tuple[Array, dict[str, Array]]:
        for signal, (due, value) in list(self._reaching.items()):
            if due <= self.time:
                del self._reaching[signal]
                self.commands[signal] = value
                self.history.append(Command(self.time, signal, value))
        stuck = {fault.target for fault in self._active("stuck_actuator")}
        self._plant.goals |= {name: value for name, value in self.commands.items() if name not in stuck}
        self._sensors.emergency = any(self._active("emergency_stop"))
        if self._sensors.emergency or not self.drive_enabled:
            self._plant.goals["Pm"] = 0.0
        times = (self._samples + np.arange(samples)) / self.rate
        bus = self._bus_voltage(times)
        true = self._plant.advance(times, bus, *self._phase.advance(samples, 1 / self.rate), 1 / self.rate)
        self._samples += samples
        if self._slip is None and not math.isnan(bus[-1]) and abs(self._plant.state[0]) > math.pi:
            self._slip = "the simulated machine slipped a pole"
        if self._keep_truth and self._run is not None:
            self._truth[self._run].append(true)
        if not self._fast:
            time.sleep(max(self._epoch + self.time - time.monotonic(), 0))
        return times, true

    def _bus_voltage(self, times: Array) -> Array:
        """As the machine sees it: NaN while the breaker is open."""
        bus = self._bus.voltage(times)
        for fault in self._options.faults:
            if fault.kind == "sag":
                bus *= 1 - fault.depth * self._during(fault, times)
            elif fault.kind == "breaker_trip":
                self._opening = min(self._opening, self._onset(fault))
        if times[-1] >= self._opening:
            bus[times >= self._opening] = math.nan
        return bus

    def _onset(self, fault: Fault) -> float:
        return self._cues.get(fault.run, math.inf) + fault.at - 1e-9

    def _during(self, fault: Fault, times: Array) -> Mask:
        onset = self._onset(fault)
        return (times >= onset) & (times < onset + (fault.duration or math.inf))

    def _active(self, kind: str) -> Iterator[Fault]:
        faults = (fault for fault in self._options.faults if fault.kind == kind)
        return (
            fault for fault in faults if 0 <= self.time - self._onset(fault) < (fault.duration or math.inf)
        )

    def _until(self, fault: Fault, samples: int) -> int:
        """How many of `samples` come before a fault that ends the stream. Raises once it is due."""
        if (left := self._onset(fault) - self.time) > 0:
            return math.ceil(min(left * self.rate, samples))
        if fault.kind == "overrun":
            self.wait(0.1)
            raise DataLost("The buffer overran and samples were lost, so the run ends before the gap.")
        if fault.kind == "hang":
            self.wait(_DEADLINE)
            raise HardwareError(f"The simulated server has not answered for {_DEADLINE:g} s.")
        raise HardwareError("The link to the simulated chassis was lost.")

    def _apply_fault(self, fault: Fault, volts: Array, affected: Mask) -> None:
        if fault.kind == "reversed":
            volts[affected] *= -1
        elif fault.kind in ("noisy", "unplugged"):
            signal, spread = (volts[affected], 0.5) if fault.kind == "noisy" else (0.0, 0.002)
            volts[affected] = signal + self._random.normal(0, spread, affected.sum())
        else:
            held = self._frozen.setdefault(fault, float(volts[affected][0]))
            channel = list(self.rig.channels.values())[self._sensors.sources.index(fault.target)]
            rail = RANGE if channel.kind == "voltage" else channel.range
            volts[affected] = {"stuck": held, "railed": rail, "nan": math.nan}[fault.kind]

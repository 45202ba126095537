"""What observers of a recording see. The runner only ever swaps or appends, so it never waits for them."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import Literal, NamedTuple

import numpy as np

from labkit._sensors.conditioning import Conditioner
from labkit._sensors.meter import readings
from labkit._typing import Array
from labkit.daq.config._rig import Rig
from labkit.data import Recording
from labkit.data._internal import COMMAND, Take

type State = Literal[
    "ready", "checking", "watching", "moving", "settling", "manual", "recording", "securing", "finished"
]
type EventKind = Literal["state", "prompt", "warning", "alarm", "verdict"]


@dataclass(frozen=True)
class Prompt:
    """What a person should set. `urgent` marks the way to the safe state."""

    signal: str
    target: float
    tolerance: float
    instruction: str = ""
    urgent: bool = False
    waiting: bool = True
    """False once the target has been reached and held."""
    reading: str = ""
    """The target as a meter on the bench shows it, such as `91.6 V`."""
    action: str = ""
    """What to do, if that is not to turn a knob. `signal` then shows when it is done."""

    def __str__(self) -> str:
        if self.action:
            return f"{self.action}. {self.instruction}".strip()
        text = f"Set {self.signal} to {self.target:.3f} ± {self.tolerance:g} pu"
        text += f" ({self.reading})" if self.reading else ""
        return f"{text}{' NOW' * self.urgent}. {self.instruction}".strip()


@dataclass(frozen=True, kw_only=True)
class Status:
    """A snapshot of the runner. Times are seconds of signal, and values are per unit.

    Attributes
    ----------
    state : str
        ready, checking, watching, moving, settling, manual, recording, securing or finished.
    time : float
        Since sampling began.
    run_fraction, fraction : float
        How much of the run and of the plan is recorded, from 0 to 1.
    queue : tuple of str
        The runs that are still to come.
    measured : mapping
        Each signal's mean over the latest block. NaN if it would mislead a person who must set it.
    targets : mapping
        Each actuator's set point.
    prompts : tuple
        What a person is asked to set.
    simulated : bool
        Whether the samples come from anything but a live machine.
    ending : str
        Once finished, how it ended.
    """

    state: State = "ready"
    time: float = 0.0
    run: str | None = None
    """The run being approached or recorded."""
    run_fraction: float = 0.0
    fraction: float = 0.0
    remaining: float = 0.0
    """Planned recording time still to come, without the waits between runs."""
    queue: tuple[str, ...] = ()
    measured: Mapping[str, float] = field(default_factory=dict)
    targets: Mapping[str, float] = field(default_factory=dict)
    prompts: tuple[Prompt, ...] = ()
    warnings: tuple[str, ...] = ()
    """Those that hold now."""
    takes: tuple[Take, ...] = ()
    """Closed by this runner so far, each with its verdict."""
    simulated: bool = False
    safe: bool | None = None
    """Whether the safe state was confirmed. None until it is tried, and if no actuator was touched."""
    ending: str = ""
    waiting: str = ""
    """While settling: what is not steady yet, and for how long. Under manual control: a move that is held."""
    recorded: float = 0.0
    """The seconds of the present run so far."""
    stopped: bool = False
    """Whether it ended because someone asked, and not because something went wrong."""
    off_grid: bool = False
    """Whether the breaker is open, as the plan needs it."""


class Event(NamedTuple):
    """Something to tell the operator once. `number` counts from 1."""

    number: int
    time: float
    kind: EventKind
    text: str


class _LiveBlock(NamedTuple):
    first: int
    values: Array


class Live:
    """The latest `seconds` of measurements, the latest two of waveforms, and the latest thousand events."""

    def __init__(self, rig: Rig, seconds: float) -> None:
        self._rig, block = rig, rig.acquisition.block
        self._rows: deque[_LiveBlock] = deque(maxlen=math.ceil(seconds / block) + 1)
        self._volts: deque[_LiveBlock] = deque(maxlen=math.ceil(2 / block) + 1)
        self._events: deque[Event] = deque(maxlen=1000)
        self._numbers = count(1)
        self.rate = rig.acquisition.sample_rate

    def add(self, sample: int, volts: Array, row: int, rows: Array, targets: Array) -> None:
        self._volts.append(_LiveBlock(sample, volts))
        if len(rows):
            table = np.empty((len(rows), rows.shape[1] + len(targets)))
            table[:, : rows.shape[1]], table[:, rows.shape[1] :] = rows, targets
            self._rows.append(_LiveBlock(row, table))

    def tell(self, time: float, kind: EventKind, text: str) -> None:
        self._events.append(Event(next(self._numbers), time, kind, text))

    def events(self, after: int = 0) -> list[Event]:
        """The events whose number exceeds `after`."""
        return [event for event in self._events.copy() if event.number > after]

    def measurements(self, after: float = -math.inf) -> Recording:
        """Per-unit measurements and set points (`Pm_cmd`, NaN before take-over) later than time `after`."""
        names = (*self._rig.measurements, *(name + COMMAND for name in self._rig.actuators))
        time, values = _join(self._rows, self.rate / self._rig.acquisition.oversample, after, len(names))
        return Recording(time=time, values=values, names=names, units=("pu",) * len(names), name="live")

    def volts(self, after: float = -math.inf) -> Array:
        """The raw samples (samples, channels) later than time `after`."""
        return _join(self._volts, self.rate, after, len(self._rig.channels))[1]

    def waveforms(self, after: float = -math.inf) -> Recording:
        """Each channel in its sensor's unit, later than time `after`."""
        names = tuple(self._rig.channels)
        time, volts = _join(self._volts, self.rate, after, len(names))
        units = tuple(map(self._rig.unit, names))
        if any(channel.counts for channel in self._rig.channels.values()):
            volts = Conditioner(self._rig, self.rate).push(volts)[0]
            time = time[: len(volts)]
        return Recording(time=time, values=readings(self._rig, volts), names=names, units=units, name="live")


def _join(blocks: deque[_LiveBlock], rate: float, after: float, width: int) -> tuple[Array, Array]:
    newest = reversed(blocks.copy())  # one atomic step, where iterating could meet an append
    wanted = list(takewhile(lambda block: (block.first + len(block.values)) / rate > after, newest))[::-1]
    values = np.vstack([np.empty((0, width)), *(block.values for block in wanted)])
    time = (np.arange(len(values)) + (wanted[0].first if wanted else 0)) / rate
    first = np.searchsorted(time, after, side="right")
    return time[first:], values[first:]

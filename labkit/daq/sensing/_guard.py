"""The limits."""

import math
from typing import NamedTuple

import numpy as np

from labkit._typing import Array
from labkit.daq.config._rig import FIELDS, Limit, Rig
from labkit.daq.sensing._health import RAILED, VANISHED, Health

_FIELD_OVERLOAD, _FIELD_TIMEOUT = 1.1, 10.0  # of the rated excitation, and s beyond that
_RECOVERY = 0.1  # s of a warn_timeout that come back for each second within the warning bounds


def breach(name: str, limit: Limit, low: float, high: float, *, abort: bool) -> str | None:
    """In words, how a signal that spans `low` to `high` breaks the abort or the warning bounds."""
    floor, ceiling = (limit.abort_below, limit.abort_above) if abort else (limit.warn_below, limit.warn_above)
    kind = "abort" if abort else "warning"
    if ceiling is not None and high > ceiling:
        return f"{name} reached {high:.4g} pu, above its {kind} limit of {ceiling:g}"
    if floor is not None and low < floor:
        return f"{name} fell to {low:.4g} pu, below its {kind} limit of {floor:g}"
    return None


class StatorState(NamedTuple):
    """What the block's mean values do not show. Voltages are in pu."""

    vanished: bool
    """All currents fell to zero at once."""
    lowest_phase: float
    """The lowest phase voltage, which one sensor that reads too high cannot raise."""
    peak_voltage: float
    """The highest Vt that its limit saw."""


class OverloadTimer:
    """Adds up the time that the signal `name` spends outside a range, so that a swing does not reset it."""

    def __init__(self, name: str, low: float, high: float, timeout: float, source: str) -> None:
        self.name, self.timeout = name, timeout
        self._low, self._high, self._source, self._elapsed = low, high, source, 0.0

    def update(self, values: Array, interval: float) -> str | None:
        """Take the next samples, `interval` s apart. Returns the reason to abort, if the time is used up."""
        beyond = (values < self._low) | (values > self._high)
        total = self._elapsed + interval * np.where(beyond, 1.0, -_RECOVERY).cumsum()
        elapsed = total - np.minimum.accumulate(np.minimum(total, 0.0))
        self._elapsed = min(float(elapsed[-1]), self.timeout)
        if not (expired := values[beyond & (elapsed > self.timeout)]).size:
            return None
        if (value := expired[0]) > self._high:
            text = f"reached {value:.4g} pu, above {self._source} of {self._high:.4g}"
        else:
            text = f"fell to {value:.4g} pu, below {self._source} of {self._low:.4g}"
        return f"{self.name} {text}, for more than {self.timeout:g} s"


def create_overload_timers(rig: Rig) -> list[OverloadTimer]:
    """One for each limit with a `warn_timeout`, and one for the rated excitation."""
    timers = [
        OverloadTimer(name, low, high, limit.warn_timeout, "its warning limit")
        for name, limit in rig.limits.items()
        if limit.warn_timeout
        for low, high in [
            (limit.bounds.get("warn_below", -math.inf), limit.bounds.get("warn_above", math.inf))
        ]
    ]
    rated, field = rig.nameplate.rated_excitation, next((n for n in FIELDS if n in rig.measurements), None)
    if rated and field and not any(each.allow_above_rated for each in rig.actuators.values()):
        source = "the field's overload limit"
        timers.append(OverloadTimer(field, -math.inf, _FIELD_OVERLOAD * rated, _FIELD_TIMEOUT, source))
    return timers


class Guard:
    """Judges every block. It does no input or output, so nothing can hold it up.

    Of the latest block, `faults` says what is wrong with each channel that cannot be trusted, `warnings` what
    deserves a warning, by signal or channel, and `breached` which abort limit a sound measurement is beyond.
    """

    def __init__(self, rig: Rig, rate: float) -> None:
        self._needs, self._health = rig.measurements, Health(rig, rate)
        self._limits = [(name, list(self._needs).index(name), limit) for name, limit in rig.limits.items()]
        self._timers = [(each, list(self._needs).index(each.name)) for each in create_overload_timers(rig)]
        self._interval = rig.acquisition.oversample / rate
        self.faults: dict[str, str] = {}
        self.warnings: dict[str, str] = {}
        self.breached: str | None = None
        self._peaks: dict[str, float] = {}

    def faulty_channel(self, signal: str) -> str | None:
        """A faulty channel that `signal` rests on, if there is one."""
        return next((channel for channel in self.faults if channel in self._needs[signal]), None)

    def describe_stator(self) -> StatorState:
        """Of the latest block."""
        phases = [name for name in self._needs.get("Vt", ()) if self.faults.get(name, RAILED) == RAILED]
        return StatorState(
            vanished=VANISHED in map(self.faults.get, self._needs.get("It", ())),
            lowest_phase=min((self._health.amplitudes[name] for name in phases), default=0.0),
            peak_voltage=self._peaks.get("Vt", 0.0),
        )

    def check(self, volts: Array, rows: Array, *, off_grid: bool = False) -> str | None:
        """The reason to abort, if these volts and the measurements made from them give one."""
        self.faults = self._health.check(volts, off_grid=off_grid)
        self.warnings = {name: f"channel {name} {fault}" for name, fault in self.faults.items()}
        self.breached = blind = None
        lows, highs = (rows.min(axis=0).tolist(), rows.max(axis=0).tolist()) if len(rows) else ([], [])
        self._peaks = {n: highs[k] for n, k, _ in self._limits if highs and not self.faulty_channel(n)}
        for name, column, limit in self._limits:
            if self.faults and (channel := self.faulty_channel(name)):
                blind = blind or f"{self.warnings[channel]}, so the limit on {name} is blind"
            elif not lows:
                continue
            elif math.isnan(lows[column]):
                blind = blind or f"{name} is not a number, so its limit is blind"
            elif reason := breach(name, limit, lows[column], highs[column], abort=True):
                self.breached = self.breached or reason
            elif warning := breach(name, limit, lows[column], highs[column], abort=False):
                self.warnings[name] = warning
        for timer, column in self._timers if lows else ():
            if not self.faulty_channel(timer.name):
                self.breached = timer.update(rows[:, column], self._interval) or self.breached
        return blind or self.breached

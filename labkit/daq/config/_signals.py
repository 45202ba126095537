"""The signals that a plan can ask of an actuator. Each is a pure function of time and a seed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle, pairwise
from pathlib import Path
from random import Random  # unlike numpy's, its random() is promised to repeat in every version
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from labkit._settings import Settings, setting
from labkit._typing import Array
from labkit.errors import InputError

_Seconds = Annotated[float, Field(ge=0.02)]
_MOST_STEPS = 1_000_000
type Curve = Callable[[Array], Array]
type Locate = Callable[[str], Path]


@dataclass(frozen=True)
class Course:
    """A signal laid out in time. `goal` is the level that `value` is heading for: what a person is told."""

    value: Curve
    goal: Curve


class _Signal(Settings):
    slew: float | None = setting("Fastest change, if slower than the actuator's", "pu/s", default=None, gt=0)

    def course(self, duration: float, random: Random, locate: Locate) -> Course:
        raise NotImplementedError


class Hold(_Signal):
    """One value throughout."""

    kind: Literal["hold"] = setting("Kind of signal", default="hold")
    value: float = setting("The value", "pu")

    def course(self, duration: float, random: Random, locate: Locate) -> Course:
        return _stepwise(self.value, iter(()), 0.0, duration, 0.0)


class Steps(_Signal):
    """The given values in turn. The last one lasts to the end."""

    kind: Literal["steps"] = setting("Kind of signal", default="steps")
    values: tuple[float, ...] = setting("The values", "pu", min_length=1)
    hold: tuple[_Seconds, ...] = setting("How long each lasts; a shorter list repeats", "s", min_length=1)
    rise: float = setting("Time that a step takes", "s", default=0.0, ge=0)

    @field_validator("hold", mode="before")
    @classmethod
    def _one_for_all(cls, hold: object) -> object:
        return (hold,) if isinstance(hold, int | float) else hold

    def course(self, duration: float, random: Random, locate: Locate) -> Course:
        steps = zip(self.values, cycle(self.hold))
        start, lead = next(steps)
        return _stepwise(start, steps, lead, duration, self.rise)


class Ramp(_Signal):
    """A straight line."""

    kind: Literal["ramp"] = setting("Kind of signal", default="ramp")
    start: float = setting("First value", "pu")
    end: float = setting("Last value", "pu")
    lead: float = setting("Time at the first value", "s", default=1.0, ge=0)
    rise: float | None = setting("Time that it takes; the rest of the run if absent", "s", default=None, gt=0)

    def course(self, duration: float, random: Random, locate: Locate) -> Course:
        rise = self.rise or max(duration - self.lead, 0.0)
        line = _stepwise(self.start, iter([(self.end, rise)]), self.lead, duration, rise).value
        return Course(line, line)


class _Band(_Signal):
    low: float = setting("Lowest value", "pu")
    high: float = setting("Highest value", "pu")
    lead: float = setting("Time at the first value", "s", default=1.0, ge=0)

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"low = {self.low:g} must be below high = {self.high:g}")
        return self

    def _wave(self, shape: Curve) -> Course:
        """`shape`, which starts at 0 and stays within -1 and 1, stretched over the band."""

        def value(time: Array) -> Array:
            return self.middle + (self.high - self.middle) * shape(np.maximum(time - self.lead, 0.0))

        return Course(value, value)


class _Irregular(_Band):
    start: float | None = setting("First value; the middle if absent", "pu", default=None)
    hold: tuple[_Seconds, _Seconds] = setting("Shortest and longest time from step to step", "s")
    rise: float = setting("Time that a step takes", "s", default=0.0, ge=0)

    def _levels(self, start: float, random: Random) -> Iterator[float]:
        raise NotImplementedError

    def course(self, duration: float, random: Random, locate: Locate) -> Course:
        start = self.middle if self.start is None else self.start
        steps = ((level, random.uniform(*self.hold)) for level in self._levels(start, random))
        return _stepwise(start, steps, self.lead, duration, self.rise)


class RandomSteps(_Irregular):
    """Evenly spaced levels in random order, each visited once before any is repeated."""

    kind: Literal["random"] = setting("Kind of signal", default="random")
    levels: int = setting("Number of levels", default=8, ge=2, le=1000)

    def _levels(self, start: float, random: Random) -> Iterator[float]:
        levels = np.linspace(self.low, self.high, self.levels).tolist()
        while True:
            levels.sort(key=lambda _: random.random())
            yield from levels


class Staircase(_Irregular):
    """Up and down the whole band, in steps of random height and length."""

    kind: Literal["staircase"] = setting("Kind of signal", default="staircase")
    step: float = setting("Highest step", "pu", gt=0)

    def _levels(self, start: float, random: Random) -> Iterator[float]:
        level, sign = start, 1 if random.random() < 0.5 else -1
        while True:
            end = self.high if sign > 0 else self.low
            stride = self.step * random.uniform(0.5, 1.0)
            level = end if sign * (end - level) <= self.step else level + sign * stride
            sign = -sign if level == end else sign
            yield level


class Prbs(_Band):
    """A maximum-length binary sequence."""

    kind: Literal["prbs"] = setting("Kind of signal", default="prbs")
    bit: _Seconds = setting("Length of one bit", "s")
    order: int = setting("The sequence repeats after 2^order - 1 bits", default=7, ge=2, le=20)
    rise: float = setting("Time that a step takes", "s", default=0.0, ge=0)

    def course(self, duration: float, random: Random, locate: Locate) -> Course:
        from scipy.signal import max_len_seq

        bits = max_len_seq(self.order)[0]
        bits = np.roll(bits, int(random.random() * len(bits)))
        steps = ((self.high if bit else self.low, self.bit) for bit in cycle(bits))
        return _stepwise(self.middle, steps, self.lead, duration, self.rise)


class _Spectrum(_Band):
    frequencies: tuple[Annotated[float, Field(gt=0)], Annotated[float, Field(gt=0)]] = setting(
        "First and last frequency", "Hz"
    )


class Multisine(_Spectrum):
    """Evenly spaced sines of equal size, with Schroeder's phases for a low peak."""

    kind: Literal["multisine"] = setting("Kind of signal", default="multisine")
    tones: int = setting("Number of sines", default=10, ge=1, le=200)

    def course(self, duration: float, random: Random, locate: Locate) -> Course:
        speeds = math.tau * np.linspace(*self.frequencies, self.tones)
        phases = -math.pi * np.arange(self.tones) * np.arange(1, self.tones + 1) / self.tones
        fade = 1 / max(self.frequencies)

        def total(time: Array) -> Array:
            sines: Array = np.sin(np.outer(time, speeds) + phases).sum(axis=1) * np.minimum(time / fade, 1.0)
            return sines

        grid = np.arange(0.0, min(duration + fade, 5000 * fade), fade / 40)  # a later peak is clipped
        peak = max(np.abs(total(part)).max() for part in np.array_split(grid, len(grid) // 10_000 + 1))
        return self._wave(lambda time: np.clip(total(time) / peak, -1.0, 1.0))


class Chirp(_Spectrum):
    """One sine that sweeps from the first frequency to the last over the run."""

    kind: Literal["chirp"] = setting("Kind of signal", default="chirp")
    sweep: Literal["linear", "logarithmic"] = setting("How the frequency moves", default="logarithmic")

    def course(self, duration: float, random: Random, locate: Locate) -> Course:
        from scipy.signal import chirp

        (first, last), span = self.frequencies, max(duration - self.lead, 1e-3)
        return self._wave(lambda time: chirp(time, first, span, last, method=self.sweep, phi=-90))


class FromFile(_Signal):
    """A column of a CSV file with a time column, joined by straight lines."""

    kind: Literal["csv"] = setting("Kind of signal", default="csv")
    file: str = setting("The file, relative to the plan")
    column: str = setting("The column, in per unit")

    def course(self, duration: float, random: Random, locate: Locate) -> Course:
        from labkit.data import Recording, read

        path = locate(self.file)
        table = read(path)
        if not isinstance(table, Recording) or table.time is None:
            raise InputError(f"{path} must be a table with a time column in seconds. Add one.")
        times, values = table.time - table.time[0], table[self.column]
        bad = ~np.isfinite(values) | ~(np.diff(times, prepend=-1.0) >= 0)
        if bad.any():
            raise InputError(
                f"{path}: row {bad.argmax() + 1} of the data has no {self.column}, or its time goes back. "
                "Correct it: a set point is never guessed."
            )

        def value(time: Array) -> Array:
            return np.interp(time, times, values)

        return Course(value, value)


Signal = Annotated[
    Hold | Steps | Ramp | RandomSteps | Staircase | Prbs | Multisine | Chirp | FromFile,
    Field(discriminator="kind"),
]


def _stepwise(
    start: float, steps: Iterator[tuple[float, float]], lead: float, duration: float, rise: float
) -> Course:
    """From `start`, after `lead`, through (level, seconds until the next step)."""
    levels, edges = [start], [lead - 1e-9]  # a step that falls on a tick must not wait for the next one
    for level, hold in steps:
        if edges[-1] >= duration - 1e-6:
            break
        if len(levels) > _MOST_STEPS:
            raise InputError(f"A signal has over {_MOST_STEPS:,} steps. Lengthen them, or split its run.")
        levels.append(level)
        edges.append(edges[-1] + hold)
    corners = [(-1.0, start)]
    for (before, after), (begin, end) in zip(pairwise(levels), pairwise(edges), strict=True):
        corners += [(begin, before), (min(begin + rise, end), after)]
    times, values = np.array(corners).T.copy()
    goals, begins = np.array(levels), np.array(edges[:-1])
    return Course(lambda t: np.interp(t, times, values), lambda t: goals[np.searchsorted(begins, t)])

"""Training data in the form that the search works on: at one rate, standardised, and not too much of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from labkit._arguments import argument
from labkit._jit import plain
from labkit._typing import Array
from labkit.data import resample
from labkit.data._internal import interpolate
from labkit.errors import InputError
from labkit.ident.fitting._spectrum import noise_levels
from labkit.ident.fitting._training import Run, Training
from labkit.ident.fuzzy import _tuning
from labkit.ident.fuzzy._noise import correlation_time
from labkit.ident.fuzzy._refine import DataSegment
from labkit.ident.fuzzy._soundness import mean_square
from labkit.ident.fuzzy._start import bridged

_CHUNK = 4000  # samples: long against a plant's memory at the rate that suits it
_SHORTEST = 12
_FEWEST = 40


@dataclass(frozen=True, eq=False)
class Scaling:
    """The mean and standard deviation of each input, then each output, and the number of inputs."""

    mean: Array
    deviation: Array
    inputs: int

    @classmethod
    def of(cls, runs: Sequence[Run]) -> Self:
        values = np.vstack([np.hstack([run.u, run.y]) for run in runs])
        deviation = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)
        return cls(values.mean(axis=0), deviation, runs[0].u.shape[1])

    @property
    def calibration_units(self) -> Array:
        """The relative gains, then the offsets, that move their signals by about one standard deviation."""
        m = self.inputs
        return np.concatenate(
            [(self.deviation / np.hypot(self.mean, self.deviation))[:m], self.deviation[m:]]
        )

    def segment(self, run: Run, number: int) -> DataSegment:
        u, y = np.hsplit((np.hstack([run.u, run.y]) - self.mean) / self.deviation, [self.inputs])
        per_gain = run.u * (self.calibration_units / self.deviation)[: self.inputs]
        y = y if run.valid is None else np.where(run.valid, y, np.nan)
        return DataSegment(plain(u), plain(y), plain(per_gain), number)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    training: Training
    rate: float
    scaling: Scaling
    segments: tuple[DataSegment, ...]
    delays: tuple[int, ...]
    """The samples by which each input of the segments has been delayed."""
    coloured: bool = False
    """Whether the fit has a full noise model. Otherwise it only removes drift."""
    unstable: bool = False
    """Whether the plant is unstable, so that a model can only be run under an observer."""

    @classmethod
    def of(cls, training: Training, rate: float, scaling: Scaling | None = None) -> Self:
        runs = [even for run in training.runs if len(even := run.at(rate)) >= _SHORTEST]
        if (samples := sum(map(len, runs))) < _FEWEST:
            raise InputError(
                f"At {rate:g} S/s the runs hold {samples} usable samples, and a model needs {_FEWEST} or "
                f"more, in runs of at least {_SHORTEST}. Record for longer"
                + (f", or raise {argument('rate')}." if training.settings.rate else ".")
            )
        scaling = scaling or Scaling.of(runs)
        segments = tuple(scaling.segment(run, number) for number, run in enumerate(runs))
        return cls(training, rate, scaling, segments, (0,) * len(training.inputs))

    @property
    def samples(self) -> int:
        return sum(len(segment.u) for segment in self.segments)

    @property
    def runs(self) -> int:
        return len({segment.run for segment in self.segments})

    @property
    def names(self) -> tuple[str, ...]:
        return self.training.inputs + self.training.outputs

    @cached_property
    def noise(self) -> float:
        """The mean square error that white sensor noise alone would leave, as `mean_square` gives it."""
        levels = noise_levels(self.training.runs, self.rate) / self.scaling.deviation
        return mean_square(levels[None, len(self.training.inputs) :])

    @cached_property
    def shows_drift(self) -> bool:
        """Whether drift could be told from the response. In one short run with slow inputs it cannot."""
        u = np.vstack([segment.u for segment in self.segments])
        return self.runs > 1 or len(u) > _tuning.INPUT_CHANGES * correlation_time(u - u.mean(axis=0) + 1e-12)

    def delayed(self, delays: Sequence[int]) -> Self:
        """With each input so many samples later. The first outputs, whose inputs are unknown, are dropped."""
        most = max(delays)

        def shifted(values: Array) -> Array:
            return np.column_stack([c[most - d : len(c) - d] for c, d in zip(values.T, delays, strict=True)])

        segments = tuple(
            DataSegment(shifted(s.u), s.y[most:], shifted(s.per_gain), s.run)
            for s in self.segments
            if len(s.u) >= most + _SHORTEST
        )
        return replace(self, segments=segments, delays=tuple(map(int, np.add(self.delays, delays))))

    def doubled(self) -> TrainingSet | None:
        """The same at twice the rate, if the runs were recorded that fast."""
        if 2 * self.rate > 1.01 * min(run.rate for run in self.training.runs):
            return None
        faster = self.of(self.training, 2 * self.rate, self.scaling).delayed([2 * d for d in self.delays])
        return replace(faster, coloured=self.coloured)

    def upper_octave(self) -> float:
        """The mean square of the part of the outputs that half the rate would lose."""
        outputs = [bridged(segment.y) for segment in self.segments]
        return mean_square(
            np.vstack([y - interpolate(resample(y, 2, 1), np.arange(len(y)) / 2) for y in outputs])
        )

    def at_most(self, samples: int, count: int) -> Self:
        """About so many samples in so many segments: those that hold the extremes, then the rest evenly."""
        if self.samples <= 1.25 * samples and len(self.segments) <= count:
            return self
        longest = min(_CHUNK, samples // 6)
        chunks = [
            DataSegment(u, y, per_gain, s.run)
            for s in self.segments
            for u, y, per_gain in zip(*(np.array_split(a, -(-len(a) // longest)) for a in s[:3]), strict=True)
        ]
        chunks = [chunk for chunk in chunks if np.isfinite(chunk.y).any()]
        wanted = min(count, len(chunks), -(-samples * len(chunks) // self.samples))
        values = [np.hstack([chunk.u, bridged(chunk.y)]) for chunk in chunks]
        reach = np.array([[each.max(axis=0), -each.min(axis=0)] for each in values])
        extremes = list(dict.fromkeys(reach.argmax(axis=0).T[::-1].ravel().tolist()))[: wanted // 2]
        others = [number for number in range(len(chunks)) if number not in extremes]
        spread = np.linspace(0, len(others) - 1, wanted - len(extremes)).round().astype(int)
        return replace(
            self, segments=tuple(chunks[k] for k in sorted(extremes + [others[k] for k in spread]))
        )

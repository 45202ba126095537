"""The fit of one structure, by output error weighted with the residual's own spectrum."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from labkit._typing import Array, Mask
from labkit.ident.fitting._training import Run
from labkit.ident.regulator._signals import reference_and_voltage
from labkit.ident.regulator._spectrum import band_power, noise_level, transform
from labkit.machine._internal import Regulator, Sampled, Supply, response

LOGARITHMIC = {
    "KA": (1e-6, 1e9),
    "TC": (1e-4, 1e3),
    "TB": (1e-3, 1e3),
    "TC1": (1e-4, 5.0),
    "TB1": (1e-3, 5.0),
}
"""The parameters that are searched by their logarithm, with their bounds."""
_LINEAR = {"TR": (0.0, 0.2), "TA": (0.0, 5.0)}
_START = 4  # unknowns of each run
_TIMING = 0.5  # samples
_MOST_GAIN = 300  # times the apparent gain; far beyond it, the output only switches between its ceilings
_NUMERICAL = 1e-3  # of the output's spread: the error from sampling the equations, which quiet sensors expose


class RegulatorSegment(NamedTuple):
    """One run at the model's rate. `reference` includes the stabiliser's signal.

    `noise` holds the standard deviations of the white noise on the recorded Vt and on the output. `timing` is
    the result of `timing_variance`, and `jumps` that of `jump_sizes`.
    """

    reference: Array
    Vt: Array
    y: Array
    valid: Mask
    noise: tuple[float, float]
    timing: Array
    jumps: Array
    smoothed: bool = False  # whether Vt has been freed of its noise

    @classmethod
    def of(cls, run: Run, inputs: Sequence[str]) -> RegulatorSegment:
        valid = np.ones(len(run), bool) if run.valid is None else run.valid[:, 0]
        return cls.from_arrays(*reference_and_voltage(inputs, run.u), run.y[:, 0], valid)

    @classmethod
    def from_arrays(cls, reference: Array, Vt: Array, y: Array, valid: Mask) -> RegulatorSegment:
        noise = noise_level(Vt), noise_level(y)
        return cls(reference, Vt, y, valid, noise, timing_variance(y), jump_sizes(reference))


def timing_variance(y: Array) -> Array:
    """What an error of timing adds to the variance of each cosine coefficient of a residual.

    What happened between two samples is not known, such as when a step came. Without this term the highest
    frequencies, where the sampled equations are least exact, would decide the fit.
    """
    return np.asarray(
        (_TIMING * np.pi * np.arange(len(y)) / len(y)) ** 2 * band_power(transform(y - y.mean()))
    )


def apparent_gain(segments: Sequence[RegulatorSegment]) -> float:
    """The spread of the output over that of the voltage error."""
    return math.sqrt(sum(s.y.var() for s in segments) / sum((s.reference - s.Vt).var() for s in segments))


def jump_sizes(reference: Array) -> Array:
    """The steps up and the steps down (samples, 2), each at the last sample before it."""
    change = np.diff(reference, append=reference[-1])
    change[np.abs(change) < 0.3 * np.ptp(reference)] = 0.0
    return np.column_stack([change.clip(min=0), change.clip(max=0)])


def free_run(sampled: Sampled, segment: RegulatorSegment, start: Array) -> Array:
    """`start` holds the output's first level, the voltage error that keeps it there, and the steps' times.

    A step comes at any time between two samples. The times are how many samples before the middle the steps
    up and the steps down came. Without them, unequal peaks would pass for a supply from the terminals.
    """
    level, error = start[:2]
    reference, early = segment.reference + (level / sampled.gain - error), segment.jumps @ start[2:]
    x = sampled.states(float(segment.Vt[:3].mean()), level)
    y, states = sampled.run(reference + early, segment.Vt, x)
    for k in np.flatnonzero(early):  # the lags get the extra area, but the output cannot come before the step
        y[k] = sampled.run(reference[k : k + 1], segment.Vt[k : k + 1], states[k])[0][0]
    return y


@dataclass(frozen=True, eq=False)
class RegulatorSolution:
    """A regulator on some runs. `starts` has a row for each run, as `free_run` takes it."""

    segments: Sequence[RegulatorSegment]
    rate: float
    values: Mapping[str, float]
    supply: Supply
    starts: Array
    anti_windup: bool = False

    @property
    def fields(self) -> dict[str, Any]:
        """Those of a `Regulator`."""
        return {**self.values, "supply": self.supply, "anti_windup": self.anti_windup}

    @cached_property
    def predictions(self) -> list[Array]:
        sampled = Sampled(self.fields, self.rate)
        return [free_run(sampled, *pair) for pair in zip(self.segments, self.starts, strict=True)]

    @cached_property
    def residuals(self) -> list[Array]:
        return [(s.y - y) * s.valid for s, y in zip(self.segments, self.predictions, strict=True)]

    @cached_property
    def spread(self) -> float:
        """The RMS of the output about each run's mean."""
        return math.sqrt(np.mean(np.concatenate([s.y - s.y.mean() for s in self.segments]) ** 2))

    @property
    def extremes(self) -> tuple[float, float]:
        """The lowest and the highest recorded output, on the scale of the ceilings."""
        y = np.concatenate(
            [s.y / (1 if self.supply == "independent" else s.Vt.clip(0.1)) for s in self.segments]
        )
        return float(y.min()), float(y.max())

    @cached_property
    def _shapes(self) -> list[Array]:
        """The variance of each cosine coefficient of each run's residual, if it were the sensors' noise."""
        regulator, found = Regulator.model_construct(**self.fields), []
        for segment in self.segments:
            frequency = np.arange(len(segment.y)).clip(0.5) * self.rate / (2 * len(segment.y))
            passed = response(regulator, frequency) / np.hypot(1, 2 * np.pi * frequency * regulator.TR)
            passed *= not segment.smoothed
            found.append((segment.noise[0] * passed) ** 2 + segment.noise[1] ** 2 + self._floor)
        return found

    @property
    def _floor(self) -> float:
        return (_NUMERICAL * self.spread) ** 2

    @cached_property
    def noise(self) -> list[Array]:
        """The variance of each cosine coefficient of each run's residual.

        Each band has its own level. Within a band the shape is that of the sensors' noise: the regulator's
        high gain at low frequencies makes that of Vt far from white.
        """
        return [
            shape * band_power(transform(residual) / np.sqrt(shape)) + segment.timing + self._floor
            for shape, residual, segment in zip(self._shapes, self.residuals, self.segments, strict=True)
        ]

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, up to a constant."""
        return float(
            sum(np.log(variance).sum() for variance in self.noise) + 12 * np.sum(self.starts[:, 2:] ** 2)
        )

    @property
    def vector(self) -> Array:
        own = [math.log(value) if name in LOGARITHMIC else value for name, value in self.values.items()]
        return np.asarray(np.r_[own, self.starts.ravel()])

    def at(self, vector: Array) -> RegulatorSolution:
        pairs = zip(self.values, vector.tolist(), strict=False)
        values = {name: math.exp(value) if name in LOGARITHMIC else value for name, value in pairs}
        return replace(self, values=values, starts=vector[len(values) :].reshape(-1, _START))

    def whitened(self, base: RegulatorSolution | None) -> list[Array]:
        """Each run's residual, with the spectrum of `base` made flat; or, without one, over the spread.

        The priors on the steps' times follow it.
        """
        if base is None:
            rows = [residual / self.spread for residual in self.residuals]
        else:
            rows = [
                transform(r) / np.sqrt(noise) for r, noise in zip(self.residuals, base.noise, strict=True)
            ]
        priors = self.starts[:, 2:] * math.sqrt(12)  # of a time that is uniform over one sample
        return [np.append(*pair) for pair in zip(rows, priors, strict=True)]

    def jacobian(self, base: RegulatorSolution | None) -> Array:
        """The derivatives of `whitened` by `vector`, shaped (samples of all runs, unknowns)."""
        vector, count, here = self.vector, len(self.values), self.whitened(base)
        found = [np.zeros((len(r), len(vector))) for r in here]
        for slot in range(count + _START):
            shift = np.zeros(len(vector))
            shift[slot if slot < count else slice(slot, None, _START)] = 1e-7  # the runs' starts, all at once
            for run, moved in enumerate(self.at(vector + shift).whitened(base)):
                found[run][:, slot + _START * run * (slot >= count)] = (moved - here[run]) / 1e-7
        return np.vstack(found)


def solve(start: RegulatorSolution, *, weighted: bool = True, rounds: int = 2) -> RegulatorSolution:
    """Improve `start`. Each round of a weighted fit takes the spectrum from the round before."""
    for _ in range(rounds if weighted else 1):
        start = _least_squares(start, start if weighted else None)
    return start


def _least_squares(start: RegulatorSolution, base: RegulatorSolution | None) -> RegulatorSolution:
    lowest, highest = start.extremes
    margin = 0.15 * (highest - lowest)  # for noise: the output cannot pass a ceiling
    linear = _LINEAR | {"VRMIN": (-math.inf, lowest + margin), "VRMAX": (highest - margin, math.inf)}
    bounds: list[Any] = [np.log(LOGARITHMIC[n]) if n in LOGARITHMIC else linear[n] for n in start.values]
    for segment in start.segments:  # a free run must be able to find the first level from its window
        first = segment.y[:20] / (segment.Vt[:20].clip(0.1) if start.supply == "output" else 1.0)
        bounds += [(first.min() - margin, first.max() + margin), (-math.inf, math.inf), *[(-0.5, 0.5)] * 2]
    low, high = np.array(bounds).T
    high[list(start.values).index("KA")] = math.log(_MOST_GAIN * apparent_gain(start.segments))

    result = least_squares(
        lambda vector: np.concatenate(start.at(vector).whitened(base)),
        start.vector.clip(low, high),
        lambda vector: start.at(vector).jacobian(base),
        bounds=(low, high),
        x_scale="jac",
        ftol=1e-5 if base else 1e-4,
        max_nfev=40,
    )
    return start.at(result.x)

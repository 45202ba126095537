"""Levenberg-Marquardt on the prediction error of a Takagi-Sugeno model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from labkit._typing import Array, Indices
from labkit.ident.fuzzy import _kernels, _tuning
from labkit.ident.fuzzy._noise import NoiseModel, white_noise
from labkit.ident.fuzzy._rules import Rules
from labkit.ident.model._dynamics import Trajectory
from labkit.ident.numerics._levenberg_marquardt import Stepping, levenberg_marquardt

_EARLY = 24  # samples that always count in H, as a fast state's start shows nowhere else
_ROWS = 8  # of J for each parameter: enough to shape a step, whose gradient is exact all the same
_PROBE = 0.1  # of a step, for its second derivative


class DataSegment(NamedTuple):
    """Standardised samples without a gap. `y` is NaN where a sensor was faulty."""

    u: Array
    y: Array
    per_gain: Array  # the change of u for a unit change of its gain
    run: int = 0  # the number of the run that it comes from


@dataclass(frozen=True, eq=False)
class RuleEstimate:
    """The rules, and what each segment has of its own: an initial state, and input gains and output offsets
    that may change along it.
    """

    rules: Rules
    starts: Array  # (segments, states)
    calibrations: Array  # (segments, 2 (inputs + outputs)): at the start, then the change over the segment
    damping: float = 1e-2

    def inputs(self, number: int, segment: DataSegment) -> Array:
        level, change = self.calibrations[number].reshape(2, -1)[:, : segment.u.shape[1]]
        return np.asarray(
            segment.u
            + (level + np.arange(len(segment.u))[:, None] * change / len(segment.u)) * segment.per_gain
        )

    def run(self, number: int, segment: DataSegment, K: Array | None = None) -> Trajectory:
        own, p = np.concatenate([self.starts[number], self.calibrations[number]]), self.rules.outputs
        found = _kernels.evaluate(
            *_model(self.rules, K, white_noise(p)), segment.u, segment.per_gain, segment.y, own, np.ones(p)
        )
        return Trajectory(found[1], found[2])

    def runs(self, segments: Sequence[DataSegment], K: Array | None = None) -> list[Trajectory]:
        return [self.run(number, segment, K) for number, segment in enumerate(segments)]

    def errors(self, segments: Sequence[DataSegment], K: Array | None = None) -> list[Array]:
        """Simulated minus measured outputs. NaN marks a faulty sample, and infinity a divergence."""
        return [error_of(run, each) for run, each in zip(self.runs(segments, K), segments, strict=True)]

    def columns(self, segment: int) -> Indices:
        """Where the rules and this segment's own unknowns lie in `vector`."""
        return _columns(self.rules.size, self.rules.order + self.calibrations.shape[1], segment)

    def calibration_columns(self) -> Indices:
        """Where `calibrations` lie in `vector`, in their shape."""
        return np.array([self.columns(k)[-self.calibrations.shape[1] :] for k in range(len(self.starts))])

    def vector(self) -> Array:
        return np.concatenate([self.rules.vector(), np.hstack([self.starts, self.calibrations]).ravel()])

    def moved(self, step: Array) -> RuleEstimate:
        theta, size, n = self.vector() + step, self.rules.size, self.rules.order
        own = theta[size:].reshape(len(self.starts), -1)
        return RuleEstimate(self.rules.with_vector(theta[:size]), own[:, :n], own[:, n:], self.damping)


def _model(
    rules: Rules, K: Array | None, noise: NoiseModel
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """The first arguments of a kernel."""
    K = np.zeros((rules.order, rules.outputs)) if K is None else np.ascontiguousarray(K)
    return rules.M, rules.W, rules.centres, rules.widths, K, noise.poles, noise.taps


@lru_cache(1024)
def _columns(size: int, own: int, segment: int) -> Indices:
    return np.concatenate([np.arange(size), size + own * segment + np.arange(own)])


def error_of(run: Trajectory, segment: DataSegment) -> Array:
    return np.asarray((run.y if np.isfinite(run.y[-1]).all() else np.inf) - segment.y)


class Prior(NamedTuple):
    """The cost (theta - anchor)' precision (theta - anchor), over `RuleEstimate.vector`."""

    precision: Array
    anchor: Array


class Iterate(NamedTuple):
    """An estimate with its runs, segment by segment."""

    estimate: RuleEstimate
    inputs: Sequence[Array]
    outputs: Sequence[Array]
    states: Sequence[Array]
    errors: Sequence[Array]  # whitened and weighted
    cost: float


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum of squares of the whitened, weighted errors under the observer K, and the prior's cost."""

    segments: Sequence[DataSegment]
    weights: Array
    K: Array | None
    noise: NoiseModel
    prior: Prior

    @cached_property
    def samples(self) -> int:
        return sum(len(segment.u) for segment in self.segments)

    def at(self, estimate: RuleEstimate) -> Iterate:
        model, own = (
            _model(estimate.rules, self.K, self.noise),
            np.hstack([estimate.starts, estimate.calibrations]),
        )
        pairs = zip(self.segments, own, strict=True)
        *found, squares = zip(
            *(_kernels.evaluate(*model, s.u, s.per_gain, s.y, o, self.weights) for s, o in pairs), strict=True
        )
        offset = np.concatenate([estimate.rules.vector(), own.ravel()]) - self.prior.anchor
        cost = sum(squares) + offset @ self.prior.precision @ offset
        return Iterate(
            estimate, found[0], found[1], found[2], found[3], float(cost) if np.isfinite(cost) else np.inf
        )

    def jacobian(self, point: Iterate, number: int, scale: Array) -> tuple[Array, Array]:
        """J of one segment's errors, times `scale` and only where that is not zero; and the whole J'e."""
        rules, segment = point.estimate.rules, self.segments[number]
        J = np.empty((np.count_nonzero(scale), rules.outputs, len(point.estimate.columns(number))))
        data = (
            point.inputs[number],
            segment.per_gain,
            segment.y,
            point.states[number],
            point.errors[number] * self.weights,
        )
        return J, _kernels.sensitivities(*_model(rules, self.K, self.noise), *data, scale, self.weights, J)


class NormalEquations:
    """Half the cost's gradient, and J'J as `information`, which comes from a sample of the rows of J."""

    def __init__(self, objective: Objective, point: Iterate) -> None:
        self.objective, self.point = objective, point
        estimate, (precision, anchor) = point.estimate, objective.prior
        size = estimate.rules.size
        stride = int(np.clip(objective.samples * len(objective.weights) / (_ROWS * size), 1, 8))
        self.gradient, self.information = precision @ (estimate.vector() - anchor), np.zeros(precision.shape)
        self._kept: list[
            tuple[Indices, Array, Array]
        ] = []  # by segment: the samples in J, their scale, and J
        for number, segment in enumerate(objective.segments):
            scale, columns = np.zeros(len(segment.u)), estimate.columns(number)
            scale[:_EARLY], scale[_EARLY::stride] = 1, np.sqrt(stride)
            J, gradient = objective.jacobian(point, number, scale)
            J = J.reshape(-1, len(columns))
            self.gradient[columns] += gradient
            add_segment(self.information, J.T @ J, columns, size)
            self._kept.append((np.flatnonzero(scale), scale, J))

    def stepping(self) -> Stepping[Iterate] | None:
        point, H = self.point, self.information + self.objective.prior.precision
        if not np.isfinite(H).all():
            return None
        diagonal = np.diag(self.information) + np.diag(self.objective.prior.precision)
        typical = np.exp(np.log(diagonal[: point.estimate.rules.size] + 1e-300).mean())
        scale = np.sqrt((diagonal + 1e-6 * typical) * typical)  # between Levenberg's and Marquardt's

        def step(damping: float) -> tuple[Iterate, float]:
            damped = H.copy()
            damped.flat[:: len(H) + 1] += damping * scale
            solve = solver(damped)
            change = -solve(self.gradient)
            predicted = -(2 * self.gradient + H @ change) @ change
            trial = self.objective.at(point.estimate.moved(change))
            if point.cost - trial.cost < 0.5 * predicted:
                trial = min(trial, self._geodesic_step(change, solve), key=lambda each: each.cost)
            return trial, float(predicted)

        return step

    def _geodesic_step(self, step: Array, solve: Callable[[Array], Array]) -> Iterate:
        """The step with geodesic acceleration (Transtrum and Sethna, 2012), which follows a curved valley."""
        objective, estimate = self.objective, self.point.estimate
        probe, adjoint = objective.at(estimate.moved(_PROBE * step)).errors, np.zeros(len(step))
        for number, (rows, scale, J) in enumerate(self._kept):
            columns = estimate.columns(number)
            slope = (probe[number] - self.point.errors[number])[rows] * (scale[rows, None] / _PROBE)
            adjoint[columns] += (slope.ravel() - J @ step[columns]) @ J / _PROBE
        return objective.at(estimate.moved(step - solve(adjoint)))


def solver(H: Array) -> Callable[[Array], Array]:
    """b -> H^-1 b, for a positive definite H. NumPy's factorisation lets other threads run."""
    factor = np.linalg.cholesky(H).T
    return lambda b: np.asarray(lapack.dpotrs(factor, b)[0])


def add_segment(H: Array, local: Array, columns: Indices, size: int) -> None:
    """H[columns, columns] += local, where the first `size` columns are the rules'."""
    own = slice(columns[size], columns[-1] + 1)
    H[:size, :size] += local[:size, :size]
    H[:size, own] += local[:size, size:]
    H[own, :size] += local[size:, :size]
    H[own, own] += local[size:, size:]


@np.errstate(all="ignore")
def refine(
    estimate: RuleEstimate,
    objective: Objective,
    iterations: int,
    tick: Callable[[RuleEstimate], None] = lambda _: None,
) -> RuleEstimate:
    """Descend until the cost levels off. `tick` is called before each iteration."""

    def linearize(point: Iterate) -> Stepping[Iterate] | None:
        tick(point.estimate)
        return NormalEquations(objective, point).stepping()

    def converged(costs: Sequence[float]) -> bool:
        return len(costs) > 3 and costs[-4] - costs[-1] < 3 * _tuning.TOLERANCE * costs[-1]

    start, damping = objective.at(estimate), max(estimate.damping, 1e-6)
    point, damping = levenberg_marquardt(
        start, linearize, iterations=iterations, damping=damping, converged=converged
    )
    return replace(point.estimate, damping=min(damping, 1e-2))

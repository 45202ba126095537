"""Trying a candidate on inputs that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from labkit._typing import Array
from labkit.ident.fuzzy import _tuning
from labkit.ident.fuzzy._noise import correlation_time
from labkit.ident.fuzzy._refine import DataSegment, NormalEquations, Objective, RuleEstimate
from labkit.ident.fuzzy._start import states
from labkit.ident.numerics._clustering import thin

EXACT = 1e-14
"""A mean square error, in output variances, that is only rounding."""
_RUNAWAY = 100  # standard deviations of an output
_HOLD = 6000  # samples


def mean_square(errors: Array) -> float:
    """The geometric mean over the outputs, so that halving any one's error counts alike."""
    return float(np.exp(np.log(np.nanmean(errors**2, axis=0) + EXACT).mean()))


def bounded(errors: Sequence[Array]) -> bool:
    return not any((np.abs(each) > _RUNAWAY).any() for each in errors)


def small_signal_poles(
    estimate: RuleEstimate, segments: Sequence[DataSegment], K: Array | None
) -> NDArray[np.inexact]:
    """The poles of the linear model that is nearest to the rules along the segments."""
    phi, n = thin(states(estimate, segments, K), 1000), estimate.rules.order
    return np.linalg.eigvals(np.linalg.lstsq(phi, estimate.rules.step(phi)[:, :n])[0][:n])


def prediction_variance(estimate: RuleEstimate, objective: Objective, H: Array) -> float:
    """The variance of the model's output on larger inputs than it was fitted to, in units of its error's.

    That is the mean of J H^-1 J' along such a run. Of two models that fit alike, the one with less does
    better outside the trained range.
    """
    larger = [s._replace(u=s.u[0] + _tuning.LARGER_INPUTS * (s.u - s.u[0])) for s in objective.segments]
    stress, caution = (
        replace(objective, segments=larger),
        correlation_time(np.vstack(objective.at(estimate).errors)),
    )
    total = np.trace(np.linalg.solve(H, NormalEquations(stress, stress.at(estimate)).information))
    return float(
        np.nan_to_num(caution * abs(total), nan=np.inf) / (objective.samples * len(objective.weights))
    )


def misbehaves(estimate: RuleEstimate, segments: Sequence[DataSegment], longest: float) -> bool:
    """Whether the model strays on its inputs played backwards, or grows while they are held.

    A linear one may integrate, but no mode may grow by e within the `longest` run's samples. The fitted
    initial states can hide such a mode, and an initial window cannot.
    """
    if len(estimate.rules) == 1:
        return bool(np.abs(estimate.rules.poles()).max() > 1 + 1 / longest)
    runs = estimate.runs(segments)
    ends = replace(estimate, starts=np.array([run.x[-1] for run in runs]))
    return _strays(ends, segments, np.vstack([run.y for run in runs])) or _grows(ends, segments)


def _strays(ends: RuleEstimate, segments: Sequence[DataSegment], y: Array) -> bool:
    """Whether an output leaves the range of `y` by more than that range."""
    middle, span = (y.max(axis=0) + y.min(axis=0)) / 2, np.ptp(y, axis=0)
    runs = ends.runs([s._replace(u=s.u[::-1], per_gain=s.per_gain[::-1]) for s in segments])
    return not all((np.abs(run.y - middle) <= 1.5 * span).all() for run in runs)


def _grows(ends: RuleEstimate, segments: Sequence[DataSegment]) -> bool:
    """An integrator drifts evenly, where an unstable mode speeds up."""
    for k in range(0, len(segments), -(-len(segments) // 4)):
        u, x0 = segments[k].u, ends.starts[k]
        held = np.tile(np.median(u[-len(u) // 10 :], axis=0), (_HOLD, 1))
        early, late = (np.ptp(half) for half in np.split(ends.rules.run(held, x0).x[1:] - x0, 2))
        if not late < min(3 * early + 1e-6, 1e6):
            return True
    return False

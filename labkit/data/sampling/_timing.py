"""The even grid behind time stamps that may be rounded, jittered or have gaps."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from labkit._typing import Array, Indices, Mask

_BRIDGED_SAMPLES = 5  # a gap of this many samples is always short
_BRIDGED_SECONDS = 0.05  # and so is a gap this brief, a small part of a generator's swing,
_MOST_BRIDGED = 50  # unless it spans more samples than this
_CERTAIN_GAP = 2.5  # in usual steps: neither rounding nor jitter lengthens a step this far
_MOST_JITTER = 0.15  # RMS, in steps, at which a double step still means a lost sample
_COMMON = 0.02  # the share of odd steps above which they are the clock's habit, not accidents


@dataclass(frozen=True)
class GridSegment:
    """The rows between two long gaps. Row k lies at `start + slots[k] * step`, unless `slots` is None."""

    rows: slice
    start: float
    slots: Indices | None


@dataclass(frozen=True)
class TimeGrid:
    step: float
    segments: tuple[GridSegment, ...]

    @property
    def regular(self) -> bool:
        return all(segment.slots is not None for segment in self.segments)

    @property
    def rate(self) -> float:
        return float(f"{1 / self.step:.14g}")


def intervals(mask: Mask) -> Indices:
    """The start and stop of each run of True in a (samples,) mask, as (intervals, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def longest_bridge(step: float) -> int:
    """The most samples in a row that may be made up."""
    return int(min(max(_BRIDGED_SAMPLES, _BRIDGED_SECONDS / step + 1e-6), _MOST_BRIDGED))


def find_grid(time: Array) -> TimeGrid | None:
    """Fit a grid to stamps. None if they go back, or never advance."""
    steps = np.diff(time)
    if not len(steps) or steps.min() < 0 or time[-1] == time[0]:
        return None
    usual = float(np.median(steps[steps > 0]))
    # The steps may be exact, so that a double one is a lost sample; or noisy, so that it is still one step.
    ordinary = steps <= _CERTAIN_GAP * usual
    noisy = np.where(ordinary, 1, _count(steps, float(steps[ordinary].mean()) or usual))
    near = np.abs(steps - usual) < 0.5 * usual
    exact = _count(steps, float(steps[near].mean()) if near.any() else usual)
    early, late = exact[:-1] == 0, exact[1:] == 0
    swapped = np.flatnonzero((early & (exact[1:] == 2)) | (late & (exact[:-1] == 2)))
    exact[swapped] = exact[swapped + 1] = 1  # one stamp out of place
    grid, error = _fit(time, noisy)
    if not np.array_equal(exact, noisy) and not (grid.regular and _rounded(steps[ordinary])):
        other, other_error = _fit(time, exact)
        if other_error < min(0.5 * error, _MOST_JITTER):
            grid = other
    return grid if grid.regular else _irregular(time, usual)


def _count(steps: Array, step: float) -> Indices:
    return np.array(np.rint(np.minimum(steps / step, 1e15)), np.intp)


def _rounded(steps: Array) -> bool:
    """Whether the steps take two values one last digit apart, and both often."""
    spread = float(np.ptp(steps))
    if spread == 0 or abs(math.log10(spread) - round(math.log10(spread))) > 0.01:
        return False
    return bool(_COMMON <= np.mean(steps > steps.min() + spread / 2) <= 1 - _COMMON)


def _fit(time: Array, counts: Indices) -> tuple[TimeGrid, float]:
    """Least squares for one step and a start for each segment; and the RMS error in steps."""
    singles = np.diff(time)[counts == 1]
    rough = float(singles.mean() if singles.any() else (time[-1] - time[0]) / max(counts.sum(), 1))
    long = counts - 1 > longest_bridge(rough)
    firsts = np.concatenate([[0], np.flatnonzero(long) + 1])
    sizes = np.diff(firsts, append=len(time))
    slots = np.concatenate([[0], np.cumsum(np.where(long, 0, counts))])
    slots -= np.repeat(slots[firsts], sizes)

    def centred(values: Array) -> Array:
        result: Array = values - np.repeat(np.add.reduceat(values, firsts) / sizes, sizes)
        return result

    elapsed = time - np.repeat(time[firsts], sizes)
    x, y = centred(slots.astype(float)), centred(elapsed)
    leverage = float(x @ x)
    if leverage == 0 or x @ y <= 0:
        return TimeGrid(rough, (GridSegment(slice(0, len(time)), float(time[0]), None),)), math.inf
    step = float(x @ y) / leverage
    error = np.abs(y - step * x)
    rms = math.sqrt(float(error @ error) / len(error))
    uncertainty = max(4 * rms / math.sqrt(leverage), 2 * rms / slots.max(), 1e-13 * step)
    step = _plainest(step, uncertainty / step)
    offsets = np.add.reduceat(elapsed - step * slots, firsts) / sizes
    starts = time[firsts] + np.where(np.abs(offsets) < 0.01 * step, 0, offsets)
    # A rare late stamp is no reason to distrust the clock.
    regular = np.count_nonzero(error > 0.6 * step) <= 0.01 * len(error) and error.max() < 2 * step
    # Nor are steps that vary freely whole multiples of the shortest.
    regular = regular and np.mean(counts > 1) < 0.4
    segments = (
        GridSegment(
            slice(first, first + size), float(start), slots[first : first + size] if regular else None
        )
        for first, size, start in zip(firsts.tolist(), sizes.tolist(), starts, strict=True)
    )
    return TimeGrid(step, tuple(segments)), rms / step


def _plainest(step: float, uncertainty: float) -> float:
    """The step, or the step of a rate, with the fewest digits that the stamps cannot tell from this one."""
    for digits in range(1, 13):
        for candidate in (1 / float(f"{1 / step:.{digits}g}"), float(f"{step:.{digits}g}")):
            if abs(candidate - step) <= uncertainty * step:
                return candidate
    return step


def _irregular(time: Array, usual: float) -> TimeGrid:
    """A grid to interpolate on. A gap is long only if it is also long for the stamps around it."""
    steps = np.diff(time)
    suspects = np.flatnonzero(steps > (longest_bridge(usual) + 1.5) * usual)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 5, mode="reflect"), 11)[suspects]
    local = np.maximum(np.median(around[:, :5], axis=1), np.median(around[:, 6:], axis=1))
    long = suspects[steps[suspects] > (_BRIDGED_SAMPLES + 1.5) * local]
    edges = [0, *(long + 1).tolist(), len(time)]
    mean = float(steps.sum() - steps[long].sum()) / max(len(steps) - len(long), 1)
    step = _plainest(max(usual, mean / 10), 0.01)
    return TimeGrid(step, tuple(GridSegment(slice(a, b), float(time[a]), None) for a, b in pairwise(edges)))


def spread_repeats(time: Array) -> Array:
    """Give each row its own time where the stamps are coarser than the step. Otherwise return `time` itself.

    The first row to show a new stamp was taken at about that time, so those rows anchor the others.
    """
    steps = np.diff(time)
    repeats = np.count_nonzero(steps == 0)
    if repeats < max(3, _COMMON * len(steps)) or steps.min() < 0 or len(steps) - repeats < 2:
        return time
    tick = float(np.median(steps[steps > 0]))
    edges = [0, *(np.flatnonzero(steps > _CERTAIN_GAP * tick) + 1).tolist(), len(time)]
    step = tick * (1 - repeats / len(steps))
    spread = time.copy()
    for first, last in pairwise(edges):
        stamps, rows = time[first:last] - time[first], np.arange(last - first)
        anchors = np.flatnonzero(np.diff(stamps)) + 1
        if len(anchors) < 2:
            anchor = anchors[0] if len(anchors) else 0
            line = stamps[anchor] + (rows - anchor) * step
        else:
            slope = float(np.polyfit(anchors, stamps[anchors], 1)[0])
            slope = _plainest(slope, 0.5 / (anchors[-1] - anchors[0]))
            line = slope * rows + np.mean(stamps[anchors] - slope * anchors)
            misses = stamps[anchors] - line[anchors]
            if np.abs(misses).max() > max(0.5 * tick, slope):  # the rate drifts: follow it
                line += np.interp(rows, anchors, misses)
        # Stamps that were rounded, not cut off, change half a tick early. The first row then starts a tick.
        spread[first:last] = time[first] + line - min(line[0], 0)
    return spread if np.diff(spread).min() > 0 else time


def onto_axis(axis: Array, stamps: Array, values: Array) -> Array:
    """Interpolate values linearly at `axis`. NaN beyond the ends of their stamps, and inside long gaps."""
    result = np.interp(axis, stamps, values, left=np.nan, right=np.nan)
    if len(steps := np.diff(stamps)) and (usual := float(np.median(steps))):
        before = (np.searchsorted(stamps, axis, side="right") - 1).clip(0, len(steps) - 1)
        inside = (axis > stamps[before]) & (axis < stamps[before + 1])
        result[inside & (steps[before] > (longest_bridge(usual) + 1.5) * usual)] = np.nan
    return result

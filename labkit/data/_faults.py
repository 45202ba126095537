"""Samples that a sensor got wrong: spikes, and intervals in which it was frozen or clipped.

Each test asks for evidence that a plant or a set point would not give. Where a signal could be either, it is
left alone.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from labkit._typing import Array, Indices, Mask
from labkit._words import counted, listed
from labkit.data._disturbances import find_disturbances
from labkit.data._recording import Recording
from labkit.data.sampling._timing import intervals
from labkit.machine._internal import ACTUATED

_FEWEST_SAMPLES = 40
_JUMP = 6.0  # standard deviations of the step from one sample to the next
_LEAST_JUMP = 0.05  # of the signal's own standard deviation; a smaller spike does no harm
_SPIKE_SAMPLES = 5  # the widest spike,
_SPIKE_SECONDS = 0.025  # or this, since a mean over a mains cycle widens one,
_MOST_SPIKE_SAMPLES = 60  # but never wider than this
_MOST_SPIKES = 0.1  # as a share of the samples; more are the signal itself
_NEIGHBOURS = 32  # samples that show how a signal behaves near an event
_SHORTEST_HOLD = 5  # samples
_MOST_REPEATS = 0.6  # a signal whose samples repeat more often is held, or coarsely quantised
_CHANCE = 1e-6  # that noise alone repeats a value for so long, anywhere in the recording


@dataclass(frozen=True, eq=False, kw_only=True)
class SensorFaults:
    """The samples of a recording that its sensors got wrong, as `find_faults` gives them.

    Attributes
    ----------
    spikes, frozen, clipped : ndarray of bool, shape (samples, channels)
        True where a sample has that fault. No sample has two.
    findings : tuple of str
        One phrase for each channel and kind of fault, such as "y has 3 spikes, the first at 1.5 s".
    """

    spikes: Mask
    frozen: Mask
    clipped: Mask
    findings: tuple[str, ...]

    @property
    def mask(self) -> Mask:
        """True where a sample has any fault, with shape (samples, channels)."""
        return self.spikes | self.frozen | self.clipped


def find_faults(recording: Recording, inputs: Collection[str] = ()) -> SensorFaults:
    """Find spikes, and intervals in which a sensor was frozen or clipped.

    Steps, held set points, coarse quantisation, a plant's own saturation and pulses that the plant responds
    to are not faults.

    Parameters
    ----------
    recording : Recording
        Its rows should be about evenly spaced. Missing values are skipped.
    inputs : collection of str, optional
        The channels that drive the plant. They may rest at an actuator's limit, so they are never called
        clipped, and are called frozen only where a sensor's noise stops.

    Returns
    -------
    SensorFaults
        A mask of shape (samples, channels) for each kind of fault, and the findings in words.

    Examples
    --------
    >>> y = np.sin(np.arange(500) / 20) + np.random.default_rng(0).normal(0, 0.01, 500)
    >>> y[100] += 1
    >>> find_faults(Recording.from_arrays({"y": y}, rate=50)).findings
    ('y has 1 spike, at 2 s',)
    """
    masks = {kind: np.zeros(recording.values.shape, bool) for kind in ("spikes", "frozen", "clipped")}
    width = int(np.clip(_SPIKE_SECONDS * (recording.rate or 0), _SPIKE_SAMPLES, _MOST_SPIKE_SAMPLES))
    jumps = np.zeros(recording.values.shape, bool)
    for channel, column in enumerate(recording.values.T):
        rows = np.flatnonzero(np.isfinite(column))
        if len(rows) < _FEWEST_SAMPLES or np.ptp(x := column[rows]) == 0:
            continue
        spikes, steps = _all_spikes(x, width)
        masks["spikes"][rows, channel], jumps[rows, channel] = spikes, steps
        kept = ~spikes & ~_padding(x, _SPIKE_SECONDS * (recording.rate or 0))
        rows, x = rows[kept], x[kept]
        frozen, clipped = _holds(x, is_input=recording.names[channel] in inputs)
        masks["frozen"][rows, channel], masks["clipped"][rows, channel] = frozen, clipped
    for channel in np.flatnonzero(masks["spikes"].any(axis=0)).tolist():
        if _is_plant(masks["spikes"][:, channel], np.delete(jumps, channel, axis=1)):
            masks["spikes"][:, channel] = False
    exogenous = np.isin(recording.names, [*inputs, *ACTUATED])
    masks["spikes"][find_disturbances(recording.values, masks["spikes"], jumps, exogenous, width)] = False
    return SensorFaults(**masks, findings=tuple(_findings(recording, masks)))


def _all_spikes(x: Array, width: int) -> tuple[Mask, Mask]:
    """As `_spikes`, looking again with those bridged, since one spike can hide its neighbour."""
    spikes, steps = _spikes(x, width)
    rows = np.arange(len(x))
    for _ in range(2 * bool(spikes.any())):
        more, steps = _spikes(np.interp(rows, rows[~spikes], x[~spikes]), width)
        spikes |= more
    return spikes, steps


def _spikes(x: Array, width: int) -> tuple[Mask, Mask]:
    """The samples between a jump and a jump back within `width` samples; and those after any other jump."""
    spikes, steps = np.zeros(len(x), bool), np.zeros(len(x), bool)
    change = np.diff(x)
    bends = np.diff(change, prepend=change[1])
    least = max(_JUMP * _resolution(x), _LEAST_JUMP * float(np.subtract(*np.percentile(x, [84, 16]))) / 2)
    threshold = np.maximum(_JUMP * _local_deviation(bends, 0.5) / math.sqrt(3), least)
    if not (np.abs(bends) > threshold / 2).any():
        return spikes, steps
    from scipy.ndimage import median_filter

    change -= median_filter(change, 11, mode="mirror")  # less the local slope
    # A running median keeps spikes out of the measure of the noise, and makes it smaller by this factor.
    usual = median_filter(np.abs(change), 5, mode="mirror") / 0.8
    threshold = np.maximum(threshold, _JUMP * _local_deviation(usual, 0.75))
    starts = np.flatnonzero(np.abs(change) > threshold)
    steps[starts + 1] = True
    stops = _returns(change, starts, threshold[starts], width)
    pulses: list[tuple[int, int]] = []
    for start, stop in zip((starts[stops > 0] + 1).tolist(), stops[stops > 0].tolist(), strict=True):
        sides = x[start - 1], x[min(stop, len(x) - 1)]
        outside = max(x[start:stop].max() - max(sides), min(sides) - x[start:stop].min())
        if outside > threshold[start - 1] / 2 and (
            not pulses or start > pulses[-1][1]
        ):  # not a pause in a rise
            pulses.append((start, stop))
    for start, stop in pulses:
        spikes[start:stop], steps[start : stop + 1] = True, False

    # A pulse may be real if the signal has no noise, often moves on soon after a step, or has just made a
    # much larger move. It is then a spike only if it lies far outside the range of the signal.
    low, high = x[1:-1][~spikes[1:-1]].min(), x[1:-1][~spikes[1:-1]].max()
    margin = (high - low) / 2 if high - low > 4 * np.median(threshold) else np.inf
    beyond = (x < low - margin) | (x > high + margin)
    spacings = np.diff(np.flatnonzero(steps))
    spacings = spacings[spacings > 1]
    restless = len(spacings) > 4 and np.percentile(spacings, 10) < 3 * width
    motion = np.abs(np.diff(x)) * ~(spikes[1:] | spikes[:-1])
    for start, stop in pulses:
        clean = not motion[max(start - 5, 0) : max(start - 2, 1)].any() or not motion[stop : stop + 3].any()
        ringing = motion[max(start - 2 * _SPIKE_SAMPLES, 0) : start].max() > 2 * abs(change[start - 1])
        if (restless or clean or ringing) and not beyond[start:stop].any():
            spikes[start:stop] = False
            steps[start] = clean
    spikes[[0, -1]] = beyond[[0, -1]] & steps[[1, -1]]
    onsets = np.diff(intervals(spikes)[:, 0])
    periodic = len(onsets) > 4 and np.ptp(onsets) <= 1 + 0.02 * onsets.mean()  # such as a shaft's marker
    return spikes & (not periodic and spikes.mean() <= _MOST_SPIKES), steps


def _local_deviation(x: Array, quantile: float) -> Array:
    """A robust standard deviation about zero near each sample, and no less than its median over all."""
    blocks = np.pad(np.abs(x), (0, -len(x) % _NEIGHBOURS), mode="reflect").reshape(-1, _NEIGHBOURS)
    rank = int(quantile * _NEIGHBOURS)
    local = np.partition(blocks, rank, axis=1)[:, rank] / NormalDist().inv_cdf((1 + quantile) / 2)
    local = sliding_window_view(np.pad(local, 1, mode="edge"), 3).max(axis=1)
    return np.repeat(np.maximum(local, np.median(local)), _NEIGHBOURS)[: len(x)]


def _resolution(x: Array) -> float:
    """The smallest difference between two values, which is the step of a quantised signal."""
    gaps = np.diff(np.unique(x[:100_000]))
    return float(gaps.min()) if len(gaps) else 0.0


def _is_clean(x: Array) -> bool:
    return bool(np.mean(np.diff(x[:100_000]) == 0) > 0.5)


def _returns(change: Array, starts: Indices, threshold: Array, width: int) -> Indices:
    """For each jump, the first sample that is back on the signal's course, or 0 if none is soon enough."""
    following = sliding_window_view(np.pad(change, (3, width + 3)), width + 7)[starts]
    departure = np.abs(np.cumsum(following[:, 3:-3], axis=1))
    height = np.maximum.accumulate(departure, axis=1)
    # The last move is a jump too, and the signal is calm on both sides, which ringing is not.
    sudden = np.abs(following[:, 3:-3]) > threshold[:, None] / 2
    calm = np.maximum(np.abs(following[:, 4:-2]), np.abs(following[:, 2:3])) < height / 2
    back = sudden & calm & (departure < np.maximum(0.6 * threshold[:, None], 0.2 * height))
    # Of two returns, the first may leave a second, much smaller spike behind.
    exact = back & (departure < threshold[:, None])
    first = np.where(exact.any(axis=1), exact.argmax(axis=1), back.argmax(axis=1))
    return np.where(back.any(axis=1), starts + first + 1, 0)


def _is_plant(spikes: Mask, jumps: Mask) -> bool:
    """Whether a channel's pulses go with lasting jumps of another, too often for chance."""
    starts = intervals(spikes)[:, 0]
    for column in jumps.T[jumps.any(axis=0)]:
        near = np.convolve(column, np.ones(2 * _SPIKE_SAMPLES + 1), mode="same") > 0
        shared = int(near[starts].sum())
        if shared >= 0.8 * len(starts) and near.mean() ** shared < 0.02:
            return True
    return False


class _Side(NamedTuple):
    """How a signal behaves on one side of an interval in which it is constant."""

    repeats: float
    """The probability that a sample equals the one before."""
    noisy: bool
    jumps: bool
    """Whether the step at the edge of the interval is far larger than the others."""


def _side(x: Array, resolution: float) -> _Side | None:
    """`x` begins with the constant value and leads away from it. None if it is too short to tell."""
    if len(x) < _NEIGHBOURS // 2:
        return None
    steps = np.abs(np.diff(x))
    # White noise is as large in the differences of any order, once they are scaled. A smooth signal is not.
    fourth, sixth = (
        1.4826 * float(np.median(np.abs(np.diff(x[1:], order)))) / math.sqrt(math.comb(2 * order, order))
        for order in (4, 6)
    )
    # Rounding is no sensor's noise. It gives up to 1.5 last digits, on a ramp or between a few levels.
    step = float(np.median(steps))
    rounding = fourth < max(0.005 * step, min(1.5 * resolution, 0.2 * step)) or len(np.unique(x)) < 5
    noisy = sixth > 0.6 * fourth > 0 and not rounding
    by_noise = resolution / (math.sqrt(math.tau) * fourth) if noisy else 0.0
    repeats = min(max(float(np.mean(steps == 0)), float(np.mean(steps[:8] == 0)), by_noise, 0.01), 1.0)
    return _Side(repeats, noisy, steps[0] > 4 * np.percentile(steps[1:], 80))


def _padding(x: Array, longest: float) -> Mask:
    """Brief repeats of the first and the last value, with which a moving mean fills the ends of a record."""
    padding = np.zeros(len(x), bool)
    for values, marks in ((x, padding), (x[::-1], padding[::-1])):
        length = int(np.argmax(values != values[0]))
        marks[: length - 1] = length <= longest
    return padding


def _holds(x: Array, *, is_input: bool) -> tuple[Mask, Mask]:
    """The frozen and the clipped samples."""
    frozen, clipped = np.zeros(len(x), bool), np.zeros(len(x), bool)
    same = np.diff(x) == 0
    if not same.any():
        return frozen, clipped
    resolution, limits = _resolution(x), (float(x.min()), float(x.max()))
    for limit in limits:
        if not is_input and _is_clipped(x, limit, resolution):
            clipped |= x == limit
    holds = intervals(same) + np.array([0, 1])
    lengths = holds[:, 1] - holds[:, 0]
    # A quick first test, from the 8 samples on the livelier side, spares the loop most of a quantised signal.
    repeated = np.concatenate([[0], np.cumsum(np.pad(same, 8, constant_values=True))])
    near = np.minimum(*(repeated[row + 8] - repeated[row] for row in (holds[:, 0], holds[:, 1] + 7))) / 8
    unlikely = (near <= _MOST_REPEATS) & (len(x) * near ** (lengths - 1) <= _CHANCE)
    for start, stop in holds[(lengths >= _SHORTEST_HOLD) & unlikely & ~clipped[holds[:, 0]]].tolist():
        entering = _side(x[start::-1][:_NEIGHBOURS], resolution)
        leaving = _side(x[stop - 1 :][:_NEIGHBOURS], resolution)
        sides = [side for side in (entering, leaving) if side]
        repeats = max((side.repeats for side in sides), default=1.0)
        # The other side may be frozen too, so one side is enough if its noise is far above its resolution.
        repeats = min([repeats, *(side.repeats for side in sides if side.noisy and side.repeats < 0.05)])
        if repeats > _MOST_REPEATS or len(x) * repeats ** (stop - start - 1) > _CHANCE:
            continue
        noisy = any(side.noisy for side in sides)
        catches_up, drops = bool(leaving and leaving.jumps), bool(entering and entering.jumps)
        if _is_round(x[start], resolution):  # commanded, unless the reading drops out and comes back
            is_large = abs(x[min(stop, len(x) - 1)] - x[start]) > _LEAST_JUMP * np.std(x)  # not a dead band
            faulty = noisy and drops and catches_up and is_large and not is_input
        elif x[start] in limits:
            once = np.count_nonzero(x == x[start]) == stop - start
            faulty = noisy and catches_up and (once or not is_input)
        else:
            faulty = noisy or (catches_up and len(sides) == 2 and not drops and not is_input)
        # The first sample of a frozen interval is the last true reading.
        frozen[start + (not drops) : stop] = faulty
    return frozen, clipped


def _is_round(value: float, resolution: float) -> bool:
    """Whether a value is zero, or has three digits fewer than the signal's resolution would give it."""
    digits = -math.ceil(math.log10(resolution or 1) - 1e-6) - 3
    return value == 0 or (value == round(value, min(digits, 3)))


def _is_clipped(x: Array, limit: float, resolution: float) -> bool:
    """Whether samples pile up on a limit, without noise, while the signal goes on beyond it.

    A plant that saturates keeps its sensor's noise. Failing that, it arrives at speed and leaves from rest.
    A limit of zero is taken for the plant's, such as that of a rectifier.
    """
    at_limit = x == limit
    count, others = int(at_limit.sum()), x[~at_limit]
    if limit == 0 or count < _SHORTEST_HOLD or len(others) < _FEWEST_SAMPLES or _is_clean(others):
        return False
    nearest = others[np.argsort(np.abs(others - limit), kind="stable")[: max(count, _NEIGHBOURS)]]
    if count < 5 * np.unique(nearest, return_counts=True)[1].max():  # only the last level of a quantiser
        return False
    free = _side(others[:100_000], resolution)
    if free is None or not free.noisy:
        return False
    visits = intervals(at_limit)
    visits = visits[(visits[:, 0] >= 3) & (visits[:, 1] <= len(x) - 3)]
    if len(visits) == 1 and (side := _side(x[visits[0, 1] - 1 :][:_NEIGHBOURS], resolution)) and side.jumps:
        return False  # frozen at its peak
    arriving, leaving = (np.abs(x[rows] - limit).sum() for rows in (visits[:, 0] - 3, visits[:, 1] + 2))
    return bool(leaving >= 0.25 * arriving)


def _findings(recording: Recording, masks: Mapping[str, Mask]) -> Iterator[str]:
    def at(row: int) -> str:
        return f"row {row + 1}" if recording.time is None else f"{recording.time[row]:.9g} s"

    for channel, name in enumerate(recording.names):
        spikes, frozen, clipped = (masks[kind][:, channel] for kind in ("spikes", "frozen", "clipped"))
        if len(found := intervals(spikes)):
            first = f"{'the first ' * (len(found) > 1)}at {at(found[0, 0])}"
            yield f"{name} has {counted(len(found), 'spike')}, {first}"
        if len(found := intervals(frozen)):
            first = f"from {at(found[0, 0])} to {at(found[0, 1] - 1)}"
            several = f"in {len(found)} intervals ({counted(int(frozen.sum()), 'sample')}), the first "
            yield f"{name} is frozen {several * (len(found) > 1)}{first}"
        if clipped.any():
            limits = listed(f"{limit:.6g}" for limit in np.unique(recording.values[clipped, channel]))
            yield f"{name} is clipped at {limits} in {counted(int(clipped.sum()), 'sample')}"

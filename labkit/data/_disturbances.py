"""Telling a disturbance of the plant from a sensor's spike.

A disturbance changes the plant's state, so the signals after it depart from the course that they had before
it. A sensor's spike leaves that course as it was.
"""

import math

import numpy as np

from labkit._typing import Array, Mask
from labkit.data.sampling._timing import intervals

_BLOCK_COUNT = 6  # before a pulse, and after it
_MAX_REFERENCE_ROWS = 1000
_MAX_CHANNEL_COUNT = 8  # in one regression
# A departure counts if it is twice this quantile of those elsewhere in the recording. An abrupt change in
# several channels at once is the likelier to be real, so the lower quantile then applies to the outputs.
_QUANTILE_FOR_ONE_CHANNEL, _QUANTILE_FOR_SEVERAL = 0.995, 0.95


def find_disturbances(values: Array, pulses: Mask, jumps: Mask, exogenous: Mask, width: int) -> Mask:
    """The rows of those pulses that the plant responded to.

    `values`, `pulses` and `jumps`, the other abrupt changes, have shape (samples, channels). `exogenous`
    marks the channels that drive the plant. `width` is the length of the longest spike, in samples.
    """
    is_disturbance = np.zeros(len(values), bool)
    events = intervals(pulses.any(axis=1))
    if not len(events):
        return is_disturbance
    is_known = np.isfinite(values) & ~pulses
    channels = np.flatnonzero(is_known.mean(axis=0) > 0.5)
    channels = channels[np.argsort(~pulses.any(axis=0)[channels], kind="stable")[:_MAX_CHANNEL_COUNT]]
    block_rows = math.ceil(width / 5)
    # One block of margin on each side of a pulse takes in the edges that a sensor's filter gives it.
    gap_counts = np.ceil(np.diff(events).ravel() / block_rows).astype(int) + 2
    for gap_count in np.unique(gap_counts[gap_counts < 4 * _BLOCK_COUNT]):
        blocks = np.arange(-_BLOCK_COUNT, gap_count + _BLOCK_COUNT) - 1
        offsets = block_rows * blocks[:, None] + np.arange(block_rows)
        candidates = np.arange(-offsets.min(), len(values) - offsets.max())
        selected = events[(gap_counts == gap_count) & np.isin(events[:, 0], candidates)]
        # Every event is kept out of the reference, or one disturbance would conceal the next.
        latest = np.searchsorted(events[:, 0], candidates + offsets.max(), side="right") - 1
        reference = candidates[(latest < 0) | (events[latest, 1] <= candidates + offsets.min())]
        reference = reference[:: len(reference) // _MAX_REFERENCE_ROWS + 1]
        if not len(selected) or not 0 < 3 * _BLOCK_COUNT * len(channels) < len(reference):
            continue
        rows = np.concatenate([selected[:, 0], reference])[:, None, None] + offsets
        levels = [
            np.interp(rows, known, values[known, channel]).mean(axis=2)
            for channel in channels
            for known in [np.flatnonzero(is_known[:, channel])]
        ]
        departures = _compute_departures(np.dstack(levels), exogenous[channels], len(selected))
        quantiles = [_QUANTILE_FOR_ONE_CHANNEL, _QUANTILE_FOR_SEVERAL]
        thresholds = 2 * np.quantile(departures[len(selected) :], quantiles, axis=0) + 1e-6
        for (start, stop), departure in zip(selected, departures, strict=False):
            has_pulse = pulses[start:stop, channels].any(axis=0)
            is_shared = np.count_nonzero(has_pulse | jumps[start : stop + 1, channels].any(axis=0)) > 1
            responds = departure > np.where(is_shared & ~exogenous[channels], thresholds[1], thresholds[0])
            is_disturbance[start:stop] = (responds & (has_pulse | ~exogenous[channels])).any()
    return is_disturbance


def _compute_departures(levels: Array, exogenous: Mask, event_count: int) -> Array:
    """The median error of a linear prediction of the last blocks, shape (windows, channels).

    `levels` has shape (windows, blocks, channels). The predictors are the first blocks of all channels and,
    for an output, the other blocks of the inputs. They are fitted to the windows after the first
    `event_count`. Errors are in standard deviations of the channel.
    """
    levels = levels - levels.mean(axis=(0, 1))
    levels /= np.where((scale := levels.std(axis=(0, 1))) > 0, scale, 1.0)
    count = len(levels)
    past = np.column_stack([np.ones(count), levels[:, :_BLOCK_COUNT].reshape(count, -1)])
    inputs = levels[:, _BLOCK_COUNT:, exogenous].reshape(count, -1)
    errors = levels[:, -_BLOCK_COUNT:].copy()
    for targets, predictors in ((exogenous, past), (~exogenous, np.hstack([past, inputs]))):
        future = errors[:, :, targets].reshape(count, -1)
        coefficients = np.linalg.lstsq(predictors[event_count:], future[event_count:])[0]
        errors[:, :, targets] -= (predictors @ coefficients).reshape(count, _BLOCK_COUNT, -1)
    return np.asarray(np.median(np.abs(errors), axis=1))

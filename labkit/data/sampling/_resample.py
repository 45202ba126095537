"""Changing the sample rate without shifting any channel against another."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from labkit._arguments import argument
from labkit._typing import Array
from labkit.data._limits import MAX_UPSAMPLED_ROWS
from labkit.errors import InputError

_MAX_RATIO_BEYOND_RECORD = 10_000  # the filter grows with the ratio of the rates, however short the record
_HALF_WIDTH = 10  # of the low-pass filter, in samples at the lower rate


def resample(values: Array, rate: float, new_rate: float) -> Array:
    """Change the sample rate, with the same zero-phase anti-aliasing filter for every channel.

    Parameters
    ----------
    values : ndarray of shape (samples, channels)
        Evenly sampled, without NaN.
    rate, new_rate : float
        Samples a second, before and after.

    Returns
    -------
    ndarray of shape (new samples, channels)
        Row k lies at k / new_rate seconds.

    Raises
    ------
    InputError
        If a higher rate would give more than 10 million samples, or the record is far shorter than one
        new sample.
    """
    ratio = rate / new_rate
    if math.isclose(ratio, 1.0, rel_tol=1e-6):
        return values.copy()
    row_count = math.floor((len(values) - 1) / ratio + 1e-6) + 1
    if ratio < 1 and row_count > MAX_UPSAMPLED_ROWS:
        raise InputError(
            f"{len(values):,} rows at {rate:.4g} S/s would become {row_count:,} samples at "
            f"{new_rate:.4g} S/s, beyond the limit of {MAX_UPSAMPLED_ROWS:,}. Check the unit of the time, or "
            f"select at most {MAX_UPSAMPLED_ROWS / new_rate:.6g} s with {argument('start')} and "
            f"{argument('end')}."
        )
    if ratio > max(len(values), _MAX_RATIO_BEYOND_RECORD):
        raise InputError(
            f"{len(values):,} rows at {rate:.4g} S/s last {len(values) / rate:.3g} s, far less than one "
            f"sample at {new_rate:.4g} S/s. Check the unit of the time."
        )
    positions = np.arange(row_count) * ratio
    if ratio < 1:
        return interpolate(values, positions)
    half = math.ceil(_HALF_WIDTH * ratio)
    taps = np.sinc(np.arange(-half, half + 1) / ratio) * np.kaiser(2 * half + 1, 8.0)
    columns = []
    for column in values.T:  # one at a time, to bound the memory
        smooth = _filtered(_extend(column, half, math.ceil(2 * ratio)), taps / taps.sum())
        columns.append(interpolate(smooth[:, None], positions))
    return np.hstack(columns)


def _filtered(column: Array, taps: Array) -> Array:
    """The valid part of the convolution, by overlap-save. Importing scipy.signal takes longer than this."""
    size = 1 << (8 * len(taps)).bit_length()
    blocks = sliding_window_view(np.pad(column, (0, size)), size)[:: size - len(taps) + 1]
    smooth = np.fft.irfft(np.fft.rfft(blocks) * np.fft.rfft(taps, size))[:, len(taps) - 1 :]
    return smooth.ravel()[: len(column) - len(taps) + 1]


def interpolate(values: Array, positions: Array) -> Array:
    """Values at fractional row numbers, by a quintic spline. Whole row numbers give their rows exactly."""
    rows = np.rint(positions)
    if np.abs(positions - rows).max(initial=0) < 1e-6 and rows.max(initial=0) < len(values):
        return values.take(rows.astype(np.intp).clip(0), axis=0)
    from scipy import ndimage

    pad = 12  # the spline's own end condition dies away within this many samples
    padded = np.pad(values, ((pad, pad), (0, 0)), mode="reflect", reflect_type="odd")
    at = [positions + pad]
    return np.column_stack([ndimage.map_coordinates(c, at, order=5, mode="nearest") for c in padded.T])


def _extend(column: Array, width: int, fitted: int) -> Array:
    """Continue both ends by point reflection, about a fitted value so that one noisy sample has no lever."""
    fitted = min(fitted, len(column))
    extended = np.pad(column, width, mode="reflect", reflect_type="odd")
    if fitted > 4:
        for inside, outside in ((column, extended[:width]), (column[::-1], extended[-width:])):
            outside += 2 * (np.polyfit(np.arange(fitted), inside[:fitted], 1)[1] - inside[0])
    return extended

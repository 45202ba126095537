"""The window filter's arithmetic."""

import math
from typing import NamedTuple

import numpy as np

from labkit._jit import jit
from labkit._typing import Array
from labkit.estimators._kalman import whitener
from labkit.estimators.fractional._memory import Memory, recall, remember, spread


class WindowState(NamedTuple):
    """What the filter carries from step to step. Runs share the covariances, which ignore the data."""

    history: Array  # (runs, depth, size): means, of which the first `window` are still being revised
    P: Array  # joint covariance of the window; time t occupies block t % window
    frozen: Array  # (size, size, lags): the covariance with which each older vector left the window


class FilterTrace(NamedTuple):
    """What a filter reports for each row."""

    mean: Array  # (samples, runs, size)
    P: Array  # (samples, size, size)
    innovations: Array  # (samples, runs, outputs), whitened; NaN where there is none
    log_likelihood: Array  # (samples, runs)

    @classmethod
    def blank(cls, y: Array, size: int) -> FilterTrace:
        samples, runs, _ = y.shape
        shapes = (samples, runs, size), (samples, size, size), y.shape
        mean, P, innovations = (np.full(shape, np.nan) for shape in shapes)
        return cls(mean, P, innovations, np.zeros((samples, runs)))


@jit
def _predict(memory: Memory, W: Array, belief: WindowState, k: int, drive: Array) -> None:
    history, P, frozen = belief
    size = len(W)
    window = len(P) // size
    held, new = min(k, window), k % window * size
    cross, covariance = np.zeros((size, held * size)), W.copy()
    for j in range(held):
        block = (k - 1 - j) % window * size
        for entry in range(len(memory.rows)):
            gain = memory.gains[entry, j]
            target, source = cross[memory.rows[entry]], P[block + memory.columns[entry]]
            if gain != 0:
                for i in range(len(target)):
                    target[i] += gain * source[i]
    for j in range(held):
        block = (k - 1 - j) % window * size
        for entry in range(len(memory.rows)):
            gain, column = memory.gains[entry, j], block + memory.columns[entry]
            for i in range(size):
                covariance[i, memory.rows[entry]] += gain * cross[i, column]
    spread(memory, frozen, k, window, covariance)
    for i in range(size):
        for j in range(size):  # the oldest block makes way; before the window is full, it is zero
            frozen[i, j, (window - k) % frozen.shape[2]] = P[new + i, new + j]
    for i in range(size):
        for j in range(held * size):
            P[new + i, j] = P[j, new + i] = cross[i, j]
    for i in range(size):
        for j in range(size):
            P[new + i, new + j] = (covariance[i, j] + covariance[j, i]) / 2
    for run in range(len(history)):
        newest = drive.copy()
        recall(memory, history[run], newest)
        remember(memory, history[run], newest)


@jit
def _update(
    H: Array, R: Array, belief: WindowState, k: int, y: Array, white: Array, likelihood: Array
) -> None:
    history, P, _ = belief
    outputs, size = H.shape
    window = len(P) // size
    held, new = min(k + 1, window), k % window * size
    HP, S, r = np.zeros((outputs, held * size)), R.copy(), y.copy()
    for a in range(outputs):
        for i in range(size):
            if H[a, i] != 0:
                _add(HP[a], H[a, i], P[new + i])
                for run in range(len(r)):
                    r[run, a] -= H[a, i] * history[run, 0, i]
        for b in range(outputs):
            for i in range(size):
                S[a, b] += HP[a, new + i] * H[b, i]
    # Whitened, the measurements are independent, and each makes a rank-one correction.
    whiten = whitener(S, r[0])
    for a in range(outputs):
        if whiten[a, a] == 0:
            continue
        gain = np.zeros(held * size)
        for b in range(a + 1):
            _add(gain, whiten[a, b], HP[b])
        for i in range(len(gain)):
            _add(P[i], -gain[i], gain)
        for run in range(len(r)):
            innovation = 0.0
            for b in range(a + 1):
                innovation += whiten[a, b] * r[run, b] if whiten[b, b] else 0.0
            white[run, a] = innovation
            likelihood[run] += math.log(whiten[a, a]) - innovation**2 / 2
            for j in range(held):
                block = (k - j) % window * size
                for i in range(size):
                    history[run, j, i] += gain[block + i] * innovation


@jit
def _add(target: Array, factor: float, source: Array) -> None:
    for i in range(min(len(target), len(source))):
        target[i] += factor * source[i]


@jit
def filter_rows(
    memory: Memory,
    W: Array,
    H: Array,
    R: Array,
    belief: WindowState,
    start: int,
    lag: int,
    drive: Array,
    y: Array,
    trace: FilterTrace,
) -> None:
    """Filter y (samples, runs, outputs) from time `start`, giving z[k - lag]. drive[row] leads to y[row]."""
    size = len(W)
    window = len(belief.P) // size
    for row in range(len(y)):
        k = start + row
        if k:
            _predict(memory, W, belief, k, drive[row])
        _update(H, R, belief, k, y[row], trace.innovations[row], trace.log_likelihood[row])
        if k >= lag:
            block = (k - lag) % window * size
            for i in range(size):
                for run in range(y.shape[1]):
                    trace.mean[row, run, i] = belief.history[run, lag, i]
                for j in range(size):
                    trace.P[row, i, j] = belief.P[block + i, block + j]

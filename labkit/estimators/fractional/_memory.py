"""Grünwald-Letnikov weights, and the weighted sums over the past that they call for.

A *history* is an array (runs, lags + modes, size). Its first rows are the latest vectors, newest first.
Each further row is a first-order low-pass of everything older. A mixture of these exponentials matches
the power-law tail of the weights, so unlimited memory costs the same at every step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labkit._jit import jit
from labkit._typing import Array, Indices

_SPACING = 0.55  # of the modes' rates, in ln; the trapezoid rule's error is about exp(-pi^2 / spacing)
_SLOWEST = 1e-10  # rate per sample of the mode that stands for the remote past
_FASTEST = 25.0  # rate times lag, beyond which a mode has died before the explicit lags end


def weights(order: float, count: int) -> Array:
    """c_0 .. c_(count-1), where c_0 = 1 and c_j = c_(j-1) (1 - (order + 1) / j)."""
    return np.cumprod(np.concatenate([[1.0], 1 - (order + 1) / np.arange(1, count)]))[:count]


class Term(NamedTuple):
    """Adds `matrix` c_(j+shift)(order) to the matrix F_j of every lag j >= 1."""

    matrix: Array
    order: float
    shift: int = 0


class Memory(NamedTuple):
    """The entries of F_1, F_2, ... that are not always zero."""

    rows: Indices
    columns: Indices
    gains: Array  # (entries, lags + modes): what multiplies each row of a history
    reach: Indices  # (entries,): how many of those gains are used; most entries have one
    leaks: Array  # (modes,): the share of each mode that is renewed at a step

    @property
    def depth(self) -> int:
        return int(self.gains.shape[1])

    @property
    def lags(self) -> int:
        return self.depth - len(self.leaks)

    def holding(self, ratios: Array) -> Array:
        """The histories (depth, ratios) of the signals that were ratio^j at j samples ago."""
        leaks = self.leaks[:, None]
        modes = leaks * ratios**self.lags / (1 - ratios + leaks * ratios)
        return np.vstack([ratios ** np.arange(self.lags)[:, None], modes])


class Past(NamedTuple):
    """x[-j] = sum_i sizes[..., i, :] ratios[i]^j for j >= 0, under a held input `u`."""

    ratios: Array
    sizes: Array
    u: Array


def build_memory(
    first: Array, terms: Sequence[Term], length: int | None, *, explicit: int, window: int = 1
) -> Memory:
    """Tabulate F_j = `first` (for j = 1) + the terms, for `length` lags, or for all if it is None.

    Unlimited memory keeps `explicit` lags exactly. A history has at least `window` lags.
    """
    rows, columns = np.nonzero(sum((np.abs(term.matrix) for term in terms), np.abs(first)))
    lags = max(explicit, window) if length is None else length
    fractional = length is None and any(term.order % 1 for term in terms)
    rates = (
        np.exp(np.arange(math.log(_FASTEST / (lags - 1)), math.log(_SLOWEST), -_SPACING))
        if fractional
        else np.empty(0)
    )
    gains = np.zeros((len(rows), lags + len(rates)))
    gains[:, 0] = first[rows, columns]
    for matrix, order, shift in terms:
        head = weights(order, lags + shift + 1)[shift + 1 :]
        gains += np.outer(matrix[rows, columns], [*head, *_tail(order, lags + shift + 1, rates)])
    reach = ((gains != 0) * np.arange(1, gains.shape[1] + 1)).max(axis=1, initial=0)
    if not fractional:  # whole orders forget
        gains = gains[:, : reach.max(initial=window)]
    return Memory(rows.copy(), columns.copy(), np.ascontiguousarray(gains), reach, -np.expm1(-rates))


def _tail(order: float, start: int, rates: Array) -> Array:
    """How the sum of c_start, c_(start+1), ... is shared among exponentials with these rates."""
    if not order % 1 or not len(rates):
        return np.zeros(len(rates))
    # c_j = -sin(pi a) / pi * integral over s > 0 of exp(-s (j - a)) (1 - exp(-s))^a, taken in ln s.
    density = np.exp(-rates * (start - order)) * (-np.expm1(-rates)) ** (order - 1)
    shares: Array = -math.sin(math.pi * order) / math.pi * _SPACING * rates * density
    # All the weights sum to zero, which fixes the steady state; the slowest mode makes up the difference.
    shares[-1] -= weights(order - 1, start)[-1] + shares.sum()
    return shares


@jit
def recall(memory: Memory, history: Array, out: Array) -> None:
    """Add sum_j F_j z[k+1-j] to `out`, for the history (depth, size) of one run."""
    for entry in range(len(memory.rows)):
        gains, values, total = memory.gains[entry], history[:, memory.columns[entry]], 0.0
        for row in range(memory.reach[entry]):
            total += gains[row] * values[row]
        out[memory.rows[entry]] += total


@jit
def remember(memory: Memory, history: Array, newest: Array) -> None:
    """Age the history (depth, size) of one run by a step, in place."""
    size, lags = len(newest), len(history) - len(memory.leaks)
    for mode in range(len(memory.leaks)):
        for i in range(size):
            history[lags + mode, i] += memory.leaks[mode] * (history[lags - 1, i] - history[lags + mode, i])
    flat = history.reshape(-1)
    older = flat[size:]
    for i in range((lags - 1) * size - 1, -1, -1):
        older[np.uintp(i)] = flat[np.uintp(i)]  # unsigned, or a test for negative indices slows the loop
    for i in range(size):
        flat[i] = newest[i]


@jit
def spread(memory: Memory, frozen: Array, k: int, skip: int, out: Array) -> None:
    """Add sum_(j>skip) F_j P[k-j] F_j' to `out`, where `frozen`[:, :, -t % lags] is P[t].

    The sum ends with the explicit lags: its terms are squares of the weights and fall off far faster.
    """
    lags = frozen.shape[2]
    stop, turn = min(lags, k), (1 - k) % lags
    wrap = min(max(lags - turn, skip), stop)
    for a in range(len(memory.rows)):
        for b in range(a + 1):
            if min(memory.reach[a], memory.reach[b]) <= skip:
                continue
            left, right, P = memory.gains[a], memory.gains[b], frozen[memory.columns[a], memory.columns[b]]
            total = 0.0
            for begin, end, offset in ((skip, wrap, turn), (max(wrap, skip), stop, turn - lags)):
                first, second, past = left[begin:end], right[begin:end], P[begin + offset :]
                for j in range(len(first)):
                    total += first[j] * second[j] * past[j]
            out[memory.rows[a], memory.rows[b]] += total
            if a != b:
                out[memory.rows[b], memory.rows[a]] += total


@jit
def propagate(memory: Memory, history: Array, drive: Array, out: Array) -> None:
    """Run z[k+1] = sum_j F_j z[k+1-j] + drive[k] for one run, changing `history`.

    `out` is (samples + 1, rows, size) and receives the first rows of the history before and after each step.
    """
    newest = np.empty(history.shape[1])
    flat, kept = history.reshape(-1), out.reshape(len(out), -1)
    for k in range(len(drive) + 1):
        for i in range(kept.shape[1]):
            kept[k, i] = flat[i]
        if k < len(drive):
            for i in range(len(newest)):
                newest[i] = drive[k, i]
            recall(memory, history, newest)
            remember(memory, history, newest)

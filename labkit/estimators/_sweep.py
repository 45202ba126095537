"""The one recursion behind the EKF, the UKF and the CKF.

All three pass a few points through the model and fit a line to what comes out; a `Rule` says which points.
With the state written x + L s, for a unit normal s, the fit is  mean + D s + an error of covariance `rest`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from labkit._jit import jit
from labkit._typing import Array
from labkit.errors import InputError
from labkit.estimators import _checks
from labkit.estimators._kalman import correct, gram, joseph, product, root, transposed

FILTERS = ("ekf", "ukf", "ckf")
type Batch = Callable[[Array, Array, Any], Array]
"""A model's g or h: from states (points, n), one input vector and the model's own data, to (points, ...)."""


class Rule(NamedTuple):
    """Points at x and x +- sqrt(spread) L_i. A spread of zero means forward differences: the EKF."""

    spread: float
    centre: float  # beta - alpha^2: what is left of the centre point's weight in the covariance

    @classmethod
    def extended(cls) -> Rule:
        return cls(0.0, 0.0)

    @classmethod
    def unscented(cls, order: int, alpha: float = 1e-3, beta: float = 2.0, kappa: float = 0.0) -> Rule:
        spread = alpha**2 * (order + kappa)
        if not (0 < spread < math.inf and math.isfinite(beta)):
            raise InputError(
                f"alpha^2 (n + kappa) is {spread:g} and beta is {beta:g}, with alpha = {alpha:g}, "
                f"n = {order} and kappa = {kappa:g}. The first must be positive, and both finite."
            )
        return cls(float(spread), float(beta - alpha**2))

    @classmethod
    def cubature(cls, order: int) -> Rule:
        return cls.unscented(order, alpha=1.0, beta=0.0)

    @classmethod
    def named(cls, name: str, order: int) -> Rule:
        rules = (cls.extended(), cls.unscented(order), cls.cubature(order))
        return rules[FILTERS.index(_checks.choice("filter", name, FILTERS))]


class Noise(NamedTuple):
    Q: Array  # (1, n, n), or one for the step that leads to each row
    R: Array
    periods: Array  # of each measurement: 2 pi for an angle that may wrap, and otherwise zero


class Track(NamedTuple):
    """The arrays that `sweep` fills, a row for each sample."""

    x: Array
    x_sd: Array
    y: Array
    y_sd: Array
    innovations: Array
    likelihood: Array
    gains: Array  # (samples, states, outputs), or no rows if they are not wanted

    @classmethod
    def empty(cls, samples: int, states: int, outputs: int) -> Track:
        tables = (np.empty((samples, width)) for width in (states, states, outputs, outputs, outputs))
        return cls._make([*tables, np.empty(samples), np.empty((0, states, outputs))])


@jit
def points(x: Array, L: Array, rule: Rule) -> Array:
    """Where to evaluate the model, (points, n), starting with `x` itself."""
    n = len(x)
    X = np.empty((2 * n + 1 if rule.spread else n + 1, n))
    for row in range(len(X)):
        for j in range(n):
            X[row, j] = x[j]
    reach = math.sqrt(rule.spread)
    for i in range(n):
        if rule.spread:
            for j in range(n):
                X[1 + i, j] += reach * L[j, i]
                X[1 + n + i, j] -= reach * L[j, i]
        else:
            X[1 + i, i] += 1e-7 * max(1.0, abs(x[i]))
    return X


@jit
def slopes(X: Array, Y: Array) -> Array:
    """The Jacobian, from the extended rule's points and their images."""
    J = np.empty((Y.shape[1], X.shape[1]))
    for i in range(X.shape[1]):
        scale = 1.0 / (X[1 + i, i] - X[0, i])
        for j in range(Y.shape[1]):
            J[j, i] = (Y[1 + i, j] - Y[0, j]) * scale
    return J


@jit
def fit(X: Array, Y: Array, L: Array, rule: Rule, noise: Array) -> tuple[Array, Array, Array]:
    """The mean, D and rest of the images `Y` of the points `X`, with the covariance `noise` added to rest.

    This is the usual weighted sum, rearranged so that weights of a million never have to cancel.
    """
    if not rule.spread:
        return Y[0], product(slopes(X, Y), L), noise
    n, m, scale = len(L), Y.shape[1], 0.5 / math.sqrt(rule.spread)
    mean, D, curvature, shift = np.empty(m), np.empty((m, n)), np.empty((m, n)), np.zeros(m)
    for j in range(m):
        for i in range(n):
            ahead, behind = Y[1 + i, j] - Y[0, j], Y[1 + n + i, j] - Y[0, j]
            D[j, i], curvature[j, i] = (ahead - behind) * scale, (ahead + behind) * scale
            shift[j] += 2 * scale * curvature[j, i]
        mean[j] = Y[0, j] + shift[j]
    rest = gram(curvature, noise)
    for i in range(m):
        for j in range(m):
            rest[i, j] += rule.centre * shift[i] * shift[j]
    return mean, D, rest


@jit
def innovation(y: Array, expected: Array, periods: Array) -> Array:
    """y - expected, by the shorter way round for an angle."""
    r = np.empty(len(y))
    for j in range(len(y)):
        r[j] = y[j] - expected[j]
        if periods[j]:
            r[j] -= periods[j] * np.rint(r[j] / periods[j])
    return r


@jit
def _move(mean: Array, D: Array, s: Array, T: Array, moved: Array, sd: Array) -> Array:
    """Write the mean and deviation of mean + D s, where s has the root T. Return its root, D T."""
    DT = product(D, T)
    for i in range(len(D)):
        value, variance = mean[i], 0.0
        for j in range(len(s)):
            value += D[i, j] * s[j]
            variance += DT[i, j] * DT[i, j]
        moved[i], sd[i] = value, math.sqrt(variance)
    return DT


@jit
def _update(x: Array, L: Array, mean: Array, D: Array, R: Array, r: Array, track: Track, k: int) -> Array:
    """Correct s by the innovation `r`, fill row `k` of `track`, and return the new root."""
    s, unit = np.empty(len(x)), np.zeros(L.shape)
    for i in range(len(x)):
        s[i], unit[i, i] = 0.0, 1.0
    K, track.likelihood[k] = correct(s, transposed(D), gram(D, R), r, track.innovations[k])
    T = root(joseph(unit, D, K, R))
    if len(track.gains):
        gain = product(L, K)
        for i in range(len(x)):
            for j in range(len(r)):
                track.gains[k, i, j] = gain[i, j]
    _move(mean, D, s, T, track.y[k], track.y_sd[k])
    return _move(x, L, s, T, track.x[k], track.x_sd[k])


@jit
def _finite(Y: Array) -> bool:
    total = 0.0
    for i in range(len(Y)):
        for j in range(Y.shape[1]):
            total += abs(Y[i, j])
    return total < 1e150


@register_jitable
def sweep(
    g: Batch,
    h: Batch,
    data: Any,
    rule: Rule,
    noise: Noise,
    x: Array,
    L: Array,
    y: Array,
    u: Array,
    before: Array,
    track: Track,
) -> tuple[int, Array, Array]:
    """Filter a block from the estimate `x`, of covariance L L'. Runs as Python, or inside compiled code.

    `before` holds the inputs of the step that leads to each row. If it is a row short, `x` is the prior of
    the first row. Returns how many rows were done, too few if the model overflowed, and the last x and L.
    """
    short = len(y) - len(before)
    for k in range(len(y)):
        if k >= short:
            X = points(x, L, rule)
            Y = g(X, before[k - short], data)
            if not _finite(Y):
                return k, x, L
            x, D, rest = fit(X, Y, L, rule, noise.Q[min(k, len(noise.Q) - 1)])
            L = root(gram(D, rest))
        X = points(x, L, rule)  # drawn anew, or Q would be left out of the gain
        Y = h(X, u[k], data)
        if not _finite(Y):
            return k, x, L
        mean, D, rest = fit(X, Y, L, rule, noise.R)
        L = _update(x, L, mean, D, rest, innovation(y[k], mean, noise.periods), track, k)
        x = track.x[k]
    return len(y), x.copy(), L

"""A model that the user supplies to a filter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labkit._typing import Array
from labkit.errors import InputError
from labkit.estimators import _checks

type Function = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """A discrete-time model for a filter.

    ::

        x[k+1] = transition(x[k], u[k]) + w[k]
        y[k] = measurement(x[k], u[k]) + v[k]

    Parameters
    ----------
    transition, measurement : callable
        Each takes a state vector and an input vector.
    Q, R : array_like
        Covariances of w and v for one sample: a matrix, its diagonal, or one number.
    vectorized : bool
        If true, the functions take (points, states) and (points, inputs), and return a row for each point.
        That is several times faster.
    angles : sequence of int
        Indices of the measurements that may wrap by 2 pi. `measurement` itself must be smooth.
    """

    transition: Function
    measurement: Function
    Q: ArrayLike
    R: ArrayLike
    vectorized: bool = False
    angles: Sequence[int] = ()


def runge_kutta(derivative: Function, dt: float, *, substeps: int = 1) -> Function:
    """Discretise ``dx/dt = derivative(x, u)`` by the classical fourth-order Runge-Kutta method.

    Parameters
    ----------
    derivative : callable
        Takes the state and the input, which is held over the period.
    dt : float
        The sample period, s.
    substeps : int
        Runge-Kutta steps in each period.

    Returns
    -------
    callable
        The `transition` of a `System`.

    Examples
    --------
    >>> runge_kutta(lambda x, u: u - x, dt=0.1)(np.ones(1), np.zeros(1)).round(5)  # exp(-0.1)
    array([0.90484])
    """
    if not (0 < dt < math.inf and substeps >= 1):
        raise InputError(f"dt is {dt:g} and substeps is {substeps}; both must be positive.")
    step = dt / substeps

    def transition(x: Array, u: Array) -> Array:
        for _ in range(substeps):
            k1 = np.asarray(derivative(x, u))
            k2 = np.asarray(derivative(x + step / 2 * k1, u))
            k3 = np.asarray(derivative(x + step / 2 * k2, u))
            k4 = np.asarray(derivative(x + step * k3, u))
            x = x + step / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x

    return transition


class CheckedSystem:
    """A `System` of known order, whose functions take many points at once and have their results checked."""

    def __init__(self, system: System, order: int) -> None:
        self._system, self.order = system, order
        self.outputs = len(np.atleast_1d(_checks.numbers("R", system.R)))
        self.Q = _checks.covariance("Q", system.Q, order)
        self.R = _checks.covariance("R", system.R, self.outputs)
        self.periods = np.zeros(self.outputs)
        self.periods[_checks.indices("angles", system.angles, self.outputs)] = math.tau

    def transition(self, X: Array, u: Array) -> Array:
        """`u` is one vector, or a row for each point."""
        return self._call(self._system.transition, X, u, "transition", self.order, "x0")

    def measurement(self, X: Array, u: Array) -> Array:
        return self._call(self._system.measurement, X, u, "measurement", self.outputs, "R")

    def _call(self, function: Function, X: Array, u: Array, name: str, width: int, sizer: str) -> Array:
        # Copies, because a user's function may work in place or return the same buffer every time.
        X, U = X.copy(), np.empty((len(X), u.shape[-1]))
        U[:] = u
        if self._system.vectorized:
            Y = np.array(function(X, U), dtype=float, order="C")
        else:
            Y = np.array([np.array(function(x, known), dtype=float) for x, known in zip(X, U, strict=True)])
        if Y.shape == (len(X), width) or (width == 1 and Y.shape == (len(X),)):
            return Y.reshape(len(X), width)
        got, wanted = (Y.shape, (len(X), width)) if self._system.vectorized else (Y.shape[1:], (width,))
        raise InputError(f"{name} returned shape {got}, but the size of {sizer} calls for {wanted}.")

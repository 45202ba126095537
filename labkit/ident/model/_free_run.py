"""A free run: after a short window that sets the state, the model sees inputs only."""

import contextlib
from typing import NamedTuple

import numpy as np

from labkit._arguments import argument
from labkit._typing import Array
from labkit.data import resample
from labkit.errors import InputError
from labkit.ident.model._dynamics import Dynamics

DEFAULT_WINDOW = 50
"""Samples at the model's rate that set the state, unless the user gives a time."""
_BLOCK = 20_000


class FreeRun(NamedTuple):
    """At the model's rate. `dynamics` were adapted to the initial window, which had `window` samples."""

    u: Array
    y: Array
    x: Array
    dynamics: Dynamics
    window: int


def default_window(model_rate: float, seconds: float) -> float:
    """The initial window of a run that lasts `seconds`."""
    return min(DEFAULT_WINDOW / model_rate, seconds / 5)


def check_window(init: float | None) -> None:
    if init is not None and not init >= 0:
        raise InputError(f"{argument('init')} is {init:g}. Give zero or more seconds.")


def find_state(dynamics: Dynamics, u: Array, y: Array) -> Array:
    """The state at a window's first row; NaN for values so far from the model's that it has none."""
    try:
        with np.errstate(all="ignore"):
            return dynamics.initial_state(u, y)
    except ValueError, ArithmeticError:
        return np.full(dynamics.order, np.nan)


def adapt(dynamics: Dynamics, u: Array, y: Array) -> Dynamics:
    """The dynamics with the gains and offsets of an initial window, if those can be found."""
    with np.errstate(all="ignore"), contextlib.suppress(ValueError, ArithmeticError):
        return dynamics.adapted(u, y)
    return dynamics


def free_run(
    dynamics: Dynamics, model_rate: float, rate: float, u: Array, window: Array, *, states: bool = True
) -> FreeRun:
    """Simulate on inputs sampled at `rate`.

    `window` holds the first measured outputs. If it is empty, the run starts in equilibrium. Without
    `states`, only the first state and the last are kept, since a model may have hundreds.
    """
    inputs = resample(u, rate, model_rate)
    measured = window
    if len(window):
        measured = resample(window, rate, model_rate)
        if rate > 1.01 * model_rate and len(measured) > 8:
            measured = measured[:-2]  # the filter had to guess what follows the window
        dynamics = adapt(dynamics, inputs[: len(measured)], measured)
        x0 = find_state(dynamics, inputs[: len(measured)], measured)
    else:
        x0 = dynamics.steady_state(inputs[0])
    with np.errstate(all="ignore"):
        if states:
            return FreeRun(inputs, *dynamics.run(inputs, x0), dynamics, len(measured))
        x, outputs = x0, []
        for first in range(0, len(inputs), _BLOCK):
            y, path = dynamics.run(inputs[first : first + _BLOCK], x)
            x = path[-1]
            outputs.append(y)
    return FreeRun(inputs, np.vstack(outputs), np.array([x0, x]), dynamics, len(measured))

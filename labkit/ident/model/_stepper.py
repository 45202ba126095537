"""A model that is advanced one sample at a time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labkit._typing import Array
from labkit._words import listed
from labkit.errors import InputError
from labkit.ident.model._data import ModelData, misfit_notes
from labkit.ident.model._operating_point import operating_point


class Stepper:
    """A model with a state, for use inside a control loop. `Model.stepper` makes one.

    `copy.copy` gives an independent stepper, on which to try a move before making it.

    Parameters
    ----------
    model : Model
        The model to step.
    given : mapping of str to float
        The inputs of the equilibrium that it starts in. Any other takes its median in the training runs.

    Attributes
    ----------
    inputs, outputs : tuple of str
        The signals' names, in the order of `step`.
    dt : float
        The step in seconds.
    notes : tuple of str
        A warning, if the model does not fit its training runs.

    Examples
    --------
    >>> machine = labkit.identify("datasets/example", method="linear", order=3).stepper(Pm=0.5)
    >>> P, Q = machine.step({"Pm": 0.5, "Efd": 2.3, "Vt": 1.1})
    >>> print(f"{P:.1f}", machine.time == machine.dt)
    0.5 True
    """

    def __init__(self, model: ModelData, given: Mapping[str, float]) -> None:
        self.inputs, self.outputs, self.dt = model.inputs, model.outputs, 1 / model.rate
        self.notes = tuple(misfit_notes(model))
        self._model, self._advance = model, model.dynamics.step
        self._start = dict(zip(model.inputs, operating_point(model, given).tolist(), strict=True))
        self.reset()
        self._advance(self._x, operating_point(model, given))  # compile now, and not inside the loop

    def reset(self, point: Mapping[str, float] | None = None, /, **inputs: float) -> None:
        """Go back to time zero, in equilibrium.

        Parameters
        ----------
        point : mapping of str to float, optional
            Inputs whose names are no Python identifiers.
        **inputs : float
            Inputs by name. Any other takes the value that the stepper was made with.
        """
        u = operating_point(self._model, {**self._start, **(point or {}), **inputs})
        self._x, self._steps = self._model.dynamics.steady_state(u), 0

    def step(self, u: Sequence[float] | Array | Mapping[str, float]) -> Array:
        """Advance by `dt` seconds. Bad inputs raise `InputError` and change nothing.

        Parameters
        ----------
        u : sequence of float, or mapping of str to float
            The inputs at `time`, in the order of `inputs` or by name.

        Returns
        -------
        ndarray, shape (outputs,)
            The outputs at `time`, before the step.
        """
        try:
            named: Any = u  # a pandas row has keys too
            ordered = [named[name] for name in self.inputs] if hasattr(u, "keys") else u
            values = np.array(ordered, np.float64, ndmin=1)
        except KeyError, TypeError, ValueError:
            values = np.empty(0)
        if values.shape != (len(self.inputs),) or not math.isfinite(sum(values.tolist())):
            raise InputError(
                f"A step needs a finite number for each of {listed(self.inputs)}, and got {u!r}."
            )
        self._x, y = self._advance(self._x, values)
        self._steps += 1
        return y

    @property
    def time(self) -> float:
        """Seconds since the start."""
        return self._steps * self.dt

    @property
    def state(self) -> Array:
        """A copy of the state. Assign to it to restore one, or to take a filter's estimate."""
        return self._x.copy()

    @state.setter
    def state(self, x: Array) -> None:
        x = np.array(x, dtype=np.float64)
        if x.shape != self._x.shape or not np.isfinite(x).all():
            raise InputError(f"The state must be {len(self._x)} finite numbers, and has the shape {x.shape}.")
        self._x = x

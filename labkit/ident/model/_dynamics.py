"""The equations of a model: what every identification method delivers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from labkit._typing import Array
from labkit.errors import InputError
from labkit.ident.model._display import Assessment, Chart, ExportForm, FuzzyRules, Table


class Trajectory(NamedTuple):
    """The outputs and states of a simulation.

    Attributes
    ----------
    y : ndarray, shape (samples, outputs)
        The outputs.
    x : ndarray, shape (samples + 1, states)
        Row k is the state at which input k is applied.
    """

    y: Array
    x: Array


class Dynamics(ABC):
    """A discrete-time system (x[k+1], y[k]) = f(x[k], u[k]), at the model's rate, in the signals' own units.

    A subclass sets `kind` and defines the abstract methods. The other methods are optional: they say what
    the model can show and export, and the report, the GUI and the commands ask them.
    """

    kind: ClassVar[str]
    """Names the class in a model file."""
    has_modes: ClassVar[bool] = True
    """Whether the poles of the linearised system are modes of the plant, and not those of a stored past."""
    modes_note: ClassVar[str] = ""
    """A sentence that helps to read the modes."""
    estimator: ClassVar[str] = "black-box"
    """The family of filters that `estimate` uses: ``"black-box"``, ``"generator"`` or ``"fractional"``."""

    @property
    @abstractmethod
    def order(self) -> int:
        """The length of the state vector."""

    @abstractmethod
    def run(self, u: Array, x0: Array) -> Trajectory:
        """Simulate from an initial state.

        Parameters
        ----------
        u : ndarray, shape (samples, inputs)
            The inputs.
        x0 : ndarray, shape (states,)
            The state at the first sample.

        Returns
        -------
        Trajectory
        """

    @abstractmethod
    def steady_state(self, u: Array) -> Array:
        """Find the equilibrium under constant inputs.

        Parameters
        ----------
        u : ndarray, shape (inputs,)
            The inputs.

        Returns
        -------
        ndarray, shape (states,)
        """

    @abstractmethod
    def initial_state(self, u: Array, y: Array) -> Array:
        """Estimate the state at the first row of a short window of measurements.

        Parameters
        ----------
        u : ndarray, shape (samples, inputs)
            The inputs.
        y : ndarray, shape (samples, outputs)
            The outputs.

        Returns
        -------
        ndarray, shape (states,)
        """

    @abstractmethod
    def to_json(self) -> dict[str, Any]:
        """Return plain lists and numbers that `from_json` turns into an identical system."""

    @classmethod
    @abstractmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        """Rebuild the system, checking every shape.

        Parameters
        ----------
        data : dict
            What `to_json` returned. If it is damaged, raise KeyError, TypeError or ValueError.

        Returns
        -------
        Dynamics
        """

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Advance by one sample.

        Parameters
        ----------
        x : ndarray, shape (states,)
            The state.
        u : ndarray, shape (inputs,)
            The inputs.

        Returns
        -------
        tuple of ndarray
            The next state and the present outputs.
        """
        y, states = self.run(u[None], x)
        return states[1], y[0]

    def jacobians(self, x: Array, u: Array) -> tuple[Array, Array, Array, Array]:
        """Differentiate `step` at one point, by central differences unless a subclass does better.

        Parameters
        ----------
        x : ndarray, shape (states,)
            The state.
        u : ndarray, shape (inputs,)
            The inputs.

        Returns
        -------
        tuple of ndarray
            A, B, C and D.
        """
        point, n = np.concatenate([x, u]), len(x)
        columns = []
        for shift in np.diag(1e-6 * np.maximum(np.abs(point), 1.0)):
            ahead, behind = (np.concatenate(self.step(p[:n], p[n:])) for p in (point + shift, point - shift))
            columns.append((ahead - behind) / (2 * shift.sum()))
        J = np.column_stack(columns)
        return J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:]

    def adapted(self, u: Array, y: Array) -> Dynamics:
        """Set what differs from run to run, such as a gain or an offset, from a run's initial window.

        Parameters
        ----------
        u : ndarray, shape (samples, inputs)
            The inputs.
        y : ndarray, shape (samples, outputs)
            The outputs.

        Returns
        -------
        Dynamics
            The system that simulates this run. By default it is this one.
        """
        return self

    def prediction_sd(self, u: Array, x0: Array, window: int) -> Array | None:
        """Give the uncertainty of a free run.

        Parameters
        ----------
        u : ndarray, shape (samples, inputs)
            The inputs.
        x0 : ndarray, shape (states,)
            The state at the first sample.
        window : int
            The number of samples that `x0` was estimated from; zero if it is the equilibrium.

        Returns
        -------
        ndarray, shape (samples, outputs), or None
            The standard deviation of measured minus predicted, sensor noise included. None, the default,
            means that the model has no prediction band.
        """
        return None

    def summary(self) -> dict[str, Any]:
        """Return the facts that ``labkit identify --json`` prints at its top level."""
        return {"order": self.order}

    def describe(self) -> str:
        """Describe the system to a person. The first sentence is a short phrase, such as "order 3"."""
        return f"order {self.order}"

    def assessment(self) -> Assessment | None:
        """Say whether the structure fits the training runs, if the method tests that."""
        return None

    def tables(self) -> tuple[Table, ...]:
        """Return tables for the report and the GUI, such as that of the parameters."""
        return ()

    def charts(self) -> tuple[Chart, ...]:
        """Return curves for the report."""
        return ()

    def fuzzy_rules(self) -> FuzzyRules | None:
        """Return the rules, if the system is a blend of several."""
        return None

    def perturbed(self, step: float) -> Mapping[str, tuple[str, Dynamics]]:
        """Change each physical parameter in turn, so that `validate` can name the one that has changed.

        Parameters
        ----------
        step : float
            The relative change.

        Returns
        -------
        mapping
            For each parameter's key, its name in words and the changed system. If there is none, `validate`
            watches the frequency, the damping and the time constants.
        """
        return {}

    def export_form(self) -> ExportForm:
        """Return one step as C and MATLAB source, or raise `InputError` if there is no such form."""
        raise InputError(
            f"A model of the kind {self.kind!r} cannot be exported, because its method declares no export "
            "form. Use its `linearize` or `stepper` in Python."
        )

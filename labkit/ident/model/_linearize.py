"""A model's small-signal behaviour at an operating point."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labkit._typing import Array
from labkit.data._internal import html_table
from labkit.errors import LabkitError
from labkit.ident.model._data import ModelData, misfit_notes, span
from labkit.ident.model._operating_point import operating_point, outside_range
from labkit.ident.model._records import ReadOnly
from labkit.ident.numerics._era import StateSpace
from labkit.ident.numerics._modes import Mode, find_modes


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearization:
    """The small-signal model dx[k+1] = A dx[k] + B du[k], dy[k] = C dx[k] + D du[k].

    Attributes
    ----------
    A, B, C, D : ndarray
        Shaped (states, states), (states, inputs), (outputs, states) and (outputs, inputs).
    dt : float
        The step in seconds.
    inputs, outputs : tuple of str
        The signals' names, in the order of the matrices.
    point : mapping of str to float
        Every input and output at the equilibrium, in its own unit. du and dy are deviations from these.
    state : ndarray, shape (states,)
        The equilibrium state. dx is the deviation from it.
    modes : tuple of Mode
        The slowest to decay comes first. A complex pair is one mode.
    notes : tuple of str
        Whether the point is unstable, outside the trained range or no equilibrium.
    """

    A: Array = field(repr=False)
    B: Array = field(repr=False)
    C: Array = field(repr=False)
    D: Array = field(repr=False)
    dt: float
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    point: dict[str, float]
    state: Array = field(repr=False)
    modes: tuple[Mode, ...] = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def swing(self) -> Mode | None:
        """The rotor's swing; None if the model has no output `P`, or no oscillation that could be one."""
        return next((mode for mode in self.modes if mode.swing), None)

    @property
    def stable(self) -> bool:
        """Whether every pole lies inside the unit circle."""
        return bool(np.abs(np.linalg.eigvals(self.A)).max() < 1)

    def to_scipy(self, *, continuous: bool = False) -> Any:
        """Convert to a scipy system.

        Parameters
        ----------
        continuous : bool, optional
            Convert to continuous time, by inverting a first-order hold.

        Returns
        -------
        scipy.signal.StateSpace
            It holds no names. Its channels are in the order of `inputs` and `outputs`.
        """
        from scipy import signal

        return signal.StateSpace(*self._matrices(continuous), **({} if continuous else {"dt": self.dt}))

    def to_control(self, *, continuous: bool = False) -> Any:
        """Convert to a python-control system.

        Parameters
        ----------
        continuous : bool, optional
            Convert to continuous time, by inverting a first-order hold.

        Returns
        -------
        control.StateSpace
            With the signals' names, in which a dot becomes an underscore.
        """
        try:
            import control
        except ImportError:
            fix = 'In a clone of labkit, run: pip install ".[control]"'
            raise LabkitError(f"python-control is not installed. {fix}") from None

        inputs, outputs = ([name.replace(".", "_") for name in side] for side in (self.inputs, self.outputs))
        return control.ss(
            *self._matrices(continuous), 0 if continuous else self.dt, inputs=inputs, outputs=outputs
        )

    def _matrices(self, continuous: bool) -> StateSpace:
        from labkit.ident.numerics._continuous import to_continuous

        system = StateSpace(self.A.copy(), self.B.copy(), self.C.copy(), self.D.copy())
        return to_continuous(system, self.dt) if continuous else system

    def _repr_html_(self) -> str:
        rows = [["frequency (Hz)", "damping ratio", "time constant (s)", ""]]
        for mode in self.modes:
            figures = (mode.frequency, mode.damping, mode.time_constant)
            rows.append([*(f"{figure:.4g}" for figure in figures), "swing" * mode.swing])
        return html_table(str(self).partition("\n")[0], rows, self.notes)

    def __str__(self) -> str:
        point = ", ".join(f"{name} = {value:.4g}" for name, value in self.point.items())
        notes = [f"note: {note}" for note in self.notes]
        return "\n".join([f"At {point}:", *(f"  {mode}" for mode in self.modes), *notes])


def linearize(model: ModelData, given: Mapping[str, float]) -> Linearization:
    u, dt = operating_point(model, given), 1 / model.rate
    x = model.dynamics.steady_state(u)
    ahead, y = model.dynamics.step(x, u)
    A, B, C, D = (np.array(matrix) for matrix in model.dynamics.jacobians(x, u))
    point = dict(zip(model.inputs + model.outputs, [*u.tolist(), *y.tolist()], strict=True))
    spans = [span(model, name, 1.0) for name in model.inputs]
    power = C[model.outputs.index("P")] if "P" in model.outputs else None
    modes = find_modes(A, B * spans, power, dt)
    notes = misfit_notes(model) + outside_range(model, point)
    if np.abs(ahead - x).max() > 1e-6 * max(np.abs(x).max(), 1.0):
        notes.append("The model has no equilibrium here; this is the state that comes nearest to one.")
    if modes and modes[0].pole.real > 1e-6:
        notes.append(f"The model is unstable here: a mode grows by e in {-modes[0].time_constant:.3g} s.")
    if not model.dynamics.has_modes:
        modes = ()
        notes.append(
            f"A {model.method} model has no modes of its own: the poles of A are those of its stored past."
        )
    for array in (A, B, C, D, x):
        array.setflags(write=False)
    return Linearization(
        A=A,
        B=B,
        C=C,
        D=D,
        dt=dt,
        inputs=model.inputs,
        outputs=model.outputs,
        point=ReadOnly(point),
        state=x,
        modes=modes,
        notes=tuple(notes),
    )

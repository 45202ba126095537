"""A model's main oscillation, and how it moves across the operating range."""

from dataclasses import dataclass, replace

import numpy as np

from labkit._typing import Array
from labkit._words import listed
from labkit.errors import LabkitError
from labkit.ident.model._data import ModelData, span
from labkit.ident.model._linearize import linearize
from labkit.ident.numerics._modes import Mode

_LOADS = ("Pm", "P")
_POINTS = 25
_FOLLOWS = 0.3  # the correlation at which one input is taken to move with another
_RINGS = 0.6  # a damping ratio above which nobody would see an oscillation


@dataclass(frozen=True, eq=False, kw_only=True)
class ModeSweep:
    """A model's main oscillation across the trained range of one input.

    Attributes
    ----------
    input, unit : str
        That input and its unit.
    values : ndarray, shape (points,)
        Its values.
    frequency, damping : ndarray, shape (points,)
        The frequency in hertz and the damping ratio. Both are NaN where the model has no equilibrium, or does
        not oscillate.
    linear : Mode or None
        The linear model's oscillation.
    swing : bool
        Whether this is a rotor's swing.
    caption : str
        What the other inputs do during the sweep.
    """

    input: str
    unit: str
    values: Array
    frequency: Array
    damping: Array
    linear: Mode | None
    swing: bool
    caption: str


def main_oscillation(model: ModelData, point: dict[str, float] | None = None) -> Mode | None:
    """The swing, or else the oscillation that moves the outputs most; by default at the typical inputs."""
    if not model.dynamics.has_modes:
        return None
    typical = {name: model.typical[name] for name in model.inputs if name in model.typical}
    try:
        with np.errstate(all="ignore"):
            local = linearize(model, typical | (point or {}))
    except LabkitError, ValueError:
        return None
    if local.swing is not None:
        return local.swing
    spans = np.array([span(model, name, 1.0) for name in model.inputs + model.outputs])
    z, vectors = np.linalg.eig(local.A.astype(complex))
    seen = np.linalg.norm(local.C @ vectors / (spans[len(model.inputs) :, None] + 1e-300), axis=0)
    driven = np.linalg.norm(np.linalg.pinv(vectors) @ local.B * spans[: len(model.inputs)], axis=1)
    peaks = seen * driven / np.maximum(1 - np.abs(z), 1e-3)
    for i in np.argsort(-peaks):
        if peaks[i] > 0.1 * peaks.max() and z[i].imag > 1e-9 and np.angle(z[i]) < 2.5:
            mode = Mode(complex(np.log(z[i])) * model.rate)
            if mode.damping < _RINGS:
                return mode
    return None


def sweep_modes(model: ModelData) -> ModeSweep | None:
    """Follow the main oscillation across the load, or else across the first input.

    Parameters
    ----------
    model : Model
        A model of any method.

    Returns
    -------
    ModeSweep or None
        None if the model does not oscillate.
    """
    middle = main_oscillation(model)
    name = next((load for load in _LOADS if load in model.inputs), model.inputs[0])
    if middle is None or name not in model.trained_range or name not in model.typical:
        return None
    values, slopes = np.linspace(*model.trained_range[name], _POINTS), _slopes(model, name)
    figures = np.full((_POINTS, 2), np.nan)
    for row, distance in zip(figures, values - model.typical[name], strict=True):
        point = {other: model.typical[other] + slope * distance for other, slope in slopes.items()}
        mode = main_oscillation(model, point)
        if mode is not None and 0.5 < mode.frequency / middle.frequency < 2:
            row[:] = mode.frequency, mode.damping
    if np.isnan(figures).all():
        return None

    held = [f"{other} held at {model.typical[other]:.3g}" for other in model.inputs if other not in slopes]
    follows = [other for other in slopes if other != name]
    clauses = [f"{listed(held)}"] * bool(held)
    clauses += [f"{listed(follows)} following {name} as in the training runs"] * bool(follows)
    others = f", with {listed(clauses)}" if clauses else ""
    caption = f"The model is linearised at the equilibrium for each value of {name}{others}."
    caption += f" {model.dynamics.modes_note}".rstrip()
    if middle.swing and "Vt" in model.inputs:
        caption += " Vt is an input, so this is the swing at constant terminal voltage."
    return ModeSweep(
        input=name,
        unit=model.units.get(name, ""),
        values=values,
        frequency=figures[:, 0],
        damping=figures[:, 1],
        linear=main_oscillation(replace(model, dynamics=model.baseline)) if model.baseline else None,
        swing=middle.swing,
        caption=caption,
    )


def _slopes(model: ModelData, name: str) -> dict[str, float]:
    """For each input that moved with this one in training, how far for each unit of it."""
    slopes = {name: 1.0}
    if len(model.visited) > 2:
        scatter, own = np.cov(np.array(model.visited).T) + 1e-12, model.inputs.index(name)
        for i, other in enumerate(model.inputs):
            if i != own and abs(scatter[i, own]) > _FOLLOWS * np.sqrt(scatter[i, i] * scatter[own, own]):
                spans = np.ptp([model.trained_range[other], model.trained_range[name]], axis=1)
                slopes[other] = float(scatter[i, own] / scatter[own, own] * spans[0] / (spans[1] + 1e-300))
    return slopes

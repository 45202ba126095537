"""A model as a MATLAB file that holds its own equations."""

from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labkit.ident._model import Model
from labkit.ident.export._equations import Exported, get_nameplate
from labkit.ident.model._data import misfit_notes
from labkit.ident.model._display import source


def write_mat(model: Model, equations: Exported, path: Path) -> None:
    """Users' names go in cell arrays of text, never into a variable's name or the code."""
    from scipy.io import savemat

    linear, nameplate = equations.linear, get_nameplate(model)
    variables: dict[str, Any] = {
        "software": f"labkit {version('labkit')}",
        "method": model.method,
        "warning": " ".join(misfit_notes(model)),
        "undetermined": _cell(model.dynamics.summary().get("undetermined", ())),
        "apparent_power": nameplate.apparent_power if nameplate else np.nan,
        "form": equations.form.name,
        "code": source("labkit_simulate.m") + "\n" + equations.form.matlab,
        "dt": linear.dt,
        "parameters": {
            name: np.transpose(value, (1, 2, 0)) if np.ndim(value) == 3 else value  # MATLAB stacks last
            for name, value in equations.form.parameters.items()
        },
        "u0": equations.u0,
        "x0": linear.state,
        "y0": equations.y0,
        "rest_gain": np.empty((0, 0)) if equations.rest_gain is None else equations.rest_gain,
        "linear": {"A": linear.A, "B": linear.B, "C": linear.C, "D": linear.D},
    }
    for side, names in (("input", model.inputs), ("output", model.outputs)):
        variables[f"{side}s"] = _cell(names)
        variables[f"{side}_units"] = _cell(model.units.get(name, "") for name in names)
        variables[f"{side}_range"] = [model.trained_range.get(name, (np.nan, np.nan)) for name in names]
    with path.open("wb") as file:
        savemat(file, variables, oned_as="column", do_compression=True)


def _cell(texts: Iterable[str]) -> NDArray[np.object_]:
    return np.array(list(texts), dtype=object)

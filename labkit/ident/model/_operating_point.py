"""Input values that a user gives by name."""

import math
from collections.abc import Mapping

import numpy as np

from labkit._typing import Array
from labkit._words import listed, suggest
from labkit.errors import InputError
from labkit.ident.model._data import ModelData


def operating_point(model: ModelData, given: Mapping[str, float]) -> Array:
    """One value for each input: the given one, or else its median in the training runs."""
    values = {name: model.typical.get(name, 0.0) for name in model.inputs}
    for name, value in given.items():
        if name not in values:
            raise InputError(
                f"The model has no input {name!r}.{suggest(str(name), values)} "
                f"Its inputs are {listed(values)}."
            )
        try:
            values[name] = float(value)
        except TypeError, ValueError:
            values[name] = math.nan
        if not math.isfinite(values[name]):
            raise InputError(f"{name} is {value!r}, and must be one finite number.")
    return np.array(list(values.values()))


def outside_range(model: ModelData, point: Mapping[str, float]) -> list[str]:
    """A sentence for each signal whose value the training runs never reached."""
    return [
        f"{name} = {point[name]:.4g} lies outside the trained range, {low:.4g} to {high:.4g}."
        for name, (low, high) in model.trained_range.items()
        if name in point and not low <= point[name] <= high
    ]

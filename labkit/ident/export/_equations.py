"""A model's export form, with the equilibrium that the exported code starts from."""

from dataclasses import dataclass

import numpy as np

from labkit._typing import Array
from labkit.ident._model import Model
from labkit.ident.model._display import ExportForm
from labkit.ident.model._linearize import Linearization
from labkit.machine import Nameplate


@dataclass(frozen=True, eq=False)
class Exported:
    form: ExportForm
    linear: Linearization
    """About the typical inputs, which an exported model assumes until it is given others."""
    rest_gain: Array | None
    """d(equilibrium state) / d(inputs), if that is the same everywhere."""

    @property
    def u0(self) -> Array:
        return np.array([self.linear.point[name] for name in self.linear.inputs])

    @property
    def y0(self) -> Array:
        return np.array([self.linear.point[name] for name in self.linear.outputs])


def get_nameplate(model: Model) -> Nameplate | None:
    """Return the ratings that are the per-unit bases of the training runs, if they are known."""
    return next(filter(None, (model.nameplate, *(source.nameplate for source in model.sources))), None)


def equations_of(model: Model) -> Exported:
    form, linear, gain = model.dynamics.export_form(), model.linearize(), None
    if form.linear_equilibrium:
        u = np.array([linear.point[name] for name in model.inputs])
        moved = [model.dynamics.steady_state(u + shift) for shift in np.eye(len(u))]
        gain = (moved - linear.state).T
    return Exported(form, linear, gain)

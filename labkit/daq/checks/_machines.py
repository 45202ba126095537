"""The machines that a rig's `[machine]` table may stand for."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from pydantic import ValidationError

from labkit._typing import Array
from labkit.daq._hardware import backend_class
from labkit.daq.config._machine import REQUIRED_PARAMETERS
from labkit.daq.config._rig import Rig
from labkit.errors import InputError
from labkit.machine import FourthOrder, Structure

SHEET_ERROR = 0.25
"""How far a data sheet's values are taken to be off, as a fraction of them."""
WEAKEST = FourthOrder(xd=3.0, xq=3.0, xe=0.3)
"""Stands in for an unknown machine where only the stability limit matters."""
_BUS_ERROR = 0.03  # pu
_FIELD_ERRORS = (0.88, 1.05)  # factors on the field's gain: a warm winding takes less current
_GROUPS = (
    ("xd", "xq"),
    ("xd1", "xq1", "xd2", "xq2", "x2", "xl"),
    ("xe",),
    ("Tdo1", "Tqo1", "Tdo2", "Tqo2"),
)


@dataclass(frozen=True)
class TiedMachine:
    """A machine on its bus. For the set points Pm and Efd it gets Pm - loss and field_gain * Efd."""

    machine: Structure
    bus_voltage: float
    field_gain: float = 1.0
    loss: float = 0.0

    def inputs(self, points: Mapping[str, Array]) -> dict[str, Array]:
        field = {"Efd": self.field_gain * points["Efd"]} if "Efd" in points else {}
        return {**points, **field} | ({"Pm": points["Pm"] - self.loss} if "Pm" in points else {})


def is_simulated(rig: Rig) -> bool:
    """Whether the rig's kind of backend never reaches a live machine."""
    with suppress(InputError):  # a backend that the caller gives need not be installed
        return backend_class(rig.acquisition.kind).simulated
    return False


def list_missing_parameters(rig: Rig) -> list[str]:
    """The required parameters that a `[machine]` table lacks."""
    return [name for name in REQUIRED_PARAMETERS if rig.machine and name not in rig.machine.model_fields_set]


def get_uncertainty(rig: Rig) -> float:
    """The largest relative error of the values in `[machine]`."""
    if rig.machine and rig.machine.uncertainty is not None:
        return rig.machine.uncertainty
    return 0.0 if is_simulated(rig) else SHEET_ERROR


def get_nominal(rig: Rig) -> TiedMachine | None:
    """The rig's machine, unless `[machine]` is absent or lacks a value that only a simulator may fill in."""
    if rig.machine and (machine := rig.nominal) and (not list_missing_parameters(rig) or is_simulated(rig)):
        return TiedMachine(machine, rig.machine.bus_voltage)
    return None


def list_variants(rig: Rig) -> list[TiedMachine]:
    """The machines, besides the nominal one, on which no pole may slip."""
    if (nominal := get_nominal(rig)) is None:
        return [TiedMachine(WEAKEST.model_copy(update={"frequency": rig.nameplate.frequency}), 1.0)]
    return list(generate_variants(nominal, error)) if (error := get_uncertainty(rig)) else []


def generate_variants(nominal: TiedMachine, error: float) -> Iterator[TiedMachine]:
    """Eight machines at the corners of what is known, each with half the damping and its own inertia.

    The synchronous reactances, the field's gain and the bus voltage come in every combination.
    """
    corners, machine = product((-1, 1), repeat=3), nominal.machine
    for (size, field, bus), inertia in zip(
        corners, np.linspace(-1.5, 1.5, 8)[[0, 5, 3, 6, 1, 4, 2, 7]], strict=True
    ):
        values = {name: getattr(machine, name) for name in machine.parameters()}
        values |= {"H": machine.H * (1 + error) ** inertia, "Kd": machine.Kd / 2}
        changed = machine
        for group, sign in zip(_GROUPS, (size, size * field * bus, field * bus, size * bus), strict=True):
            scaled = {name: values[name] * (1 + error) ** sign for name in group if name in values}
            with suppress(ValidationError):  # reactances that lie close together must keep their order
                changed = type(machine)(**values | scaled)
                values |= scaled
        yield replace(
            nominal,
            machine=changed,
            bus_voltage=nominal.bus_voltage + _BUS_ERROR * bus,
            field_gain=nominal.field_gain * _FIELD_ERRORS[field > 0],
        )

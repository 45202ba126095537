"""The `[machine]` and `[regulator]` tables of a rig."""

from typing import Literal

from pydantic import Field

from labkit._settings import Settings, setting
from labkit.machine import FourthOrder, SalientPole, SixthOrder
from labkit.machine._internal import Regulator

REQUIRED_PARAMETERS = ("xd", "xq", "xd1", "Tdo1", "H", "xe")
"""These decide whether a pole slips, so no example value may stand in for one."""


class _MachineTable(Settings):
    bus_voltage: float = setting("Voltage of the grid behind the line", "pu", default=1.02, gt=0)
    uncertainty: float | None = setting(
        "Largest relative error of these values. If absent: 0.25, or 0 on a simulated bench",
        default=None,
        ge=0,
        le=1,
    )
    frequency: float = Field(default=50.0, exclude=True, description="Unused: the nameplate gives it")


class FourthOrderMachine(_MachineTable, FourthOrder):
    """The nominal machine, without dampers, and its bus."""

    kind: Literal["fourth-order"] = setting("Structure of the equations", default="fourth-order")


class SixthOrderMachine(_MachineTable, SixthOrder):
    """The nominal machine, with dampers and saturation, and its bus."""

    kind: Literal["sixth-order"] = setting("Structure of the equations", default="sixth-order")


class SalientPoleMachine(_MachineTable, SalientPole):
    """The nominal machine, with salient poles, dampers and saturation, and its bus."""

    kind: Literal["salient-pole"] = setting("Structure of the equations", default="salient-pole")


class NominalRegulator(Settings, Regulator):
    """The voltage regulator, whose output is Efd in per unit, and where it rests at dVref = 0."""

    field: float = setting("Efd at dVref = 0, at that load", "pu", gt=0)
    load: float = setting("Pm at which field was read; it stays if Pm has no actuator", "pu", default=0.0)

"""Which loads a field can hold in step, on every machine that the rig may have."""

import numpy as np

from labkit.daq.checks._machines import get_nominal, list_variants
from labkit.daq.config._rig import FIELDS, Rig

SHAFT = "Pm"
MOVE_MARGIN = 1.2
"""The least stability limit, over the load, at which labkit raises the load or lowers the field."""
_FIELD_GRID = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0)  # pu


def weakening(name: str, present: float, target: float) -> float:
    """How far a move goes towards a pole slip: more load, or less field. Negative if away from one."""
    return target - present if name == SHAFT else present - target if name in FIELDS else 0.0


def why_held(name: str) -> str:
    """Why a move that weakens the machine waits for the other input."""
    needed = "the field is up" if name == SHAFT else "the shaft is unloaded"
    return f"held until {needed}, or a pole could slip"


class Stability:
    """The steady-state stability limit as a table, so that the acquisition thread only interpolates."""

    def __init__(self, rig: Rig) -> None:
        from labkit.machine import stability_limit

        machines = [*filter(None, [get_nominal(rig)]), *list_variants(rig)]
        self._limits = [
            min(stability_limit(m.machine, Efd=m.field_gain * Efd, VB=m.bus_voltage).Pm for m in machines)
            for Efd in (_FIELD_GRID if rig.actuators else ())
        ]

    def holds(self, load: float, field: float, margin: float = 1.5) -> bool:
        """Whether `field` would hold `margin` times the load. False if the load is NaN."""
        return bool(margin * load <= np.interp(field, _FIELD_GRID, self._limits))

"""Which set points and runs keep a rig's limits, on a machine that is only roughly known."""

import math
from collections.abc import Mapping

import numpy as np

from labkit._typing import Array, Mask
from labkit._words import listed
from labkit.daq.checks._clipping import measurable
from labkit.daq.checks._machines import (
    SHEET_ERROR,
    TiedMachine,
    generate_variants,
    get_nominal,
    list_variants,
)
from labkit.daq.checks._player import MachinePlayer
from labkit.daq.checks._preview import preview
from labkit.daq.checks._rehearsal import safe_field
from labkit.daq.config._plan import Plan, PlannedRun
from labkit.daq.config._rig import Rig
from labkit.errors import InputError, LabkitError
from labkit.machine import equilibrium, signals
from labkit.machine._internal import power_angle_curve

_LEAST_STEP = 0.04  # pu
_HAND_MOVE = 2.0  # s that a hand is expected to take over an actuator's whole range
_RATED = {"P": (-0.2, 1.0), "It": (-math.inf, 1.0), "Vt": (0.9, 1.1)}  # where the rig sets no limit
_TO_ABORT = 0.9  # of the way from rest to an abort limit
_STABILITY_MARGIN = 1.15  # the peak of the power-angle curve over the load
_WIDEST_SWING = math.radians(100)
_LOADS, _FIELDS = 41, 31  # points of the table


class Capability:
    """What a plan may ask of a rig. Without a Pm actuator, the machine is taken to be off the grid.

    The nominal machine must raise no warning, and none of its variants may come near an abort limit.
    Every pair of set points must be one at which they can all rest, since a run may pause anywhere.
    `loads` are those that can be held at some field.
    """

    def __init__(self, rig: Rig, nominal: TiedMachine, error: float = SHEET_ERROR) -> None:
        if "Efd" not in rig.actuators:
            has = listed(rig.actuators) or "none"
            raise InputError(
                f"A plan needs an actuator named Efd, and {rig.origin} has {has}. If a voltage regulator "
                "sets the field, switch it to manual and declare its field setting as actuators.Efd."
            )
        self.rig, self.nominal, self.on_grid = rig, nominal, "Pm" in rig.actuators
        self._cases = [*generate_variants(nominal, error), nominal]
        if stated := get_nominal(rig):  # `check` rehearses on these
            self._cases += [case for case in (stated, *list_variants(rig)) if case not in self._cases]
        self._warnings, self._aborts = (_bounds(rig, self.on_grid, warn=warn) for warn in (True, False))
        self._fields = self._grid("Efd", _FIELDS)
        self._loads = self._grid("Pm", _LOADS) if self.on_grid else np.zeros(1)
        broken = [self._broken(case) for case in self._cases]
        self._safe = ~np.any([mask for each in broken for mask in each.values()], axis=0)
        self.loads = [load for load in self._loads.tolist() if self.field_band(load, load)]
        if len(self.loads) < 1 + 2 * self.on_grid:
            shares = {name: np.any([each[name] for each in broken], axis=0).mean() for name in broken[0]}
            raise InputError(
                f"{rig.origin} leaves no room for a test, if the machine's values may be {error:.0%} off. "
                f"Most set points would break the limit on {max(shares, key=lambda name: shares[name])}. "
                "Check the machine's values, the limits, the sensors' ranges, and each actuator's minimum "
                "and maximum."
            )

    def by_hand(self, name: str) -> bool:
        return name in self.rig.actuators and self.rig.actuators[name].kind == "person"

    @property
    def hands(self) -> int:
        """How many of the two inputs a person sets."""
        return self.by_hand("Pm") + self.by_hand("Efd")

    def least_step(self, name: str) -> float:
        """A smaller step would be lost in the noise, or in a hand's tolerance."""
        return max(2 * self.rig.actuators[name].tolerance * self.by_hand(name), _LEAST_STEP)

    def field_band(self, low: float, high: float) -> tuple[float, float] | None:
        """The widest band of Efd that is safe at every load from `low` to `high`, if a step fits into it."""
        first = max(int(np.searchsorted(self._loads, low + 1e-9)) - 1, 0)
        safe = self._safe[first : int(np.searchsorted(self._loads, high - 1e-9)) + 1].all(axis=0)
        edges = np.flatnonzero(np.diff(safe, prepend=False, append=False)).reshape(-1, 2)
        if not len(edges):
            return None
        start, stop = edges[np.diff(edges).argmax()]
        band = float(self._fields[start]), float(self._fields[stop - 1])
        return band if band[1] - band[0] >= self.least_step("Efd") else None

    def points(self, plan: Plan, run: PlannedRun, *, hand: float | None = _HAND_MOVE) -> dict[str, Array]:
        """A run's set points, if a person crosses a whole range in `hand` seconds, or else keeps the slew."""
        actuators = {
            name: each.model_copy(update={"slew": (each.maximum - each.minimum) / hand})
            if hand and self.by_hand(name)
            else each
            for name, each in self.rig.actuators.items()
        }
        rig = self.rig.model_copy(update={"actuators": actuators})
        (played,) = preview(rig, plan.model_copy(update={"runs": (run,)}))
        return {name: played[name] for name in ("Pm", "Efd") if name in played}

    def played(self, case: TiedMachine, run: PlannedRun, points: dict[str, Array]) -> dict[str, Array]:
        """What the sensors would show of a run."""
        return MachinePlayer(case, self.rig.acquisition.block, run)(points) | points

    def allows(self, plan: Plan, run: PlannedRun, machines: int | None = None) -> bool:
        """Whether the run's transients stay within the bounds, on all machines or on the most delicate ones.

        A hand may move at once, or as the rehearsal of `check` takes it to.
        """
        hands = (1e-3, None) if self.hands else (None,)
        return all(self._bears(run, self.points(plan, run, hand=hand), machines) for hand in hands)

    def _bears(self, run: PlannedRun, points: dict[str, Array], machines: int | None) -> bool:
        for number, case in enumerate(self._cases[:machines]):
            try:
                played = self.played(case, run, points)
                safe = not any(mask.any() for mask in self._beyond(case, played).values())
                safe &= np.abs(played["angle"]).max() < _WIDEST_SWING
            except LabkitError:
                safe = False
            if not safe:  # this machine is the likeliest to refuse the next run too
                self._cases.insert(0, self._cases.pop(number))
                return False
        return True

    def _grid(self, name: str, count: int) -> Array:
        actuator, (low, high) = self.rig.actuators[name], self._warnings.get(name, (-math.inf, math.inf))
        slack = actuator.tolerance * self.by_hand(name)
        low, high = max(actuator.minimum, low + slack, 0.0), min(actuator.maximum, high - slack)
        low, high = math.ceil(1000 * low - 1e-6), math.floor(1000 * high + 1e-6)
        return np.unique(np.linspace(low, max(low, high), count).round()) / 1000

    def _beyond(self, case: TiedMachine, values: Mapping[str, Array]) -> dict[str, Mask]:
        bounds = self._warnings if case is self.nominal else self._aborts
        return {
            name: ~((low <= values[name]) & (values[name] <= high))
            for name, (low, high) in bounds.items()
            if name in values
        }

    def _broken(self, case: TiedMachine) -> dict[str, Mask]:
        """For each bound, the steady states (loads, fields) that break it, or could if a hand misses."""
        slack = {name: each.tolerance * self.by_hand(name) for name, each in self.rig.actuators.items()}
        columns = []
        for field in self._fields.tolist():
            misses = {field - slack["Efd"], field + slack["Efd"]}
            found = [self._broken_at(case, Efd, slack.get("Pm", 0.0)) for Efd in misses]
            columns.append({name: np.any([each[name] for each in found], axis=0) for name in found[0]})
        return {name: np.column_stack([column[name] for column in columns]) for name in columns[0]}

    def _broken_at(self, case: TiedMachine, field: float, slack: float) -> dict[str, Mask]:
        Efd = case.field_gain * field
        steady = {name: np.full(len(self._loads), value) for name, value in (("Efd", field), ("Ifd", Efd))}
        if not self.on_grid:
            u = np.array([0.0, Efd, math.nan])
            Vt = signals(case.machine, equilibrium(case.machine, u), u).Vt
            return self._beyond(case, steady | {"Vt": np.array([Vt])})
        curve, loads = power_angle_curve(case.machine, Efd, case.bus_voltage), self._loads + slack - case.loss
        steady |= {name: np.interp(loads, curve["Pm"], curve[name]) for name in ("P", "Q", "Vt", "It")}
        return self._beyond(case, steady) | {"stability": _STABILITY_MARGIN * loads > curve["Pm"][-1]}


def _bounds(rig: Rig, on_grid: bool, *, warn: bool) -> dict[str, tuple[float, float]]:
    """For each signal, what clips no sensor and stays clear of the abort limits, or raises no warning."""
    bounds = dict(_RATED) if on_grid else {"Vt": (0.3, _RATED["Vt"][1])}
    for name, limit in rig.limits.items():
        rest = {"Vt": 1.0, "speed": 1.0, "Efd": safe_field(rig), "Ifd": safe_field(rig)}.get(name, 0.0)
        ends = list(bounds.get(name, (-math.inf, math.inf)))
        sides = (limit.warn_below, limit.abort_below), (limit.warn_above, limit.abort_above)
        for side, (warning, abort) in enumerate(sides):
            if warning is not None and (warn or abort is None):
                ends[side] = warning
            elif abort is not None:
                ends[side] = rest + _TO_ABORT * (abort - rest)
        bounds[name] = ends[0], ends[1]
    for name, low, high in measurable(rig):
        known = bounds.get(name, (low, high))
        bounds[name] = max(low, known[0]), min(high, known[1])
    return bounds

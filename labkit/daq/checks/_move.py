"""Rehearsing one move of manual control, from the machine's present state."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from labkit._typing import Array
from labkit.daq.checks._clipping import clipping
from labkit.daq.checks._machines import TiedMachine, get_nominal, list_variants
from labkit.daq.checks._player import Slip
from labkit.daq.checks._rehearsal import create_player, field_regulator, find_lasting_breaches
from labkit.daq.config._plan import PlannedRun
from labkit.daq.config._rig import Rig
from labkit.daq.sensing._guard import breach

_INPUTS = ("Pm", "Efd", "dVref")
_REST = 10.0  # s after the move, for the rotor's swing
_TIME_CONSTANTS = 5  # of the field, after the move
_MOST_BLOCKS = 10_000
_OPEN = PlannedRun(name="open", role="local", duration=1.0, breaker="open")
_WIDEST_ANGLE = math.radians(110)  # of a swing, which leaves a margin for a moving grid
SMALL_SWING = 0.05  # pu of accelerating power
_PHASES = np.arange(6) * math.tau / 6
_PHASE_MARGIN = 1 / math.cos(math.pi / len(_PHASES))  # the worst phase may lie between two of them


class Motion(NamedTuple):
    """The machine's present state, in pu."""

    inputs: Mapping[str, float]
    """The constant inputs that would give its present load and field flux."""
    swing: float = 0.0
    """A bound on the accelerating power of the rotor's swing."""


def rehearse_move(
    rig: Rig, motion: Motion, set_points: Mapping[str, float], targets: Mapping[str, float], *, off_grid: bool
) -> str:
    """What would abort the move from `set_points` to `targets`, or nothing.

    The phase of a swing cannot be predicted, so each is tried. A problem that a machine already has at rest
    at `set_points` is not the move's, and is left out.
    """
    if "Efd" not in set_points and not field_regulator(rig):
        return ""
    nominal = get_nominal(rig)
    for tied in [*filter(None, [nominal]), *([] if off_grid else list_variants(rig))]:
        find_problems = partial(_find_problems, rig, tied, check_limits=tied is nominal, off_grid=off_grid)
        move = _compute_inputs(rig, tied, motion.inputs, set_points, targets)
        if problems := dict(find_problems(move, motion.swing)):
            at_rest = dict(find_problems(_compute_inputs(rig, tied, set_points, set_points, set_points), 0.0))
            if new := [text for key, text in problems.items() if key not in at_rest]:
                return new[0]
    return ""


def _compute_inputs(
    rig: Rig,
    tied: TiedMachine,
    initial: Mapping[str, float],
    set_points: Mapping[str, float],
    targets: Mapping[str, float],
) -> dict[str, Array]:
    """One value for each block. A person may turn a knob at once."""
    starts = {name: set_points[name] for name in _INPUTS if name in set_points}
    slews = {name: each.slew for name, each in rig.actuators.items() if each.kind != "person"}
    seconds = max(abs(targets[name] - start) / slews.get(name, math.inf) for name, start in starts.items())
    seconds += max(_REST, _TIME_CONSTANTS * tied.machine.Tdo1)
    time = rig.acquisition.block * np.arange(1, min(math.ceil(seconds / rig.acquisition.block), _MOST_BLOCKS))
    return {
        name: np.r_[initial.get(name, start), np.clip(targets[name], start - reach, start + reach)]
        for name, start in starts.items()
        for reach in [slews.get(name, math.inf) * time]
    }


def _find_problems(
    rig: Rig, tied: TiedMachine, inputs: dict[str, Array], swing: float, *, check_limits: bool, off_grid: bool
) -> Iterator[tuple[str, str]]:
    """Each as a key for its kind, and a text."""
    for phase in _PHASES if swing > SMALL_SWING and not off_grid else _PHASES[:1]:
        player = create_player(rig, tied, _OPEN if off_grid else None)
        player.set_swing(_PHASE_MARGIN * swing, phase)
        try:
            signals = player(inputs)
        except Slip:
            yield "angle", "a pole slips"
            return
        if check_limits:
            if not off_grid and np.abs(signals["angle"]).max() > _WIDEST_ANGLE:
                yield "angle", "a pole nearly slips"
            yield from _check_limits(rig, signals)


def _check_limits(rig: Rig, signals: dict[str, Array]) -> Iterator[tuple[str, str]]:
    spans = {name: (float(values.min()), float(values.max())) for name, values in signals.items()}
    for name, limit in rig.limits.items():
        if name in spans and (text := breach(name, limit, *spans[name], abort=True)):
            yield f"abort {name}", text
    yield from find_lasting_breaches(rig, signals).items()
    for level, text in clipping(rig, spans):
        if level == "fail":
            yield "clipping", text.partition(". ")[0].rstrip(".")

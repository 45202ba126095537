"""A plan's set points, worked out without hardware."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from labkit._arguments import command
from labkit._typing import Array, StrPath
from labkit._words import listed, suggest
from labkit.daq.checks._findings import Finding
from labkit.daq.config._plan import Plan, PlannedRun
from labkit.daq.config._rig import Rig
from labkit.daq.running._controls import slewed
from labkit.data import Recording
from labkit.errors import InputError

_CHUNK = 20_000  # blocks
_REST = 10.0  # s
_MAX_DURATION = 86_400.0  # s, of all runs together


def ticks(rig: Rig, run: PlannedRun) -> Iterator[Array]:
    """The times at which a run's set points are sent, in chunks that keep a long run out of memory."""
    block = rig.acquisition.block
    count = math.ceil(run.duration / block - 1e-9)
    for first in range(0, count, _CHUNK):
        yield np.arange(first, min(first + _CHUNK, count)) * block


def slew_of(rig: Rig, run: PlannedRun, name: str) -> float:
    return min(rig.actuators[name].slew, run.signals[name].slew or math.inf)


def check_duration(plan: Plan) -> float:
    """Return the total duration of the runs in seconds, unless it is too long to preview or rehearse."""
    if (duration := sum(run.duration for run in plan.runs)) > _MAX_DURATION:
        raise InputError(
            f"{plan.origin}: the runs last {duration:,.0f} s, beyond the limit of {_MAX_DURATION:,.0f} s "
            "for a rehearsal. Check that each duration is in seconds, or split the plan."
        )
    return duration


def set_points(rig: Rig, plan: Plan) -> Iterator[tuple[PlannedRun, Array]]:
    """Each run with its slew-limited set points (blocks, actuators), chunk by chunk.

    An actuator that no run has set yet is taken to stand at its safe value.
    """
    check_duration(plan)
    held = {step.actuator: step.value for step in rig.safe_state}
    for run in plan.runs:
        courses = {name: course for name, course in plan.courses(run).items() if name in rig.actuators}
        held |= {name: float(course.value(np.zeros(1))[0]) for name, course in courses.items()}
        for times in ticks(rig, run):
            values = np.tile([held[name] for name in rig.actuators], (len(times), 1))
            for name, course in courses.items():
                reach, column = (
                    slew_of(rig, run, name) * rig.acquisition.block,
                    list(rig.actuators).index(name),
                )
                for row, target in enumerate(course.value(times).tolist()):
                    values[row, column] = held[name] = slewed(held[name], target, reach)
            yield run, values


def way_to_safety(rig: Rig, start: Mapping[str, float]) -> Array:
    """The set points (blocks, actuators) from `start` through the safe state's steps, and then at rest."""
    held, block = dict(start), rig.acquisition.block
    rows = [list(held.values())]
    for step in rig.safe_state:
        reach = (step.slew or rig.actuators[step.actuator].slew) * block
        while held[step.actuator] != step.value and len(rows) < _CHUNK:
            held[step.actuator] = slewed(held[step.actuator], step.value, reach)
            rows.append(list(held.values()))
    return np.array(rows + rows[-1:] * round(_REST / block))


def preview(rig: Rig | StrPath, plan: Plan | StrPath) -> tuple[Recording, ...]:
    """The set points that each run will send, after the slew limits.

    Parameters
    ----------
    rig : Rig or path
        The bench, for its actuators' slew limits and its block length.
    plan : Plan or path
        The runs.

    Returns
    -------
    tuple of Recording
        One for each run, with a column in pu for each actuator and a row for each block.

    Examples
    --------
    >>> first = labkit.daq.preview(*labkit.init("bench"))[0]
    >>> first.name, first.names, len(first)
    ('local-1', ('Pm', 'Efd'), 400)
    """
    rig, plan = Rig.load(rig), Plan.load(plan)
    chunks: dict[str, list[Array]] = {run.name: [] for run in plan.runs}
    for run, values in set_points(rig, plan):
        chunks[run.name].append(values)
    return tuple(
        Recording(
            time=np.concatenate(list(ticks(rig, run))),
            values=np.vstack(chunks[run.name]),
            names=tuple(rig.actuators),
            units=("pu",) * len(rig.actuators),
            name=run.name,
            role=run.role,
        )
        for run in plan.runs
    )


def _off_grid_problems(rig: Rig, plan: Plan) -> Iterator[str]:
    if not (runs := [run for run in plan.runs if run.ends_off_grid]):
        return
    where = f"the breaker is open in the run {runs[0].name!r}"
    if "Pm" in rig.actuators:
        yield (
            f"{where}, so the drive must hold the speed by itself. Use a rig with no Pm actuator, as "
            f"{command('init', plan='open-circuit')} writes."
        )
    needed = ["Vt", "It", *["P"] * any(run.open_at is not None for run in runs)]
    if missing := [name for name in needed if name not in rig.measurements]:
        yield f"{where}, so {rig.origin} must measure {listed(missing)}. Add the sensors."
    elif "Vt" not in rig.limits or rig.limits["Vt"].abort_above is None:
        yield f"{where}, so the grid does not hold the voltage. Add limits.Vt.abort_above to {rig.origin}."
    for before, run in pairwise(plan.runs):
        if before.ends_off_grid and run.breaker != "open":
            yield (
                f"the run {run.name!r} needs a closed breaker after {before.name!r} has left it open. Put it "
                'earlier, or give it breaker = "open".'
            )


def inspect_plan(rig: Rig, plan: Plan) -> Iterator[Finding]:
    """Whether this rig's actuators can play the plan."""
    yield from (Finding("plan", "fail", f"{plan.origin}: {text}") for text in _off_grid_problems(rig, plan))
    for name in plan.settle.signals if "signals" in plan.settle.model_fields_set else ():
        if name not in rig.measurements:
            text = f"{plan.origin}: settle.signals names {name!r}, which {rig.origin} does not measure."
            yield Finding("plan", "warn", text + suggest(name, rig.measurements))
    for run in plan.runs:
        for name, course in plan.courses(run).items():
            where = f"{plan.origin}: run {run.name!r}, signal {name}:"
            if (actuator := rig.actuators.get(name)) is None:
                text = (
                    f"{where} {rig.origin} has no such actuator.{suggest(name, rig.actuators) or ' Add one.'}"
                )
                yield Finding("plan", "fail", text)
                continue
            spans = [(v.min(), v.max()) for times in ticks(rig, run) for v in [course.value(times)]]
            low, high = float(np.min(spans)), float(np.max(spans))
            if low < actuator.minimum - 1e-9 or high > actuator.maximum + 1e-9:
                text = (
                    f"{where} it spans {low:.4g} to {high:.4g}, and the actuator only {actuator.minimum:g} to"
                )
                rated = ", the rated excitation" * (actuator.maximum == rig.nameplate.rated_excitation)
                advice = (
                    f"Narrow the signal, or write a plan that fits with {command('plan', standard=True)}."
                )
                yield Finding("plan", "fail", f"{text} {actuator.maximum:.4g}{rated}. {advice}")
            signal = run.signals[name]
            if actuator.kind == "person" and signal.kind in ("ramp", "multisine", "chirp", "csv"):
                text = f"{where} a person is led through a {signal.kind} in steps of the tolerance, slowly."
                yield Finding("plan", "warn", text)
            fastest = max(getattr(signal, "frequencies", [0.0]))
            if fastest > (most := 0.25 / rig.acquisition.block):
                text = (
                    f"{where} {fastest:g} Hz is too fast for a set point every {rig.acquisition.block:g} s."
                )
                yield Finding("plan", "fail", f"{text} Stay below {most:g} Hz, or shorten backend.block.")

"""`plan`: the next test, designed for a machine and its rig."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labkit._arguments import argument, command
from labkit._files import check_output
from labkit._typing import Array, Progress, StrPath, silent
from labkit._words import aligned, counted, listed, suggest
from labkit.daq import Plan, Rig, check
from labkit.daq._internal import (
    SHEET_ERROR,
    Capability,
    TiedMachine,
    check_assumptions,
    designed,
    list_example_values,
    scaled_standard,
)
from labkit.errors import InputError
from labkit.ident import Model, load_model
from labkit.ident._internal import SEED, Forecast, sheet_machine
from labkit.ident.physical import Estimate, PhysicalDynamics
from labkit.machine import Machine, Structure

_DURATION, _SHORTEST, _LONGEST = 130.0, 20.0, 3600.0  # s; the first is that of the standard plan
_SHORTEST_BY_HAND = 65.0
_LEAST_ERROR = 0.1  # of a fitted machine, which may be used beyond the range of its runs
_OTHERS = 0.05  # the weight of a parameter that was not chosen: the fit must still find it
_MAIN = ("xd", "xq", "xd1", "Tdo1", "H")
_FAR = 1.6  # a ratio of two values that is no error of a data sheet
_SAME_BASE = (0.75, 1.3)  # a field gain outside these comes from records on another base than the rig's
_NEEDED = {"Vt": "two voltages", "Efd": "the field voltage", "P": "two currents"}


@dataclass(frozen=True)
class Design:
    """The result of `plan`. Print it for the runs and the intervals to expect.

    Attributes
    ----------
    plan : Plan
        It has passed the rehearsal of `check`.
    parameters : tuple of str
        The names of those whose intervals the search narrowed. It is empty for the standard plan.
    expected : tuple of labkit.ident.physical.Estimate
        Each parameter's assumed value, and the 95% interval that a fit of these runs alone should give. It
        is empty if the rig's sensors do not allow a physical fit.
    notes : tuple of str
        What labkit assumed, and what to be careful about.
    """

    plan: Plan
    parameters: tuple[str, ...]
    expected: tuple[Estimate, ...]
    notes: tuple[str, ...]

    @property
    def duration(self) -> float:
        """The recording time in seconds, without settling and waits for a person."""
        return round(sum(run.duration for run in self.plan.runs), 6)

    def __str__(self) -> str:
        head = f"{self.plan.name}: {counted(len(self.plan.runs), 'run')}, {self.duration:g} s of recording."
        rows = [("", "value", "95% interval to expect", "", "")]
        rows += [(*each.cells(), "chosen" * (each.name in self.parameters)) for each in self.expected]
        return f"{head}\n{aligned(rows)}" if self.expected else head

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text("\n".join([str(self), *(f"note: {note}" for note in self.notes)]))


def plan(
    rig: Rig | StrPath,
    output: StrPath | None = None,
    *,
    model: Model | StrPath | None = None,
    machine: Structure | Mapping[str, Any] | StrPath | None = None,
    parameters: Sequence[str] = (),
    duration: float | None = None,
    standard: bool = False,
    seed: int = 0,
    force: bool = False,
    progress: Progress = silent,
) -> Design:
    """Design the test that narrows a machine's intervals most, or scale the standard plan to the machine.

    The plan keeps the rig's limits, slews and sensor ranges, also on machines that differ somewhat from the
    given one. No hardware is touched.

    Parameters
    ----------
    rig : Rig or path
        The bench. With an actuator for Efd but none for Pm, the runs are off the grid.
    output : path, optional
        The plan file to write.
    model : Model or path, optional
        A physical model of the machine, from an earlier test.
    machine : path, mapping or Structure, optional
        A data sheet, as for `identify`. With neither this nor `model`, the rig's ``[machine]`` is used.
    parameters : sequence of str, optional
        The parameters to narrow, such as ``["xq", "S10"]``. The default is those that `model` left
        undetermined, or else all.
    duration : float, optional
        The recording time allowed, s. The default is 130, or more for the standard plan on a slow field.
    standard : bool
        Scale the standard plan, and do not search.
    seed : int
        Fixes the search and the plan's random signals.
    force : bool
        Replace `output` if it exists.
    progress : callable, optional
        Called with the name of the stage and the fraction done.

    Returns
    -------
    Design
        The plan, and the intervals to expect.

    Raises
    ------
    InputError
        If the machine is not known, or the rig leaves no room for a safe test.

    Examples
    --------
    >>> rig, _ = labkit.init("bench")
    >>> design = labkit.plan(rig, "scaled.toml", standard=True, duration=65)
    >>> design.duration, labkit.check(rig, "scaled.toml", hardware=False).passed
    (65.0, True)
    """
    SEED.check(seed)
    names = _names(parameters)
    if duration is not None and not _SHORTEST <= duration <= _LONGEST:
        raise InputError(f"{argument('duration')} must be {_SHORTEST:g} to {_LONGEST:g} s, not {duration:g}.")
    if standard and names:
        raise InputError(
            f"The standard plan is the same for all parameters. Leave out {argument('parameters')} or "
            f"{argument('standard', True)}."
        )
    bench = Rig.load(rig).apply_ratings()
    sources = [each for each in (bench.origin, model, machine) if isinstance(each, str | PathLike)]
    target = None if output is None else check_output(output, force=force, sources=sources)
    block, notes = bench.acquisition.block, list[str]()

    _refuse(bench, [each.text for each in check_assumptions(bench) if each.level == "fail"])
    progress("Finding the safe range", 0.0)
    dynamics = _physical(model, machine)
    nominal, error = _from_model(bench, dynamics, notes) if dynamics else _from_sheet(bench, machine, notes)
    stated, bench = bench, _with_machine(bench, nominal, notes)
    capability = Capability(bench, nominal, error)
    if capability.hands and duration and duration < _SHORTEST_BY_HAND:
        raise InputError(
            f"A person needs time for each step. Make {argument('duration')} {_SHORTEST_BY_HAND:g} s or more."
        )
    forecast = Forecast(
        nominal.machine, nominal.bus_voltage, bench.measurements, dynamics, capability.on_grid
    )
    needed = [name for name in _NEEDED if name != "P" or capability.on_grid]
    if blind := [_NEEDED[name] for name in needed if name not in bench.measurements]:
        lack = f"A physical fit needs sensors for {listed(blind)}, which {bench.origin} lacks."
        if not standard:
            raise InputError(
                f"{lack} Add them, or scale the standard plan with {argument('standard', True)}."
            )
        notes.append(lack)

    def information(points: Mapping[str, Array]) -> Array:
        return forecast.information(nominal.inputs(points), block)

    def cost(total: Array) -> float:
        intervals = forecast.intervals(total).items()
        return sum(math.log(high - low) * (name in chosen or _OTHERS) for name, (low, high) in intervals)

    chosen = () if standard else _chosen(names, forecast, dynamics)
    if standard:
        found = scaled_standard(capability, duration, seed)
    else:
        found = designed(
            capability,
            duration or _DURATION,
            seed,
            longest=forecast.longest,
            information=information,
            cost=cost,
            progress=lambda stage, done: progress(stage, 0.05 + 0.9 * done),
        )

    progress("Rehearsing the plan", 0.95)
    notes += _rehearse(bench, found, Path() if target is None else target.parent)
    if stated is not bench and check(stated, found, hardware=False).bad_input:
        notes.append(f"To record this plan, add [machine] to {stated.origin}, or give {argument('model')}.")
    expected: tuple[Estimate, ...] = ()
    if not blind:
        runs = [run for run in found.runs if run.role != "test"]
        total = np.sum([information(capability.points(found, run)) for run in runs], axis=0)
        total *= min(forecast.longest / sum(run.duration for run in runs), 1.0)
        expected = forecast.estimates(total)
        notes += _outlook(forecast, total, chosen, capability.on_grid)
    notes += _strain(capability, found)
    if duration and (used := sum(run.duration for run in found.runs)) < 0.95 * duration:
        notes.append(f"The plan takes only {used:.0f} s, as one fit uses {forecast.longest:.0f} s at most.")
    if target:
        found.save(target)
    return Design(found, chosen, expected, tuple(notes))


def _names(parameters: Sequence[str]) -> tuple[str, ...]:
    parts = [parameters] if isinstance(parameters, str) else parameters
    return tuple(name.strip() for part in parts for name in str(part).split(",") if name.strip())


def _physical(model: Model | StrPath | None, machine: object) -> PhysicalDynamics | None:
    if model is None:
        return None
    if machine is not None:
        raise InputError(f"Give {argument('model')} or {argument('machine')}, and not both.")
    loaded = model if isinstance(model, Model) else load_model(model)
    if not isinstance(dynamics := loaded.dynamics, PhysicalDynamics):
        raise InputError(
            f"A plan is designed from a machine's parameters, and a {loaded.method} model has none. Fit one "
            f"with {command('identify', method='physical')}, or leave out {argument('model')}."
        )
    if dynamics.findings.verdict == "does not fit":
        raise InputError(
            "The model's structure does not fit its runs, so its values are not the machine's. Leave out "
            f"{argument('model')} to plan from the data sheet."
        )
    return dynamics


def _bus_voltage(rig: Rig, notes: list[str]) -> float:
    if rig.machine is None:
        notes.append(f"{rig.origin} has no [machine] table, so the grid's voltage is taken as 1 pu.")
    return rig.machine.bus_voltage if rig.machine else 1.0


def _from_sheet(rig: Rig, sheet: Any, notes: list[str]) -> tuple[TiedMachine, float]:
    """The machine to plan for, and how far its values may be off."""
    source, error = "the data sheet", SHEET_ERROR
    if sheet is not None:
        stated = rig.machine.model_fields_set if rig.machine else set()
        line = {name: getattr(rig.machine, name) for name in stated & {"xe", "re"}}
        machine, unstated = sheet_machine(sheet, rig.nameplate, line)
    elif rig.machine and rig.nominal:
        machine, source = (
            rig.nominal,
            "[machine]",
        )
        if examples := list_example_values(rig):
            source += f", whose {listed(examples)} are those of labkit's example machine"
        if rig.machine.uncertainty is not None:
            error = max(rig.machine.uncertainty, _LEAST_ERROR)
        declared = machine.parameters().items()
        unstated = [
            name for name, each in declared if each.search and name not in rig.machine.model_fields_set
        ]
    else:
        raise InputError(
            f"{rig.origin} has no [machine] table, so nothing is known of the machine. Add the data sheet's "
            f"values there, or give {argument('machine')} or {argument('model')}."
        )
    notes.append(f"The plan allows for errors of {error:.0%} in {source}, and no more.")
    if unstated:
        values = listed(f"{name} = {getattr(machine, name):.2g}" for name in unstated)
        notes.append(f"These values are not stated, and were assumed: {values}.")
    return TiedMachine(machine, _bus_voltage(rig, notes)), error


def _from_model(rig: Rig, dynamics: PhysicalDynamics, notes: list[str]) -> tuple[TiedMachine, float]:
    """The machine to plan for, and how far its values may be off."""
    machine, findings, mains = dynamics.machine, dynamics.findings, rig.nameplate.frequency
    if "Pm" in rig.actuators and "Vt" in dynamics.outputs:
        raise InputError(
            "The model comes from runs on no load, which say too little about the machine on the grid. Leave "
            f"out {argument('model')} to plan from the data sheet."
        )
    if machine.frequency != mains:  # the runs gave only the ratios of H and Kd to the frequency
        if not findings.frequency_assumed:
            raise InputError(
                f"The model is of a {machine.frequency:g} Hz machine, and {rig.origin} of a {mains:g} Hz "
                "one. Check that they belong together."
            )
        factor = mains / machine.frequency
        machine = machine.model_copy(
            update={"frequency": mains, "H": machine.H * factor, "Kd": machine.Kd * factor}
        )
    gain = dynamics.field_gain
    if not _SAME_BASE[0] < gain < _SAME_BASE[1]:
        gain = 1.0
        notes.append(
            f"In the model's runs, 1 pu on the air-gap line was a recorded Efd of "
            f"{1 / dynamics.field_gain:.3g}. The plan takes it as a set point of 1. Check "
            "nameplate.field_voltage and the actuator's gain."
        )
    main = [findings[name] for name in _MAIN if name in findings]
    reach = max(((each.high or each.value) - (each.low or 0.0)) / (2 * each.value) for each in main)
    error = min(max(reach, _LEAST_ERROR), SHEET_ERROR)
    notes.append(f"The plan allows for errors of {error:.0%} in the model's values, and no more.")
    if findings.verdict == "approximate":
        notes.append("The model fits only approximately, so the intervals will be wider than those stated.")
    return TiedMachine(machine, _bus_voltage(rig, notes), gain, dynamics.loss), error


def _with_machine(rig: Rig, nominal: TiedMachine, notes: list[str]) -> Rig:
    """The rig with a machine to rehearse on, if it has none and this one can be written into it."""
    machine = nominal.machine
    if rig.machine is None and isinstance(machine, Machine):
        table = machine.model_dump() | {"kind": machine.structure, "bus_voltage": nominal.bus_voltage}
        return rig.updated({"machine": table | {"uncertainty": 0.0}})  # the planner varies it already
    ratios = {name: getattr(rig.machine or machine, name) / getattr(machine, name) for name in _MAIN}
    if far := [name for name, ratio in ratios.items() if not 1 / _FAR < ratio < _FAR]:
        notes.append(
            f"The [machine] of {rig.origin} has very different values of {listed(far)}. The plan must suit "
            "both machines, which makes it smaller. Correct that table: the check and the safe state use it."
        )
    return rig


def _chosen(names: Sequence[str], forecast: Forecast, model: PhysicalDynamics | None) -> tuple[str, ...]:
    known = {each.symbol: name for name, each in forecast.parameters.items()}
    known |= {name: name for name in forecast.parameters}
    for name in names:
        if name not in known:
            raise InputError(
                f"{argument('parameters')}: this test cannot give {name!r}."
                f"{suggest(name, forecast.parameters)} Use any of: {', '.join(forecast.parameters)}."
            )
    found = model.findings.parameters if model else ()
    undetermined = [e.name for e in found if e.name in known and not e.determined and e.decided_by != "fixed"]
    return tuple(dict.fromkeys([known[name] for name in names] or undetermined or forecast.parameters))


def _rehearse(rig: Rig, found: Plan, folder: Path) -> list[str]:
    """The warnings of `check`, except the assumptions, which have notes. A full disk does not count."""
    findings = [
        each for each in check(rig, found, folder=folder, hardware=False).findings if each.topic != "disk"
    ]
    _refuse(rig, [each.text for each in findings if each.level == "fail"])
    return [each.text for each in findings if each.level == "warn" and each.topic != "files"]


def _refuse(rig: Rig, failures: Sequence[str]) -> None:
    if failures:
        raise InputError("\n  ".join([f"No plan can pass the check on {rig.origin} as it is:", *failures]))


def _strain(capability: Capability, found: Plan) -> Iterator[str]:
    """What the rig's limits allow, and yet a machine's owner may not expect."""
    runs = [capability.played(capability.nominal, run, capability.points(found, run)) for run in found.runs]
    current, power = max(run["It"].max() for run in runs), min(run["P"].min() for run in runs)
    beyond = [f"the stator current reaches {current:.2f} pu"] * bool(current > 1.05)
    beyond += [f"P falls to {power:.2f} pu"] * bool(power < -0.1)
    if beyond:
        yield f"In this plan {listed(beyond)}. The rig's limits allow that. For a gentler plan, tighten them."


def _outlook(forecast: Forecast, information: Array, chosen: Sequence[str], on_grid: bool) -> Iterator[str]:
    """Which of the chosen parameters would stay undetermined, and whether more time would help."""
    now, later = ({e.name: e for e in forecast.estimates(each * information)} for each in (1, 4))
    if soon := [now[name].symbol for name in chosen if not now[name].determined and later[name].determined]:
        yield f"Four times as much recording would determine {listed(soon)}."
    if never := [name for name in chosen if not later[name].determined]:
        saturation = on_grid and {"S10", "S12"} & {*never}
        yield (
            f"{listed(now[name].symbol for name in never)} would stay undetermined even with four times as "
            "much recording."
            + f" For the saturation, add the test of {command('init', plan='open-circuit')}."
            * bool(saturation)
        )

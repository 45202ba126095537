"""Everything that can be found out before the machine is touched."""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from labkit._files import user_path
from labkit._sensors.meter import Meter
from labkit._typing import Array, StrPath
from labkit._words import counted
from labkit.daq._hardware import Actuator, Backend, build, call_optional
from labkit.daq.checks._assumptions import check_assumptions
from labkit.daq.checks._findings import CheckReport, Finding
from labkit.daq.checks._preview import inspect_plan
from labkit.daq.checks._rehearsal import Predictor, check_rehearsal_size, rehearsal
from labkit.daq.checks._wiring import LISTEN, inspect_wiring
from labkit.daq.config._plan import Plan
from labkit.daq.config._rig import Rig
from labkit.daq.running._controls import controls_for, in_words
from labkit.daq.running._takeover import take_over
from labkit.daq.sensing._health import Health
from labkit.daq.sensing._history import History
from labkit.daq.sensing._stream import Stream, closing
from labkit.data._internal import COMMAND
from labkit.errors import HardwareError, InputError, LabkitError


def check(
    rig: Rig | StrPath,
    plan: Plan | StrPath | None = None,
    *,
    model: Predictor | None = None,
    folder: StrPath = ".",
    hardware: bool = True,
) -> CheckReport:
    """Check the files, the devices and the wiring, and rehearse the plan. No output is changed.

    Parameters
    ----------
    rig : Rig or path
        The bench. A folder that `init` wrote stands for its rig and its plan.
    plan : Plan or path, optional
        A plan to rehearse.
    model : Model, optional
        Rehearse on this model. The default is the rig's nominal machine.
    folder : path
        Where the campaign will go, for the check of the disk.
    hardware : bool
        False checks the files only, and does not connect to the bench.

    Returns
    -------
    CheckReport
        Every finding. A problem is reported, not raised.

    Examples
    --------
    >>> rig, plan = labkit.init("bench")
    >>> report = labkit.check(rig, plan, hardware=False)
    >>> report.passed, report.duration
    (True, 130.0)
    """
    if plan is None and not isinstance(rig, Rig) and (user_path(rig) / "plan.toml").is_file():
        plan = rig
    findings: list[Finding] = []
    bench = runs = None
    try:
        bench = Rig.load(rig).apply_ratings()
        gives = Finding(
            "files", "pass", f"{bench.origin} gives {', '.join(bench.measurements) or 'nothing'}."
        )
        if bench.backend is None and plan is None:
            text = "Without a [backend] table it can convert files, but not record."
            return CheckReport((gives, Finding("devices", "warn", text)))
        backend, devices = build(bench, fast=True)
        findings += [gives, *_unguarded(bench)]
        findings += _at_the_bench(bench, backend, devices) if hardware else []
        findings += check_assumptions(bench)
    except LabkitError as error:
        findings.append(Finding("files" if isinstance(error, InputError) else "devices", "fail", str(error)))
    try:
        runs = None if plan is None else Plan.load(plan)
    except InputError as error:
        findings.append(Finding("files", "fail", str(error)))
    if not (bench and bench.backend and runs):
        return CheckReport(tuple(findings))
    findings += review_plan(bench, runs, folder=user_path(folder), model=model)
    return CheckReport(tuple(findings), sum(run.duration for run in runs.runs), _size(bench, runs))


def review_plan(
    rig: Rig, plan: Plan, *, folder: Path, model: Predictor | None = None, rehearse: bool = True
) -> list[Finding]:
    """Whether the rig can play the plan, the machine would stand it, and the disk hold it."""
    try:
        if rehearse:
            check_rehearsal_size(rig, plan, model)
        findings = list(inspect_plan(rig, plan))
    except InputError as error:  # a size limit, or a signal's own file
        return [Finding("plan", "fail", str(error))]
    if all(finding.level != "fail" for finding in findings):
        recording, rule = sum(run.duration for run in plan.runs), plan.settle
        least = LISTEN + recording + len(plan.runs) * (rule.move + rule.window)
        most = least + len(plan.runs) * (max(rule.timeout - rule.window, 0) if rule.window else 0)
        count = counted(len(plan.runs), "run")
        text = f"{count}, {_span(recording)} of recording; with settling, {_span(least)} to {_span(most)}."
        hand = any(actuator.kind == "person" for actuator in rig.actuators.values())
        findings.append(Finding("plan", "pass", text + " Waits for a person come on top." * hand))
    if plan.instruction:
        findings.append(Finding("plan", "pass", f"Before you record: {plan.instruction}"))
    findings += rehearsal(rig, plan, model) if rehearse else []
    place = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())
    size, free = _size(rig, plan), shutil.disk_usage(place).free
    text = f"The campaign needs about {size / 1e6:,.1f} MB, and {free / 1e6:,.0f} MB are free in {place}."
    enough = free > 1.1 * size
    return [
        *findings,
        Finding("disk", "pass", text) if enough else Finding("disk", "fail", f"{text} Make room."),
    ]


def survey(*devices: Backend | Actuator) -> Iterator[Finding]:
    """What the backend and each actuator know to be in their way."""
    seen = set()
    for device in devices:
        try:
            problems = device.problems()
        except LabkitError as error:
            problems = [str(error)]
        yield from (Finding("devices", "fail", problem) for problem in problems if problem not in seen)
        seen.update(problems)


def refuse(findings: Iterable[Finding]) -> None:
    """Raise one error that lists every failure, if there is any."""
    report = CheckReport(tuple(findings))
    if report.failures:
        lines = "".join(f"\n  {failure.text}" for failure in report.failures)
        raise (InputError if report.bad_input else HardwareError)(f"Nothing was recorded or touched:{lines}")


def _unguarded(rig: Rig) -> Iterator[Finding]:
    if rig.actuators and not rig.has_abort_limit:
        yield Finding(
            "limits", "warn", f"{rig.origin} has no abort limit, so nothing would stop a run. Add some."
        )
    for step in {step.actuator: step for step in rig.safe_state}.values():
        if step.actuator not in rig.measurements:
            name = step.actuator
            text = (
                f"{name} is not measured, so its safe value cannot be seen. For a model, its set point "
                f"{name}{COMMAND} must stand in."
            )
            yield Finding("limits", "warn", text)


def _at_the_bench(rig: Rig, backend: Backend, devices: Mapping[str, Actuator]) -> list[Finding]:
    with closing(backend, devices):
        findings = list(survey(backend))
        reachable = not findings
        findings += [found for found in survey(*devices.values()) if found not in findings]
        if not reachable:
            return findings
        try:
            stream = Stream(rig, backend)
            volts = stream.listen(LISTEN)
        except HardwareError as error:
            return [*findings, Finding("devices", "fail", str(error))]
        if not findings:
            findings += _handover(rig, devices, volts, stream, backend.responds)
        findings += [Finding("devices", "warn", text) for text in call_optional(backend, "warnings")]
        label = "SIMULATED, not a real bench: " * backend.simulated
        channels = counted(volts.shape[1], "channel")
        text = f"{label}{rig.acquisition.kind} delivers {channels} at {stream.rate:g} Hz."
        return [Finding("devices", "pass", text), *findings, *inspect_wiring(rig, volts, stream.rate)]


def _handover(
    rig: Rig, devices: Mapping[str, Actuator], volts: Array, stream: Stream, responds: bool
) -> Iterator[Finding]:
    controls = controls_for(rig, devices)
    for name, device in devices.items():
        try:
            device.open()
        except LabkitError as error:
            del controls[name]
            yield Finding("devices", "fail", f"actuators.{name}: {in_words(error)}.")
    rows = Meter(rig, stream.rate, rig.acquisition.oversample).push(volts)
    history = History(rig.measurements, rig.acquisition.block, LISTEN)
    for block in np.array_split(rows, round(LISTEN / rig.acquisition.block)):
        history.add(dict(zip(rig.measurements, block.mean(axis=0).tolist(), strict=True)))
    faulty = Health(rig, stream.rate).check(volts)  # the wiring check reports these
    controls = {
        name: each
        for name, each in controls.items()
        if faulty.keys().isdisjoint(rig.measurements.get(name, ()))
    }
    yield from take_over(rig, controls, history, responds=responds)


def _size(rig: Rig, plan: Plan) -> int:
    """Four bytes for each raw sample, about nine for each cell of a CSV, and the segments' headers."""
    settings, actuators = rig.acquisition, len(rig.actuators)
    raw = (len(rig.channels) + actuators) * (4 * settings.sample_rate + 170)
    table = 9.1 * (1 + len(rig.measurements) + actuators) * settings.rate
    return round((raw + table) * sum(run.duration for run in plan.runs))


def _span(seconds: float) -> str:
    if seconds < 180:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"

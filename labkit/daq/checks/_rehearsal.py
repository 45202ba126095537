"""Playing a plan on equations before it is played on the machine."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from typing import Protocol

import numpy as np

from labkit._arguments import argument, command
from labkit._typing import Array
from labkit._words import listed
from labkit.daq.checks._clipping import clipping
from labkit.daq.checks._findings import Finding
from labkit.daq.checks._machines import TiedMachine, get_nominal, get_uncertainty, is_simulated, list_variants
from labkit.daq.checks._player import MachinePlayer, Slip
from labkit.daq.checks._preview import check_duration, set_points, way_to_safety
from labkit.daq.config._machine import NominalRegulator
from labkit.daq.config._plan import Plan, PlannedRun
from labkit.daq.config._rig import Rig
from labkit.daq.running._stability import Stability
from labkit.daq.sensing._guard import breach, create_overload_timers
from labkit.errors import InputError, LabkitError

_MAX_INTEGRATION_STEPS = 100_000_000
_MAX_MODEL_SAMPLES = 500_000

type _Signals = dict[str, Array]
type _Player = Callable[[_Signals], _Signals]
"""Takes one run's set points chunk by chunk, starting at rest, and returns the signals that follow."""


class _RangeWarning(Finding):
    """A run leaves the model's trained range."""


class _Steppable(Protocol):
    def steady_state(self, u: Array) -> Array: ...
    def step(self, x: Array, u: Array) -> tuple[Array, Array]: ...


class Predictor(Protocol):
    """What a rehearsal needs of an identified model. `labkit.Model` has it."""

    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def outputs(self) -> tuple[str, ...]: ...
    @property
    def rate(self) -> float: ...
    @property
    def units(self) -> Mapping[str, str]: ...
    @property
    def trained_range(self) -> Mapping[str, tuple[float, float]]: ...
    @property
    def dynamics(self) -> _Steppable: ...


def check_rehearsal_size(rig: Rig, plan: Plan, model: Predictor | None) -> None:
    """Refuse a rehearsal that would take minutes, before it starts."""
    duration = check_duration(plan)
    if rig.nominal:
        from labkit.machine import longest_step

        total = duration * (1 + len(list_variants(rig)))
        if (step := longest_step(rig.nominal)) * _MAX_INTEGRATION_STEPS < total:
            raise InputError(
                f"{plan.origin}: {duration:,.0f} s in steps of {step:.2g} s exceed the limit of "
                f"{_MAX_INTEGRATION_STEPS:,} steps for a rehearsal. Check the time constants in [machine] of "
                f"{rig.origin}, or split the plan."
            )
    if model and duration * model.rate > _MAX_MODEL_SAMPLES:
        raise InputError(
            f"{plan.origin}: {duration:,.0f} s at the model's {model.rate:g} S/s exceed the limit of "
            f"{_MAX_MODEL_SAMPLES:,} samples for a rehearsal. Split the plan, or leave out "
            f"{argument('model')}."
        )


def rehearsal(rig: Rig, plan: Plan, model: Predictor | None = None) -> list[Finding]:
    """Whether any run would break a limit or slip a pole, each starting at rest on a steady bus."""
    nominal, stated = list[Finding](), get_nominal(rig)
    off_grid = any(run.ends_off_grid for run in plan.runs)
    if field_regulator(rig) or ("Efd" in rig.actuators and (off_grid or "Pm" in rig.actuators)):
        if stated:
            nominal += _rehearse(rig, plan, "the nominal machine", partial(create_player, rig, stated), {})
        if (stated or not is_simulated(rig)) and all(finding.level != "fail" for finding in nominal):
            nominal += islice(_rehearse_variants(rig, plan), 1)
        if stated:
            nominal += _rehearse_open_circuit(rig, stated, "safe_state") if off_grid else ()
            nominal += _rehearse_safe_state(rig, stated, plan)
            nominal += (
                _rehearse_open_circuit(rig, stated, "safe_state_off_grid") if rig.safe_state_off_grid else ()
            )
    if model and off_grid:
        text = "A model is rehearsed only on the grid. Rehearse this plan on the rig's [machine]."
        return [*nominal, Finding("rehearsal", "fail", text)]
    if model is None:
        if stated and nominal:
            return nominal
        needs = "a [regulator] table" if "dVref" in rig.actuators else "Pm and Efd actuators, or a model"
        text = f"The plan was not rehearsed against the limits. That needs a [machine] table and {needs}."
        # Even without equations, the set points tell what the sensors of the inputs will read.
        rough = _rehearse(rig, plan, "its set points alone", lambda run: dict, {})
        return [*nominal, Finding("rehearsal", "warn", text), *(f for f in rough if f.level != "pass")]
    foreign = [
        name for name in (*model.inputs, *model.outputs) if model.units.get(name) not in (None, "", "pu")
    ]
    if foreign or set(model.inputs).isdisjoint(rig.actuators):
        text = f"The model takes {listed(model.inputs)}. It must take the rig's actuators, in per unit."
        return [Finding("rehearsal", "fail", text)]
    findings = list(
        _rehearse(rig, plan, "the model", lambda run: _ModelPlayer(rig, model), model.trained_range)
    )
    if held := [
        name for name in model.inputs if name not in rig.actuators and not _on_line(rig, model, name)
    ]:
        findings.append(
            Finding("rehearsal", "warn", f"{listed(held)} stayed in the middle of the trained range.")
        )
    # A black-box model cannot show a pole slip outside its trained range, so it cannot overrule one there.
    is_physical = hasattr(model.dynamics, "machine")
    extrapolates = not is_physical and any(isinstance(finding, _RangeWarning) for finding in findings)
    failures = [finding for finding in nominal if finding.level == "fail"]
    return findings + (failures if extrapolates else [each._replace(level="warn") for each in failures])


def _rehearse(
    rig: Rig,
    plan: Plan,
    subject: str,
    player: Callable[[PlannedRun], _Player],
    trained: Mapping[str, tuple[float, float]],
) -> Iterator[Finding]:
    overall: dict[str, tuple[float, float]] = {}
    timers = create_overload_timers(rig)
    failed = False
    for run, chunks in groupby(set_points(rig, plan), key=lambda chunk: chunk[0]):
        play, where = player(run), f"On {subject}, in the run {run.name!r},"
        spans: dict[str, tuple[float, float]] = {}
        overloads: dict[str, str] = {}
        try:
            for _, values in chunks:
                signals = play(dict(zip(rig.actuators, values.T, strict=True)))
                _widen(spans, signals)
                _widen(overall, signals)
                for timer in (each for each in timers if each.name in signals):
                    interval = rig.acquisition.block * len(values) / len(signals[timer.name])
                    if text := timer.update(signals[timer.name], interval):
                        overloads.setdefault(timer.name, text)
        except LabkitError as error:
            failed = True
            yield Finding("rehearsal", "fail", f"{where} {error}")
            continue
        for name, (low, high) in spans.items():
            limit = rig.limits.get(name)
            if text := (limit and breach(name, limit, low, high, abort=True)) or overloads.get(name):
                failed = True
                yield Finding("rehearsal", "fail", f"{where} {text}. Make the run's steps smaller or slower.")
            elif limit and (text := breach(name, limit, low, high, abort=False)):
                yield Finding("rehearsal", "warn", f"{where} {text}.")
        for level, text in clipping(rig, spans):
            failed |= level == "fail"
            yield Finding("rehearsal", level, f"{where} {text}")
        beyond = [
            f"{name} ({spans[name][0]:.2f} to {spans[name][1]:.2f})"
            for name, (low, high) in trained.items()
            if name in spans and max(low - spans[name][0], spans[name][1] - high) > 0.05 * (high - low)
        ]
        if beyond:
            text = (
                f"{where} the trained range does not cover {listed(beyond)}, so a slip could go unforeseen."
            )
            yield _RangeWarning("rehearsal", "warn", text)
    if not failed:
        shown = [
            f"{n} {overall[n][0]:.2f} to {overall[n][1]:.2f}" for n in ("P", "Q", "Vt", "It") if n in overall
        ]
        yield Finding("rehearsal", "pass", f"On {subject}, no run breaks an abort limit: {', '.join(shown)}.")


def _rehearse_variants(rig: Rig, plan: Plan) -> Iterator[Finding]:
    """A pole slip on any machine that the rig may have. A broken limit there would only be a trip."""
    variants = list_variants(rig)
    if get_nominal(rig):
        subject = f"a machine within {get_uncertainty(rig):.0%} of [machine] (machine.uncertainty)"
        advice = f"{command('plan', standard=True)} scales the plan to fit."
    else:
        weakest = variants[0].machine
        subject = f"the weakest plausible machine (xd = xq = {weakest.xd:g}, xe = {weakest.xe:g})"
        advice = "Or state the machine's own values in [machine]."
    for run, chunks in groupby(set_points(rig, plan), key=itemgetter(0)) if variants else ():
        players = [create_player(rig, tied, run) for tied in variants]
        try:
            for _, values in chunks:
                for play in players:
                    play(dict(zip(rig.actuators, values.T, strict=True)))
        except Slip as slip:
            yield Finding("rehearsal", "fail", f"On {subject}, in the run {run.name!r}, {slip} {advice}")
    if variants:
        yield Finding("rehearsal", "pass", f"On {subject}, no pole slips.")


def find_lasting_breaches(rig: Rig, signals: _Signals) -> dict[str, str]:
    """By signal, the limit that would trip if it stayed at its last value."""
    last = {name: values[-1:] for name, values in signals.items()}
    timers = [each for each in create_overload_timers(rig) if each.name in last]
    timed = {each.name: text for each in timers if (text := each.update(last[each.name], 2 * each.timeout))}
    texts = {
        name: (name in rig.limits and breach(name, rig.limits[name], x[0], x[0], abort=True))
        or timed.get(name)
        for name, x in last.items()
    }
    return {name: text for name, text in texts.items() if text}


def safe_field(rig: Rig) -> float:
    """The value at which the safe state leaves Efd."""
    return [step.value for step in rig.safe_state if step.actuator == "Efd"][-1]


def _rehearse_safe_state(rig: Rig, nominal: TiedMachine, plan: Plan) -> Iterator[Finding]:
    """Whether the machine stays in step on its way to the safe state, from the plan's heaviest load."""
    if "Pm" not in rig.actuators:
        return
    load = list(rig.actuators).index("Pm")
    heaviest = max(
        (values[values[:, load].argmax()] for _, values in set_points(rig, plan)), key=itemgetter(load)
    )
    start = dict(zip(rig.actuators, heaviest.tolist(), strict=True))
    try:
        path = dict(zip(rig.actuators, way_to_safety(rig, start).T, strict=True))
        at_rest = create_player(rig, nominal)({name: values[-1:] for name, values in path.items()})
        for text in find_lasting_breaches(rig, at_rest).values():
            yield Finding("rehearsal", "fail", f"In the safe state, {text}. Change [[safe_state]].")
        create_player(rig, nominal)(path)
    except Slip as slip:
        if slip.time:  # else the plan only passes through that point, and cannot rest on it
            text = (
                "On the nominal machine, a pole slips on the way to the safe state from "
                f"Pm = {start['Pm']:.2f}. In [[safe_state]], unload the shaft first and keep the field up."
            )
            yield Finding("rehearsal", "fail", text)
            return
    if not field_regulator(rig) and not Stability(rig).holds(
        start["Pm"], field := safe_field(rig), margin=1.0
    ):
        text = (
            f"The safe field, Efd = {field:g}, would not hold Pm = {start['Pm']:.2f} in step. If the shaft "
            "cannot be unloaded, labkit keeps the field up and raises the alarm. A watchdog or a person who "
            "lowers it first would make a pole slip."
        )
        yield Finding("rehearsal", "warn", text)


def _rehearse_open_circuit(rig: Rig, nominal: TiedMachine, key: str) -> Iterator[Finding]:
    """Whether the field of the safe state `key` keeps the limits with the breaker open."""
    safe = {step.actuator: np.array([step.value]) for step in getattr(rig, key)}
    run = PlannedRun(name="safe", role="test", duration=1.0, breaker="open")
    signals = create_player(rig, nominal, run)(safe)
    field = float(signals["Efd"][0])
    for text in find_lasting_breaches(rig, {"Vt": signals["Vt"]}).values():
        where = f"On the nominal machine, with the breaker open and the safe field Efd = {field:g},"
        advice = "bring dVref nearer to 0" if field_regulator(rig) else "give Efd a value near 1"
        yield Finding("rehearsal", "fail", f"{where} {text}. In [[{key}]], {advice}.")


def _widen(spans: dict[str, tuple[float, float]], signals: _Signals) -> None:
    for name, values in signals.items():
        low, high = spans.get(name, (math.inf, -math.inf))
        spans[name] = min(low, float(values.min())), max(high, float(values.max()))


def field_regulator(rig: Rig) -> NominalRegulator | None:
    """The regulator, if it is what sets the field."""
    return rig.regulator if "dVref" in rig.actuators and "Efd" not in rig.actuators else None


def create_player(rig: Rig, tied: TiedMachine, run: PlannedRun | None = None) -> MachinePlayer:
    return MachinePlayer(tied, rig.acquisition.block, run, field_regulator(rig))


def _on_line(rig: Rig, model: Predictor, name: str) -> bool:
    """Whether the input `name` follows from the model's own outputs and the line to the bus."""
    return (
        name == "Vt" and "Vt" not in rig.actuators and bool(rig.machine) and {"P", "Q"} <= set(model.outputs)
    )


class _ModelPlayer:
    """A model that takes Vt is closed around the nominal line, VB = |Vt - j xe (P - jQ) / Vt|."""

    def __init__(self, rig: Rig, model: Predictor) -> None:
        self._rig, self._model = rig, model
        self._u = np.array([np.mean(model.trained_range.get(name, (1.0, 1.0))) for name in model.inputs])
        self._line = next((k for k, name in enumerate(model.inputs) if _on_line(rig, model, name)), None)
        self._state: Array | None = None

    def __call__(self, inputs: _Signals) -> _Signals:
        model, block = self._model, self._rig.acquisition.block
        driven = [k for k, name in enumerate(model.inputs) if name in inputs]
        table = np.column_stack([inputs[model.inputs[k]] for k in driven])
        rows = (np.arange(math.ceil(len(table) * block * model.rate)) / (block * model.rate) + 1e-9).astype(
            int
        )
        history = np.empty((len(rows), len(model.inputs) + len(model.outputs)))
        with np.errstate(all="ignore"):
            for k, row in enumerate(rows.clip(max=len(table) - 1)):
                self._u[driven] = table[row]
                self._state, y = self._step()
                history[k] = *self._u, *y
                if not np.abs(y).max() < 10:
                    raise LabkitError("the outputs run away, as if a pole slipped. Make the steps smaller.")
        signals = inputs | dict(zip((*model.inputs, *model.outputs), history.T, strict=True))
        if {"P", "Q", "Vt"} <= set(signals):
            signals["It"] = np.hypot(signals["P"], signals["Q"]) / signals["Vt"]
        return signals

    def _step(self) -> tuple[Array, Array]:
        dynamics, machine, u = self._model.dynamics, self._rig.machine, self._u
        slope, before = 1.5, None  # of the bus voltage's error against Vt, for secant steps
        for _ in range(12):
            state, y = dynamics.step(dynamics.steady_state(u) if self._state is None else self._state, u)
            if self._line is None or machine is None:
                break
            Vt, P, Q = u[self._line], *(y[self._model.outputs.index(name)] for name in ("P", "Q"))
            error = abs(Vt - complex(getattr(machine, "re", 0), machine.xe) * complex(P, -Q) / Vt)
            if not abs(error := error - machine.bus_voltage) > 1e-5:
                break
            if before and error != before[1]:
                slope = (error - before[1]) / (Vt - before[0])
            before, u[self._line] = (Vt, error), Vt - error / slope
        return state, y

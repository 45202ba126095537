"""The `physical` method from end to end."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from labkit._arguments import argument
from labkit._typing import Array, Progress
from labkit._words import listed, suggest
from labkit.data import resample
from labkit.errors import InputError, LabkitError
from labkit.ident.fitting._training import Fit, Run, Settings, Training
from labkit.ident.model import _records
from labkit.ident.model._free_run import default_window, free_run
from labkit.ident.physical._dynamics import PhysicalDynamics
from labkit.ident.physical._equations import DRIVING, EFD, PM
from labkit.ident.physical._findings import Findings
from labkit.ident.physical._judge import goodness_of_fit, judge
from labkit.ident.physical._noise import sensor_noise
from labkit.ident.physical._notes import notes
from labkit.ident.physical._problem import Problem, pose
from labkit.ident.physical._search import DECISIVE, Contender, StructureSearch, choose, margin
from labkit.ident.physical._sheet import SYNONYMS, Sheet, contradicts_sheet, read_sheet
from labkit.ident.physical._signals import FORMS, form_of
from labkit.ident.physical._solve import Solution
from labkit.machine import FourthOrder, SalientPole, SixthOrder, Structure, structures

_UNJUDGED = Findings(verdict="does not fit", reason="", frequency_assumed=True, parameters=())
_USUAL: tuple[type[Structure], ...] = (FourthOrder, SalientPole, SixthOrder)
_LONGEST_RUN = 60.0  # s of each run that is simulated to judge the fit
_DRIFTING = 1e-3  # a smaller variation from run to run is not worth adapting to


def fit_physical(training: Training, progress: Progress) -> Fit:
    """Fit a generator's parameters to whichever of its signals each run holds. All are taken to be noisy."""
    settings = training.settings
    if form_of(training.inputs, training.outputs) is None:
        forms = "; or ".join(f"{listed(outputs)} from {listed(inputs)}" for inputs, outputs in FORMS)
        raise InputError(
            f"A physical model predicts {forms}. It cannot predict {listed(training.outputs)} from "
            f"{listed(training.inputs)}. Leave out {argument('inputs')} and {argument('outputs')}, and name "
            f"other columns with {argument('rename', {'Efd': 'COLUMN'})}. Or use the fuzzy method, which "
            "takes any signals."
        )
    sheet = read_sheet(settings.extra.get("machine"), settings.extra.get("fix"), training.nameplate)
    fit = _fit_with_priors(training, sheet, sheet.values, progress)
    if _get_findings(fit).verdict == "does not fit" and sheet.values.keys() - sheet.fixed:
        # A prior that is far from the machine's value can prevent a fit. The runs alone show which it is.
        findings = _get_findings(_fit_with_priors(training, sheet, (), progress))
        if contradicted := {e.name for e in findings.parameters if contradicts_sheet(e)}:
            names = [name for name in sheet.values if not {name, SYNONYMS.get(name)} & contradicted]
            fit = _fit_with_priors(training, sheet, names, progress)
    if fit is None:
        raise LabkitError(
            "No generator was found that stays in step on these runs. Check the signs and per-unit bases "
            "of the signals (Q is positive when over-excited) and any fixed values, or use the fuzzy "
            "method."
        )
    return fit


def _get_findings(fit: Fit | None) -> Findings:
    return fit.dynamics.findings if fit and isinstance(fit.dynamics, PhysicalDynamics) else _UNJUDGED


def _fit_with_priors(
    training: Training, sheet: Sheet, names: Collection[str], progress: Progress
) -> Fit | None:
    """Fit with the sheet's values of `names` as priors. Return None if no machine stays in step."""
    settings = training.settings
    values = {name: value for name, value in sheet.values.items() if name in names or name in sheet.fixed}
    allowed, tried = _structures(settings, sheet)
    progress("Preparing the runs", 0.0)
    problem = pose(training.recordings, settings.frequency or sheet.frequency)
    runs = [_cropped(run).at(problem.rate) for run in training.runs]
    search = StructureSearch(problem, replace(sheet, values=values), settings.seed, progress)
    search.search(tried, allowed)

    remaining = [candidate for candidate in search.candidates if candidate.structure in allowed]
    while remaining:
        chosen = choose(remaining, sheet.structure)
        model, *free = search.with_known_base(chosen.solution)
        if math.isfinite(error := _free_run_error(model, problem, training, runs)):
            break
        remaining.remove(chosen)
    else:
        return None
    best = choose(search.candidates, chosen.structure.structure)
    best = chosen if best.structure is chosen.structure else best
    # A structure that fits about as well has a say in the intervals.
    rivals = [each for each in search.candidates if _rivals(each, chosen, margin(search.candidates))]
    references = [model, *free, *(search.with_known_base(rival.solution)[0] for rival in rivals)]
    references = [search.with_tolerances(solution) for solution in references]
    findings, covariances = judge(
        model, references, goodness_of_fit(chosen, best, error), problem, sheet, settings.seed
    )
    rate = settings.rate or _accurate_rate(model, problem, training, runs)
    dynamics = _dynamics(
        model, problem, training, rate, findings=findings, data_sheet=sheet.to_dict(), **covariances
    )
    least = min(candidate.criterion for candidate in search.candidates)
    candidates = tuple(
        _records.Candidate(
            label=c.label,
            stage=0,
            error=math.exp(min((c.criterion - least) / model.count, 20)),
            chosen=c is chosen,
        )
        for c in search.candidates
    )
    remarks = notes(
        model,
        references[0],
        findings,
        problem,
        [rival.label for rival in rivals],
        known_base=model is not chosen.solution,
    )
    return Fit(dynamics, rate, (*sheet.notes, *remarks), _records.Diagnostics(candidates=candidates))


def _rivals(other: Contender, chosen: Contender, within: float) -> bool:
    """A variant or a simpler structure counts within the margin, and a richer one if it is not ruled out."""
    richer = other.structure.order > chosen.structure.order
    return other is not chosen and other.criterion < chosen.criterion + (DECISIVE if richer else within)


def _structures(settings: Settings, sheet: Sheet) -> tuple[list[type[Structure]], list[type[Structure]]]:
    """Those that may be chosen, and those that are fitted: the others show whether one would be better."""
    known, named = structures(), settings.extra.get("structure")
    name = getattr(named, "structure", named)
    if name is not None and name not in tuple(known):
        raise InputError(
            f"There is no machine structure {name!r}.{suggest(str(name), known)} Use one of: "
            f"{', '.join(known)}."
        )
    tried = list(dict.fromkeys([*_USUAL, *(known[each] for each in (name, sheet.structure) if each)]))
    allowed = [s for s in tried if name in (None, s.structure) and settings.order in (None, s.order)]
    if not allowed:
        raise InputError(
            f"The physical method has no {f'{name} ' if name else ''}structure of order {settings.order}. "
            f"Use 4, 5 for salient poles or 6 for a round rotor, or leave out {argument('order')} to let "
            "the data decide."
        )
    if not (allowed := [structure for structure in allowed if sheet.suits(structure)]):
        raise InputError(
            f"No structure that may be chosen has all of {listed(sorted(sheet.fixed))}. Leave some out of "
            f"{argument('fix')}."
        )
    return allowed, [structure for structure in tried if sheet.suits(structure)]


def _cropped(run: Run) -> Run:
    rows = slice(round(_LONGEST_RUN * run.rate))
    return Run(run.name, run.role, run.rate, run.u[rows], run.y[rows])


def _dynamics(
    solution: Solution, problem: Problem, training: Training, rate: float, **judged: Any
) -> PhysicalDynamics:
    values, levels, scale = solution.values, solution.levels, problem.scales["Efd"]
    like = max(problem.segments, key=lambda s: (s.recorded[EFD], s.recorded[PM], not s.open.any(), len(s)))
    noise = sensor_noise(like, levels)[:DRIVING, :DRIVING] * rate * like.dt
    noise[PM, PM] = noise[PM, PM] or noise[-1, -1]
    noise[EFD, EFD] /= scale**2
    seconds = float(
        np.mean([len(segment) * segment.dt for segment in problem.segments if not segment.steady])
    )
    field, shaft = (
        math.hypot(levels[f"{n} start"], levels[n] * math.sqrt(seconds)) for n in ("field", "shaft")
    )
    return PhysicalDynamics(
        machine=solution.space.structure.from_vector(solution.vectors[0]),
        rate=rate,
        inputs=training.inputs,
        outputs=training.outputs,
        field_gain=values["field_gain"] * scale,
        field_variation=field * (field > _DRIFTING),
        shaft_variation=shaft * (shaft > _DRIFTING / 5 and "Pm" in training.inputs),
        noise=noise.tolist(),
        **{name: values[name] for name in ("loss", "shaft_gain", "field_offset", "Pm_lag", "Efd_lag")},
        **{"findings": _UNJUDGED} | judged,
    )


def _outputs(solution: Solution, problem: Problem, training: Training, runs: list[Run], rate: float) -> Array:
    """Of all free runs at `rate`, at the problem's samples; NaN if the machine has slipped a pole."""
    dynamics, outputs = _dynamics(solution, problem, training, rate), []
    for run in runs:
        window = math.ceil(default_window(problem.rate, len(run) / problem.rate) * problem.rate)
        _, y, x = free_run(dynamics, rate, problem.rate, run.u, run.y[:window])[:3]
        held = np.isfinite(y).all() and np.abs(x[:, 0]).max() < math.pi
        outputs.append(_resampled(y, rate, problem.rate, len(run)) if held else np.full(run.y.shape, np.nan))
    return np.concatenate(outputs)


def _resampled(y: Array, rate: float, new_rate: float, rows: int) -> Array:
    return resample(np.pad(y, ((0, 2), (0, 0)), mode="edge"), rate, new_rate)[:rows]


def _free_run_error(solution: Solution, problem: Problem, training: Training, runs: list[Run]) -> float:
    """The RMS error of the outputs over their spread; NaN if the machine is no valid one, or loses step."""
    measured = np.concatenate([run.y for run in runs])
    try:
        error = _outputs(solution, problem, training, runs, 2 * problem.rate) - measured
    except ValidationError:  # a fixed value may lie on the wrong side of a fitted one
        return math.nan
    noise = np.var(np.diff(measured, axis=0), axis=0).sum() / 2
    return math.sqrt(max(np.mean(error**2, axis=0).sum() - noise, 0) / (measured.var(axis=0).sum() + 1e-12))


def _accurate_rate(solution: Solution, problem: Problem, training: Training, runs: list[Run]) -> float:
    """The lowest rate whose free runs are about as good as any.

    A higher rate follows steps more closely, but it also passes more of the noise in Vt on to Q.
    """
    measured, rates = np.concatenate([run.y for run in runs]), problem.rate * np.array([0.5, 1, 2, 4])
    rates = rates[(rates >= 10 * problem.swing) | (rates >= problem.rate)]
    errors = np.array(
        [
            np.mean((_outputs(solution, problem, training, runs, rate) - measured) ** 2, axis=0)
            for rate in rates
        ]
    )
    cost = np.nan_to_num(np.log(errors).mean(axis=1), nan=np.inf)
    return float(rates[np.argmax(cost <= cost.min() + 0.02)])

"""`identify`: from recordings to a model with its evidence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from labkit._arguments import argument
from labkit._typing import Array, Progress, silent
from labkit._words import listed
from labkit.data import ReadOptions, Recording
from labkit.data._internal import Sources, interpolate, signal_name
from labkit.errors import Cancelled, InputError, LabkitError
from labkit.ident._choices import applies, check_settings, check_signals, completed, read_runs
from labkit.ident._method import Signals, loaded
from labkit.ident._methods import get_method
from labkit.ident._model import Model
from labkit.ident.evidence._range import coverage, find_excursions
from labkit.ident.evidence._scoring import scorable, score, trace
from labkit.ident.evidence._shifts import apparent_shifts
from labkit.ident.fitting._excitation import check_movement, shortcuts
from labkit.ident.fitting._sources import as_runs, once_each, split, trained_on
from labkit.ident.fitting._spectrum import noise_levels
from labkit.ident.fitting._training import Fit, Run, Settings, Training
from labkit.ident.model._dynamics import Dynamics
from labkit.ident.model._reading import remembering
from labkit.ident.model._records import Origin, ReadOnly
from labkit.ident.numerics._clustering import thin
from labkit.machine._internal import INPUTS, OUTPUTS


def identify(
    sources: Sources,
    *,
    inputs: str | Sequence[str] = INPUTS,
    outputs: str | Sequence[str] = OUTPUTS,
    tune: Sources = (),
    test: Sources = (),
    method: str = "fuzzy",
    order: int | None = None,
    rules: int | None = None,
    rate: float | None = None,
    markov: int | None = None,
    frequency: float | None = None,
    seed: int = 0,
    options: ReadOptions | None = None,
    progress: Progress = silent,
    **extra: Any,
) -> Model:
    """Identify a dynamic model from recordings, and score its free run on each of them.

    Parameters
    ----------
    sources : path, Campaign, Recording, DataFrame, or a sequence of them
        The training runs. A campaign brings its own roles; any other source is a ``local`` run.
    inputs, outputs : str or sequence of str, optional
        The signals, as a sequence or with commas between them. A signal is a column's name, or
        ``"name=column"``. If both are left as they are, a method may choose from the signals that it finds.
    tune : like `sources`, optional
        Training runs that sweep the whole operating range.
    test : like `sources`, optional
        Held-out runs. They are scored, and never reach the fit.
    method : str, optional
        ``"fuzzy"``, ``"linear"``, ``"emami"``, ``"physical"``, ``"fractional"``, ``"regulator"``, or
        another of `labkit.ident.methods`.
    order, rules, markov : int, optional
        The numbers of states, rules and Markov parameters. By default the data decide.
    rate : float, optional
        The model's sample rate in hertz. By default the data decide.
    frequency : float, optional
        The mains frequency in hertz.
    seed : int, optional
        On one computer, the same data and seed give the same model.
    options : ReadOptions, optional
        How to read the files.
    progress : callable, optional
        ``progress(stage, fraction)`` is called throughout. It may raise `Cancelled`.
    **extra
        The other options that the method declares.

    Returns
    -------
    Model
        Read its `notes` before you rely on it.

    Examples
    --------
    >>> model = labkit.identify("datasets/example", method="linear", order=3)
    >>> model.inputs, model.outputs, model.order
    (('Pm', 'Efd', 'Vt'), ('P', 'Q'), 3)
    """
    declared = get_method(method)
    settings = check_settings(
        declared, seed, order=order, rules=rules, rate=rate, markov=markov, frequency=frequency, **extra
    )
    inputs, outputs = check_signals(inputs, outputs)
    signals, own = [*inputs, *outputs], declared.signals

    progress("Reading the runs", 0.0)
    recordings = _read({None: sources, "tune": tune, "test": test}, signals, own, options)
    tables = [each for each in recordings if each.time is None and each.role != "test"]
    if not (recordings := [each for each in recordings if each.time is not None]):
        raise InputError(
            "There are only tables of steady states, which show no dynamics. Add a run that was recorded "
            "against time, such as a step in the field voltage."
        )
    if own and (*inputs,) == INPUTS and (*outputs,) == OUTPUTS:
        inputs, outputs = loaded(own.choose)([each for each in recordings if each.role != "test"])
        signals = [*inputs, *outputs]
    inputs, outputs = tuple(map(signal_name, inputs)), tuple(map(signal_name, outputs))
    recordings = completed(own, recordings, inputs, outputs, settings.extra)
    recordings, origins = _distinct(recordings, outputs[0])

    runs, segments, notes = list[Run](), list[Recording](), [n for table in tables for n in table.notes]
    for recording in recordings:
        parts = split(recording, rate)
        segments += parts.segments * (recording.role != "test")
        notes += parts.notes
        if applies(own, recording, inputs, outputs):
            found, faults = as_runs(parts.segments, inputs, outputs)
            runs, notes = runs + found, notes + faults
        elif recording.role == "test":
            notes.append(f"{recording.origin} is not scored, because this model cannot simulate it.")
    fitted = tuple(run for run in runs if run.role != "test")
    if not fitted:
        fix = (
            f"Add one that has these signals, or choose other {argument('inputs')} and {argument('outputs')}."
        )
        if absent := [name for name in inputs + outputs if not any(name in each for each in recordings)]:
            pairs = argument("rename", dict.fromkeys(absent, "COLUMN"))
            fix = f"No file has {listed(absent)}. Say which column holds each signal with {pairs}."
        raise InputError(f"No training run suits a model of {listed(outputs)} from {listed(inputs)}. {fix}")
    if rate is not None and rate > 1.01 * (fastest := max(run.rate for run in fitted)):
        raise InputError(
            f"{argument('rate')} is {rate:g}, but the runs were recorded at {fastest:g} S/s. "
            "Give that or less, or leave it out."
        )
    if frequency is None:
        mains = [recording.provenance.frequency for recording in recordings]
        mains += [options.nameplate.frequency] if options and options.nameplate else []
        settings = replace(settings, frequency=next(filter(None, mains), None))
    units = _units(recordings)
    nameplates = [options.nameplate if options else None, *(each.provenance.nameplate for each in recordings)]
    nameplate = next(filter(None, nameplates), None)
    training = Training(fitted, inputs, outputs, units, settings, (*segments, *tables), nameplate)
    if declared.needs_excitation:
        check_movement(training)

    with threadpool_limits(1):  # small matrices gain nothing from threads, and the result must not vary
        fit = loaded(declared.fit)(training, lambda stage, fraction: progress(stage, 0.03 + 0.87 * fraction))
        model = Model(
            method=method,
            inputs=inputs,
            outputs=outputs,
            units={name: units[name] for name in inputs + outputs},
            rate=fit.rate,
            dynamics=fit.dynamics,
            baseline=fit.baseline or _baseline(training, fit, progress) if declared.has_baseline else None,
            noise=dict(zip(inputs + outputs, noise_levels(fitted, fit.rate).tolist(), strict=True)),
            expected_error={name: float(error) for name, error in (fit.expected_error or {}).items()},
            expected_from=fit.expected_from if fit.expected_error else None,
            sources=origins,
            diagnostics=fit.diagnostics,
            notes=(*notes, *fit.notes),
        )
        model = remembering(model, [*signals, *(own.steady if own and tables else ())], options)
        return _with_evidence(model, runs, progress, unstable=fit.unstable)


def _units(recordings: Sequence[Recording]) -> dict[str, str]:
    """Each signal's unit in the first recording that has it."""
    return {
        name: unit for each in recordings[::-1] for name, unit in zip(each.names, each.units, strict=True)
    }


def _read(
    given: dict[Any, Sources], signals: Sequence[str], own: Signals | None, options: ReadOptions | None
) -> list[Recording]:
    """The recordings with their roles. What a campaign or the caller calls a test run stays one."""
    found: list[Recording] = []
    for role, sources in given.items():
        if isinstance(sources, list | tuple) and not sources:
            continue
        for recording in read_runs(sources, signals, own, _units(found), options):
            stated = recording.role or recording.provenance.role or "local"
            found.append(replace(recording, role="test" if stated == "test" else role or stated))
    if all(recording.role == "test" for recording in found):
        _refuse_only_tests(found)
    return found


def _refuse_only_tests(tests: Sequence[Recording]) -> None:
    what = f"There are only test runs ({listed(run.name for run in tests)})" if tests else "There are no runs"
    raise InputError(f"{what}, and a model is fitted to local and tune runs. Give one or more of those.")


def _distinct(recordings: Sequence[Recording], output: str) -> tuple[list[Recording], tuple[Origin, ...]]:
    """Each recording once, with its fingerprint. No test run may overlap a training run."""
    found = once_each(recordings, output)
    origins = tuple(origin for _, origin in found)
    tests = [(recording, origin) for recording, origin in found if origin.role == "test"]
    if len(tests) == len(found):
        _refuse_only_tests([recording for recording, _ in tests])
    for recording, origin in tests:
        if other := trained_on(recording, origin, output, origins):
            raise InputError(
                f"{recording.origin} is a test run, but its rows are also in the training run "
                f"{other.name}, so its score would prove nothing. Leave it out of the training files, or "
                "test on another."
            )
    return [recording for recording, _ in found], origins


def _baseline(training: Training, fit: Fit, progress: Progress) -> Dynamics | None:
    """The linear model that the scores stand beside."""
    linear = replace(training, settings=Settings(rate=fit.rate, seed=training.settings.seed))
    try:
        check_movement(linear)
        return loaded(get_method("linear").fit)(
            linear, lambda _, fraction: progress("Fitting the linear model to compare", 0.9 + 0.05 * fraction)
        ).dynamics
    except Cancelled:
        raise
    except LabkitError:  # runs that suit the method but no linear model: the scores stand alone
        return None


def _with_evidence(model: Model, runs: Sequence[Run], progress: Progress, *, unstable: bool) -> Model:
    """The model with its trained range, its scores and what the user should know about them."""
    resampled, wideband, notes = list[Run](), list[Array](), list(model.notes)
    for run in runs:
        progress("Scoring the free runs", 0.95)
        if scorable(even := run.at(model.rate), model.rate):
            resampled.append(even)
            if run.role != "test":
                wideband.append(_wideband(run, even))
        else:
            notes.append(f"{run.name} is too short to score at {model.rate:g} S/s.")
    fitted = [run for run in resampled if run.role != "test"]
    if not fitted:
        raise InputError(f"The runs are too short for a model at {model.rate:g} S/s. Record for longer.")
    model = replace(coverage(model, fitted), wideband_noise=_rms(model, np.vstack(wideband) ** 2))
    if get_method(model.method).signals is None:  # or else the method has chosen its inputs
        notes += shortcuts(fitted, model.inputs, model.outputs, "the training runs")

    scores, squares = list(model.scores), list[Array]()
    for number, run in enumerate(resampled):
        progress("Scoring the free runs", 0.95 + 0.05 * number / len(resampled))
        traces = trace(model, run)
        scores += score(traces, run.name, model.outputs, held_out=run.role == "test")
        if run.role == "test":
            excursions = find_excursions(model, traces.time, np.hstack([run.u, run.y]))[0]
            notes += [f"{run.name}: {excursion}" for excursion in excursions]
            if traces.diverged is not None and not unstable:
                notes.append(
                    f"The model diverges at {traces.diverged:.4g} s of {run.name}. Do not rely on it."
                )
        elif traces.diverged is None:
            squares.append(np.where(traces.scored, traces.residual**2, np.nan))
        elif not unstable:
            others = f"{argument('method')}, {argument('order')} or {argument('seed')}"
            raise LabkitError(
                f"The {model.method} model diverges at {traces.diverged:.4g} s of its own training run "
                f"{run.name}, so it was not kept. Try another {others}."
            )
    model = replace(model, scores=tuple(scores), notes=tuple(dict.fromkeys(notes)))
    if not squares:
        return model
    model = replace(model, residuals=_rms(model, np.vstack(squares)))
    found = {"flaws": ReadOnly(apparent_shifts(model, fitted))}
    return replace(model, diagnostics=model.diagnostics.model_copy(update=found))


def _wideband(run: Run, resampled: Run) -> Array:
    """What the resampling took from the outputs, at a few thousand of the run's rows."""
    rows = thin(np.arange(int((len(resampled) - 1) * run.rate / resampled.rate)).clip(max=len(run) - 1), 5000)
    return np.asarray(run.y[rows] - interpolate(resampled.y, rows * resampled.rate / run.rate))


def _rms(model: Model, squares: Array) -> dict[str, float]:
    return dict(zip(model.outputs, np.sqrt(np.nanmean(squares, axis=0)).tolist(), strict=True))

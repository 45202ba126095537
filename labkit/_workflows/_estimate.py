"""`estimate`: a model's states, filtered outputs and unmeasured inputs along a recording."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labkit import _toml
from labkit._arguments import argument, command
from labkit._files import user_path
from labkit._typing import Progress, StrPath, silent
from labkit._words import listed, suggest
from labkit._workflows._estimate_kinds import EstimateColumn, Kind, Tuning, kind_of
from labkit._workflows._estimate_rows import EvenSegment, even_segments, on_rows
from labkit._workflows._estimation import Estimation
from labkit.daq import Rig
from labkit.data import ReadOptions, Recording, gather
from labkit.data._internal import Source, distinct
from labkit.errors import InputError
from labkit.estimators import InnovationTest
from labkit.estimators._internal import TEST_SECONDS, FilterDiverged, _checks, innovation_test
from labkit.ident import Model, load_model
from labkit.ident._internal import Run, misfit_notes, noise_levels, options_for
from labkit.machine import Machine

_NOISIER = 1.5  # times the model's level, beyond which a file's sensors are taken to be other ones
_ANGLES = ("delta", "margin")


class _Attempt(NamedTuple):
    tuning: Tuning
    columns: list[list[EstimateColumn]]  # of each segment
    test: InnovationTest


def estimate(
    model: Model | Rig | Machine | StrPath,
    source: Source,
    *,
    filter: str | None = None,
    unknown: str | Sequence[str] = (),
    noise: Mapping[str, float] | None = None,
    wander: Mapping[str, float] | None = None,
    options: ReadOptions | None = None,
    progress: Progress = silent,
) -> Estimation:
    """Run a Kalman filter along one recording, with the noise levels of the model's own fit.

    Every model gives its filtered outputs. A physical model or a nominal machine also gives the load angle
    `delta` (rad, against the bus), the speed deviation `dw`, e'q as `eq1`, the bus voltage `VB` and the
    `margin` to the stability limit. Missing measurements are skipped.

    Parameters
    ----------
    model : Model, Rig, Machine or path
        A rig stands for its nominal machine.
    source : Recording or path
        One run.
    filter : str, optional
        "ekf" (the default), "ukf" or "ckf". A fractional model has its own filters.
    unknown : str or sequence of str
        Inputs to estimate, as a list or as in ``"Pm,Efd"``. An input that the recording lacks is always
        estimated.
    noise : mapping of str to float, optional
        Replaces the standard deviation of a signal's sensor, in one row of the recording.
    wander : mapping of str to float, optional
        Replaces the process noise of an unknown input: the standard deviation of its change in one second.
        A larger value follows the input faster. A smaller one gives a smoother estimate.
    options : ReadOptions, optional
        How to read a file.
    progress : callable, optional
        Called with the name of the stage and the fraction done.

    Returns
    -------
    Estimation

    Examples
    --------
    >>> from labkit.machine import FourthOrder
    >>> found = labkit.estimate(FourthOrder(), "datasets/example/test.csv", unknown="Pm,Efd")
    >>> found.unknown, found.recording.names[:2]
    (('Pm', 'Efd'), ('delta', 'delta_sd'))
    """
    subject, options = _load(model, options or ReadOptions())
    kind = kind_of(subject)
    name = _checks.choice("filter", filter or kind.filters[0], kind.filters, " for this model")
    progress("Reading the run", 0.0)
    recording, absent, notes = _read(kind, source, unknown, options)
    unbroken = () if kind.rate is None else tuple(name for name in kind.inputs if name not in absent)
    parts, remarks = even_segments(recording, kind.names, unbroken, kind.rate)
    rate, recorded = parts[0].rate, recording.rate or parts[0].rate
    _checks.levels("noise", kind.noise(rate), noise)
    _checks.levels("wander", kind.wander(absent), wander)
    averaging = math.sqrt(min(rate / recorded, 1.0))
    given = {signal: level * averaging for signal, level in (noise or {}).items()}

    tuning = Tuning(name, absent, given, wander or {})
    try:
        found, changes = _best_attempt(kind, parts, tuning, progress)
    except FilterDiverged:
        raise InputError(
            f"The filter diverged on {recording.origin}. Check that its signals are those of the model, in "
            f"the same units, and with {command('validate')} that they stay within its trained range."
        ) from None
    table = _tabulate(kind, recording, parts, found)
    misfit = misfit_notes(subject) if isinstance(subject, Model) else []
    notes = [*misfit, *notes, *remarks, *changes, *_warnings(subject, table, found)]
    progress("Done", 1.0)
    return Estimation(
        recording=replace(table, notes=tuple(dict.fromkeys(notes))),
        test=replace(found.test, suspect=table.values[:, -1] == 1),
        filter=name,
        unknown=absent,
    )


def _load(
    model: Model | Rig | Machine | StrPath, options: ReadOptions
) -> tuple[Model | Machine, ReadOptions]:
    """The model or the nominal machine. A rig also brings the bases for a file that is not in per unit."""
    if isinstance(model, Machine):
        return model, options
    if isinstance(model, Model):
        return model, options_for(model, options)
    if not isinstance(model, Rig):
        path = user_path(model)
        is_toml = path.suffix.lower() == ".toml" and path.is_file()
        if not (is_toml and "nameplate" in _toml.parse(_toml.read_text(path), str(path))):
            return _load(load_model(path), options)
        model = Rig.load(path)
    if model.nominal is None:
        raise InputError(
            f"{model.origin} has no [machine] table. Add the nominal parameters there, or give a model from "
            f"{command('identify', method='physical')}."
        )
    if options.nameplate is None:
        options = replace(options, nameplate=model.nameplate, channels=model.channels)
    return model.nominal, options


def _read(
    kind: Kind, source: Source, unknown: str | Sequence[str], options: ReadOptions
) -> tuple[Recording, tuple[str, ...], list[str]]:
    """The recording, the inputs to estimate, and notes."""
    given = unknown.split(",") if isinstance(unknown, str) else unknown
    declared = [name.strip() for name in given if name.strip()]
    for name in declared:
        if name not in kind.inputs:
            raise InputError(
                f"{argument('unknown')} names {name!r}, which is not an input that can be estimated."
                f"{suggest(name, kind.inputs)} Choose among {listed(kind.inputs)}."
            )
    wanted = [name for name in kind.inputs if name not in declared]
    recording, *others = gather(source, kind.outputs, optional=wanted, units=kind.units, options=options)
    if others:
        raise InputError(f"{source} holds {len(others) + 1} runs. Name the file of one of them.")
    absent = tuple(name for name in kind.inputs if name not in recording.names)
    if len(absent) > len(kind.outputs):
        raise InputError(
            f"{recording.origin}: {listed(absent)} cannot all be estimated from {listed(kind.outputs)}. At "
            f"most {len(kind.outputs)} of the inputs can be unknown. If a column has another name, use "
            f"{argument('rename')}."
        )
    notes = [
        f"{recording.origin} has no {name}, so it is estimated. If it is there under another name, use "
        f"{argument('rename', {name: 'COLUMN'})}."
        for name in absent
        if name not in declared
    ]
    return recording, absent, [*recording.notes, *notes]


def _best_attempt(
    kind: Kind, parts: list[EvenSegment], tuning: Tuning, progress: Progress
) -> tuple[_Attempt, list[str]]:
    """Use the model's noise levels if they pass the innovation test, or else the least change that helps."""
    rate, total = parts[0].rate, sum(len(part.values) for part in parts)

    def attempt(tuning: Tuning, stage: str) -> _Attempt:
        results, done = [], 0
        for part in parts:
            first, share = done / total, len(part.values) / total
            results.append(
                kind.follow(part.values, rate, tuning, lambda f: progress(stage, first + share * f))  # noqa: B023
            )
            done += len(part.values)
        columns, innovations = zip(*results, strict=True)
        window = 50 if kind.rate else max(10, round(rate * TEST_SECONDS))
        return _Attempt(tuning, list(columns), innovation_test(np.vstack(innovations), window))

    found, notes = attempt(tuning, "Filtering"), []
    if not found.test.trusted and (noisier := _noisier_sensors(kind, parts, tuning)):
        found = attempt(tuning._replace(noise={**tuning.noise, **noisier}), "Filtering with the file's noise")
        notes.append(
            f"The sensors of {listed(noisier)} are noisier than those that the model was made with, so the "
            f"filter took their levels from this file. {argument('noise')} sets them."
        )
    usual = {name: level for name, level in kind.wander(tuning.unknown).items() if name not in tuning.wander}
    for factor in kind.wander_factors if usual and not found.test.trusted else ():
        quick = {name: factor * level for name, level in usual.items()}
        other = attempt(
            found.tuning._replace(wander={**tuning.wander, **quick}), "Filtering with a faster input"
        )
        if other.test.trusted:
            found, taken = other, {name: float(f"{level:.3g}") for name, level in quick.items()}
            notes.append(
                f"The run fits only if {listed(quick)} can move fast, so the filter took "
                f"{argument('wander', taken)}."
            )
            break
    test = found.test
    for inflation in kind.inflations:
        if found.test.trusted or math.isnan(found.test.ratio):
            break
        found = attempt(found.tuning._replace(inflation=inflation), "Filtering with more process noise")
        # Any run fits a little worse than the training runs, so only the first factor counts for the test.
        test = found.test if inflation == kind.inflations[0] else test
    if found.tuning.inflation > 1:
        notes.append(
            f"The model fits this run worse than its training runs, so the filter allowed for errors "
            f"{found.tuning.inflation:g} times as large. {command('validate')} shows where."
        )
    return found._replace(test=test), notes


def _noisier_sensors(kind: Kind, parts: list[EvenSegment], tuning: Tuning) -> dict[str, float]:
    """The noise in the file itself, where that is well above the model's and the user has not set it."""
    part = max(parts, key=lambda part: len(part.values))
    if len(part.values) < 128:
        return {}
    run = Run("", "test", part.rate, part.filled[:, :0], part.filled)
    levels = dict(zip(kind.names, noise_levels([run], part.rate).tolist(), strict=True))
    return {
        name: levels[name]
        for name, own in kind.noise_floor(part.rate).items()
        if levels[name] > _NOISIER * own and name not in tuning.noise
    }


def _tabulate(kind: Kind, recording: Recording, parts: list[EvenSegment], found: _Attempt) -> Recording:
    time = recording.time
    assert time is not None
    names: list[str] = []
    units: list[str] = []
    for name, _, sd in found.columns[0]:
        names += [name] if sd is None else [name, f"{name}_sd"]
        unit = kind.units.get(name, "") if kind.rate else "rad" if name in _ANGLES else "pu"
        units += [unit] * (len(names) - len(units))
    values, done = np.full((len(time), len(names) + 1), np.nan), 0
    for part, columns in zip(parts, found.columns, strict=True):
        count, positions = len(part.values), (time - part.start) * part.rate
        margin = 0.75 * part.rate / (recording.rate or part.rate)  # of a row, in samples
        rows = (positions > -margin) & (positions < count - 1 + max(margin, 1 - 1e-3))
        signals = [
            on_rows(signal, positions[rows], smooth=kind.rate is not None and signal is column.values)
            for column in columns
            for signal in (column.values, column.sd)
            if signal is not None
        ]
        suspect = found.test.suspect[done + np.rint(positions[rows]).astype(int).clip(0, count - 1)]
        values[rows], done = np.column_stack([*signals, suspect]), done + count
    names = distinct([*names, "suspect"], [""] * (len(names) + 1))
    if np.isnan(values[:, 0]).all():
        raise InputError(
            f"{recording.origin} has no row in which a machine is running: the filter needs Vt, P and Q in "
            "per unit, with Vt above 0.2. Check their bases, or convert them with "
            f"{argument('nameplate')}."
        )
    return Recording(time=time, values=values, names=tuple(names), units=(*units, ""), name=recording.name)


def _warnings(subject: Model | Machine, table: Recording, found: _Attempt) -> Iterator[str]:
    assert table.time is not None
    if (empty := np.isnan(table.values[:, 0])).any():
        yield (
            f"No estimate in {empty.sum()} of the rows, the first at {table.time[empty.argmax()]:.6g} s: "
            "there was a long gap, or no machine running in step. The filter restarts after each."
        )
    if not isinstance(subject, Model):
        yield "The parameters are nominal ones. The standard deviations allow for an error of 10% in each."
    elif (findings := subject.dynamics.summary()).get("frequency_assumed"):
        yield (
            f"The model assumes {findings['frequency']:g} Hz mains. If that is wrong, dw is off in "
            "proportion, and nothing else changes."
        )
    if not found.test.trusted and (suspect := table.values[:, -1] == 1).any():
        yield (
            f"Do not trust the rows marked suspect, the first at {table.time[suspect.argmax()]:.6g} s. "
            f"Look for a faulty sensor, or run {command('validate')}. To ignore an input's sensor, name the "
            f"input in {argument('unknown')}."
        )

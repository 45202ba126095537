"""Jobs for the Identify and Model pages. They run in another process, and hand back only what is drawn."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import labkit
from labkit._plot import peaks
from labkit._typing import Array, Progress
from labkit.data import Campaign, ReadOptions, Recording, gather, inspect
from labkit.data._internal import Role, SignalRequest, files_in, find_take, is_campaign, read_file
from labkit.errors import InputError
from labkit.ident import Method, get_method
from labkit.machine._internal import SIGNAL_TABLE

if TYPE_CHECKING:
    from labkit.ident import Chart, Model, RunEvidence, Table, Validation
    from labkit.ident.evidence import ModeSweep, RuleBase
    from labkit.report._internal import Summary


@dataclass(eq=False, kw_only=True)
class RunSource:
    """A file, a part of one or a campaign's run, with what the user has chosen for it.

    `sketch` is a thinned copy to draw. There is none if the source cannot be read, and `remark` says why.
    A source with no `role` is left out.
    """

    path: Path
    part: str | None = None
    take: int = 0
    """The number of a campaign's take."""
    outdated: bool = False
    """Whether the plan has changed that take's run since."""
    name: str
    role: Role | None = "local"
    start: float | None = None
    end: float | None = None
    sketch: Recording | None = None
    remark: str = ""

    @property
    def whole(self) -> tuple[float, float]:
        """The first and last time."""
        time = None if self.sketch is None else self.sketch.time
        return (float(time.min()), float(time.max())) if time is not None and len(time) else (0.0, 0.0)

    @property
    def span(self) -> tuple[float, float]:
        """The times between which it is used."""
        first, last = self.whole
        return first if self.start is None else self.start, last if self.end is None else self.end


class FitRequest(NamedTuple):
    """The data for a fit. `options.rename` maps the `signals` to columns.

    `inputs` and `outputs` are empty if the method chooses them.
    """

    sources: Sequence[RunSource]
    signals: Sequence[str]
    inputs: Sequence[str]
    outputs: Sequence[str]
    options: ReadOptions


@dataclass(frozen=True, eq=False)
class ModelEvidence:
    """A model with all that its page shows. `activations[run][base]` is (samples, rules)."""

    model: "Model"
    bases: "tuple[RuleBase, ...]"
    modes: "ModeSweep | None"
    summary: "Summary"
    tables: "tuple[Table, ...]"
    charts: "tuple[Chart, ...]"
    views: "dict[str, tuple[Chart, ...]]"
    validation: "Validation | None" = None
    activations: list[list[Array]] = field(default_factory=list)

    def same_run(self, run: "RunEvidence", outputs: Sequence[str]) -> "RunEvidence | None":
        """This model's evidence on another's run: it has the same name, and the same measured `outputs`."""
        shared = next((name for name in outputs if name in self.model.outputs), None)
        for own in self.validation.runs if self.validation else ():
            if shared and own.name == run.name:
                theirs = run.traces.measured[:, outputs.index(shared)]
                ours = own.traces.measured[:, self.model.outputs.index(shared)]
                # The two may have been filtered to different rates.
                if np.std(np.interp(run.traces.time, own.traces.time, ours) - theirs) <= 0.3 * np.std(theirs):
                    return own
        return None


def survey(path: Path, options: ReadOptions) -> list[RunSource]:
    """The sources in a file, a folder of files or a campaign."""
    path = path.parent if path.name == "campaign.json" else path
    if is_campaign(path):
        campaign = Campaign.open(path)
        if not campaign.best:
            raise InputError(f"{path} has no runs yet. Record some first.")
        return [
            replace(
                _source(path, take.name, campaign.load(take), take.role if take.usable else None),
                take=take.number,
                outdated=bool(take.outdated),
            )
            for take in campaign.best.values()
        ]
    if path.is_dir():
        return [source for file in files_in(path) for source in survey(file, options)]
    try:
        return [_read(path, None, options)]
    except InputError:
        if len(parts := inspect(path, replace(options, nameplate=None, channels={})).parts) < 2:
            raise
    return [replace(_read_or_explain(path, part, options), role=None) for part in parts]


def fit(request: FitRequest, settings: Mapping[str, Any], *, progress: Progress) -> ModelEvidence:
    from labkit.ident._internal import remembering

    runs = _recordings(request, get_method(settings["method"]), progress)
    named: dict[str, Any] = {"inputs": request.inputs, "outputs": request.outputs} if request.inputs else {}
    model = labkit.identify(
        runs,
        options=ReadOptions(nameplate=request.options.nameplate),  # it also gives the mains frequency
        progress=lambda stage, fraction: progress(stage, 0.9 * fraction) if fraction < 1 else None,
        **named,
        **settings,
    )
    model = remembering(model, request.signals, request.options)
    return _validated(model, runs, lambda stage, fraction: progress(stage, 0.9 + 0.1 * fraction))


def validate(model: "Model", request: FitRequest, *, progress: Progress) -> ModelEvidence:
    from labkit.ident._internal import method_of, options_for

    shown = {name: name for name in request.signals}  # the page's choices hold
    options = options_for(model, replace(request.options, rename=shown | dict(request.options.rename)))
    method, signals = method_of(model.method), model.inputs + model.outputs
    if method and method.signals:  # it may derive one of the model's signals from another
        signals = (*method.signals.required, *method.signals.optional)
    request = request._replace(signals=signals, options=options)
    return _validated(model, _recordings(request, method, progress), progress)


def load(path: Path) -> ModelEvidence:
    return _evidence(labkit.load_model(path))


def save(model: "Model", path: Path) -> list[str]:
    """Like the other tasks that write, it returns what the user should know about the file."""
    model.save(path, force=True)
    return []


def export(model: "Model", path: Path, **keywords: Any) -> list[str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        labkit.export(model, path, force=True, **keywords)
    return [str(each.message) for each in caught if each.category is UserWarning]


def report(subject: "Validation | Model", path: Path) -> list[str]:
    labkit.write_report(subject, path, force=True)
    return []


def _read(path: Path, part: str | None, options: ReadOptions) -> RunSource:
    # In the file's own units, since the per-unit bases apply only once the columns are mapped.
    recording = read_file(path, replace(options, part=part), SignalRequest(optional=list(SIGNAL_TABLE)))
    role: Role | None = "test" if "test" in path.stem.lower().replace("_", "-").split("-") else "local"
    if member := find_take(path):
        role = member[1].role if member[1].usable else None
    return _source(path, part, recording, role)


def _read_or_explain(path: Path, part: str, options: ReadOptions) -> RunSource:
    try:
        return _read(path, part, options)
    except InputError as error:
        return RunSource(path=path, part=part, name=f"{path.name}: {part}", remark=str(error))


def _source(path: Path, part: str | None, recording: Recording, role: Role | None) -> RunSource:
    notes, time = list(recording.notes), recording.time
    if time is None:
        notes = ["It has no time. Give its sample rate under Reading options."]
    time, values = peaks(np.arange(len(recording), dtype=float) if time is None else time, recording.values)
    name = recording.name if path.is_dir() else f"{path.name}: {part}" if part else path.name
    sketch = replace(recording, time=time, values=values)
    return RunSource(path=path, part=part, name=name, role=role, sketch=sketch, remark=" ".join(notes))


def _recordings(request: FitRequest, method: Method | None, progress: Progress) -> list[Recording]:
    required = method.signals.required if method and method.signals else request.signals
    optional, runs = [name for name in request.signals if name not in required], []
    for source in request.sources:
        progress(f"Reading {source.name}", 0.0)
        options = replace(request.options, part=source.part, start=source.start, end=source.end)
        (run,) = gather(source.path, required, optional=optional, options=options)
        runs.append(replace(run, role=source.role))
    return runs


def _evidence(model: "Model", validation: "Validation | None" = None) -> ModelEvidence:
    from labkit.gui.model._views import model_views
    from labkit.ident.evidence import rule_bases, sweep_modes
    from labkit.report._internal import summarise

    bases, runs = rule_bases(model), validation.runs if validation else ()
    summary = summarise(model, validation.scores if validation else model.scores, validation)
    activations = [[base.activations(run.traces) for base in bases] for run in runs]
    tables, charts = model.dynamics.tables(), model.dynamics.charts()
    views = model_views(model, validation)
    return ModelEvidence(
        model, bases, sweep_modes(model), summary, tables, charts, views, validation, activations
    )


def _validated(model: "Model", runs: Sequence[Recording], progress: Progress) -> ModelEvidence:
    mapped = ReadOptions(rename={name: name for name in model.columns})  # the runs are mapped already
    return _evidence(model, labkit.validate(model, runs, options=mapped, progress=progress))

"""What a file, a folder or a campaign holds, and whether it is fit to use."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labkit._arguments import argument
from labkit._typing import StrPath
from labkit._words import aligned, counted
from labkit.data._campaign import Campaign, find_take
from labkit.data._display import ChannelSummary, channel_rows, figure, html_table, summarise
from labkit.data._faults import find_faults
from labkit.data._manifest import Take
from labkit.data._names import shortlist
from labkit.data._options import ReadOptions
from labkit.data._per_unit import to_per_unit
from labkit.data._quality import judge
from labkit.data._read import assemble, read
from labkit.data._recording import Recording
from labkit.data._sources import files_in, is_campaign, locate
from labkit.data.assembly._extract import SignalRequest
from labkit.data.formats._open import choose_part, find_format
from labkit.data.sampling._segments import segments
from labkit.data.sampling._timing import find_grid, spread_repeats
from labkit.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """What a file, a folder or a campaign holds, as `inspect` gives it. Print it to see a table.

    Attributes
    ----------
    name, path, format : str
        The run's name, where it lies, and its format, which may be "campaign" or "folder".
    samples : int
        The number of rows.
    rate : float or None
        Samples a second. None if the time is absent or irregular.
    start, duration : float or None
        In seconds.
    timing : str
        "even", "irregular" or "absent".
    channels : tuple of ChannelSummary
        Each has `name`, `unit`, `mean`, `minimum`, `maximum`, and counts of `missing` and `faulty` samples.
    usable : bool
        Whether it is fit for identification as it is.
    problems : tuple of str
        Why it is not usable.
    notes : tuple of str
        What was assumed, and what would be repaired or left out.
    part : str or None
        The sheet, group or variable that is shown.
    parts : tuple of str
        All those that the file has.
    role, outcome : str or None
        For a campaign's run: its role in the plan, and how its recording ended.
    simulated : bool or None
        For a campaign: whether its bench was simulated.
    runs : tuple of Inspection
        For a campaign or a folder: one for each run.
    """

    name: str
    path: str
    format: str
    samples: int = 0
    rate: float | None = None
    start: float | None = None
    duration: float | None = None
    timing: str = ""
    channels: tuple[ChannelSummary, ...] = ()
    usable: bool
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    part: str | None = None
    parts: tuple[str, ...] = ()
    role: str | None = None
    outcome: str | None = None
    simulated: bool | None = None
    runs: tuple["Inspection", ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        title, rows = self._table()
        return "\n".join([title, "", aligned(rows), "", self._quality(), *(f"  {p}" for p in self.problems)])

    def _repr_html_(self) -> str:
        title, rows = self._table()
        return html_table(f"{title}. {self._quality()}", rows, [*self.problems, *self.notes])

    def _quality(self) -> str:
        return "Fit to use." if self.usable else "Not fit to use as it is:"

    def _table(self) -> tuple[str, list[list[str]]]:
        if self.format not in ("campaign", "folder"):
            timing = f" at {figure(self.rate, ' S/s')}" if self.rate else f", time {self.timing}"
            if self.start is not None and self.duration is not None:
                timing += f", from {self.start:.10g} to {self.start + self.duration:.10g} s"
            parts = ", ".join(f"{part!r}{' (shown)' * (part == self.part)}" for part in self.parts)
            title = f"{self.path}: {self.format}, {self.samples} samples{timing}"
            return title + f"\nParts: {parts}" * (len(self.parts) > 1), channel_rows(self.channels)
        origin = {True: "simulated ", False: "measured ", None: ""}[self.simulated]
        rows = [["run", "role" if origin else "format", "length", "rate", "quality", "channels"]]
        for run in self.runs:
            size = figure(run.duration, " s"), figure(run.rate, " S/s")
            names = shortlist((channel.name for channel in run.channels), 12)
            rows.append(
                [run.name, run.role or run.format, *size, "not " * (not run.usable) + "usable", names]
            )
        total = f"{counted(len(self.runs), 'run')}, {self.duration or 0:.6g} s in all"
        return f"{self.path}: {origin}{self.format}, {total}", rows


def inspect(
    path: "StrPath | pd.DataFrame | Recording | Campaign",
    options: ReadOptions | None = None,
    *,
    columns: Sequence[str] = (),
) -> Inspection:
    """Summarise data, look for sensor faults, and judge whether it is fit for identification.

    Parameters
    ----------
    path : path, pandas.DataFrame, Recording or Campaign
        A path may name a file, a campaign, a folder or a wildcard. A file whose time is irregular or absent
        is still shown.
    options : ReadOptions, optional
        How to read a file or a DataFrame.
    columns : sequence of str, optional
        Read only these, each `name` or `name=column`.

    Returns
    -------
    Inspection

    Examples
    --------
    >>> found = labkit.inspect("datasets/example/test.csv")
    >>> found.usable, found.rate, found.channels[0].name
    (True, 100.0, 'Pm')
    """
    if isinstance(path, Campaign):
        return _campaign(path)
    if isinstance(path, Recording):
        return _summary(path.select(*columns) if columns else path, "recording")
    if not isinstance(path, str | PathLike):
        recording = read(path, options, columns=columns)
        assert isinstance(recording, Recording)
        return _summary(recording, "DataFrame")
    paths, options = locate(path, options or ReadOptions())
    if len(paths) == 1 and is_campaign(paths[0]):
        campaign = Campaign.open(paths[0])
        if options.part:
            take = campaign.best[campaign[options.part].name]
            return _add_calibration_note(_take(campaign, take), campaign, take)
        return _campaign(campaign)
    if len(paths) == 1 and not paths[0].is_dir():
        return _file(paths[0], options, columns)
    runs = []
    for file in files_in(paths[0]) if len(paths) == 1 else paths:
        try:
            runs.append(inspect(file, options, columns=columns))
        except InputError as error:
            runs.append(_unread(file.stem, file, error))
    return _collection(Path(path), "folder", runs, [], ())


def _file(path: Path, options: ReadOptions, columns: Sequence[str]) -> Inspection:
    form, request = find_format(path), SignalRequest(columns)
    tables = form.tables(path, options)
    table = choose_part(tables, options.part, request.columns(options), any_part=True)
    recording = assemble(table, options, request)
    summary = _summary(
        to_per_unit(recording, options.nameplate) if options.nameplate else recording, form.name
    )
    if member := find_take(path):
        campaign, take = member
        summary = summary if take.usable else _with_recorder_verdict(summary, take)
        summary = _add_calibration_note(summary, campaign, take)
    return replace(summary, part=table.part or None, parts=tuple(t.part for t in tables if t.part))


def _summary(recording: Recording, form: str) -> Inspection:
    channels = tuple(summarise(recording.names, recording.units, recording.values))
    filled = recording.select(*(channel.name for channel in channels if channel.mean is not None))
    time, notes, problems = recording.time, list(recording.notes), []
    grid = None if time is None else find_grid(spread_repeats(time))
    if time is None:
        timing, problems = "absent", [f"no time: give {argument('sample_rate')} or {argument('time_column')}"]
    elif grid is None:
        timing = "irregular"
        problems = [f"the time does not advance: split the file, or give {argument('sample_rate')}"] * (
            len(time) > 1
        )
    else:
        timing = "even" if grid.regular else "irregular"
        try:
            notes += segments(filled)[0].notes if filled.names else []
        except InputError:
            problems.append("no segment in which every channel has values")
    faults = find_faults(filled)
    notes += [f"{recording.origin}: {finding}." for finding in faults.findings]
    faulty = dict(zip(filled.names, faults.mask.sum(axis=0).tolist(), strict=True))
    channels = tuple(replace(channel, faulty=faulty.get(channel.name, 0)) for channel in channels)
    problems += judge(filled).reasons if filled.names else ["every channel is empty"]
    return Inspection(
        name=recording.name,
        path=recording.origin,
        format=form,
        samples=len(recording),
        rate=grid.rate if grid and grid.regular else None,
        start=float(time[0]) if time is not None and len(time) else None,
        duration=recording.duration if grid else None,
        timing=timing,
        channels=channels,
        usable=not problems,
        problems=tuple(problems),
        notes=tuple(notes),
        role=recording.role,
    )


def _unread(name: str, path: Path, error: InputError) -> Inspection:
    return Inspection(name=name, path=str(path), format="unreadable", usable=False, problems=(str(error),))


def _campaign(campaign: Campaign) -> Inspection:
    runs = [_take(campaign, take) for take in campaign.best.values()]
    problems = [f"{name}: not recorded" for name in campaign.unfinished if name not in campaign.best]
    problems += [problem.rstrip(".") for problem in campaign.verify()]
    calibrations = campaign.manifest.describe_calibration(campaign.best.values())
    notes = [*campaign.notes, *_describe_plan_changes(campaign), *calibrations]
    summary = _collection(campaign.folder, "campaign", runs, problems, notes)
    return replace(summary, simulated=campaign.simulated)


def _describe_plan_changes(campaign: Campaign) -> Iterator[str]:
    """Notes on the complete takes that a changed plan no longer describes."""
    manifest = campaign.manifest
    for take in (take for take in campaign.takes if take.outcome == "complete"):
        is_best = take is campaign.best[take.name]
        was_planned, is_planned = (
            any(run["name"] == take.name for run in plan.get("runs", ()))
            for plan in (manifest.get_plan(take.sitting), manifest.plan)
        )
        if take.outdated and not is_best:
            yield f"{take.name}: take {take.number} is {take.summary}. It is kept in {campaign.path(take)}."
        elif is_best and was_planned and not is_planned:
            yield f"{take.name} is no longer in the plan. It remains a {take.role} run of the campaign."


def _add_calibration_note(summary: Inspection, campaign: Campaign, take: Take) -> Inspection:
    notes = dict.fromkeys([*summary.notes, *campaign.manifest.describe_calibration([take])])
    return replace(summary, notes=tuple(notes))


def _take(campaign: Campaign, take: Take) -> Inspection:
    try:
        summary = _summary(replace(campaign.load(take), notes=()), "text")
    except InputError as error:
        return replace(_unread(take.name, campaign.path(take), error), role=take.role, outcome=take.outcome)
    return _with_recorder_verdict(summary, take)


def _with_recorder_verdict(summary: Inspection, take: Take) -> Inspection:
    """The recorder's verdict takes precedence, since it saw the sensors' raw volts."""
    reasons = take.verdict.reasons if take.verdict and take.finished else (take.summary,)
    problems = () if take.usable else reasons
    return replace(summary, outcome=take.outcome, usable=take.usable, problems=problems)


def _collection(
    path: Path, form: str, runs: Sequence[Inspection], problems: Sequence[str], notes: Sequence[str]
) -> Inspection:
    problems = [*(f"{run.name}: {problem}" for run in runs for problem in run.problems), *problems]
    rates = {run.rate for run in runs}
    return Inspection(
        name=path.name,
        path=str(path),
        format=form,
        samples=sum(run.samples for run in runs),
        rate=rates.pop() if len(rates) == 1 else None,
        duration=sum(run.duration or 0 for run in runs),
        usable=bool(runs) and not problems,
        problems=tuple(problems if runs or problems else ["no runs"]),
        notes=(*notes, *(note for run in runs for note in run.notes)),
        runs=tuple(runs),
    )

"""From what a user names to recordings of the signals that a job needs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Union

from labkit._arguments import argument
from labkit._typing import StrPath
from labkit.data._campaign import Campaign, find_take
from labkit.data._inheritance import read_with_inherited_options
from labkit.data._names import distinct
from labkit.data._options import ReadOptions
from labkit.data._per_unit import harmonise
from labkit.data._read import assemble, read_file, select_signals
from labkit.data._recording import Recording
from labkit.data._sources import files_in, is_campaign, locate
from labkit.data.assembly._extract import SignalRequest
from labkit.data.formats._frame import frame_table
from labkit.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

type Source = Union[StrPath, Recording, Campaign, "pd.DataFrame"]  # noqa: UP007 - `|` rejects a string
type Sources = Source | Sequence[Source]
type _Located = tuple[object, ReadOptions]


def gather(
    sources: Sources,
    signals: Sequence[str],
    *,
    optional: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
    steady: Sequence[str] = (),
    usable_only: bool = False,
) -> tuple[Recording, ...]:
    """Read many sources down to the named signals, in one set of units.

    Parameters
    ----------
    sources : source or sequence of sources
        Each is a `Recording`, a `Campaign` (its usable runs, with their roles), a DataFrame, or a path: a
        file, a folder, a wildcard, `FILE#PART`, `CAMPAIGN#RUN` or `FILE@START:END`.
    signals : sequence of str
        The signals that every source must hold, each `name` or `name=column`.
    optional : sequence of str, optional
        Further signals, taken from the sources that hold them.
    units : mapping of str to str, optional
        The unit to convert a signal to. By default it is per unit with a nameplate, and otherwise that of
        the first source.
    options : ReadOptions, optional
        How to read the files.
    steady : sequence of str, optional
        A table of under 50 rows with these signals, and with no time or no other signal, lists steady states.
        Its recording has no time.
    usable_only : bool, optional
        Treat the files of a campaign as the campaign treats them: leave out a take that is not usable, and
        read the best take of its run instead, if there is one.

    Returns
    -------
    tuple of Recording
        Each has a time unless it is `steady`, a name of its own, and `signals` in order, followed by its
        optional ones.

    Examples
    --------
    >>> [run.role for run in gather("datasets/example", ["P", "Q"])]
    ['local', 'local', 'local', 'tune', 'test']
    """
    options = options or ReadOptions()
    request = SignalRequest(signals, optional, strict=True, steady=steady)
    if not signals:
        raise InputError("Name at least one signal to read.")
    many = list(sources) if isinstance(sources, Sequence) and not isinstance(sources, str) else [sources]
    located = [item for source in many for item in _locate_source(source, options)]
    located, notes = _keep_best_takes(located) if usable_only else (located, [])
    runs = [run for source, options in located for run in _read_source(source, request, options)]
    if notes:
        runs[0] = replace(runs[0], notes=(*notes, *runs[0].notes))
    return harmonise(named_apart(runs), units or {}, options.nameplate)


def _locate_source(source: object, options: ReadOptions) -> list[_Located]:
    if not isinstance(source, str | PathLike):
        return [(source, options)]
    paths, options = locate(source, options)
    return [
        (Campaign.open(file) if is_campaign(file) else file, options)
        for path in paths
        for file in (files_in(path) if path.is_dir() and not is_campaign(path) else [path])
    ]


def _keep_best_takes(located: list[_Located]) -> tuple[list[_Located], list[str]]:
    """Replace each file of a campaign by the best take of its run, once. Also returns notes."""
    kept: list[_Located] = []
    notes, advice = [], ""
    paths = {source.resolve() for source, _ in located if isinstance(source, Path)}
    for source, options in located:
        if not (isinstance(source, Path) and (member := find_take(source))):
            kept.append((source, options))
            continue
        campaign, take = member
        best = campaign.best[take.name]
        if source.suffix == ".tdms" and campaign.path(take) in paths:
            continue  # the same samples as the take's CSV file
        if take.usable and (take is best or campaign.path(best) not in paths):
            kept.append((source, options))
        elif not best.usable:
            notes.append(f"Left out {source} ({take.summary}).")
            advice = f'To use such a run anyway, name it as "{campaign.folder}#{take.name}".'
        elif campaign.path(best) in paths:
            notes.append(f"Left out {source}, since take {best.number} is the best of the run {take.name}.")
        else:
            paths.add(campaign.path(best))
            kept.append((campaign.path(best), options))
            notes.append(f"Left out {source} ({take.summary}), and used {campaign.path(best)} instead.")
    if notes and not kept:
        raise InputError(f"No usable run remains. {' '.join(notes)} {advice}")
    return kept, notes


def _read_source(source: object, request: SignalRequest, options: ReadOptions) -> Iterator[Recording]:
    if isinstance(source, Campaign):
        yield from _usable(source, request, options)
    elif isinstance(source, Recording):
        yield read_with_inherited_options(partial(select_signals, source, request=request), options)
    elif isinstance(source, Path):
        options = replace(options, inherited=None) if options.inherited and find_take(source) else options
        yield read_with_inherited_options(partial(read_file, source, request=request), options, source)
    else:
        table = frame_table(source, "table")
        yield read_with_inherited_options(partial(assemble, table, request=request), options)


def _usable(campaign: Campaign, request: SignalRequest, options: ReadOptions) -> Iterator[Recording]:
    takes = campaign.best.values()
    if options.part:
        yield select_signals(campaign[options.part], options, request)
        return
    left = [f"{take.name} ({take.summary})" for take in takes if not take.usable]
    left += [f"{name} (not recorded)" for name in campaign.unfinished if name not in campaign.best]
    if not any(take.usable for take in takes):
        raise InputError(
            f"{campaign.folder} has no usable run: {'; '.join(left) or 'none was recorded'}. "
            f"Record them again with {argument('resume', True)}, or to use one anyway, name it as "
            f'"{campaign.folder}#RUN".'
        )
    notes = [f"{campaign.folder}: left out {run}." for run in left]
    for take in takes:
        if take.usable:
            run = select_signals(campaign.load(take), options, request)
            yield replace(run, notes=(*notes, *run.notes))
            notes = []


def named_apart(runs: Sequence[Recording]) -> list[Recording]:
    """Number the runs of one name, from two folders or two ranges of a file, to tell them apart."""
    names = distinct([run.name for run in runs], [""] * len(runs))
    return [replace(run, name=name) for run, name in zip(runs, names, strict=True)]

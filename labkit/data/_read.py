"""The one reader: from a file or a DataFrame to a recording."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from labkit._arguments import argument
from labkit._typing import StrPath
from labkit._words import listed
from labkit.data._campaign import Campaign, find_take
from labkit.data._options import ReadOptions
from labkit.data._per_unit import to_per_unit
from labkit.data._recording import Recording
from labkit.data._sources import is_campaign, locate
from labkit.data._waveforms import read_waveforms
from labkit.data.assembly._extract import SignalRequest, extract, match, stated_unit
from labkit.data.formats._frame import frame_table
from labkit.data.formats._open import choose_part, find_format
from labkit.data.formats._table import DataTable
from labkit.data.sampling._timing import spread_repeats
from labkit.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def read(
    path: "StrPath | pd.DataFrame", options: ReadOptions | None = None, *, columns: Sequence[str] = ()
) -> Recording | Campaign:
    """Read a file or a DataFrame as a `Recording`, or open a campaign's folder.

    The format, the time and the units are found from the file. What was assumed or repaired is in the
    result's `notes`.

    Parameters
    ----------
    path : path or pandas.DataFrame
        A text table, a file of a supported format, or a folder that `record` wrote. `book.xlsx#Sheet2`
        picks a part of a file, and `run.csv@10:20` a range of seconds.
    options : ReadOptions, optional
        What the file does not say itself. With a `nameplate`, the values are converted to per unit.
        With `channels` too, raw waveforms are turned into measurements.
    columns : sequence of str, optional
        Read only these, each `name` or `name=column`. The default is every column of numbers.

    Returns
    -------
    Recording or Campaign
        A campaign for a campaign's folder, and otherwise a recording.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in two ways.

    Examples
    --------
    >>> labkit.read("datasets/example/test.csv@0:5", columns=["power=P", "Q"])
    <Recording 'test': 501 samples at 100 S/s of power, Q>
    >>> "tune" in labkit.read("datasets/example")
    True
    """
    if isinstance(path, str | PathLike):
        found, options = locate_one(path, options)
        if is_campaign(found):
            campaign = Campaign.open(found)
            return campaign[options.part] if options.part else campaign
        recording = read_file(found, options, SignalRequest(columns))
    else:
        options = options or ReadOptions()
        recording = assemble(frame_table(path, "table"), options, SignalRequest(columns))
    return to_per_unit(recording, options.nameplate) if options.nameplate else recording


def read_file(path: Path, options: ReadOptions, request: SignalRequest) -> Recording:
    """One file, in its own units. Raw waveforms become measurements in per unit."""
    tables = find_format(path).tables(path, options)
    return assemble(choose_part(tables, options.part, request.columns(options)), options, request)


def assemble(table: DataTable, options: ReadOptions, request: SignalRequest) -> Recording:
    """The requested signals of a table, within the time range of `options`."""
    units = {column.name: column.unit for column in table.columns if not column.hidden}
    return _read_signals(units, table.path, partial(_extract_columns, table), request, options)


def select_signals(recording: Recording, options: ReadOptions, request: SignalRequest) -> Recording:
    """The requested signals of a recording, within the time range of `options`."""
    units = dict(zip(recording.names, recording.units, strict=True))
    return _read_signals(units, recording.origin, partial(_select_columns, recording), request, options)


def _read_signals(
    units: Mapping[str, str],
    origin: object,
    load: Callable[[SignalRequest, ReadOptions], Recording],
    request: SignalRequest,
    options: ReadOptions,
) -> Recording:
    if not (options.channels and (result := read_waveforms(units, origin, load, request, options))):
        return load(request, options)
    return _select_columns(*result) if request.signals else result[0].between(options.start, options.end)


def _extract_columns(table: DataTable, request: SignalRequest, options: ReadOptions) -> Recording:
    found = extract(table, options, request)
    recording = Recording(
        time=found.time,
        values=found.values,
        names=found.names,
        units=found.units,
        name=table.path.stem if table.is_file else str(table.path),
        source=table.path if table.is_file else None,
        notes=found.notes,
        aliases=found.aliases,
    )
    if table.is_file and (member := find_take(table.path)):
        campaign, take = member
        notes = recording.notes if take.usable else (*recording.notes, f"{table.path}: {take.summary}.")
        notes = (*notes, *campaign.manifest.describe_calibration([take]))
        recording = replace(recording, provenance=campaign.manifest.provenance(take), notes=notes)
    if not (request.strict and found.time is None):  # steady states have no time to choose from
        recording = recording.between(options.start, options.end)
    span = found.span if len(recording) == len(found.values) else " in the time range"
    return without_empty(recording, found.required, span) if request.strict else recording


def _select_columns(run: Recording, request: SignalRequest, options: ReadOptions) -> Recording:
    found = match(run.names, run.aliases, request, options, run.origin, run.names)
    if not len(run):
        raise InputError(f"{run.origin} has no rows.")
    steady = request.lists_steady_states(found.positions, len(run), timed=run.time is not None)
    if run.time is None and options.sample_rate is None and not steady:
        raise InputError(f"{run.origin} has no time. Give it one, or give {argument('sample_rate')}.")
    time = np.arange(len(run)) / (options.sample_rate or 1) if run.time is None else spread_repeats(run.time)
    if (backward := np.flatnonzero(np.diff(time) < 0)).size:
        raise InputError(
            f"The time of {run.origin} goes back at row {backward[0] + 1}. Split the recording there."
        )
    narrowed = replace(
        run,
        time=None if steady else time,
        notes=(*run.notes, *(f"{run.origin}: {note}" for note in found.notes)),
        values=run.values.take(list(found.positions.values()), axis=1),
        names=tuple(found.positions),
        units=tuple(
            run.units[p] or stated_unit(name, options, run.names[p]) for name, p in found.positions.items()
        ),
    )
    return without_empty(narrowed if steady else narrowed.between(options.start, options.end), found.required)


def without_empty(recording: Recording, required: set[str], span: str = "") -> Recording:
    """Refuse a required signal with no values, and leave out an optional one."""
    empty = [name for name in recording.names if not np.isfinite(recording[name]).any()]
    if lacking := [name for name in empty if name in required]:
        raise InputError(
            f"{recording.origin}: every cell of {listed(lacking)} is empty or NaN{span}. "
            "Check that it was recorded, or choose another column."
        )
    return recording.select(*(name for name in recording.names if name not in empty)) if empty else recording


def locate_one(path: StrPath, options: ReadOptions | None) -> tuple[Path, ReadOptions]:
    """The one file or campaign that `path` means."""
    (found, *others), options = locate(path, options or ReadOptions())
    if others:
        raise InputError(
            f"{path} matches {len(others) + 1} files, such as {found} and {others[0]}. Name one."
        )
    if found.is_dir() and not is_campaign(found):
        raise InputError(f"{found} is a folder with no campaign.json. Name one of its files.")
    return found, options

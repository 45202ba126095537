"""Taking from a table its time and the columns that were asked for."""

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from labkit._arguments import argument
from labkit._sensors.layout import SENSOR_UNITS, STATOR_CHANNELS
from labkit._typing import Array
from labkit._words import listed
from labkit.data._names import find, fold, missing, names_time, shortlist, signal_name, split_signal
from labkit.data._options import ReadOptions
from labkit.data._units import tidy_unit
from labkit.data.assembly._align import align
from labkit.data.assembly._clock import Clock, find_clock, time_candidates, why_not_time
from labkit.data.assembly._quality_flags import apply_quality_flags
from labkit.data.assembly._stacked import unstacked
from labkit.data.formats._table import STAMPS, DataTable, Loaded
from labkit.errors import InputError
from labkit.machine._internal import SIGNAL_TABLE

_MOST_POINTS = 50
_OVERLOAD = 9.9e37  # what a SCPI instrument writes for a reading beyond its range
_ROWS_AT_ONCE = 4096
# What loggers write for no reading, or for one beyond their range.
_MARKERS = (-999.0, -999.25, -999.9, *(sign * (10.0**n - 1) for sign in (-1, 1) for n in (4, 5, 8, 9)))


@dataclass(frozen=True)
class SignalRequest:
    """The signals to take, each `name` or `name=column`. With none, every column of numbers is taken."""

    signals: Sequence[str] = ()
    optional: Sequence[str] = ()
    strict: bool = False
    """Refuse a table with no usable time, or with nothing in one of `signals`."""
    steady: Sequence[str] = ()
    """A short table with these signals lists steady states, so it needs no time."""

    def __post_init__(self) -> None:
        if isinstance(self.signals, str):
            object.__setattr__(self, "signals", [self.signals])

    def lists_steady_states(self, names: Collection[str], rows: int, *, timed: bool) -> bool:
        """A table with a time does so only if it has no other of the requested signals."""
        enough = bool(self.steady) and set(self.steady) <= set(names) and rows < _MOST_POINTS
        return enough and not (timed and len(names) > len(self.steady))

    def columns(self, options: ReadOptions) -> list[str]:
        named = [named_column(signal, options.rename) or signal.strip() for signal in self.signals]
        sensors = [options.rename.get(name) or each.column or name for name, each in options.channels.items()]
        return [*named, *options.prefer.values(), *sensors]


@dataclass
class Match:
    positions: dict[str, int] = field(default_factory=dict)
    required: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def named_column(signal: str, rename: Mapping[str, str]) -> str | None:
    """The column that the user gave for a signal, if any."""
    name, column = split_signal(signal)
    position = find(name, list(rename), argument("rename"))
    return column or (None if position is None else list(rename.values())[position])


def match(
    names: Sequence[str],
    aliases: Mapping[str, str],
    request: SignalRequest,
    options: ReadOptions,
    owner: object,
    shown: Sequence[str],
) -> Match:
    """The column for each signal. `shown` are the names to list when one is missing."""
    found, absent = Match(), {}
    for signal in (*request.signals, *request.optional):
        name, explicit = split_signal(signal)
        given, required = named_column(signal, options.rename), signal in request.signals
        column = given or name
        if name in found.positions and required:
            raise InputError(f"The signal {name!r} is named twice. Name each signal once.")
        position = find(column, names, owner, aliases)
        preferred = None if given else options.prefer.get(name)
        usual = None if preferred is None else find(preferred, names, owner, aliases)
        if usual is not None:
            if position not in (None, usual):
                found.notes.append(
                    f"took {name} from {names[usual]!r}, as the model's training runs did. For its own "
                    f"{name}, give {argument('rename', {name: name})}."
                )
            position = usual
        # Among several files, those that already have the signal's own name need no mapping.
        if position is None and not explicit and column != name:
            position = find(name, names, owner)
            if position is not None:
                found.notes.append(
                    f"has no column {column!r}, which {argument('rename')} names, so its own {name} is used."
                )
        if position is not None:
            found.positions.setdefault(name, position)
            found.required |= {name} if required else set()
        elif required:
            absent[name] = column
    unused = [name for position, name in enumerate(names) if position not in found.positions.values()]
    if has_phases := has_phase_channels(names):
        unused = [name for name in unused if fold(name) not in SENSOR_UNITS]
    for name in map(signal_name, request.optional):
        if name not in found.positions and (likely := _usually_called(name, unused)):
            found.notes.append(
                f"{likely!r} is not used. To use it, give {argument('rename', {name: likely})}."
            )
    if absent:
        (name, column), *others = absent.items()
        pairs = argument("rename", {name: _usually_called(name, unused) or "COLUMN" for name in absent})
        fix = f" It also lacks {listed(repr(other) for _, other in others)}." if others else ""
        fix += f" Say which column holds each signal with {pairs}." if column == name else ""
        if has_phases and not options.channels:
            fix += f" If these are raw waveforms, give their rig with {argument('channels')} instead."
        elif column == "Pm" and not _usually_called("Pm", unused):
            fix += f" With no record of shaft power, identify a model with {argument('method', 'physical')}."
        raise missing(column, shown, owner, fix)
    return found


def _usually_called(signal: str, names: Sequence[str]) -> str | None:
    """The first of `names` that is a common name for one of the generator's signals."""
    known = SIGNAL_TABLE[signal].aliases.split() if signal in SIGNAL_TABLE else ()
    return next((name for name in names if re.sub(r"[\W_]", "", name).lower() in known), None)


def has_phase_channels(names: Sequence[str]) -> bool:
    """Whether several columns are named as a rig's phase sensors. `vb` is then no bus voltage."""
    return len({fold(name).removeprefix("volts/") for name in names} & set(STATOR_CHANNELS)) > 1


class Extracted(NamedTuple):
    """The fields of a recording; then the signals that must have values, and where the rows lie, in words."""

    time: Array | None
    values: Array
    names: tuple[str, ...]
    units: tuple[str, ...]
    notes: tuple[str, ...]
    aliases: dict[str, str]
    required: set[str]
    span: str


def extract(table: DataTable, options: ReadOptions, request: SignalRequest) -> Extracted:
    original, table = table, unstacked(table, options)
    names = [column.name for column in table.columns]
    shown = [
        column.name
        for column in sorted(table.columns, key=lambda c: c.hidden)
        if column.name[:3] != "col" or not column.hidden
    ]
    everything = not request.signals
    named, aliases = SignalRequest(list(options.rename)) if everything else request, table.aliases
    asked = match(names, aliases, named, options, table.path, shown)
    rest = [p for p, c in enumerate(table.columns) if everything and c.kind == "number" and not c.hidden]
    signals = list(asked.positions.values())
    loaded = table.load(sorted({*signals, *rest, *time_candidates(table, options)}))
    if not loaded.rows:
        raise InputError(f"{table.path} has no rows of numbers. Check that its export finished.")
    notes = [*table.notes, *asked.notes, *loaded.notes]
    clock = find_clock(table, loaded, options, signals)
    if table is original:  # a stacked log has had its flags applied
        numeric = [p for p in {*signals, *rest} - clock.columns if table.columns[p].kind not in STAMPS]
        notes += apply_quality_flags(table, loaded, numeric, signals)
    align(table, loaded, clock)
    notes += clock.notes

    channels = asked.positions
    if everything:
        texts = [p for p in rest if p in loaded.bad_cells and _is_text(loaded, p)]
        texts += [p for p, c in enumerate(table.columns) if c.kind == "text" and not c.hidden]
        texts = [p for p in texts if p not in signals]
        notes += [f"left out the text in {shortlist(names[p] for p in sorted(texts))}."] if texts else []
        taken = {*signals, *texts, *clock.columns}
        for name in channels:
            if any(names[p] == name for p in rest if p not in taken):
                raise InputError(f"{table.path} already has a column {name!r}. Map that to another name too.")
        channels = channels | {names[p]: p for p in rest if p not in taken}
        channels = dict(sorted(channels.items(), key=lambda item: item[1]))
    _refuse_text(table, loaded, channels, clock if clock.time is not None else Clock())
    if not channels:
        raise InputError(
            f"{table.path} has no column of numbers besides its time. Its columns are: {shortlist(shown)}."
        )

    notes += _unused_units(table, channels, options)
    rows = loaded.rows if clock.time is None else len(clock.time)
    values = _side_by_side(
        [_cleaned(loaded.values[p][:rows], options, names[p], notes) for p in channels.values()]
    )
    if options.nameplate:
        values *= [table.columns[p].primary for p in channels.values()]
    loaded.values.clear()
    time = clock.time
    if request.lists_steady_states(channels, rows, timed=time is not None):
        time = None
    elif time is not None and len(time) > 1 and time[-1] < time[0] and (np.diff(time) <= 0).all():
        notes.append("its rows run from newest to oldest, and were turned round.")
        time, values = time[::-1] - (time[-1] if time[0] == 0 else 0), values[::-1].copy()
    elif request.strict:
        _refuse_time(table, loaded, time, shown)
    units = tuple(table.columns[p].unit or stated_unit(n, options, names[p]) for n, p in channels.items())
    notes = [f"{table.path}: {note}" for note in notes]
    span = f" from {loaded.place(0)} to {loaded.place(loaded.rows - 1)}"
    aliases = {alias: name for alias, name in aliases.items() if name in channels}
    return Extracted(time, values, tuple(channels), units, tuple(notes), aliases, asked.required, span)


def stated_unit(name: str, options: ReadOptions, column: str = "") -> str:
    units = {fold(key): unit for key, unit in options.units.items()}
    return tidy_unit(options.units.get(name) or units.get(fold(name)) or units.get(fold(column), ""))


def _unused_units(table: DataTable, channels: Mapping[str, int], options: ReadOptions) -> Iterator[str]:
    known = {fold(name) for name in (*channels, *options.rename, *(c.name for c in table.columns))}
    inherited = options.inherited.values.get("units", {}) if options.inherited else {}
    options = replace(
        options, units={n: unit for n, unit in options.units.items() if inherited.get(n) != unit}
    )
    if unknown := [repr(name) for name in options.units if fold(name) not in known]:
        yield f"has no {listed(unknown)}, which {argument('units')} names."
    for name, position in channels.items():
        column = table.columns[position]
        if column.unit and (given := stated_unit(name, options, column.name)) not in ("", column.unit):
            yield f"states {column.unit} for {name}, so the {given} of {argument('units')} was not used."


def _is_text(loaded: Loaded, position: int) -> bool:
    return loaded.bad_cells[position].total > int(np.isfinite(loaded.values[position]).sum())


def _refuse_text(table: DataTable, loaded: Loaded, channels: Mapping[str, int], clock: Clock) -> None:
    for position in channels.values():
        if table.columns[position].kind in STAMPS:
            raise InputError(
                f"{table.path}: {table.columns[position].name!r} holds dates or times, not a signal."
            )
    faulty = [p for p in {*channels.values(), *clock.columns} if p in loaded.bad_cells]
    if faulty:
        position = min(faulty, key=lambda p: loaded.bad_cells[p].row)
        column, bad = table.columns[position], loaded.bad_cells[position]
        more = f" ({bad.total - 1} more follow{'s' * (bad.total == 2)})" if bad.total > 1 else ""
        raise InputError(
            f"{table.path}, {loaded.place(bad.row)}: {bad.text[:40]!r} in column {column.name!r} is not "
            f"a {'date or time' if column.kind in STAMPS else 'number'}{more}. Correct it, empty the cell, "
            f"or declare it a missing value with {argument('missing')}."
        )


def _refuse_time(table: DataTable, loaded: Loaded, time: Array | None, shown: Sequence[str]) -> None:
    if time is None:
        words = (p for p, c in enumerate(table.columns) if c.kind != "number" or p in loaded.bad_cells)
        unread = (why_not_time(table, loaded, p) for p in words if names_time(table.columns[p].name))
        raise InputError(
            next(unread, None)
            or f"{table.path} has no time among its columns ({shortlist(shown, 12)}). Give its rate with "
            f"{argument('sample_rate')}, or name the time with {argument('time_column')}."
        )
    steps = np.diff(time)
    if len(steps) and (steps.min() < 0 or not steps.any()):
        row = int(np.argmax(steps < 0))
        raise InputError(
            f"{table.path}, {loaded.place(row + 1)}: the time "
            f"{'goes back' if steps.any() else 'stands still'}, from {time[row]:.12g} to "
            f"{time[row + 1]:.12g} s. Split the file there, or if its rows are evenly spaced give "
            f"{argument('sample_rate')}."
        )


def _side_by_side(columns: Sequence[Array]) -> Array:
    """`np.column_stack`, in pieces that stay in the processor's cache."""
    values = np.empty((len(columns[0]), len(columns)))
    for first in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        values[rows] = np.transpose([column[rows] for column in columns])
    return values


def _cleaned(values: Array, options: ReadOptions, name: str, notes: list[str]) -> Array:
    extremes = {np.fmin.reduce(values), np.fmax.reduce(values)}
    if any(abs(extreme) >= _OVERLOAD for extreme in extremes):
        beyond = np.abs(values) >= _OVERLOAD
        notes.append(f"took infinite or overloaded readings of {name} for missing ({beyond.sum()}).")
        values = np.where(beyond, np.nan, values)
    for word in options.missing:
        with contextlib.suppress(ValueError):
            values = np.where(values == float(word.replace(",", ".")), np.nan, values)
    for marker in extremes.intersection(_MARKERS):
        others = np.abs(values[np.isfinite(values) & (np.abs(values) != abs(marker))])
        if len(others) and 0 < 5 * others.max() < abs(marker):
            notes.append(f"took {marker:.10g} in {name}, far from its other values, for missing.")
            values = np.where(values == marker, np.nan, values)
    return values

"""Finding the time of a table's rows, in whichever way the table keeps it."""

import datetime
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from labkit._arguments import argument
from labkit._typing import Array
from labkit.data._names import find, fold, is_index_name, is_statistic, is_time_name, missing, names_time
from labkit.data._options import ReadOptions
from labkit.data._units import machine_quantity, seconds_in
from labkit.data.formats._table import STAMPS, DataTable, Loaded, TableColumn
from labkit.data.formats.text._stamps import day_number
from labkit.data.sampling._timing import find_grid, spread_repeats
from labkit.errors import InputError

_DAY = 86400.0
_NUMBERED = re.compile(r"(.{4,}?)(?:[_. ]?\d+|\s*[-:(].+)")  # Time_2, or Time - Plot 0
_EXCEL_1970 = 25569.0
_UNTIMED_FOOTER = 5  # rows
_MILLISECONDS = re.compile(r"ms|msecs?|millis|milliseconds?|millitm")
_DATES = re.compile(r"date(num|/?time)?|datum")
_READINGS = ("day first", "month first", "year first")


@dataclass
class Clock:
    """The time of each row in seconds, or None; and the columns that said so, which are not channels."""

    time: Array | None = None
    columns: set[int] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def time_candidates(table: DataTable, options: ReadOptions) -> list[int]:
    """The columns to load so that `find_clock` can decide, likeliest first."""
    columns = table.columns
    stamps = [p for p, c in enumerate(columns) if c.kind in STAMPS]
    helpers = [p for p, c in enumerate(columns) if stamps and is_milliseconds(c)]
    if options.time_column and options.time_column.lower() != "none":
        names = [c.name for c in columns]
        position = find(options.time_column, names, table.path, table.aliases)
        if position is None:
            raise missing(options.time_column, names, table.path)
        return list(dict.fromkeys([position, *stamps, *helpers])) if position in stamps else [position]
    if declared := [p for p, c in enumerate(columns) if c.is_time]:
        return declared  # the format states its time column, so every other column is a signal
    numbers = [p for p, c in enumerate(columns) if c.kind == "number" and not c.hidden]
    named = sorted((p for p in numbers if _is_named(table, p)), key=lambda p: len(columns[p].name) == 1)
    indices = [p for p in numbers[:2] if is_index_name(columns[p].name) or seconds_in(columns[p].unit)]
    own, unnamed = own_clocks(table), [*numbers[:1], *(p for p in numbers if columns[p].may_be_time)]
    return list(dict.fromkeys([*named, *own, *stamps, *helpers, *_fields(table), *indices, *unnamed]))


def is_milliseconds(column: TableColumn) -> bool:
    return column.kind == "number" and _MILLISECONDS.fullmatch(fold(column.name)) is not None


def own_clocks(table: DataTable) -> list[int]:
    """The time columns of a table laid out as time, values, time, values: each group has its own."""
    shown = [p for p, c in enumerate(table.columns) if not c.hidden]

    def is_clock(column: TableColumn) -> bool:
        numbered = _NUMBERED.fullmatch(column.name)
        named = names_time(column.name) or (numbered is not None and is_time_name(numbered[1]))
        return column.kind in ("stamp", "clock") or (column.kind == "number" and named)

    clocks = [p for p in shown if is_clock(table.columns[p])]
    size = len(shown) // max(len(clocks), 1)
    alike = len({table.columns[p].kind for p in clocks}) == 1
    return clocks if len(clocks) > 1 and size > 1 and alike and clocks == shown[::size] else []


def _fields(table: DataTable) -> list[int]:
    """Neighbouring columns such as Hour, Minute and Second, which are one clock."""
    sizes = [seconds_in(c.name) if c.kind == "number" and not c.unit else None for c in table.columns[:8]]
    found = [p for p, size in enumerate(sizes) if size and size < _DAY]
    known = [sizes[p] for p in found]
    ordered = all(a and b and round(a / b) in (60, 10**3, 10**6, 10**9) for a, b in pairwise(known))
    return found if len(found) > 1 and ordered and found[-1] - found[0] == len(found) - 1 else []


def _is_named(table: DataTable, position: int) -> bool:
    column = table.columns[position]
    if column.is_time or (position == 0 and seconds_in(column.unit)):
        return True
    if position == 0 and len(column.name) > 1 and column.name != "min" and seconds_in(column.name):
        return not any(is_statistic(other.name) for other in table.columns)
    if seconds_in(column.unit) and is_time_name(column.name.split()[0]) and " since " in column.name:
        return True
    timely = not column.unit or seconds_in(column.unit) is not None
    return timely and (names_time(column.name) or _DATES.fullmatch(fold(column.name)) is not None)


def find_clock(table: DataTable, loaded: Loaded, options: ReadOptions, signals: Sequence[int]) -> Clock:
    """`signals` are the columns that the caller asked for by name, and so are not taken for time by guess."""
    candidates = time_candidates(table, options)
    ignored = (options.time_column or "").lower() == "none"
    chosen = bool(options.time_column) and not ignored
    stated = list(_stated(table, loaded, options, candidates, signals, chosen=chosen))
    forward = [clock for clock in stated if clock.time is not None and _is_monotonic(clock.time)]
    used = {p for clock in (*forward, *stated[:1]) for p in clock.columns}
    used |= {p for p in candidates if table.columns[p].kind in STAMPS}
    index = next((p for p in candidates if p not in {*used, *signals} and _is_index(table, loaded, p)), None)
    used |= set() if index is None else {index}
    step = 1 / options.sample_rate if options.sample_rate else table.step
    clock = next(iter(forward or stated), None)
    if clock and not ignored and (forward or not options.sample_rate) and clock.time is not None:
        clock.time = clock.time if loaded.stacked else _refined(clock.time, step, clock.notes)
        if (
            options.sample_rate
            and (grid := find_grid(clock.time))
            and abs(grid.rate / options.sample_rate - 1) > 0.01
        ):
            clock.notes.append(
                f"kept its own time, at {grid.rate:g} S/s. To use {argument('sample_rate')} instead, add "
                f"{argument('time_column', 'none')}."
            )
        return Clock(clock.time, used, clock.notes)
    if chosen and not stated and step is None:
        raise InputError(why_not_time(table, loaded, candidates[0]))
    numbers = sorted(p for p in candidates if table.columns[p].kind == "number")
    unnamed = [p for p in numbers if (p == numbers[0] or table.columns[p].may_be_time) and p not in signals]
    guesses = (_guess(table, loaded, options, p, step) for p in unnamed if index is None and not stated)
    guess = next(filter(None, guesses), None)
    if guess and not ignored:
        return guess
    if step is None:
        return Clock(None, used - {index}, [])
    notes = [] if options.sample_rate or table.start is not None else [f"took its stated step, {step:g} s."]
    if clock and not ignored:
        notes.append(f"its time does not advance, so {argument('sample_rate')} was used instead.")
    rows = np.arange(loaded.rows, dtype=float) if index is None else loaded.values[index]
    rows = rows if table.start is not None else rows - rows[0]
    time = rows / options.sample_rate if options.sample_rate else rows * step
    return Clock(time + (table.start or 0.0), used | (guess.columns if guess else set()), notes)


def why_not_time(table: DataTable, loaded: Loaded, position: int) -> str:
    """The refusal of a column that should hold the time."""
    column, bad = table.columns[position], loaded.bad_cells.get(position)
    place, cell = (
        (f", {loaded.place(bad.row)}", bad.text) if bad else ("", next(filter(None, column.sample), ""))
    )
    if column.kind == "date":
        cause = f"holds dates such as {cell[:40]!r}, with no time of day"
    elif cell:
        cause = f"holds {cell[:40]!r}, which is not a number, nor a date or time in a form that labkit reads"
    else:
        cause = "is empty"
    return (
        f"{table.path}{place}: the column {column.name!r} {cause}. Write the time in seconds or as in "
        f"2024-03-14 09:30:00.25, or if the rows are evenly spaced give {argument('sample_rate')}."
    )


def _stated(
    table: DataTable,
    loaded: Loaded,
    options: ReadOptions,
    candidates: Sequence[int],
    signals: Sequence[int],
    *,
    chosen: bool,
) -> Iterator[Clock]:
    stamps = [p for p in candidates if table.columns[p].kind in STAMPS]
    first_own = own_clocks(table)[:1]
    if not chosen and (fields := _fields(table)):
        seconds = sum(loaded.values[p] * (seconds_in(table.columns[p].name) or 0) for p in fields)
        if clock := _from_seconds(
            np.zeros(loaded.rows), np.asarray(seconds), loaded, set(fields), [], dated=False
        ):
            yield clock
    if not chosen and (clock := _from_numbered_days(table, loaded, candidates)):
        yield clock
        return
    for position in candidates:
        column, values = table.columns[position], loaded.values[position]
        if stamps and position == stamps[0]:
            if clock := _from_stamps(table, loaded, candidates, options):
                yield clock
        elif column.kind not in STAMPS and np.isfinite(values).any():
            # A column in seconds that is not the first, nor named as the time, may be a delay or a period.
            climbs = seconds_in(column.unit) and position not in signals and (np.diff(values) > 0).all()
            stated = _is_named(table, position) or position in first_own or climbs
            if position != candidates[0] if chosen else not stated:
                continue
            # T may be a torque or a temperature, and Seconds one field of a clock.
            vague = fold(column.name) in ("t", "tout") and not column.unit and not chosen
            if vague and (position in signals or not (_is_monotonic(values, np.inf) or column.name == "t")):
                continue
            if vague and column.name[0] == "T" and position > 0 and not _is_even(values):
                continue
            yield _from_numbers(table, loaded, position, options)


def _is_monotonic(time: Array, direction: float | None = None) -> bool:
    steps = np.diff(time[np.isfinite(time)])
    forward = bool((steps >= 0).all()) and (not len(steps) or bool(steps.any()))
    return forward or (direction is None and bool((steps <= 0).all() and steps.any()))


def _is_even(time: Array) -> bool:
    grid = find_grid(time) if np.isfinite(time).all() and np.diff(time).all() else None
    return grid is not None and grid.regular


def _is_index(table: DataTable, loaded: Loaded, position: int) -> bool:
    column, values = table.columns[position], loaded.values[position]
    unnamed = column.name == f"col{position + 1}" or column.name.startswith("Unnamed: ")
    counting = is_index_name(column.name) or (names_time(column.name) and column.unit)
    if column.kind != "number" or not (unnamed or counting) or len(values) < 2:
        return False
    steps = np.diff(values)
    return bool((values == np.rint(values)).all() and (steps > 0).all() and np.median(steps) == 1)


def _guess(
    table: DataTable, loaded: Loaded, options: ReadOptions, position: int, step: float | None
) -> Clock | None:
    """A first column that climbs in even steps is the time, unless something says otherwise."""
    if table.columns[position].unit or loaded.rows < 3:
        return None
    if machine_quantity(table.columns[position].name):
        return None  # a ramp
    values = loaded.values[position]
    if sum(not c.hidden for c in table.columns) < 2 or not np.isfinite(values).all():
        return None
    grid = find_grid(spread_repeats(values))
    even = grid is not None and grid.regular and len(grid.segments) <= max(1, loaded.rows / 10)
    if not even and not (grid and table.columns[position].may_be_time and step is None):
        return None
    if table.named and np.count_nonzero(np.diff(values)) < 0.9 * (loaded.rows - 1):
        return None  # a staircase is more likely an input
    clock = _from_numbers(table, loaded, position, options)
    assert clock.time is not None
    clock.time = _refined(clock.time, None, clock.notes)
    if step is not None and not np.isclose(np.median(np.diff(clock.time)), step, rtol=0.05):
        return None
    name = table.columns[position].name
    unit, fix = (
        options.time_unit or "seconds",
        f"If it is not, give {argument('time_column')} or {argument('time_unit')}.",
    )
    clock.notes.insert(0, f"took {name}, which climbs{' evenly' * even}, for the time in {unit}. {fix}")
    return clock


def _from_numbers(table: DataTable, loaded: Loaded, position: int, options: ReadOptions) -> Clock:
    column, notes = table.columns[position], list[str]()
    values = _filled(loaded.values[position], loaded, notes)
    scale = seconds_in(column.unit) or seconds_in(options.time_unit or "")
    scale = scale or (seconds_in(column.name) if len(column.name) > 1 else None)
    if scale is None:
        whole = bool((values == np.rint(values)).all()) and len(values) > 1
        epoch = next((s for s in (1.0, 1e-3, 1e-6, 1e-9) if 6e8 < values[0] * s < 4.2e9), None)
        if fold(column.name) == "millis":
            scale = 1e-3
        elif _counts_days(column.name, values):
            notes.append(
                f"took {column.name} for days, as Excel and MATLAB count them. If not, give "
                f"{argument('time_unit')}."
            )
            values, scale = values - values[0], _DAY
        elif (clock := _packed_clock(values)) is not None:
            notes.append(
                f"took {column.name} for a clock written as HHMMSS. If not, give {argument('time_unit')}."
            )
            values = clock - clock[0]
        elif 1.2e17 < values[0] < 1.5e17 or 6.2e17 < values[0] < 6.5e17:
            notes.append(f"took {column.name} for the ticks of 100 ns that Windows and .NET count.")
            values, scale = values - values[0], 1e-7
        elif epoch and epoch < 1:
            notes.append(f"took {column.name} for a count of {epoch:g} s since 1970.")
            values, scale = values - values[0], epoch
        elif whole and options.sample_rate and np.median(np.diff(values)) == 1 and not epoch:
            scale = 1 / options.sample_rate
        elif whole and not epoch:
            notes.append(
                f"{column.name} has whole numbers and no unit; took them for seconds. See "
                f"{argument('time_unit')}."
            )
    scale = scale or 1.0
    # Dividing by 1000 gives the number that would have been written in seconds; multiplying by 0.001 may not.
    return Clock(values * scale if scale >= 1 else values / float(f"{1 / scale:.14g}"), {position}, notes)


def _packed_clock(values: Array) -> Array | None:
    """The seconds in numbers such as 101159 and 101200, if they jump by forty just where a minute ends."""
    if len(values) < 3 or values[0] < 100 or values.max() >= 240_000:
        return None
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    if max(minutes.max(), seconds.max()) >= 60:
        return None
    steps = np.round(np.diff(3600 * hours + 60 * minutes + seconds) % _DAY, 9)
    turning = np.diff(minutes) != 0
    if turning.all() or not turning.any() or np.median(steps[turning]) > max(2 * np.median(steps), 1):
        return None
    return np.cumsum(np.concatenate([[0], steps]))


def _counts_days(name: str, values: Array) -> bool:
    """Days since 1900, or since the year 0. Seconds of the day are as large, but come in plain steps."""
    if _DATES.fullmatch(fold(name)):
        return bool(1e4 < values[0] < 1e6)
    if not (3e4 < values[0] < 6e4 or 7.2e5 < values[0] < 7.6e5) or len(values) < 2:
        return False
    grid = find_grid(values)
    if grid is None or grid.step > 0.05:
        return False
    plain = [abs(float(f"{size:.1g}") / size - 1) < 2e-3 for size in (grid.step, grid.rate, grid.step * _DAY)]
    return grid.step < 1e-5 / 2 or (plain[2] and not any(plain[:2]))


def _from_numbered_days(table: DataTable, loaded: Loaded, candidates: Sequence[int]) -> Clock | None:
    """A spreadsheet's day number, or 20240201, beside the time of day as a clock or a part of the day."""
    numbers = {p: loaded.values[p] for p in candidates if table.columns[p].kind == "number"}
    dated = next((p for p in numbers if _DATES.fullmatch(fold(table.columns[p].name))), None)
    if dated is None or not (numbers[dated] % 1 == 0).all():
        return None
    count = numbers[dated].clip(0, 1e9).astype(np.int64)
    if count.min() > 19_000_000:
        days = day_number(count // 10_000, count // 100 % 100, count % 100)
    elif count.min() > 10_000 and count.max() < 100_000:
        days = count - _EXCEL_1970
    else:
        return None
    for p in candidates:
        column, values = table.columns[p], loaded.values[p]
        if column.kind == "clock":
            return _from_seconds(days, values[:, 3], loaded, {dated, p}, [], dated=True)
        if (
            p in numbers
            and is_time_name(column.name)
            and not column.unit
            and 0 < values.min() < values.max() < 1
        ):
            notes = [
                f"took {column.name} for a part of the day. If it is not, give {argument('time_column')}."
            ]
            return _from_seconds(days, values * _DAY, loaded, {dated, p}, notes, dated=True)
    return None


def _from_stamps(
    table: DataTable, loaded: Loaded, candidates: Sequence[int], options: ReadOptions
) -> Clock | None:
    kinds = {p: table.columns[p].kind for p in candidates}
    dated = next((p for p, kind in kinds.items() if kind in ("date", "stamp")), None)
    timed = next((p for wanted in ("clock", "stamp") for p, kind in kinds.items() if kind == wanted), None)
    if (
        dated is not None
        and kinds[dated] == "stamp"
        and np.ptp(np.nan_to_num(loaded.values[dated][:, 3])) > 0
    ):
        timed = dated
    if timed is None:
        return None
    used, notes = {timed} if dated is None else {timed, dated}, list[str]()
    seconds = loaded.values[timed][:, 3]
    fraction = next((p for p in candidates if is_milliseconds(table.columns[p])), None)
    whole = not np.nansum(seconds % 1)
    if whole and fraction is not None and not (loaded.values[fraction] >= 1000).any():
        seconds, used = seconds + loaded.values[fraction] / 1000, used | {fraction}
    if dated is None and not np.nansum(seconds % 60):
        label = f"{table.columns[timed].name} {table.columns[timed].unit}"
        if options.time_unit == "s" or re.search(r"(?i)(?<![:m])m+(in)?:s", label):
            seconds = seconds / 60
        else:
            notes.append(
                "took its clock for hours and minutes. For minutes and seconds, give "
                f"{argument('time_unit', 's')}."
            )
    days = np.zeros(len(seconds)) if dated is None else _days(table, loaded, dated, seconds, options, notes)
    return _from_seconds(days, seconds, loaded, used, notes, dated=dated is not None)


def _from_seconds(
    days: Array, seconds: Array, loaded: Loaded, used: set[int], notes: list[str], *, dated: bool
) -> Clock | None:
    """From the days since 1970 and the seconds of each day."""
    known = np.flatnonzero(np.isfinite(days + seconds))
    if not len(known):
        return None
    first = known[0]
    time = (days - days[first]) * _DAY + (seconds - seconds[first])
    # A clock turns over at midnight, and one without hours or without AM and PM sooner.
    steps = np.diff(time[known])
    turns = np.where((steps < -_DAY / 2 - 60) & (steps >= -_DAY), _DAY, 0.0)
    for period in (_DAY / 2, 3600.0):
        turns[(steps + period >= 0) & (steps + period < 60) & (steps < 0)] = period
    if np.median(steps if len(steps) else 0) >= 0 and not (dated and loaded.stacked):
        time[known[1:]] += np.cumsum(turns)
    start = datetime.datetime(1970, 1, 1) + datetime.timedelta(
        days=float(np.clip(days[first], -700_000, 2_900_000)),
        seconds=float(np.clip(seconds[first], -_DAY, 1e9)),
    )
    notes.insert(0, f"time 0 is {start if dated else start.time()}.")
    return Clock(_filled(np.round(time, 9), loaded, notes), used, notes)


def _days(
    table: DataTable, loaded: Loaded, position: int, seconds: Array, options: ReadOptions, notes: list[str]
) -> Array:
    """The reading of the dates that fits them all, and of those the one that makes the record shortest."""
    readings = loaded.values[position][:, :3]
    if all((readings[:, 0] == other).all() for other in readings.T[1:]):  # as when the year comes first
        return readings[:, 0]
    present = np.isfinite(readings).any(axis=1)
    allowed = range(3) if options.day_first is None else [0 if options.day_first else 1]
    fitting = [r for r in allowed if np.isfinite(readings[present, r]).all()]
    if not fitting:
        row = max(int(np.argmax(present & np.isnan(readings[:, r]))) for r in allowed)
        order = "the same order as those before it" if options.day_first is None else _READINGS[allowed[0]]
        raise InputError(f"{table.path}, {loaded.place(row)}: the date is not written {order}. Correct it.")

    def path_length(reading: int) -> float:
        return float(np.nansum(np.abs(np.diff((readings[:, reading] * _DAY + seconds)[present]))))

    best = min(fitting, key=path_length)
    if any(r != best and r < 2 and path_length(r) > path_length(best) + 1 for r in fitting):
        notes.append(f"read its dates {_READINGS[best]}, which makes the record shortest.")
    elif any(
        r < 2 and not np.array_equal(readings[:, r], readings[:, best], equal_nan=True) for r in fitting
    ):
        notes.append(f"read its dates {_READINGS[best]}; the steps are the same either way.")
    return readings[:, best]


def _filled(time: Array, loaded: Loaded, notes: list[str]) -> Array:
    """Give rows without a time one from their neighbours. A few at the end are totals, and get none."""
    absent = ~np.isfinite(time)
    if not absent.any():
        return time
    rows, known = np.arange(len(time)), np.flatnonzero(~absent)
    if len(known) == known[-1] + 1 >= len(time) - _UNTIMED_FOOTER:
        notes.append(f"left out the rows from {loaded.place(len(known))} on, which have no time.")
        return time[known]
    step = float(np.median(np.diff(time[known]) / np.diff(known))) if len(known) > 1 else 0.0
    beyond = np.minimum(rows - known[0], 0) + np.maximum(rows - known[-1], 0)
    notes.append(
        f"bridged missing times ({absent.sum()}, the first in {loaded.place(int(absent.argmax()))})."
    )
    return np.where(absent, np.interp(rows, known, time[known]) + step * beyond, time)


def _refined(time: Array, step: float | None, notes: list[str]) -> Array:
    """Where stamps are coarser than the samples, give each row a time of its own."""
    steps = np.diff(time)
    if not len(steps) or steps.min() != 0:
        return time
    if step and abs(time[-1] - time[0] - step * len(steps)) <= 1.5 * np.median(
        steps[steps > 0] if steps.any() else 0
    ):
        spread: Array = time[0] + step * np.arange(len(time))
    else:
        spread = spread_repeats(time)
    if spread is not time:
        notes.append(
            "its time stamps are coarser than its samples, so the rows were spread evenly between them."
        )
    return spread

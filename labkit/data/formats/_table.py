"""What every format hands over: columns that can be listed at once and loaded on demand."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from labkit._typing import Array
from labkit.data._limits import check_columns
from labkit.data._names import distinct, is_statistic, is_time_name, name_and_unit, plain_name, split_label
from labkit.data._safe import one_line
from labkit.data._units import tidy_unit
from labkit.errors import InputError

_EXTRA_BY_LIBRARY = {"asammdf": "mdf", "mat-io": "matlab", "pyarrow": "parquet"}

type Kind = Literal["number", "date", "clock", "stamp", "text", "label"]
"""A label is text that is loaded as numbers, which index `Loaded.labels`."""
STAMPS = ("date", "clock", "stamp")
SAMPLED_CELLS = 400
_STATISTIC = re.compile(r"(.*?)[\s/,]*[\[(]?\b([A-Za-z]{3,7})[\])]?")


@dataclass(frozen=True)
class TableColumn:
    name: str
    unit: str = ""
    kind: Kind = "number"
    hidden: bool = False
    """Read only when asked for by name."""
    is_time: bool = False
    """The format itself says that this is the time."""
    primary: float = 1.0
    """The ratio of an instrument transformer, if the values are from its secondary side."""
    may_be_time: bool = False
    """It has no name, and lies where the format's writers put the time."""
    aliases: tuple[str, ...] = ()
    """Other names that find it, such as `col2`."""
    label: str = ""
    """The name as written, with its unit."""
    sample: Sequence[str] = field(default=(), repr=False)
    """Its first cells, in the formats that can hold a stacked log."""


def column(label: str, unit: str = "", **details: Any) -> TableColumn:
    """A column from its label in a file, and the unit that the file states apart from it."""
    return TableColumn(
        *name_and_unit(label, tidy_unit(one_line(unit[:40]))), label=plain_name(label), **details
    )


class BadCell(NamedTuple):
    """The first cell of a column that is not of its kind, and how many there are."""

    row: int
    text: str
    total: int


def _row(row: int) -> str:
    return f"row {row + 1}"


@dataclass
class Loaded:
    """Columns by position: (rows,) numbers, or (rows, 4) stamps as `parse_stamps` gives them."""

    rows: int
    values: dict[int, Array]
    bad_cells: dict[int, BadCell] = field(default_factory=dict)
    place: Callable[[int], str] = _row
    """Where a user finds a row in the file."""
    notes: list[str] = field(default_factory=list)
    labels: dict[int, list[str]] = field(default_factory=dict)
    """The different cells of each column that was loaded as labels."""
    stacked: bool = False
    """The rows belong to several signals, so their time may repeat and go back."""


@dataclass(frozen=True, kw_only=True)
class DataTable:
    """One sheet, group or set of variables. `step` and `start` are in seconds, where the file states them."""

    path: Path
    columns: Sequence[TableColumn]
    load: Callable[[Sequence[int]], Loaded]
    load_labelled: Callable[[Sequence[int], Collection[int]], Loaded] | None = None
    """As `load`, with the columns of the second argument taken as labels."""
    part: str = ""
    rows: int = 0
    """About how many, to tell the data from the other parts of a file."""
    step: float | None = None
    start: float | None = None
    notes: Sequence[str] = ()
    named: bool = True
    is_file: bool = True

    def __post_init__(self) -> None:
        check_columns(self.path, len(self.columns))
        columns = _with_minima(_with_phases(self.columns))
        names = distinct([c.name for c in columns], [c.unit for c in columns])
        columns = [replace(c, name=name) for c, name in zip(columns, names, strict=True)]
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "part", one_line(self.part))

    @property
    def aliases(self) -> dict[str, str]:
        """The column's name for each alias that only one column has."""
        pairs = {(alias, c.name) for c in self.columns for alias in c.aliases if alias}
        counts = Counter(alias for alias, _ in pairs) + Counter(c.name for c in self.columns)
        return {alias: name for alias, name in sorted(pairs) if counts[alias] == 1}


def _with_minima(columns: Sequence[TableColumn]) -> Sequence[TableColumn]:
    """Beside `P (Max)` or `P (Mean)`, the `Min` in `P (Min)` is a minimum, and not the unit minute."""
    stems = {found[1] for c in columns if (found := _STATISTIC.fullmatch(c.label)) and is_statistic(found[2])}
    if not stems:
        return columns

    def renamed(c: TableColumn, former: str) -> TableColumn:
        found = _STATISTIC.fullmatch(c.label)
        if not found or c.unit not in ("min", found[2]) or is_time_name(c.name):
            return c
        if found[1] not in stems and found[2].islower():  # Duration (min)
            return c
        return replace(c, name=c.label, unit=split_label(found[1])[1], aliases=(*c.aliases, former))

    return list(
        map(renamed, columns, distinct([c.name for c in columns], [c.unit for c in columns]), strict=True)
    )


def _with_phases(columns: Sequence[TableColumn]) -> list[TableColumn]:
    """Beside `Voltage (B)`, the letters in `Voltage (A)` and `Voltage (C)` are phases too, and not units."""
    seconds = {c.name[:-3].rstrip(): c for c in columns if c.name.endswith("(B)")}
    return [
        replace(c, name=f"{seconds[c.name].name[:-3]}({c.unit})", unit=seconds[c.name].unit)
        if c.name in seconds and c.unit in ("A", "C")
        else c
        for c in columns
    ]


def from_arrays(arrays: Sequence[Callable[[], NDArray[Any]]], rows: int) -> Callable[[Sequence[int]], Loaded]:
    """A `DataTable.load` for columns of numbers or of datetime64. Those shorter than `rows` end in NaN."""

    def padded(array: NDArray[Any]) -> Array:
        if array.dtype.kind == "M":
            day = array.astype("datetime64[D]")
            days = (day - np.datetime64(0, "D")) / np.timedelta64(1, "D")
            array = np.column_stack([days, days, days, (array - day) / np.timedelta64(1, "s")])
        with np.errstate(invalid="ignore"):  # a signalling NaN
            numbers = array.astype(float, copy=False)
        if len(numbers) == rows:
            return numbers
        return np.concatenate([numbers, np.full((rows - len(numbers), *numbers.shape[1:]), np.nan)])

    return lambda wanted: Loaded(rows, {position: padded(arrays[position]()) for position in wanted})


@contextmanager
def damaged(path: Path, what: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into one message."""
    try:
        yield
    except InputError, PermissionError:
        raise
    except Exception as error:
        cause = one_line(str(error))[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"{path} is damaged, or is not {what} ({cause}). Save or copy it again, or export it as CSV."
        ) from error


def build_missing_library_error(path: Path, description: str, library: str, alternative: str) -> InputError:
    """The error for a file whose reader needs `library`, with the fix for the running Python version."""
    # The same condition as the environment markers in pyproject.toml.
    if sys.version_info >= (3, 15) and library in ("h5py", "mat-io", "asammdf"):
        cause, fix = "is not available for Python 3.15 or later", "Install labkit on Python 3.14"
        fix += "" if library == "h5py" else f", with the {_EXTRA_BY_LIBRARY[library]} extra"
    else:
        target = f".[{_EXTRA_BY_LIBRARY[library]}]" if library in _EXTRA_BY_LIBRARY else "."
        cause, fix = "is not installed", f'In a clone of labkit, run: pip install "{target}"'
    return InputError(
        f"{path} {description}. Reading it needs {library}, which {cause}. {fix}. Or {alternative}."
    )

"""COMTRADE records (IEEE C37.111, 1991 to 2013): a .cfg with its .dat, or one .cff."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labkit._typing import Array
from labkit.data._limits import MAX_UNPACKED_BYTES, check_columns, check_size
from labkit.data._names import shortlist
from labkit.data._options import ReadOptions
from labkit.data.formats._table import DataTable, Loaded, TableColumn, column
from labkit.data.formats.text._body import read_body
from labkit.data.formats.text._cells import to_number
from labkit.data.formats.text._encoding import TextBlock, blocks, find_encoding, unpadded
from labkit.data.formats.text._layout import TextLayout
from labkit.data.formats.text._rows import cell_at
from labkit.data.sampling._resample import interpolate
from labkit.errors import InputError

_BINARY = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_SECTION = re.compile(rb"--+ *file type[: ]+(\w+)[^\r\n]*?--[ \t]*\r?\n", re.IGNORECASE)
_LARGEST_CONFIGURATION = 2**23


@dataclass(frozen=True)
class _Configuration:
    analog: list[TableColumn]
    gains: list[float]
    offsets: list[float]
    skews: list[float]
    """Seconds from the start of a sample period to each channel's sample."""
    status: list[TableColumn]
    rates: list[tuple[float, int]]
    """Each rate, and the number of the last sample taken at it."""
    form: str
    tick: float
    """Seconds in one count of a time stamp."""


def sibling(path: Path, suffix: str) -> Path | None:
    """The file of the same name with another extension, in either letter case."""
    name = (path.stem + suffix).casefold()
    near = (path.with_suffix(suffix), path.with_suffix(suffix.upper()))
    return next((p for p in near if p.is_file()), None) or next(
        (p for p in path.parent.iterdir() if p.name.casefold() == name and p.is_file()), None
    )


def comtrade_tables(path: Path, options: ReadOptions) -> list[DataTable]:
    embedded: bytes | None = None
    if path.suffix.lower() == ".cff":
        check_size(path, MAX_UNPACKED_BYTES)
        header, dat = path, path
        raw, embedded = _sections(path)
    else:
        found = sibling(path, ".cfg"), sibling(path, ".dat")
        if found[0] is None or found[1] is None:
            raise InputError(
                f"{path} needs {path.with_suffix('.dat').name} beside it. Copy both files together."
            )
        header, dat = found[0], found[1]
        check_size(header, _LARGEST_CONFIGURATION)
        check_size(dat)
        raw = header.read_bytes()
    encoding, notes = find_encoding(raw, header, options.encoding)
    setup = _configuration(unpadded(raw.decode(encoding, "replace")), header)
    if secondary := sum(c.primary != 1 for c in setup.analog):
        side = "were multiplied by their ratios" if options.nameplate else "are as recorded"
        notes.append(f"{secondary} channels are from the secondary side of a transformer, and {side}.")
    if setup.status:
        notes.append(f"its {len(setup.status)} status channels are read only when named.")

    def load(wanted: Sequence[int]) -> Loaded:
        # A row of the data is its number, its stamp, the analog values and the status bits.
        fields = sorted({0, 1, *(index + 1 for index in wanted)})
        if setup.form == "ASCII":
            loaded = _ascii(dat, embedded, setup, fields, options)
        else:
            loaded = _binary(dat, embedded, setup, fields)
        if loaded.rows != setup.rates[-1][1]:
            loaded.notes.append(f"has {loaded.rows} samples, though it announces {setup.rates[-1][1]}.")
        values = {index: loaded.values[index + 1] for index in wanted}
        for index in wanted:
            if 0 < index <= len(setup.analog):
                values[index] = values[index] * setup.gains[index - 1] + setup.offsets[index - 1]
        values[0] = _time(setup, loaded.values[0], loaded.values[1])
        skewed = [
            index for index in wanted if 0 < index <= len(setup.analog) and abs(setup.skews[index - 1]) > 0
        ]
        if skewed and loaded.rows > 2 and (np.diff(values[0]) > 0).all():
            for index in skewed:
                values[index] = _without_skew(values[index], values[0], setup.skews[index - 1])
            names = shortlist((setup.analog[index - 1].name for index in skewed), 8)
            loaded.notes.append(f"moved {names} by the skew that it states, to the time of their rows.")
        bad_cells = {field - 1: bad for field, bad in loaded.bad_cells.items() if field}
        return Loaded(loaded.rows, values, bad_cells, loaded.place, loaded.notes)

    columns = [TableColumn("time", "s", is_time=True), *setup.analog, *setup.status]
    return [DataTable(path=path, columns=columns, load=load, notes=notes)]


def _sections(path: Path) -> tuple[bytes, bytes]:
    content = path.read_bytes()
    header, start = b"", None
    for match in _SECTION.finditer(content):
        header = header if start is None else content[start : match.start()]
        start = match.end() if match[1].upper() == b"CFG" else None
        if match[1].upper() == b"DAT" and header:
            return header, content[match.end() :]
    raise InputError(f"{path} lacks the CFG or the DAT section of a COMTRADE file. Export it again.")


def _configuration(text: str, path: Path) -> _Configuration:
    lines = enumerate(io.StringIO(text, newline=None), 1)
    number = 0

    def fields() -> list[str]:
        nonlocal number
        for number, line in lines:
            if line.strip() or number == 1:
                return [cell.strip() for cell in line.split(",")]
        return []

    expected = "the numbers of channels, as in 8,4A,4D"
    try:
        fields()
        counts = {cell[-1:].upper(): int(cell[:-1]) for cell in fields()[1:3]}
        check_columns(path, counts["A"] + counts.get("D", 0))
        expected = "an analog channel with its unit, gain and offset"
        analog, gains, offsets, skews = [], [], [], []
        for _ in range(counts["A"]):
            cells = fields()
            gains.append(float(cells[5]))
            offsets.append(float(cells[6] or 0))
            skews.append(1e-6 * (to_number(cell_at(cells, 7), ".") or 0))
            secondary = len(cells) > 12 and cells[12].upper() == "S" and float(cells[11] or 0) > 0
            ratio = float(cells[10] or 0) / float(cells[11]) if secondary else 1.0
            analog.append(column(cells[1] or f"A{cells[0]}", cells[4], primary=ratio or 1.0))
        expected = "a status channel"
        taken = {c.name for c in analog} | {"time"}
        names = [(cells := fields())[1] or f"D{cells[0]}" for _ in range(counts.get("D", 0))]
        status = [column(f"{name} status" if name in taken else name, hidden=True) for name in names]
        expected = "the mains frequency, the number of rates, then each rate with its last sample"
        fields()
        blocks = max(int(fields()[0] or 0), 1)
        rates = [(float((cells := fields())[0] or 0), int(cells[1])) for _ in range(blocks)]
        expected = "two dates, then ASCII, BINARY, BINARY32 or FLOAT32"
        nanoseconds = re.search(r"\.\d{7,}", fields()[-1]) is not None
        fields()
        form = fields()[0].upper()
        if form != "ASCII" and form not in _BINARY:
            raise ValueError(form)
        expected = "the multiplier of the time stamps"
        tick = (float([*fields(), ""][0] or 1) or 1) * (1e-9 if nanoseconds else 1e-6)
    except InputError:
        raise
    except ValueError, IndexError, KeyError:
        raise InputError(
            f"{path}, line {number}: expected {expected}. Export the COMTRADE record again."
        ) from None
    return _Configuration(analog, gains, offsets, skews, status, rates, form, tick)


def _ascii(
    path: Path, embedded: bytes | None, setup: _Configuration, fields: list[int], options: ReadOptions
) -> Loaded:
    width = 2 + len(setup.analog) + len(setup.status)
    layout = TextLayout(
        columns=[TableColumn("")] * width,
        separator=",",
        first_line=1,
        valued=frozenset(range(2 + len(setup.analog))),
        width=width,
        decimals=dict.fromkeys(range(width), "."),
    )
    if embedded is None:
        loaded = read_body(blocks(path, "utf-8-sig"), layout, fields, path, options)
    else:
        text = unpadded(embedded.decode("latin-1")).replace("\r", "")
        loaded = read_body([TextBlock(1, text, last=True)], layout, fields, path, options)
    for field in fields[2:]:  # the standard's marks for a missing value
        loaded.values[field][np.isin(loaded.values[field], (99999, 999999))] = np.nan
    return loaded


def _binary(path: Path, embedded: bytes | None, setup: _Configuration, fields: list[int]) -> Loaded:
    analog, value = len(setup.analog), np.dtype(_BINARY[setup.form])
    words = -(-len(setup.status) // 16)
    row = np.dtype([("head", "<u4", (2,)), ("analog", value, (analog,)), ("status", "<u2", (words,))])
    content = path.read_bytes() if embedded is None else embedded
    rows, spare = divmod(len(content), row.itemsize)
    records = np.frombuffer(content, row, count=rows)
    # Some recorders fill the last block with the end-of-file mark, 0x1A, or with zeros.
    while rows and not content[(rows - 1) * row.itemsize : rows * row.itemsize].strip(b"\x1a\0"):
        rows -= 1
    announced = setup.rates[-1][1]
    if 0 < announced < rows and content[announced * row.itemsize] == 0x1A:
        numbers = records["head"][announced - 1 : announced + 1, 0].astype(int)
        rows = rows if numbers[1] == numbers[0] + 1 else announced
    records = records[:rows]
    if spare and rows > 2 and np.median(np.diff(records["head"][:, 0].astype(float))) != 1:
        raise InputError(
            f"{path} does not have the rows that its configuration describes. Export both again."
        )
    values: dict[int, Array] = {}
    for field in fields:
        if field < 2:
            values[field] = np.where(
                records["head"][:, field] == 2**32 - 1, np.nan, records["head"][:, field]
            )
        elif field < 2 + analog:
            raw = records["analog"][:, field - 2]
            absent = raw == np.iinfo(value).min if value.kind == "i" else raw == np.finfo(value).min
            with np.errstate(invalid="ignore"):
                values[field] = np.where(absent, np.nan, raw.astype(float))
        else:
            word, bit = divmod(field - 2 - analog, 16)
            values[field] = (records["status"][:, word] >> bit & 1).astype(float)
    return Loaded(rows, values)


def _without_skew(values: Array, time: Array, skew: float) -> Array:
    """The values at `time` of a channel that was sampled `skew` seconds later."""
    rows, known = np.arange(len(values)), np.isfinite(values)
    if not known.any():
        return values
    positions = (rows - skew / np.gradient(time)).clip(-1, len(rows))
    moved = interpolate(np.interp(rows, rows[known], values[known])[:, None], positions)[:, 0]
    return np.where(known, moved, np.nan)


def _time(setup: _Configuration, numbers: Array, stamps: Array) -> Array:
    """From the rate where there is one. Recorders that follow the mains list many, and finer stamps."""
    rates, lasts = np.array(setup.rates, dtype=float).T
    advancing = bool((np.diff(stamps) > 0).all())
    if not (np.isfinite(rates) & (rates > 0)).all() or (len(rates) > 1 and advancing):
        return stamps * setup.tick
    counted = len(numbers) and bool((np.diff(numbers) > 0).all())
    samples = numbers - numbers[0] if counted else np.arange(len(numbers), dtype=float)
    if len(rates) == 1:
        return samples / float(rates[0])
    steps = 1 / rates[np.searchsorted(lasts, samples + 1).clip(max=len(rates) - 1)]
    return np.cumsum(steps * np.diff(samples, prepend=0))

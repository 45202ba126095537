"""Which format a file has, and which of its parts is meant."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from labkit._arguments import argument
from labkit._words import suggest
from labkit.data._limits import check_size
from labkit.data._names import find, shortlist
from labkit.data._options import ReadOptions
from labkit.data.formats._comtrade import comtrade_tables, sibling
from labkit.data.formats._lvm import SIGNATURE, lvm_tables
from labkit.data.formats._mdf import MDF_SIGNATURES, mdf_tables
from labkit.data.formats._parquet import parquet_tables
from labkit.data.formats._pscad import channel_list, pscad_tables
from labkit.data.formats._table import DataTable
from labkit.data.formats._tdms import tdms_tables
from labkit.data.formats._xlsx import xlsx_tables
from labkit.data.formats.matlab._hdf5 import HDF5_SIGNATURE
from labkit.data.formats.matlab._tables import hdf5_tables, mat_tables
from labkit.data.formats.text._tables import text_tables
from labkit.errors import InputError

EXTENSIONS = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".asc",
    ".prn",
    ".lvm",
    ".tdms",
    ".cfg",
    ".cff",
    ".mat",
    ".xlsx",
)
FURTHER_EXTENSIONS = (".gtd", ".h5", ".hdf5", ".inf", ".mdf", ".mf4", ".parquet")
"""In a directory, such a file is skipped as a copy if one with the same stem has one of `EXTENSIONS`."""
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"BZh9": "compressed. Unpack it first",
    b"\xfd7zXZ": "compressed. Unpack it first",
    b"7z\xbc\xaf": "an archive. Unpack it first",
    b"TDSh": "only the index of a TDMS file. Give the .tdms file itself",
    b"%PDF": "a PDF document. Export the data as CSV",
}


class Format(NamedTuple):
    name: str
    tables: Callable[[Path, ReadOptions], list[DataTable]]


def find_format(path: Path) -> Format:
    """By the file's first bytes, and by its extension where those say nothing."""
    check_size(path)
    with path.open("rb") as file:
        head = file.read(128)
    suffix = path.suffix.lower()
    if suffix in (".cfg", ".cff") or (suffix == ".dat" and sibling(path, ".cfg")):
        return Format("COMTRADE", comtrade_tables)
    for signature, problem in _UNREAD.items():
        if head.startswith(signature):
            raise InputError(f"{path} is {problem}.")
    if head.startswith(b"TDSm") or suffix == ".tdms":
        return Format("TDMS", tdms_tables)
    if head.startswith(b"PK\x03\x04"):
        return Format("Excel", xlsx_tables)
    if head.startswith(MDF_SIGNATURES):
        return Format("MDF", mdf_tables)
    if head.startswith(b"PAR1") and (b"\0" in head or suffix == ".parquet"):
        return Format("Parquet", parquet_tables)
    if channel_list(path):
        return Format("PSCAD", pscad_tables)
    if suffix in (".h5", ".hdf5") or (head.startswith(HDF5_SIGNATURE) and suffix != ".mat"):
        return Format("HDF5", hdf5_tables)
    binary = b"\0" in head or head[126:] in (b"IM", b"MI")
    if binary and (suffix == ".mat" or head.startswith(b"MATLAB")):
        return Format("MATLAB", mat_tables)
    if SIGNATURE.encode() in head.replace(b"\0", b"")[:32]:
        return Format("LabVIEW", lvm_tables)
    return Format("text", text_tables)


def choose_part(
    tables: Sequence[DataTable], part: str | None, wanted: Sequence[str] = (), *, any_part: bool = False
) -> DataTable:
    """The part named; or else the only one with the wanted columns, or one much larger than the rest.

    With `any_part` there is always an answer: the largest.
    """
    path, names = tables[0].path, [table.part for table in tables]
    if part is not None and any(names):
        position = find(part, names, path)
        if position is None and part.isdecimal() and 0 < int(part) <= len(tables):
            position = int(part) - 1
        if position is None:
            raise InputError(
                f"{path} has no part {part!r}.{suggest(part, names)} Its parts are: {shortlist(names)}."
            )
        return tables[position]
    if len(tables) == 1:
        return tables[0]

    def held(table: DataTable) -> int:
        columns, aliases = [column.name for column in table.columns], table.aliases
        return sum(find(name, columns, path, aliases) is not None for name in wanted)

    def size(table: DataTable) -> int:
        return table.rows * sum(column.kind != "text" and not column.hidden for column in table.columns)

    most = max(map(held, tables))
    best, *rest = sorted((table for table in tables if held(table) == most), key=size, reverse=True)
    if rest and size(best) < 4 * size(rest[0]) and not any_part:
        raise InputError(
            f"{path} has several parts that could be meant: {shortlist(map(repr, names))}. "
            f"Choose one with {argument('part')}, "
            f'or for this file alone as in "{path.name}#{best.part}".'
        )
    others = shortlist((repr(table.part) for table in tables if table is not best), 10)
    return replace(
        best, notes=[f"took its part {best.part!r}. Choose {others} with {argument('part')}.", *best.notes]
    )

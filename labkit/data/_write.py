"""Recordings to CSV."""

import csv
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from labkit._files import check_output, replacing
from labkit._typing import StrPath
from labkit.data._names import label
from labkit.data._recording import Recording
from labkit.data._safe import safe_cell
from labkit.data._sources import iterate_source_files
from labkit.data._units import PER_UNIT
from labkit.errors import InputError

_CELLS_AT_ONCE = 200_000


def write_csv(recording: Recording, path: StrPath, *, units: bool = True, digits: int | None = None) -> None:
    """Write a recording as CSV: one header row, then `time` and the channels. A missing value is left empty.

    Parameters
    ----------
    recording : Recording
        What to write.
    path : path
        The file appears whole or not at all, and replaces any that exists.
    units : bool, optional
        Put a unit other than per unit after its name, as in `P [kW]`.
    digits : int, optional
        Significant digits. By default the values read back exactly.
    """
    shown = [unit if units and unit != PER_UNIT else "" for unit in recording.units]
    header = [safe_cell(label(name, unit)) for name, unit in zip(recording.names, shown, strict=True)]
    formats = ["%r" if digits is None else f"%.{digits}g"] * len(header)
    if recording.time is not None:
        header.insert(0, "time")
        # Fifteen digits hide the rounding in k / rate; seconds since 1970 need every one.
        formats.insert(0, "%.15g" if np.abs(recording.time).max(initial=0) < 1e8 else "%r")
    row_format = ",".join(formats) + "\n"
    # Excel takes a file for UTF-8 only if it starts with the mark, which other programs would rather not see.
    encoding = "utf-8" if all(cell.isascii() for cell in header) else "utf-8-sig"
    stride = max(1, _CELLS_AT_ONCE // len(header))
    # Formatting takes most of the time. The system deletes an unnamed file even if the process is killed.
    with (
        replacing(path) as scratch,
        tempfile.TemporaryFile("w+", encoding="utf-8", newline="", dir=scratch.parent) as file,
    ):
        csv.writer(file, lineterminator="\n").writerow(header)
        for first in range(0, len(recording), stride):
            block = recording.values[first : first + stride]
            if recording.time is not None:
                block = np.column_stack([recording.time[first : first + stride], block])
            text = (row_format * len(block)) % tuple(block.ravel().tolist())
            # In a file of one column an empty cell would be an empty line, which readers skip.
            file.write(text.replace("nan", "") if len(header) > 1 else text)
        file.seek(0)
        with scratch.open("w", encoding=encoding, newline="") as copy:
            shutil.copyfileobj(file, copy)


def check_csv_output(path: StrPath, *, force: bool, sources: Iterable[StrPath]) -> Path:
    """As `check_output`, for a CSV file that is made from `sources`, which are named as for `gather`."""
    target = check_output(path, force=force, sources=iterate_source_files(sources))
    if target.suffix.lower() not in (".csv", ".txt"):
        raise InputError(f"labkit writes CSV here, so {target} would mislead. Give a name that ends in .csv.")
    return target

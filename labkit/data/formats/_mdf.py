"""ASAM MDF files, versions 3 and 4, through asammdf, which applies each channel's conversion."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from labkit.data._limits import check_unpacked, check_values
from labkit.data._names import shortlist
from labkit.data._options import ReadOptions
from labkit.data.formats._series import Series, series_table
from labkit.data.formats._table import DataTable, build_missing_library_error, column, damaged
from labkit.errors import InputError

MDF_SIGNATURES = (b"MDF     ", b"UnFinMF ")
_BUS_EVENTS = 2  # a flag of a channel group
_TIME_SYNC = 1


def mdf_tables(path: Path, options: ReadOptions) -> list[DataTable]:
    places, columns, sizes, others = [], [], [], []
    with _opened(path) as file:
        records = [group.channel_group for group in file.groups]
        check_unpacked(path, sum(record.cycles_nr * record.samples_byte_nr for record in records))
        numbers = range(6) if file.version >= "4" else (*range(4), *range(9, 17))  # the types that are
        for number, (group, record) in enumerate(zip(file.groups, records, strict=True)):
            master = file.masters_db.get(number)
            timed = (
                master is not None and getattr(group.channels[master], "sync_type", _TIME_SYNC) == _TIME_SYNC
            )
            usable = timed and record.cycles_nr and not getattr(record, "flags", 0) & _BUS_EVENTS
            for index, channel in enumerate(group.channels):
                if (
                    usable
                    and index != master
                    and channel.data_type in numbers
                    and not group.channel_dependencies[index]
                ):
                    places.append((number, index))
                    sizes.append(record.cycles_nr)
                    columns.append(
                        column(channel.name, getattr(channel.conversion, "unit", "") or channel.unit)
                    )
                elif index != master:
                    others.append(channel.name)
    if not columns:
        raise InputError(
            f"{path} has no channel of numbers against time. Decode a bus log into signals first."
        )

    def read(wanted: Sequence[int]) -> list[Series]:
        check_values(path, max(sizes[position] for position in wanted), len(wanted))
        with _opened(path) as file:
            return [_series(file, *places[position]) for position in wanted]

    notes = [f"left out what is not one number against time: {shortlist(others, 8)}."] if others else []
    return [series_table(path, columns, read, notes=notes)]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        from asammdf import MDF
    except ImportError:
        raise build_missing_library_error(path, "is an MDF file", "asammdf", "export it as CSV") from None

    with damaged(path, "an MDF file"), _open(MDF, path) as file:
        yield file


def _open(reader: Any, path: Path) -> Any:
    """A reader that fails to open a file also fails to close itself, and would print a traceback."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            # Decoding a bus log would open the databases that the file names.
            return reader(path, process_bus_logging=False)
        except PermissionError:
            raise
        except Exception as error:
            cause = str(error)
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise ValueError(cause)


def _series(file: Any, group: int, index: int) -> Series:
    signal = file.get(group=group, index=index, ignore_invalidation_bits=True)
    if signal.samples.dtype.kind not in "fiub":  # its conversion gives words, such as On and Off
        signal = file.get(group=group, index=index, ignore_invalidation_bits=True, raw=True)
    values = signal.samples.astype(float)
    if signal.invalidation_bits is not None:
        values[np.asarray(signal.invalidation_bits, bool)] = np.nan
    return signal.timestamps, values

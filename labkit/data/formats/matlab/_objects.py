"""MATLAB's table, timetable and timeseries objects, through mat-io."""

import importlib.util
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from labkit.data._names import fold
from labkit.data._units import seconds_in
from labkit.data.formats._frame import frame_table
from labkit.data.formats._series import Series, series_table
from labkit.data.formats._table import DataTable, TableColumn, build_missing_library_error, column, damaged
from labkit.data.formats.matlab._hdf5 import check_whole, is_hdf5

TO_PLAIN = (
    "save a timeseries with: time = ts.Time; data = ts.Data; save('run.mat', 'time', 'data'), and a "
    "timetable with: writetimetable(tt, 'run.csv')"
)
_DEEPEST = 16  # Simulink wraps a logged signal in several objects and cells


def object_tables(path: Path, variable: str | None, *, required: bool) -> list[DataTable]:
    """A table for each table or timetable, and one for all timeseries, or for those in `variable`."""
    if importlib.util.find_spec("matio") is None:
        if not required:
            return []
        raise build_missing_library_error(path, "holds MATLAB objects", "mat-io", f"in MATLAB, {TO_PLAIN}")

    with damaged(path, "a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes and formats that do not bear on the values
        from matio import load_from_mat

        with path.open("rb") as file:
            if is_hdf5(file.read(128)):
                check_whole(path)
        content = load_from_mat(str(path), add_table_attrs=True)
        found = [
            each
            for name, value in content.items()
            if not name.startswith("__") and (not variable or fold(variable).split(".")[0] == fold(name))
            for each in _objects(value, (name,), set(), 0)
        ]
        tables = [_from_frame(path, ".".join(key), each) for key, each in found if not isinstance(each, dict)]
        ends = [key[-1] for key, _ in found]
        signals = [
            signal
            for key, each in found
            if isinstance(each, dict)
            for signal in _signals(key[-1] if ends.count(key[-1]) == 1 else ".".join(key), each)
        ]
    if signals:
        columns, series = zip(*signals, strict=True)
        rows, part = max(len(time) for time, _ in series), variable or "timeseries"
        tables.append(
            series_table(path, columns, lambda wanted: [series[p] for p in wanted], part=part, rows=rows)
        )
    return tables


def _objects(
    node: Any, key: tuple[str, ...], seen: set[int], depth: int
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each DataFrame, and the properties of each timeseries, with the names that lead to it."""
    import pandas as pd

    properties = getattr(node, "properties", None) if not isinstance(node, pd.DataFrame) else None
    children: list[tuple[tuple[str, ...], Any]] = []
    if isinstance(node, pd.DataFrame):
        yield from [(key, node)] * (not node.empty)
    elif isinstance(properties, dict) and id(properties) not in seen:
        seen.add(id(properties))
        name = _word(properties, "Name")
        key = (*key, name) if depth and name not in ("", "unnamed", key[-1]) and len(key) == 1 else key
        if node.classname == "timeseries":
            yield key, properties
        else:
            children = [(key, child) for child in properties.values()]
    elif isinstance(node, np.ndarray) and node.dtype.names:
        children = [((*key, name), child) for name in node.dtype.names for child in node[name].flat]
    elif isinstance(node, np.ndarray) and node.dtype.kind == "O":
        children = [(key, child) for child in node.flat]
    for path, child in children if depth < _DEEPEST else ():
        yield from _objects(child, path, seen, depth + 1)


def _word(properties: Mapping[str, Any], name: str) -> str:
    """A property that is text. Simulink keeps a unit as an object with a name."""
    value = properties.get(name)
    if isinstance(inner := getattr(value, "properties", None), dict):
        value = inner.get("Name")
    return (
        str(value.item())
        if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "UT"
        else ""
    )


def _signals(name: str, properties: Mapping[str, Any]) -> Iterator[tuple[TableColumn, Series]]:
    """The channels of a timeseries. Its time is a list, or a start and a step."""
    clock, storage = properties["TimeInfo"].properties, getattr(properties.get("Storage_"), "properties", {})
    values = np.asarray(storage.get("Data", properties.get("Data_")))
    if values.dtype.kind not in "fiub" or not values.size:
        return
    stamps = (np.ravel(owner.get("Time_", ())) for owner in (clock, properties))
    time = next((each for each in stamps if each.size), None)
    rows = int(clock["Length"].item()) if time is None else len(time)
    time_first = storage.get("IsTimeStorageFirst", properties.get("IsTimeFirst_", True))
    values = values if np.all(time_first) and len(values) == rows else np.moveaxis(values, -1, 0)
    elements = values.reshape(rows, -1, order="F").T
    if time is None:
        time = clock["Start_"].item() + clock["Increment_"].item() * np.arange(rows)
    time = time * (seconds_in(_word(clock, "Units")) or 1)
    unit = _word(getattr(properties.get("DataInfo"), "properties", {}), "Units")
    for number, element in enumerate(elements, 1):
        yield column(name if len(elements) == 1 else f"{name}_{number}", unit), (time, element)


def _from_frame(path: Path, name: str, frame: Any) -> DataTable:
    stated = frame.attrs.get("varUnits") or frame.attrs.get("VariableUnits") or ()
    frame.attrs["units"] = (
        dict(zip(frame.columns, stated, strict=True)) if len(stated) == frame.shape[1] else {}
    )
    return replace(frame_table(frame, path), part=name)

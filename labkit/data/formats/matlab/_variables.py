"""Plain variables as tables: vectors and matrices, alone or in structures."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labkit.data._limits import check_columns
from labkit.data._names import fold, names_time
from labkit.data._options import ReadOptions
from labkit.data.formats._table import DataTable, TableColumn, column, from_arrays
from labkit.data.formats.text._settings import stated_step

DEEPEST = 8  # levels of structures
_LABELS = ("name", "label", "header", "column", "title", "channel", "signal")


def variable_tables(
    path: Path, tree: Mapping[str, Any], units: Mapping[tuple[str, ...], str], options: ReadOptions
) -> list[DataTable]:
    """A table for each length of variable. `units` go by a variable's path through the structures."""
    leaves = dict(_leaves(tree, ()))
    arrays = {key: leaf for key, leaf in leaves.items() if isinstance(leaf, np.ndarray) and leaf.size > 1}
    times = {leaf.size for key, leaf in arrays.items() if leaf.ndim == 1 and names_time(key[-1])}
    # Variables of one length are one table, unless they lie in structures that each bring their own time.
    owners = [key[:-1] for key, leaf in arrays.items() if leaf.ndim == 1 and names_time(key[-1])]
    parts: dict[tuple[tuple[str, ...], int], dict[tuple[str, ...], NDArray[Any]]] = {}
    for key, array in arrays.items():
        shape = array.shape
        upright = array.ndim == 1 or shape[0] in times or (shape[1] not in times and shape[0] >= shape[1])
        array = array if upright else array.T
        owner = max(
            (o for o in owners if key[: len(o)] == o), key=len, default=key[:-1] if len(owners) > 1 else ()
        )
        parts.setdefault((owner, len(array)), {})[key] = array
    if len(parts) > 1 and len({rows for _, rows in parts}) == 1 and _same_times(parts):
        parts = {((), next(iter(parts))[1]): {k: a for members in parts.values() for k, a in members.items()}}
    tables = [_table(path, members, leaves, units, ".".join(owner)) for (owner, _), members in parts.items()]
    if options.part and not any(fold(table.part) == fold(options.part) for table in tables):
        for members in parts.values():  # one variable, with the time that goes with it
            named = {k: a for k, a in members.items() if fold(options.part) in map(fold, (".".join(k), k[0]))}
            if named:
                clock = {key: array for key, array in members.items() if names_time(key[-1])}
                return [_table(path, clock | named, leaves, units, options.part)]
    return tables


def _same_times(parts: Mapping[Any, Mapping[tuple[str, ...], NDArray[Any]]]) -> bool:
    """Whether structures are signals logged together, one in each, and not repeats of one experiment."""
    times = [array for members in parts.values() for key, array in members.items() if names_time(key[-1])]
    single = all(
        len(members) == 2 and all(a.ndim == 1 for a in members.values()) for members in parts.values()
    )
    return single and len(times) == len(parts) and all(np.array_equal(times[0], time) for time in times)


def _leaves(node: Any, key: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Every real vector or matrix, and every list of words, by its path through the structures."""
    if isinstance(node, np.ndarray) and node.dtype.kind in "OU" and not node.dtype.names:
        node = node.ravel().tolist()
    if len(key) > DEEPEST:
        return
    if isinstance(node, dict):
        if isinstance(node.get("label"), str) and node["label"] and "values" in node:  # a Simulink signal
            yield from _leaves(node["values"], (*key[:-1], node["label"]))
            return
        for name, child in node.items():
            yield from _leaves(child, (*key, str(name)))
    elif isinstance(node, list) and all(isinstance(item, str) for item in node):
        yield key, [item.strip() for item in node]
    elif isinstance(node, list):
        for number, child in enumerate(node, 1):
            yield from _leaves(child, (*key[:-1], f"{key[-1]}_{number}"))
    elif isinstance(node, int | float | np.ndarray):
        array = np.asarray(node)
        if array.ndim <= 2 and array.dtype.kind in "fiub":
            yield key, array


def _time_columns(matrix: NDArray[Any], *, in_rows: bool) -> Iterator[int]:
    """The first and the last column, if they could be the time. `in_rows`: it was stored the other way up.

    Uneven steps count only from zero: in the first row, as Simulink writes it, or up to a round stop time.
    """
    for position in (0, -1):
        time = matrix[:, position].astype(float)
        steps = np.diff(time)
        if len(time) < 5 or not np.isfinite(time).all() or steps.min() < 0 or np.mean(steps > 0) < 0.5:
            continue
        even = np.ptp(steps) < 0.2 * steps.mean()
        solver = time[0] == 0 and (in_rows or time[-1] == float(f"{time[-1]:.3g}")) and steps[-3:].any()
        if (even or solver) if position == 0 else (even and time[0] == 0):
            yield position


def _table(
    path: Path,
    members: Mapping[tuple[str, ...], NDArray[Any]],
    leaves: Mapping[tuple[str, ...], Any],
    stated: Mapping[tuple[str, ...], str],
    part: str,
) -> DataTable:
    check_columns(path, sum(array.size // len(array) for array in members.values()))
    words = {key: leaf for key, leaf in leaves.items() if isinstance(leaf, list)}
    ends = [key[-1] for key in members]
    columns: list[TableColumn] = []
    vectors: list[NDArray[Any]] = []
    for key, array in members.items():
        name = key[-1] if ends.count(key[-1]) == 1 else ".".join(key)
        if names_time(key[-1]) and array.ndim == 1:
            if any(
                names_time(c.name) and np.array_equal(v, array) for c, v in zip(columns, vectors, strict=True)
            ):
                continue
            name = key[-1]
        elif fold(key[-1]) in ("values", "data") and len(key) > 1 and array.ndim == 1:
            name = key[0] if key[-2] == "signals" else key[-2]
        if array.ndim == 1:
            columns.append(column(name, stated.get(key, "")))
            vectors.append(array)
            continue
        count = array.shape[1]
        alone = sum(other.shape[1:] == (count,) for other in members.values()) == 1
        lists = {
            k[-1].lower(): w for k, w in words.items() if alone and k[:-1] == key[:-1] and len(w) == count
        }
        units = next((w for k, w in lists.items() if "unit" in k), [stated.get(key, "")] * count)
        labels = (w for k, w in lists.items() if "unit" not in k and any(hint in k for hint in _LABELS))
        names = next(labels, None)
        default_names = [f"{name}_{number + 1}" for number in range(count)]
        own = list(map(column, names or default_names, units, strict=True))
        for position in () if names else _time_columns(array, in_rows=array.shape != leaves[key].shape):
            own[position] = replace(own[position], may_be_time=True)
        columns += own
        vectors += list(array.T)
    homes = {(), *(key[:-1] for key in members)}
    scalars = [(k, leaf) for k, leaf in leaves.items() if isinstance(leaf, np.ndarray) and leaf.size == 1]
    step = stated_step(f"{key[-1]}={leaf.item()!r}" for key, leaf in scalars if key[:-1] in homes)
    rows = len(vectors[0])
    load = from_arrays([partial(np.asarray, vector) for vector in vectors], rows)
    part = part or next((end for end in ends if not names_time(end)), ends[0])
    return DataTable(path=path, columns=columns, load=load, part=part, rows=rows, step=step)

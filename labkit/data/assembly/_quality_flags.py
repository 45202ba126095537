"""Quality flags: which values they reject, and which columns they apply to."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from labkit._typing import Indices, Mask
from labkit._words import counted
from labkit.data._names import fold, names_time, shortlist
from labkit.data.formats._table import STAMPS, DataTable, Loaded
from labkit.data.formats.text._cells import cell_kind

QUALITY = re.compile(
    r"(opc|data)?(quality|qualitat|qualite|status)(code|flag)?|valid(ity)?|isgood|questionable|stat"
)
"""The names of the columns that hold such flags."""
_BAD = re.compile(
    r"bad|uncertain|invalid|error|fail|questionable|suspect|stale|schlecht|unsicher|nodata"
    r"|comm(s|unications?)?\W?(bad|err|fail|fault|los|timeout|$)"
)
_AFFIXED = re.compile(rf"(?P<before>.*?)\W*(?P<flag>{QUALITY.pattern})\W*(?P<after>.*)")
_VALUE_SUFFIX = re.compile(r"\W*(value|val|pv|wert)$")
_MAX_CODE_COUNT = 12  # a numeric column with more different values is a measurement
_OPC_GOOD = (*range(192, 196), *range(216, 220))  # any other number under `Status` may be a device's state
_OPC_UA_UNCERTAIN = 0x40000000  # and every code above it is uncertain or bad


def bad_rows(name: str, flags: Sequence[str], rows: Indices) -> tuple[Mask, list[str]]:
    """The rows that are not good, and their flags. `rows` index `flags`, the column's different cells."""
    name, words = fold(name), [fold(flag) for flag in flags]
    codes = [_code(word) for word in words]
    known = [code for code in codes if code is not None]
    if name in ("valid", "validity", "isgood") and max(known, default=0) <= 2:
        good = [1]
    elif name == "questionable":
        good = [0]
    elif name == "stat":  # the status word of IEEE C37.118, whose two highest bits report a data error
        good = [code for code in known if not code & 0xC000]
    elif max(known, default=0) >= _OPC_UA_UNCERTAIN:
        good = [code for code in known if code < _OPC_UA_UNCERTAIN]
    elif any(code & 0xC0 == 0xC0 or code == 0x80 if "qual" in name else code in _OPC_GOOD for code in known):
        good = [code for code in known if code & 0x80]  # OPC Classic has 192 for good, and PROFIBUS 128
    elif "qual" in name and known:  # a maker's own codes, of which the usual one must be good
        counts = np.bincount(rows, minlength=len(flags))
        good = [max((count, code) for count, code in zip(counts, codes, strict=True) if code is not None)[1]]
    else:
        good = known
    bad = [
        number
        for number, (word, code) in enumerate(zip(words, codes, strict=True))
        if (_BAD.match(word) if code is None else code not in good)
    ]
    return np.isin(rows, bad), [flags[number] for number in bad]


def apply_quality_flags(
    table: DataTable, loaded: Loaded, signals: Collection[int], requested: Collection[int]
) -> list[str]:
    """In a table with one column for each signal, set the flagged values to NaN. Returns notes.

    `signals` are the indices of the loaded columns that may be changed. A column in `requested` was asked
    for by name, so it is a signal and holds no flags.
    """
    flags = _find_flag_columns(table)
    scopes = {
        flag: affected
        for flag, (_, scope) in flags.items()
        if flag not in requested and (affected := sorted(scope.intersection(signals)))
    }
    if not scopes:
        return []
    cells = table.load_labelled(list(scopes), scopes) if table.load_labelled else table.load(list(scopes))
    notes = []
    for flag, affected in scopes.items():
        if flag in cells.labels:
            labels, codes = cells.labels[flag], cells.values[flag].astype(np.intp)
        else:
            numbers, codes = np.unique(cells.values[flag], return_inverse=True)
            labels = [f"{number:.15g}" for number in numbers]
        labels = [re.sub(r"(?<=\d)[.,]0*$", "", label) for label in labels]
        numeric = [label for label in labels if cell_kind(label) == "number" and label != "nan"]
        if len(numeric) > _MAX_CODE_COUNT or any(_code(label) is None for label in numeric):
            continue
        is_bad, words = bad_rows(flags[flag][0], labels, codes)
        if (rows := np.flatnonzero(is_bad[: loaded.rows])).size:
            for index in affected:
                loaded.values[index] = loaded.values[index].copy()  # it may be a view of the caller's array
                loaded.values[index][rows] = np.nan
            notes.append(
                f"took {shortlist((table.columns[index].name for index in affected), 6)} for missing in "
                f"{counted(len(rows), 'row')} whose {table.columns[flag].name} is {shortlist(words, 6)}."
            )
    return notes


def _find_flag_columns(table: DataTable) -> dict[int, tuple[str, set[int]]]:
    """For each column of flags, the kind of flag and the indices of the columns that it applies to.

    `P Quality` applies to `P`. A `Quality` that repeats applies to its neighbours, and a single one to all.
    """
    names = [fold(column.name) for column in table.columns]
    matches = {
        index: found
        for index, column in enumerate(table.columns)
        if not column.unit and not column.is_time and (found := _AFFIXED.fullmatch(names[index]))
    }
    stems = [_VALUE_SUFFIX.sub("", name) for name in names]
    flags: dict[int, tuple[str, set[int]]] = {}
    unnamed: dict[str, list[int]] = {}
    for index, found in matches.items():
        stem = (found["before"] + found["after"]).strip("()[]")
        if stem and (scope := {i for i, name in enumerate(names) if stem in (name, stems[i]) and i != index}):
            flags[index] = found["flag"], scope
        elif not stem or stem.isdecimal():
            unnamed.setdefault(found["flag"], []).append(index)
    values = set(range(len(names))).difference(flags, *unnamed.values())
    for kind, indices in unnamed.items():
        # The first flag follows its value unless only the time stands before it.
        before = [column for column in table.columns[: indices[0]] if column.kind not in STAMPS]
        follows_value = any(not names_time(column.name) for column in before)
        bounds = [-1, *indices] if follows_value else [*indices, len(names)]
        for index, (start, stop) in zip(indices, pairwise(bounds), strict=True):
            flags[index] = kind, values.intersection(range(start, stop)) if indices[1:] else values
    return flags


def _code(word: str) -> int | None:
    if re.fullmatch(r"-?[0-9]{1,10}|0x[0-9a-f]{1,8}", word):
        return int(word, 16 if "x" in word else 10) % 2**32
    return {"true": 1, "false": 0}.get(word)

"""A rig or a plan while it is being edited. Unlike a `Rig` or a `Plan`, it may be wrong."""

import copy
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from PySide6.QtCore import QObject, Signal

from labkit._files import write_text
from labkit._sensors.layout import SENSOR_UNITS
from labkit._toml import parse, read_text, rewritten, validated
from labkit.daq import Plan, Rig
from labkit.errors import InputError
from labkit.gui._fields import Field, Key, value_at, walk

_NAMED_KEY = re.compile(r"([\w-]+(?:\.[\w-]+|\[\d+\])*):? (.*)", re.DOTALL)


class Draft[File: (Rig, Plan)](QObject):
    """`table` is what the file would hold. `value` is its rig or plan, or None while it has `problems`."""

    changed = Signal()
    reshaped = Signal()
    """Also sent, before `changed`, when fields have come or gone."""

    def __init__(self, parent: QObject, kind: type[File]) -> None:
        super().__init__(parent)
        self.kind: type[File] = kind
        self.root = Field(key=(), shape="table", required=True, models=(kind,))
        self.path: Path | None = None
        self.value: File | None = None
        self.table: dict[str, Any] = {}
        self.problems: dict[Key, str] = {}
        self._text = ""
        self._saved: dict[str, Any] = {}
        self._history: list[tuple[Key | None, dict[str, Any]]] = []

    @property
    def noun(self) -> str:
        return self.kind.noun

    @property
    def edited(self) -> bool:
        return self.table != self._saved

    def names(self, section: str) -> list[str]:
        """The entries of a map, such as the channels."""
        entries = self.table.get(section)
        return list(entries) if isinstance(entries, dict) else []

    def open(self, path: Path) -> None:
        """Raises InputError, and changes nothing, if the file is not TOML or is the other kind of file."""
        text = read_text(path)
        if (keys := parse(text, str(path)).keys() - {"format", "name"}) and not keys & set(
            self.kind.model_fields
        ):
            raise InputError(f"{path} is not a {self.noun} file. Choose another.")
        self.start(text, path.absolute())

    def start(self, text: str, path: Path | None = None, *, edited: bool = False) -> None:
        """With `edited`, it is work that no file holds, and is not given up without a question."""
        self.path, self._text, self.table = path, text, parse(text, str(path))
        self._saved, self._history = {} if edited else copy.deepcopy(self.table), []
        self._review(reshaped=True)

    def save(self, path: Path) -> None:
        """Write the file with its comments, right or wrong."""
        text = rewritten(self._text, self.table)
        write_text(path, text)
        self.path, self._text, self._saved = path.absolute(), text, copy.deepcopy(self.table)
        self._review(reshaped=False)

    def set(self, key: Key, value: Any, *, reshaped: bool = False) -> None:
        """None removes the key."""
        if value == value_at(self.table, key):
            return
        if reshaped or not self._history or self._history[-1][0] != key:  # typing in one field is one step
            self._history.append((None if reshaped else key, copy.deepcopy(self.table)))
        holder: Any = self.table
        for part, following in pairwise(key):
            wanted = list if isinstance(following, int) else dict
            if not isinstance(holder[part] if isinstance(part, int) else holder.get(part), wanted):
                holder[part] = wanted()
            holder = holder[part]
        if value is None:
            del holder[key[-1]]
        else:
            holder[key[-1]] = value
        self._review(reshaped=reshaped)

    @property
    def can_undo(self) -> bool:
        return bool(self._history)

    def undo(self) -> None:
        """Take back the last change since the file was opened."""
        if self._history:
            self.table = self._history.pop()[1]
            self._review(reshaped=True)

    def _review(self, *, reshaped: bool) -> None:
        fields, lines = list(walk(self.root, self.table)), []
        try:
            self.value = self.kind._from_table(copy.deepcopy(self.table), self.path, "")
        except InputError as error:
            lines += _lines(error, str(self.path or f"the {self.noun}"))
        for field in fields:  # a rig leaves its hardware's options to be checked when it is built
            options = value_at(self.table, field.key) or {}
            if field.shape == "table" and field.key[-1:] == ("options",) and isinstance(options, dict):
                try:
                    validated(field.models[0], options, "", ".".join(map(str, field.key)))
                except InputError as error:
                    lines += _lines(error, "")
        self.problems, keys = {}, {field.key for field in fields}
        for key, text in (_placed(line, keys) for line in lines):
            self.problems[key] = f"{self.problems.get(key, '')} {text}".strip()
        if self.problems:
            self.value = None
        if reshaped:
            self.reshaped.emit()
        self.changed.emit()


def channel_units(rig: Draft[Any], name: str) -> dict[str, str]:
    """A channel's own units, for the "V", "unit" and "unit/V" in which its fields are declared."""
    own = str(SENSOR_UNITS.get(name) or value_at(rig.table, ("channels", name, "unit")) or "")
    if rig.value:
        raw = rig.value.channels[name].raw_unit
    else:
        raw = "V" if value_at(rig.table, ("channels", name, "kind")) in (None, "voltage") else "raw"
    scale = f"{own}/{raw}" if own and raw and "/" not in raw else f"{own} per {raw or 'count'}".strip()
    return {"V": raw, "unit": own, "unit/V": scale}


def _lines(error: InputError, origin: str) -> list[str]:
    return [line.strip() for line in str(error).removeprefix(f"{origin}:").strip().split("\n  ")]


def _placed(line: str, keys: set[Key]) -> tuple[Key, str]:
    """The field that a message is about, and the message without that field's name."""
    if not (match := _NAMED_KEY.match(line)):
        return (), line
    parts = re.findall(r"\[(\d+)\]|([^.\[]+)", match[1])
    key: Key = tuple(name or int(number) - 1 for number, name in parts)
    while key and key not in keys:
        key = key[:-1]
    if not key:
        return (), line
    text = match[2] if line[len(match[1])] == ":" else f"This {match[2]}"
    return key, re.sub(r"^[a-z]+(?= [a-z])", lambda word: word[0].capitalize(), text)

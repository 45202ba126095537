"""A form for one part of a rig or a plan."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QGridLayout, QLayout, QLineEdit, QWidget

from labkit.daq._internal import REQUIRED_PARAMETERS
from labkit.gui._draft import Draft, channel_units
from labkit.gui._fields import Field, Key, children, kind_of, value_at
from labkit.gui._units import Scale, base_scale, in_per_unit, in_unit
from labkit.gui._widgets import DropDown, Label, Line, Part, Scroll, boxed, button, column, row, set_look
from labkit.machine import Nameplate

_LABEL, _UNIT = 112, 44  # pixels


def title_of(field: Field, draft: Draft[Any]) -> str:
    """A section by its label, and an entry by its name or its number."""
    if not field.key:
        return draft.noun.capitalize()
    if isinstance(last := field.key[-1], int):
        entry = value_at(draft.table, field.key)
        entry = entry if isinstance(entry, dict) else {}
        return str(entry.get("name") or f"{last + 1}. {entry.get('actuator') or entry.get('kind') or ''}")
    return field.label if len(field.key) == 1 or last in ("options", "signals", "faults") else last


class Form(Scroll):
    """Each field with its unit, and below it its description or what is wrong with it.

    The top two levels of a file have forms of their own, which `go` opens; deeper ones are shown in place.
    `names` gives the likely names of a new entry of a map.
    """

    def __init__(
        self,
        go: Callable[[Key], None],
        names: Callable[[Key], list[str]],
        nameplate: Callable[[], Nameplate | None],
    ) -> None:
        super().__init__(spacing=10)
        self._go, self._names, self._nameplate = go, names, nameplate
        self._fields: dict[Key, Field] = {}
        self.editors: dict[Key, QWidget] = {}
        self.errors: dict[Key, Label] = {}
        self._hints: dict[Key, Label] = {}
        self._units: dict[Key, Label] = {}

    def build(self, draft: Draft[Any], field: Field) -> None:
        self._draft, self.editors, self.errors, self._hints = draft, {}, {}, {}
        top = [self._error(field.key[:depth]) for depth in range(len(field.key))]
        parts = [*top, *self._parts(field)]
        if signal := next(filter(None, (self._signal(self._fields[key]) for key in self._hints)), None):
            example = f"{(scale := base_scale(*signal)).brief(0.8)} {scale.unit}"
            parts.insert(
                0, Label(f"Type a value in per unit, or with its unit: {example}.", "hint", wrap=True)
            )
        self.fill(parts).setContentsMargins(0, 0, 4, 0)
        self.show_problems()

    def show_problems(self) -> None:
        for key, label in self.errors.items():
            problem = self._draft.problems.get(key, "")
            label.say(problem)
            if key in self._hints:
                self._hints[key].setText(self._described(self._fields[key]))
                self._hints[key].setVisible(not problem and bool(self._hints[key].text()))
                self._units[key].setText("" if self._has_unit(key) else self._unit(self._fields[key]))
                set_look(self.editors[key], "invalid" if problem else "")

    def _error(self, key: Key) -> Label:
        self.errors[key] = Label(look="error", wrap=True)
        return self.errors[key]

    def _parts(self, field: Field) -> Iterator[Part]:
        if field.description:
            yield Label(field.description, "hint", wrap=True)
        yield self._error(field.key)
        optional = field.shape == "table" and not field.required and field.default is None
        if optional and value_at(self._draft.table, field.key) is None:
            yield row(button("Add", partial(self._reshape, field.key, self._blank(field))), None)
            return
        inner = children(field, self._draft.table)
        if field.shape == "table":
            yield self._grid(field, [child for child in inner if not child.nested])
            yield from (self._group(child) for child in inner if child.nested and field.key)
            if optional:
                yield row(None, button("Remove", partial(self._reshape, field.key, None), "link"))
        else:
            yield from (self._group(e, entry=True) if len(field.key) > 1 else self._summary(e) for e in inner)
            yield self._adder(field)

    def _group(self, field: Field, *, entry: bool = False) -> QWidget:
        head = row(Line(title_of(field, self._draft), "strong"), None, *self._entry_buttons(field) * entry)
        framed = field.shape == "table"
        return boxed(column(head, *self._parts(field), margin=8 * framed, spacing=6), "group" * framed)

    def _summary(self, entry: Field) -> QWidget:
        given = value_at(self._draft.table, entry.key)
        pairs = given.items() if isinstance(given, dict) else ()
        fields = {field.key[-1]: field for field in children(entry, self._draft.table)}
        text = ", ".join(self._brief(fields[k], v) for k, v in pairs if k != "name" and not fields[k].nested)
        name = Line(title_of(entry, self._draft), "strong")
        edit = button("Edit", partial(self._go, entry.key), "link")
        head = row(name, edit, *self._entry_buttons(entry), spacing=0, grow=name)
        wrong = [said for key, said in self._draft.problems.items() if key[: len(entry.key)] == entry.key]
        below = Label(wrong[0], "error", wrap=True) if wrong else Label(text, "hint", wrap=True)
        return boxed(column(head, below, margin=8, spacing=0), "group")

    def _brief(self, field: Field, value: Any) -> str:
        """A key and its value, in engineering units where it has them."""
        words, unit = field.show(value), self._unit(field)
        if (signal := self._signal(field)) and isinstance(value, int | float):
            words, unit = (scale := base_scale(*signal)).brief(value), scale.unit
        return f"{str(field.key[-1]).replace('_', ' ')} {words} {unit}".rstrip()

    def _entry_buttons(self, entry: Field) -> list[QWidget]:
        buttons: list[QWidget] = [button("Remove", partial(self._reshape, entry.key, None), "link")]
        if isinstance(number := entry.key[-1], int) and number:
            buttons.insert(0, button("Move up", partial(self._raise, entry.key[:-1], number), "link"))
        return buttons

    def _adder(self, field: Field) -> QLayout:
        if field.shape == "list":
            return row(button("Add", partial(self._append, field)), None)
        taken = {entry.key[-1] for entry in children(field, self._draft.table)}
        name = DropDown(each for each in self._names(field.key) if each not in taken)
        name.setEditable(True)
        name.setAccessibleName("Name of the new entry")
        self.editors[field.key] = name

        def add() -> None:
            if (text := name.currentText().strip()) and text not in taken:
                self._create((*field.key, text), self._blank(field))

        return row(name, button("Add", add), grow=name)

    def _grid(self, table: Field, fields: list[Field]) -> QGridLayout:
        grid = QGridLayout()
        grid.setVerticalSpacing(2)
        grid.setColumnMinimumWidth(0, _LABEL)
        grid.setColumnMinimumWidth(2, _UNIT)
        grid.setColumnStretch(1, 1)
        for number, field in enumerate(fields):
            editor = self.editors[field.key] = self._editor(field, table)
            editor.setAccessibleName(field.label)
            self._fields[field.key] = field
            hint = self._hints[field.key] = Label(field.description, "hint", wrap=True)
            below = column(hint, self._error(field.key), spacing=0)
            below.setContentsMargins(0, 0, 0, 6)
            grid.addWidget(Label(field.label), 2 * number, 0)
            grid.addWidget(editor, 2 * number, 1)
            self._units[field.key] = Label(look="muted")
            grid.addWidget(self._units[field.key], 2 * number, 2)
            grid.addLayout(below, 2 * number + 1, 1, 1, 2, Qt.AlignmentFlag.AlignTop)
        return grid

    def _unit(self, field: Field) -> str:
        """A channel's fields are declared in V and unit/V, but each channel has its own two units."""
        if field.key[0] != "channels" or field.unit not in ("V", "unit", "unit/V"):
            return field.unit.replace("unit/V", "per V")
        return channel_units(self._draft, str(field.key[1]))[field.unit]

    def _signal(self, field: Field) -> tuple[Nameplate, str] | None:
        """For a value in per unit, the nameplate and the signal that give its base."""
        match field.key:
            case ("limits" | "actuators", signal, _) | ("runs", _, "signals", signal, _):
                pass
            case (_, int(), "value"):
                signal = value_at(self._draft.table, (*field.key[:-1], "actuator"))
            case _:
                return None
        plate = self._nameplate()
        return (plate, str(signal)) if field.unit == "pu" and plate and str(signal) in plate.bases else None

    def _read(self, field: Field, text: str) -> Any:
        """A value may be typed with its unit, as `3.2 kW` or `15 kVA`. The file holds it in the field's."""
        value = field.read(text)
        if field.shape not in ("number", "numbers"):
            return value
        signal = self._signal(field)

        def converted(item: Any) -> Any:
            if not isinstance(item, str):
                return item
            found = in_per_unit(item, *signal, Scale()) if signal else in_unit(item, self._unit(field))
            return item if found is None else float(f"{found:.{6 if signal else 12}g}")

        return [converted(item) for item in value] if isinstance(value, list) else converted(value)

    def _described(self, field: Field) -> str:
        """The description, after the value in the unit that it was not typed in."""
        value = value_at(self._draft.table, field.key)
        numbers = value if isinstance(value, list) else [value]
        if not (signal := self._signal(field)):
            return field.description
        scale = base_scale(*signal)
        if not (numbers and all(isinstance(number, int | float) for number in numbers)):
            return field.description
        if self._has_unit(field.key):
            scale = Scale()
        return f"{', '.join(map(scale.brief, numbers))} {scale.unit}. {field.description}"

    def _has_unit(self, key: Key) -> bool:
        """Whether a unit was typed after the number."""
        editor = self.editors[key]
        numeric = self._fields[key].shape in ("number", "numbers") and key not in self._draft.problems
        return numeric and isinstance(editor, QLineEdit) and editor.text().strip()[-1:].isalpha()

    def _editor(self, field: Field, table: Field) -> QWidget:
        draft = self._draft
        value = value_at(draft.table, field.key)
        if field.shape == "unknown":
            return button("Remove this unknown key", partial(self._reshape, field.key, None))
        if field.shape == "flag":
            box = QCheckBox()
            box.setChecked(bool(field.default if value is None else value))
            box.toggled.connect(lambda checked: draft.set(field.key, checked))
            return box
        if field.shape == "choice":
            shown = field.show(field.default if value is None else value)
            choice = DropDown(dict.fromkeys((*field.choices, shown)), shown)
            choice.currentTextChanged.connect(partial(self._choose, field, table))
            return choice
        example = "name = 1.5, name = 2" * (field.shape == "pairs")
        is_required = field.key[0] == "machine" and field.key[-1] in REQUIRED_PARAMETERS
        default = "" if is_required else field.show(field.default)
        line = QLineEdit(field.show(value), placeholderText=default or example)
        line.setCursorPosition(0)
        # Clicking Record or Save need not move the focus, so each keystroke counts at once.
        line.textEdited.connect(lambda text: draft.set(field.key, self._read(field, text)))
        return line

    def _choose(self, field: Field, table: Field, text: str) -> None:
        if field.key[-1] != "kind":
            self._draft.set(field.key, text or None)
            return
        old = value_at(self._draft.table, table.key) or {}
        model = next((m for m in table.models[1:] if kind_of(m) == text), table.models[0])
        kept = {key: value for key, value in old.items() if key in model.model_fields and key != "options"}
        self._reshape(table.key, kept | {"kind": text})

    def _blank(self, field: Field) -> dict[str, Any]:
        return {"kind": kind_of(field.models[0])} if len(field.models) > 1 else {}

    def _append(self, field: Field) -> None:
        """A new entry starts as a copy of the last, which is nearer to what is wanted than an empty one."""
        entries = value_at(self._draft.table, field.key)
        entries = [each for each in entries if isinstance(each, dict)] if isinstance(entries, list) else []
        entry = copy.deepcopy(entries[-1]) if entries else self._blank(field)
        if "name" in field.models[0].model_fields:
            names = (f"run-{number}" for number in count(len(entries) + 1))
            entry["name"] = next(name for name in names if all(e.get("name") != name for e in entries))
        self._create(field.key, [*entries, entry], (*field.key, len(entries)))

    def _create(self, key: Key, value: Any, entry: Key | None = None) -> None:
        self._reshape(key, value)
        if len(entry := entry or key) == 2:
            self._go(entry)

    def _raise(self, key: Key, number: int) -> None:
        entries = list(value_at(self._draft.table, key))
        entries.insert(number - 1, entries.pop(number))
        self._reshape(key, entries)

    def _reshape(self, key: Key, value: Any) -> None:
        self._draft.set(key, value, reshaped=True)

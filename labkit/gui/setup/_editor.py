"""The outline of the rig and the plan, beside the form of the part that is selected."""

from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import QObject, QSignalBlocker, Qt, Signal
from PySide6.QtWidgets import QTreeWidget, QTreeWidgetItem

from labkit._sensors.layout import SENSOR_UNITS
from labkit.gui._draft import Draft
from labkit.gui._fields import Field, Key, children
from labkit.gui._session import Session
from labkit.gui._theme import colour, theme
from labkit.gui._units import MEANINGS
from labkit.gui._widgets import MARKS, Card, Label, Line, button, menu_button, row, set_tip
from labkit.gui.setup._form import Form, title_of
from labkit.machine import Nameplate
from labkit.machine._internal import ACTUATED


class Outline(Card):
    """One file: its name, its buttons and its parts."""

    picked = Signal(object)

    def __init__(self, session: Session, draft: Draft[Any]) -> None:
        self._session, self.draft = session, draft
        self._items: dict[Key, tuple[Field, QTreeWidgetItem]] = {}
        self._name = Line(look="muted", elide=Qt.TextElideMode.ElideMiddle)
        super().__init__(draft.noun, self._name)
        self.new = menu_button("New", {})
        opener = menu_button("Open", {"Browse…": self._browse})
        session.offer_recent(opener.menu(), draft.noun, self._open)
        saves = {"Save": partial(session.save, draft), "Save as…": partial(session.save, draft, ask=True)}
        self.save = menu_button("Save", saves)
        self.tree = QTreeWidget()
        self.tree.setHeaderHidden(True)
        self.tree.setIndentation(14)
        self.tree.currentItemChanged.connect(self._picked)
        self.add(row(self.new, opener, self.save, spacing=4), self.tree)
        draft.reshaped.connect(self._rebuild)
        draft.changed.connect(self._relabel)
        theme.changed.connect(self._relabel)

    def nearest(self, key: Key) -> Field:
        """The part that has this key's field in its form."""
        return next(self._items[key[:depth]][0] for depth in (2, 1, 0) if key[:depth] in self._items)

    def select(self, key: Key | None) -> None:
        with QSignalBlocker(self.tree):
            if key is None:
                self.tree.setCurrentItem(None)  # type: ignore[call-overload]
            else:
                self.tree.setCurrentItem(self._items[key][1])
        self.tree.viewport().update()

    def _picked(self, item: QTreeWidgetItem | None) -> None:
        for key, (_, each) in list(self._items.items()):
            if each is item:
                self.picked.emit(key)

    def _rebuild(self) -> None:
        table, root = self.draft.table, self.draft.root
        opened = {key for key, (_, item) in self._items.items() if item.isExpanded()} or {("runs",)}
        with QSignalBlocker(self.tree):
            self.tree.clear()
        self._items = {(): (root, QTreeWidgetItem(self.tree))}
        for section in (field for field in children(root, table) if field.nested):
            parent = QTreeWidgetItem(self.tree)
            self._items[section.key] = section, parent
            for entry in children(section, table) if section.shape != "table" else ():
                self._items[entry.key] = entry, QTreeWidgetItem(parent)
            parent.setExpanded(section.key in opened)

    def _relabel(self) -> None:
        draft = self.draft
        name = draft.path.name if draft.path else "not saved"
        self._name.setText(f"{name}, edited" if draft.edited and draft.path else name)
        set_tip(self._name, str(draft.path or ""))
        wrong = {key[:depth] for key in draft.problems for depth in (1, 2)}
        for key, (field, item) in self._items.items():
            title = title_of(field, draft) if key else "General"
            item.setText(0, f"{title}  {MARKS['alarm']}" if key in wrong else title)
            item.setForeground(0, colour("alarm" if key in wrong else "text"))

    def _browse(self) -> None:
        self._session.dialogs.path(
            f"Open a {self.draft.noun}", "open", self._open, kinds="TOML files (*.toml)"
        )

    def _open(self, path: Path) -> None:
        self._session.after_saving(self.draft, partial(self._session.open, self.draft, path))


class Editor(QObject):
    """Keeps the two outlines and the form in step."""

    moved = Signal()

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._session = session
        self.outlines = [Outline(session, draft) for draft in (session.rig, session.plan)]
        self.draft: Draft[Any] = session.rig
        self.key: Key = ("nameplate",)
        self.form = Form(lambda key: self.go(self.draft, key), self._names, self._nameplate)
        self._title = Line(look="title")
        self._locked = Label("Locked while the bench is in use.", "warn-text")
        self.card = Card()
        self.undo = button(
            "Undo", lambda: self.draft.undo(), "link", "Take back the last change to this file"
        )
        self.card.add(row(self._title, self.undo, grow=self._title), self._locked, self.form)
        for outline in self.outlines:
            outline.picked.connect(partial(self.go, outline.draft))
            outline.draft.reshaped.connect(partial(self._reshaped, outline.draft))
            outline.draft.changed.connect(self._changed)
        session.bench.changed.connect(self._lock)
        self._lock()

    def go(self, draft: Draft[Any], key: Key) -> None:
        """Show the form that holds this key."""
        self._field = next(each for each in self.outlines if each.draft is draft).nearest(key)
        self.draft, self.key = draft, self._field.key
        for outline in self.outlines:
            outline.select(self.key if outline.draft is draft else None)
        self.form.build(draft, self._field)
        self._changed()
        self._lock()
        self.moved.emit()

    def _reshaped(self, draft: Draft[Any]) -> None:
        if draft is self.draft:
            bar = self.form.verticalScrollBar()
            position = bar.value()
            self.go(draft, self.key)
            bar.setValue(position)

    def _changed(self) -> None:
        if self.form.widget():
            section = f"{Field(key=self.key[:1], shape='table').label}: " if len(self.key) > 1 else ""
            self._title.setText(section + title_of(self._field, self.draft))
            self.form.show_problems()
        self.undo.setEnabled(self.draft.can_undo and self._session.bench.free)

    def _lock(self) -> None:
        free = self._session.bench.free
        self._locked.setVisible(not free)
        self.undo.setEnabled(self.draft.can_undo and free)
        if fields := self.form.widget():
            fields.setEnabled(free)
        for outline in self.outlines:
            for each in outline.findChildren(type(outline.save)):
                each.setEnabled(free)

    def _nameplate(self) -> Nameplate | None:
        """The rig's nameplate, which may be right while another field is half typed."""
        try:
            return Nameplate.model_validate(self._session.rig.table.get("nameplate"))
        except ValueError:
            return None

    def _names(self, key: Key) -> list[str]:
        likely = {"channels": SENSOR_UNITS, "actuators": ACTUATED, "limits": MEANINGS}
        return list(likely.get(str(key[-1]), self._session.rig.names("actuators")))

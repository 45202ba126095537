"""The runs to fit: their roles and their time ranges."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast, get_args

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QHeaderView, QTreeWidgetItem

from labkit._words import counted
from labkit.data import ReadOptions
from labkit.data._internal import Role
from labkit.gui._model_tasks import RunSource, survey
from labkit.gui._session import Session
from labkit.gui._theme import colour
from labkit.gui._widgets import Card, DropDown, Label, Line, TextTable, as_markup, button, menu_button, row

_UNUSED = "leave out"
_EMPTY = (
    "Drop files or a campaign's folder here.\n\nCSV and other text tables, LVM, TDMS, COMTRADE, MAT, XLSX"
)
_ROLES = "A test run is scored, not fitted."


class RunsCard(Card):
    changed = Signal()
    """Sources have come or gone, or were read again."""
    selected = Signal()

    def __init__(self, session: Session) -> None:
        self._session = session
        self.sources: list[RunSource] = []
        self._options = ReadOptions()
        ask = session.dialogs.path
        ways = {
            "Browse…": partial(ask, "Open a campaign", "folder", self.show_only),
            "Add another…": partial(ask, "Add a campaign to the list", "folder", self.add_path),
        }
        folders = menu_button("Campaign", ways)
        session.offer_recent(folders.menu(), "campaign", self.show_only)
        files = button("Add files…", partial(ask, "Add recordings", "many", self.add_path))
        self._remove = button("Remove", self._remove_current, "link")
        super().__init__("1  Runs", self._remove, folders, files)
        self.table = TextTable("Run", "Role", "Seconds used")
        self.table.currentItemChanged.connect(self.selected)
        self._empty, self._hint = Label(_EMPTY, "drop", wrap=True), Line(_ROLES, "hint")
        self._empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.foot = row(self._hint, None)
        self.add(self._empty, self.table, self.foot, grow=self.table)
        self.body.setStretchFactor(self._empty, 1)
        session.bench.ended.connect(self._recorded)
        self._list()

    @property
    def current(self) -> RunSource | None:
        item = self.table.currentItem()
        number = self.table.indexOfTopLevelItem(item) if item else -1
        return self.sources[number] if 0 <= number < len(self.sources) else None

    def add_path(self, path: Path) -> None:
        """Add a file, a folder of files or a campaign. One that cannot be read is listed with the reason."""
        self._survey(path, again=False)

    def clear(self) -> None:
        self.sources = []
        self._session.notices.clear("removed")
        self._list()

    def show_only(self, folder: Path) -> None:
        self.clear()
        self.add_path(folder)

    def read_again(self, options: ReadOptions) -> None:
        if options != self._options:
            self._options = options
            for path in dict.fromkeys(source.path for source in self.sources if not source.path.is_dir()):
                self._survey(path, again=True)

    def show_ranges(self) -> None:
        for number, source in enumerate(self.sources):
            if item := self.table.topLevelItem(number):
                item.setText(2, _seconds(source))

    def _survey(self, path: Path, *, again: bool) -> None:
        def failed(why: str) -> None:
            done([RunSource(path=path, name=path.name, role=None, remark=why)])

        def done(found: list[RunSource]) -> None:
            if again:
                self._renew(path, found)
            else:
                self.sources += found
            if found[0].path.is_dir() and found[0].sketch:
                self._session.remember("campaign", found[0].path)
            self._list(found[0] if found[0] in self.sources else None)

        self._session.job.run(f"Reading {path.name}", survey, path, self._options, done=done, failed=failed)

    def _renew(self, path: Path, found: list[RunSource]) -> None:
        """Keep what the user chose for each run of this file, unless it was unreadable or has changed."""
        by_part, renewed = {source.part: source for source in found}, []
        for old in self.sources:
            if old.path != path:
                renewed.append(old)
            elif old.sketch is None and old.part is None:
                renewed += found
            else:
                new = by_part.get(old.part) or replace(found[0], sketch=None)
                unchanged = (old.take, old.outdated) == (new.take, new.outdated)
                renewed.append(replace(old, sketch=new.sketch, remark=new.remark) if unchanged else new)
        known = {(source.part, source.take) for source in renewed if source.path == path}
        self.sources = renewed + [new for new in found if new.take and (new.part, new.take) not in known]

    def _remove_current(self) -> None:
        if source := self.current:
            self.remove([source])

    def remove(self, sources: Sequence[RunSource]) -> None:
        """Take runs off the list, with a way back to their roles and ranges."""
        places = [(self.sources.index(source), source) for source in sources]

        def undo() -> None:
            for place, source in places:
                self.sources.insert(place, source)
            self._list()

        self.sources = [source for source in self.sources if source not in sources]
        self._list()
        self._session.notices.clear("removed")
        if places:
            what = places[0][1].name if len(places) == 1 else counted(len(places), "run")
            self._session.notices.post("removed", "info", f"Removed {what} from the list.", {"Undo": undo})

    def _recorded(self, mode: str) -> None:
        """A listed campaign may have gained a run, or a new take of one."""
        paths = {source.path for source in self.sources if source.path.is_dir()}
        for path in paths if mode == "recording" else ():
            if path.resolve() == self._session.folder.resolve():
                self._survey(path, again=True)

    def _list(self, chosen: RunSource | None = None) -> None:
        table = self.table
        table.clear()
        for source in self.sources:
            item = QTreeWidgetItem(table, [source.name, "", _seconds(source)])
            item.setToolTip(0, as_markup(str(source.path)))
            if source.sketch is None:
                item.setForeground(2, colour("alarm"))
            else:
                role = DropDown((*get_args(Role), _UNUSED), source.role or _UNUSED)
                role.setAccessibleName(f"Role of {source.name}")
                role.currentTextChanged.connect(partial(_set_role, source))
                table.setItemWidget(item, 1, role)
            if source is (chosen or self.sources[0]):
                table.setCurrentItem(item)
        table.header().setStretchLastSection(False)
        table.header().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        table.setColumnWidth(1, 104)
        table.setColumnWidth(2, 120)
        self._empty.setVisible(not self.sources)
        for widget in (table, self._hint, self._remove):
            widget.setVisible(bool(self.sources))
        self.changed.emit()


def _set_role(source: RunSource, text: str) -> None:
    source.role = None if text == _UNUSED else cast(Role, text)


def _seconds(source: RunSource) -> str:
    if source.sketch is None:
        return "  ✕ cannot be read"
    if source.start is None and source.end is None:
        return f"  all {source.sketch.duration or 0:.4g}"
    return "  {:.6g} to {:.6g}".format(*source.span)

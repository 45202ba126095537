"""The operator's notes, among what the recorder has to tell."""

from datetime import datetime

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLineEdit, QListWidget, QListWidgetItem

from labkit.daq._internal import add_note
from labkit.data._internal import MANIFEST, Manifest
from labkit.errors import InputError
from labkit.gui._session import Session
from labkit.gui._widgets import MARKS, Card

_MOST = 500


class Log(Card):
    def __init__(self, session: Session) -> None:
        super().__init__("Notes and events")
        self._session = session
        self.entry = QLineEdit(placeholderText="Add a note, then Enter")
        self.entry.setAccessibleName("Note")
        self.entry.returnPressed.connect(self._submit)
        self.list = QListWidget()
        self.list.setWordWrap(True)
        self.list.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.list.setVerticalScrollMode(QListWidget.ScrollMode.ScrollPerPixel)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.list.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.list.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.list.setMinimumHeight(110)
        self.add(self.entry, self.list)
        session.folder_changed.connect(self._reload)

    def tell(self, text: str, level: str = "", when: str = "") -> None:
        """Add a line at the top."""
        mark = f"{MARKS[level]} " if level else ""
        self.list.insertItem(0, QListWidgetItem(f"{when or f'{datetime.now():%H:%M}'}  {mark}{text}"))
        self.list.takeItem(_MOST)

    def _reload(self) -> None:
        self.list.clear()
        try:
            notes = Manifest.load(self._session.folder).notes
        except InputError, OSError:  # no campaign yet; a damaged one is reported with its runs
            notes = ()
        for note in notes:
            self.tell(note.text, "warn" * note.automatic, note.time[11:16])
        for text in self._session.bench.notes:
            self.tell(text)

    def _submit(self) -> None:
        session = self._session
        if not (text := self.entry.text().strip()):
            return
        if session.bench.mode == "recording" or not (session.folder / MANIFEST).is_file():
            session.bench.notes.append(text)
        elif not session.attempt(add_note, session.folder, text):
            return
        self.entry.clear()
        self.tell(text)

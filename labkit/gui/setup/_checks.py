"""The checks and the rehearsal as a pass/fail list, and the tare."""

import copy
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QDialog, QGridLayout, QWidget

from labkit._sensors.layout import SENSOR_UNITS
from labkit.daq import CheckReport, check, tare
from labkit.gui._controls import CONTROLS
from labkit.gui._session import Session
from labkit.gui._widgets import MARKS, Bar, Card, Label, Scroll, as_caption, boxed, button, column, row

_LEVELS = {"fail": "alarm", "warn": "warn", "pass": "good"}
_INVITATION = "Check the files, the devices and the wiring, and rehearse the plan. No output is changed."


class ChecksCard(Card):
    def __init__(self, session: Session) -> None:
        super().__init__("Checks and rehearsal")
        self._session = session
        self._tables: list[dict[str, Any]] = []
        self.check = button("Check and rehearse", self._check, "primary")
        self.tare = button("Tare…", self.ask_tare, tip="Zero the sensors, with the machine at standstill")
        self.summary, self._bar, self.list = Label(wrap=True), Bar(), Scroll(spacing=6)
        self._bar.setMaximum(0)
        self.add(row(self.check, self.tare, self.summary, grow=self.summary), self._bar, self.list)
        for draft in (session.rig, session.plan):
            draft.changed.connect(self._invalidate)
        session.bench.changed.connect(self._enable)
        self._invalidate()

    def _invalidate(self) -> None:
        """Forget the results if the rig or the plan has changed. Saving one changes nothing."""
        tables = copy.deepcopy([self._session.rig.table, self._session.plan.table])
        if tables == self._tables:
            self._enable()
            return
        self._tables = tables
        self.list.fill([Label(_INVITATION, "muted", wrap=True)])
        self.summary.say("Not checked", "muted")
        self._enable()

    def _enable(self) -> None:
        session = self._session
        self.check.setEnabled(session.bench.free and bool(session.rig.value and session.plan.value))
        self.tare.setEnabled(session.bench.free and bool(session.rig.names("channels")))
        self._bar.setVisible(session.bench.mode == "borrowed")

    def _check(self) -> None:
        session = self._session
        if rig := session.rig.value:
            model = None if rig.machine else session.model
            self.summary.say("Checking…", "muted")
            session.notices.clear("ending")  # an earlier refusal would lie over the new findings
            job = partial(check, rig, session.plan.value, model=model, folder=session.folder)
            session.bench.borrow(job, self._checked, self._failed)

    def _checked(self, report: CheckReport) -> None:
        counts = Counter[str](finding.level for finding in report.findings)
        words = (("fail", "failed"), ("warn", "to look at"), ("pass", "passed"))
        level = next((_LEVELS[level] for level, _ in words if counts[level]), "good")
        self.summary.say(", ".join(f"{counts[k]} {word}" for k, word in words if counts[k]), f"{level}-text")
        self._list(sorted(report.findings, key=lambda finding: list(_LEVELS).index(finding.level)))

    def _failed(self, text: str) -> None:
        self.summary.say("Not done", "alarm-text")
        self._list([("", "fail", text)])
        if not self.isVisible():
            self._session.notices.error(text)

    def _list(self, findings: Iterable[tuple[str, str, str]]) -> None:
        self.list.fill(_finding(*finding) for finding in findings)

    def ask_tare(self) -> None:
        session = self._session
        if session.rig.edited or not session.rig.path:
            text = "A tare is written into the rig's file, so the rig must be saved first."
            session.dialogs.ask(text, {"Save": partial(session.save, session.rig, self.ask_tare)})
            return
        dialog, grid = QDialog(self.window()), QGridLayout()
        dialog.setWindowTitle("Tare")
        boxes = {name: QCheckBox(as_caption(name)) for name in session.rig.names("channels")}
        for number, (name, box) in enumerate(boxes.items()):
            box.setChecked(name in SENSOR_UNITS)
            grid.addWidget(box, *divmod(number, 3))
        text = (
            "The ticked sensors must truly read zero: the machine at standstill, off the grid, with no field."
        )
        force = QCheckBox(CONTROLS["force"])
        buttons = row(None, button("Cancel", dialog.reject), button("Tare", dialog.accept, "primary"))
        dialog.setLayout(column(Label(text, wrap=True), grid, force, buttons, margin=16, spacing=14))
        dialog.setMinimumWidth(380)
        dialog.accepted.connect(
            lambda: self._tare([name for name, box in boxes.items() if box.isChecked()], force.isChecked())
        )
        session.dialogs.show(dialog)

    def _tare(self, channels: Sequence[str], force: bool) -> None:
        session = self._session
        if not (channels and (path := session.rig.path)):
            return

        def done(adjustments: Iterable[object]) -> None:
            session.attempt(session.rig.open, path)
            self.summary.say(f"Tared, and saved in {path.name}", "good-text")
            self._list(("tare", "pass", str(each)) for each in adjustments)
            if not self.isVisible():
                session.notices.success(self.summary.text())

        self.summary.say("Taring…", "muted")
        session.bench.borrow(partial(tare, path, channels, force=force), done, self._failed)


def _finding(topic: str, level: str, text: str) -> QWidget:
    verdict = Label(f"{MARKS[_LEVELS[level]]} {level.upper()}", f"{_LEVELS[level]}-text")
    about, words = (
        Label(topic.capitalize(), "muted"),
        Label(text.replace("the rig", "The rig", text.startswith("the rig")), wrap=True),
    )
    for label, width in ((verdict, 62), (about, 66)):
        label.setFixedWidth(width)
        label.setAlignment(Qt.AlignmentFlag.AlignTop)
    return boxed(row(verdict, about, words, grow=words))

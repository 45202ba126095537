"""Manual control: a field for each set point, and the buttons that record."""

from collections.abc import Callable
from typing import get_args

from PySide6.QtWidgets import QLineEdit, QWidget

from labkit.daq import Rig, Status
from labkit.data._internal import Role
from labkit.gui._session import Session
from labkit.gui._units import Scale, clock, in_per_unit
from labkit.gui._widgets import Card, DropDown, Label, Line, boxed, button, column, row, set_look


class SetPointRow(QWidget):
    """Nothing is sent until Enter or Set is pressed, so a half-typed number never moves the machine."""

    def __init__(self, rig: Rig, name: str, send: Callable[[str, float], object]) -> None:
        super().__init__()
        self._rig, self._name, self._send, self._scale = rig, name, send, Scale()
        self.entry, self._unit, self.now = QLineEdit(), Label(look="muted"), Line(look="hint")
        self.entry.setAccessibleName(f"Set point of {name}")
        self.entry.setFixedWidth(90)
        self.entry.returnPressed.connect(self._apply)
        title = Label(name, "strong")
        for label in (title, self._unit):
            label.setFixedWidth(44)
        self.setLayout(
            row(title, self.entry, self._unit, button("Set", self._apply), self.now, grow=self.now)
        )

    def show_state(self, status: Status, scale: Scale) -> None:
        if scale != self._scale:  # the number would mean something else in the new unit
            self.entry.clear()
        self._scale, settings = scale, self._rig.actuators[self._name]
        self._unit.setText(scale.unit)
        present = (
            f"Set point {scale.text(status.targets[self._name])}. " if self._name in status.targets else ""
        )
        self.now.setText(
            f"{present}Range {scale.brief(settings.minimum)} to {scale.brief(settings.maximum)}."
        )

    def _apply(self) -> None:
        text = self.entry.text()
        value = in_per_unit(text, self._rig.nameplate, self._name, self._scale)
        set_look(self.entry, "invalid" if value is None else "")
        if value is not None:
            self._send(self._name, value)


class ManualCard(Card):
    def __init__(self, session: Session) -> None:
        self._bench = bench = session.bench
        self.finish = button("Finish", bench.finish, tip="End any run, and go to the safe state")
        self.name, self.role = QLineEdit(placeholderText="Name of the run"), DropDown(get_args(Role))
        self.name.setFixedWidth(130)
        self.name.setAccessibleName("Name of the run")
        self.role.setAccessibleName("Role")
        self.record = button("Record now", self._toggle, "primary")
        super().__init__("Manual control", self.name, self.role, self.record, self.finish)
        self.rows: dict[str, SetPointRow] = {}
        self._column = column(spacing=4)
        self.held = Label(look="warn-text", wrap=True)
        self.add(boxed(self._column), self.held)

    def arrange(self, rig: Rig) -> None:
        for old in self.rows.values():
            old.hide()
            old.deleteLater()
        rig = rig.apply_ratings()
        self.rows = {name: SetPointRow(rig, name, self._bench.set_point) for name in rig.actuators}
        for each in self.rows.values():
            self._column.addWidget(each)
        self.setEnabled(False)

    def show_state(self, status: Status, scale: Callable[[str], Scale]) -> None:
        recording = status.state == "recording"
        self.setEnabled(recording or status.state == "manual")
        self.record.setText(f"End run ({clock(status.recorded)})" if recording else "Record now")
        self.held.say(status.waiting)
        for widget in (self.name, self.role):
            widget.setEnabled(not recording)
        for name, each in self.rows.items():
            each.show_state(status, scale(name))

    def _toggle(self) -> None:
        if self._bench.status.state == "recording":
            self._bench.end_run()
            self.name.clear()
        else:
            self._bench.record_now(self.name.text().strip(), self.role.currentText())

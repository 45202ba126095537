"""The reading options: what a file may not say about itself."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QCheckBox, QDialog, QFormLayout, QLineEdit, QWidget

from labkit.data import ReadOptions
from labkit.errors import InputError
from labkit.gui._session import Session
from labkit.gui._widgets import DropDown, Label, button, column, number_in, row, set_tip


def _entry(name: str, placeholder: str = "automatic") -> QLineEdit:
    entry = QLineEdit(placeholderText=placeholder)
    entry.setAccessibleName(name)
    return entry


class ReadingDialog(QDialog):
    """`options` holds what was last applied."""

    applied = Signal(object)

    def __init__(self, session: Session, parent: QWidget) -> None:
        super().__init__(parent)
        self._session, self.options = session, ReadOptions()
        self.setWindowTitle("Reading options")
        self.sample_rate, self._time_column = (
            _entry("Sample rate, Hz", "from the time"),
            _entry("Time column"),
        )
        self._time_unit, self._encoding = _entry("Unit of time", "s"), _entry("Encoding")
        self._missing = _entry("Marks of a missing value", "such as: Bad -9999")
        self._decimal = DropDown(("automatic", "point", "comma"))
        self._dates = DropDown(("automatic", "day first", "month first"))
        self.per_unit = QCheckBox("Convert to per unit by the rig in Set up, raw waveforms too")
        set_tip(self.per_unit, "A model that is to follow the bench must be in per unit.")
        self._error, form = Label(look="error", wrap=True), QFormLayout()
        for entry in (self.sample_rate, self._time_column, self._time_unit, self._encoding, self._missing):
            form.addRow(Label(entry.accessibleName()), entry)
        form.addRow(Label("Decimal mark"), self._decimal)
        form.addRow(Label("Dates"), self._dates)
        self.apply = button("Apply", self._apply, "primary")
        intro = Label("Most files need none of these. They hold for every file in the list.", "muted")
        buttons = row(None, button("Cancel", self.reject), self.apply)
        self.setLayout(column(intro, form, self.per_unit, self._error, buttons, margin=16, spacing=12))

    def _apply(self) -> None:
        rig = self._session.rig.value
        try:
            if self.per_unit.isChecked() and rig is None:
                raise InputError("The rig in Set up has errors, so it gives no nameplate. Correct it first.")
            self.options = ReadOptions(
                sample_rate=number_in(self.sample_rate),
                time_column=self._time_column.text().strip() or None,
                time_unit=self._time_unit.text().strip() or None,
                encoding=self._encoding.text().strip() or None,
                missing=tuple(self._missing.text().split()),
                decimal=(None, ".", ",")[self._decimal.currentIndex()],
                day_first=(None, True, False)[self._dates.currentIndex()],
                nameplate=rig.nameplate if rig and self.per_unit.isChecked() else None,
                channels=rig.channels if rig and self.per_unit.isChecked() else {},
            )
        except InputError as error:
            self._error.setText(str(error))
        else:
            self._error.clear()
            self.accept()
            self.applied.emit(self.options)

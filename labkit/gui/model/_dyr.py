"""What a PSS/E dynamics file needs besides the machine."""

from collections.abc import Callable
from functools import partial
from typing import Any

from PySide6.QtWidgets import QDialog, QFormLayout, QLineEdit, QSpinBox, QWidget

from labkit.gui._controls import CONTROLS
from labkit.gui._session import Session
from labkit.gui._widgets import DropDown, Label, button, column, row

_ABOUT = "To add a regulator's record, fit or open a model of the regulator method first."


class DyrDialog(QDialog):
    """`then` gets the keywords for `export`. The regulators among the session's models are offered."""

    def __init__(self, parent: QWidget, session: Session, then: Callable[[dict[str, Any]], object]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Export to PSS/E")
        self._regulators = {
            name: model for name, model in session.models.items() if model.method == "regulator"
        }
        self.bus = QSpinBox(minimum=1, maximum=999_997)
        self.bus.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
        self.unit, self.regulator = QLineEdit("1", maxLength=2), DropDown(["none", *self._regulators])
        self.regulator.setCurrentIndex(len(self._regulators))
        form = QFormLayout()
        for key, widget in (("bus", self.bus), ("id", self.unit), ("regulator", self.regulator)):
            widget.setAccessibleName(CONTROLS[key])
            form.addRow(Label(CONTROLS[key]), widget)
        self.data_sheet = QLineEdit(placeholderText="For values that the runs do not give")
        self.data_sheet.setAccessibleName(CONTROLS["machine"])
        browse = partial(
            session.dialogs.path, CONTROLS["machine"], "open", lambda path: self.data_sheet.setText(str(path))
        )
        sheet_row = row(self.data_sheet, button("Browse…", browse, "link"), grow=self.data_sheet)
        form.addRow(Label(CONTROLS["machine"]), sheet_row)
        hint = Label(_ABOUT, "hint", wrap=True)
        buttons = row(None, button("Cancel", self.reject), button("Export…", self.accept, "primary"))
        self.setLayout(column(form, hint, buttons, margin=16, spacing=12))
        hint.setVisible(not self._regulators)
        self.setMinimumWidth(460)
        self.accepted.connect(lambda: then(self._keywords()))

    def _keywords(self) -> dict[str, Any]:
        regulator = self._regulators.get(self.regulator.currentText())
        return {
            "bus": self.bus.value(),
            "id": self.unit.text(),
            "regulator": regulator,
            "machine": self.data_sheet.text().strip() or None,
        }

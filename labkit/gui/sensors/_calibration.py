"""A two-point calibration, step by step."""

import math

from PySide6.QtWidgets import QCheckBox, QDialog, QLineEdit, QWidget

from labkit._sensors.layout import STATOR_CHANNELS
from labkit.daq import Rig
from labkit.daq._internal import SPAN, RawLevel, Snapshot, fit_two_points
from labkit.errors import LabkitError
from labkit.gui._controls import CONTROLS
from labkit.gui._session import Session
from labkit.gui._widgets import Label, button, column, row


class CalibrationDialog(QDialog):
    """Averages the live samples after each press of Measure. Apply changes the open rig, and not its file."""

    def __init__(self, session: Session, rig: Rig, channel: str, parent: QWidget) -> None:
        super().__init__(parent)
        self._session, self._rig, self._channel = session, rig, channel
        self._points: list[tuple[float, RawLevel]] = []
        self._measuring: tuple[float, float] | None = None  # the true value, and when its average is complete
        self._result: tuple[float, float] | None = None
        self.setWindowTitle(f"Calibrate {channel}")
        self.step, self.error = Label(wrap=True), Label(look="error", wrap=True)
        self.entry, self.rms = QLineEdit(placeholderText="True value"), QCheckBox(CONTROLS["rms"])
        self.rms.setChecked(channel in STATOR_CHANNELS)
        self.proceed = button("Measure", self._proceed, "primary")
        value = row(self.entry, Label(rig.unit(channel)), grow=self.entry)
        buttons = row(None, button("Cancel", self.reject), self.proceed)
        self.setLayout(column(self.step, value, self.rms, self.error, buttons, margin=16, spacing=12))
        self.setMinimumWidth(420)
        session.bench.changed.connect(self.reject)  # the samples have stopped, or come from another rig
        self._show()

    def take(self, snapshot: Snapshot, time: float) -> None:
        if self._measuring is None or time < self._measuring[1]:
            return
        state, value, self._measuring = snapshot.channels[self._channel], self._measuring[0], None
        if state.fault and "reversed" not in state.fault:
            self._show(f"The channel {state.fault}. Check its sensor and cable.")
            return
        self._points.append((value, state.raw))
        self.entry.clear()
        try:
            if len(self._points) == 2:
                values, levels = zip(*self._points, strict=True)
                sign = self._rig.channels[self._channel].scale
                self._result = fit_two_points(
                    self._channel, values, levels, rms=self.rms.isChecked(), sign=sign
                )
        except LabkitError as error:
            self._points.clear()
            self._show(str(error))
        else:
            self._show()

    def _proceed(self) -> None:
        if self._result:
            self.accept()
            key, draft, (scale, offset) = ("channels", self._channel), self._session.rig, self._result
            draft.set(
                key,
                draft.table["channels"][self._channel] | {"scale": scale, "offset": offset},
                reshaped=True,
            )
            return
        try:
            value = float(self.entry.text())
        except ValueError:
            self._show("Type the true value as a number, with a decimal point.")
        else:
            self._measuring = value, math.inf
            self._session.bench.reference(self._channel, None if self.rms.isChecked() else value, self._begin)
            self._show()

    def _begin(self, time: float) -> None:
        if self._measuring:
            self._measuring = self._measuring[0], time + SPAN

    def _show(self, error: str = "") -> None:
        old, number = self._rig.channels[self._channel], len(self._points) + 1
        if self._result:
            text = "The scale is {:g} and the offset is {:g}.".format(*self._result)
            text += f" They were {old.scale:g} and {old.offset:g}. Save the rig afterwards, under Set up."
        elif self._measuring:
            text = "Measuring. Keep the value steady."
        else:
            which = "a known value, such as zero," if number == 1 else "a second value, far from the first,"
            text = f"Step {number} of 2. Apply {which} to the sensor. Type it below, and press Measure."
        self.step.setText(text)
        self.error.say(error)
        self.proceed.setText("Apply" if self._result else "Measure")
        self.proceed.setEnabled(not self._measuring)
        self.entry.setEnabled(not (self._measuring or self._result))
        self.rms.setEnabled(not (self._measuring or self._points))
        (self.proceed if self._result else self.entry).setFocus()

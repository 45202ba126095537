"""The phasor diagram."""

import cmath
import math

from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QPainter, QPaintEvent, QPen
from PySide6.QtWidgets import QSizePolicy, QWidget

from labkit._sensors.layout import CURRENTS
from labkit.daq import Rig
from labkit.daq._internal import Snapshot
from labkit.gui._theme import colour, font

_TEXT = 180  # pixels beside the diagram
_LONGEST = 1.2  # pu


class PhasorDiagram(QWidget):
    """Voltages are solid and currents dashed. The circle is the rated value of each."""

    def __init__(self) -> None:
        super().__init__()
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(170)
        self._arrows: dict[str, complex] = {}
        self.lines: dict[str, str] = {}

    def show_snapshot(self, rig: Rig | None, snapshot: Snapshot | None) -> None:
        self._arrows, self.lines = {}, {}
        if rig and snapshot and snapshot.phasors:
            for name, phasor in snapshot.phasors.items():
                self._arrows[name] = phasor * math.sqrt(2) / rig.full_reading(name)
                angle = f"{math.degrees(cmath.phase(phasor)):z.0f}°".replace("-", "−")
                self.lines[name] = f"{name}  {abs(phasor):.4g} {rig.unit(name)} at {angle}"
            self.lines["frequency"] = f"{snapshot.frequency:.2f} Hz"
            if math.isfinite(snapshot.power_factor):
                self.lines["factor"] = (
                    f"Power factor {snapshot.power_factor:.2f} {'lead' if snapshot.leading else 'lag'}"
                )
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        room = QRectF(self.rect()).adjusted(0, 0, -_TEXT, 0)
        hub, radius = room.center(), (min(room.width(), room.height()) / 2 - 16) / _LONGEST
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setFont(font(12))
            painter.setPen(QPen(colour("border"), 1))
            painter.drawEllipse(hub, radius, radius)
            for name, arrow in self._arrows.items():
                length, way = (
                    min(abs(arrow), _LONGEST) * radius,
                    QPointF(arrow.real, -arrow.imag) / abs(arrow),
                )
                style = Qt.PenStyle.DashLine if name in CURRENTS else Qt.PenStyle.SolidLine
                painter.setPen(QPen(colour("abc".index(name[1])), 2.2, style))
                painter.drawLine(hub, hub + way * length)
                place = hub + way * (length + 11)
                painter.drawText(
                    QRectF(place.x() - 15, place.y() - 8, 30, 16), Qt.AlignmentFlag.AlignCenter, name
                )
            lines = self.lines or {"": "No alternating signal"}
            for number, (name, text) in enumerate(lines.items()):
                painter.setPen(colour("abc".index(name[1]) if name in self._arrows else "text"))
                painter.drawText(
                    QPointF(room.right() + 10, hub.y() + 19 * (number - len(lines) / 2) + 14), text
                )

"""A signal's warning and abort limits, on a plot."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import pyqtgraph as pg
from PySide6.QtCore import QPointF, QRectF
from PySide6.QtGui import QPainter, QTransform

from labkit.daq._internal import Limit
from labkit.gui._charts import DASHED, SOLID, Drawing, draw_level
from labkit.gui._theme import colour, font
from labkit.gui._units import Scale

_WIDTH, _LINE = 72, 12.0  # pixels


class Bound(NamedTuple):
    value: float
    aborts: bool
    above: bool

    @property
    def role(self) -> str:
        return "alarm" if self.aborts else "warn"

    @property
    def dashes(self) -> tuple[float, ...]:
        return SOLID if self.aborts else DASHED


def bounds(limit: Limit | None) -> Iterator[Bound]:
    """In rising order."""
    for key, value in limit.bounds.items() if limit else ():
        yield Bound(value, key.startswith("abort"), key.endswith("above"))


class LimitLines(Drawing):
    """Each limit as a line, with the region beyond an abort limit shaded."""

    def __init__(self, limit: Limit | None) -> None:
        super().__init__()
        self._bounds = list(bounds(limit))
        self.setZValue(-10)

    def draw(self, painter: QPainter, to_pixels: QTransform, frame: QRectF) -> None:
        for bound in self._bounds:
            y = min(max(to_pixels.map(QPointF(0, bound.value)).y(), frame.top() - 2), frame.bottom() + 2)
            if bound.aborts:
                beyond = QPointF(frame.right(), frame.top() - 2 if bound.above else frame.bottom() + 2)
                painter.fillRect(QRectF(QPointF(frame.left(), y), beyond), colour("alarm", 0.12))
            draw_level(painter, frame, y, bound.role, bound.dashes)


class LimitLabels(pg.GraphicsWidget):  # type: ignore[misc]
    """The limits' values beside a plot, each level with its line. An arrow marks one that is out of view."""

    def __init__(self, view: Any) -> None:
        super().__init__()
        self._view, self._scale = view, Scale()
        self._bounds: list[Bound] = []
        self.setFixedWidth(_WIDTH)
        view.sigYRangeChanged.connect(self._redraw)

    def showing(self, limit: Limit, scale: Scale) -> Self:
        self._bounds, self._scale = list(bounds(limit)), scale
        return self

    def placed(self) -> list[tuple[float, str, Bound]]:
        """Each label's top, text and limit, from the highest down. None overlaps another."""
        (low, high), room = self._view.viewRange()[1], self.height() - _LINE
        shown = sorted(self._bounds, key=lambda bound: (not low <= bound.value <= high, not bound.aborts))
        shown = sorted(shown[: int(self.height() // _LINE)], reverse=True)
        labels, top = [], -_LINE
        for number, bound in enumerate(shown):
            level = self.height() * (high - bound.value) / (high - low) - _LINE / 2
            top = min(max(level, top + _LINE), room - _LINE * (len(shown) - number - 1))
            arrow = "↑" if bound.value > high else "↓" if bound.value < low else ""
            text = f"{'abort' if bound.aborts else 'warn'} {self._scale.brief(bound.value)} {arrow}"
            labels.append((top, text.rstrip(), bound))
        return labels

    def paint(self, painter: QPainter, *_: object) -> None:
        painter.setFont(font(10))
        for top, text, bound in self.placed():
            painter.setPen(colour(bound.role if text[-1].isdigit() else "muted"))
            painter.drawText(QPointF(5, top + _LINE - 2), text)

    def _redraw(self, *_: object) -> None:
        self.update()

"""The planned set points, run after run."""

from collections.abc import Sequence

from PySide6.QtCore import QPointF, QRectF, Qt, QTimer
from PySide6.QtGui import QPainter, QShowEvent, QTransform

from labkit._words import counted
from labkit.gui._bench_tasks import Planned, planned
from labkit.gui._charts import DASHED, SOLID, Charts, Drawing, Legend, Spans, hairline
from labkit.gui._limits import LimitLines, bounds
from labkit.gui._session import Session
from labkit.gui._theme import colour, font
from labkit.gui._units import clock, scale_of
from labkit.gui._widgets import Card, Label, row

_PAUSE = 300  # ms after the last keystroke


class _RunEdges(Drawing):
    def __init__(self, names: Sequence[str], edges: Sequence[float]) -> None:
        super().__init__()
        self._names, self._edges = names, edges

    def draw(self, painter: QPainter, to_pixels: QTransform, frame: QRectF) -> None:
        xs = [to_pixels.map(QPointF(edge, 0)).x() for edge in self._edges]
        painter.setPen(hairline("muted", alpha=0.6))
        for x in xs[1:-1]:
            painter.drawLine(QPointF(x, frame.top()), QPointF(x, frame.bottom()))
        painter.setFont(font(11))
        painter.setPen(colour("text"))
        for name, left, right in zip(self._names, xs, xs[1:], strict=False):
            text = painter.fontMetrics().elidedText(name, Qt.TextElideMode.ElideRight, int(right - left) - 6)
            painter.drawText(QPointF(left + 5, frame.top() + 13), text)


class Preview(Card):
    def __init__(self, session: Session) -> None:
        self.length = Label(look="strong")
        super().__init__("Planned signals", self.length)
        self._session = session
        self._planned: Planned | None = None
        self._selected: int | None = None
        self._stale = True
        self.charts, self._placeholder = Charts(), Label(look="muted", wrap=True)
        keys = ("set point", "measured", SOLID), ("actuator's range", "muted", DASHED)
        legend = Legend(*keys, ("warn", "warn", DASHED), ("abort", "alarm", SOLID))
        self.add(self._placeholder, self.charts, row(legend, None), grow=self.charts)
        self._timer = QTimer(self, singleShot=True, interval=_PAUSE)
        self._timer.timeout.connect(self._request)
        for draft in (session.rig, session.plan):
            draft.changed.connect(self._invalidate)

    def select(self, run: int | None) -> None:
        self._selected = run
        self._draw()

    def showEvent(self, event: QShowEvent) -> None:
        self._draw()  # the units may have been changed on the Run page
        self._request()

    def _invalidate(self) -> None:
        self._stale = True
        self._timer.start()

    def _request(self) -> None:
        rig, plan, helper = self._session.rig.value, self._session.plan.value, self._session.helper
        if not (self._stale and self.isVisible()):
            return
        if not (rig and plan):
            self._show(None, "The preview returns once the fields marked in red are corrected.")
        elif helper.busy:
            self._timer.start()
        else:
            self._stale = False
            helper.call(planned, rig, plan, done=self._show, failed=lambda text: self._show(None, text))

    def _show(self, found: Planned | None, placeholder: str = "") -> None:
        self._planned = found
        self._placeholder.say(placeholder)
        runs = found and f"{counted(len(found.runs), 'run')}, {clock(found.edges[-1])} to record"
        self.length.setText(runs or "")
        self._draw()

    def _draw(self) -> None:
        found, charts = self._planned, self.charts
        charts.arrange(len(found.rig.actuators) if found else 0)
        if not found:
            return
        charts.bottom.name("Recording time", "s")
        for number, (name, actuator) in enumerate(found.rig.actuators.items()):
            low, high = actuator.minimum, actuator.maximum
            charts.axes[number].show_in(*scale_of(found.rig, name, per_unit=self._session.per_unit), name)
            if self._selected is not None and self._selected < len(found.runs):
                charts.put(number, Spans("accent", [found.edges[self._selected : self._selected + 2]]))
            charts.put(number, _RunEdges(() if number else found.runs, found.edges))
            charts.put(number, LimitLines(found.rig.limits.get(name)))
            for bound in (low, high):
                charts.level(number, bound, "muted", DASHED)
            values = found.values[:, number]
            charts.line(number, found.time, values, "measured")
            marks = [bound.value for bound in bounds(found.rig.limits.get(name))]
            low, high = min(low, float(values.min()), *marks), max(high, float(values.max()), *marks)
            room = (high - low) * (0.1 if number else 0.22)
            y = low - 0.1 * (high - low), high + room
            charts.views[number].setRange(xRange=(0, found.edges[-1]), yRange=y, padding=0)

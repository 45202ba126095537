"""Looking closely at any plot: two cursors, and its picture and numbers to copy or save."""

import csv
import io
from collections.abc import Iterator
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QObject, QPoint, QRectF, Qt
from PySide6.QtGui import QImage, QImageWriter, QPainter, QTransform
from PySide6.QtWidgets import QApplication, QMenu

from labkit._files import check_output, replacing
from labkit._typing import Array
from labkit.data._internal import safe_cell
from labkit.errors import InputError
from labkit.gui._charts import DASHED, Charts, Drawing, hairline
from labkit.gui._session import Session
from labkit.gui._theme import colour, font


def _number(value: float) -> str:
    return f"{value:z.4g}".replace("-", "−") if np.isfinite(value) else "–"


class _CursorValues(Drawing):
    def __init__(self, tools: PlotTools, plot: int) -> None:
        super().__init__()
        self._tools, self._plot = tools, plot
        self.setZValue(100)

    def draw(self, painter: QPainter, to_pixels: QTransform, frame: QRectF) -> None:
        painter.setFont(font(11))
        text = "\n".join(self._tools.readings(self._plot))
        room = painter.boundingRect(frame.adjusted(3, 3, 0, 0), Qt.AlignmentFlag.AlignTop, text)
        painter.fillRect(room, colour("raised", 0.92))
        painter.setPen(colour("text"))
        painter.drawText(room, Qt.AlignmentFlag.AlignTop, text)


class PlotTools(QObject):
    """The right-click menu of one set of plots. `cursors` holds the places of A and B, if shown."""

    def __init__(self, charts: Charts, session: Session) -> None:
        super().__init__(charts)
        self._charts, self._session = charts, session
        self.cursors: list[float] = []
        self.lines: list[tuple[int, Any]] = []
        self._items: list[Any] = []
        self.menu = QMenu(charts)
        self._shown = self.menu.addAction("Cursors", self._toggle)
        self._shown.setCheckable(True)
        self.menu.addSeparator()
        self.menu.addAction("Copy the picture", lambda: QApplication.clipboard().setImage(self._picture()))
        self.menu.addAction("Copy the data", lambda: QApplication.clipboard().setText(self._table("\t")))
        self.menu.addAction("Save the picture…", partial(self._save, "plot.png"))
        self.menu.addAction("Save the data…", partial(self._save, "plot.csv"))
        charts.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        charts.customContextMenuRequested.connect(self._open)
        charts.arranged.connect(self._draw_cursors)
        charts.bottom.changed_unit.connect(self._remove)

    def readings(self, plot: int) -> Iterator[str]:
        """Each curve's value at A and at B, and the difference. The last plot also gives their places."""
        charts = self._charts

        def compared(name: str, a: float, b: float) -> str:
            return f" {name}:  A {_number(a)}   B {_number(b)}   B−A {_number(b - a)} "

        places = charts.bottom.shown(np.array(self.cursors))
        for name, x, y in self._curves(plot):
            nearest = y[np.abs(x - places[:, None]).argmin(axis=1)]
            if (np.diff(x) > 0).all():  # so that curves of two rates are read at the same instant
                nearest = np.where(np.isnan(between := np.interp(places, x, y)), nearest, between)
            reach = 0.01 * (np.nanmax(x) - np.nanmin(x))
            beside = (np.nanmin(x) - reach <= places) & (places <= np.nanmax(x) + reach)
            yield compared(name, *np.where(beside, nearest, np.nan))
        if plot == len(charts.views) - 1:
            yield compared(charts.bottom.title, *places)

    def _curves(self, plot: int) -> Iterator[tuple[str, Array, Array]]:
        """Each curve of a plot in the units of its axes."""
        charts, axis = self._charts, self._charts.axes[plot]
        for line in charts.curves(plot):
            x, y = line.samples
            if len(x):
                yield line.name or axis.title, charts.bottom.shown(x), axis.shown(y)

    def _open(self, place: QPoint) -> None:
        if self._charts.views:
            self.menu.popup(self._charts.mapToGlobal(place))

    def _remove(self) -> None:
        """A time is no place on an axis of frequency."""
        if self.cursors:
            self._shown.setChecked(False)
            self._toggle()

    def _toggle(self) -> None:
        if self.cursors or not self._charts.views:
            self.cursors = []
        else:
            low, high = self._charts.views[0].viewRange()[0]
            self.cursors = [low + share * (high - low) for share in (1 / 3, 2 / 3)]
        self._draw_cursors()

    def _draw_cursors(self) -> None:
        for item in self._items:
            self._charts.take(item)
        self._items, self.lines = [], []
        for plot in range(len(self._charts.views) if self.cursors else 0):
            for number, place in enumerate(self.cursors):
                label = "AB"[number] if plot == 0 else None
                style = {"position": 0.12, "color": colour("text")}
                line = pg.InfiniteLine(
                    place, movable=True, pen=hairline("text", DASHED), label=label, labelOpts=style
                )
                line.sigDragged.connect(partial(self._dragged, number))
                self.lines.append((number, line))
                self._items.append(self._charts.put(plot, line, ranged=False))
            self._items.append(self._charts.put(plot, _CursorValues(self, plot)))

    def _dragged(self, moved: int, dragged: Any) -> None:
        self.cursors[moved] = dragged.value()
        for number, line in self.lines:
            line.setValue(self.cursors[number])
        self._charts.viewport().update()

    def _picture(self) -> QImage:
        charts = self._charts
        image = QImage(2 * charts.size(), QImage.Format.Format_RGB32)
        image.setDevicePixelRatio(2)
        image.fill(colour("surface"))
        with QPainter(image) as painter:
            charts.scene().render(painter, QRectF(charts.rect()), QRectF(charts.rect()))
        return image

    def _table(self, delimiter: str) -> str:
        """A column for each curve, after one for its horizontal axis unless the curve before has the same."""
        charts, columns = self._charts, list[list[str]]()
        before: Array = np.empty(0)
        for plot, axis in enumerate(charts.axes):
            for name, x, y in self._curves(plot):
                title = name if name == axis.title or not axis.unit else f"{name} ({axis.unit})"
                named = [(title, y)] if np.array_equal(x, before) else [(charts.bottom.title, x), (title, y)]
                for header, values in named:
                    columns.append(
                        [safe_cell(header), *("" if v != v else f"{v:.12g}" for v in values.tolist())]
                    )
                before = x
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
            zip_longest(*columns, fillvalue="")
        )
        return text.getvalue()

    def _save(self, name: str) -> None:
        content = self._picture() if name.endswith(".png") else self._table(",")  # as it is now

        def write(path: Path) -> None:
            with replacing(check_output(path, force=True)) as scratch:
                if isinstance(content, str):
                    scratch.write_text(content, encoding="utf-8-sig")
                elif not QImageWriter(str(scratch), path.suffix[1:].encode()).write(content):
                    raise InputError(f"{path} could not be written. Give a name that ends in .png.")
            self._session.notices.success(f"Saved {path}")

        chosen = partial(self._session.attempt, write)
        self._session.dialogs.path("Save as", "save", chosen, kinds=f"*{Path(name).suffix}", name=name)

"""Drawing a figure as an image that a page can embed."""

import base64
import io
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from labkit._plot import Key
from labkit._typing import Array

MOST_SIGNALS = 6  # inputs that are drawn, and outputs
_WIDTHS = {1: 9.4, 2: 4.3, 3: 3.1}  # inches, by the number of pictures in a row
_LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 0.68, 0.12, 0.16, 0.44, 0.13
_LINE = 0.14  # inches of one more line in a label
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # the browser draws the text, so every script works
    "svg.hashsalt": "labkit",
    "text.parse_math": False,  # a $ in a signal's name is a dollar
    "font.sans-serif": ["Segoe UI", "Helvetica", "Arial", "DejaVu Sans"],
    "font.size": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#aab2bd",
    "axes.labelcolor": "#1c2430",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-6, 7),
    "axes.xmargin": 0.02,
    "grid.color": "#e9ecf0",
    "xtick.color": "#aab2bd",
    "ytick.color": "#aab2bd",
    "xtick.labelcolor": "#566070",
    "ytick.labelcolor": "#566070",
    "lines.linewidth": 1.3,
    "path.simplify_threshold": 0.2,
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PATH_POINT = re.compile(rb"\s*\n(L) (-?\d+\.?\d?\d?)\d* (-?\d+\.?\d?\d?)\d*")  # 0.01 pt is fine enough
_SETTINGS = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class Picture:
    """`image` is a data URI. A full-width picture also has a `narrow` one, for a phone."""

    title: str
    image: str
    narrow: str = ""
    keys: Sequence[Key] = ()
    caption: str = ""


@contextmanager
def style() -> Iterator[None]:
    """The report's look, whatever the caller's own matplotlib settings, which are then put back."""
    defaults: dict[Any, Any] = {k: v for k, v in mpl.rcParamsDefault.items() if not k.startswith("backend")}
    with _SETTINGS, mpl.rc_context(defaults | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Canvas:
    """Stacked panels that share an x axis. `heights` are in inches, and `across` pictures fill a row."""

    def __init__(self, *heights: float, across: int = 2) -> None:
        self._heights, self._across = heights, across
        self._figure, self._right = Figure(), _RIGHT
        self.panels: list[Axes] = []
        for _ in heights:
            panel = self._figure.add_axes((0, 0, 1, 1), sharex=self.panels[0] if self.panels else None)
            panel.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=2))
            panel.tick_params(labelbottom=len(self.panels) == len(heights) - 1)
            self.panels.append(panel)

    def second_scale(self, panel: Axes, factor: float, unit: str) -> None:
        """An axis on the right, which shows the panel's values times `factor`."""
        axis = panel.secondary_yaxis(
            "right", (lambda y: np.multiply(y, factor), lambda y: np.divide(y, factor))
        )
        axis.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=2))
        axis.set_ylabel(unit)
        self._right = _LEFT

    def picture(self, title: str, keys: Sequence[Key] = (), caption: str = "") -> Picture:
        image = self._image(_WIDTHS[self._across])
        narrow = self._image(_WIDTHS[2]) if self._across == 1 else ""
        return Picture(title=title, image=image, narrow=narrow, keys=keys, caption=caption)

    def _image(self, width: float) -> str:
        height = _TOP + sum(self._heights) + _GAP * (len(self._heights) - 1) + _BOTTOM
        self._figure.set_size_inches(width, height)
        top, inner = height - _TOP, width - _LEFT - self._right
        for panel, own in zip(self.panels, self._heights, strict=True):
            panel.set_position((_LEFT / width, (top - own) / height, inner / width, own / height))
            edge = 0.15 + _LINE * panel.get_ylabel().count("\n")  # a label grows to the left
            panel.yaxis.set_label_coords((edge - _LEFT) / inner, 0.5)
            top -= own + _GAP
        buffer = io.BytesIO()
        self._figure.savefig(
            buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
        svg = _PATH_POINT.sub(rb"\1\2 \3", buffer.getvalue())
        return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


def fit_scale(panel: Axes, values: Array) -> None:
    """A y axis for positive values: logarithmic if they span decades, or else from zero."""
    if values.max() > 30 * values.min() > 0:
        panel.set_yscale("log")
        power = FuncFormatter(lambda value, _: "10" + f"{round(np.log10(value))}".translate(_SUPERSCRIPTS))
        panel.yaxis.set_major_formatter(power)
        panel.yaxis.set_minor_formatter(NullFormatter())
    else:
        panel.set_ylim(0, 1.15 * float(values.max()) or 1.0)
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))


def log_x(panel: Axes) -> None:
    """A logarithmic x axis with plain numbers."""
    panel.set_xscale("log")
    low, high = panel.get_xlim()
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    panel.xaxis.set_minor_formatter(NullFormatter())


def widen(panel: Axes, least: float) -> None:
    """Keep the y axis from magnifying what is only noise or rounding."""
    low, high = panel.get_ylim()
    spare = max(least - (high - low), 0.0) / 2
    panel.set_ylim(low - spare, high + spare)

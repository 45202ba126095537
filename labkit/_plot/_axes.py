"""Colours, labels, and the axes to draw on."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from labkit._arguments import argument
from labkit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type AxesArray = NDArray[np.object_]
type AxesLike = Axes | Sequence[Any] | AxesArray | None

INK, MEASURED, MODEL, LINEAR, GREY = "#1c2430", "#b4bcc8", "#0f5fbf", "#ee9a35", "#aab2bd"
BAND, OUTSIDE, WINDOW, FAULT = "#bcd7f5", "#fde3e1", "#eceff3", "#fbe9a8"
_PALETTE = (
    *("#1f77d0", "#e8893c", "#2ca58d", "#c9405c", "#8a63c9", "#b8a024"),
    *("#55c1e7", "#8c5a3c", "#e88fc1", "#5b6b7f", "#8cc653", "#23407a"),
)


class Key(NamedTuple):
    """One entry of a legend."""

    label: str
    colour: str
    shape: str = "line"  # or dash, dot, area


def colour(number: int) -> str:
    return _PALETTE[number % len(_PALETTE)]


def axis_label(name: str, unit: str = "", longest: int = 24) -> str:
    """`name (unit)` on one line, the name shortened so that the whole has at most `longest` characters."""
    name, unit = (" ".join("".join(c if c.isprintable() else " " for c in s).split()) for s in (name, unit))
    room = max(longest - (len(unit) + 3 if unit else 0), 6)
    short = name if len(name) <= room else f"{name[: room - 1]}…"
    return f"{short} ({unit})" if unit else short


def label(panel: "Axes", x: str | None = None, y: str | None = None) -> None:
    """Label the axes. A $ in a signal's name is a dollar sign."""
    for text, setter in ((x, panel.set_xlabel), (y, panel.set_ylabel)):
        if text is not None:
            setter(text, parse_math=False)


def panels(ax: AxesLike, rows: int, columns: int = 1) -> AxesArray:
    """Axes of shape (rows, columns): the caller's, or those of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (max(8.0, 3.0 * columns), max(3.0, 0.8 + 1.5 * rows))
        made = plt.subplots(rows, columns, sharex="col", squeeze=False, figsize=size, layout="constrained")[1]
        for panel in made.flat:
            panel.grid(color="#e9ecf0")
            panel.set_axisbelow(True)
            panel.spines[["top", "right"]].set_visible(False)
        return np.asarray(made)
    given = np.array(ax, dtype=object).ravel()
    if not all(hasattr(each, "plot") for each in given) or len(given) != rows * columns:
        wanted = "one matplotlib Axes" if rows * columns == 1 else f"{rows * columns} matplotlib Axes"
        raise InputError(
            f"{argument('ax')} must hold {wanted}, as plt.subplots({rows}, {columns}) gives. "
            "Or leave it out, for a new figure."
        )
    return given.reshape(rows, columns)


def legend(panel: "Axes", keys: Sequence[Key]) -> None:
    """A legend above the panel, where it hides no data."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles = [
        Patch(color=key.colour)
        if key.shape == "area"
        else Line2D([], [], color=key.colour, linestyle="--" if key.shape == "dash" else "-")
        for key in keys
    ]
    above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    made = panel.legend(handles, ["-"] * len(keys), ncols=4, frameon=False, fontsize="small", **above)
    for text, key in zip(made.get_texts(), keys, strict=True):  # matplotlib would drop a label such as _a
        text.set(text=key.label, parse_math=False)

"""A model's free run beside the measurements, and its step responses."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from labkit._plot._axes import BAND, FAULT, LINEAR, MEASURED, MODEL, OUTSIDE, WINDOW, Key
from labkit._plot._peaks import peaks
from labkit._plot._series import shade
from labkit._typing import Array, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = 1200


class Compared(Protocol):
    """The `Traces` of a validated run, which lie in a higher layer."""

    @property
    def measured(self) -> Array: ...
    @property
    def predicted(self) -> Array: ...
    @property
    def linear(self) -> Array | None: ...
    @property
    def half_band(self) -> Array | None: ...
    @property
    def start(self) -> int: ...
    @property
    def outside(self) -> Mask: ...
    @property
    def valid(self) -> Mask | None: ...


def draw_line(panel: "Axes", time: Array, values: Array, colour: str, width: float, zorder: int = 2) -> None:
    panel.plot(*peaks(time, values, _COLUMNS), color=colour, linewidth=width, zorder=zorder)


def draw_band(panel: "Axes", time: Array, centre: Array | float, half: Array) -> None:
    """The band, which does not change the limits of the y axis."""
    limits, edges = panel.get_ylim(), np.column_stack([centre - half, centre + half])
    time, edges = peaks(time, edges, _COLUMNS // 2)
    panel.fill_between(time, *edges.T, color=BAND, linewidth=0, zorder=1)
    panel.set_ylim(limits)


def only_valid(run: Compared, values: Array) -> Array:
    """Values (samples, outputs) with a gap wherever the measurement was interpolated."""
    return values if run.valid is None else np.where(run.valid, values, np.nan)


def draw_prediction(panel: "Axes", time: Array, run: Compared, output: int, *, linear: bool) -> list[Key]:
    """One output, measured and simulated. Returns the entries of its legend."""
    measured, predicted = run.measured[:, output], run.predicted[:, output]
    keys = [Key("measured", MEASURED), Key("model, free run", MODEL)]
    draw_line(panel, time, only_valid(run, run.measured)[:, output], MEASURED, 3.0, 3)
    draw_line(panel, time, predicted, MODEL, 1.1, 4)
    if linear and run.linear is not None:
        draw_line(panel, time, run.linear[:, output], LINEAR, 0.8)
        keys.append(Key("linear model, free run", LINEAR))
    if reach := 0.6 * np.ptp(measured):  # a model that diverges must not flatten the measurements
        low, high = panel.get_ylim()
        panel.set_ylim(max(low, float(measured.min() - reach)), min(high, float(measured.max() + reach)))
    if run.half_band is not None:
        draw_band(panel, time, predicted, run.half_band[:, output])
        keys.append(Key("95% prediction band", BAND, "area"))
    return keys


def shade_run(panel: "Axes", time: Array, run: Compared, output: int | None = None) -> list[Key]:
    """The intervals that are not scored, or not trained for. Returns the entries of their legend."""
    intervals = {
        Key("initial window, not scored", WINDOW, "area"): np.arange(len(time)) < run.start,
        Key("outside the trained range", OUTSIDE, "area"): run.outside,
    }
    if run.valid is not None and output is not None:
        intervals[Key("sensor fault, not scored", FAULT, "area")] = ~run.valid[:, output]
    for key, rows in intervals.items():
        shade(panel, time, rows, key.colour)
    panel.set_xlim(time[0], time[-1])
    return [key for key, rows in intervals.items() if rows.any()]


def draw_step(panel: "Axes", time: Array, response: Array, linear: Array | None) -> list[Key]:
    """One output's response to a step of one input. Returns the entries of its legend."""
    keys = [Key("model", MODEL)]
    draw_line(panel, time, response, MODEL, 1.3, 3)
    if linear is not None:
        panel.plot(*peaks(time, linear, _COLUMNS), "--", color=LINEAR, linewidth=0.9)
        keys.append(Key("linear model", LINEAR, "dash"))
    panel.set_xlim(time[0], time[-1])
    return keys

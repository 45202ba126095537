"""The range that a model was trained on, and when a run leaves it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from labkit._typing import Array, Mask
from labkit._words import listed
from labkit.ident.fitting._training import Run
from labkit.ident.model._data import ModelData
from labkit.ident.model._records import ReadOnly
from labkit.ident.numerics._clustering import thin

MARGIN = 0.1  # of the range; a smooth model does not fail just outside its data
_NOISE_MARGIN = 5.0  # standard deviations
_CELLS = 10  # across each input's range
_MOST_CELLS = 3000
_FAR = 0.4  # of the range, from the nearest combination of inputs that was visited
SHORTEST = 3  # samples; fewer are a glitch
SHORTEST_COMBINATION = 25
_ONE_INTERVAL = 75  # samples, at least; the peaks of one oscillation are one interval


@dataclass(frozen=True, kw_only=True)
class Excursion:
    """How one signal, or the inputs together, left the trained range.

    Attributes
    ----------
    farthest : mapping of str to float
        The value of each of these signals at the farthest point.
    spells : tuple of (float, float)
        The start and end of each interval, in seconds.
    seconds : float
        The time spent outside the range within those intervals.
    message : str
        The same in a sentence.
    """

    farthest: dict[str, float]
    spells: tuple[tuple[float, float], ...]
    seconds: float
    message: str

    def __str__(self) -> str:
        return self.message


def coverage[AnyModel: ModelData](model: AnyModel, runs: Sequence[Run]) -> AnyModel:
    """The model with the range of these runs, which are at its rate."""
    values = np.vstack([np.hstack([run.u, run.y]) for run in runs])
    names, m = model.inputs + model.outputs, len(model.inputs)
    low, high = values.min(axis=0), values.max(axis=0)
    fractions = (thin(values, 200_000) - low)[:, :m] / np.maximum(high - low, 1e-300)[:m]
    cells = np.unique(np.rint(_CELLS * fractions), axis=0) / _CELLS
    return replace(
        model,
        trained_range=dict(zip(names, zip(low.tolist(), high.tolist(), strict=True), strict=True)),
        typical=dict(zip(names, np.median(thin(values, 200_000), axis=0).tolist(), strict=True)),
        # Among very many cells most are visited once or never, and an empty one means nothing.
        visited=tuple(map(tuple, cells.tolist())) if m > 1 and len(cells) <= _MOST_CELLS else (),
    )


class TrainedRange:
    """Tells which rows of (inputs, outputs) lie where a model was not trained."""

    def __init__(self, model: ModelData) -> None:
        self.model, self.names = model, model.inputs + model.outputs
        self.low, self.high = np.array(
            [model.trained_range.get(name, (np.nan,) * 2) for name in self.names]
        ).T
        self.span = np.maximum(self.high - self.low, 1e-300)
        noise = np.array([model.noise.get(name, 0.0) for name in self.names])
        self._margin = np.maximum(MARGIN * self.span, np.minimum(_NOISE_MARGIN * noise, 0.2 * self.span))
        self._visited = cKDTree(model.visited) if model.visited else None

    def excess(self, values: Array) -> Array:
        """Positive where outside: a column for each signal, then one for the inputs together."""
        single = np.maximum(self.low - values, values - self.high) - self._margin
        m, joint = len(self.model.inputs), np.zeros(len(values))
        if self._visited is not None:
            fractions = ((values - self.low) / self.span)[:, :m]
            inside = (single[:, :m] <= 0).all(axis=1)
            joint[inside] = self._visited.query(fractions[inside])[0] - _FAR
        return np.asarray(np.nan_to_num(np.column_stack([single, joint])))

    def describe(self, column: int, row: Array) -> tuple[dict[str, float], str]:
        """The signals of one column of `excess` with their values in `row`, and a clause that says so."""
        if column == len(self.names):
            values = dict(zip(self.model.inputs, row.tolist(), strict=False))
            together = listed(f"{name} = {value:.3g}" for name, value in values.items())
            return values, f"The inputs meet in a combination that training never came near ({together})"
        name, value, low, high = self.names[column], float(row[column]), self.low[column], self.high[column]
        digits = max(0, 2 - int(np.floor(np.log10(2 * (high - low or abs(value - low) or 1)))))
        unit = f" {self.model.units.get(name, '')}".rstrip()
        return {name: value}, (
            f"{name} {'falls' if value < low else 'rises'} to {value:z.{digits}f}{unit}, outside the trained "
            f"range of {low:z.{digits}f} to {high:z.{digits}f}"
        )


def find_excursions(model: ModelData, time: Array, values: Array) -> tuple[tuple[Excursion, ...], Mask]:
    """The excursions of (samples, inputs + outputs) at the model's rate, and the rows that they span."""
    trained, found, outside = TrainedRange(model), [], np.zeros(len(time), bool)
    apart = max(_ONE_INTERVAL, min(1.5 * model.rate, len(time) / 20))
    for column, excess in enumerate(trained.excess(values).T):
        shortest = SHORTEST if column < values.shape[1] else SHORTEST_COMBINATION
        rows = np.flatnonzero(excess > 0)
        intervals = [
            s for s in np.split(rows, np.flatnonzero(np.diff(rows) > apart) + 1) if len(s) >= shortest
        ]
        if not intervals:
            continue
        for interval in intervals:
            outside[interval[0] : interval[-1] + 1] = True
        rows = np.concatenate(intervals)
        farthest, clause = trained.describe(column, values[rows[excess[rows].argmax()]])
        times = tuple((float(time[interval[0]]), float(time[interval[-1]])) for interval in intervals)
        digits = max(0, int(np.ceil(np.log10(model.rate / 10))))
        when = [f"{start:.{digits}f} to {end:.{digits}f} s" for start, end in times]
        when = when if len(when) <= 3 else [*when[:2], f"{len(when) - 2} later intervals"]
        seconds = len(rows) / model.rate
        message = f"{clause}, for {float(f'{seconds:.3g}'):g} s in all, during {listed(when)}."
        found.append(Excursion(farthest=ReadOnly(farthest), spells=times, seconds=seconds, message=message))
    return tuple(found), outside

"""Steps of the reference: when they came, and how the terminal voltage followed."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from labkit._typing import Array
from labkit.data._internal import intervals
from labkit.ident.model._records import Record
from labkit.ident.regulator._spectrum import noise_level

SETTLED = 0.05  # of the change of Vt
_APART = 1.0  # s, the least time between two steps
_EDGE = 0.1  # s, within which a static regulator answers a step


class StepResponse(Record):
    """How the recorded terminal voltage followed one step of the reference.

    Attributes
    ----------
    run : str
        The name of the run.
    time : float
        When the step came, on the recording's axis, s.
    size, change : float
        The step of the reference, and the change of Vt by the next step or the end of the run, pu.
    rise_time : float
        From 10% to 90% of `change`, s.
    overshoot : float
        In percent of `change`.
    settling_time : float or None
        From the step until Vt stays within 5% of `change`, s. None if Vt was still moving at the end.
    """

    run: str
    time: float
    size: float
    change: float
    rise_time: float
    overshoot: float
    settling_time: float | None


def find_steps(output: Array, Vt: Array, rate: float, size: float) -> list[tuple[int, int]]:
    """The first row after each step, and its sign. At a step the output jumps, and Vt follows it."""
    edge, apart = max(round(_EDGE * rate), 2), max(round(_APART * rate), 4)
    if len(output) < 4 * edge:
        return []
    total = np.cumsum(np.r_[0.0, output - output[0]])
    jump = np.pad(total[2 * edge :] - 2 * total[edge:-edge] + total[: -2 * edge], edge) / edge
    least = max(0.3 * np.abs(jump).max(), 8 * noise_level(output) / np.sqrt(edge))
    steps = []
    for row in find_peaks(np.abs(jump), height=least, distance=apart)[0]:
        sign = int(np.sign(jump[row]))
        moved = Vt[row : row + 2 * apart] - Vt[max(row - 3 * edge, 0) : row].mean()
        if np.percentile(sign * moved, 75) > 0.1 * size:
            first = max(row - 3 * edge, 0)
            steps.append((first + _onset(sign * output[first : row + edge // 2 + 1]), sign))
    return steps


def _onset(rising: Array) -> int:
    """Where a level ends and a rise begins. The rise is a lag's, of any time constant, on a slope."""
    rows, best = np.arange(len(rising)), (np.inf, 0)
    for onset in range(1, len(rising) - 1):
        since = np.maximum(rows - onset + 0.5, 0.0)
        for lag in np.geomspace(0.1, len(rising), 8):
            basis = np.column_stack([np.ones(len(rows)), -np.expm1(-since / lag), since])
            weights = np.linalg.lstsq(basis, rising)[0]
            if weights[1] > 0:
                best = min(best, (float(np.sum((rising - basis @ weights) ** 2)), onset))
    return best[1] or len(rising) // 2


def step_responses(
    name: str, start: float, rate: float, reference: Array, Vt: Array
) -> Iterator[StepResponse]:
    """One for each step that stands alone, and that Vt follows well beyond its noise."""
    edge = max(round(_EDGE * rate), 1)
    moved = np.abs(reference[edge:] - reference[:-edge]) > max(
        0.05 * np.ptp(reference), 8 * noise_level(reference)
    )
    spans = [(int(first) + edge, int(last)) for first, last in intervals(moved)]
    noise = noise_level(Vt)
    for number, (first, last) in enumerate(spans):
        previous = spans[number - 1][1] if number else -len(Vt)
        end = spans[number + 1][0] - 1 if spans[number + 1 :] else len(Vt)
        if min(first - previous, end - last) < _APART * rate or last - first > 3 * edge:
            continue
        before, tail = slice(max(first - 5 * edge, 0), first - 1 or 1), (end - first) // 10 + 1
        size = reference[end - tail : end].mean() - reference[before].mean()
        change = Vt[end - tail : end].mean() - Vt[before].mean()
        if change * size <= 0 or abs(change) < 5 * noise:
            continue
        width = (
            2 * int(min(float(200 * noise / change) ** 2, edge) / 2) + 1
        )  # brings the noise to 0.5% of the change
        fraction = ((uniform_filter1d(Vt, width) - Vt[before].mean()) / change)[first:end]
        outside = np.flatnonzero(np.abs(fraction - 1) > SETTLED)
        settled = outside[-1] + 1 if len(outside) else 0
        peak = fraction.max() - 1
        yield StepResponse(
            run=name,
            time=start + first / rate,
            size=size,
            change=change,
            rise_time=float(np.argmax(fraction >= 0.9) - np.argmax(fraction >= 0.1)) / rate,
            overshoot=100 * peak if peak > 4 * noise / abs(change) / np.sqrt(width) else 0.0,
            settling_time=settled / rate if settled < 0.7 * len(fraction) else None,
        )

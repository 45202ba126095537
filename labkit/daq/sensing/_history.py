"""The latest seconds of each trusted measurement, one value for each block."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import islice
from operator import mul
from typing import NamedTuple


class Average(NamedTuple):
    """A mean value, and how far a swing of the rotor may have moved it."""

    value: float
    uncertainty: float


@cache
def _hann(count: int) -> tuple[float, ...]:
    return tuple(2 * math.sin(math.pi * (k + 1) / (count + 1)) ** 2 / (count + 1) for k in range(count))


def average(values: Sequence[float]) -> Average:
    """The mean under a Hann window. That passes at most half of an oscillation with a whole period in it."""
    return Average(sum(map(mul, values, _hann(len(values)), strict=True)), (max(values) - min(values)) / 4)


class History:
    """A signal that is missing from one block loses its past, so no statistic reaches across a fault."""

    def __init__(self, names: Iterable[str], period: float, seconds: float) -> None:
        self._period = period
        self._values: dict[str, deque[float]] = {
            name: deque(maxlen=math.ceil(seconds / period)) for name in names
        }

    def add(self, measured: Mapping[str, float]) -> None:
        for name, values in self._values.items():
            if math.isfinite(value := measured.get(name, math.nan)):
                values.appendleft(value)
            else:
                values.clear()

    def latest(self, name: str, seconds: float) -> list[float]:
        """The values of up to `seconds`, newest first."""
        return list(islice(self._values.get(name, ()), math.ceil(seconds / self._period)))

    def level(self, name: str, seconds: float = 0.15) -> float | None:
        """The median, which a spike does not move."""
        values = sorted(self.latest(name, seconds))
        return values[len(values) // 2] if values else None

    def mean(self, name: str, seconds: float) -> Average | None:
        """The average, if at least half of `seconds` are known."""
        values = self.latest(name, seconds)
        return average(values) if len(values) * self._period >= seconds / 2 else None

"""What raw samples need before they are multiplied: equal delays, and a speed from the shaft's angle."""

import math
from collections.abc import Sequence

import numpy as np

from labkit._sensors.layout import Instrumented
from labkit._typing import Array

_TAPS = 6  # of the Lagrange interpolation; at 20 samples a cycle its error is below 1e-4
_COUNTS = 400  # over which a speed is measured, so that one count is 0.25%


class Aligner:
    """Takes each column's delay, in samples, out of a stream. Its output trails by the longest delay."""

    def __init__(self, delays: Sequence[float]) -> None:
        self._taps: list[dict[int, float]] = []
        for delay in delays:
            first = max(math.floor(delay) + 1 - _TAPS // 2, 0)
            nodes = [round(delay)] if abs(delay - round(delay)) < 1e-4 else range(first, first + _TAPS)
            self._taps.append({k: math.prod((delay - j) / (k - j) for j in nodes if j != k) for k in nodes})
        self.lookahead = max((max(taps) for taps in self._taps), default=0)
        self._held: Array = np.empty((0, len(delays)))

    def push(self, samples: Array) -> Array:
        if not self.lookahead:
            return samples
        held = np.vstack([self._held, samples])
        count = max(len(held) - self.lookahead, 0)
        self._held, aligned = held[count:], np.zeros((count, held.shape[1]))
        for column, taps in enumerate(self._taps):
            for k, weight in taps.items():
                aligned[:, column] += weight * held[k : k + count, column]
        return aligned


class Conditioner:
    """Gives aligned samples whose every column is linear in its reading, and the shaft's angle in degrees.

    A counter's angle becomes a speed by a difference over enough counts, less the mains cycle that every
    measurement is averaged over anyway.
    """

    def __init__(self, rig: Instrumented, rate: float) -> None:
        self._rate, self._width = rate, len(rig.channels)
        self._aligner = Aligner([(channel.delay or 0.0) * rate for channel in rig.channels.values()])
        self._column: int | None = None
        if (speed := rig.channels.get("speed")) and speed.counts:
            self._column, self._offset = list(rig.channels).index("speed"), speed.offset
            seconds = _COUNTS * 60 / (speed.counts * rig.nameplate.synchronous_speed)
            self._span = max(round((seconds - 1 / rig.nameplate.frequency) * rate), 1)
        self._last = self._turned = math.nan
        self._past: Array = np.empty(0)
        self._first: Array = np.empty((0, self._width))

    def push(self, raw: Array) -> tuple[Array, Array | None]:
        if (column := self._column) is None:
            return self._aligner.push(raw), None
        samples = self._aligner.push(self._unwrapped(raw, column))
        if not len(self._past):  # the first samples take the first whole difference
            self._first = samples = np.vstack([self._first, samples])
            if len(samples) <= self._span:
                return samples[:0], np.empty(0)
            self._past = samples[: self._span, column] - (samples[self._span, column] - samples[0, column])
        angle = samples[:, column].copy()
        angles = np.concatenate([self._past, angle])
        self._past = angles[-self._span :]
        samples[:, column] = self._offset + (angle - angles[: len(angle)]) * self._rate / (6 * self._span)
        return samples, angle

    def _unwrapped(self, raw: Array, column: int) -> Array:
        samples = raw.astype(float)
        if (known := np.isfinite(samples[:, column])).any():
            angle = samples[known, column]
            if math.isnan(self._last):
                self._last = self._turned = angle[0]
            turned = self._turned + np.cumsum((np.diff(angle, prepend=self._last) + 180) % 360 - 180)
            samples[known, column], self._last, self._turned = turned, angle[-1], turned[-1]
        return samples

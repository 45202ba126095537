"""The raw three-phase waveforms, held still as on an oscilloscope."""

import math

import numpy as np

from labkit._plot import peaks
from labkit._sensors.layout import CURRENTS, LINE_VOLTAGES, PHASE_VOLTAGES
from labkit.daq import Rig
from labkit.data import Recording
from labkit.gui._charts import DASHED, DOTTED, SOLID, Charts, Legend, PlotLine
from labkit.gui._widgets import Card

_CYCLES = 2
_DASHES = SOLID, DASHED, DOTTED


class Waveforms(Card):
    def __init__(self) -> None:
        super().__init__("Waveforms", Legend(*((name, k, _DASHES[k]) for k, name in enumerate("abc"))))
        self._charts = Charts(margin=48)
        self._charts.bottom.name("Time", "ms")
        self.traces: dict[str, PlotLine] = {}
        self._groups: list[list[str]] = []
        self._peaks: list[float] = []
        self._span = 0.04
        self.add(self._charts, grow=self._charts)

    def clear(self) -> None:
        self.traces = {}
        self._charts.arrange(0)

    def arrange(self, rig: Rig) -> None:
        sets = ((*PHASE_VOLTAGES, *LINE_VOLTAGES), CURRENTS)
        self._groups = [found for names in sets if (found := [n for n in names if n in rig.channels])]
        self._peaks = [rig.full_reading(group[0]) for group in self._groups]
        self._span, self.traces = _CYCLES / rig.nameplate.frequency, {}
        self._charts.arrange(len(self._groups))
        for number, group in enumerate(self._groups):
            for name in group:
                phase = "abc".index(name[1])
                self.traces[name] = self._charts.put(number, PlotLine(phase, _DASHES[phase], 1.4, name))
            self._charts.axes[number].name(rig.unit(group[0]))
            self._charts.views[number].setMouseEnabled(x=False, y=False)
            self._charts.views[number].setXRange(0, 1000 * self._span, padding=0)
            self._fit(number, self._peaks[number])

    def draw(self, waves: Recording) -> None:
        if waves.time is None or len(waves) < 2 or not self.traces:
            return
        time, first = waves.time, waves[next(iter(self.traces))]
        rising = np.flatnonzero((first[:-1] < 0) & (first[1:] >= 0) & (time[1:] <= time[-1] - self._span))
        origin = time[-1] - self._span
        if len(rising):
            around = slice(rising[-1], rising[-1] + 2)
            origin = np.interp(0.0, first[around], time[around])
        rows = slice(
            max(np.searchsorted(time, origin) - 1, 0), np.searchsorted(time, origin + self._span) + 1
        )
        for number, group in enumerate(self._groups):
            x, y = peaks(1000 * (time[rows] - origin), waves.select(*group).values[rows], 300)
            for name, values in zip(group, y.T, strict=True):
                self.traces[name].set(x, values)
            if (peak := np.fmax.reduce(np.abs(y), axis=None, initial=0)) > 1.3 * self._peaks[number]:
                self._fit(number, float(peak))

    def _fit(self, number: int, peak: float) -> None:
        self._peaks[number] = peak
        self._charts.views[number].setYRange(-1.35 * peak, 1.35 * peak, padding=0)
        decade = 10 ** math.floor(math.log10(peak))
        step = decade * math.floor(0.9 * peak / decade) or decade / 2
        self._charts.axes[number].spacing = step

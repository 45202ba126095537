"""Whether each channel can be believed."""

import math

import numpy as np

from labkit._sensors.layout import CURRENTS, LINE_VOLTAGES, PHASE_VOLTAGES
from labkit._typing import Array, Mask
from labkit.daq.config._rig import Rig

RAILED = "is railed at the end of its range"
REVERSED = "is reversed against the other phases"
VANISHED = "fell to zero together with the other phases (a lost sensor supply, or an open breaker)"
_INDEX_FAULT = (
    "does not get one index pulse in each revolution, so the load angle is wrong (look at its Z signal, "
    "pulses, options.index_phase and options.z_terminal)"
)
_REVOLUTION = 361.0  # degrees that an encoder's count cannot pass while its index reloads it
_RAIL = 0.999  # of the range
_SILENT = 0.1  # a phase below this share of the strongest one has lost its sensor
_LIVE = 0.15  # per unit that the strongest phase must show before the others can be judged
_ZERO = 0.03  # per unit, below which a set of phases reads nothing


def railed(rig: Rig, volts: Array) -> Mask:
    """Which samples (samples, channels) lie at the end of their input's range."""
    return np.abs(volts) >= [_RAIL * channel.range for channel in rig.channels.values()]


class Health:
    """Finds railed, stuck, dead, reversed and NaN channels and a failed encoder index in raw samples."""

    def __init__(self, rig: Rig, rate: float) -> None:
        self._names, channels = tuple(rig.channels), rig.channels.values()
        self._rails = [_RAIL * channel.range for channel in channels]
        self._patience = [math.inf if c.kind == "digital" else max(c.dead_after * rate, 20) for c in channels]
        self._floors, self._units = [c.lowest for c in channels], [c.raw_unit for c in channels]
        self._indexed = [c.index for c in channels]
        self._frozen = [0] * len(channels)
        self._last = [math.nan] * len(channels)
        self._cycle = math.ceil(rate / rig.nameplate.frequency)
        self._recent: Array = np.empty((0, len(channels)))
        self._per_unit = np.array([c.scale / rig.full_reading(name) for name, c in rig.channels.items()])
        groups = [
            [self._names.index(name) for name in group if name in rig.channels]
            for group in (PHASE_VOLTAGES, LINE_VOLTAGES, CURRENTS)
        ]
        self._sets = [(group, self._sums(group)) for group in groups if group]
        self._last_live = [0.0] * len(self._sets)
        self.amplitudes: dict[str, float] = {}
        """Half of each channel's latest peak-to-peak value, in pu."""

    def check(self, volts: Array, *, off_grid: bool = False) -> dict[str, str]:
        """What is wrong with each faulty channel, as of these volts (samples, channels).

        `off_grid` lets the currents vanish, one phase after another, as they do when the breaker opens.
        """
        whole = len(volts) >= self._cycle  # a sine shows its size only over a cycle
        self._recent = recent = volts if whole else np.vstack([self._recent, volts])[-self._cycle :]
        lows, highs = recent.min(axis=0).tolist(), recent.max(axis=0).tolist()
        halves = np.abs(np.subtract(highs, lows) * self._per_unit / 2).tolist()
        self.amplitudes = dict(zip(self._names, halves, strict=True))
        found = {k: "is not a number" for k, low in enumerate(lows) if not math.isfinite(low + highs[k])}
        if not found and len(recent) >= self._cycle:
            found = self._phases(recent, halves, off_grid)
        # How many samples back each channel last differed from now; 0 if it never did.
        since, last = (volts != volts[-1])[::-1].argmax(axis=0).tolist(), volts[-1].tolist()
        for k, value in enumerate(last):
            self._frozen[k] = since[k] or len(volts) + self._frozen[k] * (value == self._last[k])
            peak = max(highs[k], -lows[k])
            if self._indexed[k] and peak > _REVOLUTION:
                found[k] = _INDEX_FAULT
            elif peak >= self._rails[k]:
                found[k] = RAILED
            elif lows[k] < self._floors[k]:
                found[k] = f"has a broken current loop ({lows[k]:z.1f} mA)"
            elif self._frozen[k] >= self._patience[k] and not math.isnan(value):
                found[k] = f"is stuck at {value:.3f} {self._units[k]}"
        self._last = last
        return {self._names[k]: fault for k, fault in found.items()}

    def _sums(self, group: list[int]) -> Array:
        """Weights that give the sum of a set's phases, and then that sum with each phase negated."""
        signs: Array = np.zeros((len(self._names), 1 + len(group)))
        signs[group] = 1 - 2 * np.eye(len(group), 1 + len(group), 1)
        signs *= self._per_unit[:, None]
        return signs

    def _phases(self, volts: Array, amplitudes: list[float], off_grid: bool) -> dict[int, str]:
        found: dict[int, str] = {}
        for number, (group, sums) in enumerate(self._sets):
            if off_grid and self._names[group[0]] in CURRENTS:
                self._last_live[number] = 0.0
                continue
            swings = {k: amplitudes[k] for k in group}
            strongest = max(swings.values())
            # No machine loses nine tenths of its voltage or current from one block to the next by itself.
            if (
                strongest < min(_ZERO, _SILENT * self._last_live[number])
                and self._last_live[number] > 2 * _ZERO
            ):
                found |= dict.fromkeys(group, VANISHED)
                continue
            self._last_live[number] = strongest
            if strongest <= _LIVE:
                continue
            for k in group:
                if swings[k] < _SILENT * strongest:
                    found[k] = "is dead while the other phases are live"
            if len(group) == 3:  # three phases add up to nothing; with one reversed, to twice that one
                plain, *negated = np.abs(volts @ sums).max(axis=0).tolist()
                if plain > 1.5 * strongest and min(negated) < 0.3 * strongest:
                    found[group[negated.index(min(negated))]] = REVERSED
        return found

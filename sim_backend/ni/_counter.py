"""A counter input of the stand-in, with a sensor that is wired as the rig's channel declares."""

import numpy as np

from labkit._sensors.channel import Channel
from labkit._typing import Array

# The driver's numbers for the index phases and for each terminal's attribute, by the rig's names for them.
_INDEX_PHASES = {"a_high_b_high": 10040, "a_high_b_low": 10041, "a_low_b_high": 10042, "a_low_b_low": 10043}
_Z_TERMINAL = 0x219F
_TERMINALS = {
    "frequency": {0x18A2: "terminal"},
    "pulses": {0x18C7: "terminal"},
    "encoder": {0x219D: "a_terminal", 0x219E: "b_terminal", _Z_TERMINAL: "z_terminal"},
}


class CounterInput:
    """Counts only at the sensor's terminals, and is reloaded only in the phase in which the index is high.

    `pulses` and `index_phase` are what the task asked for. An `index_phase` of 0 disables the reload.
    """

    def __init__(self, sensor: Channel, *, pulses: int = 0, index_phase: int = 0) -> None:
        self._sensor, self._pulses = sensor, pulses
        sensor_phase = _INDEX_PHASES.get(sensor.options.get("index_phase", "a_high_b_high"))
        self._phase_matches = sensor.index and index_phase == sensor_phase
        self.terminals: dict[int, str | None] = dict.fromkeys(_TERMINALS.get(sensor.kind, ()))
        """What the task has selected, by attribute. None is the default terminal."""
        self.restart()

    def restart(self) -> None:
        self.latched: Array = np.empty(0)
        """The sensor's hertz or degrees at each tick of the sample clock that has not been read."""
        self._angle: float | None = None
        self._origin = 0.0

    def latch(self, values: Array) -> None:
        self.latched = np.concatenate([self.latched, values])

    def read(self, sample_count: int, *, index_connected: bool) -> Array:
        """Hertz, degrees or edges."""
        values, self.latched = self.latched[:sample_count], self.latched[sample_count:]
        miswired = {
            attribute
            for attribute, option in _TERMINALS[self._sensor.kind].items()
            if self.terminals[attribute] != self._sensor.options.get(option)
        }
        if miswired - {_Z_TERMINAL}:
            return np.zeros(sample_count)
        if self._sensor.kind == "frequency":
            return values
        if self._angle is None:
            self._angle = self._origin = float(values[0])
        angles = np.unwrap(np.concatenate([[self._angle], values]), period=360)
        origins = np.full(sample_count, self._origin)
        if self._phase_matches and index_connected and not miswired:
            revolutions = np.floor(angles / 360 + 1e-9)
            for index in np.flatnonzero(np.diff(revolutions)):
                origins[index:] = 360 * revolutions[index : index + 2].max()
        self._angle, self._origin = float(angles[-1]), float(origins[-1])
        counts = np.rint((angles[1:] - origins) * (self._sensor.counts or 0) / 360)
        return np.asarray(counts * 90 / self._pulses if self._sensor.kind == "encoder" else counts % 2**32)

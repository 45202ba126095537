"""Whether sensors that see the same quantity agree: Pm with P, and Efd with Ifd."""

import math
from collections.abc import Mapping
from operator import sub

from labkit._sensors.layout import STATOR_CHANNELS
from labkit._sensors.meter import Meter
from labkit._typing import Array
from labkit.daq.config._rig import Rig
from labkit.daq.sensing._history import History, average

SWING = 3.0  # s; longer than a swing of the rotor
SCALE_ERROR = 0.05  # of a reading: what a calibrated sensor or actuator may be off by
_FIELD_ERROR = 0.2  # of Ifd, which also answers every change of the stator current
_STATOR_RESISTANCE = 0.06  # pu, of a small machine
_WARMING = 60.0  # s; the ratio of Ifd to Efd may drift with this time constant, and no faster


def get_max_loss(rig: Rig, current: float, measured_loss: float = math.inf) -> float:
    """The most that Pm may read above P at a stator current, given the loss seen at the take-over."""
    losses, offset = rig.balance.losses, rig.balance.offset
    resistance = max(_STATOR_RESISTANCE, 1.5 * getattr(rig.machine, "ra", 0.0))
    idle = losses + offset
    if math.isfinite(measured_loss):
        idle = max(losses, min(measured_loss, idle) + offset)
    return idle + resistance * current**2


def excess_power(rig: Rig, Pm: float, P: float, max_loss: float) -> float:
    """How far Pm - P lies above `max_loss` or, if negative, below zero loss."""
    error = SCALE_ERROR * max(abs(Pm), abs(P))
    low, high = -rig.balance.offset - error, max_loss + error
    return Pm - P - min(max(Pm - P, low), high)


class Plausibility:
    """Keeps the `history` of the trusted measurements, and compares them after every block.

    `imbalance` and `field_mismatch` say in words what does not agree now. `load` is the most power that the
    machine may be carrying; it does not fall while one of its sensors has failed. `measured_loss` is
    Pm - P at the take-over.
    """

    def __init__(self, rig: Rig, rate: float, period: float) -> None:
        self._rig, self._rate, self._period, self._needs = rig, rate, period, rig.measurements
        self._field_lag = SWING + (2 * getattr(rig.machine, "Tdo1", 5.0))
        watched = {"Pm", "P", "Efd", "Ifd", "Vt", "It", "speed", "frequency", *rig.actuators} & set(
            self._needs
        )
        self.history = History(watched, period, self._field_lag)
        self._spares: dict[frozenset[str], Meter] = {}
        self._ratio = self.load = self.measured_loss = math.nan
        self.imbalance: str | None = None
        self.field_mismatch: str | None = None

    @property
    def max_loss(self) -> float:
        """The most that Pm may read above P now."""
        current = self.history.mean("It", SWING)
        return get_max_loss(self._rig, current.value if current else 1.0, self.measured_loss)

    def measure_without(self, faulty: frozenset[str], volts: Array) -> dict[str, float]:
        """What the channels that are left give. Two of three voltages and currents are enough for P."""
        if faulty not in self._spares:
            channels = {
                n: each for n, each in self._rig.channels.items() if n in STATOR_CHANNELS and n not in faulty
            }
            self._spares[faulty] = Meter(self._rig.model_copy(update={"channels": channels}), self._rate)
        if not (meter := self._spares[faulty]).names:
            return {}
        rows = meter.push(volts[:, [n in STATOR_CHANNELS and n not in faulty for n in self._rig.channels]])
        return dict(zip(meter.names, rows.mean(axis=0).tolist(), strict=True)) if len(rows) else {}

    def update(self, trusted: Mapping[str, float]) -> None:
        self.history.add(trusted)
        shaft, terminals = self.history.latest("Pm", SWING), self.history.latest("P", SWING)
        complete = bool(shaft) == ("Pm" in self._needs) and bool(terminals) == ("P" in self._needs)
        seen = [*shaft, *map(abs, terminals), *([] if complete or math.isnan(self.load) else [self.load])]
        self.load = max(seen, default=math.nan)
        count = min(len(shaft), len(terminals))
        self.imbalance = self._balance(shaft[:count], terminals[:count])
        self.field_mismatch = self._field()

    def contradicted(self, name: str) -> bool:
        """Whether another sensor disagrees with this measurement."""
        return bool(self.imbalance if name == "Pm" else self.field_mismatch if name == "Efd" else None)

    def field_by_current(self) -> float | None:
        """Efd as the present field current suggests it."""
        current = self.history.mean("Ifd", 1.0)
        return current.value / self._ratio if current and self._ratio > 0 else None

    def _balance(self, shaft: list[float], terminals: list[float]) -> str | None:
        if len(shaft) * self._period < SWING / 2:
            return None
        Pm, difference = average(shaft).value, average(list(map(sub, shaft, terminals, strict=False)))
        if (
            abs(excess := excess_power(self._rig, Pm, Pm - difference.value, self.max_loss))
            <= difference.uncertainty
        ):
            return None
        both = f"P = {Pm - difference.value:z.2f} pu and Pm = {Pm:z.2f} pu"
        return f"electrical power is {'far below' if excess > 0 else 'above'} shaft power: {both}"

    def _field(self) -> str | None:
        voltages, current = self.history.latest("Efd", self._field_lag), self.history.mean("Ifd", SWING)
        if current is None or (voltage := self.history.mean("Efd", SWING)) is None:
            return None
        ratio = current.value / voltage.value if voltage.value > 0.5 else self._ratio
        if math.isnan(self._ratio):
            self._ratio = ratio if current.uncertainty < SCALE_ERROR else math.nan
            return None
        expected = min(max(current.value, self._ratio * min(voltages)), self._ratio * max(voltages))
        if abs(current.value - expected) > _FIELD_ERROR * max(expected, 1.0) + current.uncertainty:
            return f"Ifd = {current.value:z.2f} pu no longer agrees with Efd = {voltage.value:z.2f} pu"
        self._ratio += (ratio - self._ratio) * self._period / _WARMING
        return None

"""From sensor volts to measurements in per unit."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from labkit._sensors.conditioning import Conditioner
from labkit._sensors.layout import (
    CURRENTS,
    DERIVED,
    LINE_VOLTAGES,
    PHASE_VOLTAGES,
    Instrumented,
    get_full_reading,
    list_measurements,
)
from labkit._typing import Array
from labkit.errors import InputError

MIN_SAMPLES_PER_CYCLE = 4
_RMS = ("Vt", "It")
_NO_VOLTAGE = 0.05  # pu, below which the voltage has no phase


def cycle_window(rate: float, frequency: float) -> Array:
    """Weights of a mean over one mains cycle: symmetric, odd in number, and blind to the harmonics.

    A cycle that is not a whole number of samples gets fractional end weights, and then the least change
    that makes the response zero at each harmonic, up to the 24th.
    """
    cycle = rate / frequency
    half = math.ceil((cycle - 1) / 2 - 1e-9)
    offsets = np.arange(-half, half + 1)
    weights = np.clip(cycle / 2 + 0.5 - np.abs(offsets), 0, 1) / cycle
    orders = np.arange(min(int(cycle / 2), 24) + 1)
    response = np.cos(math.tau * np.outer(orders, offsets) / cycle)
    window: Array = weights + np.linalg.lstsq(response, (orders == 0) - response @ weights)[0]
    return window


def readings(rig: Instrumented, volts: Array) -> Array:
    """Sensor volts (samples, channels) in each sensor's own unit."""
    channels = rig.channels.values()
    values: Array = (volts - [c.offset for c in channels]) * [c.scale for c in channels]
    return values


class Meter:
    """Turns a stream of volts into rows of the measurements, whatever the sizes of its blocks.

        P = va ia + vb ib + vc ic        Q = ((vb - vc) ia + (vc - va) ib + (va - vb) ic) / sqrt(3)
        Pm = torque * speed              Vt, It = RMS of the three line voltages, and of the currents
        frequency = d arg(v) / dt        delta = pole pairs * shaft angle - arg(v), for the space vector v

    Every signal is the mean over one mains cycle centred on its row, so none lags another or the raw samples.
    Row k lies at raw sample k * `step`. The half cycle at either end repeats the nearest whole window.
    """

    def __init__(self, rig: Instrumented, rate: float, step: int = 1) -> None:
        self._step, needs = step, list_measurements(rig)
        self.names = tuple(needs)
        if rate < MIN_SAMPLES_PER_CYCLE * rig.nameplate.frequency:
            raise InputError(
                f"{rate:g} samples a second are too few for {rig.nameplate.frequency:g} Hz waveforms. "
                f"At least {MIN_SAMPLES_PER_CYCLE * rig.nameplate.frequency:g} are needed."
            )
        # Before rows are dropped, a mean over one row's length puts zeros on all that would alias to 0 Hz.
        self._window = np.convolve(cycle_window(rate, rig.nameplate.frequency), cycle_window(step, 1.0))
        self._conditioner, self._rig, self._cycle = (
            Conditioner(rig, rate),
            rig,
            rate / rig.nameplate.frequency,
        )
        self._derived = {
            name: self.names.index(name) for name in DERIVED if name in needs and name not in rig.channels
        }
        self._vector = _space_vector(rig) if self._derived else np.empty(0, complex)
        self._previous: complex | None = None
        products = [
            (row, *pair)
            for row, name in enumerate(self.names)
            if name not in self._derived
            for pair in _products(rig, name)
        ]
        owners, lefts, rights = zip(*products, strict=True) if products else ((), (), ())
        factors = np.array([*lefts, *rights]).reshape(-1, len(rig.channels) + 1)
        self._gains, self._offsets = factors[:, :-1].copy(), factors[:, -1:].copy()
        self._sums = np.eye(len(self.names))[:, list(owners)]
        self._uses = np.array([[channel in used for channel in rig.channels] for used in needs.values()])
        rms = (name for name in _RMS if name in needs and name not in rig.channels)
        self._roots = [self.names.index(name) for name in rms]
        self._held: Array = np.empty((len(self.names), 0))
        self._seen = self._pushed = 0
        self.rows = 0

    def push(self, volts: Array) -> Array:
        """The rows (rows, signals) that these volts (samples, channels) complete."""
        self._pushed += len(volts)
        volts, shaft = self._conditioner.push(volts)
        if not len(volts):
            return np.empty((0, len(self.names)))
        self._held = np.concatenate([self._held, self._instantaneous(volts, shaft)], axis=1)
        self._seen += len(volts)
        width, step = len(self._window), self._step
        if self._seen < width:
            return np.empty((0, len(self.names)))
        half, first = width // 2, self._seen - self._held.shape[1]
        windows = sliding_window_view(self._held, width, axis=1)
        early = max(math.ceil(half / step) - self.rows, 0)
        rows = self._means(windows[:, (self.rows + early) * step - half - first :: step])
        if early:
            rows = np.vstack([self._means(windows[:, :1]).repeat(early, axis=0), rows])
        self.rows += len(rows)
        self._held = self._held[:, -width:]
        return rows

    def finish(self) -> Array:
        """The last rows of a record. They are NaN if it is shorter than one cycle."""
        count = math.ceil(self._pushed / self._step) - self.rows
        self.rows += count
        if self._seen < len(self._window):
            return np.full((count, len(self.names)), np.nan)
        return self._means(self._held[:, None, :]).repeat(count, axis=0)

    def _means(self, windows: Array) -> Array:
        rows: Array = np.einsum("srw,w->rs", windows, self._window)
        for column in self._roots:
            rows[:, column] = np.sqrt(np.maximum(rows[:, column], 0))
        return rows

    def _instantaneous(self, volts: Array, shaft: Array | None) -> Array:
        """(signals, samples) in per unit, with the RMS signals squared."""
        sound = np.abs(volts) < 1e30
        if not sound.all():  # in a product of matrices, one NaN would spoil every signal
            signals = self._instantaneous(np.where(sound, volts, 0.0), shaft)
            signals[self._uses @ ~sound.T] = np.nan
            return signals
        factors = self._gains @ volts.T + self._offsets
        half = len(factors) // 2
        products: Array = self._sums @ (factors[:half] * factors[half:])
        if self._derived:
            self._add_phase(products, volts @ self._vector[:-1] + self._vector[-1], shaft)
        return products

    def _add_phase(self, signals: Array, vector: NDArray[np.complex128], shaft: Array | None) -> None:
        """Fill in the rows of the frequency and the load angle."""
        if "frequency" in self._derived:
            turns = vector * np.concatenate([[self._previous or 0], vector[:-1]]).conj()
            frequency = np.angle(turns) * (self._cycle / math.tau) * (np.abs(turns) > _NO_VOLTAGE**2)
            if self._previous is None:
                frequency[0] = abs(vector[0]) > _NO_VOLTAGE
            signals[self._derived["frequency"]], self._previous = frequency, vector[-1]
        if "delta" in self._derived and shaft is not None:
            encoder = self._rig.channels["speed"]
            rotor = np.radians(encoder.scale * (shaft - encoder.offset)) * self._rig.nameplate.pole_pairs
            signals[self._derived["delta"]] = (rotor - np.angle(vector) + math.pi) % math.tau - math.pi


def _space_vector(rig: Instrumented) -> NDArray[np.complex128]:
    """The terminal voltage's space vector in per unit, as weights on the volts and then a constant."""
    phases, _ = _voltages(_linear_readings(rig, list_measurements(rig)["Vt"]))
    weights: NDArray[np.complex128] = np.exp(1j * math.tau / 3 * np.arange(3)) @ np.array(phases)
    return weights * (2 / 3 / get_full_reading(rig, "va"))


def _linear_readings(rig: Instrumented, names: tuple[str, ...]) -> dict[str, Array]:
    *columns, one = np.eye(len(rig.channels) + 1)
    return {
        name: channel.scale * (column - channel.offset * one)
        for column, (name, channel) in zip(columns, rig.channels.items(), strict=True)
        if name in names
    }


def _products(rig: Instrumented, signal: str) -> list[tuple[Array, Array]]:
    """A signal as a sum of products. Each factor is linear: its weights on the volts, and then a constant."""
    read, one = _linear_readings(rig, list_measurements(rig)[signal]), np.eye(len(rig.channels) + 1)[-1]
    bases = {name: base.value for name, base in rig.nameplate.bases.items()}
    (phases, lines), currents = _voltages(read), _three(read, CURRENTS)
    if signal in rig.channels:
        return [(read[signal] / get_full_reading(rig, signal), one)]
    if signal in _RMS:
        members = lines or currents
        return [(member, member / (len(members) * bases[signal] ** 2)) for member in members]
    if signal == "P":
        return [(phases[k], currents[k] / bases["P"]) for k in range(3)]
    if signal == "Q":
        return [(lines[k - 2], currents[k] / (math.sqrt(3) * bases["Q"])) for k in range(3)]
    if signal == "Pm":  # a tied machine is within a fraction of a percent of synchronous speed
        return [
            (read["torque"] / bases["torque"], read["speed"] / bases["speed"] if "speed" in read else one)
        ]
    return [(field / bases[signal], one) for field in read.values()]


def _three(read: Mapping[str, Array], names: tuple[str, ...]) -> list[Array]:
    """A three-phase set. One missing member is minus the sum of the others."""
    present = [read[name] for name in names if name in read]
    if len(present) == 2:
        return [read[name] if name in read else -present[0] - present[1] for name in names]
    return present


def _voltages(read: Mapping[str, Array]) -> tuple[list[Array], list[Array]]:
    """The phase and the line voltages, from sensors of either kind."""
    phases, lines = _three(read, PHASE_VOLTAGES), _three(read, LINE_VOLTAGES)
    if len(phases) == 3:
        return phases, [phases[k] - phases[(k + 1) % 3] for k in range(3)]
    if len(lines) == 3:
        return [(lines[k] - lines[k - 1]) / 3 for k in range(3)], lines
    return [], lines or [math.sqrt(3) * phase for phase in phases]

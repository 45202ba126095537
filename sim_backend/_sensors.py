"""From the machine's true quantities to the volts that a 16-bit module reads."""

import math
import zlib
from collections.abc import Mapping

import numpy as np

from labkit._jit import jit
from labkit._sensors.layout import CURRENTS, LINE_VOLTAGES, PHASE_VOLTAGES
from labkit._typing import Array
from labkit.daq import Rig
from labkit.daq._internal import EXAMPLE_SCALES
from sim_backend._disturbances import Drift, Impulses
from sim_backend._options import BenchOptions, SensorErrors

SCALES = EXAMPLE_SCALES | dict.fromkeys(LINE_VOLTAGES, 150.0)
NOISE = {
    **dict.fromkeys((*PHASE_VOLTAGES, *LINE_VOLTAGES), 0.0012),
    **dict.fromkeys(CURRENTS, 0.002),
    "vf": 0.005,
    "if": 0.005,
    "torque": 0.002,
    "speed": 0.0005,
}
"""Standard deviations in per unit. Sample by sample they give 0.002 on Pm, P and Q, and 0.001 on Vt."""
RANGE = 10.0  # V
_STEP = 2 * RANGE / 2**16
_PHASES = np.exp(-1j * math.tau / 3 * np.arange(3))
_PARTS = np.eye(8)  # the voltage's and the current's space vectors, real and imaginary, then four more
_WEIGHTS = {
    name: phasor.real * _PARTS[first] - phasor.imag * _PARTS[first + 1]
    for names, first, phasors in (
        (PHASE_VOLTAGES, 0, _PHASES),
        (LINE_VOLTAGES, 0, (_PHASES - _PHASES[[1, 2, 0]]) / math.sqrt(3)),
        (CURRENTS, 2, _PHASES),
    )
    for name, phasor in zip(names, phasors, strict=True)
} | dict(zip(("vf", "if", "torque", "speed"), _PARTS[4:], strict=True))
_DRIFT_CORRELATION = 30.0  # s
_NEGATIVE_SEQUENCE_REACTANCE = 0.25  # pu; through it the grid's distortion drives currents in the machine


class _ImperfectSensor:
    """Applies one sensor's `SensorErrors` to its output. `gain` is its volts at 1 per unit."""

    def __init__(self, errors: SensorErrors, gain: float, dt: float, seed: list[int]) -> None:
        self._errors, self._gain, self._dt = errors, gain, dt
        self._drift = Drift(errors.drift, _DRIFT_CORRELATION, np.random.default_rng([*seed, 0]))
        self._spikes = Impulses(errors.spikes, errors.spike_size, np.random.default_rng([*seed, 1]))
        self._last: Array | None = None

    def __call__(self, time: Array, volts: Array, shaft: Array) -> Array:
        errors = self._errors
        volts = (1 + errors.gain) * volts + self._gain * errors.offset
        if errors.lag:
            self._last = volts[:1].copy() if self._last is None else self._last
            _low_pass(volts, self._last, 1 / (1 + errors.lag / self._dt))  # its delay is exactly the lag
        if errors.ripple:
            volts += self._gain * errors.ripple * np.sin(shaft)
        if errors.drift:
            volts += self._gain * self._drift(time)
        return np.asarray(volts + self._gain * self._spikes(time, self._dt))


@jit
def _low_pass(values: Array, last: Array, smoothing: float) -> None:
    for k in range(len(values)):
        last[0] += smoothing * (values[k] - last[0])
        values[k] = last[0]


class Sensors:
    """The sensors that a rig's channels name as their `source`. One named aux... reads only noise."""

    def __init__(self, rig: Rig, options: BenchOptions, rate: float) -> None:
        self.sources = [channel.source or name for name, channel in rig.channels.items()]
        self._channels, self._rate = list(rig.channels.values()), rate
        others = {
            source: each
            for source, each in zip(self.sources, self._channels, strict=True)
            if each.kind != "voltage"
        }
        scales = (
            SCALES
            | {source: each.scale for source, each in others.items() if source in SCALES}
            | options.scales
        )
        offsets = {source: each.offset for source, each in others.items()} | options.offsets
        self._others = [k for k, source in enumerate(self.sources) if source in others]
        self._scales, self._warming = scales, (options.size("warming"), options.warming_time)
        self._delays = {
            k: round(options.delays[s] * rate) for k, s in enumerate(self.sources) if s in options.delays
        }
        self._delayed: dict[int, Array] = {}
        self._gains = np.array(
            [rig.full_reading(s) / scales[s] if s in scales else 0.0 for s in self.sources]
        )
        self.offsets = np.array([offsets.get(source, 0.0) for source in self.sources])
        sensor = options.noise * self._gains * [NOISE.get(source, 0.0) for source in self.sources]
        self._noise = np.hypot(sensor, 1.2 * _STEP)  # the converter has some of its own
        self._noise[self._others] = sensor[self._others]
        self._random = np.random.default_rng(options.seed)
        self._speed = math.tau * rig.nameplate.frequency
        weights = np.array([_WEIGHTS.get(source, np.zeros(8)) for source in self.sources]).reshape(-1, 8)
        self._weights = weights.T * self._gains * options.running
        self._pole_pairs, self._running = rig.nameplate.pole_pairs, options.running
        harmonics = options.size("harmonics")
        orders = {-1: options.size("unbalance"), -5: 0.8 * harmonics, 7: 0.6 * harmonics}
        self._distortion = {order: size for order, size in orders.items() if size}
        self._imperfect = {
            k: _ImperfectSensor(errors, self._gains[k], 1 / rate, [options.seed, zlib.crc32(source.encode())])
            for k, source in enumerate(self.sources)
            if (errors := options.sensor_errors.get(source))
        }
        self.emergency = False
        self.references: dict[str, float] = {}
        """Per-unit values that are applied to sensors in place of the machine's, for a calibration."""

    def compile(self) -> None:
        if self._imperfect:
            _low_pass(np.zeros(1), np.zeros(1), 1.0)

    def volts(self, time: Array, true: Mapping[str, Array]) -> Array:
        """The sensors' outputs (samples, channels), before noise and the converter."""
        mains = self._speed * time + true["bus_phase"]
        axis = np.exp(1j * (mains + true["delta"]))
        voltage, current = (true["vq"] - 1j * true["vd"]) * axis, (true["iq"] - 1j * true["id"]) * axis
        for order, size in self._distortion.items():  # a negative order turns backwards
            part = size * np.exp(1j * order * mains) * np.isfinite(true["VB"])
            voltage += part
            current -= part / (1j * order * _NEGATIVE_SEQUENCE_REACTANCE)
        # A six-pulse bridge gives the crests of a cosine, whose mean is 3 / pi of their height.
        field = true["Efd"] * (math.pi / 3) * np.cos(mains % (math.pi / 3) - math.pi / 6)
        speed = 1 + true["dw"]
        stator = voltage.real, voltage.imag, current.real, current.imag
        volts: Array = np.array([*stator, field, true["Ifd"], true["Pm"] / speed, speed]).T @ self._weights
        for source, value in self.references.items():
            volts[:, self.sources.index(source)] = value * self._gains[self.sources.index(source)]
        shaft = (mains + true["delta"]) * (self._running / self._pole_pairs)
        for column, sensor in self._imperfect.items():
            volts[:, column] = sensor(time, volts[:, column], shaft)
        volts += self.offsets
        for column in self._others:
            self._convert(column, volts[:, column], time, true, shaft)
        for column, count in self._delays.items():
            series = np.concatenate(
                [self._delayed.get(column, np.full(count, volts[0, column])), volts[:, column]]
            )
            volts[:, column], self._delayed[column] = series[: len(volts)], series[len(volts) :]
        return volts

    def _convert(self, column: int, raw: Array, time: Array, true: Mapping[str, Array], shaft: Array) -> None:
        """Fill in a channel that is not proportional to one of the machine's signals."""
        channel, source = self._channels[column], self.sources[column]
        if channel.counts:
            raw[:] = np.degrees(shaft) / self._scales[source] + self.offsets[column]
            self._noise[column] = 0.0
        elif channel.kind == "digital":
            raw[:] = (
                np.isfinite(true["VB"]) if source == "breaker" else source == "estop" and not self.emergency
            )
        elif channel.kind in ("rtd", "thermocouple"):  # of the field winding, which is copper
            rise, seconds = self._warming
            raw[:] = 20 - 255 * rise * np.expm1(-time / seconds)
            self._noise[column] = 0.01

    def digitise(self, raw: Array) -> Array:
        """The samples as the converters and the counters give them."""
        samples = digitise(raw)
        for column in self._others:
            channel = self._channels[column]
            if channel.counts:
                samples[:, column] = (
                    np.floor(raw[:, column] * channel.counts / 360) % channel.counts * 360 / channel.counts
                )
            elif channel.kind == "digital":
                samples[:, column] = raw[:, column] > 0.5
            else:
                samples[:, column] = np.clip(raw[:, column], -channel.range, channel.range)
        return samples

    def noise(self, samples: int) -> Array:
        return np.asarray(self._random.standard_normal((samples, len(self.sources))) * self._noise)


def digitise(volts: Array) -> Array:
    return np.asarray(np.minimum(np.maximum(np.rint(volts / _STEP), -(2**15)), 2**15 - 1) * _STEP)

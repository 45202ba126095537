"""What every sensor shows just now: levels, health, phasors and spectra, for setting up a bench."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from labkit._sensors.layout import STATOR_CHANNELS
from labkit._typing import Array
from labkit.daq.checks._calibration import RawLevel, raw_level
from labkit.daq.checks._findings import Finding
from labkit.daq.checks._wiring import inspect_wiring
from labkit.daq.config._rig import Rig
from labkit.daq.running._live import Live
from labkit.daq.sensing._health import Health

SPAN = 1.5  # s of samples that a snapshot averages
_FAINT = 0.02  # pu, below which a phasor has no angle
_HARMONICS = 25  # that a spectrum reaches, if the sample rate allows


class ChannelState(NamedTuple):
    """`value` is in the sensor's unit: an RMS value if the channel alternates, and otherwise a mean."""

    raw: RawLevel
    value: float
    share: float
    """The largest raw sample over the input's range."""
    fault: str


class Snapshot(NamedTuple):
    """`phasors` are RMS values of the fundamental, with the first live phase at angle zero."""

    channels: dict[str, ChannelState]
    phasors: dict[str, complex]
    frequency: float
    power_factor: float
    leading: bool
    hertz: Array
    spectra: dict[str, Array]
    """RMS values in per unit at `hertz`."""
    findings: list[Finding]


def snapshot(rig: Rig, live: Live, now: float, measured: Mapping[str, float]) -> Snapshot | None:
    """Describe the latest `SPAN` seconds before `now`, once there are that many."""
    volts, waves, rate = live.volts(now - SPAN), live.waveforms(now - SPAN), live.rate
    if now < SPAN or len(waves) < SPAN * rate / 2:
        return None
    taper = np.hanning(len(waves)) / np.hanning(len(waves)).sum()
    faults, channels = Health(rig, rate).check(volts), {}
    for (name, channel), raw in zip(rig.channels.items(), volts.T.astype(float), strict=True):
        value = math.sqrt(taper @ waves[name] ** 2) if name in STATOR_CHANNELS else float(taper @ waves[name])
        share = float(np.abs(raw).max()) / channel.range
        channels[name] = ChannelState(raw_level(raw), value, share, faults.get(name, ""))

    full_readings: Array = np.array([rig.full_reading(name) for name in waves.names])
    per_unit = np.nan_to_num(waves.values) / full_readings
    sizes = np.abs(np.fft.rfft(taper[:, None] * (per_unit - taper @ per_unit), axis=0))
    hertz = np.fft.rfftfreq(len(waves), 1 / rate)
    kept = (hertz > 0) & (hertz <= _HARMONICS * rig.nameplate.frequency)
    # The base of an alternating channel is its peak, and that of any other is its level.
    spectra = {
        name: size[kept] * (2 if name in STATOR_CHANNELS else math.sqrt(2))
        for name, size in zip(waves.names, sizes.T, strict=True)
    }
    phasors, frequency = {}, math.nan
    live_phases = [name for name in STATOR_CHANNELS if name in spectra and spectra[name].max() > _FAINT]
    if live_phases:
        first = live_phases[0]
        frequency = _frequency(np.nan_to_num(waves[first]), rate, hertz[kept][spectra[first].argmax()])
        kernel = math.sqrt(2) * taper * np.exp(-2j * np.pi * frequency * np.arange(len(waves)) / rate)
        found = {name: complex(kernel @ np.nan_to_num(waves[name])) for name in live_phases}
        phasors = {name: each * abs(found[first]) / found[first] for name, each in found.items()}
    P, Q = (measured.get(name, math.nan) for name in "PQ")
    factor = abs(P) / size if (size := math.hypot(P, Q)) > _FAINT else math.nan
    findings = inspect_wiring(rig, volts, rate)
    return Snapshot(channels, phasors, frequency, factor, Q < 0, hertz[kept], spectra, findings)


def _frequency(signal: Array, rate: float, near: float) -> float:
    """The frequency of the line at about `near`, from how far its phase turns between two halves."""
    half = len(signal) // 2
    turned = signal[: 2 * half] * np.exp(-2j * np.pi * near * np.arange(2 * half) / rate)
    early, late = turned.reshape(2, half) @ np.hanning(half)
    return float(near + np.angle(late * early.conjugate()) * rate / (2 * np.pi * half))

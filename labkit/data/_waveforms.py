"""Recognising raw sensor waveforms in a source, and reading them as measurements."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labkit._arguments import argument
from labkit._sensors.channel import Channel
from labkit._sensors.layout import CURRENTS, SENSOR_UNITS, STATOR_CHANNELS, list_measurements
from labkit._sensors.meter import MIN_SAMPLES_PER_CYCLE, Meter
from labkit._typing import Array
from labkit._words import suggest
from labkit.data._names import find, shortlist, signal_name
from labkit.data._options import ReadOptions
from labkit.data._per_unit import compute_magnitude
from labkit.data._recording import Recording
from labkit.data._units import PER_UNIT, factor
from labkit.data.assembly._extract import SignalRequest, match, named_column
from labkit.errors import InputError
from labkit.machine import Nameplate
from labkit.machine._internal import SIGNALS

_BLOCK_ROWS = 100_000
# In pu. No machine reaches these, so a larger value shows that the scales do not belong to the file.
_MAX_MEASUREMENTS = {"Vt": 3.0, "It": 30.0, "Efd": 30.0, "Ifd": 30.0, "Pm": 30.0, "speed": 3.0}


class _SensorLayout(NamedTuple):
    nameplate: Nameplate
    channels: Mapping[str, Channel]


def find_channel_columns(
    names: Sequence[str], channels: Mapping[str, Channel], origin: object, *, strict: bool = True
) -> dict[str, str]:
    """The column of each channel that is among `names`. With `strict`, a channel's `column` must exist."""
    columns = {}
    for name, channel in channels.items():
        candidates = [channel.column] if channel.column else [name, channel.source, f"Volts/{name}"]
        indices = (find(candidate, names, origin) for candidate in candidates if candidate)
        if (index := next((index for index in indices if index is not None), None)) is not None:
            columns[name] = names[index]
        elif channel.column and strict:
            raise InputError(
                f"{origin} has no column {channel.column!r}, which the rig's channels.{name}.column names."
                f"{suggest(channel.column, names)} Its columns are: {shortlist(names)}."
            )
    return columns


def measure_waveforms(
    waveforms: Recording, columns: Mapping[str, str], nameplate: Nameplate, channels: Mapping[str, Channel]
) -> Recording:
    """The measurements in per unit, row for row. `columns` maps each available channel to its column."""
    origin = waveforms.origin
    if waveforms.time is None or not (rate := waveforms.rate):
        raise InputError(f"{origin} has no time axis. Give its rate with {argument('sample_rate')}.")
    sensors = _SensorLayout(nameplate, {name: channels[name] for name in columns})
    if not (names := tuple(list_measurements(sensors))):
        raise InputError(
            f"{origin} holds none of the rig's channels. Under each [channels.NAME], set column to one of: "
            f"{shortlist(waveforms.names)}."
        )
    raw, blocks = waveforms.select(*columns.values()).values, []
    for index, (name, column) in enumerate(columns.items()):
        # A scale of 1 declares that the column holds readings, so a prefix such as kV applies.
        if abs(channels[name].scale) == 1 and channels[name].kind == "voltage" and name in SENSOR_UNITS:
            raw[:, index] *= factor(name, waveforms.unit(column), SENSOR_UNITS[name], None) or 1.0
    for segment in np.split(raw, np.flatnonzero(np.diff(waveforms.time) > 1.75 / rate) + 1):
        meter = Meter(sensors, rate)
        blocks += [*map(meter.push, np.array_split(segment, len(segment) // _BLOCK_ROWS + 1)), meter.finish()]
    values, notes = np.vstack(blocks), list(waveforms.notes)
    if np.isnan(values).all():
        raise InputError(f"{origin} holds no whole cycle of {nameplate.frequency:g} Hz without a gap.")
    if absent := [name for name in channels if name not in columns]:
        notes.append(f"{origin} lacks the channels {', '.join(absent)}; what needs them is left out.")
    units = (PER_UNIT,) * len(names)
    return replace(waveforms, values=values, names=names, units=units, notes=tuple(notes), aliases={})


def read_waveforms(
    units: Mapping[str, str],
    origin: object,
    load: Callable[[SignalRequest, ReadOptions], Recording],
    request: SignalRequest,
    options: ReadOptions,
) -> tuple[Recording, SignalRequest, ReadOptions] | None:
    """Measure a source that holds waveforms of `options.channels`; None for any other source.

    `units` has the unit of each of the source's columns, and `load` reads some of them. The result holds the
    measurements and those requested signals that the source stores itself. With it come the request and the
    options that select from it.
    """
    assert options.nameplate is not None
    names = list(units)
    channels = resolve_channels(options)
    columns = find_channel_columns(names, channels, origin, strict=False)
    stator = [name for name in columns if name in STATOR_CHANNELS]
    measurements = list_measurements(
        _SensorLayout(options.nameplate, {name: channels[name] for name in columns})
    )
    requested = SignalRequest(optional=[*request.signals, *request.optional])
    stored = {
        name: names[index]
        for name, index in match(names, {}, requested, options, origin, names).positions.items()
        if not (name in measurements and names[index] in [columns.get(key) for key in (name, *stator)])
    }
    if not stator:  # measurements share names such as `speed` with sensors, but never those of the phases
        has_measurements = any(name in options.rename or name in options.prefer for name in SIGNALS) or any(
            find(name, names, origin) is not None for name in SIGNALS
        )
        has_requested = request.signals and all(
            name in stored or name in columns for name in map(signal_name, request.signals)
        )
        if has_measurements or has_requested or any(units[c] not in ("", "V") for c in columns.values()):
            return None
    if not columns or (stored and len(stored) == len(requested.optional)):
        return None

    raw_request = SignalRequest([f"{name}={column}" for name, column in (stored | columns).items()])
    raw = load(
        replace(raw_request, strict=request.strict),
        replace(options, nameplate=None, channels={}, rename={}, start=None, end=None),
    )
    if stator:
        voltages = [name for name in stator if name not in CURRENTS]
        if not any(_is_alternating(raw[name] - channels[name].offset) for name in voltages or stator):
            return None  # RMS values of the phases, as a PMU or a power meter logs them
    elif (raw.rate or np.inf) < MIN_SAMPLES_PER_CYCLE * options.nameplate.frequency:
        return None
    find_channel_columns(names, channels, origin)
    measured = measure_waveforms(raw, {name: name for name in columns}, options.nameplate, channels)
    _check_measurements(measured)
    measured = measured.select(*(name for name in measured.names if name not in stored))
    combined = replace(
        measured,
        values=np.column_stack([measured.values, *(raw[name] for name in stored)]),
        names=(*measured.names, *stored),
        units=(*measured.units, *map(raw.unit, stored)),
    )

    def redirect(signal: str) -> str:
        """A signal whose column was consumed above now goes by its own name."""
        name, column = signal_name(signal), named_column(signal, options.rename)
        return f"{name}={column}" if name not in stored and column in measured.names else name

    signals, optional = ([*map(redirect, group)] for group in (request.signals, request.optional))
    return combined, replace(request, signals=signals, optional=optional), replace(options, rename={})


def resolve_channels(options: ReadOptions) -> dict[str, Channel]:
    """`options.channels`, each with the column that `options.rename` gives it."""
    return {
        name: channel.model_copy(update={"column": options.rename.get(name, channel.column)})
        for name, channel in options.channels.items()
    }


def _is_alternating(values: Array) -> bool:
    """Whether both signs are common. An RMS value is negative only where it is noise or a marker."""
    return bool(min(np.mean(values < 0), np.mean(values > 0)) > 0.25 * np.mean(np.abs(values) > 0))


def _check_measurements(measured: Recording) -> None:
    """Refuse measurements that show the rig's channels not to describe the file."""
    for name, limit in _MAX_MEASUREMENTS.items():
        if name in measured.names and (magnitude := compute_magnitude(measured, name)) > limit:
            raise InputError(
                f"{measured.origin}: the rig's channel scales give {name} = {magnitude:.3g} pu, above the "
                f"limit of {limit:g} pu. Check the nameplate, and that each scale applies to the numbers in "
                "the file. For a file in volts and amperes, set scale = 1."
            )
    if {"frequency", "Vt"} <= set(measured.names):
        frequency = measured["frequency"][measured["Vt"] > 0.2]
        if np.count_nonzero(frequency < 0) > len(frequency) / 2:
            raise InputError(
                f"{measured.origin}: the phase sequence of the voltages is a, c, b, which reverses the sign "
                "of Q. Exchange the columns of phases b and c in the rig, for voltages and currents."
            )

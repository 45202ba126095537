"""Finding the sensors' offsets and scales, and writing them into the rig file."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labkit._arguments import argument, command
from labkit._files import user_path, write_text
from labkit._sensors.channel import UNSCALED
from labkit._sensors.layout import SENSOR_UNITS
from labkit._sensors.meter import Meter
from labkit._toml import parse, read_text, rewritten
from labkit._typing import Array, StrPath
from labkit._words import suggest
from labkit.daq._hardware import build
from labkit.daq.checks._check import refuse, survey
from labkit.daq.config._rig import Rig
from labkit.daq.sensing._health import Health
from labkit.daq.sensing._stream import Stream, closing
from labkit.errors import HardwareError, InputError

_AT_REST = 0.05  # per unit that a sensor may show, as a level or a swing, and still be tared
_AT_REST_VOLTS = 0.25  # the same, for a sensor that has no scale yet
_APART = 0.05  # V between two calibration points; 160 steps of a 16-bit converter


@dataclass(frozen=True)
class Adjustment:
    """One channel before and after: reading = scale * (volts - offset). A scale not yet known is None.

    Attributes
    ----------
    channel : str
        The channel's name.
    unit : str
        The unit of its reading.
    scale, old_scale : float or None
        The reading for each volt, now and before.
    offset, old_offset : float
        The volts at a reading of zero, now and before.
    """

    channel: str
    unit: str
    scale: float | None
    offset: float
    old_scale: float | None
    old_offset: float
    raw_unit: str = "V"
    """The unit of the offset, for a channel that does not measure volts."""

    def __str__(self) -> str:
        text = f"{self.channel}: offset = {self.offset:g} {self.raw_unit} (was {self.old_offset:g})"
        if self.scale is None:
            return text
        was = "was unknown" if self.old_scale is None else f"was {self.old_scale:g}"
        was = "as before" if self.scale == self.old_scale else was
        return f"{text}, scale = {self.scale:g} {self.unit}/{self.raw_unit} ({was})"


class RawLevel(NamedTuple):
    mean: float
    spread: float  # the RMS about the mean


def tare(
    rig: StrPath, channels: Sequence[str] = (), *, seconds: float = 2.0, force: bool = False
) -> tuple[Adjustment, ...]:
    """Take what the channels give now as their zero, and write the offsets into the rig file.

    No actuator is touched.

    Parameters
    ----------
    rig : path
        The rig file. It keeps its comments.
    channels : sequence of str, optional
        The channels to zero. The default is all but the extra channels, so the machine must be
        off. An encoder named alone gets the zero of its load angle, on a running machine without load.
    seconds : float
        How long to average.
    force : bool
        Also accept a channel that does not read nearly zero.

    Returns
    -------
    tuple of Adjustment
        Each channel before and after.
    """
    file = _RigFile(rig)
    names = [channels] if isinstance(channels, str) else list(dict.fromkeys(channels))
    file.require(names)
    if names == ["speed"] and file.rig.channels["speed"].counts:
        change = file.adjust("speed", offset=_index_angle(file, seconds))
        file.save()
        return (change,)
    sensors = names or [name for name in file.rig.channels if name in SENSOR_UNITS]
    levels = file.listen([name for name in sensors if not file.rig.channels[name].counts], seconds)
    live = [text for name, level in levels.items() if (text := _not_at_rest(file, name, level))]
    if live and not force:
        raise HardwareError(
            f"Nothing was tared, as these channels are not at zero: {'; '.join(live)}. Stop the machine, or "
            f"name only the channels at rest. If this is their true zero, add {argument('force', True)}."
        )
    changes = tuple(file.adjust(name, offset=level.mean) for name, level in levels.items())
    file.save()
    return changes


def calibrate(
    rig: StrPath,
    channel: str,
    values: Sequence[float],
    *,
    volts: Sequence[float] | None = None,
    rms: bool = False,
    ready: Callable[[float, str], None] | None = None,
    seconds: float = 2.0,
) -> Adjustment:
    """Fit a channel's scale and offset through two points, and write them into the rig file.

    No actuator is touched.

    Parameters
    ----------
    rig : path
        The rig file. It keeps its comments.
    channel : str
        The channel's name.
    values : sequence of two floats
        The true readings, in the channel's unit.
    volts : sequence of two floats, optional
        The sensor's output at each, from a certificate. Without them, both are measured.
    rms : bool
        The values are RMS values of an alternating quantity. The scale keeps its sign.
    ready : callable, optional
        Called as `ready(value, unit)` before each measurement. It returns when that reference is applied.
    seconds : float
        How long to average each point.

    Returns
    -------
    Adjustment
        The channel before and after.

    Examples
    --------
    >>> rig, plan = labkit.init("bench")
    >>> labkit.calibrate(rig, "speed", [0, 3000], volts=[0, 5]).scale
    600.0
    """
    file = _RigFile(rig)
    file.require([channel])
    if file.rig.channels[channel].counts:
        raise InputError(f"channels.{channel} counts pulses, so it has no scale to fit. Check its pulses.")
    _check_points(values, volts, rms)
    levels = [RawLevel(each, 0.0) for each in volts or ()]
    for value in () if levels else values:
        if ready:
            ready(value, file.rig.unit(channel))
        levels.append(file.listen([channel], seconds, reference=value)[channel])
    sign = file.rig.channels[channel].scale
    scale, offset = fit_two_points(channel, values, levels, rms=rms, sign=sign, measured=volts is None)
    change = file.adjust(channel, offset=offset, scale=scale)
    file.save()
    return change


def _check_points(values: Sequence[float], volts: Sequence[float] | None, rms: bool) -> None:
    for option, pair in (("values", values), ("volts", volts)):
        if pair is not None and not (len(pair) == 2 and pair[0] != pair[1] and math.isfinite(sum(pair))):
            raise InputError(
                f"{argument(option)} takes two different numbers, not {', '.join(map(str, pair))}."
            )
    if rms and (volts is not None or min(values) < 0):
        raise InputError(
            f"{argument('rms')} is for measured points that are not negative. Remove it, or correct them."
        )


def fit_two_points(
    channel: str,
    values: Sequence[float],
    levels: Sequence[RawLevel],
    *,
    rms: bool,
    sign: float,
    measured: bool = True,
) -> tuple[float, float]:
    """The scale and the offset, rounded as a rig file holds them. An RMS calibration keeps the `sign`."""
    _check_points(values, None, rms)
    first, second = (level.spread if rms else level.mean for level in levels)
    swing = 0.0 if rms else max(level.spread for level in levels)
    if measured and abs(second - first) < max(_APART, swing):
        hint = f" If it alternates, add {argument('rms', True)}." * (swing > _APART)
        raise HardwareError(
            f"Nothing was changed: {channel} gave {first:.4f} V and then {second:.4f} V, too close to tell "
            f"apart. Check that both values reached the sensor, and choose them further apart.{hint}"
        )
    scale = (values[1] - values[0]) / (second - first)
    offset = first - values[0] / scale
    if rms:
        scale, offset = math.copysign(scale, sign), levels[0].mean
    return float(f"{scale:.6g}"), round(offset, 5) + 0.0


def _index_angle(file: _RigFile, seconds: float) -> float:
    """The encoder's offset at which the load angle of an unloaded machine is zero."""
    rig, encoder = file.rig, file.rig.channels["speed"]
    if "delta" not in rig.measurements:
        raise InputError("The zero of the load angle needs an encoder with index = true, and two voltages.")
    volts, rate = file.sample(seconds)
    best = math.inf, 0.0
    for degrees in (0.0, 180 / rig.nameplate.pole_pairs):  # one of them is far from where the angle wraps
        trial = rig.updated({"channels.speed.offset": degrees})
        means = dict(zip(rig.measurements, Meter(trial, rate).push(volts).T, strict=True))
        if means["Vt"].mean() < 0.5 or abs(means.get("P", np.zeros(1)).mean()) > _AT_REST:
            raise HardwareError(
                "Nothing was tared. Run the machine with its field on and P = 0, best on open circuit."
            )
        angle = float(means["delta"].mean())
        best = min(
            best, (abs(angle), degrees + math.degrees(angle) / (encoder.scale * rig.nameplate.pole_pairs))
        )
    file.check_health(rig.measurements["delta"], volts, rate)
    return best[1]


def raw_level(samples: Array) -> RawLevel:
    """A taper keeps a part of a mains cycle from biasing the mean."""
    taper = np.hanning(len(samples))
    mean = float(np.average(samples, weights=taper))
    return RawLevel(mean, math.sqrt(np.average((samples - mean) ** 2, weights=taper)))


def _not_at_rest(file: _RigFile, name: str, level: RawLevel) -> str | None:
    channel = file.rig.channels[name]
    size = math.hypot(level.mean - channel.offset, level.spread)
    if name in file.unscaled:
        return f"{name} gives {size:.3g} V" if size > _AT_REST_VOLTS else None
    reading = size * abs(channel.scale)
    live = reading > _AT_REST * file.rig.full_reading(name)
    return f"{name} reads {reading:.4g} {file.rig.unit(name)}" if live else None


class _RigFile:
    """A rig file that is being filled in, so its channels may still lack their scales."""

    def __init__(self, path: StrPath) -> None:
        self._path = path = user_path(path, within="rig.toml")
        self._text = read_text(self._path, f"Name a rig file; {command('init')} writes one.")
        self._table, filled = (parse(self._text, str(path)) for _ in range(2))
        tables = filled["channels"] if isinstance(filled.get("channels"), dict) else {}
        self.unscaled = [
            name
            for name, keys in tables.items()
            if isinstance(keys, dict) and "scale" not in keys and keys.get("kind") not in UNSCALED
        ]
        for name in self.unscaled:
            tables[name]["scale"] = 1.0
        self.rig = Rig._from_table(filled, self._path, "")

    def require(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.rig.channels:
                raise InputError(
                    f"{self._path} has no channel {name!r}.{suggest(name, self.rig.channels)} "
                    f"Its channels are: {', '.join(self.rig.channels) or 'none'}."
                )

    def sample(self, seconds: float, reference: tuple[str, float] | None = None) -> tuple[Array, float]:
        """Sample afresh, so that no buffer overruns while a person prepares the next point."""
        if not 0.1 <= seconds <= 60:
            raise InputError(f"{argument('seconds')} must lie between 0.1 and 60, not {seconds:g}.")
        backend, _ = build(self.rig, fast=True)
        with closing(backend, {}):
            refuse(survey(backend))
            stream = Stream(self.rig, backend)
            if reference:
                backend.prompt(reference[0], reference[1] / self.rig.full_reading(reference[0]))
            return stream.listen(seconds).astype(float), stream.rate

    def listen(
        self, names: Sequence[str], seconds: float, reference: float | None = None
    ) -> dict[str, RawLevel]:
        volts, rate = self.sample(seconds, None if reference is None else (names[0], reference))
        self.check_health(names, volts, rate)
        return {name: raw_level(volts[:, list(self.rig.channels).index(name)]) for name in names}

    def check_health(self, names: Sequence[str], volts: Array, rate: float) -> None:
        """Raise HardwareError if one of the channels in `names` is faulty, each judged on its own."""
        for name in names:
            column = volts[:, [list(self.rig.channels).index(name)]]
            alone = self.rig.model_copy(update={"channels": {name: self.rig.channels[name]}})
            if fault := Health(alone, rate).check(column).get(name):
                raise HardwareError(
                    f"Nothing was changed: channel {name} {fault}. Check its sensor and cable."
                )

    def adjust(self, name: str, *, offset: float, scale: float | None = None) -> Adjustment:
        keys = self._table["channels"][name]
        before = keys.get("scale"), keys.get("offset", self.rig.channels[name].offset)
        if scale is not None:
            keys["scale"] = float(f"{scale:.6g}")
        keys["offset"] = round(offset, 5) + 0.0
        return Adjustment(
            name,
            self.rig.unit(name),
            keys.get("scale"),
            keys["offset"],
            *before,
            self.rig.channels[name].raw_unit,
        )

    def save(self) -> None:
        if read_text(self._path) != self._text:
            raise InputError(f"{self._path} was edited meanwhile, and is left as it is. Try again.")
        write_text(self._path.resolve(), rewritten(self._text, self._table))

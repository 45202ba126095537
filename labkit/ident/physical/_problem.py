"""From the training recordings to a fitting problem: checks, scales, and how each run is used."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from labkit._arguments import argument
from labkit._typing import Array, Mask
from labkit._words import listed
from labkit.data import Recording, find_faults
from labkit.errors import InputError
from labkit.ident.physical._equations import ANGLE, CHANNELS, EFD, IFD, MAINS, PM, SPEED, VT, P, Q
from labkit.ident.physical._segments import (
    COASTING,
    LOWEST_VT,
    RunSegment,
    cut,
    most_excited,
    open_circuit_curve,
    with_noise,
)
from labkit.ident.physical._signals import NO_CURRENT, breaker_open

MAINS_FREQUENCIES = (50.0, 60.0)
"""The first is assumed if the frequency is not known."""
_PER_UNIT = {"", "pu", "p.u.", "p.u", "per unit", "per-unit", "1", "-"}
_PLAUSIBLE = {"Pm": (-3, 3), "Vt": (-0.1, 1.5), "P": (-3, 3), "Q": (-3, 3)}
_FEWEST, _MOST = 100, 12_000  # samples
_SHORTEST = 2.0  # s


@dataclass(frozen=True, eq=False)
class Problem:
    segments: tuple[RunSegment, ...]
    rate: float
    swing: float  # Hz, a rough value
    frequency: float
    frequency_assumed: bool
    scales: dict[str, float]
    """The factors that brought Efd and Ifd roughly to per unit."""
    per_unit: frozenset[str]
    """Those of the two that may have been recorded in per unit of the air-gap line."""
    notes: tuple[str, ...]

    @property
    def channels(self) -> tuple[str, ...]:
        """Those that some segment holds."""
        return tuple(np.array(CHANNELS)[np.any([s.recorded for s in self.segments], axis=0)].tolist())

    @property
    def on_load(self) -> bool:
        return not all(segment.open.all() for segment in self.segments)


def pose(recordings: Sequence[Recording], frequency: float | None) -> Problem:
    """Check the signals, and cut the runs into segments at a rate that resolves the rotor's swing."""
    curves = {each.name: _curve(each) for each in recordings if each.time is None}
    everything, recordings = (
        recordings,
        [_with_frequency(each) for each in recordings if each.time is not None],
    )
    frequency = frequency or _mains(recordings)
    mains, notes = frequency or MAINS_FREQUENCIES[0], list[str]()
    breakers = [breaker_open(recording) for recording in recordings]
    tables = [_table(*pair, mains, notes) for pair in zip(recordings, breakers, strict=True)]
    scales = _field_scales(np.concatenate([*(values for values, _ in tables), *curves.values()]))
    rates = [recording.rate or 1.0 for recording in recordings]
    swing = _swing_frequency([(values, rate) for (values, _), rate in zip(tables, rates, strict=True)])
    rate = mains * 2 ** max(0, math.ceil(math.log2(swing / 3)))
    segments, uses = [], defaultdict(list)
    for recording, (values, faulty), is_open, own in zip(recordings, tables, breakers, rates, strict=True):
        values[:, [EFD, IFD]] *= [scales.get("Efd", 1.0), scales.get("Ifd", 1.0)]
        parts = list(cut(recording.name, values, faulty, is_open, own, rate))
        uses[_use(parts)].append(recording.name)
        segments += parts
    for name, values in curves.items():
        uses[f"an open-circuit curve, fitted at its {len(values)} points above {LOWEST_VT:g} pu"].append(name)
    notes[:0] = [f"{listed(names)}: {use}." for use, names in uses.items()]
    total = sum(map(len, segments))
    if total < _FEWEST or sum(len(segment) * segment.dt for segment in segments) < _SHORTEST:
        raise InputError(
            f"The physical method needs at least {max(_FEWEST / min(rate, *rates), _SHORTEST):.2g} s of "
            f"unbroken recording with Vt above {LOWEST_VT:g} pu. Record some tens of seconds with steps in "
            "Pm and Efd."
        )
    if not any(segment.recorded[EFD] for segment in segments):
        raise InputError(
            "The physical method needs the field voltage, on any base, in at least one run. If its column "
            f"has another name, give it with {argument('rename', {'Efd': 'COLUMN'})}."
        )
    slowest = min((1 / s.dt for s in segments if not s.open.all()), default=math.inf)
    if slowest < 10 * swing:
        notes.append(
            f"At {slowest:.3g} samples a second the rotor's swing is barely resolved. "
            "Record at 50 samples a second or more."
        )
    if total > _MOST:
        segments = most_excited(segments, _MOST)
        seconds = sum(len(segment) * segment.dt for segment in segments)
        notes.append(f"The parameters come from the most excited {seconds:.0f} s of the runs.")
    per_unit = frozenset(
        name for name in scales if all(is_per_unit(r.unit(name)) for r in everything if name in r)
    )
    rate = min(rate, max(rates))
    segments = with_noise(segments) + [
        open_circuit_curve(name, values[:, IFD] * scales["Ifd"], values[:, VT])
        for name, values in curves.items()
    ]
    return Problem(tuple(segments), rate, swing, mains, not frequency, scales, per_unit, tuple(notes))


def _curve(table: Recording) -> Array:
    """The usable points of an open-circuit curve, in the order of CHANNELS."""
    if any(np.nanmax(np.abs(table[name])) > NO_CURRENT for name in ("P", "Q", "It") if name in table):
        raise InputError(
            f"{table.origin} has no time, and a stator current. Only an open-circuit curve can be a table of "
            f"points. If this is a recording, give its rate with {argument('sample_rate')}."
        )
    _check(table, ["Vt", "Ifd"], np.ones(len(table), bool))
    usable = (table["Vt"] > LOWEST_VT) & np.isfinite(table["Ifd"])
    values = np.full((usable.sum(), len(CHANNELS)), np.nan)
    values[:, IFD], values[:, VT], values[:, [P, Q]] = table["Ifd"][usable], table["Vt"][usable], 0.0
    if len(values) < 3 or not np.cov(values[:, IFD], values[:, VT])[0, 1] > 0:
        raise InputError(
            f"{table.origin} is taken for an open-circuit curve. That needs three or more points with Vt "
            f"above {LOWEST_VT:g} pu, and Vt must rise with Ifd. Add points, or leave the table out."
        )
    return values


def _with_frequency(recording: Recording) -> Recording:
    """A channel `f` is the frequency, if it looks like one."""
    if "f" in recording.names and "frequency" not in recording and 45 < np.nanmedian(recording["f"]) < 65:
        return replace(
            recording, names=tuple("frequency" if name == "f" else name for name in recording.names)
        )
    return recording


def is_per_unit(unit: str) -> bool:
    return unit.strip().casefold() in _PER_UNIT


def _mains(recordings: Sequence[Recording]) -> float | None:
    """The rated frequency, if a run holds the frequency in hertz."""
    levels = [np.nanmedian(r["frequency"]) for r in recordings if "frequency" in r]
    return next((f for f in MAINS_FREQUENCIES for level in levels if abs(level / f - 1) < 0.03), None)


def _table(recording: Recording, is_open: Mask, mains: float, notes: list[str]) -> tuple[Array, Mask]:
    """The recording in the order of CHANNELS, with its faulty samples bridged, and where those are."""
    names = [name for name in CHANNELS if name in recording and np.isfinite(recording[name]).mean() > 0.5]
    _check(recording, names, is_open)
    values, faulty = (
        np.full((len(recording), len(CHANNELS)), np.nan),
        np.zeros((len(recording), len(CHANNELS)), bool),
    )
    faults = find_faults(recording.select(*names), inputs=[name for name in names if name in ("Pm", "Efd")])
    # Off the grid, and with the field off, it is no fault that a signal stands still.
    resting = is_open[:, None] & np.isin(names, ("P", "Q", "Pm", "speed", "frequency", "delta"))
    wrong = faults.spikes | (faults.mask & ~resting & (recording["Vt"] > LOWEST_VT)[:, None])
    rows = np.arange(len(recording))
    for name, bad in zip(names, wrong.T, strict=True):
        column, known = CHANNELS.index(name), ~bad & np.isfinite(recording[name])
        if known.any():
            values[:, column], faulty[:, column] = (
                np.interp(rows, rows[known], recording[name][known]),
                ~known,
            )
    if "Pm" in names:
        values[:, PM] = _without_ripple(values[:, PM], recording.rate or 1.0, mains)
    if wrong.any():
        notes.append(f"{recording.name}: {listed(faults.findings)}. The fit leaves those samples out.")
    if is_open.all():
        values[:, [P, Q]], values[:, [PM, MAINS, ANGLE]] = 0.0, np.nan
    for column in (SPEED, MAINS):
        if np.isfinite(values[0, column]):
            values[:, column] = values[:, column] / _rated(values[:, column], is_open, mains) - 1
    if "delta" in names and (
        recording.unit("delta").startswith(("deg", "°")) or abs(values[:, ANGLE]).max() > 7
    ):
        values[:, ANGLE] = np.radians(values[:, ANGLE])
    return values, faulty


def _without_ripple(Pm: Array, rate: float, mains: float) -> Array:
    """A torque sensor may ripple at the shaft's speed. That would pass for a signal, and hide its lag."""
    frequencies, density = signal.welch(Pm, rate, nperseg=min(len(Pm), max(round(2 * rate), 1)))
    for speed in (each for each in mains / np.arange(1, 6) if each < 0.47 * rate < 0.47 * len(Pm)):
        distance = np.abs(frequencies - speed)
        if density[distance.argmin()] > 20 * np.median(density[distance < 4]):
            Pm = signal.filtfilt(
                *signal.iirnotch(speed, speed / 3, rate), Pm, method="gust", irlen=round(rate)
            )
    return Pm


def _rated(speed: Array, is_open: Mask, mains: float) -> float:
    """1 pu of a speed or frequency, whether it is in per unit, hertz or rpm."""
    level = float(np.median(speed if is_open.all() else speed[~is_open]))
    candidates = np.array([1.0, mains, *(60 * mains / np.arange(1, 13))])
    nearest = float(candidates[np.argmin(np.abs(candidates - level))])
    return nearest if abs(level / nearest - 1) < 0.04 else level or math.nan


def _check(recording: Recording, names: Sequence[str], is_open: Mask) -> None:
    advice = f"{argument('nameplate')}, whose ratings give the bases. The fuzzy method takes any units."
    middle = {name: np.nanmedian(recording[name]) for name in names}
    needed = ("Vt",) if is_open.all() else ("Vt", "P", "Q")
    if missing := [name for name in needed if name not in names] or (
        [] if {"Efd", "Ifd"} & {*names} else ["Efd or Ifd"]
    ):
        raise InputError(
            f"{recording.origin} has no {listed(missing)}. The physical method needs Vt and the field's "
            "voltage or current, and on load also P and Q. Name other columns with "
            f"{argument('rename', {'Efd': 'COLUMN'})}, or use the fuzzy method, which takes any signals."
        )
    for name in (name for name in _PLAUSIBLE if name in names):
        low, high = _PLAUSIBLE[name]
        if not is_per_unit(recording.unit(name)):
            raise InputError(
                f"The physical method needs signals in per unit, but {name} is in {recording.unit(name)}. "
                f"Give {advice}"
            )
        if not low <= middle[name] <= high:
            raise InputError(
                f"{recording.name}: {name} is about {middle[name]:.4g}, but the physical method needs a "
                f"generator in per unit, where {name} lies between {round(low)} and {high:g}. State the "
                f"units with {argument('units')} and give {advice}"
            )
    if middle.get("Pm", 0) * middle.get("P", 0) < -0.01:
        raise InputError(
            f"{recording.name}: Pm is about {middle['Pm']:.2g} but P about {middle['P']:.2g}. The physical "
            "method counts both as positive for a generator; reverse the sign of the one that is wired "
            "backwards."
        )


def _field_scales(values: Array) -> dict[str, float]:
    """The factors that make Efd and Ifd those of a typical machine at the recorded terminal values."""
    values = values[values[:, VT] > LOWEST_VT]
    typical = np.abs(1.15 * values[:, VT] + 1.3 * (values[:, Q] + 1j * values[:, P]) / values[:, VT])
    scales = {}
    for name, column in (("Efd", EFD), ("Ifd", IFD)):
        if (known := np.isfinite(values[:, column])).any():
            ratio = float(np.median(values[known, column] / typical[known]))
            if ratio <= 0:
                raise InputError(f"{name} is mostly zero or negative. Check its sensor, or reverse its sign.")
            scales[name] = 1 / ratio
    return scales


def _swing_frequency(runs: Sequence[tuple[Array, float]]) -> float:
    """Where Pm - P, the power that accelerates the rotor, is strongest; 1 Hz if nothing stands out."""
    grid, power = np.arange(0.2, 10, 0.05), 0.0
    for values, rate in runs:
        if len(values) >= 16:
            accelerating = np.nan_to_num(values[:, PM]) - values[:, P]
            frequencies, density = signal.welch(
                accelerating, rate, nperseg=min(len(values), max(16, round(5 * rate)))
            )
            power = power + len(values) / rate * np.interp(grid, frequencies, density)
    return float(grid[np.argmax(power)]) if np.max(power) > 5 * np.min(power) else 1.0


def _use(parts: Sequence[RunSegment]) -> str:
    """How a run is used, in words."""
    if not parts:
        return f"not used, as Vt is never above {LOWEST_VT:g} pu for long"
    recorded = parts[0].recorded
    no_load, opens = all(part.open.all() for part in parts), any(part.open.any() for part in parts)
    kind = "no load" if no_load else "load rejection" if opens else "on load"
    used = [name for i, name in enumerate(CHANNELS) if recorded[i] and not (no_load and i in (P, Q))]
    words = f"{kind}, fitted to {listed(used)}"
    if kind != "no load" and not recorded[PM]:
        words += "; the shaft power is taken to change slowly"
    if kind != "on load" and not recorded[SPEED]:
        ends = any(0 <= part.since_opening[-1] <= COASTING for part in parts)
        words += (
            f"; the speed is not known, so the fit ends {COASTING:g} s after the breaker opens"
            if ends
            else "; the speed is taken as rated"
        )
    return words

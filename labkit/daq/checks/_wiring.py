"""What a few seconds of samples say about the sensors and their wiring."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from labkit._sensors.conditioning import Conditioner
from labkit._sensors.layout import CURRENTS, LINE_VOLTAGES, PHASE_VOLTAGES, SENSOR_UNITS
from labkit._sensors.meter import Meter, readings
from labkit._typing import Array
from labkit._words import listed
from labkit.daq.checks._findings import Finding
from labkit.daq.checks._machines import get_nominal, get_uncertainty
from labkit.daq.config._rig import Rig
from labkit.daq.sensing._guard import breach
from labkit.daq.sensing._health import REVERSED, Health
from labkit.daq.sensing._plausibility import excess_power, get_max_loss

LISTEN = 2.0  # s; a taper over two swings of the rotor averages them out
_NOISY = 0.03  # of a channel's per-unit base
_FAINT = 0.05  # per unit, below which a phasor has no trustworthy angle
_LOADED = 0.15  # per unit of shaft power, from which reversed currents fail the power balance
_SPEED_ERROR = 0.01  # pu
_XD_RANGE = 0.4, 3.5  # pu, of an unknown machine
_FIELD_FACTORS = 0.7, 2.0  # for a cold winding, and for a warm and saturated one
_UNBALANCED = 0.3  # distance from a balanced set, as a share of its size


def inspect_wiring(rig: Rig, volts: Array, rate: float) -> list[Finding]:
    """Findings on the rate, each channel, the phase order, the power balance and the present limits."""
    findings = []
    if not math.isclose(rate, asked := rig.acquisition.sample_rate, rel_tol=1e-6):
        text = (
            f"The hardware samples at {rate:.7g} Hz, not the {asked:g} Hz asked for. Times use the real rate."
        )
        findings.append(Finding("devices", "warn", text))
    rows = Meter(rig, rate, rig.acquisition.oversample).push(volts)
    signals = dict(zip(rig.measurements, rows.T, strict=True))
    faults = {name: fault for name, fault in Health(rig, rate).check(volts).items() if fault != REVERSED}
    per_unit = readings(rig, Conditioner(rig, rate).push(volts)[0]) / [
        rig.full_reading(name) for name in rig.channels
    ]
    channels = dict(zip(rig.channels, per_unit.T, strict=True))
    wiring = [*_channels(rig, channels, faults, rate)]
    broken = set(faults)
    for names in (PHASE_VOLTAGES, LINE_VOLTAGES, CURRENTS):
        present = {name: channels[name] for name in names if name in channels}
        if len(present) > 1 and broken.isdisjoint(present):
            found = list(_phases(names, present, rate / rig.nameplate.frequency))
            wiring += found
            broken |= set(present) if any(finding.level == "fail" for finding in found) else set()
    sound = {name: signals[name] for name, needs in rig.measurements.items() if broken.isdisjoint(needs)}
    means = {name: float(np.average(x, weights=np.hanning(len(x)))) for name, x in sound.items()}
    wiring += [*_signs(means), *_check_speed(means), *_check_field_base(rig, means)]
    wiring += (
        _balance(rig, means, float(np.ptp(sound["Pm"] - sound["P"])) / 4) if {"P", "Pm"} <= set(sound) else ()
    )
    text = "Every channel is live, quiet and consistent."
    if "P" in means and abs(means.get("Pm", 1.0)) < _LOADED:
        text += f" The direction of the currents shows only above Pm = {_LOADED:g}: check once under load."
    return [*findings, *(wiring or [Finding("wiring", "pass", text)]), *_limits(rig, sound)]


def _channels(rig: Rig, channels: dict[str, Array], faults: dict[str, str], rate: float) -> Iterator[Finding]:
    # Second differences across whole cycles cancel the mains and its harmonics, even slightly off frequency.
    spans = rate / rig.nameplate.frequency * np.arange(1, 7)
    lag = round(min(spans, key=lambda span: round(abs(span - round(span)), 2)))
    for name, values in channels.items():
        if name in faults:
            text = f"Channel {name} {faults[name]}. Check its sensor's supply, cable and range."
            yield Finding("wiring", "fail", text)
        elif (
            name in SENSOR_UNITS
            and not rig.channels[name].counts
            and (name != "if" or rig.nameplate.field_current)
        ):
            rough = values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]
            noise = float(np.std(rough)) / math.sqrt(6)
            if noise > _NOISY * max(1.0, abs(float(values.mean()))):
                text = f"Channel {name} is noisy: {noise:.1%} of its base. Check its shield and ground."
                yield Finding("wiring", "fail" if noise > 3 * _NOISY else "warn", text)


def _phases(names: tuple[str, ...], present: dict[str, Array], cycle: float) -> Iterator[Finding]:
    count = min(round(10 * cycle), *map(len, present.values()))
    taper = np.hanning(count)
    turning = 2 * taper / taper.sum() * np.exp(-1j * math.tau * np.arange(count) / cycle)
    phasors = np.array([values[:count] @ turning for values in present.values()], np.complex128)
    expected = np.exp(-1j * math.tau / 3 * np.array([names.index(name) for name in present]))
    these = listed(present)
    if np.abs(phasors).max() < _FAINT:
        text = (
            f"{these} are near zero, so their order cannot be checked. Check again with the machine loaded."
        )
        yield Finding("wiring", "warn", text)
        return
    if _balanced(phasors, expected):
        return
    for k, name in enumerate(present):
        if _balanced(np.where(np.arange(len(phasors)) == k, -phasors, phasors), expected):
            which = name if len(present) == 3 else f"one of {these}"
            yield Finding(
                "wiring", "fail", f"The sensor of {which} is reversed. Turn it, or negate its scale."
            )
            return
    if _balanced(phasors, expected.conj()):
        yield Finding("wiring", "fail", f"Two of the phases {these} are swapped. Exchange their sources.")
    else:
        seen = listed(f"{abs(p):.2f} pu at {np.angle(p / phasors[0], deg=True):.0f}°" for p in phasors)
        yield Finding(
            "wiring", "fail", f"{these} are not a balanced set: {seen}. Check the wiring and scales."
        )


def _balanced(phasors: NDArray[np.complex128], expected: NDArray[np.complex128]) -> bool:
    aligned = phasors / expected
    return bool(np.abs(aligned - aligned.mean()).max() < max(_UNBALANCED * abs(aligned.mean()), _FAINT))


def _signs(means: dict[str, float]) -> Iterator[Finding]:
    for name, channel in (("speed", "speed"), ("Efd", "vf")):
        if means.get(name, 0.0) < -0.1:
            yield Finding("wiring", "fail", f"{name} is {means[name]:.2f} pu. Negate the scale of {channel}.")


def _check_speed(means: dict[str, float]) -> Iterator[Finding]:
    speed, frequency = means.get("speed", 0.0), means.get("frequency", 0.0)
    if min(speed, frequency) > 0 and abs(speed - frequency) > _SPEED_ERROR:
        text = (
            f"speed is {speed:.3f} pu, but the frequency is {frequency:.3f}. Tare or calibrate the speed "
            "sensor, and check nameplate.poles: a limit on speed may trip early."
        )
        yield Finding("wiring", "warn", text)


def _check_field_base(rig: Rig, means: dict[str, float]) -> Iterator[Finding]:
    """In steady state, Efd is near |Vt + j xd (P - jQ) / Vt|, and at least Vt + xd Q / Vt."""
    name = rig.field_actuator
    if name is None or not {name, "P", "Q"} <= means.keys() or means[name] < 0 or means.get("Vt", 0) < 0.5:
        return
    field, P, Q, Vt = (means[each] for each in (name, "P", "Q", "Vt"))
    nominal, spread = get_nominal(rig), 1 + get_uncertainty(rig)
    reactances = (nominal.machine.xd / spread, nominal.machine.xd * spread) if nominal else _XD_RANGE
    voltages = [Vt + xd * complex(Q, P) / Vt for xd in reactances]
    low, high = min(each.real for each in voltages), max(map(abs, voltages))
    if not _FIELD_FACTORS[0] * low <= field <= _FIELD_FACTORS[1] * max(high, Vt):
        key = "field_voltage" if name == "Efd" else "field_current"
        text = (
            f"{name} reads {field:.2f} pu, but Vt = {Vt:.2f}, P = {P:z.2f} and Q = {Q:z.2f} need "
            f"{f'at least {low:.2f}' if field < low else f'about {high:.2f}'}. Check the field and current "
            f"sensors, xd, and nameplate.{key}, which is not the plate's value."
        )
        yield Finding("wiring", "fail", text)


def _balance(rig: Rig, means: dict[str, float], swing: float) -> Iterator[Finding]:
    excess, both = (
        excess_power(rig, means["Pm"], means["P"], get_max_loss(rig, means.get("It", 0.0))),
        f"P = {means['P']:z.2f} pu and Pm = {means['Pm']:z.2f} pu",
    )
    if excess < -swing:
        text = f"Electrical power is above shaft power: {both}. Tare the torque sensor and check the scales."
        yield Finding("wiring", "fail", text)
    elif excess > swing:
        text = (
            f"Electrical power is far below shaft power: {both}. The currents may be reversed or misplaced, "
            "or the torque's scale too large. If the machine does lose this much, raise balance.losses."
        )
        yield Finding("wiring", "fail", text)


def _limits(rig: Rig, signals: dict[str, Array]) -> Iterator[Finding]:
    for name, limit in rig.limits.items():
        if name in signals:
            span = float(signals[name].min()), float(signals[name].max())
            if text := breach(name, limit, *span, abort=True):
                yield Finding(
                    "limits",
                    "fail",
                    f"Already, {text}. Is the machine running, with the breaker as the plan needs it?",
                )
            elif text := breach(name, limit, *span, abort=False):
                yield Finding("limits", "warn", f"Already, {text}.")

"""Whether the signals of a rehearsal fit into the sensors' ranges."""

import math
from collections.abc import Iterator, Mapping

from labkit._sensors.layout import CURRENTS, LINE_VOLTAGES, PHASE_VOLTAGES
from labkit._words import listed
from labkit.daq.checks._findings import Level
from labkit.daq.config._rig import Rig

_HEADROOM = 0.95  # of the range; ripple, harmonics and losses take the rest
_ALTERNATING = dict.fromkeys((*PHASE_VOLTAGES, *LINE_VOLTAGES), "Vt") | dict.fromkeys(CURRENTS, "It")
_DIRECT = {"vf": "Efd", "if": "Ifd", "torque": "Pm"}


def measurable(rig: Rig) -> Iterator[tuple[str, float, float]]:
    """For each channel, its signal and the lowest and highest value that it reads with headroom to spare."""
    for name, channel in rig.channels.items():
        if (signal := (_ALTERNATING | _DIRECT).get(name, name)) in rig.measurements and not channel.counts:
            raw = max(-_HEADROOM * channel.range, channel.lowest), _HEADROOM * channel.range
            low, high = sorted((end - channel.offset) * channel.scale / rig.full_reading(name) for end in raw)
            yield (signal, -math.inf, min(-low, high)) if name in _ALTERNATING else (signal, low, high)


def clipping(rig: Rig, spans: Mapping[str, tuple[float, float]]) -> Iterator[tuple[Level, str]]:
    """The channels that would clip or come close, given the lowest and highest value of each signal."""
    # A tied machine is near its rated speed and voltage, and carries at least the current of its load.
    assumed = {"speed": (1.0, 1.0), "Vt": (1.0, 1.0), "It": spans.get("Pm", (0.0, 0.0))}
    spans, found = assumed | dict(spans), dict[tuple[Level, str], list[str]]()
    for name, channel in rig.channels.items():
        signal = (_ALTERNATING | _DIRECT).get(name, name)
        if signal not in spans or signal not in rig.measurements or channel.counts:
            continue
        ends = spans[signal]
        if name in _ALTERNATING:
            ends = -max(map(abs, ends)), max(map(abs, ends))
        raw = [channel.offset + end * rig.full_reading(name) / channel.scale for end in ends]
        if min(raw) < channel.lowest:
            yield "fail", f"the sensor {name} would fall to {min(raw):.3g} mA, which reads as a broken loop."
        if abs(volts := max(raw, key=abs)) >= _HEADROOM * channel.range:
            level: Level = "fail" if abs(volts) >= channel.range else "warn"
            text = (
                f"would reach {abs(volts):.3g} {channel.raw_unit} at {signal} = "
                f"{max(map(abs, ends)):.2f} pu, and "
                f"{'clip' if level == 'fail' else 'may clip'} at {channel.range:g} {channel.raw_unit}. "
                "Use a sensor or a range that takes more, or make the run smaller."
            )
            found.setdefault((level, text), []).append(name)
    for (level, text), names in found.items():
        yield level, f"the sensor{'s' * (len(names) > 1)} {listed(names)} {text}"

"""The channel names that labkit computes with, and the measurements that a set of channels gives."""

import math
from collections.abc import Mapping
from typing import Protocol

from labkit._sensors.channel import Channel
from labkit.machine import Nameplate

PHASE_VOLTAGES = ("va", "vb", "vc")
LINE_VOLTAGES = ("vab", "vbc", "vca")
CURRENTS = ("ia", "ib", "ic")
STATOR_CHANNELS = (*PHASE_VOLTAGES, *LINE_VOLTAGES, *CURRENTS)
SENSOR_UNITS = {
    **dict.fromkeys((*PHASE_VOLTAGES, *LINE_VOLTAGES), "V"),
    **dict.fromkeys(CURRENTS, "A"),
    "vf": "V",
    "if": "A",
    "torque": "N m",
    "speed": "rpm",
}
"""The channel names that labkit computes with, and the unit that each one's `scale` leads to."""
DERIVED = ("frequency", "delta")
"""The measurements that stand last in a run's CSV, after the set points."""


class Instrumented(Protocol):
    """A machine with its sensors. A `Rig` is one."""

    @property
    def nameplate(self) -> Nameplate: ...
    @property
    def channels(self) -> Mapping[str, Channel]: ...


def list_measurements(rig: Instrumented) -> dict[str, tuple[str, ...]]:
    """Each signal that the sensors give, in the order of a run's CSV, with the channels it needs."""
    phases, lines, currents, shaft, vf, field = (
        tuple(name for name in group if name in rig.channels)
        for group in (PHASE_VOLTAGES, LINE_VOLTAGES, CURRENTS, ("torque", "speed"), ("vf",), ("if",))
    )
    voltages = max(phases, lines, key=len)
    power = voltages + currents if len(voltages) >= 2 and len(currents) >= 2 else ()
    needs = {
        "Pm": shaft if "torque" in shaft else (),
        "Efd": vf if rig.nameplate.field_voltage else (),
        "Vt": voltages,
        "P": power,
        "Q": power,
        "It": currents,
        "Ifd": field if rig.nameplate.field_current else (),
        "speed": ("speed",) if "speed" in shaft else (),
    }
    extra = {name: (name,) for name in rig.channels if name not in SENSOR_UNITS}
    phasor = voltages if len(voltages) >= 2 else ()
    indexed = "speed" in shaft and rig.channels["speed"].index
    derived = {"frequency": phasor, "delta": (*phasor, "speed") if phasor and indexed else ()}
    derived = {name: channels for name, channels in derived.items() if name not in extra}
    return {name: channels for name, channels in (needs | extra | derived).items() if channels}


def get_full_reading(rig: Instrumented, channel: str) -> float:
    """A channel's reading at 1 per unit; for an alternating quantity, its peak."""
    bases = {name: base.value for name, base in rig.nameplate.bases.items()}
    if channel in (*PHASE_VOLTAGES, *LINE_VOLTAGES):
        return bases["Vt"] * math.sqrt(2 / 3 if channel in PHASE_VOLTAGES else 2)
    if channel in CURRENTS:
        return bases["It"] * math.sqrt(2)
    if channel in SENSOR_UNITS:
        return bases.get({"vf": "Efd", "if": "Ifd"}.get(channel, channel), 1.0)
    return rig.channels[channel].base if channel in rig.channels else 1.0

"""The chassis, modules and channels that NI-DAQmx sees."""

from collections.abc import Callable
from typing import Any

import nidaqmx
from nidaqmx.constants import UsageTypeAI

from labkit.daq._hardware import Device

_MEASUREMENTS = {
    UsageTypeAI.VOLTAGE: "voltage",
    UsageTypeAI.BRIDGE: "bridge",
    UsageTypeAI.CURRENT: "current",
    UsageTypeAI.TEMPERATURE_RTD: "rtd",
    UsageTypeAI.TEMPERATURE_THERMOCOUPLE: "thermocouple",
}
_LOOP = 0.1  # A; an input with a smaller range is for a current loop


def optional[Value](ask: Callable[[], Value], default: Value) -> Value:
    """A property that only some devices have."""
    try:
        return ask()
    except (nidaqmx.errors.Error, ValueError) as error:  # a newer driver may give a value that nidaqmx lacks
        if isinstance(error, nidaqmx.errors.RpcError) and error.rpc_code.name != "UNIMPLEMENTED":
            raise  # a lost link says nothing about the device
        return default


def describe(device: Any) -> Device:
    """One of nidaqmx's devices. A chassis that is switched off has a name and nothing else."""

    def names(collection: str) -> tuple[str, ...]:
        return optional(lambda: tuple(getattr(device, collection).channel_names), ())

    def ranges(name: str) -> list[float]:
        return optional(lambda: list(getattr(device, name)), [])

    channels = {}
    if inputs := names("ai_physical_chans"):
        types: list[UsageTypeAI] = optional(lambda: device.ai_meas_types, [])
        kinds = {_MEASUREMENTS.get(each) for each in types}
        if "current" in kinds and max(ranges("ai_current_rngs"), default=0.0) > _LOOP:
            kinds ^= {"current", "ampere"}
        channels = dict.fromkeys(sorted(filter(None, kinds)), inputs)
    if outputs := names("ao_physical_chans"):
        channels |= {
            f"{kind} output": outputs for kind in ("voltage", "current") if ranges(f"ao_{kind}_rngs")
        }
    lines = {"counter": "ci_physical_chans", "digital": "di_lines", "digital output": "do_lines"}
    family = "rio" if optional(lambda: device.compact_rio_chassis_device.name, "") else "daq"
    return Device(
        name=device.name,
        product=optional(lambda: device.product_type, ""),
        chassis=optional(lambda: getattr(device, f"compact_{family}_chassis_device").name or None, None),
        slot=optional(lambda: getattr(device, f"compact_{family}_slot_num"), None),
        simulated=optional(lambda: device.is_simulated, False),
        channels=channels
        | {kind: found for kind, collection in lines.items() if (found := names(collection))},
    )

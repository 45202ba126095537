"""The first `rig.toml` and `plan.toml`."""

import json
import re
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template

from labkit._arguments import argument
from labkit._files import check_output, user_path, write_text
from labkit._sensors.layout import SENSOR_UNITS
from labkit._typing import StrPath
from labkit._words import suggest
from labkit.daq._discovery import devices as list_devices
from labkit.daq._hardware import Device, backend_class
from labkit.errors import HardwareError, InputError

EXAMPLE_SCALES = {
    **dict.fromkeys(("va", "vb", "vc"), 100.0),
    **dict.fromkeys(("ia", "ib", "ic"), 4.0),
    "vf": 20.0,
    "if": 0.5,
    "torque": 8.0,
    "speed": 300.0,
}
"""The template's channels and scales, which are those of the simulated sensors."""


PLANS = ("standard", "open-circuit", "field-steps", "load-rejection")
"""The plans that `init` writes. All but the first need the rig for a machine off the grid."""


def _template(name: str) -> str:
    return (files("labkit.daq") / "templates" / f"{name}.toml").read_text(encoding="utf-8")


def plan_text(plan: str = "standard") -> str:
    """The commented file of one of `PLANS`."""
    if plan not in PLANS:
        raise InputError(
            f"{argument('plan')}: there is no plan {plan!r}.{suggest(plan, PLANS)} Plans: {', '.join(PLANS)}."
        )
    return _template(plan)


def rig_text(kind: str, plan: str = "standard", devices: Sequence[Device] | None = None) -> str:
    """The commented rig file for a kind of backend, with the limits and the safe state that a plan needs."""
    backend = backend_class(kind, argument("rig"))
    if not backend.template:
        raise InputError(
            f"The {kind} backend has no template. Start from {argument('rig', 'sim')} and edit [backend]."
        )
    lines = []
    sources = backend.template_sources or tuple(EXAMPLE_SCALES)
    for name, source in zip(EXAMPLE_SCALES, sources if devices is None else _inputs(devices), strict=True):
        scale, remark = f", scale = {EXAMPLE_SCALES[name]}", f"{SENSOR_UNITS[name]} per volt"
        if not backend.simulated and name in ("torque", "speed"):  # the range is chosen per order
            scale, remark = "", f"add scale, in {remark}, from the sensor's certificate"
        mark = "" if source else "# "
        lines.append(f"{mark}{name} = {{ source = {_quoted(source)}{scale}, offset = 0.0 }}  # {remark}")
    name = "Simulated bench" if backend.simulated else "My bench"
    tables, variant = backend.template.strip(), "" if backend.simulated else "-hardware"
    variants = dict.fromkeys(("nameplate", "machine", "safety"), variant)
    if devices is not None:
        outputs = iter(_channels(devices, "voltage output"))
        tables = re.sub(r'(?<=channel = )"[^"]*"', lambda _: _quoted(next(outputs, "")), tables)
        lines += ["# Found by the driver:", *(f"#   {' '.join(str(each).split())}" for each in devices)]
    if plan != "standard":
        tables = _off_grid(tables, closed=plan == "load-rejection")
        variants |= {"machine": variant or "-off-grid", "safety": "-off-grid"}
    parts = {part: _template(part + suffix).rstrip() for part, suffix in variants.items()}
    filled = Template(_template("rig")).substitute(
        parts, name=name, backend=tables, channels="\n".join(lines)
    )
    if backend.simulated:
        return filled
    return f"# FILL IN the keys that have no value. The sensors' scales are EXAMPLES.\n{filled}"


def _channels(devices: Sequence[Device], kind: str) -> list[str]:
    ordered = sorted(devices, key=lambda each: (each.chassis or each.name, each.slot or 0))
    return [name for each in ordered for name in each.channels.get(kind, ())]


def _inputs(devices: Sequence[Device]) -> list[str]:
    """The voltage inputs in the order of their slots, and "" for each sensor that is left over."""
    if not (found := _channels(devices, "voltage")):
        raise HardwareError(
            "The driver sees no voltage input to start a rig from. Check the power and the cable."
        )
    return (found + [""] * len(EXAMPLE_SCALES))[: len(EXAMPLE_SCALES)]


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # which is also a TOML string


def _off_grid(tables: str, *, closed: bool) -> str:
    """A backend's template without the Pm actuator, and with the field's range about rated voltage."""
    simulated = (
        f'breaker = "{"closed" if closed else "open"}"\nEfd = 1.0\n'
        "droop = 25.0  # pu/pu: the drive's speed control\nwander = 0.0\n"
    )
    for pattern, replacement in (
        (r"^\[actuators\.Pm\]\n(.+\n)*\n", ""),
        (r"^minimum = [\d.]+", "minimum = 0.1"),
        (r"^maximum = [\d.]+", "maximum = 1.6"),
        (r"both knobs", "the knob"),
        (r"labkit drive one", "labkit drive it"),
        (r'(^kind = "sim"(.*\n)*?\[backend\.options\]\n)', rf"\1{simulated}"),
    ):
        tables = re.sub(pattern, replacement, tables, flags=re.MULTILINE)
    return tables


def init(
    folder: StrPath,
    *,
    rig: str = "sim",
    plan: str = "standard",
    force: bool = False,
    discover: bool = False,
    server: str | None = None,
) -> tuple[Path, Path]:
    """Write a commented `rig.toml` and `plan.toml`.

    Parameters
    ----------
    folder : path
        Where the two files go.
    rig : str
        The kind of backend: "sim", "daqmx", "fpga", or one that another package installs.
    plan : {"standard", "open-circuit", "field-steps", "load-rejection"}
        The test. With any but the standard plan, the rig's limits and safe state suit a machine off the grid.
    force : bool
        Replace files that exist.
    discover : bool
        Write a "daqmx" rig whose sources are the inputs and outputs that the driver sees, in slot order.
    server : str, optional
        The NI gRPC Device Server that the rig uses, as `host` or `host:port`. It implies `discover`.

    Returns
    -------
    rig, plan : pathlib.Path

    Examples
    --------
    >>> rig, plan = labkit.init("no-load", plan="open-circuit")
    >>> labkit.Plan.load(plan).name
    'Open-circuit curve'
    """
    if user_path(folder).is_file():
        raise InputError(f"{folder} is a file. Name a folder for rig.toml and plan.toml.")
    found = None
    if discover or server:
        if rig not in ("sim", "daqmx"):
            raise InputError(
                f"Only NI-DAQmx lists its devices. Remove {argument('discover')} and {argument('server')}."
            )
        rig, found = "daqmx", list_devices(server=server)
    text = rig_text(rig, plan, found)
    if server:
        text = re.sub(r"^# server = .*", lambda _: f"server = {_quoted(server)}", text, flags=re.MULTILINE)
    texts = text, plan_text(plan)
    rig_path, plan_path = (
        check_output(Path(folder, name), force=force) for name in ("rig.toml", "plan.toml")
    )
    for path, text in zip((rig_path, plan_path), texts, strict=True):
        write_text(path, text)
    return rig_path, plan_path

"""The contract that a LabVIEW FPGA bitfile must meet. docs/hardware.md spells it out."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from labkit._words import suggest
from labkit.daq.drivers._common import not_installed
from labkit.errors import HardwareError

VERSION = 1
FIFO = "Samples"
# Frame k starts with (k mod COUNTER_WRAP) * COUNTER_STEP, which any type that holds volts holds exactly.
COUNTER_WRAP, COUNTER_STEP = 2**15, 2.0**-12
_NUMBER = "SGL or FXP"
REGISTERS = {
    "Contract": ("U16", "indicator"),
    "Channels": ("U16", "indicator"),
    "Period": ("U32", "control"),
    "Acquire": ("Boolean", "control"),
    "Overflow": ("Boolean", "indicator"),
    "Heartbeat": ("U32", "control"),
    "Watchdog": ("U32", "control"),
    "Tripped": ("Boolean", "indicator"),
}


def output_registers(name: str) -> dict[str, tuple[str, str]]:
    """The registers of one output."""
    return {
        name: (_NUMBER, "control"),
        f"{name} Safe": (_NUMBER, "control"),
        f"{name} Now": (_NUMBER, "indicator"),
        f"{name} Take": ("Boolean", "control"),
    }


def load(path: Path) -> Any:
    """A `nifpga.Bitfile`."""
    try:
        import nifpga
    except ImportError as error:
        raise not_installed("nifpga", "fpga") from error
    try:
        with warnings.catch_warnings(action="ignore"):  # about registers of types that labkit does not use
            return nifpga.Bitfile(str(path))
    except OSError as error:
        cause = error.strerror
    except Exception as error:  # the parser lets through whatever a missing element leads to
        cause = f"it is not a LabVIEW FPGA bitfile ({error})"
    raise HardwareError(f"backend.options.bitfile: {path}: {cause}. Name the compiled .lvbitx file.")


def register_problems(bitfile: Any, wanted: Mapping[str, tuple[str, str]]) -> Iterator[str]:
    """How a bitfile's registers differ from those wanted."""
    others = bitfile.registers.keys() - wanted.keys()
    for name, (types, role) in wanted.items():
        needs = f"{Path(bitfile.filepath).name} needs a {types} {role} {name!r}"
        if (register := bitfile.registers.get(name)) is None or register.is_internal():
            yield f"{needs}, and has none.{suggest(name, others)} Add it and compile again."
            continue
        has = _type_name(register.type), "indicator" if register.is_indicator else "control"
        if has[0] not in types.split(" or ") or has[1] != role:
            yield f"{needs}, but it is a {' '.join(has)}. Change it and compile again."


def fifo_problems(bitfile: Any) -> Iterator[str]:
    """How a bitfile's FIFO differs from the contract."""
    needs = f"{Path(bitfile.filepath).name} needs a target-to-host FIFO {FIFO!r} of {_NUMBER}"
    if (fifo := bitfile.fifos.get(FIFO)) is None:
        yield f"{needs}, and has none.{suggest(FIFO, bitfile.fifos)} Add it and compile again."
    elif (name := _type_name(fifo.type)) not in _NUMBER.split(" or "):
        yield f"{needs}, but it is of {name}. Change it and compile again."
    elif (grid := fixed_point(fifo.type)) and (grid[0] > -16 or grid[2] > COUNTER_STEP):
        yield f"{needs}, signed, with at least 5 integer and 12 fraction bits. Widen it and compile again."


def fixed_point(kind: Any) -> tuple[float, float, float] | None:
    """The lowest value, the highest and the step of an FXP type; None for any other."""
    if _type_name(kind) != "FXP":
        return None
    top = 1 << kind.size_in_bits - 1
    values = [float(kind.unpack_data(bits)) for bits in (0, top - 1, top, 2 * top - 1)]
    return min(values), max(values), float(kind.unpack_data(1))


def _type_name(kind: Any) -> str:
    name = str(kind.datatype).upper().replace("BOOL", "Boolean")
    if hasattr(kind, "size"):
        return f"{name} array"
    return "FXP with overflow status" if name == "FXP" and isinstance(kind.unpack_data(0), tuple) else name

"""What differs between the plans, or between the rigs, that a manifest holds as plain tables."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from labkit._sensors.channel import Channel
from labkit.data._recording import Recording
from labkit.errors import InputError

type Table = Mapping[str, Any]
type FileReader = Callable[[str], object]
"""Reads the file that a `csv` signal names."""

_SEEDED_KINDS = ("random", "staircase", "prbs")
_CALIBRATION_KEYS = ("scale", "offset", "delay", "source", "kind", "pulses", "base", "unit")


def compute_signal_checksums(plan: Table, read_file: FileReader) -> dict[str, str]:
    """The SHA-256 of each `csv` signal's times and values, by `FILE#COLUMN`.

    Line endings, number formats and the file's other columns do not affect it.
    """
    signals = (signal for run in plan["runs"] for signal in run["signals"].values())
    checksums = {}
    for key, signal in {_format_key(each): each for each in signals if each["kind"] == "csv"}.items():
        table = read_file(signal["file"])
        if not isinstance(table, Recording) or table.time is None:
            raise InputError(f"{signal['file']} must be a table with a time column in seconds. Add one.")
        samples = np.column_stack([table.time, table[signal["column"]]])
        checksums[key] = hashlib.sha256(samples.astype("<f8").tobytes()).hexdigest()
    return checksums


def _format_key(signal: Table) -> str:
    return f"{signal['file']}#{signal['column']}"


def build_run_definitions(plan: Table, checksums: Mapping[str, str]) -> dict[str, Table]:
    """For each run of `plan`, the values that define its takes, under the names that messages use."""
    definitions: dict[str, Table] = {}
    for run in plan.get("runs", ()):
        definition = {"breaker": "closed", **run}
        del definition["name"]
        for actuator, signal in definition.pop("signals", {}).items():
            definition[f"signals.{actuator}"] = signal
            if signal["kind"] in _SEEDED_KINDS:
                definition["seed"] = plan.get("seed")
            elif signal["kind"] == "csv":
                definition[_format_key(signal)] = checksums.get(_format_key(signal))
        definitions[run["name"]] = definition
    return definitions


def list_definition_changes(recorded: Table, current: Table) -> tuple[str, ...]:
    """The keys whose values differ between two definitions of a run."""
    changed = [key for key in {**recorded, **current} if recorded.get(key) != current.get(key)]
    # A seed or a file that only one side uses follows from a changed signal, which is listed itself.
    implied = (key for key in recorded.keys() ^ current.keys() if key == "seed" or "#" in key)
    return tuple(sorted(set(changed).difference(implied)))


def list_calibration_changes(recorded: Table, current: Table) -> tuple[str, ...]:
    """Each channel setting of the rig `recorded` that gives other measurements in the rig `current`."""
    old_channels, new_channels = recorded.get("channels", {}), current.get("channels", {})
    changes = []
    for key in _CALIBRATION_KEYS:
        default = Channel.model_fields[key].default
        for name in filter(new_channels.__contains__, old_channels):
            old, new = (channels[name].get(key, default) for channels in (old_channels, new_channels))
            if old != new:
                changes.append(f"channels.{name}.{key} = {_format_value(old)} (now {_format_value(new)})")
    changes += [f"channels.{name} (now removed)" for name in old_channels if name not in new_channels]
    changes += [f"no channels.{name}" for name in new_channels if name not in old_channels]
    return tuple(changes)


def _format_value(value: object) -> str:
    return "unset" if value is None else f"{value:.10g}" if isinstance(value, float) else repr(value)

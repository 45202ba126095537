"""Python's arguments as the controls of the GUI, for errors and notes. Worker processes use it too."""

import warnings
from collections.abc import Mapping
from typing import Any

from labkit._arguments import reworded
from labkit.ident import methods

CONTROLS = {
    "sample_rate": "Reading options > Sample rate",
    "time_column": "Reading options > Time column",
    "time_unit": "Reading options > Unit of time",
    "encoding": "Reading options > Encoding",
    "missing": "Reading options > Marks of a missing value",
    "decimal": "Reading options > Decimal mark",
    "day_first": "Reading options > Dates",
    "nameplate": "Reading options > Convert to per unit",
    "channels": "Reading options > Convert to per unit",
    "start": "Use from",
    "end": "Use from … to",
    "part": "Runs",
    "tune": "Runs > Role: tune",
    "test": "Runs > Role: test",
    "rename": "Signals > Column in the files",
    "units": "Signals > Unit",
    "inputs": "Signals",
    "outputs": "Signals",
    "method": "Method",
    "seed": "Seed",
    "force": "Also tare sensors that are far from zero",
    "rms": "The values are RMS values of AC",
    "values": "True value",
    "resume": "Resume",
    "repeat": "Repeat",
    "plan": "Off the grid",
    "model": "Start from",
    "machine": "Data sheet",
    "parameters": "Parameters",
    "duration": "Recording time",
    "standard": "Standard plan, scaled to this machine…",
    "bus": "Bus number",
    "id": "Machine id",
    "regulator": "Regulator",
}
_BUTTONS = {
    "identify": "Identify",
    "validate": "Validate",
    "check": "Check and rehearse",
    "tare": "Tare…",
    "init": "New",
    "plan": "New > Plan designed for this machine…",
}
_CHOICES: dict[str, dict[Any, str]] = {
    "decimal": {".": "point", ",": "comma"},
    "day_first": {True: "day first", False: "month first"},
}


def as_controls(function: str, arguments: Mapping[str, Any]) -> str | None:
    """The GUI's `Wording`."""
    labels = CONTROLS if arguments.keys() <= CONTROLS.keys() else _option_labels() | CONTROLS
    if (function and function not in _BUTTONS) or not arguments.keys() <= labels.keys():
        return None
    controls = [f"“{labels[name]}{_entered(name, value)}”" for name, value in arguments.items()]
    return " with ".join([f"“{_BUTTONS[function]}”", *controls] if function else controls)


def for_gui(text: str) -> str:
    """An error or a note that names controls in place of arguments."""
    return reworded(text, as_controls)


def _option_labels() -> dict[str, str]:
    with warnings.catch_warnings(action="ignore"):  # the Identify page reports a method that cannot be loaded
        declared = methods().values()
    return {option.name: option.label.partition(",")[0] for each in declared for option in each.options}


def _entered(name: str, value: Any) -> str:
    value = _CHOICES[name].get(value, value) if name in _CHOICES else value
    if isinstance(value, dict):
        value = [f"{key} = {each}" for key, each in value.items()]
    if value is ... or isinstance(value, bool):
        return ""
    return f": {', '.join(map(str, value)) if isinstance(value, list) else value}"

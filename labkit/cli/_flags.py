"""Python's arguments as the flags of the command line, for errors and notes."""

import re
from collections.abc import Collection, Mapping
from typing import Any

_RENAMED = {"rename": "--map", "nameplate": "--rig", "channels": "--rig", "day_first": "--date-order"}
_SWITCHED_OFF = {"checks": "--skip-checks", "hardware": "--offline"}
_CHOICES: dict[str, dict[Any, str]] = {
    "decimal": {".": "point", ",": "comma"},
    "day_first": {True: "dmy", False: "mdy"},
}


def as_flags(known: Mapping[str, Collection[str]], function: str, arguments: Mapping[str, Any]) -> str | None:
    """A `Wording`, once it is given the flags that are `known` to each command."""
    words = []
    for name, value in arguments.items():
        flag = _RENAMED.get(name) or _SWITCHED_OFF.get(name) or f"--{name.replace('_', '-')}"
        if not any(flag in flags for flags in known.values()):
            return None
        value = _CHOICES.get(name, {}).get(value, value) if name in _CHOICES else value
        words += [flag] if value is ... or isinstance(value, bool) else [flag, _typed(value)]
    if not function:
        return " ".join(words)
    return f"`{' '.join(['labkit', function, *words])}`" if function in known else None


def _typed(value: Any) -> str:
    """A value as it is typed. Double quotes mean the same to cmd, PowerShell and sh."""
    if isinstance(value, dict):
        value = [f"{name}={each}" for name, each in value.items()]
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return text if re.fullmatch(r"[\w.,=+:/-]+", text) else f'"{text}"'

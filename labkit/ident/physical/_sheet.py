"""The maker's data sheet, and the parameters that are held fixed."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from labkit._arguments import argument
from labkit._files import user_path
from labkit._toml import parse, read_text
from labkit._words import listed, suggest
from labkit.errors import InputError
from labkit.ident.physical._findings import Estimate
from labkit.ident.physical._space import Belief
from labkit.machine import Nameplate, Structure, structures
from labkit.machine._internal import Regulator, get_dyr_path, read_dyr

TOLERANCE = 0.15
"""The standard deviation of a data sheet's value, relative to it."""
_LEAST = {"Kd": 2.0, "ra": 0.003, "re": 0.01, "S10": 0.02, "S12": 0.05, "xl": 0.01}  # standard deviations
SYNONYMS = {"x2": "xd2", "xd2": "x2"}  # one quantity, as different structures name it
_NOT_PARAMETERS = ("kind", "bus_voltage", "frequency")
_RATINGS = ("apparent_power", "line_voltage", "frequency")
_REGULATOR_KEYS = {*Regulator.model_fields, "output_base"} - {"supply", "anti_windup"}
_RIG_REGULATOR_KEYS = ("supply", "anti_windup", "field", "load")  # valid in a rig file, and unused here
BASE_EXPONENTS = {"H": -1, "Kd": -1} | dict.fromkeys(
    ("xd", "xq", "xd1", "xq1", "xd2", "xq2", "x2", "xl", "xe", "ra", "re"), 1
)
"""Each of these parameters is proportional to this power of the MVA base."""


@dataclass(frozen=True)
class Sheet:
    values: dict[str, float] = field(default_factory=dict)
    fixed: frozenset[str] = frozenset()
    structure: str | None = None
    frequency: float | None = None
    apparent_power: float | None = None
    """The base of `values` in VA, if the sheet states one."""
    regulator: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, float]:
        """Return the parameters and their MVA base by key, as a model file stores them."""
        base = {"apparent_power": self.apparent_power} if self.apparent_power else {}
        return self.values | self.regulator | base

    def of(self, structure: type[Structure]) -> tuple[dict[str, float], dict[str, Belief]]:
        """What this structure holds fixed, and its priors on the rest."""
        fixed, beliefs = {}, {}
        for name, declared in structure.parameters().items():
            if (key := name if name in self.values else SYNONYMS.get(name, "")) in self.values:
                value = self.values[key]
                if key in self.fixed or not declared.search:
                    fixed[name] = value
                else:
                    beliefs[name] = Belief(value, max(TOLERANCE * value, _LEAST.get(name, 0.0)))
        return fixed, beliefs

    def suits(self, structure: type[Structure]) -> bool:
        """Whether the structure has every parameter that is held fixed."""
        return all({name, SYNONYMS.get(name)} & structure.parameters().keys() for name in self.fixed)


def contradicts_sheet(estimate: Estimate) -> bool:
    """Whether the sheet's value lies more than two standard deviations outside the estimate's interval."""
    if not estimate.sheet or estimate.low is None or estimate.high is None:
        return False
    return not estimate.low / (1 + 2 * TOLERANCE) <= estimate.sheet <= estimate.high * (1 + 2 * TOLERANCE)


def read_sheet(machine: Any, fix: Any, nameplate: Nameplate | None = None) -> Sheet:
    """From the options `machine` (a file, rig, machine or mapping) and `fix` (names, or name=value).

    A sheet that states its MVA base is converted to that of `nameplate`.
    """
    origin, tables, notes = _read_tables(machine)
    table = tables.get("machine", {})
    stated = {"frequency": table.get("frequency"), **tables.get("nameplate", {})}
    ratings = {
        name: _parse_number(origin, name, stated[name], 0)
        for name in _RATINGS
        if stated.get(name) is not None
    }
    regulator = _parse_regulator(origin, tables.get("regulator", {}))
    known = {name for structure in structures().values() for name in structure.parameters()}
    if (kind := table.get("kind")) is not None and kind not in tuple(structures()):
        raise InputError(f"{origin}: kind is {kind!r}. Use one of: {', '.join(structures())}.")
    values = {
        name: _value(origin, name, value, known)
        for name, value in table.items()
        if name not in _NOT_PARAMETERS
    }
    power = ratings.get("apparent_power")
    if nameplate and not math.isclose(
        voltage := ratings.get("line_voltage", nameplate.line_voltage), nameplate.line_voltage, rel_tol=0.01
    ):
        raise InputError(
            f"{origin}: line_voltage is {voltage:g} V, but the base of the runs is "
            f"{nameplate.line_voltage:g} V. Use this machine's data sheet, or correct one of the ratings."
        )
    if nameplate and power and (ratio := nameplate.apparent_power / power) != 1:
        values = {name: value * ratio ** BASE_EXPONENTS.get(name, 0) for name, value in values.items()}
        notes.append(f"The data sheet was converted from {power / 1e6:g} MVA to {power * ratio / 1e6:g} MVA.")
        power = nameplate.apparent_power
    items = fix.split(",") if isinstance(fix, str) else fix or ()
    pairs = fix.items() if isinstance(fix, Mapping) else [str(item).partition("=")[::2] for item in items]
    fixed = set()
    for name, value in ((name.strip(), value) for name, value in pairs if name.strip()):
        if value != "" or name not in known:
            values[name] = _value(argument("fix"), name, value, known - {*_NOT_PARAMETERS})
        elif name not in values:
            raise InputError(
                f"{argument('fix')} names {name}, but no data sheet gives its value. Write {name}=VALUE, or "
                f"give {argument('machine')}."
            )
        fixed.add(name)
    for chain in (
        ("xd", "xd1", "xd2", "x2", "xl"),
        ("xq", "xq1", "xq2", "xl"),
        ("Tdo1", "Tdo2"),
        ("S12", "S10"),
    ):
        names = [name for name in chain if name in values]
        if [values[name] for name in names] != sorted((values[name] for name in names), reverse=True):
            raise InputError(f"{origin}: {listed(names)} must fall in this order. Check their values.")
    return Sheet(values, frozenset(fixed), kind, ratings.get("frequency"), power, regulator, tuple(notes))


def _read_tables(machine: Any) -> tuple[str, Mapping[str, Any], list[str]]:
    """Return the sheet's name for messages, its tables as in a rig file, and notes on how it was read."""
    origin, names = (
        argument("machine" if machine is not None else "fix"),
        {"machine", "nameplate", "regulator"},
    )
    if isinstance(machine, str | PathLike):
        if get_dyr_path(machine):
            return str(machine), *read_dyr(machine)
        origin, tables = str(machine), parse(read_text(user_path(machine)), str(machine))
        if not names & tables.keys():
            raise InputError(
                f"{machine} has no [machine] table. Add one with the maker's values, such as xd = 1.2."
            )
    elif machine is None or isinstance(machine, Mapping):
        tables = dict(machine) if machine and machine.keys() <= names else {"machine": machine or {}}
    elif isinstance(nominal := getattr(machine, "nominal", machine), Structure):  # a rig or a machine
        parts = {name: getattr(machine, name, None) for name in names} | {"machine": nominal}
        # Defaults are no maker's values.
        tables = {name: part.model_dump(exclude_unset=True) for name, part in parts.items() if part}
        tables["machine"]["kind"] = nominal.structure
    elif nominal is None:
        tables = {}
    else:
        raise InputError(
            f"{origin} is {machine!r}. Give a TOML file with a [machine] table, a machine or a mapping."
        )
    for name in names & tables.keys():
        if not isinstance(tables[name], Mapping):
            raise InputError(f"{origin}: {name} is {tables[name]!r}, but must be a [{name}] table.")
    return origin, tables, []


def _parse_regulator(origin: str, table: Mapping[str, Any]) -> dict[str, float]:
    for name in sorted(table.keys() - _REGULATOR_KEYS - {*_RIG_REGULATOR_KEYS}, key=str):
        raise InputError(f"{origin}: [regulator] has no key {name!r}.{suggest(str(name), _REGULATOR_KEYS)}")
    return {
        name: _parse_number(origin, name, value, 0 if name == "output_base" else -math.inf)
        for name, value in table.items()
        if name in _REGULATOR_KEYS and value is not None
    }


def _parse_number(origin: str, name: str, value: Any, lower_bound: float) -> float:
    with suppress(TypeError, ValueError):
        if lower_bound < float(value) < math.inf and not isinstance(value, bool):
            return float(value)
    raise InputError(
        f"{origin}: {name} is {value!r}. Give a {'positive' if lower_bound == 0 else 'finite'} number."
    )


def _value(origin: str, name: str, value: Any, known: set[str]) -> float:
    if name not in known:
        raise InputError(f"{origin}: no machine has the parameter {name!r}.{suggest(str(name), known)}")
    try:
        number = float({"true": 1, "false": 0}.get(str(value).strip().lower(), value))
    except TypeError, ValueError:
        number = math.nan
    declared = next(s.model_fields[name] for s in structures().values() if name in s.model_fields)
    positive = any(getattr(bound, "gt", None) == 0 for bound in declared.metadata)
    if not 0 <= number < math.inf or (positive and not number):
        raise InputError(f"{origin}: {name} is {value!r}. Give a positive number, in per unit or seconds.")
    return number

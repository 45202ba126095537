"""The records of a PSS/E dynamics file (.dyr), and a machine's data sheet from one."""

import re
from collections.abc import Iterator
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from labkit._files import explain_refusal, user_path
from labkit._words import listed
from labkit.errors import InputError
from labkit.machine._regulator import Regulator

_ROUND = "Tdo1 Tdo2 Tqo1 Tqo2 H Kd xd xq xd1 xq1 x2 xl S10 S12"
_SALIENT = "Tdo1 Tdo2 Tqo2 H Kd xd xq xd1 xd2 xl S10 S12"
_ORDERS = {
    "GENROU": _ROUND,
    "GENROE": _ROUND,
    "GENSAL": _SALIENT,
    "GENSAE": _SALIENT,
    "EXST1": "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF",
    "ESST1A": "UEL VOS TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
}
DYR_FIELDS = {model: order.split() for model, order in _ORDERS.items()}
"""Each record's values in order, after the bus, the model's name and the machine's id."""
_KINDS = {
    "GENROU": "sixth-order",
    "GENROE": "sixth-order",
    "GENSAL": "salient-pole",
    "GENSAE": "salient-pole",
}
DYR_DISABLED = 99.0
"""A limit (pu) or a damper's time constant (s) of this magnitude or more disables its block."""
_MAX_BYTES = 50_000_000
_NAME = re.compile(r"(?P<path>.*\.dyr)(?:#(?P<bus>[^:#/\\]*)(?::(?P<id>[^:#/\\]*))?)?", re.IGNORECASE)
_QUOTED = r"""'[^'\n]{0,40}'|"[^"\n]{0,40}\""""
_TOKEN = re.compile(rf"""{_QUOTED}|[^\s,'"]+""")
_COMMENT = re.compile(rf"({_QUOTED})|(/).*|(?:@!|[#!]).*")
_HEADER = re.compile(
    rf"""^[ \t]*+ (?P<bus>\d{{1,9}}\b|{_QUOTED}) [\s,]*+
    ['"]?[ ]*+ (?P<model>[A-Z]\w{{2,15}}+) [ ]*+['"]? [\s,]*+
    (?P<id>{_QUOTED}|[^\s,/]{{1,12}})""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)


class _DyrRecord(NamedTuple):
    line: int
    bus: str
    model: str
    id: str
    body: str
    """The text after the id, up to the next record."""

    @property
    def unit(self) -> str:
        return f"{self.bus}:{self.id}"

    @property
    def is_machine(self) -> bool:
        """A user-written model is a machine if its connection code IC, which follows its name, is 1."""
        if self.model == "USRMDL":
            return _TOKEN.findall(self.body)[1:2] == ["1"]
        return self.model.startswith("GEN")


def get_dyr_path(name: object) -> str | None:
    """Return `name` without its #BUS:ID, or None if it is not a .dyr file."""
    return parts["path"] if (parts := _NAME.fullmatch(str(name))) else None


def read_dyr(name: object) -> tuple[dict[str, Any], list[str]]:
    """Read the unit of `FILE`, `FILE#BUS` or `FILE#BUS:ID`. Return its data sheet's tables, and notes."""
    parts = _NAME.fullmatch(str(name))
    assert parts is not None
    path = user_path(parts["path"])
    records = _select_unit(path, parts["bus"], parts["id"])
    machines = [record for record in records if record.is_machine]
    if len(machines) > 1:
        raise InputError(
            f"{path} has {len(machines)} machine records for {records[0].unit}, on lines "
            f"{_join_abridged([str(record.line) for record in machines])}. Delete all but one."
        )
    if not machines or machines[0].model not in _KINDS:
        models = _join_abridged([f"{record.model} (line {record.line})" for record in machines or records])
        raise InputError(
            f"{path}: {records[0].unit} has {models}, but labkit reads only the machine models "
            f"{listed(_KINDS)}. Copy the unit's values into the [machine] table of a TOML file."
        )
    record = machines[0]
    values = _parse_values(path, record)
    notes = [
        f"The data sheet is the {record.model} record of {record.unit} in {path.name}, line {record.line}."
    ]
    dampers = [field for field in ("Tdo2", "Tqo1", "Tqo2") if field in values]
    if disabled := [field for field in dampers if values[field] == 0 or values[field] >= DYR_DISABLED]:
        settings = listed(f"{field} = {values.pop(field):g}" for field in disabled)
        notes.append(f"The data sheet disables dampers with {settings}. These values are ignored.")
    if not (values["S10"] or values["S12"]):  # a study that leaves saturation out says nothing about it
        del values["S10"], values["S12"]
    machine = {"kind": _KINDS[record.model], **values}
    return {"machine": machine, "regulator": _parse_exciter(path, records)}, notes


def _select_unit(path: Path, bus: str | None, machine_id: str | None) -> list[_DyrRecord]:
    """Return the records of the one unit that matches. A record of any model, known or not, marks a unit."""
    records = list(_read_records(path))
    if not records:
        raise InputError(f"{path} has no record of the form BUS 'MODEL' ID VALUES /, so it is no data sheet.")
    matches = [r for r in records if bus in (None, r.bus) and (machine_id or r.id).upper() == r.id]
    if len({record.unit for record in matches}) == 1:
        return matches
    units = list(dict.fromkeys(record.unit for record in matches or records))
    problem = "has several units" if matches else f"has no unit {bus}{f':{machine_id}' if machine_id else ''}"
    raise InputError(
        f"{path} {problem}. Its records are for {_join_abridged(units)}. Select one by its bus and id, as in "
        f"{path.name}#{units[0]}."
    )


def _join_abridged(items: list[str]) -> str:
    return listed(items if len(items) <= 8 else [*items[:7], f"{len(items) - 7} more"])


def _parse_exciter(path: Path, records: list[_DyrRecord]) -> dict[str, float]:
    """Return the unit's exciter as a [regulator] table, which is empty unless it has one readable record."""
    try:
        (values,) = (_parse_values(path, r) for r in records if r.model in ("EXST1", "ESST1A"))
    except InputError, ValueError:  # a fit needs no exciter, and an export names the values that it lacks
        return {}
    table = {name: value for name, value in values.items() if name in Regulator.model_fields}
    for name, tighter in (("VRMAX", min), ("VRMIN", max)):
        table[name] = tighter(table[name], values.get(name.replace("VR", "VA"), table[name]))
        if abs(table[name]) >= DYR_DISABLED:
            del table[name]
    return table


def _parse_values(path: Path, record: _DyrRecord) -> dict[str, float]:
    body, slash, _ = record.body.partition("/")
    tokens, fields, location = _TOKEN.findall(body), DYR_FIELDS[record.model], f"{path}, line {record.line}"
    if len(tokens) != len(fields) or not slash:
        raise InputError(
            f"{location}: {record.model} takes {len(fields)} values and then a slash, but has "
            f"{len(tokens)}{'' if slash else ' and no slash'}. Use a point in numbers, and "
            "check the record's end."
        )
    values = {}
    for field, token in zip(fields, tokens, strict=True):
        try:
            values[field] = float(token.strip("'\"").upper().replace("D", "E"))  # Fortran's exponent
        except ValueError:
            raise InputError(f"{location}: {field} is {token[:40]!r}, which is no number.") from None
    return values


def _read_records(path: Path) -> Iterator[_DyrRecord]:
    """A record starts on a line with BUS 'MODEL' ID, so no title or missing slash hides the next one."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(explain_refusal(error, "Check the name.")) from None
    if len(content) > _MAX_BYTES:
        raise InputError(
            f"{path} is larger than {_MAX_BYTES / 1e6:g} MB. Copy the unit's records to a new file."
        )
    # Records are ASCII in every encoding, apart from the zero bytes of UTF-16. Other bytes act as spaces.
    text = content.replace(b"\0", b"").decode("ascii", "replace").replace("\ufffd", " ")
    text = _COMMENT.sub(r"\1\2", text.replace("\r\n", "\n").replace("\r", "\n"))
    line, offset = 1, 0
    for header, following in pairwise(chain(_HEADER.finditer(text), [None])):
        assert header is not None
        line, offset = line + text.count("\n", offset, header.start()), header.start()
        bus, model, machine_id = (group.strip("'\" ").upper() for group in header.groups())
        yield _DyrRecord(line, bus, model, machine_id, text[header.end() : following and following.start()])

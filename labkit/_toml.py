"""TOML into pydantic models, with errors that name the file and the key, and back with its comments."""

import codecs
import re
import tomllib
from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, InlineTable, Item, Table

from labkit._files import explain_refusal, parse_nested
from labkit._words import suggest
from labkit.errors import InputError

_SLIPS = (
    (
        r"[\u00a0\u2018-\u201e\u2212]",
        "Type its spaces, quotes and minus signs again: a word processor changed them",
    ),
    (r'"[^"]*\\', "Write a Windows path between single quotes"),
    (r"=\s*-?\d+,\d", "Write a decimal point, not a comma"),
    (r"[=,\[]\s*-?\.\d|\d\.(?!\d)", "Write a digit on both sides of a decimal point"),
)
_SHAPES = {
    "tuple_type": "must be a list, in square brackets",
    "float_parsing": "must be a number, without quotes or a unit",
    **dict.fromkeys(
        ("dict_type", "model_type", "model_attributes_type"), "must be a table of keys and values"
    ),
}


def read_text(path: Path, fix: str = "Check the name.") -> str:
    """A TOML file's text. `fix` ends the message if there is no such file."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(explain_refusal(error, fix)) from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell writes
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse(text: str, origin: str) -> dict[str, Any]:
    try:
        return dict(parse_nested(tomllib.loads, text, origin))
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].partition("#")[0] if number else ""
        fix = next((advice for pattern, advice in _SLIPS if re.search(pattern, line)), "Correct that line")
        raise InputError(f"{origin} is not valid TOML: {error}. {fix}.") from None


def check_keys(model: type[BaseModel], table: Any) -> Any:
    """Refuse a key that `model` does not declare, and true or false in place of a number."""
    for key, value in table.items() if isinstance(table, Mapping) else ():
        if key not in model.model_fields:
            hint = suggest(str(key), model.model_fields) or f" Use one of: {', '.join(model.model_fields)}."
            raise ValueError(f"unknown key {key!r}.{hint}")
        if isinstance(value, bool) and model.model_fields[key].annotation in (float, float | None, int):
            raise ValueError(f"{key} must be a number, not {str(value).lower()}")
    return table


def validated[Model: BaseModel](
    model: type[Model], table: Mapping[str, Any], origin: str, prefix: str = ""
) -> Model:
    """`table` as a `model`, or an InputError that names each wrong key."""
    try:
        return model.model_validate(check_keys(model, table))
    except ValidationError as error:
        lines = list(dict.fromkeys(_in_words(detail, table, prefix) for detail in error.errors()))
    except ValueError as error:
        lines = [f"{prefix}: {error}" if prefix else str(error)]
    raise InputError(f"{origin}: {lines[0]}" if len(lines) == 1 else "\n  ".join([f"{origin}:", *lines]))


def _in_words(detail: ErrorDetails, table: Any, key: str) -> str:
    for part in detail["loc"]:
        if isinstance(table, dict) and part not in table and part == table.get("kind"):
            continue  # pydantic names the member of a union
        key += f"[{part + 1}]" if isinstance(part, int) else f".{part}" if key else str(part)
        if isinstance(table, list) and isinstance(part, int):
            table = table[part] if part < len(table) else None
        else:
            table = table.get(part) if isinstance(table, dict) else None
    context = detail.get("ctx", {})
    if detail["type"] == "missing":
        return f"{key} is missing. Add it."
    if detail["type"] == "value_error":
        text = str(context["error"])
    elif detail["type"] == "union_tag_invalid":
        kinds = context["expected_tags"].replace("'", "")
        text = f"unknown kind {context['tag']!r}.{suggest(context['tag'], kinds.split(', '))} Kinds: {kinds}"
    elif detail["type"] == "union_tag_not_found":
        text = "kind is missing. Add it"
    else:
        wanted = re.sub(r"^(Input|Tuple) | after validation", "", detail["msg"]).replace("should", "must")
        text = f"{_SHAPES.get(detail['type'], wanted)}; it is {detail['input']!r}"
    return (f"{key}: {text}" if key else text) + ("" if text.endswith((".", "?")) else ".")


def rewritten(text: str, table: Mapping[str, Any]) -> str:
    """`text` changed so that it holds `table`. What stays the same keeps its comments and layout."""
    with suppress(TOMLKitError, ValueError, LookupError):
        document = tomlkit.parse(text)
        _merge(document, table, headed=True)
        if tomllib.loads(edited := tomlkit.dumps(document)) == table:
            return edited
    # tomlkit misplaces some keys among dotted ones. The layout may be lost, but no value and no comment.
    comments = re.findall(r"""(?m)^(?:[^#"'\n]|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')*(#.*)""", text)
    document = tomlkit.parse("".join(f"{comment}\n" for comment in comments))
    _merge(document, table, headed=True)
    return tomlkit.dumps(document)


def _merge(table: MutableMapping[str, Any], new: Mapping[str, Any], *, headed: bool = False) -> None:
    """Bring `table` to `new`. The tables that a `headed` one gains get a header, and others one line."""
    for key in [key for key in table if key not in new]:
        del table[key]
    for key, value in new.items():
        present = table.get(key)
        if isinstance(present, AoT) and isinstance(value, list) and value:
            while len(present) > len(value):
                present.pop()
            for number, entry in enumerate(value):
                if number == len(present):
                    present.append(tomlkit.table())
                _merge(present[number], entry, headed=True)
        elif isinstance(present, InlineTable) and isinstance(value, dict) and set(present) != set(value):
            table[key] = _one_line({name: value[name] for name in (*present, *value) if name in value})
        elif isinstance(present, MutableMapping) and isinstance(value, dict):
            _merge(present, value)
        elif present is None:
            _add(table, key, value, headed)
        elif present != value:
            table[key] = _one_line(value)


def _add(table: MutableMapping[str, Any], key: str, value: Any, headed: bool) -> None:
    """Add a key above the comments at a table's end, which introduce the next table."""
    body, tail = table.value.body if isinstance(table, Table) else [], []
    while body and body[-1][0] is None:
        tail.append(body.pop())
    if headed and isinstance(value, dict):
        table[key] = tomlkit.table()
        _merge(table[key], value)
    elif headed and isinstance(value, list) and value and isinstance(value[0], dict):
        entries = {key: tomlkit.aot()}
        _merge(entries, {key: value})
        table[key] = entries[key]
    else:
        table[key] = _one_line(value)
    body += reversed(tail)


def _one_line(value: Any) -> Item:
    def spelt(inner: Any) -> str:
        if isinstance(inner, dict):
            keys = sorted(inner, key=lambda key: key != "kind")
            pairs = ", ".join(f"{tomlkit.key(key).as_string()} = {spelt(inner[key])}" for key in keys)
            return f"{{ {pairs} }}" if pairs else "{}"
        if isinstance(inner, list | tuple):
            return f"[{', '.join(map(spelt, inner))}]"
        return str(tomlkit.item(inner).as_string())

    return tomlkit.value(spelt(value))

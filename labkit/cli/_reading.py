"""The flags that say how to read a user's file, shared by every command that reads one."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from labkit.errors import InputError


class _Decimal(StrEnum):
    point = "point"
    comma = "comma"


class _DateOrder(StrEnum):
    dmy = "dmy"
    mdy = "mdy"


def _flag(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


def _flags(
    rig: Annotated[
        Path | None, _flag("--rig", "RIG", "Convert signals and raw waveforms to per unit.")
    ] = None,
    rename: Annotated[
        list[str] | None, _flag("--map", "NAME=COLUMN,...", "Take signals from columns of other names.")
    ] = None,
    units: Annotated[
        list[str] | None, _flag("--units", "NAME=UNIT,...", "Units for the columns that state none.")
    ] = None,
    start: Annotated[
        float | None, _flag("--start", "SECONDS", "Read from this time on. For one file: FILE@START:END.")
    ] = None,
    end: Annotated[float | None, _flag("--end", "SECONDS", "Read up to this time.")] = None,
    part: Annotated[
        str | None, _flag("--part", "NAME", "The sheet, group or variable to read. For one file: FILE#NAME.")
    ] = None,
    sample_rate: Annotated[
        float | None, _flag("--sample-rate", "HZ", "Samples a second, for a file with no time.")
    ] = None,
    time_column: Annotated[
        str | None, _flag("--time-column", "NAME", "The column that holds the time, or 'none' to ignore it.")
    ] = None,
    time_unit: Annotated[
        str | None, _flag("--time-unit", "UNIT", "The unit of a time that states none, such as ms.")
    ] = None,
    date_order: Annotated[
        _DateOrder | None, _flag("--date-order", None, "Whether dates give the day or the month first.")
    ] = None,
    decimal: Annotated[_Decimal | None, _flag("--decimal", None, "The decimal mark.")] = None,
    encoding: Annotated[str | None, _flag("--encoding", "NAME", "The code page, such as cp1250.")] = None,
    missing: Annotated[
        list[str] | None,
        _flag("--missing", "TEXT", "A word or number that marks a missing value. Repeatable."),
    ] = None,
) -> Any:
    from labkit.data import ReadOptions

    nameplate, channels = None, {}
    if rig is not None:
        from labkit.daq import Rig

        loaded = Rig.load(rig)
        nameplate, channels = loaded.nameplate, loaded.channels
    return ReadOptions(
        sample_rate=sample_rate,
        start=start,
        end=end,
        time_column=time_column,
        time_unit=time_unit,
        day_first=None if date_order is None else date_order == _DateOrder.dmy,
        part=part,
        rename=_pairs(rename or (), "--map", "Efd=Field voltage"),
        units=_pairs(units or (), "--units", "P=kW,Q=kvar"),
        nameplate=nameplate,
        channels=channels,
        decimal=None if decimal is None else "." if decimal == _Decimal.point else ",",
        encoding=encoding,
        missing=tuple(missing or ()),
    )


def split_names(text: str) -> list[str]:
    """The items of a list such as `Pm,Efd=U (field, dc)`. A comma inside brackets belongs to its name."""
    return [item.strip() for item in re.split(r",(?![^(\[]*[)\]])", text) if item.strip()]


def _pairs(values: Iterable[str], flag: str, example: str) -> dict[str, str]:
    pairs = {}
    for item in (item for value in values for item in split_names(value)):
        name, _, value = (side.strip() for side in item.partition("="))
        if not name or not value:
            raise InputError(f'{flag} cannot use {item!r}. Write it as in {flag} "{example}".')
        pairs[name] = value
    return pairs


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show the reading flags in place of a command's `options` parameter, and pass it their `ReadOptions`.

    A command that declares one of these parameters itself describes it in its own words, and gets it too.
    """
    flags = inspect.signature(_flags).parameters
    own = {name: p for name, p in inspect.signature(command).parameters.items() if name != "options"}

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        options = _flags(**{name: arguments[name] for name in flags})
        command(**{name: arguments[name] for name in own}, options=options)

    shown = (*own.values(), *(flag for name, flag in flags.items() if name not in own))
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in shown]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper

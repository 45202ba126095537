"""What the user asks of a method: its settings, and the signals to read."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from labkit._arguments import READ_OPTIONS, argument
from labkit._words import listed, suggest
from labkit.data import ReadOptions, Recording, gather
from labkit.data._internal import Sources, fold, signal_name, split_signal
from labkit.errors import InputError
from labkit.ident._method import SEED, Method, Signals, loaded
from labkit.ident._methods import built_in_methods
from labkit.ident.fitting._training import Settings


def check_settings(method: Method, seed: int, **given: Any) -> Settings:
    """The settings of a fit. A value of None counts as not given."""
    SEED.check(seed)
    options = {option.name: option for option in method.options}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if name in READ_OPTIONS and name not in options:
            raise InputError(f"{name} says how to read the files. Give options=ReadOptions({name}=...).")
        if name not in options:
            takers = listed(
                m.name for m in built_in_methods().values() if any(o.name == name for o in m.options)
            )
            advice = f", which is for {takers}." if takers else f".{suggest(name, options)}"
            raise InputError(
                f"The {method.name} method has no use for {argument(name)}{advice} Leave it out."
            )
        options[name].check(value)
    common = {field.name: given.pop(field.name) for field in fields(Settings) if field.name in given}
    return Settings(**common, seed=seed, extra=given)


def check_signals(inputs: str | Sequence[str], outputs: str | Sequence[str]) -> tuple[list[str], list[str]]:
    """The inputs and outputs as lists. Either may come as one text, with commas."""
    sides = [
        [signal.strip() for signal in (side.split(",") if isinstance(side, str) else side) if signal.strip()]
        for side in (inputs, outputs)
    ]
    seen: dict[tuple[str, str], str] = {}
    for flag, side in zip(map(argument, ("inputs", "outputs")), sides, strict=True):
        if not side:
            raise InputError(f"{flag} names no signal. Give one or more columns, with commas between them.")
        for signal in side:
            name, column = split_signal(signal)
            if fold(name) == "time":
                raise InputError(f"{flag} names the time, which is no signal. Leave it out.")
            for key in (("name", name), ("column", column or name)):
                if seen.get(key) == flag:
                    raise InputError(f"{flag} names {key[1]!r} twice. Name each signal once.")
                if key in seen:
                    raise InputError(
                        f"{key[1]!r} is both an input and an output, so there would be nothing to predict. "
                        f"Take it out of {argument('inputs')} or {argument('outputs')}."
                    )
                seen[key] = flag
    return sides[0], sides[1]


def read_runs(
    sources: Sources,
    signals: Sequence[str],
    own: Signals | None,
    units: Mapping[str, str] | None,
    options: ReadOptions | None,
) -> tuple[Recording, ...]:
    """Read `signals`. If the method has its `own`, a file needs only those that the method requires."""
    if own is None:
        return gather(sources, signals, units=units, options=options, usable_only=True)
    named = {name: name for name in (*own.required, *own.optional)} | {signal_name(s): s for s in signals}
    required = [named.pop(name) for name in own.required]
    optional = list(named.values())
    return gather(
        sources,
        required,
        optional=optional,
        units=units,
        options=options,
        steady=own.steady,
        usable_only=True,
    )


def completed(
    own: Signals | None,
    recordings: Sequence[Recording],
    inputs: Sequence[str],
    outputs: Sequence[str],
    settings: Mapping[str, Any],
) -> list[Recording]:
    """The recordings with the inputs that the method can rebuild."""
    if own is None or own.complete is None:
        return list(recordings)
    return [loaded(own.complete)(each, inputs, outputs, settings) for each in recordings]


def applies(own: Signals | None, recording: Recording, inputs: Sequence[str], outputs: Sequence[str]) -> bool:
    """Whether a model with these signals can simulate the recording and be scored on it."""
    if not {*inputs, *outputs} <= set(recording.names):
        return False
    return own is None or own.applies is None or loaded(own.applies)(recording, inputs, outputs)

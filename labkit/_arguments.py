"""How an error or a note names an argument.

The library writes Python, between backticks: Give `method='linear'`. That is plain text, so it can be stored
in a model file or sent to another process. The command line and the GUI reword it when they show it.
"""

import ast
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

type Wording = Callable[[str, Mapping[str, Any]], str | None]
"""Takes a function's name, which may be empty, and arguments, each with its value or `...`.

Returns what a front end calls them, or None if it has no such thing.
"""

READ_OPTIONS = frozenset(
    {"sample_rate", "start", "end", "time_column", "time_unit", "day_first", "part", "rename", "prefer"}
    | {"units", "nameplate", "channels", "decimal", "encoding", "missing", "inherited"}
)
_CODE = re.compile(r"`([A-Za-z][\w.]*(?:[=(][^`\n]*)?)`")
_wording: ContextVar[Wording | None] = ContextVar("wording", default=None)


def argument(name: str, value: object = ...) -> str:
    """An argument of a public function or a field of `ReadOptions`, with the value to give it, if any.

    >>> print(argument("order"), argument("method", "linear"), argument("units", {"P": "kW"}))
    `order` `method='linear'` `ReadOptions(units={'P': 'kW'})`
    """
    if name in READ_OPTIONS:
        return f"`ReadOptions.{name}`" if value is ... else f"`ReadOptions({_keyword(name, value)})`"
    return f"`{name}`" if value is ... else f"`{_keyword(name, value)}`"


def command(name: str, /, **arguments: object) -> str:
    """A function of `labkit` that is also a command.

    >>> print(command("validate"), command("identify", method="physical"))
    `labkit.validate()` `labkit.identify(method='physical')`
    """
    return f"`labkit.{name}({', '.join(_keyword(*pair) for pair in arguments.items())})`"


def _keyword(name: str, value: object) -> str:
    literal = repr(json.loads(json.dumps(value, default=str)))
    return f"{name}={literal}".replace("`", r"\x60")


@contextmanager
def worded_by(wording: Wording) -> Iterator[None]:
    """Make `wording` the default of `reworded`, while a front end is the caller."""
    token = _wording.set(wording)
    try:
        yield
    finally:
        _wording.reset(token)


def reworded(text: str, wording: Wording | None = None) -> str:
    """`text` with its arguments named as the front end names them. In Python it is unchanged."""
    if "`" not in text or not (chosen := wording or _wording.get()):
        return text

    def replace(found: re.Match[str]) -> str:
        try:
            return chosen(*_parsed(found[1])) or found[0]
        except SyntaxError, ValueError, TypeError, RecursionError:  # not ours, but part of a user's text
            return found[0]

    return _CODE.sub(replace, text)


def _parsed(code: str) -> tuple[str, dict[str, Any]]:
    if (name := code.removeprefix("ReadOptions.")).isidentifier():
        return "", {name: ...}
    match ast.parse(f"ReadOptions({code})" if re.match(r"\w+=", code) else code, mode="eval").body:
        case ast.Call(func=ast.Name("ReadOptions"), args=[], keywords=keywords):
            function = ""
        case ast.Call(func=ast.Attribute(ast.Name("labkit"), function), args=[], keywords=keywords):
            pass
        case _:
            raise ValueError(code)
    return function, {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in keywords}

"""The public interface as lines of text. `python -m tests.release.interface` brings the record up to date."""

import ast
import dataclasses
import importlib
import inspect
import sys
from pathlib import Path

import pydantic
import typer

from labkit.cli._main import app

RECORD = Path(__file__).with_name("interface.txt")
ROOT = Path(__file__).parents[2]


def public_objects():
    """(dotted name, object) for everything that a package's `__init__.pyi` lists."""
    stubs = (stub for top in ("labkit", "sim_backend") for stub in (ROOT / top).rglob("__init__.pyi"))
    for package in sorted(".".join(stub.parent.relative_to(ROOT).parts) for stub in stubs):
        module = importlib.import_module(package)
        yield from ((f"{package}.{name}", getattr(module, name)) for name in module.__all__)


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith(("labkit", "sim_backend"))


class _Opaque:
    def __repr__(self):
        return "..."


def _default(value):
    try:
        ast.literal_eval(repr(value))
    except ValueError, SyntaxError:
        return value if value is inspect.Parameter.empty else _Opaque()
    return value


def _signature(function):
    found = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    bare = [each.replace(annotation=each.empty, default=_default(each.default)) for each in found]
    return str(inspect.Signature([each for each in bare if each.name not in ("self", "cls")]))


def _members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    fields += cls.model_fields if issubclass(cls, pydantic.BaseModel) else []
    names = {*fields, *(name for base in cls.__mro__ if is_ours(base) for name in vars(base))}
    for name in sorted(name for name in names if not name.startswith(("_", "model_"))):
        member = getattr(cls, name, None)
        method = callable(member) and inspect.isroutine(member)  # isroutine also accepts a cached_property
        yield name, _signature(member) if method and is_ours(member) else ""


def _python():
    described = {}
    for name, thing in public_objects():
        if not (callable(thing) and is_ours(thing)):
            yield name, ""
        elif id(thing) in described:
            yield name, f" is {described[id(thing)]}"
        elif not isinstance(thing, type):
            yield name, _signature(thing)
        else:
            yield name, "" if issubclass(thing, Exception) else _signature(thing)
            yield from ((f"{name}.{member}", detail) for member, detail in _members(thing))
            if issubclass(thing, Exception):
                yield from ((f"{name}:{base.__name__}", "") for base in thing.__mro__[1:-3])
        described.setdefault(id(thing), name)


def commands():
    return typer.main.get_command(app).commands


def _command_line():
    for name, command in sorted(commands().items()):
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            spellings = [str(arguments.index(each))] if each in arguments else each.opts + each.secondary_opts
            facts = ["required" if each.required else f"default {each.default}"]
            facts += ["flag"] * getattr(each, "is_flag", False)
            facts += ["repeats"] * (each.multiple or each.nargs < 0)
            yield from ((f"labkit-{name}:{spelling}", f" {', '.join(facts)}") for spelling in spellings)


def current():
    return dict([*_python(), *_command_line()])


def recorded():
    lines = RECORD.read_text(encoding="utf-8").splitlines() if RECORD.exists() else []
    names = [line.replace("(", " ").split(" ")[0] for line in lines]
    return {name: line.removeprefix(name) for name, line in zip(names, lines, strict=True)}


def _parameters(signature):
    """Those that go by position, in order; and the default of each, which is None if it is required."""
    found = ast.parse(f"def f{signature}: pass").body[0].args
    ordered = [each.arg for each in found.posonlyargs + found.args]
    defaults = [None] * (len(ordered) - len(found.defaults)) + found.defaults + found.kw_defaults
    names = ordered + [each.arg for each in found.kwonlyargs]
    rest = {star: "" for star, taken in (("*", found.vararg), ("**", found.kwarg)) if taken}
    return ordered, {name: d and ast.unparse(d) for name, d in zip(names, defaults, strict=True)} | rest


def still_works(old, new):
    """Whether every use that the description `old` allowed means the same under `new`."""
    if new is None or not (old.startswith("(") and new.startswith("(")):
        return old == new or (old, new) == (" required", " default None")
    (ordered, before), (now_ordered, after) = _parameters(old), _parameters(new)
    kept = all(name in after and default in (None, after[name]) for name, default in before.items())
    optional = all(default is not None for name, default in after.items() if name not in before)
    return kept and optional and now_ordered[: len(ordered)] == ordered


def breaks():
    now = current()
    return [f"{name}{old}" for name, old in recorded().items() if not still_works(old, now.get(name))]


if __name__ == "__main__":
    if broken := breaks():
        sys.exit("These were released, and must keep working:\n" + "\n".join(broken))
    RECORD.write_text("".join(f"{name}{detail}\n" for name, detail in current().items()), encoding="utf-8")

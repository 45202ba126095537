"""model.json, format version 1."""

import json
from collections.abc import Iterable
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, ValidationError, model_validator

from labkit._arguments import command
from labkit._files import check_output, parse_nested, user_path, write_text
from labkit._typing import StrPath
from labkit.data._internal import MAX_MODEL_BYTES, check_size
from labkit.errors import InputError
from labkit.ident._methods import MissingMethodError, dynamics_class
from labkit.ident.model._data import ModelData
from labkit.ident.model._dynamics import Dynamics
from labkit.ident.model._records import Diagnostics, Origin, Record, Score, StoredReadOptions
from labkit.machine import Nameplate

FORMAT_VERSION = 1
_FORMAT = "labkit-model"
_NOT_MODELS = {".csv", ".tdms", ".toml", ".mat", ".fmu", ".html"}  # data, or what other commands write


class _Stored(Record):
    format: str = _FORMAT
    format_version: int = Field(default=FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    software: str
    method: str
    inputs: tuple[str, ...] = Field(min_length=1)
    outputs: tuple[str, ...] = Field(min_length=1)
    units: dict[str, str]
    columns: dict[str, str] = Field(default_factory=dict)
    nameplate: Nameplate | None = None
    reading: StoredReadOptions = StoredReadOptions()
    rate: float = Field(gt=0)
    notes: tuple[str, ...]
    scores: tuple[Score, ...]
    sources: tuple[Origin, ...]
    trained_range: dict[str, tuple[float, float]]
    typical: dict[str, float] = Field(default_factory=dict)
    visited: tuple[tuple[float, ...], ...] = ()
    noise: dict[str, NonNegativeFloat]
    wideband_noise: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    residuals: dict[str, NonNegativeFloat]
    expected_error: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    expected_from: str | None = None
    dynamics: dict[str, Any]
    baseline: dict[str, Any] | None
    diagnostics: Diagnostics

    @model_validator(mode="after")
    def _check_signals(self) -> Self:
        names = self.inputs + self.outputs
        if len(set(names)) < len(names) or not all(names):
            raise ValueError("the inputs and outputs must all have different names")
        if any(low > high for low, high in self.trained_range.values()):
            raise ValueError("a trained range must give its lower end first")
        for key in ("trained_range", "typical"):
            if getattr(self, key) and set(getattr(self, key)) != set(names):
                raise ValueError(f"{key} must name every signal, or none")
        if not {*self.expected_error, *self.wideband_noise} <= set(self.outputs):
            raise ValueError("expected_error and wideband_noise may name only outputs")
        if self.visited and not self.trained_range:
            raise ValueError("visited needs a trained_range")
        if self.scores and {score.output for score in self.scores} != set(self.outputs):
            raise ValueError("the scores must be those of the outputs")
        if any(len(cell) != len(self.inputs) for cell in self.visited):
            raise ValueError("each entry of visited must hold one number for each input")
        return self


def check_model_path(path: StrPath, *, force: bool = False, sources: Iterable[StrPath] = ()) -> Path:
    if Path(path).suffix.lower() in _NOT_MODELS:
        raise InputError(f"{path} is no name for a model file, which is JSON. Use one such as model.json.")
    return check_output(path, force=force, sources=sources)


def save_model(model: ModelData, path: StrPath, *, force: bool = False) -> Path:
    target = check_model_path(path, force=force)
    parts = {field.name: getattr(model, field.name) for field in fields(model)}
    parts |= {name: {"kind": d.kind, **d.to_json()} for name, d in parts.items() if isinstance(d, Dynamics)}
    stored = _Stored(software=f"labkit {version('labkit')}", **parts).model_dump()
    lines = (f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in stored.items())
    write_text(target, "{\n" + ",\n".join(lines) + "\n}\n", rescue=True)
    return target


def read_model(path: StrPath) -> ModelData:
    """Read a `model.json`, or a hand-written descriptor model (`.toml`)."""
    source = user_path(path)
    if not source.is_file():
        raise InputError(f"{source}: no such model file. {command('identify')} writes one.")
    check_size(source, MAX_MODEL_BYTES)
    if source.suffix.lower() == ".toml":
        from labkit.ident.fractional._descriptor import read_descriptor

        return read_descriptor(source)
    content = _read_json(source)
    try:
        parts = dict(_Stored.model_validate(content))
        for name in ("dynamics", "baseline"):
            if parts[name] is not None:
                parts[name] = _dynamics(
                    parts[name], parts["method"], len(parts["inputs"]), len(parts["outputs"])
                )
        return ModelData(**{field.name: parts[field.name] for field in fields(ModelData)})
    except MissingMethodError as error:
        raise InputError(f"{source}: {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}".removeprefix(": Value error, ")
    except KeyError as error:
        cause = f"the key {error} is missing"
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        cause = str(error)
    raise InputError(f"{source} is damaged ({cause}). Restore it from a copy, or identify the model again.")


def _read_json(source: Path) -> dict[str, Any]:
    try:
        content = parse_nested(json.loads, source.read_bytes(), source)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{source} is not a model file: it is not valid JSON ({error}).") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise InputError(f"{source} is not a model file. Give one that {command('identify')} wrote.")
    found = content.get("format_version")
    if isinstance(found, int) and found > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {found}, and this labkit reads up to {FORMAT_VERSION}. "
            "Upgrade labkit."
        )
    return content


def _dynamics(data: dict[str, Any], method: str, inputs: int, outputs: int) -> Dynamics:
    dynamics = dynamics_class(data["kind"], method).from_json(
        {key: data[key] for key in data.keys() - {"kind"}}
    )
    with np.errstate(all="ignore"):
        _, y = dynamics.step(np.zeros(dynamics.order), np.ones(inputs))
    if len(y) != outputs:
        raise ValueError(f"it names {outputs} outputs and its dynamics have {len(y)}")
    return dynamics

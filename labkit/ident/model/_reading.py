"""Reading later files as a model's training files were read."""

from collections.abc import Iterable
from dataclasses import replace
from statistics import median

from labkit.data import ReadOptions
from labkit.data._internal import (
    PER_UNIT,
    InheritedOptions,
    factor,
    fold,
    named_column,
    resolve_channels,
    signal_name,
    stated_unit,
)
from labkit.ident.model._data import ModelData
from labkit.ident.model._records import StoredReadOptions
from labkit.machine._internal import SIGNAL_TABLE


def remembering[AnyModel: ModelData](
    model: AnyModel, signals: Iterable[str], options: ReadOptions | None
) -> AnyModel:
    """The model with the options that these signals, each `name` or `name=column`, were read with."""
    options = options or ReadOptions()
    named = {signal_name(signal): named_column(signal, options.rename) for signal in signals}
    columns = {name: column for name, column in named.items() if column and column != name}
    # A unit is stored under its column, so that it does not apply to a file with the signals' own names.
    mapped = {fold(name): column for name, column in columns.items()}
    values = {name: getattr(options, name) for name in StoredReadOptions.model_fields} | {
        "units": {mapped.get(fold(name), name): unit for name, unit in options.units.items()},
        "channels": resolve_channels(options),
    }
    return replace(model, columns=columns, nameplate=options.nameplate, reading=StoredReadOptions(**values))


def options_for(model: ModelData, options: ReadOptions | None) -> ReadOptions:
    """What the user says, and where they say nothing, what the model remembers."""
    options = options or ReadOptions()
    nameplate = options.nameplate or model.nameplate
    same_bases = (nameplate and nameplate.bases) == (model.nameplate and model.nameplate.bases)
    return replace(
        options,
        prefer={**model.columns, **options.prefer},
        nameplate=nameplate,
        channels=options.channels or (model.reading.channels if same_bases else {}),
        inherited=_build_inherited_options(model),
    )


def _build_inherited_options(model: ModelData) -> InheritedOptions | None:
    if not (values := model.reading.model_dump(exclude_defaults=True, exclude={"channels"})):
        return None
    magnitudes, stored = {}, ReadOptions(units=model.reading.units)
    for name, bounds in model.trained_range.items():
        unit = stated_unit(name, stored, model.columns.get(name, ""))
        scale = factor(name, unit, model.units.get(name, ""), model.nameplate)
        if name in SIGNAL_TABLE and unit not in ("", PER_UNIT) and scale and any(bounds):
            magnitudes[name] = max(map(abs, bounds)) / scale
    return InheritedOptions(
        values=values,
        magnitudes=magnitudes,
        sample_rate=median([source.rate for source in model.sources] or [model.rate]),
        checksums=frozenset(source.sha256 for source in model.sources if source.sha256),
    )

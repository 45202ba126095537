"""Reading a file with the options of a model's training files, as far as they apply to it."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from labkit._arguments import argument
from labkit._files import checksum
from labkit._words import listed
from labkit.data._options import InheritedOptions, ReadOptions
from labkit.data._per_unit import MAX_PER_UNIT, compute_magnitude
from labkit.data._recording import Recording
from labkit.data._units import PER_UNIT, seconds_in
from labkit.errors import InputError

_MIN_MAGNITUDE_RATIO = 1 / 3  # of a signal to the training runs, below which its unit is in doubt


def read_with_inherited_options(
    read: Callable[[ReadOptions], Recording], options: ReadOptions, path: Path | None = None
) -> Recording:
    """Call `read` with `options`, completed by those of `options.inherited` that fit the source."""
    if (inherited := options.inherited) is None:
        return read(options)
    values = {
        name: value
        for name, value in inherited.values.items()
        if name == "units" or getattr(options, name) in (None, ())
    }
    # A sample rate describes one recording and not a file layout, and nothing in the file could confirm it.
    if "sample_rate" in values and not (path and checksum(path) in inherited.checksums):
        del values["sample_rate"]
        if values.get("time_column", "").lower() == "none":
            del values["time_column"]

    def read_with(values: dict[str, Any]) -> Recording:
        changes: dict[str, Any] = {**values, "units": {**values.get("units", {}), **options.units}}
        return read(replace(options, **changes))

    try:
        recording = read_with(values)
    except InputError as error:
        if values.keys() <= {"units"}:
            raise
        # The file has another layout. Its units may still be those of the training files.
        values = {name: value for name, value in values.items() if name == "units"}
        try:
            recording = read_with(values)
        except InputError:
            raise error from None
    contradicted = []
    if "time_unit" in values and _is_in_seconds(recording, values["time_unit"], inherited.sample_rate):
        contradicted.append("time_unit")
    if "units" in values and _is_per_unit(recording, inherited, lambda: read_with(values | {"units": {}})):
        contradicted.append("units")
    if contradicted:
        values = {name: value for name, value in values.items() if name not in contradicted}
        recording = read_with(values)
    if not values or path is None:
        return recording
    note = f"{recording.origin}: read with the model's {listed(argument(*item) for item in values.items())}."
    return replace(recording, notes=(*recording.notes, note))


def _is_nearer(value: float, first: float, second: float) -> bool:
    """Whether `value` is nearer to `first` than to `second`, on a logarithmic scale."""
    return value > 0 and abs(math.log(value / first)) < abs(math.log(value / second))


def _is_in_seconds(recording: Recording, time_unit: str, training_rate: float) -> bool:
    """Whether the rate is what a time in seconds gives when it is read in `time_unit`."""
    return _is_nearer(recording.rate or 0, training_rate / (seconds_in(time_unit) or 1), training_rate)


def _is_per_unit(
    recording: Recording, inherited: InheritedOptions, read_without_units: Callable[[], Recording]
) -> bool:
    """Whether the columns that state no unit are per unit. Vt decides, since it varies little."""
    magnitudes = {name: value for name, value in inherited.magnitudes.items() if name in recording.names}
    if "Vt" in magnitudes:
        unit, magnitude = recording.unit("Vt"), compute_magnitude(recording, "Vt")
        if unit in ("", PER_UNIT):
            return True
        is_near_one = _is_nearer(magnitude, 1.0, magnitudes["Vt"]) and 0.2 < magnitude < 2
        return is_near_one and not read_without_units().unit("Vt")
    if magnitudes and all(
        compute_magnitude(recording, name) < min(MAX_PER_UNIT, _MIN_MAGNITUDE_RATIO * magnitude)
        for name, magnitude in magnitudes.items()
    ):
        plain = read_without_units()
        if units := {
            name: recording.unit(name) for name in magnitudes if plain.unit(name) != recording.unit(name)
        }:
            raise InputError(
                f"{recording.origin} states no unit for {listed(units)}, and the values are too small to be "
                f"taken for the units of the model's training files. Give {argument('units', units)} or "
                f"{argument('units', dict.fromkeys(units, PER_UNIT))}."
            )
    return False

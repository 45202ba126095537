"""Bringing recordings to the same units, or refusing to mix them.

A signal of the generator (P, Q, Vt and so on) with no unit is per unit, as in a run CSV, provided that its
values can be. Any other signal with no unit is taken to agree with the rest, and a note says so.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from labkit._arguments import argument
from labkit._words import listed
from labkit.data._recording import Recording
from labkit.data._units import PER_UNIT, base_name, factor, machine_quantity, parse_unit, tidy_unit
from labkit.errors import InputError

if TYPE_CHECKING:
    from labkit.machine import Nameplate

MAX_PER_UNIT = 15.0  # above any ceiling of the field, the largest of a generator's signals
_OTHER_SCALE = 200.0  # runs that differ this much in size differ by a prefix, more likely than by their load


def compute_magnitude(run: Recording, name: str) -> float:
    """How large a signal gets, spikes aside."""
    values = np.abs(run[name][:: max(1, len(run) // 100_000)])
    values = values[np.isfinite(values)]
    return float(np.percentile(values, 98)) if len(values) else 0.0


def _is_bare(run: Recording, name: str) -> bool:
    return machine_quantity(name) is not None and not run.unit(name)


def _with(run: Recording, changes: Mapping[str, tuple[float, str]], notes: Sequence[str] = ()) -> Recording:
    """The run with the named signals multiplied and relabelled."""
    pairs = [changes.get(name, (1.0, unit)) for name, unit in zip(run.names, run.units, strict=True)]
    scales = [scale for scale, _ in pairs]
    return replace(
        run,
        values=run.values * scales if set(scales) != {1.0} else run.values,
        units=tuple(unit for _, unit in pairs),
        notes=(*run.notes, *(f"{run.origin}: {note}" for note in notes)),
    )


def _converted(
    run: Recording, changes: Mapping[str, tuple[float, str]], notes: Sequence[str] = ()
) -> Recording:
    done = [
        f"{n} from {run.unit(n)} to {unit}"
        for n, (_, unit) in changes.items()
        if unit and run.unit(n) not in ("", unit)
    ]
    return _with(run, changes, [*notes, *([f"converted {listed(done)}."] if done else [])])


def to_per_unit(run: Recording, nameplate: "Nameplate") -> Recording:
    """Convert every signal whose base the nameplate gives, and say which were left."""
    changes, left = {}, []
    for name, unit in zip(run.names, run.units, strict=True):
        if _is_bare(run, name) and compute_magnitude(run, name) > MAX_PER_UNIT:
            raise _not_per_unit(run, name)
        if (scale := factor(name, unit, PER_UNIT, nameplate)) is not None:
            changes[name] = scale, PER_UNIT
        elif unit:
            left.append(f"{name} in {unit}")
    notes = [f"left {listed(left)}, since the nameplate gives no base for that name."] if left else []
    return _converted(run, changes, notes)


def harmonise(
    runs: Sequence[Recording], targets: Mapping[str, str], nameplate: "Nameplate | None"
) -> tuple[Recording, ...]:
    """Give each signal one unit in all runs: that of `targets`, or per unit, or else the first run's."""
    names = dict.fromkeys(name for run in runs for name in run.names)
    units = {}
    for name in names:
        holders = [run for run in runs if name in run.names]
        units[name] = tidy_unit(targets[name]) if name in targets else _common(holders, name, nameplate)
        if not any(run.unit(name) for run in holders) and units[name] != PER_UNIT:
            _compare_sizes(holders, name)
    results = []
    for run in runs:
        notes: list[str] = []
        changes = {}
        for name in run.names:
            source = next((r for r in runs if name in r.names and r.unit(name) == units[name]), None)
            others = "the other files" if nameplate is None else f"a reading with {argument('nameplate')}"
            against = "the model" if name in targets else source.origin if source else others
            changes[name] = _scale(run, name, units[name], against, nameplate, notes), units[name]
        results.append(_converted(run, changes, notes))
    return tuple(results)


def _common(runs: Sequence[Recording], name: str, nameplate: "Nameplate | None") -> str:
    labels = [run.unit(name) for run in runs if run.unit(name)]
    machine = machine_quantity(name) is not None
    if nameplate and (machine or any(factor(name, unit, PER_UNIT, nameplate) for unit in labels)):
        return PER_UNIT
    if labels:
        return PER_UNIT if PER_UNIT in labels or (machine and set(labels) == {"%"}) else labels[0]
    # One signal in the hundreds shows that the file is not per unit, and its P of 1.5 may be kilowatts.
    small = all(
        compute_magnitude(run, other) <= MAX_PER_UNIT
        for run in runs
        for other in run.names
        if _is_bare(run, other)
    )
    return PER_UNIT if machine and small else ""


def _compare_sizes(runs: Sequence[Recording], name: str) -> None:
    if machine_quantity(name) is None or len(runs) < 2:
        return
    small, *_, large = sorted(runs, key=lambda run: compute_magnitude(run, name))
    low, high = compute_magnitude(small, name), compute_magnitude(large, name)
    if high > max(_OTHER_SCALE * low, MAX_PER_UNIT) or (low < 3 and high > 50):
        raise InputError(
            f"{name} reaches {high:.4g} in {large.origin} but {low:.4g} in {small.origin}, and neither "
            f"states a unit, so they may differ. Write the unit after the name in each file, as in '{name} "
            f"[{_example(name)}]'."
        )


def _scale(
    run: Recording, name: str, target: str, against: str, nameplate: "Nameplate | None", notes: list[str]
) -> float:
    unit, machine = run.unit(name), machine_quantity(name) is not None
    if not unit and target == PER_UNIT and compute_magnitude(run, name) > MAX_PER_UNIT and machine:
        raise _not_per_unit(run, name)
    if unit == target or (not unit and target == PER_UNIT and machine):
        return 1.0
    if not unit and machine:
        raise InputError(
            f"{run.origin} states no unit for {name}, which is in {target} in {against}. Say what it is with "
            f"{argument('units', {name: target.replace(' ', '')})} or {argument('units', {name: 'pu'})}."
        )
    if not unit:
        notes.append(
            f"states no unit for {name}; took it to be {target}, as in {against}. If not, give "
            f"{argument('units')}."
        )
        return 1.0
    if not target:
        if machine and unit != PER_UNIT:
            raise InputError(
                f"{name} is in {unit} in {run.origin}, but has no unit in {against}, so they cannot be "
                f"matched. Identify the model again, stating the units of its files with {argument('units')}."
            )
        notes.append(f"{name} is in {unit}, but has no unit in {against}; took them to agree.")
        return 1.0
    scale = factor(name, unit, target, nameplate)
    if scale is None:
        fix = _fix(name, unit, target, nameplate)
        raise InputError(f"{name} is in {unit} in {run.origin}, but in {target} in {against}. {fix}")
    return scale


def _fix(name: str, unit: str, target: str, nameplate: "Nameplate | None") -> str:
    quantities = [parsed.quantity for parsed in (parse_unit(unit), parse_unit(target)) if parsed]
    base = base_name(name, min(quantities, key=lambda q: q == "ratio")) if "ratio" in quantities[:2] else None
    if base is None or len(quantities) < 2:
        return "labkit cannot convert between them. Check the column, or convert it before use."
    if nameplate is None:
        return f"Give the machine's nameplate with {argument('nameplate')} to convert it."
    return f"Add its base, {'field_voltage' if base == 'Efd' else 'field_current'}, to the rig's nameplate."


def _example(name: str) -> str:
    examples = {
        "power": "var" if name.lower().startswith(("q", "rea")) else "W",
        "voltage": "V",
        "current": "A",
    }
    return (examples | {"speed": "rpm", "torque": "Nm"}).get(machine_quantity(name) or "", "Hz")


def _not_per_unit(run: Recording, name: str) -> InputError:
    return InputError(
        f"{run.origin} states no unit for {name}, and at {compute_magnitude(run, name):.4g} it cannot be "
        f"per unit. State its unit, as in {argument('units', {name: _example(name)})}, and give "
        f"{argument('nameplate')} to convert it by the machine's nameplate."
    )

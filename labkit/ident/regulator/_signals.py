"""The signals of a regulator's records, and a reference that was not recorded."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labkit._arguments import argument
from labkit._typing import Array
from labkit._words import listed
from labkit.data import Recording
from labkit.errors import InputError
from labkit.ident.physical._problem import is_per_unit
from labkit.ident.regulator._steps import find_steps

REFERENCES = ("Vref", "dVref", "dVref_cmd")
FIELD_VOLTAGES = ("Efd", "Vf")


def choose(recordings: Sequence[Recording]) -> tuple[list[str], list[str]]:
    found = {name for recording in recordings for name in recording.names}
    outputs = [name for name in ("Uc", *FIELD_VOLTAGES) if name in found]
    if not outputs:
        raise InputError(
            "The files have neither the regulator's output Uc nor the field voltage Efd or Vf. Name the "
            f"column with {argument('rename', {'Uc': 'COLUMN'})}."
        )
    reference = next((name for name in REFERENCES if name in found), "Vref")
    return [reference, "Vt", *({"Vpss"} & found)], outputs[:1]


def valid_inputs(inputs: Sequence[str]) -> bool:
    return any(
        sorted(inputs) == sorted([name, "Vt", *more]) for name in REFERENCES for more in ([], ["Vpss"])
    )


def check_input_units(inputs: Sequence[str], units: Mapping[str, str]) -> None:
    """Refuse inputs that are not in per unit. Their values cannot show it: a 400 V machine has 0.4 kV."""
    if wrong := [f"{name} is in {units[name]}" for name in inputs if not is_per_unit(units.get(name, ""))]:
        raise InputError(
            f"A regulator's inputs must be in per unit, but {listed(wrong)}. Identify with "
            f"{argument('nameplate')} to convert Vt, and convert the others to its base."
        )


def reference_and_voltage(inputs: Sequence[str], u: Array) -> tuple[Array, Array]:
    """The sum of the reference and the stabiliser's signal, and Vt, from inputs shaped (..., inputs)."""
    u = np.asarray(u, dtype=float)
    return u[..., [name != "Vt" for name in inputs]].sum(axis=-1), u[..., inputs.index("Vt")]


def complete(
    recording: Recording, inputs: Sequence[str], outputs: Sequence[str], settings: Mapping[str, Any]
) -> Recording:
    """The recording with every input: the reference from the size of its steps, and zero for Vpss."""
    if not valid_inputs(inputs) or len(outputs) != 1:
        raise InputError(
            f"A regulator has the inputs Vref, Vt and perhaps Vpss, and one output; not {listed(inputs)} "
            f"with {listed(outputs)}. Name columns as in {argument('inputs', 'Vref=COLUMN,Vt')} and "
            f"{argument('outputs', 'Uc=COLUMN')}. If the reference was not recorded, name Vref all the "
            f"same, and give {argument('step')}."
        )
    if outputs[0] not in recording:
        raise InputError(
            f"{recording.origin} has no {outputs[0]}. Name the regulator's output or the field voltage in "
            f"{argument('outputs')}, or leave the file out."
        )
    Vt, time = recording["Vt"], recording.time
    assert time is not None
    if not 0.1 < (top := np.nanpercentile(Vt, 99)) < 2:
        raise InputError(
            f"Vt reaches {top:.4g} in {recording.origin}, so it is not in per unit. Give "
            f"{argument('nameplate')}, or convert the file."
        )
    if "Vpss" in inputs and "Vpss" not in recording:
        recording = _with(recording, "Vpss", np.zeros(len(time)), "has no Vpss, so it is taken as zero.")
    name = next(name for name in inputs if name in REFERENCES)
    if name in recording:
        if (level := np.nanmedian(recording[name])) > 2:
            raise InputError(
                f"{name} is about {level:.4g} in {recording.origin}, so it is not in per unit. Convert it "
                "to the base of Vt."
            )
        return recording
    if not (size := settings.get("step")):
        raise InputError(
            f"{recording.origin} has no {name}. Name its column with "
            f"{argument('rename', {name: 'COLUMN'})}. If the reference was not recorded, identify with the "
            f"size of its steps, as in {argument('step', 0.05)}."
        )
    known = np.flatnonzero(np.isfinite(Vt) & np.isfinite(recording[outputs[0]]))
    steps = find_steps(recording[outputs[0]][known], Vt[known], recording.rate or 1.0, size)
    if not steps:
        raise InputError(
            f"No step of {size:g} pu shows in {recording.origin}: {outputs[0]} must jump, and Vt must "
            f"follow. Check {argument('step')}, or leave the file out."
        )
    reference = np.full(len(time), np.median(Vt[known[: steps[0][0]]]) * (name == "Vref"))
    for row, sign in steps:
        reference[known[row] :] += sign * size
    found = listed(f"{'up' if sign > 0 else 'down'} at {time[known[row]]:.3f} s" for row, sign in steps)
    return _with(
        recording, name, reference, f"has no {name}. {outputs[0]} shows steps of {size:g} pu {found}."
    )


def _with(recording: Recording, name: str, values: Array, note: str) -> Recording:
    return replace(
        recording,
        values=np.column_stack([recording.values, values]),
        names=(*recording.names, name),
        units=(*recording.units, recording.unit("Vt")),
        notes=(*recording.notes, f"{recording.origin} {note}"),
    )

"""A machine and its regulator as records of a PSS/E dynamics file (.dyr)."""

import re
import textwrap
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from numbers import Integral
from typing import Any

from labkit._arguments import argument
from labkit._words import listed
from labkit.errors import InputError
from labkit.ident._model import Model
from labkit.ident.export._dyr_values import DyrValues
from labkit.ident.regulator._closed_loop import physical_of, regulator_of
from labkit.machine import FourthOrder, SalientPole, SixthOrder, Structure
from labkit.machine._internal import CEILINGS, DYR_DISABLED, DYR_FIELDS, Regulator

_FALLING = {
    "GENROU": ("xd xd1 x2 xl", "xq xq1 x2", "Tdo1 Tdo2", "Tqo1 Tqo2"),
    "GENSAL": ("xd xd1 xd2 xl", "xq xd2", "Tdo1 Tdo2"),
}


def dyr_text(
    model: Model, regulator: Model | None, data_sheet: Any, bus: int, unit: str
) -> tuple[str, list[str]]:
    """The file's text, and the notes that it holds as comments. `unit` is the machine's id."""
    if isinstance(bus, bool) or not isinstance(bus, Integral) or not 1 <= bus <= 999_997:
        raise InputError(f"{argument('bus')} is {bus!r}. Give the bus's number, from 1 to 999997.")
    if not re.fullmatch("[A-Za-z0-9]{1,2}", unit):
        raise InputError(f"{argument('id')} is {unit!r}. Give one or two letters or digits.")
    physical, source = physical_of(model), DyrValues(model, data_sheet)
    machine, estimates = physical.machine, physical.findings.parameters
    if not isinstance(machine, FourthOrder | SalientPole | SixthOrder):
        raise InputError(
            f"A .dyr file has no record for the {machine.structure} structure. Identify with "
            f"{argument('structure', 'salient-pole')} or {argument('structure', 'sixth-order')}."
        )
    name = "GENROU" if isinstance(machine, SixthOrder) else "GENSAL"
    values = source.resolve_machine(name)
    exciter = None if regulator is None else source.resolve_regulator(regulator)
    source.check_complete()
    _check_order(name, values)
    records, notes = [(name, values)], [*source.notes, *_machine_notes(machine, name, values)]
    if regulator and exciter:
        records.append(_exciter(exciter, source.from_sheet))
        notes += _exciter_notes(exciter, records[-1][0], source.from_sheet)
        estimates += regulator_of(regulator).findings.parameters
    fitted = {field for name, _ in records for field in DYR_FIELDS[name]} - {*source.from_sheet}
    estimates = tuple(e for e in estimates if e.name in fitted)
    if source.from_sheet:
        notes.append(f"From the data sheet, and not from the runs: {listed(source.from_sheet)}.")
    if fixed := [e.name for e in estimates if e.decided_by == "fixed"]:
        notes.append(f"The fit held {listed(fixed)} fixed.")
    if weak := [e.name for e in estimates if not e.determined and e.decided_by != "fixed"]:
        notes.append(f"The runs did not determine {listed(weak)} to within 10%. The file has the best fit.")
    base, frequency = source.apparent_power, f"{source.frequency:g} Hz"
    about = f"From labkit, for {frequency}{' (assumed)' * source.frequency_assumed}."
    if base:
        about += f" Per unit on {base / 1e6:g} MVA, which must be MBASE in the power-flow case."
    else:
        notes.append(
            "The MVA base is unknown. MBASE in the power-flow case must be the base of P and Q in the "
            "recordings. To state it, give a data sheet with apparent_power under [nameplate]."
        )
    if source.frequency_assumed:
        notes.append(
            f"{frequency} was only assumed. At 60 Hz, a fitted H and Kd are {60 / source.frequency:g} times "
            f"as large. Identify with {argument('frequency', 60)}, or give a data sheet with frequency under "
            "[nameplate]."
        )
    lines = [_record(bus, name, unit, values) for name, values in records]
    for note in (about, *notes):  # a parser may pair quotes before it removes comments
        lines += textwrap.wrap(re.sub("['\"`]", "", note), 78, initial_indent="/ ", subsequent_indent="/ ")
    return "\n".join(lines).encode("ascii", "replace").decode() + "\n", notes


def _check_order(name: str, values: Mapping[str, float]) -> None:
    written = {key: float(_number(value)) for key, value in values.items()}
    for chain in _FALLING[name]:
        for larger, smaller in pairwise(chain.split()):
            if not written[larger] > written[smaller]:
                raise InputError(
                    f"Simulators need {larger} above {smaller} in {name}, but they are {written[larger]:g} "
                    f"and {written[smaller]:g}. Identify again with the maker's values in "
                    f"{argument('machine')}, and hold one of the two with {argument('fix')}."
                )
    if written["S12"] < written["S10"]:
        raise InputError(
            f"S12 = {written['S12']:g} is below S10 = {written['S10']:g}. Give both in the data sheet."
        )


def _machine_notes(machine: Structure, name: str, values: Mapping[str, float]) -> Iterator[str]:
    if isinstance(machine, FourthOrder):
        yield "The fourth-order machine has no saturation: its reactances are those at the flux of the runs."
    if isinstance(machine, SalientPole):
        yield f"GENSAL has no xq2. It takes xd2 = {values['xd2']:.3g} for it."
        if values["S12"]:
            yield (
                "GENSAL saturates by the transient flux, and the fitted machine by another. The two agree on "
                "no load, and differ somewhat in the field current on load."
            )
    if name == "GENROU" and values["xq1"] < values["xd1"]:
        yield "xq1 is below xd1, which is unusual. A data check in the simulator may reject it."
    ra = f" Enter ra = {values['ra']:.3g} there as the source resistance." if values.get("ra") else ""
    yield (
        f"{name} cannot hold the line or the stator resistance, which belong in the power-flow case.{ra} "
        f"The source reactance must be {values.get('x2') or values['xd2']:.4g}."
    )


def _exciter(regulator: Regulator, from_sheet: Collection[str]) -> tuple[str, dict[str, float]]:
    values = {name: getattr(regulator, name) for name in ("KA", "TR", "TA", "TC", "TB", "TC1", "TB1")}
    for lead, lag in (("TC", "TB"), ("TC1", "TB1")):
        if not values[lag]:
            values[lead] = values[lag] = 1.0  # equal times cancel, and no simulator divides by zero
    values |= {"UEL": 1, "VOS": 1, "KC": 0.0, "KF": 0.0, "TF": 1.0, "KLR": 0.0, "ILR": 0.0}
    for signal in ("VI", "VA", "VR"):
        values |= {f"{signal}MIN": -DYR_DISABLED, f"{signal}MAX": DYR_DISABLED}
    name = "ESST1A" if regulator.lead_lags == 2 else "EXST1"
    for ceiling in CEILINGS:
        constant = name == "ESST1A" and regulator.supply == "independent" and ceiling not in from_sheet
        values[ceiling.replace("VR", "VA") if constant else ceiling] = getattr(regulator, ceiling)
    return name, values


def _exciter_notes(regulator: Regulator, name: str, from_sheet: Collection[str]) -> Iterator[str]:
    yield f"The fit has no input limits, rate feedback or rectifier drop, so {name} disables them."
    if regulator.supply == "output":
        yield f"{name} cannot hold an output in proportion to Vt. Its gain is that at Vt = 1."
    if regulator.supply == "independent" and name == "EXST1" and not {*CEILINGS} <= {*from_sheet}:
        yield "EXST1 multiplies its ceilings by Vt. The fitted ones are constant, so they agree at Vt = 1."
    if regulator.anti_windup:
        yield f"{name} cannot hold the anti-windup of the lead-lag, so it leaves a ceiling later."
    if name == "ESST1A":
        yield (
            "Two lead-lags need ESST1A, whose values ANDES 2.0 reads in another order than PSS/E. For "
            f"ANDES, identify the regulator with {argument('lead_lags', 1)}, which gives EXST1."
        )


def _record(bus: int, name: str, unit: str, values: Mapping[str, float]) -> str:
    text = " ".join([f"{bus} '{name}' {unit}", *(_number(values[field]) for field in DYR_FIELDS[name])])
    return textwrap.fill(text, 76, subsequent_indent="    ", break_on_hyphens=False) + " /"


def _number(value: float) -> str:
    """A fit leaves a value that should be zero at 1e-15 or so, and a simulator would take that for a lag."""
    return str(value) if isinstance(value, int) else repr(float(f"{round(value, 6):.6g}"))

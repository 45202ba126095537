"""The values of a .dyr export: from the runs where they identify them, and otherwise from a data sheet."""

from collections.abc import Collection
from typing import Any

from labkit._arguments import argument
from labkit._toml import validated
from labkit._words import listed
from labkit.errors import InputError
from labkit.ident._model import Model
from labkit.ident.export._equations import get_nameplate
from labkit.ident.model._data import misfit_notes
from labkit.ident.physical._identifiability import find_unidentified, has_wide_interval
from labkit.ident.physical._sheet import BASE_EXPONENTS, SYNONYMS, read_sheet
from labkit.ident.regulator._closed_loop import convert_regulator, physical_of, regulator_of
from labkit.machine import FourthOrder
from labkit.machine._internal import CEILINGS, DYR_FIELDS, Regulator

_DAMPERS = ("xd2", "xl", "Tdo2", "Tqo2")
_SHORT_LAG = 0.1  # s; runs that bound a regulator's time constant below this identify it
_BASE_MISMATCH = 1.2


class DyrValues:
    """Collects the values of one unit's records, notes on their origin, and the names of those it lacks.

    `data_sheet` takes precedence over the sheet that `model` was fitted with.
    """

    def __init__(self, model: Model, data_sheet: Any) -> None:
        self._model, self._physical, nameplate = model, physical_of(model), get_nameplate(model)
        _check_verdict(model)
        findings, sheet = self._physical.findings, read_sheet(data_sheet, None, nameplate)
        stored = {e.name: e.sheet for e in findings.parameters if e.sheet is not None}  # all that 0.2 stored
        self._sheets = sheet.to_dict(), self._physical.data_sheet | stored
        self._stated = self._sheets[1] | self._sheets[0]
        self.notes = list(sheet.notes)
        self.from_sheet: list[str] = []
        self._missing: dict[str, list[str]] = {}
        self._base_error = ""

        fitted, powers = self._physical.machine.frequency, [s.get("apparent_power") for s in self._sheets]
        self.frequency = sheet.frequency or fitted
        if self.frequency != fitted and not findings.frequency_assumed:
            raise InputError(
                f"The data sheet is for {self.frequency:g} Hz, but the machine was fitted at {fitted:g} Hz. "
                f"Correct the sheet, or identify again with {argument('frequency', self.frequency)}."
            )
        self.frequency_assumed = findings.frequency_assumed and not sheet.frequency
        if all(powers) and powers[0] != powers[1]:
            raise InputError(
                f"The data sheet has apparent_power = {powers[0]:g} VA, but that of the fit has "
                f"{powers[1]:g} VA. Give both on the base of the recordings."
            )
        self.apparent_power = nameplate.apparent_power if nameplate else self._stated.get("apparent_power")
        if self.apparent_power and not nameplate:
            self.from_sheet.append("apparent_power")

    def resolve_machine(self, record: str) -> dict[str, float]:
        """Return the values of the machine's `record`, and the machine's other parameters."""
        machine, findings = self._physical.machine, self._physical.findings
        values = {name: float(getattr(machine, name)) for name in machine.parameters()}
        for name in ("H", "Kd"):  # the runs give only their ratios to the frequency
            if name not in findings or findings[name].decided_by != "fixed":
                values[name] *= self.frequency / machine.frequency
        required = {*find_unidentified(self._physical)}
        required |= {e.name for e in findings.parameters if e.decided_by == "sheet"}
        if isinstance(machine, FourthOrder):
            values |= {"S10": 0.0, "S12": 0.0}
            if "xd" in required:  # runs that do not identify xd cannot rule out dampers or saturation
                required |= {*_DAMPERS, "S10", "S12"}
            elif all(self._look_up(name) for name in _DAMPERS):
                required |= {*_DAMPERS}
                values["Kd"] = self._stated.get("Kd", 0.0)
                self.notes.append(
                    f"The dampers of the data sheet replace the fitted Kd, so D = {values['Kd']:g}."
                )
        if required & {"S10", "S12"} and all(self._look_up(name) for name in ("S10", "S12")):
            required |= {"S10", "S12"}  # they define one curve
        values |= self._take_values("machine", [name for name in DYR_FIELDS[record] if name in required])
        if isinstance(machine, FourthOrder) and "xd2" not in required:
            xd2 = 0.99 * min(values["xd1"], values["xq"])
            values |= {"xd2": xd2, "xl": 0.6 * xd2, "Tdo2": min(0.02, values["Tdo1"] / 4), "Tqo2": 0.001}
            self.notes.append(
                f"The fourth-order machine has no dampers, so {listed(_DAMPERS)} are placeholders that make "
                "those of GENSAL negligible. Tqo2 = 0.001 s needs an implicit solver or a time step "
                "of 0.25 ms. A data sheet with all four replaces them."
            )
        if "ra" in required:
            values["ra"] = self._stated.get("ra", 0.0)
        self._check_base()
        return values

    def resolve_regulator(self, model: Model) -> Regulator | None:
        """Return the regulator in per unit of Efd, or None if a value is missing."""
        dynamics = regulator_of(model)
        _check_verdict(model)
        findings, regulator = dynamics.findings, dynamics.regulator
        required = [
            e.name
            for e in findings.parameters
            if e.name not in CEILINGS and has_wide_interval(e, _SHORT_LAG if e.unit == "s" else 0.0)
        ]
        try:
            regulator = convert_regulator(self._model, model, self._stated.get("output_base"))
        except InputError as error:
            required += ["transient_gain", "KA", *CEILINGS]
            self._base_error = str(error)
        required += [name for name in CEILINGS if getattr(regulator, name) is None]
        # A short step test identifies the transient gain KA TC / TB, but neither KA nor TB alone.
        derive_lag = "transient_gain" not in required and regulator.TB > regulator.TC
        if derive_lag := derive_lag and not {"KA", "TB"}.isdisjoint(required):
            required = ["KA", *(name for name in required if name != "TB")]
        taken = self._take_values("regulator", [name for name in Regulator.model_fields if name in required])
        if "regulator" in self._missing:
            return None
        if derive_lag:
            taken["TB"] = taken["KA"] * taken.get("TC", regulator.TC) / regulator.transient_gain
            self.notes.append("TB follows from the KA of the data sheet and the fitted transient gain.")
        return validated(
            Regulator, regulator.model_dump() | taken, "The fit with its data sheet", "regulator"
        )

    def check_complete(self) -> None:
        """Raise an InputError that names each value that neither the runs nor a data sheet give."""
        if not self._missing:
            return
        names = [name for names in self._missing.values() for name in names]
        pronoun = "them" if len(names) > 1 else "it"
        tables = listed(f"{', '.join(keys)} under [{table}]" for table, keys in self._missing.items())
        raise InputError(
            f"The runs do not identify {listed(names)}, and no data sheet gives {pronoun}. Export with "
            f"{argument('machine')}: a .dyr file, or a TOML file with {tables}, in per unit and seconds."
            + " Kd = 0 is usual for a machine with dampers." * ("Kd" in names)
            + " S10 = S12 = 0 means no saturation." * ({"S10", "S12"} <= {*names})
            + f" Or add runs that excite {pronoun}, and identify again."
            + f" {self._base_error}".rstrip()
        )

    def _look_up(self, name: str) -> float | None:
        sheets = (self._sheets[0], self._stated)
        return next((s[key] for s in sheets for key in (name, SYNONYMS.get(name)) if key in s), None)

    def _take_values(self, table: str, names: Collection[str]) -> dict[str, float]:
        values = {name: value for name in names if (value := self._look_up(name)) is not None}
        self.from_sheet += values
        if missing := [name for name in names if name not in values]:
            self._missing[table] = missing
        return values

    def _check_base(self) -> None:
        """Refuse values from a sheet that differs from all determined values as another MVA base would."""
        pending = {*BASE_EXPONENTS, "apparent_power"}.intersection(self.from_sheet)
        for sheet in self._sheets:
            supplied = {name for name in pending if {name, SYNONYMS.get(name)} & sheet.keys()}
            pending -= supplied
            ratios = {
                e.name: (sheet[e.name] / e.value) ** BASE_EXPONENTS[e.name]
                for e in self._physical.findings.parameters
                if e.determined and e.name in ("xd", "xq", "xd1", "H") and e.name in sheet
            }
            low, high = min(ratios.values(), default=1), max(ratios.values(), default=1)
            if supplied and len(ratios) > 1 and (low > _BASE_MISMATCH or high < 1 / _BASE_MISMATCH):
                raise InputError(
                    f"The data sheet cannot give {listed(sorted(supplied))}: its {listed(ratios)} imply an "
                    f"MVA base of {low:.2g} to {high:.2g} times that of the runs. Check that it is this "
                    f"unit's, convert it to the base of the runs, and give it as {argument('machine')}."
                )


def _check_verdict(model: Model) -> None:
    for note in misfit_notes(model):
        raise InputError(f"The {model.method} model gives no values for a .dyr file. {note}")

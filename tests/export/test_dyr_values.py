"""Each value of a .dyr file comes from the runs or from a data sheet; otherwise the export is refused."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from scipy.io import loadmat

import labkit
from datasets.make_plant import MACHINE, REGULATOR, VOLTS
from labkit import ReadOptions
from labkit.errors import InputError
from labkit.ident.physical import Estimate
from labkit.ident.physical._sheet import read_sheet
from labkit.ident.regulator import Regulator, closed_loop
from labkit.machine import FourthOrder, Nameplate, SixthOrder
from tests.export.test_dyr import exported, machine_model, regulator_model

PLANT = Path(__file__).parents[2] / "datasets" / "plant"
FIELD = ReadOptions(rename={"Efd": "Vf", "Ifd": "If"})
NAMEPLATE = Nameplate(apparent_power=30e6, line_voltage=10.5e3, frequency=50, poles=32)
SHEET = {"xd": 1.15, "xq": 0.7, "xd1": 0.35, "xd2": 0.22, "xl": 0.14, "Tqo2": 0.07, "H": 2.9, "Kd": 0}


def fit_machine(*names, options=FIELD, **settings):
    return labkit.identify([PLANT / name for name in names], method="physical", options=options, **settings)


def fit_regulator(columns, scale=1.0):
    table = pd.read_csv(PLANT / "regulator-step.csv")
    table["Vf [V]"] *= scale
    return labkit.identify(table.rename(columns=columns), method="regulator", step=0.05)


def update_findings(model, **changes):
    findings = model.dynamics.findings.model_copy(update=changes)
    return replace(model, dynamics=model.dynamics.model_copy(update={"findings": findings}))


@pytest.fixture
def export_sheet(tmp_path):
    """Export a model, and return the file as a data sheet, and its comments."""

    def export_and_read(model, **options):
        exported(path := tmp_path / "unit.dyr", model, force=True, **options)
        comments = " ".join(line[2:] for line in path.read_text().splitlines() if line[0] == "/")
        assert not {*comments} & {*"'\"`"}
        return read_sheet(path, None), comments

    return export_and_read


@pytest.fixture(scope="module")
def no_load():
    return fit_machine("no-load/build-up.csv")


@pytest.fixture(scope="module")
def on_load():
    return fit_machine("on-load/high-load.csv", "no-load/build-up.csv")


def test_no_load_fit_needs_sheet_for_stator_and_rotor_values(no_load, export_sheet):
    with pytest.raises(InputError, match="not identify Tqo2, H, Kd, xd, xq, xd1, xd2 and xl,"):
        export_sheet(no_load)
    with pytest.raises(InputError, match="not identify H,"):
        export_sheet(no_load, machine={name: value for name, value in SHEET.items() if name != "H"})
    sheet, comments = export_sheet(no_load, machine=SHEET | {"Tdo1": 9.0})
    assert {name: sheet.values[name] for name in SHEET} == SHEET
    assert [sheet.values["Tdo1"], sheet.values["S12"]] == pytest.approx([MACHINE.Tdo1, MACHINE.S12], rel=0.02)
    assert "not from the runs: Tqo2, H, Kd, xd" in comments


def test_load_rejection_identifies_xd_but_not_xq_or_inertia(export_sheet):
    model = fit_machine("no-load/build-up.csv", "no-load/rejection.csv")
    with pytest.raises(InputError, match=r"not identify (Tqo2, )?H(, Kd)? and xq,"):
        export_sheet(model)
    assert export_sheet(model, machine=SHEET)[0].values["xd"] == pytest.approx(MACHINE.xd, rel=0.02)


def test_no_load_fourth_order_fit_gets_no_placeholders(export_sheet):
    with pytest.raises(InputError, match="xd2, xl, S10 and S12"):
        export_sheet(fit_machine("regulator-step.csv", options=ReadOptions(rename={"Efd": "Vf"}), order=4))


def test_sheet_of_fit_is_converted_and_stored(tmp_path, export_sheet):
    """On twice the base, reactances are twice as large and H is half as large."""
    machine = {"xd": 2.3, "xq": 1.4, "xd1": 0.7, "xd2": 0.44, "xl": 0.28, "Tqo2": 0.07, "H": 1.45, "Kd": 0}
    tables = {"machine": machine, "nameplate": {"apparent_power": 60e6}, "regulator": {"VRMIN": -3}}
    options = replace(
        FIELD, nameplate=NAMEPLATE.model_copy(update={"field_voltage": VOLTS, "field_current": 410})
    )
    model = fit_machine("no-load/build-up.csv", options=options, machine=tables)
    assert "The data sheet was converted from 60 MVA to 30 MVA." in model.notes
    model = labkit.load_model(model.save(tmp_path / "machine.json"))
    regulator = regulator_model(KA=200, VRMAX=6, VRMIN=None)
    regulator = replace(regulator, dynamics=regulator.dynamics.model_copy(update={"field_unit": "pu"}))
    sheet, comments = export_sheet(model, regulator=regulator)
    assert {name: sheet.values[name] for name in SHEET} == SHEET
    assert sheet.regulator["VRMIN"] == -3
    assert "for 50 Hz. Per unit on 30 MVA" in comments


def test_sheet_of_export_is_converted(no_load, export_sheet):
    tables = {"machine": SHEET, "nameplate": {"apparent_power": 60e6}}
    values = export_sheet(replace(no_load, nameplate=NAMEPLATE), machine=tables)[0].values
    assert (values["xd"], values["H"], values["Tqo2"]) == (0.575, 5.8, 0.07)


def test_sheet_that_implies_another_base_is_refused(on_load, export_sheet):
    tables = {"machine": {"xd": 3.6, "xq": 2.3}, "nameplate": {"apparent_power": 100e6}}
    with pytest.raises(InputError, match=r"MVA base of 3\.\d to 3\.\d times"):
        export_sheet(on_load, machine=tables)


def test_assumed_frequency_is_stated_and_sheet_corrects_inertia(on_load, export_sheet):
    assumed, comments = export_sheet(on_load)
    assert "50 Hz (assumed)" in comments
    assert "MVA base is unknown" in comments
    assert assumed.values["H"] == pytest.approx(MACHINE.H, rel=0.03)
    stated, comments = export_sheet(on_load, machine={"nameplate": {"frequency": 60, "apparent_power": 30e6}})
    assert "for 60 Hz. Per unit on 30 MVA" in comments
    assert stated.values["H"] == pytest.approx(1.2 * assumed.values["H"], rel=1e-4)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"nameplate": {"frequency": 50}}, "fitted at 60 Hz"),
        ({"nameplate": {"line_voltage": 13.8e3}}, "base of the runs is 10500 V"),
        ({"nameplate": {"apparent_power": "30 MVA"}}, "positive number"),
        ({"regulator": {"VRmin": -2}}, "Did you mean 'VRMIN'"),
        ({"regulator": {"output_base": 0}}, "positive number"),
        ({"regulator": {"VRMIN": 90}}, "VRMIN must be below VRMAX"),
        ({"regulator": 3}, "must be a .regulator. table"),
    ],
)
def test_invalid_sheet_is_refused(export_sheet, tables, message):
    with pytest.raises(InputError, match=message):
        export_sheet(
            replace(machine_model(), nameplate=NAMEPLATE),
            regulator=regulator_model(VRMIN=None),
            machine=tables,
        )


def test_export_does_not_replace_its_sheet(tmp_path):
    exported(path := tmp_path / "study.dyr", machine_model())
    with pytest.raises(InputError, match="also an input"):
        labkit.export(machine_model(), path, machine=f"{path}#1", force=True)


def test_sheet_replaces_placeholder_dampers(export_sheet):
    values = export_sheet(machine_model(FourthOrder(Kd=9)), machine=SHEET | {"Tdo2": 0.03})[0].values
    assert [values[name] for name in ("xd2", "Tqo2", "Kd", "xd")] == [0.22, 0.07, 0, 2.06]


@pytest.mark.parametrize("column", ["Uc [V]", "Uc [pu]", "Uc", "Efd [pu]", "Vf"])
def test_regulator_output_on_unknown_base_needs_sheet(on_load, export_sheet, column):
    regulator = fit_regulator({"Vf [V]": column}, scale=0.1)
    with pytest.raises(InputError, match=r"not identify KA, VRMIN and VRMAX.*output_base"):
        export_sheet(on_load, regulator=regulator)
    with pytest.raises(InputError, match="cannot be converted"):
        closed_loop(on_load, regulator, [0.0], 50)
    tables = {"regulator": {"output_base": 0.1 * VOLTS, "VRMIN": -2}}
    converted = Regulator(**export_sheet(on_load, regulator=regulator, machine=tables)[0].regulator)
    assert converted.transient_gain == pytest.approx(REGULATOR.transient_gain, rel=0.03)
    assert pytest.approx(1, rel=0.01) == converted.VRMAX / REGULATOR.VRMAX
    tables = {"regulator": {"KA": 210, "VRMAX": 3, "VRMIN": -2}}
    assert export_sheet(on_load, regulator=regulator, machine=tables)[0].regulator["KA"] == 210


def test_unidentified_steady_gain_keeps_transient_gain(export_sheet):
    intervals = {"transient_gain": (650, 680), "KA": (1000, 25000), "TB": (2, 45)}
    estimates = tuple(
        Estimate(name=name, symbol="", unit="", meaning="", value=low, low=low, high=high, determined=False)
        for name, (low, high) in intervals.items()
    )
    model = update_findings(regulator_model(), parameters=estimates)
    with pytest.raises(InputError, match="not identify KA,"):
        export_sheet(machine_model(), regulator=model)
    values = export_sheet(machine_model(), regulator=model, machine={"regulator": {"KA": 400}})[0].regulator
    assert (values["KA"], values["TC"], values["TB"]) == (400, 1.2, 18)


def test_regulator_that_does_not_fit_is_refused(export_sheet):
    with pytest.raises(InputError, match="regulator model gives no values"):
        export_sheet(machine_model(), regulator=update_findings(regulator_model(), verdict="does not fit"))


def test_regulator_inputs_must_be_per_unit(export_sheet):
    with pytest.raises(InputError, match="Vt is in kV"):
        fit_regulator({"Vt [pu]": "Vt [kV]"})
    with pytest.raises(InputError, match="Vt is in kV"):
        export_sheet(machine_model(), regulator=replace(regulator_model(), units={"Vt": "kV"}))


def test_closed_loop_refuses_unidentified_values(no_load):
    assert closed_loop(no_load, REGULATOR, [0.0], 50)["Vt"][0] == pytest.approx(1)
    with pytest.raises(InputError, match="not identify xd, xq, xd1, H and xe"):
        closed_loop(no_load, REGULATOR, [0.0], 50, P=0.5)
    with pytest.raises(InputError, match="in V for it and in pu for the machine"):
        closed_loop(SixthOrder(), regulator_model(), [0.0], 50)


def test_mat_file_states_base_and_undetermined_parameters(no_load, tmp_path):
    path = labkit.export(replace(no_load, nameplate=NAMEPLATE), tmp_path / "model.mat")
    variables = loadmat(path, squeeze_me=True)
    assert variables["apparent_power"] == 30e6
    assert {"H", "xd", "Tdo1"} & {*variables["undetermined"]} == {"H", "xd"}

"""A data sheet from a .dyr file, as users save one."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import labkit
from labkit.errors import InputError
from labkit.ident.physical._sheet import read_sheet
from labkit.machine import FourthOrder

SHEET = "12 'GENSAL' 1  5.0 0.05 0.08\n  3.2 0 1.1 0.7 0.33 0.23 0.14 0.1 0.4 / Müller's unit\n"
EXPECTED = {"Tdo1": 5, "Tdo2": 0.05, "Tqo2": 0.08, "H": 3.2, "Kd": 0, "xd": 1.1, "xq": 0.7, "xd1": 0.33}
EXPECTED |= {"xd2": 0.23, "xl": 0.14, "S10": 0.1, "S12": 0.4}
GENTPJ = "7 'GENTPJ1' 1 6 .03 .5 .05 5 0 2.1 1.2 .37 .6 .25 .25 .15 .1 .35 0 /\n"
USER_MACHINE = "7 'USRMDL' 1 'MYGEN' 1 1 0 2 1 0\n 5.0 0.3 /\n"


def read_study(directory, text, selector=""):
    (directory / "study.dyr").write_text(text, encoding="utf-8", newline="")
    return read_sheet(f"{directory / 'study.dyr'}{selector}", None)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_sheet_is_chosen_from_a_study(tmp_path, encoding):
    other = "@! a comment\n// another\n13,'GENROU','G2',8,.03,.4,.05,6.5,0,1.8,1.7,.3,.55,.25,2.0D-1,0,0/\n"
    path = tmp_path / "STUDY.DYR"
    path.write_text(f"{other}12 'SEXS' 1 .1 10 100 .1 0 3 /\n{SHEET}", encoding=encoding, newline="\r\n")
    salient, round_rotor = read_sheet(f"{path}#12", "xl"), read_sheet(f"{path}#13:g2", None)
    assert (salient.structure, salient.values["Tqo2"], salient.values["xd2"]) == ("salient-pole", 0.08, 0.23)
    assert (round_rotor.structure, round_rotor.values["xl"]) == ("sixth-order", 0.2)
    assert ("S10" in salient.values, "S10" in round_rotor.values) == (True, False)  # zeros are no values
    with pytest.raises(InputError, match="13:G2 and 12:1"):
        read_sheet(path, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no record"),
        (SHEET.replace("0.7", "0,7"), "line 1: GENSAL takes 12 values"),
        (SHEET.partition("/")[0], "no slash"),
        (SHEET.replace("3.2", "x"), "H is 'x'"),
        (SHEET.replace("3.2", "nan"), "positive number"),
        (SHEET.replace("0.33", "1.33"), "must fall"),
    ],
)
def test_a_damaged_sheet(tmp_path, text, message):
    (tmp_path / "p.dyr").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_sheet(tmp_path / "p.dyr", None)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{comment}\n{SHEET}" for comment in ("# unit one", "! it's new", "// x", "Summer peak, rev 2")),
        *(f"{mark}{GENTPJ}{SHEET}" for mark in ("#", "@! ", "/", "!")),
        SHEET.replace("0.08\n", "0.08 @! T'do, T''do 1/s\n# 1 2 3\n\n"),
        SHEET.replace("'GENSAL' 1", "\"gensal \" '1 '"),
        SHEET.replace("'GENSAL'", "GENSAL"),
        SHEET.replace("'GENSAL'", "\u2018GENSAL\u2019"),
        SHEET.replace(" 'GENSAL' ", "'GENSAL'"),
        *(SHEET.replace(" ", separator) for separator in (",", "\t", "\xa0", " , ", "\n")),
        SHEET.replace("\n", "\r") + "\x1a",
        SHEET.replace("0.05", "0.50000E-01").replace("3.2", "+.32d+1"),
        SHEET + "12 'USRMDL' 1 'MYAVR' 4 0 0 2 1 0\n 200 0.02 /\n12 'EXST1' 1 0.02 /\n",
        SHEET + "Line 'Toggle' Line_8 2.0 /\n",
        "12 'SEXS' 1 .1 10 100 .1 0 3\n" + SHEET,
    ],
)
def test_layout_does_not_change_values(tmp_path, text):
    sheet = read_study(tmp_path, text)
    assert sheet.values == EXPECTED
    assert "GENSAL record of 12:1" in sheet.notes[0]


@pytest.mark.parametrize(
    "other",
    [GENTPJ, GENTPJ.replace("/", ""), USER_MACHINE, "7 'REGCA1' 1 0 /\n", "'BUS 7' 'GENCLS' 1 3 0 /\n"],
)
def test_unit_of_unknown_model_requires_selector(tmp_path, other):
    with pytest.raises(InputError, match=r"several units.*7:1 and 12:1"):
        read_study(tmp_path, other + SHEET)
    assert read_study(tmp_path, other + SHEET, "#12").values == EXPECTED


@pytest.mark.parametrize(
    ("text", "selector", "message"),
    [
        (GENTPJ + SHEET, "#7", r"7:1 has GENTPJ1 \(line 1\)"),
        (GENTPJ.replace("7 'GENTPJ1' 1", "12 'GENTPJ1' 2") + SHEET, "#12", "12:2 and 12:1"),
        (SHEET, "#12:2", "no unit 12:2"),
        (SHEET + SHEET, "#12:1", "lines 1 and 3"),
        (SHEET + GENTPJ.replace("7 ", "12 ", 1), "", "lines 1 and 3"),
        (SHEET + USER_MACHINE.replace("7", "12"), "", "lines 1 and 3"),
    ],
)
def test_ambiguous_or_unknown_record_is_refused(tmp_path, text, selector, message):
    with pytest.raises(InputError, match=message):
        read_study(tmp_path, text, selector)


@pytest.mark.parametrize("setting", ["999", "0"])
def test_disabled_dampers_are_omitted(tmp_path, setting):
    sheet = read_study(tmp_path, SHEET.replace("0.05 0.08", f"{setting} {setting}"))
    assert sheet.values == {name: value for name, value in EXPECTED.items() if name not in ("Tdo2", "Tqo2")}
    assert f"Tdo2 = {setting} and Tqo2 = {setting}" in sheet.notes[1]


def test_exciter_record_gives_regulator_values(tmp_path):
    exciter = "12 'ESST1A' 1 1 1 .02 99 -99 1 9 1 1 200 .01 6 -99 7 -99 0 0 1 0 0 /"
    regulator = read_study(tmp_path, SHEET + exciter).regulator
    assert (regulator["KA"], regulator["TB"], regulator["VRMAX"], "VRMIN" in regulator) == (200, 9, 6, False)


def test_binary_and_oversized_files_are_refused(tmp_path):
    path = tmp_path / "study.dyr"
    path.write_bytes(np.random.default_rng(0).bytes(1_000_000))
    with pytest.raises(InputError) as error:
        read_sheet(path, None)
    assert len(str(error.value)) < 500
    with path.open("wb") as file:
        file.truncate(60_000_000)
    with pytest.raises(InputError, match="larger than 50 MB"):
        read_sheet(path, None)


@pytest.mark.skipif(not find_spec("andes"), reason="ANDES is not installed")
@pytest.mark.parametrize("case", ["kundur/kundur_full", "ieee14/ieee14", "npcc/npcc_full", "nordic44/N44_BC"])
def test_published_studies_match_andes_parser(case):
    from andes.io.psse import _read_dyr_dict

    path = Path(find_spec("andes").origin).with_name("cases") / f"{case}.dyr"
    for row in _read_dyr_dict(str(path))["GENROU"].itertuples(index=False):
        values = read_sheet(f"{path}#{row[0]}:{row[1]}", None).values
        assert [values[name] for name in ("Tdo1", "H", "xd", "xl")] == [row[2], row[6], row[8], row[13]]


def test_contradicted_record_does_not_prevent_fit(tmp_path):
    """T'do is 38 times that of the example machine."""
    read_study(tmp_path, SHEET.replace("0.05 0.08", "999 999"))
    example = Path(__file__).parents[2] / "datasets" / "example"
    model = labkit.identify(example, method="physical", order=4, machine=tmp_path / "study.dyr")
    for name in ("Tdo1", "H", "xd"):
        estimate = model.dynamics.findings[name]
        assert estimate.value == pytest.approx(getattr(FourthOrder(), name), rel=0.02)
        assert (estimate.sheet, estimate.decided_by) == (EXPECTED[name], "data")
    assert all(text in " ".join(model.notes) for text in ("disables dampers", "T'do (5 on the sheet)"))

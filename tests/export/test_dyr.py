"""PSS/E's .dyr files: the records, and a voltage step in ANDES."""

import json
import os
import subprocess
import sys
import warnings
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import labkit
from datasets.make_plant import MACHINE
from labkit.errors import InputError
from labkit.ident import Model
from labkit.ident.physical import Estimate, Findings, PhysicalDynamics
from labkit.ident.physical._sheet import read_sheet
from labkit.ident.regulator import Regulator, RegulatorDynamics, closed_loop
from labkit.machine import FourthOrder, SalientPole, SixthOrder, modes
from tests.export.test_dyr_reading import SHEET

ROUND = SixthOrder(Tdo1=6.0, Tdo2=0.035, Tqo1=0.7, Tqo2=0.06, H=4.0, Kd=1.5, frequency=60)
AVR = Regulator(KA=5000, TR=0.02, TA=0.015, TC=1.2, TB=9, VRMAX=2000, VRMIN=-2000)  # volts for each per unit


def findings(name):
    weak = Estimate(name=name, symbol=name, unit="", meaning="", value=1, low=0.8, high=1.2, determined=False)
    return Findings(verdict="fits", reason="", frequency_assumed=False, parameters=(weak,))


def machine_model(machine=ROUND):
    dynamics = PhysicalDynamics(
        machine=machine,
        rate=50,
        field_gain=1 / 25,
        noise=np.eye(5).tolist(),
        findings=findings("xl"),
        covariance=[[1e-4]],
    )
    return Model(
        method="physical", inputs=dynamics.inputs, outputs=dynamics.outputs, rate=50, dynamics=dynamics
    )


def regulator_model(**changes):
    dynamics = RegulatorDynamics(
        regulator=AVR.model_copy(update=changes),
        rate=200,
        inputs=("Vref", "Vt"),
        offset=0,
        findings=findings("TA"),
        steps=(),
        step_size=None,
        bridge_gain=1.0,
        bridge_bus_fed=False,
        field_unit="V",
    )
    return Model(method="regulator", inputs=dynamics.inputs, outputs=("Efd",), rate=200, dynamics=dynamics)


def exported(path, model, **options):
    """The records, each as a list of words, and the notes as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        labkit.export(model, path, **options)
    text = " ".join(line for line in path.read_text(encoding="ascii").splitlines() if line[0] != "/")
    return [record.split() for record in text.split("/")[:-1]], " ".join(str(w.message) for w in caught)


@pytest.mark.skipif(not find_spec("andes"), reason="ANDES is not installed")
def test_andes_gives_the_same_voltage_step(tmp_path):
    machine, regulator, step = machine_model(), regulator_model(), 0.02
    exported(tmp_path / "plant.dyr", machine, regulator=regulator, bus=7, id="G1")
    case = {"re": ROUND.re, "xe": ROUND.xe, "ra": ROUND.ra, "P": 0.7, "Vt": 1.03, "step": step, "seconds": 4}
    folders = dict.fromkeys(("HOME", "USERPROFILE", "TMPDIR", "TEMP", "TMP"), str(tmp_path))
    script = Path(__file__).with_name("andes_step.py")
    command = [sys.executable, "-B", script, "plant.dyr", json.dumps(case)]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | folders, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    andes = json.loads((tmp_path / "andes.json").read_text(encoding="utf-8"))
    own = closed_loop(machine, regulator, np.full(400, step), 100, P=0.7, Q=andes["Q"], Vt=1.03)
    assert own["Vt"][-1] - 1.03 > 0.8 * step
    for name in ("Vt", "P"):
        error = np.abs(np.interp(own.time, andes["time"], andes[name]) - own[name]).max() / step
        print(f"{name} differs by {error:.2%} of the step")
        assert error < 0.01


def test_the_command_writes_both_records_and_says_what_they_lack(tmp_path, cli):
    machine = machine_model().save(tmp_path / "m.json")
    regulator = regulator_model(VRMAX=150.0, VRMIN=None).save(tmp_path / "r.json")
    arguments = "export", machine, "-o", tmp_path / "p.dyr", "--regulator", regulator, "--bus", 101, "--id", 2
    refusal = " ".join(cli(*arguments).err.split())
    assert "do not identify VRMIN," in refusal
    assert "--machine" in refusal
    (tmp_path / "sheet.toml").write_text("[regulator]\nVRMAX = 7\nVRMIN = -5", encoding="utf-8")
    done = cli(*arguments, "--machine", tmp_path / "sheet.toml")
    text = (tmp_path / "p.dyr").read_text(encoding="ascii")
    assert " ".join(text.split()).startswith(
        "101 'GENROU' 2 6.0 0.035 0.7 0.06 4.0 1.5 1.8 1.7 0.3 0.55 0.22 0.12 0.1 0.4 / "
        "101 'EXST1' 2 0.02 99.0 -99.0 1.2 9.0 200.0 0.015 6.0 -5.0 0.0 0.0 1.0 /"
    )
    assert max(map(len, text.splitlines())) <= 80
    said = " ".join(done.err.split())
    assert all(
        words in said for words in ("ra = 0.005", "did not determine xl and TA", "not from the runs: VRMIN")
    )


def test_two_lead_lags_take_esst1a(tmp_path):
    regulator = regulator_model(TC1=0.1, TB1=0.03, VRMAX=150.0, VRMIN=-100.0, anti_windup=True)
    records, notes = exported(tmp_path / "p.dyr", machine_model(), regulator=regulator)
    assert records[1][:5] == ["1", "'ESST1A'", "1", "1", "1"]
    values = [0.02, 99, -99, 1.2, 9, 0.1, 0.03, 200, 0.015, 6, -4, 99, -99, 0, 0, 1, 0, 0]
    assert list(map(float, records[1][5:])) == values
    assert "ANDES" in notes
    assert "anti-windup" in notes


@pytest.mark.parametrize(
    ("machine", "words"), [(ROUND, "line"), (SalientPole(), "no xq2"), (FourthOrder(), "placeholders")]
)
def test_an_exported_machine_reads_back(tmp_path, machine, words):
    assert words in exported(tmp_path / "p.dyr", machine_model(machine))[1]
    sheet = read_sheet(tmp_path / "p.dyr", None).values
    shared = sheet.keys() & machine.parameters().keys()
    assert shared >= {"xd", "xq", "xd1", "Tdo1", "H", "Kd"}
    assert all(sheet[name] == getattr(machine, name) for name in shared)


def test_placeholder_dampers_preserve_the_swing_mode(tmp_path):
    machine, inputs = FourthOrder(), [0.6, 2.3, 1.0]
    exported(tmp_path / "p.dyr", machine_model(machine))
    values = read_sheet(tmp_path / "p.dyr", None).values
    gensal = SalientPole(**values, xq2=values["xd2"], xe=machine.xe, ra=0, re=0, S10=0, S12=0)
    expected, actual = (max(modes(each, inputs), key=lambda pole: pole.imag) for each in (machine, gensal))
    assert actual.imag == pytest.approx(expected.imag, rel=0.005)
    assert actual.real == pytest.approx(expected.real, rel=0.1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (machine_model(SalientPole(xq=0.21, xq2=0.2)), {}, "need xq above xd2"),
        (machine_model(), {"bus": 0}, "number"),
        (machine_model(), {"id": "1 /"}, "letters or digits"),
        (machine_model(), {"regulator": machine_model()}, "is a physical model"),
        (regulator_model(), {}, "no reactances"),
        (replace(machine_model(), units={"Efd": "pu"}), {"regulator": regulator_model()}, "same field"),
    ],
)
def test_a_refusal_writes_nothing(tmp_path, model, options, message):
    with pytest.raises(InputError, match=message):
        labkit.export(model, tmp_path / "p.dyr", **options)
    assert not list(tmp_path.iterdir())


def test_a_fit_starts_from_a_study_and_writes_the_machine_back(tmp_path, cli):
    """The study's record is some 10% off, and its xl is right."""
    study, fitted = tmp_path / "study.dyr", tmp_path / "machine.json"
    study.write_text(f"{SHEET}7 'GENSAL' 1 4.0 .05 .08 3.1 0 1.2 .62 .36 .25 .14 .1 .4 /", encoding="utf-8")
    plant = Path(__file__).parents[2] / "datasets" / "plant"
    files = plant / "on-load" / "high-load.csv", plant / "no-load" / "build-up.csv"
    options = "--method", "physical", "--frequency", 50, "--map", "Efd=Vf,Ifd=If", "--fix", "xl"
    result = json.loads(
        cli("identify", *files, *options, "--machine", f"{study}#7", "-o", fitted, "--json").out
    )
    found = result["parameters"]
    assert result["structure"] == "salient-pole"
    assert (found["xd"]["sheet"], found["xd"]["decided_by"], found["xl"]["value"]) == (1.2, "data", 0.14)
    assert cli("export", fitted, "-o", tmp_path / "new.dyr").status == 0
    written = read_sheet(tmp_path / "new.dyr", None).values
    for name in ("xd", "xq", "xd1", "H"):
        assert written[name] == pytest.approx(getattr(MACHINE, name), rel=0.04), name

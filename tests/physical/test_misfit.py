"""A physical model that does not fit says so, wherever it goes."""

import shutil
import zipfile

import pytest
from scipy.io import loadmat

import labkit
from labkit.data import write_csv
from labkit.estimators import GeneratorFilter, LoadAngleMonitor
from labkit.machine import FourthOrder
from tests.physical.plant import campaign, recordings

WORDS = "Do not rely on this model: it does not fit its training runs."


@pytest.fixture(scope="module")
def runs():
    """One with a reversed Q, and a sound one."""
    found = campaign(FourthOrder(), seconds=8)
    return recordings({"local-2": found["local-2"] * [1, 1, 1, 1, -1], "test": found["local-1"]})


@pytest.fixture(scope="module")
def model(runs):
    return labkit.identify(runs[0], method="physical", frequency=50)


def test_a_reversed_q_gets_no_intervals(model):
    findings = model.dynamics.findings
    assert findings.verdict == "does not fit"
    assert all(e.low is None and not e.determined for e in findings.parameters)
    assert any("Check the signs" in note for note in model.notes)


@pytest.mark.parametrize("command", ["simulate", "estimate", "validate"])
def test_each_command_that_uses_it_warns(model, runs, cli, tmp_path, command):
    write_csv(runs[1], tmp_path / "run.csv")
    output = () if command == "validate" else ("-o", tmp_path / "out.csv")
    done = cli(command, model.save(tmp_path / "model.json"), tmp_path / "run.csv", *output)
    assert WORDS in " ".join((done.out + done.err).split())


@pytest.mark.parametrize(
    ("name", "text_of"),
    [
        ("m.mat", lambda path: str(loadmat(path, squeeze_me=True)["warning"])),
        pytest.param(
            "m.fmu",
            lambda path: zipfile.Path(path, "modelDescription.xml").read_text(encoding="utf-8"),
            marks=pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
        ),
    ],
    ids=["mat", "fmu"],
)
def test_each_export_warns_and_its_file_says_so(model, cli, tmp_path, monkeypatch, name, text_of):
    monkeypatch.setattr("labkit.ident.export._compile.has_zig", lambda: False)
    done = cli("export", model.save(tmp_path / "model.json"), "-o", tmp_path / name)
    assert WORDS in " ".join(done.err.split())
    assert WORDS in text_of(tmp_path / name)


def test_dyr_export_is_refused(model, tmp_path):
    with pytest.raises(labkit.InputError, match=WORDS):
        labkit.export(model, tmp_path / "m.dyr")
    assert not list(tmp_path.iterdir())


def test_a_live_filter_warns(model, runs):
    assert GeneratorFilter.from_model(model, rate=100).notes == (WORDS,)
    angle = LoadAngleMonitor(model).update(runs[1])
    assert not angle.trusted
    assert WORDS in angle.remark

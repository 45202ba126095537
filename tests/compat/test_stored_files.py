"""What a release stored opens whole, and gives the same results, in every later one."""

import json
import shutil
from pathlib import Path

import pytest

import labkit
from tests.compat.store import models, results

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
every_version = pytest.mark.parametrize("version", VERSIONS, ids=lambda p: p.name)


def departures(old, new, tolerance, where=""):
    """Where `new` lacks or contradicts something in `old`. It may hold more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(key, value, new.get(key, "missing")) for key, value in old.items()]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = zip(range(len(old)), old, new, strict=True)
    else:
        same = new == (pytest.approx(old, rel=0, abs=tolerance) if isinstance(old, float) else old)
        return [] if same else [f"{where}: {old!r} became {new!r}"]
    return [found for key, a, b in pairs for found in departures(a, b, tolerance, f"{where}/{key}")]


def load(path):
    return json.loads(path.read_text(encoding="utf-8"))


@every_version
def test_the_results_are_the_same(version, tmp_path):
    assert departures(load(version / "expected.json"), results(version, tmp_path), 1e-5) == []


@pytest.mark.parametrize(
    "path", [path for each in VERSIONS for path in models(each)], ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_a_model_loses_nothing_and_still_makes_a_report(path, tmp_path):
    model, stored = labkit.load_model(path), load(path)
    del stored["software"], stored["format_version"]
    assert departures(stored, load(model.save(tmp_path / "again.json")), 0) == []
    page = labkit.write_report(model, tmp_path / "report.html").read_text(encoding="utf-8")
    assert stored["method"] in page


@every_version
def test_a_campaign_can_be_carried_on(version, tmp_path):
    folder = shutil.copytree(version, tmp_path / "copy")
    before = labkit.read(folder / "campaign")
    after = labkit.record(
        folder / "rig-sim.toml", folder / "plan.toml", before.folder, fast=True, repeat=["a"]
    )
    assert [take.checksums for take in after.takes[:-1]] == [take.checksums for take in before.takes]
    assert after.verify() == []


@pytest.mark.parametrize("name", ["v1/rig-daqmx.toml", "v1-release-0.2/rig-sensors.toml"])
def test_a_real_rig_without_its_rated_excitation_is_told_the_upgrade_step(name):
    (failure,) = labkit.check(Path(__file__).parent / name, hardware=False).failures
    assert "state rated_field_voltage" in failure.text

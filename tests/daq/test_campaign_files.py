"""The files of a campaign, named one by one or by a wildcard."""

import shutil

import pytest

import labkit
from labkit import InputError, ReadOptions, Rig
from labkit.daq import Aborted
from tests.daq.support import make_plan, make_rig

FIT = {"inputs": "Pm,Efd", "method": "linear", "order": 2}


def record_with_trip(directory, plan, run_name, **options):
    rig = make_rig({"kind": "railed", "target": "ia", "run": run_name, "at": 2.0})
    with pytest.raises(Aborted):
        labkit.record(rig, plan, directory, fast=True, **options)


@pytest.fixture(scope="module")
def aborted(tmp_path_factory):
    """A campaign whose run a is usable, and whose run b was aborted."""
    directory = tmp_path_factory.mktemp("aborted") / "campaign"
    record_with_trip(directory, make_plan("a", "b"), "b")
    return directory


def get_roles(model):
    return [(source.name, source.role) for source in model.sources]


def test_wildcard_leaves_out_aborted_run(aborted):
    expected = labkit.identify(aborted, **FIT)
    for sources in (aborted / "*.csv", sorted(aborted.glob("*.csv"))):
        model = labkit.identify(sources, **FIT)
        assert get_roles(model) == [("a", "tune")]
        assert [score.mse for score in model.scores] == pytest.approx(
            [score.mse for score in expected.scores]
        )
        assert "b.csv (aborted" in model.notes[0]
        assert [run.name for run in labkit.validate(model, sources).runs] == ["a"]


def test_aborted_run_is_used_only_when_selected_by_name(aborted):
    with pytest.raises(InputError, match=r"No usable run remains.*campaign#b"):
        labkit.identify(aborted / "b.csv", **FIT)
    model = labkit.identify([aborted / "a.csv", f"{aborted}#b@0:1.9"], **FIT)
    assert get_roles(model) == [("a", "tune"), ("b", "tune")]
    assert any("aborted" in note for note in labkit.simulate(model, aborted / "b.csv").notes)
    for source in (aborted / "b.csv", f"{aborted}#b"):
        assert labkit.inspect(source).problems[0].startswith("aborted")


def test_wildcard_uses_best_take_of_repeated_run(clean, tmp_path):
    directory = shutil.copytree(clean.campaign.folder, tmp_path / "campaign")
    record_with_trip(directory, make_plan("a", "b"), "b", repeat=["b"])
    expected = {source.sha256 for source in labkit.identify(directory, **FIT).sources}
    for pattern in ("*.csv", "**/*.csv"):
        model = labkit.identify(directory / pattern, **FIT)
        assert (len(model.sources), {source.sha256 for source in model.sources}) == (2, expected)


def test_raw_files_keep_roles_and_are_not_fitted_twice(campaign):
    rig = Rig.load(campaign.folder.parent)
    options = ReadOptions(nameplate=rig.nameplate, channels=rig.channels)
    for patterns in (["*.tdms"], ["*.tdms", "*.csv"]):
        model = labkit.identify([campaign.folder / pattern for pattern in patterns], options=options, **FIT)
        assert sorted(get_roles(model)) == sorted((run.name, run.role) for run in campaign)


@pytest.mark.parametrize("name", ["a.tdms", "a.csv", "earlier/b.take1.tdms", "earlier/b.take1.csv"])
def test_force_never_replaces_campaign_file(cli, clean, linear_model, tmp_path, name):
    directory = shutil.copytree(clean.campaign.folder, tmp_path / "campaign")
    labkit.record(make_rig(), make_plan("a", "b"), directory, fast=True, repeat=["b"])
    model, source = linear_model.save(tmp_path / "model.json"), clean.campaign.folder / "a.csv"
    content = (directory / name).read_bytes()
    for command in (["simulate", model], ["estimate", model], ["convert"]):
        assert "lies in a campaign" in cli(*command, source, "-o", directory / name, "--force").err
    assert (directory / name).read_bytes() == content

"""Each take stays tied to the definition and the calibration that it was recorded with."""

import json
import shutil
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import labkit
from labkit import Campaign, InputError, Plan
from labkit.daq import ManualRunner
from labkit.daq.config._signals import Signal
from labkit.daq.storage._store import runs_to_record
from tests.daq.support import STEPS, hold, make_plan, make_rig, run

PLAN = make_plan("a", "b")
LONGER_B = PLAN.updated({"runs.1.duration": 4})
FIT = {"inputs": "Pm,Efd", "method": "linear", "order": 2}
RELEASES = sorted((Path(__file__).parents[1] / "compat").glob("v*"))
RANDOM = {"kind": "random", "low": 0.4, "high": 0.5, "hold": [0.3, 0.6], "start": 0.4}


def trip_run(name):
    return make_rig({"kind": "overrun", "run": name, "at": 1})


def list_pending_runs(directory, plan, rig=None):
    return [each.name for each in runs_to_record(rig or make_rig(), plan, directory, True, ())]


def list_best_takes(directory):
    return [(take.name, take.number, take.usable) for take in Campaign.open(directory).best.values()]


def remove_optional_keys(directory):
    """Reduce the manifest to the keys that release 0.2 wrote."""
    path = directory / "campaign.json"
    manifest = json.loads(path.read_text(encoding="utf-8"))
    for take in manifest["runs"]:
        del take["outdated"]
    for sitting in manifest["sittings"]:
        del sitting["signal_checksums"]
    path.write_text(json.dumps(manifest), encoding="utf-8")


@pytest.fixture
def directory(clean, tmp_path):
    return shutil.copytree(clean.campaign.folder, tmp_path / "campaign")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path):
    """A copy of a release's campaign directory, with its plan and rig. The plan has every kind of signal."""
    copy = shutil.copytree(request.param, tmp_path / "release")
    return copy / "campaign", Plan.load(copy / "plan.toml"), labkit.Rig.load(copy / "rig-sim.toml")


@pytest.mark.parametrize("earlier_release", [False, True])
def test_resume_records_changed_run_whose_repeat_tripped(cli, files, directory, earlier_release):
    original = (directory / "b.csv").read_bytes()
    assert cli("record", *files(trip_run("b"), LONGER_B), "-o", directory, "--fast", "--repeat", "b").status
    if earlier_release:
        remove_optional_keys(directory)
    campaign = Campaign.open(directory)
    assert (campaign.unfinished, len(campaign), [each.name for each in campaign]) == (("b",), 1, ["a"])
    inspected = cli("inspect", directory)
    assert "b: aborted" in inspected.out
    assert "b: take 1 is outdated: duration changed" in inspected.err

    resumed = cli("record", *files(plan=LONGER_B), "-o", directory, "--fast", "--resume")
    assert (resumed.status, "The plan is complete" in resumed.out) == (0, True)
    assert list_best_takes(directory) == [("a", 1, True), ("b", 3, True)]
    campaign = Campaign.open(directory)
    assert (len(campaign["b"]), campaign.verify()) == (4000, [])
    assert campaign.path(campaign.takes[1]).read_bytes() == original


def test_changed_run_that_never_began_is_left_out_by_every_reader(directory, tmp_path):
    plan = make_plan("c", "a", "b").updated({"runs.2.role": "test"})
    campaign = run(directory, trip_run("c"), plan, resume=True, repeat=["b"]).campaign
    assert (campaign.unfinished, campaign.test, len(campaign)) == (("c", "b"), (), 1)
    assert "b (complete, outdated)" in repr(campaign)
    assert (campaign["b"].role, "outdated: role changed" in campaign["b"].notes[0]) == ("tune", True)
    for source in (directory, directory / "*.csv"):
        model = labkit.identify(source, **FIT)
        assert [each.name for each in model.sources] == ["a"]
        assert any("outdated: role changed" in note for note in model.notes)
    for source in (directory, directory / "b.csv", directory / "b.tdms", f"{directory}#b"):
        assert any("outdated: role changed" in problem for problem in labkit.inspect(source).problems)
    assert "outdated: role changed" in labkit.convert(directory / "b.csv", tmp_path / "b.csv").notes[-1]
    assert labkit.rebuild(directory, tmp_path / "rebuilt", rig=make_rig()).unfinished == ("c", "b")
    assert list_pending_runs(directory, plan) == ["c", "b"]


def test_unusable_take_of_changed_run_outranks_usable_outdated_take(directory):
    plan = PLAN.updated({"runs.1.signals": {"Pm": hold(0.4)}})
    assert "b is not usable" in run(directory, plan=plan, repeat=["b"]).runner.status.ending
    assert list_best_takes(directory) == [("a", 1, True), ("b", 2, False)]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"runs.1.duration": 4}, "duration"),
        ({"runs.1.role": "test"}, "role"),
        ({"runs.1.breaker": "open"}, "breaker"),
        ({"runs.1.open_at": 1.0}, "open_at"),
        ({"runs.1.signals.Pm.slew": 0.1}, "signals.Pm"),
        ({"runs.1.signals.Pm": RANDOM}, "signals.Pm"),
        ({"runs.1.signals.Efd": None}, "signals.Efd"),
    ],
)
def test_resume_refuses_changed_finished_run(clean, changes, expected):
    with pytest.raises(InputError, match=rf"'b' has changed .* \({expected}\).*repeat=\['b'\]"):
        list_pending_runs(clean.campaign.folder, PLAN.updated(changes))


@pytest.mark.parametrize(
    "plan",
    [
        PLAN.updated({"seed": 7}),
        PLAN.updated({"runs.1.breaker": "closed", "operator": "night shift", "settle.move": 2}),
        make_plan("b", "a"),
    ],
)
def test_edit_that_changes_no_definition_keeps_runs_finished(clean, plan):
    assert list_pending_runs(clean.campaign.folder, plan) == []


def test_restored_plan_makes_its_take_current_again(directory):
    run(directory, trip_run("b"), LONGER_B, repeat=["b"])
    run(directory, trip_run("b"), PLAN, resume=True)
    assert list_best_takes(directory) == [("a", 1, True), ("b", 1, True)]
    assert list_pending_runs(directory, PLAN) == []


def test_renamed_run_is_recorded_and_its_old_take_is_kept(directory):
    campaign = run(directory, plan=make_plan("a", "c"), resume=True).campaign
    assert [each.name for each in campaign] == ["a", "b", "c"]
    assert (
        "b is no longer in the plan. It remains a tune run of the campaign." in labkit.inspect(campaign).notes
    )
    assert list_pending_runs(directory, PLAN) == []
    with pytest.raises(InputError, match=r"'b' has changed .* \(duration\)"):
        list_pending_runs(directory, LONGER_B)


@pytest.mark.platform
def test_run_name_that_differs_only_in_case_is_refused(clean):
    with pytest.raises(InputError, match=r"b\.csv is in the way of the run 'B'"):
        list_pending_runs(clean.campaign.folder, make_plan("a", "B"))


def test_repeat_does_not_call_plan_with_unrecorded_run_complete(directory):
    result = run(directory, plan=make_plan("a", "b", "c"), repeat=["a"])
    assert result.runner.status.ending.startswith("The plan has ended, but c is not recorded.")


def test_manual_control_keeps_changed_run_unfinished_and_its_run_matches_no_planned_one(directory):
    run(directory, trip_run("b"), LONGER_B, repeat=["b"])
    runner = ManualRunner(make_rig(), LONGER_B, directory, fast=True).start()
    try:
        while runner.status.state != "manual":
            assert not runner.wait(0.01)
        name = runner.record_now()
        while runner.status.recorded < 0.5:
            assert not runner.wait(0.01)
    finally:
        runner.finish()
        assert runner.wait(60)
    campaign = Campaign.open(directory)
    assert (campaign.unfinished, [each.name for each in campaign]) == (("b",), ["a", name])
    assert not any("no longer in the plan" in note for note in labkit.inspect(campaign).notes)
    with pytest.raises(InputError, match=f"'{name}' has changed"):
        list_pending_runs(directory, make_plan("a", name))


def test_stored_campaign_resumes_as_complete(release):
    directory, plan, rig = release
    assert list_pending_runs(directory, plan, rig) == []
    campaign = run(directory, rig, plan, repeat=["e"]).campaign
    assert (len(campaign), [take.outdated for take in campaign.takes if take.outdated]) == (5, [])
    assert campaign.manifest.describe_calibration(campaign.takes) == []


def test_seed_defines_exactly_the_runs_whose_set_points_depend_on_it(release):
    directory, plan, rig = release
    kinds = {type(signal) for each in plan.runs for signal in each.signals.values()}
    assert kinds == set(get_args(get_args(Signal)[0]))
    times = np.linspace(0, 2, 101)
    for planned in plan.runs:
        for actuator, signal in planned.signals.items():
            single = plan.updated(
                {"runs": [planned.model_dump() | {"signals": {actuator: signal.model_dump()}}]}
            )
            plans = [single, single.updated({"seed": 4})]
            values = [each.courses(each.runs[0])[actuator].value(times) for each in plans]
            manifest = Campaign.open(directory).manifest.model_copy(
                update={"plan": single.model_dump(mode="json", exclude_none=True)}
            )
            reseeded = manifest.add_sitting(
                manifest.sittings[0],
                manifest.rig,
                plans[1].model_dump(mode="json", exclude_none=True),
                lambda file: labkit.read(plan.locate(file)),
            )
            outdated = {key for take in reseeded.runs for key in take.outdated}
            assert outdated == (set() if np.array_equal(*values) else {"seed"}), signal.kind
    with pytest.raises(InputError, match=r"\(seed\).*repeat=\['a', 'c'\]"):
        list_pending_runs(directory, plan.updated({"seed": 4}), rig)


def test_seed_changed_under_earlier_release_keeps_takes_usable(tmp_path):
    plan = make_plan("a", signals=STEPS | {"Pm": RANDOM})
    run(tmp_path, plan=plan)
    reseeded = plan.updated({"seed": 1})
    assert run(tmp_path, trip_run("a"), reseeded, repeat=["a"]).campaign.takes[0].outdated == ("seed",)
    remove_optional_keys(tmp_path)
    assert list_best_takes(tmp_path) == [("a", 1, True)]


def test_values_of_csv_signal_define_its_run(release):
    directory, plan, rig = release
    run(directory, rig, plan, repeat=["e"])  # stores the first checksum, which earlier takes inherit
    path = plan.locate("field.csv")
    path.write_bytes(b"time,Pm,Efd\r\n0,0,2.30\r\n1,0,2.40\r\n2,0,2.20\r\n")
    assert list_pending_runs(directory, plan, rig) == []
    path.write_text("time,Efd\n0,2.3\n1,2.2\n2,2.4\n")
    with pytest.raises(InputError, match=r"'d' has changed .* \(field\.csv#Efd\)"):
        list_pending_runs(directory, plan, rig)
    faulty = rig.updated({"backend.options.faults": [{"kind": "overrun", "run": "d", "at": 1}]})
    assert run(directory, faulty, plan, repeat=["d"]).campaign.unfinished == ("d",)
    assert run(directory, rig, plan, resume=True).campaign.best["d"].number == 3
    assert list_pending_runs(directory, plan, rig) == []


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "field.csv"), ("time,Pm\n0,0.3\n1,0.2\n", "Efd"), ("Efd\n2\n2\n", "time column")],
)
def test_resume_reports_unreadable_csv_signal(release, content, message):
    directory, plan, rig = release
    path = plan.locate("field.csv")
    path.write_text(content) if content else path.unlink()
    with pytest.raises(InputError, match=message):
        list_pending_runs(directory, plan, rig)


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("torque.scale", 8.2, "channels.torque.scale = 8 (now 8.2)"),
        ("ia.offset", 0.01, "channels.ia.offset = 0 (now 0.01)"),
        ("if.delay", 0.001, "channels.if.delay = unset (now 0.001)"),
        ("if", None, "channels.if (now removed)"),
    ],
)
def test_changed_calibration_is_noted_until_rebuild(cli, directory, tmp_path, key, value, expected):
    before = Campaign.open(directory)["a"].values
    rig = make_rig(changes={f"channels.{key}": value})
    campaign = run(directory, rig, make_plan("a", "b", "c"), resume=True).campaign
    assert list_best_takes(directory) == [("a", 1, True), ("b", 1, True), ("c", 1, True)]
    assert f"a and b were recorded with an earlier calibration: {expected}." in cli("inspect", directory).err
    for source in (f"{directory}#a", directory / "a.csv"):
        assert sum(expected in note for note in labkit.inspect(source).notes) == 1
    assert (expected in campaign["a"].notes[0], campaign["c"].notes) == (True, ())
    assert np.array_equal(campaign["a"].values, before)
    assert np.array_equal(labkit.rebuild(directory, tmp_path / "same")["a"].values, before)
    corrected = labkit.rebuild(directory, tmp_path / "corrected", rig=rig)
    assert not any("calibration" in note for note in labkit.inspect(corrected).notes)


def test_rig_edit_that_keeps_bases_and_calibration_is_not_noted(directory, tmp_path):
    rig = make_rig(
        changes={"nameplate.speed": 1500, "channels.ia.dead_after": 0.05, "actuators.Pm.response": 3}
    )
    campaign = run(directory, rig, make_plan("a", "b", "c"), resume=True).campaign
    assert len(campaign) == 3
    assert not any("calibration" in note for note in labkit.inspect(campaign).notes)
    report = labkit.write_report(labkit.identify(campaign, **FIT), tmp_path / "report.html")
    assert "1 per unit" in report.read_text(encoding="utf-8")


@pytest.mark.parametrize("key", ["apparent_power", "line_voltage", "field_voltage", "field_current"])
def test_resume_refuses_changed_base(clean, key):
    rig = make_rig(changes={f"nameplate.{key}": 1.01 * getattr(make_rig().nameplate, key)})
    with pytest.raises(InputError, match="different per-unit bases"):
        list_pending_runs(clean.campaign.folder, PLAN, rig)


def test_resume_after_kill_during_first_manifest_write(tmp_path):
    (tmp_path / "campaign.json.5a412d41.partial").write_text("{")
    assert run(tmp_path, resume=True).take.usable
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.tdms", "campaign.json"]


def test_manifest_with_malformed_plan_is_reported_as_damaged(directory):
    path = directory / "campaign.json"
    path.write_text(json.dumps(json.loads(path.read_text(encoding="utf-8")) | {"plan": {"runs": [{}]}}))
    with pytest.raises(InputError, match=r"is damaged \(plan"):
        Campaign.open(directory)

"""`labkit.plan`. Safety is judged by the true state of simulated machines that differ from the data sheet."""

import json
from itertools import pairwise

import numpy as np
import pytest

import labkit
from labkit.daq import preview
from labkit.daq.planning import _search
from labkit.machine import SalientPole
from sim_backend import simulate_campaign, standard_plan, standard_rig
from tests.daq.support import run as record

# A small machine with a slow field, on a rig with little room. The template would trip it.
TIGHT = {
    "limits.It": {"warn_above": 0.85, "abort_above": 1.0},
    "limits.P": {"abort_below": -0.1, "abort_above": 0.9},
    "limits.Efd": None,
    "actuators.Efd.minimum": 0.8,
    "channels.vf.range": 4.2,
    "safe_state.1.value": 1.5,
    "backend.options.Efd": 1.5,
}
SHEET = {"xd": 1.1, "xq": 0.7, "xd1": 0.3, "Tdo1": 4.0, "H": 2.0, "xe": 0.1}
OTHERS = [
    {name: value * factor for (name, value), factor in zip(SHEET.items(), factors, strict=True)}
    for factors in ((1,) * 6, (0.83, 0.85, 0.85, 0.85, 1.2, 0.85), (1.2, 1.2, 1.15, 1.2, 0.8, 1.2))
]
BY_HAND = {"actuators.Pm.kind": "person", "actuators.Efd.kind": "person"}


@pytest.fixture(autouse=True, scope="module")
def short_search():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_search, "_TRIALS", 80)
        yield


def tight(machine=SHEET, **options):
    return standard_rig(kind="salient-pole", **options, **machine).updated(TIGHT)


def broken(rig, plan):
    """The abort limits and the range of vf that the true machine breaks. A pole slip raises an error."""
    found = set()
    for run in simulate_campaign(rig, plan).truth.values():
        true = {"P": run["P"], "Vt": run["Vt"], "It": np.hypot(run["id"], run["iq"]), "speed": 1 + run["dw"]}
        for name in true.keys() & rig.limits.keys():
            limit = rig.limits[name]
            if true[name].max() > limit.abort_above or true[name].min() < (limit.abort_below or -np.inf):
                found.add(name)
        found |= {"vf"} if 2 * run["Efd"].max() > rig.channels["vf"].range else set()
    return found


def widths(estimates):
    return {each.name: each.high - each.low for each in estimates}


@pytest.fixture(scope="module")
def designed():
    return labkit.plan(tight(), duration=52)


@pytest.fixture(scope="module")
def scaled():
    return labkit.plan(tight(), standard=True, duration=52)


def test_the_template_would_trip_this_rig():
    assert {"It", "vf"} <= broken(tight(), standard_plan())


@pytest.mark.parametrize("machine", OTHERS)
@pytest.mark.parametrize("rough", [False, True])
def test_both_plans_are_safe_though_the_data_sheet_is_wrong(designed, scaled, machine, rough):
    assert [broken(tight(machine, rough=rough), each.plan) for each in (designed, scaled)] == [set(), set()]


def test_both_plans_pass_the_check_without_a_warning_in_the_time_allowed(designed, scaled):
    for design in (designed, scaled):
        report = labkit.check(tight(), labkit.Plan.parse(design.plan.to_toml()), hardware=False)
        assert {finding.level for finding in report.findings} == {"pass"}
        assert 51.5 < report.duration <= 52
        assert design.plan.runs[-1].role == "test"


def test_the_search_beats_the_standard_plan(designed, scaled):
    ratios = [width / widths(scaled.expected)[name] for name, width in widths(designed.expected).items()]
    assert np.median(ratios) < 0.8


def test_the_choice_of_parameters_steers_the_search():
    saturation, q_axis = (labkit.plan(tight(), parameters=names, duration=52) for names in ("S10", ["x''q"]))
    assert (saturation.parameters, q_axis.parameters) == (("S10",), ("xq2",))
    assert widths(saturation.expected)["S10"] < widths(q_axis.expected)["S10"]
    assert widths(q_axis.expected)["xq2"] < 0.9 * widths(saturation.expected)["xq2"]


def test_a_fit_gives_the_stated_intervals(physical_model, tmp_path):
    rig = standard_rig(5, rough=True)
    design = labkit.plan(rig.updated({"machine": None}), model=physical_model, duration=40)
    undetermined = [each.name for each in physical_model.dynamics.findings.parameters if not each.determined]
    assert design.parameters == tuple(name for name in undetermined if hasattr(rig.machine, name)) != ()
    assert "labkit.plan()" in " ".join(physical_model.notes)
    campaign = labkit.record(rig, design.plan, tmp_path / "runs", fast=True)
    assert all(take.usable for take in campaign.takes)
    found = widths(labkit.identify(campaign, method="physical", order=4).dynamics.findings.parameters)
    for name, expected in widths(design.expected).items():
        assert 0.5 < expected / found[name] < 2, name


def test_the_standard_plan_waits_for_a_slow_field_and_keeps_its_comments():
    quick, slow = (labkit.plan(tight(SHEET | {"Tdo1": T}), standard=True) for T in (0.5, 8.0))
    assert quick.duration == 130
    time_constant = 8.0 * (0.3 + 0.1) / (1.1 + 0.1)
    assert slow.plan.runs[0].signals["Efd"].hold[1] > 3 * time_constant
    assert slow.duration > 3 * quick.duration
    assert "# Up and down the load range" in slow.plan.to_toml()


@pytest.mark.parametrize("standard", [False, True])
def test_a_hand_gets_few_and_large_steps_and_can_follow_them(tmp_path, standard):
    rig = tight().updated(BY_HAND)
    plan = labkit.plan(rig, standard=standard, duration=65).plan
    assert {each.level for each in labkit.check(rig, plan, hardware=False).findings} == {"pass"}
    sudden = rig.updated({"actuators.Pm.slew": 1e3, "actuators.Efd.slew": 1e3})
    for points in preview(sudden, plan):
        change = np.abs(np.diff(points.values, axis=0))
        assert change.any()
        assert np.median(change[change > 0]) > rig.actuators["Pm"].tolerance
        assert all(b - a > 4.9 for a, b in pairwise(points.time[1:][change.any(axis=1)]))
    assert broken(tight(OTHERS[1]).updated({"actuators.Pm.slew": 1e3}), plan) == set()
    result = record(
        tmp_path, tight(OTHERS[2]).updated(BY_HAND), plan.model_copy(update={"runs": plan.runs[:1]})
    )
    assert (result.runner.error, result.take.usable) == (None, True)


def test_without_a_shaft_actuator_the_runs_are_off_the_grid(tmp_path):
    rig = labkit.Rig.load(labkit.init(tmp_path, plan="open-circuit")[0])
    design = labkit.plan(rig, duration=26)
    assert {run.breaker for run in design.plan.runs} == {"open"}
    assert "off the grid" in design.plan.instruction
    assert {"Tdo1", "S10"} <= set(design.parameters) <= {"Tdo1", "Tdo2", "S10", "S12"}
    assert broken(rig, design.plan) == set()
    assert all(take.usable for take in labkit.record(rig, design.plan, tmp_path / "runs", fast=True).takes)
    with pytest.raises(labkit.InputError, match="needs an actuator named Pm"):
        labkit.plan(rig, standard=True)


def test_a_data_sheet_may_be_a_dyr_file(tmp_path):
    (tmp_path / "study.dyr").write_text("1 'GENSAL' 1 5.0 0.05 0.1 3.0 0.0 1.2 0.8 0.3 0.2 0.12 0.1 0.4 /\n")
    design = labkit.plan(
        standard_rig().updated({"machine": None}), machine=tmp_path / "study.dyr", standard=True
    )
    values = {each.name: each.value for each in design.expected}
    assert [values[name] for name in ("Tdo1", "H", "xd", "xd2", "S12")] == pytest.approx(
        [5, 3, 1.2, 0.2, 0.4]
    )
    assert any("were assumed" in note and "xe = " in note for note in design.notes)


def test_data_sheet_is_converted_to_rig_base():
    rig = standard_rig().updated({"machine": None})
    sheet = {
        "nameplate": {"apparent_power": 2 * rig.nameplate.apparent_power},
        "machine": {"xd": 2.4, "xq": 1.6, "xd1": 0.6, "Tdo1": 5.0, "H": 1.5},
    }
    values = {each.name: each.value for each in labkit.plan(rig, machine=sheet, standard=True).expected}
    assert [values[name] for name in ("xd", "xq", "Tdo1", "H")] == pytest.approx([1.2, 0.8, 5, 3])


def test_a_safe_state_that_slips_is_found_though_the_rig_has_no_machine():
    field_first = [{"actuator": "Efd", "value": 0.1}, {"actuator": "Pm", "value": 0.0, "slew": 0.01}]
    rig = tight().updated({"machine": None, "safe_state": field_first, "actuators.Efd.minimum": 0.1})
    with pytest.raises(labkit.InputError, match="slips on the way to the safe state"):
        labkit.plan(rig, machine=SHEET | {"xq": 1.05, "Tdo1": 1.0}, standard=True)


def test_a_rig_that_still_has_the_example_machine_is_pointed_out():
    design = labkit.plan(standard_rig(), machine=SHEET, standard=True, duration=20)
    assert any("very different values of xd" in note for note in design.notes)


def test_a_longer_time_than_one_fit_uses_is_not_filled(monkeypatch):
    monkeypatch.setattr(_search, "_TRIALS", 1)
    design = labkit.plan(tight(), duration=3000)
    assert design.duration < 600
    assert any("takes only" in note for note in design.notes)


def test_the_command(cli, tmp_path):
    rig, _ = labkit.init(tmp_path)
    arguments = "plan", rig, "-o", tmp_path / "next.toml", "--duration", 20, "--parameters", "xq,H"
    result = json.loads(cli(*arguments, "--json").out)
    assert (result["parameters"], result["duration"] <= 20) == (["xq", "H"], True)
    assert result["expected"]["xq"]["low"] < 1.21 < result["expected"]["xq"]["high"]
    assert cli("check", rig, tmp_path / "next.toml").status == 0
    first = (tmp_path / "next.toml").read_bytes()
    assert "--force" in cli(*arguments).err
    assert "95% interval to expect" in cli(*arguments, "--force").out
    assert (tmp_path / "next.toml").read_bytes() == first
    assert "also an input" in cli("plan", rig, "-o", rig, "--force").err


def test_progress_can_cancel(tmp_path):
    def progress(stage, done):
        if done > 0.1:
            raise labkit.Cancelled

    with pytest.raises(labkit.Cancelled):
        labkit.plan(tight(), tmp_path / "plan.toml", duration=20, progress=progress)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"machine": None}, {}, "nothing is known of the machine"),
        ({}, {"parameters": ["xdd"]}, "cannot give 'xdd'. Did you mean 'xd'"),
        ({}, {"parameters": ["xd"], "standard": True}, "same for all parameters"),
        ({}, {"duration": 5}, "20 to 3600 s"),
        (BY_HAND, {"duration": 30}, "65 s or more"),
        ({}, {"duration": float("nan")}, "20 to 3600 s"),
        ({}, {"machine": {"xd": 1.2}}, "has no xq, xd1, Tdo1 and H"),
        ({}, {"machine": SalientPole(), "model": "model.json"}, "not both"),
        ({"limits.It": {"abort_above": 0.05}}, {}, "no room for a test.*limit on It"),
        ({"channels.vf": None}, {}, "sensors for the field voltage"),
        ({"actuators.Efd": None, "safe_state.1": None}, {}, "needs an actuator named Efd"),
        ({"backend": None}, {}, r"no \[backend\]"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(labkit.InputError, match=message):
        labkit.plan(tight().updated(changes), **options)


def test_a_model_must_be_physical_and_of_this_machine(linear_model, physical_model):
    with pytest.raises(labkit.InputError, match="a linear model has none"):
        labkit.plan(tight(), model=linear_model)
    with pytest.raises(labkit.InputError, match="belong together"):
        labkit.plan(tight().updated({"nameplate.frequency": 60.0}), model=physical_model)


def test_without_a_torque_sensor_each_run_holds_its_load():
    rig = tight().updated({"channels.torque": None})
    design = labkit.plan(rig, duration=26)
    assert {run.signals["Pm"].kind for run in design.plan.runs} == {"hold"}
    assert broken(rig, design.plan) == set()

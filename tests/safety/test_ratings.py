"""No example value passes as the user's, and the ratings bound what labkit does."""

import tomllib

import numpy as np
import pytest

import labkit
from labkit import InputError, Rig
from labkit.daq.config._init import rig_text
from sim_backend import SimulatedBench, standard_plan, standard_rig
from tests.daq.support import PLATE, enter_plate, hold, make_plan, make_rig, run
from tests.daq.test_manual import operate

MACHINE = {"kind": "salient-pole", "xd": 1.6, "xq": 1.0, "xd1": 0.3, "Tdo1": 0.3, "H": 0.2, "xe": 0.05}
RATED = {"nameplate.rated_field_voltage": 104.0}  # 2.6 pu
LIGHT_LOAD = make_plan(signals={"Pm": hold(0.2), "Efd": hold(1.5)})


@pytest.fixture
def hardware_rig(tmp_path):
    text = rig_text("daqmx").replace("offset = 0.0 }  # add", "scale = 300.0 }  # add")
    (path := tmp_path / "rig.toml").write_text(text, encoding="utf-8")
    enter_plate(path)
    return Rig.load(path)


def check_offline(rig, plan=LIGHT_LOAD):
    return labkit.check(rig, plan, hardware=False)


@pytest.mark.parametrize("kind", ["daqmx", "fpga"])
def test_a_hardware_template_states_nothing_about_the_machine(kind):
    table = tomllib.loads(rig_text(kind))
    assert (table["nameplate"], "machine" in table, "value" in table["safe_state"][1]) == ({}, False, False)
    assert table["limits"]["It"]["abort_above"] <= 1.5
    assert table["limits"]["It"]["warn_timeout"] <= 30  # IEC 60034-1 asks for 1.5 pu during 30 s
    assert table["limits"]["Vt"]["abort_above"] <= 1.15


def test_a_partial_machine_table_is_refused_before_anything_moves(tmp_path, hardware_rig):
    rig = standard_rig().updated({"machine": {"kind": "fourth-order", "xd": 2.6}}).updated({"name": "edited"})
    truth = standard_rig(xd=2.6, xq=2.4, xe=0.3)
    words = "[machine] lacks xq, xd1, Tdo1, H and xe"
    assert (
        words
        in check_offline(hardware_rig.updated({"machine": {"kind": "fourth-order", "xd": 2.6}}))
        .failures[0]
        .text
    )
    simulated = check_offline(rig, standard_plan())
    assert (simulated.passed, words in str(simulated)) == (True, True)
    result = run(
        tmp_path / "partial", rig, standard_plan(), bench=SimulatedBench(truth, fast=True), checks=False
    )
    assert (list(result.bench.history), "lacks xq" in result.message) == ([], True)
    filled = standard_rig(xd=2.6)  # what the example's values would have led to
    assert run(
        tmp_path / "filled", filled, standard_plan(), bench=SimulatedBench(truth, fast=True)
    ).bench.slipped


def test_a_saved_rig_keeps_exactly_the_stated_machine_values(hardware_rig):
    machine = {"kind": "fourth-order", "xd": 1.9, "xq": 1.21}  # xq happens to be the default
    assert tomllib.loads(hardware_rig.updated({"machine": machine}).to_toml())["machine"] == machine


def test_the_example_reactances_do_not_pass_for_another_rating(hardware_rig):
    example = tomllib.loads(rig_text("sim"))["machine"]
    assert (
        "those of labkit's example"
        in check_offline(hardware_rig.updated({"machine": example})).failures[0].text
    )
    notes = labkit.plan(standard_rig().updated({"nameplate.apparent_power": 3800.0}), standard=True).notes
    assert "labkit's example machine" in notes[0]
    assert not any("data sheet" in note for note in notes)


def test_check_names_each_value_that_it_assumes(hardware_rig):
    report = check_offline(hardware_rig.updated({"machine": MACHINE}))
    assert report.passed, report
    for words in ("within 25%", "xd2 = 0.22", "S10 = 0.1", "bus_voltage = 1.02", "rated 2.4 pu"):
        assert words in str(report)


def test_an_unknown_machine_gets_only_light_loads(hardware_rig):
    report = check_offline(hardware_rig)
    assert (report.passed, "weakest plausible machine (xd = xq = 3" in str(report)) == (True, True)
    heavy = make_plan(signals={"Pm": hold(0.8), "Efd": hold(2.3)})
    assert "state the machine's own values" in check_offline(hardware_rig, heavy).failures[0].text
    assert check_offline(hardware_rig.updated({"machine": MACHINE}), heavy).passed


def test_a_plan_must_hold_on_a_machine_that_is_weaker_than_its_data_sheet(tmp_path):
    rig, weaker = standard_rig(), standard_rig(xd=2.5, xq=1.5, xe=0.24, H=3.0)
    assert check_offline(rig, standard_plan()).passed
    weaker = weaker.updated({"backend.options.warming": 0.13, "backend.options.warming_time": 1.0})
    assert run(
        tmp_path / "standard", rig, standard_plan(), bench=SimulatedBench(weaker, fast=True)
    ).bench.slipped
    rig = rig.updated({"machine.uncertainty": 0.25})
    assert "within 25% of [machine]" in check_offline(rig, standard_plan()).failures[0].text
    scaled = labkit.plan(rig, standard=True).plan
    assert run(tmp_path / "scaled", rig, scaled, bench=SimulatedBench(weaker, fast=True)).runner.error is None


def test_real_hardware_needs_the_rated_excitation(hardware_rig):
    report = check_offline(hardware_rig.updated({"nameplate.rated_field_voltage": None}))
    assert "the rated excitation is unknown" in report.failures[0].text


def test_the_plate_value_is_not_accepted_as_the_field_base(hardware_rig):
    with pytest.raises(InputError, match="not the plate's value"):
        hardware_rig.updated({"nameplate.field_voltage": PLATE["rated_field_voltage"]})
    report = check_offline(hardware_rig.updated({"machine": MACHINE, "nameplate.field_voltage": 45.0}))
    assert "1.33 pu by [nameplate], but [machine] needs 2." in report.failures[0].text


@pytest.mark.parametrize("machine", [{}, {"machine": None}])
def test_a_wrong_field_base_shows_at_the_bench(tmp_path, machine):
    """The sensor's volts are right, and only the base is the plate's."""
    truth = make_rig(changes={"backend.options.Pm": 0.0, "backend.options.Efd": 1.3, "limits.Efd": None})
    rig = truth.updated({"nameplate.field_voltage": 40.0 * 2.29, "actuators.Efd.kind": "person"} | machine)
    result = run(tmp_path, rig, LIGHT_LOAD, bench=SimulatedBench(truth, fast=True))
    assert "Efd reads 0.57 pu" in result.message
    assert not result.bench.history


def test_no_set_point_or_safe_value_exceeds_the_rated_excitation(tmp_path):
    rig = make_rig(changes=RATED)
    with pytest.raises(InputError, match=r"exceeds the rated excitation of 2\.6"):
        rig.updated({"safe_state.1.value": 2.7})
    result = run(tmp_path / "plan", rig, checks=False)
    assert ("2.6, the rated excitation" in result.message, list(result.bench.history)) == (True, [])
    manual = operate(tmp_path / "manual", (0.1, "set", "Efd", 2.7), (1.0, "finish"), rig=rig)
    assert "outside 1.5 to 2.6 pu" in manual.bench.refusals[0]
    planned = labkit.daq.preview(rig, labkit.plan(rig, standard=True).plan)
    assert 2.5 < max(each["Efd"].max() for each in planned) <= 2.6


def test_the_lower_of_the_two_field_ratings_holds():
    assert make_rig(changes=RATED | {"nameplate.rated_field_current": 2.0}).nameplate.rated_excitation == 2.5


def test_the_rig_may_allow_more_than_the_rated_excitation(tmp_path):
    result = run(tmp_path, make_rig(changes=RATED | {"actuators.Efd.allow_above_rated": True}))
    assert (result.runner.error, result.commands("Efd")[:, 1].max()) == (None, 2.7)


def test_a_knob_that_stays_above_the_rated_excitation_ends_manual_control(tmp_path):
    rig = make_rig(changes=RATED | {"actuators.Efd.kind": "person"})
    result = operate(tmp_path, (0.1, "turn", "Efd", 3.0), (20.0, "finish"), rig=rig)
    assert "above the field's overload limit of 2.86, for more than 10 s" in result.message


@pytest.mark.parametrize(
    ("holds", "trip_time"), [([1.0, 1.5, 9.0], None), ([1.0, 9.0, 1.0], 3.0), ([1.0, 1.5, 0.5, 9.0], 3.55)]
)
def test_an_overload_trips_when_its_time_is_used_up(tmp_path, holds, trip_time):
    """A short dip below the bound does not restart the time. The rehearsal predicts the same."""
    limit = {"warn_above": 2.6, "warn_timeout": 2.0}
    rig = make_rig(changes={"limits.Efd": limit, "actuators.Efd.slew": 50.0})
    steps = {"kind": "steps", "values": [2.4, 2.8, 2.4, 2.8][: len(holds)], "hold": holds}
    plan = make_plan(signals={"Efd": steps}, duration=8.0)
    assert check_offline(rig, plan).passed == (trip_time is None)
    result = run(tmp_path, rig, plan, checks=False)
    times = [event.time - result.bench._cues["a"] for event in result.events("alarm")]
    assert times == pytest.approx([trip_time] * bool(trip_time), abs=0.11)


def test_check_warns_of_limits_that_protect_no_real_machine(hardware_rig):
    assert "for any time" not in str(check_offline(hardware_rig))
    report = check_offline(hardware_rig.updated({"limits": tomllib.loads(rig_text("sim"))["limits"]}))
    assert "let It stay above 1.2 pu" in str(report)
    assert "let Vt stay above 1.25 pu" in str(report)


@pytest.mark.parametrize(
    ("absent", "index", "signal", "start"),
    [
        ("Pm", 0, {"Efd": {"kind": "ramp", "start": 2.5, "end": 1.5}}, (0.85, 2.5)),
        ("Efd", 1, {"Pm": {"kind": "ramp", "start": 0.4, "end": 0.95}}, (0.4, 1.6)),
    ],
)
def test_a_rig_with_one_actuator_is_not_driven_past_its_stability_limit(
    tmp_path, absent, index, signal, start
):
    changes = {f"actuators.{absent}": None, f"safe_state.{index}": None}
    rig = make_rig(changes=changes | {"backend.options.Pm": start[0], "backend.options.Efd": start[1]})
    result = run(tmp_path, rig, make_plan(signals=signal, duration=10.0))
    assert "would be near the stability limit" in result.message
    assert np.abs(result.bench.truth("a")["delta"]).max() < np.pi / 2


def test_a_safe_state_that_breaks_a_limit_is_refused():
    rig = make_rig(changes={"limits.Vt": {"warn_above": 1.1, "warn_timeout": 10.0}})
    assert check_offline(rig).failures[0].text.startswith("In the safe state, Vt reached 1.1")


@pytest.mark.parametrize("edit", [{"xd": 2.0}, {"kind": "salient-pole"}, {"xd": 1.6, "xq": 1.0, "xd1": 0.3}])
def test_a_partly_edited_example_machine_is_refused(hardware_rig, edit):
    rig = hardware_rig.updated({"machine": tomllib.loads(rig_text("sim"))["machine"] | edit})
    assert "Tdo1 and xe in [machine] are those of labkit's example" in str(check_offline(rig))


def test_a_regulator_may_not_hold_the_field_above_its_rating(tmp_path):
    rig = standard_rig(regulated=True).updated({"nameplate.rated_field_voltage": 94.0})
    plan = make_plan(signals={"dVref": hold(0.05)}, duration=30.0)
    assert "overload limit" in run(tmp_path, rig, plan, checks=False).message


def test_the_rating_gives_a_plain_warning_no_timeout(tmp_path):
    rig = make_rig(changes=RATED | {"limits.Efd.warn_above": 2.4})
    assert run(tmp_path, rig, make_plan(signals={"Efd": hold(2.5)}, duration=15.0)).runner.error is None


def test_a_manual_move_is_rehearsed_from_beyond_a_timed_warning(tmp_path):
    limit = {"warn_above": 1.1, "abort_above": 1.16, "warn_timeout": 30.0}
    rig = make_rig(changes={"limits.Vt": limit, "safe_state.1.value": 1.6})
    result = operate(tmp_path, (0.1, "set", "Efd", 3.0), (1.0, "finish"), rig=rig)
    assert (result.runner.error, "above its abort limit" in result.bench.refusals[0]) == (None, True)

"""Signals that contradict each other, before the take-over and during a run."""

import numpy as np
import pytest

import labkit
from labkit import HardwareError
from sim_backend import SimulatedBench, standard_plan, standard_rig
from sim_backend._bench import SimulatedActuator
from tests.daq.support import hold, make_plan, make_rig, raw_volts, run
from tests.safety.bench import Trouble

BY_HAND = {"actuators.Pm.kind": "person"}
NO_CURRENTS = [{"kind": "unplugged", "target": name, "at": 4.0} for name in ("ia", "ib", "ic")]


@pytest.mark.parametrize("checks", [True, False])
@pytest.mark.parametrize("answer", [0.0, 2.2, 3.4])
def test_a_read_back_that_disagrees_with_the_measurement_is_refused(tmp_path, monkeypatch, checks, answer):
    monkeypatch.setattr(SimulatedActuator, "read", lambda self: answer if self._name == "Efd" else 0.4)
    words = f"The Efd actuator holds {answer:.2f} pu, but 2.50 is measured"
    assert words in labkit.check(make_rig()).failures[0].text
    result = run(tmp_path / "campaign", checks=checks)
    assert isinstance(result.runner.error, HardwareError)
    assert words in result.message
    assert (list(result.bench.history), list(tmp_path.iterdir())) == ([], [])


def test_a_small_disagreement_is_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(SimulatedActuator, "read", lambda self: 2.42 if self._name == "Efd" else 0.4)
    result = run(tmp_path)
    assert result.runner.error is None
    assert "The Efd actuator holds 2.42 pu" in result.campaign.notes[0]


def test_an_input_outside_its_actuators_range_is_not_taken_over(play):
    assert "outside its actuator's range" in play(changes={"backend.options.Efd": 3.2}, judged=False).message


def test_an_input_just_outside_its_range_is_written_inside_it(play):
    assert play(changes={"backend.options.Efd": 3.03}, judged=False).commands("Efd")[:, 1].max() <= 3.0


@pytest.mark.parametrize("at", [0.0, 1.0, 1.5, 1.85])
def test_a_torque_sensor_that_fails_just_before_the_take_over_is_not_its_starting_point(play, at):
    assert not play({"kind": "unplugged", "target": "torque", "at": at}, readable=False).bench.history


@pytest.mark.parametrize("load", [0.0, 0.75])
def test_three_currents_lost_together_blind_their_limits(play, load):
    result = play(*NO_CURRENTS, changes={"backend.options.Pm": load}, signals={"Pm": hold(load)})
    assert "channel ia fell to zero together with the other phases" in result.take.reason
    assert result.events("alarm")[0].time <= 4.0 + 0.1


@pytest.mark.parametrize("changes", [{}, {"channels.torque": None}, BY_HAND])
def test_currents_that_were_never_there_are_found_once_the_shaft_is_loaded(play, changes):
    faults = [fault | {"at": 0.0} for fault in NO_CURRENTS]
    assert "current sensors" in play(*faults, changes=changes | {"backend.options.Pm": 0.0}).message
    result = play(*faults, changes=changes | {"backend.options.Pm": 0.0, "backend.options.Efd": 1.5})
    assert result.take.outcome == "aborted"
    assert "current" in result.take.reason or "measurement of P" in result.take.reason


@pytest.mark.parametrize("changes", [{}, BY_HAND])
def test_a_torque_scale_that_is_half_too_large_gives_no_usable_campaign(tmp_path, changes):
    rig = standard_rig().updated({"channels.torque.scale": 12.0} | changes)
    bench = SimulatedBench(rig, fast=True)
    bench.prompt = lambda name, target, prompt=bench.prompt: prompt(name, target / 1.5)  # goes by the gauge
    result = run(tmp_path, plan=standard_plan(), bench=bench)
    assert "The torque sensor is the likely cause" in result.take.reason
    assert "local-3" in result.campaign.unfinished


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        (Trouble("gain", "torque", 4.0, 0.5), "The torque sensor is"),
        (Trouble("gain", "speed", 4.0, 0.5), "The speed sensor is"),
        (Trouble("gain", "vf", 4.0, 0.7), "The vf sensor is"),
        (Trouble("dropout", "Efd", 4.0, 1.9), "The Efd actuator is"),
        (Trouble("gain", "ia", 4.0, 1.7), "the current or voltage sensors are"),
    ],
)
def test_the_likely_cause_is_named(play, trouble, cause):
    result = play(troubles=[trouble], changes={"limits.speed": None})
    assert f"{cause} the likely cause" in result.take.reason


@pytest.mark.parametrize("changes", [{}, {"channels.torque": None}])
def test_a_drive_that_ignores_most_of_a_ramp_ends_the_run(play, changes):
    ramp = {"Pm": {"kind": "ramp", "start": 0.75, "end": 0.1, "lead": 0.0}}
    result = play(
        {"kind": "stuck_actuator", "target": "Pm", "at": 4.0}, signals=ramp, changes=changes, duration=15
    )
    assert "Pm does not follow its set point" in result.take.reason
    assert "The Pm actuator" in result.take.reason


def test_a_wrong_field_sensor_does_not_guide_a_person(play):
    signals = {"Efd": {"kind": "steps", "values": [2.5, 2.8], "hold": 2.0}}
    result = play(
        troubles=[Trouble("gain", "vf", 5.2, 0.6)], changes={"actuators.Efd.kind": "person"}, signals=signals
    )
    assert "no longer agrees with Efd" in result.take.reason
    assert result.runner.status.safe is False


def test_a_lost_field_current_spoils_the_run_and_stops_nothing(play):
    result = play({"kind": "unplugged", "target": "if", "at": 3.0, "duration": 4.0}, duration=10)
    assert (result.take.outcome, result.take.usable) == ("complete", False)
    assert "no longer agrees with Efd" in result.take.summary
    assert result.runner.status.ending.startswith("The plan has ended, but a is not usable.")


def test_a_lossy_machine_and_a_slow_drive_can_be_declared(tmp_path):
    def record(name, changes):
        rig = make_rig(changes={"backend.options.losses": 0.3, "backend.options.lags.Pm": 15.0} | changes)
        steps = {"Pm": {"kind": "steps", "values": [0.4, 0.9], "hold": [0.5, 9.0]}}
        return run(tmp_path / name, plan=make_plan(signals=steps, duration=9), rig=rig)

    assert "raise balance.losses" in record("plain", {}).message
    assert "slower than actuators.Pm.response = 2 s" in record("lossy", {"balance.losses": 0.35}).message
    declared = {"balance.losses": 0.35, "actuators.Pm.response": 15.0}
    assert record("both", declared).runner.error is None


@pytest.mark.parametrize("H", [1.0, 5.0, 9.0])
def test_large_swings_with_losses_and_lagging_sensors_are_no_contradiction(play, H):
    slow = {"gain": 0.03, "lag": 0.2}
    changes = {"machine.H": H, "backend.options.rough": True, "backend.options.losses": 0.1, "limits.P": None}
    changes |= {"backend.options.sensors": {"torque": slow, "vf": slow}, "backend.options.droop": 0.0}
    changes |= {
        "backend.options.warming": 0.25,
        "backend.options.warming_time": 60.0,
        "actuators.Pm.slew": 5.0,
    }
    signals = {
        "Pm": {"kind": "steps", "values": [0.75, 0.3, 0.5, 0.2], "hold": [3.1, 4.3]},
        "Efd": {"kind": "steps", "values": [2.5, 3.0, 2.2], "hold": 2.7},
    }
    result = play(changes=changes, signals=signals, duration=20, judged=False)
    assert (result.runner.error, result.take.flaws) == (None, ())
    assert np.ptp(result.campaign["a"]["P"] - result.campaign["a"]["Pm"]) > 0.5


BIG = {"nameplate.apparent_power": 15_000.0, "nameplate.poles": 6}


@pytest.mark.parametrize("machine", [{}, {"machine": None}])
def test_a_plan_that_must_clip_a_sensor_is_refused(machine):
    report = labkit.check(standard_rig().updated(BIG | machine), standard_plan(), hardware=False)
    assert report.bad_input
    assert any(
        "'local-3', the sensor torque would reach 13.8 V at Pm = 0.77" in each.text
        for each in report.failures
    )
    assert not any("'local-1'" in each.text for each in report.failures)


@pytest.mark.parametrize("channel", ["va", "ia", "vf", "if", "torque", "speed"])
def test_the_predicted_volts_are_those_that_the_bench_then_gives(clean, channel):
    peak = np.abs(
        raw_volts(clean.campaign.folder / "a.tdms")[:, list(make_rig().channels).index(channel)]
    ).max()
    for share, passes in ((0.9, False), (1.05, True)):
        rig = make_rig(changes={f"channels.{channel}.range": share * float(peak)})
        assert labkit.check(rig, make_plan(), hardware=False).passed == passes


def test_on_a_rig_without_actuators_a_contradiction_only_spoils_the_run(play):
    changes = {"actuators": {}, "safe_state": []}
    result = play({"kind": "unplugged", "target": "torque", "at": 3.0}, changes=changes, signals={})
    assert (result.runner.error, result.take.outcome) == (None, "complete")
    assert "electrical power is above shaft power" in result.take.summary


def test_a_run_that_comes_close_to_a_sensors_range_is_a_warning():
    rig = make_rig(changes={"channels.speed.range": 5.2})  # it gives 5 V
    report = labkit.check(rig, make_plan(), hardware=False)
    assert report.passed
    assert "speed would reach 5.01 V at speed = 1.00 pu, and may clip at 5.2 V" in str(report)


def test_without_a_speed_sensor_the_frequency_shows_a_machine_that_runs_away(play):
    changes = {"channels.speed": None, "limits": {"frequency": {"abort_above": 1.02}}}
    result = play(
        {"kind": "breaker_trip", "at": 4.0}, changes=changes | {"balance.losses": 1.0}, judged=False
    )
    assert "frequency reached" in result.take.reason

"""Benches with nothing wrong, whose losses and lags the rig does not declare."""

import pytest

import labkit
from sim_backend import standard_plan, standard_rig
from tests.daq.support import hold, make_plan, make_rig, run

SENSORS = ("va", "vb", "vc", "ia", "ib", "ic", "vf", "if", "torque", "speed")


def assert_usable_campaign(directory, rig):
    assert labkit.check(rig, standard_plan()).passed
    result = run(directory, rig, standard_plan())
    assert result.runner.error is None
    assert [take.summary for take in result.campaign.takes if not take.usable] == []
    assert not any("drive was disabled" in event.text for event in result.events("warning"))
    return result


@pytest.mark.parametrize("offset", [0.1, -0.1])
@pytest.mark.parametrize("load", [0.0, 0.3])
def test_a_small_lossy_machine_with_untared_sensors_completes_the_plan(tmp_path, offset, load):
    options = {
        "losses": 0.12,
        "offsets": dict.fromkeys(SENSORS, offset) | {"speed": 0.02},
        "warming": 0.12,
        "warming_time": 1.0,
        "Pm": load,
    }
    rig = standard_rig(kind="salient-pole", rough=True, H=0.14, ra=0.04, Tdo1=0.3).updated(
        {f"backend.options.{key}": value for key, value in options.items()}
        | {"nameplate.apparent_power": 3800.0, "actuators.Pm.kind": "person"}
    )
    assert_usable_campaign(tmp_path, rig)


@pytest.mark.parametrize(("name", "lag"), [("Pm", 2.5), ("Pm", 4.0), ("Efd", 2.0), ("Efd", 4.0)])
def test_a_slow_actuator_gives_usable_runs_and_its_lag_is_measured(tmp_path, name, lag):
    result = assert_usable_campaign(tmp_path, standard_rig().updated({f"backend.options.lags.{name}": lag}))
    assert result.campaign.takes[1].verdict.figures[f"{name} lag, s"] == pytest.approx(lag, rel=0.2)


@pytest.mark.parametrize("changes", [{}, {"backend.options.losses": 0.17, "backend.options.lags.Pm": 2.5}])
def test_a_rig_without_a_torque_sensor_gives_usable_runs(tmp_path, changes):
    assert_usable_campaign(tmp_path, standard_rig().updated({"channels.torque": None} | changes))


def test_check_predicts_losses_that_would_trip_a_rig_without_a_torque_sensor():
    rig = make_rig(changes={"channels.torque": None, "backend.options.losses": 0.4})
    assert "raise balance.losses" in labkit.check(rig).failures[0].text
    assert labkit.check(rig.updated({"balance.losses": 0.4})).passed


def test_check_names_a_speed_sensor_that_disagrees_with_the_frequency():
    report = labkit.check(make_rig(changes={"backend.options.offsets.speed": 0.1}))
    assert "speed is 1.020 pu, but the frequency is 1.000" in str(report)


@pytest.mark.parametrize("rough", [False, True])
def test_a_drive_that_ignores_a_small_dither_is_not_called_slow(tmp_path, rough):
    rig = make_rig({"kind": "stuck_actuator", "target": "Pm"}, changes={"backend.options.rough": rough})
    dither = {"kind": "random", "low": 0.37, "high": 0.43, "hold": [0.3, 1.0]}
    result = run(tmp_path, rig, make_plan(duration=20, signals={"Pm": dither, "Efd": hold(2.5)}))
    summary = result.campaign.takes[0].summary
    assert "as much as its set point" in summary
    assert "check the actuator" in summary


@pytest.mark.parametrize("lag", [2.0, 4.0])
def test_a_slow_field_that_waited_for_the_shaft_is_confirmed(tmp_path, lag):
    rig = make_rig(
        changes={"backend.options.Pm": 0.9, "backend.options.Efd": 3.0, "backend.options.lags.Efd": lag}
    )
    assert run(tmp_path, rig, make_plan(signals={"Pm": hold(0.9), "Efd": hold(3.0)})).runner.error is None

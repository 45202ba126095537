"""What is called safe, and the way there, with two things wrong at once. The `play` fixture judges too."""

import numpy as np
import pytest

import labkit
from tests.daq.support import hold, make_plan, make_rig
from tests.safety.bench import Trouble

BY_HAND = {"actuators.Pm.kind": "person", "actuators.Pm.options.timeout": 8.0}
WEAK_FIELD = {"safe_state.1.value": 1.3}
RAMP = {"Pm": {"kind": "ramp", "start": 0.75, "end": 0.9, "lead": 0.0}, "Efd": hold(2.5)}


def fault(kind, target="", at=4.0, **more):
    return {"kind": kind, "target": target, "at": at} | more


@pytest.mark.parametrize(
    ("kind", "changes"), [("failing_actuator", {}), ("stuck_actuator", {}), ("stuck_actuator", BY_HAND)]
)
def test_an_unplugged_torque_sensor_does_not_make_a_loaded_machine_safe(play, kind, changes):
    result = play(fault("unplugged", "torque"), fault(kind, "Pm"), changes=changes)
    assert result.runner.status.safe is False
    assert "Pm should be 0 pu and reads 0.00, but P is 0.75" in result.message


def test_a_person_is_not_shown_a_reading_that_another_sensor_contradicts(play):
    result = play(fault("unplugged", "torque"), fault("stuck_actuator", "Pm"), changes=BY_HAND)
    assert np.isnan(result.runner.status.measured["Pm"])
    assert result.runner.status.prompts[0].waiting


def test_an_actuator_whose_write_failed_is_not_confirmed_even_at_its_safe_value(play):
    signals = {"Pm": hold(0.3), "Efd": hold(2.29)}
    result = play(fault("failing_actuator", "Efd", at=5.0), signals=signals)
    assert result.bench.commands == {"Pm": 0.0, "Efd": 2.29}
    assert (
        "Efd should be 2.29 pu and reads 2.29, but was not set, as the Efd actuator failed" in result.message
    )


def test_a_set_point_that_was_accepted_is_no_proof_without_samples(play):
    result = play(fault("dropped_link"), fault("stuck_actuator", "Pm"))
    assert (result.bench.commands["Pm"], result.runner.status.safe) == (0.0, False)


def test_two_phases_are_enough_to_confirm_the_shaft(play):
    result = play(fault("nan", "ia"), fault("unplugged", "torque"), changes=BY_HAND)
    assert result.runner.status.safe


def test_a_lone_sensor_does_not_confirm_a_person(play):
    result = play(fault("stuck", "torque"), changes=BY_HAND)
    assert "channel torque is stuck" in result.take.reason
    assert "so a person cannot be guided" in result.take.reason
    assert "no second sensor is left" in result.message


def test_without_a_torque_sensor_the_shaft_is_confirmed_by_P(play):
    changes = {"channels.torque": None}
    assert "Pm = 0.00 pu (set; P = " in play(changes=changes).runner.status.ending
    assert "but P is 0.75" in play(fault("stuck_actuator", "Pm"), changes=changes).message


def test_an_input_without_any_sensor_is_said_to_be_read_back(play):
    result = play(changes={"channels.vf": None, "limits.Efd": None})
    assert "Efd = 2.29 pu (read back, not measured)" in result.runner.status.ending


@pytest.mark.parametrize("machine", [{}, {"machine": None}])
@pytest.mark.parametrize(
    ("kind", "changes"), [("failing_actuator", {}), ("stuck_actuator", {}), ("stuck_actuator", BY_HAND)]
)
def test_the_field_is_kept_up_while_the_shaft_is_loaded(play, kind, changes, machine):
    result = play(fault(kind, "Pm"), changes=WEAK_FIELD | changes | machine, signals=RAMP)
    assert result.bench.commands["Efd"] == 2.5
    assert "Efd should be 1.3 pu and is held until the shaft is unloaded" in result.message
    assert any("Efd is held" in event.text for event in result.events("warning"))


@pytest.mark.parametrize(("kind", "changes"), [("failing_actuator", {}), ("stuck_actuator", BY_HAND)])
def test_the_field_follows_once_the_shaft_is_unloaded_after_all(play, kind, changes):
    result = play(fault(kind, "Pm", at=5.0, duration=3.0), changes=WEAK_FIELD | changes, signals=RAMP)
    assert (result.runner.status.safe, result.bench.commands["Efd"]) == (True, 1.3)


def test_a_person_is_not_asked_to_lower_the_field_under_load(play):
    changes = WEAK_FIELD | {"actuators.Efd.kind": "person"}
    result = play(fault("failing_actuator", "Pm", at=5.0), changes=changes, signals=RAMP)
    assert [target for _, _, target in result.bench.prompts] == [2.5]


def test_the_field_waits_for_the_shaft_even_if_the_rig_puts_it_first(play):
    steps = [{"actuator": "Efd", "value": 1.3}, {"actuator": "Pm", "value": 0.0, "slew": 0.1}]
    assert play(changes={"safe_state": steps, "machine": None}).runner.status.safe


def test_a_field_that_is_too_weak_is_raised_without_waiting_for_its_turn(play):
    signals = {"Pm": hold(0.6), "Efd": hold(1.6)}
    result = play(fault("stuck_actuator", "Pm"), troubles=[Trouble("stop", at=6.0)], signals=signals)
    time, value = result.commands("Efd").T
    assert time[value > 2][0] < 6.5


@pytest.mark.parametrize("changes", [{}, BY_HAND])
def test_the_plan_does_not_lower_the_field_before_the_load_that_it_relies_on(play, changes):
    both = {"Pm": [0.9, 0.2], "Efd": [2.5, 1.3]}
    signals = {name: {"kind": "steps", "values": values, "hold": [3.0, 9.0]} for name, values in both.items()}
    changes = changes | {"backend.options.Pm": 0.9, "actuators.Pm.slew": 0.4, "actuators.Efd.slew": 0.5}
    changes["limits.Efd.abort_below"] = 1.0
    result = play(fault("stuck_actuator", "Pm"), changes=changes, signals=signals, duration=9)
    assert result.take.outcome == "aborted"
    assert not result.bench.slipped


def test_the_plan_does_not_raise_the_load_before_a_person_has_raised_the_field(play):
    changes = {"backend.options.Pm": 0.2, "backend.options.Efd": 1.4}
    changes |= {"actuators.Efd.kind": "person", "actuators.Efd.options.timeout": 8.0}
    result = play(
        fault("stuck_actuator", "Efd", at=0), changes=changes, signals={"Pm": hold(0.9), "Efd": hold(2.6)}
    )
    assert "Efd was not brought to 2.600" in result.message
    assert result.commands("Pm")[:, 1].max() < 0.7


def test_the_rehearsal_warns_of_a_safe_field_that_would_not_hold_the_load():
    rig = make_rig(changes=WEAK_FIELD | {"actuators.Efd.minimum": 1.3})
    for load, warned in ((0.3, False), (0.8, True)):
        report = labkit.check(rig, make_plan(signals={"Pm": hold(load), "Efd": hold(2.5)}), hardware=False)
        assert report.passed
        assert ("The safe field, Efd = 1.3, would not hold" in str(report)) == warned


@pytest.mark.parametrize("readable", [True, False])
def test_an_output_that_was_lost_does_not_climb_back(play, readable):
    result = play(troubles=[Trouble("reset", "Pm", 4.0, 0.0)], signals=RAMP, readable=readable)
    time, value = result.commands("Pm").T
    assert len(value[time > 4.0])
    assert value[time > 4.0].max() < 0.01


@pytest.mark.parametrize("readable", [True, False])
def test_a_drive_that_dropped_out_without_an_error_is_not_sent_its_old_set_point(play, readable):
    result = play(
        troubles=[Trouble("dropout", "Pm", 4.0, 0.0)], changes={"limits.P": None}, readable=readable
    )
    assert "The Pm actuator is the likely cause" in result.take.reason
    time, value = result.commands("Pm").T
    assert value[time > 4.0].max() < 0.01


@pytest.mark.parametrize("safe", [0.0, 0.2])
def test_with_nothing_to_go_by_a_failed_drive_is_sent_zero_at_once(play, safe):
    faults = fault("dropped_link"), fault("failing_actuator", "Pm", duration=1.0)
    result = play(*faults, readable=False, changes={"safe_state.0.value": safe})
    time, value = result.commands("Pm").T
    assert value[time > 4.0].tolist() == [0.0]


@pytest.mark.parametrize("stops", [(3.5, 3.5), (3.5, 4.5)])
def test_a_second_stop_ends_the_wait_for_a_person_at_any_moment(play, stops):
    troubles = [Trouble("stop", at=at) for at in stops]
    result = play(
        fault("stuck_actuator", "Pm", at=0), troubles=troubles, changes={"actuators.Pm.kind": "person"}
    )
    assert result.bench.time < stops[1] + 0.5
    assert result.runner.status.safe is False


def test_a_second_stop_does_not_cut_short_an_automatic_bench(play):
    result = play(troubles=[Trouble("stop", at=3.5), Trouble("stop", at=3.6)], changes=WEAK_FIELD)
    assert result.runner.status.safe


def test_a_person_who_is_overdue_with_the_field_does_not_end_the_shutdown(play):
    changes = {"actuators.Efd.kind": "person", "actuators.Efd.options.timeout": 3.0}
    result = play(fault("stuck_actuator", "Efd", at=0), changes=changes, signals={"Efd": hold(2.8)})
    assert (result.bench.commands["Pm"], result.runner.status.safe) == (0.0, False)


def test_samples_from_after_a_gap_confirm_the_state_but_are_not_stored(play):
    result = play(fault("overrun", at=6.0), changes=BY_HAND)
    assert result.runner.status.safe
    assert result.take.seconds == pytest.approx(6.0 - result.bench._cues["a"])


def test_a_lost_output_rises_to_a_safe_load_at_its_slew_limit(play):
    result = play(
        troubles=[Trouble("reset", "Pm", 4.0, 0.0)], signals=RAMP, changes={"safe_state.0.value": 0.2}
    )
    time, value = result.commands("Pm").T
    assert value[time > 4.0][[0, -1]].tolist() == [0.0, 0.2]


def test_P_alone_does_not_confirm_a_safe_load_that_is_not_there(play):
    changes = {"channels.torque": None, "channels.estop": {"kind": "digital"}, "safe_state.0.value": 0.2}
    assert play(fault("emergency_stop"), changes=changes | {"limits.P": None}).runner.status.safe is False


def test_a_step_that_raises_the_load_waits_for_the_field(play):
    changes = {"backend.options.Pm": 0.1, "backend.options.Efd": 1.3, "limits.Efd.abort_below": 1.0}
    changes |= {"safe_state.0.value": 0.8, "safe_state.1.value": 2.8, "machine": None}
    signals = {"Pm": hold(0.1), "Efd": hold(1.3)}
    result = play(fault("stuck_actuator", "Efd"), changes=changes, signals=signals)
    assert "Pm should be 0.8 pu and is held until the field is up" in result.message
    assert result.commands("Pm")[:, 1].max() == pytest.approx(0.1)
    assert play(changes=changes, signals=signals).runner.status.safe


def test_sampling_starts_again_once_the_link_is_back(play):
    result = play(fault("dropped_link", duration=4.0), changes=WEAK_FIELD)
    assert result.runner.status.safe
    assert 8.0 < result.commands("Efd")[result.commands("Efd")[:, 1] < 2.5][0, 0] < 10.5


CONTACTS = {f"channels.{name}": {"kind": "digital"} for name in ("breaker", "estop")}


def test_after_an_emergency_stop_nobody_is_waited_for(play):
    changes = CONTACTS | {"actuators.Efd.kind": "person"}
    result = play(fault("emergency_stop"), fault("stuck_actuator", "Efd"), changes=changes)
    assert result.bench.time < 12  # the person's timeout is 120 s


def test_off_the_grid_the_field_falls_although_the_drive_is_stuck(play):
    steps = [{"actuator": "Pm", "value": 0.0, "timeout": 0.5}, {"actuator": "Efd", "value": 1.3}]
    changes = CONTACTS | {"safe_state_off_grid": steps}
    result = play(fault("breaker_trip"), fault("stuck_actuator", "Pm"), changes=changes)
    assert (result.bench.commands["Efd"], result.runner.status.safe) == (1.3, False)


def test_a_lost_sensor_supply_is_not_taken_for_an_open_breaker(play):
    steps = [{"actuator": "Efd", "value": 1.3}, {"actuator": "Pm", "value": 0.0}]
    faults = [fault("unplugged", name) for name in ("ia", "ib", "ic", "breaker")]
    assert play(*faults, changes=CONTACTS | {"safe_state_off_grid": steps}).bench.commands["Efd"] == 2.29


@pytest.mark.parametrize(
    ("by_hand", "start", "end"), [("Efd", (0.85, 2.6), (0.2, 1.3)), ("Pm", (0.2, 1.3), (0.85, 2.6))]
)
def test_a_person_is_not_asked_to_get_ahead_of_a_slow_automatic_move(play, by_hand, start, end):
    changes = {"backend.options.Pm": start[0], "backend.options.Efd": start[1], "limits.Efd.abort_below": 1.0}
    changes[f"actuators.{by_hand}.kind"] = "person"
    result = play(changes=changes, signals={"Pm": hold(end[0]), "Efd": hold(end[1])}, move=15.0, duration=0.5)
    assert result.runner.error is None
    assert result.bench.prompts[0][0] > 6.0


def test_a_drive_that_stuck_and_was_then_reset_gets_no_step_up(play):
    signals = {"Pm": {"kind": "steps", "values": [0.75, 0.2], "hold": [1.0, 9.0]}}
    reset = Trouble("reset", "Pm", 6.0, 0.0)
    result = play(fault("stuck_actuator", "Pm", at=3.0), troubles=[reset], signals=signals, readable=False)
    time, value = result.commands("Pm").T
    assert value[time > 6.0].tolist() == [0.0]

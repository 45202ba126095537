"""A breaker that opens under load, on a rig without its contact. The `play` fixture judges too."""

import pytest

import labkit
from tests.daq.support import hold, make_plan, make_rig
from tests.safety.bench import Trouble

OPENING = {"kind": "breaker_trip", "at": 4.0}
NO_CURRENTS = [{"kind": "unplugged", "target": name, "at": 4.0} for name in ("ia", "ib", "ic")]
WEAK_FIELD = {"backend.options.Pm": 0.5, "backend.options.Efd": 1.6, "actuators.Efd.minimum": 1.0}
STEADY = {"Pm": hold(0.5), "Efd": hold(1.6)}
LOW_RANGE = {f"channels.{name}.range": 4.2 for name in ("va", "vb", "vc")}  # these clip at Vt = 1.35


def get_true_fields(result):
    return [Efd for time, _, Efd, _ in result.bench.states if time > 4.0]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"machine.Tdo1": 5.0},
        {"machine.H": 0.2, "machine.Kd": 0.5},
        {"backend.options.droop": 100.0},  # the speed hardly rises
        {"actuators.Efd.kind": "person"},
        {"channels.speed": None, "limits.speed": None},
        {"backend.options.offsets": dict.fromkeys(("ia", "ib", "ic"), 0.15)},
        {"limits": {"Efd": {"abort_above": 3.3}}},
        LOW_RANGE,
    ],
)
def test_the_field_only_falls_after_the_breaker_has_opened(play, changes):
    fields = get_true_fields(play(OPENING, changes=WEAK_FIELD | changes, signals=STEADY))
    assert max(fields) < 1.62
    assert fields[-1] == pytest.approx(1.0, abs=0.02)


def test_the_field_falls_although_the_drive_is_stuck(play):
    stuck = {"kind": "stuck_actuator", "target": "Pm", "at": 4.0}
    result = play(OPENING, stuck, changes=WEAK_FIELD, signals=STEADY)
    assert (result.bench.commands["Efd"], result.runner.status.safe) == (1.0, False)


def test_off_grid_steps_need_no_contact(play):
    steps = [{"actuator": "Pm", "value": 0.0}, {"actuator": "Efd", "value": 1.22}]
    changes = WEAK_FIELD | {"safe_state_off_grid": steps, "limits.speed": None}
    result = play(OPENING, changes=changes, signals=STEADY)
    assert "safe state off the grid" in result.runner.status.ending
    assert result.bench.commands["Efd"] == 1.22


def test_a_request_to_raise_the_field_is_withdrawn(play):
    changes = WEAK_FIELD | {"actuators.Efd.kind": "person", "machine.Tdo1": 5.0}
    result = play(OPENING | {"at": 2.2}, changes=changes, signals=STEADY | {"Efd": hold(2.8)})
    assert result.bench.prompts[0][1:] == ("Efd", 2.8)
    assert max(Efd for *_, Efd, _ in result.bench.states) < 1.62


@pytest.mark.parametrize("troubles", [[], [Trouble("gain", "vb", 3.9, 1.6)]])
def test_lost_current_sensors_leave_the_field_of_a_loaded_machine_alone(play, troubles):
    stuck = {"kind": "stuck_actuator", "target": "Pm", "at": 4.0}
    changes = WEAK_FIELD | {"limits.Vt": None}
    result = play(*NO_CURRENTS, stuck, troubles=troubles, changes=changes, signals=STEADY)
    assert get_true_fields(result) == pytest.approx([1.6] * len(get_true_fields(result)))
    assert "pu and is held" in result.message


def test_an_overvoltage_of_the_grid_holds_the_field(play):
    swell = {"kind": "sag", "depth": -0.4, "at": 4.0}
    result = play(swell, changes=WEAK_FIELD, signals=STEADY)
    assert max(get_true_fields(result)) < 1.61
    assert "held, as Vt is too high" in result.message


@pytest.mark.parametrize("kind", ["simulated", "person"])
def test_a_machine_that_floats_on_the_grid_still_reaches_its_safe_field(play, kind):
    changes = {"backend.options.Pm": 0.0, "backend.options.Efd": 1.02, "actuators.Efd.minimum": 1.0}
    result = play(changes=changes | {"limits.Efd": None, "actuators.Efd.kind": kind}, signals={})
    assert result.runner.status.safe
    assert get_true_fields(result)[-1] == pytest.approx(2.29, abs=0.05)


@pytest.mark.parametrize("at", [4.003, 4.011, 4.057])
def test_the_phase_jump_after_lost_samples_is_not_an_open_breaker(play, at):
    faults = [fault | {"at": at} for fault in (*NO_CURRENTS, {"kind": "overrun"})]
    result = play(*faults, changes=WEAK_FIELD, signals=STEADY)
    assert result.commands("Efd")[:, 1].min() >= 1.6


def test_a_field_supply_that_was_reset_is_not_written_back_up_in_an_overvoltage(play):
    reset = Trouble("reset", "Efd", 3.98, 1.5)
    result = play(OPENING, troubles=[reset], changes=WEAK_FIELD, signals=STEADY, readable=False)
    time, value = result.commands("Efd").T
    assert value[time > 4.0].max() < 1.5


@pytest.mark.parametrize("contact", [{}, {"channels.breaker": {"kind": "digital"}}])
@pytest.mark.parametrize(("start", "safe"), [(1.4, 1.4), (1.02, 1.5), (1.02, 2.29)])
def test_a_slow_machine_is_not_left_with_a_voltage_that_is_still_rising(play, start, safe, contact):
    changes = {"backend.options.Pm": 0.0, "backend.options.Efd": start, "safe_state.1.value": safe}
    changes |= {"actuators.Efd.minimum": 1.0, "machine.Tdo1": 10.0, "limits.Efd": None}
    result = play(OPENING, changes=changes | contact, signals={})
    assert result.bench.commands["Efd"] <= 1.02


@pytest.mark.parametrize(
    "changes",
    [
        dict.fromkeys(("limits.P", "limits.It", "channels.ia", "channels.ib", "channels.ic")),
        {"channels.torque": None, "backend.options.droop": 50.0},
    ],
)
def test_the_field_falls_on_a_rig_with_few_sensors(play, changes):
    assert play(OPENING, changes=WEAK_FIELD | changes, signals=STEADY).bench.commands["Efd"] == 1.0


def test_an_off_grid_field_that_gives_an_overvoltage_is_refused():
    steps = [{"actuator": "Pm", "value": 0.0}, {"actuator": "Efd", "value": 2.29}]
    report = labkit.check(make_rig(changes={"safe_state_off_grid": steps}), make_plan(), hardware=False)
    assert "In [[safe_state_off_grid]], give Efd a value near 1" in report.failures[0].text


def test_a_plan_does_not_raise_the_field_in_an_overvoltage(play):
    swell = {"kind": "sag", "depth": -0.3, "at": 3.0}
    signals = STEADY | {"Efd": {"kind": "steps", "values": [1.6, 2.8], "hold": 3.0}}
    result = play(swell, changes=WEAK_FIELD | {"limits.Vt": None}, signals=signals)
    assert "so the field must not be raised" in result.message
    assert max(get_true_fields(result)) < 1.61

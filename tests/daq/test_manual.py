"""Manual control, judged by what the simulated machine received."""

import numpy as np
import pytest

import labkit
from labkit.daq import Aborted, ManualRunner
from sim_backend import SimulatedBench
from tests.daq.support import SAFE, Result, make_plan, make_rig, run
from tests.daq.test_off_grid import plan_for, rig_for


class Operated(SimulatedBench):
    """Calls each action with the runner, at its time after the start of manual control.

    The action "turn" is a person who turns a knob without being asked.
    """

    def __init__(self, rig, actions):
        super().__init__(rig, fast=True, keep_truth=True)
        self.actions, self.began, self.refusals, self.held = list(actions), None, [], set()

    def read(self, samples):
        if self.began is None and self.runner.status.state == "manual":
            self.began = self.time
        while self.began is not None and self.actions and self.time >= self.began + self.actions[0][0]:
            _, method, *arguments = self.actions.pop(0)
            try:
                (self.prompt if method == "turn" else getattr(self.runner, method))(*arguments)
            except labkit.InputError as error:
                self.refusals.append(str(error))
        self.held.add(self.runner.status.waiting)
        return super().read(samples)


def operate(folder, *actions, rig=None, plan=None):
    bench = Operated(rig or make_rig(), actions)
    bench.runner = ManualRunner(bench.rig, plan or make_plan(), folder, fast=True, backend=bench)
    assert bench.runner.start().wait(300)
    return Result(bench.runner, bench)


def test_set_points_keep_their_slew_and_a_run_is_saved_like_any_other(tmp_path):
    run(tmp_path)
    result = operate(
        tmp_path,
        (0.5, "record_now"),
        (1.0, "set", "Pm", 0.55),
        (2.0, "set", "Efd", 2.7),
        (5.5, "end_run"),
        (6.0, "record_now", "check", "test"),
        (7.0, "finish"),
    )
    assert result.runner.error is None
    assert result.runner.status.ending.startswith(
        "Manual control has ended. The machine is in its safe state"
    )
    assert result.bench.commands == SAFE
    for name, actuator in result.bench.rig.actuators.items():
        steps = np.abs(np.diff(result.commands(name)[:, 1]))
        assert 0 < steps.max() <= actuator.slew * result.bench.rig.acquisition.block + 1e-9
    campaign = result.campaign
    assert [(take.name, take.role, take.outcome) for take in campaign.takes] == [
        ("a", "tune", "complete"),
        ("manual-1", "local", "complete"),
        ("check", "test", "complete"),
    ]
    assert (campaign.takes[1].usable, campaign.verify(), campaign.unfinished) == (True, [], ())
    assert campaign["manual-1"].duration == pytest.approx(5.0, abs=0.1)
    assert result.bench.truth("manual-1")["Pm"][[0, -1]] == pytest.approx([0.4, 0.55], abs=0.01)


def test_what_is_refused_moves_nothing(tmp_path):
    rig = make_rig(changes={"actuators.Efd.minimum": 0.3, "limits.Efd.abort_below": 0.4})
    result = operate(
        tmp_path,
        *((0.1, "set", "Pm", value) for value in (5.0, float("nan"))),
        (0.1, "set", "Efd", 0.35),
        (0.1, "set", "Efd", 0.45),
        (0.1, "set", "Pn", 0.3),
        *((0.1, "record_now", name) for name in ("A", "no/file")),
        (1.0, "finish"),
        (1.0, "set", "Pm", 0.5),
        rig=rig,
    )
    expected = [
        "outside",
        "outside",
        "outside 0.4 to 3 pu (14 V, against 16 V to 120 V)",
        "stability",
        "Did you mean 'Pm'",
        "already",
        "name a file",
        "not in manual",
    ]
    assert [words in text for words, text in zip(expected, result.bench.refusals, strict=True)] == [True] * 8
    assert min(each.time for each in result.bench.history) >= result.bench.began + 1.0
    assert not result.campaign.takes


@pytest.mark.parametrize("recording", [False, True])
def test_a_limit_ends_it_in_the_safe_state_and_keeps_the_samples(tmp_path, monkeypatch, recording):
    monkeypatch.setattr("labkit.daq.running._manual.rehearse_move", lambda *_, **__: "")  # a poor data sheet
    rig = make_rig(changes={"limits.P": {"abort_above": 0.6}})
    actions = [(0.1, "record_now")] * recording + [(0.5, "set", "Pm", 0.7), (20.0, "finish")]
    result = operate(tmp_path, *actions, rig=rig)
    assert isinstance(result.runner.error, Aborted)
    assert "abort limit" in result.message
    assert (result.bench.commands, result.take.outcome) == (SAFE, "aborted")
    assert result.campaign.load(result.take)["P"].max() > 0.6


def test_stop_goes_to_the_safe_state(tmp_path):
    result = operate(tmp_path, (0.1, "record_now"), (0.2, "set", "Pm", 0.7), (0.5, "stop"), (20.0, "finish"))
    assert (result.bench.commands, result.take.outcome, result.runner.status.safe) == (SAFE, "stopped", True)


def by_hand(*names, **changes):
    return make_rig(changes={f"actuators.{name}.kind": "person" for name in names} | changes)


def level(result, signal, time):
    truth = result.bench.truth("manual-1")
    return np.interp(time, truth.time, truth[signal])


def test_a_person_is_asked_for_each_set_point_and_may_then_turn_the_knob(tmp_path):
    result = operate(
        tmp_path,
        (0.0, "record_now"),
        (0.1, "set", "Pm", 0.6),
        (5.0, "set", "Pm", 0.63),  # within the tolerance of the last one
        (9.0, "turn", "Pm", 0.3),
        (14.0, "set", "Pm", 0.63),
        (19.0, "finish"),
        rig=by_hand("Pm", "Efd"),
    )
    assert (result.runner.error, result.runner.status.safe, result.take.usable) == (None, True, True)
    asked = [event.text.split()[3] for event in result.events("prompt") if "NOW" not in event.text]
    assert asked == ["0.600", "0.630", "0.630"]
    times, wanted = [4.9, 8.9, 13.9, 18.9], [0.6, 0.63, 0.3, 0.63]
    assert level(result, "Pm", times) == pytest.approx(wanted, abs=0.012)
    stored = result.campaign["manual-1"]
    assert np.interp(times, stored.time, stored["Pm_cmd"]) == pytest.approx(wanted, abs=0.05)
    assert result.bench.commands == pytest.approx(SAFE, abs=0.02)


@pytest.mark.parametrize(
    ("knob", "turned", "other", "asked", "start"),
    [("Pm", 0.9, "Efd", 1.6, 2.5), ("Efd", 1.6, "Pm", 0.8, 0.4)],
)
def test_a_move_is_judged_by_where_the_knob_is(tmp_path, knob, turned, other, asked, start):
    actions = (0.0, "record_now"), (0.1, "turn", knob, turned), (5.0, "set", other, asked), (7.0, "finish")
    result = operate(tmp_path, *actions, rig=by_hand(knob))
    (refusal,) = result.bench.refusals
    assert "near its stability limit" in refusal
    assert level(result, other, 6.9) == pytest.approx(start, abs=0.01)
    assert (result.runner.error, result.bench.slipped) == (None, False)


def test_the_load_waits_for_a_slow_hand_on_the_field_and_says_so(tmp_path):
    slow = {"kind": "stuck_actuator", "target": "Efd", "run": "manual-1", "duration": 4.0}
    rig = by_hand("Efd", **{"backend.options.Efd": 1.6, "backend.options.faults": [slow]})
    actions = (0.0, "record_now"), (0.1, "set", "Efd", 2.8), (0.2, "set", "Pm", 0.8), (10.0, "finish")
    result = operate(tmp_path, *actions, rig=rig)
    assert (result.bench.refusals, result.runner.error, result.bench.slipped) == ([], None, False)
    assert level(result, "Pm", [3.9, 9.9]) == pytest.approx([0.4, 0.8], abs=0.01)
    assert result.bench.held == {"", "Pm is held until the field is up, or a pole could slip."}


@pytest.fixture(params=[True, False], ids=["rehearsed", "unguarded"])
def rehearsed(request, monkeypatch):
    """Without the rehearsal, each test shows that its moves really do slip a pole."""
    if not request.param:
        monkeypatch.setattr("labkit.daq.running._manual.rehearse_move", lambda *_, **__: "")
    return request.param


def test_a_step_whose_swing_would_slip_a_pole_is_refused(tmp_path, rehearsed):
    """The machine can rest at this load, but not reach it in one step."""
    quick = {"backend.options.Pm": 0.0, "backend.options.Efd": 2.29, "actuators.Pm.slew": 8.0}
    result = operate(tmp_path, (0.1, "set", "Pm", 0.88), (3.0, "finish"), rig=make_rig(changes=quick))
    assert result.bench.slipped != rehearsed
    assert ["a pole slips" in text for text in result.bench.refusals] == [True] * rehearsed


@pytest.mark.parametrize("changes", [{}, {"channels.torque": None}, {"machine.H": 4.0}])
def test_moves_in_resonance_with_the_rotor_are_refused(tmp_path, rehearsed, changes):
    rig = make_rig(changes={"backend.options.Pm": 0.3, "backend.options.Efd": 1.6} | changes)
    moves = [(0.1 + 0.7 * index, "set", "Pm", (0.6, 0.3)[index % 2]) for index in range(20)]
    result = operate(tmp_path, (0.0, "record_now"), *moves, (20.0, "finish"), rig=rig)
    assert result.bench.slipped != rehearsed
    if rehearsed:
        assert result.runner.error is None
        assert "wait: the rotor may swing by" in result.bench.refusals[0]
        assert result.commands("Pm")[:, 1].max() == 0.6


def test_a_load_step_is_refused_while_the_field_flux_is_still_building(tmp_path, rehearsed):
    slow = {"machine.Tdo1": 12.0, "machine.xd1": 1.2, "actuators.Pm.slew": 8.0, "backend.options.Pm": 0.1}
    rig = make_rig(changes=slow | {"backend.options.Efd": 1.5, "limits.P": None, "limits.speed": None})
    actions = (0.1, "set", "Efd", 3.0), (0.6, "set", "Pm", 0.8), (5.0, "finish")
    assert operate(tmp_path, *actions, rig=rig).bench.slipped != rehearsed


def test_without_a_machine_table_only_loads_that_any_machine_holds_are_accepted(tmp_path):
    actions = (0.1, "set", "Pm", 0.5), (4.0, "set", "Pm", 0.7), (5.0, "finish")
    result = operate(tmp_path, *actions, rig=make_rig(changes={"machine": None}))
    assert (len(result.bench.refusals), result.commands("Pm")[:, 1].max()) == (1, 0.5)


@pytest.mark.parametrize("kind", ["simulated", "person"])
def test_off_the_grid_the_field_sets_the_voltage_and_ends_at_rated_voltage(tmp_path, kind):
    rig = rig_for("open-circuit").updated({"actuators.Efd.kind": kind})
    actions = (0.0, "record_now"), (0.1, "set", "Efd", 0.5), (10.0, "finish")
    result = operate(tmp_path, *actions, rig=rig, plan=plan_for("open-circuit"))
    assert (result.runner.error, result.runner.status.safe, result.take.usable) == (None, True, True)
    assert level(result, "Vt", 9.9) == pytest.approx(0.5, abs=0.02)
    assert result.bench.commands["Efd"] == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize("plan", ["open-circuit", "standard"])
def test_off_the_grid_a_field_that_gives_an_overvoltage_is_refused(tmp_path, plan):
    """Also if the plan does not say that the breaker is open."""
    rig = rig_for("open-circuit").updated({"machine": {"kind": "fourth-order"}})  # it does not saturate
    actions = (0.0, "record_now"), (0.1, "set", "Efd", 1.6), (0.5, "set", "Efd", 1.15), (2.0, "finish")
    result = operate(tmp_path, *actions, rig=rig, plan=plan_for(plan))
    (refusal,) = result.bench.refusals
    assert "Vt reached 1.6 pu" in refusal
    assert result.runner.error is None
    assert result.bench.truth("manual-1")["Vt"].max() == pytest.approx(1.15, abs=0.01)


def test_a_step_of_the_field_alone_is_a_usable_run(tmp_path):
    """On no load, P does not move at all."""
    actions = (0.0, "record_now"), (0.5, "set", "Efd", 2.0), (2.0, "finish")
    result = operate(tmp_path, *actions, rig=make_rig(changes={"backend.options.Pm": 0.0}))
    assert np.ptp(result.bench.truth("manual-1")["P"]) < 1e-3
    assert result.take.usable, result.take.summary


def test_a_plan_for_an_open_breaker_refuses_manual_control_on_the_grid(tmp_path):
    rig = rig_for("load-rejection", Efd=1.4)
    result = operate(tmp_path, (0.1, "finish"), rig=rig, plan=plan_for("open-circuit"))
    assert "needs an open breaker" in result.message
    assert not result.bench.history

"""The standard tests off the grid, judged by the simulator's true state."""

import numpy as np
import pytest

import labkit
from labkit import Plan, Rig
from labkit.daq.config._init import PLANS, plan_text, rig_text
from labkit.errors import HardwareError, InputError
from sim_backend import SimulatedBench, simulate_campaign, standard_rig
from tests.daq.support import enter_plate, run


def rig_for(plan, **options):
    return Rig.parse(rig_text("sim", plan)).updated({f"backend.options.{k}": v for k, v in options.items()})


def plan_for(name, changes=None):
    return Plan.parse(plan_text(name)).updated(changes or {})


def failures(rig, plan):
    return " ".join(finding.text for finding in labkit.check(rig, plan, hardware=False).failures)


@pytest.mark.parametrize("name", PLANS[1:])
def test_each_plan_records_on_a_rough_bench_and_ends_at_rated_voltage(tmp_path, name):
    result = run(tmp_path, rig_for(name, rough=True), plan := plan_for(name))
    assert result.runner.error is None
    assert [take.usable for take in result.campaign.takes] == [True] * len(plan.runs)
    assert result.events("prompt")[0].text == plan.instruction
    assert all("ia, ib and ic are near zero" in event.text for event in result.events("warning"))
    assert result.runner.status.safe
    assert result.bench.commands["Efd"] == 1.0
    for each in plan.runs:
        truth = result.bench.truth(each.name)
        assert truth["id"][-1] == 0
        assert truth["Vt"].max() < 1.22
        assert np.abs(truth["dw"]).max() < 0.005


def test_the_command_writes_the_files_and_the_curve_shows_the_saturation(cli, tmp_path):
    assert cli("init", tmp_path, "--plan", "open-circuit").status == 0
    files = tmp_path / "rig.toml", tmp_path / "plan.toml"
    assert "Before you record: The machine must be off the grid" in cli("check", *files).out
    curve = simulate_campaign(*files).runs["curve-up"]
    Ifd, Vt = (curve[name].reshape(9, -1)[:, -500:].mean(axis=1) for name in ("Ifd", "Vt"))
    assert np.interp([0.5, 1.1], Ifd, Vt) == pytest.approx([0.5, 1.0], abs=0.005)
    assert "Did you mean 'open-circuit'?" in cli("init", tmp_path / "b", "--plan", "open_circuit").err


@pytest.mark.parametrize("kind", ["daqmx", "fpga"])
def test_a_real_bench_gets_no_shaft_actuator_and_a_field_near_rated_voltage(tmp_path, kind):
    text = rig_text(kind, "field-steps").replace("offset = 0.0 }  # add", "scale = 1.0 }  # add")
    (path := tmp_path / "rig.toml").write_text(text, encoding="utf-8")
    enter_plate(path)
    rig = Rig.load(path)
    assert {name: (each.minimum, each.maximum) for name, each in rig.actuators.items()} == {"Efd": (0.1, 1.6)}
    assert (rig.machine, [step.value for step in rig.safe_state]) == (None, [1.0])


def test_a_person_opens_the_breaker_when_asked_and_the_recording_shows_xd(tmp_path):
    rig = rig_for("load-rejection").updated({"machine.S10": 0, "machine.S12": 0})
    result = run(tmp_path, rig, plan_for("load-rejection"))
    assert result.events("prompt")[-1].text.startswith("Open the breaker.")
    recorded = result.campaign["rejection"]
    opened = recorded.time[(recorded["It"] < 0.05).argmax()]
    assert 3.5 < opened < 4
    assert recorded.duration - opened > 10
    before, after = recorded.between(0, 3), recorded.between(12, 13)
    assert (before["Vt"].mean() - after["Vt"].mean()) / before["It"].mean() == pytest.approx(1.4, rel=0.01)


def test_a_field_that_is_turned_by_hand(tmp_path):
    rig = rig_for("field-steps").updated({"actuators.Efd.kind": "person"})
    result = run(tmp_path, rig, plan_for("field-steps", {"runs.1": None}))
    assert (result.runner.error, result.take.usable) == (None, True)
    assert any(event.text.startswith("Set Efd to 0.700") for event in result.events("prompt"))


class Absent(SimulatedBench):
    def prompt(self, signal, target):
        pass


def test_if_nobody_opens_the_breaker_the_request_is_withdrawn(tmp_path):
    bench = Absent(rig_for("load-rejection"), fast=True)
    result = run(tmp_path, plan=plan_for("load-rejection"), bench=bench)
    assert "not opened within 120 s" in result.message
    assert result.events("prompt")[-1].text == "Leave the breaker as it is."
    assert (bench.commands["Efd"], bench.slipped, result.runner.status.prompts) == (1.0, False, ())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"Pm": 0.18}, "must not be opened at P = 0.18"), ({"breaker": "open"}, "no load to reject")],
)
def test_nobody_is_asked_to_open_it_under_load_or_with_no_current(tmp_path, options, message):
    result = run(tmp_path, rig_for("load-rejection", **options), plan_for("load-rejection"))
    assert message in result.message
    assert not any(event.text.startswith("Open the breaker") for event in result.events("prompt"))
    assert result.bench.commands["Efd"] == 1.0


def test_a_closed_breaker_that_carries_current_is_refused_untouched(tmp_path):
    result = run(tmp_path, rig_for("open-circuit", breaker="closed", Efd=1.5), plan_for("open-circuit"))
    assert isinstance(result.runner.error, HardwareError)
    assert "needs an open breaker" in result.message
    assert not result.bench.history


def test_a_closed_breaker_with_no_current_is_found_before_the_field_is_low(tmp_path):
    result = run(tmp_path, rig_for("open-circuit", breaker="closed", Efd=1.14), plan_for("open-circuit"))
    assert "needs an open breaker" in result.message
    assert result.commands("Efd")[:, 1].min() > 0.85
    assert (result.bench.commands["Efd"], result.bench.slipped) == (1.0, False)


def test_less_saturation_than_the_rig_says_trips_the_voltage_limit(tmp_path):
    rig = rig_for("open-circuit")
    bench = SimulatedBench(rig.updated({"machine.S10": 0, "machine.S12": 0}), fast=True, keep_truth=True)
    result = run(tmp_path, rig, plan_for("open-circuit"), bench=bench)
    assert "Vt reached" in result.message
    Vt = bench.truth("curve-up")["Vt"]
    assert Vt.max() < 1.32
    assert Vt[-1] < 1.1


def test_a_breaker_that_trips_by_itself_ends_the_run(tmp_path):
    rig = rig_for("load-rejection", faults=[{"kind": "breaker_trip", "run": "rejection", "at": 1.0}])
    result = run(tmp_path, rig, plan_for("load-rejection"))
    assert "an open breaker" in result.take.reason
    assert result.bench.commands["Efd"] == 1.0


def test_the_rehearsal_sees_an_overvoltage_in_a_run_and_in_the_safe_state():
    rig = rig_for("load-rejection").updated({"actuators.Efd.maximum": 3, "limits.Efd": None})
    assert not failures(rig, plan_for("load-rejection"))
    rig = rig.updated({"machine.S10": 0, "machine.S12": 0})
    assert "Vt reached 1.5 " in failures(rig, plan_for("load-rejection", {"runs.0.signals.Efd.value": 1.5}))
    assert "give Efd a value near 1" in failures(
        rig.updated({"safe_state.0.value": 2.29}), plan_for("load-rejection")
    )


def test_plans_and_rigs_that_do_not_go_together():
    rig, plan = rig_for("field-steps"), plan_for("field-steps")
    assert "no Pm actuator" in failures(standard_rig(), plan)
    assert "limits.Vt.abort_above" in failures(rig.updated({"limits.Vt": None}), plan)
    blind = {f"channels.i{phase}": None for phase in "abc"} | {"limits.It": None, "limits.P": None}
    assert "must measure It" in failures(rig.updated(blind), plan)
    assert "has left it open" in failures(rig, plan.updated({"runs.1.breaker": None}))
    with pytest.raises(InputError, match="open_at needs a closed breaker"):
        plan.updated({"runs.0.open_at": 1})

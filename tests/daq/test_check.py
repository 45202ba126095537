import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import labkit
from labkit import InputError
from sim_backend import SimulatedBench
from tests.daq.support import hold, make_plan, make_rig, run

SLIP = {"Pm": {"kind": "steps", "values": [0.4, 1.0], "hold": 0.5}, "Efd": hold(1.5)}


def failures(*arguments, **options):
    return "\n".join(finding.text for finding in labkit.check(*arguments, **options).failures)


def fault(kind, target):
    return {"kind": kind, "target": target}


def test_a_sound_bench_passes_and_nothing_is_sent(monkeypatch):
    monkeypatch.setattr(SimulatedBench, "command", lambda *_: pytest.fail("an output was changed"))
    report = labkit.check(make_rig(), make_plan("a", "b"))
    assert {finding.level for finding in report.findings} == {"pass"}
    assert report.duration == 6.0


@pytest.mark.parametrize(
    ("faults", "changes", "message"),
    [
        ([fault("stuck", "vf")], {}, "Channel vf is stuck"),
        ([fault("railed", "torque")], {}, "Channel torque is railed"),
        ([fault("unplugged", "vb")], {}, "Channel vb is dead"),
        ([fault("noisy", "ia")], {}, "Channel ia is noisy"),
        ([fault("nan", "speed")], {}, "Channel speed is not a number"),
        ([fault("reversed", "ic")], {}, "The sensor of ic is reversed"),
        ([fault("reversed", "ic")], {"channels.ib": None}, "one of ia and ic is reversed"),
        ([fault("reversed", "vf")], {}, "Negate the scale of vf"),
        ([fault("reversed", name) for name in ("ia", "ib", "ic")], {}, "The currents may be reversed"),
        ([fault("failing_actuator", "Efd")], {}, "actuators.Efd: The simulated Efd supply does not answer"),
        ([{"kind": "dropped_link"}], {}, "was lost"),
        ([], {"channels.ia.source": "ib", "channels.ib.source": "ia"}, "phases ia, ib and ic are swapped"),
        ([], {"channels.va.source": "vc", "channels.vc.source": "va"}, "phases va, vb and vc are swapped"),
        (
            [],
            {"channels.ia.source": "ib", "channels.ib.source": "ic", "channels.ic.source": "ia"},
            "power is",
        ),
        ([], {"channels.ia.scale": 8.0}, "not a balanced set"),
        ([], {"channels.torque.scale": 4.0}, "Electrical power is above shaft power"),
        ([], {"channels.ia.source": "iaa"}, "no sensor 'iaa'"),
        ([], {"backend.kind": "daqmxx"}, "Did you mean 'daqmx'?"),
        ([], {"backend.options.sed": 1}, "backend.options: unknown key 'sed'"),
        ([], {"backend.options.running": False}, "Is the machine running"),
    ],
)
def test_each_problem_at_the_bench_is_named(faults, changes, message):
    assert message in failures(make_rig(*faults, changes=changes))


@pytest.mark.parametrize("frequency", [50, 60])
def test_sound_wiring_raises_no_alarm_at_any_load(frequency):
    for Pm, Efd in ((0, 1.5), (0, 3.0), (0.3, 2.0), (0.9, 2.8)):
        changes = {"backend.options.Pm": Pm, "backend.options.Efd": Efd, "nameplate.frequency": frequency}
        assert failures(make_rig(changes=changes)) == ""


def test_every_problem_is_reported_at_once(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    rig = make_rig(fault("railed", "vf"), fault("reversed", "ia"), changes={"backend.options.clock": 3100})
    report = labkit.check(rig, make_plan(signals=SLIP | {"Vf": hold(1)}))
    assert [finding.topic for finding in report.failures] == ["wiring", "wiring", "plan", "rehearsal", "disk"]
    assert "1033.333 Hz, not the 1000 Hz" in str(report)


def test_a_rig_for_converting_files_passes_until_it_is_given_a_plan():
    rig = make_rig(changes={"backend": None})
    assert labkit.check(rig).passed
    assert "no [backend] table" in failures(rig, make_plan())


def test_both_files_are_read_even_if_one_is_wrong(tmp_path):
    assert len(labkit.check(tmp_path / "rig.toml", tmp_path / "plan.toml").failures) == 2


@pytest.mark.parametrize(
    ("signals", "changes", "message"),
    [
        (SLIP, {}, "a pole slips at"),
        ({"Pm": hold(1.0), "Efd": hold(1.5)}, {}, "a pole slips at once"),
        ({"Pm": hold(0.7)}, {"limits.P": {"abort_above": 0.6}}, "P reached 0.7 pu, above its abort limit"),
        ({"Pm": hold(1.2)}, {}, "the actuator only 0 to 1"),
        ({"Pm": {"kind": "chirp", "low": 0.3, "high": 0.4, "frequencies": [1, 20]}}, {}, "20 Hz is too fast"),
        ({"Pm": {"kind": "csv", "file": "absent.csv", "column": "Pm"}}, {}, "absent.csv"),
        (
            {"Pm": hold(0.9), "Efd": hold(2.8)},
            {"safe_state": [{"actuator": "Efd", "value": 1.5}, {"actuator": "Pm", "value": 0, "slew": 0.02}]},
            "slips on the way to the safe state",
        ),
    ],
)
def test_a_plan_that_would_do_harm_is_refused_before_anything_moves(tmp_path, signals, changes, message):
    rig, plan = make_rig(changes=changes), make_plan(signals=signals)
    assert message in failures(rig, plan, hardware=False)
    result = run(tmp_path / "campaign", rig, plan)
    assert isinstance(result.runner.error, InputError)
    assert (result.bench.time, list(tmp_path.iterdir())) == (0, [])


def test_the_rehearsal_foresees_what_the_bench_then_does(clean):
    peak = clean.bench.truth("a")["P"].max()
    for margin, passes in ((0.02, True), (-0.02, False)):
        rig = make_rig(changes={"limits.P": {"abort_above": peak + margin}})
        assert labkit.check(rig, make_plan(), hardware=False).passed == passes


def test_a_plan_that_cannot_be_rehearsed_says_so():
    assert "WARN  rehearsal  The plan was not rehearsed" in str(
        labkit.check(make_rig(changes={"machine": None}), make_plan())
    )


class Static:
    """A model without memory: P = 2 Pm and Q = 0.3."""

    inputs, outputs, rate = ("Pm", "Efd", "Vt"), ("P", "Q"), 20.0

    def __init__(self):
        self.units, self.dynamics = {}, self
        self.trained_range = {"Pm": (0.0, 0.3), "Efd": (2.0, 3.0), "Vt": (1.0, 1.2)}

    def steady_state(self, u):
        return np.zeros(1)

    def step(self, x, u):
        return x, np.array([2 * u[0], 0.3])


def test_a_model_is_rehearsed_in_closed_loop_with_the_line():
    report = str(
        labkit.check(make_rig(), make_plan(signals={"Pm": hold(0.4)}), model=Static(), hardware=False)
    )
    # VB^2 Vt^2 = (Vt^2 - xe Q)^2 + (xe P)^2
    Vt = np.sqrt(np.roots([1, -2 * 0.193 * 0.3 - 1.02**2, 0.193**2 * (0.8**2 + 0.3**2)]).max())
    assert f"P 0.80 to 0.80, Q 0.30 to 0.30, Vt {Vt:.2f} to {Vt:.2f}" in report
    assert "the trained range does not cover Pm" in report
    plan = make_plan(signals={"Pm": hold(0.8)})
    assert "On the model, in the run 'a', P reached 1.6" in failures(make_rig(), plan, model=Static())


def test_an_identified_model_can_be_rehearsed_on(cli, clean, files, tmp_path):
    labkit.identify(clean.campaign, method="linear", order=3).save(tmp_path / "model.json")
    outcome = cli("check", *files(), "--model", tmp_path / "model.json", "--offline")
    assert "PASS  rehearsal  On the model" in outcome.out
    rig = make_rig(changes={"limits.P": {"abort_above": 0.5}})
    assert cli("check", *files(rig), "--model", tmp_path / "model.json", "--offline").status == 2


def test_black_box_model_cannot_overrule_pole_slip_outside_trained_range(linear_model):
    rig = make_rig(changes={"limits": {}, "actuators.Efd.minimum": 0.3})
    plan = make_plan(
        signals={"Pm": hold(0.6), "Efd": {"kind": "ramp", "start": 2.3, "end": 0.4}}, duration=20
    )
    assert "On the nominal machine, in the run 'a', a pole slips" in failures(rig, plan, model=linear_model)


def test_model_overrules_nominal_machine_inside_trained_range(linear_model):
    rig = make_rig(changes={"machine.xd": 6.0, "machine.xq": 6.0})
    plan = make_plan(signals={"Pm": hold(0.6), "Efd": hold(2.29)})
    assert "a pole slips" in failures(rig, plan)
    assert labkit.check(rig, plan, model=linear_model, hardware=False).passed


@pytest.mark.parametrize(
    ("changes", "duration", "with_model", "expected"),
    [
        ({}, 600_000, False, "600,000 s, beyond the limit of 86,400 s"),
        ({"machine.Tdo1": 1e-7}, 3, False, "below the limit of 1e-05 s"),
        ({"machine.H": 1e-9}, 3, False, "H and Kd need an integration step"),
        ({"machine.Tdo1": 1e-4}, 10_000, False, "limit of 100,000,000 steps"),
        ({}, 80_000, True, "limit of 500,000 samples"),
    ],
)
def test_check_rejects_oversized_rehearsal(cli, files, linear_model, changes, duration, with_model, expected):
    paths = files(make_rig(changes=changes), make_plan(duration=duration))
    model = ["--model", linear_model.save(paths[0].with_name("model.json"))] * with_model
    result = cli("check", *paths, "--offline", *model)
    assert result.status == 2
    assert expected in result.out


def test_record_and_preview_reject_oversized_plan(tmp_path):
    plan = make_plan(duration=600_000)
    with pytest.raises(labkit.InputError, match="limit of 86,400 s"):
        labkit.daq.preview(make_rig(), plan)
    with pytest.raises(labkit.InputError, match="limit of 86,400 s"):
        labkit.record(make_rig(), plan, tmp_path / "campaign", fast=True)

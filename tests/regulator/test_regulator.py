"""The `regulator` method, on records that scipy simulates."""

import json

import numpy as np
import pytest
from scipy import signal

import labkit
from labkit.errors import InputError
from labkit.ident.regulator import Regulator, closed_loop
from labkit.ident.regulator._steps import step_responses
from labkit.machine import FourthOrder, SixthOrder
from sim_backend import standard_plan, standard_rig
from tests.regulator.records import TYPICAL, step_test


@pytest.fixture(scope="module")
def table():
    return step_test()


@pytest.fixture(scope="module")
def model(table):
    return labkit.identify(table, method="regulator")


def fitted(table, **settings):
    return labkit.identify(table, method="regulator", **settings)


def assert_covers(model, truth):
    findings = model.dynamics.findings
    assert findings.verdict == "fits"
    assert {e.name for e in findings.parameters} >= truth.keys()
    for name, value in truth.items():
        assert findings[name].low <= value <= findings[name].high, findings[name]


def test_one_lead_lag(model):
    assert_covers(model, TYPICAL | {"transient_gain": 25})
    regulator = model.dynamics.regulator
    assert (regulator.lead_lags, regulator.VRMAX, regulator.VRMIN, regulator.supply) == (
        1,
        None,
        None,
        "independent",
    )
    assert all(model.dynamics.findings[name].determined for name in ("transient_gain", "KA", "TC", "TB"))
    assert not any("seems to hold" in note for note in model.notes)
    assert any("no such ceiling" in note for note in model.notes)


@pytest.mark.parametrize(
    ("truth", "lead_lags"),
    [
        ({"KA": 40, "TR": 0.02, "TA": 0.05}, 0),
        ({"KA": 400, "TC": 1.5, "TB": 12, "TC1": 0.1, "TB1": 0.03, "TR": 0.015}, 2),
        (TYPICAL | {"KA": 600, "TA": 0, "VRMAX": 3.2, "VRMIN": -0.2}, 1),
    ],
)
def test_the_data_choose_the_structure(truth, lead_lags):
    model = fitted(step_test(truth))
    assert model.dynamics.regulator.lead_lags == lead_lags
    assert_covers(model, truth)


def test_a_bus_fed_supply():
    model = fitted(step_test(bus_fed=True, level=2.5))
    assert model.dynamics.regulator.supply == "output"
    assert_covers(model, TYPICAL)


def test_noise_on_the_voltage_does_not_lengthen_the_transducer_lag():
    assert_covers(fitted(step_test(noise=(1e-3, 0.03))), TYPICAL)


def test_a_free_run_takes_the_reference_level_from_its_window(model):
    other = step_test(
        seed=1, steps=((3.0, -0.03),), seconds=8, Vt0=0.97, level=2.2, noise=(0, 0), stabiliser=0.004
    )
    predicted = model.simulate(other.assign(Vref=other.Vref + 0.01), init=1.0)["Uc"]
    assert np.std(predicted - other.Uc) < 0.05 * other.Uc.std()
    assert abs(np.mean(predicted - other.Uc)) < 0.01


def test_steps_are_found_without_a_reference(table, model):
    bare = table.drop(columns="Vref")
    with pytest.raises(InputError, match="size of its steps"):
        fitted(bare)
    with pytest.raises(InputError, match="No step"):
        fitted(bare[:350], step=0.04)
    found = fitted(bare, step=0.04, lead_lags=1)
    assert any("up at 2.005 s and down at 9.005 s" in note for note in found.notes)
    assert_covers(found, TYPICAL)
    assert labkit.validate(found, bare).to_frame().fit[0] == pytest.approx(model.scores[0].fit, abs=0.5)


def test_a_stabiliser_is_an_input_or_is_named():
    table = step_test(stabiliser=0.006)
    assert_covers(fitted(table, lead_lags=1), TYPICAL)
    hidden = fitted(table.drop(columns="Vpss"), lead_lags=1)
    assert hidden.dynamics.findings.verdict == "does not fit"
    assert any("1.2 Hz" in note and "stabiliser" in note for note in hidden.notes)


def test_a_limiter_is_named():
    model = fitted(step_test(limiter=(5, 9, 1.3)))
    assert not any(e.determined for e in model.dynamics.findings.parameters)
    assert any("at 5.0 s" in note and "limiter" in note for note in model.notes)


def test_a_rotating_exciter_is_named():
    model = fitted(step_test({"KA": 40, "TR": 0.02, "TA": 0.03}, exciter=0.6), lead_lags=1)
    assert any("rotating exciter" in note for note in model.notes)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda t: t.assign(Vt=10.5 * t.Vt), {}, "not in per unit"),
        (lambda t: t.assign(Vref=100 * t.Vref), {}, "not in per unit"),
        (lambda t: t.drop(columns="Uc"), {}, "neither"),
        (lambda t: t[:350], {}, "never moves"),
        (lambda t: t, {"inputs": "Vt", "outputs": "Uc"}, "has the inputs Vref, Vt"),
        (lambda t: t, {"inputs": "Vref,Vt", "outputs": "Ur"}, "has no Ur"),
    ],
)
def test_bad_input(table, change, settings, message):
    with pytest.raises(InputError, match=message):
        fitted(change(table), **settings)


def test_step_figures_of_known_responses():
    time = np.arange(2000) / 100
    reference, since = 1 + 0.05 * (time >= 2), np.maximum(time - 2, 0)
    (lag,) = step_responses("a", 10.0, 100, reference, 1 - 0.05 * np.expm1(-since / 0.5))
    assert (lag.time, lag.size, lag.overshoot) == pytest.approx((12.0, 0.05, 0), abs=1e-6)
    assert (lag.rise_time, lag.settling_time) == pytest.approx((0.5 * np.log(9), 0.5 * np.log(20)), abs=0.02)
    ringing = np.r_[np.zeros(200), signal.step(([16], [1, 2 * 0.3 * 4, 16]), T=time[:1800])[1]]
    (second,) = step_responses("b", 0.0, 100, reference, 1 + 0.05 * ringing)
    assert second.overshoot == pytest.approx(100 * np.exp(-np.pi * 0.3 / np.sqrt(1 - 0.09)), abs=0.2)


def test_the_command_line_and_the_report(table, tmp_path, cli):
    table.rename(columns={"Uc": "Vf"}).to_csv(tmp_path / "step.csv", index=False)
    arguments = [
        "--method",
        "regulator",
        "--inputs",
        "Vref,Vt,Vpss",
        "--outputs",
        "Vf",
        "--lead-lags",
        "1",
        "--json",
    ]
    files = [tmp_path / "step.csv", "-o", tmp_path / "avr.json", "--report", tmp_path / "avr.html"]
    found = json.loads(cli("identify", *files, *arguments).out)
    assert found["parameters"]["transient_gain"]["value"] == pytest.approx(25, rel=0.02)
    page = (tmp_path / "avr.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Rise time", "Overshoot", "Settling time", "governors"))
    assert labkit.load_model(tmp_path / "avr.json").dynamics.summary()["parameters"] == found["parameters"]


def test_a_plan_steps_the_reference_of_the_simulated_bench(tmp_path):
    plan = standard_plan(regulated=True)
    plan = plan.model_copy(update={"runs": plan.runs[:1]})
    campaign = labkit.record(standard_rig(regulated=True), plan, tmp_path / "steps", fast=True)
    model = fitted(campaign, rate=100, lead_lags=0)
    assert (model.inputs, model.outputs) == (("dVref_cmd", "Vt"), ("Efd",))
    assert pytest.approx(15, rel=0.05) == model.dynamics.regulator.KA


def test_the_closed_loop_on_no_load_is_a_known_linear_system():
    machine, regulator = FourthOrder(Tdo1=5.0), Regulator(**TYPICAL)
    run = closed_loop(machine, regulator, np.full(300, 0.03), 100)
    forward = np.poly1d([200, 200]), np.poly1d([8, 1]) * np.poly1d([0.01, 1]) * np.poly1d([5, 1])
    sensor = np.poly1d([0.02, 1])
    loop = (forward[0] * sensor).c, (forward[1] * sensor + forward[0]).c
    assert run["Vt"] == pytest.approx(1 + 0.03 * signal.step(loop, T=run.time)[1], abs=0.003 * 0.03)


def test_the_closed_loop_rests_at_its_operating_point(table):
    model = fitted(table.assign(Efd=0.4 * table.Uc * table.Vt), lead_lags=1)
    assert (model.dynamics.bridge_gain, model.dynamics.bridge_bus_fed) == (pytest.approx(0.4, rel=1e-3), True)
    run = closed_loop(SixthOrder(), model, np.zeros(20), 50, P=0.7, Q=0.2, Vt=1.03)
    assert run.select("P", "Q", "Vt").values == pytest.approx(np.tile([0.7, 0.2, 1.03], (20, 1)), abs=1e-8)


def test_the_closed_loop_says_what_it_cannot_know_or_do(model):
    with pytest.raises(InputError, match="Uc cannot be converted"):
        closed_loop(SixthOrder(), model, [0.0], 50)
    with pytest.raises(InputError, match="ceilings"):
        closed_loop(SixthOrder(), Regulator(KA=50, VRMAX=1.5), [0.0], 50, P=0.8, Q=0.3)
    with pytest.raises(InputError, match="no reactances"):
        closed_loop(model, model, [0.0], 50)


def test_a_small_step_shows_a_bus_fed_supply():
    model = fitted(step_test(bus_fed=True, steps=((2.0013, 0.025), (9.0031, -0.025))), lead_lags=1)
    assert model.dynamics.regulator.supply == "output"
    assert_covers(model, TYPICAL)


@pytest.mark.parametrize("late", [0.0005, 0.0045])
def test_where_the_steps_fall_between_two_samples_does_not_move_the_gain(late):
    truth = {"KA": 150, "TC": 1.5, "TB": 6, "TC1": 0.1, "TB1": 0.03, "TR": 0.02, "TA": 0.008}
    table = step_test(truth, steps=((2 + late, 0.04), (9 + late, -0.04)), noise=(1e-4, 0.003))
    model = fitted(table, lead_lags=2)
    assert_covers(model, truth | {"transient_gain": 37.5})
    assert model.dynamics.regulator.transient_gain == pytest.approx(37.5, rel=0.03)

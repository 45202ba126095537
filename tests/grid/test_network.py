"""The power flow and the swing model. Figures for the 14-bus case come from an independent implementation."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.grid_scenarios import EVENTS
from labkit import InputError
from labkit.estimators import runge_kutta
from sim_backend.grid import (
    Branch,
    Bus,
    Generator,
    LineOutage,
    LoadStep,
    Network,
    SwingModel,
    build_filter,
    ieee14,
    power_flow,
    simulate,
)


def at(model, time):
    return model.inputs(np.array([time]))


def swing_modes(model):
    """In Hz."""
    nudges = 1e-6 * np.eye(len(model.x0))
    u = model.inputs(np.zeros(len(nudges)))
    J = (model.derivative(model.x0 + nudges, u) - model.derivative(model.x0 - nudges, u)) / 2e-6
    frequencies = np.sort(np.linalg.eigvals(J).imag) / math.tau
    return frequencies[frequencies > 0.01]


def two_machines(lines=1):
    return Network(
        buses=[Bus(10), Bus(20)],
        branches=[Branch(10, 20, 0.0, 0.4 * lines)] * lines,
        generators=[
            Generator(bus=10, voltage=1.0, power=0.5, xd=0.3, H=4.0),
            Generator(bus=20, voltage=1.0, power=None, xd=0.1, H=12.0),
        ],
        frequency=50.0,
    )


def test_the_power_flow_of_the_14_bus_case():
    flow = power_flow(ieee14())
    assert abs(flow.voltages[13]) == pytest.approx(1.0355, abs=5e-5)
    assert np.degrees(np.angle(flow.voltages[13])) == pytest.approx(-16.034, abs=5e-4)
    assert flow.generation.real == pytest.approx([2.3239, 0.4, 0, 0, 0], abs=5e-5)
    assert flow.generation.imag == pytest.approx([-0.1655, 0.4356, 0.2508, 0.1273, 0.1762], abs=5e-5)


def test_the_swing_model_rests_at_the_power_flow():
    model = SwingModel(ieee14())
    assert model.E.tolist() == pytest.approx([1.2074, 1.1243, 1.0559, 1.0976, 1.1275], abs=5e-5)
    assert model.x0[5:] == pytest.approx([0.5750, -0.0239, -0.2221, -0.2482, -0.2332], abs=5e-5)
    assert np.abs(model.derivative(model.x0[None], at(model, 0))).max() < 1e-12
    assert np.abs(model.bus_voltages(model.x0) - power_flow(ieee14()).voltages).max() < 1e-12
    assert model.reduced_admittance()[0, 0] == pytest.approx(0.13547 - 2.34401j, abs=1e-5)
    assert swing_modes(model) == pytest.approx([1.402, 1.584, 1.658, 1.915], abs=5e-4)


@pytest.mark.parametrize(
    ("event", "power", "angles"),
    [
        ("line", [2.27916, 0.36862, 0.08163, -0.06971, 0.06627], [0.6301, 0.0004, -0.2447, -0.1911, -0.2676]),
        ("load", [2.32629, 0.42651, 0.02684, 0.05113, 0.04551], [0.1350, -0.4783, -0.6788, -0.7234, -0.7100]),
    ],
)
def test_what_follows_an_event(event, power, angles):
    run = simulate(SwingModel(ieee14(), [EVENTS[event]]), duration=2.02, noise=0)
    assert run.y[49, :5] == pytest.approx(run.y[0, :5], abs=1e-10)
    assert run.y[50, :5] == pytest.approx(power, abs=5e-6)
    assert run.x[100, 5:] == pytest.approx(angles, abs=5e-5)


def test_without_a_governor_a_load_step_slows_every_machine():
    run = simulate(SwingModel(ieee14(), [EVENTS["load"]]), duration=10.02)
    assert 60 * run.x[500, 0] == pytest.approx(-0.6966, abs=5e-5)
    assert run.x[500, 5] == pytest.approx(-24.187, abs=5e-4)
    assert np.abs(run.y[:, 15:]).max() <= math.pi


def test_one_runge_kutta_step_a_sample_is_enough():
    model = SwingModel(ieee14(), [EVENTS["line"]])
    coarse, fine = (
        runge_kutta(model.derivative, 1.0, substeps=steps)(model.x0[None], at(model, 1.0))
        for steps in (50, 1000)
    )
    euler = model.x0[None]
    for _ in range(50):
        euler = euler + 0.02 * model.derivative(euler, at(model, 1.0))
    assert np.abs(coarse - fine).max() == pytest.approx(2.2e-6, rel=0.05)
    assert np.abs(euler - fine).max() == pytest.approx(0.04, abs=0.005)


def test_two_machines_swing_as_the_formula_says():
    model = SwingModel(two_machines())
    stiffness = model.E.prod() * math.cos(model.x0[2] - model.x0[3]) / (0.3 + 0.4 + 0.1)
    expected = math.sqrt(100 * math.pi * stiffness * (1 / 8 + 1 / 24)) / math.tau
    assert swing_modes(model) == pytest.approx([expected])
    assert np.angle(power_flow(two_machines()).voltages[0]) == pytest.approx(math.asin(0.5 * 0.4))


def test_an_outage_opens_one_of_two_parallel_lines_and_a_filter_follows():
    model = SwingModel(two_machines(lines=2), [LineOutage(time=0.5, between=(20, 10))])
    assert [abs(model.reduced_admittance(t)[0, 1]) for t in (0, 1)] == pytest.approx([1 / 0.8, 1 / 1.2])
    run = simulate(model, duration=3)
    assert run.rmse(build_filter("ekf", model).run(run.y).x) < 0.02


def test_a_matpower_case_gives_the_same_network():
    case = {
        "baseMVA": 100,
        "bus": [[10, 2, 0, 0, 0, 0], [20, 3, 0, 0, 0, 0], [30, 4, 5, 5, 0, 0]],
        "gen": [[10, 50, 0, 0, 0, 1.0, 100, 1], [20, 0, 0, 0, 0, 1.0, 100, 1]],
        "branch": [[10, 20, 0, 0.4, 0, 0, 0, 0, 0, 0, 1], [10, 30, 0, 0.1, 0, 0, 0, 0, 0, 0, 0]],
    }
    assert Network.from_matpower(case, xd=[0.3, 0.1], H=[4, 12], frequency=50) == two_machines()


def test_a_run_follows_from_its_seed_and_its_units():
    model = SwingModel(ieee14())
    first, again, other = (simulate(model, duration=1, pmus=[2, 8], seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.y, again.y, equal_nan=True)
    assert np.nanstd(first.y - other.y) == pytest.approx(0.01 * math.sqrt(2), rel=0.1)
    assert np.isnan(first.y[0]).tolist() == [True, False, True, True, False] * 4


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda n: replace(n, branches=[*n.branches, Branch(13, 15, 0, 0.1)]), "no bus 15"),
        (lambda n: replace(n, buses=[*n.buses, Bus(15)]), r"No branches join buses \[15\]"),
        (lambda n: replace(n, generators=n.generators[1:]), "0 generators have power=None"),
        (lambda n: replace(n, buses=[*n.buses, Bus(3)]), r"Buses \[3\] are listed more than once"),
        (lambda n: power_flow(replace(n, buses=[*n.buses[:-1], Bus(14, 50)])), "power flow"),
        (lambda n: SwingModel(n, [LineOutage(time=1, between=(1, 14))]), "no closed branch joins"),
        (lambda n: SwingModel(n, [LoadStep(time=-1, bus=9, power=1)]), "time of zero or more"),
        (lambda n: simulate(SwingModel(n), pmus=[4]), r"buses \[4\], which have no generator"),
        (lambda n: build_filter("ekf-nett", SwingModel(n)), "Did you mean 'ekf-net'"),
    ],
)
def test_what_cannot_be_is_refused(action, message):
    with pytest.raises(InputError, match=message):
        action(ieee14())

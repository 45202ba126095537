"""The seven filters on the 14-bus case. `benchmarks/grid_scenarios.py` runs all twelve scenarios."""

import math

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from benchmarks.grid_scenarios import EVENTS, scores
from labkit.estimators import AdaptiveUnknownInputEKF, Estimates, System, runge_kutta
from labkit.estimators._decoupling import decouple
from sim_backend.grid import SwingModel, build_filter, ieee14, simulate

# From an independent implementation, over 60 runs. One run scatters by up to 6%.
REFERENCE = {
    (1, "load", "stale"): {
        "ekf": 0.0627,
        "ekf-ui": 0.1357,
        "aekf-ui": 0.0285,
        "ekf-pm": 0.0193,
        "ekf-net": 0.008,
    },
    (2, "line", "stale"): {"ukf": 0.0602, "aekf-ui": 0.0537, "ekf-net": 0.0102},
    (3, "line", "known"): {"ckf": 0.0146, "ekf-ui": 0.1597, "ekf-pm": 0.0107},
}
MODEL = SwingModel(ieee14())
STEP, U = runge_kutta(MODEL.derivative, 0.02), MODEL.inputs(np.zeros(1))
LIGHTNESS = np.diag([0.5 / machine.H for machine in MODEL.network.generators])
G = np.vstack([LIGHTNESS, math.tau * 60 * 0.02 * LIGHTNESS])


def g(x):
    return STEP(x[None], U)[0]


def h(x):
    return MODEL.measurement(x[None], U)[0]


@pytest.fixture(scope="module")
def load_step():
    return simulate(SwingModel(ieee14(), [EVENTS["load"]]), duration=3)


@pytest.mark.parametrize("scenario", REFERENCE, ids=str)
def test_five_runs_come_within_a_tenth_of_the_reference(scenario):
    assert scores(*scenario, runs=5, filters=REFERENCE[scenario]) == pytest.approx(
        REFERENCE[scenario], rel=0.1
    )


@pytest.mark.parametrize("Q", [1e-8, 1e-2])
def test_the_adaptive_filter_is_a_tracker_that_ignores_its_covariances(load_step, Q):
    x, d, expected = MODEL.x0, np.zeros(5), []
    for k, y in enumerate(load_step.y):
        x = g(x) if k else x
        r = y - h(x)
        r[15:] = np.angle(np.exp(1j * r[15:]))
        alpha = 0.15 * np.tanh(0.01 * np.linalg.norm(r) / np.maximum(np.abs(d), 1e-12))
        d = alpha * (np.linalg.pinv(approx_fprime(x, h, 1e-7) @ G) @ r)
        x = x + G @ d
        expected.append(x)
    system = System(
        transition=STEP,
        measurement=MODEL.measurement,
        Q=Q,
        R=[1e-4] * 20,
        vectorized=True,
        angles=range(15, 20),
    )
    estimator = AdaptiveUnknownInputEKF(system, G=G, x0=MODEL.x0, P0=Q)
    result = estimator.run(load_step.y, MODEL.inputs(load_step.time))
    assert result.x == pytest.approx(np.array(expected), abs=1e-5)
    assert result.x_sd is None
    assert result.d_sd is None


@pytest.mark.parametrize(("alpha", "radius"), [(0.15, 0.920), (1.4, 1.151)])
def test_the_stability_of_a_constant_attenuation(alpha, radius):
    A, C = approx_fprime(MODEL.x0, g, 1e-7), approx_fprime(MODEL.x0, h, 1e-7)
    gains = decouple(1e-4 * np.eye(10), C, 1e-4 * np.eye(20), G, np.zeros(20))
    assert gains.Md == pytest.approx(np.linalg.pinv(C @ G), abs=1e-9)
    assert np.abs(gains.rest).max() < 1e-9
    poles = np.linalg.eigvals((np.eye(10) - alpha * G @ gains.Md @ C) @ A)
    assert np.abs(poles).max() == pytest.approx(radius, abs=1e-3)


def test_the_innovation_test_tells_a_stale_network_from_one_that_is_repaired():
    truth = SwingModel(ieee14(), [EVENTS["line"]])
    y = simulate(truth, duration=4).y
    stale = build_filter("ekf", MODEL).run(y).innovation_test()
    assert not stale.trusted
    assert stale.suspect.tolist() == [False] * 50 + [True] * 150
    assert build_filter("ekf", truth).run(y).innovation_test().trusted
    assert build_filter("ekf-net", MODEL).run(y)[100:].innovation_test().trusted


def test_a_filter_keeps_the_time_of_events_from_call_to_call(load_step):
    estimator = build_filter("ekf-pm", SwingModel(ieee14(), [EVENTS["load"]]))
    whole = estimator.run(load_step.y[:70])
    estimator.reset()
    assert np.array_equal(Estimates.join([estimator.step(y) for y in load_step.y[:70]]).x, whole.x)

"""The linear unknown-input filters, alone and on a graph, on the five-state benchmark of Emami (2023)."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from benchmarks.distributed_filter import (
    MODEL,
    PUBLISHED,
    RING,
    A,
    C,
    G,
    centralized,
    distributed,
    record,
    rmse,
)
from labkit import InputError
from labkit.estimators import Estimates, System, UnknownInputEKF, UnknownInputFilter
from labkit.estimators._decoupling import decouple

STACKED, Q = np.vstack(C), 1e-4 * np.eye(5)
STAR, COMPLETE = [(0, 1), (0, 2), (0, 3)], list(combinations(range(4), 2))
# From an independent implementation, over 200 runs: x1 to x5, d1 and d2 for agents 1 to 4 and centralized.
REFERENCE = np.array(
    [
        [0.0999, 0.1420, 0.1431, 0.1005, 0.0548],
        [0.0999, 0.1010, 0.1004, 0.1002, 0.0449],
        [0.0149, 0.0150, 0.0149, 0.0149, 0.0142],
        [0.0201, 0.0199, 0.0201, 0.0203, 0.0188],
        [0.0100, 0.0100, 0.0100, 0.0101, 0.0099],
        [0.1040, 0.1062, 0.1044, 0.1043, 0.0507],
        [0.7841, 0.8992, 0.8841, 0.7876, 0.3845],
    ]
)


def steady_gains(sensors):
    P, R = np.eye(5), 0.01 * np.eye(len(sensors))
    for _ in range(200):
        gains = decouple(A @ P @ A.T + Q, sensors, R, G, np.zeros(len(sensors)))
        P = gains.P
    return gains


@pytest.fixture(scope="module")
def consensus_errors():
    return rmse(distributed(beta=0.5), runs=3)


@pytest.mark.parametrize("sensors", [STACKED, *C])
def test_the_gain_is_blind_to_the_input(sensors):
    gains = steady_gains(sensors)
    assert gains.Md @ sensors @ G == pytest.approx(np.eye(2), abs=1e-12)
    assert np.abs(gains.H @ G).max() < 1e-12


def test_the_gain_is_kalmans_for_an_input_of_huge_variance():
    R = 0.01 * np.eye(12)
    Pp = solve_discrete_are(A.T, STACKED.T, Q + 1e5 * G @ G.T, R)
    K = np.linalg.solve(STACKED @ Pp @ STACKED.T + R, STACKED @ Pp).T
    assert np.abs(steady_gains(STACKED).L - K).max() < 1e-5


@pytest.mark.parametrize("make", [centralized, distributed])
def test_the_errors_do_not_depend_on_the_size_of_the_input(make):
    errors = []
    for scale in (1, 100):
        x, d, y = record(0, steps=150, scale=scale)
        result = make().run(y)
        estimate = np.concatenate([result.x, result.d], axis=-1).reshape(150, -1, 7)
        errors.append(estimate - np.hstack([x, d])[:, None])
    assert np.abs(errors[0] - errors[1])[50:].max() < 1e-10


def test_the_steady_deviations():
    y = record(0, steps=100)[2]
    central, agents = centralized().run(y)[-1], distributed().run(y)[-1]
    assert central.x_sd == pytest.approx([0.0549, 0.0449, 0.0142, 0.0188, 0.0099], abs=6e-5)
    assert central.d_sd == pytest.approx([0.0507, 0.3848], abs=6e-5)
    assert agents.x_sd[0] == pytest.approx([0.1, 0.1, 0.0149, 0.0205, 0.01], abs=6e-5)
    assert agents.d_sd[0] == pytest.approx([0.1041, 0.7849], abs=6e-5)
    assert agents.x_sd == pytest.approx(distributed(beta=0.5).steady_sd, rel=0.035)


def test_the_exact_covariance_predicts_the_errors(consensus_errors):
    exact = distributed(beta=0.5).steady_sd.T
    assert exact == pytest.approx(REFERENCE[:5, :4], rel=0.01)
    assert exact == pytest.approx(consensus_errors[:5], rel=0.07)  # three runs scatter by 2%


def test_the_benchmark(consensus_errors):
    errors = np.hstack([consensus_errors, rmse(centralized(), runs=3)])
    assert errors == pytest.approx(REFERENCE, rel=0.1)
    comparable = np.ones((7, 5), bool)  # five published figures lie below what the sensors' noise allows
    comparable[[0, 1, 0, 1, 6], [0, 0, 2, 2, 0]] = False
    assert errors[comparable] == pytest.approx(np.array(list(PUBLISHED.values()))[comparable], rel=0.1)


def test_consensus_gains_next_to_nothing_and_diffusion_much():
    totals = [np.sum(distributed(beta=beta).steady_sd ** 2) for beta in (0, 0.5)]
    assert totals == pytest.approx([0.10408, 0.10404], abs=1e-5)
    diffusion = distributed(mode="diffusion")
    errors = rmse(diffusion, runs=1)
    expected = np.array([[0.067, 0.075, 0.075, 0.067], [0.058] * 4, [0.58, 0.82, 0.81, 0.58]])
    assert errors[[0, 1, 6]] == pytest.approx(expected, rel=0.1)
    assert diffusion.steady_sd.T[:2] == pytest.approx(expected[:2], rel=0.02)


@pytest.mark.parametrize(("beta", "radius"), [(0, 0.7), (0.5, 0.69), (0.6, 0.966)])
def test_the_spectral_radius_on_the_ring(beta, radius):
    assert distributed(beta=beta).spectral_radius == pytest.approx(radius, abs=1e-3)


def test_an_unstable_gain_is_refused_with_its_radius():
    with pytest.raises(InputError, match=r"beta = 0.7 .* Phi .* radius 1.243.* Try beta = 0.333"):
        distributed(beta=0.7)
    five = {"C": [*C, C[0]], "R": [0.01] * 5, "edges": list(combinations(range(5), 2))}
    with pytest.raises(InputError, match=r"radius 1\.0[45]"):
        distributed(beta=0.5, **five)
    assert distributed(**five).spectral_radius == pytest.approx(0.69, abs=0.01)


@pytest.mark.parametrize(
    ("edges", "low", "high"), [(RING, -0.11, 0.61), (STAR, -0.1, 0.6), (COMPLETE, -0.1, 0.6)]
)
def test_the_range_of_stable_gains(edges, low, high):
    for inside, outside in ((low + 0.01, low - 0.02), (high - 0.01, high + 0.02)):
        assert distributed(edges=edges, beta=inside).spectral_radius < 1
        with pytest.raises(InputError, match="unstable"):
            distributed(edges=edges, beta=outside)


@pytest.mark.parametrize("make", [centralized, distributed])
def test_missing_measurements_are_skipped(make):
    x, _, y = record(1, steps=300)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    y[200] = np.nan
    result = make().run(y)
    error = result.x.reshape(300, -1, 5) - x[:, None]
    assert np.mean(np.abs(error) < 2 * result.x_sd.reshape(error.shape)) > 0.93
    assert np.isnan(result.d[200]).all()
    assert np.abs(error[-1]).max() < 5 * result.x_sd[-1].max()


@pytest.mark.parametrize("make", [centralized, distributed])
def test_steps_give_what_one_run_does(make):
    y, estimator = record(0, steps=15)[2], make()
    whole = estimator.run(y)
    estimator.reset()
    assert np.array_equal(Estimates.join([estimator.step(row) for row in y]).x, whole.x)


def test_the_innovations_see_what_no_input_can_explain():
    y = record(0, steps=500)[2]
    assert centralized().run(y).innovation_test().ratio == pytest.approx(1, abs=0.1)
    y[:, 5] += 0.3
    assert not centralized().run(y).innovation_test().trusted


def test_a_known_input_is_not_taken_for_the_unknown_one():
    _, d, y = record(0, steps=300)
    known = UnknownInputFilter(C=STACKED, R=0.01, **MODEL | {"G": G[:, 1:]}, B=G[:, :1])
    result = known.run(y, np.roll(d[:, :1], -1))
    assert np.std(result.d[50:, 0] - d[50:, 1]) == pytest.approx(result.d_sd[-1, 0], rel=0.15)


def test_on_a_linear_model_the_nonlinear_filter_is_the_linear_one():
    y = record(0, steps=60)[2]
    system = System(transition=lambda x, u: A @ x, measurement=lambda x, u: STACKED @ x, Q=Q, R=[0.01] * 12)
    result, linear = UnknownInputEKF(system, G=G, x0=np.ones(5), P0=1000).run(y), centralized().run(y)
    assert result.x == pytest.approx(linear.x, abs=1e-5)
    assert result.d_sd == pytest.approx(linear.d_sd, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"G": G[:, [0, 0]]}, r"rank\(G\) is 1, but G has 2 columns"),
        ({"C": [C[0], C[1], np.eye(5)[1:4], C[3]]}, r"rank\(C\[2\] G\) is 1, but there are 2 unknown"),
        ({"edges": [(0, 1), (2, 3)]}, r"agents \[2, 3\] with no path"),
        ({"edges": [(0, 4)]}, "from 0 to 3"),
        ({"R": [0.01, 0.01, -1, 0.01]}, r"R\[2\] is a covariance.* -1"),
        ({"R": 0.01}, "R must be a list of as many"),
        ({"A": A[:4]}, r"A has shape \(4, 5\)"),
        ({"A": A + np.diag([0, 0, 0, 0.4, 0]), "beta": 0}, "agent 0 grows without bound"),
        ({"mode": "diffusion", "beta": 0.1}, "takes no beta"),
    ],
)
def test_a_bad_model_is_named_with_its_numbers(changes, message):
    with pytest.raises(InputError, match=message):
        distributed(**changes)

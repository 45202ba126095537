"""The model: its weights, its memory, and what it refuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import binom, erfcx

from benchmarks.fractional_examples import LOW_ORDERS, network, singular, three_machines, ultracapacitor
from labkit import InputError
from labkit.estimators.fractional import (
    FILTERS,
    FractionalEstimates,
    FractionalSystem,
    MultiTermNetwork,
    WindowFilter,
    make_filter,
)
from labkit.estimators.fractional._memory import weights


def test_weights():
    assert weights(0.5, 4).tolist() == [1, -0.5, -0.125, -0.0625]
    assert_allclose(weights(1.3, 50), (-1.0) ** np.arange(50) * binom(1.3, np.arange(50)), rtol=1e-12)


@pytest.mark.parametrize("order", [0.05, 0.5, 1, 1.4, 1.95])
def test_unlimited_memory_matches_the_full_sum(order):
    u, gain = np.random.default_rng(0).normal(1, 1, 3000), 0.01**order
    c, x = (-1.0) ** np.arange(len(u)) * binom(order, np.arange(len(u))), np.zeros(len(u))
    for k in range(len(u) - 1):
        x[k + 1] = gain * (u[k] - x[k]) - c[1 : k + 2] @ x[k::-1]
    assert_allclose(FractionalSystem(order, -gain, gain, Q=0, R=0).simulate(u).x[:, 0], x, atol=1e-6)


def test_a_sampled_model_tends_to_the_continuous_one():
    """D^(1/2) x = 1 - x has the solution 1 - exp(t) erfc(sqrt t)."""
    x = FractionalSystem(0.5, -1, 1, Q=0, R=0).sampled(1e-3).simulate(np.ones(20_000)).x[:, 0]
    t = 1e-3 * np.arange(len(x))
    assert_allclose(x[1000:], 1 - erfcx(np.sqrt(t[1000:])), atol=0.005)


@pytest.mark.parametrize(("name", "index"), [("Ex1", 1), ("Ex2", 2)])
def test_the_published_singular_systems(name, index):
    system = singular(name)
    assert system.index == index
    assert_allclose(system._pencil.P1 @ system.A @ system._pencil.V, [[-1]])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_an_equation_do_not_change_the_index(scale):
    system, rows = three_machines(0.8), np.array([1, 1, 1, scale, 1, 1, 1 / scale])[:, None]
    assert system.replace(E=rows * system.E, A=rows * system.A).index == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"E": np.diag([1, 0]), "A": np.diag([1, 0])}, "not regular"),
        ({"E": np.eye(3, k=1), "A": np.eye(3)}, "index 3"),
        (
            {"E": [[1, 1], [0, 0]], "A": [[0, 1], [1, -1]], "orders": [0.3, 0.6]},
            "Give those states one order",
        ),
        ({"orders": [0.5, 2.5]}, "between 0 and 2"),
        ({"orders": [0.5, 0.5, 0.5]}, r"orders has shape \(3,\)"),
        ({"A": [[1, 2, 3]]}, r"A has shape \(1, 3\)"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A\[0, 1\] is nan"),
        ({"B": [1, 2, 3]}, r"B has shape \(3,\)"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is a covariance.*-1"),
        ({"Psi": 1.0}, "spectral radius 1"),
        ({"V0": 1.0}, "there is no Psi"),
        ({"memory": 0}, "memory is 0"),
    ],
)
def test_a_bad_system_says_what_failed(arguments, message):
    with pytest.raises(InputError, match=message):
        FractionalSystem(**{"orders": 0.5, "A": -np.eye(2), "Q": 1, "R": 1} | arguments)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: make_filter(singular("Ex1"), "nosrati"), r"rank 1.*needs 2.*x1"),
        (lambda: make_filter(singular("Ex2"), "nosrati"), r"rank 2.*needs 3.*x3"),
        (lambda: make_filter(ultracapacitor(0.5), "nosrati"), "white sensor noise"),
        (lambda: make_filter(singular("Ex1"), "nosratti"), "Did you mean 'nosrati'"),
        (lambda: WindowFilter(ultracapacitor(0.5), window=51), "memory of 50"),
        (lambda: WindowFilter(singular("Ex1"), window=2, lag=2), "lag is 2"),
        (lambda: WindowFilter(singular("Ex1"), window=10**6), "Use at most"),
        (lambda: WindowFilter(singular("Ex1")).run_record(np.ones(5)), "u has shape"),
        (lambda: MultiTermNetwork([(0.5, [[1]]), (0.2, [[-1]])], Q=1, R=1), "add up to rank 0"),
    ],
)
def test_a_filter_that_cannot_work_says_why(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.parametrize("name", FILTERS)
def test_cutting_a_record_up_changes_nothing(name):
    system, u = network(LOW_ORDERS), np.sin(np.arange(300))[:, None]
    y = system.simulate(u, seed=0).y
    y[40:45, 1] = np.nan
    estimator = make_filter(system, name)
    whole = estimator.run(y, u)
    estimator.reset()
    steps = FractionalEstimates.join([estimator.step(y[k], u[k]) for k in range(3)])
    blocks = [estimator.run(y[rows], u[rows]) for rows in (slice(3, 3), slice(3, 270), slice(270, None))]
    cut = FractionalEstimates.join([steps, *blocks])
    for field in ("x", "x_sd", "y", "innovations"):
        assert_allclose(getattr(cut, field), getattr(whole, field), atol=1e-12)


def test_a_long_record_stays_calibrated_and_a_wrong_model_is_caught():
    system, u = network(LOW_ORDERS), np.sin(0.01 * np.arange(8000))[:, None]
    x, y = system.simulate(u, seed=0)
    found = make_filter(system).run(y, u)
    assert np.mean(np.abs(found.x - x) < 1.96 * found.x_sd) == pytest.approx(0.95, abs=0.01)
    assert found.innovation_test().trusted
    assert not make_filter(system.replace(orders=1, B=-system.B)).run(y, u).innovation_test().trusted

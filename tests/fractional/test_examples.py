"""The papers' examples, against the errors of an independent implementation of the same equations."""

import numpy as np
import pytest

from benchmarks import fractional_examples as examples


def within_a_tenth(expected):
    return pytest.approx(expected, rel=0.1)


def test_three_machines_at_order_one():
    result, common = examples.machines_trial(1, runs=200), [1.52, 1.46, 1.55, 1.65, 1.66, 1.72, 0.28]
    assert 1000 * result.mse("nosrati") == within_a_tenth([1.53, 1.48, 1.56, 1.65, 1.67, 1.72, 10.12])
    for label in ("nosrati-adjusted", "fkf", "window"):
        assert 1000 * result.mse(label) == within_a_tenth(common)


@pytest.fixture(scope="module")
def machines():
    # The errors of the short windows persist, so their mean needs many runs to settle.
    return examples.machines_trial(0.8, runs=600)


def test_three_machines_at_a_fractional_order(machines):
    actual = {"nosrati": 33.4, "nosrati-adjusted": 24.8, "fkf": 24.2, "window 2": 8.97, "window 5": 5.52}
    actual |= {"window 10": 5.2, "window": 5.16, "exact": 5.15, "chatterjee 10": 15.6, "chatterjee 20": 7.58}
    assert {label: 1000 * machines.mse(label).sum() for label in actual} == within_a_tenth(actual)
    own = {"fkf": 1.89, "window 2": 2.82, "window 5": 4.21, "window 10": 4.86, "window": 5.12, "exact": 5.17}
    assert {label: 1000 * machines.claim(label) for label in own} == within_a_tenth(own)


def test_the_default_filter_is_within_one_percent_of_the_conditional_mean(machines):
    assert machines.mse("window") == pytest.approx(machines.mse("exact"), rel=0.01)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Ex1", [0.0266, 0.0266]),
        ("Ex2", [0.0998, 0.1095, 3.375]),
        ("Ex1v", [0.0350, 0.0305]),
        ("Ex2v", [0.0148, 0.0187, 0.1130]),
    ],
)
def test_singular_systems(name, expected):
    result = examples.singular_trial(name, runs=100)
    assert result.mse("ashayeri") == within_a_tenth(expected)
    assert result.mse("exact") == within_a_tenth(expected)
    if name == "Ex1":  # its algebraic equation
        x = result.estimates["ashayeri"][0]
        np.testing.assert_allclose(x[:, 0] - x[:, 1], examples.sine()[:-1, 0], atol=1e-12)


def test_the_adjustment_helps_where_noise_enters_every_equation():
    result = examples.singular_trial("Ex2w", runs=100)
    expected = {"nosrati": 1.037, "nosrati-adjusted": 0.319, "ashayeri": 0.314, "exact": 0.314}
    assert {label: result.mse(label).sum() for label in expected} == within_a_tenth(expected)


@pytest.mark.parametrize(
    ("Psi", "expected"),
    [
        (0, [0.1415, 0.1408, 0.1415, 0.1409]),
        (0.2, [0.1489, 0.1485, 0.1491, 0.1483]),
        (0.5, [0.1801, 0.1660, 0.1669, 0.1664]),
        (0.9, [0.8279, 0.1949, 0.2036, 0.2015]),
    ],
)
def test_ultracapacitor(Psi, expected):
    result = examples.ultracapacitor_trial(Psi, runs=150)
    labels = ("white, told R", "safarinejadian-1", "safarinejadian-2", "exact")
    assert [result.mse(label).sum() for label in labels] == within_a_tenth(expected)


@pytest.mark.parametrize(
    ("orders", "expected"),
    [
        (examples.EEG_ORDERS, [0.3554, 0.2128, 0.1615, 0.1603, 0.1605, 0.1601]),
        (examples.LOW_ORDERS, [0.5651, 0.3333, 0.1417, 0.1281, 0.1241, 0.1234]),
    ],
)
def test_network(orders, expected):
    result = examples.network_trial(orders, runs=100)
    assert [result.mse(label).mean() for label in result.estimates] == within_a_tenth(expected)


def test_a_plot_is_drawn(machines, tmp_path):
    examples.draw(tmp_path / "plot.png", "Title", [("Heading", machines, 0, ("fkf", "window"))])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")

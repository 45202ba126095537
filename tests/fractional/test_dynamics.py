"""A fractional system as a labkit model, and the descriptor file."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import labkit
from benchmarks.fractional_examples import singular, three_machines, ultracapacitor
from labkit.estimators.fractional import FILTERS, FractionalSystem, make_filter
from labkit.estimators.fractional._past import _RATIOS, _SPREADS
from labkit.ident.fractional import FractionalDynamics

PLAIN = FractionalSystem([0.4, 1.3], [[-0.3, 0.1], [-0.1, -0.2]], [0.3, 0.2], Q=1e-3, R=1e-2, P0=4)
SYSTEMS = {
    "plain": PLAIN,
    "index 1": singular("Ex1v"),
    "index 2": singular("Ex2v"),
    "cut": ultracapacitor(0.5),
}
U = np.repeat(np.random.default_rng(0).normal(size=(150, 1)), 10, axis=0)

FILE = """
inputs = ["current"]
outputs = ["voltage"]
states = ["inner", "terminal"]
units = { current = "A", voltage = "V" }
rate = 10
continuous = true
orders = 0.8
E = [[1, 0], [0, 0]]
A = [[-0.5, 0], [1, -1]]
B = [0.4, 0.02]
bias = [1, 0]
C = [0, 1]
G = [1, 0]
Q = 1e-5
R = 1e-4
x0 = [2, 2]
"""


def as_dynamics(system):
    B, D = (np.pad(matrix, ((0, 0), (0, 1))) for matrix in (system.B, system.D))
    return FractionalDynamics(system.replace(B=B, D=D), tuple("abcdefg"[: len(B)]))


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_run_from_rest_is_the_simulation_and_survives_the_file(name):
    dynamics = as_dynamics(SYSTEMS[name])
    y = dynamics.run(U, dynamics.steady_state(np.zeros(1))).y
    assert_allclose(y, SYSTEMS[name].simulate(np.vstack([[0], U])).y[1:], atol=1e-6)
    again = FractionalDynamics.from_json(json.loads(json.dumps(dynamics.to_json())))
    assert np.array_equal(again.outputs(U, again.steady_state(np.zeros(1))), y)


@pytest.mark.parametrize("name", SYSTEMS)
def test_rest_stays_put_and_the_jacobians_are_the_step(name):
    system, dynamics, u = SYSTEMS[name], as_dynamics(SYSTEMS[name]), np.array([2.0])
    rest = dynamics.steady_state(u)
    y, x = dynamics.run(np.tile(u, (300, 1)), rest)
    assert_allclose(x[-1], rest, atol=1e-9)
    if system.memory is None:  # every difference of a constant is zero
        assert_allclose(y[-1], -system.C @ np.linalg.solve(system.A, system.B @ u), atol=1e-9)
    A, B, C, D = dynamics.jacobians(rest, u)
    state = np.random.default_rng(1).normal(size=dynamics.order)
    change = np.hstack(dynamics.step(state, u)) - np.hstack(dynamics.step(0 * state, 0 * u))
    assert_allclose(change, [*A @ state + B @ u, *C @ state + D @ u], atol=1e-12)


@pytest.mark.parametrize(("skipped", "share"), [([0], 1e-4), (range(100, 1300, 100), 0.2)])
def test_a_short_window_finds_the_past(skipped, share):
    """Over many starts, because at any one of them rest may happen to be a good guess."""
    dynamics, whole, errors = as_dynamics(PLAIN.replace(Q=0, R=0)), PLAIN.simulate(U).y, []
    for u, y in ((U[k:], whole[k:]) for k in skipped):
        starts = dynamics.initial_state(u[:50], y[:50]), dynamics.steady_state(u[0])
        errors.append([np.abs(dynamics.outputs(u, x0) - y)[50:].max() for x0 in starts])
    found, at_rest = np.mean(errors, axis=0)
    assert found < share * at_rest


def test_a_model_that_does_not_fit_gets_no_absurd_past():
    dynamics, y = as_dynamics(PLAIN.replace(Q=0, R=0)), PLAIN.replace(orders=1).simulate(U, seed=0).y
    assert np.abs(dynamics.initial_state(U[:50], y[:50])).max() < 10 * np.abs(y).max()


def test_filtering_after_an_unknown_past_is_the_conditional_mean():
    """With a memory of 6, the six latest states are an ordinary Kalman filter's state."""
    system = FractionalSystem(0.6, -0.3, 0.5, Q=0.01, R=0.04, x0=3, P0=2, memory=6)
    y = 1 + system.simulate(U[:40], seed=0).y
    found = as_dynamics(system).estimate(y, U[:40])
    F = np.eye(6, k=-1)
    F[0] = 0.3, 0.12, 0.056, 0.0336, 0.022848, 0.0167552
    shapes = _RATIOS ** np.arange(6)[:, None] * _SPREADS
    x, P = np.full(6, 3.0), 2 * shapes @ shapes.T + (0.5 * U[0] / (1 - F[0].sum()) - 3) ** 2
    P[0, 0] += 2
    for k in range(len(y)):
        S, r = P[0, 0] + 0.04, y[k, 0] - x[0]
        x, P = x + P[0] * r / S, P - np.outer(P[0], P[0]) / S
        assert_allclose(
            [found.x[k, 0], found.P[k, 0, 0], found.innovations[k, 0]], [x[0], P[0, 0], r / S**0.5]
        )
        x, P = F @ x + np.eye(6)[0] * 0.5 * U[k], F @ P @ F.T + np.diag([0.01, 0, 0, 0, 0, 0])


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_copes_with_an_offset_and_a_past(name):
    x, y = (values[300:] for values in PLAIN.simulate(U, seed=0))
    y[20:30, 0], level = np.nan, np.array([1000.0, -50])
    B = np.column_stack([PLAIN.B, -PLAIN.A @ level])
    found = FractionalDynamics(PLAIN.replace(B=B, D=None, x0=level), ("a", "b")).estimate(
        y + level, U[300:], name
    )
    informed = make_filter(PLAIN, name).run_record(PLAIN.simulate(U, seed=0).y, U).x[300:]
    assert np.mean((found.x - level - x)[50:] ** 2) < 1.1 * np.mean((informed - x)[50:] ** 2)


def test_an_unstable_plant_is_filtered():
    """Its free run reaches 1e30, so nothing may be subtracted from the measurements beforehand."""
    system, random = FractionalSystem(0.8, 0.1, 1, Q=1e-4, R=1e-2), np.random.default_rng(0)
    held = FractionalSystem(0.8, -0.2, 1, Q=1e-4, R=0).simulate(U, seed=0).x
    found = as_dynamics(system).estimate(held + 0.1 * random.normal(size=held.shape), U - 0.3 * held)
    assert np.mean(np.abs(found.x - held) < 2 * found.x_sd) > 0.9


def test_algebraic_states_are_estimated_with_honest_errors():
    system, u = three_machines(0.8), np.full((300, 3), 0.1)
    x, y = system.simulate(u, seed=0)
    found = as_dynamics(system).estimate(y, u)
    assert np.mean(np.abs(found.x - x) < 2 * found.x_sd) > 0.9


def test_an_input_that_was_not_measured():
    u = 2 + np.cumsum(np.random.default_rng(0).normal(0, 0.02, (600, 1)), axis=0)
    found = as_dynamics(PLAIN).estimate(PLAIN.simulate(u, seed=1).y, np.ones_like(u), wander={0: 0.02})
    assert found.x.shape == (600, 2)
    assert (found.d - u)[50:].std() < 0.08
    assert np.mean(np.abs(found.d - u) < 2 * found.d_sd) > 0.9


def test_a_sensor_said_to_be_noisy_is_believed_less():
    y = PLAIN.simulate(U[:100], seed=0).y
    told = as_dynamics(PLAIN).estimate(y, U[:100], noise={1: 0.5})
    assert_allclose(told.x, as_dynamics(PLAIN.replace(R=[1e-2, 0.25])).estimate(y, U[:100]).x)


@pytest.fixture
def descriptor(tmp_path):
    (tmp_path / "cell.toml").write_text(FILE, encoding="utf-8-sig", newline="\r\n")
    return tmp_path / "cell.toml"


def test_a_descriptor_file_under_every_command(cli, descriptor, tmp_path):
    u, h = np.vstack([[0], U[:600]]), 0.1**0.8
    inner = 2 + FractionalSystem(0.8, -0.5 * h, 0.4 * h, Q=1e-5, R=0, P0=0).simulate(u, seed=0).x
    y = inner + 0.02 * u + np.random.default_rng(1).normal(0, 0.01, u.shape)
    run, out = tmp_path / "run.csv", tmp_path / "out.csv"
    table = np.column_stack([0.1 * np.arange(len(u)), 1000 * u, y])
    np.savetxt(run, table, delimiter=",", header="time,current (mA),voltage (V)", comments="")

    assert cli("simulate", descriptor, run, "-o", out).status == 0
    error = np.sqrt(np.mean((labkit.read(out)["voltage"] - y[:, 0]) ** 2))
    assert error == pytest.approx(labkit.load_model(descriptor).residuals["voltage"], rel=0.15)
    for name in ("window", "nosrati-adjusted"):
        assert cli("estimate", descriptor, run, "-o", out, "--filter", name, "--force").status == 0
        assert (labkit.read(out)["inner"] - inner[:, 0]).std() < 0.006
    assert cli("validate", descriptor, run, "--report", tmp_path / "report.html").status == 0

    saved = labkit.load_model(labkit.load_model(descriptor).save(tmp_path / "model.json"))
    assert saved.dynamics.describe() == "orders inner 0.800, terminal algebraic; index 1"
    assert saved.stepper(current=1).step([1]) == pytest.approx([2.82])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("orders", "order", "Did you mean 'orders'"),
        ("R = 1e-4", "", "R is missing"),
        ("R = 1e-4", "R = -1", "R is a covariance"),
        ("R = 1e-4", 'R = "1"', "R: '1' is not a number"),
        ("R = 1e-4", "R = nan", "R is nan"),
        ("R = 1e-4", "R = 1e-4\nmemory = 100000", "memory is 100000"),
        ("rate = 10", "rate = 0", "rate"),
        ("rate = 10", "rate = true", "rate must be a number"),
        ("[1, -1]]", "[1]]", "A: its rows differ in length"),
        ("[1, -1]]", "[0, 0]]", "not regular"),
        ("[1, -1]]", "[1, -1]", "not valid TOML"),
        ("[[-0.5, 0], [1, -1]]", "[]", "A has shape"),
        ("B = [0.4, 0.02]", "B = [[1, 2], [3, 4]]", r"B has shape \(2, 2\)"),
        ("C = [0, 1]", "", "each of the 2 states is an output"),
        ("bias = [1, 0]", "bias = [1]", r"bias has shape \(1,\)"),
        ('"inner", ', "", "2 different names"),
        ('"inner"', '"voltage"', "both an output and a state"),
        ('"inner"', '"time"', "time column"),
        ('["current"]', '["voltage"]', "a name of its own"),
        ('voltage = "V"', 'volts = "V"', "units names 'volts'"),
    ],
)
def test_a_bad_descriptor_file_names_itself_and_the_key(descriptor, old, new, message):
    descriptor.write_text(FILE.replace(old, new))
    with pytest.raises(labkit.InputError, match=rf"cell\.toml.*{message}"):
        labkit.load_model(descriptor)


@pytest.mark.parametrize(
    ("key", "value"), [("orders", [3, 3]), ("B", 1), ("states", ["a"]), ("order_errors", [1])]
)
def test_a_damaged_model_file_is_refused(descriptor, tmp_path, key, value):
    path = labkit.load_model(descriptor).save(tmp_path / "model.json")
    content = json.loads(path.read_text())
    content["dynamics"][key] = value
    path.write_text(json.dumps(content))
    with pytest.raises(labkit.InputError, match="is damaged"):
        labkit.load_model(path)

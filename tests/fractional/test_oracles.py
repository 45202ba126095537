"""Each filter against an independent calculation of what it should give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import binom

from benchmarks.fractional_examples import LOW_ORDERS, network, singular, three_machines, ultracapacitor
from labkit.estimators.fractional import (
    FractionalSystem,
    MultiTermNetwork,
    ThreeBlockFilter,
    WindowFilter,
    make_filter,
)

N = 30
PLAIN = FractionalSystem(
    [0.4, 1.3],
    [[-0.5, 0.2], [-0.1, -0.4]],
    [1, 0.5],
    [[1, 0.3], [0, 1]],
    Q=[0.1, 0.2],
    R=[[0.3, 0.1], [0.1, 0.2]],
    x0=[1, -1],
)
SYSTEMS = {
    "unequal orders": PLAIN,
    "invertible E": PLAIN.replace(E=[[2, 0.5], [-0.3, 1]]),
    "feedthrough": PLAIN.replace(D=[0.5, -1]),
    "coloured": PLAIN.replace(Psi=[[0.6, 0.1], [0, -0.3]]),
    "singular R": PLAIN.replace(R=[0.2, 0]),
    "index 1": singular("Ex1v").replace(x0=[1, 2]),
    "index 1, unequal orders": FractionalSystem(
        [0.4, 0.9, 0.1],
        [[-0.5, 0.2, 0.3], [0, -0.4, 0.1], [1, 1, -2]],
        [1, 0, 1],
        [1, 0, 1],
        E=np.diag([1, 1, 0]),
        Q=0.1,
        R=0.2,
    ),
    "index 2": singular("Ex2v"),
    "index 2, three noises": singular("Ex2w"),
    "index 2, coloured": singular("Ex2v").replace(Psi=0.7),
}


def close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-9)


def c(order, j):
    return (-1.0) ** j * binom(order, j)


def lag_matrix(system, j):
    return (system.A if j == 1 else 0) - system.E * c(system.orders, j)


def data(system, extra=1):
    random = np.random.default_rng(1)
    return random.normal(size=(N, len(system.C))), random.normal(size=(N + extra, system.D.shape[1]))


def batch_gaussian(system, u):
    """Mean and covariance of (x[0..N-1], y[0..N-1]), from the equations as they are written."""
    (p, n), steps, S1 = system.C.shape, N + 2, system._pencil.S1
    equations = np.zeros((steps * n, (steps + 1) * n))
    for k in range(steps):
        for j in range(k + 2):
            equations[k * n : (k + 1) * n, (k + 1 - j) * n : (k + 2 - j) * n] = -lag_matrix(system, j)
    solve = np.linalg.pinv(np.vstack([np.pad(S1, ((0, 0), (0, steps * n))), equations]))[: N * n]
    mean = solve @ np.concatenate([S1 @ system.x0, (u[:steps] @ system.B.T).ravel()])
    X = solve @ block_diag(S1 @ system.P0 @ S1.T, *[system.G @ system.Q @ system.G.T] * steps) @ solve.T
    V = np.kron(np.eye(N), system.R)
    if system.Psi is not None:
        V[:p, :p] = system.V0
        colour = np.linalg.inv(np.eye(N * p) - np.kron(np.eye(N, k=-1), system.Psi))
        V = colour @ V @ colour.T
    C = np.kron(np.eye(N), system.C)
    return mean, C @ mean + (u[:N] @ system.D.T).ravel(), X, X @ C.T, C @ X @ C.T + V


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_full_window_gives_the_conditional_mean(name, missing):
    system = SYSTEMS[name]
    y, u = data(system, extra=2)
    if missing:
        y[3], y[7, 0], y[20:23, -1] = np.nan, np.nan, np.nan
    mean, expected, X, XY, Y = batch_gaussian(system, u)
    results = [WindowFilter(system, window=N, lag=lag).run(y, u[:N], next_input=u[N]) for lag in (0, 1)]
    p, n = system.C.shape
    for k in range(1, N):
        seen = np.flatnonzero(~np.isnan(y.ravel()[: (k + 1) * p]))
        S, r = Y[np.ix_(seen, seen)], (y.ravel() - expected)[seen]
        K = np.linalg.solve(S, XY[:, seen].T).T
        for lag, result in enumerate(results):
            rows = slice((k - lag) * n, (k - lag + 1) * n)
            close(result.x[k], (mean + K @ r)[rows])
            close(result.P[k], (X - K @ S @ K.T)[rows, rows])
    close(results[0].log_likelihood.sum(), -(r @ np.linalg.solve(S, r) + np.linalg.slogdet(S)[1]) / 2)


@pytest.mark.parametrize("name", SYSTEMS)
def test_simulation_has_the_mean_and_variance_of_the_equations(name):
    system = SYSTEMS[name]
    _, u = data(system, extra=2)
    mean, expected, _, _, Y = batch_gaussian(system, u)
    x, y = system.simulate(u[:N], next_input=u[N])
    close(x.ravel(), mean)
    close(y.ravel(), expected)
    drawn = [system.simulate(u[:N], seed=seed, next_input=u[N]).y.ravel() for seed in range(60)]
    whitened = np.linalg.solve(np.linalg.cholesky(Y), (drawn - expected).T)
    assert np.mean(whitened**2) == pytest.approx(1, abs=0.1)


def update(x, P, C, R, y):
    K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    return x + K @ (y - C @ x), P - K @ C @ P


def tail(system, means, covariances):
    """The mean and covariance that lags 2 and up add to the next state."""
    F = [lag_matrix(system, j) for j in range(2, len(means) + 1)]
    older = list(zip(F, means[-2::-1], covariances[-2::-1], strict=True))
    return sum(F @ x for F, x, _ in older), sum(F @ P @ F.T for F, _, P in older)


@pytest.mark.parametrize("window", [1, 2, 7])
def test_order_one_is_the_ordinary_kalman_filter(window):
    system = PLAIN.replace(orders=1)
    y, u = data(system, extra=0)
    result = WindowFilter(system, window=window).run(y, u)
    x, P, F = system.x0, system.P0, system.A + np.eye(2)
    for k in range(N):
        x, P = update(x, P, system.C, system.R, y[k])
        close(result.x[k], x)
        close(result.P[k], P)
        x, P = F @ x + system.B @ u[k], F @ P @ F.T + system.Q


@pytest.mark.parametrize("memory", [None, 1, 7])
def test_three_block_is_the_usual_filter_when_nothing_is_singular(memory):
    system = PLAIN.with_memory(memory)
    y, u = data(system, extra=0)
    y[4, 0] = np.nan
    ours, usual = (make_filter(system, name).run(y, u) for name in ("nosrati", "fkf"))
    for field in ("x", "P", "log_likelihood"):
        close(getattr(ours, field), getattr(usual, field))
    close(ours.innovations[5:], usual.innovations[5:])


def least_squares(system, y, steps, equation):
    """The least-squares x at the last y, and its covariance; equation(k) gives ({time: matrix}, value)."""
    n = len(system.x0)
    facts = [({0: np.eye(n)}, system.x0, system.P0)]
    facts += [({k: system.C}, measured, system.R) for k, measured in enumerate(y)]
    facts += [(*equation(k), system.G @ system.Q @ system.G.T) for k in range(steps)]
    rows, values = [], []
    for blocks, value, covariance in facts:
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        rows.append(np.hstack([whiten @ blocks.get(k, np.zeros((len(value), n))) for k in range(steps + 1)]))
        values.append(whiten @ value)
    # A singular E makes the matrix rank-deficient. rtol=None sets the cutoff to max(shape) * eps; the
    # default of 1e-15 is below the SVD's rounding error, so a zero singular value could be inverted.
    solve = np.linalg.pinv(np.vstack(rows), rtol=None)[(len(y) - 1) * n : len(y) * n]
    return solve @ np.concatenate(values), solve @ solve.T


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("system", [three_machines(1), singular("Ex2w").replace(orders=1)])
def test_three_block_at_order_one_is_weighted_least_squares(system, adjusted):
    y, u = data(system)
    result = ThreeBlockFilter(system, adjusted=adjusted).run(y, u[:N], next_input=u[N])

    def equation(k):
        return {k + 1: system.E, k: -system.A - system.E}, system.B @ u[k]

    for k in (0, 1, 2, 11, N - 1):
        x, P = least_squares(system, y[: k + 1], k + 2 * adjusted, equation)
        close(result.x[k], x)
        close(result.P[k], P)


@pytest.mark.parametrize("depth", [1, 3, 10])
def test_minimum_energy_is_the_least_squares_path_of_the_cut_model(depth):
    system = network(LOW_ORDERS).with_memory(depth)
    y, u = data(system, extra=0)

    def equation(k):
        return {k + 1 - j: -lag_matrix(system, j) for j in range(min(depth, k + 1) + 1)}, system.B @ u[k]

    close(make_filter(system, "chatterjee").run(y, u).x[-1], least_squares(system, y, N - 1, equation)[0])


@pytest.mark.parametrize("depth", [4, N])
def test_minimum_energy_on_a_multi_term_network(depth):
    states = [
        (0.7, np.array([[1, 0.2], [0, 1]])),
        (0.3, np.diag([0.5, 0.1])),
        (0, np.array([[0.3, 0], [0.1, 0.4]])),
    ]
    inputs = [(0, np.array([[1], [0.5]])), (0.4, np.array([[0], [1]]))]
    system = MultiTermNetwork(states, inputs, [1, 1], Q=0.1, R=0.2, memory=depth)
    y, u = data(system, extra=0)

    def equation(k):
        blocks = {k + 1 - j: sum(c(a, j) * A for a, A in states) for j in range(min(depth, k + 1) + 1)}
        return blocks, sum(c(b, j) * B @ u[k - j] for b, B in inputs for j in range(min(depth, k) + 1))

    close(make_filter(system, "chatterjee").run(y, u).x[-1], least_squares(system, y, N - 1, equation)[0])


def test_ashayeri_is_the_usual_filter_on_the_decorrelated_slow_system():
    system = SYSTEMS["index 1"]
    y, u = data(system, extra=0)
    V, U, P1, P2, S1 = (getattr(system._pencil, name) for name in ("V", "U", "P1", "P2", "S1"))
    C1, C2, G1, G2, Q = system.C @ V, system.C @ U, P1 @ system.G, P2 @ system.G, system.Q
    R1, X = C2 @ G2 @ Q @ G2.T @ C2.T + system.R, -G1 @ Q @ G2.T @ C2.T
    J = X @ np.linalg.inv(R1)
    slow = FractionalSystem(0.5, P1 @ system.A @ V - J @ C1, Q=0, R=0)
    means, covariances, x, P = [], [], S1 @ system.x0, S1 @ system.P0 @ S1.T
    for k in range(N):
        corrected = y[k] + C2 @ P2 @ system.B @ u[k]
        x, P = update(x, P, C1, R1, corrected)
        means.append(x)
        covariances.append(P)
        (t, Pt), F = tail(slow, means, covariances), lag_matrix(slow, 1)
        x, P = F @ x + t + P1 @ system.B @ u[k] + J @ corrected, F @ P @ F.T + Pt + G1 @ Q @ G1.T - J @ X.T
    close(make_filter(system, "ashayeri").run(y, u).x @ S1.T, means)


def differencing(system, y, u, *, smooth):
    """Safarinejadian and Asad's filters, which difference the measurements to whiten their noise."""
    C, Psi, F = system.C, system.Psi, lag_matrix(system, 1)
    x, P = update(system.x0, system.P0, C, system.V0, y[0])
    means, covariances, H = [x], [P], C @ F - Psi @ C
    for k in range(len(y) - 1):
        t, Pt = tail(system, means, covariances)
        Qt, p = system.Q + Pt, system.B @ u[k] + t
        r, S = y[k + 1] - Psi @ y[k] - H @ x - C @ p, H @ P @ H.T + C @ Qt @ C.T + system.R
        K, K1 = (F @ P @ H.T + Qt @ C.T) @ np.linalg.inv(S), P @ H.T @ np.linalg.inv(S)
        if smooth:
            means[-1], covariances[-1] = x + K1 @ r, P - K1 @ S @ K1.T
        x, P = F @ x + p + K @ r, F @ P @ F.T + Qt - K @ S @ K.T
        means.append(x)
        covariances.append(P)
    return np.array(means), np.array(covariances)


@pytest.mark.parametrize(
    ("name", "system"),
    [
        ("safarinejadian-2", ultracapacitor(0.5)),
        ("safarinejadian-2", SYSTEMS["coloured"]),
        ("safarinejadian-1", SYSTEMS["coloured"].replace(orders=1)),
    ],
)
def test_safarinejadian_is_measurement_differencing(name, system):
    y, u = data(system, extra=0)
    x, P = differencing(system, y, u, smooth=name.endswith("1"))
    result = make_filter(system, name).run_record(y, u)
    close(result.x, x)
    close(result.P, P)


def test_the_first_method_is_close_to_differencing_at_fractional_orders():
    system, u = ultracapacitor(0.5), np.ones((50, 1))
    ours, theirs = [], []
    for seed in range(10):
        x, y = system.simulate(u, seed=seed)
        ours.append(make_filter(system, "safarinejadian-1").run_record(y, u).x - x)
        theirs.append(differencing(system, y, u, smooth=True)[0] - x)
    assert 2 * np.mean(np.square(ours)) == pytest.approx(2 * np.mean(np.square(theirs)), abs=5e-4)


@pytest.mark.parametrize(
    ("estimator", "x", "trace"),
    [
        (WindowFilter(singular("Ex1"), window=1), (1.654248, 0.654248), 0.053391),
        (WindowFilter(singular("Ex1"), window=5), (1.659984, 0.659984), 0.053626),
        (WindowFilter(singular("Ex2v"), window=1), (0.270824, 0.412002, 0.539332), 0.161148),
        (WindowFilter(singular("Ex2v"), window=5), (0.263680, 0.413301, 0.544118), 0.172664),
        (WindowFilter(ultracapacitor(0.5), window=1), (1.387154, 3.728405), 0.141786),
        (WindowFilter(ultracapacitor(0.5), window=5), (1.471234, 3.758443), 0.161319),
        (ThreeBlockFilter(singular("Ex2w")), (-0.959263, 1.337482, 1.290522), 1.011004),
        (ThreeBlockFilter(singular("Ex2w"), adjusted=True), (0.116391, 0.581426, 0.674176), 0.318171),
    ],
)
def test_fixed_values(estimator, x, trace):
    last = estimator.run([1, 0.5, -0.5, 0, 1], np.ones(5))[-1]
    assert [*last.x, np.trace(last.P)] == pytest.approx([*x, trace], abs=1e-6)

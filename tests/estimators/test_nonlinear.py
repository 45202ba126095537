"""The EKF, the UKF and the CKF, against the Kalman filter and against their textbook forms."""

from functools import partial

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from benchmarks.distributed_filter import A, C
from labkit import InputError
from labkit.estimators import CKF, EKF, UKF, AugmentedEKF, Estimates, System, runge_kutta

C2, Q, R = C[1], 1e-4 * np.eye(5), 0.01 * np.eye(3)
LINEAR = System(transition=lambda x, u: A @ x, measurement=lambda x, u: C2 @ x, Q=Q, R=R)
PRIOR = {"x0": np.ones(5), "P0": np.eye(5)}
FILTERS = [EKF, UKF, CKF]


def linear_record(steps, seed=0):
    random, x = np.random.default_rng(seed), np.ones((steps, 5))
    for k in range(1, steps):
        x[k] = A @ x[k - 1] + random.normal(0, 0.01, 5)
    return x, x @ C2.T + random.normal(0, 0.1, (steps, 3))


def kalman(y):
    """States, deviations and the log-likelihood, with the rows of missing measurements taken out."""
    x, P, rows, likelihood = np.ones(5), np.eye(5), [], 0.0
    for k, row in enumerate(y):
        if k:
            x, P = A @ x, A @ P @ A.T + Q
        seen = ~np.isnan(row)
        if seen.any():
            H = C2[seen]
            S = H @ P @ H.T + R[seen][:, seen]
            likelihood += multivariate_normal(H @ x, S).logpdf(row[seen]) + seen.sum() / 2 * np.log(2 * np.pi)
            K = P @ H.T @ np.linalg.inv(S)
            x, P = x + K @ (row[seen] - H @ x), P - K @ S @ K.T
        rows.append([x, np.sqrt(np.diag(P))])
    return *np.swapaxes(rows, 0, 1), likelihood


@pytest.mark.parametrize(
    ("make", "tolerance"), [(CKF, 1e-13), (partial(UKF, alpha=1.0), 1e-13), (UKF, 1e-8), (EKF, 1e-7)]
)
@pytest.mark.parametrize("missing", [0.0, 0.4])
def test_on_a_linear_model_each_is_the_kalman_filter(make, tolerance, missing):
    _, y = linear_record(100)
    y[np.random.default_rng(1).random(y.shape) < missing] = np.nan
    x, sd, likelihood = kalman(y)
    estimator = make(LINEAR, **PRIOR)
    result = estimator.run(y)
    assert np.abs(result.x - x).max() < tolerance
    assert np.abs(result.x_sd - sd).max() < tolerance
    assert np.abs(result.y - x @ C2.T).max() < 10 * tolerance
    assert estimator.log_likelihood == pytest.approx(likelihood, abs=1e-4)
    assert np.array_equal(np.isnan(result.innovations), np.isnan(y))


def swing(x, u):
    return np.array([x[1], u[0] - 9.0 * np.sin(x[0]) - 0.1 * x[1]])


PENDULUM = System(
    transition=runge_kutta(swing, 0.05), measurement=lambda x, u: np.sin(x[:1]), Q=[1e-6, 1e-4], R=[0.0025]
)


def pendulum_record(steps, torque=0.0):
    random, x = np.random.default_rng(2), np.tile([1.0, 0.0], (steps, 1))
    u = np.sin(0.1 * np.arange(steps))[:, None]
    for k in range(1, steps):
        x[k] = PENDULUM.transition(x[k - 1], u[k - 1] + torque) + random.normal(0, [1e-3, 1e-2])
    return x, u, np.sin(x[:, :1]) + random.normal(0, 0.05, (steps, 1))


def sigma_point_filter(y, u, alpha, beta, kappa):
    """By the weighted sums of Wan and van der Merwe."""
    c = alpha**2 * (2 + kappa)
    wm = np.array([1 - 2 / c, *[0.5 / c] * 4])
    wc = wm + np.eye(5)[0] * (1 - alpha**2 + beta)

    def transform(x, P, function):
        L = np.sqrt(c) * np.linalg.cholesky(P).T
        X = np.vstack([x, x + L, x - L])
        Y = np.array([function(point) for point in X])
        spread = Y - wm @ Y
        return wm @ Y, wc * spread.T @ spread, wc * (X - x).T @ spread

    x, P, rows = np.array([0.7, 0.0]), 0.2 * np.eye(2), []
    for k in range(len(y)):
        if k:
            x, P, _ = transform(x, P, partial(PENDULUM.transition, u=u[k - 1]))
            P = P + np.diag(PENDULUM.Q)
        expected, S, Pxy = transform(x, P, partial(PENDULUM.measurement, u=None))
        K = Pxy / (S + PENDULUM.R)
        x, P = x + K @ (y[k] - expected), P - K @ (S + PENDULUM.R) @ K.T
        rows.append(x)
    return np.array(rows)


@pytest.mark.parametrize(
    ("make", "settings"),
    [(CKF, (1, 0, 0)), (UKF, (1e-3, 2, 0)), (partial(UKF, alpha=0.5, kappa=1), (0.5, 2, 1))],
)
def test_sigma_point_filters_match_the_weighted_sums(make, settings):
    _, u, y = pendulum_record(40)
    result = make(PENDULUM, x0=[0.7, 0], P0=0.2).run(y, u)
    assert result.x == pytest.approx(sigma_point_filter(y, u, *settings), abs=1e-7)


@pytest.mark.parametrize("make", FILTERS)
def test_deviations_describe_the_errors_of_a_nonlinear_model(make):
    x, u, y = pendulum_record(3000)
    result = make(PENDULUM, x0=[0.7, 0], P0=0.2).run(y, u)
    assert 0.9 < np.mean(np.abs(result.x - x) < 2 * result.x_sd) < 0.99
    assert result.innovation_test().trusted


def test_an_unmodelled_torque_fails_the_test_and_the_augmented_filter_finds_it():
    _, u, y = pendulum_record(600, torque=1.0)
    prior = {"x0": [0.7, 0], "P0": 0.2}
    test = EKF(PENDULUM, **prior).run(y, u).innovation_test()
    assert not test.trusted
    assert str(test).startswith("failed")
    result = AugmentedEKF(PENDULUM, **prior, unknown=[0], Qd=1e-8, Pd0=1.0).run(y, u)
    assert abs(result.d[-1, 0] - 1.0) < 3 * result.d_sd[-1, 0] < 0.1
    assert result.innovation_test().trusted


def test_the_test_marks_where_a_sensor_went_wrong():
    _, y = linear_record(1000)
    y[600:700, 0] += 0.5
    test = CKF(LINEAR, **PRIOR).run(y).innovation_test()
    assert not test.trusted
    assert test.suspect[600:700].all()
    assert not test.suspect[:600].any()


def test_without_measurements_nothing_is_tested():
    test = EKF(LINEAR, **PRIOR).run(np.full((5, 3), np.nan)).innovation_test()
    assert not test.trusted
    assert str(test).startswith("not tested")


@pytest.mark.parametrize("make", FILTERS)
def test_steps_and_blocks_give_what_one_run_does(make):
    _, u, y = pendulum_record(30)
    estimator = make(PENDULUM, x0=[0.7, 0], P0=0.2)
    whole = estimator.run(y, u)
    estimator.reset()
    steps = Estimates.join([estimator.step(*pair) for pair in zip(y, u, strict=True)])
    estimator.reset()
    blocks = Estimates.join([estimator.run(y[a:b], u[a:b]) for a, b in [(0, 0), (0, 7), (7, 7), (7, 30)]])
    for other in (steps, blocks):
        assert np.array_equal(other.x, whole.x)
        assert np.array_equal(other.x_sd, whole.x_sd)


def test_an_angle_that_wraps_is_followed_round():
    system = System(
        transition=lambda x, u: x + 0.3, measurement=lambda x, u: x, Q=[1e-6], R=[1e-4], angles=[0]
    )
    angle = 0.3 * np.arange(60)
    result = EKF(system, x0=[0], P0=1).run(np.angle(np.exp(1j * angle)))
    assert result.x[:, 0] == pytest.approx(angle, abs=1e-9)


def test_a_model_that_works_in_place_harms_neither_the_filter_nor_the_caller():
    def transition(x, u):
        x[:] = A @ x
        return x

    _, y = linear_record(20)
    copy = y.copy()
    system = System(transition=transition, measurement=LINEAR.measurement, Q=Q, R=R)
    assert CKF(system, **PRIOR).run(y).x == pytest.approx(kalman(y)[0])
    assert np.array_equal(y, copy)


def test_runge_kutta_is_of_fourth_order():
    F, x = np.array([[0, 1], [-9, -0.1]]), np.array([1.0, 0.0])
    coarse, fine = (
        np.abs(runge_kutta(lambda x, u: F @ x, 1.0, substeps=n)(x, None) - expm(F) @ x).max()
        for n in (40, 80)
    )
    assert coarse / fine == pytest.approx(16, rel=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": np.eye(4)}, r"Q has shape \(4, 4\), but must have shape \(5, 5\)"),
        ({"Q": np.diag([1, 1, -2, 1, 1])}, "Q is a covariance .* semi-definite.* -2"),
        ({"R": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "R is a covariance .* eigenvalue is -1"),
        ({"R": [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]}, r"R\[0, 1\] = 0.5 and R\[1, 0\] = 0"),
        ({"Q": [1, 1, np.nan, 1, 1]}, r"Q\[2\] is nan"),
        ({"transition": lambda x, u: x[:4]}, r"transition returned shape \(4,\).*\(5,\)"),
        ({"measurement": lambda x, u: x}, r"measurement returned shape \(5,\).*\(3,\)"),
        ({"transition": lambda x, u: x * np.nan}, "diverged at sample 1"),
        ({"angles": [3]}, r"angles is \[3\].* 0 to 2"),
    ],
)
def test_a_bad_model_is_named_with_its_numbers(changes, message):
    with pytest.raises(InputError, match=message):
        UKF(System(**vars(LINEAR) | changes), **PRIOR).run(np.zeros((3, 3)))


@pytest.mark.parametrize(
    ("y", "u", "message"),
    [
        (np.zeros((3, 4)), None, r"y has shape \(3, 4\).*\(samples, 3\)"),
        (np.zeros((3, 3)), np.zeros((2, 1)), "y has 3 rows and u has 2"),
        ([[0, np.inf, 0]], None, r"y\[0, 1\] is inf"),
        ([[0, 0, 0]], [[np.nan]], r"u\[0, 0\] is nan"),
        ([["a", 0, 0]], None, "y must be a regular array of real numbers"),
    ],
)
def test_bad_data_are_named(y, u, message):
    with pytest.raises(InputError, match=message):
        EKF(LINEAR, **PRIOR).run(y, u)

"""The generator's EKF and UKF against FilterPy's, and against a stream of 1000 samples a second.

Usage: python benchmarks/filter_speed.py [--seconds 3]        (needs the `dev` extra)

Both sides estimate delta, dw, e'q, the bus voltage and offsets on Pm and Efd from Vt, P and Q, with one
Runge-Kutta step a sample and the same noise levels. FilterPy runs twice: on a model in plain Python, as its
users write one, and on labkit's compiled model, which leaves only the filters to compare.
"""

import argparse
import math
import time

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from labkit.estimators import GeneratorFilter
from labkit.estimators._generator import DRIFT, WANDER
from labkit.estimators._generator_equations import SampledGenerator, evaluate
from labkit.machine import FourthOrder, SixthOrder, equilibrium, integrate

RATE, MACHINE = 1000.0, FourthOrder()
NOISE = np.array([0.002, 0.005, 0.001, 0.002, 0.002])  # Pm, Efd, Vt, P and Q
XD, XQ, XD1, TDO1, H, KD, XE = (
    getattr(MACHINE, name) for name in ("xd", "xq", "xd1", "Tdo1", "H", "Kd", "xe")
)
PLANT = SampledGenerator(MACHINE.vector()[None], 4, 1 / RATE, 1)
NUDGES = np.vstack([np.zeros(6), 1e-7 * np.eye(6)])


def record(machine, seconds):
    """The true load angle, and noisy rows of Pm, Efd, Vt, P and Q."""
    t = np.arange(round(seconds * RATE)) / RATE
    u = np.column_stack([0.5 + 0.1 * np.sin(2 * t), 2.3 + 0.2 * np.sin(3 * t), 1.02 + 0.01 * np.sin(t)])
    signals, states = integrate(equilibrium(machine, u[0]), u, machine.vector(), False, 1 / RATE, 1)
    rows = np.column_stack([u[:, :2], signals[:, [2, 0, 1]]])
    return states[:-1, 0], rows + np.random.default_rng(0).normal(0, NOISE, rows.shape)


def terminals(delta, eq1, bus):
    i_d, i_q = (eq1 - bus * math.cos(delta)) / (XD1 + XE), bus * math.sin(delta) / (XQ + XE)
    vd, vq = XQ * i_q, eq1 - XD1 * i_d
    return math.hypot(vd, vq), vd * i_d + vq * i_q, vq * i_d - vd * i_q, i_d


def python_step(x, u):
    def slope(delta, dw, eq1):
        _, P, _, i_d = terminals(delta, eq1, bus)
        return 100 * math.pi * dw, (Pm - P - KD * dw) / (2 * H), (Efd - eq1 - (XD - XD1) * i_d) / TDO1

    a, b, c, bus, *offsets = x.tolist()
    Pm, Efd, dt = u[0] + offsets[0], u[1] + offsets[1], 1 / RATE
    slopes = [slope(a, b, c)]
    for reach in (dt / 2, dt / 2, dt):
        da, db, dc = slopes[-1]
        slopes.append(slope(a + reach * da, b + reach * db, c + reach * dc))
    moves = [dt / 6 * (k1 + 2 * (k2 + k3) + k4) for k1, k2, k3, k4 in zip(*slopes, strict=True)]
    return a + moves[0], b + moves[1], c + moves[2], bus, *offsets


class PythonModel:
    """`g` and `h` take rows of states."""

    def g(self, X, u):
        return np.array([python_step(x, u.tolist()) for x in X])

    def h(self, X):
        return np.array([terminals(x[0], x[2], x[3])[:3] for x in X.tolist()])


class CompiledModel:
    def g(self, X, u):
        return evaluate(X, u, PLANT, True)

    def h(self, X):
        return evaluate(X, NOISE, PLANT, False)


def prepared(peer, rows):
    """The FilterPy filter with labkit's levels, from labkit's first estimate; and the inputs of each step."""
    first = GeneratorFilter(MACHINE, rate=RATE, noise=NOISE**2).step(rows[0])
    peer.x, peer.P = np.append(first.x, [0, 0]), np.diag(np.append(first.x_sd, [0.02, 0.1]) ** 2)
    pushes = NOISE[:2] / RATE / [2 * H, TDO1]
    peer.Q = np.diag(np.square([0, *pushes, *np.array([WANDER["VB"], *DRIFT.values()]) / math.sqrt(RATE)]))
    peer.R = np.diag(NOISE[2:] ** 2)
    return peer, np.column_stack([(rows[1:, :2] + rows[:-1, :2]) / 2, np.zeros(len(rows) - 1)])


def filterpy_ekf(model, rows):
    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            Y = model.g(self.x + NUDGES, u)
            self.x, self.F = Y[0], (Y[1:] - Y[0]).T / 1e-7

    def jacobian(x):
        Y = model.h(x + NUDGES)
        return (Y[1:] - Y[0]).T / 1e-7

    peer, inputs = prepared(Filter(6, 3), rows)
    delta = [peer.x[0]]
    for u, row in zip(inputs, rows[1:], strict=True):
        peer.predict(u)
        peer.update(row[2:], jacobian, lambda x: model.h(x[None])[0])
        delta.append(peer.x[0])
    return np.array(delta)


def filterpy_ukf(model, rows):
    points = MerweScaledSigmaPoints(6, alpha=1e-3, beta=2, kappa=0)
    functions = {"fx": lambda x, dt, u: model.g(x[None], u)[0], "hx": lambda x: model.h(x[None])[0]}
    peer, inputs = prepared(UnscentedKalmanFilter(6, 3, 1 / RATE, points=points, **functions), rows)
    delta = [peer.x[0]]
    for u, row in zip(inputs, rows[1:], strict=True):
        peer.predict(u=u)
        peer.update(row[2:])
        delta.append(peer.x[0])
    return np.array(delta)


def labkit_filter(name, rows, machine=MACHINE, block=None):
    estimator, size = GeneratorFilter(machine, rate=RATE, noise=NOISE**2, filter=name), block or len(rows)

    def run():
        estimator.reset()
        if block == 1:
            return np.array([estimator.step(row).delta for row in rows])
        return np.concatenate([estimator.run(rows[k : k + size]).delta for k in range(0, len(rows), size)])

    return run


def timed(label, run, truth):
    """CPU seconds a sample: the best of five runs, of which the first compiles."""
    seconds = []
    for _ in range(5):
        start = time.process_time()
        delta = run()
        seconds.append((time.process_time() - start) / len(truth))
    cost, error = min(seconds), np.sqrt(np.mean((delta - truth)[len(truth) // 3 :] ** 2))
    print(f"  {label:42}{cost * 1e6:9.1f}{1 / RATE / cost:11.1f}{error:13.5f}", flush=True)
    return cost


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3.0, help="the length of the record")
    seconds = parser.parse_args().seconds
    (truth, rows), sixth = record(MACHINE, seconds), record(SixthOrder(), seconds)
    for name, peer in (("ekf", filterpy_ekf), ("ukf", filterpy_ukf)):
        print(f"{name.upper():44}us/sample  x 1 kHz  RMS error, rad")
        ours = timed("labkit, whole record", labkit_filter(name, rows), truth)
        timed("labkit, blocks of 50 ms", labkit_filter(name, rows, block=50), truth)
        timed("labkit, one sample at a time", labkit_filter(name, rows, block=1), truth)
        timed(
            "labkit, sixth-order machine, whole record", labkit_filter(name, sixth[1], SixthOrder()), sixth[0]
        )
        plain = timed("FilterPy, model in Python", lambda f=peer: f(PythonModel(), rows), truth)
        helped = timed("FilterPy, labkit's compiled model", lambda f=peer: f(CompiledModel(), rows), truth)
        print(
            f"  Speed over FilterPy's: {plain / ours:.0f} times; {helped / ours:.0f} on the compiled model\n"
        )


if __name__ == "__main__":
    main()

"""Fit one peer's model for peers.py, in the peers' environment, which cannot import labkit.

Usage: python peer_worker.py FUNCTION SETTINGS_JSON INPUT.npz OUTPUT.npz

INPUT.npz holds one table for each run, the test run last. The columns are the inputs, then the outputs.
"""

import json
import sys
import time

import jax
import numpy as np
from jax_sysid.models import qLPVModel
from scipy.optimize import least_squares
from sippy_unipi import system_identification
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

INPUT_COUNT, OUTPUT_COUNT = 3, 2
WINDOW = 50  # samples of the test run that give the initial state


def sippy(runs, order):
    """N4SID. SIPPY takes one record, so the runs are joined."""
    u, y = (np.vstack(side) for side in zip(*runs, strict=True))
    model = system_identification(y.T, u.T, "N4SID", SS_fixed_order=order, SS_D_required=True)

    def run(u, x):
        y = np.empty((len(u), OUTPUT_COUNT))
        for k, now in enumerate(u):
            y[k], x = model.C @ x + model.D @ now, model.A @ x + model.B @ now
        return y

    def predict(u, window):
        free = np.column_stack([run(0 * u[:WINDOW], x).ravel() for x in np.eye(order)])
        return run(u, np.linalg.lstsq(free, (window - run(u[:WINDOW], np.zeros(order))).ravel())[0])

    return predict


def sysidentpy(runs, lags, terms):
    """A quadratic NARX model for each output, its terms chosen by FROLS. It sees the present input too."""

    def ahead(u):
        return np.vstack([u[1:], u[-1:]])

    u, y = (np.vstack(side) for side in zip(*runs, strict=True))
    models = []
    for column in y.T:
        model = FROLS(
            order_selection=False,
            n_terms=terms,
            ylag=lags,
            xlag=[list(range(1, lags + 1))] * INPUT_COUNT,
            estimator=LeastSquares(),
            basis_function=Polynomial(degree=2),
        )
        models.append(model.fit(X=ahead(u), y=column[:, None]))

    def predict(u, window):
        first = WINDOW - lags
        late = [model.predict(X=ahead(u)[first:], y=window[first:, [k]]) for k, model in enumerate(models)]
        return np.vstack([window[:first], np.hstack(late)])

    return predict


def jax_sysid(runs, order, penalty, models=6):
    """A quasi-LPV model whose scheduling is a small network of the state and inputs."""

    def schedule(x, u, parameters):
        hidden, bias, out, offset = parameters
        return jax.nn.sigmoid(out @ jax.nn.swish(hidden @ jax.numpy.concatenate([x, u]) + bias) + offset)

    rng, width = np.random.default_rng(0), 10
    start = [rng.normal(0, 0.3, (width, order + INPUT_COUNT)), np.zeros(width)]
    start += [rng.normal(0, 0.3, (models - 1, width)), np.zeros(models - 1)]
    model = qLPVModel(order, OUTPUT_COUNT, INPUT_COUNT, models - 1, schedule, start, feedthrough=True)
    # Its own first guess adds to A, and so makes a lightly damped linear start unstable.
    for scheduled in range(len(start) + 1, len(model.params), 2):
        model.params[scheduled] = 0 * model.params[scheduled]
    model.loss(rho_x0=penalty, rho_th=penalty)
    model.optimization(adam_epochs=0, lbfgs_epochs=2500, memory=50, iprint=-1)
    model.fit([y for _, y in runs], [u for u, _ in runs])

    def predict(u, window):
        # Its smoother alone can start a free run badly, so the state is also sought from each training run's.
        def misfit(x0):
            return np.concatenate([np.ravel(model.predict(x0, u[:WINDOW])[0] - window), 0.01 * x0])

        starts = [model.learn_x0(u[:WINDOW], window, RTS_epochs=5, verbosity=False), *model.x0]
        usable = [x0 for x0 in map(np.ravel, starts) if np.isfinite(misfit(x0)).all()]
        if not usable:
            return np.full((len(u), OUTPUT_COUNT), np.nan)
        best = min((least_squares(misfit, x0) for x0 in usable), key=lambda found: found.cost)
        return np.asarray(model.predict(best.x, u)[0])

    return predict


if __name__ == "__main__":
    function_name, settings_json, input_path, output_path = sys.argv[1:]
    *runs, (u, y) = (np.hsplit(table, [INPUT_COUNT]) for table in np.load(input_path).values())
    sippy(runs, order=3)  # warm-up: the first call in a process takes five times as long as the next
    start = time.perf_counter()
    predict = globals()[function_name](runs, **json.loads(settings_json))
    seconds = time.perf_counter() - start
    np.savez(output_path, predicted=predict(u, y[:WINDOW]), seconds=seconds)

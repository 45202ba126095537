"""The `fractional` method: orders and matrices from runs in which every state is recorded."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from labkit._arguments import argument
from labkit._typing import Array, Progress
from labkit._words import listed
from labkit.errors import InputError
from labkit.ident.fitting._training import Fit, Training
from labkit.ident.fractional._dynamics import FractionalDynamics, affine_system
from labkit.ident.fractional._equations import PROCESS, SENSOR
from labkit.ident.fractional._likelihood import HIGHEST_ORDER, LOWEST_ORDER
from labkit.ident.fractional._search import FractionalFit, Runs, excerpt, fit_free_run, search
from labkit.ident.fractional._uncertainty import detection_limits, misfits, order_errors
from labkit.ident.model._free_run import DEFAULT_WINDOW

_MOST_OUTPUTS = 8
_FITTED_VALUES, _FITTED_RUNS = 400_000, 40
_FINEST_SENSOR = 1e-12  # variance, against a signal's of 1; a filter's arithmetic needs some
_SHORT = 300  # samples
_WIDE_INTERVAL = 0.2  # reach of an order's 95% interval
_LEAST_EXPLAINED = 0.25  # share of an output's variance that the inputs explain
_CLOSE = 1e-3  # share of the variance, below which a free-run error is no misfit
_SPIKE = 0.2  # share of the free-run errors' roughness that lies in one sample


class _CheckedFit(NamedTuple):
    estimate: FractionalFit
    dynamics: FractionalDynamics
    error: Array  # of the free run on the training runs, as a share of each output's variance
    residuals: Array  # the same errors sample by sample, in standard deviations of each output
    measured: Array  # the outputs at those samples


def fit_fractional(training: Training, progress: Progress) -> Fit:
    """Fit D^alpha x[k+1] = A x[k] + B u[k] + bias + noise, y = x + D u + noise, by maximum likelihood."""
    rate = training.settings.rate or min(run.rate for run in training.runs)
    everything = [(run.u, run.y) for run in (run.at(rate) for run in training.runs)]
    _check(training, everything)
    runs = excerpt(everything, _FITTED_VALUES, _FITTED_RUNS)
    with np.errstate(all="ignore"):  # a trial step may overflow; its cost is then infinite
        estimate = search(runs, lambda stage, fraction: progress(stage, 0.85 * fraction))
        progress("Checking the free run", 0.85)
        best = _candidate(estimate, runs, training.outputs)
        misfit = misfits(estimate) and float(best.error.max()) > _CLOSE
        if misfit or best.error.max() > 10:
            progress("Fitting the free run", 0.9)
            other = _candidate(fit_free_run(estimate), runs, training.outputs)
            best = other if other.error.mean() < best.error.mean() / 2 else best

    notes = [
        *_spikes(best, training.outputs),
        *_record_warnings(best, runs, training, misfit=misfit),
        *_uncertain_orders(best.dynamics, training.outputs),
    ]
    if runs is not everything:
        used, recorded = (sum(len(y) for _, y in part) for part in (runs, everything))
        notes.append(f"The fit used the most excited {used:,} of the {recorded:,} samples.")
    if any(run.rate > 1.01 * rate for run in training.runs):
        notes.append(
            f"Runs were resampled to {rate:g} S/s. Orders are found best at the recorded rate, and shift if "
            "the fastest motion takes only a few samples."
        )
    return Fit(best.dynamics, rate, tuple(notes))


def _check(training: Training, runs: Runs) -> None:
    n, order = len(training.outputs), training.settings.order
    if order not in (None, n):
        raise InputError(
            f"{argument('order')} is {order}, but the states of a fractional model are its outputs, and "
            f"there are {n}. Leave it out: each state's fractional order is found from the data."
        )
    if n > _MOST_OUTPUTS:
        raise InputError(
            f"{argument('outputs')} has {n} signals. The fractional method takes up to {_MOST_OUTPUTS}."
        )
    y = np.vstack([y for _, y in runs])
    for column, name in enumerate(training.outputs):
        if all(np.ptp(part[:, column]) <= 1e-12 * np.abs(part[:, column]).max() for _, part in runs):
            raise InputError(
                f"The output {name} never moves (it stays at {y[0, column]:.6g}), so there is nothing to "
                f"fit. Check its sensor, or leave it out of {argument('outputs')}."
            )
    _, values, directions = np.linalg.svd((y - y.mean(axis=0)) / y.std(axis=0), full_matrices=False)
    if values[-1] < 1e-7 * values[0]:
        tied = listed(
            name for name, share in zip(training.outputs, directions[-1], strict=True) if abs(share) > 1e-3
        )
        raise InputError(
            f"The outputs {tied} follow from one another exactly, so they are not separate states. "
            f"Leave one of them out of {argument('outputs')}."
        )


def _candidate(estimate: FractionalFit, runs: Runs, outputs: tuple[str, ...]) -> _CheckedFit:
    dynamics = _in_own_units(estimate, runs, outputs)
    pairs = []
    for u, y in runs:
        start = min(DEFAULT_WINDOW, len(y) // 5)
        pairs.append((dynamics.outputs(u, dynamics.initial_state(u[:start], y[:start]))[start:], y[start:]))
    predicted, measured = (np.vstack(parts) for parts in zip(*pairs, strict=True))
    residuals = (measured - predicted) / estimate.scale[-len(outputs) :]
    error = np.nan_to_num(np.mean(residuals**2, axis=0), nan=np.inf)
    return _CheckedFit(estimate, dynamics, error, residuals, measured)


def _in_own_units(estimate: FractionalFit, runs: Runs, outputs: tuple[str, ...]) -> FractionalDynamics:
    table, at, m = estimate.solution.table, estimate.records[0].layout, runs[0][0].shape[1]
    (u0, y0), (u_scale, y_scale) = np.split(estimate.centre, [m]), np.split(estimate.scale, [m])
    rows = y_scale[:, None] * table
    A, B, D = rows[:, at.A] / y_scale, rows[:, at.B] / u_scale, rows[:, at.D] / u_scale
    # A variance of zero would make a filter ignore its sensor or its model, which no record can justify.
    Q, R = np.maximum(table[:, [PROCESS, SENSOR]], detection_limits(estimate)).T
    x = np.vstack([y - u @ D.T for u, y in runs])
    system = affine_system(
        m,
        orders=estimate.orders,
        A=A,
        B=B + A @ D,
        D=D,
        bias=rows[:, at.bias] - A @ y0 - B @ u0,
        Q=Q * y_scale**2,
        R=R.clip(_FINEST_SENSOR) * y_scale**2,
        x0=(x.max(axis=0) + x.min(axis=0)) / 2,
        P0=(np.ptp(x, axis=0) / 2) ** 2,
    )
    names = tuple(f"{name}_internal" for name in outputs) if D.any() else outputs
    return FractionalDynamics(system, names, tuple(order_errors(estimate).tolist()))


def _spikes(best: _CheckedFit, outputs: tuple[str, ...]) -> Iterator[str]:
    """One outlier has a flat spectrum, so the fit takes it for sensor noise."""
    for name, error, residuals, y in zip(outputs, best.error, best.residuals.T, best.measured.T, strict=True):
        if error < 10:
            rise, fall = residuals[1:-1] - residuals[:-2], residuals[1:-1] - residuals[2:]
            peaks = (rise * fall).clip(0)  # a step, such as that between two runs, has none
            if peaks.max() > max(_SPIKE * peaks.sum(), 100 * np.median(rise**2), 0.5**2):
                k = peaks.argmax() + 1
                yield (
                    f"{name} has a spike: it reads {y[k]:.6g} between {y[k - 1]:.3g} and {y[k + 1]:.3g}. The "
                    "fit takes that for sensor noise. Empty that cell, and any like it, and identify again."
                )


def _record_warnings(best: _CheckedFit, runs: Runs, training: Training, *, misfit: bool) -> Iterator[str]:
    """What is wrong with the record as a whole."""
    u = np.vstack([u for u, _ in runs])
    if len(u) < _SHORT:
        yield (
            f"The record is too short to trust the orders: it has {len(u)} samples, and long memory shows "
            "only over many hundreds. Record 1,000 or more."
        )
    still = np.array(training.inputs)[np.ptp(u, axis=0) <= 1e-12 * np.abs(u).max(axis=0)]
    quiet = np.array(training.outputs)[best.error > 1 - _LEAST_EXPLAINED]
    if len(still):
        yield (
            f"The record has too little excitation: {listed(still)} never move{'s' * (len(still) == 1)}, "
            "so the gains are a guess and the orders may be far out. Record a run in which every input moves."
        )
    elif len(quiet) and not misfit:
        yield (
            f"The record has too little excitation: the inputs explain under {_LEAST_EXPLAINED:.0%} of the "
            f"variance of {listed(quiet)}, and the rest is noise. Move the inputs further, with short and "
            "long holds."
        )
    if misfit:
        yield (
            "The fractional equations do not describe these runs fully: the free run misses "
            f"{min(best.error.max(), 1):.1%} of the variance of {training.outputs[best.error.argmax()]}, and "
            "not at random. So the orders may be far outside their intervals. The sampling may be too slow, "
            "a state unrecorded, the noise coloured or the plant nonlinear. Compare with "
            f"{argument('method', 'linear')} or {argument('method', 'fuzzy')}."
        )


def _uncertain_orders(dynamics: FractionalDynamics, outputs: tuple[str, ...]) -> Iterator[str]:
    facts = dynamics.summary()
    for name, order, (low, high) in zip(outputs, facts["orders"], facts["order_intervals"], strict=True):
        if max(high - order, order - low) > _WIDE_INTERVAL:
            yield (
                f"The order of {name} is unreliable: it may lie anywhere from {low:.2f} to {high:.2f}. The "
                "record does not determine it: record for longer, or move the inputs more."
            )
        elif not LOWEST_ORDER < order < HIGHEST_ORDER:
            yield f"The order of {name} is unreliable: it stopped at {order:g}, where the search ends."

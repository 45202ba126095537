"""Finding the likeliest orders and matrices, with no more terms than the data call for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labkit._typing import Array, Mask, Progress
from labkit.ident.fractional._equations import (
    IMPULSES,
    ORDER,
    PROCESS,
    SENSOR,
    RunSpectra,
    blank_table,
    prepare,
)
from labkit.ident.fractional._likelihood import FLOOR, LikelihoodPeak, maximise
from labkit.ident.fractional._scan import scan

type Runs = Sequence[tuple[Array, Array]]

_DISTINCT = 0.2  # orders further apart than this belong to different minima
_PENALTY = 3.0  # in -2 ln(likelihood), for each parameter
_TERM_PENALTY = 3.0  # and for each optional term
_RIVAL = 4.0  # a minimum that is worse by less than this is not ruled out, at 95%
_PRUNING_MARGIN = 30.0  # a fit that is worse by less than this may win once its unneeded terms are dropped
_EXPLORED_VALUES, _EXPLORED_RUNS = 16_000, 4  # of the outputs; the rest only refine the best start
_SHORTEST_EXCERPT = 200


@dataclass(frozen=True)
class Terms:
    """What a candidate allows for."""

    past: bool = True  # the initial conditions are not zero
    feedthrough: bool = True
    offsets: bool = True  # the equilibrium is not at zero
    sensor_noise: bool = True


class FractionalFit(NamedTuple):
    """A fitted table, for the signals (u, y) less `centre` and over `scale`.

    `rivals` are the orders at other minima that fit about as well.
    """

    records: list[RunSpectra]
    terms: Terms
    solution: LikelihoodPeak
    centre: Array
    scale: Array
    rivals: tuple[Array, ...] = ()

    @property
    def orders(self) -> Array:
        return self.solution.table[:, ORDER]

    @property
    def score(self) -> float:
        # Order 0 is order 1 under another name, so an order near it is penalised.
        near_zero = _RIVAL * (1 - self.orders / _DISTINCT).clip(0).sum()
        return float(self.solution.cost + _penalty(self.terms, self.solution.free) + near_zero)


def search(runs: Runs, progress: Progress) -> FractionalFit:
    """Fit every term to the runs (u, y), from several starts; then drop the terms that are not needed."""
    few = excerpt(runs, _EXPLORED_VALUES, _EXPLORED_RUNS)
    share = 1.0 if few is runs else 0.4
    best = _explore(few, runs, lambda stage, fraction: progress(stage, share * fraction))
    if few is runs:
        return best

    progress("Refining on all the samples", share)
    table = best.solution.table[:, : best.records[0].layout.shared].copy()
    table[:, SENSOR] += 0.01 * table[:, PROCESS]
    best = _fit(_start(runs, table, *_standard(runs)))
    for number, term in enumerate(("past", "feedthrough", "offsets", "sensor_noise")):
        progress("Dropping unneeded terms", 0.6 + 0.1 * number)
        best = _without(best, term, runs)
    return best


def excerpt(runs: Runs, values: int, most_runs: int) -> Runs:
    """The runs themselves if their outputs have so few `values`; otherwise their most excited parts."""
    budget = max(values // runs[0][1].shape[1], _SHORTEST_EXCERPT)
    if sum(len(y) for _, y in runs) <= budget and len(runs) <= most_runs:
        return runs
    _, scale = _standard(runs)

    def excitation(run: tuple[Array, Array]) -> float:
        """A constant signal counts heavily against a part."""
        return float(np.log(np.hstack(run).var(axis=0) / scale**2 + 1e-3).sum())

    chosen = sorted(runs, key=lambda run: -excitation(run) - np.log(len(run[0])))[:most_runs]
    parts = []
    for number, (u, y) in enumerate(sorted(chosen, key=lambda run: len(run[0]))):
        length = min(len(y), max(budget // (len(chosen) - number), _SHORTEST_EXCERPT))
        starts = np.unique(np.linspace(0, len(y) - length, 2 * len(y) // length).astype(int))
        parts.append(max(((u[k : k + length], y[k : k + length]) for k in starts), key=excitation))
        budget -= length
    return parts


def fit_free_run(estimate: FractionalFit) -> FractionalFit:
    """An output-error fit, made by putting all noise in the sensors. Then the noise alone is refitted."""
    records, table = estimate.records, estimate.solution.table.copy()
    terms = replace(estimate.terms, sensor_noise=True)
    free = _free(records, terms)
    columns, process = np.arange(free.shape[1]), table[:, PROCESS].copy()
    table[:, PROCESS], table[:, SENSOR] = FLOOR, 0.1
    table = maximise(records, table, free & (columns != PROCESS)).table
    table[:, PROCESS] = 10 * process + table[:, SENSOR]
    solution = maximise(records, table, free & np.isin(columns, [PROCESS, SENSOR]))
    return estimate._replace(terms=terms, solution=solution._replace(free=free), rivals=())


def _explore(runs: Runs, everything: Runs, progress: Progress) -> FractionalFit:
    centre, scale = _standard(everything)
    progress("Scanning the orders", 0.0)
    profiles = scan(_prepare(runs, centre, scale))
    plain, weighted, from_rest = (
        _start(runs, np.array([profile.minima[0] for profile in kind]), centre, scale) for kind in profiles
    )
    progress("Fitting the orders and matrices", 0.1)
    best = _fit(weighted)
    best = _without(_better(best, _fit(plain, best)), "past", runs)
    if best.terms.past or np.abs(from_rest.orders - best.orders).max() > _DISTINCT:
        best = _better(best, _fit(from_rest._replace(terms=Terms(past=False)), best))
    progress("Dropping unneeded terms", 0.4)
    best = _without(_without(best, "feedthrough", runs), "offsets", runs)

    found = [best]
    for output in range(len(best.orders)):
        progress("Trying other orders", 0.55 + 0.4 * output / len(best.orders))
        tried = [best.orders[output]]
        # Sensor noise can hide one whole difference.
        above = [profiles.weighted[output].nearest(tried[0] + 1)] if tried[0] < 1 else []
        for row in [*profiles.weighted[output].minima, *above, *profiles.plain[output].minima]:
            if np.abs(row[ORDER] - np.array(tried)).min() > _DISTINCT:
                tried.append(row[ORDER])
                found.append(_fit(_with_row(best, output, row), best))
                best = _better(best, found[-1])
    if best.score < found[0].score - 1:  # a term may only have made up for a wrong order
        for term in ("past", "feedthrough", "offsets"):
            best = _without(best, term, runs)
    best = _with_rivals(best, found)
    return _without_sensor_noise(best, plain, found, runs) if runs is everything else best


def _without_sensor_noise(
    best: FractionalFit, plain: FractionalFit, found: list[FractionalFit], runs: Runs
) -> FractionalFit:
    """On a short record sensor noise can make up for wrong orders, so it is dropped from several starts."""
    starts = [best, best._replace(solution=plain.solution)]
    for other in sorted(found, key=lambda other: other.score):
        if all(np.abs(other.orders - start.orders).max() > _DISTINCT for start in starts):
            starts.append(other)
    bare = [_fit(start._replace(terms=replace(start.terms, sensor_noise=False)), best) for start in starts]
    simplest = min(bare, key=lambda other: other.score)
    if simplest.score < best.score + _PRUNING_MARGIN:
        for term in ("past", "feedthrough", "offsets"):
            simplest = _without(simplest, term, runs)
    return _with_rivals(_better(best, simplest), [best, *bare])


def _with_rivals(best: FractionalFit, others: Sequence[FractionalFit]) -> FractionalFit:
    near = [other.orders for other in others if other.score < best.score + _RIVAL]
    return best._replace(rivals=(*best.rivals, *near))


def _standard(runs: Runs) -> tuple[Array, Array]:
    """The centre and scale of each signal. One that never moves becomes exactly zero."""
    values = np.vstack([np.hstack(run) for run in runs])
    centre, scale = values.mean(axis=0), values.std(axis=0)
    still = np.ptp(values, axis=0) <= 1e-12 * np.abs(centre)
    return np.where(still, values[0], centre), np.where(still, np.abs(centre) + (centre == 0), scale)


def _prepare(runs: Runs, centre: Array, scale: Array) -> list[RunSpectra]:
    m = runs[0][0].shape[1]
    return prepare([((u - centre[:m]) / scale[:m], (y - centre[m:]) / scale[m:]) for u, y in runs])


def _start(runs: Runs, shared: Array, centre: Array, scale: Array) -> FractionalFit:
    records = _prepare(runs, centre, scale)
    table = blank_table(records)
    table[:, : shared.shape[1]] = shared
    return FractionalFit(
        records, Terms(), LikelihoodPeak(table, _free(records, Terms()), np.inf), centre, scale
    )


def _free(records: Sequence[RunSpectra], terms: Terms) -> Mask:
    free, at = np.ones(blank_table(records).shape, dtype=bool), records[0].layout
    free[:, SENSOR], free[:, at.D], free[:, at.bias] = terms.sensor_noise, terms.feedthrough, terms.offsets
    for record in records:
        free[:, record.columns[at.level]] = terms.offsets or terms.past
        free[:, record.columns[at.level + 1 + IMPULSES :]] = terms.past
    return free


def _penalty(terms: Terms, free: Mask) -> float:
    return float(_PENALTY * int(free.sum()) + _TERM_PENALTY * sum(vars(terms).values()))


def _fit(start: FractionalFit, best: FractionalFit | None = None) -> FractionalFit:
    """Fit from `start`, under its terms, for as long as it might yet rival `best`."""
    records, free = start.records, _free(start.records, start.terms)
    table = np.where(free, start.solution.table, 0.0)
    if not start.terms.sensor_noise:
        table[:, PROCESS] += 2 * start.solution.table[:, SENSOR]
    linear = free & (np.arange(free.shape[1]) >= records[0].layout.A.stop)
    table = maximise(records, table, linear, steps=2).table
    target = np.inf if best is None else best.score + _RIVAL - _penalty(start.terms, free)
    return start._replace(solution=maximise(records, table, free, target=target))


def _without(best: FractionalFit, term: str, runs: Runs) -> FractionalFit:
    """The better of `best` and the same with one term dropped."""
    if not getattr(best.terms, term):
        return best
    start = best._replace(terms=replace(best.terms, **{term: False}))
    if term == "offsets":  # signals that rest at zero must not be centred
        centre = np.zeros_like(best.centre)
        start = start._replace(records=_prepare(runs, centre, best.scale), centre=centre)
    return _better(best, _fit(start, best))


def _better(best: FractionalFit, other: FractionalFit) -> FractionalFit:
    return other if other.score < best.score else best


def _with_row(estimate: FractionalFit, output: int, row: Array) -> FractionalFit:
    table, stop = estimate.solution.table.copy(), estimate.records[0].layout.A.stop
    table[output, :stop] = row[:stop]
    return estimate._replace(solution=estimate.solution._replace(table=table))

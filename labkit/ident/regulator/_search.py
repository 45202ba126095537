"""The choice of a structure: the lead-lags, the ceilings and the supply."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from labkit._typing import Progress
from labkit.ident.regulator._solve import RegulatorSegment, RegulatorSolution, apparent_gain, solve
from labkit.ident.regulator._spectrum import denoised
from labkit.machine._internal import CEILINGS, LEAD_LAGS, Supply

_STARTS = ((1.0, 10.0), (0.2, 0.6), (0.06, 0.015))  # (lead, lag) in s: a reduction of the gain, or a lead
_EVIDENCE = 25.0  # the fall in deviance that one more parameter must bring
_SEARCHED: tuple[Supply, ...] = ("independent", "output")
_SUPPLY_COST: dict[Supply, float] = {"independent": 0, "ceilings": 1, "output": 0.4}  # in parameters
_RULED_OUT = 4.0  # a rise in deviance, for 95%
_RESOLVED = 2.5  # samples; a faster lead-lag would only mimic the timing of a step between two samples
_AT_CEILING = 2  # samples; one could be the tip of a peak


def search(
    segments: Sequence[RegulatorSegment], rate: float, lead_lags: int | None, progress: Progress
) -> tuple[RegulatorSolution, RegulatorSolution | None]:
    """The simplest regulator that the runs support, and a bus-fed one if that fits about as well."""
    # Noise that only the recorder saw would be amplified by the model, and the fit would lower the gain or
    # lengthen TR to hide it. So the search runs on a smoothed Vt.
    smooth = [
        segment._replace(Vt=denoised(segment.Vt, segment.y, segment.jumps, rate), smoothed=True)
        for segment in segments
    ]
    found = []
    # In a closed loop an output in proportion to Vt looks much like a higher KA, so each gets a full search.
    for number, supply in enumerate(_SEARCHED):
        progress("Fitting the lead-lags", 0.1 + 0.3 * number)
        found += _by_lead_lags(_first_guess(smooth, rate, supply), lead_lags)

    progress("Testing the ceilings and the supply", 0.7)
    found += [
        solve(_supplied(each, other)) for each in found for other in _SUPPLY_COST if other != each.supply
    ]
    best = min(found, key=_penalised)
    rival = min(
        (each for each in found if each.supply == "output" and each.values.keys() == best.values.keys()),
        key=_penalised,
    )
    uncertain = best.supply != "output" and rival.deviance < best.deviance + _RULED_OUT
    return _finished(best, segments), _finished(rival, segments) if uncertain else None


def _by_lead_lags(start: RegulatorSolution, lead_lags: int | None) -> list[RegulatorSolution]:
    """The best fit with each number of lead-lags, or with the given number alone."""
    found = [solve(solve(start, weighted=False))]
    for count in range(2 if lead_lags is None else lead_lags):
        tried = [solve(each, weighted=False) for each in _with_lead_lag(found[-1], count)]
        found.append(min((solve(_ordered(each)) for each in tried), key=_penalised))
    return found if lead_lags is None else found[-1:]


def _finished(best: RegulatorSolution, measured: Sequence[RegulatorSegment]) -> RegulatorSolution:
    """With the ceilings that the runs show."""
    # A Vt that the regulator itself recorded holds the very noise that it acted on.
    best = min(best, solve(replace(best, segments=measured)), key=_penalised)
    best = min(best, solve(_sharpened(best), rounds=3), key=_penalised)
    if "TB" in best.values:
        best = min(best, solve(replace(best, anti_windup=True), rounds=3), key=_penalised)
    for name in CEILINGS:
        without = solve(_without(best, name))
        if _samples_at(best, name) < _AT_CEILING or _penalised(without) < _penalised(best):
            best = without
    if not best.values.keys() & CEILINGS:
        best = replace(best, anti_windup=False, supply="output" if best.supply == "output" else "independent")
    return solve(_ordered(best))


def _without(solution: RegulatorSolution, ceiling: str) -> RegulatorSolution:
    return replace(
        solution, values={name: value for name, value in solution.values.items() if name != ceiling}
    )


def _penalised(solution: RegulatorSolution) -> float:
    values = solution.values
    if any(
        lag in values and max(values[lead], values[lag]) * solution.rate < _RESOLVED
        for lead, lag in LEAD_LAGS
    ):
        return math.inf
    return solution.deviance + _EVIDENCE * (
        len(solution.values) + _SUPPLY_COST[solution.supply] + solution.anti_windup
    )


def _first_guess(segments: Sequence[RegulatorSegment], rate: float, supply: Supply) -> RegulatorSolution:
    """A plain gain. Its ceilings lie at the output's extremes, where a false one does no harm."""
    y = np.concatenate([s.y for s in segments])
    errors = [s.reference - s.Vt for s in segments]
    low, high = float(y.min()), float(y.max())
    values = {"KA": apparent_gain(segments), "TR": 0.01, "TA": 0.02, "VRMIN": low, "VRMAX": high}
    starts = np.array(
        [(np.median(s.y[:20]), np.median(e[:20]), 0.0, 0.0) for s, e in zip(segments, errors, strict=True)]
    )
    return _supplied(RegulatorSolution(segments, rate, values, "independent", starts), supply)


def _with_lead_lag(simpler: RegulatorSolution, count: int) -> Iterator[RegulatorSolution]:
    """Starts with one lead-lag more. The simpler fit has distorted its other values, so they start afresh."""
    fresh = _first_guess(simpler.segments, simpler.rate, simpler.supply)
    gain, slower = (
        fresh.values["KA"],
        [(simpler.values.get("TC", 1.0), simpler.values.get("TB", 1.0)), _STARTS[0]],
    )
    choices = (
        [[pair] for pair in _STARTS]
        if not count
        else [[slower[0], _STARTS[1]], *([pair, _STARTS[2]] for pair in slower)]
    )
    for pairs in choices:
        values = {**fresh.values, "KA": gain * max(pairs[0][1] / pairs[0][0], 1.0)}
        for names, pair in zip(LEAD_LAGS, pairs, strict=False):
            values |= zip(names, pair, strict=True)
        yield replace(fresh, values=values)


def _sharpened(solution: RegulatorSolution) -> RegulatorSolution:
    """A start whose peaks reach the output's extremes. A ceiling that is never reached has no gradient."""
    values = {
        name: value * (0.4 if name in ("TA", "TB1") else 1.0) for name, value in solution.values.items()
    }
    return replace(solution, values=values | dict(zip(CEILINGS, solution.extremes, strict=True)))


def _ordered(solution: RegulatorSolution) -> RegulatorSolution:
    """The same transfer function with the slowest lead and lag first, and the fastest lag as TA."""
    values = dict(solution.values)
    for chain in (("TC", "TC1"), ("TB", "TB1", "TA")):
        names = [name for name in chain if name in values]
        values |= zip(names, sorted((values[name] for name in names), reverse=True), strict=True)
    return replace(solution, values=values)


def _supplied(solution: RegulatorSolution, supply: Supply) -> RegulatorSolution:
    """A start for the fit with another supply."""
    Vt = np.array([segment.Vt[0] for segment in solution.segments]).clip(0.1)
    values, starts = dict(solution.values), solution.starts.copy()
    for name in CEILINGS:
        values[name] /= Vt.mean() ** ((supply != "independent") - (solution.supply != "independent"))
    multiplied = (supply == "output") - (solution.supply == "output")
    values["KA"] /= Vt.mean() ** multiplied
    starts[:, 0] /= Vt**multiplied
    if multiplied > 0 and "TB" in values:  # without this supply, the fit made up for it with a higher KA
        excess = max(values["TB"] / values["TC"] / 10, 1.0)
        values |= {"KA": values["KA"] / excess, "TB": values["TB"] / excess}
    return replace(solution, values=values, supply=supply, starts=starts)


def _samples_at(solution: RegulatorSolution, ceiling: str) -> int:
    """The samples at which the ceiling cuts the output by more than the residual."""
    free, cut = _without(solution, ceiling), 0.05 * np.ptp(solution.extremes)
    count, sign = 0, 1 if ceiling == "VRMAX" else -1
    for segment, y, residual in zip(solution.segments, free.predictions, solution.residuals, strict=True):
        limit = solution.values[ceiling] * (1.0 if solution.supply == "independent" else segment.Vt)
        count += int(((sign * (y - limit) > max(3 * residual.std(), cut)) & segment.valid).sum())
    return count

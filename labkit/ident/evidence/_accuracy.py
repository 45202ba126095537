"""How accurate a model is, in plain words, and when a prediction should not be trusted."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from labkit._typing import Array
from labkit._words import listed
from labkit.ident.model._data import ModelData, amount, misfit_notes, span
from labkit.ident.model._records import Score

type Grade = Literal["good", "fair", "poor", "diverged", "untested"]

_GRADES: tuple[tuple[Grade, float, float], ...] = (("good", 95.0, 0.005), ("fair", 80.0, 0.02))
"""A grade's least fit or, since a quiet run has no meaningful fit, its largest RMS error over the range."""
_CLEARLY = 2.0  # a ratio of RMS errors that is worth a sentence
_UNTRUSTED = 3.0  # the predicted RMS error, over the expected one, at which a prediction draws a warning
_INTERVAL = 250  # samples over which that RMS is taken
_LEFT_OUT = {"runs": "whole runs", "blocks": "blocks of the training data"}


class Accuracy(NamedTuple):
    grade: Grade
    sentence: str


def grade(model: ModelData, score: Score) -> Grade:
    if score.mse is None:
        return "diverged"
    for name, fit, error in _GRADES:
        if (score.fit or 0.0) >= fit or np.sqrt(score.mse) <= error * span(model, score.output):
            return name
    return "poor"


def accuracy(model: ModelData, scores: Sequence[Score]) -> Accuracy:
    """How well the model predicts the held-out runs among `scores`, going by the worst."""
    held = [score for score in scores if score.held_out]
    if not held:
        return Accuracy("untested", f"No held-out run was scored. {expectation(model)}".rstrip())
    if lost := dict.fromkeys(score.run for score in held if score.mse is None):
        cause = "The plant is unstable without its controller" if is_unstable(model) else "The model is poor"
        return Accuracy("diverged", f"{cause}: the free run diverges on {listed(lost)}.")
    grades, runs = {grade(model, score) for score in held}, dict.fromkeys(score.run for score in held)
    overall: Grade = "poor" if "poor" in grades else "fair" if "fair" in grades else "good"
    worst = [max((s for s in held if s.output == name), key=lambda s: s.mse or 0.0) for name in model.outputs]
    errors = listed(
        f"{amount(model, s.output, np.sqrt(s.mse or 0.0))} in {s.output}"
        + ("" if s.fit is None or s.fit < 0 else f" (fit {s.fit:.1f}%)")
        for s in worst
    )
    where = f"the held-out run ({listed(runs)})" if len(runs) == 1 else f"{len(runs)} held-out runs"
    sentence = f"On {where}, the free run's RMS error is {'at worst ' * (len(runs) > 1)}{errors}."
    if beaten := beaten_by_linear(worst):
        sentence += f" The linear model predicts {listed(beaten)} clearly better."
    return Accuracy(overall, "The model predicts poorly. " * (overall == "poor") + sentence)


def is_unstable(model: ModelData) -> bool:
    """Only the model of an unstable plant is kept when it diverges on its own training runs."""
    return any(score.mse is None and not score.held_out for score in model.scores)


def beaten_by_linear(scores: Sequence[Score]) -> list[str]:
    """The outputs that the linear model predicts clearly better."""
    return [
        s.output for s in scores if s.linear_mse and (s.mse is None or s.mse > _CLEARLY**2 * s.linear_mse)
    ]


def expectation(model: ModelData) -> str:
    """The error to expect on a new run."""
    known = model.expected_error or model.residuals
    errors = listed(f"{amount(model, name, error)} in {name}" for name, error in known.items())
    if not model.expected_error:
        return f"On a new run, expect a larger RMS error than the training runs' {errors}." * bool(known)
    left_out = _LEFT_OUT.get(model.expected_from or "")
    how = f" (by cross-validation, leaving out {left_out})" if left_out else ""
    poor = f" That is poor for {listed(names)}." if (names := expected_poor(model)) else ""
    return f"On a new run, expect an RMS error of about {errors}{how}.{poor}"


def expected_poor(model: ModelData) -> list[str]:
    """The outputs whose expected error would be graded poor on the most excited training run."""
    poor = []
    for name, error in model.expected_error.items():
        own = [s for s in model.scores if s.output == name and not s.held_out and s.fit is not None]
        spread = max((np.sqrt(s.mse or 0.0) / max(1 - (s.fit or 0.0) / 100, 1e-12) for s in own), default=0.0)
        fit = 100 * (1 - error / spread) if spread else None
        if grade(model, Score(run="", output=name, held_out=True, mse=error**2, fit=fit)) == "poor":
            poor.append(name)
    return poor


def model_warnings(model: ModelData) -> list[str]:
    """What speaks against any prediction of this model."""
    poor = [f"Do not rely on this model. {expectation(model)}"] if expected_poor(model) else []
    return misfit_notes(model) or poor


def band_warnings(model: ModelData, time: Array, sd: Array | None) -> list[str]:
    """A warning if the prediction's standard deviation (samples, outputs) far exceeds the expected error."""
    stated = model.expected_error or model.residuals
    if sd is None or not len(sd) or not stated:
        return []
    expected = np.array([stated.get(name, np.inf) for name in model.outputs])
    with np.errstate(all="ignore"):
        ratio = np.fmin(sd / expected, 1e6)  # a deviation that is no number counts as a large one
    width = min(_INTERVAL, len(ratio))
    sums = np.cumsum(np.pad(ratio**2, ((1, 0), (0, 0))), axis=0)
    moving = np.sqrt(np.maximum(sums[width:] - sums[:-width], 0) / width)
    if not (high := moving > _UNTRUSTED).any():
        return []
    starts, outputs = np.flatnonzero(high.any(axis=1)), np.flatnonzero(high.any(axis=0))
    rows = starts[0] + np.flatnonzero((ratio[starts[0] : starts[-1] + width] > _UNTRUSTED).any(axis=1))
    return [
        f"Do not rely on the prediction of {listed(model.outputs[i] for i in outputs)} between "
        f"{time[rows[0]]:.6g} and {time[rows[-1]]:.6g} s. The training runs say little about inputs like "
        f"these, and the error may be {float(f'{moving.max():.2g}'):g} times the expected one. Add a run "
        "like this one to the training runs."
    ]

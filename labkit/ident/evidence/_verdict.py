"""Change detection: from the measured shifts to a verdict in plain words."""

from typing import Literal, NamedTuple

from labkit._words import listed
from labkit.ident.evidence._shifts import Comparison, Shift
from labkit.ident.model._data import ModelData, span

type Verdict = Literal["matches", "changed", "inconclusive"]

_MAIN = ("H", "frequency", "time constant")
_COARSEST = {"H": 8.0, "frequency": 3.0, "time constant": 20.0, "gain": 20.0}
"""The resolution, in percent, without which finding no change means little."""
_UNEXPLAINED = 8.0  # times the training error


class Judgement(NamedTuple):
    verdict: Verdict
    reason: str


def judge(model: ModelData, comparison: Comparison) -> Judgement:
    """Whether one held-out run shows a change."""
    if not comparison.shifts:
        return Judgement(
            "inconclusive",
            f"Only {comparison.seconds:.3g} s of the run can be compared: it is too short, or "
            "outside the trained range.",
        )
    if changes := [shift for shift in comparison.shifts if shift.significant]:
        found = listed(map(str, changes))
        return Judgement("changed", f"{found[0].upper()}{found[1:]}.{_cause(model, changes[0])}")
    if comparison.error > _UNEXPLAINED and comparison.error * _relative_error(model) > 0.01:
        return Judgement(
            "inconclusive",
            f"The error is {comparison.error:.0f} times that in training, but no one change explains it. "
            "Look for a disturbance, a faulty sensor, or motion of a kind that training did not have.",
        )
    by_key = {shift.key: shift for shift in comparison.shifts}
    main = next((by_key[key] for key in _MAIN if key in by_key), None)
    gains = [by_key[key] for name in model.outputs if (key := f"gain {name}") in by_key]
    if not gains:
        return Judgement(
            "inconclusive", "The levels agree, but the outputs move too little to show the dynamics."
        )
    main = main or min(gains, key=lambda shift: shift.bound)
    if main.bound > _COARSEST.get(main.key, _COARSEST["gain"]):
        return Judgement(
            "inconclusive",
            f"No change shows, but {main.quantity} could differ by {main.amount(main.bound)} undetected: "
            "the model is not accurate enough, or the run has too little excitation.",
        )
    second = by_key.get("Tdo1") or by_key.get(f"delay {model.outputs[-1]}")
    within = listed(
        f"{shift.quantity} to within {shift.amount(shift.bound)}" for shift in (main, second) if shift
    )
    return Judgement("matches", f"It agrees in {within}.")


def _relative_error(model: ModelData) -> float:
    spans = {name: span(model, name) for name in model.outputs}
    return max(model.residuals.get(name, 0.0) / width if width else 1.0 for name, width in spans.items())


def _cause(model: ModelData, shift: Shift) -> str:
    """What would do this to a generator."""
    if not {"P", "Q"} <= set(model.outputs):
        return ""
    if shift.key == "frequency" and abs(shift.change) < 15:
        inertia = (1 + shift.change / 100) ** -2 - 1
        more, tie = ("more", "weaker") if inertia > 0 else ("less", "stiffer")
        return f" About {abs(inertia):.0%} {more} inertia would do that, or a {tie} tie to the grid."
    if shift.key in ("delay Q", "delay Efd", "delay Vt", "time constant"):
        way = "longer" if shift.change > 0 else "shorter"
        return f" A {way} field time constant would do that, or another filter on a sensor."
    if shift.key == "gain Efd":
        return f" A {'colder' if shift.change > 0 else 'warmer'} field winding would do that."
    if shift.key == "level Q":
        warmth = "colder" if shift.change > 0 else "warmer"
        return f" A {warmth} field winding would do that, or a change in a sensor's calibration."
    return " Check that sensor's calibration first." if shift.key.startswith(("gain", "level")) else ""

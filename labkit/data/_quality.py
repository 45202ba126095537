"""Whether a run will do for identification."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict

from labkit._typing import Array
from labkit._words import listed
from labkit.data._faults import find_faults
from labkit.data._recording import Recording
from labkit.data.sampling._timing import intervals
from labkit.machine._internal import ACTUATED, OUTPUTS

COMMAND = "_cmd"
"""Ends the name of the column that holds a signal's set point."""
_RATIO = " signal to noise, dB"
_LEAST_RATIO = 10.0  # dB, of signal to noise
_LEAST_RESPONSE = 0.5  # of an input to its set point
_LONGEST_LAG = 10.0  # s; an input that is slower is taken not to follow its set point
_ADVICE = {
    "clipping": "Widen the sensor's range or make the run smaller, since a plain repeat would clip again",
    "too little excitation": "Make the run's steps larger or longer, or check the actuator, then repeat it",
    "poor signal to noise": "Make the run's steps larger, or check the sensors, then repeat it",
}
"""For the reasons that a plain repeat does not cure."""


class Verdict(BaseModel):
    """Usable, or the reasons to repeat a run. `figures` holds the numbers behind them."""

    model_config = ConfigDict(frozen=True, extra="allow")

    usable: bool
    reasons: tuple[str, ...] = ()
    figures: dict[str, float] = {}

    def __str__(self) -> str:
        for cause, advice in _ADVICE.items():
            if any(reason.startswith(cause) for reason in self.reasons):
                return f"not usable: {'; '.join(self.reasons)}. {advice}"
        if not self.usable:
            return f"repeat it: {'; '.join(self.reasons)}"
        ratios = [
            f"{name} {self.figures[name + _RATIO]:.0f} dB"
            for name in OUTPUTS
            if name + _RATIO in self.figures
        ]
        return f"usable ({listed(ratios)} above the noise)" if ratios else "usable"


def judge(
    recording: Recording,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    *,
    known: Sequence[str] = (),
    clipped: Mapping[str, int] | None = None,
) -> Verdict:
    """Look for gaps, clipping, too little excitation and a poor ratio of signal to noise.

    The inputs default to Pm, Efd and whatever has a set point, which stands in for one that is not measured.
    The outputs default to P and Q. A recording with none of these is judged on all its channels. The recorder
    adds what only it can know: `known` reasons, and the number of `clipped` samples of each sensor.
    """
    names = recording.names
    unmeasured = [n for n in names if n.endswith(COMMAND) and n.removesuffix(COMMAND) not in names]
    inputs = inputs or [n for n in names if n in ACTUATED or n + COMMAND in names or n in unmeasured]
    outputs = outputs or [n for n in OUTPUTS if n in names and n not in inputs]
    judged = [*inputs, *outputs] or list(names)
    if len(recording) < 20:
        return Verdict(usable=False, reasons=(*known, f"too short: {len(recording)} samples"))
    reasons = [*known, *_gaps(recording, judged)]
    columns = {name: column[np.isfinite(column)] for name in judged for column in [recording[name]]}
    columns = {name: column for name, column in columns.items() if len(column) >= 20}
    if clipped is None:
        sensed = [name for name in judged if name not in unmeasured] or judged
        faults = find_faults(recording.select(*sensed))
        clipped = dict(zip(sensed, faults.clipped.sum(axis=0).tolist(), strict=True))
    reasons += [f"clipping: {name} sits at its limit in {n} samples" for name, n in clipped.items() if n]

    # labkit's measurements are means over a mains cycle, so only samples further apart have their own noise.
    lag = math.ceil(0.021 * (recording.rate or 1)) if {*ACTUATED, *OUTPUTS} & set(judged) else 1
    ratios = {name: _ratio(column, lag) for name, column in columns.items()}
    drivers = {name: ratios[name] for name in inputs or judged if name in ratios}
    if (
        drivers.get("Pm", drivers.get("Pm" + COMMAND, math.inf)) < _LEAST_RATIO and "Q" in outputs
    ):  # the field alone hardly moves P
        outputs = [name for name in outputs if name != "P"]
    if drivers and max(drivers.values()) < _LEAST_RATIO:
        # Channels that are not named as inputs may be white noise on purpose.
        if inputs or all(np.ptp(column) == 0 for column in columns.values()):
            reasons.append(f"too little excitation: {_below(drivers)}")
    elif weak := {name: ratios[name] for name in outputs if ratios.get(name, math.inf) < _LEAST_RATIO}:
        reasons.append(f"poor signal to noise: {_below(weak)}")
    figures = {f"{name} range": float(f"{np.ptp(column):.4g}") for name, column in columns.items()}
    for name in inputs:
        if name in columns and name + COMMAND in names:
            asked, seen = float(np.std(recording[name + COMMAND])), float(np.std(columns[name]))
            if asked > 1e-4 and seen < _LEAST_RESPONSE * asked:
                if (seconds := _estimate_lag(recording, name)) <= _LONGEST_LAG:
                    figures[f"{name} lag, s"] = float(f"{seconds:.2g}")
                else:
                    moved = f"{name} moved {seen / asked:.0%} as much as its set point"
                    reasons.append(f"too little excitation: {moved}")
    figures |= {name + _RATIO: round(ratio, 1) for name, ratio in ratios.items()}
    return Verdict(usable=not reasons, reasons=tuple(reasons), figures=figures)


def _estimate_lag(recording: Recording, name: str) -> float:
    """The time constant in s of the first-order lag that best leads from a set point to its measurement.

    It is infinite if a gain without any lag fits better.
    """
    from scipy.signal import lfilter

    set_point, measured = recording[name + COMMAND], recording[name]
    valid, ones = np.isfinite(measured), np.ones(len(measured))

    def compute_error(residual: Array, regressor: Array) -> float:
        free = np.column_stack([ones, regressor])[valid]
        return float(np.std(residual[valid] - free @ np.linalg.lstsq(free, residual[valid])[0]))

    errors = {math.inf: compute_error(measured, set_point)}
    for lag in np.geomspace(0.1, 30 * _LONGEST_LAG, 45).tolist():
        decay = math.exp(-1 / (lag * (recording.rate or 1)))
        lagged = lfilter([1 - decay], [1, -decay], set_point - set_point[0])
        errors[lag] = compute_error(measured - lagged, decay ** np.arange(len(measured)))
    return min(errors, key=errors.__getitem__)


def _below(ratios: Mapping[str, float]) -> str:
    levels = listed(f"{name} is {max(ratio, 0):.0f} dB" for name, ratio in ratios.items())
    return f"{levels} above the noise, and {_LEAST_RATIO:.0f} dB are needed"


def _gaps(recording: Recording, names: Sequence[str]) -> list[str]:
    reasons = []
    if recording.time is not None and recording.rate:
        steps = np.diff(recording.time)
        long = steps > max(5 / recording.rate, 5 * float(np.median(steps)))  # shorter ones can be bridged
        if long.any():
            worst = int(steps.argmax())
            others = f", and {long.sum() - 1} more" if long.sum() > 1 else ""
            reasons.append(
                f"a gap: {steps[worst]:.3g} s are missing after {recording.time[worst]:.6g} s{others}"
            )
    for name in names:
        if (longest := np.diff(intervals(~np.isfinite(recording[name]))).max(initial=0)) > 5:
            reasons.append(f"a gap: {name} has no value in {longest} samples in a row")
    return reasons


def _ratio(column: Array, lag: int) -> float:
    """Signal over noise in dB, within ±100. The noise is the robust spread of fourth differences."""
    if np.ptp(column) == 0:
        return -100.0
    rough, lag = column, max(min(lag, len(column) // 8), 1)
    for _ in range(4):
        rough = rough[lag:] - rough[:-lag]
    noise = (1.4826 * float(np.median(np.abs(rough)))) ** 2 / 70  # 70 = 1 + 16 + 36 + 16 + 1
    total = float(np.var(column))
    return 10 * math.log10(max(total - noise, 1e-10 * total) / max(noise, 1e-10 * total))

"""The `regulator` method: from training runs to a regulator with its findings."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation

from labkit._arguments import argument
from labkit._typing import Array, Progress
from labkit._words import listed
from labkit.data import Recording
from labkit.errors import InputError
from labkit.ident.fitting._training import Fit, Run, Training
from labkit.ident.regulator._dynamics import RegulatorDynamics
from labkit.ident.regulator._judge import judge, misfit
from labkit.ident.regulator._scope import unmodelled
from labkit.ident.regulator._search import search
from labkit.ident.regulator._signals import FIELD_VOLTAGES, REFERENCES, check_input_units
from labkit.ident.regulator._solve import RegulatorSegment
from labkit.ident.regulator._spectrum import block_means, noise_level
from labkit.ident.regulator._steps import step_responses
from labkit.machine._internal import CEILINGS, Regulator

_FASTEST = 250.0  # S/s; enough for a lag of a few milliseconds
_MOST_STEPS = 12


def fit_regulator(training: Training, progress: Progress) -> Fit:
    settings, inputs, output = training.settings, training.inputs, training.outputs[0]
    check_input_units(inputs, training.units)
    recorded = max(run.rate for run in training.runs)
    rate = settings.rate or recorded / math.ceil(recorded / _FASTEST - 0.01)
    column = next(i for i, name in enumerate(inputs) if name in REFERENCES)
    runs = [
        _as_measured(run, recording, inputs[column], output).at(rate)
        for run, recording in zip(training.runs, training.recordings, strict=True)
    ]
    segments = [RegulatorSegment.of(run, inputs) for run in runs]
    _check_movement(segments, output)
    solution, other = search(segments, rate, settings.extra.get("lead_lags"), progress)
    regulator = Regulator.model_validate(solution.fields)
    rival = None if other is None else Regulator.model_validate(other.fields)
    fit = misfit(solution)
    steps = [
        step
        for run, segment in zip(runs, segments, strict=True)
        for step in step_responses(run.name, run.start, rate, run.u[:, column], segment.Vt)
    ]
    field = next(
        (name for name in (output, *FIELD_VOLTAGES) if name in FIELD_VOLTAGES and name in training.units), ""
    )
    bridge_gain, bridge_bus_fed = _bridge(training.recordings, output, field)
    dynamics = RegulatorDynamics(
        regulator=regulator,
        rate=rate,
        inputs=inputs,
        offset=float(np.median(solution.starts[:, 0] / regulator.KA - solution.starts[:, 1])),
        findings=judge(solution, segments, regulator, rival, fit, training.units.get(output, "")),
        steps=tuple(steps[:_MOST_STEPS]),
        step_size=settings.extra.get("step"),
        bridge_gain=bridge_gain,
        bridge_bus_fed=bridge_bus_fed,
        field_unit=training.units.get(field, ""),
    )
    return Fit(
        dynamics, rate, (*unmodelled(solution, regulator, fit, runs), *_notes(dynamics, rival, output))
    )


def _as_measured(run: Run, recording: Recording, reference: str, output: str) -> Run:
    """Undo the repair of what only looks like a sensor's fault: a ceiling, and the peak after a step."""
    y, change = recording[output], np.abs(np.diff(recording[reference], prepend=recording[reference][0]))
    real = binary_dilation(change > 0.2 * np.ptp(recording[reference]), iterations=5)
    extreme = np.minimum(y - y.min(), y.max() - y) < 0.01 * np.ptp(y)
    real |= extreme & (np.convolve(extreme, np.ones(5), "same") >= 3)
    valid = None if run.valid is None else run.valid | real[:, None]
    return replace(run, y=np.where(real, y, run.y[:, 0])[:, None], valid=valid)


def _check_movement(segments: list[RegulatorSegment], output: str) -> None:
    signals: dict[str, list[Array]] = {
        "the voltage error Vref - Vt": [s.reference - s.Vt for s in segments],
        output: [s.y for s in segments],
    }
    for name, each in signals.items():
        if not any(np.ptp(block_means(x, 5)) > max(5 * noise_level(x), 1e-9 * np.abs(x).max()) for x in each):
            raise InputError(
                f"In these runs {name} never moves beyond its noise, so there is nothing to fit. Add a run "
                f"with a step of the reference, and check {argument('inputs')} and {argument('outputs')}."
            )


def _bridge(recordings: tuple[Recording, ...], output: str, field: str) -> tuple[float | None, bool]:
    """The recorded field voltage for each unit of the output, and whether Vt multiplies it as well."""
    if output == field:
        return 1.0, False
    blocks = [
        [
            block_means(each[name], min(math.ceil(0.2 * (each.rate or 1)), len(each)))
            for name in (field, output, "Vt")
        ]
        for each in recordings
        if field in each
    ]
    if not blocks:
        return None, False
    Efd, y, Vt = np.hstack(blocks)
    gains = [float(x @ Efd / (x @ x)) for x in (y, y * Vt)]
    errors = [np.std(Efd - gain * x) for gain, x in zip(gains, (y, y * Vt), strict=True)]
    bus_fed = bool(errors[1] < 0.8 * errors[0])
    proportional = gains[bus_fed] > 0 and errors[bus_fed] < 0.3 * Efd.std()
    return (gains[bus_fed], bus_fed) if proportional else (None, False)


def _notes(dynamics: RegulatorDynamics, rival: Regulator | None, output: str) -> Iterator[str]:
    if dynamics.findings.verdict == "does not fit":
        return
    if sentence := dynamics.findings.undetermined():
        yield sentence
    if rival is not None:
        yield (
            f"These runs do not show whether {output} is in proportion to Vt, as with a supply from the "
            f"terminals. If it is, KA is {rival.KA:.3g}. The intervals cover both cases. Larger steps, up "
            "and down, would decide."
        )
    if missing := [name for name in CEILINGS if getattr(dynamics.regulator, name) is None]:
        yield (
            f"These runs do not hold {output} at {listed(missing)}, so the model has no such ceiling. It "
            "will overstate the answer to a step or a fault that is large enough to reach one."
        )

"""A regulator's equations as a model's dynamics."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.optimize import least_squares

from labkit._typing import Array
from labkit._words import counted
from labkit.ident.model._display import Assessment, Chart, Curve, Table, Tone
from labkit.ident.model._dynamics import Dynamics, Trajectory
from labkit.ident.model._records import Record
from labkit.ident.physical import Findings
from labkit.ident.regulator._signals import reference_and_voltage, valid_inputs
from labkit.ident.regulator._steps import SETTLED, StepResponse
from labkit.machine._internal import Regulator, Sampled, response

_SUPPLIES = {
    "independent": "",
    "ceilings": ", ceilings in proportion to Vt",
    "output": ", output in proportion to Vt",
}
_SCOPE = "Rotating exciters, limiters, stabilisers and governors are not modelled."


class RegulatorDynamics(Record, Dynamics):
    """A regulator driven by its recorded reference, terminal voltage and stabiliser signal.

    Attributes
    ----------
    regulator : Regulator
        The parameters, in the unit of the recorded output.
    rate : float
        Steps a second.
    inputs : tuple of str
        A reference (Vref, dVref or dVref_cmd), Vt, and perhaps Vpss, in any order.
    offset : float
        What is added to the recorded reference, pu. A free run takes its own from its initial window.
    findings : Findings
        The parameters with their intervals, and the goodness of fit.
    steps : tuple of StepResponse
        How Vt followed the first steps of the training runs.
    step_size : float or None
        The size of the steps in files that have no reference, pu.
    bridge_gain : float or None
        The recorded field voltage for each unit of the output. None if the training runs do not show it.
    bridge_bus_fed : bool
        Whether Vt multiplies `bridge_gain`.
    field_unit : str
        The unit of the recorded field voltage; empty if unknown.
    """

    kind: ClassVar[str] = "regulator"

    regulator: Regulator
    rate: float = Field(gt=0)
    inputs: tuple[str, ...]
    offset: float
    findings: Findings
    steps: tuple[StepResponse, ...]
    step_size: float | None = Field(gt=0)
    bridge_gain: float | None = Field(gt=0)
    bridge_bus_fed: bool
    field_unit: str

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not valid_inputs(self.inputs):
            raise ValueError("these are not the inputs of a regulator")
        return self

    @property
    def order(self) -> int:
        return 2 + self.regulator.lead_lags

    @property
    def _sampled(self) -> Sampled:
        return Sampled(vars(self.regulator), self.rate)

    def run(self, u: Array, x0: Array) -> Trajectory:
        if np.shape(x0) != (self.order,) or np.shape(u)[1:] != (len(self.inputs),):
            raise ValueError(
                f"expected {len(self.inputs)} inputs and {self.order} states, not {np.shape(u)} and "
                f"{np.shape(x0)}"
            )
        reference, Vt = reference_and_voltage(self.inputs, u)
        y, states = self._sampled.run(reference + self.offset, Vt, x0)
        return Trajectory(y[:, None], states)

    def steady_state(self, u: Array) -> Array:
        reference, Vt = map(float, reference_and_voltage(self.inputs, u))
        return self._sampled.states(Vt, self.regulator.KA * (reference + self.offset - Vt))

    def adapted(self, u: Array, y: Array) -> Self:
        return self.model_copy(update={"offset": self._start(u, y, adapt=True)[0]})

    def initial_state(self, u: Array, y: Array) -> Array:
        return self._start(u, y, adapt=False)[1]

    def _start(self, u: Array, y: Array, *, adapt: bool) -> tuple[float, Array]:
        """The offset and the state that fit a window.

        A short window cannot tell a slow lag's state from an offset. So the regulator is taken to be as near
        to equilibrium as the window is to rest.
        """
        (reference, Vt), sampled = reference_and_voltage(self.inputs, u), self._sampled
        y, gain = y[:, 0], self.regulator.transient_gain
        error = reference - Vt
        motion = np.hypot(y.std(), gain * error.std()) + 1e-9 * gain
        typical = y.mean() / (Vt.mean() if self.regulator.supply == "output" else 1.0)

        def unpacked(z: Array) -> tuple[float, Array]:
            level = typical + motion * z[0]
            offset = level / sampled.gain - error.mean() + motion * z[1] / sampled.gain
            x0 = sampled.states(float(Vt[:3].mean()), level)
            x0[2:] += motion * z[2]  # the faster lags need not be at rest
            return offset if adapt else self.offset, x0

        def residual(z: Array) -> Array:
            offset, x0 = unpacked(z)
            return np.asarray(y - sampled.run(reference + offset, Vt, x0)[0])

        z, noise = np.zeros(3), motion
        for _ in range(2):
            # Forward differences would amplify the residual's rounding error to 1e-7 of the output.
            z = least_squares(
                lambda z, sd: np.r_[residual(z) / sd, 1e-3 * z[0], z[1:]], z, jac="3-point", args=(noise,)
            ).x
            noise = residual(z).std() + 1e-3 * motion
        return unpacked(z)

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        if missing := Regulator.model_fields.keys() - data["regulator"]:
            raise KeyError(min(missing))  # a default must never stand in for a lost value
        return cls.model_validate(data)

    def summary(self) -> dict[str, Any]:
        findings = self.findings
        return {
            "order": self.order,
            "lead_lags": self.regulator.lead_lags,
            "supply": self.regulator.supply,
            "anti_windup": self.regulator.anti_windup,
            "verdict": findings.verdict,
            "verdict_reason": findings.reason,
            "parameters": {e.name: e.model_dump(exclude={"name"}) for e in findings.parameters},
            "undetermined": [e.name for e in findings.parameters if not e.determined],
            "step": self.step_size,
            "step_responses": [step.model_dump() for step in self.steps],
            "bridge_gain": self.bridge_gain,
            "bridge_bus_fed": self.bridge_bus_fed,
        }

    def describe(self) -> str:
        form = counted(self.regulator.lead_lags, "lead-lag") + _SUPPLIES[self.regulator.supply]
        form += ", anti-windup" * self.regulator.anti_windup
        steps = "".join(f"\n\n{table}" for table in self._step_tables())
        return f"{form}. {self.findings.reason} {_SCOPE}\n{self.findings.table()}{steps}"

    def assessment(self) -> Assessment:
        return Assessment(self.findings.verdict, self.findings.reason)

    def tables(self) -> tuple[Table, ...]:
        estimates = self.findings.parameters
        tones: list[Tone] = ["good" if e.determined else "warn" for e in estimates]
        header = ("Parameter", "Value", "95% interval", "Status", "Meaning")
        rows = [(*e.cells(), e.meaning) for e in estimates]
        return (Table("Regulator parameters", header, rows, _SCOPE, tones), *self._step_tables())

    def _step_tables(self) -> Iterator[Table]:
        rows = [
            (
                f"{s.run} at {s.time:.2f} s",
                f"{s.size:+.3g} pu",
                f"{s.rise_time:.2f} s",
                f"{s.overshoot:.0f}%",
                "not settled" if s.settling_time is None else f"{s.settling_time:.2f} s",
            )
            for s in self.steps
        ]
        caption = (
            "Measured on the recorded Vt. The rise time is from 10% to 90% of its change, and the settling "
            f"time is until it stays within {SETTLED:.0%}."
        )
        if rows:
            yield Table(
                "Step response", ("Step", "Size", "Rise time", "Overshoot", "Settling time"), rows, caption
            )

    def charts(self) -> tuple[Chart, ...]:
        frequency = np.geomspace(1e-3, self.rate / 4, 200)
        curve = Curve("fitted", frequency, 20 * np.log10(response(self.regulator, frequency)))
        return (
            Chart("Gain from the reference to the output", "Frequency, Hz", "Gain, dB", (curve,), log_x=True),
        )

    def perturbed(self, step: float) -> dict[str, tuple[str, Dynamics]]:
        def changed(name: str) -> Dynamics:
            regulator = self.regulator.model_copy(update={name: getattr(self.regulator, name) * (1 + step)})
            return self.model_copy(update={"regulator": regulator})

        watched = {"KA": "the gain KA"} | ({"TC": "the lead TC"} if self.regulator.TC else {})
        return {name: (words, changed(name)) for name, words in watched.items()}

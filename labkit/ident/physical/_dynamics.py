"""A generator's equations as a model's dynamics."""

import math
from textwrap import dedent, indent
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, SerializeAsAny, model_validator

from labkit._typing import Array
from labkit.errors import InputError
from labkit.ident.model._display import Assessment, Chart, ExportForm, Table, sources
from labkit.ident.model._dynamics import Dynamics, Trajectory
from labkit.ident.model._records import ReadOnly, Record
from labkit.ident.physical import _display
from labkit.ident.physical._equations import FIELD, SHAFT
from labkit.ident.physical._findings import Findings
from labkit.ident.physical._signals import form_of
from labkit.ident.physical._simulation import OPEN_CIRCUIT, POWER_PLAYED_IN, SWINGING, simulate
from labkit.ident.physical._window import smoothed, steady_field
from labkit.machine import Structure, equilibrium, longest_step, signals, structures

_Five = Annotated[tuple[float, ...], Field(min_length=5, max_length=5)]
_MOST_SUBSTEPS = 100_000
_FIRST_RELEASE = ("machine", "rate", "inputs", "outputs", "loss", "field_gain", "shaft_gain", "covariance")
_WATCHED = {
    "H": "the inertia H",
    "Tdo1": "the field time constant T'do",
    "xd": "the reactance xd",
    "xq": "the reactance xq",
    "xd1": "the reactance x'd",
    "xe": "the line reactance xe",
}
_ROTOR_IN_C = """\
static void rotor(const double *x, double Efd, double id, double iq, double *slope, double *e) {
    double ed, eq, xd, xq, Ifd;
BODY
    e[0] = ed, e[1] = eq, e[2] = xd, e[3] = xq, e[4] = Ifd;
}

"""
_SEEN = (tuple(_WATCHED), ("Tdo1", "xd", "xq", "xd1"), ("Tdo1",))  # by each form of model


class PhysicalDynamics(Record, Dynamics):
    """A machine driven by its recorded signals.

    It takes Pm, Efd and Vt and predicts P and Q; or takes Efd, Vt and P and predicts Q; or, on no load, takes
    Efd and predicts Vt. The machine gets ``shaft_gain * Pm - loss`` and ``field_gain * Efd - field_offset``.

    Each input sample is held for one period centred on it. So the state that meets input k is the machine's
    own of half a period before sample k, less the small shift that undoes `Pm_lag` and `Efd_lag`.

    Attributes
    ----------
    machine : Structure
        The machine's parameters.
    rate : float
        Steps a second.
    inputs, outputs : tuple of str
        The names of the columns of `u` and `y`.
    loss, field_offset : float
        In per unit.
    field_gain, shaft_gain : float
        Per unit for each unit of the recorded signal.
    Pm_lag, Efd_lag : float
        The time constants of the filters in those sensors, s. They are negative if the stator's are slower.
    field_variation, shaft_variation : float
        The standard deviations, from run to run, of `field_gain` (relative) and of `loss` (pu). A free run
        takes its own values of both from its initial window.
    noise : tuple, shape (5, 5)
        The covariance of the sensor noise on Pm, Efd, Vt, P and Q, at `rate`.
    findings : Findings
        The parameters with their intervals, and the goodness of fit.
    covariance : tuple, shape (parameters, parameters)
        Of the errors of ``findings.parameters``, in their order and units, at the machine's frequency.
    filter_covariance : tuple, shape (parameters, parameters)
        The same for a filter that reads the sensors of the fit, whose errors of gain then cancel.
        If it is empty, a filter takes `covariance`.
    data_sheet : mapping of str to float
        The numbers that the fit's data sheet stated, by key. A ``.dyr`` export takes from them what the runs
        do not identify.
    """

    kind: ClassVar[str] = "physical"
    estimator: ClassVar[str] = "generator"

    machine: SerializeAsAny[Structure]
    rate: float = Field(gt=0)
    inputs: tuple[Literal["Pm", "Efd", "Vt", "P"], ...] = ("Pm", "Efd", "Vt")
    outputs: tuple[Literal["P", "Q", "Vt"], ...] = ("P", "Q")
    loss: float = 0.0
    field_gain: float = Field(default=1.0, gt=0)
    shaft_gain: float = Field(default=1.0, gt=0)
    field_offset: float = 0.0
    Pm_lag: float = 0.0
    Efd_lag: float = 0.0
    field_variation: float = Field(default=0.0, ge=0)
    shaft_variation: float = Field(default=0.0, ge=0)
    noise: tuple[_Five, _Five, _Five, _Five, _Five]
    findings: Findings
    covariance: tuple[tuple[float, ...], ...] = ()
    filter_covariance: tuple[tuple[float, ...], ...] = ()
    data_sheet: Annotated[dict[str, float], AfterValidator(ReadOnly)] = ReadOnly()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if form_of(self.inputs, self.outputs) is None:
            raise ValueError("these are not the inputs and outputs of a physical model, each named once")
        if np.linalg.eigvalsh(self.noise).min() <= 0:
            raise ValueError("the noise covariance is not positive definite")
        for matrix in (self.covariance, self.filter_covariance or self.covariance):
            if [len(row) for row in matrix] != [count := len(self.findings.parameters)] * count:
                raise ValueError("the covariance needs a row and a column for each parameter")
        if self.substeps > _MOST_SUBSTEPS:
            raise ValueError("a time constant of the machine is too short to simulate")
        return self

    @property
    def order(self) -> int:
        return self.machine.order

    @property
    def substeps(self) -> int:
        """Runge-Kutta steps in each half period."""
        return math.ceil(0.5 / self.rate / longest_step(self.machine))

    @property
    def _form(self) -> int:
        return form_of(self.inputs, self.outputs) or SWINGING

    @property
    def _lead(self) -> Array:
        return np.array(
            [(self._form == SWINGING) * self.Pm_lag / (2 * self.machine.H), self.Efd_lag / self.machine.Tdo1]
        )

    def machine_inputs(self, u: Array) -> Array:
        """Turn the model's inputs into the machine's.

        Parameters
        ----------
        u : ndarray, shape (..., inputs)
            In the order of `inputs`, as recorded.

        Returns
        -------
        ndarray, shape (..., 3)
            Pm (or P, if that is an input), Efd and Vt, in per unit. On no load the first and the last are
            zero.
        """
        u = np.asarray(u, dtype=float)
        given = {name: u[..., column] for column, name in enumerate(self.inputs)}
        Efd = self.field_gain * given["Efd"] - self.field_offset
        power = (
            self.shaft_gain * given["Pm"] - self.loss if "Pm" in given else given.get("P", np.zeros_like(Efd))
        )
        return np.stack([power, Efd, given.get("Vt", np.zeros_like(Efd))], axis=-1)

    def run(self, u: Array, x0: Array) -> Trajectory:
        if np.shape(x0) != (self.order,) or np.shape(u)[1:] != (len(self.inputs),):
            raise ValueError(
                f"expected {len(self.inputs)} inputs and {self.order} states, not {np.shape(u)} and "
                f"{np.shape(x0)}"
            )
        y, states = self._simulate(u, x0, self._lead, 1 / self.rate)
        return Trajectory(y[:, [("P", "Q", "Vt").index(name) for name in self.outputs]], states)

    def _simulate(self, u: Array, x0: Array, lead: Array, dt: float) -> tuple[Array, Array]:
        inputs, start = np.ascontiguousarray(self.machine_inputs(u)), np.array(x0, dtype=float)
        return simulate(start, inputs, lead, self.machine.vector(), self._form, dt, self.substeps)

    def steady_state(self, u: Array) -> Array:
        w = self.machine_inputs(u)
        if self._form == OPEN_CIRCUIT:
            return self._as_state(equilibrium(self.machine, w + np.array([0, 0, math.nan])), u)
        shaft = w.copy()
        x = equilibrium(self.machine, shaft, terminal=True)
        for _ in range(
            6 if self._form == POWER_PLAYED_IN else 0
        ):  # the shaft also supplies the stator's loss
            shaft[0] += w[0] - signals(self.machine, x, shaft, terminal=True).P
            x = equilibrium(self.machine, shaft, terminal=True)
        return self._as_state(x, u)

    def _as_state(self, x: Array, u: Array) -> Array:
        x[1:3] -= self._lead * self.machine_inputs(u)[:2]
        return x

    def adapted(self, u: Array, y: Array) -> Self:
        if not (self.field_variation or self.shaft_variation):
            return self
        x = self._smoothed(u, y)[0]
        if self.field_variation and (needed := steady_field(self.machine, self._window(u, y))):
            x[FIELD] = (needed + self.field_offset) / (
                self.machine_inputs(u)[:, 1].mean() + self.field_offset
            ) - 1
        if not (np.isfinite(x).all() and abs(x[FIELD]) < 0.5):
            return self
        own = {"field_gain": self.field_gain * (1 + x[FIELD]), "field_variation": 0.0, "shaft_variation": 0.0}
        machine = self.machine.model_copy(update={"Tdo1": self.machine.Tdo1 * (1 + x[FIELD])})
        return self.model_copy(
            update=own | {"machine": machine, "loss": self.loss - x[SHAFT] * (self._form == SWINGING)}
        )

    def _window(self, u: Array, y: Array) -> dict[str, Array]:
        return dict(zip(self.inputs + self.outputs, np.hstack([u, y]).T, strict=True))

    def _smoothed(self, u: Array, y: Array) -> Array:
        settings = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        return smoothed(self.machine, self._window(u, y), np.array(self.noise), settings)

    def initial_state(self, u: Array, y: Array) -> Array:
        # The smoothed state. What a short window leaves open is taken to be in equilibrium.
        steady = self.model_copy(update={"field_variation": 0.0, "shaft_variation": 0.0})
        target = steady._smoothed(u, y)[0, : self.order]
        # Back half a period, by iteration: integrating backwards would blow up the fast windings.
        x = target.copy()
        for _ in range(3):
            x += target - self._simulate(u[:1], x, np.zeros(2), 0.5 / self.rate)[1][1]
        if self._form != SWINGING:
            x[:2] = target[0], 0.0
        return self._as_state(x, u[0])

    def to_json(self) -> dict[str, Any]:
        return {"order": self.order, "structure": self.machine.structure, **self.model_dump(mode="json")}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        name = data.get("structure") or ("sixth-order" if data["order"] == 6 else "fourth-order")
        if (structure := structures().get(name)) is None:
            raise InputError(
                f"The model's machine has the structure {name!r}, which is not installed. Install the "
                "package that declares it, or import its module first."
            )
        if data["order"] != structure.order:
            raise ValueError(f"the {name} structure has order {structure.order}, not {data['order']!r}")
        stored = cls.model_fields.keys() - {"data_sheet"} if "structure" in data else _FIRST_RELEASE
        if missing := (set(stored) - set(data)) or (structure.model_fields.keys() - data["machine"]):
            raise KeyError(min(missing))  # a default must never stand in for a lost value
        return cls.model_validate(data | {"machine": structure.model_validate(data["machine"])})

    def summary(self) -> dict[str, Any]:
        findings = self.findings
        return {
            "order": self.order,
            "structure": self.machine.structure,
            "verdict": findings.verdict,
            "verdict_reason": findings.reason,
            "frequency": self.machine.frequency,
            "frequency_assumed": findings.frequency_assumed,
            "parameters": {e.name: e.model_dump(exclude={"name"}) for e in findings.parameters},
            "undetermined": [e.name for e in findings.parameters if not e.determined],
        }

    def describe(self) -> str:
        mains = f"{self.machine.frequency:g} Hz{' (assumed)' if self.findings.frequency_assumed else ''}"
        return f"order {self.order} at {mains}. {self.findings.reason}\n{self.findings.table()}"

    def assessment(self) -> Assessment:
        return Assessment(self.findings.verdict, self.findings.reason)

    def tables(self) -> tuple[Table, ...]:
        return tuple(_display.tables(self.machine, self.findings, np.array(self.covariance)))

    def charts(self) -> tuple[Chart, ...]:
        return tuple(_display.charts(self.machine, self.findings))

    def perturbed(self, step: float) -> dict[str, tuple[str, Dynamics]]:
        if self.findings.verdict == "does not fit":
            return {}

        def changed(name: str) -> Dynamics:
            machine = self.machine.model_copy(update={name: getattr(self.machine, name) * (1 + step)})
            return self.model_copy(update={"machine": machine})

        return {name: (_WATCHED[name], changed(name)) for name in _SEEN[self._form]}

    def export_form(self) -> ExportForm:
        machine, count = self.machine, len(self.inputs)
        if not (machine.rotor_c and machine.rotor_matlab):
            raise InputError(
                f"The {machine.structure} structure cannot be exported, because it declares no rotor_c or no "
                "rotor_matlab. Add them, or use the model's `linearize` or `stepper` in Python."
            )
        offset = self.machine_inputs(np.zeros(count))
        parameters: dict[str, Array | float] = {
            "ra": 0.0,
            "re": 0.0,
            **{name: float(getattr(machine, name)) for name in machine.parameters()},
            "input_gain": (self.machine_inputs(np.eye(count)) - offset).T,
            "input_offset": offset,
            "lead": self._lead,
            "output_order": np.array([("P", "Q", "Vt").index(name) + 1.0 for name in self.outputs]),
            "form": float(self._form),
            "substeps": float(self.substeps),
        }
        c, matlab = sources("physical", "labkit.ident.physical")
        body = indent(dedent(machine.rotor_c).strip(), "    ")
        c = _ROTOR_IN_C.replace("BODY", body) + c
        matlab += (
            "\nfunction [slope, e, xd, xq] = rotor(p, x, Efd, id, iq)\nslope = zeros(size(x));\n"
            f"{dedent(machine.rotor_matlab).strip()}\ne = [ed; eq];\nend\n"
        )
        return ExportForm("physical", parameters, c, matlab)

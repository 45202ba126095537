"""A generator's load angle, its other states and its unmeasured inputs, from what a bench measures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from labkit._typing import Array
from labkit.errors import InputError
from labkit.estimators import _checks
from labkit.estimators._estimator import Estimator
from labkit.estimators._generator_equations import PERTURBATION, SampledGenerator
from labkit.estimators._generator_stream import LOWEST_VT, GeneratorNoise, StreamState, follow
from labkit.estimators._margin import LimitTable
from labkit.estimators._protocols import FittedModel, known_generator
from labkit.estimators._results import Estimates
from labkit.estimators._sweep import Rule
from labkit.machine import Machine, longest_step, signals
from labkit.machine._internal import (
    CALIBRATION,
    FIELD_GAIN,
    FIELD_OFFSET,
    LENGTH,
    LOSS,
    SHAFT_GAIN,
    SIGNALS,
    phasor_state,
    slots,
)

WANDER = {"Pm": 0.1, "Efd": 0.5, "VB": 0.01}
"""How far each typically moves in a second, in per unit, as a random walk."""
DRIFT = {"Pm": 0.002, "Efd": 0.01}
"""The same for the error of a measured input, which also stands in for the errors of the model."""
TEST_SECONDS = 0.2
"""The innovation test's window: long enough to show a bias, and too short for a swing to cancel it."""
_BLOCK = 4096  # samples, to bound the memory
_MIN_RATE = 0.1  # Hz
_LARGEST = 20.0  # per unit; no machine's Vt, P or Q comes near it


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneratorEstimates(Estimates):
    """The results of a `GeneratorFilter`. Rows are NaN while no machine is running in step with the grid.

    Attributes
    ----------
    x, x_sd : ndarray, shape (samples, states)
        The filter's `states` and their standard deviations. The load angle is in rad, the rest in pu.
    y, y_sd : ndarray, shape (samples, 3)
        The filtered Vt, P and Q, pu.
    d, d_sd : ndarray, shape (samples, 2)
        The estimated Pm and Efd, pu.
    limit : ndarray, shape (samples,)
        The angle at the peak of the steady-state power-angle curve for the present Efd and VB, rad.
    """

    x_sd: Array
    y: Array
    y_sd: Array
    d: Array
    d_sd: Array
    limit: Array

    @property
    def delta(self) -> Array:
        """The load angle against the bus, in rad."""
        return self.x[..., 0]

    @property
    def delta_sd(self) -> Array:
        """The standard deviation of `delta`, in rad."""
        return self.x_sd[..., 0]

    @property
    def margin(self) -> Array:
        """``limit - abs(delta)``, in rad. Only a brief swing can pass the limit and return."""
        return np.asarray(self.limit - np.abs(self.delta))


class GeneratorFilter(Estimator):
    """A compiled EKF, UKF or CKF for a generator on a bus. It takes rows of Pm, Efd, Vt, P and Q.

    It estimates the machine's states and the bus voltage, which `states` names, and the true Pm and Efd. Any
    signal may be NaN, for a time or throughout: that is how an unmeasured input is estimated. The filter
    starts from the phasor diagram of the first row that has Vt, P and Q. If it diverges it starts again, so
    it never raises an error on a live stream.

    Parameters
    ----------
    machine : Machine
        The parameters, of any structure.
    rate : float
        Rows a second.
    noise : array_like
        Covariance of the five sensors' white noise at `rate`, or its diagonal. For noise that has been
        averaged over n samples, give n times its variance.
    filter : {"ekf", "ukf", "ckf"}
        The kind of filter.
    wander : mapping of str to float, optional
        Random-walk process noise, as the standard deviation of the change in one second, pu. It applies to an
        unmeasured "Pm" (0.1) or "Efd" (0.5), and to the bus voltage "VB" (0.01).
    drift : mapping of str to float, optional
        The same for the error of a measured "Pm" (0.002) or "Efd" (0.01).
    loss, field_gain, shaft_gain, field_offset : float
        The machine receives ``shaft_gain * Pm - loss`` and ``field_gain * Efd - field_offset``.
    lags : array_like, shape (2,)
        Time constants of the filters in the sensors of Pm and Efd, s. The filter undoes them.
    uncertain : sequence of str
        Names of the parameters whose errors the standard deviations include.
    covariance : array_like
        Covariance of those errors.

    Attributes
    ----------
    notes : tuple of str
        A warning, if the filter was built from a model that does not fit its training runs.
    """

    def __init__(
        self,
        machine: Machine,
        *,
        rate: float,
        noise: ArrayLike,
        filter: str = "ekf",
        wander: Mapping[str, float] | None = None,
        drift: Mapping[str, float] | None = None,
        loss: float = 0.0,
        field_gain: float = 1.0,
        shaft_gain: float = 1.0,
        field_offset: float = 0.0,
        lags: ArrayLike = (0.0, 0.0),
        uncertain: Sequence[str] = (),
        covariance: ArrayLike = 0.0,
    ) -> None:
        super().__init__(outputs=len(SIGNALS), inputs=0)
        _checks.positive({"rate": rate, "field_gain": field_gain, "shaft_gain": shaft_gain})
        if rate < _MIN_RATE:
            raise InputError(
                f"The samples are {1 / rate:.4g} s apart, beyond the limit of {1 / _MIN_RATE:g} s for a "
                "filter of the machine's equations. Check the unit of the time, or use a faster recording."
            )
        self.notes: tuple[str, ...] = ()
        self._machine, self._limit = machine, LimitTable(machine)
        self.states = (*machine.states[: machine.order - machine.hidden_states], "VB")
        self._rule = Rule.named(filter, len(self.states) + 2)
        self._levels = GeneratorNoise(
            _checks.covariance("noise", noise, len(SIGNALS), definite=True),
            _checks.levels("wander", WANDER, wander),
            _checks.levels("drift", DRIFT, drift),
            _checks.vector("lags", lags, 2),
        )
        p = machine.vector()
        p[[LOSS, FIELD_GAIN, SHAFT_GAIN]] = *_checks.vector("loss", loss, 1), field_gain, shaft_gain
        p[FIELD_OFFSET] = _checks.vector("field_offset", field_offset, 1)[0]
        substeps = math.ceil(1 / rate / longest_step(machine))
        self._plant = SampledGenerator(
            p + PERTURBATION * _directions(machine, uncertain, covariance), machine.order, 1 / rate, substeps
        )
        self.reset()

    @classmethod
    def from_model(
        cls,
        model: FittedModel | Machine,
        *,
        rate: float,
        filter: str = "ekf",
        noise: Mapping[str, float] | None = None,
        wander: Mapping[str, float] | None = None,
    ) -> Self:
        """Build the filter from a model's noise levels, residuals and parameter uncertainty.

        Parameters
        ----------
        model : Model or Machine
            A model of the `physical` method. For nominal parameters, the filter allows for an error of 10% in
            each, and for ordinary sensors.
        rate, filter, wander
            As for the class.
        noise : mapping of str to float, optional
            Replaces the standard deviation of these signals' sensors, in pu at `rate`.

        Returns
        -------
        GeneratorFilter
        """
        _checks.positive({"rate": rate})
        known = known_generator(model)
        own = np.sqrt(np.diag(known.density) * rate)
        scale = _checks.levels("noise", dict(zip(SIGNALS, own, strict=True)), noise) / own
        built = cls(
            known.machine,
            rate=rate,
            noise=known.density * rate * np.outer(scale, scale),
            filter=filter,
            wander=wander,
            drift={name: max(least, known.misfit[name]) for name, least in DRIFT.items()},
            loss=known.loss,
            field_gain=known.field_gain,
            shaft_gain=known.shaft_gain,
            field_offset=known.field_offset,
            lags=known.lags,
            uncertain=known.uncertain,
            covariance=known.covariance,
        )
        built.notes = (known.warning,) if known.warning else ()
        return built

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> GeneratorEstimates:
        """Filter a block of rows.

        Parameters
        ----------
        y : array_like, shape (samples, 5)
            Pm, Efd, Vt, P and Q in per unit. NaN marks a missing value.
        u : None
            Not used.

        Returns
        -------
        GeneratorEstimates
        """
        return cast(GeneratorEstimates, super().run(y, u))

    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> GeneratorEstimates:
        """Filter one row.

        Parameters
        ----------
        y : array_like, shape (5,)
            As for `run`.
        u : None
            Not used.

        Returns
        -------
        GeneratorEstimates
            Its arrays have no sample axis.
        """
        return cast(GeneratorEstimates, super().step(y, u))

    def reset(self) -> None:
        self._memory: StreamState | None = None

    def _run(self, y: Array, u: Array) -> GeneratorEstimates:
        n, p = len(self.states), self._plant.p[0]
        table, done = np.full((len(y), 2 * n + 13), np.nan), 0
        while done < len(y):
            rows, fresh = y[done : done + _BLOCK], self._memory is None
            if self._memory is None:
                usable = (rows[:, 2] >= LOWEST_VT) & (np.abs(rows[:, 2:]) < _LARGEST).all(axis=1)
                if not usable[0]:
                    done += int(usable.argmax()) or len(rows)
                    continue
                self._memory = self._prior(rows[0])
            sound = follow(self._plant, self._rule, self._levels, self._memory, fresh, rows, table[done:])
            if sound < len(rows):
                self._memory, sound = None, sound + 1
            done += sound
        return GeneratorEstimates(
            x=table[:, :n],
            d=table[:, n : n + 2],
            x_sd=table[:, n + 2 : -11],
            d_sd=table[:, -11:-9],
            y=table[:, -9:-6],
            y_sd=table[:, -6:-3],
            innovations=table[:, -3:],
            limit=self._limit(table[:, n + 1] * p[FIELD_GAIN] - p[FIELD_OFFSET], table[:, n - 1]),
        )

    def _prior(self, row: Array) -> StreamState:
        """The machine in equilibrium at the row's terminal values, with room for a swing in progress."""
        p, n, absent = self._plant.p[0], len(self.states) - 1, np.isnan(row[:2])
        x = phasor_state(p, self._machine.order, row[3], row[4], row[2])
        rest = signals(self._machine, x, np.array([0.0, 0.0, row[2]]), terminal=True)
        needed = (row[3] + p[LOSS]) / p[SHAFT_GAIN], (rest.Ifd + p[FIELD_OFFSET]) / p[FIELD_GAIN]
        offsets = np.where(absent, [0.3, 1.0], 10 * self._levels.drift)
        return StreamState(
            x=np.array([*x[:n], rest.VB, 0.0, 0.0]),
            L=np.diag([0.05, 0.005, *[0.05] * (n - 2), 0.05, *offsets]),
            shifts=np.zeros((len(self._plant.p), n + 3)),
            held=np.append(np.where(absent, needed, row[:2]), rest.VB),
            absent=absent.astype(float),
        )


def _directions(machine: Machine, uncertain: Sequence[str], covariance: ArrayLike) -> Array:
    """A row of zeros, then independent errors of the parameter vector, of one standard deviation each."""
    places = slots(type(machine)) | CALIBRATION
    columns = [places[_checks.choice("parameter", name, tuple(places))] for name in uncertain]
    if len(set(columns)) < len(columns):
        raise InputError(f"uncertain is {list(uncertain)}, which names a parameter twice.")
    variances, axes = np.linalg.eigh(_checks.covariance("covariance", covariance, len(columns)))
    directions = np.zeros((len(columns) + 1, LENGTH))
    directions[1:, columns] = (axes * np.sqrt(variances.clip(0))).T
    return directions

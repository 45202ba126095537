"""The intervals that a fit would give for runs that are not yet recorded, from their Fisher information."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy import signal

from labkit._typing import Array
from labkit._words import listed
from labkit.errors import InputError
from labkit.ident.physical._dynamics import PhysicalDynamics
from labkit.ident.physical._equations import BUS, CHANNELS, DISTURBANCES, DRIVING, PERTURBATION, PM, SHAFT
from labkit.ident.physical._findings import TOLERANCE, Estimate
from labkit.ident.physical._judge import _interval, _least_deviation
from labkit.ident.physical._noise import LEVELS, UNCONSTRAINED
from labkit.ident.physical._problem import _MOST, Problem
from labkit.ident.physical._search import _BASE_TOLERANCE
from labkit.ident.physical._segments import RunSegment
from labkit.ident.physical._sheet import read_sheet
from labkit.ident.physical._smoother import RunEstimate, Smoother
from labkit.ident.physical._space import SENSORS, TOLERANCES, Belief, Space
from labkit.ident.physical._uncertainty import SIGMAS, _from_lag
from labkit.machine import Nameplate, Signals, Structure, equilibrium, integrate, longest_step, structures

# What fits find on the rough simulated bench: the sensors' noise in a mean of 20 ms, and the levels.
_NOISE = dict(zip(CHANNELS, (3e-4, 1.5e-3, 2.2e-4, 4.5e-4, 4.5e-4, 8e-4, 9e-5, 5e-5, 1e-3), strict=True))
_LEVELS = {
    **{name: level.start for name, level in LEVELS.items()},
    **dict.fromkeys(("Pm", "Efd", "stator", "Ifd", "speed", "frequency", "delta"), 1.0),
    "Efd transient": 0.01,
    "transient": 1e-4,
    "field start": 0.018,
    "shaft start": 1e-4,
    "grid start": 1e-3,
    "field": 7e-4,
    "shaft": 6e-5,
    "grid": 1.3e-4,
    "bus": UNCONSTRAINED,
    "angle": 1e-5,
    "flux": 1e-4,
    "detail": 3e-4,
}
_SENSOR_LAG = 0.01  # s, of the field current's sensor
_WARMING = 0.028  # how far the field winding's resistance moves, either way from its mean
_LAGS = {"Pm": 0.05, "Efd": 0.02}  # s, of the drive and of the field's supply
_ON_NO_LOAD = ("Tdo1", "Tdo2", "S10", "S12")
_NEEDED = ("xd", "xq", "xd1", "Tdo1", "H")


def sheet_machine(sheet: Any, nameplate: Nameplate, line: Mapping[str, float]) -> tuple[Structure, list[str]]:
    """A data sheet's machine on the nameplate's bases, and the parameters left at typical values."""
    stated = read_sheet(sheet, None, nameplate)
    if missing := [name for name in _NEEDED if name not in stated.values]:
        raise InputError(
            f"The data sheet has no {listed(missing)}. A plan needs {listed(_NEEDED)}. Add them."
        )
    known = structures()
    structure = known[stated.structure or ("sixth-order" if "Tqo1" in stated.values else "salient-pole")]
    fixed, beliefs = stated.of(structure)
    values = {**line} | {name: belief.value for name, belief in beliefs.items()}
    space = Space(structure, fixed | {"frequency": nameplate.frequency}, {})
    machine = structure.from_vector(space.vectors(space.point(values))[0])
    return machine, [name for name in space.searches if name not in values]


class Forecast:
    """A machine on a steady bus, with sensors for `channels`. A `model` of it gives the sensors' noise.

    The information of several runs is the sum of theirs. `parameters` are those that a fit would find.
    """

    def __init__(
        self,
        machine: Structure,
        bus: float,
        channels: Collection[str],
        model: PhysicalDynamics | None,
        on_grid: bool,
    ) -> None:
        self._machine, self._bus = machine, bus
        self._channels = [name for name in CHANNELS if name in channels]
        declared = machine.parameters()
        fitted = {name: each for name, each in declared.items() if each.search}
        self.parameters = {name: each for name, each in fitted.items() if on_grid or name in _ON_NO_LOAD}
        values = {name: float(getattr(machine, name)) for name in declared}
        swing = math.sqrt(math.pi * machine.frequency / (machine.H * (machine.xd1 + machine.xe))) / math.tau
        self._rate = machine.frequency * 2 ** max(0, math.ceil(math.log2(swing / 3)))
        self._space = Space(
            type(machine)._declaration,
            {name: value for name, value in values.items() if name not in fitted},
            {name: each for c in self._channels for name, each in SENSORS.get(c, {}).items()} | TOLERANCES,
            {"current_gain" if "Ifd" in channels else "field_gain": Belief(1.0, _BASE_TOLERANCE)},
        )
        point = self._space.point(values)
        self._vectors = self._space.vectors(point)
        prior = self._space.prior(point, self._vectors)[:, :-1]
        self._prior = prior.T @ prior
        self._noise = np.diag([_NOISE[name] ** 2 for name in CHANNELS]) * 0.02 * self._rate
        if model and ("Pm" in model.inputs or not on_grid):  # otherwise it lacks some of these sensors
            self._noise[:DRIVING, :DRIVING] = np.array(model.noise) * self._rate / model.rate
        self._noise[PM] *= "Pm" in channels
        self._noise[:, PM] *= "Pm" in channels

    @property
    def longest(self) -> float:
        """The seconds of recording that one fit uses at most."""
        return float(_MOST / self._rate)

    def information(self, points: Mapping[str, Array], block: float) -> Array:
        """Of one run whose inputs Pm and Efd last `block` seconds each. Without Pm, the breaker is open."""
        machine, dt, is_open = self._machine, 1 / self._rate, "Pm" not in points
        # Two rows in a period: the first is what is sampled, and the second what is held over the period.
        rows = (np.arange(2 * int(len(points["Efd"]) * block / dt)) * dt / 2 / block).astype(int)
        inputs = {"Pm": np.zeros(len(rows))}
        for name, values in points.items():
            decay = math.exp(-dt / 2 / _LAGS[name])
            inputs[name] = values[0] + signal.lfilter([1 - decay], [1, -decay], values[rows] - values[0])
        u = np.column_stack(
            [inputs["Pm"], inputs["Efd"], np.full(len(rows), np.nan if is_open else self._bus)]
        )
        substeps = math.ceil(dt / longest_step(machine))
        outputs, states = integrate(
            equilibrium(machine, u[0]), u[1::2].copy(), machine.vector(), False, dt, substeps
        )
        count, states = len(outputs), states[:-1]
        true = dict(zip(Signals._fields, outputs.T, strict=True)) | {"speed": states[:, 1], "Efd": u[::2, 1]}
        if not is_open:
            true |= {"Pm": u[::2, 0], "delta": states[:, 0], "frequency": np.zeros(count)}
        recorded = {name: true[name] for name in (*self._channels, "P", "Q") if name in true}
        values = np.column_stack([recorded.get(name, np.full(count, np.nan)) for name in CHANNELS])
        segment = RunSegment(
            "", dt, values, np.zeros(values.shape, bool), np.full(count, is_open), self._noise
        )
        x = np.hstack([states, np.zeros((count, len(DISTURBANCES)))])
        x[:, BUS] = true["Vt"] if is_open else self._bus
        levels = dict(_LEVELS)
        if not (is_open or segment.recorded[PM]):  # the fit takes it for a random walk
            x[:, SHAFT] = true["Pm"]
            levels["turbine"] = max(levels["turbine"], float(np.std(np.diff(true["Pm"]))) / math.sqrt(dt))
        path = RunEstimate(segment, x, segment.samples.measured[:, :DRIVING], x[0].copy(), np.zeros_like(x))
        sensitivities = (
            Smoother(path, self._vectors, levels).residuals[:, :, :-1].reshape(-1, len(self._prior))
        )
        return np.asarray(sensitivities.T @ sensitivities)

    def intervals(self, information: Array, lag: float = 0.0) -> dict[str, tuple[float, float]]:
        """The 95% interval of each parameter, with a fit's floors, for this `lag` in the sensor of Ifd."""
        slopes = (self._vectors[1:] - self._vectors[0]) / PERTURBATION
        covariance = slopes.T @ np.linalg.solve(information + self._prior, slopes)
        variances = np.diag(covariance + _from_lag(covariance, lag))
        problem = Problem((), self._rate, 1.0, self._machine.frequency, False, {}, frozenset(), ())
        found = {}
        for name, about in self.parameters.items():
            value = float(self._vectors[0, slot := self._space.slots[name]])
            reach = SIGMAS * math.sqrt(variances[slot] + _least_deviation(name, about, value, problem) ** 2)
            low, high = _interval(value, reach, self._space.searches[name].low)
            found[name] = (low * (1 - _WARMING), high * (1 + _WARMING)) if name == "Tdo1" else (low, high)
        return found

    def estimates(self, information: Array) -> tuple[Estimate, ...]:
        found = []
        for name, (low, high) in self.intervals(information, _SENSOR_LAG).items():
            about, value = self.parameters[name], float(getattr(self._machine, name))
            determined = max(value - low, high - value) <= TOLERANCE * value
            found.append(
                Estimate(
                    name=name,
                    symbol=about.symbol,
                    unit=about.unit,
                    meaning=about.meaning,
                    value=value,
                    low=min(low, value),
                    high=high,
                    determined=determined,
                    remark="" if determined else f"not within {TOLERANCE:.0%}",
                )
            )
        return tuple(found)

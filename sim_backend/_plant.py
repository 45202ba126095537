"""The machine with its drive, its field supply and its voltage regulator."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from labkit._jit import jit
from labkit._typing import Array
from labkit.machine import Machine, Signals, advance, equilibrium, longest_step, signals
from sim_backend._options import BenchOptions

LAGS = {"Pm": 0.05, "Efd": 0.02, "dVref": 0.001}
"""What can be set, with its time constant in s: the drive, the field supply and the regulator's reference."""
_SIGNALS = len(Signals._fields)


class _Loops(NamedTuple):
    """The feedback from the machine to its inputs. Each loop acts on the previous sample."""

    droop: float
    gain: float
    smoothing: float  # the fraction of its error that the regulator's lag removes in one sample
    limit: float


@jit
def _integrate(
    x: Array, p: Array, loops: _Loops, memory: Array, inputs: Array, dt: float, substeps: int
) -> Array:
    """Advance the state `x` and the `memory` (Vt, Ifd, the regulator's output) in place.

    A row of `inputs` holds Pm, Efd, VB, the regulator's reference, the rise of the field's resistance and the
    rise of the bus's phase. A row of the result holds the signals, what the loops add to Pm and Efd, and x.
    """
    rows, u, work = np.empty((len(inputs), _SIGNALS + 2 + len(x))), np.empty(3), np.empty((3, len(x)))
    for k in range(len(inputs)):
        wanted = min(max(loops.gain * (inputs[k, 3] - memory[0]), -loops.limit), loops.limit)
        memory[2] += loops.smoothing * (wanted - memory[2])
        rows[k, _SIGNALS], rows[k, _SIGNALS + 1] = -loops.droop * x[1], memory[2]
        for i in range(len(x)):
            rows[k, _SIGNALS + 2 + i] = x[i]
        u[0] = inputs[k, 0] + rows[k, _SIGNALS]
        u[1] = inputs[k, 1] + memory[2] - inputs[k, 4] * memory[1]
        u[2] = inputs[k, 2]
        for step in range(substeps):
            before = advance(x, u, p, False, dt / substeps, work)
            if step == 0:
                memory[0], memory[1] = before.Vt, before.Ifd
                for i in range(_SIGNALS):
                    rows[k, i] = before[i]
        x[0] -= inputs[k, 5]
    return rows


@lru_cache(maxsize=64)
def _decay(steps: int, step: float) -> Array:
    """exp(-t) at the start, the middle and the end of each step."""
    return np.asarray(np.exp(-step / 2 * np.arange(2 * steps + 1)))


class Plant:
    """A generator whose `inputs` follow their `goals`, each with a first-order lag.

    It starts in equilibrium, with a cold field and with the regulator's reference at the terminal voltage.
    A bus voltage of NaN means that the breaker is open.
    """

    def __init__(self, machine: Machine, options: BenchOptions, bus_voltage: float, deviation: float) -> None:
        self._machine, self._parameters, self._options = machine, machine.vector(), options
        self._longest = longest_step(machine)
        self._losses, self._droop = options.size("losses"), options.size("droop")
        u = np.array([options.Pm - self._losses - self._droop * deviation, options.Efd, bus_voltage])
        if math.isnan(bus_voltage):  # the drive's droop alone sets the speed
            damping = self._droop + machine.Kd
            deviation, u[0] = (options.Pm - self._losses) / damping if self._droop else 0.0, 0.0
        self.state = equilibrium(machine, u)
        self.state[1] = deviation
        start = signals(machine, self.state, u)
        self._reference, self._memory = start.Vt, np.array([start.Vt, start.Ifd, 0.0])
        self.inputs = {"Pm": options.Pm, "Efd": options.Efd} | ({"dVref": 0.0} if options.regulator else {})
        self.goals, self.lags = dict(self.inputs), {name: LAGS[name] for name in self.inputs}
        self.lags |= options.lags.items()

    def advance(self, time: Array, bus: Array, deviation: Array, phase: Array, dt: float) -> dict[str, Array]:
        """Step once for each time, given the bus's voltage and the results of `BusPhase.advance`.

        Returns the inputs, signals and states, each (samples,).
        """
        true, held = {}, {}
        for name, lag in self.lags.items():
            goal = self.goals[name]
            path = goal + (self.inputs[name] - goal) * _decay(len(bus), dt / lag)
            true[name], self.inputs[name] = path[:-1:2], float(path[-1])
            held[name] = path[1::2]  # held over a step, so taken at its middle
        u, options = np.zeros((len(bus), 6)), self._options
        # The machine's equations damp the speed, but dampers act only on the slip against the grid.
        u[:, 0] = held["Pm"] - self._losses + self._machine.Kd * deviation * np.isfinite(bus)
        u[:, 1], u[:, 2], u[:, 3] = held["Efd"], bus, self._reference + held.get("dVref", 0.0)
        u[:, 4] = -options.size("warming") * np.expm1(-time / options.warming_time)
        u[:, 5] = phase[1:] - phase[:-1]
        smoothing = -math.expm1(-dt / options.regulator_lag)
        loops = _Loops(self._droop, options.regulator, smoothing, options.regulator_limit)
        self.state, substeps = self.state.copy(), math.ceil(dt / self._longest)
        rows = _integrate(self.state, self._parameters, loops, self._memory, u, dt, substeps).T
        true["Pm"], true["Efd"] = true["Pm"] + rows[_SIGNALS], true["Efd"] + rows[_SIGNALS + 1]
        true |= zip(Signals._fields, rows[:_SIGNALS], strict=True)
        true |= zip(self._machine.states, rows[_SIGNALS + 2 :], strict=True)
        return true | {"bus_frequency": 1 + deviation, "bus_phase": phase[:-1]}

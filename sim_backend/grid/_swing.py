"""The swing equations of classical generators on a Kron-reduced network."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from labkit._jit import jit
from labkit._typing import Array
from labkit.errors import InputError
from sim_backend.grid._network import Branch, Network, Phasors
from sim_backend.grid._power_flow import power_flow


@dataclass(frozen=True, kw_only=True)
class LineOutage:
    """A branch opens.

    Parameters
    ----------
    time : float
        In s.
    between : (int, int)
        Its buses. Of parallel branches, the first that is still closed opens.
    """

    time: float
    between: tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class LoadStep:
    """A bus gains a constant admittance.

    Parameters
    ----------
    time : float
        In s.
    bus : int
        Its number.
    power : complex
        The P + jQ that the admittance draws at the bus's initial voltage, pu.
    """

    time: float
    bus: int
    power: complex


type Event = LineOutage | LoadStep


class SwingModel:
    """The swing equations of a network's g generators. Loads are constant admittances.

    ::

        e = |E| exp(j delta),   Vt = W e,   Pg + j Qg = Vt conj((e - Vt) / (j xd))
        2 H d(dw)/dt = Pm - Pg - D dw,   d(delta)/dt = w0 dw

    The state is the g speed deviations (pu), then the g angles (rad). `x0` is the equilibrium of the power
    flow. There is no governor, so the angles drift after a load step. The measurement is Pg, Qg, the
    magnitude of Vt and its angle, each for all generators in turn. The input is the time, then four groups of
    g corrections that a filter may estimate: to Pm, to the real and imaginary parts of Vt, and to 1 / H.

    Parameters
    ----------
    network : Network
        The network before any event.
    events : iterable of LineOutage or LoadStep
        In any order.
    """

    def __init__(self, network: Network, events: Iterable[Event] = ()) -> None:
        self.network, self.events = network, tuple(sorted(events, key=lambda event: event.time))
        machines, flow = network.generators, power_flow(network)
        self._rows = [network.index(machine.bus) for machine in machines]
        xd, H, D = np.array([(machine.xd, machine.H, machine.D) for machine in machines], dtype=float).T
        terminal = flow.voltages[self._rows]
        internal = terminal + 1j * xd * (flow.generation / terminal).conj()
        self.E, self.Pm = np.abs(internal), flow.generation.real
        self.x0 = np.concatenate([np.zeros(len(machines)), np.angle(internal)])
        self._machines, self._y = np.array([self.E, xd, self.Pm, 2 * H, D]), 1 / (1j * xd)

        squared = np.abs(flow.voltages) ** 2
        shunts = np.array([complex(bus.load) for bus in network.buses]).conj() / squared
        shunts[self._rows] += self._y
        closed = list(network.branches)
        self._impedances = [self._solve(closed, shunts)]
        for event in self.events:
            if not 0 <= event.time < math.inf:
                raise InputError(f"{event} needs a time of zero or more, in seconds.")
            if isinstance(event, LoadStep):
                if not cmath.isfinite(event.power):
                    raise InputError(f"{event} needs a finite power.")
                row = network.index(event.bus)
                shunts[row] += complex(event.power).conjugate() / squared[row]
            else:
                closed.remove(_find(closed, event))
            self._impedances.append(self._solve(closed, shunts))
        self._times = np.array([event.time for event in self.events], dtype=float) - 1e-9
        self._W = np.array([Z[self._rows][:, self._rows] * self._y for Z in self._impedances], order="C")

    def _solve(self, closed: list[Branch], shunts: Phasors) -> Phasors:
        """inv(Yss), in which a bus that an outage has left with nothing on it is dead."""
        Yss = self.network.admittance(closed) + np.diag(shunts)
        return np.asarray(np.linalg.pinv(Yss, rtol=1e-14), dtype=complex)

    def _impedance(self, time: float) -> Phasors:
        return self._impedances[int(np.searchsorted(self._times, time))]

    def inputs(self, time: Array) -> Array:
        """Build the input, with no corrections.

        Parameters
        ----------
        time : ndarray, shape (samples,)
            In s.

        Returns
        -------
        ndarray, shape (samples, 1 + 4 g)
        """
        return np.column_stack([time, np.zeros((len(time), 4 * len(self.E)))])

    def derivative(self, x: Array, u: Array) -> Array:
        """The rate of change of the state.

        Parameters
        ----------
        x : ndarray, shape (points, 2 g)
            States.
        u : ndarray, shape (points, 1 + 4 g)
            Inputs.

        Returns
        -------
        ndarray, shape (points, 2 g)
        """
        return self._evaluate(x, u, math.tau * self.network.frequency)

    def measurement(self, x: Array, u: Array) -> Array:
        """The measurement without noise.

        Parameters
        ----------
        x, u : ndarray
            As for `derivative`.

        Returns
        -------
        ndarray, shape (points, 4 g)
            A voltage's angle lies within pi of the mean rotor angle, so it never jumps.
        """
        return self._evaluate(x, u, 0.0)

    def _evaluate(self, x: Array, u: Array, w0: float) -> Array:
        x, u, g = np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(u, dtype=float), len(self.E)
        if x.ndim != 2 or x.shape[1] != 2 * g or u.shape != (len(x), 1 + 4 * g):
            raise InputError(
                f"x has shape {x.shape} and u has {u.shape}, but {g} generators call for (points, {2 * g}) "
                f"and (points, {1 + 4 * g}). Build u with `inputs`."
            )
        return _equations(x, u, self._times, self._W, self._machines, w0)

    def bus_voltages(self, x: Array, time: float = 0.0) -> Phasors:
        """The voltage of every bus.

        Parameters
        ----------
        x : ndarray, shape (2 g,)
            The state.
        time : float
            In s. It selects the events that have happened.

        Returns
        -------
        complex ndarray, shape (buses,)
        """
        e = self.E * np.exp(1j * x[len(self.E) :])
        return np.asarray(self._impedance(time)[:, self._rows] @ (self._y * e))

    def reduced_admittance(self, time: float = 0.0) -> Phasors:
        """The Kron-reduced admittance, from the internal voltages to the generators' currents.

        Parameters
        ----------
        time : float
            In s.

        Returns
        -------
        complex ndarray, shape (g, g)
        """
        return np.asarray(np.diag(self._y) - self._y[:, None] * self.transfer(time)[:, self._rows] * self._y)

    def transfer(self, time: float = 0.0) -> Phasors:
        """The terminal voltages that a unit current into each bus would cause.

        Parameters
        ----------
        time : float
            In s.

        Returns
        -------
        complex ndarray, shape (g, buses)
        """
        return self._impedance(time)[self._rows]


def _find(closed: list[Branch], outage: LineOutage) -> Branch:
    for branch in closed:
        if {branch.start, branch.end} == set(outage.between):
            return branch
    near = sorted({(b.start, b.end) for b in closed if {b.start, b.end} & set(outage.between)})
    raise InputError(f"{outage}: no closed branch joins those buses. Those that touch them are {near}.")


@jit
def _equations(X: Array, U: Array, times: Array, W: Phasors, machines: Array, w0: float) -> Array:
    """The derivative of each point, or its measurement if `w0` is zero."""
    g = W.shape[1]
    out, e = np.empty((len(X), 2 * g if w0 else 4 * g)), np.empty(g, dtype=np.complex128)
    E, xd, Pm, M, D = machines[0], machines[1], machines[2], machines[3], machines[4]
    for k in range(len(X)):
        stage, mean = 0, 0.0
        while stage < len(times) and times[stage] < U[k, 0]:
            stage += 1
        for i in range(g):
            mean += X[k, g + i] / g
        for i in range(g):  # in a frame that turns with the mean rotor angle, as the corrections to Vt do
            e[i] = complex(E[i] * math.cos(X[k, g + i] - mean), E[i] * math.sin(X[k, g + i] - mean))
        for i in range(g):
            Vt = complex(U[k, 1 + g + i], U[k, 1 + 2 * g + i])
            for j in range(g):
                Vt += W[stage, i, j] * e[j]
            power = Vt * (e[i] - Vt).conjugate() * complex(0.0, 1.0 / xd[i])
            if w0:
                surplus = Pm[i] + U[k, 1 + i] - power.real - D[i] * X[k, i]
                out[k, i], out[k, g + i] = (1.0 + U[k, 1 + 3 * g + i]) * surplus / M[i], w0 * X[k, i]
            else:
                out[k, i], out[k, g + i], out[k, 2 * g + i] = power.real, power.imag, abs(Vt)
                out[k, 3 * g + i] = mean + math.atan2(Vt.imag, Vt.real)
    return out

"""A machine's equilibria, and its small-signal modes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from labkit._jit import inner, jit
from labkit._typing import Array
from labkit.errors import InputError
from labkit.machine._equations import Signals, derivative
from labkit.machine._rotor import rotor
from labkit.machine._structure import Structure
from labkit.machine._vector import RA, RE, XE

_MIN_STEP = 1e-5  # s


class PowerLimit(NamedTuple):
    """The peak of the steady power-angle curve."""

    delta: float  # rad, against the bus
    Pm: float


def signals(machine: Structure, x: Array, u: Array, *, terminal: bool = False) -> Signals:
    """What can be measured on a machine in a given state.

    Parameters
    ----------
    machine : Structure
        The machine and its line.
    x : array_like, shape (order,)
        The state.
    u : array_like, shape (3,)
        Pm, Efd and the bus voltage VB, pu. A bus voltage of NaN means that the breaker is open.
    terminal : bool
        If true, the voltage in `u` is the terminal voltage Vt.

    Returns
    -------
    Signals
    """
    x, u = np.array(x, dtype=float), np.array(u, dtype=float)
    if x.shape != (machine.order,):
        raise InputError(f"x has the shape {x.shape}, but this machine has {machine.order} states.")
    return derivative(x, u, machine.vector(), terminal, np.empty(len(x)))


def equilibrium(machine: Structure, u: Array, *, terminal: bool = False) -> Array:
    """The steady state under constant inputs, on the rising side of the power-angle curve.

    Parameters
    ----------
    machine, u, terminal
        As for `signals`. With the breaker open, the machine turns at rated speed and Pm is not used.

    Returns
    -------
    ndarray, shape (order,)

    Raises
    ------
    InputError
        If the field cannot carry Pm.

    Examples
    --------
    >>> from labkit.machine import FourthOrder
    >>> print(equilibrium(FourthOrder(), [0.75, 2.29, 1.02])[0].round(3))  # the load angle, rad
    0.637
    """
    Pm, Efd, voltage = map(float, u)
    p = machine.vector()
    if math.isnan(voltage) and not terminal:
        return _settle(p, machine.order, _OPEN, Efd, 0.0, 0.0)[: machine.order]
    seen = p.copy()
    if terminal:  # in steady state, the terminals are as good as a bus behind no line
        seen[[XE, RE]] = 0.0
    low, high = (_peak(seen, machine.order, Efd, voltage, sign) for sign in (-1, 1))
    if not low.Pm <= Pm <= high.Pm:
        raise InputError(
            f"The machine has no steady state at Pm = {Pm:.3g}: with Efd = {Efd:.3g} and "
            f"{'Vt' if terminal else 'VB'} = {voltage:.3g} it stays in step only for Pm from {low.Pm:.3g} to "
            f"{high.Pm:.3g}. Lower the load or raise the field."
        )
    delta = optimize.brentq(
        lambda angle: _at_angle(seen, machine.order, angle, Efd, voltage)[0] - Pm,
        low.delta,
        high.delta,
        xtol=1e-14,
    )
    _, power, Vt = _at_angle(seen, machine.order, delta, Efd, voltage)
    return phasor_state(p, machine.order, power.real, power.imag, Vt)


def stability_limit(machine: Structure, *, Efd: float, VB: float) -> PowerLimit:
    """The peak of the steady power-angle curve, with the field voltage held.

    Parameters
    ----------
    machine : Structure
        The machine and its line.
    Efd, VB : float
        Field and bus voltage, pu.

    Returns
    -------
    delta : float
        The load angle against the bus, rad.
    Pm : float
        The shaft power beyond which there is no steady state, pu.
    """
    return _peak(machine.vector(), machine.order, float(Efd), float(VB), 1)


def modes(machine: Structure, u: Array, *, terminal: bool = False) -> NDArray[np.complex128]:
    """The eigenvalues of the machine at its equilibrium.

    Parameters
    ----------
    machine, u, terminal
        As for `signals`.

    Returns
    -------
    ndarray of complex, shape (order,)
        In 1/s. The slowest to decay comes first.
    """
    x, p, u = equilibrium(machine, u, terminal=terminal), machine.vector(), np.array(u, dtype=float)
    ahead, behind = np.empty((2, len(x), len(x)))
    for i, shift in enumerate(1e-6 * np.eye(len(x))):
        derivative(x + shift, u, p, terminal, ahead[i])
        derivative(x - shift, u, p, terminal, behind[i])
    return np.sort_complex(np.linalg.eigvals((ahead - behind).T / 2e-6))[::-1]


def longest_step(machine: Structure) -> float:
    """A step at which `advance` is accurate, whichever voltage drives the machine.

    Parameters
    ----------
    machine : Structure
        The machine and its line.

    Returns
    -------
    float
        In seconds.

    Raises
    ------
    InputError
        If the step is below 10 microseconds, which no real machine needs.
    """
    reactance = rotor(machine.vector(), np.ones(machine.order), 1.0, 0.0, 0.0, np.empty(machine.order))[2]
    swing = math.sqrt(math.pi * machine.frequency / (machine.H * (reactance + machine.xe)))
    rates = {
        "time constants and transient reactances": machine.fastest_decay(),
        "H and Kd": max(4 * swing, machine.Kd / (2 * machine.H)),
    }
    cause = max(rates, key=rates.__getitem__)
    if (step := 1 / rates[cause]) < _MIN_STEP:
        raise InputError(
            f"The machine's {cause} need an integration step of {step:.2g} s, below the limit of "
            f"{_MIN_STEP:g} s. Check that they are in seconds and per unit: {machine}."
        )
    return step


def phasor_state(p: Array, order: int, P: float, Q: float, Vt: float) -> Array:
    """The steady state that has these terminal values."""
    x = _settle(p, order, _TERMINALS, float(P), float(Q), float(Vt))[:order]
    x[0] -= np.angle(Vt - complex(p[RE], p[XE]) * complex(P, -Q) / Vt)
    return x


def _at_angle(p: Array, order: int, delta: float, Efd: float, bus: float) -> tuple[float, complex, float]:
    """Pm, P + jQ and Vt once the windings have settled with the rotor held at `delta`."""
    i = complex(*_settle(p, order, _HELD, Efd, float(delta), bus)[order + 1 :])
    v = bus * complex(math.sin(delta), math.cos(delta)) + complex(p[RE], p[XE]) * i
    power = v * i.conjugate()
    return power.real + p[RA] * abs(i) ** 2, power, abs(v)


def _peak(p: Array, order: int, Efd: float, bus: float, sign: int) -> PowerLimit:
    """The largest power as a generator (sign 1) or as a motor (sign -1)."""
    found = optimize.minimize_scalar(
        lambda angle: -sign * _at_angle(p, order, sign * angle, Efd, bus)[0],
        bounds=(0.0, 0.75 * math.pi),
        method="bounded",
    )
    return PowerLimit(sign * float(found.x), -sign * float(found.fun))


_TERMINALS, _HELD, _OPEN = range(3)  # what is given: (P, Q, Vt); (Efd, delta, VB); or Efd, with no current


@jit
def _imbalance(z: Array, p: Array, case: int, a: float, b: float, c: float, out: Array) -> None:
    """Zero in a steady state z = (x, Efd, id, iq). Given the terminals, z[0] is the angle against them."""
    n = len(z) - 3
    i_d, i_q, sin, cos = z[n + 1], z[n + 2], math.sin(z[0]), math.cos(z[0])
    ed, eq, xd, xq, _ = rotor(p, z, z[n], i_d, i_q, out)
    vd, vq = ed - p[RA] * i_d + xq * i_q, eq - p[RA] * i_q - xd * i_d
    out[1] = z[1]
    if case == _TERMINALS:
        out[0], out[n] = vd - c * sin, vq - c * cos
        out[n + 1], out[n + 2] = i_d - (a * sin + b * cos) / c, i_q - (a * cos - b * sin) / c
    else:
        out[0], out[n], out[n + 1], out[n + 2] = z[0] - b, z[n] - a, i_d, i_q
    if case == _HELD:
        out[n + 1] = vd - c * sin - p[RE] * i_d + p[XE] * i_q
        out[n + 2] = vq - c * cos - p[RE] * i_q - p[XE] * i_d


@jit
def _settle(p: Array, order: int, case: int, a: float, b: float, c: float) -> Array:
    """Newton's method on `_imbalance`."""
    size = order + 3
    z, now, moved, system = np.zeros(size), np.empty(size), np.empty(size), np.empty((size, size + 1))
    z[0] = b
    if case == _TERMINALS:  # the phasor diagram without saturation; p[1] is xq
        z[0] = math.atan2(p[1] * a - p[RA] * b, c * c + p[1] * b + p[RA] * a)
        z[order + 1] = (a * math.sin(z[0]) + b * math.cos(z[0])) / c
        z[order + 2] = (a * math.cos(z[0]) - b * math.sin(z[0])) / c
    for _ in range(60):
        _imbalance(z, p, case, a, b, c, now)
        for j in range(size):
            kept = z[j]
            z[j] += 1e-7
            _imbalance(z, p, case, a, b, c, moved)
            z[j] = kept
            for i in range(size):
                system[i, j] = (moved[i] - now[i]) / 1e-7
            system[j, size] = now[j]
        eliminate(system)
        change = 0.0
        for i in range(size):
            z[i] -= system[i, size]
            change += abs(system[i, size])
        if not change > 1e-11:
            break
    return z


@inner
def eliminate(system: Array) -> None:
    """Gauss-Jordan elimination in place: (A, B) becomes (I, A^-1 B)."""
    n, columns = system.shape
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            if abs(system[i, j]) > abs(system[best, j]):
                best = i
        scale = 1.0 / system[best, j]
        for c in range(j, columns):
            pivot = system[best, c] * scale
            system[best, c] = system[j, c]
            system[j, c] = pivot
        for i in range(n):
            factor = system[i, j]
            if i != j and factor != 0.0:
                target, source = system[i, j:], system[j, j:]
                for c in range(columns - j):
                    target[c] -= factor * source[c]

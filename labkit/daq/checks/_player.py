"""A run's set points, played on a machine's equations."""

import math
from typing import TYPE_CHECKING

import numpy as np

from labkit._typing import Array
from labkit.daq.checks._machines import TiedMachine
from labkit.daq.config._machine import NominalRegulator
from labkit.daq.config._plan import PlannedRun
from labkit.errors import InputError, LabkitError

if TYPE_CHECKING:
    from labkit.machine._internal import RegulatedMachine

_RATE = 100.0  # Hz, at least, of the signals
_STRONGEST = 10.0  # pu of Efd, beyond any ceiling


class Slip(LabkitError):
    def __init__(self, text: str, time: float = 0.0) -> None:
        super().__init__(text)
        self.time = time


class MachinePlayer:
    """Takes one run's set points chunk by chunk, starting at rest, and returns the signals that follow.

    With a regulator, the set point dVref replaces Efd. Without a Pm actuator, the shaft is unloaded or keeps
    the regulator's `load`. A person opens the breaker as soon as asked.
    """

    def __init__(
        self,
        tied: TiedMachine,
        block: float,
        run: PlannedRun | None = None,
        regulator: NominalRegulator | None = None,
    ) -> None:
        self._machine, self._bus, self._inputs = tied.machine, tied.bus_voltage, tied.inputs
        self._block, self._regulator = block, regulator
        self._elapsed, self._opening = 0.0, math.inf  # the latter is when the breaker opens
        if run and run.ends_off_grid:
            self._opening = -math.inf if run.open_at is None else run.open_at
        self._state: Array | None = None
        self._swing = 0.0, 0.0
        self._loop: RegulatedMachine | None = None
        self._reference = math.nan  # the regulator's, at dVref = 0

    def set_swing(self, amplitude: float, phase: float) -> None:
        """Start in a swing whose accelerating power peaks at `amplitude` pu, `phase` rad after that peak."""
        self._swing = amplitude, phase

    def __call__(self, inputs: dict[str, Array]) -> dict[str, Array]:
        from labkit.machine import Signals

        regulator, repeats, inputs = self._regulator, math.ceil(self._block * _RATE), self._inputs(inputs)
        field, dt = inputs["dVref" if regulator else "Efd"], self._block / repeats
        inputs = {"Pm": np.full(len(field), regulator.load if regulator else 0.0)} | inputs
        tied = self._elapsed + self._block * np.arange(len(field)) <= self._opening
        # Off the grid, the drive's speed control takes over.
        u = np.column_stack([inputs["Pm"] * tied, field, np.where(tied, self._bus, np.nan)])
        u = u.repeat(repeats, axis=0)
        try:
            rows, states, Efd = self._regulated(regulator, u, dt) if regulator else self._direct(u, dt)
        except InputError as error:
            raise Slip(f"a pole slips at once. {error}") from None
        if not (held := (np.abs(states[: len(u), 0]) < math.pi) | np.isnan(u[:, 2])).all():
            k = int(held.argmin())
            time = self._elapsed + k * dt
            raise Slip(
                f"a pole slips at {time:.1f} s (Pm = {u[k, 0]:.2f}, Efd = {Efd[k]:.2f}). "
                "Lower the load, raise the field, or make the steps smaller.",
                time,
            )
        self._elapsed += len(u) * dt
        signals = dict(zip(Signals._fields, rows.T, strict=True))
        signals |= {"It": np.hypot(signals["id"], signals["iq"]), "speed": 1 + states[:, 1]}
        return inputs | signals | {"Efd": Efd, "angle": states[:, 0]}

    def _direct(self, u: Array, dt: float) -> tuple[Array, Array, Array]:
        from labkit.machine import integrate, longest_step

        machine = self._machine
        start = self._compute_initial_state(u[0]) if self._state is None else self._state
        rows, states = integrate(start, u, machine.vector(), False, dt, math.ceil(dt / longest_step(machine)))
        self._state = states[-1]
        return rows, states, u[:, 1]

    def _compute_initial_state(self, u: Array) -> Array:
        from labkit.machine import equilibrium, signals

        machine, (amplitude, phase) = self._machine, self._swing
        state = equilibrium(machine, u)
        if amplitude and not math.isnan(u[2]):
            # With the rotor's fluxes held, P falls by `amplitude` at `depth` rad below the equilibrium.
            depths, axis = np.linspace(0, math.pi / 2, 16), np.eye(len(state))[0]
            power = np.array([signals(machine, state - each * axis, u).P for each in depths])
            depth = float(np.interp(amplitude, np.maximum.accumulate(power[0] - power), depths))
            top_speed = math.sqrt(amplitude * depth / (2 * machine.H * math.tau * machine.frequency))
            state[:2] += -depth * math.cos(phase), top_speed * math.sin(phase)
        return state

    def _regulated(self, regulator: NominalRegulator, u: Array, dt: float) -> tuple[Array, Array, Array]:
        from labkit.machine._internal import RegulatedMachine, steady_reference

        if self._loop is None:
            Pm, change, bus = u[0].tolist()
            Vt = self._steady_voltage(regulator.load, regulator.field, bus)
            self._reference = steady_reference(regulator, regulator.field, Vt)
            start = np.array([Pm, self._steady_field(regulator, Pm, self._reference + change, bus), bus])
            state = self._compute_initial_state(start)
            self._loop = RegulatedMachine(self._machine, regulator, state, start, dt)
        return self._loop.run(u + np.array([0.0, self._reference, 0.0]))

    def _steady_voltage(self, Pm: float, Efd: float, bus: float) -> float:
        from labkit.machine import equilibrium, signals

        u = np.array([Pm, Efd, bus])
        return signals(self._machine, equilibrium(self._machine, u), u).Vt

    def _steady_field(self, regulator: NominalRegulator, Pm: float, reference: float, bus: float) -> float:
        """By bisection. A field that cannot hold the load counts as too weak."""
        from labkit.machine._internal import field_range, steady_reference

        weak, strong = 1e-3, _STRONGEST
        for _ in range(30):
            Efd = (weak + strong) / 2
            try:
                Vt = self._steady_voltage(Pm, Efd, bus)
            except InputError:
                weak = Efd
                continue
            low, high = field_range(regulator, Vt)
            rises = Efd < low or (Efd < high and steady_reference(regulator, Efd, Vt) < reference)
            weak, strong = (Efd, strong) if rises else (weak, Efd)
        return weak

"""A transmission network with classical generators, in per unit of one common base."""

import cmath
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components

from labkit.errors import InputError
from labkit.estimators._internal import _checks

type Phasors = NDArray[np.complex128]


@dataclass(frozen=True)
class Bus:
    """A node of the network.

    Parameters
    ----------
    number : int
        How branches and generators refer to it.
    load : complex
        The P + jQ that it draws, pu.
    shunt : complex
        Its admittance to earth, pu. A capacitor's is positive imaginary.
    """

    number: int
    load: complex = 0
    shunt: complex = 0


@dataclass(frozen=True)
class Branch:
    """A line or a transformer.

    Parameters
    ----------
    start, end : int
        The numbers of its buses.
    r, x : float
        Series resistance and reactance, pu.
    b : float
        Total charging susceptance, pu.
    tap, shift : float
        Turns ratio and phase shift (rad) at the `start` bus.
    """

    start: int
    end: int
    r: float
    x: float
    b: float = 0.0
    tap: float = 1.0
    shift: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Generator:
    """A classical generator: a constant voltage behind the transient reactance.

    Parameters
    ----------
    bus : int
        The number of its bus.
    voltage, power : float
        Set points for the power flow, pu. The slack generator has ``power=None``.
    xd : float
        Transient reactance, pu.
    H : float
        Inertia constant, s.
    D : float
        Damping coefficient, pu.
    """

    bus: int
    voltage: float
    power: float | None
    xd: float
    H: float
    D: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Network:
    """A connected transmission network, in per unit of one common base.

    Parameters
    ----------
    buses : sequence of Bus
        Each with a different number.
    branches : sequence of Branch
        They must connect all the buses.
    generators : sequence of Generator
        At most one on a bus. Exactly one is the slack.
    frequency : float
        In Hz.
    """

    buses: Sequence[Bus]
    branches: Sequence[Branch]
    generators: Sequence[Generator]
    frequency: float = 60.0

    def __post_init__(self) -> None:
        for name in ("buses", "branches", "generators"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
            for part in getattr(self, name):
                if not all(value is None or cmath.isfinite(value) for value in astuple(part)):
                    raise InputError(f"{part} holds a number that is not finite.")
        if twice := _repeated([bus.number for bus in self.buses]):
            raise InputError(f"Buses {twice} are listed more than once. Give each bus its own number.")
        if twice := _repeated([machine.bus for machine in self.generators]):
            raise InputError(f"Buses {twice} have several generators. Merge those of each bus into one.")
        if (slacks := sum(machine.power is None for machine in self.generators)) != 1:
            raise InputError(f"{slacks} generators have power=None, but exactly one must: the slack.")
        if not 0 < self.frequency < math.inf:
            raise InputError(f"frequency is {self.frequency:g}, but must be positive, in Hz.")
        for machine in self.generators:
            self.index(machine.bus)
            if min(machine.voltage, machine.xd, machine.H) <= 0 or machine.D < 0:
                raise InputError(f"{machine} needs a positive voltage, xd and H, and a D of zero or more.")
        for branch in self.branches:
            if branch.r == branch.x == 0 or branch.tap <= 0 or branch.start == branch.end:
                raise InputError(f"{branch} needs two different buses, an impedance and a positive tap.")
        _, islands = connected_components(self.admittance() != 0, directed=False)
        if apart := [bus.number for bus, i in zip(self.buses, islands, strict=True) if i != islands[0]]:
            raise InputError(f"No branches join buses {apart} to bus {self.buses[0].number}. Connect them.")

    def index(self, bus: int) -> int:
        """Find a bus.

        Parameters
        ----------
        bus : int
            Its number.

        Returns
        -------
        int
            Its position in `buses`.
        """
        numbers = [known.number for known in self.buses]
        if bus not in numbers:
            raise InputError(
                f"The network has no bus {bus}. Its buses run from {min(numbers)} to {max(numbers)}."
            )
        return numbers.index(bus)

    def admittance(self, branches: Sequence[Branch] | None = None) -> Phasors:
        """The bus admittance matrix, with the shunts and without the loads.

        Parameters
        ----------
        branches : sequence of Branch, optional
            Those in service. The default is all.

        Returns
        -------
        complex ndarray, shape (buses, buses)
            In pu.
        """
        Y = np.diag([complex(bus.shunt) for bus in self.buses])
        for branch in self.branches if branches is None else branches:
            i, j = self.index(branch.start), self.index(branch.end)
            series, ratio = 1 / complex(branch.r, branch.x), cmath.rect(branch.tap, branch.shift)
            Y[i, i] += (series + 0.5j * branch.b) / branch.tap**2
            Y[j, j] += series + 0.5j * branch.b
            Y[i, j] -= series / ratio.conjugate()
            Y[j, i] -= series / ratio
        return Y

    @classmethod
    def from_matpower(
        cls,
        case: Mapping[str, Any],
        *,
        xd: ArrayLike,
        H: ArrayLike,
        D: ArrayLike = 0.0,
        frequency: float = 60.0,
    ) -> Self:
        """Read a MATPOWER or PYPOWER case. Parts out of service are left out, and reactive limits ignored.

        Parameters
        ----------
        case : mapping
            With `baseMVA` and the tables `bus`, `gen` and `branch`.
        xd, H, D : float or array_like
            As in `Generator`, on the case's base: one value, or one for each row of `gen`.
        frequency : float
            In Hz.

        Returns
        -------
        Network
        """
        for key, width in (("baseMVA", 1), ("bus", 6), ("gen", 8), ("branch", 11)):
            if key not in case or np.atleast_2d(case[key]).shape[1] < width:
                raise InputError(f"The case needs a {key!r} of at least {width} columns, as in MATPOWER.")
        base = float(np.ravel(case["baseMVA"])[0])
        bus, gen, branch = (
            np.atleast_2d(case[key]).astype(float).tolist() for key in ("bus", "gen", "branch")
        )
        given = {"xd": xd, "H": H, "D": D}
        dynamics = {
            name: _checks.vector(name, np.repeat(value, 1 if np.ndim(value) else len(gen)), len(gen)).tolist()
            for name, value in given.items()
        }
        slack = {row[0] for row in bus if row[1] == 3}
        return cls(
            buses=[
                Bus(int(row[0]), complex(*row[2:4]) / base, complex(*row[4:6]) / base)
                for row in bus
                if row[1] != 4
            ],
            branches=[
                Branch(int(row[0]), int(row[1]), row[2], row[3], row[4], row[8] or 1.0, math.radians(row[9]))
                for row in branch
                if row[10] > 0
            ],
            generators=[
                Generator(
                    bus=int(row[0]),
                    voltage=row[5],
                    power=None if row[0] in slack else row[1] / base,
                    **{name: values[i] for name, values in dynamics.items()},
                )
                for i, row in enumerate(gen)
                if row[7] > 0
            ],
            frequency=frequency,
        )


def _repeated(numbers: Sequence[int]) -> list[int]:
    return [number for number, count in Counter(numbers).items() if count > 1]

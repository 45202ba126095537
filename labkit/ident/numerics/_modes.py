"""The modes of a discrete linear system."""

import math
from dataclasses import dataclass, replace

import numpy as np

from labkit._typing import Array

_SWING_BAND = (0.1, 10.0)  # Hz; from inter-area swings to the lightest laboratory machines
_VANISHED = 1e-9  # a discrete pole this small is a pure delay


@dataclass(frozen=True)
class Mode:
    """A real pole, or a complex pair of poles.

    Attributes
    ----------
    pole : complex
        The continuous-time pole s = ln(z) / dt, in 1/s. Of a pair it is the upper one.
    swing : bool
        Whether this is the rotor's swing against the grid.
    """

    pole: complex
    swing: bool = False

    @property
    def frequency(self) -> float:
        """The frequency of the oscillation, in Hz; zero for a real pole."""
        return self.pole.imag / (2 * math.pi)

    @property
    def damping(self) -> float:
        """The damping ratio -Re(s) / |s|; negative if the mode grows."""
        return -self.pole.real / abs(self.pole) if self.pole else 0.0

    @property
    def time_constant(self) -> float:
        """The seconds in which the mode decays by 1/e; negative if it grows."""
        return -1 / self.pole.real if self.pole.real else math.inf

    def __str__(self) -> str:
        decay = f"time constant {self.time_constant:.3g} s"
        if not self.frequency:
            return decay
        return f"{self.frequency:.4g} Hz, damping ratio {self.damping:.3g}, {decay}" + self.swing * " (swing)"


def find_modes(A: Array, B: Array, power: Array | None, dt: float) -> tuple[Mode, ...]:
    """The modes of A, the slowest to decay first.

    `power` is the row of C that gives active power, and B is scaled to the inputs' usual movement. The swing
    is the oscillation that carries the most energy of the impulse response between the two.
    """
    z, vectors = np.linalg.eig(A)
    kept = np.flatnonzero((z.imag >= 0) & (np.abs(z) > _VANISHED))
    kept = kept[np.argsort(-np.abs(z[kept]), kind="stable")]
    modes = [Mode(complex(math.log(abs(pole)), abs(np.angle(pole))) / dt) for pole in z[kept]]
    low, high = _SWING_BAND
    swings = [
        i
        for i, mode in enumerate(modes)
        if low <= mode.frequency <= high and z[kept[i]].imag and mode.damping < 0.9
    ]
    if power is not None and swings:
        residues = np.abs(power @ vectors) * np.linalg.norm(np.linalg.pinv(vectors) @ B, axis=1)
        # Beyond ten seconds a longer decay earns nothing, or a faint undamped mode would always win.
        best = max(swings, key=lambda i: residues[kept[i]] ** 2 / max(abs(modes[i].pole.real), 0.1))
        modes[best] = replace(modes[best], swing=True)
    return tuple(modes)

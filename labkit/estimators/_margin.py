"""The steady-state stability limit for every sample of a stream."""

import math

import numpy as np

from labkit._jit import jit
from labkit._typing import Array
from labkit.machine import Machine, stability_limit

_EFD_STEP, _BUS_STEP = 0.2, 0.1
_HIGHEST_EFD, _HIGHEST_BUS = 15.0, 2.0


class LimitTable:
    """`stability_limit` is a search of milliseconds, so it is interpolated between nodes found on demand."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._nodes = np.full(
            (round(_HIGHEST_EFD / _EFD_STEP) + 2, round(_HIGHEST_BUS / _BUS_STEP) + 2), np.nan
        )

    def __call__(self, Efd: Array, VB: Array) -> Array:
        """The load angle at the peak of the power-angle curve, in rad; NaN where `Efd` is."""
        Efd, VB, limit, row = Efd.copy(), VB.copy(), np.full(len(Efd), np.nan), 0  # one layout to compile for
        while True:
            row, i, j = _interpolate(self._nodes, Efd, VB, limit, row)
            if row == len(Efd):
                return limit
            self._nodes[i, j] = stability_limit(self._machine, Efd=i * _EFD_STEP, VB=j * _BUS_STEP).delta


@jit
def _interpolate(nodes: Array, Efd: Array, VB: Array, limit: Array, first: int) -> tuple[int, int, int]:
    """Fill `limit` from row `first` on. Stop at a row that needs a node not yet found, and name both."""
    for k in range(first, len(Efd)):
        if math.isnan(Efd[k]):
            continue
        up = min(max(Efd[k], _EFD_STEP), _HIGHEST_EFD) / _EFD_STEP
        right = min(max(VB[k], _BUS_STEP), _HIGHEST_BUS) / _BUS_STEP
        limit[k] = 0.0
        for i in range(int(up), int(up) + 2):
            for j in range(int(right), int(right) + 2):
                if math.isnan(nodes[i, j]):
                    return k, i, j
                limit[k] += nodes[i, j] * (1 - abs(up - i)) * (1 - abs(right - j))
    return len(Efd), 0, 0

from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from labkit import Recording

SIGNALS = ("Pm", "Efd", "Vt", "P", "Q")
NOISE = np.array([0.002, 0.005, 0.001, 0.002, 0.002])


class Swings(NamedTuple):
    """Eight seconds at 1 kHz of the default fourth-order machine, integrated here and not by labkit."""

    time: np.ndarray
    x: np.ndarray  # delta, dw, e'q and VB
    clean: np.ndarray  # SIGNALS
    rows: np.ndarray  # the same, with NOISE
    noise: np.ndarray = NOISE

    def recording(self, *, without=(), rows=slice(None)):
        signals = {name: column[rows].copy() for name, column in zip(SIGNALS, self.rows.T, strict=True)}
        return Recording.from_arrays(
            {n: v for n, v in signals.items() if n not in without}, time=self.time[rows]
        )


def _drive(t):
    return (
        np.interp(t, [1, 1.3, 4, 4.3], [0.75, 0.5, 0.5, 0.7]),
        np.interp(t, [2, 2.1, 5, 5.1], [2.29, 2.7, 2.7, 2.2]),
        np.interp(t, [3, 3.2, 6, 6.2], [1.02, 1.0, 1.0, 1.03]),
    )


def _terminals(delta, eq1, bus):
    i_d, i_q = (eq1 - bus * np.cos(delta)) / (0.37 + 0.193), bus * np.sin(delta) / (1.21 + 0.193)
    vd, vq = 1.21 * i_q, eq1 - 0.37 * i_d
    return np.hypot(vd, vq), vd * i_d + vq * i_q, vq * i_d - vd * i_q, i_d


def _slope(t, x):
    Pm, Efd, bus = _drive(t)
    _, P, _, i_d = _terminals(x[0], x[2], bus)
    return 100 * np.pi * x[1], (Pm - P - 0.05 * x[1]) / 10, (Efd - x[2] - (2.06 - 0.37) * i_d) / 0.13


@pytest.fixture(scope="session")
def swings():
    time = np.arange(8000) / 1000
    x = solve_ivp(_slope, (0, 8), [0.63655, 0, 1.18751], t_eval=time, rtol=1e-9, atol=1e-11, max_step=0.05).y
    Pm, Efd, bus = _drive(time)
    clean = np.column_stack([Pm, Efd, *_terminals(x[0], x[2], bus)[:3]])
    rows = clean + np.random.default_rng(0).normal(0, NOISE, clean.shape)
    return Swings(time, np.column_stack([*x, bus]), clean, rows)

"""The correction that is blind to an unknown input, after Gillijns and De Moor (2007)."""

from typing import NamedTuple

import numpy as np

from labkit._typing import Array
from labkit.errors import InputError
from labkit.estimators._kalman import whitener

# An input that the measurements do not show is given this many times the variance of what they do show.
_DIFFUSE = 1e8


class Gains(NamedTuple):
    """With the innovation r, zero where missing: d = Md r, x = xp + L r, and L = G Md + rest."""

    Md: Array
    rest: Array  # K (I - F Md)
    L: Array
    H: Array  # I - L C
    P: Array
    d_sd: Array  # NaN for an input that the measurements present do not determine
    whitener: Array  # whitens the part of r that no input could explain; its spare rows are NaN


def require_rank(C: Array, G: Array, name: str = "C") -> None:
    """Refuse a model unless rank(C G) = rank(G) = the number of unknown inputs."""
    m = G.shape[1]
    unit = G / np.maximum(np.linalg.norm(G, axis=0), 1e-300)
    if (rank := np.linalg.matrix_rank(unit)) < m or m == 0:
        raise InputError(
            f"rank(G) is {rank}, but G has {m} columns. It needs one independent column for each unknown "
            "input: drop or merge those that act alike."
        )
    rows = C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
    if (rank := np.linalg.matrix_rank(rows @ unit, tol=1e-10)) < m:
        raise InputError(
            f"rank({name} G) is {rank}, but there are {m} unknown inputs. Each must show in the very next "
            "measurement: measure the states that they drive."
        )


class Decoupler:
    """`decouple`, without the work once a linear model's covariance has settled."""

    def __init__(self, R: Array, G: Array) -> None:
        self._R, self._G = R, G
        self._last: tuple[Array, Array, bytes, Array, Gains] | None = None

    def __call__(self, Pp: Array, C: Array, y: Array) -> Gains:
        missing = np.isnan(y).tobytes()
        if self._last is not None:
            old_Pp, old_C, old_missing, tolerance, gains = self._last
            if C is old_C and missing == old_missing and (np.abs(Pp - old_Pp) <= tolerance).all():
                return gains
        gains, sd = decouple(Pp, C, self._R, self._G, y), np.sqrt(np.abs(Pp.diagonal()))
        self._last = Pp, C, missing, 1e-13 * sd[:, None] * sd, gains
        return gains


def decouple(Pp: Array, C: Array, R: Array, G: Array, y: Array) -> Gains:
    """The gains for a prediction of covariance `Pp`. Of the measurement `y`, only its NaNs matter.

        S = C Pp C' + R,  F = C G,  K = Pp C' inv(S),  Pd = inv(F' inv(S) F),  Md = Pd F' inv(S)
        L = G Md + K (I - F Md),  P = H Pp H' + L R L'

    Where missing measurements hide an input, the states that it drives get a very large variance.
    """
    W = whitener(C @ Pp @ C.T + R, y)
    W = W[np.diag(W) > 0]
    scale = 1 / np.maximum(np.linalg.norm(G, axis=0), 1e-300)
    U, sizes, Vt = np.linalg.svd(W @ C @ G * scale)
    rank = int((sizes > 1e-10 * sizes.max(initial=0)).sum())
    root_Pd, spare = scale[:, None] * Vt[:rank].T / sizes[:rank], U[:, rank:].T @ W
    Md = root_Pd @ U[:, :rank].T @ W
    rest = Pp @ C.T @ spare.T @ spare
    L = G @ Md + rest
    H = np.eye(len(Pp)) - L @ C
    P = H @ Pp @ H.T + L @ R @ L.T
    d_sd = np.linalg.norm(root_Pd, axis=1)
    if rank < G.shape[1]:
        hidden = G * scale @ Vt[rank:].T
        P += _DIFFUSE * np.diag(R).max() * hidden @ hidden.T
        d_sd[np.abs(Vt[rank:]).max(axis=0) > 1e-8] = np.nan
    padded = np.full(R.shape, np.nan)
    padded[: len(spare)] = spare
    return Gains(Md, rest, L, H, (P + P.T) / 2, d_sd, padded)

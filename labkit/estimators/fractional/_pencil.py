"""Splitting E D x = A x into a slow, differential part and a fast, algebraic one."""

from dataclasses import dataclass

import numpy as np

from labkit._typing import Array
from labkit.errors import InputError

_CUT = 1e-10  # singular values below this share of the matrix's norm count as zero


@dataclass(frozen=True, eq=False)
class Pencil:
    """The quasi-Weierstrass form: x = V slow + U fast, P1 E V = I, P2 A U = I, and slow = S1 x."""

    index: int
    V: Array
    U: Array
    P1: Array
    P2: Array
    S1: Array
    orders: Array  # of the slow states
    fast_order: float


def null_space(matrix: Array, norm: float | None = None) -> Array:
    """Orthonormal columns that `matrix` maps to zero, judged against `norm` (by default its own)."""
    _, values, directions = np.linalg.svd(matrix)
    rank = np.count_nonzero(values > _CUT * (values.max(initial=0) if norm is None else norm))
    return np.asarray(directions[rank:].T)


def split_pencil(E: Array, A: Array, orders: Array) -> Pencil:
    """Split by Wong sequences. Refuses an irregular pencil, an index above 2, and orders that cannot mix."""
    n = len(A)
    # Equations may be in any units, so each is scaled before a rank is judged.
    size = np.maximum(np.abs(E).max(axis=1), np.abs(A).max(axis=1))[:, None]
    size[size == 0] = 1.0
    left, right = E / size, A / size
    V, _ = _limit(right, left, np.eye(n))
    U, index = _limit(left, right, np.zeros((n, 0)))
    slow = V.shape[1]
    if slow + U.shape[1] != n or null_space(np.hstack([left @ V, right @ U])).size:
        raise InputError(
            f"The system is not regular: det(s E - A) is zero for every s, so its {n} equations do not fix "
            "the states. Look in E and A for a repeated or empty equation, or a state that appears in none."
        )
    if index > 2:
        raise InputError(
            f"The system has index {index}, and at most 2 is supported. Differentiate or eliminate the "
            "constraints (the equations that E leaves out) to lower the index."
        )
    differenced = np.flatnonzero(E.any(axis=0))
    if index <= 1 and len(differenced) == slow:
        V = _tidy(V @ np.linalg.inv(V[differenced]))
        slow_orders = orders[differenced]
    elif np.ptp(orders[differenced]) == 0:
        slow_orders = np.full(slow, orders[differenced[0]])
    else:
        raise InputError(
            f"The orders {orders[differenced].tolist()} differ, but the constraints of this index-{index} "
            f"system tie {len(differenced)} differenced states into {slow}. Give those states one order."
        )
    P = np.linalg.inv(np.hstack([E @ V, A @ U]))
    S = np.linalg.inv(np.hstack([V, U]))
    fast_order = float(orders[differenced[0]]) if index == 2 else 0.0
    return Pencil(index, V, U, P[:slow], P[slow:], S[:slow], slow_orders, fast_order)


def _limit(M: Array, N: Array, space: Array) -> tuple[Array, int]:
    """Repeat space <- {x : M x in N space} until its dimension stays put; also count the changes."""
    norm_M, norm_N = (float(np.linalg.norm(matrix, 2)) for matrix in (M, N))
    for changes in range(len(M) + 1):
        following = null_space(null_space((N @ space).T, norm_N).T @ M, norm_M)
        if following.shape == space.shape:
            return space, changes
        space = following
    return space, len(M)


def _tidy(matrix: Array) -> Array:
    return np.where(np.abs(matrix) > 1e-14, matrix, 0.0)

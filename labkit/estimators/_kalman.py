"""The linear algebra that every filter shares, compiled. Callable from Python and from compiled code."""

import math

import numpy as np

from labkit._jit import jit
from labkit._typing import Array


@jit
def root(P: Array) -> Array:
    """The lower Cholesky factor of a covariance. A direction without variance gives a column of zeros."""
    n = len(P)
    L = np.zeros((n, n))
    for j in range(n):
        pivot = P[j, j]
        for k in range(j):
            pivot -= L[j, k] * L[j, k]
        if pivot <= 1e-15 * P[j, j]:
            continue
        L[j, j] = math.sqrt(pivot)
        for i in range(j + 1, n):
            total = P[i, j]
            for k in range(j):
                total -= L[i, k] * L[j, k]
            L[i, j] = total / L[j, j]
    return L


@jit
def whitener(S: Array, r: Array) -> Array:
    """The lower-triangular W with W' W = inv(S) over the measurements that are present, and zero elsewhere.

    A measurement is absent if its innovation in `r` is NaN, or if the ones before it determine it exactly.
    """
    m = len(r)
    present = S.copy()
    for i in range(m):
        if math.isnan(r[i]):
            for j in range(m):
                present[i, j] = present[j, i] = 0.0
    L, W = root(present), np.zeros((m, m))
    for i in range(m):
        if L[i, i] == 0.0:
            continue
        W[i, i] = 1.0 / L[i, i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= L[i, k] * W[k, j]
            W[i, j] = total * W[i, i]
    return W


@jit
def correct(x: Array, Pxy: Array, S: Array, r: Array, white: Array) -> tuple[Array, float]:
    """Add K r to `x` in place, with K = Pxy inv(S), skipping measurements whose innovation `r` is NaN.

    `Pxy` is (states, measurements). Writes the whitened innovation into `white`, NaN where skipped.
    Returns K, whose skipped columns are zero, and the log-likelihood -(r' inv(S) r + ln det S) / 2.
    """
    W = whitener(S, r)
    K, likelihood = np.zeros(Pxy.shape), 0.0
    for j in range(len(r)):
        if W[j, j] == 0.0:
            white[j] = math.nan
            continue
        e = 0.0
        for k in range(j + 1):
            e += 0.0 if W[k, k] == 0.0 else W[j, k] * r[k]
        white[j] = e
        likelihood += math.log(W[j, j]) - e * e / 2
        for i in range(len(x)):
            share = 0.0
            for k in range(j + 1):
                share += Pxy[i, k] * W[j, k]
            x[i] += share * e
            for k in range(j + 1):
                K[i, k] += share * W[j, k]
    return K, likelihood


@jit
def product(A: Array, B: Array) -> Array:
    """A B. At a filter's sizes this beats a call to BLAS, and it compiles in a tenth of the time."""
    C = np.empty((len(A), B.shape[1]))
    for i in range(len(A)):
        for j in range(B.shape[1]):
            entry = 0.0
            for k in range(len(B)):
                entry += A[i, k] * B[k, j]
            C[i, j] = entry
    return C


@jit
def transposed(A: Array) -> Array:
    """A', contiguous, so that one compiled version of each function serves every call."""
    T = np.empty((A.shape[1], len(A)))
    for i in range(len(A)):
        for j in range(len(T)):
            T[j, i] = A[i, j]
    return T


@jit
def gram(D: Array, base: Array) -> Array:
    """D D' + base, exactly symmetric."""
    total = np.empty(base.shape)
    for i in range(len(D)):
        for j in range(i + 1):
            entry = base[i, j]
            for k in range(D.shape[1]):
                entry += D[i, k] * D[j, k]
            total[i, j] = total[j, i] = entry
    return total


@jit
def joseph(L: Array, D: Array, K: Array, R: Array) -> Array:
    """The covariance after a correction with any gain K: (I - K C) P (I - K C)' + K R K'.

    It takes P as its root L, and C as D = C L, which sigma points give without ever forming C.
    """
    kept, KR = product(K, D), product(K, R)
    P = np.empty((len(L), len(L)))
    for i in range(len(L)):
        for k in range(L.shape[1]):
            kept[i, k] = L[i, k] - kept[i, k]
        for j in range(i + 1):
            entry = 0.0
            for k in range(L.shape[1]):
                entry += kept[i, k] * kept[j, k]
            for k in range(len(R)):
                entry += KR[i, k] * K[j, k]
            P[i, j] = P[j, i] = entry
    return P

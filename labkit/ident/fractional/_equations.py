"""The equation errors of a candidate model on recorded runs, and their derivatives, by frequency.

For output i, with signals in units of their standard deviations:

    e_i[k] = D^alpha_i (y_i - D_i u - level_i)[k] - A_i y[k-1] - B_i u[k-1] - bias_i - transients_i[k]

If the states are driven by white noise of variances q and measured with white noise of variances r, the
errors have the spectrum S = diag(q) + M diag(r) M^H, where M = diag((1 - 1/z)^alpha) - A / z.
A candidate is a table with a row for each output, whose columns `TableLayout` names.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from labkit._typing import Array
from labkit.estimators._internal import weights

type Spectra = NDArray[np.complexfloating[Any, Any]]

ORDER, PROCESS, SENSOR = 0, 1, 2
IMPULSES = 2  # free errors at the start of a run: its first state, and noise that the transform wraps round
_TIME_CONSTANTS = (3.0, 15.0, 75.0, 375.0, 1875.0)  # in samples, of the transients of an unknown past


def convolve(kernels: Array, values: Array) -> Array:
    """sum_(j=0..k) kernels[j] values[k-j], column by column; a single column serves for all."""
    size = fft.next_fast_len(2 * len(values), real=True)
    product = fft.rfft(kernels, size, axis=0) * fft.rfft(values, size, axis=0)
    return np.asarray(fft.irfft(product, size, axis=0)[: len(values)])


class TableLayout:
    """Where each parameter lies. The columns from `shared` on are repeated for each run."""

    def __init__(self, outputs: int, inputs: int) -> None:
        self.A = slice(3, 3 + outputs)
        self.B = slice(self.A.stop, self.A.stop + inputs)
        self.bias = self.B.stop
        self.D = slice(self.bias + 1, self.bias + 1 + inputs)
        self.shared = self.level = self.D.stop


class EquationErrors(NamedTuple):
    e: Spectra  # (bins, outputs)
    M: Spectra  # (bins, outputs, outputs)
    de: Spectra | None = None  # (bins, outputs, columns): of each error, by the parameters of its own row
    dM: Spectra | None = None  # (bins, outputs): of the diagonal, by the order


class RunSpectra:
    """One run, with everything that does not depend on the parameters worked out."""

    def __init__(self, u: Array, y: Array, layout: TableLayout, first_column: int) -> None:
        self.u, self.y, self.layout = u, y, layout
        k = np.arange(len(y))
        # Bins lie halfway between the usual ones: a bias would fit the one at zero frequency exactly.
        self._twist = np.exp(-1j * np.pi * k / len(y))[:, None]
        bins = np.arange((len(y) + 1) // 2)
        self.delay = np.exp(-1j * np.pi * (2 * bins + 1) / len(y))
        self.counts = np.where(2 * bins + 1 == len(y), 1.0, 2.0)  # a bin stands for its mirror image too
        earlier = np.pad(np.hstack([y, u])[:-1], ((1, 0), (0, 0)))
        self.regressors = self.transform(np.column_stack([earlier, np.ones(len(y))]))
        decays = [np.exp(-k / constant) for constant in _TIME_CONSTANTS if constant < len(y) / 2]
        self.transients = self.transform(np.column_stack([np.eye(len(y), IMPULSES), *decays]))
        own = first_column + np.arange(1 + self.transients.shape[1])
        self.columns = np.concatenate([np.arange(layout.shared), own])

    def transform(self, values: Array) -> Spectra:
        """Unitary, so that white noise keeps its variance."""
        return np.asarray(fft.fft(values * self._twist, axis=0, norm="ortho")[: len(self.counts)])

    def errors(self, table: Array, *, derivatives: bool = False) -> EquationErrors:
        own, at = table[:, self.columns], self.layout
        (samples, n), scale = self.y.shape, np.sqrt(len(self.y))
        kernels = np.column_stack([weights(order, samples) for order in own[:, ORDER]])
        differences = convolve(kernels, self.y - self.u @ own[:, at.D].T - own[:, at.level])
        e = self.transform(differences) - self.regressors @ own[:, at.A.start : at.bias + 1].T
        e -= self.transients @ own[:, at.level + 1 :].T
        M = scale * self.transform(kernels)[:, :, None] * np.eye(n) - self.delay[:, None, None] * own[:, at.A]
        if not derivatives:
            return EquationErrors(e, M)

        # d/da (1 - 1/z)^a has the factor ln(1 - 1/z).
        logarithm = np.concatenate([[0.0], -1 / np.arange(1, samples)])[:, None]
        de = np.zeros((len(e), n, len(self.columns)), dtype=complex)
        de[:, :, ORDER] = self.transform(convolve(logarithm, differences))
        de[:, :, at.A.start : at.bias + 1] = -self.regressors[:, None]
        for column, signal in enumerate(self.u.T, at.D.start):
            de[:, :, column] = -self.transform(convolve(kernels, signal[:, None]))
        de[:, :, at.level] = -self.transform(np.cumsum(kernels, axis=0))
        de[:, :, at.level + 1 :] = -self.transients[:, None]
        return EquationErrors(e, M, de, scale * self.transform(convolve(logarithm, kernels)))


def prepare(runs: Sequence[tuple[Array, Array]]) -> list[RunSpectra]:
    """A record for each (u, y), with columns of its own in the table."""
    layout = TableLayout(runs[0][1].shape[1], runs[0][0].shape[1])
    records: list[RunSpectra] = []
    for u, y in runs:
        records.append(RunSpectra(u, y, layout, records[-1].columns[-1] + 1 if records else layout.shared))
    return records


def blank_table(records: Sequence[RunSpectra]) -> Array:
    return np.zeros((records[0].y.shape[1], records[-1].columns[-1] + 1))

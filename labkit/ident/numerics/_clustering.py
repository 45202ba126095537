"""Fuzzy c-means, through scikit-fuzzy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labkit._typing import Array, Indices
from labkit.ident.model._records import Clusters

_FITTED = 2000  # points that place the centres; more would not move them
_SHOWN = 600


@dataclass(frozen=True, eq=False)
class Partition:
    centres: Array  # (clusters, dimensions)
    spreads: Array  # the same shape: standard deviations, weighted by squared membership


def cmeans(points: Array, count: int, rng: np.random.Generator) -> Partition:
    """Cluster (samples, dimensions) with exponent 2."""
    from skfuzzy.cluster import cmeans as fit

    sample = thin(points, _FITTED)
    seeds = sample[rng.choice(len(sample), count, replace=len(sample) < count)]
    start = 1 / (_squared_distances(sample, seeds) + 1e-9)
    # Passing `seed` in place of `init` would reseed numpy's global generator.
    centres, memberships, *_ = fit(sample.T, count, 2.0, 1e-2, 100, init=start / start.sum(axis=0))
    weights = memberships**2 / (memberships**2).sum(axis=1, keepdims=True)
    spreads = np.sqrt(np.einsum("ck,ckd->cd", weights, (sample - centres[:, None]) ** 2))
    return Partition(centres, spreads)


def strongest(points: Array, centres: Array) -> Indices:
    """The cluster in which each point's membership is highest, which is that of the nearest centre."""
    return np.asarray(_squared_distances(points, centres).argmin(axis=0))


def picture(names: Sequence[str], points: Array, labels: Indices, centres: Array) -> Clusters:
    """As much of a clustering as a report needs."""
    shown = [[float(f"{value:.4g}") for value in point] for point in thin(points, _SHOWN)]
    return Clusters.model_validate(
        {
            "names": names,
            "points": shown,
            "labels": thin(labels, _SHOWN).tolist(),
            "centres": centres.tolist(),
        }
    )


def thin[Scalar: np.generic](values: NDArray[Scalar], most: int) -> NDArray[Scalar]:
    """At most `most` evenly spaced rows."""
    return values[:: -(-len(values) // most)]


def _squared_distances(points: Array, centres: Array) -> Array:
    return np.stack([((points - centre) ** 2).sum(axis=1) for centre in centres])

"""Four agents on a ring estimate five states and two unknown inputs, beside table 4.2 of Emami (2023).

Usage: python benchmarks/distributed_filter.py [--runs 20]
"""

import argparse

import numpy as np

from labkit.estimators import DistributedFilter, UnknownInputFilter

A = np.array([[0.5, 2, 0, 0, 0], [0, 0.2, 1, 0, 1], [0, 0, 0.3, 0, 1], [0, 0, 0, 0.7, 1], [0, 0, 0, 0, 0.1]])
G = np.array([[1, -0.3], [1, 0], [0, 0], [0, 0], [0, 0]])
C = np.array(
    [
        [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 1, 0, 0]],
        [[1, 1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 0, 1, 1]],
        [[0, 0, 1, 0, 0], [1, 1, 0, 1, 0], [0, 1, 0, 0, 1]],
        [[0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [1, 0, 0, 0, 1]],
    ]
)
MODEL = {"A": A, "G": G, "Q": 1e-4, "x0": np.ones(5), "P0": 1000}
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
SETTLED = 50  # the errors of the start are large, and are not scored
PUBLISHED = {  # agents 1 to 4, then the centralized filter
    "x1": (0.0712, 0.1348, 0.0846, 0.1004, 0.0530),
    "x2": (0.0718, 0.0970, 0.0703, 0.0999, 0.0442),
    "x3": (0.0151, 0.0151, 0.0153, 0.0155, 0.0148),
    "x4": (0.0213, 0.0199, 0.0215, 0.0213, 0.0186),
    "x5": (0.0101, 0.0100, 0.0101, 0.0101, 0.0099),
    "d1": (0.1017, 0.1014, 0.1005, 0.1055, 0.0517),
    "d2": (0.6449, 0.8625, 0.8332, 0.7908, 0.3676),
}
REMARKS = """\
* more than 10% from the published figure.
Agent 1's errors in x1 and x2 hold its sensors' noise of 0.1 in full, so no consensus on predictions can reach
the published figures for agents 1 and 3. Averaging the updated states, as diffusion does, can."""


def record(seed, steps=1000, scale=1.0):
    """The true states, the unknown inputs that led to each, and all agents' measurements."""
    random, k = np.random.default_rng(seed), np.arange(steps) - 1
    d = scale * np.column_stack([(k // 100) % 2, np.sin(0.05 * k)])
    x, w = np.zeros((steps, 5)), random.normal(0, 0.01, (steps, 5))
    for i in range(1, steps):
        x[i] = A @ x[i - 1] + G @ d[i] + w[i]
    return x, d, x @ np.vstack(C).T + random.normal(0, 0.1, (steps, 12))


def centralized():
    return UnknownInputFilter(C=np.vstack(C), R=0.01, **MODEL)


def distributed(**settings):
    return DistributedFilter(**{"C": C, "R": [0.01] * 4, "edges": RING, **MODEL, **settings})


def rmse(estimator, runs, scale=1.0):
    """Of the five states and two inputs: (7, agents)."""
    squares = []
    for seed in range(runs):
        x, d, y = record(seed, scale=scale)
        estimator.reset()
        result = estimator.run(y)
        estimate = np.concatenate([result.x, result.d], axis=-1).reshape(len(y), -1, 7)
        squares.append((estimate - np.hstack([x, d])[:, None])[SETTLED:] ** 2)
    return np.sqrt(np.mean(squares, axis=(0, 1))).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    runs = parser.parse_args().runs
    consensus = distributed(beta=0.5)
    table = np.hstack([rmse(consensus, runs), rmse(centralized(), runs)])
    print(f"RMSE over {runs} runs, with consensus at beta = 0.5: labkit / published")
    print("    " + "".join(f"agent {i:<13}" for i in range(1, 5)) + "centralized")
    for (name, published), row in zip(PUBLISHED.items(), table, strict=True):
        pairs = zip(row, published, strict=True)
        print(name, *(f" {a:.4f} / {b:.4f}{'*' if abs(a / b - 1) > 0.1 else ' '} " for a, b in pairs))
    print(f"\nWith diffusion (spectral radius of consensus: {consensus.spectral_radius:.3f})")
    for name, row in zip(PUBLISHED, rmse(distributed(mode="diffusion"), runs), strict=True):
        print(name, *(f" {value:<17.4f}" for value in row))
    print(f"\n{REMARKS}")


if __name__ == "__main__":
    main()

"""The examples of the four papers behind labkit's fractional filters, with tables and plots.

    python benchmarks/fractional_examples.py [-o FOLDER]

None of the published tables can be reproduced from what the papers print. docs/fractional.md says what is
missing from each, and which values are chosen here.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labkit.estimators.fractional import FractionalSystem, WindowFilter, make_filter

SETTLED = 20  # samples left out of every mean square error
EEG_ORDERS = (0.9211, 0.9655, 0.9620, 0.8821)
LOW_ORDERS = (0.3, 0.5, 0.7, 0.9)


def three_machines(order):
    """Nosrati et al.: three angles, three speeds and the angle of the load bus, sampled at 0.1 s."""
    inertia, damping = np.array([[14.0], [26.0], [20.0]]), np.diag([0.057, 0.15, 0.11])
    ties, bus = np.array([[-1.5, 1, 0], [1, -2.2, 0], [0, 0, -1.5]]), np.array([[0.5], [1.2], [0.8]])
    A, B = np.zeros((7, 7)), np.zeros((7, 3))
    A[:3, 3:6], A[3:6], A[6, :3], A[6, 6] = np.eye(3), np.hstack([ties, -damping, bus]) / inertia, bus.T, -3.5
    B[3:6] = np.eye(3) / inertia
    C, E = np.eye(7)[[0, 1, 2, 6]], np.diag([1, 1, 1, 1, 1, 1, 0])
    return FractionalSystem(order, A, B, C, E=E, Q=1e-4, R=0.01, P0=0.1).sampled(0.1)


def singular(name):
    """Ashayeri et al.'s Ex1 and Ex2, and variants in which the noise reaches the sensor."""
    first = {
        "E": [[0, 1], [0, 0]],
        "A": [[0, -1], [-1, 1]],
        "B": [0.7071, 1],
        "G": [0.7071, 0],
        "C": [0, 1.4142],
    }
    second = {
        "E": np.diag([1, 1, 0]),
        "A": [[0, -1, 0.5], [0, 0, -0.5], [-1, 0, 0]],
        "B": [0, 0.45, 0],
        "G": [-1.2, 2.6, -1],
        "C": [2.27, 2.27, 0],
    }
    variant = second | {"C": [1, 0.5, 1], "B": [0.2, 0.45, 0.3]}
    matrices = {
        "Ex1": first,
        "Ex2": second,
        "Ex1v": first | {"C": [1, 0.5], "G": [0.7071, 0.5]},
        "Ex2v": variant,
        "Ex2w": variant | {"G": None},
    }
    return FractionalSystem(0.5, Q=0.1, R=0.1, **matrices[name])


def ultracapacitor(Psi):
    """Safarinejadian and Asad."""
    A = [[0, 1], [0.035311, 0.001815]]
    return FractionalSystem(0.2, A, [0, 1], [-0.018624, 0.188432], Q=0.06, R=0.002, Psi=Psi, memory=50)


def network(orders):
    """A stand-in for the four EEG channels of Chatterjee et al."""
    A = [[-0.2, 0.1, 0, 0], [-0.1, -0.3, 0.1, 0], [0, 0.1, -0.25, 0.05], [0.05, 0, -0.1, -0.15]]
    return FractionalSystem(orders, A, np.ones(4), Q=0.1, R=1.0)


@dataclass
class Trial:
    """Simulated runs of one system, (runs, samples, channels), and what each filter made of them."""

    x: np.ndarray
    y: np.ndarray
    estimates: dict
    claimed: dict  # each filter's own variances, (samples, states)

    def mse(self, label):
        return ((self.estimates[label] - self.x)[:, SETTLED:] ** 2).mean(axis=(0, 1))

    def claim(self, label):
        """What the filter itself takes its summed mean square error to be."""
        return self.claimed[label][SETTLED:].mean(axis=0).sum()


def trial(system, u, filters, runs):
    """`u` has one more row than the record, for the filters that look ahead."""
    random = np.random.default_rng(0)
    x, y = np.empty((runs, len(u) - 1, len(system.A))), np.empty((runs, len(u) - 1, len(system.C)))
    for run in range(runs):
        x[run], y[run] = system.simulate(u[:-1], seed=random, next_input=u[-1])
    estimates, claimed = {}, {}
    for label, estimator in filters.items():
        estimates[label], P = estimator.run_ensemble(y, u[:-1], next_input=u[-1])
        claimed[label] = np.einsum("kii->ki", P)
    return Trial(x, y, estimates, claimed)


def sine(samples=200):
    return np.sin(0.1 * np.arange(samples + 1))[:, None]


def named(system, *names):
    return {name: make_filter(system, name) for name in names}


def machines_trial(order, runs=1000):
    system = three_machines(order)
    filters = named(system, "nosrati", "nosrati-adjusted", "fkf", "window")
    if order != 1:
        filters |= {f"window {m}": WindowFilter(system, window=m) for m in (2, 5, 10)}
        filters |= {f"chatterjee {v}": make_filter(system.with_memory(v), "chatterjee") for v in (10, 20)}
        filters["exact"] = WindowFilter(system, window=200)
    return trial(system, np.full((201, 3), 0.1), filters, runs)


def singular_trial(name, runs=500):
    system = singular(name)
    filters = named(system, "ashayeri") | {"exact": WindowFilter(system, window=200)}
    if name == "Ex2w":
        return trial(system, 3 * sine(), named(system, "nosrati", "nosrati-adjusted") | filters, runs)
    return trial(system, sine(), filters, runs)


def ultracapacitor_trial(Psi, runs=500):
    system = ultracapacitor(Psi)
    filters = {"white, told R": make_filter(system.replace(Psi=None), "fkf")}
    filters |= named(system, "fkf", "safarinejadian-1", "safarinejadian-2")
    return trial(system, sine(), filters | {"exact": WindowFilter(system, window=50)}, runs)


def network_trial(orders, runs=500):
    system = network(orders)
    filters = {f"chatterjee {v}": make_filter(system.with_memory(v), "chatterjee") for v in (1, 2, 10, 20)}
    filters |= named(system, "fkf") | {"exact": WindowFilter(system, window=150)}
    return trial(system, sine(150), filters, runs)


def report(title, result, published=None):
    print(f"\n{title}\n  {'filter':<18}{'MSE, summed':>12}{'it claims':>12}   by state")
    for label in result.estimates:
        mse, claimed = result.mse(label), result.claim(label)
        print(f"  {label:<18}{mse.sum():>12.4g}{claimed:>12.4g}   {' '.join(f'{v:.3g}' for v in mse)}")
    if published:
        print(f"  published, under other conditions: {published}")


def draw(path, title, panels):
    """One row for each (heading, trial, state, filters): the first run, then every filter's error."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.3 * len(panels)), layout="constrained")
    figure.suptitle(title)
    rows = figure.subplots(len(panels), 2, width_ratios=(3, 2), squeeze=False)
    for (left, right), (heading, result, state, shown) in zip(rows, panels, strict=True):
        left.plot(result.x[0, :, state], color="black", linewidth=1.6, label="true")
        for label in shown:
            left.plot(result.estimates[label][0, :, state], linewidth=1, label=label)
        left.set(title=heading, xlabel="sample", ylabel=f"x{state + 1}")
        left.legend(ncols=len(shown) + 1, fontsize="small", loc="upper right")
        left.margins(x=0, y=0.2)
        labels = list(result.estimates)
        right.barh(labels, [result.mse(label).sum() for label in labels], color="0.75", label="actual")
        claims = [result.claim(label) for label in labels]
        right.plot(claims, labels, "k|", markersize=11, markeredgewidth=2, label="the filter's own figure")
        right.set(xlabel="mean square error, summed over the states")
        right.locator_params(axis="x", nbins=5)
        right.invert_yaxis()
        right.legend(ncols=2, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    figure.savefig(path, dpi=110)
    print(f"\nWrote {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("build/fractional-examples"), help="for the plots"
    )
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)

    whole, fractional = machines_trial(1), machines_trial(0.8)
    report("Three machines, order 1", whole, ".9092 .3391 .3313 .33 .2497 .2088 .0016 by state")
    report("Three machines, order 0.8", fractional)
    print(f"  window / exact = {fractional.mse('window').sum() / fractional.mse('exact').sum():.4f}")
    panels = [
        ("Order 1: angle of the load bus", whole, 6, ("nosrati", "nosrati-adjusted")),
        ("Order 0.8: angle of machine 1", fractional, 0, ("fkf", "window")),
    ]
    draw(folder / "nosrati.png", "Three machines on an infinite bus (Nosrati et al. 2021)", panels)

    panels = []
    for name in ("Ex1", "Ex2", "Ex1v", "Ex2v", "Ex2w"):
        result, heading = singular_trial(name), f"{name}, index {singular(name).index}"
        report(f"Singular system {heading}", result)
        panels.append((heading, result, 1, ("ashayeri",)))
    draw(folder / "ashayeri.png", "Singular systems (Ashayeri et al. 2013)", panels)

    panels = []
    table = {
        0: (0.132, 0.132, 0.133),
        0.2: (0.152, 0.144, 0.146),
        0.5: (0.186, 0.167, 0.168),
        0.9: (0.423, 0.296, 0.299),
    }
    for Psi, (white, first, second) in table.items():
        result = ultracapacitor_trial(Psi)
        report(f"Ultracapacitor, Psi = {Psi}", result, f"white {white}, method 1 {first}, method 2 {second}")
        panels.append((f"Psi = {Psi}", result, 1, ("white, told R", "safarinejadian-2")))
    draw(folder / "safarinejadian.png", "Ultracapacitor (Safarinejadian and Asad 2016)", panels[2:])

    panels = []
    for orders in (EEG_ORDERS, LOW_ORDERS):
        result = network_trial(orders)
        report(f"Four-channel network, orders {orders}", result)
        panels.append((f"Orders {orders}", result, 0, ("chatterjee 2", "chatterjee 20")))
    draw(folder / "chatterjee.png", "Four-channel network (after Chatterjee et al. 2023)", panels)


if __name__ == "__main__":
    main()

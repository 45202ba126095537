"""Seven filters in twelve scenarios on the IEEE 14-bus network, beside the figures of Emami (2023).

Usage: python benchmarks/grid_scenarios.py [--runs 5]
"""

import argparse
from dataclasses import replace

import numpy as np

from sim_backend.grid import LineOutage, LoadStep, SwingModel, build_filter, ieee14, simulate

EVENTS = {"line": LineOutage(time=1.0, between=(4, 5)), "load": LoadStep(time=1.0, bus=9, power=0.2 + 0.1j)}
COLUMNS = [("line", "known"), ("line", "stale"), ("load", "known"), ("load", "stale")]
CASES = {1: "nominal", 2: "the filter's inertias are half the true ones", 3: "no PMU at bus 1"}
FILTERS = ["ukf", "ckf", "ekf", "ekf-ui", "aekf-ui", "ekf-pm", "ekf-net"]
PUBLISHED = {  # tables 6.2 to 6.4, in the order of COLUMNS
    (1, "ukf"): (0.01625, 0.10905, 0.014119, 0.07262),
    (1, "ckf"): (0.01765, 0.12307, 0.015413, 0.07354),
    (1, "ekf"): (0.01697, 0.09205, 0.015093, 0.07228),
    (1, "ekf-ui"): (0.15362, 0.15802, 0.165746, 0.15213),
    (1, "aekf-ui"): (0.02674, 0.04240, 0.021258, 0.02210),
    (2, "ukf"): (0.03477, 0.11223, 0.022773, 0.05809),
    (2, "ckf"): (0.03567, 0.12582, 0.023305, 0.05906),
    (2, "ekf"): (0.03455, 0.08606, 0.023158, 0.05756),
    (2, "ekf-ui"): (0.16981, 0.16610, 0.159836, 0.16077),
    (2, "aekf-ui"): (0.03783, 0.03893, 0.024418, 0.02732),
    (3, "ukf"): (0.02088, 0.24686, 0.01860, 0.07456),
    (3, "ckf"): (0.02257, 0.27386, 0.01980, 0.07929),
    (3, "ekf"): (0.02090, 0.24090, 0.01856, 0.08221),
    (3, "ekf-ui"): (0.20288, 0.20372, 0.20694, 0.20777),
    (3, "aekf-ui"): (0.02625, 0.04693, 0.02365, 0.03220),
}
REMARKS = """\
* more than 30% from the published figure.
The source leaves open the run's length, the load step's size, the mains frequency and the unit of speed in
its score, so agreement can only be rough. Its pattern holds: ekf-ui is noisy but indifferent to a wrong
model, and aekf-ui beats the ekf after an unknown load step. Two findings do not: aekf-ui is no better than
the ekf after an unknown outage, which also corrupts the measurement equation, and the ekf, ukf and ckf do not
differ. ekf-pm and ekf-net are not in the source."""


def scores(case, event, knowledge, runs, filters=FILTERS):
    """The RMSE of each filter in one scenario, over `runs` draws of the noise."""
    network = believed = ieee14()
    if case == 2:
        believed = replace(network, generators=[replace(g, H=g.H / 2) for g in network.generators])
    truth = SwingModel(network, [EVENTS[event]])
    model = SwingModel(believed, truth.events if knowledge == "known" else ())
    draws = [simulate(truth, pmus=(2, 3, 6, 8) if case == 3 else None, seed=seed) for seed in range(runs)]
    errors = {name: [run.rmse(build_filter(name, model).run(run.y).x) for run in draws] for name in filters}
    return {name: float(np.sqrt(np.mean(np.square(each)))) for name, each in errors.items()}


def cell(ours, published):
    if published is None:
        return f"{ours:.4f} /   -    "
    return f"{ours:.4f} / {published:.4f}{'*' if abs(ours / published - 1) > 0.3 else ' '}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    print(f"RMSE of the ten states (Hz and rad) over {runs} runs: labkit / published")
    for case, title in CASES.items():
        columns = [scores(case, *column, runs) for column in COLUMNS]
        print(f"\nCase {case}: {title}\n{'':9}" + "".join(f"{', '.join(c):19}" for c in COLUMNS))
        for name in FILTERS:
            published = PUBLISHED.get((case, name), [None] * 4)
            cells = (cell(ours[name], theirs) for ours, theirs in zip(columns, published, strict=True))
            print(f"{name:9}" + "   ".join(cells), flush=True)
    print(f"\n{REMARKS}")


if __name__ == "__main__":
    main()

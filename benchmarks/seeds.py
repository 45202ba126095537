"""How much the default method's result varies: the standard plan on the simulated bench, seed by seed.

usage: python benchmarks/seeds.py [SEEDS [fourth-order | sixth-order]]

A seed fixes the plan's signals, the bus voltage, the noise and the search. The score is the MSE of a free run
on the test run, against the simulator's noise-free outputs, at 50 S/s and after the first second.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import labkit
from labkit.data import resample
from sim_backend import SimulatedBench, standard_plan, standard_rig


def errors(seed, kind, folder):
    """P and Q under the default method, and then under the linear one."""
    rig = standard_rig(seed, kind=kind)
    bench = SimulatedBench(rig, fast=True, keep_truth=True)
    campaign = labkit.record(rig, standard_plan(seed), folder, backend=bench, fast=True)
    truth = bench.truth("test").select("P", "Q")
    for method in ("fuzzy", "linear"):
        model = labkit.identify(campaign, method=method, seed=seed)
        error = labkit.simulate(model, campaign["test"], init=0.9).values - truth.values
        yield from np.mean(resample(error, truth.rate, 50)[50:] ** 2, axis=0)


def show(label, values):
    print(f"{label:<8}" + "".join(f"{value:>10.1e}" for value in values), flush=True)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10
    kind = sys.argv[2] if len(sys.argv) > 2 else "fourth-order"
    print("seed    " + "".join(f"{head:>10}" for head in ("P", "Q", "linear P", "linear Q")))
    rows = []
    for seed in range(count):
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(list(errors(seed, kind, Path(scratch, "campaign"))))
        show(seed, rows[-1])
    show("median", np.median(rows, axis=0))
    show("worst", np.max(rows, axis=0))

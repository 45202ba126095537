"""How often `validate` catches a 10% change of the simulated bench, and how often it cries wolf.

Models are fitted, with default settings, to the standard plan. Each later recording is a single run of that
plan, with a seed of its own for the signals, the bus voltage and the noise.

Usage: python benchmarks/change_detection.py [--seeds 5] [--campaigns 2]
"""

import argparse
import tempfile
from collections import Counter, defaultdict
from itertools import count
from pathlib import Path

import labkit
from labkit._words import aligned
from labkit.machine import FourthOrder
from sim_backend import standard_plan, standard_rig

NOMINAL = FourthOrder()
CHANGES = {
    "unchanged": {},
    "H +10%": {"H": 1.1 * NOMINAL.H},
    "H -10%": {"H": 0.9 * NOMINAL.H},
    "T'do +10%": {"Tdo1": 1.1 * NOMINAL.Tdo1},
    "T'do -10%": {"Tdo1": 0.9 * NOMINAL.Tdo1},
}
METHODS = ("fuzzy", "physical", "linear")
VERDICTS = ("changed", "matches", "inconclusive")


def record(folder: Path, seed: int, run: int | None = None, **machine: float) -> labkit.Campaign:
    plan = standard_plan(seed)
    if run is not None:
        plan = plan.updated({"runs": [plan.runs[run].model_dump(exclude_none=True)]})
    return labkit.record(standard_rig(seed, **machine), plan, folder / str(seed), fast=True, checks=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=5, help="recordings of each change; four times as many of none"
    )
    parser.add_argument(
        "--campaigns", type=int, default=2, help="training campaigns, and so models of each method"
    )
    arguments = parser.parse_args()
    seeds, tally = count(), defaultdict(Counter)
    with tempfile.TemporaryDirectory() as scratch:
        campaigns = [record(Path(scratch), next(seeds)) for _ in range(arguments.campaigns)]
        models = [labkit.identify(campaign, method=method) for campaign in campaigns for method in METHODS]
        for label, machine in CHANGES.items():
            for _ in range(arguments.seeds * (1 if machine else 4)):
                seed = next(seeds)
                runs = record(Path(scratch), seed, seed % 5, **machine).runs
                for model in models:
                    tally[label, model.method][labkit.validate(model, runs).verdict] += 1
    rows = [(*key, *(str(counts[verdict]) for verdict in VERDICTS)) for key, counts in tally.items()]
    print(aligned([("machine", "model", *VERDICTS), *sorted(rows, key=lambda row: METHODS.index(row[1]))]))


if __name__ == "__main__":
    main()

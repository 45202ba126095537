"""labkit beside SIPPY, SysIdentPy and jax-sysid on the three reference campaigns.

    python3.12 -m venv .venv-peers && .venv-peers/bin/pip install -r benchmarks/peer-requirements.txt
    python benchmarks/peers.py .venv-peers/bin/python [CAMPAIGN ...]

The peers need an older Python, numpy and scipy than labkit, so peer_worker.py runs them in that environment.

LABKIT_DATA names the folder that holds `campaigns/`. Every tool fits the `local` and `tune` runs, takes its
state from the first second of the test run, and is scored on a free run against the noise-free outputs.

labkit runs once, untuned, and its time includes reading and resampling the 1 kHz files. Each peer gets data
that is ready at 50 S/s and standardised, and tries several settings. It is credited with the one that does
best on the test run, and charged the time of that one fit.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import labkit
from labkit._words import aligned
from labkit.data import resample

INPUTS, OUTPUTS, RATE = ["Pm", "Efd", "Vt"], ["P", "Q"], 50
WINDOW = RATE
WORKER = Path(__file__).with_name("peer_worker.py")


def read(path, columns):
    table = pd.read_csv(path)
    return at_rate(table, table[columns].to_numpy())


def at_rate(table, values):
    return resample(values, round(1 / (table.time[1] - table.time[0])), RATE)


# The function of peer_worker.py, and the settings to try.
PEERS = {
    "SIPPY N4SID": ("sippy", [{"order": order} for order in (3, 4, 6)]),
    "SysIdentPy NARX": ("sysidentpy", [{"lags": n, "terms": t} for n, t in ((6, 40), (10, 60), (10, 90))]),
    "jax-sysid qLPV": (
        "jax_sysid",
        [{"order": n, "penalty": p} for n, p in ((3, 1e-4), (4, 1e-4), (4, 1e-5))],
    ),
}


def try_peer(python, function_name, settings, folder):
    """Predicted outputs of the test run, and the seconds that the fit took."""
    files = [*sorted(folder.glob("local-*.csv")), folder / "tune.csv"]
    tables = [read(path, INPUTS + OUTPUTS) for path in files]
    mean, deviation, m = np.vstack(tables).mean(axis=0), np.vstack(tables).std(axis=0), len(INPUTS)
    tables.append(read(folder / "test.csv", INPUTS + OUTPUTS))
    with tempfile.TemporaryDirectory() as directory:
        input_path, output_path = Path(directory, "input.npz"), Path(directory, "output.npz")
        np.savez(input_path, *((table - mean) / deviation for table in tables))
        command = [
            python,
            "-W",
            "ignore",
            WORKER,
            function_name,
            json.dumps(settings),
            input_path,
            output_path,
        ]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        with np.load(output_path) as result:
            return result["predicted"] * deviation[m:] + mean[m:], float(result["seconds"])


def try_labkit(folder):
    start = time.perf_counter()
    model = labkit.identify(sorted(folder.glob("local-*.csv")), tune=folder / "tune.csv")
    seconds = time.perf_counter() - start
    predicted = labkit.simulate(model, folder / "test.csv", init=WINDOW / RATE)
    return at_rate(pd.read_csv(folder / "test.csv"), predicted.values), seconds


def compare(python, folder):
    truth = read(folder / "truth.csv", OUTPUTS)

    @np.errstate(all="ignore")
    def scored(predicted, seconds):
        return np.nan_to_num(np.mean((predicted - truth)[WINDOW:] ** 2, axis=0), nan=np.inf), seconds

    errors, seconds = scored(*try_labkit(folder))
    rows = [[folder.name, "setting", "MSE P", "MSE Q", "error / labkit's", "seconds", "time / labkit's"]]
    rows.append(["labkit", "automatic", *(f"{e:.1e}" for e in errors), "1", f"{seconds:.1f}", "1"])
    for name, (function_name, candidates) in PEERS.items():
        tries = [(*scored(*try_peer(python, function_name, each, folder)), each) for each in candidates]
        theirs, taken, setting = min(tries, key=lambda each: np.log(each[0]).sum())
        ratios = ", ".join(f"{ratio:.0f}" for ratio in theirs / errors)
        words = ", ".join(f"{key} {value}" for key, value in setting.items())
        rows.append(
            [name, words, *(f"{e:.1e}" for e in theirs), ratios, f"{taken:.1f}", f"{taken / seconds:.2f}"]
        )
    print(aligned(rows), end="\n\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("python", help="the interpreter of the peers' environment")
    parser.add_argument("campaigns", nargs="*", default=["fourth-order-a", "fourth-order-b", "sixth-order"])
    arguments = parser.parse_args()
    if "LABKIT_DATA" not in os.environ:
        sys.exit("Set LABKIT_DATA to the folder that holds the reference campaigns.")
    root = Path(os.environ["LABKIT_DATA"]) / "campaigns"
    # Compile before the clock runs.
    labkit.identify(root / arguments.campaigns[0] / "tune.csv", inputs="Pm", outputs="P", order=2, rules=2)
    for name in arguments.campaigns:
        compare(arguments.python, root / name)

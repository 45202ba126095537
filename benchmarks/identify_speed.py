"""How `labkit identify` grows with the data, how fast its model runs, and how soon `--help` answers.

The data is the standard plan at 1 kHz, with its runs stretched to 10 times their length and then to an hour
in all. It takes 0.6 GB in the temporary folder. Peak memory is read from the system, on Linux and macOS.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import labkit
from sim_backend import standard_plan, standard_rig


def command(*arguments):
    """Wall seconds and peak megabytes of one labkit command."""
    start = time.perf_counter()
    line = [sys.executable, "-m", "labkit", *map(str, arguments)]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        sys.exit(f"{line} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def record(folder, factor):
    plan = standard_plan()
    plan = plan.updated({f"runs.{k}.duration": factor * run.duration for k, run in enumerate(plan.runs)})
    return labkit.record(standard_rig(), plan, folder, fast=True, checks=False)


def steps_a_second(model, run):
    u = np.tile(labkit.data.resample(run.select(*model.inputs).values, run.rate, model.rate), (1000, 1))
    x0 = model.dynamics.steady_state(u[0])
    model.dynamics.run(u[:10], x0)
    start = time.perf_counter()
    model.dynamics.run(u, x0)
    return len(u) / (time.perf_counter() - start)


def main(scratch):
    print(f"labkit --help: {np.median([command('--help')[0] for _ in range(5)]):.2f} s")
    base = None
    for factor in (1, 10, 28):
        campaign, path = record(scratch / str(factor), factor), scratch / f"{factor}.json"
        if not base:
            command("identify", campaign.folder, "-o", scratch / "warm.json", "--order", 2, "--rules", 2)
        seconds, memory = command("identify", campaign.folder, "-o", path)
        base, model = base or seconds, labkit.load_model(path)
        recorded = sum(take.seconds for take in campaign.takes)
        errors = ", ".join(f"{score.mse:.1e}" for score in model.scores if score.held_out)
        print(
            f"{recorded:5.0f} s of data ({factor}x): {seconds:.0f} s ({seconds / base:.1f}x), "
            f"{memory:.0f} MB; held-out MSE {errors}",
            flush=True,
        )
        if factor == 1:
            speed = steps_a_second(model, campaign["test"]) / 1e6
            print(f"  {model.dynamics.describe()}: {speed:.1f} million steps a second")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))

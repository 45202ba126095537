"""Held-out, free-run errors on the reference data in LABKIT_DATA, with default settings.

usage: python benchmarks/accuracy.py [fuzzy] [linear] [physical] [emami] [published] [measured] [left-out]

`published` is the emami method at 1000 S/s with 1000 Markov parameters. No fit is given a test run.
`left-out` scores each training run of the hydro generator by a model of the others.
"""

import os
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import labkit
from labkit.data import resample

CAMPAIGNS = ("fourth-order-a", "fourth-order-b", "sixth-order")
SETTINGS = {method: {"method": method} for method in ("fuzzy", "linear", "physical", "emami")}
SETTINGS["published"] = {"method": "emami", "rate": 1000, "markov": 1000}
BENCHMARKS = {"silverbox": (1e3, "mV"), "wiener-hammerstein": (1e3, "mV"), "cascaded-tanks": (1, "V")}


def campaign(folder, settings):
    """MSE against the noise-free test run, at 50 S/s, after the first second."""
    model = labkit.identify(folder / "local-*.csv", tune=folder / "tune.csv", **settings)
    truth = labkit.read(folder / "truth.csv").select("P", "Q")
    error = labkit.simulate(model, folder / "test.csv", init=0.9).values - truth.values
    P, Q = np.mean(resample(error, truth.rate, 50)[50:] ** 2, axis=0)
    return model, f"MSE {P:.1e} (P), {Q:.1e} (Q)"


def measured(folder, settings, left_out=None):
    """RMS error after 50 samples, as the benchmarks ask; for the hydro generator, the fit after a second."""
    generator = folder.name not in BENCHMARKS
    inputs, output = ("Vf,P", "Q") if generator else ("u", "y")
    training = [path for path in sorted(folder.glob("train*.csv")) if path != left_out]
    model = labkit.identify(training, inputs=inputs, outputs=output, **settings)
    scores = []
    for run in map(labkit.read, [left_out] if left_out else sorted(folder.glob("test*.csv"))):
        window = 1.0 if generator else 49.5 / run.rate
        late = run.time > run.time[0] + window
        rms = np.sqrt(np.mean((labkit.simulate(model, run, init=window)[output] - run[output])[late] ** 2))
        if generator:
            scores.append(f"{run.name} fit {100 * (1 - rms / run[output][late].std()):.1f}%")
        else:
            scale, unit = BENCHMARKS[folder.name]
            scores.append(f"{run.name} {scale * rms:.3g} {unit}")
    return model, ", ".join(scores)


def cases(root, wanted):
    for label, settings in SETTINGS.items():
        for name in CAMPAIGNS[: 1 if label == "published" else None] if label in wanted else ():
            yield campaign, root / "campaigns" / name, label, settings
    for name in ("mostar", *BENCHMARKS) if "measured" in wanted else ():
        for label in ("fuzzy", "linear"):
            yield measured, root / "measured" / name, label, SETTINGS[label]
    for path in sorted(root.glob("measured/mostar/train*.csv")) if "left-out" in wanted else ():
        for label in ("fuzzy", "linear"):
            yield partial(measured, left_out=path), path.parent, label, SETTINGS[label]


if __name__ == "__main__":
    if "LABKIT_DATA" not in os.environ:
        sys.exit("Set LABKIT_DATA to the folder that holds the reference data.")
    for score, folder, label, settings in cases(
        Path(os.environ["LABKIT_DATA"]), sys.argv[1:] or [*SETTINGS, "measured", "left-out"]
    ):
        start = time.perf_counter()
        model, result = score(folder, settings)
        structure = f"{model.dynamics.describe().splitlines()[0]}, {model.rate:g} S/s"
        print(
            f"{folder.name}, {label}: {result}; {structure}; {time.perf_counter() - start:.0f} s", flush=True
        )

"""Spikes, frozen and clipped sensors: found where they were put, and nowhere in healthy signals."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import labkit
from labkit import Recording
from labkit.data import find_faults, write_csv
from labkit.machine import SalientPole, equilibrium, integrate

N = 3000
SEEDS = range(5)


def steps(rng, shortest=10, longest=60):
    return np.repeat(rng.uniform(-1, 1, N), rng.integers(shortest, longest, N))[:N]


def plant(u, pole=0.9, angle=0.2):
    a = np.poly([pole * np.exp(1j * angle), pole * np.exp(-1j * angle)]).real
    return signal.lfilter([0, a.sum()], a, u)


def noise(rng, size=0.01):
    return rng.normal(0, size, N)


def run(rate=20, **signals):
    return Recording.from_arrays(signals, rate=rate)


def saturating_state(u, limit):
    y = np.zeros(N)
    for k in range(1, N):
        y[k] = np.clip(y[k - 1] + 0.1 * u[k], -limit, limit)
    return y


def impulses(rng):
    u = np.zeros(N)
    u[np.cumsum(rng.integers(200, 500, 5))] = 1
    return {"u": u + noise(rng, 0.002), "y": signal.lfilter([0, 1], [1, -0.9], u) + noise(rng, 0.002)}


def with_pause(x):
    x[1000:1400] = 0
    return x


k = np.arange(N)
HEALTHY = {
    "steps": lambda r: {"u": (u := steps(r)), "y": plant(u) + noise(r)},
    "no noise": lambda r: {"u": (u := steps(r, 50, 400)), "y": plant(u).round(6)},
    "steps of one sample": lambda r: {"u": (u := steps(r, 1, 30)), "y": plant(u) + u + noise(r)},
    "measured short steps": lambda r: {"u": steps(r, 2, 40) + noise(r)},
    "binary sequence": lambda r: {"u": np.sign(steps(r, 1, 20)), "v": np.sign(steps(r, 1, 20)) + noise(r)},
    "ramps and holds": lambda r: {"u": np.convolve(steps(r, 60, 200), np.ones(40) / 40, "same").round(5)},
    "coarse quantiser": lambda r: {"y": np.round((plant(steps(r, 50, 300)) + noise(r)) / 0.05) * 0.05},
    "quantiser near the noise": lambda r: {"y": (plant(steps(r, 50, 300)) + noise(r, 0.004)).round(2)},
    "flickering last digit": lambda r: {"y": (50 + noise(r, 0.002)).round(2)},
    "slow channel held": lambda r: {"y": np.repeat((plant(steps(r)) + noise(r))[::10], 10)},
    "saturation under noise": lambda r: {"y": np.clip(plant(steps(r)), -0.5, 0.5) + noise(r)},
    "saturation without noise": lambda r: {"y": np.clip(plant(steps(r)), -0.5, 0.5)},
    "saturating state": lambda r: {"y": saturating_state(plant(steps(r, 30, 90), 0.9, 0.05), 0.73)},
    "rectifier": lambda r: {"y": np.maximum(plant(steps(r)) + noise(r), 0)},
    "fast sine": lambda r: {"y": np.sin(r.uniform(0.5, 3) * k)},
    "chirp": lambda r: {"y": signal.chirp(k, 0.001, N, r.uniform(0.1, 0.5))},
    "fast ringing": lambda r: {"u": (u := steps(r, 80, 200)), "y": plant(u, 0.6, 2.0) + noise(r, 1e-3)},
    "derivative": lambda r: {"u": (u := steps(r, 80, 200)), "y": np.diff(u, prepend=u[0]) + noise(r)},
    "impulse test": impulses,
    "white noise with a pause": lambda r: {"y": with_pause(noise(r, 1))},
    "heavy tails": lambda r: {"y": r.laplace(0, 1, N)},
    "noise that grows": lambda r: {"y": noise(r) * np.where(k % 1000 < 200, 20, 1)},
    "shaft marker": lambda r: {"y": (k % 97 == 50) + noise(r)},
    "wrapped angle": lambda r: {"y": (0.03 * k + noise(r)) % 6.28},
    "status bit": lambda r: {"y": r.random(N) < 0.01},
}


@pytest.mark.parametrize("kind", HEALTHY)
def test_healthy_signals_have_no_faults(kind):
    for seed in SEEDS:
        assert find_faults(run(**HEALTHY[kind](np.random.default_rng(seed)))).findings == ()


@pytest.mark.parametrize(("size", "width"), [(0.8, 1), (20, 1), (1, 2), (1, 5)])
@pytest.mark.parametrize("seed", SEEDS)
def test_spikes_are_found_sample_for_sample(size, width, seed):
    rng = np.random.default_rng(seed)
    u = steps(rng)
    y, wrong = plant(u) + noise(rng), np.zeros(N, bool)
    for start in rng.choice(np.arange(20, N - 20, 20), 15, replace=False):
        y[start : start + width] += size * rng.choice([-1, 1]) * rng.uniform(1, 2)
        wrong[start : start + width] = True
    faults = find_faults(run(u=u, y=y), ["u"])
    assert np.array_equal(faults.mask, np.column_stack([np.zeros(N, bool), wrong]))


def test_spikes_side_by_side_at_the_ends_in_an_input_and_in_all_channels_at_once():
    rng = np.random.default_rng(0)
    u = steps(rng)
    y = plant(u) + noise(rng)
    rows = [0, 500, 501, 900, 903, 1500, N - 1]
    y[rows] += [9, 15, -6, 8, 12, 7, -9]
    u[[700, 1500]] += 10
    y[2000:2003] = np.nan
    faults = find_faults(run(u=u, y=y), ["u"])
    assert np.flatnonzero(faults.spikes[:, 0]).tolist() == [700, 1500]
    assert np.flatnonzero(faults.spikes[:, 1]).tolist() == rows


def test_a_spike_widened_by_a_mean_over_a_mains_cycle_is_found():
    raw = noise(np.random.default_rng(0))
    raw[1000] += 3
    faults = find_faults(run(1000, P=np.convolve(raw, np.ones(20) / 20)[19:N]))
    assert np.flatnonzero(faults.mask).tolist() == list(range(981, 1001))


@pytest.mark.parametrize(("size", "digits", "length"), [(0.01, 6, 10), (0.02, 2, 60), (0, 6, 40)])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_frozen_sensor_is_found(size, digits, length, seed):
    rng = np.random.default_rng(seed)
    y = (plant(steps(rng)) + noise(rng, size) if size else np.sin(k / 25 + seed / 9)).round(digits)
    y[1020 : 1020 + length] = y[1019]
    rows = np.flatnonzero(find_faults(run(y=y)).frozen)
    assert set(range(1020, 1020 + length)) <= set(rows) <= set(range(1017, 1023 + length))


def test_a_sensor_that_freezes_for_good_drops_to_zero_or_freezes_at_its_peak_is_found():
    rng = np.random.default_rng(1)
    y = 5 + plant(steps(rng)) + noise(rng)
    peak = int(y[:2500].argmax())
    y[peak : peak + 50], y[2600:2650], y[2800:] = y[peak], 0, y[2800]
    faults = find_faults(run(y=y))
    assert np.flatnonzero(faults.frozen).tolist() == [
        *range(peak + 1, peak + 50),
        *range(2600, 2650),
        *range(2801, N),
    ]
    assert not faults.clipped.any()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_clipped_sensor_is_found_but_an_input_may_rest_at_its_limit(seed):
    rng = np.random.default_rng(seed)
    true = plant(steps(rng)) + noise(rng)
    recording = run(y=np.clip(true, -0.7, 0.8))
    faults = find_faults(recording)
    assert np.array_equal(faults.clipped[:, 0], (true < -0.7) | (true > 0.8))
    assert faults.findings == (f"y is clipped at -0.7 and 0.8 in {faults.mask.sum()} samples",)
    assert not find_faults(recording, ["y"]).mask.any()


def test_inspect_names_and_counts_the_faults(tmp_path):
    rng = np.random.default_rng(0)
    y = plant(steps(rng)) + noise(rng)
    y[[100, 300]] += 5
    y[1000:1100] = y[999]
    write_csv(run(y=y), tmp_path / "run.csv")
    found = labkit.inspect(tmp_path / "run.csv")
    assert found.channels[0].faulty == 102
    assert [note.partition("csv: ")[2] for note in found.notes] == [
        "y has 2 spikes, the first at 5 s.",
        "y is frozen from 50 s to 54.95 s.",
    ]


def test_dense_spikes_and_a_sensor_that_freezes_twice_in_a_row_are_found():
    rng = np.random.default_rng(2)
    y = plant(steps(rng)) + noise(rng)
    errors = (rng.random(N) < 0.03) * rng.normal(0, 10, N)
    assert np.abs(errors[~find_faults(run(y=y + errors)).mask[:, 0]]).max() < 1
    y[500:600], y[606:700] = y[500], y[606]
    repeats = {*range(501, 600), *range(607, 700)}
    assert repeats <= set(np.flatnonzero(find_faults(run(y=y)).frozen)) <= repeats | {500, 606}


def test_the_ends_that_a_mean_over_a_mains_cycle_fills_are_not_faults():
    ramp = k / 100 + noise(np.random.default_rng(0), 0.001)
    assert find_faults(run(1000, P=np.pad(ramp, 10, mode="edge"))).findings == ()


def test_the_measured_recordings_raise_no_false_alarm(reference_data):
    """Two of the hydro generator's runs each have one true outlier."""
    files = list((reference_data / "measured").glob("*/*.csv"))
    counts = {path: int(find_faults(labkit.read(path)).mask.sum()) for path in files}
    assert len(files) > 25
    assert {f"{path.parent.name}/{path.stem}": count for path, count in counts.items() if count} == {
        "mostar-no-load/build-up": 1,
        "mostar-uncropped/build-up": 1,
        "mostar/train-uel-p06": 1,
    }


def test_the_example_campaign_has_no_faults():
    campaign = labkit.read(Path(__file__).parents[2] / "datasets" / "example")
    assert [find_faults(run).findings for run in campaign] == [()] * 5


def simulate_voltage_dip(seed, rate):
    """Vt, P and Q of a generator, as a PMU reports them, with a dip of the bus voltage at 5 s."""
    rng, step_count = np.random.default_rng(seed), 1200 // rate
    machine = SalientPole(H=rng.uniform(2, 6), xe=rng.uniform(0.1, 0.3))
    u = np.tile([0.5, 2.0, 1.02], (18_000, 1))
    u[6000 : 6000 + 3 * step_count, 2] *= rng.uniform(0.6, 0.9)
    values = integrate(equilibrium(machine, u[0]), u, machine.vector(), False, 1 / 1200, 1)[0][::step_count]
    return run(
        rate, **dict(zip(("P", "Q", "Vt"), (values + rng.normal(0, 3e-4, values.shape)).T, strict=False))
    )


@pytest.mark.parametrize("rate", [10, 30, 60])
@pytest.mark.parametrize("seed", SEEDS)
def test_voltage_dip_is_kept_and_later_dropout_is_flagged(seed, rate):
    recording = simulate_voltage_dip(seed, rate)
    recording.values[12 * rate] = 0
    for inputs in ([], ["Vt"]):
        rows, _ = np.nonzero(find_faults(recording, inputs).mask)
        assert rows.tolist() == [12 * rate] * 3


@pytest.mark.parametrize("seed", SEEDS)
def test_input_pulse_is_a_spike_only_without_response(seed):
    rng = np.random.default_rng(seed)
    u = np.zeros(N)
    u[1000:1003] = 1
    y = plant(u) + noise(rng)
    u[2000:2003] = 1
    faults = find_faults(run(u=u + noise(rng), y=y), ["u"])
    assert np.argwhere(faults.mask).tolist() == [[2000, 0], [2001, 0], [2002, 0]]


def test_dead_band_at_zero_is_not_a_frozen_sensor():
    y = np.where(k < 2000, 0.002 + noise(np.random.default_rng(0), 1e-4), (k - 2000) / 1000)
    y[500:900] = 0
    assert find_faults(run(y=y)).findings == ()


def test_grid_events_have_no_sensor_faults(reference_data):
    paths = list((reference_data / "grid-events").glob("*.csv"))
    assert paths
    assert [finding for path in paths for finding in find_faults(labkit.read(path)).findings] == []

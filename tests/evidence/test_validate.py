"""Scores, residual tests, and knowing the training data again."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import labkit
from labkit.data import write_csv
from tests.evidence.plants import altered, exact_model, oscillator, oscillator_matrices


def test_scores_are_those_of_an_independent_free_run():
    run = oscillator(1, frequency=1.02)
    error = run["y"] - signal.dlsim((*oscillator_matrices(), 0.02), run["u"])[1][:, 0]
    (score,) = labkit.validate(exact_model(), run, init=0).scores
    assert score.held_out
    assert score.mse == pytest.approx(np.mean(error**2), rel=1e-4)
    assert score.fit == pytest.approx(
        100 * (1 - np.linalg.norm(error) / np.linalg.norm(run["y"] - run["y"].mean()))
    )


def test_a_campaign_is_scored_as_identify_scored_it(campaign, fuzzy_model):
    validation = labkit.validate(fuzzy_model, campaign)
    assert validation.scores == fuzzy_model.scores
    assert [(run.role, run.held_out) for run in validation.runs] == [
        *[("local", False)] * 3,
        ("tune", False),
        ("test", True),
    ]
    assert all(run.simulated for run in validation.runs)
    assert json.loads(json.dumps(validation.to_dict(), allow_nan=False))["verdict"] == "matches"
    assert str(pickle.loads(pickle.dumps(validation))) == str(validation)


def test_a_renamed_piece_of_a_training_run_is_not_held_out(campaign, fuzzy_model, tmp_path):
    write_csv(campaign["tune"].between(5, 25), tmp_path / "fresh.csv")
    validation = labkit.validate(fuzzy_model, tmp_path / "fresh.csv")
    assert not validation.scores[0].held_out
    assert validation.verdict == "inconclusive"
    assert "fitted to these runs" in validation.summary


def test_a_long_gap_splits_the_run():
    run = oscillator(1)
    kept = (run.time < 15) | (run.time > 22)
    validation = labkit.validate(exact_model(), replace(run, time=run.time[kept], values=run.values[kept]))
    assert [run.name for run in validation.runs] == ["run-1, part 1", "run-1, part 2"]
    assert validation.runs[1].traces.time[0] == pytest.approx(22.02)
    assert max(score.mse for score in validation.scores) < 2 * 0.002**2


def test_a_model_that_diverges_is_said_to():
    validation = labkit.validate(exact_model(growth=1.05), oscillator(1))
    assert validation.scores[0].mse is None
    assert validation.verdict != "matches"
    assert "diverges on run-1" in str(validation)
    json.dumps(validation.to_dict(), allow_nan=False)


def test_a_slow_recording_is_noted():
    run = oscillator(1)
    validation = labkit.validate(exact_model(), replace(run, time=run.time[::5], values=run.values[::5]))
    assert any("has 10 S/s" in note for note in validation.notes)


def test_the_residual_tests_pass_sensor_noise_at_their_stated_rate():
    model = exact_model()
    tests = [
        labkit.validate(model, oscillator(seed, 12), init=0).runs[0].residual_tests[0] for seed in range(40)
    ]
    assert sum(test.white for test in tests) >= 38
    assert sum(test.independent for test in tests) >= 39
    assert 0.3 < np.mean([test.p_value for test in tests]) < 0.7  # uniform, if the test is exact


def test_the_residual_tests_find_colour_and_a_missed_path():
    run, rng = oscillator(1, 80), np.random.default_rng(0)
    drift = signal.lfilter([0.002], [1, -0.9], rng.normal(size=len(run)))
    (test,) = labkit.validate(exact_model(), altered(run, y=run["y"] + drift)).runs[0].residual_tests
    assert (test.white, test.independent) == (False, True)

    echo = 0.1 * np.roll(np.diff(run["u"], prepend=0), 10)
    (test,) = labkit.validate(exact_model(), altered(run, y=run["y"] + echo)).runs[0].residual_tests
    assert (test.independent, test.input, test.lag) == (False, "u", pytest.approx(0.2))


def test_an_input_that_all_but_determines_an_output_is_noted():
    runs = [oscillator(seed, 20) for seed in (1, 2)]
    runs = [
        labkit.Recording.from_arrays(
            {"u": run["u"], "echo": 1 + 0.1 * run["y"] + hiss, "y": run["y"]}, rate=50
        )
        for run, hiss in zip(runs, np.random.default_rng(0).normal(0, 1e-3, (2, 1000)), strict=True)
    ]
    model = labkit.identify(runs[0], inputs="u,echo", outputs="y", method="linear", order=2)
    for notes in (model.notes, labkit.validate(model, runs[1]).notes):
        assert sum("echo all but determines y" in note for note in notes) == 1
    assert not labkit.validate(exact_model(), oscillator(1)).notes


def test_the_terminal_voltage_of_a_real_generator_all_but_determines_q(reference_data):
    run = reference_data / "measured/mostar/train-manual-step10.csv"
    model = labkit.identify(run, inputs="Vf,Vt", outputs="Q", method="linear", order=1)
    assert any("Vt all but determines Q" in note for note in model.notes)

"""`validate` on later recordings: it catches a changed machine, and is quiet on an unchanged one."""

import numpy as np
import pytest

import labkit
from tests.evidence.plants import altered, exact_model, generator, oscillator

RUNS = ("local-1", "local-2", "local-3", "tune", "test")


def later(seed, **factors):
    return generator(seed, RUNS[seed % 5], **factors)


def found(validation):
    return next(shift for shift in validation.runs[0].shifts if shift.significant)


def test_an_unchanged_machine_raises_no_alarm(watchful):
    verdicts = [labkit.validate(watchful, later(seed)).verdict for seed in range(100, 130)]
    assert "changed" not in verdicts
    assert verdicts.count("matches") >= 27


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_tenth_of_the_inertia_is_caught_and_measured(watchful, factor):
    for seed in range(200, 205):
        shift = found(labkit.validate(watchful, later(seed, H=factor)))
        assert shift.key == "frequency"
        assert shift.change == pytest.approx(100 * (factor**-0.5 - 1), rel=0.25)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_tenth_of_the_field_time_constant_is_caught(watchful, factor):
    for seed in range(300, 305):
        validation = labkit.validate(watchful, later(seed, Tdo1=factor))
        assert validation.verdict == "changed"
        assert f"{'longer' if factor > 1 else 'shorter'} field time constant" in validation.summary


@pytest.mark.parametrize("factors", [{"H": 2.0}, {"H": 0.5}, {"Tdo1": 3.0}, {"xd": 0.8}])
def test_a_gross_change_is_caught_too(watchful, factors):
    assert labkit.validate(watchful, generator(7, "local-2", "test", **factors)).verdict == "changed"


def test_a_physical_model_names_the_parameter(physical_model):
    assert labkit.validate(physical_model, generator(1, "local-2", "test")).verdict == "matches"
    for name in ("H", "Tdo1"):
        shift = found(labkit.validate(physical_model, generator(2, "test", **{name: 1.1})))
        assert (shift.key, shift.change) == (name, pytest.approx(10, abs=1.5))


def test_a_rough_model_admits_that_it_cannot_tell():
    model = labkit.identify(generator(0), method="linear", order=3)
    assert all(run.verdict != "changed" for run in labkit.validate(model, generator(1)).runs)
    assert all(run.verdict != "matches" for run in labkit.validate(model, generator(1, H=1.1)).runs)


@pytest.mark.parametrize(
    ("key", "change", "recording"),
    [
        ("frequency", 3.0, oscillator(1, frequency=1.03)),
        ("damping", 40.0, oscillator(1, damping=0.14)),
        ("level y", 0.2, altered(oscillator(1, size=0.7), y=oscillator(1, size=0.7)["y"] + 0.2)),
        ("gain", -8.0, altered(oscillator(1), y=0.92 * oscillator(1)["y"])),
        ("delay", 20.0, altered(oscillator(1), y=np.roll(np.append(oscillator(1)["y"][:-1], 0), 1))),
    ],
)
def test_each_kind_of_change_is_measured_on_any_plant(key, change, recording):
    shift = found(labkit.validate(exact_model(), recording))
    assert shift.key.startswith(key)
    assert shift.change == pytest.approx(change, rel=0.2)


def test_noise_or_a_disturbance_is_not_called_a_change():
    assert labkit.validate(exact_model(), oscillator(1, noise=0.01)).verdict == "matches"
    hum = altered(oscillator(1), y=oscillator(1)["y"] + 0.15 * np.sin(np.arange(2000) / 2))
    validation = labkit.validate(exact_model(), hum)
    assert validation.verdict == "inconclusive"
    assert "no one change explains it" in validation.summary


@pytest.mark.parametrize(
    ("recording", "words"),
    [(oscillator(1, size=0.0), "move too little"), (oscillator(1, size=30.0), "outside the trained range")],
)
def test_a_run_that_cannot_show_a_change_proves_nothing(recording, words):
    validation = labkit.validate(exact_model(), recording)
    assert validation.verdict == "inconclusive"
    assert words in validation.summary


def test_each_run_has_its_own_verdict():
    validation = labkit.validate(exact_model(), [oscillator(1), oscillator(2, frequency=1.05)])
    assert [run.verdict for run in validation.runs] == ["matches", "changed"]
    assert validation.verdict == "changed"
    assert "1 of the 2 held-out runs. From run-2" in validation.summary

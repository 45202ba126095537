"""The model beside a live stream."""

from dataclasses import replace

import numpy as np
import pytest

import labkit
from labkit.ident.evidence import Monitor
from tests.evidence.plants import RATE, altered, exact_model, generator, oscillator


def stream(monitor, run, size):
    """The readings for a recording that comes in blocks."""
    cuts = (slice(first, first + size) for first in range(0, len(run), size))
    return [monitor.feed(replace(run, time=run.time[rows], values=run.values[rows])) for rows in cuts]


def joined(readings, name):
    return np.concatenate([getattr(reading, name) for reading in readings])


def kinds(readings):
    return {alarm.kind for reading in readings for alarm in reading.alarms}


def test_the_bench_is_predicted_without_an_alarm(campaign, fuzzy_model):
    run, monitor = campaign["tune"], Monitor(fuzzy_model, 1000)
    readings = stream(monitor, run, 250)
    time = joined(readings, "time")
    assert np.diff(time) == pytest.approx(1 / fuzzy_model.rate)
    assert run.time[-1] - time[-1] < monitor.delay + 2 / fuzzy_model.rate
    assert np.abs(joined(readings, "predicted")[:, 0] - np.interp(time, run.time, run["P"])).max() < 0.01
    assert not kinds(readings)


@pytest.mark.parametrize("rate", [50, 137, 20])
def test_the_size_of_the_blocks_changes_nothing(rate):
    time = 1000 + np.arange(12 * rate) / rate
    run = labkit.Recording.from_arrays(
        {"u": np.sin(time) * (time - 1000) / 5, "y": np.cos(2 * time)}, time=time
    )
    whole, *others = (stream(Monitor(exact_model(), rate), run, size) for size in (len(run), 1, 33))
    assert joined(whole, "measured")[:, 0] == pytest.approx(np.cos(2 * joined(whole, "time")), abs=1e-3)
    assert kinds(whole) == {"departure", "range"}
    for readings in others:
        assert joined(readings, "time") == pytest.approx(joined(whole, "time"), abs=1e-9)
        assert joined(readings, "residual") == pytest.approx(joined(whole, "residual"), abs=1e-6)
        assert [str(alarm) for alarm in readings[-1].alarms] == [str(alarm) for alarm in whole[-1].alarms]


def test_an_unchanged_generator_is_quiet_and_a_changed_one_is_not(watchful):
    for seed in range(1, 5):
        for factor, departs in ((1.0, False), (1.1, True)):
            (run,) = generator(seed, "test" if seed % 2 else "local-2", H=factor)
            assert ("departure" in kinds(stream(Monitor(watchful, RATE), run, 200))) == departs


def test_an_alarm_comes_promptly_and_clears():
    run = oscillator(1, size=0.5)
    faulty = altered(run, y=run["y"] + 0.3 * ((run.time > 15) & (run.time < 20)))
    readings = stream(Monitor(exact_model(), 50), faulty, 10)
    (alarm,) = {alarm for reading in readings for alarm in reading.alarms}
    assert (alarm.kind, alarm.signal) == ("departure", "y")
    assert 15 <= alarm.since < 15.5
    assert not readings[-1].alarms


def test_outside_its_range_the_model_blames_only_the_range():
    run = oscillator(1)
    far = (run.time > 15) & (run.time < 20)
    readings = stream(Monitor(exact_model(), 50), altered(run, u=np.where(far, 4.0, run["u"])), 10)
    assert kinds(readings) == {"range"}
    assert next(reading.alarms for reading in readings if reading.alarms)[0].since == pytest.approx(15.02)
    assert not readings[-1].alarms


def test_gaps_and_missing_values_restart_it_quietly():
    run = oscillator(1)
    run = altered(run, y=np.where((run.time > 25) & (run.time < 26), np.nan, run["y"]))
    kept = (run.time < 10) | (run.time > 13.3)
    monitor = Monitor(exact_model(), 50)
    readings = stream(monitor, replace(run, time=run.time[kept], values=run.values[kept]), 25)
    assert np.abs(joined(readings, "residual")).max() < 0.015
    assert joined(readings, "time")[-1] > 39
    assert not len(monitor.feed(replace(run, time=run.time[:0], values=run.values[:0])).time)


def test_a_missing_signal_is_named():
    with pytest.raises(labkit.InputError, match="no column 'y'"):
        Monitor(exact_model(), 50).feed(oscillator(1).select("u"))

import numpy as np
import pytest

from labkit import InputError, Plan
from labkit.daq import preview
from tests.daq.support import make_plan, make_rig, run

TIME = np.arange(0, 40, 0.01)


def values(signal, duration=40.0, seed=0, name="a"):
    plan = make_plan(name, duration=duration, signals={"Pm": signal}).updated({"seed": seed})
    return plan.courses(plan.runs[0])["Pm"].value(TIME)


def test_steps_hold_each_value_for_its_time():
    steps = values({"kind": "steps", "values": [0.1, 0.5, 0.3], "hold": [1, 2], "rise": 0.5})
    assert steps[[0, 100, 125, 150, 299, 350, -1]] == pytest.approx([0.1, 0.1, 0.3, 0.5, 0.5, 0.3, 0.3])
    assert values({"kind": "steps", "values": [0.1, 0.5], "hold": 2})[[199, 200]] == pytest.approx([0.1, 0.5])


def test_a_ramp_is_straight():
    ramp = values({"kind": "ramp", "start": 0.2, "end": 0.8, "lead": 10})
    np.testing.assert_allclose(ramp, np.interp(TIME, [10, 40], [0.2, 0.8]), atol=1e-9)


def test_a_staircase_spans_its_band_in_bounded_steps():
    stairs = values({"kind": "staircase", "low": 0.15, "high": 0.85, "step": 0.25, "hold": [2, 4]})
    edges = np.flatnonzero(np.diff(stairs))
    assert (stairs.min(), stairs.max()) == (0.15, 0.85)
    assert np.abs(np.diff(stairs)).max() <= 0.25
    assert 199 <= np.diff(edges).min() < np.diff(edges).max() <= 401


def test_random_steps_visit_every_level():
    steps = values({"kind": "random", "low": 0.2, "high": 0.6, "levels": 5, "hold": [1, 1], "lead": 0})
    assert sorted(steps[50:500:100]) == pytest.approx([0.2, 0.3, 0.4, 0.5, 0.6])


def test_a_prbs_has_the_autocorrelation_of_a_maximum_length_sequence():
    prbs = values({"kind": "prbs", "low": 0, "high": 1, "bit": 0.5, "order": 5, "lead": 0})
    bits = 2 * prbs[25::50][:31] - 1
    assert [bits @ np.roll(bits, lag) for lag in range(31)] == [31] + [-1] * 30


def test_a_multisine_has_equal_tones_and_nothing_else():
    wave = values({"kind": "multisine", "low": 0.2, "high": 0.6, "frequencies": [0.2, 2], "lead": 0})
    spectrum = np.abs(np.fft.rfft(wave[1000:2000] - 0.4))  # ten seconds: a line for each 0.1 Hz
    assert spectrum[2:21:2] == pytest.approx(spectrum[2], rel=1e-3)
    assert np.delete(spectrum, range(2, 21, 2)).max() < 1e-3 * spectrum[2]
    assert wave[0] == 0.4
    assert np.abs(wave - 0.4).max() == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize(("sweep", "cycles"), [("linear", 44.0), ("logarithmic", 40 * 1.8 / np.log(10))])
def test_a_chirp_makes_the_cycles_of_its_sweep(sweep, cycles):
    wave = values({"kind": "chirp", "low": 0, "high": 1, "frequencies": [0.2, 2], "lead": 0, "sweep": sweep})
    assert wave[0] == pytest.approx(0.5)
    assert np.count_nonzero(np.diff(wave[1:] > 0.5)) == pytest.approx(2 * cycles, abs=1.01)


def test_the_seed_and_the_name_fix_a_random_signal():
    signal = {"kind": "random", "low": 0.2, "high": 0.6, "hold": [0.5, 2]}
    assert (values(signal) == values(signal)).all()
    assert (values(signal) != values(signal, seed=1)).any()
    assert (values(signal) != values(signal, name="b")).any()


def test_a_csv_signal_lies_beside_its_plan_and_is_never_guessed(tmp_path):
    make_plan(signals={"Pm": {"kind": "csv", "file": "load.csv", "column": "Pm"}}).save(
        tmp_path / "plan.toml"
    )
    plan = Plan.load(tmp_path / "plan.toml")
    (tmp_path / "load.csv").write_text("time,Pm\n10,0.2\n11,0.4\n12,0.3\n")
    assert preview(make_rig(), plan)[0]["Pm"][[0, 10, 20, -1]] == pytest.approx([0.2, 0.3, 0.4, 0.3])
    (tmp_path / "load.csv").write_text("time,Pm\n0,0.2\n1,\n2,0.3\n")
    with pytest.raises(InputError, match="row 2 of the data has no Pm"):
        preview(make_rig(), plan)


def test_the_preview_is_what_the_bench_receives_at_the_slower_slew(tmp_path):
    plan = make_plan(signals={"Pm": {"kind": "steps", "values": [0.4, 0.6], "hold": 1, "slew": 0.2}})
    sent = run(tmp_path, plan=plan).campaign["a"]["Pm_cmd"][::50]
    np.testing.assert_allclose(sent, preview(make_rig(), plan)[0]["Pm"], atol=1e-6)
    assert np.diff(sent).max() == pytest.approx(0.2 * 0.05, abs=2e-6)

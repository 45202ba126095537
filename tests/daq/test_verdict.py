from dataclasses import replace

import numpy as np
import pytest

from labkit import Recording
from labkit.data._quality import judge
from tests.daq.support import hold, make_plan, make_rig, run

TIME = np.arange(8000) / 1000


def recording(size=0.1, noise=1e-3):
    random, wave = np.random.default_rng(0), np.sin(3 * TIME)
    signals = {"Pm": 0.5 + size * wave + random.normal(0, 1e-3, 8000)}
    return Recording.from_arrays(signals | {"P": size * wave + random.normal(0, noise, 8000)}, time=TIME)


@pytest.mark.parametrize("noise", [1e-4, 1e-3, 1e-2, 5e-2])
def test_the_ratio_of_signal_to_noise_is_the_true_one(noise):
    verdict, true = judge(recording(noise=noise)), 10 * np.log10(0.1**2 / 2 / noise**2)
    assert verdict.figures["P signal to noise, dB"] == pytest.approx(true, abs=0.7)
    assert verdict.usable == (true > 10)
    assert verdict.usable or str(verdict).startswith("not usable: poor signal to noise: P is 3 dB")


def test_an_input_that_hardly_moves_is_too_little_excitation():
    assert str(judge(recording(size=0.002))).startswith("not usable: too little excitation: Pm is 3 dB")


def test_clipping_is_counted():
    whole = recording()
    clipped = replace(whole, values=np.minimum(whole.values, [1, 0.08]))
    assert judge(clipped).reasons == (
        f"clipping: P sits at its limit in {(whole['P'] >= 0.08).sum()} samples",
    )
    assert str(judge(clipped)).startswith("not usable: clipping")


def test_a_gap_is_located():
    whole, kept = recording(), (TIME < 2.0005) | (TIME > 2.4995)
    verdict = judge(replace(whole, time=TIME[kept], values=whole.values[kept]))
    assert verdict.reasons == ("a gap: 0.5 s are missing after 2 s",)


def test_the_bench_asks_for_a_repeat_of_a_still_run_and_of_a_noisy_one(tmp_path):
    still = run(tmp_path / "still", plan=make_plan(signals={"Pm": hold(0.4)}))
    assert "too little excitation" in still.events("verdict")[0].text
    small = {"Efd": {"kind": "steps", "values": [2.5, 2.6], "hold": 1}}
    rig = make_rig({"kind": "noisy", "target": "ia", "run": "a"}, changes={"limits": {}})
    assert "poor signal to noise: Q is" in run(tmp_path / "noisy", rig, make_plan(signals=small)).take.summary


def test_an_actuator_with_a_low_gain_is_not_called_slow():
    set_point = 0.5 + 0.07 * np.sign(np.sin(TIME))
    Pm = 0.3 + 0.4 * set_point + np.random.default_rng(0).normal(0, 1e-3, len(TIME))
    verdict = judge(Recording.from_arrays({"Pm": Pm, "Pm_cmd": set_point, "P": Pm}, time=TIME))
    assert verdict.reasons == ("too little excitation: Pm moved 40% as much as its set point",)

import numpy as np
import pytest

import labkit
import sim_backend
from labkit._sensors.meter import Meter
from sim_backend import SimulatedBench, standard_rig
from tests.daq.support import hold, make_plan, make_rig, run

ORACLE = {"backend.options.Pm": 0.75, "backend.options.Efd": 2.29}


def measured(rig, seconds=2.0):
    bench = SimulatedBench(rig, fast=True)
    meter = Meter(rig, bench.start())
    return dict(zip(meter.names, meter.push(bench.read(round(seconds * bench.rate))).T, strict=True))


@pytest.mark.parametrize("frequency", [50, 60])
def test_the_volts_carry_the_known_equilibrium(frequency):
    signals = measured(make_rig(changes=ORACLE | {"nameplate.frequency": frequency}))
    expected = {"Pm": 0.75, "Efd": 2.29, "P": 0.75, "Q": 0.39125, "Vt": 1.08102, "speed": 1.0}
    assert {name: signals[name].mean() for name in expected} == pytest.approx(expected, abs=2.5e-3)


def test_the_rotor_swings_at_the_known_mode():
    rig = make_rig(changes=ORACLE | {"backend.options.Pm": 0.74, "backend.options.noise": 0})
    bench = SimulatedBench(rig, fast=True)
    bench.command("Pm", 0.75)
    swing = Meter(rig, bench.start()).push(bench.read(9000))[1000::50, 3]
    # A damped sine obeys x[k] = a x[k - 4] + b x[k - 8] + c.
    a, b, _ = np.linalg.lstsq(np.column_stack([swing[4:-4], swing[:-8], np.ones(len(swing) - 8)]), swing[8:])[
        0
    ]
    mode = np.log(np.roots([1, -a, -b])[0]) / 0.2
    assert (mode.real, abs(mode.imag)) == pytest.approx((-0.2488, 5.4015), abs=0.01)


def test_the_volts_are_those_of_a_16_bit_module_with_ripple_on_the_field():
    volts = SimulatedBench(make_rig(), fast=True).read(1000)
    assert volts.shape == (1000, 10)
    assert (volts * 2**15 / 10 % 1 == 0).all()
    assert np.abs(np.fft.rfft(volts[:, 6] - volts[:, 6].mean())).argmax() == 300


def test_the_seed_fixes_the_volts_whatever_the_reads():
    def volts(seed, sizes):
        bench = SimulatedBench(standard_rig(seed), fast=True)
        bench.command("Pm", 0.3)
        return np.vstack([bench.read(size) for size in sizes])

    assert (volts(1, [300]) == volts(1, [1, 49, 250])).all()
    assert (volts(1, [300]) != volts(2, [300])).any()


def test_without_fast_it_sleeps_until_each_block_is_due(monkeypatch):
    class Clock:
        now = 100.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr(sim_backend._bench, "time", clock := Clock())
    bench = SimulatedBench(make_rig())
    bench.start()
    for _ in range(10):
        clock.now += 0.02  # the reader's own work
        bench.read(50)
    assert clock.now == pytest.approx(100.5)


@pytest.mark.parametrize("kind", ["fourth-order", "sixth-order"])
def test_a_recording_follows_the_truth(tmp_path, kind):
    rig = standard_rig(kind=kind).updated({"backend.options.Pm": 0.4, "backend.options.Efd": 2.5})
    result = run(tmp_path, rig)
    recorded, truth = result.campaign["a"], result.bench.truth("a")
    assert result.take.usable
    assert ("psi_kd" in truth) == (kind == "sixth-order")
    for name in ("Pm", "Vt", "P", "Q"):
        assert np.std(recorded[name] - truth[name]) < 1e-3


def test_the_standard_plan_suits_the_sixth_order_machine():
    assert labkit.check(standard_rig(kind="sixth-order"), sim_backend.standard_plan()).passed


def test_a_pole_slip_is_simulated_and_reported_even_without_limits(tmp_path):
    rig = make_rig(changes={"limits": {}, "actuators.Pm.maximum": 3, "actuators.Pm.slew": 5})
    signals = {"Pm": {"kind": "steps", "values": [0.4, 2.0], "hold": 0.5}, "Efd": hold(2.5)}
    result = run(tmp_path, rig, make_plan(duration=6, signals=signals), checks=False)
    assert result.take.outcome == "aborted"
    assert "slipped a pole" in result.take.reason
    assert result.bench.truth("a")["delta"].max() > np.pi
    assert result.bench.commands["Pm"] == 0

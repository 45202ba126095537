"""Delays, counters and the frequency, against waveforms that are written out here."""

import numpy as np
import pytest

from labkit import InputError, Recording
from labkit._sensors.meter import Meter
from labkit.daq import measure
from tests.daq.support import make_rig

RATE = 2000.0
TIME = np.arange(2000) / RATE
ONLY = {"actuators": {}, "safe_state": [], "limits": {}}


def bench(delay=0.0, declared=None, hertz=50.0, load_angle=0.6):
    """P = 0.75 and Q = 0.39 at rated voltage, with currents that are `delay` seconds late."""
    channels = {name: {"scale": 100.0} for name in ("va", "vb", "vc")}
    channels |= {
        name: {"scale": 4.0} | ({"delay": declared} if declared else {}) for name in ("ia", "ib", "ic")
    }
    channels["speed"] = {"kind": "encoder", "pulses": 2048, "index": True, "offset": 10.0}
    rig = make_rig(changes=ONLY | {"channels": channels})
    turns = 2 * np.pi * (hertz * TIME[:, None] - np.arange(3) / 3)
    volts = 380 * np.sqrt(2 / 3) * np.cos(turns) / 100
    peak = 6500 / (np.sqrt(3) * 380) * np.sqrt(2)
    amperes = peak * ((0.75 - 0.39j) * np.exp(1j * (turns - 2 * np.pi * hertz * delay))).real / 4
    degrees = (10 + np.degrees(turns[:, :1] + load_angle) / 2) % 360
    return rig, np.hstack([volts, amperes, degrees])


def measured(rig, raw):
    return measure(Recording(time=TIME, values=raw, names=tuple(rig.channels)), rig)


@pytest.mark.parametrize("delay", [0.0003, 0.004, 0.0200094])
def test_a_declared_delay_is_taken_out_to_a_fraction_of_a_sample(delay):
    assert abs(measured(*bench(delay))["Q"].mean() - 0.39) > 0.002
    run = measured(*bench(delay, declared=delay))
    assert len(run) == len(TIME)
    assert run["P"] == pytest.approx(0.75, abs=1e-5)
    assert run["Q"] == pytest.approx(0.39, abs=1e-5)


@pytest.mark.parametrize("hertz", [49.2, 50.0, 51.0])
@pytest.mark.parametrize("angle", [-1.0, 0.6, 2.5])
def test_the_frequency_the_speed_and_the_load_angle_are_those_written(hertz, angle):
    run = measured(*bench(hertz=hertz, load_angle=angle))
    assert run["frequency"][30:] == pytest.approx(hertz / 50, abs=1e-6)
    assert run["speed"] == pytest.approx(hertz / 50, abs=1e-6)
    assert run["delta"] == pytest.approx(angle, abs=1e-6)


def test_a_machine_without_voltage_has_no_frequency():
    rig, raw = bench()
    raw[:, :3] = np.random.default_rng(0).normal(0, 0.01, (len(raw), 3))
    assert not measured(rig, raw)["frequency"].any()


def test_the_rows_do_not_depend_on_the_sizes_of_the_blocks():
    rig, raw = bench(0.0043, declared=0.0043, hertz=50.3)
    rig = rig.updated({"channels.speed": {"kind": "pulses", "pulses": 60}})
    results = []
    for size in (1, 37, 2000):
        meter = Meter(rig, RATE)
        results.append(
            np.vstack([*(meter.push(raw[k : k + size]) for k in range(0, 2000, size)), meter.finish()])
        )
    np.testing.assert_allclose(results[0], results[2], atol=1e-9)
    np.testing.assert_allclose(results[1], results[2], atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"channels.speed.kind": "encoder"}, "pulses, the number in one revolution"),
        ({"channels.speed.index": True}, "only an encoder has an index"),
        ({"channels.torque": {"kind": "pulses", "pulses": 60}}, "Name it speed"),
        ({"safe_state_off_grid": [{"actuator": "Pm", "value": 0}]}, "Add a [[safe_state_off_grid]] step"),
        (
            {"safe_state_off_grid": [{"actuator": "Pm", "value": 0}, {"actuator": "Efd", "value": 2}]}
            | dict.fromkeys(("limits", "channels.ia", "channels.ib", "channels.ic")),
            "needs a current sensor",
        ),
    ],
)
def test_a_sensor_that_is_declared_wrongly_is_refused(changes, words):
    with pytest.raises(InputError) as caught:
        make_rig(changes=changes)
    assert words in str(caught.value)


def test_a_negative_scale_reverses_an_encoder():
    rig, raw = bench()
    raw[:, -1] = (20 - raw[:, -1]) % 360
    run = measured(rig.updated({"channels.speed.scale": -1.0}), raw)
    assert (run["speed"].mean(), run["delta"].mean()) == pytest.approx((1.0, 0.6))

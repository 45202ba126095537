"""An encoder's index phase and terminals, and the detection of a failed index."""

import numpy as np
import pytest

import labkit
from labkit import HardwareError
from tests.drivers.test_sensors import AT, ENCODER, TORQUE, abort, record

INDEX_FAULT = "speed does not get one index pulse in each revolution"
TERMINALS = {f"{signal}_terminal": f"/cDAQ1Mod6/PFI{k}" for k, signal in enumerate("zab", 3)}


def connect_encoder(connect, **keys):
    return connect("grpc", {"channels.speed": ENCODER | keys})


@pytest.mark.parametrize(
    "keys",
    [
        {"options": {"index_phase": "a_high_b_low"}},
        {"options": {"index_phase": "a_low_b_high"}, "scale": -1.0},
        {"options": {"index_phase": "a_low_b_low"} | TERMINALS},
    ],
)
def test_load_angle_matches_the_simulator_with_declared_phase_and_terminals(connect, tmp_path, keys):
    stand = connect_encoder(connect, **keys)
    stand.bench._keep_truth = True
    backend, _ = stand.build()
    backend.cue = stand.bench.cue
    campaign = record(stand, tmp_path, backend=backend, checks=True)
    truth = stand.bench.truth("step")
    expected = np.arctan2(truth["vd"], truth["vq"])
    assert campaign["step"]["delta"][20:-20] == pytest.approx(expected[20:-20], abs=0.003)
    assert campaign.takes[0].flaws == ()


@pytest.mark.parametrize(
    ("wired", "declared"),
    [
        ({"options": {"index_phase": "a_low_b_low"}}, {}),
        ({"options": {"z_terminal": "/cDAQ1Mod6/PFI3"}}, {}),
        ({"options": {"index_phase": "a_low_b_low"}, "scale": -1.0}, {"scale": -1.0}),
        ({}, {"pulses": 1000}),
        ({"pulses": 1000}, {}),
    ],
)
def test_check_and_tare_name_the_index_if_the_rig_differs_from_the_encoder(
    connect, tmp_path, wired, declared
):
    rig = connect_encoder(connect, **wired).rig.updated({"channels.speed": ENCODER | declared})
    (failure,) = labkit.check(rig).failures
    assert INDEX_FAULT in failure.text
    rig.save(path := tmp_path / "rig.toml")
    text = path.read_bytes()
    with pytest.raises(HardwareError, match=INDEX_FAULT):
        labkit.tare(path, ["speed"], seconds=0.5)
    assert path.read_bytes() == text


def test_run_without_index_is_not_usable_even_without_checks_and_keeps_its_speed(connect, tmp_path):
    readback = {  # Pm is measured with the faulty channel, so the take-over needs another source
        "channels.command": {"source": "cDAQ1Mod3/ai2", "scale": 1.0, "unit": "V"},
        "actuators.Pm.options.readback": "command",
    }
    stand = connect("grpc", {"channels.speed": ENCODER, "limits": {}} | readback)
    stand.device._chassis.index_connected = False
    campaign = record(stand, tmp_path)
    assert not campaign.takes[0].usable
    assert INDEX_FAULT in " ".join(campaign.takes[0].verdict.reasons)
    assert campaign["step"]["speed"] == pytest.approx(1.0, abs=0.005)


def test_index_lost_during_a_run_ends_it_if_a_limit_needs_the_channel(connect, tmp_path):
    stand = connect("grpc", {"channels.speed": ENCODER, "limits.speed": {"abort_above": 1.1}})
    backend, _ = stand.build()

    def read(samples, read=backend.read):
        stand.device._chassis.index_connected = stand.bench.time < AT
        return read(samples)

    backend.read = read
    assert INDEX_FAULT in abort(stand, tmp_path, backend=backend)


def test_encoder_without_index_is_healthy_if_declared_so(connect):
    assert labkit.check(connect_encoder(connect, index=False).rig).passed


def test_index_is_found_again_after_a_restart(connect):
    backend, _ = connect_encoder(connect).build()
    backend.start()
    backend.read(37)
    backend.restart()
    assert backend.read(500)[:, -1].max() < 360


def test_two_counters_share_an_ni_9401(connect):
    stand = connect("grpc", {"channels.speed": ENCODER, "channels.torque": TORQUE["frequency"]})
    assert stand.device._chassis._modules["cDAQ1Mod6"].product == "NI 9401"
    assert labkit.check(stand.rig).passed

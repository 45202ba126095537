"""Each fault of the simulated bench: what is on the disk afterwards, and where the actuators stand."""

import errno

import numpy as np
import pytest

from labkit import HardwareError
from labkit.daq import Aborted
from labkit.daq.sensing import _stream
from labkit.daq.storage._take import Appender
from tests.daq.support import LISTENING, SAFE, Scripted, make_plan, make_rig, raw_volts, run

AT = 1.23


def strike(folder, kind, target="", changes=None, **more):
    fault = {"kind": kind, "target": target, "run": "a", "at": AT} | more
    return run(folder, make_rig(fault, changes=changes), make_plan("a", "b"))


def assert_kept(result, clean, samples):
    """The files hold the same samples as a recording without the fault, up to it, and match the manifest."""
    folder, take = result.campaign.folder, result.campaign.takes[0]
    volts = raw_volts(folder / "a.tdms")
    assert len(volts) == len(result.campaign["a"]) == take.samples >= samples
    assert (volts[:samples] == raw_volts(clean.campaign.folder / "a.tdms")[:samples]).all()
    assert result.campaign.verify() == []
    assert not [*folder.glob(".*"), *folder.glob("*.partial")]


def assert_aborted(result, reason):
    assert isinstance(result.runner.error, Aborted)
    assert [(take.name, take.outcome) for take in result.campaign.takes] == [("a", "aborted")]
    assert reason in result.take.reason
    assert reason in result.message
    assert result.campaign.runs == ()


@pytest.mark.parametrize(
    ("kind", "reason"),
    [("overrun", "samples were lost"), ("dropped_link", "link to the"), ("hang", "has not answered")],
)
def test_a_broken_stream_ends_the_run_before_the_gap(tmp_path, clean, kind, reason):
    result = strike(tmp_path, kind)
    assert_aborted(result, reason)
    assert_kept(result, clean, 1230)
    assert result.take.samples == 1230
    assert result.bench.commands == SAFE
    # Only after an overrun do samples come again. What a device accepted is no proof of the safe state.
    assert result.runner.status.safe == (kind == "overrun")
    assert ("read back, not measured" in result.message) == (kind != "overrun")


def test_short_reads_change_nothing(tmp_path, clean):
    result = strike(tmp_path, "short_read", at=0.0)
    assert result.runner.error is None
    assert_kept(result, clean, 3000)
    np.testing.assert_allclose(result.campaign["b"].values, clean.campaign["b"].values, atol=1.1e-6)
    assert result.bench.commands == SAFE


@pytest.mark.parametrize(
    ("kind", "target", "reason"),
    [
        ("stuck", "ia", "channel ia is stuck"),
        ("stuck", "speed", "channel speed is stuck"),
        ("railed", "vb", "channel vb is railed"),
        ("nan", "vf", "channel vf is not a number"),
        ("unplugged", "ic", "channel ic is dead"),
        ("unplugged", "vf", "Efd fell to"),
        ("reversed", "ib", "channel ib is reversed"),
    ],
)
def test_a_fault_that_blinds_a_limit_trips_it(tmp_path, clean, kind, target, reason):
    result = strike(tmp_path, kind, target)
    assert_aborted(result, reason)
    assert_kept(result, clean, 1230)
    assert result.bench.commands == SAFE
    time, value = result.commands("Pm").T
    assert time[(value < 0.49) & (time > LISTENING + AT)][0] <= LISTENING + AT + 0.1 + 0.02


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("stuck", "channel torque is stuck"),
        ("railed", "clipping: torque sits at its limit in 500"),
        ("nan", "a gap"),
    ],
)
def test_a_fault_that_no_limit_rests_on_spoils_the_verdict(tmp_path, clean, kind, reason):
    result = strike(tmp_path, kind, "torque", duration=0.5)
    first, second = result.campaign.takes
    assert (result.runner.error, first.outcome, first.usable, second.usable) == (
        None,
        "complete",
        False,
        True,
    )
    assert reason in first.summary
    assert "channel torque" in result.campaign.notes[0]
    assert_kept(result, clean, 1230)
    assert result.bench.commands == SAFE


def test_a_sensor_reversed_from_the_start_keeps_the_machine_untouched(tmp_path):
    result = run(tmp_path / "campaign", make_rig({"kind": "reversed", "target": "ib"}))
    assert isinstance(result.runner.error, HardwareError)
    assert "The sensor of ib is reversed" in result.message
    assert not result.bench.history
    assert not list(tmp_path.iterdir())


def test_a_failing_drive_is_told_loudly_and_the_field_is_still_made_safe(tmp_path, clean):
    result = strike(tmp_path, "failing_actuator", "Pm")
    assert_aborted(result, "the Pm actuator failed")
    assert_kept(result, clean, 1230)
    assert result.bench.commands == {"Pm": 0.5, "Efd": 2.29}
    assert result.runner.status.safe is False
    assert "THE SAFE STATE IS NOT CONFIRMED: Pm should be 0 pu and is 0.50" in result.message
    trip, early, _ = result.events("alarm")
    assert "GO TO THE BENCH" in early.text
    assert early.time - trip.time < 0.2
    assert "NOT CONFIRMED" in result.campaign.manifest.sittings[-1].ending


def test_a_failing_field_supply_does_not_keep_the_shaft_loaded(tmp_path, clean):
    result = strike(tmp_path, "failing_actuator", "Efd")
    assert_aborted(result, "the Efd actuator failed")
    assert_kept(result, clean, 1230)
    assert result.bench.commands == {"Pm": 0.0, "Efd": 2.7}
    assert result.runner.status.safe is False


def test_an_actuator_that_comes_back_is_tried_again(tmp_path):
    result = strike(tmp_path, "failing_actuator", "Pm", duration=2.0)
    assert_aborted(result, "the Pm actuator failed")
    assert (result.bench.commands, result.runner.status.safe) == (SAFE, True)


def test_an_actuator_that_answers_and_does_nothing_is_found_out(tmp_path):
    result = strike(tmp_path, "stuck_actuator", "Pm", at=0.0)
    assert "Pm moved 1% as much as its set point" in result.campaign.takes[0].summary
    assert result.bench.commands == SAFE
    assert isinstance(result.runner.error, Aborted)
    assert "Pm should be 0 pu and is 0.40 (measured)" in result.message


def test_a_link_that_takes_the_actuators_with_it_is_never_called_safe(tmp_path, clean):
    faults = [{"kind": "failing_actuator", "target": name, "run": "a", "at": AT} for name in SAFE]
    result = run(tmp_path, make_rig({"kind": "dropped_link", "run": "a", "at": AT}, *faults))
    assert_kept(result, clean, 1230)
    assert result.bench.commands == {"Pm": 0.5, "Efd": 2.7}
    assert result.message.count("cannot be seen") == 2
    assert result.message.endswith("MAKE THE MACHINE SAFE BY HAND.")


def test_a_sag_trips_and_the_limit_must_clear_for_the_state_to_be_safe(tmp_path, clean):
    passing = strike(tmp_path / "passing", "sag", duration=0.1, depth=0.6)
    assert_aborted(passing, "Vt fell to")
    assert_kept(passing, clean, 1230)
    assert (passing.bench.commands, passing.runner.status.safe) == (SAFE, True)
    lasting = strike(tmp_path / "lasting", "sag", depth=0.6)
    assert (lasting.bench.commands, lasting.runner.status.safe) == (SAFE, False)
    assert "even now, " in lasting.message


def test_a_backend_that_falls_silent_ends_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(_stream, "_SILENCE", 0.01)

    def mute(runner):
        bench.read = lambda samples: np.empty((0, 10))

    result = run(tmp_path, bench=(bench := Scripted(make_rig(), LISTENING + 1, mute)))
    assert_aborted(result, "No samples have come")
    assert result.bench.commands == SAFE


def test_a_full_disk_ends_the_run_with_whole_files_and_can_be_resumed(tmp_path, clean, monkeypatch):
    class Small:
        """Takes 100 kB, part of a write included."""

        def __init__(self, file):
            self._file = file

        def write(self, piece):
            if (room := 100_000 - self._file.tell()) <= 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            return self._file.write(piece[:room])

        def __getattr__(self, name):
            return getattr(self._file, name)

    def append(self, piece, append=Appender.append):
        file, self._file = self._file, Small(self._file)
        try:
            append(self, piece)
        finally:
            self._file = file

    with monkeypatch.context() as patch:
        patch.setattr(Appender, "append", append)
        result = run(tmp_path, plan=make_plan(duration=60))
    assert_aborted(result, "No space left on device")
    assert result.bench.commands == SAFE
    assert result.campaign.verify() == []
    kept = result.campaign["a"]
    assert len(kept) >= 700
    np.testing.assert_array_equal(kept.time, np.arange(len(kept)) / 1000)
    assert (raw_volts(tmp_path / "a.tdms") == raw_volts(clean.campaign.folder / "a.tdms")[:1500]).all()
    assert run(tmp_path, resume=True).take.usable

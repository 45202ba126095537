"""The bitfile contract, as labkit checks it and keeps it."""

import re
import sys

import numpy as np
import pytest

import labkit
from labkit.daq.drivers import _fpga
from labkit.errors import HardwareError, InputError
from tests.drivers.fpga import FXP, REGISTERS, write_bitfile
from tests.drivers.rigs import MANUAL, PLAN, SAFE, filled_in


def failures(rig):
    return [failure.text for failure in labkit.check(rig).failures]


def test_the_manual_lists_the_registers_that_the_tests_fpga_has():
    page = MANUAL.read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([\w ]+)` \| ([\w ]+) \| (control|indicator) \|", page, re.MULTILINE)
    listed = {
        name.replace("NAME", "Pm"): (kind.split()[-1], role == "indicator") for name, kind, role in rows
    }
    assert listed == {name: entry for name, entry in REGISTERS.items() if not name.startswith("Efd")}


def test_every_departure_from_the_contract_is_listed_and_the_bitfile_is_not_loaded(connect, tmp_path):
    stand = connect("fpga")
    stand.device.status = -63040  # any call would add a problem
    changes = {
        "Heartbeat": None,
        "Heart beat": ("U32", False),
        "Period": ("U16", False),
        "Overflow": ("Boolean", False),
        "Efd Safe": None,
    }
    write_bitfile(tmp_path / "labkit.lvbitx", fifo="I16", changes=changes)
    fifo, period, overflow, heartbeat, safe = failures(stand.rig)
    assert "FIFO 'Samples' of SGL or FXP, but it is of I16" in fifo
    assert "needs a U32 control 'Period', but it is a U16 control" in period
    assert "needs a Boolean indicator 'Overflow', but it is a Boolean control" in overflow
    assert "Did you mean 'Heart beat'?" in heartbeat
    assert "'Efd Safe', and has none" in safe


def test_a_bitfile_with_a_flawed_output_is_not_loaded_either(connect, tmp_path):
    stand = connect("fpga")
    stand.device.status = -63040
    write_bitfile(tmp_path / "labkit.lvbitx", changes={"Efd Now": None})
    (text,) = failures(stand.rig)
    assert "'Efd Now', and has none" in text


@pytest.mark.parametrize(
    ("format", "words"),
    [
        (FXP.replace("26", "16"), "at least 5 integer and 12 fraction bits"),
        (FXP.replace("true", "false"), "signed"),
        (FXP + "<IncludeOverflowStatus>true</IncludeOverflowStatus>", "FXP with overflow status"),
    ],
)
def test_a_fixed_point_format_that_cannot_carry_the_frames_is_refused(connect, tmp_path, format, words):
    stand = connect("fpga")
    write_bitfile(tmp_path / "labkit.lvbitx", format=format)
    (text,) = failures(stand.rig)
    assert words in text


@pytest.mark.parametrize(
    ("content", "words"),
    [(None, "No such file"), (b"\x00RSRC", "not a LabVIEW FPGA bitfile"), (b"<a/>", "not a LabVIEW FPGA")],
)
def test_a_file_that_is_no_bitfile_is_named_once(connect, tmp_path, content, words):
    if content:
        (tmp_path / "other.lvbitx").write_bytes(content)
    (text,) = failures(connect("fpga").rig.updated({"backend.options.bitfile": "other.lvbitx"}))
    assert "other.lvbitx" in text
    assert words in text


def test_another_version_of_the_contract_is_refused(connect):
    stand = connect("fpga")
    stand.device.values["Contract"] = 2
    assert "follows version 2" in failures(stand.rig)[0]


def test_without_nifpga_the_message_names_the_extra(connect, monkeypatch):
    rig = connect("fpga").rig
    monkeypatch.setitem(sys.modules, "nifpga", None)
    (text,) = failures(rig)
    assert "[fpga]" in text


def test_floating_point_frames_read_alike_and_the_counter_wraps(connect, tmp_path):
    def volts(fifo):
        stand = connect("fpga", {"backend.oversample": 20})
        write_bitfile(tmp_path / "labkit.lvbitx", fifo=fifo)
        backend, _ = stand.build()
        backend.start()
        read = np.vstack([backend.read(11_000) for _ in range(3)])
        backend.close()
        return read

    np.testing.assert_allclose(volts("SGL"), volts("FXP"), atol=1e-6)


def test_a_recording_never_resets_the_fpga_and_hands_the_outputs_back(connect, tmp_path):
    stand = connect("fpga")
    fpga = stand.device
    fpga.running = False
    labkit.record(stand.rig, PLAN, tmp_path / "out", fast=True, checks=False)
    assert (fpga.resets, fpga.sessions, fpga.running, fpga.taken) == (0, 0, True, set())
    fpga.idle(3)
    assert not fpga.values["Tripped"]
    assert stand.bench.commands == pytest.approx(SAFE, abs=1e-6)


def test_taking_an_output_ignores_what_its_control_last_held(connect):
    stand = connect("fpga")
    stand.device.values |= {"Pm": 9.0, "Pm Take": 1}
    backend, actuators = stand.build()
    backend.start()
    actuators["Pm"].write(0.125)
    assert [command.value for command in stand.bench.history] == [0.0125]


def test_after_a_recorder_dies_the_fpga_goes_safe_and_the_next_one_waits_for_that(connect, monkeypatch):
    stand = connect("fpga")
    dead, actuators = stand.build()
    dead.start()
    actuators["Pm"].write(3.0)
    monkeypatch.setattr(_fpga, "sleep", lambda seconds: stand.device.idle(seconds))
    stand.device.idle(0.1)
    backend, _ = stand.build()
    with pytest.raises(HardwareError, match="still on its way to the safe state"):
        backend.start()
    backend.close()
    stand.device.idle(1.0)
    assert stand.bench.commands == pytest.approx(SAFE, abs=1e-6)
    backend, _ = stand.build()
    backend.start()
    assert len(backend.read(50)) == 50  # none of the frames that the dead one left
    assert backend.alarm() is None


def test_a_second_labkit_leaves_a_live_one_alone(connect, monkeypatch):
    stand = connect("fpga")
    first, _ = stand.build()
    first.start()
    monkeypatch.setattr(_fpga, "sleep", lambda seconds: first.read(10))
    assert "Another labkit is sampling" in failures(stand.rig)[0]
    assert len(first.read(10)) == 10


def test_an_output_left_short_of_safe_is_finished_by_the_fpga(connect):
    stand = connect("fpga")
    backend, actuators = stand.build()
    backend.start()
    actuators["Pm"].write(1.0)
    actuators["Pm"].close()
    backend.close()
    stand.device.idle(2.5)
    assert stand.bench.commands == pytest.approx(SAFE, abs=1e-6)


def test_disengage_releases_a_field_that_was_left_below_its_on_grid_safe_value(connect):
    stand = connect("fpga")
    backend, actuators = stand.build()
    backend.start()
    field = stand.rig.actuators["Efd"]
    actuators["Pm"].write(0.0)
    actuators["Efd"].write(field.offset + field.gain * 1.8)
    backend.disengage()
    stand.device.idle(3.0)
    assert not stand.device.values["Tripped"]
    assert stand.bench.commands == pytest.approx({"Pm": 0.0, "Efd": 1.8}, abs=1e-5)


def test_a_rig_without_a_resource_loads_and_is_refused_only_when_used(tmp_path):
    text = re.sub("^resource = .*", "", filled_in("fpga"), flags=re.MULTILINE)
    (path := tmp_path / "rig.toml").write_text(text, encoding="utf-8")
    rig = labkit.Rig.load(path)
    assert 'Add resource = "rio://HOST/RIO0"' in failures(rig)[0]
    with pytest.raises(InputError, match=r"backend\.options: resource is missing"):
        labkit.record(rig, PLAN, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_bitfile_that_sends_nothing_is_reported(connect, monkeypatch):
    stand = connect("fpga")
    monkeypatch.setattr(stand.device, "_advance", lambda samples: None)
    assert "stopped sending samples" in failures(stand.rig)[0]

"""Bridges, current loops, counters, contacts and the watchdog, through nidaqmx and the stand-in server."""

import json
import socket
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from nptdms import TdmsFile

import labkit
from labkit import HardwareError, InputError
from labkit.daq import Aborted, Plan
from labkit.daq.drivers._daqmx_interlock import expiration_values
from sim_backend.ni import StandInServer
from tests.daq.support import enter_plate
from tests.drivers.rigs import PLAN, RUN_STARTS, SAFE, commands, filled_in, rig_for
from tests.drivers.test_from_plan_to_model import PLAN as EXCITING

TORQUE = {
    "bridge": {"kind": "bridge", "source": "cDAQ1Mod5/ai0", "scale": 40.0, "offset": 0.02},
    "current": {"kind": "current", "source": "cDAQ1Mod5/ai0", "scale": 10.0, "offset": 12.0},
    "frequency": {"kind": "frequency", "source": "cDAQ1Mod6/ctr0", "scale": 0.02, "offset": 10e3},
}
ENCODER = {"kind": "encoder", "source": "cDAQ1Mod6/ctr1", "pulses": 1024, "index": True, "offset": 33.0}
AMPERES = {
    f"channels.i{phase}": {"kind": "ampere", "source": f"cDAQ1Mod9/ai{k}", "scale": 4.0}
    for k, phase in enumerate("abc")
}
CONTACTS = {
    f"channels.{name}": {"kind": "digital", "source": f"cDAQ1Mod7/port0/line{k}"}
    for k, name in enumerate(("breaker", "estop"))
}
ENABLE, HEARTBEAT = "cDAQ1Mod8/port0/line0", "cDAQ1Mod8/port0/line1"
GUARDED = {
    "backend.options.watchdog": 0.5,
    "backend.options.enable": ENABLE,
    "backend.options.heartbeat": HEARTBEAT,
}
OFF_GRID = {
    "safe_state_off_grid": [{"actuator": "Pm", "value": 0.0, "slew": 5.0}, {"actuator": "Efd", "value": 1.8}]
}
AT = RUN_STARTS + 1.0


def record(stand, folder, plan=PLAN, **options):
    return labkit.record(stand.rig, plan, folder / "out", fast=True, **{"checks": False} | options)


def abort(stand, folder, **options):
    with pytest.raises(Aborted) as caught:
        record(stand, folder, **options)
    return str(caught.value)


def true_inputs(stand):
    return stand.bench._plant.inputs


def test_a_plan_becomes_as_good_a_model_as_on_the_plain_rig(connect, tmp_path):
    real = AMPERES | CONTACTS | {"channels.torque": TORQUE["frequency"], "channels.speed": ENCODER}
    errors = {}
    for name, changes in (("plain", {}), ("real", real)):
        stand = connect("grpc", changes | {"backend.oversample": 2, "backend.block": 0.08})
        stand.bench._keep_truth = True
        backend, _ = stand.build()
        backend.cue = stand.bench.cue
        campaign = record(stand, tmp_path / name, Plan.parse(EXCITING), backend=backend, checks=True)
        assert all(take.usable for take in campaign.takes)
        model = labkit.identify(campaign, order=3, rules=2)
        predicted, truth = labkit.simulate(model, campaign["held-out"]), stand.bench.truth("held-out")
        late = 40 * (name == "real")  # the run begins at the oldest sample that the filters still held
        true = np.column_stack([truth[each] for each in "PQ"])[: len(truth) - late : 2]
        errors[name] = np.std(predicted.select("P", "Q").values[late // 2 :][1000:] - true[1000:], axis=0)
    assert (errors["real"] < 1.3 * errors["plain"]).all(), errors
    run = campaign["held-out"]
    assert run.names[-4:] == ("Pm_cmd", "Efd_cmd", "frequency", "delta")
    # Half a count of the encoder is 0.0015 rad.
    assert run["delta"][20:-20] == pytest.approx(np.arctan2(truth["vd"], truth["vq"])[:-80:2], abs=0.003)


@pytest.mark.parametrize("kind", TORQUE)
def test_each_kind_of_torque_sensor_reads_the_shaft_power(connect, tmp_path, kind):
    campaign = record(connect("grpc", {"channels.torque": TORQUE[kind]}), tmp_path)
    assert campaign["step"]["Pm"][500:].mean() == pytest.approx(0.2, abs=0.002)
    stored = TdmsFile.read(campaign.folder / "step.tdms")["Volts"]["torque"]
    properties = stored.properties
    assert properties["unit_string"] == {"bridge": "mV/V", "current": "mA", "frequency": "Hz"}[kind]
    newton_metres = properties["scale"] * (stored[-500:].mean() - properties["offset"])
    assert (newton_metres, properties["scaled_unit"]) == (
        pytest.approx(0.2 * 6500 / (50 * np.pi), rel=0.01),
        "N m",
    )
    assert len(stored.time_track(absolute_time=True)) == len(stored)
    assert (properties["wf_xname"], properties["wf_xunit_string"], properties["wf_samples"] > 0) == (
        "Time",
        "s",
        True,
    )


def test_a_toothed_wheel_and_two_thermometers_are_read(connect, tmp_path):
    changes = {
        "channels.speed": {
            "kind": "pulses",
            "source": "cDAQ1Mod6/ctr0",
            "pulses": 60,
            "options": {"terminal": "PFI3"},
        },
        "channels.field": {"kind": "rtd", "source": "cDAQ1Mod7/ai0", "options": {"wires": 3}},
        "channels.stator": {"kind": "thermocouple", "source": "cDAQ1Mod8/ai0", "base": 100.0},
        "channels.va.terminals": "diff",
    }
    run = record(connect("grpc", changes), tmp_path, checks=True)["step"]
    assert run["speed"] == pytest.approx(1.0, abs=0.004)
    assert (run["field"].mean(), run["stator"].mean()) == pytest.approx((20.0, 0.2), rel=0.001)


@pytest.mark.parametrize(
    ("kind", "words"), [("current", "broken current loop"), ("frequency", "not a number")]
)
def test_a_sensor_that_falls_silent_is_a_fault_of_that_channel_alone(connect, tmp_path, kind, words):
    changes = {"channels.torque": TORQUE[kind], "limits.Pm": {"abort_above": 1.0}}
    stand = connect("grpc", changes, [{"kind": "unplugged", "target": "torque", "at": AT}])
    message = abort(stand, tmp_path)
    assert words in message
    assert "is in its safe state: Pm = 0.00 pu (set; P =" in message


def test_a_current_output_drives_the_shaft(connect, tmp_path):
    options = {"channel": "cDAQ1Mod5/ao0", "kind": "current"}
    stand = connect(
        "grpc", {"actuators.Pm.options": options, "actuators.Pm.gain": 16.0, "actuators.Pm.offset": 4.0}
    )
    assert record(stand, tmp_path)["step"]["P"][-500:].mean() == pytest.approx(0.2, abs=0.1)
    assert commands(stand.bench, "Pm")[1].max() == pytest.approx(0.2)
    assert stand.device._chassis.wiring.outputs["Pm"] == pytest.approx(4.0)
    assert "spans 4 to 22 mA" in labkit.check(stand.rig.updated({"actuators.Pm.gain": 20.0})).failures[0].text


class TestDelay:
    def power(self, stand, folder, changes=None):
        stand.rig = stand.rig.updated(changes or {})
        run = record(stand, folder)["step"]
        return run["P"][-300:-50].mean(), run["Q"][-300:-50].mean()

    def test_it_is_taken_from_the_driver_or_else_from_the_rig(self, connect, tmp_path):
        fast = {"backend.oversample": 10}
        expected = self.power(connect("grpc", fast), tmp_path / "plain")
        assert self.power(connect("grpc", AMPERES | fast), tmp_path / "driver") == pytest.approx(
            expected, abs=0.003
        )
        stand = connect("grpc", AMPERES | fast)
        stand.device._chassis.reports_delays = False
        assert "P and Q would be wrong. The delta-sigma converters of ia, ib and ic" in str(
            labkit.check(stand.rig)
        )
        declared = {f"{key}.delay": 0.004 for key in AMPERES}
        assert self.power(stand, tmp_path / "rig", declared) == pytest.approx(expected, abs=0.003)

    def test_an_unknown_delay_of_the_torque_and_a_multiplexed_module_are_warnings(self, connect):
        stand = connect("grpc", {"channels.torque": TORQUE["bridge"]}, modules={"cDAQ1Mod1": "NI 9205"})
        stand.device._chassis.reports_delays = False
        report = labkit.check(stand.rig)
        assert report.passed
        assert "converters of torque are late" in str(report)
        assert "va, vb, vc and ia are sampled one after another" in str(report)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"channels.torque": TORQUE["bridge"] | {"source": "cDAQ1Mod3/ai0"}}, "there is no bridge input"),
        ({"channels.torque": TORQUE["frequency"], "backend.oversample": 10}, "10000 Hz is too slow"),
        ({"channels.torque.options": {"wires": 3}}, "channels.torque.options: unknown key 'wires'"),
        ({"backend.options.enable": "cDAQ1Mod9/port0/line0"}, "there is no digital output"),
    ],
)
def test_what_the_modules_cannot_do_is_found_by_the_check(connect, changes, words):
    rig = connect("grpc").rig.updated(changes)
    assert words in "\n".join(failure.text for failure in labkit.check(rig).failures)


def test_the_zero_of_the_load_angle_is_tared_without_load(connect, tmp_path):
    stand = connect("grpc", {"channels.speed": ENCODER})
    stand.rig.updated({"channels.speed.offset": 120.0}).save(path := tmp_path / "rig.toml")
    (change,) = labkit.tare(path, ["speed"], seconds=0.5)
    assert change.offset % 180 == pytest.approx(33.0, abs=0.06)  # every pole pair looks the same
    with pytest.raises(InputError, match="no scale to fit"):
        labkit.calibrate(path, "speed", [0, 1], volts=[0, 1])


class TestContacts:
    def test_an_open_breaker_ends_the_run_and_selects_the_steps_off_the_grid(self, connect, tmp_path):
        stand = connect("grpc", CONTACTS | OFF_GRID, [{"kind": "breaker_trip", "at": AT}])
        assert "the breaker has opened" in abort(stand, tmp_path)
        assert stand.bench.commands == pytest.approx({"Pm": 0.0, "Efd": 1.8})
        times, values = commands(stand.bench, "Pm")
        assert times[values == 0][-1] < AT + 0.2

    def test_a_broken_wire_at_the_contact_does_not_select_them(self, connect, tmp_path):
        stand = connect("grpc", CONTACTS | OFF_GRID, [{"kind": "unplugged", "target": "breaker", "at": AT}])
        assert "is in its safe state: " in abort(stand, tmp_path)
        assert stand.bench.commands == pytest.approx(SAFE)

    @pytest.mark.parametrize(
        ("name", "words"), [("breaker", "the breaker is open"), ("estop", "emergency stop")]
    )
    def test_an_open_contact_keeps_the_machine_untouched(self, connect, tmp_path, name, words):
        stand = connect("grpc", CONTACTS, [{"kind": "unplugged", "target": name}])
        with pytest.raises(HardwareError, match=words):
            record(stand, tmp_path)
        assert not stand.bench.history

    def test_the_emergency_stop_ends_the_run_and_the_drive_stays_disabled(self, connect, tmp_path):
        stand = connect("grpc", CONTACTS | GUARDED, [{"kind": "emergency_stop", "at": AT, "duration": 0.2}])
        assert "the emergency stop was pressed" in abort(stand, tmp_path)
        assert stand.device._chassis.lines[ENABLE] == [True, False]
        assert stand.bench.commands == pytest.approx(SAFE)


class TestWatchdog:
    def test_it_never_expires_in_a_healthy_recording_and_checking_leaves_it_alone(self, connect, tmp_path):
        stand = connect("grpc", GUARDED)
        chassis = stand.device._chassis
        assert labkit.check(stand.rig).passed
        assert chassis.lines == {}
        record(stand, tmp_path)
        chassis.idle(2.0)
        assert (chassis.expired, chassis.lines[ENABLE], chassis.tasks) == (False, [True], {})
        assert len(chassis.lines[HEARTBEAT]) > 60
        assert np.diff(chassis.lines[HEARTBEAT]).all()

    def test_a_drive_that_ignores_its_set_point_is_disabled(self, connect, tmp_path):
        stand = connect("grpc", GUARDED, [{"kind": "stuck_actuator", "target": "Pm", "at": AT}])
        record(stand, tmp_path)
        assert (stand.device._chassis.lines[ENABLE], true_inputs(stand)["Pm"]) == (
            [True, False],
            pytest.approx(0, abs=0.01),
        )

    def test_a_pc_that_freezes_leaves_the_expired_chassis_locked_and_says_how_to_reset_it(
        self, connect, tmp_path
    ):
        stand = connect("grpc", GUARDED)
        backend, _ = stand.build()

        def read(samples, read=backend.read):
            if AT <= stand.bench.time < AT + 0.5:
                stand.device._chassis.idle(1.0)
            return read(samples)

        backend.read = read
        message = abort(stand, tmp_path, backend=backend)
        assert "take the machine off the grid and stop it, then reset the chassis" in message
        assert "THE SAFE STATE IS NOT CONFIRMED" in message  # the chassis delivers no more samples
        assert stand.device._chassis.expired
        assert len(labkit.read(tmp_path / "out")["step"]) == 1000
        for name, safe in SAFE.items():
            times, values = commands(stand.bench, name)
            assert values[times > AT + 0.4] == pytest.approx(safe)

    @pytest.mark.platform
    def test_a_killed_recorder_leaves_the_chassis_in_its_safe_state(self, connect, tmp_path):
        stand = connect("grpc", GUARDED)
        stand.rig.save(rig := tmp_path / "rig.toml")
        PLAN.updated({"runs.0.duration": 600.0}).save(plan := tmp_path / "plan.toml")
        command = [
            sys.executable,
            "-m",
            "labkit",
            "record",
            rig,
            plan,
            "-o",
            tmp_path / "out",
            "--skip-checks",
        ]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as recorder:
            next(line for line in recorder.stderr if "step: recording" in line)
            recorder.kill()
        assert stand.bench.commands["Pm"] > 0.1
        stand.device._chassis.idle(3.0)
        assert true_inputs(stand) == pytest.approx(SAFE, abs=1e-6)
        assert (stand.device._chassis.lines[ENABLE][-1], stand.bench.slipped) == (False, False)
        stand.rig = stand.rig.updated(
            {"backend.options.timeout": 2.0}
        )  # for which it looks for another reader
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("labkit.daq.drivers._daqmx_link.sleep", lambda seconds: None)
            command_count = len(stand.bench.history)
            assert "reset the chassis in NI MAX" in labkit.check(stand.rig).failures[0].text
            with pytest.raises(HardwareError, match="reset the chassis in NI MAX"):
                record(stand, tmp_path / "locked")
            assert len(stand.bench.history) == command_count
            stand.device._chassis.reset()
            assert record(stand, tmp_path / "next").takes[0].outcome == "complete"

    def test_it_does_not_lower_the_field_below_what_holds_the_largest_load(self, tmp_path):
        rig = rig_for("daqmx", tmp_path, {"actuators.Efd.minimum": 1.2, "safe_state.1.value": 1.3})
        field = expiration_values(rig)["Efd"]
        assert 0.9 <= labkit.machine.stability_limit(rig.nominal, Efd=field, VB=1.02).Pm < 0.93

    def test_a_chassis_without_one_is_named(self, connect):
        assert "is a cDAQ-9178, which has none" in str(
            labkit.check(connect("grpc", GUARDED, chassis="cDAQ-9178").rig)
        )
        assert "is a cRIO-9045, which has none" in str(
            labkit.check(connect("grpc", GUARDED, chassis="cRIO-9045").rig)
        )
        assert "cDAQ1 has a watchdog" in str(labkit.check(connect("grpc").rig))


class TestDiscovery:
    def test_the_modules_are_listed_with_their_channels(self, connect, cli, tmp_path):
        stand = connect("grpc", AMPERES | CONTACTS | {"channels.speed": ENCODER})
        stand.rig.save(tmp_path / "rig.toml")
        listed = {each["name"]: each for each in json.loads(cli("devices", tmp_path, "--json").out)}
        assert listed["cDAQ1"]["product"] == "cDAQ-9189"
        assert listed["cDAQ1Mod9"]["channels"] == {"ampere": [f"cDAQ1Mod9/ai{k}" for k in range(3)]}
        assert listed["cDAQ1Mod6"]["channels"] == {"counter": ["cDAQ1Mod6/ctr1"]}
        assert "cDAQ1Mod1: NI 9215, cDAQ1 slot 1" in cli("devices", "--server", stand.device.address).out

    @pytest.mark.parametrize("chassis", ["cDAQ-9178", "cRIO-9045"])
    def test_modules_are_taken_in_slot_order_and_not_by_name(self, connect, tmp_path, chassis):
        modules = ("Volts", "Amperes", "Shaft")  # the stand-in fills its slots in the rig's order
        sources = {
            name: f"{modules[k // 4]}/ai{k % 4}" for k, name in enumerate(rig_for("daqmx", tmp_path).channels)
        }
        changes = {f"channels.{name}.source": source for name, source in sources.items()}
        address = connect("grpc", changes, chassis=chassis).device.address
        locations = {each.name: (each.chassis, each.slot) for each in labkit.devices(server=address)}
        assert [locations[name] for name in modules] == [("cDAQ1", 1), ("cDAQ1", 2), ("cDAQ1", 3)]
        path, _ = labkit.init(tmp_path / "new", server=address)
        channels = tomllib.loads(path.read_text(encoding="utf-8"))["channels"]
        assert {name: keys["source"] for name, keys in channels.items()} == sources

    def test_a_new_rig_takes_its_sources_from_them(self, connect, cli, tmp_path):
        sources = {
            f"channels.{name}.source": f"Rack{1 + k // 4}/ai{k % 4}"
            for k, name in enumerate(rig_for("daqmx", tmp_path).channels)
        }
        stand = connect(
            "grpc",
            sources
            | {
                "actuators.Pm.options.channel": "Out/ao2",
                "actuators.Efd.options.channel": "Out/ao3",
                "backend.oversample": 10,
            },
        )
        assert cli("init", tmp_path / "new", "--server", stand.device.address).status == 0
        path = tmp_path / "new" / "rig.toml"
        assert 'channel = "Out/ao3"' in path.read_text(encoding="utf-8")
        keys = ("nameplate", "machine", "limits", "safe_state")
        enter_plate(path, **{key: tomllib.loads(filled_in("daqmx"))[key] for key in keys})
        for channel, reading in (("torque", 8), ("speed", 300)):
            labkit.calibrate(path, channel, [0, reading], volts=[0, 1])
        assert labkit.check(tmp_path / "new").passed

    def test_the_stand_in_answers_at_the_templates_address(self, tmp_path):
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("this machine has no IPv6 loopback")
        with StandInServer(rig_for("daqmx", tmp_path), ipv6=True) as server:
            assert server.address.startswith("[::1]:")
            assert labkit.devices(server=server.address)[0].name == "cDAQ1"

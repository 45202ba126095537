"""The cDAQ-9185/9189 watchdog: the stand-in against NI's manual, and labkit against the stand-in."""

import threading
import time

import grpc
import nidaqmx
import pytest
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.stream_writers import AnalogSingleChannelWriter
from nidaqmx.system import WatchdogTask

from labkit import HardwareError
from labkit.daq.storage._spool import Spool
from tests.drivers.rigs import SAFE
from tests.drivers.test_sensors import AT, CONTACTS, ENABLE, GUARDED, OFF_GRID, abort, record

SPARE_OUTPUT, SPARE_LINE = "cDAQ1Mod4/ao2", "cDAQ1Mod8/port0/line2"
TIMEOUT_SECONDS = 30.0


@pytest.fixture
def stand(connect):
    """A rig with a watchdog, whose output modules each have one channel that labkit does not drive."""
    stand = connect("grpc", GUARDED)
    modules = stand.device._chassis._modules
    modules["cDAQ1Mod4"].channels["voltage output"].append(SPARE_OUTPUT)
    modules["cDAQ1Mod8"].channels["digital output"].append(SPARE_LINE)
    return stand


@pytest.fixture
def create_session(stand):
    """Session options for another program that uses the same chassis."""
    with grpc.insecure_channel(stand.device.address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield lambda name: nidaqmx.GrpcSessionOptions(channel, name)


def start_output_task(create_session):
    task = nidaqmx.Task("other", grpc_options=create_session("other"))
    task.ao_channels.add_ao_voltage_chan(SPARE_OUTPUT)
    task.start()
    return task


def engage_backend(stand, changes=None):
    backend, actuators = stand.build(changes)
    backend.reserve()
    backend.start()
    for actuator in actuators.values():
        actuator.open()
    backend.engage()
    return backend, actuators


def test_stand_in_refuses_to_start_a_committed_watchdog_beside_a_running_task(create_session):
    with WatchdogTask("cDAQ1", "watchdog", 0.5, create_session("watchdog")) as watchdog:
        watchdog.control(nidaqmx.constants.TaskMode.TASK_COMMIT)
        with start_output_task(create_session), pytest.raises(nidaqmx.DaqError) as caught:
            watchdog.start()
    assert caught.value.error_type is DAQmxErrors.CANT_RESERVE_WATCHDOG_TASK_WHILE_OTHER_TASKS_RESERVED


def test_stand_in_stays_locked_after_an_expiry_until_it_is_reset(stand, create_session):
    with WatchdogTask("cDAQ1", "watchdog", 0.5, create_session("watchdog")) as watchdog:
        watchdog.start()
        with start_output_task(create_session) as task:
            writer = AnalogSingleChannelWriter(task.out_stream)
            stand.device._chassis.idle(1.0)
            watchdog.clear_expiration()
            with pytest.raises(nidaqmx.DaqError) as caught:
                writer.write_one_sample(1.0)
            assert caught.value.error_type is DAQmxErrors.CHASSIS_WATCHDOG_TIMER_EXPIRED
            stand.device._chassis.reset()
            writer.write_one_sample(1.0)
    assert stand.device._chassis.lines[SPARE_OUTPUT] == [True]


def test_recording_is_refused_while_another_program_runs_a_task(stand, create_session, tmp_path):
    with start_output_task(create_session), pytest.raises(HardwareError, match="another task uses"):
        record(stand, tmp_path)
    assert not stand.bench.history


def test_slow_setup_does_not_expire_the_watchdog_but_a_stall_after_engage_does(stand):
    backend, _ = stand.build()
    chassis, deadline = stand.device._chassis, time.monotonic() + TIMEOUT_SECONDS
    backend.reserve()
    for _ in range(4):  # 1.2 s in all, without a call from this thread
        chassis.idle(0.3)
        while chassis._fed != stand.bench.time:
            assert time.monotonic() < deadline
            time.sleep(0.01)
    assert not chassis.expired
    backend.start()
    backend.engage()
    assert "labkit watchdog" not in [thread.name for thread in threading.enumerate()]
    chassis.idle(0.6)
    assert chassis.expired


def test_refused_recording_stops_the_watchdog_and_changes_no_output(connect, tmp_path):
    stand = connect("grpc", GUARDED, [{"kind": "reversed", "target": "ib"}])
    with pytest.raises(HardwareError, match="Nothing was recorded or touched"):
        record(stand, tmp_path, checks=True)
    chassis = stand.device._chassis
    chassis.idle(2.0)
    assert (chassis.expired, chassis.lines, chassis.tasks, list(stand.bench.history)) == (False, {}, {}, [])


@pytest.mark.parametrize(("undriven", "levels"), [("no_change", None), ("zero", [False])])
def test_expiry_changes_undriven_channels_only_on_request(stand, undriven, levels):
    _, actuators = engage_backend(stand, {"backend.options.watchdog_undriven": undriven})
    actuators["Pm"].write(2.0)
    chassis = stand.device._chassis
    chassis.idle(1.0)
    assert (stand.bench.commands["Pm"], chassis.lines[ENABLE]) == (0.0, [True, False])
    assert chassis.lines.get(SPARE_OUTPUT) == chassis.lines.get(SPARE_LINE) == levels


def test_module_that_refuses_mixed_states_gets_a_message_with_the_option(stand, tmp_path):
    stand.device._chassis.mixes_expiration_states = False
    with pytest.raises(HardwareError, match='watchdog_undriven = "zero"'):
        record(stand, tmp_path)
    stand.rig = stand.rig.updated({"backend.options.watchdog_undriven": "zero"})
    assert record(stand, tmp_path).takes[0].outcome == "complete"


@pytest.mark.parametrize(("shaft_volts", "expired"), [(0.0, False), (2.0, True)])
def test_disengage_stops_the_watchdog_unless_the_shaft_is_loaded(stand, shaft_volts, expired):
    backend, actuators = engage_backend(stand)
    actuators["Pm"].write(shaft_volts)
    backend.disengage()
    stand.device._chassis.idle(2.0)
    assert (stand.device._chassis.expired, stand.bench.commands["Pm"]) == (expired, SAFE["Pm"])


def test_off_grid_safe_state_is_not_undone_by_the_watchdog(connect, tmp_path, monkeypatch):
    stand = connect("grpc", CONTACTS | OFF_GRID | GUARDED, [{"kind": "breaker_trip", "at": AT}])
    monkeypatch.setattr("labkit.daq.drivers._daqmx_interlock.sleep", stand.device._chassis.idle)
    assert "the breaker has opened" in abort(stand, tmp_path)
    stand.device._chassis.idle(2.0)
    assert not stand.device._chassis.expired
    assert stand.bench.commands == pytest.approx({"Pm": 0.0, "Efd": 1.8})


def test_slow_disk_at_the_end_does_not_expire_the_watchdog(stand, tmp_path, monkeypatch):
    close = Spool.close
    monkeypatch.setattr(Spool, "close", lambda *args: (stand.device._chassis.idle(2.0), close(*args)))
    record(stand, tmp_path)
    assert not stand.device._chassis.expired

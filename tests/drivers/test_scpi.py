"""A field supply on pyvisa-sim, wired to the simulated generator."""

import sys
from contextlib import closing

import numpy as np
import pytest
import pyvisa

import labkit
from labkit.daq import Aborted
from labkit.daq._hardware import build
from labkit.errors import HardwareError, InputError
from sim_backend import SimulatedBench
from tests.drivers.rigs import PLAN, RUN_STARTS, SAFE, rig_for

SUPPLY = r"""
spec: "1.0"
devices:
  supply:
    eom:
      ASRL INSTR: {q: "\n", r: "\n"}
    error:
      error_queue:
        - {q: "SYST:ERR?", default: '+0,"No error"', command_error: '-100,"Command error"'}
    dialogues:
      - {q: "INST:NSEL 2"}
      - {q: "SYST:REM"}
      - {q: "LOCAL?", r: "Power supply in local mode"}
      - {q: "*ESR?", r: "0"}
      - {q: "UNIT?", r: "V1 91.60V"}
      - {q: "MILLI?", r: "91600mV"}
      - {q: "OVER?", r: "9.91E+37"}
      - {q: "MODE?", r: "CV"}
      - {q: "KNOB?", r: "0"}
      - {q: "PLAIN?", r: "0 No Error"}
    properties:
      voltage:
        default: 91.6
        getter: {q: "VOLT?", r: "{:+.6E}"}
        setter: {q: "VOLT {:.4f}"}
        specs: {min: 0, max: 110, type: float}
resources:
  ASRL3::INSTR: {device: supply}
"""
OPTIONS = {"resource": "ASRL3::INSTR", "set": "VOLT {value}", "query": "VOLT?", "simulation": "supply.yaml"}


class Supply:
    """A rig whose field is set through SCPI. `lines` is everything that the instrument was sent."""

    def __init__(self, folder):
        (folder / "supply.yaml").write_text(SUPPLY, encoding="ascii")
        field = {"kind": "scpi", "minimum": 1.5, "maximum": 2.7, "slew": 1.0, "gain": 40.0}
        self.rig = rig_for("sim", folder, {"actuators.Efd": field | {"options": OPTIONS | {"timeout": 20}}})
        self.bench = SimulatedBench(self.rig, fast=True)
        self.manager = pyvisa.ResourceManager(f"{folder / 'supply.yaml'}@sim")
        self.lines, self.unplugged = [], lambda: False
        self.local = False
        """As a B&K Precision 9122 does, answer every command with one message until SYST:REM arrives."""
        device, pending = self.manager.visalib.devices["ASRL3::INSTR"], bytearray()
        write = device.write

        def overhear(data):
            if self.unplugged():
                raise OSError("the port is gone")
            pending.extend(data)
            if pending.endswith(b"\n"):
                self.lines.append(pending.decode()[:-1])
                self.local &= self.lines[-1] != "SYST:REM"
                for byte in b"LOCAL?\n" if self.local else pending:
                    write(bytes([byte]))
                pending.clear()
                self.bench.command("Efd", device._properties["voltage"].get_value() / 40)

        device.write = overhear

    def actuator(self, **options):
        changes = {f"actuators.Efd.options.{key}": value for key, value in options.items()}
        return closing(build(self.rig.updated(changes), backend=self.bench)[1]["Efd"])


@pytest.fixture
def supply(tmp_path):
    supply = Supply(tmp_path)
    yield supply
    supply.manager.close()


def test_a_plan_drives_the_field_and_nothing_else_is_sent(supply, tmp_path):
    run = labkit.record(supply.rig, PLAN, tmp_path / "out", backend=supply.bench, fast=True, checks=False)[
        "step"
    ]
    assert run["Efd"][500:] == pytest.approx(2.4 + 0.1 * run.time[500:], abs=0.02)
    assert {line.split()[0] for line in supply.lines} == {"SYST:ERR?", "VOLT?", "VOLT"}
    volts = [float(line.split()[1]) for line in supply.lines if " " in line]
    assert volts[0] == pytest.approx(91.6, abs=0.03)
    assert np.abs(np.diff(volts)).max() <= 40 * 2.0 * 0.05 + 1e-3
    assert supply.bench.commands == pytest.approx(SAFE)


def test_an_instrument_that_is_unplugged_does_not_keep_the_shaft_loaded(supply, tmp_path):
    supply.unplugged = lambda: supply.bench.time > RUN_STARTS + 0.99
    rig = supply.rig.updated({"safe_state.1.timeout": 0.3})
    with pytest.raises(Aborted, match="NOT CONFIRMED"):
        labkit.record(rig, PLAN, tmp_path / "out", backend=supply.bench, fast=True, checks=False)
    campaign = labkit.read(tmp_path / "out")
    assert "ASRL3::INSTR does not answer" in campaign.takes[0].reason
    assert campaign["step"]["Pm"][[900, -1]] == pytest.approx([0.2, 0.0], abs=0.01)
    assert supply.bench.commands == pytest.approx({"Pm": 0.0, "Efd": 2.495})


def test_checking_only_asks(supply):
    assert labkit.check(supply.rig).passed
    assert supply.lines
    assert all(line.endswith("?") for line in supply.lines)


def test_setup_commands_come_first_and_a_check_changes_no_output(supply):
    supply.local = True
    assert 'add options.setup = ["SYST:REM"]' in labkit.check(supply.rig).failures[0].text
    supply.lines.clear()
    assert labkit.check(supply.rig.updated({"actuators.Efd.options.setup": ["SYST:REM"]})).passed
    assert supply.lines[0] == "SYST:REM"
    assert set(supply.lines) == {"SYST:REM", "SYST:ERR?", "VOLT?"}


def test_setup_commands_are_repeated_after_the_instrument_returns_to_local_mode(supply):
    with supply.actuator(setup=["SYST:REM"]) as field:
        field.write(100.0)
        supply.local = True
        with pytest.raises(HardwareError, match="local mode"):
            field.write(102.0)
        supply.lines.clear()
        field.write(104.0)
    assert supply.lines[0] == "SYST:REM"
    assert supply.bench.commands["Efd"] == 2.6


def test_a_refused_setup_command_is_named_and_an_old_error_is_not(supply):
    with supply.actuator(setup=["SYST:REM", "SYST:RME"]) as field:
        assert "refused SYST:RME with '-100" in field.problems()[0]
    with supply.manager.open_resource("ASRL3::INSTR", write_termination="\n") as other:
        other.write("NONSENSE")
    with supply.actuator(setup=["SYST:REM"]) as field:
        assert field.problems() == []


@pytest.mark.parametrize(
    "command",
    ["*RST", "SYST:PRES", "SYST:REM;OUTP 0", "OUTP OFF", ":sour:curr 0", "APPL 0,0", "PV 0", "MODE?"],
)
def test_a_setup_command_that_could_change_the_output_is_refused(supply, command):
    with pytest.raises(InputError, match=r"actuators\.Efd\.options\.setup"):
        supply.actuator(set="PV {value}", setup=[command])
    assert supply.lines == []


def test_each_command_is_sent_as_written(supply):
    with supply.actuator(select="INST:NSEL 2", errors="", set="SOUR:VOLT {value},(@1)", decimals=2) as field:
        for value in (1e-7, -1e-7, np.float32(12.5)):
            field.write(value)
    assert supply.lines[::2] == ["INST:NSEL 2"] * 3
    assert supply.lines[1::2] == ["SOUR:VOLT 0.00,(@1)", "SOUR:VOLT 0.00,(@1)", "SOUR:VOLT 12.50,(@1)"]


def test_a_refused_value_is_an_error_and_the_next_write_works(supply):
    with supply.actuator() as field:
        with pytest.raises(HardwareError, match=r"refused VOLT 200\.0000 with '-100"):
            field.write(200.0)
        with pytest.raises(HardwareError, match="not a number"):
            field.write(float("nan"))
        field.write(100.0)
        assert field.read() == 100.0


def test_an_old_error_is_not_blamed_on_a_write(supply):
    with supply.manager.open_resource("ASRL3::INSTR", write_termination="\n") as other:
        other.write("NONSENSE")
    with supply.actuator() as field:
        field.write(100.0)
    assert supply.bench.commands["Efd"] == 2.5


def test_nothing_is_set_when_the_output_could_not_be_selected(supply):
    with supply.actuator(select="INST:NSEL 9") as field, pytest.raises(HardwareError, match="refused INST"):
        field.write(100.0)
    assert not any(line.startswith("VOLT") for line in supply.lines)


def test_an_answer_may_carry_a_label_and_a_unit(supply):
    with supply.actuator(query="UNIT?", errors="*ESR?") as field:
        assert field.read() == 91.6
    with supply.actuator(query=None) as field:
        assert field.read() is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"query": "MILLI?"}, "answers MILLI? with '91600mV'"),
        ({"query": "OVER?"}, "answers OVER? with '9.91E+37'"),
        ({"query": "MODE?"}, "answers MODE? with 'CV'"),
        ({"query": "WHAT?", "timeout": 0.05}, "does not answer"),
        ({"errors": "MODE?"}, "keeps answering MODE? with 'CV'"),
        ({"resource": "ASRL9::INSTR", "timeout": 0.05}, "ASRL9::INSTR"),
        ({"simulation": "absent.yaml"}, "cannot be simulated from absent.yaml"),
    ],
)
def test_what_cannot_be_understood_is_a_problem(supply, options, words):
    with supply.actuator(**options) as field:
        (problem,) = field.problems()
    assert problem.startswith("actuators.Efd: ")
    assert words in problem


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("set", "VOLT 5"),
        ("set", "VOLT {value};OUTP OFF"),
        ("set", "VOLT {value}\nOUTP OFF"),
        ("set", "VOLT {value}\n"),
        ("set", "VOLT {value} {value.real}"),
        ("set", "VOLT {value:.2f}"),
        ("set", 'DISP:TEXT "{value}'),
        ("set", "VOLT {value} µ"),
        ("set", "VOLT? {value}"),
        ("select", "*RST"),
        ("select", ":syst:pres"),
        ("query", "OUTP OFF"),
        ("errors", "*TST?"),
        ("resource", "ASRL3::INSTR\n"),
    ],
)
def test_text_that_is_not_one_plain_command_never_reaches_the_instrument(supply, key, text):
    with pytest.raises(InputError, match=rf"actuators\.Efd\.options\.{key}"):
        supply.actuator(**{key: text})
    assert supply.lines == []


def test_two_actuators_cannot_set_one_output(supply):
    rig = supply.rig.updated({"actuators.Pm.kind": "scpi", "actuators.Pm.options": OPTIONS})
    assert "name the same output, ASRL3::INSTR VOLT {value}" in labkit.check(rig).failures[0].text


def test_simulated_and_real_parts_are_not_mixed(supply, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvisa", None)  # whatever happens, no port of this PC is opened
    with (
        supply.actuator(simulation=None) as field,
        pytest.raises(HardwareError, match="no limit would watch"),
    ):
        field.open()
    with (
        supply.actuator(simulation=None, unwired=True) as field,
        pytest.raises(HardwareError, match=r"\[visa]"),
    ):
        field.open()
    supply.bench.simulated = False
    with supply.actuator() as field, pytest.raises(HardwareError, match="the machine is real"):
        field.open()


def test_without_a_visa_library_the_message_names_two(supply, monkeypatch):
    for name in ("pyvisa_py", "pyvisa-py"):
        monkeypatch.setitem(sys.modules, name, None)
    with supply.actuator(simulation=None, library="py") as field:
        assert "Install NI-VISA or pyvisa-py" in field.problems()[0]


def test_a_supply_that_runs_from_its_knob_is_sent_nothing(supply, tmp_path):
    rig = supply.rig.updated({"actuators.Efd.options.query": "KNOB?"})
    assert "holds 0.00 pu, but 2.29 is measured" in labkit.check(rig).failures[0].text
    with pytest.raises(HardwareError, match="under remote control"):
        labkit.record(rig, PLAN, tmp_path / "out", backend=supply.bench, fast=True, checks=False)
    assert all(line.endswith("?") for line in supply.lines)


def test_each_instrument_has_a_thread_of_its_own(supply):
    with (
        supply.actuator() as one,
        supply.actuator(select="INST:NSEL 2") as same,
        supply.actuator(resource="ASRL4::INSTR") as other,
    ):
        assert one.connection == same.connection != other.connection


def test_no_error_may_come_without_a_comma(supply):
    with supply.actuator(errors="PLAIN?") as field:
        field.write(100.0)
    assert supply.bench.commands["Efd"] == 2.5


def test_a_serial_port_gets_its_settings(supply):
    settings = {"baud_rate": 4800, "data_bits": 7, "stop_bits": 2, "parity": "even", "handshake": "rts_cts"}
    with supply.actuator(**settings) as field:
        field.open()
        port, constants = field._instrument, pyvisa.constants
        assert (port.baud_rate, port.data_bits, port.stop_bits) == (4800, 7, constants.StopBits.two)
        assert (port.parity, port.flow_control) == (constants.Parity.even, constants.ControlFlow.rts_cts)

import _thread
import json
import sys

import pytest

from labkit import Campaign
from sim_backend import SimulatedBench
from tests.daq.support import enter_plate, hold, make_plan, make_rig

pytestmark = pytest.mark.platform


def test_init_writes_files_that_pass_the_check_and_never_overwrites(cli, tmp_path):
    rig, plan = tmp_path / "my bench" / "rig.toml", tmp_path / "my bench" / "plan.toml"
    assert f'labkit check "{rig}" "{plan}"' in cli("init", rig.parent).out
    report = json.loads(cli("check", rig, plan, "--json").out)
    assert (report["passed"], report["duration"]) == (True, 130)
    rig.unlink()
    assert (cli("init", rig.parent).status, rig.exists()) == (2, False)
    assert cli("init", rig.parent, "--force").status == 0


@pytest.mark.parametrize("kind", ["daqmx", "fpga"])
def test_a_hardware_template_has_no_default_scale_for_the_torque_sensor(cli, tmp_path, kind):
    assert cli("init", tmp_path, "--rig", kind).status == 0
    outcome = cli("check", tmp_path / "rig.toml", "--offline")
    assert outcome.status == 2
    assert "channels.torque.scale is missing" in outcome.out
    enter_plate(tmp_path / "rig.toml")
    for channel, values in (("torque", "0,50"), ("speed", "0,1500")):
        assert (
            cli("calibrate", tmp_path / "rig.toml", channel, "--values", values, "--volts", "0,5").status == 0
        )
    assert cli("check", tmp_path / "rig.toml", "--offline").status == 0


def test_check_exits_with_1_for_the_bench_and_2_for_the_files(cli, files):
    assert cli("check", *files(make_rig({"kind": "railed", "target": "ia"}))).status == 1
    assert cli("check", *files(plan=make_plan(signals={"Pm": hold(5)}))).status == 2


def test_an_aborted_recording_exits_with_1_and_resumes(cli, files, tmp_path):
    plan, folder = make_plan("a", "b"), tmp_path / "campaign"
    paths = files(make_rig({"kind": "overrun", "run": "b", "at": 1}), plan)
    aborted = cli("record", *paths, "-o", folder, "--fast")
    assert aborted.status == 1
    assert "error: Run b was aborted at 1.00 s" in aborted.err
    assert [line.split()[4] for line in aborted.out.splitlines()[1:]] == ["usable", "aborted:"]
    assert cli("record", *files(plan=plan), "-o", folder, "--fast").status == 2
    resumed = cli("record", *paths, "-o", folder, "--fast", "--resume")
    assert (resumed.status, resumed.out.count("usable")) == (0, 2)
    assert "a: recording" not in resumed.err
    assert "Every run is already complete" in cli("record", *paths, "-o", folder, "--resume").out


def test_a_poor_run_comes_with_the_command_that_repeats_it(cli, files, tmp_path):
    paths = files(plan=make_plan("a", "b", duration=0.5, signals={"Pm": hold(0.4)}))
    first = cli("record", *paths, "-o", tmp_path / "c", "--fast")
    assert first.out.endswith("--repeat a,b\n")
    assert cli("record", *paths, "-o", tmp_path / "c", "--fast", "--repeat", "a,b").status == 0
    assert len(Campaign.open(tmp_path / "c").takes) == 4


@pytest.mark.parametrize("terminal", [False, True])
def test_prompts_reach_the_terminal_as_plain_text(cli, files, tmp_path, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    rig = make_rig(
        changes={"actuators.Pm.kind": "person", "actuators.Pm.options.instruction": "[red]Knob[/]"}
    )
    outcome = cli("record", *files(rig), "-o", tmp_path / "c", "--fast")
    assert outcome.status == 0
    assert "Set Pm to 0.400 ± 0.05 pu (2600 W). [red]Knob[/]" in outcome.err


def test_the_folder_of_init_can_be_checked_as_it_is(cli, tmp_path):
    cli("init", tmp_path)
    outcome = cli("check", tmp_path, "--offline")
    assert outcome.status == 0
    assert "PASS  rehearsal" in outcome.out


def test_the_folder_of_init_stands_for_its_files_in_every_command(cli, files, tmp_path):
    rig, _ = files()
    assert cli("calibrate", tmp_path, "speed", "--values", "0,3000", "--volts", "0,10").status == 0
    assert "scale = 300.0" in rig.read_text(encoding="utf-8")
    files()
    assert cli("record", tmp_path, "-o", tmp_path / "campaign", "--fast").status == 0
    assert (tmp_path / "campaign" / "a.csv").exists()
    assert "Name the plan file" in cli("record", rig, "-o", tmp_path / "other").err


def test_a_plan_in_the_place_of_the_rig_is_called_that(cli, files):
    outcome = cli("check", *reversed(files()))
    assert "plan.toml is a plan, not a rig. Name the rig first" in outcome.out
    assert "rig.toml is a rig, not a plan" in outcome.out


def test_a_stop_that_was_asked_for_is_not_printed_as_an_error(cli, files, tmp_path, monkeypatch):
    monkeypatch.setattr(SimulatedBench, "cue", lambda *_: _thread.interrupt_main())
    outcome = cli("record", *files(plan=make_plan(duration=3600)), "-o", tmp_path / "out", "--fast")
    assert outcome.status == 1
    assert "Ctrl-C was pressed" in outcome.err
    assert "carry on with --resume" in outcome.err
    assert "error" not in outcome.err.replace(str(tmp_path), "")

"""Recording from the GUI, on the simulated bench."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QGuiApplication
from PySide6.QtWidgets import QFileDialog, QMessageBox

from labkit import Campaign
from labkit._files import read_replaceable
from labkit.gui.run._strips import Strips
from tests.gui.person import FOR_EVER, PATIENCE, steps, write_files

SAG = {"backend.options.faults": [{"kind": "sag", "run": "one", "at": 1.0, "depth": 0.6}]}


def takes(user):
    return [(take.name, take.outcome) for take in Campaign.open(user.session.folder).takes]


def hands(**options):
    return {f"actuators.{name}.kind": "person" for name in ("Pm", "Efd")} | {"actuators.Pm.options": options}


@pytest.mark.platform
def test_with_no_files_it_watches_the_simulated_bench_and_writes_nothing(user):
    user.window.open()
    readouts = {name: strip.readout for name, strip in user.run.scope.strips.strips.items()}
    assert list(readouts) == ["Pm", "Efd", "Vt", "P", "Q"]
    assert list(user.run.campaign.rows) == ["local-1", "local-2", "local-3", "tune", "test"]
    assert user.window.simulated.isVisible()
    assert "SIMULATED" in user.window.windowTitle()

    user.until(lambda: len(user.run.waveforms.traces["va"].y_values) and user.run.pq.point.at is not None)
    user.until(lambda: user.run.scope.strips.strips["Efd"].readout.value > 0)
    volts, unit = user.run.scope.strips.strips["Efd"].readout.text.split()
    assert (float(volts), unit) == (pytest.approx(2.29 * 40, abs=1), "V")
    peak = user.run.waveforms.traces["va"].y_values.max()
    assert peak == pytest.approx(user.bench.status.measured["Vt"] * 380 * np.sqrt(2 / 3), rel=0.03)

    user.click("pu")
    value, unit = user.run.scope.strips.strips["Efd"].readout.text.split()
    assert (float(value), unit) == (pytest.approx(2.29, abs=0.02), "pu")
    user.click("kW, V")
    assert not user.session.folder.exists()


def test_another_rig_starts_with_empty_plots(user):
    user.open(rig={"name": "first"})
    user.until(lambda: user.run.pq.point.at is not None)
    user.click("Identify")  # where samples arrive and are not drawn
    end = user.run.envelope.end
    user.until(lambda: user.run.envelope.end > end)
    user.open(rig={"name": "second"})
    for _ in range(6):
        user.run.draw()
    assert (len(user.run.waveforms.traces["va"].y_values), user.run.pq.point.at) == (0, None)


@pytest.mark.platform
def test_record_stop_resume_and_repeat(user):
    user.open(steps("one"), steps("two", FOR_EVER))
    user.type(user.run.log.entry, "before the start", enter=True)
    user.start("two")
    user.type(user.run.log.entry, "the brushes spark", enter=True)
    user.until(lambda: user.run.campaign.rows["one"].verdict.text().startswith("Usable"))
    user.until(lambda: "left" in user.run.campaign.rows["two"].verdict.text())
    user.click(user.window.stop_button)
    assert "STOP was pressed" in user.ending()
    assert "is in its safe state" in user.notices
    assert takes(user) == [("one", "complete"), ("two", "stopped")]
    assert Campaign.open(user.session.folder)["two"]["Pm"][-1] == pytest.approx(0, abs=0.06)
    assert user.run.campaign.record.text() == "Resume: 1 run left"
    assert user.run.pq.covered

    user.click("Set up")
    editor = user.window.setup.editor
    editor.go(user.session.plan, ("runs", 1))
    user.type(editor.form.editors["runs", 1, "duration"], "4")
    user.click("Run")
    assert "The plan is complete" in user.record()
    assert "The plan is complete" in user.record(user.run.campaign.rows["one"].repeat)
    user.type(user.run.log.entry, "afterwards", enter=True)

    assert takes(user)[2:] == [("two", "complete"), ("one", "complete")]
    notes = [note.text for note in Campaign.open(user.session.folder).manifest.notes if not note.automatic]
    assert notes == ["before the start", "the brushes spark", "afterwards"]
    user.click("Identify a model")
    user.finish_job()
    assert user.window.identify.isVisible()
    assert [source.name for source in user.window.identify.sources.sources] == ["one", "two"]


def test_the_wait_for_steady_state_is_explained_and_can_be_ended(user):
    user.open(steps("one"))
    user.session.plan.set(("settle",), {"band": 1e-9, "timeout": FOR_EVER})
    user.click(user.run.campaign.record)
    row = user.run.campaign.rows["one"]
    user.until(lambda: "It must stay within 1e-09 pu" in row.verdict.text())
    assert "of 20000 s" in row.verdict.text()
    user.click(row.start_now)
    assert "The plan has ended" in user.ending()
    assert "not settled" in Campaign.open(user.session.folder).takes[0].summary


def test_manual_control_moves_records_and_ends_in_the_safe_state(user):
    user.open()
    user.click("Manual control")
    card = user.run.manual
    user.until(card.isEnabled)
    assert user.window.stop_button.property("look") == "stop-armed"
    entry = card.rows["Pm"].entry
    user.type(entry, "99", enter=True)
    user.until(lambda: "Pm was not moved" in user.notices)
    assert "99000 W, against 0 W to 6500 W" in user.notices
    user.type(card.name, "by-hand")
    user.click(card.record)
    user.until(lambda: card.record.text().startswith("End run"))
    user.type(entry, "1.3", enter=True)  # kW, of 6.5 kVA
    user.until(lambda: user.bench.status.measured["Pm"] == pytest.approx(0.2, abs=0.005))
    user.click(card.record)
    user.until(lambda: "by-hand" in user.run.campaign.rows)
    user.click(card.finish)
    assert user.ending().startswith("Manual control has ended. The machine is in its safe state")
    assert takes(user) == [("by-hand", "complete")]
    assert Campaign.open(user.session.folder)["by-hand"]["Pm"][[0, -1]] == pytest.approx([0, 0.2], abs=0.03)
    assert not card.isVisible()
    assert user.run.campaign.record.text() == "Record the plan"


def test_manual_control_prompts_a_person_and_says_which_move_waits(user):
    stuck = {"backend.options.faults": [{"kind": "stuck_actuator", "target": "Efd"}]}
    knob = {"actuators.Efd.kind": "person", "actuators.Efd.options": {"timeout": FOR_EVER}}
    user.open(rig=stuck | knob | {"backend.options.Efd": 1.6, "safe_state.1.value": 1.6})
    user.click("Manual control")
    card, prompts = user.run.manual, user.run.prompts
    user.until(card.isEnabled)
    assert not prompts.isVisible()
    user.type(card.rows["Efd"].entry, "110", enter=True)
    user.type(card.rows["Pm"].entry, "3", enter=True)
    user.until(lambda: prompts.isVisible() and prompts.orders == ["▲ Raise Efd to 110.0 V"])
    user.until(lambda: card.held.text().startswith("Pm is held until the field is up"))
    assert user.bench.status.measured["Pm"] == pytest.approx(0, abs=0.01)
    assert user.run.scope.height() > prompts.height()
    user.click(card.finish)
    assert "is in its safe state" in user.ending()


def test_the_list_of_runs_scrolls_to_the_one_that_is_recorded(user):
    user.open(*(steps(f"run-{number}", 0.2) for number in range(11)), steps("last", FOR_EVER))
    user.session.plan.set(("settle",), {"move": 0.1, "window": 0.0})
    user.start("last")
    user.until(lambda: not user.run.campaign.rows["last"].visibleRegion().isEmpty())
    assert user.run.campaign.rows["run-0"].visibleRegion().isEmpty()


def test_a_poor_run_is_given_its_verdict(user):
    user.open(
        {"name": "flat", "role": "local", "duration": 3.0, "signals": {"Pm": {"kind": "hold", "value": 0}}}
    )
    user.record()
    assert user.run.campaign.rows["flat"].verdict.text().startswith("Not usable: too little excitation")


@pytest.mark.parametrize("focus", ["note", "another page"])
def test_escape_stops_wherever_the_focus_is(user, focus):
    user.open(steps("one", FOR_EVER))
    user.start("one")
    widget = user.run.log.entry
    if focus == "another page":
        user.click("Set up")
        widget = user.window.setup.editor.outlines[0].tree
        assert not user.window.setup.editor.form.widget().isEnabled()
    user.press(widget, Qt.Key.Key_Escape)
    assert "Esc was pressed" in user.ending()
    assert takes(user) == [("one", "stopped")]


@pytest.mark.parametrize("kind", ["menu", "list", "dialog"])
def test_escape_closes_what_is_open_and_only_the_next_one_stops(user, kind):
    user.open(steps("one", FOR_EVER))
    user.start("one")
    if kind == "menu":
        (opened := user.run.scope.signals.menu()).popup(user.window.pos())
    elif kind == "list":
        user.click("Identify")
        user.window.identify.method.method.showPopup()
        opened = user.window.identify.method.method.view()
    else:
        user.pick(user.run.scope.model, "Load a model…")
        opened = user.dialog(QFileDialog)
        assert not opened.isModal()
    assert opened.isVisible()
    user.press(opened, Qt.Key.Key_Escape)
    assert not opened.isVisible()
    later = user.bench.status.time + 5
    user.until(lambda: user.bench.status.time > later or not user.is_recording("one"))
    assert user.is_recording("one")
    user.press(user.window, Qt.Key.Key_Escape)
    assert "Esc was pressed" in user.ending()


def test_a_warning_of_the_file_dialog_does_not_shut_out_stop(user):
    user.open(steps("one", FOR_EVER))
    user.start("one")
    user.pick(user.run.scope.model, "Load a model…")
    modal, timer = [], QTimer()

    def dismiss():
        for warning in user.window.findChildren(QMessageBox):
            if warning.isVisible():
                modal.append(QGuiApplication.modalWindow())
                warning.accept()

    timer.timeout.connect(dismiss)
    timer.start(20)
    user.choose_file(user.folder / "absent.json")  # returns once the warning is gone
    timer.stop()
    assert modal == [None]


def test_stop_with_nothing_to_stop_says_so(user):
    user.open()
    user.click(user.window.stop_button)
    assert "nothing to stop" in user.notices


@pytest.mark.platform
def test_a_limit_aborts_while_the_window_is_frozen(user):
    user.open(steps("one", 30.0), rig=SAG)
    user.click(user.run.campaign.record)
    manifest, deadline = user.session.folder / "campaign.json", time.monotonic() + PATIENCE
    while not (manifest.exists() and "Run one was aborted" in read_replaceable(manifest)):  # handles no event
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert "abort limit" in user.ending()
    assert takes(user) == [("one", "aborted")]
    assert user.run.scope.pause.isChecked()


def test_a_crashing_plot_costs_no_sample(user, qtbot, monkeypatch):
    user.open(steps("one"))
    with monkeypatch.context() as patch, qtbot.captureExceptions() as raised:
        patch.setattr(Strips, "draw", lambda *_: 1 / 0)
        user.until(lambda: raised)
        assert "The plan is complete" in user.record()
    assert len(Campaign.open(user.session.folder)["one"]) == 4000


def test_a_safe_state_that_is_not_confirmed_is_shouted(user):
    user.open(
        steps("one"),
        rig={"backend.options.faults": [{"kind": "stuck_actuator", "target": "Pm", "run": "one"}]},
    )
    user.record()
    assert "NOT CONFIRMED" in user.session.notices.texts["danger"]
    assert user.bench.unsafe


def test_a_plan_that_is_refused_touches_nothing_and_keeps_the_note(user):
    user.open(steps("one", high=1.4))
    user.type(user.run.log.entry, "keep me", enter=True)
    assert "Nothing was recorded or touched" in user.record()
    assert not user.session.folder.exists()
    user.session.plan.set(("runs", 0, "signals", "Pm", "high"), 0.3)
    user.window.setup.checks.check.click()
    assert not user.notices
    user.record()
    assert "keep me" in Campaign.open(user.session.folder).notes


def test_a_real_bench_asks_before_it_moves(user, monkeypatch):
    user.open()
    monkeypatch.setattr(type(user.session), "simulated", False)
    user.click(user.run.campaign.record)
    assert "take over Pm and Efd" in user.dialog(QMessageBox).text()
    user.click("Cancel", user.dialog(QMessageBox))
    assert user.bench.mode == "watching"


def test_a_hand_turned_rig_is_prompted(user):
    stuck = {"backend.options.faults": [{"kind": "stuck_actuator", "target": "Pm"}]}
    hold = {
        "name": "one",
        "role": "local",
        "duration": 4.0,
        "signals": {"Pm": {"kind": "hold", "value": 0.4}},
    }
    user.open(hold, rig=stuck | hands(timeout=FOR_EVER))
    user.click(user.run.campaign.record)
    prompts = user.run.prompts
    user.until(lambda: "▲ Raise Pm to 2.60 kW" in prompts.orders)  # 0.4 of 6.5 kVA
    areas = [
        card.width() * card.height() for card in (prompts, user.run.scope, user.run.campaign, user.run.pq)
    ]
    assert areas[0] == max(areas)
    for _ in range(2):  # a second press must not cut short the wait for the person
        user.click(user.window.stop_button)
    assert "is in its safe state" in user.ending()
    assert not prompts.isVisible()


def test_the_wait_for_a_hand_that_cannot_reach_the_safe_state_can_be_ended(user):
    stuck = {"backend.options.faults": [{"kind": "stuck_actuator", "target": "Pm", "run": "one"}]}
    user.open(steps("one", FOR_EVER), rig=stuck | hands(timeout=FOR_EVER))
    user.start("one")
    user.click(user.window.stop_button)
    user.until(lambda: "▼ Lower Pm to 0.00 kW NOW" in user.run.prompts.orders)
    user.click("It cannot be reached: wait no longer")
    assert "NOT CONFIRMED" in user.ending()


@pytest.mark.platform
def test_the_loss_of_the_recorder_is_shouted_and_the_campaign_resumes(user):
    user.open(steps("one", FOR_EVER))
    user.start("one")
    user.until(lambda: (user.session.folder / "one.csv").exists())
    os.kill(user.bench.remote.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    assert "NOT CONFIRMED" in user.ending()
    assert user.run.campaign.rows["one"].verdict.text().startswith("Interrupted")
    assert user.run.campaign.record.text() == "Resume: 1 run left"


@pytest.mark.platform
def test_closing_the_window_goes_through_the_safe_state(newcomer):
    newcomer.open(steps("one", FOR_EVER))
    newcomer.start("one")
    newcomer.window.close()
    assert newcomer.window.isVisible()
    newcomer.until(lambda: not newcomer.window.isVisible())
    ending = Campaign.open(newcomer.session.folder).manifest.sittings[-1].ending
    assert "the GUI was closed" in ending
    assert "is in its safe state" in ending
    assert newcomer.bench.remote.pid is None


DRIVER = """
import os, signal, sys
from PySide6.QtCore import QSettings, QTimer
from PySide6.QtWidgets import QApplication
from labkit.cli import main

def tick():
    window = next(each for each in application.topLevelWidgets() if hasattr(each, "session"))
    bench = window.session.bench
    if bench.mode == "watching":
        window.run.campaign.fast.setChecked(True)
        window.run.campaign.record.click()
    elif bench.status.state == "recording":
        timer.stop()
        os._exit(9) if sys.argv[1] == "crash" else signal.raise_signal(signal.SIGINT)

QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, ".")
application, timer = QApplication([]), QTimer(interval=50)
timer.timeout.connect(tick)
timer.start()
main(["gui", "rig.toml", "plan.toml"])
"""


@pytest.mark.parametrize(("end", "status", "reason"), [("crash", 9, "was lost"), ("Ctrl-C", 0, "was closed")])
@pytest.mark.platform
def test_the_command_leaves_the_machine_safe_however_it_ends(tmp_path, end, status, reason):
    write_files(tmp_path, [steps("one", FOR_EVER)], None)
    # The bench's process shares the pipes, so this also waits for it.
    done = subprocess.run(
        [sys.executable, "-c", DRIVER, end], cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE
    )
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    campaign = Campaign.open(next(tmp_path.glob("simulated-*")))
    assert f"the GUI {reason}" in campaign.takes[0].reason
    assert "is in its safe state" in campaign.manifest.sittings[-1].ending
    assert campaign["one"]["Pm"][-1] == pytest.approx(0, abs=0.06)

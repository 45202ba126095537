"""The GUI shows what is true now, and loses nothing without a way back."""

import numpy as np
import pytest
from PySide6.QtWidgets import QMessageBox

import labkit
from labkit.gui._bench_tasks import CELL
from tests.gui.person import FOR_EVER, steps


def test_identify_and_the_campaign_follow_a_repeated_run(user):
    user.open(steps("one"), steps("two"))
    user.record()
    user.click("Identify a model")
    user.finish_job()
    runs = user.window.identify.sources
    runs.sources[0].end = runs.sources[1].end = 3.0
    user.session.plan.set(("runs", 0, "duration"), 6.0)
    user.click("Run")
    row = user.run.campaign.rows["one"]
    assert row.about.text() == " local · 0:04"  # as recorded, not as now planned
    user.record(row.repeat)
    user.finish_job()
    assert [(run.name, round(run.whole[1]), run.end) for run in runs.sources] == [
        ("one", 6, None),
        ("two", 4, 3.0),
    ]

    user.session.plan.set(("runs", 0, "duration"), FOR_EVER)
    user.click(user.run.campaign.rows["one"].repeat)
    user.until(lambda: user.is_recording("one"))
    user.click(user.window.stop_button)
    user.ending()
    assert user.run.campaign.rows["one"].verdict.text().startswith("Stopped")
    assert user.run.campaign.record.text() == "Resume: 1 run left"
    user.session.plan.set(("runs", 0, "duration"), 6.0)
    words = user.run.campaign.rows["one"].verdict.text()
    assert words.startswith("Usable")
    assert "This is take 2; the repeat was not used (stopped" in words


def test_resume_records_changed_runs_after_confirmation(user):
    user.open(steps("one"), steps("two"))
    user.record()
    card = user.run.campaign
    for index in range(2):
        user.session.plan.set(("runs", index, "duration"), 5.0)
    assert card.rows["one"].verdict.text().startswith("Outdated: duration changed")
    assert card.record.text() == "Resume: 2 runs left"
    user.click(card.record)
    dialog = user.dialog(QMessageBox)
    assert "The plan has changed one and two" in dialog.text()
    user.click("Start", dialog)
    assert "The plan is complete" in user.ending()
    assert [(take.number, take.seconds) for take in card.campaign.best.values()] == [(2, 5.0), (2, 5.0)]
    assert card.record.text() == "Identify a model"


def test_identify_leaves_out_listed_run_once_it_is_outdated(user):
    user.open(steps("one"), steps("two"))
    user.record()
    user.click("Identify a model")
    user.finish_job()
    for index in range(2):
        user.session.plan.set(("runs", index, "duration"), FOR_EVER)
    user.click("Run")
    user.click(user.run.campaign.rows["one"].repeat)
    user.click("Start", user.dialog(QMessageBox))
    user.until(lambda: user.is_recording("one"))
    user.click(user.window.stop_button)
    user.ending()
    user.finish_job()
    sources = user.window.identify.sources.sources
    assert [(source.name, source.take, source.role) for source in sources] == [
        ("one", 2, None),
        ("two", 1, None),
    ]


def test_a_campaign_of_another_rig_and_plan_is_shown_as_it_was_recorded(user, campaign):
    user.open(steps("other"), rig={"nameplate.apparent_power": 13_000})  # twice the campaign's
    user.session.use_folder(campaign.folder)
    card = user.run.campaign
    assert card.rows["tune"].about.text() == " tune · 0:40"
    assert not card.rows["tune"].repeat.isVisible()
    assert "another nameplate: apparent power" in card.remark.text()
    user.until(lambda: user.run.pq.covered)
    highest = max(run["P"].max() for run in campaign.runs)
    assert max(p for p, _ in user.run.pq.covered) * CELL == pytest.approx(highest / 2, abs=CELL)


def test_simulated_signals_do_not_outlast_their_rig(user):
    user.open()
    user.until(lambda: user.run.pq.point.at is not None)
    user.click("Set up")
    user.pick(user.buttons("New", user.window.setup.editor.outlines[0])[0], "NI-DAQmx bench")
    assert not user.window.simulated.isVisible()
    assert (user.run.scope.strips.strips, user.run.waveforms.traces, user.run.pq.point.at) == ({}, {}, None)


def test_a_cancelled_close_connects_again(user):
    user.open(steps("one", FOR_EVER))
    user.session.plan.set(("name",), "edited")
    user.start("one")
    user.window.close()
    user.ending()
    user.click("Cancel", user.dialog(QMessageBox))
    assert (user.window.isVisible(), user.bench.mode) == (True, "watching")


def test_saving_keeps_the_checks_and_brings_the_campaign_beside_the_plan(user):
    user.open()
    user.click("Set up")
    checks = user.window.setup.checks
    user.session.rig.set(("name",), "edited")
    user.click(checks.check)
    user.until(lambda: user.bench.free)
    user.session.save(user.session.rig)
    user.session.save(user.session.plan, ask=True)
    (user.folder / "other").mkdir()
    user.choose_file(user.folder / "other" / "plan.toml")
    assert "passed" in checks.summary.text()
    assert user.session.folder.parent == user.folder / "other"

    user.session.use_folder(user.folder / "mine")
    user.session.save(user.session.plan)
    assert user.session.folder == user.folder / "mine"
    user.session.rig.set(("name",), "again")
    assert checks.summary.text() == "Not checked"


def test_a_removed_run_of_the_plan_comes_back(user):
    user.open(steps("one"), steps("two"))
    user.click("Set up")
    editor, plan = user.window.setup.editor, user.session.plan
    before = plan.value
    editor.go(plan, ("runs",))
    assert not editor.undo.isEnabled()
    user.reads()
    user.click(user.buttons("Remove", editor.form)[0])
    editor.go(plan, ("runs", 0))
    user.type(editor.form.editors["runs", 0, "duration"], "123")
    user.click(editor.undo)
    assert [(run.name, run.duration) for run in plan.value.runs] == [("two", 4.0)]
    user.click(editor.undo)
    assert (plan.value, plan.edited) == (before, False)


def test_a_removed_run_of_the_fit_comes_back_with_its_range(user):
    for name in "ab":
        labkit.data.write_csv(
            labkit.Recording.from_arrays({"u": np.arange(99.0)}, rate=10), user.folder / f"{name}.csv"
        )
    user.drop(user.folder / "a.csv", user.folder / "b.csv")
    page = user.window.identify
    user.type(page.cut.start, "2")
    for caption, left in (("Remove", 1), ("Clear all", 0)):
        page.sources.table.setCurrentItem(page.sources.table.topLevelItem(1))
        user.click(caption, page.sources)
        assert len(page.sources.sources) == left
        user.click("Undo", user.session.notices)
        assert [(run.name, run.start) for run in page.sources.sources] == [("a.csv", None), ("b.csv", 2.0)]

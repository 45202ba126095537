"""The forms, the preview, the checks and the tare."""

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QTextDocument
from PySide6.QtWidgets import QCheckBox, QFileDialog, QLabel, QMessageBox, QWidget

import labkit
from labkit import Plan, Rig
from labkit.daq.config._init import rig_text
from labkit.gui._charts import Axis, PlotLine
from labkit.gui._fields import children, value_at, walk
from labkit.gui._theme import THEMES, colour
from tests.gui.person import discard, new_window, steps

MARKUP = "<h1>A&amp;B</h1><img src=x>"


@pytest.fixture
def editor(user):
    """The Set up page, on the files that `labkit init` writes."""
    user.click("Set up")
    for draft, path in zip((user.session.rig, user.session.plan), labkit.init(user.folder), strict=True):
        user.session.open(draft, path)
    return user.window.setup.editor


def enter(user, draft, key, text):
    editor = user.window.setup.editor
    editor.go(draft, key)
    user.type(editor.form.editors[key], text)
    return editor.form.errors[key].text()


@pytest.mark.parametrize("kind", ["sim", "daqmx", "fpga"])
def test_every_key_has_a_field_that_gives_its_value_back(user, editor, kind):
    user.session.rig.start(rig_text(kind))
    for table in {"machine", "regulator"} - user.session.rig.table.keys():
        editor.go(user.session.rig, (table,))
        user.click("Add", editor.form)  # an optional table has no fields until then
    for draft in (user.session.rig, user.session.plan):
        shown = set()
        for field in walk(draft.root, draft.table):
            assert field.shape != "unknown"
            if field.nested and len(field.key) < 3 and field.key not in shown:
                editor.go(draft, field.key)
                shown |= set(editor.form.errors)
            elif not field.nested and field.shape != "flag":
                value = value_at(draft.table, field.key)
                assert field.key in shown
                assert field.read(field.show(value)) == value


def test_units_and_errors_stand_beside_the_field(user, editor):
    rig, plan = user.session.rig, user.session.plan
    assert "greater than 0" in enter(user, rig, ("nameplate", "apparent_power"), "-3")
    assert "VA" in user.reads(editor.form).splitlines()
    assert rig.value is None
    assert "number" in enter(user, rig, ("nameplate", "apparent_power"), "3,8")
    assert "missing" in enter(user, rig, ("nameplate", "apparent_power"), "")
    assert "number" in enter(user, rig, ("nameplate", "apparent_power"), "15 kW")
    for text, value in (("3.8e3", 3800), ("15 kVA", 15_000), ("1.234567 MVA", 1_234_567)):
        assert enter(user, rig, ("nameplate", "apparent_power"), text) == ""
        assert rig.value.nameplate.apparent_power == value

    assert enter(user, rig, ("backend", "options", "seed"), "-1")
    assert enter(user, rig, ("backend", "options", "seed"), "3") == ""
    assert enter(user, plan, ("runs", 1, "signals", "Pm", "hold"), "1,5")
    assert enter(user, plan, ("runs", 1, "signals", "Pm", "hold"), "1, 5") == ""
    enter(user, plan, ("runs", 1, "signals", "Pm", "low"), "0.9")
    assert "must be below high" in editor.form.errors["runs", 1, "signals", "Pm"].text()

    user.run.campaign.record.click()
    assert "The plan has errors" in user.notices
    assert user.bench.mode == "idle"


def test_entries_are_added_changed_and_saved_with_the_comments(user, editor):
    rig, plan = user.session.rig, user.session.plan
    editor.go(plan, ("runs",))
    user.click("Add", editor.form)
    assert editor.key == ("runs", 5)
    editor.form.editors["runs", 5, "signals", "Efd", "kind"].setCurrentText("ramp")
    assert "missing" in editor.form.errors["runs", 5, "signals", "Efd", "start"].text()
    for key, text in (("start", "2"), ("end", "2.5")):
        enter(user, plan, ("runs", 5, "signals", "Efd", key), text)
    editor.go(plan, ("runs",))
    user.reads()
    user.click(user.buttons("Move up", editor.form)[-1])
    user.reads()
    user.click(user.buttons("Remove", editor.form)[0])

    editor.go(rig, ("limits",))
    editor.form.editors["limits",].setCurrentText("Q")
    user.click("Add", editor.form)
    enter(user, rig, ("limits", "Q", "abort_above"), "1.1")
    editor.go(rig, ("actuators", "Pm"))
    editor.form.editors["actuators", "Pm", "kind"].setCurrentText("person")
    enter(user, rig, ("actuators", "Pm", "options", "instruction"), "Left knob")

    for outline in editor.outlines:
        user.pick(outline.save, "Save")
    assert Plan.load(plan.path).model_dump() == plan.value.model_dump()
    assert [run.name for run in plan.value.runs] == ["local-2", "local-3", "tune", "run-6", "test"]
    assert plan.value.runs[3].signals["Efd"].end == 2.5
    saved = Rig.load(rig.path)
    assert (saved.limits["Q"].abort_above, saved.actuators["Pm"].options) == (
        1.1,
        {"instruction": "Left knob"},
    )
    assert "Zero field is NOT safe" in rig.path.read_text()
    assert (rig.edited, plan.edited) == (False, False)


def test_a_wrong_file_opens_at_its_fault(user):
    path = user.folder / "rig.toml"
    path.write_text(rig_text("sim").replace("poles = 4", "poles = 4\nfrequncy = 60"))
    user.window.open(path)
    editor = user.window.setup.editor
    assert "Did you mean 'frequency'" in user.reads(editor.form)
    assert user.bench.mode == "idle"
    user.click("Remove this unknown key")
    assert user.session.rig.value


def test_a_broken_rig_file_is_never_replaced_by_the_simulator(user):
    (user.folder / "rig.toml").write_text("name = ")
    user.window.open(user.folder / "rig.toml")
    assert "not valid TOML" in user.notices
    assert (user.session.rig.value, user.window.simulated.isVisible()) == (None, False)


@pytest.mark.parametrize("text", ["runs = 3", "runs = [1, [2]]", "settle = 1\n[[runs]]\nsignals = {Pm = 2}"])
def test_a_misshapen_plan_has_forms(user, editor, text):
    plan = user.session.plan
    plan.start(text)
    for section in children(plan.root, plan.table):
        for field in (section, *(children(section, plan.table) if section.nested else ())):
            editor.go(plan, field.key)
    assert plan.problems


def test_a_plan_is_not_taken_for_a_rig(user, editor):
    user.session.open(user.session.rig, user.folder / "plan.toml")
    assert "is not a rig file" in user.notices
    assert user.session.rig.path.name == "rig.toml"


def test_changes_are_not_lost_without_a_question(user, editor):
    enter(user, user.session.rig, ("name",), "Bay 2")
    user.window.close()
    user.click("Cancel", user.dialog(QMessageBox))
    assert user.window.isVisible()
    user.pick(editor.outlines[0].save, "Save as…")
    assert user.dialog(QFileDialog).defaultSuffix() == "toml"
    user.choose_file(user.folder / "bay")
    assert Rig.load(user.folder / "bay.toml").name == "Bay 2"


@pytest.mark.platform
def test_a_file_is_replaced_only_when_asked(user, editor):
    other = user.folder / "other.toml"
    (user.folder / "old").mkdir()
    for path in (other, user.folder / "old" / "other.toml"):
        path.write_text("precious")
    user.session.memory.setValue("folder", str(user.folder / "old"))
    for answer in ("Cancel", "Replace"):
        assert other.read_text() == "precious"
        user.pick(editor.outlines[0].save, "Save as…")
        user.choose_file(other)
        user.click(answer, user.dialog(QMessageBox))
    assert Rig.load(other).name == user.session.rig.value.name
    assert (user.folder / "old" / "other.toml").read_text() == "precious"


def test_the_preview_follows_the_form(user, editor):
    preview = user.window.setup.preview
    enter(user, user.session.plan, ("runs", 0, "duration"), "50")
    user.until(lambda: preview.length.text() == "5 runs, 2:40 to record")
    (trace,) = (item for item in preview.charts.views[1].addedItems if isinstance(item, PlotLine))
    assert (trace.x_values.max(), np.ptp(trace.y_values)) == pytest.approx((160, 0.8), abs=0.1)


@pytest.mark.parametrize(("low", "high", "factor"), [(-60, 0, 1), (1.03, 1.17, 380), (-0.013, 0.011, 6.5)])
def test_grid_lines_meet_the_numbers(qapp, low, high, factor):
    axis = Axis("left")
    axis.show_in(factor, "V")
    axis.setRange(low, high)
    ((_, numbers),) = axis.tickValues(low, high, 100)
    assert axis.lines() == pytest.approx([value for value in numbers if value <= high])
    assert axis.lines()


def test_the_checks_list_what_passes_and_what_fails(user):
    user.open(steps("one"), rig={"backend.options.faults": [{"kind": "railed", "target": "ib"}]})
    user.click("Set up")
    checks = user.window.setup.checks
    user.click(checks.check)
    user.until(lambda: user.bench.free)
    assert "failed" in checks.summary.text()
    first, topic, words = user.reads(checks.list).splitlines()[:3]
    assert ("FAIL" in first, topic, "ib" in words) == (True, "Wiring", True)
    assert "PASS" in user.reads(checks.list)


def test_tare_writes_the_offsets(user):
    user.open(rig={"backend.options.running": False, "backend.options.offsets": {"torque": 0.04}})
    user.click("Set up")
    user.click("Tare…")
    user.press(user.dialog(), Qt.Key.Key_Return)
    user.until(lambda: user.bench.free)
    assert Rig.load(user.folder / "rig.toml").channels["torque"].offset == pytest.approx(0.04, abs=0.002)
    assert user.session.rig.value.channels["torque"].offset == pytest.approx(0.04, abs=0.002)


def test_a_tare_far_from_zero_names_the_box_that_allows_it(user):
    user.open(rig={"backend.options.running": False, "backend.options.offsets": {"torque": 2.0}})
    user.click("Set up")
    for force in (False, True):
        user.click("Tare…")
        box = user.dialog().findChildren(QCheckBox)[-1]
        caption = box.text()
        box.setChecked(force)
        user.click("Tare", user.dialog())
        user.until(lambda: user.bench.free)
        assert (f"“{caption}”" in user.reads(user.window.setup.checks)) != force
    assert user.session.rig.value.channels["torque"].offset == pytest.approx(2.0, abs=0.01)


def test_no_label_or_tooltip_takes_a_users_text_for_markup(user, editor):
    enter(user, user.session.rig, ("name",), MARKUP)
    enter(user, user.session.plan, ("runs", 0, "name"), MARKUP)
    user.session.notices.error(MARKUP)
    labels = [label for label in user.window.findChildren(QLabel) if MARKUP in label.text()]
    assert len(labels) >= 4
    assert {label.textFormat() for label in labels} == {Qt.TextFormat.PlainText}
    tips = [each.toolTip() for each in user.window.findChildren(QWidget) if "img" in each.toolTip()]
    assert tips
    for tip in tips:
        document = QTextDocument()
        document.setHtml(tip)
        assert MARKUP in document.toPlainText()


@pytest.mark.platform
def test_the_theme_the_layout_and_recent_files_are_remembered(newcomer):
    window, (rig, _) = newcomer.window, labkit.init(newcomer.folder)
    newcomer.session.open(newcomer.session.rig, rig)
    window.use_theme("light")
    splitter = window.setup.editor.card.parent()
    splitter.setSizes([300, 600, 400])
    state = splitter.saveState()
    window.close()
    window.use_theme("dark")
    newcomer.session.memory.setValue("theme", "light")

    again = new_window(newcomer.folder)
    assert colour("surface").name() == THEMES["light"].surface
    assert again.session.recent("rig") == [rig]
    assert again.setup.editor.card.parent().saveState() == state
    discard(again)


@pytest.mark.platform
def test_every_page_fits_a_small_screen(fonts, user, editor):
    smallest = user.window.minimumSizeHint()
    assert (smallest.width() <= 1366, smallest.height() <= 690) == (True, True), smallest

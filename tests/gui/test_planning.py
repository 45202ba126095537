"""New plans: off the grid, scaled to the machine, and designed for its parameters."""

import pytest
from PySide6.QtWidgets import QMessageBox

import labkit
from labkit import Campaign, Plan, Rig
from labkit.daq._internal import PLANS, plan_text, rig_text
from labkit.daq.running._breaker import _PROMPT as OPEN
from labkit.gui.setup._new import off_grid_rig
from tests.drivers.rigs import filled_in
from tests.gui.person import FOR_EVER
from tests.gui.test_identifying import cells

BAY = {"name": "Bay 2", "nameplate.apparent_power": 7000.0, "channels.torque.offset": 0.04}
STIFF = {"kind": "fourth-order", "xd": 1.0, "xq": 0.65, "xd1": 0.3, "Tdo1": 0.4}


def new(user, noun, *captions):
    user.click("Set up")
    user.pick(user.window.setup.editor.outlines[noun == "plan"].new, *captions)


@pytest.mark.parametrize("plan", PLANS[1:])
def test_a_rig_off_the_grid_keeps_the_bench_and_takes_the_rest_from_init(user, plan):
    Rig.parse(rig_text("sim")).updated(BAY).save(user.folder / "rig.toml")
    user.window.open(user.folder / "rig.toml")
    new(user, "rig", "Off the grid", plan)
    written = labkit.init(user.folder / "init", plan=plan)
    rig = user.session.rig
    assert rig.value.model_dump() == Rig.load(written[0]).updated(BAY).model_dump()
    assert user.session.plan.value.model_dump() == Plan.load(written[1]).model_dump()
    assert (rig.path, rig.edited) == (None, True)
    assert "example machine was replaced" in user.notices


def test_a_real_bench_keeps_its_machine_and_its_server():
    own = Rig.parse(filled_in("daqmx")).updated(
        {"machine": STIFF, "backend.options.server": "127.0.0.1:31763"}
    )
    rig = Rig.parse(off_grid_rig(own.model_dump(mode="json", exclude_none=True), "field-steps"))
    assert (rig.machine, rig.backend, rig.channels) == (own.machine, own.backend, own.channels)
    assert (list(rig.actuators), [step.value for step in rig.safe_state]) == (["Efd"], [1.0])


def test_a_load_rejection_gives_its_instruction_and_asks_for_the_breaker(user, monkeypatch):
    user.window.open()
    new(user, "plan", "Off the grid", "load-rejection")
    user.click("Make the rig too", user.dialog(QMessageBox))
    user.session.use_folder(user.folder / "runs")
    user.session.plan.set(("runs", 0, "duration"), FOR_EVER)
    user.click("Run")
    user.run.campaign.fast.setChecked(True)
    user.click(user.run.campaign.record)
    assert user.dialog(QMessageBox).text().startswith("Synchronise the machine")
    user.click("Start", user.dialog(QMessageBox))
    user.until(lambda: user.run.angle.remark.text() == "The machine is off the grid")
    assert user.run.angle.margin.text() == "–"
    user.click(user.window.stop_button)
    assert "Efd = 1.00 pu" in user.ending()
    assert Campaign.open(user.session.folder)["rejection"]["It"][-1] < 0.01

    # The simulated operator is too quick for a display, so the recorder's request is replayed.
    user.bench.release()
    monkeypatch.setattr(user.bench, "status", labkit.daq.Status(prompts=(OPEN,), measured={"It": 0.2}))
    user.until(lambda: user.run.prompts.isVisible() and user.run.prompts.orders == ["Open the breaker"])


def test_only_the_plan_leaves_the_rig_and_the_check_names_the_menu(user):
    user.open()
    rig = user.session.rig.value
    new(user, "plan", "Off the grid", "open-circuit")
    user.click("Only the plan", user.dialog(QMessageBox))
    assert (user.session.rig.value, user.session.plan.value.name) == (rig, "Open-circuit curve")
    user.click(user.window.setup.checks.check)
    user.until(lambda: user.bench.free)
    assert "“New” with “Off the grid: open-circuit”" in user.reads(user.window.setup.checks)


def test_the_standard_plan_is_scaled_to_the_machine(user):
    bench = {"machine": STIFF, "backend.options.Efd": 1.3, "safe_state.1.value": 1.3}
    user.open(rig=bench | {"actuators.Efd.minimum": 0.8, "limits.Efd": {"abort_above": 3.3}})
    session, dialog = user.session, user.window.setup.design
    assert not labkit.check(session.rig.value, Plan.parse(plan_text()), hardware=False).passed
    session.plan.set(("operator",), "Ana")
    new(user, "plan", "Standard plan, scaled to this machine…")
    assert not dialog.parameters.isVisible()
    user.click("Make the plan", dialog)
    assert (session.job.running, dialog.isModal()) == (True, False)
    user.click("Use this plan", dialog)
    user.click("Discard", user.dialog(QMessageBox))
    plan = session.plan.value
    assert labkit.check(session.rig.value, plan, hardware=False).passed
    assert ([run.name for run in plan.runs][-2:], plan.operator) == (["tune", "test"], "Ana")
    assert (session.plan.edited, dialog.isVisible()) == (True, False)


def test_the_next_test_is_designed_from_a_physical_model(user, physical_model):
    user.open()
    user.click("Set up")
    user.drop(physical_model.save(user.folder / "machine.json"))
    user.click("Design the next test…")
    dialog = user.window.setup.design
    assert dialog.source.currentText() == "machine.json"
    for duration, error in (("soon", "Recording time is 'soon'"), ("5", "“Recording time” must be 20 to")):
        user.type(dialog.duration, duration, enter=True)
        user.finish_job()
        assert dialog.summary.text().startswith(error)
    user.type(dialog.duration, "20")
    user.type(dialog.parameters, "H", enter=True)
    user.finish_job()
    assert [row[0] for row in cells(dialog.table) if "chosen" in row[0]] == ["H (chosen)"]
    assert float(cells(dialog.table)[0][1].removesuffix(" s")) == pytest.approx(5.0, rel=0.05)

    user.click("Use this plan", dialog)
    assert user.window.setup.isVisible()
    assert sum(run.duration for run in user.session.plan.value.runs) == pytest.approx(20, abs=1)
    user.session.rig.set(("limits", "P", "abort_above"), 1.4)  # the plan was made for other limits
    assert (dialog.proceed.text(), cells(dialog.table)) == ("Make the plan", [])
    for entry in (dialog.duration, dialog.parameters):
        entry.clear()
    dialog.source.setCurrentIndex(0)


def test_a_data_sheet_stands_in_for_the_rigs_machine(user):
    user.open()
    new(user, "plan", "Standard plan, scaled to this machine…")
    dialog = user.window.setup.design
    user.click("Make the plan", dialog)
    user.finish_job()
    assert "has no [machine] table" in dialog.summary.text()
    (user.folder / "sheet.toml").write_text(
        "[machine]\nxd = 1.9\nxq = 1.1\nxd1 = 0.35\nTdo1 = 0.2\nH = 4.0\n"
    )
    dialog.source.setCurrentText("Data sheet")
    user.click("Browse…", dialog)
    dialog.hide()  # the file dialog is then the only one
    user.choose_file(user.folder / "sheet.toml")
    dialog.show()
    user.click("Make the plan", dialog)
    user.finish_job()
    assert float(cells(dialog.table)[0][1].removesuffix(" pu")) == 1.9  # xd
    dialog.source.setCurrentIndex(0)

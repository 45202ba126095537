"""A voltage regulator, from steps of its reference on the bench to a PSS/E file."""

import pytest

from labkit.gui.model._dyr import DyrDialog
from sim_backend import standard_plan, standard_rig
from tests.gui.test_identifying import cells, identify


def test_a_regulator_is_recorded_fitted_validated_and_exported(user, physical_model):
    """The simulated regulator has a gain of 15 and a lag of 0.08 s."""
    signals = {"dVref": {"kind": "steps", "values": [0.0, 0.03, -0.02, 0.02], "hold": 1.5}}
    runs = [{"name": role, "role": role, "duration": 6.0, "signals": signals} for role in ("tune", "test")]
    files = user.folder / "rig.toml", user.folder / "plan.toml"
    standard_rig(regulated=True).save(files[0])
    standard_plan(regulated=True).updated({"runs": runs, "settle.band": 0.2}).save(files[1])
    user.window.open(*files)
    user.run.campaign.fast.setChecked(True)
    assert "The plan is complete" in user.record()
    user.click("Identify a model")
    user.finish_job()
    page = identify(user, "regulator", lead_lags=0)
    assert page.isVisible(), user.notices
    user.click("Parameters")
    rows = {name.removeprefix("▲ "): value for name, value, *_ in cells(page.tables.parameters)}
    assert float(rows["KA"].split()[0]) == pytest.approx(15, rel=0.05)
    for number in range(page.free_run.view.count()):
        page.free_run.view.setCurrentIndex(number)
        page.free_run.view.activated.emit(number)
        assert page.free_run.charts.curves(0)
    page.free_run.view.setCurrentIndex(0)
    assert [each.isEnabled() for each in page.export.menu().actions()] == [True, True, False]
    assert not page.design.isVisible()

    # The model's Vref is not a column, and the Identify page is set for another method.
    user.window.identify.method.method.setCurrentText("linear")
    before = page.evidence
    user.click(page.validate)
    user.finish_job()
    assert page.evidence is not before, user.notices
    assert page.evidence.validation.scores == before.validation.scores

    user.drop(physical_model.save(user.folder / "machine.json"))
    (user.folder / "sheet.toml").write_text("[regulator]\nVRMAX = 5\nVRMIN = -4")
    for data_sheet in ("", str(user.folder / "sheet.toml")):
        user.pick(page.export, "PSS/E (.dyr)…")
        dialog = user.dialog(DyrDialog)
        dialog.data_sheet.setText(data_sheet)
        user.type(dialog.bus, "101")
        user.type(dialog.unit, "G2", enter=True)
        user.choose_file(user.folder / "unit")
        user.finish_job()
        if not data_sheet:
            assert "VRMIN and VRMAX" in user.notices
            assert "Export with “Data sheet”" in user.notices
    machine, exciter = (record.split() for record in (user.folder / "unit.dyr").read_text().split("/")[:2])
    assert (machine[:2], exciter[0], machine[2].strip("'")) == (["101", "'GENSAL'"], "101", "G2")
    assert float(machine[6]) == pytest.approx(5.0, rel=0.05)  # H
    assert any(float(value) == pytest.approx(15, rel=0.05) for value in exciter[3:])
    assert exciter[10:12] == ["5.0", "-4.0"]
    assert "placeholders" in user.notices

"""From recordings to a saved model."""

import re

import numpy as np
import pytest
from PySide6.QtCore import QPointF, Qt
from PySide6.QtGui import QDesktopServices, QTextDocument
from PySide6.QtWidgets import QMessageBox
from scipy import signal
from scipy.io import loadmat

import labkit
from labkit.gui._charts import ShadedBand


def plant(path, header, *, time=True, seed=0):
    """A first-order lag with a gain of 2, whose sensor is stuck for the first 10 s."""
    u = np.repeat(np.random.default_rng(seed).normal(size=120), 25)
    y = signal.lfilter([0, 0.2], [1, -0.9], u) + np.random.default_rng(1).normal(0, 1e-3, len(u))
    y[:500] = 7
    table = np.column_stack([np.arange(len(u)) / 50, u, y])[:, 0 if time else 1 :]
    np.savetxt(path, table, delimiter=";", header=header, comments="", fmt="%.6f")
    return path


def map_to(user, **columns):
    mapping = user.window.identify.mapping
    for each in list(mapping.rows):
        if each.signal in columns:
            each.column.setCurrentText(columns[each.signal])
        else:
            user.click(each.remove)


def cells(table):
    items = map(table.topLevelItem, range(table.topLevelItemCount()))
    return [[item.text(number) for number in range(table.columnCount())] for item in items]


def identify(user, method, **settings):
    card = user.window.identify.method
    card.method.setCurrentText(method)
    for key, field in card.fields.items():
        user.type(field.entry, str(settings.get(key, "")))
    user.click(card.identify)
    user.finish_job()
    return user.window.model


def test_a_campaign_becomes_a_saved_model_with_its_report(user, campaign, linear_model, monkeypatch):
    user.drop(campaign.folder)
    assert [source.role for source in user.window.identify.sources.sources] == [
        *["local"] * 3,
        "tune",
        "test",
    ]
    page = identify(user, "linear", order=3)
    assert page.isVisible(), user.notices
    assert page.evidence.model.scores == linear_model.scores  # the GUI adds nothing to `identify`
    fit = next(score.fit for score in linear_model.scores if score.held_out)
    assert f"{fit:.1f}%" in user.reads(page)
    assert "SIMULATED" in page.title.text()
    assert page.free_run.run.currentText() == "test (held out)"
    assert (page.curves.isVisible(), page.modes.isVisible(), len(page.free_run.charts.views)) == (
        False,
        True,
        3,
    )

    for source in user.window.identify.sources.sources[:2]:  # a short fit will do
        source.role = None
    user.window.identify.method.method.setCurrentText("physical")
    user.type(user.window.identify.method.fields["order"].entry, "4")
    user.window.identify.method.method.setCurrentText("linear")
    user.click("Parameters")
    user.pick(page.tables.other_method, "physical")
    user.finish_job()
    assert page.isVisible(), user.notices
    rows = {name.removeprefix("▲ "): value for name, value, *_ in cells(page.tables.parameters)}
    assert float(rows["H"].removesuffix(" s")) == pytest.approx(5.0, rel=0.05)
    user.click(page.save)
    user.choose_file(user.folder / "machine")
    user.finish_job()
    assert labkit.load_model(user.folder / "machine.json").method == "physical"

    opened = []
    monkeypatch.setattr(QDesktopServices, "openUrl", lambda url: opened.append(url.toLocalFile()))
    user.window.close()
    assert re.fullmatch(r"The linear model \d+ is not saved.", user.dialog(QMessageBox).text())
    user.click("Cancel", user.dialog(QMessageBox))
    assert page.evidence.model.method == "linear"
    for ask, name in (
        (lambda: user.click(page.save), "model"),
        (lambda: user.pick(page.export, "MATLAB (.mat)…"), "model.mat"),
        (lambda: user.click(page.report), "report.html"),
    ):
        ask()
        user.choose_file(user.folder / name)
        user.finish_job()
    assert labkit.load_model(user.folder / "model.json").scores == linear_model.scores
    assert loadmat(user.folder / "model.mat")
    assert opened == [(user.folder / "report.html").as_posix()]
    assert not page.unsaved


def test_a_second_fit_keeps_the_first_and_closing_a_model_asks(user):
    user.drop(plant(user.folder / "a.csv", "time;Pm;P"))
    map_to(user, Pm="Pm", P="P")
    user.type(user.window.identify.cut.start, "10")
    identify(user, "linear", order=1)
    user.click("Identify", user.window.tabs)
    page = identify(user, "fuzzy", order=2, rules=2)
    assert (page.models.count(), page.evidence.model.structure[:16]) == (2, "order 2, 2 rules")
    user.pick(user.buttons("Open", page)[0], "Close this model")
    user.click("Discard", user.dialog(QMessageBox))
    assert (page.models.count(), page.evidence.model.order, page.unsaved) == (1, 1, True)


@pytest.fixture
def lab_methods(tmp_path, monkeypatch):
    """A lab's package, installed for this process and those that it starts."""
    (record := tmp_path / "site" / "lab-1.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Name: lab\nVersion: 1\n")
    entries = "[labkit.methods]\nlag = tests.gui.lab_method:LAG\nbroken = no_such_module:METHOD\n"
    (record / "entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(record.parent)


def test_a_method_from_outside_brings_its_options_signals_tables_and_charts(lab_methods, newcomer):
    user, window = newcomer, newcomer.window
    assert "The method 'broken'" in user.notices
    card, mapping = window.identify.method, window.identify.mapping
    user.drop(plant(user.folder / "a.csv", "time;pump;height"))
    card.method.setCurrentText("lag")
    assert [(each.signal, each.column.currentText()) for each in mapping.rows] == [
        ("level", ""),
        ("valve", ""),
        ("pump", "pump"),
    ]
    user.click(card.identify)
    assert "No column is chosen for level." in user.notices
    mapping.rows[0].column.setCurrentText("height")
    user.type(window.identify.cut.start, "10")
    user.drop(plant(user.folder / "b-test.csv", "time;pump;height", seed=2))
    user.type(window.identify.cut.start, "10")
    identify(user, "lag", skip=-1)
    assert "“Rows to skip” is -1" in user.notices

    (user.folder / "sheet.txt").write_text("<b>Acme</b>")
    user.type(card.fields["skip"].entry, "5")
    card.fields["colour"].choices.setCurrentText("blue")
    user.click("Browse…", card)
    user.choose_file(user.folder / "sheet.txt")
    user.click(card.identify)
    user.finish_job()
    page = window.model
    assert page.isVisible(), user.notices
    assert (page.evidence.model.inputs, page.evidence.model.columns) == (("pump",), {"level": "height"})
    assert "Fitted by the lab, in blue." in user.reads(page.tables.findings)
    assert page.curves.which.currentText() == "Frequency response"
    page.grab()
    (band,) = (item for item in page.free_run.charts.views[0].addedItems if isinstance(item, ShadedBand))
    predicted = page.evidence.validation.runs[1].traces.predicted
    assert (band.lower.min(), band.upper.max()) == pytest.approx(
        (predicted.min() - 0.49, predicted.max() + 0.49), abs=1e-3
    )
    assert page.curves.charts.bottom.tickStrings([-2.0], 1, 1) == ["0.01"]
    user.click("Parameters")
    assert cells(page.tables.parameters) == [["▲ gain", "2.00"]]
    user.press(page.tables.which, Qt.Key.Key_Down)
    assert cells(page.tables.parameters) == [["<b>Acme</b>"]]

    card.method.setCurrentText("linear")
    assert [each.signal for each in mapping.rows] == ["Pm", "Efd", "Vt", "P", "Q"]


@pytest.mark.platform
def test_an_error_from_the_worker_process_names_the_control(user):
    user.drop(plant(user.folder / "a.csv", "time;Pm;P"))
    map_to(user, Pm="Pm", P="P")
    identify(user, "linear", rate=500)
    assert "“Rate” is 500, but the runs were recorded at 50 S/s" in user.notices


def test_columns_are_mapped_and_a_range_is_cut(user):
    user.drop(plant(user.folder / "old test.csv", "time;valve=1, left;level [m]"))
    user.click(user.window.identify.method.identify)
    assert "No column is chosen for Pm, Efd, Vt, P and Q" in user.notices

    map_to(user, Pm="valve=1, left", P="level")
    user.type(user.window.identify.cut.start, "10")
    model = identify(user, "linear", order=1).evidence.model
    assert (model.inputs, model.outputs, model.units["P"]) == (("Pm",), ("P",), "m")
    assert model.columns == {"Pm": "valve=1, left", "P": "level"}
    assert model.sources[0].seconds == pytest.approx(50, abs=0.1)
    assert model.linearize(Pm=1.0).point["P"] == pytest.approx(2.0, abs=0.01)
    assert "No run was held out" in user.window.model.verdict.text()


def test_a_range_is_cut_by_dragging(user, qtbot):
    user.drop(plant(user.folder / "a.csv", "time;u;y"))
    cut = user.window.identify.cut
    user.reads()
    cut.charts.grab()
    view, surface = cut.charts.views[0], cut.charts.viewport()
    start, end = (cut.charts.mapFromScene(view.mapViewToScene(QPointF(time, 0))) for time in (0, 20))
    qtbot.mouseMove(surface, start)
    qtbot.mousePress(surface, Qt.MouseButton.LeftButton, pos=start)

    def dragged():
        qtbot.mouseMove(surface, end)
        end.setY(end.y() ^ 1)
        return cut.start.text()

    user.until(dragged)
    qtbot.mouseRelease(surface, Qt.MouseButton.LeftButton, pos=end)
    (source,) = user.window.identify.sources.sources
    assert (source.start, source.end) == (pytest.approx(20, abs=0.3), None)


def test_a_file_without_time_takes_a_rate(user):
    user.drop(plant(user.folder / "a.csv", "u;y", time=False))
    page = user.window.identify
    assert "Give its sample rate" in page.cut.remark.text()
    user.click("Reading options…")
    user.type(page.reading.sample_rate, "fifty")
    user.click(page.reading.apply)
    assert "Sample rate, Hz is 'fifty'" in user.reads(page.reading)
    user.type(page.reading.sample_rate, "50")
    user.click(page.reading.apply)
    user.finish_job()
    assert page.sources.current.whole == pytest.approx((0, 59.98))
    user.type(page.reading.sample_rate, "")
    page.reading.apply.click()


def test_what_cannot_be_read_is_explained(user):
    (user.folder / "empty.csv").write_text("")
    (user.folder / "model.json").write_text("{}")
    user.drop(user.folder / "empty.csv", user.folder / "model.json")
    assert "empty.csv" in user.window.identify.cut.remark.text()
    assert "model.json" in user.notices
    assert "inside labkit" not in user.notices


def test_names_from_files_stay_text(user):
    user.drop(plant(user.folder / "a&b.csv", "time;<i>u</i>;<b>y</b>"))
    label = user.window.identify.cut.charts.axes[0].label
    assert label.toPlainText().strip() == "<i>u</i>"
    document = QTextDocument()
    document.setHtml(user.window.identify.sources.table.topLevelItem(0).toolTip(0))
    assert document.toPlainText() == str(user.folder / "a&b.csv")


def test_a_saved_model_is_opened_and_validated(user, campaign, fuzzy_model):
    user.drop(campaign.folder, fuzzy_model.save(user.folder / "fuzzy.json"))
    page = user.window.model
    user.click(page.validate)
    user.finish_job()
    user.click(page.tables.tabs.buttons[0])
    assert page.evidence.validation.runs[-1].reason in user.reads(page.tables.findings)
    assert [len(card.charts.views) for card in (page.free_run, page.curves, page.modes)] == [4, 1, 2]


@pytest.mark.platform
def test_cancel_ends_the_fit_and_the_next_job_runs(user, campaign):
    user.drop(campaign.folder)
    before, card = user.window.model.evidence, user.window.identify.method
    card.method.setCurrentText("fuzzy")
    for field in card.fields.values():
        user.type(field.entry, "")
    user.click(card.identify)
    user.until(lambda: user.session.job.stage.text() != "Starting")
    user.click(user.session.job.cancel)
    assert not user.session.job.isVisible()
    assert user.notices == "Cancelled."

    identify(user, "linear", order=0)
    assert "“Order” is 0" in user.notices
    assert user.window.model.evidence is before


def test_raw_waveforms_are_identified_with_rig(newcomer, campaign):
    user, page = newcomer, newcomer.window.identify
    user.window.open(*(campaign.folder.parent / name for name in ("rig.toml", "plan.toml")))
    user.drop(*(campaign.folder / f"{name}.tdms" for name in ("local-2", "tune", "test")))
    identify(user, "linear", order=3)
    assert "For raw waveforms, use “Reading options > Convert to per unit”" in user.notices
    page.reading.show()
    page.reading.per_unit.setChecked(True)
    user.click(page.reading.apply)
    user.finish_job()
    assert [source.role for source in page.sources.sources] == ["local", "tune", "test"]
    evidence = identify(user, "linear", order=3).evidence
    assert evidence, user.notices
    model = evidence.model
    expected = labkit.identify(
        [campaign[name] for name in ("local-2", "tune", "test")], method="linear", order=3
    )
    assert [score.mse for score in model.scores] == pytest.approx([s.mse for s in expected.scores], rel=1e-2)
    assert labkit.simulate(model, campaign.folder / "test.tdms").names == ("P", "Q")

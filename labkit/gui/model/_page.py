"""The Model page: the models of this session, how good each is, and their files."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from PySide6.QtCore import QSignalBlocker, Qt, QUrl
from PySide6.QtGui import QDesktopServices, QShowEvent
from PySide6.QtWidgets import QMenu, QWidget

from labkit.gui import _model_tasks as tasks
from labkit.gui._model_tasks import FitRequest, ModelEvidence
from labkit.gui._session import Session
from labkit.gui._widgets import (
    GAP,
    MARKS,
    Card,
    DropDown,
    Label,
    Line,
    boxed,
    button,
    column,
    menu_button,
    row,
    splitter,
)
from labkit.gui.identify._page import IdentifyPage
from labkit.gui.model._dyr import DyrDialog
from labkit.gui.model._plots import CurvesPlot, FreeRunPlot, ModesPlot
from labkit.gui.model._tables import LEVELS, ResultTables

_EXPORTS = {"MATLAB (.mat)…": "mat", "FMU (.fmu)…": "fmu"}


@dataclass(eq=False)
class _ListedModel:
    evidence: ModelEvidence
    name: str
    folder: Path
    """Where its files are offered."""
    saved: bool


class ModelPage(QWidget):
    def __init__(self, session: Session, identify: IdentifyPage) -> None:
        super().__init__()
        self._session, self._identify = session, identify
        self._listed: list[_ListedModel] = []
        self._fitted = 0
        self.free_run, self.curves, self.modes = FreeRunPlot(), CurvesPlot(), ModesPlot()
        others = {name: partial(identify.fit_with, name) for name in identify.method.methods}
        self.tables = ResultTables(menu_button("Identify with another method", others))
        tip = "Find the runs that narrow this machine's intervals most"
        self.design = button("Design the next test…", self._design, "link", tip)
        self.tables.head.insertWidget(2, self.design)
        self._empty = Label("No model yet.\n\nFit one under Identify, or open a model file.", "drop")
        self._empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._shapes = shapes = splitter("shapes", {self.curves: 290, self.modes: 270})
        right = splitter("evidence", {self.tables: 290, shapes: 280}, vertical=True)
        self._body = splitter("model", {self.free_run: 760, right: 580})
        layout = column(self._head(), self._empty, self._body, margin=GAP, grow=self._body)
        layout.setStretchFactor(self._empty, 1)
        self.setLayout(layout)
        identify.identified.connect(self._identified)
        session.job.changed.connect(self._enable)
        self.free_run.run.currentIndexChanged.connect(self._draw)
        self.curves.which.currentIndexChanged.connect(self._draw)
        self.free_run.view.activated.connect(self._draw)
        self.models.activated.connect(self._show)
        self._list()

    @property
    def _current(self) -> _ListedModel | None:
        return self._listed[self.models.currentIndex()] if self._listed else None

    @property
    def evidence(self) -> ModelEvidence | None:
        return self._current.evidence if self._current else None

    @property
    def unsaved(self) -> bool:
        return not all(each.saved for each in self._listed)

    def clear(self) -> None:
        self._listed.clear()
        self._list()

    def showEvent(self, event: QShowEvent) -> None:
        self._session.notices.clear("ready")

    def serve(self, menu: QMenu) -> None:
        """Fill the Run page's menu of models."""
        menu.addAction("Load a model…", lambda: self._browse(live=True))
        menu.addAction("No model", lambda: self._session.follow(None))
        self._session.offer_recent(menu, "model", partial(self.open, live=True))

    def open(self, path: Path, *, live: bool = False) -> None:
        """Show a model file here, or with `live` draw it over the measurements."""

        def loaded(evidence: ModelEvidence) -> None:
            self._session.remember("model", path)
            if live:
                self._session.follow(evidence.model, path.name)
            if not (live and self.evidence):
                self._add(_ListedModel(evidence, path.name, path.parent, saved=True))
            if not live:
                self._session.page_wanted.emit("Model")

        self._session.job.run(f"Opening {path.name}", tasks.load, path, done=loaded)

    def after_saving(self, then: Callable[[], object], asked: tuple[_ListedModel, ...] = ()) -> None:
        """Go on once each new model is saved, or given up."""
        if each := next((each for each in self._listed if not each.saved and each not in asked), None):
            self._offer_to_save(each, partial(self.after_saving, then, (*asked, each)))
        else:
            then()

    def _offer_to_save(self, listed: _ListedModel, then: Callable[[], object]) -> None:
        self._list(listed)
        save = partial(self._save, listed, then)
        self._session.dialogs.ask(f"The {listed.name} is not saved.", {"Save": save, "Discard": then})

    def _head(self) -> QWidget:
        self.title, self.verdict, self._mark = Line(look="title"), Label(wrap=True), Label()
        opener = menu_button("Open", {"Browse…": self._browse, "Close this model": self._close})
        self._session.offer_recent(opener.menu(), "model", self.open)
        tip = "Score the model on the runs that are listed under Identify"
        self.validate = button("Validate", partial(self._session.attempt, self._validate), tip=tip)
        self.live = button("Use live", self._use_live, tip="Draw this model over the measurements")
        self.export = menu_button(
            "Export", {text: partial(self._export, end) for text, end in _EXPORTS.items()}
        )
        self._dyr = self.export.menu().addAction("PSS/E (.dyr)…", self._export_dyr)
        self.report, self.save = (
            button("Report…", self._report),
            button("Save…", lambda: self._save(self._current), "primary"),
        )
        self.models = DropDown()
        self.models.setAccessibleName("Model")
        self._actions = self.validate, self.live, self.export, self.report, self.save
        self._figures = row(spacing=18)
        words = column(self.title, row(self._mark, self.verdict, spacing=6, grow=self.verdict), spacing=2)
        card = Card()
        tools = boxed(column(row(opener, *self._actions, spacing=4), self.models, spacing=4))
        card.add(row(self._figures, words, tools, spacing=18, grow=words))
        return card

    def _identified(self, evidence: ModelEvidence, request: FitRequest) -> None:
        self._fitted += 1
        name = f"{evidence.model.method} model {self._fitted}"
        self._add(_ListedModel(evidence, name, request.sources[0].path.parent, saved=False))
        if self._identify.isVisible():  # someone who has gone back to the bench is not called away
            self._session.page_wanted.emit("Model")
        elif not self.isVisible():
            self._session.notices.post("ready", "good", "The model is ready; see the Model page.")

    def _add(self, listed: _ListedModel) -> None:
        self._listed.append(listed)
        self._rename(listed, listed.name)
        self._list(listed)

    def _rename(self, listed: _ListedModel, name: str) -> None:
        """Files in two folders may have one name, and the lists go by the name."""
        taken = {each.name for each in self._listed if each is not listed}
        listed.name = next(free for n in count(1) if (free := name + f" ({n})" * (n > 1)) not in taken)

    def _close(self) -> None:
        def remove() -> None:
            self._listed = [each for each in self._listed if each is not listed]
            self._list()

        if (listed := self._current) and not listed.saved:
            self._offer_to_save(listed, remove)
        else:
            remove()

    def _list(self, chosen: _ListedModel | None = None) -> None:
        """Fill the list of models, and show `chosen` or else the latest."""
        self.models.offer(each.name + " (not saved)" * (not each.saved) for each in self._listed)
        self.models.setCurrentIndex(self._listed.index(chosen) if chosen else len(self._listed) - 1)
        self.models.setVisible(bool(self._listed))
        self._session.models = {each.name: each.evidence.model for each in self._listed}
        self._show()

    def _show(self) -> None:
        evidence = self.evidence
        self._empty.setVisible(evidence is None)
        self._body.setVisible(evidence is not None)
        self._show_head(evidence)
        self._enable()
        physical = evidence is not None and evidence.model.method == "physical"
        self._dyr.setEnabled(physical)
        self.design.setVisible(physical)
        if evidence is None:
            return
        validation = evidence.validation
        runs = validation.runs if validation else ()
        with QSignalBlocker(self.free_run.run), QSignalBlocker(self.curves.which):
            self.free_run.run.offer(
                f"{run.name} ({'held out' if run.held_out else 'training'})" for run in runs
            )
            self.free_run.run.setCurrentIndex(next((k for k, run in enumerate(runs) if run.held_out), 0))
            self.curves.offer(evidence)
            self.free_run.offer(evidence)
        self.tables.show_evidence(evidence)
        self.modes.draw(evidence)
        curves, modes = self.curves.which.count() > 0, evidence.modes is not None
        for card, filled in ((self.curves, curves), (self.modes, modes), (self._shapes, curves or modes)):
            card.setVisible(filled)
        self._draw()

    def _show_head(self, evidence: ModelEvidence | None) -> None:
        while (item := self._figures.takeAt(0)) and (old := item.widget()):
            old.hide()
            old.deleteLater()
        if evidence is None:
            self.title.setText("Model")
            self._mark.say("")
            self.verdict.say("")
            return
        model, validation, level = evidence.model, evidence.validation, LEVELS[evidence.summary.tone]
        simulated = " · from SIMULATED runs" * any(source.simulated for source in model.sources)
        self.title.setText(
            f"{model.method.capitalize()} model, {model.structure.partition(' on ')[0]}{simulated}"
        )
        held = [score for score in (validation.scores if validation else model.scores) if score.held_out]
        if not held:
            source = " No run was held out; give a run the role test."
        else:
            source = "" if validation else " These are the scores that it was saved with."
        self._mark.say(MARKS[level], f"{level}-text")
        self.verdict.say(f"{evidence.summary.headline}.{source}")
        for output in model.outputs[:3] if held else ():
            fits = [score.fit for score in held if score.output == output]
            known = [fit for fit in fits if fit is not None]
            figure = Label(f"{min(known):.1f}%" if len(known) == len(fits) else "–", "figure")
            caption = Line(f"{'worst ' * (len(fits) > 1)}held-out fit of {output}", "hint")
            caption.setMaximumWidth(150)
            self._figures.addWidget(boxed(column(figure, caption, spacing=0)))

    def _draw(self) -> None:
        if self.evidence:
            self.free_run.draw(self.evidence, {each.name: each.evidence for each in self._listed})
            self.curves.draw(self.evidence)

    def _enable(self) -> None:
        for each in (*self._actions, self.tables.other_method):
            each.setEnabled(self.evidence is not None and not self._session.job.running)

    def _validate(self) -> None:
        def validated(listed: _ListedModel, evidence: ModelEvidence) -> None:
            listed.evidence = evidence
            self._show()

        if listed := self._current:
            model, request, done = (
                listed.evidence.model,
                self._identify.request(fitting=False),
                partial(validated, listed),
            )
            self._session.job.run("Starting", tasks.validate, model, request, done=done, reports=True)

    def _use_live(self) -> None:
        if listed := self._current:
            self._session.follow(listed.evidence.model, listed.name)
            self._session.page_wanted.emit("Run")

    def _browse(self, *, live: bool = False) -> None:
        self._session.dialogs.path(
            "Open a model", "open", partial(self.open, live=live), kinds="Models (*.json)"
        )

    def _save(self, listed: _ListedModel | None, then: Callable[[], object] = lambda: None) -> None:
        if listed is None:
            return

        def saved(path: Path) -> None:
            listed.saved, listed.folder = True, path.parent
            self._rename(listed, path.name)
            self._list(self._current)
            self._session.remember("model", path)
            then()

        self._write(f"{listed.evidence.model.method}-model.json", tasks.save, listed.evidence.model, saved)

    def _export(self, suffix: str) -> None:
        if self.evidence:
            self._write(f"model.{suffix}", tasks.export, self.evidence.model, lambda _: None)

    def _export_dyr(self) -> None:
        def write(model: object, keywords: dict[str, Any]) -> None:
            self._write("model.dyr", partial(tasks.export, **keywords), model, lambda _: None)

        if self.evidence:
            dialog = DyrDialog(self, self._session, partial(write, self.evidence.model))
            self._session.dialogs.show(dialog)

    def _design(self) -> None:
        if listed := self._current:
            self._session.design_wanted.emit(listed.name)

    def _report(self) -> None:
        if self.evidence:
            subject = self.evidence.validation or self.evidence.model
            self._write("report.html", tasks.report, subject, _open_in_browser)

    def _write(
        self, name: str, task: Callable[..., list[str]], subject: object, then: Callable[[Path], object]
    ) -> None:
        bad = [self.evidence.summary] if self.evidence and self.evidence.summary.tone == "bad" else []

        def written(path: Path, notes: list[str]) -> None:
            if notes := [f"{summary.headline}." for summary in bad] + notes:
                self._session.notices.post("outcome", "warn", "\n".join([f"Saved {path}.", *notes]))
            else:
                self._session.notices.success(f"Saved {path}")
            then(path)

        def chosen(path: Path) -> None:
            self._session.job.run(
                f"Writing {path.name}", task, subject, path, done=partial(written, path), writes=True
            )

        offered = self._current.folder / name if self._current else Path(name)
        self._session.dialogs.path("Save as", "save", chosen, kinds=f"*{offered.suffix}", name=str(offered))


def _open_in_browser(path: Path) -> None:
    QDesktopServices.openUrl(QUrl.fromLocalFile(path.absolute()))

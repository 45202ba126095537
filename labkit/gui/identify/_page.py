"""The Identify page."""

from dataclasses import replace
from pathlib import Path

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QWidget

from labkit._arguments import argument
from labkit._words import listed
from labkit.data._internal import has_phase_channels
from labkit.errors import InputError
from labkit.gui._model_tasks import FitRequest, fit
from labkit.gui._session import Session
from labkit.gui._widgets import GAP, boxed, button, column, row, splitter
from labkit.gui.identify._cut import RangeCard
from labkit.gui.identify._mapping import SignalsCard
from labkit.gui.identify._method import MethodCard
from labkit.gui.identify._reading import ReadingDialog
from labkit.gui.identify._sources import RunsCard


class IdentifyPage(QWidget):
    identified = Signal(object, object)
    """The `ModelEvidence`, and the `FitRequest` that it came from."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.sources, self.mapping, self.cut = RunsCard(session), SignalsCard(), RangeCard()
        self.reading, self.method = ReadingDialog(session, self), MethodCard(session)
        self.sources.foot.addWidget(button("Clear all", self.reset, "link"))
        self.sources.foot.addWidget(button("Reading options…", self.reading.show, "link"))
        lists = splitter("lists", {self.sources: 310, self.mapping: 320}, vertical=True)
        right = boxed(column(self.method, self.cut, grow=self.cut))
        self.setLayout(row(splitter("identify", {lists: 500, right: 840}), margin=GAP))
        self.sources.changed.connect(self._offer_columns)
        self.sources.selected.connect(self._draw)
        self.mapping.changed.connect(self._draw)
        self.cut.changed.connect(self.sources.show_ranges)
        self.reading.applied.connect(self.sources.read_again)
        self.method.changed.connect(lambda: self.mapping.use(self.method.chosen.signals))
        self.method.identify.clicked.connect(lambda: session.attempt(self._identify))
        session.job.changed.connect(self._enable)
        session.campaign_offered.connect(self._take_campaign)
        self._enable()

    def request(self, *, fitting: bool = True) -> FitRequest:
        """What the page now asks for. Raises InputError if something is still to be chosen.

        A model that is only validated names its own signals, so the page's need not be complete.
        """
        sources = [replace(each, sketch=None) for each in self.sources.sources if each.role and each.sketch]
        if not sources:
            raise InputError(
                "No run is in use. Add files or a campaign under Identify, and give each a role."
            )
        if self.cut.mistyped:
            raise InputError("The time range is not a number of seconds. Correct it, with a decimal point.")
        mapping = self.mapping
        if fitting and (unmapped := [each.signal or "a signal" for each in mapping.unmapped]):
            fix = "Choose one" if mapping.own else "Choose one, or remove the signal"
            if any(each.sketch and has_phase_channels(each.sketch.names) for each in self.sources.sources):
                fix += f". For raw waveforms, use {argument('channels')} instead"
            raise InputError(f"No column is chosen for {listed(unmapped)}. {fix}.")
        inputs, outputs = mapping.signals("input"), mapping.signals("output")
        if fitting and not (mapping.own or (inputs and outputs)):
            raise InputError("A model needs at least one input and one output. Add them under Signals.")
        if len(set(mapping.columns.values())) < sum(bool(each.column.currentText()) for each in mapping.rows):
            raise InputError("Two signals have the same name or the same column. Give each its own.")
        rename = {signal: column for signal, column in mapping.columns.items() if signal != column}
        options = replace(self.reading.options, rename=rename, units=mapping.units)
        return FitRequest(sources, list(mapping.columns), inputs, outputs, options)

    def reset(self) -> None:
        """Start again with no runs and a generator's usual signals."""
        self.sources.remove(self.sources.sources)
        self.mapping.reset()

    def fit_with(self, method: str) -> None:
        """Identify with this method, as if it had been chosen here."""
        self.method.method.setCurrentText(method)
        self._session.page_wanted.emit("Identify")
        self._session.attempt(self._identify)

    def _identify(self) -> None:
        request, settings = self.request(), self.method.settings()
        self._session.job.run(
            "Starting",
            fit,
            request,
            settings,
            done=lambda found: self.identified.emit(found, request),
            reports=True,
        )

    def _take_campaign(self, folder: Path) -> None:
        self.mapping.reset()
        self.sources.show_only(folder)
        self._session.page_wanted.emit("Identify")

    def _offer_columns(self) -> None:
        sketches = [source.sketch for source in self.sources.sources if source.sketch]
        self.mapping.offer(
            {name: unit for each in sketches for name, unit in zip(each.names, each.units, strict=True)}
        )
        self._enable()

    def _draw(self) -> None:
        self.cut.show_source(self.sources.current, self.mapping.columns)

    def _enable(self) -> None:
        self.method.identify.setEnabled(bool(self.sources.sources) and not self._session.job.running)

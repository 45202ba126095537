"""Every take of a campaign, drawn over one another."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QTreeWidgetItem, QWidget

from labkit._toml import rewritten
from labkit.gui._bench_tasks import StoredTake, stored_takes
from labkit.gui._charts import Charts, Legend, series_dashes
from labkit.gui._session import Session
from labkit.gui._units import Scale, base_scale, clock
from labkit.gui._widgets import Card, Label, TextTable, button, column, row, splitter
from labkit.machine import Nameplate
from labkit.machine._internal import SIGNALS

_MOST_PLOTS = 6


class CampaignBrowser(QDialog):
    """Tick takes to draw them. The selected one gives the rig and the plan to restore."""

    def __init__(self, session: Session, parent: QWidget) -> None:
        super().__init__(parent)
        self._session = session
        self._takes: list[StoredTake] = []
        self.table = TextTable("Take", "Role", "Length", "Quality")
        self.charts, self._legend = Charts(), Legend()
        tip = "Open the rig and the plan that the selected take was recorded with"
        self.restore = button("Restore its rig and plan", self._restore, tip=tip)
        self.restore.setAutoDefault(False)  # Enter in the table must not replace the rig
        takes, plots = Card("Takes"), Card("Signals", self._legend)
        self.quality = Label(look="hint", wrap=True)
        takes.add(
            self.table, self.quality, row(self.restore, None, button("Close", self.reject)), grow=self.table
        )
        plots.add(self.charts, grow=self.charts)
        self.setLayout(column(splitter("browser", {takes: 440, plots: 700}), margin=8))
        self.resize(1160, 600)
        self.table.itemChanged.connect(self._draw)
        self.table.currentItemChanged.connect(self._describe)

    def browse(self) -> None:
        """Read the session's campaign, and show it."""
        folder = self._session.folder
        self.setWindowTitle(folder.name)
        self._session.job.run(f"Reading {folder.name}", stored_takes, folder, done=self._show)

    def _show(self, takes: list[StoredTake]) -> None:
        self._takes = []
        items = self.table.fill(
            (each.label, each.take.role, clock(each.take.seconds), each.quality) for each in takes
        )
        for number, item in enumerate(items):
            item.setCheckState(0, Qt.CheckState.Unchecked if number else Qt.CheckState.Checked)
        self.table.resizeColumnToContents(0)
        self._takes = takes
        if items:
            self.table.setCurrentItem(items[0])
        self.restore.setEnabled(bool(takes))
        self._draw()
        self._session.dialogs.place(self)
        self.show()

    def _describe(self, item: QTreeWidgetItem | None) -> None:
        self.quality.say(f"{item.text(0)}: {item.text(3)}" if item else "")

    def _scale(self, name: str, takes: Sequence[StoredTake]) -> Scale:
        """Engineering units, if they are wanted and all these takes have the same per-unit bases."""
        with suppress(ValueError, LookupError):
            plates = [Nameplate.model_validate(each.rig.get("nameplate")) for each in takes]
            if not self._session.per_unit and all(plate.bases == plates[0].bases for plate in plates):
                return base_scale(plates[0], name)
        return Scale()

    def _draw(self) -> None:
        items = map(self.table.topLevelItem, range(len(self._takes)))
        ticked = [item and item.checkState(0) == Qt.CheckState.Checked for item in items]
        chosen = [each for each, on in zip(self._takes, ticked, strict=True) if on]
        runs = [(each.label, each.sketch) for each in chosen if each.sketch]
        names = list(dict.fromkeys(name for _, run in runs for name in run.names))
        names = [name for name in SIGNALS if name in names] or names[:_MOST_PLOTS]
        self.charts.arrange(len(names))
        self.charts.bottom.name("Time", "s")
        self._legend.set(*((label, number, series_dashes(number)) for number, (label, _) in enumerate(runs)))
        for plot, name in enumerate(names):
            self.charts.axes[plot].show_in(*self._scale(name, chosen), name)
            for number, (label, run) in enumerate(runs):
                if name in run and run.time is not None:
                    style = number, series_dashes(number), 1.3
                    self.charts.line(plot, run.time, run[name], *style, name=f"{name} of {label}")

    def _restore(self) -> None:
        session, item = self._session, self.table.currentItem()
        if not session.bench.free:
            session.notices.error("The bench is in use, so the rig and the plan cannot be changed now.")
        elif item:
            take = self._takes[self.table.indexOfTopLevelItem(item)]
            load = partial(self._load, take.rig, take.plan)
            session.after_saving(session.rig, partial(session.after_saving, session.plan, load))

    def _load(self, rig: dict[str, Any], plan: dict[str, Any]) -> None:
        session = self._session
        for draft, table in ((session.rig, rig), (session.plan, plan)):
            draft.start(rewritten("", table))
        self.accept()
        session.page_wanted.emit("Set up")
        session.notices.success(
            "The campaign's rig and plan are open. They have no files until you save them."
        )

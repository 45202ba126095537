"""The campaign: its folder, its runs with their quality, and the button that records them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QCheckBox, QFrame

from labkit._words import counted, listed
from labkit.daq import Status
from labkit.daq._internal import PlannedRun, is_empty
from labkit.data import Campaign, read
from labkit.data._internal import MANIFEST, Sitting, Take
from labkit.errors import LabkitError
from labkit.gui._session import Session
from labkit.gui._units import clock
from labkit.gui._widgets import (
    MARKS,
    Bar,
    Card,
    Label,
    Line,
    Scroll,
    button,
    column,
    menu_button,
    row,
    set_look,
    set_tip,
)
from labkit.gui.run._browser import CampaignBrowser

_DOING = {
    "moving": "Moving to its first values",
    "settling": "Waiting for steady state",
    "recording": "Recording",
    "securing": "Going to the safe state",
}


class RunRow(QFrame):
    """A run of the plan, or one that only the campaign has. Then `run` is None, and it cannot be repeated."""

    def __init__(
        self, name: str, run: PlannedRun | None, repeat: Callable[[], object], start_now: Callable[[], object]
    ) -> None:
        super().__init__()
        self._name, self._run = name, run
        self._mark, self.verdict, self._bar = Label(), Label(wrap=True), Bar()
        self._mark.setFixedWidth(14)
        self.repeat = button("Repeat", repeat, "link", "Record this run again. The earlier take is kept.")
        tip = "Wait no longer. A run that has not settled is marked as not usable."
        self.start_now = button("Start now", start_now, "link", tip)
        self.about = Label(look="hint")
        head = row(self._mark, Line(name, "strong"), self.about, None, self.repeat, self.start_now, spacing=4)
        head.addStrut(22)
        foot = column(self.verdict, self._bar, spacing=4)
        foot.setContentsMargins(18, 0, 4, 0)
        self.setLayout(column(head, foot, spacing=0, margin=5))

    def show_state(self, takes: Sequence[Take], status: Status, *, may_repeat: bool) -> None:
        """`takes` are this run's, in order. The one shown is the one that a fit would use."""
        name, run = self._name, self._run
        take = max(
            reversed(takes), key=lambda take: (not take.outdated, take.usable, take.finished), default=None
        )
        current = status.run == name and status.state in _DOING
        if take and not (run and (current or name in status.queue or take.outcome != "complete")):
            self.about.setText(f" {take.role} · {clock(round(take.seconds))}")
        elif run:
            self.about.setText(f" {run.role} · {clock(run.duration)}")
        if current and run:
            level, words = "info", _DOING[status.state]
            if status.waiting:
                words = f"{words}: {status.waiting}"
            elif status.state == "recording":
                waiting = any(prompt.waiting for prompt in status.prompts)
                left = clock(run.duration * (1 - status.run_fraction))
                words = f"{'Waiting for you' if waiting else words}, {left} left"
        elif name in status.queue:
            level, words = "", "To be repeated" if take else ""
        elif take:
            level = "good" if take.usable else "warn" if take.outcome in ("complete", "stopped") else "alarm"
            words = take.summary[:1].upper() + take.summary[1:]
            if take is not takes[-1]:
                words += f". This is take {take.number}; the repeat was not used ({takes[-1].summary})."
        else:
            level, words = "", ""
        self._mark.say(MARKS.get(level, "○"), f"{level}-text" if level else "muted")
        self.verdict.say(words, "hint")
        self._bar.setVisible(current)
        self._bar.show_fraction(status.run_fraction)
        self.repeat.setVisible(bool(run and take and may_repeat and not current and name not in status.queue))
        self.start_now.setVisible(current and status.state == "settling")
        set_look(self, "current" if current else "")


class CampaignCard(Card):
    def __init__(self, session: Session) -> None:
        self._session = session
        self._menu = menu_button(
            "Folder", {"New campaign": session.new_campaign, "Choose…": self._browse}, "link"
        )
        session.offer_recent(self._menu.menu(), "campaign", self._use)
        super().__init__("Campaign", self._menu)
        self.campaign: Campaign | None = None
        self._stored_takes: Sequence[Take] = ()  # compared with the open plan, not with the stored one
        self.rows: dict[str, RunRow] = {}
        self._in_view: str | None = None
        self._listed: dict[str, PlannedRun | None] = {}
        self._folder, self.progress, self._bar = Line(look="strong"), Label(look="hint"), Bar()
        self.record = button("", self._proceed, "primary")
        tip = "Move each set point by hand, and record when you choose"
        self.manual = button("Manual control", partial(self._record, manual=True), tip=tip)
        self.fast = QCheckBox("Faster than real time")
        self._list = Scroll(spacing=0)
        self.browser = CampaignBrowser(session, self)
        self.browse = button(
            "Takes…", self.browser.browse, "link", "Compare runs and takes, or restore their rig and plan"
        )
        self.remark = Label(look="hint", wrap=True)
        self.add(
            row(self._folder, self.browse, grow=self._folder),
            self.remark,
            self.record,
            self.manual,
            self.fast,
            self.progress,
            self._bar,
            self._list,
            grow=self._list,
        )
        session.plan.changed.connect(self._list_runs)
        session.rig.changed.connect(self.refresh)
        session.folder_changed.connect(self._read)
        session.bench.changed.connect(self._read)

    def refresh(self) -> None:
        session, takes = self._session, self._takes()
        if any(take.name not in self.rows for take in takes):
            self._list_runs()
            return
        status, recording = session.bench.status, session.bench.mode == "recording"
        for name, each in self.rows.items():
            each.show_state(
                [take for take in takes if take.name == name],
                status,
                may_repeat=status.state != "securing" and not session.bench.manual,
            )
        if status.run != self._in_view and (current := self.rows.get(status.run or "")):
            QTimer.singleShot(0, current, partial(self._list.ensureWidgetVisible, current))  # once laid out
        self._in_view = status.run
        self.remark.say(self._other_nameplate())
        self.browse.setVisible(bool(takes))
        left = self._unfinished()
        caption = f"Resume: {counted(len(left), 'run')} left" if left else "Identify a model"
        begun = self.campaign and any(self._listed.get(take.name) for take in self.campaign.takes)
        self.record.setText(caption if begun or (self.campaign and not left) else "Record the plan")
        self.record.setVisible(not recording)
        self.record.setEnabled(session.bench.free)
        self.manual.setVisible(not recording)
        self.manual.setEnabled(session.bench.free and bool(session.rig.names("actuators")))
        self._menu.setEnabled(not recording)
        self.fast.setVisible(session.simulated and not recording)
        done = f"{status.fraction:.0%} done, {clock(status.remaining)} of recording left"
        planned = recording and not session.bench.manual
        self.progress.say((done if status.run else "Checking before the start…") * planned)
        self._bar.setVisible(planned)
        self._bar.show_fraction(status.fraction)

    def _other_nameplate(self) -> str:
        """A warning, if the campaign's per-unit values are on other bases than those of the open rig."""
        rig, manifest = self._session.rig.value, self.campaign.manifest if self.campaign else None
        if not rig or not manifest or manifest.has_bases(rig.nameplate):
            return ""
        stored = manifest.rig.get("nameplate", {})
        changed = [key.replace("_", " ") for key, value in rig.nameplate if stored.get(key) != value]
        return f"{MARKS['warn']} It was recorded with another nameplate: {listed(changed)}."

    def _takes(self) -> list[Take]:
        """Every take that has ended, in the order of recording."""
        takes: dict[tuple[str, int], Take] = {}
        for take in (*self._stored_takes, *self._session.bench.status.takes):
            if take.outcome != "recording":
                takes.setdefault((take.name, take.number), take)
        return list(takes.values())

    def _list_changed_runs(self) -> list[str]:
        """The finished runs of the campaign that the open plan defines differently."""
        outdated = {(take.name, take.number) for take in self._stored_takes if take.outdated}
        best = self.campaign.best.values() if self.campaign else ()
        return [take.name for take in best if take.finished and (take.name, take.number) in outdated]

    def _unfinished(self) -> list[str]:
        done = {take.name for take in self.campaign.takes if take.finished} if self.campaign else set()
        done -= set(self._list_changed_runs())
        plan = self._session.plan.value
        return [run.name for run in (plan.runs if plan else ()) if run.name not in done]

    def _list_runs(self) -> None:
        plan = self._session.plan.value
        self._stored_takes = self.campaign.takes if self.campaign else ()
        if self.campaign and plan:
            with suppress(LabkitError, OSError):  # the recorder reports a CSV signal that cannot be read
                self._stored_takes = self.campaign.manifest.add_sitting(
                    Sitting(started="", software=""),
                    self.campaign.manifest.rig,
                    plan.model_dump(mode="json", exclude_none=True),
                    lambda file: read(plan.locate(file)),
                ).runs
        runs: dict[str, PlannedRun | None] = {run.name: run for run in (plan.runs if plan else ())}
        runs |= {take.name: None for take in self._takes() if take.name not in runs}
        if runs != self._listed or not runs:
            self._listed = runs
            self.rows = {
                name: RunRow(name, run, partial(self._repeat, name), self._session.bench.start_now)
                for name, run in runs.items()
            }
            error = [] if plan else [Label("The plan has errors; see Set up.", "error", wrap=True)]
            self._list.fill([*error, *self.rows.values()])
        self.refresh()

    def _read(self) -> None:
        folder, self.campaign = self._session.folder, None
        if (folder / MANIFEST).is_file():
            self._session.attempt(lambda: setattr(self, "campaign", Campaign.open(folder)))
        self._folder.setText(folder.name)
        set_tip(self._folder, str(folder))
        self._list_runs()

    def _browse(self) -> None:
        self._session.dialogs.path(
            "Choose a campaign to resume, or a folder for a new one", "folder", self._use
        )

    def _use(self, folder: Path) -> None:
        if (folder / MANIFEST).is_file() or is_empty(folder):
            self._session.use_folder(folder)
        else:
            self._session.new_campaign(folder)

    def _proceed(self) -> None:
        if self.campaign and self._session.plan.value and not self._unfinished():
            self._session.notices.clear("ending")
            self._session.campaign_offered.emit(self._session.folder)
        else:
            self._record(resume=self.campaign is not None)

    def _repeat(self, name: str) -> None:
        if self._session.bench.mode == "recording":
            self._session.bench.repeat(name)
        else:
            self._record(resume=False, repeat=[name])

    def _record(self, *, resume: bool = False, repeat: Sequence[str] = (), manual: bool = False) -> None:
        session = self._session
        rig, plan = session.rig.value, session.plan.value
        if rig and plan:
            fast = self.fast.isChecked() and session.simulated
            changed = [] if manual else [name for name in self._list_changed_runs() if name not in repeat]
            repeat = [*repeat, *changed]
            start = partial(
                session.bench.record, rig, plan, session.folder, resume=resume, repeat=repeat, fast=fast
            )
            start = partial(session.bench.control, rig, plan, session.folder) if manual else start
            driven = [name for name, actuator in rig.actuators.items() if actuator.kind != "person"]
            warning = f"labkit is about to take over {listed(driven)} and move the machine."
            said = [None if manual else plan.instruction, warning * bool(driven and not session.simulated)]
            if changed:
                said.insert(
                    0,
                    f"The plan has changed {listed(changed)}, which will be recorded again. "
                    "The earlier takes are kept, but no longer used.",
                )
            if any(said):
                session.dialogs.ask(
                    "\n\n".join([*filter(None, said), "Is the bench ready?"]), {"Start": start}
                )
            else:
                start()
        else:
            session.notices.error(
                f"The {'plan' if rig else 'rig'} has errors. Correct the fields marked in red."
            )
            session.page_wanted.emit("Set up")

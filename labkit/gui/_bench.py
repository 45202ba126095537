"""The bench, as the GUI sees it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from PySide6.QtCore import QObject, QTimer, Signal

from labkit.daq import ManualRunner, Plan, Rig, Runner, Status
from labkit.daq._internal import Snapshot
from labkit.gui._bench_host import BenchHost, Update
from labkit.gui._remote import Remote

Mode = Literal["idle", "watching", "recording", "borrowed"]
_POLL = 25  # ms
_GAP = 0.5  # s left blank between two runners
_LOST = (
    "THE RECORDER ENDED UNEXPECTEDLY, SO THE SAFE STATE IS NOT CONFIRMED. "
    "GO TO THE BENCH AND MAKE THE MACHINE SAFE BY HAND."
)


class Bench(QObject):
    """Drives one runner at a time in the bench's process, and polls it.

    Each runner counts time from zero; the times that come out of here never go back.
    """

    changed = Signal()
    """`mode` or `rig` has changed."""
    updated = Signal(object)
    """An `Update`."""
    ended = Signal(str, object, bool)
    """The mode that ended, its last `Status`, and whether it failed."""
    refused = Signal(str)
    accepted = Signal()
    """A command of manual control was carried out."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.mode: Mode = "idle"
        self.manual = False
        """Whether a recording takes its set points from the operator."""
        self.rig: Rig | None = None
        self.status = Status()
        self.unsafe = ""
        """The last recording's ending, if its safe state was not confirmed."""
        self.notes: list[str] = []
        """They wait here until there is a campaign to keep them, since a start may yet be refused."""
        self._notes_given = 0
        self.remote = Remote(self, BenchHost)
        self.remote.lost.connect(self._lost)
        self._serial = 0
        self._origin = self._latest = 0.0
        self._timer = QTimer(self, interval=_POLL)
        self._timer.timeout.connect(self._poll)

    @property
    def free(self) -> bool:
        return self.mode in ("idle", "watching")

    def watch(self, rig: Rig) -> None:
        """Read the sensors and touch no actuator."""
        self._start("watching", rig, partial(Runner, rig))

    def record(
        self, rig: Rig, plan: Plan, folder: Path, *, resume: bool, repeat: Sequence[str], fast: bool
    ) -> None:
        if self.free:
            self._notes_given = len(self.notes)
            make = partial(Runner, rig, plan, folder, resume=resume, repeat=repeat, fast=fast)
            self._start("recording", rig, make, tuple(self.notes))

    def control(self, rig: Rig, plan: Plan, folder: Path) -> None:
        """Take over the actuators for manual control. Like a recording, it ends through the safe state."""
        if self.free:
            self._notes_given = len(self.notes)
            self._start(
                "recording", rig, partial(ManualRunner, rig, plan, folder), tuple(self.notes), manual=True
            )

    def set_point(self, actuator: str, value: float) -> None:
        self._by_hand(ManualRunner.set, actuator, value)

    def record_now(self, name: str, role: str) -> None:
        self._by_hand(ManualRunner.record_now, name, role)

    def end_run(self) -> None:
        self._by_hand(ManualRunner.end_run)

    def finish(self) -> None:
        self._by_hand(ManualRunner.finish)

    def _by_hand(self, *call: object) -> None:
        self.remote.call(
            BenchHost.by_hand, *call, done=lambda _: self.accepted.emit(), failed=self.refused.emit
        )

    def stop(self, reason: str) -> None:
        self.remote.call(BenchHost.stop, reason, failed=self.refused.emit)

    def give_up(self) -> None:
        self.remote.call(BenchHost.give_up, failed=self.refused.emit)

    def start_now(self) -> None:
        self.remote.call(BenchHost.start_now, failed=self.refused.emit)

    def repeat(self, name: str) -> None:
        self.remote.call(BenchHost.repeat, name, failed=self.refused.emit)

    def snapshot(self, done: Callable[[Snapshot | None], object]) -> None:
        """Ask what the sensors show. No answer comes if the bench has changed meanwhile."""
        serial = self._serial

        def answer(found: Snapshot | None) -> None:
            if serial == self._serial:
                done(found)

        self.remote.call(BenchHost.snapshot, done=answer, failed=lambda _: answer(None))

    def reference(self, channel: str, value: float | None, done: Callable[[float], object]) -> None:
        """Say that a DC value, if any, is applied to a sensor. `done` gets the time from which it counts."""
        self.remote.call(BenchHost.reference, channel, value, done=done, failed=self.refused.emit)

    def release(self) -> None:
        """Stop watching."""
        if self.mode == "watching":
            self._enter("idle")
            self.remote.call(BenchHost.release, failed=self.refused.emit)

    def borrow[Result](
        self, job: Callable[[], Result], done: Callable[[Result], object], failed: Callable[[str], object]
    ) -> None:
        """Run a job that needs the hardware for itself, such as a check."""
        if not self.free:
            failed("The bench is in use. Wait for it, or press STOP.")
            return

        def finish(callback: Callable[..., object], value: object) -> None:
            self._enter("idle")
            callback(value)
            self.ended.emit("borrowed", Status(), False)

        self._enter("borrowed")
        self.remote.call(BenchHost.borrow, job, done=partial(finish, done), failed=partial(finish, failed))

    def close(self) -> None:
        """End the process, which stops a recording through its safe state, and wait for that."""
        self._timer.stop()
        self.remote.end(kill=False)

    def _start(
        self,
        mode: Mode,
        rig: Rig,
        make: Callable[[], Runner],
        notes: Sequence[str] = (),
        *,
        manual: bool = False,
    ) -> None:
        if self.free:
            self.rig, self._origin = rig, self._latest + _GAP
            self._enter(mode, manual=manual)
            self.remote.call(BenchHost.start, make, notes, failed=partial(self._unstarted, self._serial))
            self._timer.start()

    def _enter(self, mode: Mode, *, manual: bool = False) -> None:
        self._timer.stop()
        self._serial += 1
        self.mode, self.manual, self.status = mode, manual, Status()
        self.changed.emit()

    def _poll(self) -> None:
        if not self.remote.busy:
            self.remote.call(BenchHost.poll, done=partial(self._polled, self._serial), failed=self._unpolled)

    def _polled(self, serial: int, update: Update) -> None:
        if serial != self._serial:
            return
        self.status, rows = update.status, update.rows
        if len(rows) and rows.time is not None:
            time = rows.time + self._origin
            update, self._latest = update._replace(rows=replace(rows, time=time)), float(time[-1])
        if self.mode == "recording" and (
            self.status.run or self.status.state == "manual" or self.status.safe is not None
        ):
            self._hand_over_notes()
        self.updated.emit(update)
        if update.status.state == "finished":
            self._end(update.status, update.failed)

    def _hand_over_notes(self) -> None:
        for text in self.notes[self._notes_given :]:
            self.remote.call(BenchHost.add_note, text, failed=partial(self._note_lost, text))
        self.notes, self._notes_given = [], 0

    def _note_lost(self, note: str, why: str) -> None:
        self.refused.emit(f"The note {note!r} was not saved. {why}")

    def _unpolled(self, text: str) -> None:
        if self.remote.pid is not None:  # the runner goes on, so STOP must stay armed
            self.refused.emit(text)

    def _unstarted(self, serial: int, text: str) -> None:
        if serial == self._serial:
            self._end(Status(state="finished", ending=text), True)

    def _lost(self) -> None:
        if self.mode == "recording":
            self._end(replace(self.status, state="finished", safe=False, ending=_LOST), True)
        elif self.mode == "watching":
            self._end(Status(state="finished", ending="The bench's process ended unexpectedly."), True)

    def _end(self, status: Status, failed: bool) -> None:
        mode = self.mode
        if status.safe is not None:
            self.unsafe = "" if status.safe else status.ending
        self._enter("idle")
        self.ended.emit(mode, status, failed)

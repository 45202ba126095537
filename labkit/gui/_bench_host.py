"""The bench's own process. If the GUI freezes the runner goes on; if it dies the runner stops safely."""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple, Self

from labkit.daq import ManualRunner, Runner, Status
from labkit.daq._internal import Event, Snapshot, snapshot, stop_on_signals
from labkit.data import Recording
from labkit.errors import InputError

_WAVEFORM = 0.15  # s


class Update(NamedTuple):
    """What is new since the last one."""

    status: Status
    rows: Recording
    waveforms: Recording
    events: list[Event]
    failed: bool


class BenchHost:
    """Holds one runner at a time."""

    def __init__(self) -> None:
        self._runner: Runner | None = None
        self._signals = ExitStack()
        self._asked = False
        self._time, self._event = -math.inf, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        runner = self._runner
        orphaned = runner and runner.plan and not runner.wait(0)
        self.release("the GUI was lost")
        if runner and orphaned:
            print(runner.status.ending, file=sys.stderr, flush=True)

    def start(self, make: Callable[[], Runner], notes: Sequence[str]) -> None:
        self.release()
        self._runner, self._asked, self._time, self._event = make(), False, -math.inf, 0
        for text in notes:
            self._runner.add_note(text)
        self._signals.enter_context(stop_on_signals(self._runner))
        self._runner.start()

    def stop(self, reason: str) -> None:
        # To the runner, a second request means "wait no longer for the person", which a second Esc does not.
        if self._runner and not self._asked and self._runner.status.state != "securing":
            self._asked = True
            self._runner.stop(reason)

    def give_up(self) -> None:
        """Wait no longer for a person to reach the safe state."""
        if self._runner and self._runner.status.state == "securing":
            self._runner.stop("the operator gave up")

    def release(self, reason: str = "the bench was needed") -> None:
        """Let go of the hardware."""
        self.stop(reason)
        while self._runner and not self._runner.wait(0.1):
            pass
        self._runner = None
        self._signals.close()

    def borrow[Result](self, job: Callable[[], Result]) -> Result:
        """Run something that needs the hardware for itself."""
        self.release()
        return job()

    def by_hand(self, action: Callable[..., object], *arguments: object) -> None:
        """Call a method of `ManualRunner`."""
        if not isinstance(runner := self._running(), ManualRunner):
            raise InputError("The bench is not under manual control.")
        action(runner, *arguments)

    def start_now(self) -> None:
        self._running().start_now()

    def repeat(self, name: str) -> None:
        self._running().repeat(name)

    def add_note(self, text: str) -> None:
        self._running().add_note(text)

    def reference(self, channel: str, value: float | None) -> float:
        runner = self._running()
        if value is not None:
            runner.apply_reference(channel, value)
        return runner.status.time + 2 * runner.rig.acquisition.block

    def poll(self) -> Update:
        runner = self._running()
        status, live = runner.status, runner.live  # the status first: once it says finished, nothing follows
        rows, events = live.measurements(after=self._time), live.events(after=self._event)
        if len(rows) and rows.time is not None:
            self._time = float(rows.time[-1])
        self._event = events[-1].number if events else self._event
        waveforms = live.waveforms(after=status.time - _WAVEFORM)
        return Update(status, rows, waveforms, events, runner.error is not None)

    def snapshot(self) -> Snapshot | None:
        runner = self._running()
        status = runner.status
        return snapshot(runner.rig, runner.live, status.time, status.measured)

    def _running(self) -> Runner:
        if self._runner is None:
            raise InputError("The bench is not connected.")
        return self._runner

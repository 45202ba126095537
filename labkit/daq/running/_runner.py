"""The runner: one thread that reads, checks limits, steers, and leaves through the safe state."""

import math
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

from labkit._files import user_path
from labkit._typing import StrPath
from labkit._words import suggest
from labkit.daq._hardware import Backend, build, call_optional
from labkit.daq.checks._assumptions import check_assumptions
from labkit.daq.checks._check import refuse, review_plan, survey
from labkit.daq.checks._findings import Finding
from labkit.daq.checks._rehearsal import Predictor
from labkit.daq.checks._wiring import LISTEN, inspect_wiring
from labkit.daq.config._plan import Plan, PlannedRun, Settle
from labkit.daq.config._rig import Rig
from labkit.daq.config._signals import Course
from labkit.daq.running._controls import in_words
from labkit.daq.running._dispatch import threaded
from labkit.daq.running._ending import (
    Aborted,
    completion,
    how_to_resume,
    interruption,
    moment,
    shutdown_run,
    with_disk_failure,
)
from labkit.daq.running._interrupts import protect, restore_handlers, stay_awake
from labkit.daq.running._live import Live, State, Status
from labkit.daq.running._loop import Loop, Stop, Trip
from labkit.daq.running._moves import Moves, values_at
from labkit.daq.running._safe import SafeResult, SafeState
from labkit.daq.running._stability import Stability
from labkit.daq.sensing._stream import closing
from labkit.daq.storage._spool import Spool
from labkit.daq.storage._store import Store, add_note, now, runs_to_record
from labkit.data import Campaign
from labkit.data._internal import Note, Outcome, Take
from labkit.errors import HardwareError, InputError


class Runner:
    """Records a plan on its own thread, for a program that has its own display.

    Every method may be called from any thread, and only `wait` blocks. A display polls `status` and `live`.
    Without a plan and a folder, the runner only watches the sensors until it is stopped.

    Parameters
    ----------
    rig : Rig or path
        The bench.
    plan : Plan or path, optional
        The runs.
    folder : path, optional
        The campaign's folder.
    resume : bool
        Record the runs of an existing campaign that have no complete take.
    repeat : sequence of str
        Record these runs again. Earlier takes are kept.
    fast : bool
        Let a simulated rig run faster than the wall clock.
    checks : bool
        False skips the rehearsal and the wiring check. The limits still apply.
    model : Model, optional
        Rehearse the plan on this model.
    backend : Backend, optional
        Use this object in place of the backend that the rig names.
    history : float
        The seconds of measurements that `live` keeps.
    """

    def __init__(
        self,
        rig: Rig | StrPath,
        plan: Plan | StrPath | None = None,
        folder: StrPath | None = None,
        *,
        resume: bool = False,
        repeat: Sequence[str] = (),
        fast: bool = False,
        checks: bool = True,
        model: Predictor | None = None,
        backend: Backend | None = None,
        history: float = 60.0,
    ) -> None:
        if (plan is None) != (folder is None):
            raise InputError("Give a plan and a folder to record, or neither to watch.")
        self.rig = Rig.load(rig).apply_ratings()
        self.plan = None if plan is None else Plan.load(plan)
        self.folder = None if folder is None else user_path(folder)
        self._backend, self._devices = build(self.rig, fast=fast, backend=backend)
        repeat = [repeat] if isinstance(repeat, str) else repeat
        self._queue: deque[PlannedRun] = deque()
        if self.plan and self.folder:
            self._queue += runs_to_record(self.rig, self.plan, self.folder, resume, repeat)
        self._extend, self._fast, self._checks, self._model = resume or bool(repeat), fast, checks, model
        self.live = Live(self.rig, history)
        self._status = Status()
        self._loop: Loop | None = None
        self._spool: Spool | None = None
        self._run: PlannedRun | None = None
        self._played = self._done = 0.0
        self._takes: list[Take] = []
        self._early_notes: list[Note] = []
        self._references: deque[tuple[str, float]] = deque()
        self._closing = self._impatient = False
        self._lock = threading.Lock()  # never held across anything that could block
        self._stopping: list[str] = []
        self._error: BaseException | None = None
        self._finished = threading.Event()
        self._unprotect: Callable[[], None] = lambda: None
        self._thread = threading.Thread(target=self._main, name="labkit acquisition", daemon=False)

    def start(self) -> Self:
        """Begin, and return the runner at once.

        Call it on the main thread. Then a signal that would kill the process, such as SIGTERM, stops the
        runner instead, until it has finished.
        """
        if self.plan:
            self._unprotect = protect(self, self._finished)
        self._thread.start()
        return self

    def stop(self, reason: str = "the operator stopped it") -> None:
        """Ask for the safe state. A request while that is under way ends the wait for a person.

        It takes no lock, so a signal handler may call it.

        Parameters
        ----------
        reason : str
            Kept with the run.
        """
        self._stopping.append(reason)

    def wait(self, timeout: float | None = None) -> bool:
        """Wait for the end. Ctrl-C during the wait stops the runner, and is raised.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait.

        Returns
        -------
        bool
            Whether the runner has finished.
        """
        try:
            finished = self._finished.wait(timeout)
        except KeyboardInterrupt:  # in a notebook, the program goes on
            self._stop_once("Ctrl-C was pressed")
            raise
        if finished:
            restore_handlers()
        return finished

    @property
    def error(self) -> BaseException | None:
        """Once finished, why the plan was not carried out: `Aborted`, or what kept it from starting."""
        return self._error

    @property
    def status(self) -> Status:
        """What the runner is doing now."""
        run, played, queue = self._run, self._played, self._queue.copy()
        remaining = sum(each.duration for each in queue) + (run.duration - played if run else 0.0)
        status = replace(
            self._status,
            run=run.name if run else None,
            run_fraction=played / run.duration if run else 0.0,
            fraction=(self._done + played) / ((self._done + played + remaining) or 1.0),
            remaining=remaining,
            recorded=played if run else 0.0,
            queue=tuple(each.name for each in queue),
            takes=tuple(self._takes),
        )
        return self._loop.describe(status) if self._loop else status

    def repeat(self, name: str) -> None:
        """Record a run of the plan once more, after those that are waiting.

        Parameters
        ----------
        name : str
            The run's name.
        """
        runs = {run.name: run for run in self.plan.runs} if self.plan else {}
        if name not in runs:
            raise InputError(f"The plan has no run {name!r}.{suggest(name, runs)}")
        with self._lock:
            if self._closing:
                raise InputError(f"The recording is over. Start another with repeat=[{name!r}].")
            self._queue.append(runs[name])

    def start_now(self) -> None:
        """End the wait for steady state, if there is one. A run that starts unsettled is marked so."""
        self._impatient = self._status.state == "settling"

    def apply_reference(self, channel: str, value: float) -> None:
        """While watching, say that a person applies a known value to a sensor, for a calibration.

        No output is changed. On the simulated bench, the sensor then reads this DC value until the end.

        Parameters
        ----------
        channel : str
            Its name in the rig.
        value : float
            In the sensor's unit.
        """
        if channel not in self.rig.channels:
            raise InputError(f"The rig has no channel {channel!r}.{suggest(channel, self.rig.channels)}")
        if self.plan:
            raise InputError("A sensor cannot be calibrated during a recording. Stop it first.")
        self._references.append((channel, value / self.rig.full_reading(channel)))

    def add_note(self, text: str) -> None:
        """Save a remark with the campaign, before, during or after the recording.

        Parameters
        ----------
        text : str
            The remark.
        """
        if self.folder is None:
            raise InputError("Nothing is being recorded, so there is no campaign to keep a note in.")
        note = Note(time=now(), text=text, run=self.status.run)
        with self._lock:
            if self._spool:
                return self._spool.note(note)
            if self._status.state in ("ready", "checking"):
                return self._early_notes.append(note)
        self.wait()  # the folder is being closed
        return add_note(self.folder, text)

    def _stop_once(self, reason: str) -> None:
        """Ask for the safe state, unless that is under way. This never ends the wait for a person."""
        if not (self._stopping or self._closing):
            self.stop(reason)

    def _still_settling(self, reason: str) -> bool:
        self._status = replace(self._status, waiting=reason)
        return not self._impatient

    def _enter(self, state: State, text: str) -> None:
        self._status = replace(self._status, state=state)
        self.live.tell(self._loop.time if self._loop else 0.0, "state", text)

    def _main(self) -> None:
        try:
            stay_awake()
            with (
                threaded(self._backend, self._devices) as self._devices,
                closing(self._backend, self._devices),
            ):
                if self.plan is None or self.folder is None:
                    self._watch()
                elif self._queue:
                    self._record(self.plan, self.folder)
                else:
                    ending = completion(
                        self.plan, Campaign.open(self.folder), "Every run is already complete."
                    )
                    self._status = replace(self._status, ending=ending)
        except BaseException as error:
            if isinstance(error, Stop):
                error = Aborted(f"Nothing was recorded or touched: {error}.")
                self._status = replace(self._status, stopped=True)
            self._error = error
            words = in_words(error)
            words += "." * (not words.endswith("?"))
            self._status = replace(self._status, ending=self._status.ending or words)
        finally:
            self._closing = True
            self._enter("finished", self._status.ending)
            self._finished.set()
            self._unprotect()

    def _connect(self) -> Loop:
        self._loop = Loop(
            self.rig,
            self._backend,
            self._devices,
            self.live,
            self._stopping,
            fast=self._fast,
            checks=self._checks,
        )
        self._status = replace(self._status, simulated=self._backend.simulated)
        return self._loop

    def _watch(self) -> None:
        self._enter("watching", "Watching the sensors")
        loop = self._connect()
        with suppress(Stop):
            while True:
                if self._references:
                    self._backend.prompt(*self._references.popleft())
                loop.advance()
        self._status = replace(self._status, ending="Stopped watching.")

    def _record(self, plan: Plan, folder: Path) -> None:
        self._enter("checking", "Checking the plan, the devices and the wiring")
        findings = self._review(plan.model_copy(update={"runs": tuple(self._queue.copy())}), folder)
        refuse([*findings, *survey(self._backend, *self._devices.values())])
        # Laying out a signal may read a file, which must not happen while the limits need watching.
        courses = {run.name: plan.courses(run) for run in plan.runs}
        stability = Stability(self.rig)
        store = Store(folder, self.rig, plan, extend=self._extend)
        try:
            call_optional(self._backend, "reserve")
            loop = self._connect()
            findings += [
                Finding("devices", "warn", text) for text in call_optional(self._backend, "warnings")
            ]
            for device in self._devices.values():
                device.open()
            volts = loop.listen(LISTEN)
            findings += inspect_wiring(self.rig, volts, loop.rate) if self._checks else []
            refuse(findings)
            loop.refuse_if_tripped()
            if reason := loop.breaker.expect(
                off_grid=self._queue[0].breaker == "open", measured=loop.measured
            ):
                raise HardwareError(f"Nothing was recorded or touched: {reason}.")
            findings += loop.take_over()
            refuse(findings)
            safe_state = SafeState(loop, stability)
            store.open(simulated=self._backend.simulated)
        except BaseException:
            store.abandon()
            raise
        with self._lock:
            self._spool = spool = Spool(store, self.rig, loop.rate, self._closed)
            for note in self._early_notes:
                spool.note(note)
        loop.arm(spool, volts)
        try:
            call_optional(self._backend, "engage")
            for finding in findings:
                if finding.level == "warn":
                    loop.warn(finding.text)
            self._play(loop, spool, stability, plan, courses)
        except BaseException as error:
            self._leave(plan, loop, safe_state, spool, store, error)
        else:
            self._leave(plan, loop, safe_state, spool, store, None)

    def _review(self, wanted: Plan, folder: Path) -> list[Finding]:
        if wanted.instruction:
            self.live.tell(0.0, "prompt", wanted.instruction)
        findings = review_plan(self.rig, wanted, folder=folder, model=self._model, rehearse=self._checks)
        return [*check_assumptions(self.rig, self._backend), *findings]

    def _play(
        self,
        loop: Loop,
        spool: Spool,
        stability: Stability,
        plan: Plan,
        courses: Mapping[str, Mapping[str, Course]],
    ) -> None:
        moves = Moves(loop, stability)
        while run := self._next_run():
            self._perform(loop, moves, spool, run, courses[run.name], plan.settle)
            self._done, self._played, self._run = self._done + run.duration, 0.0, None

    def _next_run(self) -> PlannedRun | None:
        with self._lock:
            self._closing = not self._queue
            self._run = self._queue.popleft() if self._queue else None
        return self._run

    def _perform(
        self,
        loop: Loop,
        moves: Moves,
        spool: Spool,
        run: PlannedRun,
        courses: Mapping[str, Course],
        rule: Settle,
    ) -> None:
        loop.run = run.name
        if reason := loop.breaker.expect(off_grid=run.breaker == "open", measured=loop.measured):
            raise Trip(reason)
        self._enter("moving", f"{run.name}: moving to its first values")
        moves.move_to(values_at(courses, 0.0), rule.move)
        self._enter("settling", f"{run.name}: waiting for steady state")
        unsettled = moves.settle(rule, self._still_settling)
        self._status, self._impatient = replace(self._status, waiting=""), False
        spool.begin(run)
        if unsettled:
            spool.flag("", f"not settled at the start: {unsettled}")
        self._backend.cue(run.name)
        self._enter("recording", f"{run.name}: recording {run.duration:g} s")
        for played in moves.play(run, courses, partial(self._backend.prompt, "It", 0.0)):
            self._played = played
        spool.end("complete")
        self._backend.cue(None)

    def _leave(
        self,
        plan: Plan,
        loop: Loop,
        safe_state: SafeState,
        spool: Spool,
        store: Store,
        error: BaseException | None,
    ) -> None:
        """The only way out once an actuator may have moved. After any trouble, a take records it."""
        self._closing = True
        requests, stopped = min(len(self._stopping), 1), isinstance(error, Stop)
        when = moment(self._status.state, spool.position)

        def keep_samples() -> None:
            spool.begin_in_the_past(self._run or shutdown_run(plan))

        if error and not stopped:
            loop.alarm(in_words(error))
            keep_samples()
        self._status = replace(self._status, waiting="", stopped=stopped)
        if loop.breaker.withdraw():
            self.live.tell(loop.time, "prompt", "Leave the breaker as it is.")
        self._enter("securing", "Going to the safe state")
        safe = SafeResult(True, "")
        if loop.controls and loop.responds:
            safe = safe_state.reach(requests, keep_samples)
            self._status = replace(self._status, safe=safe.confirmed)
        with suppress(Exception):
            call_optional(self._backend, "disengage")
        if not safe.confirmed:
            loop.alarm(safe.text)
            keep_samples()
        outcome: Outcome = "stopped" if stopped else "aborted"
        reason = in_words(error) if error else "trouble on the way to the safe state"
        spool.end(outcome, f"{reason} ({when})" if self._run and when else reason)

        def summary() -> str:
            if error:
                return interruption(self._run, outcome, when, reason)
            return self._summary(plan, Campaign(store.folder, store.manifest))

        with self._lock:
            self._spool = None
        spool.close(lambda: f"{summary()} {safe.text}".strip())
        head = with_disk_failure(summary(), spool.failure, interrupted=bool(error))
        self._status = replace(self._status, ending=f"{head} {safe.text}".strip())
        if error or spool.failure:
            advice = how_to_resume(self.folder, begun=bool(store.manifest.runs))
            unexpected = None if isinstance(error, Stop | Trip) else error
            raise Aborted(f"{head} {advice}\n{safe.text}".strip()) from unexpected
        if not safe.confirmed:
            raise Aborted(self._status.ending)

    def _summary(self, plan: Plan, campaign: Campaign) -> str:
        return completion(plan, campaign, "The plan is complete.")

    def _closed(self, take: Take) -> None:
        self._takes.append(take)
        self.live.tell(self._loop.time if self._loop else math.nan, "verdict", f"{take.name}: {take.summary}")

"""Manual control: the caller gives the set points and says when to record."""

import math
import threading
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path

from labkit._files import user_path
from labkit._toml import validated
from labkit._typing import StrPath
from labkit._words import suggest
from labkit.daq._hardware import Backend
from labkit.daq.checks._findings import Finding
from labkit.daq.checks._move import SMALL_SWING, Motion, rehearse_move
from labkit.daq.config._plan import Plan, PlannedRun
from labkit.daq.config._rig import Rig
from labkit.daq.config._signals import Course
from labkit.daq.running._controls import HandControl, on_a_meter
from labkit.daq.running._live import Status
from labkit.daq.running._loop import Loop
from labkit.daq.running._motion import MotionEstimator
from labkit.daq.running._moves import Moves
from labkit.daq.running._runner import Runner
from labkit.daq.running._stability import MOVE_MARGIN, SHAFT, Stability, weakening, why_held
from labkit.daq.storage._spool import Spool
from labkit.data import Campaign
from labkit.data._internal import MANIFEST, Manifest
from labkit.errors import InputError

_LONGEST = 604_800.0  # s; a manual run has no planned length


class ManualRunner(Runner):
    """Holds the machine at the set points that the caller gives, and records when it is told to.

    The checks before the start, the limits, the slew rates and the safe state are those of a plan. It takes
    over each input where it stands. A person may turn a knob at any time, unless a prompt for it is waiting.
    The state is ``"manual"`` between runs.

    Parameters
    ----------
    rig : Rig or path
        The bench.
    plan : Plan or path
        The campaign's plan. It is stored with the campaign, and not played. If its first run needs an open
        breaker, so does manual control.
    folder : path
        The campaign's folder, which may already hold runs.
    fast : bool
        Let a simulated rig run faster than the wall clock.
    backend : Backend, optional
        Use this object in place of the backend that the rig names.
    """

    def __init__(
        self,
        rig: Rig | StrPath,
        plan: Plan | StrPath,
        folder: StrPath,
        *,
        fast: bool = False,
        backend: Backend | None = None,
    ) -> None:
        super().__init__(rig, plan, folder, resume=True, fast=fast, backend=backend)
        assert self.plan is not None
        self.folder = user_path(folder)
        earlier = Manifest.load(self.folder).runs if (self.folder / MANIFEST).exists() else ()
        files = [path.stem for suffix in ("csv", "tdms") for path in self.folder.glob(f"*.{suffix}")]
        names = [*(run.name for run in self.plan.runs), *(take.name for take in earlier), *files]
        self._names = {name.casefold() for name in names}
        # The checks before the start see one short run that moves nothing.
        self._queue = deque(
            [PlannedRun(name="manual", role="local", duration=1.0, breaker=self.plan.runs[0].breaker)]
        )
        self._targets: dict[str, float] = {}
        self._new: list[str] = []
        self._hands: dict[str, HandControl] = {}
        self._setting = threading.Lock()  # one move is judged at a time, and the acquisition does not wait
        self._requests: deque[PlannedRun | None] = deque()
        self._stability: Stability | None = None
        self._motion = Motion({})
        self._recording = self._finishing = False

    @property
    def status(self) -> Status:
        """What the runner is doing now. Nothing is planned, so no fraction or remaining time is given."""
        return replace(super().status, run_fraction=0.0, fraction=0.0, remaining=0.0, queue=())

    def set(self, actuator: str, value: float) -> None:
        """Move one set point, at the actuator's slew rate. A person is prompted instead.

        Parameters
        ----------
        actuator : str
            Its name in the rig.
        value : float
            In per unit. It is refused outside the actuator's range and beyond an abort limit. It is also
            refused if, in a rehearsal from its present state, the machine would break a limit or slip a
            pole, or end near its stability limit.
        """
        if (settings := self.rig.actuators.get(actuator)) is None:
            raise InputError(f"The rig has no actuator {actuator!r}.{suggest(actuator, self.rig.actuators)}")
        low, high = settings.minimum, settings.maximum
        if limit := self.rig.limits.get(actuator):
            low = max(low, -math.inf if limit.abort_below is None else limit.abort_below)
            high = min(high, math.inf if limit.abort_above is None else limit.abort_above)
        if not low <= value <= high:
            text = f"{value:.4g} pu is outside {low:g} to {high:g} pu"
            if base := self.rig.nameplate.bases.get(actuator):
                text += " ({}, against {} to {})".format(*(on_a_meter(x, base) for x in (value, low, high)))
            raise InputError(f"{actuator} was not moved: {text}.")
        with self._setting:
            with self._lock:
                self._require_control()
                present = self._operating_point()
                targets = present | self._targets
            if objection := self._objection(actuator, value, present, targets):
                raise InputError(f"{actuator} was not moved: {objection}")
            with self._lock:
                self._require_control()
                self._targets[actuator] = float(value)
                self._new.append(actuator)

    def record_now(self, name: str = "", role: str = "local") -> str:
        """Begin a run, which lasts until `end_run` or `finish`.

        Parameters
        ----------
        name : str, optional
            A name that the campaign and its plan do not use. The default is the next of manual-1, manual-2.
        role : {"local", "tune", "test"}
            How a fit uses the run.

        Returns
        -------
        str
            The run's name.
        """
        with self._lock:
            self._require_control()
            if self._recording:
                raise InputError("A run is being recorded. End it first.")
            name = name or next(free for n in count(1) if (free := f"manual-{n}") not in self._names)
            run = validated(PlannedRun, {"name": name, "role": role, "duration": _LONGEST}, "The run")
            if name.casefold() in self._names:
                raise InputError(f"The campaign or its plan already has a run {name!r}. Choose another name.")
            self._names.add(name.casefold())
            self._recording = True
            self._requests.append(run)
        return name

    def end_run(self) -> None:
        """Close the run that is being recorded, if there is one. The set points stay as they are."""
        with self._lock:
            if self._recording:
                self._recording = False
                self._requests.append(None)

    def finish(self) -> None:
        """Close any run as complete, and go to the safe state."""
        self.end_run()
        self._finishing = True

    def repeat(self, name: str) -> None:
        """Refuse, because no plan is being played.

        Parameters
        ----------
        name : str
            The run's name.
        """
        raise InputError(f"Finish manual control before you repeat {name!r}.")

    def _require_control(self) -> None:
        if self._status.state not in ("manual", "recording") or self._closing or self._finishing:
            raise InputError("labkit is not in manual control of the machine now.")

    def _operating_point(self) -> dict[str, float]:
        """Each input's set point. A knob, and an input without an actuator, is where it is measured."""
        status = self.status
        measured = {SHAFT: status.measured.get("P", math.nan), **status.measured}
        driven = self.rig.actuators.keys() - self._hands.keys()
        names = {SHAFT, *self._hands, *(() if "dVref" in self.rig.actuators else ["Efd"])} - driven
        return {
            **status.targets,
            **{n: measured[n] for n in names if math.isfinite(measured.get(n, math.nan))},
        }

    def _objection(
        self, actuator: str, value: float, present: Mapping[str, float], targets: Mapping[str, float]
    ) -> str:
        """Why a move is refused, and what to do. `targets` include the moves that are under way."""
        field, stability, loop = self.rig.field_actuator or "Efd", self._stability, self._loop
        assert loop
        assert stability
        point, off_grid, motion = {**targets, actuator: value}, loop.breaker.off_grid, self._motion
        weakens = (
            not off_grid
            and {SHAFT, field} <= point.keys()
            and weakening(actuator, targets[actuator], value) > 0
        )
        if weakens and not stability.holds(point[SHAFT], point[field], MOVE_MARGIN):
            return (
                f"at {SHAFT} = {point[SHAFT]:.2f} pu and {field} = {point[field]:.2f} pu the machine may be "
                "near its stability limit. Raise the field or lower the load first."
            )
        if actuator == field and value > targets[actuator]:  # more field steadies a rotor that swings
            motion = Motion(motion.inputs)
        if problem := rehearse_move(self.rig, motion, present, point, off_grid=off_grid):
            wait = f", or wait: the rotor may swing by {motion.swing:.2f} pu" * (motion.swing > SMALL_SWING)
            return f"in a rehearsal, {problem}. Choose a nearer value{wait}."
        unsure = actuator == field and not off_grid and loop.breaker.may_be_open(loop.measured)
        if unsure and (problem := rehearse_move(self.rig, motion, present, point, off_grid=True)):
            return (
                "no stator current flows, so the breaker may be open. In a rehearsal of that, "
                f"{problem}. Choose a nearer value."
            )
        return ""

    def _review(self, wanted: Plan, folder: Path) -> list[Finding]:
        """The plan is not played, so its instruction and the warnings of its rehearsal do not apply."""
        safe = {step.actuator: step.value for step in self.rig.safe_state}
        # So that nothing is compiled while STOP must be answered.
        rehearse_move(self.rig, Motion(safe), {"Efd": 1.0} | safe, {"Efd": 1.0} | safe, off_grid=False)
        findings = super()._review(wanted.model_copy(update={"instruction": ""}), folder)
        return [each for each in findings if (each.topic, each.level) != ("rehearsal", "warn")]

    def _play(
        self,
        loop: Loop,
        spool: Spool,
        stability: Stability,
        plan: Plan,
        courses: Mapping[str, Mapping[str, Course]],
    ) -> None:
        moves, self._stability = Moves(loop, stability), stability
        self._hands = {name: each for name, each in loop.controls.items() if isinstance(each, HandControl)}
        self._queue.clear()
        estimator = MotionEstimator(loop)
        self._motion = estimator.update()
        self._enter("manual", "Under manual control")
        while not self._finishing or self._requests:
            if self._requests:  # one in each block, so that no run is empty
                self._switch(loop, spool, self._requests.popleft())
            moves.steer(self._next_targets(loop))
            held = f"{moves.waiting} is {why_held(moves.waiting)}." if moves.waiting else ""
            self._status = replace(self._status, waiting=held)
            self._played += loop.advance() / loop.rate
            self._motion = estimator.update()

    def _next_targets(self, loop: Loop) -> Mapping[str, float]:
        """A person is asked once for each new set point. When it is reached, the knob is theirs again."""
        with self._lock:
            for name, hand in self._hands.items():
                if name in self._new:
                    hand.prompt = None
                elif hand.prompt and not hand.prompt.waiting:
                    self._targets.pop(name, None)
                if (level := loop.sensors.history.level(name)) is not None:
                    hand.follow(level)
            self._new.clear()
            return dict(self._targets)

    def _switch(self, loop: Loop, spool: Spool, run: PlannedRun | None) -> None:
        if run:
            spool.begin(run)
        else:
            spool.end("complete")
        self._run, self._played, loop.run = run, 0.0, run.name if run else None
        self._backend.cue(loop.run)
        if run:
            self._enter("recording", f"{run.name}: recording")
        else:
            self._enter("manual", "Under manual control")

    def _summary(self, plan: Plan, campaign: Campaign) -> str:
        return "Manual control has ended."

"""The way to the safe state."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from labkit.daq.config._rig import Rig, SafeStep
from labkit.daq.running._breaker import OPEN_CIRCUIT_FIELD
from labkit.daq.running._confirmation import QUIET, STEADY, Baseline, Evidence, weigh
from labkit.daq.running._controls import Control, HandControl, in_words
from labkit.daq.running._following import allowed_error
from labkit.daq.running._loop import Loop
from labkit.daq.running._stability import SHAFT, Stability, weakening, why_held

_ATTEMPTS = 3  # failed writes in a row, after which the next step does not wait
_RESTART = 1.0  # s between two attempts to get samples again
_NOT_RAISED = {
    True: "held, as Vt is too high",
    False: "held, as no stator current is seen and the breaker may be open",
}
_LARGEST_SWING = 0.35  # pu of P, with which a machine counts as unloaded


class SafeResult(NamedTuple):
    confirmed: bool
    text: str


class _BreakerOpened(Exception):
    """The steps for a machine off the grid take over."""


def get_off_grid_steps(rig: Rig) -> tuple[SafeStep, ...]:
    """The rig's own, or else its usual steps with no load and the field for rated voltage."""
    highest = {SHAFT: 0.0, rig.field_actuator: OPEN_CIRCUIT_FIELD}
    return rig.safe_state_off_grid or tuple(
        step.model_copy(update={"value": max(value, rig.actuators[step.actuator].minimum)})
        for step in rig.safe_state
        for value in [min(step.value, highest.get(step.actuator, math.inf))]
    )


class SafeState:
    """Takes the rig's steps in order, goes on with those that failed or had to wait, and checks the result.

    Make it at the take-over. A step that weakens the machine is held for as long as it could slip a pole,
    and one that raises the field for as long as it could cause an overvoltage.
    """

    def __init__(self, loop: Loop, stability: Stability) -> None:
        self._loop, self._controls, self._stability = loop, loop.controls, stability
        self._steps, self._field = loop.rig.safe_state, loop.rig.field_actuator
        self._ends = {step.actuator: step for step in self._steps}
        self._off_grid = self._disabled = False
        self._baselines = {
            name: Baseline.of(control, loop.sensors) for name, control in self._controls.items()
        }
        self._begun: dict[str, SafeStep] = {}
        self._held: dict[str, str] = {}  # the reason, by actuator
        self._changed = dict.fromkeys(self._controls, 0.0)
        self._failing_since: dict[str, float] = {}
        self._alarms: set[str] = set()
        self._announced: set[str] = set()
        self._clock = self._moved = self._highest_load = 0.0
        self._restarted = -math.inf

    def reach(self, requests: int, on_trouble: Callable[[], None]) -> SafeResult:
        """Never raises. A stop request beyond the first `requests` ends every wait for a person."""
        self._requests, self._on_trouble = requests, on_trouble
        for name, control in self._controls.items():
            with self._guarded(name):
                self._prepare(control)
        try:
            self._go()
            self._watch_voltage()
        except _BreakerOpened:
            self._off_grid = True
            self._steps, self._begun = get_off_grid_steps(self._loop.rig), {}
            self._ends = {step.actuator: step for step in self._steps}
            self._held.clear()
            self._go()
        results = [(each.confirmed, each.text) for each in map(self._evidence, self._ends.values())]
        if breach := self._loop.breach(QUIET):
            results.append((False, f"even now, {breach}"))
        if self._off_grid and not self._loop.breaker.is_open:
            results.append((False, "the breaker may be open"))
        text = "; ".join(text for _, text in results)
        if all(confirmed for confirmed, _ in results):
            return SafeResult(
                True, f"The machine is in its safe state{' off the grid' * self._off_grid}: {text}."
            )
        advice = "GO TO THE BENCH AND MAKE THE MACHINE SAFE BY HAND."
        return SafeResult(False, f"THE SAFE STATE IS NOT CONFIRMED: {text}. {advice}")

    def _go(self) -> None:
        for step in self._steps:
            self._take(step)
        while self._moving() or (not self._finished() and self._clock - self._moved < self._patience()):
            self._tick()
        if SHAFT in self._ends and not self._evidence(self._ends[SHAFT]).arrived:
            self._disable_drive()

    def _watch_voltage(self) -> None:
        """On open circuit, Vt follows the field with T'do, and could pass its limit after labkit has left."""
        loop, breaker, end = self._loop, self._loop.breaker, self._clock + QUIET
        while self._field and breaker.is_uncertain and self._clock < end and not loop.blind:
            self._tick()
        voltages = loop.sensors.history.latest("Vt", QUIET)
        if breaker.is_open or (
            self._field and breaker.is_uncertain and breaker.predict_overvoltage(voltages, QUIET)
        ):
            raise _BreakerOpened

    def _disable_drive(self) -> None:
        if not self._disabled:
            self._disabled = True
            self._loop.disable_drive()

    def _prepare(self, control: Control) -> None:
        if control.name == SHAFT:
            self._highest_load = control.set_point
        if not isinstance(control, HandControl):
            control.verified = False  # so that it is written in any case
        elif (
            control.prompt
            and control.prompt.waiting
            and control.name != self._steps[0].actuator
            and weakening(control.name, control.previous, control.set_point) > 0
        ):
            # The plan's request no longer holds.
            control.ask(self._cap(control, control.previous), urgent=True)

    def _take(self, step: SafeStep) -> None:
        name, control = step.actuator, self._controls[step.actuator]
        self._begun.pop(name, None)
        self._begun[name] = step
        self._tick()
        while self._is_moving(step):
            self._tick()
        deadline = self._clock + step.timeout
        while self._clock < deadline and not self._evidence(step).arrived:
            if name in self._held or control.failure or self._loop.blind or self._gave_up_on(control):
                break
            self._tick()
            if self._loop.supervisor.following[name].in_transit and not self._off_grid:
                deadline = max(deadline, self._clock + QUIET)
        if name == SHAFT and not (isinstance(control, HandControl) or self._evidence(step).arrived):
            self._disable_drive()
        self._moved = self._clock

    def _tick(self) -> None:
        """One block: each step that has begun moves on, unless an earlier one is on its way."""
        loop = self._loop
        if loop.breaker.is_open and not self._off_grid:
            raise _BreakerOpened
        if loop.emergency:
            self._disable_drive()
        allowance, steps = self._loop.allowance(), dict(self._begun)
        if self._field and self._field not in steps and self._is_field_urgent(self._ends[self._field]):
            steps = {self._field: self._ends[self._field]} | steps
        before = {name: control.set_point for name, control in self._controls.items()}
        for name, step in steps.items():
            with self._guarded(name):
                self._move(step, allowance)
            if name in self._begun and self._is_moving(step):
                break
        if self._loop.blind and not self._moving() and self._clock - self._restarted >= _RESTART:
            self._restarted = self._clock
            self._loop.restart()
        self._clock += self._loop.coast()
        for name, control in self._controls.items():
            if control.set_point != before[name]:
                self._moved = self._changed[name] = self._clock
            if name in self._begun and name not in self._held and loop.supervisor.following[name].in_transit:
                self._moved = self._clock
            if not control.failure:
                self._failing_since.pop(name, None)
            elif name in self._begun and name not in self._alarms:
                self._alarms.add(name)
                self._loop.alarm(f"{name} cannot be made safe: {control.failure}. GO TO THE BENCH.")
                self._on_trouble()
        for name in self._held.keys() - self._announced if self._clock - self._moved > QUIET else ():
            self._announced.add(name)
            self._loop.warn(f"{name} is {self._held[name]}")
        if self._loop.blind or self._loop.breach(self._loop.period):
            self._on_trouble()

    @contextmanager
    def _guarded(self, name: str) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # nothing may skip the next step
            control = self._controls[name]
            control.failure, control.failures = in_words(error), control.failures + 1

    def _move(self, step: SafeStep, allowance: float) -> None:
        name, control = step.actuator, self._controls[step.actuator]
        target, present, hold = (
            self._cap(control, step.value),
            self._get_position(control),
            self._must_wait(step),
        )
        by_hand = isinstance(control, HandControl)
        slack = control.settings.tolerance * by_hand
        blocked = target <= present + slack < step.value and target < step.value
        self._held.pop(name, None)
        if hold or blocked:
            self._held[name] = why_held(name) if hold else _NOT_RAISED[self._loop.breaker.overvoltage]
        if isinstance(control, HandControl):
            asked = control.prompt and control.prompt.urgent
            if not hold and not (
                asked and abs(control.set_point - control.bounded(target)) <= slack * (target < step.value)
            ):
                control.ask(target, urgent=True)
        elif control.verified:
            if not hold:
                control.steer(target, allowance, step.slew)
        elif not self._is_settling(control):
            reach = (step.slew or control.settings.slew) * allowance
            position = self._loop.supervisor.following[name].position()
            if name == self._field and self._loop.breaker.overvoltage and position is not None:
                position = min(position, self._loop.sensors.history.level(name) or position)
            control.recover(target, position, reach, hold=hold or blocked)

    def _get_position(self, control: Control) -> float:
        """A device is at its set point, and a knob where it is measured."""
        level = self._loop.sensors.history.level(control.name) if isinstance(control, HandControl) else None
        return control.set_point if level is None else level

    def _cap(self, control: Control, value: float) -> float:
        """`value`, or for the field the nearest one that cannot add to an overvoltage."""
        if control.name != self._field:
            return value
        return min(value, max(self._get_position(control), self._loop.breaker.field_ceiling))

    def _is_settling(self, control: Control) -> bool:
        """Without a read-back, only the measurement shows whether a failed output was lost. It needs time."""
        if not control.failure or control.readable:
            return False
        return (
            self._clock - self._failing_since.setdefault(control.name, self._clock)
            < control.settings.response
        )

    def _must_wait(self, step: SafeStep) -> bool:
        control, history = self._controls[step.actuator], self._loop.sensors.history
        if weakening(control.name, self._get_position(control), step.value) <= (
            0.0 if control.name in self._held else control.settings.tolerance
        ):
            return False
        if control.name == SHAFT:
            if self._field is None:
                return False
            field, wanted = history.level(self._field), self._ends[self._field].value
            enough = wanted - allowed_error(self._controls[self._field], wanted)
            return field is None or not (field >= enough or self._stability.holds(step.value, field))
        if self._loop.breaker.runs_free:
            return False
        if SHAFT not in self._controls:
            return not self._stability.holds(self._load(), step.value, 1.0)
        return not (self._stability.holds(self._load(), step.value) or self._is_unloaded())

    def _load(self) -> float:
        """The most that the shaft may be carrying. NaN if nothing tells."""
        sensors, shaft = self._loop.sensors, self._controls.get(SHAFT)
        if shaft is None:
            return 0.0 if math.isnan(sensors.load) else sensors.load
        if sensors.history.level("P") is None or sensors.imbalance:
            return max(sensors.load, self._highest_load)
        return max(sensors.load, shaft.set_point)

    def _is_unloaded(self) -> bool:
        end, power = self._ends[SHAFT], self._loop.sensors.history.latest("P", QUIET)
        return self._evidence(end).confirmed and all(abs(P - end.value) < _LARGEST_SWING for P in power)

    def _is_field_urgent(self, step: SafeStep) -> bool:
        """Whether the field's step does not wait for its turn: it is too weak, or could be too strong."""
        control, breaker = self._controls[step.actuator], self._loop.breaker
        if (
            breaker.is_open
            or breaker.overvoltage
            or self._cap(control, control.set_point) < control.set_point
        ):
            return True
        return step.value > control.set_point and not self._stability.holds(self._load(), control.set_point)

    def _is_moving(self, step: SafeStep) -> bool:
        control = self._controls[step.actuator]
        if isinstance(control, HandControl) or control.failures >= _ATTEMPTS or self._is_settling(control):
            return False
        return not control.verified or (control.set_point != step.value and control.name not in self._held)

    def _moving(self) -> bool:
        return any(map(self._is_moving, self._begun.values()))

    def _finished(self) -> bool:
        arrived = all(self._evidence(step).arrived for step in self._ends.values())
        return arrived and not self._loop.breach(QUIET)

    def _patience(self) -> float:
        """How long to wait after the last move for what has not arrived."""
        people = [
            control
            for name, control in self._controls.items()
            if isinstance(control, HandControl)
            and name not in self._held
            and not self._evidence(self._ends[name]).arrived
        ]
        if any(map(self._gave_up_on, people)):
            return 0.0
        timeouts = [0.0 if self._loop.blind else control.options.timeout for control in people]
        return max([*timeouts, *(max(step.timeout, self._settling(step.actuator)) for step in self._steps)])

    def _gave_up_on(self, control: Control) -> bool:
        """After an emergency stop, no hand can reach the target."""
        asked = len(self._loop.stopping) > self._requests
        return isinstance(control, HandControl) and (asked or self._loop.emergency)

    def _evidence(self, step: SafeStep) -> Evidence:
        name, loop = step.actuator, self._loop
        evidence = weigh(self._controls[name], step.value, loop.rig, loop.sensors, self._baselines[name])
        if name in self._held:
            return Evidence(False, False, f"{name} should be {step.value:g} pu and is {self._held[name]}")
        if evidence.confirmed and loop.blind:  # an input that has no sensor, on a machine that is not seen
            return Evidence(False, False, evidence.text)
        if evidence.confirmed and self._clock - self._changed[name] < self._settling(name):
            return Evidence(False, False, f"{name} has only just been set to {step.value:g} pu")
        return evidence

    def _settling(self, name: str) -> float:
        """The seconds after its last move from which the evidence on an input counts."""
        return STEADY if name in self._loop.measured else self._controls[name].settings.response

"""The moves of a plan, block by block: to a run's first values, to steady state, and along its signals."""

import math
from collections import deque
from collections.abc import Callable, Container, Iterator, Mapping

import numpy as np

from labkit.daq.checks._preview import slew_of
from labkit.daq.config._plan import PlannedRun, Settle
from labkit.daq.config._signals import Course
from labkit.daq.running._controls import HandControl
from labkit.daq.running._following import allowed_error
from labkit.daq.running._loop import Loop, Trip
from labkit.daq.running._stability import MOVE_MARGIN, SHAFT, Stability, weakening

_LONGEST_HOLD = 10.0  # s that it waits for an automatic actuator whose set point has arrived


def values_at(courses: Mapping[str, Course], time: float, goals: Container[str] = ()) -> dict[str, float]:
    """Each signal at `time`. Those named in `goals` give the value that they are on the way to."""
    return {
        name: float((course.goal if name in goals else course.value)(np.array([time]))[0])
        for name, course in courses.items()
    }


class Moves:
    """Steers the controls of a loop.

    A plan may raise the field and the load together, or lower both. If one input stays behind, the other
    must not go on alone, so near the stability limit the move that weakens the machine waits.
    """

    def __init__(self, loop: Loop, stability: Stability) -> None:
        self._loop, self._controls, self._stability = loop, loop.controls, stability
        self._field, self._held = loop.rig.field_actuator or "Efd", 0.0
        self.waiting: str | None = None
        """The control whose move waited for the other in the latest block."""

    def steer(
        self,
        targets: Mapping[str, float],
        slews: Mapping[str, float] | None = None,
        goals: Mapping[str, float] | None = None,
    ) -> bool:
        """Send one block's set points on the way to `goals`. Returns whether no move had to wait."""
        allowance, waiting = self._loop.allowance(), self._interlock(targets, goals or targets)
        self.waiting, field = waiting, self._controls.get(self._field)
        if field and self._loop.breaker.overvoltage and targets.get(field.name, 0.0) > field.set_point:
            raise Trip(f"Vt is {self._loop.measured['Vt']:.2f} pu, so the field must not be raised")
        # An output that has dropped out must not be written back up.
        lost = {
            name
            for name, following in self._loop.supervisor.following.items()
            if following.far and self._loop.strict
        }
        for name, target in targets.items():
            if name != waiting and name not in lost:
                self._controls[name].steer(target, allowance, (slews or {}).get(name))
        return waiting is None

    def move_to(self, targets: Mapping[str, float], seconds: float) -> None:
        """Move to `targets` along half a cosine, whose gentle ends barely excite the rotor."""
        targets = {name: self._controls[name].bounded(target) for name, target in targets.items()}
        starts = {}
        for name, target in targets.items():
            control = self._controls[name]
            if isinstance(control, HandControl):
                control.prompt = None  # so that the person is asked in any case
            elif target != control.set_point:
                starts[name] = control.set_point
                seconds = max(seconds, math.pi / 2 * abs(target - starts[name]) / control.settings.slew)
        elapsed = 0.0
        while True:
            elapsed += self._loop.period
            left = (1 + math.cos(math.pi * elapsed / seconds)) / 2 if elapsed < seconds - 1e-9 else 0.0
            arrived = all(self._controls[name].set_point == targets[name] for name in starts)
            path = {name: end + left * (starts.get(name, end) - end) for name, end in targets.items()}
            if self.steer(targets if arrived else path, goals=targets) and arrived and not self._loop.waiting:
                return
            self._loop.advance()

    def settle(self, rule: Settle, patient: Callable[[str], bool]) -> str:
        """Wait for steady state. Returns nothing, or in words how far off it was when the wait ended.

        `patient` is told after each block what is waited for, and says whether to go on.
        """
        loop = self._loop
        names = [name for name in rule.signals if name in loop.measured]
        recent: deque[list[float]] = deque(maxlen=math.ceil(rule.window / loop.period))
        if not names or not recent.maxlen:
            return ""
        for count in range(1, max(math.ceil(rule.timeout / loop.period), recent.maxlen) + 1):
            loop.advance()
            recent.append([loop.measured[name] for name in names])
            spans = [max(values) - min(values) for values in zip(*recent, strict=True)]
            if len(recent) == recent.maxlen and all(span <= rule.band for span in spans):
                return ""
            (span, name), waited = max(zip(spans, names, strict=True)), count * loop.period
            need = f"It must stay within {rule.band:g} pu for {rule.window:g} s"
            if not patient(
                f"{name} moves by {span:.3f} pu. {need}. Waited {waited:.0f} of {rule.timeout:g} s."
            ):
                break
        if span <= rule.band:
            return ""
        return f"after {waited:.3g} s, {name} still moved by {span:.3f} pu, more than {rule.band:g}"

    def play(
        self, run: PlannedRun, courses: Mapping[str, Course], breaker_asked: Callable[[], None]
    ) -> Iterator[float]:
        """Steer along a run's signals, and yield the seconds played after each block."""
        loop, open_at = self._loop, math.inf if run.open_at is None else run.open_at
        total, played = round(run.duration * loop.rate), 0
        slews = {name: slew_of(loop.rig, run, name) for name in courses}
        by_hand = {name for name, control in self._controls.items() if isinstance(control, HandControl)}
        while played < total:
            time = played / loop.rate
            if time >= open_at and not loop.breaker.off_grid:
                if reason := loop.breaker.ask(loop.measured):
                    raise Trip(reason)
                breaker_asked()
            goals = values_at(courses, time, courses) if by_hand else None
            self.steer(values_at(courses, time, by_hand), slews, goals)
            if loop.waiting:  # the plan's clock stands still for a person, and the recording goes on
                loop.advance()
            else:
                played += loop.advance(total - played)
                yield min(played / loop.rate, run.duration)

    def _interlock(self, targets: Mapping[str, float], goals: Mapping[str, float]) -> str | None:
        """The control that must wait for the other, if any."""
        history, pair = self._loop.sensors.history, (SHAFT, self._field)
        if not self._loop.strict or "dVref" in self._controls:
            return None
        if not self._controls.keys() >= set(pair):
            self._check_single_input(targets)
            return None
        for name, other in (pair, pair[::-1]):
            control, partner = self._controls[name], self._controls[other]
            # A person is asked for the whole move at once, and may be faster than the other input's ramp.
            ends = goals if isinstance(control, HandControl) else targets
            wanted = {each: ends.get(each, self._controls[each].set_point) for each in pair}
            if weakening(name, control.set_point, wanted[name]) <= 0:
                continue
            seen = [history.level(other), history.level("P", 1.0) if other == SHAFT else None]
            present = max((level for level in seen if level is not None), default=partner.set_point)
            if weakening(other, wanted[other], present) <= allowed_error(partner, wanted[other]):
                continue
            point = wanted | {other: present}
            if not self._stability.holds(point[SHAFT], point[self._field], MOVE_MARGIN):
                stalled = partner.set_point == wanted[other] and not self._loop.waiting
                self._held = (self._held + self._loop.period) * stalled
                if self._held > _LONGEST_HOLD:
                    raise Trip(f"{other} did not reach {wanted[other]:.2f} pu, so {name} could not be moved")
                return name
        self._held = 0.0
        return None

    def _check_single_input(self, targets: Mapping[str, float]) -> None:
        """A plan for one actuator is not rehearsed, so each move is judged by the measured other input."""
        history = self._loop.sensors.history
        measured = {SHAFT: history.level("P", 1.0), self._field: history.level(self._field)}
        point = {name: level for name, level in measured.items() if level is not None}
        for name in targets.keys() & measured.keys():
            point[name] = targets[name]
            weakens = len(point) == 2 and weakening(name, self._controls[name].set_point, point[name]) > 0
            if weakens and not self._stability.holds(point[SHAFT], point[self._field], MOVE_MARGIN):
                raise Trip(
                    f"{SHAFT} = {point[SHAFT]:.2f} pu with {self._field} = {point[self._field]:.2f} pu would "
                    f"be near the stability limit, so {name} was not moved further"
                )

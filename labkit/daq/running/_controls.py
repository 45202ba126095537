"""The machine's inputs: taken over without a bump, and moved within their limits."""

import math
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from statistics import median

from labkit.daq._hardware import Actuator, Person
from labkit.daq.config._rig import ActuatorSettings, Rig
from labkit.daq.running._dispatch import submit
from labkit.daq.running._live import Prompt
from labkit.daq.running._stability import SHAFT
from labkit.errors import LabkitError
from labkit.machine._internal import Base

_LONGEST_STEP = 0.5  # s of slew in one write, however long the one before it took
_WRITE_TIMEOUT = 5.0  # s


def in_words(error: BaseException) -> str:
    """An error as the end of a sentence."""
    return str(error).rstrip(".") if isinstance(error, LabkitError) else f"{type(error).__name__}: {error}"


def on_a_meter(value: float, base: Base) -> str:
    """A per-unit value in the unit of its base, such as `91.6 V`."""
    return f"{float(f'{value * base.value:.4g}'):.12g} {base.unit}"


def slewed(present: float, target: float, reach: float) -> float:
    """`target`, or the point nearest to it within `reach` of `present`."""
    return min(max(target, present - reach), present + reach)


class Control:
    """One input that a device sets. No method but `read_back` waits for the device.

    `set_point` is the last value that it accepted, in per unit. `failure` says why the latest write failed,
    and `failures` counts those in a row. While it is not `verified`, only `recover` may write.
    """

    def __init__(self, name: str, settings: ActuatorSettings, device: Actuator) -> None:
        self.name, self.settings, self.device = name, settings, device
        self.set_point = math.nan
        self.prompt: Prompt | None = None
        self.pending: Future[float] | None = None
        self.failure: str | None = None
        self.failures = 0
        self.verified = True
        self.readable = False
        self._credit = self._waited = 0.0

    def read_back(self) -> float | None:
        value = self.device.read()
        if value is None or not math.isfinite(value):
            return None
        self.readable = True
        return (value - self.settings.offset) / self.settings.gain

    def bounded(self, target: float) -> float:
        """The nearest value that this actuator may be given."""
        if math.isnan(target):
            raise LabkitError(f"the set point of {self.name} is not a number")
        return min(max(target, self.settings.minimum), self.settings.maximum)

    def steer(self, target: float, seconds: float, slew: float | None = None) -> None:
        """Move towards `target` as far as the slew limit allows in `seconds`, and in those spent waiting."""
        self._credit += seconds
        if self.pending:
            return
        reach, self._credit = (slew or self.settings.slew) * min(self._credit, _LONGEST_STEP), 0.0
        if (target := self.bounded(target)) != self.set_point:
            self._start(submit(self.device, partial(self._write, slewed(self.set_point, target, reach))))

    def recover(self, target: float, measured: float | None, reach: float, *, hold: bool) -> None:
        """Find out where the output stands, and write one value within `reach` of that towards `target`.

        The output may have been lost, as in a reset, and must not jump back to the old set point. `hold`
        keeps it where it is found.
        """
        if not self.pending:
            self._credit = 0.0
            self._start(submit(self.device, partial(self._recover, target, measured, reach, hold)))

    def collect(self, seconds: float = 0.0) -> None:
        """Take the result of a write that has finished. `seconds` have passed since the last call."""
        self._waited += seconds
        if self.pending and self.pending.done():
            finished, self.pending = self.pending, None
            if error := finished.exception():
                self._fail(in_words(error))
            else:
                self.set_point, self.failure, self.failures, self.verified = finished.result(), None, 0, True
        elif self.pending and self._waited > _WRITE_TIMEOUT:
            self._fail(f"no answer for {_WRITE_TIMEOUT:g} s")

    def observe(self, measured: float, seconds: float) -> None:
        """See the measurement at the end of a block, which is NaN if it cannot be believed."""

    def _start(self, write: Future[float]) -> None:
        self.pending, self._waited = write, 0.0
        self.collect()

    def _fail(self, cause: str) -> None:
        self.failure, self.verified = f"the {self.name} actuator failed ({cause})", False
        self.failures += 1

    def _recover(self, target: float, measured: float | None, reach: float, hold: bool) -> float:
        try:
            found = self.read_back()
        except Exception:
            if self.failure:  # it may be starting up with its output at zero
                raise
            found = None
        if found is None:
            found = measured
        elif measured is not None and not self.failure:
            found = median([found, measured, self.set_point])  # two against one
        start = self.set_point
        if self.name == SHAFT and self.failure and not self.readable:
            # A drive that runs above its set point is stuck, so its power says nothing about the output.
            found = None if found is None or found > start + self.settings.tolerance else found
        if found is None:
            # With nothing to go by, a step down is a smaller risk than a step up from a lost output.
            start = min(start, target, 0.0) if self.failure and self.name == SHAFT else start
        elif self.failure or abs(found - start) > self.settings.tolerance:
            if self.name == SHAFT:
                start = min(start, found)
            elif self.bounded(found) == found:  # a field that has gone altogether is restored at once
                start = found
        lowers_field = self.name != SHAFT and target < start
        return self._write(
            slewed(start, target, 0.0 if hold or (self.failure and not lowers_field) else reach)
        )

    def _write(self, value: float) -> float:
        value = self.bounded(value)
        self.device.write(self.settings.offset + self.settings.gain * value)
        return value


class HandControl(Control):
    """One input that a person sets. A target within the tolerance of the last one is not worth a prompt.

    `set_point` is the latest target, and `previous` the one before it.
    """

    def __init__(self, name: str, settings: ActuatorSettings, device: Person, base: Base | None) -> None:
        super().__init__(name, settings, device)
        self.options, self._base = device.options, base
        self.previous, self._held = math.nan, 0.0

    def steer(self, target: float, seconds: float, slew: float | None = None) -> None:
        if self.prompt is None or abs(target - self.set_point) > self.settings.tolerance:
            self.ask(target)

    def ask(self, target: float, *, urgent: bool = False) -> None:
        target = self.bounded(target)
        reading = on_a_meter(target, self._base) if self._base else ""
        tolerance, instruction = self.settings.tolerance, self.options.instruction
        self.prompt = Prompt(self.name, target, tolerance, instruction, urgent, reading=reading)
        self.previous, self.set_point, self._waited, self._held = self.set_point, target, 0.0, 0.0
        self.device.write(target)

    def follow(self, level: float) -> None:
        """Let the person turn the knob away from a target that was reached. The set point goes with it."""
        if (
            not (self.prompt and self.prompt.waiting)
            and abs(level - self.set_point) > self.settings.tolerance
        ):
            self.prompt, self.set_point = None, level

    @property
    def overdue(self) -> bool:
        return self.prompt is not None and self.prompt.waiting and self._waited > self.options.timeout

    def observe(self, measured: float, seconds: float) -> None:
        if self.prompt is None:
            return
        inside = abs(measured - self.prompt.target) <= self.prompt.tolerance
        self._held = self._held + seconds if inside else 0.0
        if not self.prompt.waiting:
            if self.prompt.urgent and not inside:
                self.prompt = replace(self.prompt, waiting=True)
        elif inside and self._held >= self.options.steady - 1e-9:
            self.prompt = replace(self.prompt, waiting=False)


def controls_for(rig: Rig, devices: Mapping[str, Actuator]) -> dict[str, Control]:
    return {
        name: HandControl(name, rig.actuators[name], device, rig.nameplate.bases.get(name))
        if isinstance(device, Person)
        else Control(name, rig.actuators[name], device)
        for name, device in devices.items()
    }

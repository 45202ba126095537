"""What the drivers share."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping

from labkit._words import listed
from labkit.daq.config._rig import Rig
from labkit.daq.running._stability import SHAFT
from labkit.errors import HardwareError


def not_installed(package: str, extra: str) -> HardwareError:
    """The error for a package that comes with one of labkit's extras."""
    return HardwareError(f'{package} is not installed. In a clone of labkit, run: pip install ".[{extra}]"')


def found_by(search: Callable[[], Iterable[str]]) -> list[str]:
    """The problems that `search` yields and, if an error stops it, that too."""
    problems: list[str] = []
    try:
        problems.extend(search())
    except HardwareError as error:
        problems.append(str(error))
    return problems


def refuse(problems: Iterable[str]) -> None:
    """Raise one error that holds all the problems, if there are any."""
    if text := "\n".join(problems):
        raise HardwareError(text)


def _shared(sources: Mapping[str, str], what: str) -> list[str]:
    users: dict[str, list[str]] = {}
    for key, source in sources.items():
        users.setdefault(source.casefold(), []).append(key)
    return [
        f"{listed(keys)} name the same {what}, {sources[keys[0]]}. Give each its own."
        for source, keys in users.items()
        if source and len(keys) > 1
    ]


def shared_inputs(rig: Rig) -> list[str]:
    """A problem for each input that more than one channel reads."""
    return _shared({f"channels.{name}": channel.source for name, channel in rig.channels.items()}, "input")


def shared_outputs(rig: Rig, kind: str, *options: str) -> list[str]:
    """A problem for each output that more than one actuator of a kind names in its `options`."""
    outputs = {
        f"actuators.{name}": " ".join(
            str(actuator.options[key]) for key in options if key in actuator.options
        )
        for name, actuator in rig.actuators.items()
        if actuator.kind == kind
    }
    return _shared(outputs, "output")


def in_device_units(rig: Rig, name: str) -> tuple[float, float, float]:
    """The lowest, the highest and the safe value that an actuator's device can be sent."""
    actuator = rig.actuators[name]
    safe = [step.value for step in rig.safe_state if step.actuator == name][-1]
    first, second, last = (
        actuator.offset + actuator.gain * value for value in (actuator.minimum, actuator.maximum, safe)
    )
    return min(first, second), max(first, second), last


def needs_watchdog(rig: Rig, name: str, value: float) -> bool:
    """Whether the watchdog must finish the safe state if `value`, in the device's unit, is the last write.

    Only a loaded shaft needs it. The safe state may end the field at its off-grid value or hold it elsewhere,
    and the watchdog's on-grid value could then cause an overvoltage or a pole slip.
    """
    if name != SHAFT:
        return False
    actuator = rig.actuators[name]
    final_values = [
        {step.actuator: step.value for step in steps}.get(name, -math.inf)
        for steps in (rig.safe_state, rig.safe_state_off_grid)
    ]
    return (value - actuator.offset) / actuator.gain > max(final_values) + 1e-6


def finite(value: float) -> float:
    """`value`, unless no device should ever be sent it."""
    if not math.isfinite(value):
        raise HardwareError(f"The set point {value} is not a number, so it was not sent.")
    return float(value)


class Backlog:
    """Notices a PC that cannot keep up. Nothing is lost yet, but the limits are checked on old samples."""

    def __init__(self, rate: float) -> None:
        self._rate, self._unchecked = rate, 0
        self._seconds = deque([0.0] * 3, maxlen=3)

    def note(self, samples: int, waiting: Callable[[], int]) -> None:
        """Count samples that were read, and once in each second of them ask how many more are waiting."""
        self._unchecked += samples
        if self._unchecked >= self._rate:
            self._unchecked = 0
            self._seconds.append(waiting() / self._rate)

    def alarm(self) -> str | None:
        """A reason to stop if the PC stays over a second behind. A hiccup that it is making up is none."""
        if min(self._seconds) <= 1.0 or self._seconds[-1] < self._seconds[0]:
            return None
        return (
            f"The PC is {self._seconds[-1]:.1f} s behind the hardware and is not catching up, so the limits "
            "would act late. Close other programs, or lower backend.rate or backend.oversample."
        )

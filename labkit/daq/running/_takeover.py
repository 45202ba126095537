"""Taking over the actuators without a bump, on evidence that agrees. Nothing is written."""

from collections.abc import Iterator, Mapping

from labkit.daq.checks._findings import Finding
from labkit.daq.config._rig import Rig
from labkit.daq.running._controls import Control, HandControl, in_words
from labkit.daq.running._stability import SHAFT
from labkit.daq.sensing._history import History
from labkit.daq.sensing._plausibility import SCALE_ERROR, SWING, excess_power, get_max_loss
from labkit.errors import HardwareError, LabkitError

_STOPPED = 0.1  # pu of Vt. On a stopped machine, the outputs are tried on a voltmeter.


def take_over(
    rig: Rig, controls: Mapping[str, Control], history: History, *, responds: bool
) -> Iterator[Finding]:
    """Give each control the value that its device holds or, failing that, the measured one."""
    running = responds and all(Vt > _STOPPED for Vt in history.latest("Vt", 0.1))
    for name, control in controls.items():
        try:
            held, measured = control.read_back(), history.level(name, 0.25)
            control.set_point = _present(control, held, measured)
            if running and not isinstance(control, HandControl):
                yield from _compare(control, held, measured, history.level(name, SWING))
                if name == SHAFT and measured is None:
                    yield from _compare_with_power(rig, control, history)
        except LabkitError as error:
            yield Finding("devices", "fail", f"actuators.{name}: {in_words(error)}.")


def _present(control: Control, held: float | None, measured: float | None) -> float:
    if (present := measured if held is None else held) is None:
        raise HardwareError(
            f"it cannot be read back and {control.name} is not measured, so taking it over could jolt the "
            "machine. Add a sensor for it, or repair the one that it has"
        )
    return present


def _compare_with_power(rig: Rig, shaft: Control, history: History) -> Iterator[Finding]:
    """Without a torque sensor, P is what the set point is compared with."""
    if power := history.mean("P", SWING):
        max_loss = get_max_loss(rig, history.level("It", SWING) or 0.0)
        excess = excess_power(rig, shaft.set_point, power.value, max_loss)
        if abs(excess) > power.uncertainty + shaft.settings.tolerance:
            text = (
                f"The Pm actuator holds {shaft.set_point:z.2f} pu, but P is {power.value:z.2f}. Check its "
                "gain and offset. If the machine does lose this much, raise balance.losses."
            )
            yield Finding("devices", "fail", text)


def _compare(
    control: Control, held: float | None, measured: float | None, earlier: float | None
) -> Iterator[Finding]:
    name, present, settings = control.name, control.set_point, control.settings
    other = earlier if held is None else measured
    if other is not None and abs(present - other) > settings.tolerance:
        text = (
            f"{name} has just moved from {other:z.2f} to {present:z.2f} pu, and its actuator cannot be read "
            "back. Check its sensor, and start when it is steady."
            if held is None
            else f"The {name} actuator holds {present:z.2f} pu, but {other:z.2f} is measured. Check its "
            "gain, its offset and its read-back leads, and that it is under remote control."
        )
        if abs(present - other) > settings.tolerance + SCALE_ERROR * abs(other):
            yield Finding("devices", "fail", text)
            return
        yield Finding("devices", "warn", text)
    if abs(control.bounded(present) - present) > settings.tolerance:
        text = (
            f"{name} is {present:z.2f} pu, outside its actuator's range of {settings.minimum:g} to "
            f"{settings.maximum:g}, so the first set point would be a step. Bring it into the range by hand."
        )
        yield Finding("devices", "fail", text)

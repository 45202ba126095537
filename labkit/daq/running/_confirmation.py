"""Whether an input is at its safe value, by all the evidence that there is."""

from typing import NamedTuple, Self

from labkit.daq.config._rig import Rig
from labkit.daq.running._controls import Control, HandControl
from labkit.daq.sensing._plausibility import SCALE_ERROR, Plausibility

STEADY = 0.5  # s for which a measurement is averaged
QUIET = 2.0  # s for which P is averaged, and the limits must hold


class Evidence(NamedTuple):
    """`arrived`: nothing says that the input is elsewhere. `confirmed`: and enough says that it is there."""

    arrived: bool
    confirmed: bool
    text: str


class Baseline(NamedTuple):
    """How an input's sensors stood to its set point at the take-over, as far as sound ones can be off."""

    gain: float
    offset: float
    loss: float

    @classmethod
    def of(cls, control: Control, sensors: Plausibility) -> Self:
        measured, power = sensors.history.level(control.name, 0.25), sensors.history.mean("P", QUIET)
        gain = 1.0 if measured is None or abs(control.set_point) < 1 else measured / control.set_point
        loss = control.set_point - power.value if power else 0.0
        offset, tolerance = (
            0.0 if measured is None else measured - control.set_point,
            control.settings.tolerance,
        )
        return cls(
            min(max(gain, 1 - SCALE_ERROR), 1 + SCALE_ERROR),
            min(max(offset, -tolerance), tolerance),
            min(max(loss, 0.0), sensors.max_loss),
        )


def weigh(control: Control, value: float, rig: Rig, sensors: Plausibility, start: Baseline) -> Evidence:
    """The evidence that `control` stands at `value`.

    The device must have accepted the value, no sensor may disagree, and two of these must agree where the
    rig has two: the device, the input's own sensor, and P for the shaft.
    """
    name, tolerance, history = control.name, control.settings.tolerance, sensors.history
    by_hand = isinstance(control, HandControl)
    wanted = f"{name} should be {value:g} pu and"
    cause = f", as {control.failure}" if control.failure else ""
    own = history.mean(name, STEADY)
    readings = value, start.gain * value, value + start.offset
    if own and min(abs(own.value - each) for each in readings) > tolerance:
        return Evidence(False, False, f"{wanted} is {own.value:z.2f} (measured){cause}")
    reads = f"reads {own.value:z.2f}" if own else "cannot be measured"
    power = history.mean("P", QUIET) if name == "Pm" else None
    # P alone must also show that a safe load above zero is really there.
    losses = sensors.max_loss if own or value <= tolerance else start.loss
    if power and not -losses - tolerance <= power.value - value <= tolerance:
        return Evidence(False, False, f"{wanted} {reads}, but P is {power.value:z.2f}{cause}")
    if name == "Efd" and sensors.field_mismatch:
        return Evidence(False, False, f"{wanted} {reads}, but {sensors.field_mismatch}{cause}")
    if control.failure or not control.verified or control.set_point != value:
        return Evidence(
            False, False, f"{wanted} {reads + ', but was not set' if own else 'cannot be seen'}{cause}"
        )
    if by_hand and own and control.prompt and control.prompt.waiting:
        return Evidence(False, False, f"{wanted} {reads}, but is not steady")
    fitted = (name in rig.measurements) + (name == "Pm" and "P" in rig.measurements)
    working = (own is not None) + (power is not None)
    if working + (not by_hand) >= min(fitted + (not by_hand), 2):
        how = "measured" if own else f"set; P = {power.value:z.2f}" if power else "read back, not measured"
        return Evidence(True, True, f"{name} = {own.value if own else value:z.2f} pu ({how})")
    if working:
        seen = reads if own else f"cannot be measured; P is {power.value if power else 0:z.2f}"
        return Evidence(True, False, f"{wanted} {seen}, but no second sensor is left to confirm it")
    accepted = "" if by_hand else ", though its device accepted that (read back, not measured)"
    return Evidence(False, False, f"{wanted} cannot be seen{accepted}")

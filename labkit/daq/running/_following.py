"""Whether each input follows its set point, and which part is at fault if the signals disagree."""

import math
from collections import deque
from collections.abc import Mapping
from itertools import islice

from labkit.daq.running._controls import Control, HandControl
from labkit.daq.sensing._plausibility import SCALE_ERROR, SWING, Plausibility

_SLOWEST = 2.0  # time constant of an actuator that still counts as following, over its response
_PERSISTENCE = 1.0  # s; by then the rotor has swung, and P shows whether the shaft power really changed


def allowed_error(control: Control, value: float) -> float:
    """How far a measurement may stay from the set point `value`. Sensor and actuator both have an error."""
    return control.settings.tolerance + 2 * SCALE_ERROR * abs(value)


class Following:
    """Compares one measurement with the range of its latest set points, so that no lag counts as an error.

    A slow actuator may stay behind that range while it keeps approaching, with a time constant of up to twice
    its `response`. `seconds` is how long they have disagreed, and `far` whether by twice what is allowed.
    `in_transit` says that the measurement is still on its way.
    """

    def __init__(self, control: Control, sensors: Plausibility, period: float) -> None:
        self._control, self._sensors, self._period = control, sensors, period
        response = control.settings.response
        self._sent: deque[float] = deque(maxlen=math.ceil((response + SWING / 2) / period))
        self._decay = 0.0 if isinstance(control, HandControl) else math.exp(-period / (_SLOWEST * response))
        self._range: tuple[float, float] | None = None
        self.seconds, self.far, self.in_transit = 0.0, False, False

    def update(self) -> None:
        control, history = self._control, self._sensors.history
        self._sent.appendleft(control.set_point)
        error, lag, self.in_transit = 0.0, control.settings.response, False
        if isinstance(control, HandControl) and (control.prompt is None or control.prompt.waiting):
            pass
        elif (level := history.level(control.name)) is not None:
            error = self._compare(level, level, lag)
        elif control.name == "Pm" and (P := history.mean("P", SWING)):
            highest = P.value + P.uncertainty + self._sensors.max_loss
            error = self._compare(P.value - P.uncertainty, highest, lag + SWING / 2)
        self.seconds, self.far = (self.seconds + self._period) * (error > 1), error > 2

    def measurement_is_right(self) -> bool | None:
        """Whether a second sensor is nearer to the measurement than to the set point. None without one."""
        control, history = self._control, self._sensors.history
        level, second = history.level(control.name), None
        if control.name == "Pm" and (power := history.latest("P", max(self.seconds, self._period))):
            second = sum(power) / len(power)
        elif control.name == "Efd":
            second = self._sensors.field_by_current()
        if level is None or second is None:
            return None
        return abs(second - level) < abs(second - control.set_point)

    def position(self) -> float | None:
        """Where the sensors put the input: at its set point, unless there is good reason to doubt that."""
        control = self._control
        measured = self._sensors.history.level(control.name)
        if measured is None or control.readable:
            return measured
        right = self.measurement_is_right()
        if right is None:  # a single sensor is believed only where it can do no more than unload the shaft
            right = control.name == "Pm" and bool(control.failure)
        return measured if (self.seconds or control.failure) and right else control.set_point

    def _compare(self, lowest: float, highest: float, lag: float) -> float:
        """How far an input between `lowest` and `highest` is from its range, over the allowed error."""
        sent = list(islice(self._sent, math.ceil(lag / self._period)))
        first, last = min(sent), max(sent)
        low, high = self._range or (first, last)
        # The range contracts to the set points at the slowest allowed rate, or with the measurement.
        low = min(first, max(first + self._decay * (low - first), lowest))
        high = max(last, min(last + self._decay * (high - last), highest))
        self._range = low, high
        gap, nearest = max((low - highest, low), (lowest - high, high))
        error = max(gap, 0.0) / allowed_error(self._control, nearest)
        self.in_transit = error <= 1 and high - low > self._control.settings.tolerance / 2
        return error


class Supervisor:
    """Watches the sensors against each other and against the set points, from the take-over on."""

    def __init__(self, controls: Mapping[str, Control], sensors: Plausibility, period: float) -> None:
        self._controls, self._sensors = controls, sensors
        self.following = {name: Following(each, sensors, period) for name, each in controls.items()}

    def update(self) -> None:
        for following in self.following.values():
            following.update()

    def fault(self) -> str | None:
        """The reason to end the run, with the most likely cause."""
        for name, following in self.following.items():
            if following.seconds >= _PERSISTENCE:
                return self._not_following(name)
        shaft = self.following.get("Pm")
        if self._sensors.imbalance and not (shaft and shaft.seconds):
            if shaft and not isinstance(self._controls["Pm"], HandControl):
                cause = "Pm follows its set point, so the current or voltage sensors are the likely cause"
            elif abs(self._sensors.history.level("P", 1.0) or 0.0) < SCALE_ERROR:
                cause = "The current sensors are the likely cause"
            else:
                cause = f"{self._sensor('Pm')} is the likely cause"
            return f"{self._sensors.imbalance}. {cause}, unless the machine loses more than balance.losses"
        if self._sensors.field_mismatch and isinstance(self._controls.get("Efd"), HandControl):
            return (
                f"{self._sensors.field_mismatch}, so a person cannot be guided. Check the vf and if sensors"
            )
        return None

    def _not_following(self, name: str) -> str:
        control, history = self._controls[name], self._sensors.history
        right = self.following[name].measurement_is_right()
        signals = (name, *{"Pm": ["P"], "Efd": ["Ifd"]}.get(name, []))
        seen = [f"{each} = {x:z.2f}" for each in signals if (x := history.level(each, 1.0)) is not None]
        actuator = f"The {name} {'knob' if isinstance(control, HandControl) else 'actuator'}"
        other = self._sensor(name) if history.level(name) is not None else "The measurement of P"
        cause = {True: actuator, False: other, None: f"{actuator} or {other[0].lower()}{other[1:]}"}[right]
        advice = ""
        if right is not False and not isinstance(control, HandControl):
            advice = (
                f", or it is slower than actuators.{name}.response = {control.settings.response:g} s allows"
            )
        return (
            f"{name} does not follow its set point of {control.set_point:z.2f} pu: {' and '.join(seen)}. "
            f"{cause} is the likely cause{advice}"
        )

    def _sensor(self, name: str) -> str:
        if name == "Pm":
            speed = self._sensors.history.level("speed")
            return (
                "The torque sensor" if speed is None or abs(speed - 1) < SCALE_ERROR else "The speed sensor"
            )
        return f"The {'vf' if name == 'Efd' else name} sensor"

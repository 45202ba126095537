"""The machine's present state, from which a manual move is rehearsed."""

import math
from collections import deque
from operator import sub
from statistics import median

from labkit.daq.checks._machines import get_nominal
from labkit.daq.checks._move import Motion
from labkit.daq.running._loop import Loop
from labkit.daq.running._stability import SHAFT
from labkit.daq.sensing._plausibility import SWING

_UNKNOWN_FLUX_LAG = 2.0  # s, T'd of a large machine


class MotionEstimator:
    """Follows the field's flux and the rotor's swing. Call `update` after each block."""

    def __init__(self, loop: Loop) -> None:
        self._loop, lag = loop, _UNKNOWN_FLUX_LAG
        if nominal := get_nominal(loop.rig):
            machine = nominal.machine
            lag = machine.Tdo1 * (machine.xd1 + machine.xe) / (machine.xd + machine.xe)
            lag = machine.Tdo1 if loop.breaker.off_grid else lag
        self._decay, self._field = math.exp(-loop.period / lag), math.nan
        self._inputs: deque[dict[str, float]] = deque(maxlen=math.ceil(SWING / loop.period))
        history = loop.sensors.history
        power = history.latest("P", SWING)
        shaft = history.latest(SHAFT, SWING) or [self._get_input(SHAFT) or 0.0] * len(power)
        self._accelerating = deque(reversed(list(map(sub, shaft, power, strict=False))), self._inputs.maxlen)

    def update(self) -> Motion:
        inputs = {name: x for name in (SHAFT, "Efd") if (x := self._get_input(name)) is not None}
        if "Efd" in inputs:
            lead = 0.0 if math.isnan(self._field) else inputs["Efd"] - self._field
            inputs["Efd"] = self._field = inputs["Efd"] - self._decay * lead
        if power := self._loop.sensors.history.latest("P", self._loop.period):
            self._accelerating.append(inputs.get(SHAFT, 0.0) - power[0])
        self._inputs.append(inputs)
        loss = median(self._accelerating or [0.0])
        observed = max((abs(each - loss) for each in self._accelerating), default=0.0)
        # What a recent move has added shows in P only a whole period later. At most, it is the move's size.
        loads, fields = ([each.get(name, 0.0) for each in self._inputs] for name in (SHAFT, "Efd"))
        added = max(loads) - min(loads) + max(loads) * (max(fields) - min(fields)) / max(*fields, 1.0)
        return Motion(inputs, observed + added)

    def _get_input(self, name: str) -> float | None:
        """The measurement, or else the set point."""
        if latest := self._loop.sensors.history.latest(name, self._loop.period):
            return latest[0]
        return self._loop.controls[name].set_point if name in self._loop.controls else None

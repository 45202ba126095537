"""The breaker, as its contact and the stator's signals show it. labkit never operates it."""

import math
from collections.abc import Mapping
from statistics import fmean

from labkit.daq.checks._machines import get_nominal
from labkit.daq.config._plan import NO_CURRENT
from labkit.daq.config._rig import Rig
from labkit.daq.running._live import Prompt
from labkit.daq.sensing._guard import StatorState
from labkit.daq.sensing._history import History

_LEAST_REJECTED = 2 * NO_CURRENT
_MOST_POWER = 0.15  # pu of P, above which opening the breaker would overspeed the machine
_OFF_FREQUENCY, _OVERVOLTAGE = 0.02, 1.25  # pu that a grid does not allow
OPEN_CIRCUIT_FIELD = 1.0  # pu, which gives at most the rated voltage
_PROBING_FIELD = 1.6  # pu, which drives a current through any machine on the grid
_EXTREME_VOLTAGE = 1.4  # pu, beyond any swell
_LONGEST_FIELD_TIME = 10.0  # s, of T'do
_STEADY = 0.25  # s; a spike is shorter
_TIMEOUT = 120.0  # s that a person has to open it
_PROMPT = Prompt("It", 0.0, NO_CURRENT, "Leave the field and the drive alone.", action="Open the breaker")


class Breaker:
    """Checks that no current flows while the plan needs an open breaker, and asks a person to open it.

    Each method that returns text gives the reason to end the recording.
    """

    def __init__(self, rig: Rig) -> None:
        self._contact, self._measures_current = "breaker" in rig.contacts, "It" in rig.measurements
        limit = rig.limits.get("Vt")
        self._max_voltage = limit.abort_above if limit and limit.abort_above else _OVERVOLTAGE
        self.overvoltage = self.is_open = self.runs_free = False
        """`is_open`: no current flows, at a voltage or a frequency that no grid has. `runs_free`: and no
        failure of the sensors could explain it, so the field may fall under a loaded shaft."""
        self._ceiling = math.inf
        nominal = get_nominal(rig)
        self._field_time = 1.5 * nominal.machine.Tdo1 if nominal else _LONGEST_FIELD_TIME
        self.prompt: Prompt | None = None
        self.off_grid = False
        """True from the request to open it onwards, so that currents which vanish are no sensor fault."""
        self._waited = self._changed = 0.0

    def expect(self, *, off_grid: bool, measured: Mapping[str, float]) -> str | None:
        """Begin a run."""
        self.off_grid, self.prompt, self._changed = off_grid, None, 0.0
        if not off_grid and self.contact_open(measured):
            return "the breaker is open, by its contact. Synchronise the machine, or check the contact's wire"
        return _closed(measured) if off_grid and measured["It"] > 2 * NO_CURRENT else None

    def contact_open(self, measured: Mapping[str, float]) -> bool:
        return self._contact and measured.get("breaker", 1.0) < 0.5

    def may_be_open(self, measured: Mapping[str, float]) -> bool:
        """No current flows, and no contact says that it is closed."""
        closed = self._contact and not self.contact_open(measured)
        return not closed and measured.get("It", math.nan) < NO_CURRENT

    @property
    def field_ceiling(self) -> float:
        """The value above which the field must not be raised now."""
        if self.overvoltage:
            return -math.inf
        if self.off_grid:
            return math.inf
        return self._max_voltage if self.is_open else self._ceiling  # Vt is at most Efd on open circuit

    @property
    def is_uncertain(self) -> bool:
        """Whether no current is seen, and nothing else says how the breaker stands."""
        return self._ceiling < math.inf and not (self.off_grid or self.is_open)

    def predict_overvoltage(self, voltages: list[float], seconds: float) -> bool:
        """Whether Vt would pass its limit on open circuit, given its latest `seconds`, newest first."""
        if not (half := len(voltages) // 2):
            return False
        slope = (fmean(voltages[:half]) - fmean(voltages[half:])) / (seconds / 2)
        return voltages[0] + self._field_time * slope > self._max_voltage

    def update(self, trusted: Mapping[str, float], history: History, stator: StatorState) -> None:
        """Infer the state from one block's sound measurements.

        One lost supply can open the contact and silence the current sensors, so those two prove nothing.
        """
        if "Vt" in trusted:
            self.overvoltage = max(trusted["Vt"], stator.peak_voltage) > self._max_voltage
        current, contact_open = trusted.get("It", math.nan), self.contact_open(trusted)
        if current >= NO_CURRENT:
            self.is_open = self.runs_free = False
        if current >= NO_CURRENT or not self._measures_current or (self._contact and not contact_open):
            self._ceiling = math.inf
        else:
            self._ceiling = OPEN_CIRCUIT_FIELD if contact_open or math.isnan(current) else _PROBING_FIELD
        no_current = stator.vanished or current < NO_CURRENT
        if no_current or not self._measures_current:
            known = history.mean("frequency", 2 * _STEADY)  # the first block after a gap has a phase jump
            frequencies = history.latest("frequency", _STEADY) if known else [1.0]
            slow = 0.5 < min(frequencies) <= max(frequencies) < 1 - _OFF_FREQUENCY  # 0 is no voltage
            voltage = min(history.level("Vt") or 0.0, stator.lowest_phase)
            high = no_current and voltage > min(self._max_voltage, _OVERVOLTAGE)
            self.runs_free |= slow or min(frequencies) > 1 + _OFF_FREQUENCY
            self.runs_free |= voltage > _EXTREME_VOLTAGE or (high and contact_open)
            self.is_open |= self.runs_free or high

    def ask(self, measured: Mapping[str, float]) -> str | None:
        """Prompt for the opening, if that is safe and will be seen."""
        if not measured["It"] > _LEAST_REJECTED:
            return (
                f"there is no load to reject: It = {measured['It']:.2f} pu, and {_LEAST_REJECTED:g} is "
                "needed. Synchronise the machine, or set Efd further from the value at which Q is zero"
            )
        self.off_grid, self.prompt, self._waited, self._changed = True, _PROMPT, 0.0, 0.0
        return self.observe(measured, 0.0)

    def withdraw(self) -> bool:
        """End the request. Returns whether there was one."""
        asked, self.prompt = self.prompt is not None, None
        return asked

    def observe(self, measured: Mapping[str, float], seconds: float) -> str | None:
        """See the measurements at the end of a block."""
        if not self.off_grid:
            return None
        current = measured.get("It", math.nan)
        differs = current < NO_CURRENT if self.prompt else current > NO_CURRENT
        self._changed, self._waited = (self._changed + seconds) * differs, self._waited + seconds
        if self.prompt is None:
            return _closed(measured) if self._changed > _STEADY else None
        if self._changed > _STEADY:
            self.prompt, self._changed = None, 0.0
        elif not abs(measured["P"]) < _MOST_POWER:
            return (
                f"the breaker must not be opened at P = {measured['P']:.2f} pu, as the speed would run away. "
                "Unload the drive first"
            )
        elif self._waited > _TIMEOUT:
            return f"the breaker was not opened within {_TIMEOUT:g} s"
        return None


def _closed(measured: Mapping[str, float]) -> str:
    return (
        f"the plan needs an open breaker, but stator current flows (It = {measured['It']:.2f} pu). Bring P "
        "and Q to zero, and then open the breaker. If it is open, tare the current sensors"
    )

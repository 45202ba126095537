"""What `rig.toml` declares."""

import math
import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from labkit._sensors.channel import Channel
from labkit._sensors.layout import SENSOR_UNITS, get_full_reading, list_measurements
from labkit._settings import Settings, setting
from labkit._toml import check_keys
from labkit._words import listed, suggest
from labkit.daq.config._machine import (
    FourthOrderMachine,
    NominalRegulator,
    SalientPoleMachine,
    SixthOrderMachine,
)
from labkit.daq.config._settings import SettingsFile
from labkit.errors import InputError
from labkit.machine import Machine, Nameplate

_SELF_SCALED = ("rtd", "thermocouple", "digital")  # their raw signal is the reading
CONTACTS = ("breaker", "estop")
"""The digital channels that end a run when they read 0."""
FIELDS = ("Efd", "Ifd")
"""The names of an actuator that sets the field."""
_BOUNDS = ("abort_below", "warn_below", "warn_above", "abort_above")


class BackendSettings(Settings):
    """Where the samples come from."""

    kind: str = setting("sim, daqmx, fpga, replay, or a backend that another package installs")
    rate: float = setting("Rows a second in the measurements", "Hz", default=1000.0, ge=100, le=1e6)
    oversample: int = setting("The hardware samples this many times faster", default=1, ge=1, le=1000)
    block: float = setting(
        "Time between two reads, limit checks and set points", "s", default=0.05, ge=0.02, le=0.08
    )
    options: dict[str, Any] = setting("Settings that this kind of backend declares", default={})

    @property
    def sample_rate(self) -> float:
        """The rate asked of the hardware, in Hz."""
        return self.rate * self.oversample


class ActuatorSettings(Settings):
    """What sets one input of the machine. The device receives offset + gain * set point."""

    kind: str = setting("person, simulated, analog, register, scpi, or one that another package installs")
    minimum: float = setting("Lowest set point", "pu")
    maximum: float = setting("Highest set point", "pu")
    slew: float = setting("Fastest change of the set point", "pu/s", gt=0)
    gain: float = setting("Device units for 1 per unit", "device unit/pu", default=1.0)
    offset: float = setting("Device value at a set point of zero", "device unit", default=0.0)
    tolerance: float = setting(
        "A set point is reached when the measurement is this close", "pu", default=0.05, gt=0
    )
    response: float = setting(
        "Longest time that the measurement may take to follow a set point", "s", default=2.0, ge=0.2, le=600
    )
    allow_above_rated: bool = setting("Let the field go beyond the rated excitation", default=False)
    options: dict[str, Any] = setting("Settings that this kind of actuator declares", default={})

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.minimum >= self.maximum:
            raise ValueError(f"minimum = {self.minimum:g} must be below maximum = {self.maximum:g}")
        if self.gain == 0:
            raise ValueError("gain is 0. Enter the device's value for 1 per unit")
        return self


class Limit(Settings):
    """Bounds on one measurement."""

    abort_below: float | None = setting("Go to the safe state below this", "pu", default=None)
    warn_below: float | None = setting("Warn below this", "pu", default=None)
    warn_above: float | None = setting("Warn above this", "pu", default=None)
    abort_above: float | None = setting("Go to the safe state above this", "pu", default=None)
    warn_timeout: float | None = setting(
        "Go to the safe state after this long beyond a warning bound", "s", default=None, gt=0
    )

    @property
    def bounds(self) -> dict[str, float]:
        """The bounds that are given, by key, in rising order."""
        return {key: value for key in _BOUNDS if (value := getattr(self, key)) is not None}

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if not (given := self.bounds):
            raise ValueError(f"the limit is empty. Give any of {listed(_BOUNDS)}")
        if self.warn_timeout and self.warn_below is None and self.warn_above is None:
            raise ValueError("warn_timeout needs warn_below or warn_above")
        if list(given.values()) != sorted(given.values()):
            raise ValueError(f"the bounds must rise in the order {', '.join(given)}")
        return self


class Balance(Settings):
    """How far shaft power and electrical power may differ before a sensor is taken to be wrong."""

    losses: float = setting("Friction and iron loss, at most", "pu", default=0.15, ge=0)
    offset: float = setting("Zero error of Pm against P, at most", "pu", default=0.05, ge=0)


class SafeStep(Settings):
    """One step on the way to the safe state."""

    actuator: str = setting("The actuator to move")
    value: float = setting("Its safe set point", "pu")
    slew: float | None = setting("Rate of the move; the actuator's own if absent", "pu/s", default=None, gt=0)
    timeout: float = setting("Longest wait for the measurement to confirm it", "s", default=5.0, gt=0)


class Rig(SettingsFile):
    """A bench: its machine, sensors, actuators, limits and safe state. Read one with `Rig.load(path)`."""

    noun: ClassVar[str] = "rig"
    name: str = setting("What the bench is called", default="")
    nameplate: Annotated[Nameplate, BeforeValidator(lambda table: check_keys(Nameplate, table))] = setting(
        "Ratings, which give the per-unit bases"
    )
    machine: (
        Annotated[FourthOrderMachine | SalientPoleMachine | SixthOrderMachine, Field(discriminator="kind")]
        | None
    ) = setting("The nominal machine, on which plans are rehearsed", default=None)
    regulator: NominalRegulator | None = setting(
        "The nominal voltage regulator, on which steps of the actuator dVref are rehearsed", default=None
    )
    backend: BackendSettings | None = setting("Needed to record, not to convert files", default=None)
    channels: dict[str, Channel] = setting("The sensors, in the order they are sampled", default={})
    actuators: dict[str, ActuatorSettings] = setting("By the name of the signal each one sets", default={})
    limits: dict[str, Limit] = setting("By the name of the measurement", default={})
    balance: Balance = setting("The check of Pm against P", default=Balance())
    safe_state: tuple[SafeStep, ...] = setting("Steps taken, in order, on every way out", default=())

    safe_state_off_grid: tuple[SafeStep, ...] = setting("Taken instead once the breaker is open", default=())

    @property
    def acquisition(self) -> BackendSettings:
        """`backend`, for callers that need one."""
        if self.backend is None:
            raise InputError(f"{self.origin} has no [backend] table, so nothing can be acquired. Add one.")
        return self.backend

    @property
    def nominal(self) -> Machine | None:
        """The nominal machine at the nameplate's frequency."""
        if self.machine is None:
            return None
        return self.machine.model_copy(update={"frequency": self.nameplate.frequency})

    @property
    def measurements(self) -> dict[str, tuple[str, ...]]:
        """Each signal that these sensors give, in the order of a run's CSV, with the channels it needs."""
        return list_measurements(self)

    @property
    def contacts(self) -> tuple[str, ...]:
        """Which of the breaker's and the emergency stop's contacts are wired."""
        return tuple(
            name for name in CONTACTS if name in self.channels and self.channels[name].kind == "digital"
        )

    @property
    def has_abort_limit(self) -> bool:
        """Whether any measurement can end a run."""
        return any(
            each.warn_timeout or {"abort_below", "abort_above"} & each.bounds.keys()
            for each in self.limits.values()
        )

    @property
    def field_actuator(self) -> str | None:
        """The name of the actuator that sets the field, if there is one."""
        return next((name for name in FIELDS if name in self.actuators), None)

    def apply_ratings(self) -> Self:
        """The rig as it is enforced: with the field held to the nameplate's rated excitation.

        Returns
        -------
        Rig
            A field actuator's `maximum` is at most the rated excitation, unless it has `allow_above_rated`.
        """
        rated = self.nameplate.rated_excitation or math.inf
        capped = {
            name: each.model_copy(update={"maximum": min(each.maximum, rated)})
            for name, each in self.actuators.items()
            if name in FIELDS and not each.allow_above_rated
        }
        return self.model_copy(update={"actuators": self.actuators | capped})

    def _dump(self, *, exclude_defaults: bool = False) -> dict[str, Any]:
        """`[machine]` keeps exactly the keys that were stated, since a default is no data."""
        table = super()._dump(exclude_defaults=exclude_defaults)
        if self.machine:
            stated = self.machine.model_dump(mode="json", exclude_unset=True, exclude_none=True)
            table["machine"] = {"kind": self.machine.kind} | stated
        return table

    def unit(self, channel: str) -> str:
        """The unit of a channel's reading.

        Parameters
        ----------
        channel : str
            The channel's name.

        Returns
        -------
        str
            Such as `V` or `N m`.
        """
        declared = self.channels[channel] if channel not in SENSOR_UNITS else None
        return (
            SENSOR_UNITS[channel]
            if declared is None
            else declared.unit or declared.raw_unit * (declared.kind in _SELF_SCALED)
        )

    def full_reading(self, channel: str) -> float:
        """A channel's reading at 1 per unit; for an alternating quantity, its peak.

        Parameters
        ----------
        channel : str
            The channel's name.

        Returns
        -------
        float
            In the channel's unit.
        """
        return get_full_reading(self, channel)

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for table, names in (("channels", self.channels), ("actuators", self.actuators)):
            for name in names:
                if (
                    not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)
                    or name == "time"
                    or name.endswith("_cmd")
                ):
                    raise ValueError(
                        f"{table}.{name}: a name starts with a letter, holds letters, digits and _, "
                        "is not 'time' and does not end in _cmd. Rename it"
                    )
        for name, channel in self.channels.items():
            if channel.counts and name != "speed":
                raise ValueError(
                    f"channels.{name}: a counter of the shaft's angle gives the speed. Name it speed"
                )
            if name not in SENSOR_UNITS and channel.unit is None and channel.kind not in _SELF_SCALED:
                raise ValueError(
                    f"channels.{name} is not a sensor that labkit knows.{suggest(name, SENSOR_UNITS)} "
                    "If it is an extra channel, give it a unit"
                )
            if name in SENSOR_UNITS and channel.unit not in (None, SENSOR_UNITS[name]):
                raise ValueError(f"channels.{name}: its scale must lead to {SENSOR_UNITS[name]}. Remove unit")
        if "vf" in self.channels and self.nameplate.field_voltage is None:
            raise ValueError(
                "channels.vf needs nameplate.field_voltage, the base of Efd. It is not the plate's value: "
                "enter twice the field voltage that gives half the rated voltage on open circuit"
            )
        return self

    @model_validator(mode="after")
    def _check_safety(self) -> Self:
        measured = self.measurements
        for name in self.limits:
            if name not in measured:
                raise ValueError(
                    f"limits.{name} could never trip: the channels do not give {name}."
                    f"{suggest(name, measured)} They give: {', '.join(measured) or 'nothing'}"
                )
        for name, actuator in self.actuators.items():
            if actuator.kind == "person" and name not in measured:
                raise ValueError(
                    f"actuators.{name}: a person is guided by the measured {name}. Add its sensor"
                )
        self._check_steps("safe_state", self.safe_state)
        if any(step.actuator == "Efd" and step.value <= 0 for step in self.safe_state):
            raise ValueError("safe_state: without its field a tied machine slips poles. Keep Efd at nominal")
        if self.safe_state_off_grid:
            self._check_steps("safe_state_off_grid", self.safe_state_off_grid)
            if not {"It", "Vt"} <= measured.keys():
                raise ValueError("safe_state_off_grid needs a current sensor and a voltage sensor")
        return self

    def _check_steps(self, key: str, steps: tuple[SafeStep, ...]) -> None:
        for number, step in enumerate(steps, 1):
            if (actuator := self.actuators.get(step.actuator)) is None:
                hint = suggest(step.actuator, self.actuators)
                raise ValueError(f"{key}[{number}]: there is no actuator {step.actuator!r}.{hint}")
            rated = self.nameplate.rated_excitation
            if step.actuator in FIELDS and rated and step.value > rated and not actuator.allow_above_rated:
                raise ValueError(
                    f"{key}[{number}]: value = {step.value:g} exceeds the rated excitation of "
                    f"{rated:.3g} pu. Lower it, or set actuators.{step.actuator}.allow_above_rated"
                )
            if not actuator.minimum <= step.value <= actuator.maximum:
                raise ValueError(
                    f"{key}[{number}]: value = {step.value:g} must lie in the range of "
                    f"actuators.{step.actuator}, {actuator.minimum:g} to {actuator.maximum:g}"
                )
        for name in self.actuators:
            if all(step.actuator != name for step in steps):
                raise ValueError(f"actuators.{name} has no safe value. Add a [[{key}]] step for it")

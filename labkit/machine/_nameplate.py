"""A generator's ratings, and the per-unit bases that follow from them."""

import math
from typing import NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from labkit.machine._signals import SIGNAL_TABLE


class Base(NamedTuple):
    """What 1 per unit of a signal is."""

    value: float
    unit: str


class Nameplate(BaseModel):
    """The `[nameplate]` table of a rig file. Give `speed`, `poles` or both."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    apparent_power: float = Field(
        gt=0, description="Rated three-phase apparent power", json_schema_extra={"unit": "VA"}
    )
    line_voltage: float = Field(
        gt=0, description="Rated RMS voltage between two lines", json_schema_extra={"unit": "V"}
    )
    frequency: float = Field(gt=0, description="Mains frequency", json_schema_extra={"unit": "Hz"})
    speed: float | None = Field(
        default=None, gt=0, description="Synchronous shaft speed", json_schema_extra={"unit": "rpm"}
    )
    poles: int | None = Field(
        default=None,
        gt=0,
        multiple_of=2,
        description="Number of poles (not pole pairs)",
        json_schema_extra={"unit": ""},
    )
    rated_field_voltage: float | None = Field(
        default=None,
        gt=0,
        description="Field voltage at rated load, as on the plate",
        json_schema_extra={"unit": "V"},
    )
    rated_field_current: float | None = Field(
        default=None,
        gt=0,
        description="Field current at rated load, as on the plate",
        json_schema_extra={"unit": "A"},
    )
    power_factor: float | None = Field(
        default=None, gt=0, le=1, description="Rated power factor", json_schema_extra={"unit": ""}
    )
    field_voltage: float | None = Field(
        default=None,
        gt=0,
        description="Base of Efd, NOT on the plate: for rated voltage on open circuit, on the air-gap line",
        json_schema_extra={"unit": "V"},
    )
    field_current: float | None = Field(
        default=None,
        gt=0,
        description="Base of Ifd, NOT on the plate: the current at that field voltage",
        json_schema_extra={"unit": "A"},
    )

    @model_validator(mode="after")
    def _check_excitation(self) -> Self:
        for key, ratio in self._get_excitation_ratios().items():
            if ratio <= 1:
                raise ValueError(
                    f"{key} = {getattr(self, key):g} must be below rated_{key} = "
                    f"{getattr(self, f'rated_{key}'):g}. It is not the plate's value: enter twice the "
                    f"{key.replace('_', ' ')} that gives half the rated voltage on open circuit"
                )
        return self

    def _get_excitation_ratios(self) -> dict[str, float]:
        pairs = {
            "field_voltage": (self.rated_field_voltage, self.field_voltage),
            "field_current": (self.rated_field_current, self.field_current),
        }
        return {key: rated / base for key, (rated, base) in pairs.items() if rated and base}

    @property
    def rated_excitation(self) -> float | None:
        """In pu: the lower of the rated field voltage and current, each over its base. None if unknown."""
        return min(self._get_excitation_ratios().values(), default=None)

    @model_validator(mode="after")
    def _check_speed(self) -> Self:
        if self.speed is None and self.poles is None:
            raise ValueError("give the shaft's speed (rpm) or the number of poles")
        if self.speed is not None and not math.isclose(self.speed, self.synchronous_speed, rel_tol=5e-3):
            raise ValueError(
                f"speed = {self.speed:g} rpm is not synchronous: {2 * self.pole_pairs} poles at "
                f"{self.frequency:g} Hz turn at {self.synchronous_speed:g} rpm; correct one of them"
            )
        return self

    @property
    def pole_pairs(self) -> int:
        """From `poles`, or else from `speed`."""
        if self.speed is None or self.poles is not None:
            return (self.poles or 2) // 2
        return max(1, round(60 * self.frequency / self.speed))

    @property
    def synchronous_speed(self) -> float:
        """In rpm."""
        return 60 * self.frequency / self.pole_pairs

    @property
    def bases(self) -> dict[str, Base]:
        """The base of each signal: per unit = measured / base. Voltages and currents are RMS values.

        `Efd` and `Ifd` are present only if `field_voltage` and `field_current` are given.
        """
        values = ((name, signal.base(self), signal.unit) for name, signal in SIGNAL_TABLE.items())
        bases = {name: Base(value, unit) for name, value, unit in values if value is not None}
        return bases | {"impedance": Base(self.line_voltage**2 / self.apparent_power, "ohm")}

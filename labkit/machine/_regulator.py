"""The parameters of a static excitation system."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from labkit._typing import Array

Supply = Literal["independent", "ceilings", "output"]
LEAD_LAGS = (("TC", "TB"), ("TC1", "TB1"))
CEILINGS = ("VRMIN", "VRMAX")


def _time(description: str) -> Any:
    return Field(default=0.0, ge=0, description=description, json_schema_extra={"unit": "s"})


class Regulator(BaseModel):
    """A static excitation system, with the blocks and names of the type ST1A.

    ::

                        1 + s TC   1 + s TC1      1                        Vt
        output  =  KA   --------   ---------   --------  (Vref + Vpss - --------)
                        1 + s TB   1 + s TB1   1 + s TA                 1 + s TR

    The last lag stops at the ceilings without winding up. A time constant of zero leaves its block out.

    Parameters
    ----------
    KA : float
        The steady-state gain, in the output's unit for each per unit of voltage.
    TR, TA : float
        The lags of the voltage transducer and of the output, s.
    TC, TB, TC1, TB1 : float
        The lead and the lag of the slower lead-lag, and of the faster one, s.
    VRMIN, VRMAX : float, optional
        The ceilings, in the output's unit.
    supply : {"independent", "ceilings", "output"}
        What a supply from the machine's terminals multiplies by Vt: nothing, the ceilings, or the output.
    anti_windup : bool
        Whether the slower lead-lag stops at the ceilings too, as in the type ST5B.

    Examples
    --------
    >>> Regulator(KA=200, TC=1, TB=10).transient_gain
    20.0
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    KA: float = Field(gt=0, description="Steady-state gain")
    TR: float = _time("Lag of the voltage transducer")
    TA: float = _time("Lag of the output")
    TC: float = _time("Lead of the slower lead-lag")
    TB: float = _time("Lag of the slower lead-lag")
    TC1: float = _time("Lead of the faster lead-lag")
    TB1: float = _time("Lag of the faster lead-lag")
    VRMIN: float | None = Field(default=None, description="Lower ceiling")
    VRMAX: float | None = Field(default=None, description="Upper ceiling")
    supply: Supply = Field(default="independent", description="What Vt multiplies")
    anti_windup: bool = Field(default=False, description="The slower lead-lag stops at the ceilings too")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for lead, lag in LEAD_LAGS:
            if getattr(self, lead) and not getattr(self, lag):
                raise ValueError(f"the lead {lead} needs a lag {lag} above zero")
        if self.TB1 and not self.TB:
            raise ValueError("a single lead-lag takes TC and TB, not TC1 and TB1")
        if self.VRMIN is not None and self.VRMAX is not None and self.VRMIN >= self.VRMAX:
            raise ValueError("VRMIN must be below VRMAX")
        return self

    @property
    def lead_lags(self) -> int:
        """The number of lead-lags."""
        return bool(self.TB) + bool(self.TB1)

    @property
    def transient_gain(self) -> float:
        """KA TC / TB if the slower lead-lag reduces the gain, and otherwise KA."""
        return self.KA * self.TC / self.TB if self.TB > self.TC else self.KA


def response(regulator: Regulator, frequency: Array) -> Array:
    """The magnitude of the gain from the reference to the output, at frequencies in hertz."""
    r, s = regulator, 2j * np.pi * frequency
    return np.asarray(
        abs(r.KA * (1 + s * r.TC) * (1 + s * r.TC1) / (1 + s * r.TB) / (1 + s * r.TB1) / (1 + s * r.TA))
    )

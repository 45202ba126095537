"""One sensor of a rig, and the kinds of signal that sensors give."""

import math
from typing import Any, Literal, NamedTuple, Self

from pydantic import model_validator

from labkit._settings import Settings, setting

Terminals = Literal["default", "diff", "rse", "nrse", "pseudo_diff"]
ChannelKind = Literal[
    "voltage",
    "bridge",
    "current",
    "ampere",
    "frequency",
    "encoder",
    "pulses",
    "rtd",
    "thermocouple",
    "digital",
]


class _KindDefaults(NamedTuple):
    unit: str
    """Of the raw signal."""
    defaults: dict[str, Any]


_KINDS: dict[str, _KindDefaults] = {
    "voltage": _KindDefaults("V", {}),
    "bridge": _KindDefaults("mV/V", {"range": 25.0}),
    "current": _KindDefaults("mA", {"range": 21.0, "offset": 4.0}),
    "ampere": _KindDefaults("A", {"range": 14.0}),
    "frequency": _KindDefaults("Hz", {"range": 1e6, "dead_after": 1.0}),
    "encoder": _KindDefaults("deg", {"range": 1e3, "scale": 1.0}),
    "pulses": _KindDefaults("deg", {"range": 1e3, "scale": 1.0, "dead_after": 0.2}),
    "rtd": _KindDefaults("degC", {"range": 400.0, "scale": 1.0, "dead_after": 10.0}),
    "thermocouple": _KindDefaults("degC", {"range": 400.0, "scale": 1.0, "dead_after": 10.0}),
    "digital": _KindDefaults("", {"scale": 1.0}),
}
UNSCALED = tuple(kind for kind, each in _KINDS.items() if "scale" in each.defaults)
"""The kinds that need no scale."""
_BROKEN_LOOP = 3.6  # mA (NAMUR NE 43)


class Channel(Settings):
    """One sensor: reading = scale * (raw - offset). The raw signal is volts, or what `kind` says."""

    source: str = setting("The backend's name for the input", default="")
    column: str | None = setting("Its column in a waveform file, if not the channel's name", default=None)
    scale: float = setting("Reading for each volt; negative reverses the sensor", "unit/V")
    offset: float = setting("The sensor's output at a reading of zero", "V", default=0.0)
    range: float = setting("Output, of either sign, at which the channel clips", "V", default=10.0, gt=0)
    dead_after: float = setting("The channel is dead once frozen for this long", "s", default=0.04, gt=0)
    unit: str | None = setting("For an extra channel only: the unit of its reading", default=None)
    base: float = setting("For an extra channel only: the reading at 1 per unit", "unit", default=1.0, gt=0)
    kind: ChannelKind = setting("What the sensor gives", default="voltage")
    delay: float | None = setting(
        "How late its samples are; the driver's figure if absent", "s", default=None, ge=0, le=0.5
    )
    terminals: Terminals | None = setting("How this input is wired; the backend's if absent", default=None)
    pulses: int | None = setting(
        "For an encoder or a toothed wheel: pulses in one revolution", default=None, gt=0
    )
    index: bool = setting("For an encoder: it has an index, and so gives the load angle", default=False)
    options: dict[str, Any] = setting("Settings that the backend declares for this kind", default={})

    @property
    def raw_unit(self) -> str:
        """The unit of the raw signal, and so of `offset` and `range`."""
        return _KINDS[self.kind].unit

    @property
    def counts(self) -> int | None:
        """The counts in one revolution, if the raw signal is the shaft's angle."""
        return {"encoder": 4 * (self.pulses or 0), "pulses": self.pulses}.get(self.kind)

    @property
    def lowest(self) -> float:
        """The raw value below which a current loop is broken."""
        return _BROKEN_LOOP if self.kind == "current" and self.offset > _BROKEN_LOOP else -math.inf

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, table: Any) -> Any:
        kind = table.get("kind") if isinstance(table, dict) else None
        return _KINDS[kind].defaults | table if isinstance(kind, str) and kind in _KINDS else table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale is 0. Enter the figure from the sensor's certificate")
        if (self.kind in ("encoder", "pulses")) != (self.pulses is not None):
            raise ValueError("pulses, the number in one revolution, goes with kind = 'encoder' or 'pulses'")
        if self.index and self.kind != "encoder":
            raise ValueError("only an encoder has an index. Remove it")
        return self

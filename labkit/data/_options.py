"""What a user can say about a file that the file does not say itself."""

import codecs
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from labkit.data._units import seconds_in
from labkit.errors import InputError

if TYPE_CHECKING:
    from labkit._sensors.channel import Channel
    from labkit.machine import Nameplate


@dataclass(frozen=True, kw_only=True)
class InheritedOptions:
    """The options that a model's training files were read with, and the facts that show where they apply."""

    values: Mapping[str, Any]
    """By the name of a `ReadOptions` field."""
    magnitudes: Mapping[str, float]
    """The largest absolute value of each machine signal, in the unit that `values` states for it."""
    sample_rate: float
    checksums: frozenset[str]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. The fields mirror the flags of the commands; most files need none."""

    sample_rate: float | None = None
    """Samples a second, for a file with no usable time or with a sample index."""
    start: float | None = None
    """Leave out the rows before this time, in seconds on the file's own axis."""
    end: float | None = None
    """Leave out the rows after this time."""
    time_column: str | None = None
    """The column that holds the time, or "none" to ignore the file's time."""
    time_unit: str | None = None
    """The unit of a time column that states none, such as "ms". The default is seconds."""
    day_first: bool | None = None
    """Whether 01/02 is the first of February. By default the dates decide."""
    part: str | None = None
    """The sheet, group or variable to read from a file that holds several."""
    rename: Mapping[str, str] = field(default_factory=dict)
    """For a signal, the column that holds it."""
    prefer: Mapping[str, str] = field(default_factory=dict)
    """For a signal that `rename` leaves out, a column to take if the file has it. A model brings these."""
    units: Mapping[str, str] = field(default_factory=dict)
    """For a signal, its unit in files that state none."""
    nameplate: "Nameplate | None" = None
    """The machine whose bases convert engineering units to per unit."""
    channels: "Mapping[str, Channel]" = field(default_factory=dict)
    """A rig's `channels`. With `nameplate`, they turn raw waveforms into Pm, Efd, Vt, P, Q and the rest."""
    decimal: str | None = None
    """The decimal mark, "." or ",". By default the numbers decide."""
    encoding: str | None = None
    """The encoding of a text file with no byte-order mark, such as "cp1250"."""
    missing: tuple[str, ...] = ()
    """Words or numbers that stand for a missing value, such as "Bad" or "-9999"."""
    inherited: InheritedOptions | None = field(default=None, repr=False)
    """Defaults for the other fields. A model brings these."""

    def __post_init__(self) -> None:
        if self.channels and self.nameplate is None:
            raise InputError("channels needs a nameplate. Give both, as rig.channels and rig.nameplate.")
        if self.sample_rate is not None and not 0 < self.sample_rate < math.inf:
            raise InputError(f"The sample rate must be a positive number, not {self.sample_rate:g}.")
        if any(bound is not None and math.isnan(bound) for bound in (self.start, self.end)):
            raise InputError("The start and end of a time range must be numbers of seconds.")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise InputError(f"The time range must start before it ends: {self.start:g} to {self.end:g} s.")
        if self.time_unit is not None and seconds_in(self.time_unit) is None:
            raise InputError(f"{self.time_unit!r} is not a unit of time. Try s, ms, us, min, h or '10 ms'.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)  # refuses codecs that are not for text
            except LookupError:
                raise InputError(
                    f"{self.encoding!r} is not a text encoding. Try utf-8, cp1252 or cp1251."
                ) from None

"""Named signals against time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, get_args, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from labkit._arguments import argument
from labkit._typing import Array
from labkit.data._display import channel_rows, html_table, summarise
from labkit.data._names import find, label, missing, shortlist
from labkit.data._options import ReadOptions
from labkit.data.sampling._timing import find_grid, spread_repeats
from labkit.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from labkit.machine import Nameplate

Role = Literal["local", "tune", "test"]


@dataclass(frozen=True)
class Provenance:
    """What the campaign that a recording came from says about it. Other recordings have the defaults.

    Attributes
    ----------
    role : {"local", "tune", "test"} or None
        The role that the test plan gave the run.
    frequency : float or None
        The mains frequency on the rig's nameplate, in hertz.
    simulated : bool
        Whether the run was recorded on a simulated bench.
    machine, operator : str
        The rig's name, and the plan's operator.
    nameplate : Nameplate or None
        The machine's ratings, which are the per-unit bases.
    started : str
        When the run began, in ISO 8601 form.
    bench_notes : tuple of str
        What the operator wrote during this run, or between runs.
    """

    role: Role | None = None
    frequency: float | None = None
    simulated: bool = False
    machine: str = ""
    operator: str = ""
    nameplate: "Nameplate | None" = None
    started: str = ""
    bench_notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Recording:
    """One run: named signals against time, row for row as their source holds them.

    `run["P"]` is one signal, `run[["P", "Q"]]` a recording of those channels, and `run[:100]` or
    `run[run["P"] > 0]` a recording of those rows. `np.asarray(run)` is `values`. As with a DataFrame,
    `len` counts the rows, while `in` and iteration go by the names.

    Parameters
    ----------
    time : ndarray of shape (samples,), or None
        In seconds. It may be uneven, and is None if unknown.
    values : ndarray of shape (samples, channels)
        A missing value is NaN.
    names : tuple of str
        One for each channel, all different.
    units : tuple of str, optional
        One for each channel, empty where unknown.
    name : str, optional
        What reports call the run.
    role : {"local", "tune", "test"}, optional
        Its use in identification. A test run is scored and never fitted.
    source : Path, optional
        The file that it was read from.
    notes : tuple of str, optional
        What was assumed or repaired while reading.
    provenance : Provenance, optional
        What its campaign says about it.
    aliases : mapping of str to str, optional
        For other names that find a channel, such as `col2`, the channel's own name.

    Examples
    --------
    >>> run = Recording.from_arrays({"u": [0, 1, 1], "y": [0, 0, 0.5]}, rate=100)
    >>> run["y"], run.duration
    (array([0. , 0. , 0.5]), 0.02)
    >>> run[1:][["y"]]
    <Recording 'recording': 2 samples at 100 S/s of y>
    """

    time: Array | None
    values: Array
    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    name: str = "recording"
    role: Role | None = None
    source: Path | None = None
    notes: tuple[str, ...] = ()
    provenance: Provenance = Provenance()
    aliases: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = (self.names,) if isinstance(self.names, str) else tuple(self.names)
        units = tuple(self.units) or ("",) * len(names)
        values = _numbers(self.values, f"The values of {self.origin}")
        values = values[:, None] if values.ndim == 1 else values
        time = None if self.time is None else _numbers(self.time, f"The time of {self.origin}")
        if values.ndim != 2 or values.shape[1] != len(names):
            raise InputError(
                f"The values of {self.origin} have shape {values.shape}, but {len(names)} names need "
                f"(samples, {len(names)}): one row for each sample and one column for each name."
            )
        if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
            raise InputError(f"The names of {self.origin} must be text, and all different: {names}.")
        if len(units) != len(names):
            raise InputError(
                f"{self.origin} has {len(names)} names but {len(units)} units. Give one for each."
            )
        if time is not None and time.shape != (len(values),):
            raise InputError(f"The time of {self.origin} has shape {time.shape}, not ({len(values)},).")
        if time is not None and not np.isfinite(time).all():
            raise InputError(
                f"The time of {self.origin} is not a number in row {np.argmin(np.isfinite(time))}."
            )
        if self.role not in (None, *get_args(Role)):
            raise InputError(f"The role of {self.origin} must be local, tune or test, not {self.role!r}.")
        source = None if self.source is None else Path(self.source)
        checked = {"time": time, "values": values, "names": names, "units": units, "source": source}
        for key, value in (checked | {"notes": tuple(self.notes)}).items():
            object.__setattr__(self, key, value)

    @classmethod
    def from_arrays(
        cls,
        signals: Mapping[str, ArrayLike],
        *,
        time: ArrayLike | None = None,
        rate: float | None = None,
        units: Mapping[str, str] | None = None,
        name: str = "recording",
        role: Role | None = None,
    ) -> Self:
        """A recording of arrays by name.

        Parameters
        ----------
        signals : mapping of str to array_like of shape (samples,)
            The channels, in order.
        time : array_like of shape (samples,), optional
            In seconds.
        rate : float, optional
            Samples a second, in place of `time`.
        units : mapping of str to str, optional
            The unit of each signal that has one.
        name : str, optional
            What reports call the run.
        role : {"local", "tune", "test"}, optional
            Its use in identification.

        Returns
        -------
        Recording
        """
        columns = [_numbers(column, f"The signal {key!r}") for key, column in signals.items()]
        if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
            shapes = ", ".join(f"{key} {column.shape}" for key, column in zip(signals, columns, strict=True))
            raise InputError(f"Give one or more signals, each of the same shape (samples,), not: {shapes}.")
        if rate is not None and (time is not None or not 0 < rate < math.inf):
            raise InputError("Give either the time or a positive rate.")
        for key in set(units or ()) - set(signals):
            raise missing(key, list(signals), name)
        if rate is not None:
            time = np.arange(len(columns[0])) / rate
        return cls(
            time=None if time is None else _numbers(time, "The time"),
            values=np.column_stack(columns),
            names=tuple(signals),
            units=tuple((units or {}).get(key, "") for key in signals),
            name=name,
            role=role,
        )

    @staticmethod
    def from_frame(
        frame: "pd.DataFrame", *, rate: float | None = None, name: str = "recording", role: Role | None = None
    ) -> "Recording":
        """A recording of a DataFrame. Its time and units are found as in a file.

        Parameters
        ----------
        frame : pandas.DataFrame
            The time is in a column or the index. Units are in the labels or in `attrs["units"]`.
        rate : float, optional
            Samples a second, for a frame with no time.
        name : str, optional
            What reports call the run.
        role : {"local", "tune", "test"}, optional
            Its use in identification.

        Returns
        -------
        Recording
        """
        from labkit.data.assembly._extract import SignalRequest, extract
        from labkit.data.formats._frame import frame_table

        found = extract(frame_table(frame, name), ReadOptions(sample_rate=rate), SignalRequest())
        time, values, names, units, notes, *_ = found
        return Recording(
            time=time, values=values, names=names, units=units, notes=notes, name=name, role=role
        )

    def to_frame(self, *, units: bool = False) -> "pd.DataFrame":
        """A copy as a DataFrame, with a column `time` in seconds and one for each channel.

        Parameters
        ----------
        units : bool, optional
            Put the units in the labels, as in `P [kW]`. They are always in `attrs["units"]`.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        pairs = list(zip(self.names, self.units, strict=True))
        frame = pd.DataFrame(self.values, columns=[label(n, u) if units else n for n, u in pairs], copy=True)
        if self.time is not None:
            frame.insert(0, "time", self.time.copy(), allow_duplicates=True)
        frame.attrs["units"] = dict(pairs)
        return frame

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> NDArray[Any]:
        """Draw the signals against time, one panel for each.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for all signals, or one for each. The default is a new figure.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
        """
        from labkit._plot import plot_signals

        return plot_signals([self], ax=ax)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype=dtype, copy=copy)

    @overload
    def __getitem__(self, key: str | int) -> Array: ...
    @overload
    def __getitem__(self, key: slice | list[str] | tuple[str, ...] | list[int] | NDArray[Any]) -> Self: ...
    def __getitem__(self, key: Any) -> Array | Self:
        if isinstance(key, str):
            return self.values[:, self._index(key)]
        if isinstance(key, int | np.integer):
            return np.asarray(self.values[key])
        if not isinstance(key, slice):
            if np.ndim(np.asarray(key, object)) == 1 and len(key) and all(isinstance(k, str) for k in key):
                return self.select(*map(str, key))
            if isinstance(key, tuple) or (key := np.asarray(key)).ndim != 1 or key.dtype.kind not in "biu":
                raise InputError(
                    "Index a recording with a name, a list of names, a slice of rows or a mask of rows. "
                    "For rows and names, use two steps, as in run[:100][['P', 'Q']]."
                )
        elif any(isinstance(bound, float) for bound in (key.start, key.stop)):
            raise InputError("A slice counts rows. For a range of seconds, use between(start, end).")
        return replace(self, time=None if self.time is None else self.time[key], values=self.values[key])

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and find(name, self.names, self.origin, self.aliases) is not None

    def __repr__(self) -> str:
        rate = f" at {self.rate:g} S/s" if self.rate else ""
        channels = shortlist(map(label, self.names, self.units, strict=True), 12)
        return f"<Recording {self.name!r}: {len(self)} samples{rate} of {channels}>"

    def _repr_html_(self) -> str:
        rate = f" at {self.rate:g} S/s" if self.rate else ""
        rows = channel_rows(summarise(self.names, self.units, self.values))
        return html_table(f"Recording {self.name!r}: {len(self)} samples{rate}", rows, self.notes)

    @property
    def origin(self) -> str:
        """What to call the recording in a message: its file, or else its name."""
        return str(self.source or self.name)

    @cached_property
    def rate(self) -> float | None:
        """Samples a second, fitted to the whole span, so that rounding, jitter and gaps do not bias it."""
        grid = None if self.time is None else find_grid(spread_repeats(self.time))
        return grid.rate if grid else None

    @property
    def duration(self) -> float | None:
        """Seconds from the first row to the last."""
        return None if self.time is None or not len(self) else float(self.time[-1] - self.time[0])

    def unit(self, name: str) -> str:
        """The unit of a channel.

        Parameters
        ----------
        name : str
            The channel.

        Returns
        -------
        str
            Empty if unknown.
        """
        return self.units[self._index(name)]

    def select(self, *names: str) -> Self:
        """Some of the channels.

        Parameters
        ----------
        *names : str
            The channels, in the order wanted.

        Returns
        -------
        Recording
        """
        columns = [self._index(name) for name in names]
        units = tuple(self.units[column] for column in columns)
        return replace(self, values=self.values.take(columns, axis=1), names=names, units=units)

    def between(self, start: float | None = None, end: float | None = None) -> Self:
        """The rows within a range of time.

        Parameters
        ----------
        start, end : float, optional
            In seconds on the recording's own axis. Both ends are included.

        Returns
        -------
        Recording
        """
        if start is None and end is None:
            return self
        if self.time is None:
            raise InputError(
                f"{self.origin} has no time to cut a range from. Give its {argument('sample_rate')}."
            )
        low, high = -math.inf if start is None else start, math.inf if end is None else end
        tolerance = 1e-6 * float(np.ptp(self.time)) / len(self)
        kept = (self.time >= low - tolerance) & (self.time <= high + tolerance)
        if not kept.any():
            raise InputError(
                f"{self.origin} has no rows from {low:g} to {high:g} s. "
                f"Choose a range within its {self.time.min():.12g} to {self.time.max():.12g} s."
            )
        return replace(self, time=self.time[kept], values=self.values[kept])

    def _index(self, name: str) -> int:
        index = find(name, self.names, self.origin, self.aliases)
        if index is None:
            raise missing(name, self.names, self.origin)
        return index


def _numbers(values: ArrayLike, what: str) -> Array:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "cmM":
            return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers: {error}.") from None
    raise InputError(f"{what} must be real numbers, not {array.dtype}.")

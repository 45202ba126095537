"""What every identification method is given, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from labkit._typing import Array, Mask
from labkit.data import Recording, resample
from labkit.ident.model._dynamics import Dynamics
from labkit.ident.model._records import Diagnostics
from labkit.machine import Nameplate


@dataclass(frozen=True, eq=False)
class Run:
    """An evenly sampled segment without gaps, in the signals' own units.

    Attributes
    ----------
    name : str
        The recording's name, with a part number if gaps split it.
    role : {"local", "tune", "test"}
        The recording's role.
    rate : float
        Samples a second.
    u : ndarray, shape (samples, inputs)
        The inputs.
    y : ndarray, shape (samples, outputs)
        The outputs.
    valid : ndarray of bool, shape (samples, outputs), or None
        False where a sensor was faulty, so that the sample must not be fitted or scored. Such samples are
        interpolated in `u` and `y`. None means that all are valid.
    start : float
        The time of the first sample on the recording's axis, in seconds.
    """

    name: str
    role: str
    rate: float
    u: Array
    y: Array
    valid: Mask | None = None
    start: float = 0.0

    def __len__(self) -> int:
        return len(self.u)

    def at(self, rate: float) -> Self:
        """Resample the segment.

        Parameters
        ----------
        rate : float
            Samples a second.

        Returns
        -------
        Run
            A new sample is valid if most of the period that it stands for was.
        """
        u, y = (resample(values, self.rate, rate) for values in (self.u, self.y))
        valid = self.valid
        if valid is not None:
            edges = ((np.arange(len(u) + 1) - 0.5) * self.rate / rate + 0.5).clip(0, len(self))
            counts = np.cumsum(np.pad(~valid, ((1, 0), (0, 0))), axis=0)
            faulty = np.diff([np.interp(edges, np.arange(len(counts)), column) for column in counts.T])
            valid = (faulty <= 0.5 * np.diff(edges)).T
        return replace(self, rate=rate, u=u, y=y, valid=valid)


@dataclass(frozen=True)
class Settings:
    """The user's choices, which are the keywords of `identify`. None leaves a choice to the method.

    Attributes
    ----------
    order, rules, markov : int or None
        The numbers of states, rules and Markov parameters.
    rate, frequency : float or None
        In hertz. The mains `frequency` comes from the campaign or the nameplate, unless it was given.
    seed : int
        For every random choice of the fit.
    extra : mapping
        The values that were given for the method's other options, by name.
    """

    order: int | None = None
    rules: int | None = None
    rate: float | None = None
    markov: int | None = None
    frequency: float | None = None
    seed: int = 0
    extra: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Training:
    """The data of a fit: the `local` and `tune` runs, at their recorded rates. It never holds a `test` run.

    Attributes
    ----------
    runs : tuple of Run
        The segments that the model can simulate.
    inputs, outputs : tuple of str
        The names of the columns of each run's `u` and `y`.
    units : dict of str to str
        By signal; empty if unknown.
    settings : Settings
        The user's choices.
    recordings : tuple of Recording
        Every segment, evenly sampled and as measured, with whichever of the method's `Signals` its file has.
        Tables of steady states follow, with no time.
    nameplate : Nameplate or None
        The ratings that are the per-unit bases of the runs, if a campaign or the reading options give them.
    """

    runs: tuple[Run, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    units: dict[str, str]
    settings: Settings
    recordings: tuple[Recording, ...] = ()
    nameplate: Nameplate | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of a method.

    Attributes
    ----------
    dynamics : Dynamics
        The fitted equations.
    rate : float
        The steps a second of `dynamics`.
    notes : tuple of str
        Whole sentences that the user should read.
    diagnostics : Diagnostics
        The intermediate results that the report draws.
    baseline : Dynamics or None
        The linear model at the same rate, if the method has fitted it anyway.
    expected_error : mapping of str to float, or None
        For each output, the RMS error to expect of a free run on new data, found by cross-validation.
    expected_from : {"runs", "blocks"}
        What that cross-validation left out: whole runs, or blocks within them.
    unstable : bool
        The plant is unstable without its controller, so the model is kept although its free runs diverge.
    """

    dynamics: Dynamics
    rate: float
    notes: tuple[str, ...] = ()
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    baseline: Dynamics | None = None
    expected_error: Mapping[str, float] | None = None
    expected_from: Literal["runs", "blocks"] = "runs"
    unstable: bool = False

"""The evidence that a model carries with it, as stored in its file."""

from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

from pydantic import AfterValidator, BaseModel, ConfigDict

from labkit._sensors.channel import Channel
from labkit.machine import Nameplate


class ReadOnly[Value](dict[str, Value]):
    """A dictionary that cannot be changed. Unlike a mapping proxy, it can be pickled and written as JSON."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("This result is read-only. Change a copy, which dict() makes.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


class Record(BaseModel):
    # A later release may add keys without a new format version.
    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class StoredReadOptions(Record):
    """The fields of `ReadOptions` that describe the layout of the training files."""

    units: dict[str, str] = {}
    channels: dict[str, Channel] = {}
    sample_rate: float | None = None
    time_column: str | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()


class Score(Record):
    """The free-run error of one output on one run, at the model's rate, after the initial window.

    `fit` is 100 (1 - |error| / |y - mean y|), in percent. A figure is None where it does not exist: the run
    diverged, the output never moved, or there is no linear model to compare with.
    """

    run: str
    output: str
    held_out: bool
    mse: float | None
    fit: float | None
    linear_mse: float | None = None
    linear_fit: float | None = None


def score_table(scores: Sequence[Score]) -> list[list[str]]:
    """A header and a row for each score, as text."""
    linear = any(score.linear_mse is not None for score in scores)
    rows = [["run", "data", "output", "free-run MSE", "fit", *(["linear MSE", "linear fit"] * linear)]]
    for s in scores:
        rows.append([s.run, "held-out" if s.held_out else "training", s.output])
        for mse, fit in [(s.mse, s.fit), (s.linear_mse, s.linear_fit)][: 1 + linear]:
            rows[-1] += ["diverged" if mse is None else f"{mse:.2e}", "-" if fit is None else f"{fit:.1f}%"]
    return rows


class Origin(Record):
    """One recording that `identify` was given.

    `sha256` is its file's checksum. `marks` is its fingerprint: a few (time, first output) pairs from its
    first row to its last, by which a copy or a part of it is recognised. The rest is its `Provenance`.
    """

    name: str
    role: str
    seconds: float
    rate: float
    sha256: str | None = None
    marks: tuple[tuple[float, float], ...] = ()
    simulated: bool = False
    machine: str = ""
    operator: str = ""
    nameplate: Nameplate | None = None
    started: str = ""
    bench_notes: tuple[str, ...] = ()


class Candidate(Record):
    """One structure that the search tried. `error` is by cross-validation; None if it diverged."""

    label: str
    stage: int
    error: float | None
    chosen: bool = False


class Clusters(Record):
    """Fuzzy c-means: a thinned copy of the points, the strongest cluster of each, and the centres."""

    names: tuple[str, ...]
    points: tuple[tuple[float, ...], ...]
    labels: tuple[int, ...]
    centres: tuple[tuple[float, ...], ...]


class Diagnostics(Record):
    """What the steps of a method saw. A step that the method does not have leaves its field empty."""

    hankel_values: tuple[float, ...] = ()
    clusters: Clusters | None = None
    swarm_costs: tuple[tuple[float, ...], ...] = ()
    """For each swarm, its best cost after each iteration."""
    candidates: tuple[Candidate, ...] = ()
    flaws: Annotated[dict[str, float], AfterValidator(ReadOnly)] = ReadOnly()
    """For each quantity that `validate` watches, the largest change that the training runs seem to show."""

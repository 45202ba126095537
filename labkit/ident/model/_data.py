"""What a model holds. `Model` adds the methods, which need the modules that read this one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

from labkit.ident.model._dynamics import Dynamics
from labkit.ident.model._records import Diagnostics, Origin, ReadOnly, Score, StoredReadOptions
from labkit.machine import Nameplate


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelData:
    method: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    rate: float
    dynamics: Dynamics = field(repr=False)
    units: Mapping[str, str] = field(default_factory=dict, repr=False)
    columns: Mapping[str, str] = field(default_factory=dict, repr=False)
    nameplate: Nameplate | None = field(default=None, repr=False)
    reading: StoredReadOptions = field(default_factory=StoredReadOptions, repr=False)
    baseline: Dynamics | None = field(default=None, repr=False)
    trained_range: Mapping[str, tuple[float, float]] = field(default_factory=dict, repr=False)
    typical: Mapping[str, float] = field(default_factory=dict, repr=False)
    visited: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    noise: Mapping[str, float] = field(default_factory=dict, repr=False)
    wideband_noise: Mapping[str, float] = field(default_factory=dict, repr=False)
    residuals: Mapping[str, float] = field(default_factory=dict, repr=False)
    expected_error: Mapping[str, float] = field(default_factory=dict, repr=False)
    expected_from: str | None = field(default=None, repr=False)
    scores: tuple[Score, ...] = field(default=(), repr=False)
    sources: tuple[Origin, ...] = field(default=(), repr=False)
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        for each in fields(self):
            if isinstance(value := getattr(self, each.name), Mapping):
                object.__setattr__(self, each.name, ReadOnly(value))

    @property
    def order(self) -> int:
        """The order that the method states. `dynamics.order`, the length of the state, may be larger."""
        return int(self.dynamics.summary().get("order", self.dynamics.order))

    @property
    def structure(self) -> str:
        """The structure in a few words, such as "order 3, linear"."""
        return self.dynamics.describe().partition("\n")[0].partition(". ")[0]


def span(model: ModelData, signal: str, unknown: float = 0.0) -> float:
    """The width of a signal's trained range."""
    low, high = model.trained_range.get(signal, (0.0, unknown))
    return high - low


def amount(model: ModelData, signal: str, value: float) -> str:
    """An error's size, with its unit."""
    return f"{value:.2g} {model.units.get(signal, '')}".rstrip()


def misfit_notes(model: ModelData) -> list[str]:
    """The warning that goes with every use of a model whose structure does not fit its training runs."""
    assessment = model.dynamics.assessment()
    if assessment is None or assessment.verdict != "does not fit":
        return []
    return [f"Do not rely on this model: it does not fit its training runs. {assessment.reason}".rstrip()]

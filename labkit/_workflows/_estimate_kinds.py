"""What `estimate` does for each kind of model: which filter it runs, and which columns come of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from labkit._arguments import command
from labkit._typing import Array
from labkit.errors import InputError
from labkit.estimators import Estimates, GeneratorEstimates, GeneratorFilter
from labkit.estimators._internal import FILTERS, WANDER, ModelFilter, NoiseLevels, known_generator, spans
from labkit.ident import Model
from labkit.machine import Machine
from labkit.machine._internal import SIGNALS

if TYPE_CHECKING:
    from labkit.ident.fractional import FractionalDynamics

type Tick = Callable[[float], None]
_WANDER = 0.03  # of an input's trained range, in each sample at the model's rate


class EstimateColumn(NamedTuple):
    name: str
    values: Array
    sd: Array | None


class Tuning(NamedTuple):
    filter: str
    unknown: tuple[str, ...]
    noise: Mapping[str, float]  # at the filter's rate; only what replaces the model's own
    wander: Mapping[str, float]  # the same, in one second
    inflation: float = 1.0  # multiplies the model's errors and the default wander


class Kind(ABC):
    """`names` are the inputs and then the outputs. A `rate` of None is that of the file."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    units: Mapping[str, str]
    rate: float | None
    filters: tuple[str, ...] = FILTERS
    inflations: tuple[float, ...] = ()
    """Factors on the process noise to try in turn, if the file fits worse than the training runs did."""
    wander_factors: tuple[float, ...] = ()
    """The same, for the process noise of the unknown inputs alone."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.inputs + self.outputs

    @abstractmethod
    def noise(self, rate: float) -> dict[str, float]:
        """The standard deviation of each sensor that the filter allows for, at the filter's rate."""

    def noise_floor(self, rate: float) -> dict[str, float]:
        """The noise that the spectrum of a file shows, if its sensors are those of the training runs."""
        return self.noise(rate)

    @abstractmethod
    def wander(self, unknown: Sequence[str]) -> dict[str, float]:
        """The standard deviation of each estimated signal's change in one second."""

    @abstractmethod
    def follow(
        self, values: Array, rate: float, tuning: Tuning, tick: Tick
    ) -> tuple[list[EstimateColumn], Array]:
        """Filter one segment of `names`, and return the columns and the innovations."""


class GeneratorKind(Kind):
    """A physical model, or a machine's nominal parameters."""

    inputs, outputs, rate = SIGNALS[:2], SIGNALS[2:], None

    def __init__(self, model: Model | Machine) -> None:
        self._model = model
        self.units = dict.fromkeys(SIGNALS, "pu")

    def noise(self, rate: float) -> dict[str, float]:
        return dict(zip(SIGNALS, np.sqrt(np.diag(known_generator(self._model).density) * rate), strict=True))

    def wander(self, unknown: Sequence[str]) -> dict[str, float]:
        return WANDER

    def follow(
        self, values: Array, rate: float, tuning: Tuning, tick: Tick
    ) -> tuple[list[EstimateColumn], Array]:
        estimator = GeneratorFilter.from_model(
            self._model, rate=rate, filter=tuning.filter, noise=tuning.noise, wander=tuning.wander
        )
        found = GeneratorEstimates.join(
            [estimator.run(values[rows]) for rows in _blocks(values, 20_000, tick)]
        )
        inputs = _columns(self.inputs, found.d, found.d_sd)
        return [
            *_columns(estimator.states, found.x, found.x_sd),
            EstimateColumn("margin", found.margin, None),
            *(column for column in inputs if column.name in tuning.unknown),
            *_columns(self.outputs, found.y, found.y_sd),
        ], found.innovations


class BlackBoxKind(Kind):
    """Any model, whose states have no physical meaning."""

    inflations: tuple[float, ...] = (3.0, 10.0, 30.0)

    def __init__(self, model: Model) -> None:
        self._model, self.rate, self.units = model, model.rate, model.units
        self.inputs, self.outputs = model.inputs, model.outputs

    def noise(self, rate: float) -> dict[str, float]:
        model = self._model
        if lacking := [name for name in self.outputs if not model.residuals.get(name, 0.0) > 0]:
            raise InputError(
                f"The model holds no residual for {lacking[0]}, from which to set the filter's noise. "
                f"Use one that {command('identify')} made."
            )
        # The noise was read off the spectrum, where a broadband signal passes for it. The residual bounds it.
        noise = {name: model.noise.get(name, 0.0) for name in self.inputs}
        for name in self.outputs:
            residual = model.residuals[name]
            noise[name] = min(max(model.noise.get(name, residual), 1e-3 * residual), residual)
        return noise

    def noise_floor(self, rate: float) -> dict[str, float]:
        return {name: max(own, self._model.noise.get(name, 0.0)) for name, own in self.noise(rate).items()}

    def wander(self, unknown: Sequence[str]) -> dict[str, float]:
        levels = _WANDER * spans(self._model) * math.sqrt(self._model.rate)
        return {name: level for name, level in zip(self.inputs, levels, strict=True) if name in unknown}

    def follow(
        self, values: Array, rate: float, tuning: Tuning, tick: Tick
    ) -> tuple[list[EstimateColumn], Array]:
        u, y = values[:, : len(self.inputs)].copy(), values[:, len(self.inputs) :]
        wander = {name: tuning.inflation * level for name, level in self.wander(tuning.unknown).items()}
        steps = {
            self.inputs.index(name): tuning.wander.get(name, wander[name]) / math.sqrt(rate)
            for name in wander
        }
        for i in steps:
            u[:, i] = np.mean(self._model.trained_range.get(self.inputs[i], 0.0))
        found, columns = self._filter(y, u, steps, tuning, tick)
        if steps:
            assert found.d is not None
            columns = _columns(list(wander), found.d, found.d_sd) + columns
        return columns, found.innovations

    def _filter(
        self, y: Array, u: Array, steps: dict[int, float], tuning: Tuning, tick: Tick
    ) -> tuple[Estimates, list[EstimateColumn]]:
        noise = np.array(list({**self.noise(self._model.rate), **tuning.noise}.values()))
        estimator = ModelFilter(self._model, u[0], NoiseLevels(noise, steps, tuning.inflation), tuning.filter)
        found = Estimates.join([estimator.run(y[rows], u[rows]) for rows in _blocks(y, 200, tick)])
        assert found.y is not None
        return found, _columns(self.outputs, found.y, found.y_sd)


class FractionalKind(BlackBoxKind):
    """A fractional or descriptor model, which has its own filters and its own process noise."""

    inflations, wander_factors = (), (3.0, 10.0)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._dynamics = cast("FractionalDynamics", model.dynamics)
        self.filters = self._dynamics.filters

    def noise(self, rate: float) -> dict[str, float]:
        return dict(zip(self.outputs, self._dynamics.sensor_noise.tolist(), strict=True))

    def _filter(
        self, y: Array, u: Array, steps: dict[int, float], tuning: Tuning, tick: Tick
    ) -> tuple[Estimates, list[EstimateColumn]]:
        tick(0.0)
        noise = {self.outputs.index(name): level for name, level in tuning.noise.items()}
        found = self._dynamics.estimate(y, u, tuning.filter, noise=noise, wander=steps)
        assert found.y is not None
        # An identified model names its states after its outputs, and the output is what the user measured.
        states = _columns(self._dynamics.state_names, found.x, found.x_sd)
        own = [column for column in states if column.name not in self.names]
        return found, own + _columns(self.outputs, found.y, found.y_sd)


_KINDS: dict[str, Callable[[Model], Kind]] = {
    "generator": GeneratorKind,
    "fractional": FractionalKind,
    "black-box": BlackBoxKind,
}


def kind_of(model: Model | Machine) -> Kind:
    """The kind of filter that the model's dynamics declare."""
    return _KINDS[model.dynamics.estimator](model) if isinstance(model, Model) else GeneratorKind(model)


def _columns(names: Sequence[str], values: Array, sd: Array | None) -> list[EstimateColumn]:
    return [
        EstimateColumn(name, values[:, i], None if sd is None else sd[:, i]) for i, name in enumerate(names)
    ]


def _blocks(values: Array, size: int, tick: Tick) -> Iterator[slice]:
    for first in range(0, len(values), size):
        tick(first / len(values))
        yield slice(first, first + size)

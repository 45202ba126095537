"""What the report says about the machine and its tests, and per-unit values in engineering units."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from labkit._words import listed
from labkit.ident import Model, RunEvidence
from labkit.ident._internal import Origin
from labkit.machine import Nameplate
from labkit.machine._internal import SIGNAL_TABLE

_PREFIXES = ((1e6, "M"), (1e3, "k"))


class BaseValue(NamedTuple):
    """One per unit, in `unit`."""

    factor: float
    unit: str

    def __call__(self, value: float, digits: int = 3) -> str:
        return f"{float(f'{value * self.factor:.{digits}g}'):.12g} {self.unit}"


def _scaled(value: float, unit: str) -> BaseValue:
    size, prefix = next((each for each in _PREFIXES if value >= each[0] and unit != "rpm"), (1.0, ""))
    return BaseValue(value / size, prefix + unit)


def origins(model: Model, runs: Sequence[RunEvidence]) -> list[Origin]:
    """The model's recordings, and then those that were only validated."""
    known = {(source.sha256, source.marks) for source in model.sources}
    later = (run.origin for run in runs if run.held_out and run.origin)
    return [*model.sources, *dict.fromkeys(each for each in later if (each.sha256, each.marks) not in known)]


def nameplate(model: Model, sources: Sequence[Origin]) -> Nameplate | None:
    """The first nameplate among the recordings, if all that have one share its per-unit bases."""
    plates = list(filter(None, (model.nameplate, *(source.nameplate for source in sources))))
    return plates[0] if plates and all(plate.bases == plates[0].bases for plate in plates) else None


def scales(model: Model, plate: Nameplate | None) -> dict[str, BaseValue]:
    """For each of the model's per-unit signals whose base is known."""
    bases = plate.bases if plate else {}
    per_unit = (name for name in model.inputs + model.outputs if model.units.get(name) == "pu")
    return {name: _scaled(*bases[name]) for name in per_unit if name in bases}


def machine(sources: Sequence[Origin]) -> str:
    return listed(dict.fromkeys(source.machine for source in sources if source.machine))


def particulars(model: Model, sources: Sequence[Origin]) -> Iterator[tuple[str, str]]:
    """Headings and texts, for whatever the recordings say."""
    plate = nameplate(model, sources)
    facts = {
        "Rating": plate and _rating(plate),
        "1 per unit": ", ".join(f"{name} {scale(1, 4)}" for name, scale in scales(model, plate).items()),
        "Training runs": _dates([source for source in sources if source.role != "test"]),
        "Held-out runs": _dates([source for source in sources if source.role == "test"]),
        "Operator": listed(dict.fromkeys(source.operator for source in sources if source.operator)),
        "Signals": plate and _meanings(model),  # on another plant, P may be a pressure
    }
    return ((heading, text) for heading, text in facts.items() if text)


def _meanings(model: Model) -> str:
    names = (name for name in model.inputs + model.outputs if name in SIGNAL_TABLE)
    return "; ".join(f"{name}: {SIGNAL_TABLE[name].meaning.lower()}" for name in names)


def _rating(plate: Nameplate) -> str:
    power, voltage = _scaled(plate.apparent_power, "VA")(1, 4), _scaled(plate.line_voltage, "V")(1, 4)
    return f"{power}, {voltage}, {plate.frequency:g} Hz, {plate.synchronous_speed:g} rpm"


def _dates(sources: Sequence[Origin]) -> str:
    days = sorted({source.started[:10] for source in sources if source.started})
    return f"recorded from {days[0]} to {days[-1]}" if days[1:] else "".join(f"recorded on {d}" for d in days)

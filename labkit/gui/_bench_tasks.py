"""Jobs for the Set up and Run pages that run in another process, and hand back only what is drawn."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import labkit
from labkit._plot import peaks
from labkit._typing import Array, Progress
from labkit.daq import Plan, Rig, preview
from labkit.data import Campaign, Recording
from labkit.data._internal import Take
from labkit.errors import LabkitError

CELL = 0.05  # pu; the grain of the region covered on the P-Q chart


class Planned(NamedTuple):
    """The set points of every run on one time axis. Run k lasts from `edges[k]` to `edges[k + 1]`."""

    rig: Rig
    runs: list[str]
    edges: list[float]
    time: Array
    values: Array


class StoredTake(NamedTuple):
    """A take with its rig and plan. It has no `sketch` if its file cannot be read, and `quality` says why."""

    take: Take
    label: str
    quality: str
    sketch: Recording | None
    rig: dict[str, Any]
    plan: dict[str, Any]


class DesignedPlan(NamedTuple):
    """A plan's file, and the table of the intervals to expect from it."""

    text: str
    runs: int
    duration: float
    expected: list[tuple[str, str, str, str]]
    notes: tuple[str, ...]


def design(rig: Rig, settings: Mapping[str, Any], *, progress: Progress) -> DesignedPlan:
    found = labkit.plan(rig, progress=progress, **settings)
    expected = sorted(found.expected, key=lambda each: each.name not in found.parameters)
    rows = [
        (each.symbol + " (chosen)" * (each.name in found.parameters), *each.cells()[1:]) for each in expected
    ]
    return DesignedPlan(found.plan.to_toml(), len(found.plan.runs), found.duration, rows, found.notes)


def stored_takes(folder: Path) -> list[StoredTake]:
    campaign, found = Campaign.open(folder), []
    manifest = campaign.manifest
    for take in (take for take in campaign.takes if take.outcome != "recording"):
        repeated = sum(other.name == take.name for other in campaign.takes) > 1
        try:
            run, quality = campaign.load(take), take.summary
            time, values = peaks(np.asarray(run.time), run.values)
            sketch = replace(run, time=time, values=values)
        except (LabkitError, OSError) as error:
            sketch, quality = None, str(error)
        plan = manifest.get_plan(take.sitting)
        label = take.name + f", take {take.number}" * repeated
        found.append(StoredTake(take, label, quality, sketch, manifest.rig_of(take), plan))
    return found


def planned(rig: Rig, plan: Plan) -> Planned:
    edges = np.cumsum([0.0, *(run.duration for run in plan.runs)]).tolist()
    runs = preview(rig, plan)
    time = np.concatenate([run.time + start for run, start in zip(runs, edges, strict=False)])
    values = np.vstack([run.values for run in runs])
    return Planned(rig.apply_ratings(), [run.name for run in runs], edges, *peaks(time, values))


def cells(P: Array, Q: Array) -> set[tuple[int, int]]:
    """The cells of the P-Q chart that these points lie in."""
    points = np.column_stack([P, Q])
    points = np.floor(points[(np.abs(points) < 5).all(axis=1)] / CELL)
    return {(int(cell.real), int(cell.imag)) for cell in np.unique(points @ [1, 1j])}


def covered(folder: Path, apparent_power: float) -> set[tuple[int, int]]:
    """The cells that a campaign's runs have visited, in per unit of `apparent_power` and not of its own."""
    campaign, found = Campaign.open(folder), set[tuple[int, int]]()
    for take in campaign.best.values():
        if take.usable and "P" in (run := campaign.load(take)) and "Q" in run:
            own = campaign.manifest.rig_of(take).get("nameplate", {}).get("apparent_power", apparent_power)
            found |= cells(run["P"] * own / apparent_power, run["Q"] * own / apparent_power)
    return found

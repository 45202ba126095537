"""`campaign.json`: what was recorded, with what, and how each run ended."""

import json
from collections import ChainMap, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from labkit._arguments import command
from labkit._files import parse_nested, read_replaceable, write_text
from labkit._words import listed
from labkit.data._manifest_changes import (
    FileReader,
    Table,
    build_run_definitions,
    compute_signal_checksums,
    list_calibration_changes,
    list_definition_changes,
)
from labkit.data._quality import Verdict
from labkit.data._recording import Provenance, Role
from labkit.errors import InputError
from labkit.machine import Nameplate

FORMAT = 1
MANIFEST = "campaign.json"
LOCK = ".recording"
EARLIER = "earlier"
_MAX_LISTED_CHANGES = 4
type Outcome = Literal["recording", "complete", "stopped", "aborted", "interrupted"]


class _Entry(BaseModel):
    # A later release may add keys without a new format number. They are carried along.
    model_config = ConfigDict(frozen=True, extra="allow")


class Take(_Entry):
    """One attempt at a run."""

    name: str = Field(pattern=r"^\w[\w-]*$")
    role: Role
    number: int = Field(default=1, ge=1)
    superseded: bool = False
    sitting: int = Field(default=0, ge=0)
    started: str = ""
    outcome: Outcome = "recording"
    reason: str = ""
    flaws: tuple[str, ...] = ()
    """Reasons to repeat it that only the recorder could see."""
    sample_rate: float = Field(gt=0)
    oversample: int = Field(default=1, ge=1)
    samples: int = 0
    checksums: dict[str, str] = {}
    verdict: Verdict | None = None
    outdated: tuple[str, ...] = ()
    """The keys of its run that have other values in the campaign's latest plan. Derived on each load."""

    @property
    def seconds(self) -> float:
        return self.samples / self.sample_rate

    @property
    def finished(self) -> bool:
        """Whether it is a complete take of its run as that is now defined."""
        return self.outcome == "complete" and not self.outdated

    @property
    def usable(self) -> bool:
        return self.finished and (self.verdict is None or self.verdict.usable)

    @property
    def summary(self) -> str:
        """The outcome and quality, in words."""
        if self.outcome != "complete":
            return f"{self.outcome}: {self.reason}" if self.reason else self.outcome
        if self.outdated:
            return f"outdated: {listed(self.outdated)} changed after it was recorded"
        return str(self.verdict or "complete")

    def file(self, suffix: Literal["csv", "tdms"]) -> Path:
        """Where a file of this take belongs, inside the campaign's folder."""
        if self.superseded:
            return Path(EARLIER, f"{self.name}.take{self.number}.{suffix}")
        return Path(f"{self.name}.{suffix}")


class Sitting(_Entry):
    """One start of the recorder. `rig` and `plan` are present if later sittings used other ones."""

    started: str
    software: str
    ending: str = ""
    rig: dict[str, Any] | None = None
    plan: dict[str, Any] | None = None
    signal_checksums: dict[str, str] | None = None
    """Of the plan's `csv` signals. None if the recorder checked neither those nor the seed."""


class Note(_Entry):
    """A remark by the operator, or a warning from the recorder."""

    time: str
    text: str
    run: str | None = None
    automatic: bool = False


class Manifest(_Entry):
    """The whole file. `runs` holds every take, in the order recorded."""

    format: int = FORMAT
    software: str
    simulated: bool
    rig: dict[str, Any]
    plan: dict[str, Any]
    runs: tuple[Take, ...] = ()
    sittings: tuple[Sitting, ...] = ()
    notes: tuple[Note, ...] = ()

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / MANIFEST
        if not path.is_file():
            raise InputError(
                f"{folder} is not a campaign: it has no {MANIFEST}. {command('record')} writes one."
            )
        try:
            table = parse_nested(json.loads, read_replaceable(path), path)
            if isinstance(table, dict) and isinstance(table.get("format"), int) and table["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {table['format']}; this labkit reads up to {FORMAT}. Upgrade labkit."
                )
            return cls.model_validate(table)._mark_outdated_takes()
        except ValidationError as error:
            first = error.errors()[0]
            cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        except (json.JSONDecodeError, UnicodeDecodeError) as error:
            cause = str(error)
        except AttributeError, KeyError, TypeError:
            cause = "plan: its runs or signals are malformed"
        raise InputError(f"{path} is damaged ({cause}). Restore it, or name the runs' CSV files one by one.")

    def save(self, folder: Path) -> None:
        write_text(folder / MANIFEST, self.model_dump_json(indent=1, exclude_none=True) + "\n")

    def add_sitting(self, sitting: Sitting, rig: Table, plan: Table, read_file: FileReader) -> Self:
        """A copy whose latest rig and plan are these. Earlier sittings keep the ones that they used."""
        tables = {"rig": rig, "plan": plan}
        replaced = {key: getattr(self, key) for key, table in tables.items() if getattr(self, key) != table}
        sittings = (
            *self.sittings[:-1],
            *(last.model_copy(update=replaced) for last in self.sittings[-1:]),
            sitting.model_copy(update={"signal_checksums": compute_signal_checksums(plan, read_file)}),
        )
        changes = {**tables, "software": sitting.software, "sittings": sittings}
        return self.model_copy(update=changes)._mark_outdated_takes()

    def provenance(self, take: Take) -> Provenance:
        rig, plan = self.rig_of(take), self.get_plan(take.sitting)
        return Provenance(
            role=take.role,
            frequency=rig.get("nameplate", {}).get("frequency"),
            simulated=self.simulated,
            machine=str(rig.get("name", "")),
            operator=str(plan.get("operator", "")),
            nameplate=self.parse_nameplate(rig),
            started=take.started,
            bench_notes=tuple(
                f"{note.run}: {note.text}" if note.run else note.text
                for note in self.notes
                if not note.automatic and note.run in (None, take.name)
            ),
        )

    def rig_of(self, take: Take) -> dict[str, Any]:
        """The rig as it was when `take` was recorded."""
        return next((sitting.rig for sitting in self.sittings[take.sitting :] if sitting.rig), self.rig)

    def get_plan(self, sitting_index: int) -> dict[str, Any]:
        """The plan as it was in that sitting."""
        return next((sitting.plan for sitting in self.sittings[sitting_index:] if sitting.plan), self.plan)

    @staticmethod
    def parse_nameplate(rig: Table) -> Nameplate | None:
        """The nameplate of a stored rig, or None if it is not valid."""
        with suppress(ValidationError):
            return Nameplate.model_validate(rig.get("nameplate"))
        return None

    def has_bases(self, nameplate: Nameplate) -> bool:
        """Whether `nameplate` gives the campaign's per-unit bases."""
        stored = self.parse_nameplate(self.rig)
        return stored is not None and stored.bases == nameplate.bases

    def describe_calibration(self, takes: Iterable[Take]) -> list[str]:
        """One note for each calibration among `takes` that differs from the latest rig's."""
        names_by_changes = defaultdict(list)
        for take in takes:
            if changes := list_calibration_changes(self.rig_of(take), self.rig):
                names_by_changes[changes].append(take.name)
        notes = []
        for changes, names in names_by_changes.items():
            omitted_count = len(changes) - _MAX_LISTED_CHANGES
            shown = [*changes[:_MAX_LISTED_CHANGES], *[f"{omitted_count} more"] * (omitted_count > 0)]
            notes.append(
                f"{listed(names)} {'was' if len(names) == 1 else 'were'} recorded with an earlier "
                f"calibration: {listed(shown)}. If that was wrong, apply the corrected rig with "
                f"{command('rebuild')}."
            )
        return notes

    def _build_definitions(self, sitting_index: int) -> dict[str, Table]:
        """The definition of each run in that sitting.

        A sitting without `signal_checksums` did not check the files or the seed, so it takes the files of
        the nearest sitting that did, and the seed of the last one that did not.
        """
        checksums = [sitting.signal_checksums or {} for sitting in self.sittings]
        nearest = ChainMap(*reversed(checksums[: sitting_index + 1]), *checksums[sitting_index + 1 :])
        unchecked = (index for index, each in enumerate(self.sittings) if each.signal_checksums is None)
        seed = self.get_plan(max((sitting_index, *unchecked))).get("seed")
        return build_run_definitions(self.get_plan(sitting_index) | {"seed": seed}, nearest)

    def _mark_outdated_takes(self) -> Self:
        """Compare each take's definition with the latest plan's. A run outside that plan keeps its own."""
        current = self._build_definitions(len(self.sittings))
        recorded = {index: self._build_definitions(index) for index in {take.sitting for take in self.runs}}
        takes = []
        for take in self.runs:
            definition = recorded[take.sitting].get(take.name, {})
            changes = list_definition_changes(definition, current.get(take.name, definition))
            takes.append(take.model_copy(update={"outdated": changes}))
        return self.model_copy(update={"runs": tuple(takes)})

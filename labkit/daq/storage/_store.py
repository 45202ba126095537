"""The one writer of a campaign folder. Killed between any two steps, it leaves a campaign that opens."""

import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from labkit._arguments import argument
from labkit._files import PARTIAL_SUFFIX
from labkit._words import listed, suggest
from labkit.daq.config._plan import Plan, PlannedRun
from labkit.daq.config._rig import Rig
from labkit.daq.storage._raw import Segment
from labkit.daq.storage._take import TakeWriter
from labkit.data import Campaign, read
from labkit.data._internal import LOCK, MANIFEST, Manifest, Note, Outcome, Sitting, Take, is_locked
from labkit.errors import InputError

_RESERVE = ".reserve"  # given up when the disk is full, so that the manifest can still say so


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


def software() -> str:
    return f"labkit {version('labkit')}"


def lock(folder: Path) -> FileLock:
    """Become the folder's only writer."""
    held = FileLock(folder / LOCK, thread_local=False)
    try:
        held.acquire(timeout=0.3)  # a reader holds it for an instant, to see whether anyone is recording
    except Timeout:
        raise _taken(folder) from None
    return held


def _taken(folder: Path) -> InputError:
    return InputError(f"Another recorder is writing to {folder}. Stop it, or choose another folder.")


def unlock(held: FileLock) -> None:
    """Let go of the folder and leave no file behind."""
    path = Path(held.lock_file)
    try:
        path.unlink()
    except OSError:  # Windows deletes no open file
        held.release()
        with suppress(OSError):
            path.unlink()
    else:
        held.release()


def is_empty(folder: Path) -> bool:
    """Whether a new campaign may go here. Hidden files and a killed recorder's partial manifest may stay."""
    if not folder.is_dir():
        return not folder.exists()
    return all(
        path.name[0] == "." or path.match(f"{MANIFEST}.*{PARTIAL_SUFFIX}") for path in folder.iterdir()
    )


def runs_to_record(
    rig: Rig, plan: Plan, folder: Path, resume: bool, repeat: Sequence[str]
) -> list[PlannedRun]:
    """The runs still wanted in `folder`, or an InputError if recording there would spoil what it holds."""
    names = [run.name for run in plan.runs]
    for name in repeat:
        if name not in names:
            raise InputError(
                f"{plan.origin} has no run {name!r}.{suggest(name, names)} Runs: {', '.join(names)}."
            )
    if is_locked(folder):
        raise _taken(folder)
    if is_empty(folder):
        if repeat:
            raise InputError(
                f"{folder} holds no campaign, so nothing can be repeated. Check the folder's name."
            )
        return list(plan.runs)
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder} exists and is not an empty folder. Choose a new one for the campaign.")
    if not (resume or repeat):
        raise InputError(
            f"{folder} already holds a campaign, which is never overwritten. Choose another folder, "
            f"or carry on with {argument('resume', True)}."
        )
    manifest = Manifest.load(folder)
    if not manifest.has_bases(rig.nameplate):
        raise InputError(
            f"The nameplate in {rig.origin} is not the one that {folder} was recorded with, so the runs "
            "would have different per-unit bases. Restore it, or start a new campaign."
        )
    done = {name: take for name, take in Campaign(folder, manifest).best.items() if take.finished}
    changes = {
        take.name: take.outdated
        for take in _add_sitting(manifest, rig, plan).runs
        if take.outdated and take.name in done and take.number == done[take.name].number
    }
    if refused := [name for name in changes if name not in repeat]:
        raise InputError(
            f"{plan.origin}: the run {refused[0]!r} has changed since it was recorded in {folder} "
            f"({listed(changes[refused[0]])}). Restore the plan, or record each changed run again with "
            f"{argument('repeat', [name for name in names if name in changes or name in repeat])}. "
            "For a new plan, choose a new folder."
        )
    wanted = [run for run in plan.runs if run.name in repeat or (resume and run.name not in done)]
    files = {path.name.casefold(): path for path in folder.iterdir()}  # as on Windows, on every system
    for run in plan.runs:
        ours = any(take.name == run.name for take in manifest.runs)
        for path in (folder / f"{run.name}.csv", folder / f"{run.name}.tdms"):
            if not ours and (existing := files.get(path.name.casefold())):
                raise InputError(
                    f"{existing} is in the way of the run {run.name!r}. Move it, or rename the run."
                )
            if run in wanted and _is_open(path):
                raise InputError(f"{path} must be moved aside, but another program has it open. Close it.")
    return wanted


def _is_open(path: Path) -> bool:
    """Windows renames no file that a program such as Excel holds."""
    try:
        path.replace(path)
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


class Store:
    """Holds the folder's lock and its manifest from `__init__` to `close`."""

    def __init__(self, folder: Path, rig: Rig, plan: Plan, *, extend: bool) -> None:
        self.folder, self._rig = folder, rig
        self._writer: TakeWriter | None = None
        self._created = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = lock(folder)
        try:
            self._earlier = Manifest.load(folder) if (folder / MANIFEST).exists() else None
            if self._earlier and not extend:
                raise InputError(f"Another recorder has begun a campaign in {folder}. Choose another folder.")
            empty = Manifest(software=software(), simulated=False, rig={}, plan={})
            # This reads the plan's CSV files, which must not happen once acquisition has started.
            self.manifest = _add_sitting(self._earlier or empty, rig, plan)
        except BaseException:
            self.abandon()
            raise

    def open(self, *, simulated: bool) -> None:
        """Begin a sitting: write the first manifest, or close what a dead recorder left open."""
        folder = self.folder
        if self._earlier and self._earlier.simulated != simulated:
            kind = "simulated" if self._earlier.simulated else "measured"
            raise InputError(f"{folder} holds {kind} runs, and this rig's are not. Start a new campaign.")
        manifest = self.manifest.model_copy(update={"simulated": simulated})
        self.manifest = Campaign(folder, manifest)._without_recorder().manifest
        (folder / _RESERVE).write_bytes(os.urandom(2**18))
        self.manifest.save(folder)

    def abandon(self) -> None:
        """Leave before anything was recorded."""
        self._release()
        if self._created:
            with suppress(OSError):
                self.folder.rmdir()

    def begin(self, run: PlannedRun, sample_rate: float) -> None:
        """Move an earlier take of `run` aside, declare a new one, and only then create its files."""
        takes = [
            t.model_copy(update={"superseded": True}) if t.name == run.name else t for t in self.manifest.runs
        ]
        own = [take for take in takes if take.name == run.name]
        if own:
            self._update(runs=tuple(takes))
            for suffix in ("tdms", "csv"):
                source, target = self.folder / f"{run.name}.{suffix}", self.folder / own[-1].file(suffix)
                if source.exists():
                    target.parent.mkdir(exist_ok=True)
                    source.rename(target)
        take = Take(
            name=run.name,
            role=run.role,
            number=len(own) + 1,
            sitting=len(self.manifest.sittings) - 1,
            started=now(),
            sample_rate=sample_rate,
            oversample=self._rig.acquisition.oversample,
        )
        self._update(runs=(*takes, take))
        actuators = tuple(self._rig.actuators)
        self._writer = TakeWriter(self.folder, take, self._rig, actuators, self.manifest.simulated)
        _sync_folder(self.folder)

    def append(self, segment: Segment) -> None:
        if self._writer:
            self._writer.append(segment)

    def end(self, outcome: Outcome, reason: str, flaws: tuple[str, ...]) -> Take | None:
        """Close the open take, if there is one, and return it."""
        if not self.manifest.runs or (take := self.manifest.runs[-1]).outcome != "recording":
            return None
        writer, self._writer = self._writer, None
        if outcome != "complete":
            self.make_room()
        take = (
            writer.finish(outcome, reason, flaws)
            if writer
            else take.model_copy(update={"outcome": "aborted", "reason": reason})
        )
        self._update(runs=(*self.manifest.runs[:-1], take))
        return take

    def note(self, note: Note) -> None:
        self._update(notes=(*self.manifest.notes, note))

    def make_room(self) -> None:
        with suppress(OSError):
            (self.folder / _RESERVE).unlink()

    def close(self, ending: str) -> None:
        try:
            self.make_room()
            *earlier, sitting = self.manifest.sittings
            self._update(sittings=(*earlier, sitting.model_copy(update={"ending": ending})))
        finally:
            self._release()

    def _release(self) -> None:
        self.make_room()
        unlock(self._lock)

    def _update(self, **changes: Any) -> None:
        self.manifest = self.manifest.model_copy(update=changes)
        self.manifest.save(self.folder)


def _add_sitting(manifest: Manifest, rig: Rig, plan: Plan) -> Manifest:
    return manifest.add_sitting(
        Sitting(started=now(), software=software()),
        rig.model_dump(mode="json", exclude_none=True),
        plan.model_dump(mode="json", exclude_none=True),
        lambda file: read(plan.locate(file)),
    )


def _sync_folder(folder: Path) -> None:
    """Make new names survive a power cut. Windows cannot open a folder, and journals its names anyway."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def add_note(folder: Path, text: str, run: str | None = None) -> None:
    """Add a remark to a campaign that is not being recorded."""
    Manifest.load(folder)
    held = lock(folder)
    try:
        manifest = Manifest.load(folder)
        notes = (*manifest.notes, Note(time=now(), text=text, run=run))
        manifest.model_copy(update={"notes": notes}).save(folder)
    finally:
        unlock(held)

"""A folder of recorded runs."""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np
from numpy.typing import NDArray

from labkit._arguments import command
from labkit._files import checksum, find_campaign_directory, user_path
from labkit._typing import StrPath
from labkit._words import suggest
from labkit.data._display import figure, html_table
from labkit.data._manifest import LOCK, MANIFEST, Manifest, Take
from labkit.data._quality import COMMAND
from labkit.data._recording import Recording, Role
from labkit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIED = "the recorder was killed or lost power"


@dataclass(frozen=True, eq=False)
class Campaign:
    """The runs that `record` wrote into one folder. Opening a campaign changes nothing in it.

    Iteration and `len` go by the finished runs, which `runs`, `local`, `tune` and `test` also hold.
    `campaign[name]` and `name in campaign` include an unfinished run. A run that was changed in the plan is
    unfinished until it has a complete take under its new definition.

    Attributes
    ----------
    folder : Path
        Where it lies.
    manifest : Manifest
        The content of its `campaign.json`.

    Examples
    --------
    >>> campaign = labkit.read("datasets/example")
    >>> [run.name for run in campaign]
    ['local-1', 'local-2', 'local-3', 'tune', 'test']
    >>> campaign["test"].duration
    19.99
    """

    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, path: StrPath) -> Self:
        """Open a campaign.

        Parameters
        ----------
        path : path
            Its folder, or its `campaign.json`.

        Returns
        -------
        Campaign
        """
        path = user_path(path)
        folder = path.parent if path.name == MANIFEST else path
        campaign = cls(folder, Manifest.load(folder))
        if all(take.outcome != "recording" for take in campaign.takes) or is_locked(folder):
            return campaign
        return cls(folder, Manifest.load(folder))._without_recorder()  # read again: it may just have finished

    def _without_recorder(self) -> Self:
        """The campaign given that its recorder is gone: a take that is still open was interrupted."""
        takes = tuple(self._orphaned(take) if take.outcome == "recording" else take for take in self.takes)
        return type(self)(self.folder, self.manifest.model_copy(update={"runs": takes}))

    def __repr__(self) -> str:
        runs = ", ".join(
            f"{take.name} ({take.outcome}{', outdated' * bool(take.outdated)})" for take in self.best.values()
        )
        return f"<Campaign {self.folder}{', simulated' * self.simulated}: {runs or 'no runs'}>"

    def _repr_html_(self) -> str:
        rows = [["run", "role", "length", "quality"]]
        rows += [[t.name, t.role, figure(t.seconds, " s"), t.summary] for t in self.best.values()]
        return html_table(f"Campaign {self.folder}{', simulated' * self.simulated}", rows, self.notes)

    def __iter__(self) -> Iterator[Recording]:
        return iter(self.runs)

    def __len__(self) -> int:
        return sum(take.finished for take in self.best.values())

    def __bool__(self) -> bool:
        return True  # even with no finished run

    def __contains__(self, run: object) -> bool:
        return run in self.best if isinstance(run, str) else run in self.runs

    @overload
    def __getitem__(self, name: str | int) -> Recording: ...
    @overload
    def __getitem__(self, name: slice) -> tuple[Recording, ...]: ...
    def __getitem__(self, name: str | int | slice) -> Recording | tuple[Recording, ...]:
        if not isinstance(name, str):
            return self.runs[name]
        if name not in self.best:
            raise InputError(
                f"{self.folder} has no run {name!r}.{suggest(name, self.best)} "
                f"Its runs are: {', '.join(self.best) or 'none'}."
            )
        return self.load(self.best[name])

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> NDArray[Any]:
        """Draw the finished runs against time: one panel for each signal, and one colour for each run.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for all signals, or one for each. The default is a new figure.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
        """
        from labkit._plot import plot_signals

        if not self.runs:
            raise InputError(
                f"{self.folder} has no finished run. Draw one by name, as in campaign[name].plot()."
            )
        measured = [run.select(*(name for name in run if not name.endswith(COMMAND))) for run in self.runs]
        return plot_signals(measured, ax=ax)

    @property
    def simulated(self) -> bool:
        """Whether the bench was simulated."""
        return self.manifest.simulated

    @property
    def takes(self) -> tuple[Take, ...]:
        """Every attempt at every run, in the order recorded, with its outcome and quality."""
        return self.manifest.runs

    @cached_property
    def best(self) -> dict[str, Take]:
        """For each run, its latest usable take; failing that its latest complete one; or else its longest.

        An outdated take is chosen only if the run has no take under its present definition.
        """

        def merit(take: Take) -> tuple[bool, bool, bool, int]:
            complete = take.outcome == "complete"
            return not take.outdated, take.usable, complete, take.number if complete else take.samples

        names = dict.fromkeys(take.name for take in self.takes)
        return {name: max((take for take in self.takes if take.name == name), key=merit) for name in names}

    @property
    def unfinished(self) -> tuple[str, ...]:
        """The planned runs that have no complete take under their present definition."""
        done = {take.name for take in self.takes if take.finished}
        return tuple(run["name"] for run in self.manifest.plan.get("runs", ()) if run["name"] not in done)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the operator wrote and the recorder warned of."""
        return tuple(f"{note.run}: {note.text}" if note.run else note.text for note in self.manifest.notes)

    @cached_property
    def runs(self) -> tuple[Recording, ...]:
        """The best take of each finished run. One that should be repeated says so in its notes."""
        return tuple(self.load(take) for take in self.best.values() if take.finished)

    @property
    def local(self) -> tuple[Recording, ...]:
        """The finished runs about one operating point each."""
        return self._with_role("local")

    @property
    def tune(self) -> tuple[Recording, ...]:
        """The finished runs that cover the operating range."""
        return self._with_role("tune")

    @property
    def test(self) -> tuple[Recording, ...]:
        """The finished held-out runs, which are scored and never fitted."""
        return self._with_role("test")

    def path(self, take: Take, suffix: Literal["csv", "tdms"] = "csv") -> Path:
        """Where a take's file lies.

        Parameters
        ----------
        take : Take
            One of `takes`.
        suffix : {"csv", "tdms"}, optional
            The measurements, or the raw volts.

        Returns
        -------
        Path
        """
        path = self.folder / take.file(suffix)
        latest = all(other.number <= take.number for other in self.takes if other.name == take.name)
        if latest and not path.exists():  # the recorder died before it had moved the file aside
            return self.folder / f"{take.name}.{suffix}"
        return path

    def load(self, take: Take) -> Recording:
        """Read the measurements of one take, up to its last whole row.

        Parameters
        ----------
        take : Take
            One of `takes`.

        Returns
        -------
        Recording
            In per unit.
        """
        import pandas as pd

        path, notes = self.path(take), []
        if take.checksums and not path.exists():
            raise InputError(f"{path} is missing. Restore it, or make it again with {command('rebuild')}.")
        if take.checksums and checksum(path) != take.checksums.get("csv"):
            notes.append(f"{path} has changed since it was recorded.")
        if not take.usable:
            notes.append(f"{path}: {take.summary}.")
        notes += self.manifest.describe_calibration([take])
        content = path.read_bytes() if take.checksums else _whole_rows(path)
        try:
            table = pd.read_csv(io.BytesIO(content or b"time\n"), dtype=float)
            time = table.pop("time").to_numpy()
        except ValueError, KeyError:
            raise InputError(
                f"{path} is no longer a table of time and numbers. Make it again with {command('rebuild')}."
            ) from None
        names = tuple(table.columns)
        return Recording(
            time=time,
            values=table.to_numpy(np.float64),
            names=names,
            units=("pu",) * len(names),
            name=take.name,
            role=take.role,
            source=path,
            notes=tuple(notes),
            provenance=self.manifest.provenance(take),
        )

    def verify(self) -> list[str]:
        """One sentence for each file that is missing or differs from its checksum."""
        problems = []
        for take in self.takes:
            for path in (self.path(take, "csv"), self.path(take, "tdms")):
                expected = take.checksums.get(path.suffix[1:])
                if expected and not path.exists():
                    problems.append(f"{path} is missing.")
                elif expected and checksum(path) != expected:
                    problems.append(f"{path} has changed since it was recorded.")
        return problems

    def _with_role(self, role: Role) -> tuple[Recording, ...]:
        return tuple(run for run in self.runs if run.role == role)

    def _orphaned(self, take: Take) -> Take:
        rows = max(sum(block.count(b"\n") for block in _written(self.path(take))) - 1, 0)
        changes = {"outcome": "interrupted", "reason": _DIED, "samples": rows * take.oversample}
        return take.model_copy(update=changes)


def find_take(path: Path) -> tuple[Campaign, Take] | None:
    """The campaign that a CSV or TDMS file belongs to, and the take that it holds."""
    if (directory := find_campaign_directory(path)) is None:
        return None
    with suppress(InputError):  # the files of a damaged campaign are still readable one by one
        campaign, resolved = Campaign.open(directory), path.resolve()
        for take in campaign.takes:
            if resolved in (campaign.path(take, "csv"), campaign.path(take, "tdms")):
                return campaign, take
    return None


def _written(path: Path) -> Iterator[bytes]:
    """A file that was being written, block by block, up to the zeros that a power cut leaves."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        while block := file.read(2**22):
            text, zero, _ = block.partition(b"\0")
            yield text
            if zero:
                return


def _whole_rows(path: Path) -> bytes:
    content = b"".join(_written(path))
    return content[: content.rfind(b"\n") + 1]


def is_locked(folder: Path) -> bool:
    """Whether a recorder is at work. The system drops the lock of one that has died."""
    from filelock import FileLock, Timeout

    if not (folder / LOCK).exists():
        return False
    try:
        with FileLock(folder / LOCK, timeout=0):
            return False
    except Timeout:
        return True
    except OSError:  # a read-only copy
        return False

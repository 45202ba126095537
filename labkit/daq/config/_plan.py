"""What `plan.toml` declares."""

import re
from random import Random
from typing import ClassVar, Literal, Self

from pydantic import field_validator, model_validator

from labkit._settings import Settings, setting
from labkit.daq.config._settings import SettingsFile
from labkit.daq.config._signals import Course, Signal
from labkit.data._internal import Role

NO_CURRENT = 0.05  # pu of It, below which the breaker may be open
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # Windows has no files of these names


class Settle(Settings):
    """The way from one run to the next: move to its first values, then wait for steady state."""

    move: float = setting("Shortest time for the move", "s", default=5.0, ge=0)
    signals: tuple[str, ...] = setting("Measurements to watch, of those the rig gives", default=("P", "Q"))
    band: float = setting("Each must stay within a band this wide", "pu", default=0.02, gt=0)
    window: float = setting("... for this long; 0 does not wait", "s", default=2.0, ge=0, le=60)
    timeout: float = setting("After this, the run starts and is marked not settled", "s", default=180.0, gt=0)


class PlannedRun(Settings):
    """One recording."""

    name: str = setting("Also the name of its files")
    role: Role = setting("local and tune runs are fitted; a test run only judges the model")
    duration: float = setting("Length, not counting waits for a person", "s", ge=0.1, le=604800)
    signals: dict[str, Signal] = setting("For each actuator; one left out keeps its set point", default={})
    breaker: Literal["closed", "open"] | None = setting(
        "How the breaker must stand at the start; closed if absent", default=None
    )
    open_at: float | None = setting("When a person is asked to open the breaker", "s", default=None, ge=0)

    @property
    def ends_off_grid(self) -> bool:
        """Whether the breaker is open by the end of the run."""
        return self.breaker == "open" or self.open_at is not None

    @model_validator(mode="after")
    def _check_breaker(self) -> Self:
        if self.open_at is not None and (self.breaker == "open" or self.open_at > self.duration - 0.1):
            raise ValueError("open_at needs a closed breaker, and a time before the end of the run")
        return self

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w-]{0,59}", name) or _DEVICES.fullmatch(name):
            raise ValueError(f"{name!r} cannot name a file everywhere. Use up to 60 letters, digits, - and _")
        return name


class Plan(SettingsFile):
    """Named runs, each with a role, a duration and signals. Read one with `Plan.load(path)`."""

    noun: ClassVar[str] = "plan"
    name: str = setting("What the test is called", default="")
    instruction: str | None = setting("What a person must do before the start", default=None)
    operator: str = setting("Who runs the test, for the report", default="")
    seed: int = setting("Fixes every random signal, together with the run's name", default=0)
    settle: Settle = setting("Between runs", default=Settle())
    runs: tuple[PlannedRun, ...] = setting("The runs, in order")

    def courses(self, run: PlannedRun) -> dict[str, Course]:
        """The signals of one run as functions of time, before any slew limit.

        Parameters
        ----------
        run : PlannedRun
            One of `runs`.

        Returns
        -------
        dict
            By actuator. `value(times)` of each entry gives pu for an array of seconds.
        """
        return {
            name: signal.course(run.duration, Random(f"{self.seed}/{run.name}/{name}"), self.locate)
            for name, signal in run.signals.items()
        }

    @model_validator(mode="after")
    def _check_runs(self) -> Self:
        if not self.runs:
            raise ValueError("there are no runs. Add a [[runs]] table")
        names = [run.name.casefold() for run in self.runs]
        for number, run in enumerate(self.runs):
            if names.index(run.name.casefold()) != number:
                raise ValueError(f"runs[{number + 1}]: the name {run.name!r} is taken. Choose another")
        return self

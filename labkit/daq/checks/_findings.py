"""What a check finds."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

type Topic = Literal["files", "devices", "wiring", "limits", "plan", "rehearsal", "disk"]
type Level = Literal["pass", "warn", "fail"]


class Finding(NamedTuple):
    """One line of a pass/fail list."""

    topic: Topic
    level: Level
    text: str


@dataclass(frozen=True)
class CheckReport:
    """The result of `check`. Print it to see one line for each finding.

    Attributes
    ----------
    findings : tuple
        Each has a `topic`, a `level` (pass, warn or fail) and a `text`.
    duration : float or None
        The plan's recording time, s.
    size : int or None
        The campaign's expected size, bytes.
    """

    findings: tuple[Finding, ...]
    duration: float | None = None
    size: int | None = None

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings that failed."""
        return tuple(finding for finding in self.findings if finding.level == "fail")

    @property
    def passed(self) -> bool:
        """Whether no finding failed. There may be warnings."""
        return not self.failures

    @property
    def bad_input(self) -> bool:
        """Whether a failure lies in the files, and not only at the bench."""
        return any(failure.topic in ("files", "plan", "rehearsal") for failure in self.failures)

    def __str__(self) -> str:
        return "\n".join(f"{level.upper():4}  {topic:9}  {text}" for topic, level, text in self.findings)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

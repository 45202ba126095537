"""How a recording ended, in words."""

from pathlib import Path

from labkit._arguments import argument
from labkit._words import listed
from labkit.daq.config._plan import Plan, PlannedRun
from labkit.daq.running._live import State
from labkit.daq.storage._spool import PRE_TRIGGER
from labkit.data import Campaign
from labkit.errors import LabkitError

_WHEN = {"moving": "while moving to its first values", "settling": "while waiting for steady state"}


class Aborted(LabkitError):
    """A recording ended before its plan did, or outside the safe state. What was recorded is kept."""


def moment(state: State, position: float | None) -> str:
    """When it ended. `position` is the seconds in the open take, if there is one."""
    return _WHEN.get(state, "") if position is None else f"at {position:.2f} s"


def interruption(run: PlannedRun | None, outcome: str, when: str, reason: str) -> str:
    where = f"Run {run.name} was {outcome} {when}".strip() if run else f"The recording was {outcome}"
    return f"{where}: {reason}."


def completion(plan: Plan, campaign: Campaign, complete: str) -> str:
    """`complete`, unless a run of the plan is missing or not usable."""
    best = campaign.best
    names_by_problem = {
        "not usable": [run.name for run in plan.runs if run.name in best and not best[run.name].usable],
        "not recorded": [run.name for run in plan.runs if run.name not in best],
    }
    problems = [
        f"{listed(names)} {'is' if len(names) == 1 else 'are'} {problem}"
        for problem, names in names_by_problem.items()
        if names
    ]
    return f"The plan has ended, but {', and '.join(problems)}." if problems else complete


def with_disk_failure(head: str, failure: str | None, *, interrupted: bool) -> str:
    if not failure or failure in head:
        return head
    return f"{head} Also, {failure}." if interrupted else f"The recording was aborted: {failure}."


def how_to_resume(folder: Path | None, *, begun: bool) -> str:
    kept = f"What was recorded is in {folder}; carry" if begun else "No run had begun. Carry"
    return f"{kept} on with {argument('resume', True)}."


def shutdown_run(plan: Plan) -> PlannedRun:
    """The run that holds the samples of a trouble after the plan's end."""
    taken = {run.name.casefold() for run in plan.runs}
    name = next(name for count in range(len(taken) + 1) if (name := "shutdown" + "_" * count) not in taken)
    return PlannedRun(name=name, role="test", duration=PRE_TRIGGER)

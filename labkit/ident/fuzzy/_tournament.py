"""Running candidates in parallel, and keeping the record of them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import NamedTuple

import numpy as np

from labkit._typing import Progress
from labkit.ident.fuzzy._candidate import CandidateFit, Diverged, Fitter
from labkit.ident.fuzzy._training_set import TrainingSet
from labkit.ident.model._records import Candidate


def cpu_count() -> int:
    return os.process_cpu_count() or 1


class FitJob(NamedTuple):
    label: str
    make: Callable[[Fitter], CandidateFit]


class Tournament:
    """Results depend on the data and the seed alone, and not on the number of cores or their speed."""

    def __init__(self, seed: int, progress: Progress, usual_work: float) -> None:
        self._seed, self._progress, self._usual = seed, progress, usual_work
        self._tried: list[tuple[int, str, CandidateFit | None]] = []
        self._stage = 0
        self.work = 0.0

    def run(
        self, doing: str, data: TrainingSet, jobs: Sequence[FitJob], *, listed: bool = True
    ) -> list[CandidateFit | None]:
        """One stage. A job that diverges gives None."""
        stop, first = Event(), len(self._tried)

        def attempt(number: int, job: FitJob) -> tuple[CandidateFit | None, float]:
            fitter = Fitter(data, np.random.default_rng([self._seed, first + number]), stop)
            try:
                with np.errstate(all="ignore"):
                    return job.make(fitter), fitter.work
            except Diverged, np.linalg.LinAlgError:
                return None, fitter.work

        self._stage += listed and bool(jobs)
        self._report(doing)
        results = []
        with ThreadPoolExecutor(min(cpu_count(), 8)) as pool:
            futures = [pool.submit(attempt, number, job) for number, job in enumerate(jobs)]
            try:
                for job, future in zip(jobs, futures, strict=True):
                    while not wait([future], timeout=0.25).done:
                        self._report(doing)  # which is also the caller's chance to cancel
                    trial, work = future.result()
                    self.work += work
                    results.append(trial)
                    if listed:
                        self._tried.append((self._stage, job.label, trial))
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)
        return results

    def _report(self, doing: str) -> None:
        self._progress(doing, self.work / (self.work + 0.3 * self._usual))

    def candidates(self, chosen: CandidateFit) -> tuple[Candidate, ...]:
        return tuple(
            Candidate(
                label=f"{trial}; {label}" if trial else label,
                stage=stage,
                error=trial.error if trial else None,
                chosen=trial is chosen,
            )
            for stage, label, trial in self._tried
        )


def ranked(trials: Sequence[CandidateFit | None]) -> list[CandidateFit]:
    return sorted(filter(None, trials), key=lambda trial: trial.error)

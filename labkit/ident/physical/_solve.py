"""Fitting one structure to all segments together: its parameters, and the levels of the noise."""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from scipy import linalg, optimize

from labkit._typing import Array
from labkit.ident.numerics._levenberg_marquardt import Stepping, levenberg_marquardt
from labkit.ident.physical._equations import EFD, FIELD
from labkit.ident.physical._noise import LEVELS, RANDOM_WALKS, SENSOR_LEVELS, UNCONSTRAINED, Levels, Slopes
from labkit.ident.physical._smoother import RunEstimate, Smoother
from labkit.ident.physical._space import REACH, Space

_ROUNDS = 10
_ENOUGH = 4.0  # a gain in deviance that is not worth another round
_RESLOPE = 150.0  # and one after which the slopes are found anew
_RESTLESS = (
    3e-3  # pu in a second; a bus voltage that moves more, and clear of the noise, says little about the line
)
_SETTLING = 10  # samples of each segment that mostly serve to find its first state
_DRAW = 0.2  # the size of a simulated disturbance, small enough for a linear response
_NOTICEABLE = 15.0  # degrees of freedom that a disturbance takes from the residuals


class Solution:
    """One point of a structure, with the problem linearized there.

    Least squares alone would favour the parameters that amplify the disturbances, since small ones then
    explain more. So each disturbance's level follows the parameters along its `slopes`, which hold its effect
    on the residuals constant. That stands in for the determinant in the likelihood.
    """

    def __init__(
        self, space: Space, point: Array, paths: Sequence[RunEstimate], levels: Levels, slopes: Slopes
    ) -> None:
        self.space, self.point, self.vectors, self.slopes = space, point, space.vectors(point), slopes
        self.prior = space.prior(point, self.vectors)
        self.freedom: dict[str, float] = {}
        self._take([Smoother(path, self.vectors, levels, slopes) for path in paths], levels)

    def _take(self, adjustments: list[Smoother], levels: Levels) -> None:
        self.adjustments, self.levels = adjustments, levels
        rows = [a.residuals.reshape(-1, len(self.point) + 1) for a in adjustments]
        self.gram: Array = sum(part.T @ part for part in rows)  # type: ignore[assignment]
        if not np.isfinite(self.gram).all():
            raise np.linalg.LinAlgError

    @property
    def paths(self) -> list[RunEstimate]:
        return [adjustment.path for adjustment in self.adjustments]

    @property
    def count(self) -> int:
        """Of the residuals."""
        return sum(a.scales.size - 2 * int(a.path.segment.samples.open.sum()) for a in self.adjustments)

    @property
    def values(self) -> dict[str, float]:
        """Every parameter of the machine and its sensors."""
        return {name: float(self.vectors[0, slot]) for name, slot in self.space.slots.items()}

    @property
    def field_range(self) -> tuple[float, float]:
        """The lowest and the highest relative change of the field's gain."""
        changes = np.concatenate([path.x[:, FIELD] for path in self.paths if path.segment.recorded[EFD]])
        return float(changes.min()), float(changes.max())

    @property
    def cost(self) -> float:
        return float(self.gram[-1, -1] + self.prior[:, -1] @ self.prior[:, -1])

    @property
    def normal(self) -> Array:
        """The normal equations, with the gradient in the last column."""
        return self.gram + self.prior.T @ self.prior

    def criterion(self, reference: Levels) -> float:
        """Minus twice the log of the structure's evidence, by Laplace's approximation. Lower is better.

        The determinant is taken relative to that of the sensors' noise alone, at the `reference` levels. That
        part would favour whichever parameters pass on the least of the inputs' noise.
        """
        quiet = {
            name: level * (name in SENSOR_LEVELS or level == UNCONSTRAINED)
            for name, level in reference.items()
        }
        deviance = self.prior[:, -1] @ self.prior[:, -1]
        for own in self.adjustments:
            ratios = own.refiltered(quiet, sensitivities=False).scales / own.scales
            deviance += np.sum(own.residuals[_SETTLING:, :, -1] ** 2 + 2 * np.log(ratios[_SETTLING:]))
        occam = np.linalg.slogdet(self.normal[:-1, :-1])[1] - 2 * np.linalg.slogdet(self.prior[:, :-1])[1]
        return float(deviance + occam)

    def step(self, damping: float) -> tuple[Array, float]:
        """The best step within the bounds, and the fall in cost that it promises."""
        G = self.normal
        low, high = self.space.reach(self.point)
        R = linalg.cholesky(G[:-1, :-1] + damping * self.prior[:, :-1].T @ self.prior[:, :-1])
        target = -linalg.solve_triangular(R, G[:-1, -1], trans="T")
        step = optimize.lsq_linear(R, target, (low, high), method="bvls").x
        gaps = self.space.gaps(self.vectors)
        # A gap that the step would close is made to halve, to no less than a thousandth.
        wanted = np.maximum(gaps[:, -1] / 2, 1e-3) - gaps[:, -1]
        if (closing := gaps[:, :-1] @ step < wanted).any():
            R, target = np.vstack([R, 1e6 * gaps[closing, :-1]]), np.append(target, 1e6 * wanted[closing])
            step = optimize.lsq_linear(R, target, (low, high), method="bvls").x
        step /= max([1.0, *(abs(slope @ step) / REACH for slope in self.slopes.values())])
        return step, float(-step @ (2 * G[:-1, -1] + G[:-1, :-1] @ step))

    def moved(self, step: Array | None = None) -> Solution:
        """The solution after a step. Without one, only the trajectories improve."""
        step = np.zeros(len(self.point)) if step is None else step
        paths = [adjustment.moved(step) for adjustment in self.adjustments]
        levels = {**self.levels} | {
            n: self.levels[n] * float(np.exp(slope @ step))
            for n, slope in self.slopes.items()
            if self.levels[n] != UNCONSTRAINED
        }
        return Solution(self.space, self.space.moved(self.point, step), paths, levels, self.slopes)

    def under(self, levels: Levels) -> Self:
        """The same point under other levels of noise."""
        other, levels = copy.copy(self), {**self.levels, **levels}
        other._take([each.refiltered(levels, sensitivities=True) for each in self.adjustments], levels)
        return other

    def releveled(self, passes: int, *, first: bool) -> tuple[Self, float]:
        """With likelier levels of noise (MacKay's iteration), and about how much deviance that has gained."""
        levels, adjustments, gain = dict(self.levels), self.adjustments, 0.0
        freedoms: dict[str, float] = {}
        samples = sum(int(np.sum(~path.segment.open)) for path in self.paths)
        for left in reversed(range(passes)):
            sums: dict[str, Array] = defaultdict(lambda: np.zeros(2))
            for name, *pair in (score for adjustment in adjustments for score in adjustment.scores()):
                sums[name] += pair
            last = gain
            for name, (seen, expected) in sums.items():
                if expected > 0 and levels[name] != UNCONSTRAINED:
                    # With few degrees of freedom the plain iteration is slow, so it is over-relaxed.
                    freedom = freedoms[name] = expected * levels[name] ** 2
                    factor = np.clip((seen / expected) ** (0.6 if freedom > 300 else 0.8), 0.1, 5)
                    new = float(np.clip(levels[name] * factor, *LEVELS[name][1:]))
                    gain += (seen - expected) * levels[name] ** 2 * np.log(new / levels[name])
                    levels[name] = new
            if first:
                levels["detail"] = levels["flux"]
            done = not left or gain - last < 1
            if done and first and freedoms.get("bus", 0) > 0.1 * samples and levels["bus"] > _RESTLESS:
                levels["bus"], freedoms["bus"] = UNCONSTRAINED, 0.0
            adjustments = [each.refiltered(levels, sensitivities=done) for each in adjustments]
            if done:
                break
        other = copy.copy(self)
        other._take(adjustments, levels)
        other.freedom = freedoms
        return other, gain

    def refined(self, *, steps: bool) -> Solution:
        """With what this solution shows of the segments themselves."""
        paths = [adjustment.refined(steps=steps) for adjustment in self.adjustments]
        return Solution(self.space, self.point, paths, self.levels, self.slopes)

    def change(self, paths: Sequence[RunEstimate], *, smoothed: bool = False) -> Array:
        """How the rows of residuals and sensitivities differ about other trajectories."""
        rows = []
        for own, path in zip(self.adjustments, paths, strict=True):
            if smoothed:
                path = Smoother(path, self.vectors[:1], self.levels).moved(np.empty(0))
            rows.append(Smoother(path, self.vectors, self.levels, self.slopes).residuals - own.residuals)
        return np.concatenate([part.reshape(-1, len(self.point) + 1) for part in rows])

    def resloped(self, seed: int) -> Solution:
        """With the slopes found anew, by simulating each disturbance that `releveled` found to matter."""
        random, slopes = np.random.default_rng(seed), {}
        for name in (name for name in RANDOM_WALKS if self.freedom.get(name, 0) > _NOTICEABLE):
            rows = self.change(
                [a.disturbed(random, name, _DRAW * self.levels[name]) for a in self.adjustments]
            )
            slopes[name] = self.slopes.get(name, 0) + rows[:, -1] @ rows[:, :-1] / (rows[:, -1] @ rows[:, -1])
        if not (slopes or self.slopes):
            return self
        return Solution(self.space, self.point, self.paths, self.levels, slopes)


def descend(solution: Solution, iterations: int, enough: float, tick: Callable[[], None]) -> Solution:
    """Levenberg-Marquardt at fixed levels of noise, until a step promises less than `enough`."""

    trials, radius = itertools.count(), math.inf

    def stepping(at: Solution) -> Stepping[Solution]:
        def trial(damping: float) -> tuple[Solution, float] | None:
            nonlocal radius
            tick()
            step, promised = at.step(damping)
            if promised < enough or next(trials) >= 2 * iterations:
                return None
            # The data outweigh the damping by far, so a trust region in the prior's deviations must help it.
            while (length := float(np.linalg.norm(at.prior[:, :-1] @ step))) > radius and damping < 1e9:
                step, promised = at.step(damping := 3 * damping)
            moved = at.moved(step)
            if moved.cost > at.cost - promised / 3:  # it has left a curved valley, so return to its floor
                moved = moved.moved(moved.step(max(30 * damping, 100.0))[0])
            radius = length / 3 if moved.cost > at.cost else 2 * radius
            return moved, promised

        return trial

    return levenberg_marquardt(solution, stepping, iterations=iterations, damping=1.0)[0]


def solve(
    solution: Solution,
    seed: int,
    tick: Callable[[], None],
    hopeless: Callable[[Solution, float], bool] | None,
) -> Solution:
    """In turn, improve the parameters and the levels of noise, until neither gains.

    `hopeless` is asked after each round whether to give up, with what that round has gained and the next one
    promises. The first structure has none. It sets the floor under the noise, and finds the grid's steps.
    """
    sloped, unsloped = False, math.inf  # whether the slopes were found, and the gain since
    for turn in range(_ROUNDS):
        before, solution = solution, descend(solution, 3, _ENOUGH / 6, tick)
        fall = before.cost - solution.cost
        deviations = np.sqrt(np.linalg.inv(solution.normal[:-1, :-1]).diagonal())
        still = bool(np.all(np.abs(solution.point - before.point) < deviations))
        solution = solution.refined(steps=hopeless is None)
        solution, gain = solution.releveled(3, first=hopeless is None)
        unsloped += fall + gain
        progress = fall + gain + solution.step(1.0)[1]
        if hopeless and hopeless(solution, progress):
            break
        # Under a model error the cost never settles: the slopes and the residuals move the levels to and fro.
        if still and sloped and gain < solution.count / 1000:
            break
        if (
            unsloped > _RESLOPE
            and turn < _ROUNDS - 1
            and (fall + gain < _RESLOPE or turn % 2 == bool(hopeless))
        ):
            solution, unsloped, sloped = solution.resloped(seed), 0.0, True
        elif progress < _ENOUGH * (1 + solution.count / 20_000) ** 2:
            break
    return solution

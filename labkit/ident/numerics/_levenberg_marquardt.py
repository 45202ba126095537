"""The Levenberg-Marquardt iteration, for any problem that can propose a damped step."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

_ATTEMPTS = 14  # steps of one iteration, over which the damping grows by 4 ** 14 or more
_LEAST_DAMPING = 1e-14


class Costed(Protocol):
    @property
    def cost(self) -> float: ...


type Stepping[Point: Costed] = Callable[[float], tuple[Point, float] | None]
"""From a damping to the trial point and the fall in cost that the linearised problem predicts for it.

None ends the descent, as when the predicted fall is negligible. `LinAlgError` asks for more damping.
"""


def levenberg_marquardt[Point: Costed](
    start: Point,
    linearize: Callable[[Point], Stepping[Point] | None],
    *,
    iterations: int,
    damping: float,
    converged: Callable[[Sequence[float]], bool] = lambda costs: False,
    refresh: Callable[[Point], Point] | None = None,
) -> tuple[Point, float]:
    """Descend from `start`, and return the best point with the last damping.

    `linearize` is called once an iteration, and may return None to stop. `converged` is given the costs so
    far, after each accepted step. The damping follows the ratio of the true to the predicted fall (Nielsen,
    1999). `refresh` is for a cost that depends on an inner iteration: it evaluates the current point again
    after an iteration's first refused step, lest a stale cost refuse every step.
    """
    point, costs = start, [start.cost]
    for _ in range(iterations if np.isfinite(start.cost) else 0):
        step, stale = linearize(point), refresh
        for _ in range(_ATTEMPTS):
            try:
                proposal = step and step(damping)
            except np.linalg.LinAlgError:
                damping *= 10
                continue
            if not proposal:
                return point, damping
            trial, predicted = proposal
            if trial.cost < point.cost:
                gain = min((point.cost - trial.cost) / predicted, 1.0) if predicted > 0 else 0.5
                damping = max(damping * max(1 / 5, 1 - (2 * gain - 1) ** 3), _LEAST_DAMPING)
                point = trial
                costs.append(point.cost)
                break
            damping *= 4
            if stale:
                point, stale = stale(point), None
                step = linearize(point)
        else:
            break
        if converged(costs):
            break
    return point, damping

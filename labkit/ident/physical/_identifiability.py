"""Which of a fit's parameters the runs identify, as opposed to those that remain at their default prior."""

import math

import numpy as np

from labkit.ident.physical._dynamics import PhysicalDynamics
from labkit.ident.physical._equations import PERTURBATION
from labkit.ident.physical._findings import Estimate
from labkit.ident.physical._space import Space

DOMINANT_PARAMETERS = ("xd", "xq", "xd1", "Tdo1", "H")
"""These govern the response, and their default priors span decades."""
_MAX_INTERVAL_RATIO = 3.0
_MAX_RELATIVE_DEVIATION = 0.5


def has_wide_interval(estimate: Estimate, margin: float = 0.0) -> bool:
    """Whether the interval spans more than a factor of 3, plus `margin` in the estimate's unit."""
    low, high = estimate.low, estimate.high
    return low is None or high is None or high > _MAX_INTERVAL_RATIO * low + margin


def find_unidentified(dynamics: PhysicalDynamics) -> list[str]:
    """Return the names of the parameters that neither the runs nor the fit's data sheet give.

    The runs give a parameter if they at least halve the variance of its default prior, and, if it is
    positive by definition, leave a standard deviation under half of its value.
    """
    machine = dynamics.machine
    space = Space(type(machine)._declaration, {}, {})
    vectors = space.vectors(space.point({name: getattr(machine, name) for name in space.searches}))
    limits = {}
    for row, (name, search) in enumerate(space.searches.items(), 1):
        slope = (vectors[row] - vectors[0])[space.slots[name]] / PERTURBATION
        limits[name] = abs(slope) * search.spread / math.sqrt(2)
        if search.low > 0 and name != "xe":  # a stiff bus has an xe near zero
            limits[name] = min(limits[name], _MAX_RELATIVE_DEVIATION * getattr(machine, name))
    deviations = np.sqrt([row[index] for index, row in enumerate(dynamics.covariance)])
    return [
        estimate.name
        for estimate, deviation in zip(dynamics.findings.parameters, deviations, strict=True)
        if estimate.decided_by is None
        and (
            deviation > limits.get(estimate.name, math.inf)
            or (estimate.name in (*DOMINANT_PARAMETERS, "field_gain") and has_wide_interval(estimate))
        )
    ]

"""The standard rig and plan."""

from typing import Any

from labkit.daq import Plan, Rig
from labkit.daq._internal import REQUIRED_PARAMETERS, plan_text, rig_text

_NOMINAL_FIELD = 2.29  # pu, at which the standard rig rests
_REGULATOR_GAIN = 15.0


def standard_rig(
    seed: int = 0,
    *,
    kind: str = "fourth-order",
    rough: bool = False,
    regulated: bool = False,
    **machine: float,
) -> Rig:
    """The rig that `labkit init` writes.

    Parameters
    ----------
    seed : int
        Fixes the noise and the grid's disturbances.
    kind : str
        The machine's structure. Any but the default comes with its own default parameters.
    rough : bool
        Turns on the realistic set of imperfections. The grid is calm in the run named "test".
    regulated : bool
        Adds a voltage regulator. The actuator `dVref`, a change of its reference, then replaces `Efd`.
        Use it with ``standard_plan(regulated=True)``.
    **machine : float
        Parameters of the machine, in per unit and seconds.

    Returns
    -------
    Rig

    Examples
    --------
    >>> standard_rig(3, rough=True, H=5.5).machine.H
    5.5
    """
    changes: dict[str, Any] = {"backend.options.seed": seed}
    if kind != "fourth-order":
        changes["machine"] = {"kind": kind}
        example = Rig.parse(rig_text("sim")).updated(changes).machine
        changes |= {f"machine.{name}": getattr(example, name) for name in REQUIRED_PARAMETERS}
    if rough:
        changes |= {"backend.options.rough": True, "backend.options.calm": ["test"]}
    if regulated:
        changes |= {
            "backend.options.regulator": _REGULATOR_GAIN,
            "regulator": {
                "KA": _REGULATOR_GAIN,
                "TA": 0.08,
                "VRMIN": 1.59,
                "VRMAX": 2.99,
                "field": _NOMINAL_FIELD,
            },
            "actuators.Efd": None,
            "actuators.dVref": {"kind": "simulated", "minimum": -0.05, "maximum": 0.05, "slew": 0.5},
            "safe_state.1": {"actuator": "dVref", "value": 0.0, "slew": 0.1},
        }
    changes |= {f"machine.{name}": value for name, value in machine.items()}
    return Rig.parse(rig_text("sim")).updated(changes)


def standard_plan(seed: int = 0, *, regulated: bool = False) -> Plan:
    """The plan that `labkit init` writes: three local runs, a tune run and a test run.

    Parameters
    ----------
    seed : int
        Fixes the random signals.
    regulated : bool
        Moves the regulator's reference, `dVref`, in place of `Efd`, by up to 0.034 pu.

    Returns
    -------
    Plan
    """
    plan = Plan.parse(plan_text())
    changes: dict[str, Any] = {"seed": seed}
    for number, run in enumerate(plan.runs if regulated else ()):
        signal = run.signals["Efd"].model_dump(mode="json", exclude_none=True)
        for key in signal.keys() & {"value", "start", "low", "high"}:
            signal[key] = round((signal[key] - _NOMINAL_FIELD) / _REGULATOR_GAIN, 3)
        changes |= {f"runs.{number}.signals.Efd": None, f"runs.{number}.signals.dVref": signal}
    return plan.updated(changes)

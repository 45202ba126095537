"""What a rig must state about its machine, and what labkit assumes where it does not."""

import math
from collections.abc import Iterator

import numpy as np

from labkit._words import listed
from labkit.daq._hardware import Backend
from labkit.daq.checks._findings import Finding
from labkit.daq.checks._machines import get_nominal, get_uncertainty, is_simulated, list_missing_parameters
from labkit.daq.config._rig import Limit, Rig
from labkit.machine import FourthOrder, SalientPole

_DISTINCTIVE = ("xd", "xq", "xd1", "Tdo1", "xe")
_EXAMPLE_RATING = 6500.0, 380.0  # VA, V
_EXCITATION_RATIO = 1.5  # between the plate's rated excitation and the nominal machine's, at most
_CONTINUOUS = {"It": 1.2, "Vt": 1.25}  # pu that a machine does not stand for long


def list_example_values(rig: Rig) -> list[str]:
    """The parameters in `[machine]` that were left as a template has them. One equal value may be chance."""
    for example, least in ((FourthOrder(), 2), (SalientPole(), 3)):  # the second has round values
        names = [n for n in _DISTINCTIVE if getattr(rig.machine, n, None) == getattr(example, n)]
        if len(names) >= least:
            return names
    return []


def check_assumptions(rig: Rig, backend: Backend | None = None) -> Iterator[Finding]:
    """Findings on the machine's data, the rated excitation and the limits of a rig that has actuators."""
    if rig.actuators:
        simulated = is_simulated(rig) or bool(backend and getattr(type(backend), "simulated", False))
        source = getattr(backend, "rig", rig)  # a caller's simulator may have been built from another rig
        is_exact = is_simulated(rig) and getattr(source, "machine", None) == rig.machine
        yield from _check_machine(rig, is_exact)
        yield from _check_excitation(rig, simulated)
        yield from () if simulated else _check_protection(rig)


def _check_machine(rig: Rig, is_exact: bool) -> Iterator[Finding]:
    """`is_exact`: the bench is a simulation of `[machine]`, with the same defaults."""
    if (machine := rig.machine) is None:
        return
    rating = rig.nameplate.apparent_power, rig.nameplate.line_voltage
    if (missing := list_missing_parameters(rig)) and is_exact:
        text = (
            f"[machine] lacks {listed(missing)}, so the example's are simulated. A real bench needs its own."
        )
        yield Finding("files", "warn", text)
    elif missing:
        text = (
            f"{rig.origin}: [machine] lacks {listed(missing)}, and no example value may stand in. Add "
            "the machine's own, or remove the table to rehearse on the weakest plausible machine."
        )
        yield Finding("files", "fail", text)
    elif (examples := list_example_values(rig)) and rating != _EXAMPLE_RATING:
        text = (
            f"{rig.origin}: {listed(examples)} in [machine] are those of labkit's example, and not of this "
            f"{rating[0]:,.0f} VA machine. Enter its own, or remove the table."
        )
        yield Finding("files", "warn" if is_simulated(rig) else "fail", text)
    elif error := get_uncertainty(rig):
        names = [name for name, each in machine.parameters().items() if each.search] + ["bus_voltage"]
        assumed = [f"{n} = {getattr(machine, n):g}" for n in names if n not in machine.model_fields_set]
        text = f"The values in [machine] are taken to be within {error:.0%} (machine.uncertainty)."
        yield Finding("files", "pass", text)
        if assumed:
            yield Finding(
                "files", "warn", f"[machine] does not state these, so it assumes {listed(assumed)}."
            )


def _check_excitation(rig: Rig, simulated: bool) -> Iterator[Finding]:
    if (name := rig.field_actuator) is None:
        return
    rated, expected = rig.nameplate.rated_excitation, _compute_rated_excitation(rig)
    if rated and expected and not 1 / _EXCITATION_RATIO < rated / expected < _EXCITATION_RATIO:
        text = (
            f"{rig.origin}: the rated excitation is {rated:.2f} pu by [nameplate], but [machine] needs "
            f"{expected:.2f} pu at rated load. Check field_voltage and field_current, which are not the "
            "plate's values, and xd."
        )
        yield Finding("files", "fail", text)
    elif rig.actuators[name].allow_above_rated:
        text = f"actuators.{name}.allow_above_rated is set, so only its maximum bounds the field."
        yield Finding("limits", "warn", text)
    elif rated:
        yield Finding("limits", "pass", f"No set point of {name} exceeds the rated {rated:.3g} pu.")
    elif not simulated:
        text = (
            f"{rig.origin}: the rated excitation is unknown, so nothing protects the field winding. In "
            "[nameplate], state rated_field_voltage with field_voltage, or rated_field_current with "
            "field_current."
        )
        yield Finding("files", "fail", text)


def _compute_rated_excitation(rig: Rig) -> float | None:
    """The nominal machine's steady field at rated current, voltage and power factor."""
    if (factor := rig.nameplate.power_factor) is None or (nominal := get_nominal(rig)) is None:
        return None
    from labkit.machine import signals
    from labkit.machine._internal import phasor_state

    machine = nominal.machine
    state = phasor_state(machine.vector(), machine.order, factor, math.sqrt(1 - factor**2), 1.0)
    return signals(machine, state, np.array([factor, 0.0, 1.0]), terminal=True).Ifd


def _check_protection(rig: Rig) -> Iterator[Finding]:
    for name, highest in _CONTINUOUS.items():
        limit = rig.limits.get(name) or Limit.model_construct()
        if not any(x and x <= highest for x in (limit.abort_above, limit.warn_timeout and limit.warn_above)):
            text = (
                f"The limits let {name} stay above {highest:g} pu for any time. Give limits.{name} a lower "
                "abort_above, or warn_above with warn_timeout."
            )
            yield Finding("limits", "warn", text)
    if (field := rig.field_actuator) and (minimum := rig.actuators[field].minimum) > _CONTINUOUS["Vt"]:
        text = (
            f"If the breaker opens, {field} cannot go below its minimum of {minimum:g} pu, and the voltage "
            f"stays too high. Lower actuators.{field}.minimum to 1."
        )
        yield Finding("limits", "warn", text)

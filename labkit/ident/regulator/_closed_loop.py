"""A machine and its regulator, simulated together."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from labkit._arguments import argument, command
from labkit._typing import StrPath
from labkit._words import listed
from labkit.data import Recording
from labkit.errors import InputError
from labkit.ident._model import Model, as_model
from labkit.ident.model._data import misfit_notes
from labkit.ident.physical import PhysicalDynamics
from labkit.ident.physical._identifiability import DOMINANT_PARAMETERS, find_unidentified
from labkit.ident.physical._problem import is_per_unit
from labkit.ident.regulator._dynamics import RegulatorDynamics
from labkit.ident.regulator._signals import check_input_units
from labkit.machine import Signals, Structure, equilibrium, signals
from labkit.machine._internal import (
    CEILINGS,
    RA,
    RegulatedMachine,
    field_range,
    phasor_state,
    steady_reference,
)
from labkit.machine._internal import Regulator as Regulator  # the package's public name

_FIELD_RANGE = (0.25, 6.0)  # Efd / Vt of a generator in a steady state, pu


def physical_of(model: Model) -> PhysicalDynamics:
    if not isinstance(model.dynamics, PhysicalDynamics):
        raise InputError(
            f"This {model.method} model has no reactances or time constants. Make one that has, with "
            f"{command('identify', method='physical')}."
        )
    return model.dynamics


def regulator_of(model: Model) -> RegulatorDynamics:
    if not isinstance(model.dynamics, RegulatorDynamics):
        raise InputError(
            f"{argument('regulator')} is a {model.method} model. Make a regulator's with "
            f"{command('identify', method='regulator')}."
        )
    return model.dynamics


def convert_regulator(machine: Structure | Model, model: Model, output_base: float | None) -> Regulator:
    """Convert a fitted regulator from the unit of its recorded output to per unit of the machine's Efd.

    `output_base` is the recorded output for 1 pu of Efd. It applies if the runs do not give the conversion.
    """
    fitted, output = regulator_of(model), model.outputs[0]
    check_input_units(model.inputs, model.units)
    gain, offset, unit = 1.0, 0.0, "pu"
    if isinstance(machine, Model):
        physical, unit = physical_of(machine), machine.units.get("Efd", "")
        gain, offset = physical.field_gain, physical.field_offset
    gain *= fitted.bridge_gain or 1.0
    units = {"pu" if is_per_unit(each) else each for each in (unit, fitted.field_unit) if each}

    def describe_level_error(gain: float, offset: float) -> str:
        level = (gain * model.typical[output] - offset) / model.typical["Vt"] if model.typical else 1.0
        return "" if _FIELD_RANGE[0] < level < _FIELD_RANGE[1] else f"Efd would be {level:.3g} times Vt"

    if fitted.bridge_gain is None:
        problem = "its runs do not show which field voltage it gives"
    elif len(units) > 1:
        problem = f"the field voltage is in {fitted.field_unit} for it and in {unit} for the machine"
    elif isinstance(machine, Model) and "field_gain" in find_unidentified(physical_of(machine)):
        problem = "the machine's runs do not identify the base of the field voltage"
    else:
        problem = describe_level_error(gain, offset)
    if problem and output_base:
        gain, offset = 1 / output_base, 0.0
        level_error = describe_level_error(gain, offset)
        problem = f"with output_base = {output_base:g} {level_error}" if level_error else ""
    if problem:
        raise InputError(
            f"The regulator's output {output} cannot be converted to per unit of Efd: {problem}. Identify "
            "the machine and the regulator from files with the same field voltage signal, or state "
            f"output_base under [regulator] in the machine's data sheet: the {output} that gives rated "
            "voltage on the air-gap line."
        )
    own = fitted.regulator
    changes: dict[str, object] = {
        "KA": gain * own.KA,
        "supply": "output" if fitted.bridge_bus_fed else own.supply,
    }
    changes |= {name: gain * value - offset for name in CEILINGS if (value := getattr(own, name)) is not None}
    return own.model_copy(update=changes)


def _resolve_models(
    machine: Structure | Model, regulator: Regulator | Model, *, on_load: bool
) -> tuple[Structure, Regulator]:
    """Return the parameters of both, with what the runs do not give from the machine's stored data sheet."""
    structure, sheet = machine, {}
    if isinstance(structure, Model):
        physical = physical_of(structure)
        structure, sheet = physical.machine, physical.data_sheet
        required = (*DOMINANT_PARAMETERS, "xe") if on_load else ("Tdo1",)
        if missing := [name for name in find_unidentified(physical) if name in required]:
            raise InputError(
                f"The machine's runs do not identify {listed(missing)}, which this simulation needs. Add "
                f"runs that excite them, or a data sheet: {command('identify', machine='sheet.toml')}."
            )
    if isinstance(regulator, Model):
        regulator = convert_regulator(machine, regulator, sheet.get("output_base"))
        unreached = [name for name in CEILINGS if getattr(regulator, name) is None]
        regulator = regulator.model_copy(update={name: sheet.get(name) for name in unreached})
    return structure, regulator


def closed_loop(
    machine: Structure | Model | StrPath,
    regulator: Regulator | Model | StrPath,
    reference: ArrayLike,
    rate: float,
    *,
    P: float | None = None,
    Q: float = 0.0,
    Vt: float = 1.0,
) -> Recording:
    """Simulate a machine and its regulator together, from the reference.

    The run starts in equilibrium. The shaft power and the bus voltage stay constant. No stabiliser acts.

    Parameters
    ----------
    machine : Structure, Model or path
        A machine with its line, or a model of the ``physical`` method.
    regulator : Regulator, Model or path
        A regulator whose output is Efd in per unit, or a model of the ``regulator`` method.
    reference : array_like, shape (samples,)
        The change of the reference from its starting value, pu. Each sample is held until the next.
    rate : float
        Samples a second.
    P, Q, Vt : float, optional
        The operating point at the terminals, pu. Without `P`, the breaker is open and the speed is rated.

    Returns
    -------
    Recording
        dVref, Vt, Efd, Ifd, P and Q in per unit, at the start of each period.

    Raises
    ------
    InputError
        If the field voltage that the regulator gives is not known, or the machine's runs do not identify a
        parameter that the simulation needs.

    Warns
    -----
    UserWarning
        If a model does not fit its training runs.

    Examples
    --------
    >>> from labkit.machine import SalientPole
    >>> run = closed_loop(SalientPole(), Regulator(KA=100, TR=0.02), np.full(200, 0.02), 100)
    >>> print(run["Vt"][-1].round(3))
    1.02
    """
    machine = machine if isinstance(machine, Structure) else as_model(machine)
    regulator = regulator if isinstance(regulator, Regulator) else as_model(regulator)
    notes = [note for each in (machine, regulator) if isinstance(each, Model) for note in misfit_notes(each)]
    machine, regulator = _resolve_models(machine, regulator, on_load=P is not None)
    change = np.asarray(reference, dtype=float)
    if change.ndim != 1 or not len(change) or not np.isfinite(change).all():
        raise InputError(f"{argument('reference')} must be one row of finite numbers.")
    if not (0 < rate < math.inf and 0 < Vt < math.inf and math.isfinite(Q) and math.isfinite(P or 0.0)):
        raise InputError(f"{argument('rate')} and {argument('Vt')} must be above zero, and P and Q finite.")
    if P is None and Q:
        raise InputError(f"With the breaker open there is no Q. Give {argument('P')} too, which may be 0.")
    p = machine.vector()
    x = phasor_state(p, machine.order, P or 0.0, Q, Vt)
    now = signals(machine, x, np.array([0.0, 0.0, Vt]), terminal=True)
    u = np.array([now.P + p[RA] * (now.id**2 + now.iq**2), now.Ifd, now.VB])
    if P is None:
        u[0], u[2] = 0.0, math.nan
        x = equilibrium(machine, u)

    low, high = field_range(regulator, Vt)
    if not low <= u[1] <= high:
        raise InputError(
            f"This operating point needs Efd = {u[1]:.3g} pu, beyond the regulator's ceilings ({low:.3g} to "
            f"{high:.3g}). Choose another."
        )
    inputs = np.tile(u, (len(change), 1))
    inputs[:, 1] = steady_reference(regulator, u[1], Vt) + change
    outputs, _, Efd = RegulatedMachine(machine, regulator, x, u, 1 / rate).run(inputs)
    found = dict(zip(Signals._fields, outputs.T, strict=True)) | {"dVref": change, "Efd": Efd}
    for note in notes:
        warnings.warn(note, stacklevel=2)
    names = ("dVref", "Vt", "Efd", "Ifd", "P", "Q")
    rows = np.column_stack([found[name] for name in names])
    return Recording(
        time=np.arange(len(rows)) / rate, values=rows, names=names, units=("pu",) * 6, name="closed loop"
    )

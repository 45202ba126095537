"""A model as an FMI 2.0 co-simulation unit. Users' names go in its XML, and never in its C."""

import re
import uuid
import xml.etree.ElementTree as ET
import zipfile
from importlib.metadata import version
from pathlib import Path

import numpy as np

from labkit._typing import Array, Progress
from labkit.data._internal import distinct, one_line
from labkit.ident._model import Model
from labkit.ident.export._compile import build_binaries
from labkit.ident.export._equations import Exported, get_nameplate
from labkit.ident.model._data import misfit_notes
from labkit.ident.model._display import source

_SOURCE = "model.c"


def write_fmu(model: Model, equations: Exported, path: Path, name: str, progress: Progress) -> None:
    identifier = "labkit_" + re.sub(r"\W+", "_", name, flags=re.ASCII)[:40]
    parts = source("preamble.c"), _constants(equations), equations.form.c, source("rest.c")
    code = "\n".join(parts)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, f'{model.inputs}{model.outputs}{code}')}}}"
    code += f'\n#define GUID "{guid}"\n#define FMI2_FUNCTION_PREFIX {identifier}_\n\n{source("fmi2.c")}'
    members = {
        "modelDescription.xml": _description(model, equations, name, identifier, guid),
        f"sources/{_SOURCE}": code.encode(),
    }
    members |= build_binaries(f"#define FMI2_OVERRIDE_FUNCTION_PREFIX\n{code}", identifier, progress)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def _constants(equations: Exported) -> str:
    linear = equations.linear
    sizes = {"STATES": len(linear.state), "INPUTS": len(linear.inputs), "OUTPUTS": len(linear.outputs)}
    values = {**equations.form.parameters, "dt": linear.dt, "u0": equations.u0, "x0": linear.state}
    lines = [f"#define {name} {size}" for name, size in sizes.items()]
    if equations.rest_gain is not None:
        lines.append("#define HAS_REST_GAIN")
        values["rest_gain"] = equations.rest_gain
    for name, value in values.items():  # the prefix keeps them apart from the C library's names, such as y0
        shape = "".join(f"[{size}]" for size in np.shape(value))
        lines.append(f"static const double p_{name}{shape} = {_literal(np.asarray(value))};")
    return "\n".join(lines) + "\n"


def _literal(array: Array) -> str:
    if array.ndim == 0:
        return repr(float(array))
    return "{" + (",\n    " if array.ndim > 1 else ", ").join(map(_literal, array)) + "}"


def _text(text: str) -> str:
    """Only what XML can hold."""
    return re.sub("[\ufffe\uffff]", "", one_line(text))


def _description(model: Model, equations: Exported, name: str, identifier: str, guid: str) -> bytes:
    signals = model.inputs + model.outputs
    *names, delay = distinct([*map(_text, signals), "delay_outputs"], [""] * (len(signals) + 1))
    units = [_text(model.units.get(signal, "")) for signal in signals]
    about = f"A model by the {model.method} method, at {model.rate:g} samples a second."
    if nameplate := get_nameplate(model):
        about += f" Per unit is on {nameplate.apparent_power / 1e6:g} MVA and {nameplate.line_voltage:g} V."
    root = ET.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_text(name) or identifier,
        guid=guid,
        description=_text(" ".join([about, *misfit_notes(model)])),
        generationTool=f"labkit {version('labkit')}",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    abilities = (
        "canHandleVariableCommunicationStepSize",
        "canInterpolateInputs",
        "canGetAndSetFMUstate",
        "canSerializeFMUstate",
    )
    slave = ET.SubElement(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=identifier)
    ET.SubElement(ET.SubElement(slave, "SourceFiles"), "File", name=_SOURCE)
    if any(units):
        definitions = ET.SubElement(root, "UnitDefinitions")
        for unit in dict.fromkeys(filter(None, units)):
            ET.SubElement(definitions, "Unit", name=unit)
    dt = equations.linear.dt
    ET.SubElement(root, "DefaultExperiment", startTime="0", stopTime=repr(500 * dt), stepSize=repr(dt))

    variables = ET.SubElement(root, "ModelVariables")
    for reference, (signal, shown, unit) in enumerate(zip(signals, names, units, strict=True)):
        is_input = signal in model.inputs
        variable = ET.SubElement(variables, "ScalarVariable", name=shown, valueReference=str(reference))
        variable.set("causality", "input" if is_input else "output")
        if signal in model.trained_range:
            variable.set("description", "Trained from {:.4g} to {:.4g}".format(*model.trained_range[signal]))
        start = {"start": repr(equations.linear.point[signal])} if is_input else {}
        ET.SubElement(variable, "Real", start | ({"unit": unit} if unit else {}))
    switch = ET.SubElement(variables, "ScalarVariable", name=delay, valueReference="0", causality="parameter")
    switch.set("variability", "fixed")
    switch.set("description", "Give each output one sample late, so that none depends on the present inputs")
    ET.SubElement(switch, "Boolean", start="false")

    structure = ET.SubElement(root, "ModelStructure")
    for group in ("Outputs", "InitialUnknowns"):
        unknowns = ET.SubElement(structure, group)
        for index in range(len(model.inputs), len(signals)):
            ET.SubElement(unknowns, "Unknown", index=str(index + 1))
    ET.indent(root)
    return bytes(ET.tostring(root, encoding="UTF-8", xml_declaration=True))

"""A model to a file, by the file's extension."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from labkit._arguments import argument
from labkit._files import check_output, replacing, write_text
from labkit._typing import Progress, StrPath, silent
from labkit.errors import InputError
from labkit.ident._model import Model, as_model
from labkit.ident.export._dyr import dyr_text
from labkit.ident.export._equations import equations_of
from labkit.ident.export._fmu import write_fmu
from labkit.ident.export._mat import write_mat
from labkit.ident.model._data import misfit_notes
from labkit.machine._internal import get_dyr_path


def export(
    model: Model | StrPath,
    output: StrPath,
    *,
    regulator: Model | StrPath | None = None,
    machine: StrPath | Mapping[str, Any] | None = None,
    bus: int | None = None,
    id: str | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> Path:
    """Write a model for MATLAB or Octave, as an FMI 2.0 co-simulation unit, or as PSS/E dynamics records.

    An FMU holds its C source and, with the ``fmu`` extra, binaries for Windows, Linux and macOS. Without the
    extra, the system's C compiler builds the binary for this system alone.

    Parameters
    ----------
    model : Model or path
        The model, or its file.
    output : path
        The file to write. Its name ends in ``.mat``, ``.fmu`` or, for a ``physical`` model, ``.dyr``.
    regulator : Model or path, optional
        For a ``.dyr`` file: a model of the ``regulator`` method, whose record follows the machine's.
    machine : path or mapping, optional
        For a ``.dyr`` file: a data sheet, as for `identify`. It gives the values that the runs do not
        identify, and takes precedence over the sheet of the fit.
    bus : int, optional
        For a ``.dyr`` file: the number of the machine's bus. The default is 1.
    id : str, optional
        For a ``.dyr`` file: the machine's id at that bus, of one or two characters. The default is ``"1"``.
    force : bool, optional
        Replace an existing file.
    progress : callable, optional
        ``progress(stage, fraction)`` is called while an FMU is compiled. It may raise `Cancelled`.

    Returns
    -------
    pathlib.Path

    Raises
    ------
    InputError
        If a ``.dyr`` record needs a value that neither the runs nor a data sheet give, or comes from a model
        that does not fit its training runs.

    Warns
    -----
    UserWarning
        If the model does not fit its training runs; and for each thing that a ``.dyr`` record cannot hold.
        The file says so too.

    Examples
    --------
    >>> model = labkit.identify("datasets/example", method="linear", order=3)
    >>> labkit.export(model, "model.mat").name
    'model.mat'
    """
    suffix = Path(output).suffix.lower()
    if suffix not in (".mat", ".fmu", ".dyr"):
        raise InputError(f"{output} does not say what to export. End its name in .mat or .fmu, or in .dyr.")
    for name, value in {"regulator": regulator, "machine": machine, "bus": bus, "id": id}.items():
        if value is not None and suffix != ".dyr":
            raise InputError(f"{argument(name)} is only for a .dyr file. Leave it out.")
    files = [each for each in (model, regulator) if isinstance(each, str | PathLike)]
    if isinstance(machine, str | PathLike):
        files.append(get_dyr_path(machine) or machine)
    target = check_output(output, force=force, sources=files)
    model = as_model(model)
    if suffix == ".dyr":
        exciter = None if regulator is None else as_model(regulator)
        text, notes = dyr_text(
            model, exciter, machine, 1 if bus is None else bus, "1" if id is None else str(id)
        )
        write_text(target, text)
    else:
        equations, notes = equations_of(model), misfit_notes(model)
        with replacing(target) as scratch:
            if suffix == ".mat":
                write_mat(model, equations, scratch)
            else:
                write_fmu(model, equations, scratch, target.stem, progress)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return target

"""The `export` command."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from labkit.cli._console import Force, print_notes, progress_bar

app = typer.Typer()


@app.command(short_help="Write a model for MATLAB, as an FMU or as a .dyr file.")
def export(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The model file.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .mat, .fmu or .dyr file to write.")
    ],
    regulator: Annotated[
        Path | None,
        typer.Option(metavar="MODEL", help="For .dyr: the model file of the machine's regulator."),
    ] = None,
    machine: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="For .dyr: a data sheet, for the values that the runs do not give."
        ),
    ] = None,
    bus: Annotated[
        int | None, typer.Option(metavar="N", help="For .dyr: the bus number. Default: 1.")
    ] = None,
    id: Annotated[
        str | None, typer.Option("--id", metavar="TEXT", help="For .dyr: the machine's id. Default: 1.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a model for MATLAB or Octave (.mat), as an FMI unit (.fmu), or for a grid study (.dyr)."""
    import labkit

    with warnings.catch_warnings(record=True) as caught, progress_bar() as progress:
        warnings.simplefilter("always", UserWarning)
        labkit.export(
            model,
            output,
            regulator=regulator,
            machine=machine,
            bus=bus,
            id=id,
            force=force,
            progress=progress,
        )
    print_notes(str(warning.message) for warning in caught)
    print(f"Wrote {output}")

"""The command that runs a filter along a recording."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labkit.cli._console import AsJson, Force, print_json, print_notes, print_text, progress_bar
from labkit.cli._reading import split_names, with_read_options
from labkit.errors import InputError

if TYPE_CHECKING:
    from labkit import Estimation

app = typer.Typer()
_FILTERS = (
    "ekf (the default), ukf or ckf. For a fractional model: window (the default), fkf, ashayeri, "
    "safarinejadian-1, safarinejadian-2, chatterjee, nosrati or nosrati-adjusted."
)


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


@app.command()
@with_read_options
def estimate(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A model file, or a rig file for its nominal machine.")
    ],
    file: Annotated[str, typer.Argument(metavar="FILE", help="One recorded run.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT.csv", help="The file to write.")],
    options: Any,
    filter: Annotated[str | None, _option("--filter", "NAME", _FILTERS)] = None,
    unknown: Annotated[
        list[str] | None,
        _option(
            "--unknown", "NAME,...", "Estimate these inputs, such as Pm or Efd, and ignore their columns."
        ),
    ] = None,
    noise: Annotated[
        list[str] | None,
        _option(
            "--noise", "NAME=SD,...", "A sensor's noise in one row of FILE. By default, the model's own."
        ),
    ] = None,
    wander: Annotated[
        list[str] | None,
        _option("--wander", "NAME=SD,...", "Process noise: an unknown input's typical change in a second."),
    ] = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Estimate the load angle, other states and unmeasured inputs.

    A physical model gives delta (rad, against the bus), the speed deviation dw, e'q as eq1, and the margin to
    the stability limit. Every model gives its filtered outputs. An input that FILE lacks is estimated. Each
    estimate NAME has its standard deviation in NAME_sd.
    """
    import labkit
    from labkit.data import write_csv
    from labkit.data._internal import check_csv_output

    check_csv_output(output, force=force, sources=[model, file])
    with progress_bar() as progress:
        result = labkit.estimate(
            model,
            file,
            filter=filter,
            unknown=[name for names in unknown or () for name in split_names(names)],
            noise=_levels(noise or (), "--noise"),
            wander=_levels(wander or (), "--wander"),
            options=options,
            progress=progress,
        )
    table = result.recording
    # A generator's columns have fixed names and units, so that a script finds `delta` under that name.
    write_csv(table, output, units="rad" not in table.units[:1], digits=9)
    print_notes(table.notes)
    if as_json:
        print_json(_summary(result))
    else:
        print_text(result)
        print(f"Wrote {len(table)} rows to {output}.")


def _levels(values: Iterable[str], flag: str) -> dict[str, float]:
    levels = {}
    for item in (item for value in values for item in split_names(value)):
        name, _, number = item.rpartition("=")
        try:
            levels[name.strip()] = float(number if name else "")
        except ValueError:
            raise InputError(f"{flag} cannot use {item!r}. Write it as in {flag} Pm=0.05,Efd=0.1") from None
    return levels


def _summary(result: "Estimation") -> dict[str, Any]:
    table, test = result.recording, result.test
    ratio, drift = (None if math.isnan(figure) else figure for figure in (test.ratio, test.drift))
    return {
        "filter": result.filter,
        "rows": len(table),
        "unknown": list(result.unknown),
        "estimates": result.summary(),
        "test": {"trusted": test.trusted, "ratio": ratio, "drift": drift, "suspect": test.suspect.mean()},
        "notes": list(table.notes),
    }

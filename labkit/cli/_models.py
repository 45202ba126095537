"""Commands that make and use models: `identify`, `simulate` and `validate`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

from labkit._files import explain_refusal
from labkit._words import listed
from labkit.cli._console import AsJson, Force, print_json, print_notes, print_text, progress_bar
from labkit.cli._method_options import METHOD_HELP, with_method_options
from labkit.cli._reading import split_names, with_read_options
from labkit.errors import InputError

if TYPE_CHECKING:
    from labkit.data import ReadOptions

app = typer.Typer()


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="The file that `labkit identify` wrote.")]
Report = Annotated[Path | None, _option("FILE.html", "Also write the report, one offline page.")]
Init = Annotated[
    float | None,
    _option("SECONDS", "Read measured outputs this long to set the state. Default: 50 samples of the model."),
]


class _IdentifyCommand(TyperCommand):
    """Gives `--test` and `--tune` all the paths that follow them, as a shell's wildcard expansion needs."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = [option for option in self.params if isinstance(option, TyperOption)]
        value_flags = {flag for option in options if not option.is_flag for flag in option.opts}
        owners: dict[int, str | None] = {}  # for each positional argument, the flag whose value it follows
        owner, arguments = None, enumerate(args)
        for index, argument in arguments:
            if argument == "--":
                owners |= {later_index: None for later_index, _ in arguments}
            elif argument.startswith("-"):
                flag = argument.partition("=")[0]
                owner = flag if flag in ("--test", "--tune") else None
                if argument in value_flags:
                    next(arguments, None)
            else:
                owners[index] = owner
        if None in owners.values():
            args = [f"{owners[i]}={text}" if owners.get(i) else text for i, text in enumerate(args)]
        elif len(owners) > 1:
            owner = next(iter(owners.values()))
            raise InputError(
                f"{listed(args[index] for index in owners)} could be training files or further files of "
                f"{owner}. Put the training files first, as in: labkit identify train.csv {owner} a.csv b.csv"
            )
        return super().parse_args(ctx, args)


@app.command(cls=_IdentifyCommand, short_help="Fit a model to a campaign or to files.")
@with_read_options
@with_method_options
def identify(
    paths: Annotated[
        list[str], typer.Argument(metavar="PATH...", help="A campaign, or files, folders and wildcards.")
    ],
    output: Annotated[
        Path, _option("MODEL", "The model file to write, such as model.json.", "--output", "-o")
    ],
    options: "ReadOptions",
    inputs: Annotated[str, typer.Option(metavar="A,B=COLUMN", help="The signals that drive.")] = "Pm,Efd,Vt",
    outputs: Annotated[str, typer.Option(metavar="C,D=COLUMN", help="The signals to predict.")] = "P,Q",
    tune: Annotated[list[str] | None, _option("FILE...", "Training runs that sweep the range.")] = None,
    test: Annotated[list[str] | None, _option("FILE...", "Runs that are scored, never fitted.")] = None,
    method: Annotated[str, typer.Option(metavar="NAME", help=METHOD_HELP)] = "fuzzy",
    settings: dict[str, Any] | None = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same model.")] = 0,
    report: Report = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Fit a model to a campaign or to files, and score its free run."""
    import labkit
    from labkit.data._internal import iterate_source_files
    from labkit.ident._internal import check_model_path

    sources = [*paths, *(tune or ()), *(test or ())]
    check_model_path(output, force=force, sources=iterate_source_files(sources))
    _check_report(report, force, [*sources, output])
    with progress_bar() as progress:
        model = labkit.identify(
            paths,
            inputs=split_names(inputs),
            outputs=split_names(outputs),
            tune=tune or (),
            test=test or (),
            method=method,
            seed=seed,
            options=options,
            progress=progress,
            **(settings or {}),
        )
        model.save(output, force=force)
        if report:
            progress("Writing the report", 1.0)
            options = replace(options, rename={**options.rename, **model.columns})
            validation = labkit.validate(model, sources, options=options)
            try:
                labkit.write_report(validation, report, force=force)
            except OSError as error:
                raise InputError(f"{explain_refusal(error)} The model is safe in {output}.") from error
    print_notes(model.notes)
    if as_json:
        facts = {name: getattr(model, name) for name in ("method", "inputs", "outputs", "rate", "notes")}
        scores = [score.model_dump() for score in model.scores]
        evidence = {
            name: getattr(model, name) for name in ("trained_range", "expected_error", "expected_from")
        }
        print_json(facts | model.dynamics.summary() | evidence | {"scores": scores})
    else:
        print_text(model)
        print(f"Wrote {output}{f' and {report}' if report else ''}")


@app.command(short_help="Run a model on a file's inputs.")
@with_read_options
def simulate(
    model: ModelFile,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A recording of the model's inputs.")],
    output: Annotated[Path, _option("OUT.csv", "The CSV file to write.", "--output", "-o")],
    options: "ReadOptions",
    init: Init = None,
    band: Annotated[
        bool,
        typer.Option("--band", help="Add the limits of the 95% prediction band, such as P_low and P_high."),
    ] = False,
    force: Force = False,
) -> None:
    """Free-run a model on a file's inputs, and write one row of outputs for each of its rows."""
    import labkit
    from labkit.data import write_csv
    from labkit.data._internal import check_csv_output

    check_csv_output(output, force=force, sources=[model, file])
    result = labkit.simulate(model, file, init=init, band=band, options=options)
    write_csv(result, output)
    print_notes(result.notes)
    print(f"Wrote {output}: {len(result)} rows of {', '.join(result.names)}")


@app.command(short_help="Score a model; see whether the machine has changed.")
@with_read_options
def validate(
    model: ModelFile,
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Recordings, or a campaign.")],
    options: "ReadOptions",
    init: Init = None,
    report: Report = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 1 unless the machine matches its model.")
    ] = False,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Score a model's free run on recordings, and say whether the machine still matches it."""
    import labkit

    _check_report(report, force, [model, *files])
    with progress_bar() as progress:
        validation = labkit.validate(model, files, init=init, options=options, progress=progress)
        if report:
            progress("Writing the report", 1.0)
            labkit.write_report(validation, report, force=force)
    print_notes(validation.notes)
    if as_json:
        print_json(validation.to_dict())
    else:
        print_text(validation, *[f"Wrote {report}"] * bool(report))
    if strict and validation.verdict != "matches":
        raise typer.Exit(1)


def _check_report(report: Path | None, force: bool, others: list[str | Path]) -> None:
    if report is None:
        return
    from labkit.report._internal import check_report_path

    if report.resolve() in (Path(other).resolve() for other in others):
        raise InputError(f"{report} is named twice. Give the report a file of its own, such as report.html.")
    check_report_path(report, force=force)

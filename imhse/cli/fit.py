"""imhse fit: parameters and error bounds from logs."""

from pathlib import Path
from typing import Annotated, Any

import typer

from imhse.cli import _options as shared
from imhse.errors import ImhseError

Runs = Annotated[
    list[str],
    typer.Argument(metavar="LOG...", help="Each file or folder is a run, unless no two files hold the same signal."),
]
OneRun = Annotated[bool, typer.Option("--one-run", help="Merge all the logs on time, as one run.")]
Adjusted = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE.toml",
        callback=shared.named_as(".toml"),
        help="Write the model, with error bounds that the logs fit.",
    ),
]
Narrow = Annotated[bool, typer.Option("--narrow", help="Give the written model the guaranteed parameter ranges too.")]
Margin = Annotated[
    float, typer.Option("--margin", metavar="SHARE", help="Widen a bound that must grow by this much more.")
]
Tolerance = Annotated[
    float, typer.Option("--tol", metavar="SHARE", help="The gap, as a share of the cost, that certifies the fit.")
]
Effort = Annotated[
    float, typer.Option("--effort", metavar="FACTOR", help="Scale the work: more narrows the ranges and the gap.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")]


@shared.reads_logs
def command(
    model: shared.ModelArgument,
    logs: Runs,
    output: Adjusted = None,
    narrow: Narrow = False,
    margin: Margin = 0.1,
    one_run: OneRun = False,
    as_json: Json = False,
    report: shared.ReportOption = None,
    parameters: shared.SetOption = None,
    errors: shared.ErrorOption = None,
    columns: shared.ColumnOption = None,
    effort: Effort = 1.0,
    tol: Tolerance = 1e-6,
    quiet: shared.QuietOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit the unknown parameters and initial states of MODEL to one run or several.

    Gives ranges that contain the true values if the plant follows the model within its stated bounds, and the
    least-squares fit. When nothing fits, says how far each output's error bound must grow.
    """
    from imhse.model import model_file
    from imhse.studies.fitting import fit

    if narrow and output is None:
        raise ImhseError("--narrow changes the model that is written. Add --output FILE.toml.")
    folders = [path for log in logs if Path(log).is_dir() for path in Path(log).iterdir()]
    sources = [model_file(model), *logs, *(path for path in folders if path.suffix not in (".toml", ".html"))]
    shared.check_targets([output, report], sources)
    loaded = shared.open_model(model, parameters, errors, columns)
    with shared.progress_bar("Fitting", quiet):
        result = fit(loaded, [logs] if one_run else logs, effort=effort, tol=tol, margin=margin, **reading)
    shared.say(*(note for note in result.notes if not quiet or note.startswith("Warning")))
    print(result.to_json() if as_json else result)
    if report:
        result.report(report)
    if output:
        result.write_model(output, narrow)
    advice = ["Write the model with these bounds with --output FILE.toml."] if result.adjusted and not output else []
    if not quiet:
        shared.say(*(f"Wrote {path}." for path in (output, report) if path), *advice)

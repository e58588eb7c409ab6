"""imhse diagnose: from an alarm to its possible causes."""

from typing import Annotated, Any

import typer

from imhse.cli import _options as shared

Suspects = Annotated[
    list[str] | None,
    typer.Option("--suspect", metavar="NAME", help="Try only the faults of this sensor, input, state or parameter."),
]
Sizes = Annotated[
    list[str] | None, typer.Option("--size", metavar="FAULT=RANGE", help="Search other sizes: 'D bias=[-0.5,2]'.")
]
Until = Annotated[
    float | None, typer.Option("--until", metavar="TIME", help="Leave out later rows, in the model's time unit.")
]
Effort = Annotated[
    float, typer.Option("--effort", metavar="FACTOR", help="Scale the work: more may rule out more faults.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")]


@shared.reads_logs
def command(
    model: shared.ModelArgument,
    logs: shared.LogsArgument,
    suspects: Suspects = None,
    sizes: Sizes = None,
    until: Until = None,
    as_json: Json = False,
    report: shared.ReportOption = None,
    horizon: shared.HorizonOption = None,
    outliers: shared.OutliersOption = 0,
    effort: Effort = 1.0,
    parameters: shared.SetOption = None,
    errors: shared.ErrorOption = None,
    columns: shared.ColumnOption = None,
    quiet: shared.QuietOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Find the single faults that can explain the first alarm of a log.

    Tries a bias, drift, gain or freeze of each sensor, a bias or loss of each input, a jump in each state and a shift
    in each parameter. A fault is ruled out only by proof; the others get guaranteed bounds on their size and onset.
    """
    from imhse.model import model_file
    from imhse.studies.diagnosis import diagnose

    shared.check_targets([report], [model_file(model), *logs])
    ranges = shared.assignments("--size", sizes)
    with shared.progress_bar("Trying faults", quiet) as progress:
        result = diagnose(
            shared.open_model(model, parameters, errors, columns),
            logs,
            suspects=suspects or (),
            sizes={name: shared.number_or_pair("--size", name, text) for name, text in ranges.items()},
            until=until,
            horizon=horizon,
            effort=effort,
            outliers=outliers,
            progress=progress,
            **reading,
        )
    shared.say(*(note for note in (*result.log.notes, *result.notes) if not quiet or note.startswith("Warning")))
    print(result.to_json() if as_json else result)
    if report:
        result.report(report)
        shared.say(*([] if quiet else [f"Wrote {report}."]))

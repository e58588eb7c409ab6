"""imhse observability: what the sensors can tell apart."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from imhse.cli import _options as shared
from imhse.errors import ImhseError

_SURVEYS = "--along, --map, --compare or --horizons"


def _one(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


def _point(given: list[str] | None) -> dict[str, str]:
    parts = [part for text in given or () for part in re.split(r",(?=[^,]*=)", text)]  # 0,5 stays whole, to be refused
    return shared.assignments("--at", parts)


def _axes(text: str) -> tuple[list[str], dict[str, Any]]:
    parts = [[word.strip() for word in part.partition("=")] for part in re.split(r",(?![^\[]*\])", text)]
    if len(parts) != 2:
        raise ImhseError(f"--map {text}: give two names, such as X,S, or with bounds, X=0:1,S=2:5.")
    bounds = {name: shared.number_or_pair("--map", name, pair) for name, sign, pair in parts if sign}
    return [name for name, _, _ in parts], bounds


def _check_choices(surveys: int, options: dict[str, tuple[Any, Any, str]]) -> None:
    """`options` has the value of each, whether the survey that it belongs to was chosen, and that survey."""
    if surveys > 1:
        raise ImhseError(f"Choose one of {_SURVEYS} at a time.")
    for option, (value, is_chosen, owner) in options.items():
        if value is not None and not is_chosen:
            raise ImhseError(f"{option} goes with {owner}. Add one, or leave it out.")


@shared.reads_logs
def command(
    model: shared.ModelArgument,
    at: Annotated[list[str] | None, _one("--at", "X=1,S=2", "The point: states and unknown parameters.")] = None,
    horizon: Annotated[str | None, _one("--horizon", "SPAN", "The window, in the model's time unit.")] = None,
    sensors: Annotated[
        str | None, _one("--sensors", "SET", "Read only these outputs, with periods if need be: y,S_lab=2.")
    ] = None,
    every: Annotated[str | None, _one("--every", "SPAN", "The time between rows.")] = None,
    inputs: Annotated[list[str] | None, _one("--input", "NAME=VALUE", "An input: a number or a formula in t.")] = None,
    files: Annotated[list[str] | None, _one("--inputs", "FILE", "Read the other inputs from a log.")] = None,
    mode: Annotated[str | None, _one("--mode", "NAME", "The first mode of an automaton, if it is known.")] = None,
    parameters: shared.SetOption = None,
    errors: shared.ErrorOption = None,
    columns: shared.ColumnOption = None,
    along: Annotated[bool, _one("--along", None, "Survey windows along the run from the point.")] = False,
    grid: Annotated[str | None, _one("--map", "X,S", "Survey a grid over two ranges, or parts: X=0:1,S.")] = None,
    compare: Annotated[list[str] | None, _one("--compare", "SET", "Survey sets of sensors; repeat it.")] = None,
    horizons: Annotated[bool, _one("--horizons", None, "Survey longer windows, and recommend a horizon.")] = False,
    duration: Annotated[str | None, _one("--duration", "SPAN", "The length of the run that is surveyed.")] = None,
    points: Annotated[int | None, _one("--points", "N", "Windows along a run or a map's side. Default: 30.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the survey's table here.")
    ] = None,
    as_json: Annotated[bool, _one("--json", None, "Print the findings as JSON.")] = False,
    report: shared.ReportOption = None,
    effort: Annotated[float, _one("--effort", "FACTOR", "Scale the work: more gives narrower bounds.")] = 1.0,
    jobs: shared.JobsOption = None,
    scheduler: shared.SchedulerOption = None,
    quiet: shared.QuietOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Bound the starts of a window that the sensors of MODEL cannot tell from a point, as the errors shrink.

    The verdict is observable, continuum, separate-solutions or undecided. What is not given comes from the model's
    [simulation] table.
    """
    import json

    from imhse.cli.simulate import _read_inputs
    from imhse.model import model_file
    from imhse.studies.observability import observability

    surveys = along + horizons + (grid is not None) + bool(compare)
    _check_choices(
        surveys,
        {
            "--duration": (duration, along or horizons, "--along or --horizons"),
            "--points": (points, along or grid, "--along or --map"),
            "--output": (output, surveys, _SURVEYS),
            "--jobs": (jobs, surveys, _SURVEYS),
            "--scheduler": (scheduler, surveys, _SURVEYS),
        },
    )
    axes, bounds = ([], {}) if grid is None else _axes(grid)
    plant, sources = shared.open_model(model, parameters, errors, columns), [model_file(model)]
    given: dict[str, Any] = shared.assignments("--input", inputs)
    notes = []
    if files:
        log = _read_inputs(files, plant, given, reading)
        sources, notes = [*sources, *log.files], log.notes
        given |= {"time": log.time} | dict(zip(log.signals, log.inputs.T, strict=False))
    shared.check_targets([output, report], sources)

    study = observability(
        plant, _point(at), horizon, sensors=sensors, inputs=given, every=every, mode=mode, effort=effort
    )
    shared.say(*(note for note in (*notes, *study.notes) if not quiet or note.startswith("Warning")))
    survey = None
    with shared.progress_bar("Surveying", quiet or not surveys) as progress:
        options: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "progress": progress}
        options |= {} if points is None else {"points": points}
        if along:
            survey = study.along(duration, **options)
        elif axes:
            survey = study.map(axes[0], axes[1], bounds=bounds, **options)
        elif compare:
            survey = study.compare(compare, **options)
        elif horizons:
            survey = study.horizons(duration, **options)

    if as_json:
        print(json.dumps(study.to_dict() | ({"survey": survey.to_dict()} if survey else {}), indent=1))
    else:
        print(f"{study}\n\n{survey}" if survey else study)
    if survey and output:
        survey.to_csv(output)
    if report:
        (survey or study).report(report)
    shared.say(*(f"Wrote {path}." for path in (output, report) if path and not quiet))

"""imhse estimate: one run."""

import sys
from typing import Any

import typer

from imhse.cli import _options as shared


@shared.reads_logs
def command(
    model: shared.ModelArgument,
    logs: shared.LogsArgument,
    output: shared.OutputOption = None,
    report: shared.ReportOption = None,
    horizon: shared.HorizonOption = None,
    parameters: shared.SetOption = None,
    errors: shared.ErrorOption = None,
    columns: shared.ColumnOption = None,
    outliers: shared.OutliersOption = 0,
    effort: shared.EffortOption = 1.0,
    method: shared.MethodOption = "set-membership",
    settings: shared.MethodSettingOption = None,
    fail_on_alarm: shared.FailOnAlarmOption = False,
    quiet: shared.QuietOption = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Estimate the states of MODEL at every row of a log.

    If the plant follows the model within all its stated bounds, each box contains the true state, and an alarm proves
    those assumptions false. No alarm does not prove them true: between an upset and its alarm the boxes can be wrong.
    """
    from imhse.cli._summary import say_notes, say_result
    from imhse.estimation import estimate
    from imhse.logs import read_log

    plant = shared.open_model(model, parameters, errors, columns)
    log = read_log(logs, plant, **reading)
    shared.check_targets([output, report], [model, *log.files])
    say_notes(log.notes, quiet)
    with shared.progress_bar("Estimating", quiet) as progress:
        options = dict(horizon=horizon, effort=effort, outliers=outliers, method=method, progress=progress)
        result = estimate(plant, log, **(shared.method_settings(settings) | options))
    result.to_csv(output or sys.stdout)
    say_result(result, quiet)
    if report:
        result.report(report)
    if fail_on_alarm and len(result.alarms):
        raise typer.Exit(3)

"""estimate: a model and a whole log in, a Result out."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from imhse.errors import ImhseError
from imhse.estimation._engine import SET_MEMBERSHIP, Engine, Record, Settings, as_model
from imhse.estimation._result import Result
from imhse.logs import Log, LogOptions, read_log

if TYPE_CHECKING:
    from imhse.model import Model

Progress = Callable[[int, int], None]


def estimate(
    model: Any,
    log: Any,
    *,
    horizon: float | None = None,
    effort: float = 1.0,
    outliers: int = 0,
    method: str = SET_MEMBERSHIP,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Estimate the states and unknown parameters at every row of a log.

    Args:
        model: a `Model`, or what `load_model` takes.
        log: whatever `read_log` takes: paths, a frame, a dict of arrays.
        horizon: the window in the model's time unit; by default the last 500 rows. Any value gives sound boxes.
        effort: scales the work spent on each row. More gives narrower boxes, up to what the data allow.
        outliers: how many readings may be wrong in any span of the horizon.
        method: only "set-membership" gives guaranteed bounds; the others are in `imhse.baselines`.
        progress: called with the rows done and the rows in all.
        options: those of `read_log`, and those of another method.
    """
    model, settings = as_model(model), Settings(horizon, effort, outliers)
    reading = LogOptions.take(options)
    check_method(method, settings, options)
    table = read_log(log, model, **reading)
    if method != SET_MEMBERSHIP:
        from imhse import baselines

        return baselines.run(method, model, table, horizon=settings.horizon, **options)
    return run(model, table, settings, progress)[0]


def check_method(method: str, settings: Settings, options: dict[str, Any]) -> None:
    """Refuse settings that the method would ignore."""
    if method == SET_MEMBERSHIP and options:
        raise ImhseError(
            f"{SET_MEMBERSHIP} has no option {next(iter(options))!r}. Its options are horizon, effort and outliers; "
            f"those for the log are {', '.join(LogOptions.__dataclass_fields__)}."
        )
    if method != SET_MEMBERSHIP and (settings.outliers or settings.effort != 1):
        raise ImhseError(f"Effort and outliers are options of {SET_MEMBERSHIP}, not of {method}. Leave them out.")


def run(model: "Model", log: Log, settings: Settings, progress: Progress | None = None) -> tuple[Result, Engine]:
    """The result, and the engine as it stands after the last row."""
    engine = Engine(model, settings)
    record = Record(model, engine.names)
    for index in range(len(log)):
        engine.step(log.row(index), record)
        if progress:
            progress(index + 1, len(log))
    return record.result(log, settings.horizon), engine

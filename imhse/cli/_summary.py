"""What the commands say about a result on standard error."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from imhse.cli._options import say
from imhse.estimation import SET_MEMBERSHIP, Prediction, Result
from imhse.estimation._indices import DEFAULT_HORIZON_ROWS
from imhse.estimation._printing import bound_text, rounded_text
from imhse.logs._align import count, ticks_per_unit
from imhse.logs._log import timestamp_texts

if TYPE_CHECKING:
    from imhse.model import Model

WELL_FILLED = 0.8


def say_notes(notes: Iterable[str], quiet: bool = False) -> None:
    say(*(note for note in notes if not quiet or note.startswith("Warning")))


def span_text(model: "Model", time: float) -> str:
    return f"{time:.6g} {model.time_unit or ''}".strip()


def events(result: Result, start: int = 0, most: int = 10) -> list[str]:
    """Alarms and outliers from a row on."""
    rows = start + np.flatnonzero(np.asarray(result.status[start:]) != "ok")
    lines = [f"{str(result.status[row]).capitalize()}: {result.message[row]}" for row in rows[:most]]
    if len(rows) > most:
        lines.append(f"... and {len(rows) - most} more; see the columns status and message.")
    return lines


def width_hint(result: Result) -> str | None:
    """Whose width it is, the data's or the solver's, judged on the later half of the run."""
    fills = {name: values[len(values) // 2 :] for name, values in result.fill.items()}
    typical = {name: float(np.median(known)) for name, values in fills.items() if len(known := values[values >= 0])}
    if not typical:
        return None
    name = min(typical, key=lambda name: typical[name])
    if typical[name] >= WELL_FILLED:
        return (
            f"Feasible trajectories typically fill {min(typical[name], 0.99):.0%} or more of each box: the width comes "
            "from the data. A better sensor or tighter bounds would narrow it; more --effort hardly would."
        )
    return (
        f"The feasible trajectories found typically fill {typical[name]:.0%} of the box of {name}: "
        "a higher --effort may narrow it."
    )


def say_result(result: Result, quiet: bool = False, with_events: bool = True) -> None:
    say(*result.notes, *(events(result) if with_events else ()))
    if quiet:
        return
    model, alarms = result.model, len(result.alarms)
    end = span_text(model, result.time[-1])
    if result.method != SET_MEMBERSHIP:
        say(f"{count(len(result), 'row')} to {end} by {result.method}: point estimates, with no guarantee.")
        return
    window = span_text(model, result.horizon_span)
    if result.horizon is None:
        window += " (the whole log)" if len(result) <= DEFAULT_HORIZON_ROWS else f" ({DEFAULT_HORIZON_ROWS} rows)"
    found = [count(len(result), "row"), count(alarms, "alarm") if alarms else "no alarm"]
    if outliers := int(np.count_nonzero(np.asarray(result.status) == "outlier")):
        found.append(count(outliers, "outlier"))
    say(f"{', '.join(found)}. Horizon: {window}. At {end}:")
    for name in result.names:
        unit = (model.states[name].unit or "") if name in model.states else ""
        box = bound_text(result.lower[name][-1], result.upper[name][-1])
        say(f"  {name} in {box} {unit}".rstrip() + f", best {result.best[name][-1]:.4g}")
    if alarms:
        say(
            "An alarm proves that the data contradict the model and its bounds, and the boxes shortly before it can "
            "be wrong. `imhse diagnose` looks for a fault, `imhse fit` for bounds that hold, and --outliers N "
            "allows for stray readings."
        )
    elif hint := width_hint(result):
        say(hint)


def _moment(prediction: Prediction, time: float, upward: bool) -> str:
    """A time rounded the safe way, with its timestamp if the log has them."""
    model, log = prediction.model, prediction.log
    exact = model.step is not None or time in prediction.time  # a row's time is the decimal it prints as
    text = f"{time:.12g}" if exact and len(f"{time:.12g}") < 9 else rounded_text(time, 6, upward)
    text += f" {model.time_unit}"
    if log.timestamps is None:
        return text
    seconds = round(log.origin + time * ticks_per_unit(model, True)) / 1e6
    stamp = np.array([math.ceil(seconds) if upward else math.floor(seconds)], dtype="datetime64[s]")
    return f"{text} ({timestamp_texts(stamp, log.zone)[0]})"


def say_prediction(prediction: Prediction) -> None:
    end = _moment(prediction, prediction.time[-1], upward=False)
    say(f"Predicted for {end}, if the plant keeps to the model and the inputs to the plan:")
    for name in prediction.names:
        say(f"  {name} in {bound_text(prediction.lower[name][-1], prediction.upper[name][-1])}")
    for limit, earliest in prediction.earliest.items():
        if earliest is None:
            say(f"{limit} cannot happen up to {end}.")
            continue
        latest = prediction.latest[limit]
        if latest == prediction.time[0]:
            say(f"{limit} holds already.")
            continue
        first = f"cannot happen before {_moment(prediction, earliest, upward=False)}"
        sure = "" if latest is None else f", and is certain by {_moment(prediction, latest, upward=True)}"
        say(f"{limit} {'may hold already' if earliest <= prediction.time[0] else first}{sure}.")
    say(*prediction.notes)

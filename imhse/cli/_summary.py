"""What the commands say about a result on standard error."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from imhse.cli._options import say
from imhse.estimation import SET_MEMBERSHIP, Result
from imhse.estimation._indices import DEFAULT_HORIZON_ROWS
from imhse.estimation._printing import bound_text
from imhse.logs._align import count

if TYPE_CHECKING:
    from imhse.model import Model

MOST_EVENTS = 10
WELL_FILLED = 0.8


def say_notes(notes: Iterable[str], quiet: bool = False) -> None:
    say(*(note for note in notes if not quiet or note.startswith("Warning")))


def span_text(model: "Model", time: float) -> str:
    return f"{time:.6g} {model.time_unit or ''}".strip()


def events(result: Result, start: int = 0) -> list[str]:
    """Alarms and outliers from a row on."""
    rows = start + np.flatnonzero(np.asarray(result.status[start:]) != "ok")
    lines = [f"{str(result.status[row]).capitalize()}: {result.message[row]}" for row in rows[:MOST_EVENTS]]
    if len(rows) > MOST_EVENTS:
        lines.append(f"... and {len(rows) - MOST_EVENTS} more; see the columns status and message.")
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
            f"Feasible trajectories typically fill {typical[name]:.0%} or more of each box: the width comes from the "
            "data. A better sensor or tighter bounds would narrow it; more --effort hardly would."
        )
    return (
        f"The feasible trajectories found typically fill {typical[name]:.0%} of the box of {name}: "
        "a higher --effort may narrow it."
    )


def say_result(result: Result, quiet: bool = False) -> None:
    say(*result.notes, *events(result))
    if quiet:
        return
    model, alarms = result.model, len(result.alarms)
    end = span_text(model, result.time[-1])
    if result.method != SET_MEMBERSHIP:
        say(f"{count(len(result), 'row')} to {end} by {result.method}: point estimates, with no guarantee.")
        return
    window = span_text(model, result.horizon_span)
    if result.horizon is None:
        window = f"the last {DEFAULT_HORIZON_ROWS} rows ({window})"
    say(
        f"{count(len(result), 'row')}, {count(alarms, 'alarm') if alarms else 'no alarm'}. Horizon: {window}. At {end}:"
    )
    for name in result.names:
        unit = (model.states[name].unit or "") if name in model.states else ""
        box = bound_text(result.lower[name][-1], result.upper[name][-1])
        say(f"  {name} in {box} {unit}".rstrip() + f", best {result.best[name][-1]:.4g}")
    if alarms:
        say(
            "An alarm proves that the data contradict the model and its bounds, and the boxes shortly before it can "
            "be wrong. `imhse diagnose` looks for a fault, and `imhse fit` for bounds that hold."
        )
    elif hint := width_hint(result):
        say(hint)

"""The report of an estimate."""

from functools import partial
from pathlib import Path

import numpy as np

from imhse.estimation import SET_MEMBERSHIP, Result
from imhse.estimation._indices import DEFAULT_HORIZON_ROWS
from imhse.estimation._printing import bound_text
from imhse.logs import Log
from imhse.logs._log import timestamp_texts
from imhse.model import Model
from imhse.report._alternatives import has_members, plot_family, plot_modes
from imhse.report._model_sections import closing_sections, subject
from imhse.report._page import GUARANTEE, MOST_ROWS, Page, Picture, Section, Table, counted, listed, point_text
from imhse.report._series import draw_input, plot_indices, plot_outputs, plot_result
from imhse.report._style import description_of, titled

_BARELY_NARROWED, _WELL_FILLED = 0.5, 0.8
_NO_GUARANTEE = (
    "This method gives a point estimate. Neither it nor its spread is guaranteed, even if the plant keeps to the "
    "bounds below. The default method, set-membership, gives guaranteed ranges."
)


def moment(model: Model, time: float) -> str:
    return f"{time:.8g} {model.time_unit}"


def caption(model: Model, name: str) -> str:
    description = description_of(model, name)
    return f"{name}: {description}" if description else name


def describe_log(model: Model, log: Log) -> str:
    source = f" of {listed(Path(name).name for name in log.files)}" if log.files else ""
    text = f"{counted(len(log), 'row')}{source}, from {moment(model, log.time[0])} to {moment(model, log.time[-1])}"
    if log.timestamps is not None:
        text += " ({} to {})".format(*timestamp_texts(log.timestamps[[0, -1]], log.zone))
    return text + "."


def _headline(result: Result) -> tuple[str, str]:
    rows, alarms = counted(len(result), "row"), result.alarms
    if result.method != SET_MEMBERSHIP:
        return f"Point estimates by {result.method} over {rows}, with no guarantee.", "neutral"
    if len(alarms):
        first = f"{', the first' * (len(alarms) > 1)} at {moment(result.model, alarms[0])}"
        return f"{counted(len(alarms), 'alarm')}{first}: the readings contradict the model and its bounds.", "bad"
    if outliers := int((np.asarray(result.status) == "outlier").sum()):
        return f"No alarm in {rows}, but {counted(outliers, 'row')} proved a reading wrong.", "neutral"
    return f"No alarm in {rows}: no contradiction was found between the readings and the model.", "good"


def _shares(result: Result) -> dict[str, float]:
    """The width of each last box as a share of the stated range."""
    model = result.model
    stated = {name: state.range for name, state in model.states.items()} | model.parameters
    return {
        name: min(1, (result.upper[name][-1] - result.lower[name][-1]) / float(stated[name][1] - stated[name][0]))
        for name in result.names
        if name in stated and stated[name][0] < stated[name][1] and result.method == SET_MEMBERSHIP
    }


def _last_values(result: Result) -> Table:
    shares, rows = _shares(result), []
    for name in result.names:
        box = bound_text(result.lower[name][-1], result.upper[name][-1]) if result.method == SET_MEMBERSHIP else ""
        share = f"{100 * shares[name]:.3g}%" if name in shares else ""
        best = point_text(result.lower[name][-1], result.best[name][-1], result.upper[name][-1])
        rows.append([titled(result.model, name), box, best, share, description_of(result.model, name)])
    header = ["Name", "Guaranteed", "Best point", "Width / range", "Description"]
    return Table(header, rows, f"At the last row, {moment(result.model, result.time[-1])}")


def _width_findings(result: Result) -> list[str]:
    found = []
    if wide := [name for name, share in _shares(result).items() if share > _BARELY_NARROWED]:
        found.append(f"Little is known of {listed(wide)} at the end: over half of the stated range remains.")
    later = {name: fill[len(fill) // 2 :] for name, fill in result.fill.items()}
    fills = {name: np.median(fill[fill >= 0]) for name, fill in later.items() if (fill >= 0).any()}
    if loose := [name for name, fill in fills.items() if fill < _WELL_FILLED]:
        found.append(
            f"A higher --effort may narrow {listed(loose)}: the trajectories found to explain the readings typically "
            f"span as little as {min(fills.values()):.0%} of the guaranteed range."
        )
    elif fills:
        found.append(
            "The widths come from the data, not from the solver: trajectories that explain every reading typically "
            f"span {min(*fills.values(), 0.99):.0%} or more of each. Better sensors or bounds would narrow them."
        )
    return found


def _findings(result: Result) -> Section:
    found = []
    if len(result.alarms):
        found.append(
            "An alarm proves that the plant, a sensor or a stated bound is not as the model says. Estimation restarts "
            "there, and the ranges shortly before it can be wrong. The command imhse diagnose looks for a fault, "
            "and imhse fit for bounds that hold."
        )
    if result.components is not None and result.components[-1] > 1:
        found.append(
            f"At the end the possible states form {result.components[-1]} separate groups; the ranges span them all."
        )
    if result.model.modes and len(result.modes):
        modes = result.modes[-1]
        found.append(f"At the end the mode is {' or '.join(map(repr, modes))}.")
    if has_members(result):
        members, selected = result.extra["members"][-1], result.extra["selected"][-1]
        found.append(
            f"Members left at the end: {len(members)} of {len(result.model.family)}. Selected: {selected or 'none'}."
        )
    return Section("Findings", [*found, *_width_findings(result)], [_last_values(result)])


def _events(result: Result) -> list[Section]:
    rows = np.flatnonzero(np.asarray(result.status) != "ok")
    if not len(rows):
        return []
    shown = rows[:MOST_ROWS]
    stamps = (
        [""] * len(shown) if result.timestamp is None else timestamp_texts(result.timestamp[shown], result.log.zone)
    )
    cells = [[str(result.status[row]), result.message[row], stamp] for row, stamp in zip(shown, stamps, strict=True)]
    more = f"The first {MOST_ROWS} of {len(rows):,}; the table of results has them all" * (len(rows) > MOST_ROWS)
    return [Section("Alarms and outliers", tables=[Table(["Status", "What happened", "Timestamp"], cells, more)])]


def _plots(result: Result) -> list[Section]:
    model = result.model
    boxes = [Picture(caption(model, name), partial(plot_result, result, name)) for name in result.names]
    if model.modes and len(result.modes):
        boxes.append(Picture("Modes", partial(plot_modes, result)))
    if has_members(result):
        boxes.append(Picture("Members of the family", partial(plot_family, result), 3.4))
    outputs = [Picture(caption(model, name), partial(plot_outputs, result, name)) for name in model.outputs]
    inputs = [Picture(caption(model, name), partial(draw_input, result.log, model, name), 1.9) for name in model.inputs]
    sections = [
        Section("Estimates", ["Each time uses the readings up to that time and none later."], pictures=boxes),
        Section("Readings", pictures=outputs),
        Section("Inputs", pictures=inputs),
    ]
    if result.indices and model.states:
        pictures = [
            Picture("Width of each state as a share of its range", partial(plot_indices, result, "amplitude")),
            Picture(
                "Discernibility: 1 is a point, 0 a state left open", partial(plot_indices, result, "discernibility")
            ),
        ]
        sections.append(Section("How much is known", pictures=pictures))
    return [section for section in sections if section.pictures]


def estimate_page(result: Result) -> Page:
    model, guaranteed = result.model, result.method == SET_MEMBERSHIP
    horizon = f"the last {DEFAULT_HORIZON_ROWS} rows" if result.horizon is None else moment(model, result.horizon)
    method = f"Method: {result.method}." + f" Horizon: {horizon}." * (guaranteed or result.horizon is not None)
    about = [f"{describe_log(model, result.log)} {method}"]
    closing = closing_sections(
        model, about, [*result.notes, *result.log.notes], GUARANTEE if guaranteed else _NO_GUARANTEE
    )
    sections = [*_events(result), *_plots(result), *closing]
    return Page("State estimate", subject(model), *_headline(result), _findings(result), sections, result.log.files)

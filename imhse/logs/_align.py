"""Merging tables into a Log: sorted, one row for each instant, inputs held, error bounds applied."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from imhse.errors import LogError
from imhse.logs._bounds import close_open_ends, from_ratio, with_error
from imhse.logs._log import Floats, Log, Table, timestamp_texts
from imhse.logs._options import MAX_STEPS, SECONDS

if TYPE_CHECKING:
    from imhse.model import Model

_ROWS_AT_ONCE = 8192  # keeps temporary arrays in the cache
_LATE_START = 0.01  # of the log's span: instruments that are switched on in turn are not worth a warning
GRID_TOLERANCE = 1e-3  # of a step: times printed with few decimals are still on the grid


def signals_of(model: "Model") -> dict[str, Any]:
    """Inputs, then outputs: the order of `Table.readings`."""
    return {**model.inputs, **model.outputs}


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def ticks_per_unit(model: "Model", stamped: bool) -> int:
    """How many counts of `Table.time` make one unit of the model's time."""
    return SECONDS[model.time_unit] * 1_000_000 if stamped else 1


def time_text(time: float, table: Table) -> str:
    """A value of `Table.time` as the user would write it."""
    if table.stamped:
        return timestamp_texts(np.array([int(time)], dtype="datetime64[us]"), table.zone)[0]
    return f"{time:.10g}"


def align(tables: Sequence[Table], model: "Model", off_grid: str | None = None, after: Log | None = None) -> Log:
    """Merge tables. `after` is the earlier part of the same run: it gives the origin and the inputs in force.

    The result has no rows if some input has no reading.
    """
    first, inputs = tables[0], len(model.inputs)
    notes: list[str] = []
    check_same_clock(tables)
    time = np.concatenate([table.time for table in tables]) if len(tables) > 1 else first.time
    readings = np.concatenate([table.readings for table in tables]) if len(tables) > 1 else first.readings
    if (time[1:, 0] < time[:-1, 0]).any():
        order = np.argsort(time[:, 0], kind="stable")
        time, readings = time[order], readings[order]

    held = None if after is None or after.readings is None else after.readings[-1, :inputs]
    origin = _first_complete_time(time, readings[:, :inputs]) if after is None else after.origin
    if origin is None:
        time, readings, origin = time[:0], readings[:0], 0.0
    ticks = ticks_per_unit(model, first.stamped)
    place = time[:, 0]
    if model.step is not None:
        place, time, readings = _snap(time, readings, origin, ticks, model, off_grid, first, notes)
    if (place[1:] == place[:-1]).any():
        place, time, readings = _merge_repeats(place, time, readings, model, first, notes)
    readings = _hold_inputs(readings, inputs, held)

    if early := int(np.searchsorted(place, origin if model.step is None else 0)):
        note = f"Skipped {count(early, 'row')} before {time_text(origin, first)}, when every input has a first reading."
        late = origin - time[0, 0] > _LATE_START * (time[-1, 0] - time[0, 0])
        if late and any(state.initial != state.range for state in model.states.values()):
            note = f"Warning: {note} The states' initial bounds apply there. To start earlier, give each input sooner."
        notes.append(note)
        place, time, readings = place[early:], time[early:], readings[early:]

    steps = None if model.step is None else place.astype(np.int64)
    stamps = time[:, 0].astype(np.int64) if first.stamped else None
    if steps is not None and model.step is not None:
        exact = from_ratio(steps, model.step, Fraction(0 if first.stamped else repr(origin)))
        elapsed = exact[:, 0] if first.stamped else time[:, 0]
    else:
        exact = time if stamps is None else from_ratio(stamps - int(origin), Fraction(1, ticks))
        elapsed = exact[:, 0]

    input_values, input_bounds = _bounded(readings[:, :inputs], model.inputs, model)
    output_values, output_bounds = _bounded(readings[:, inputs:], model.outputs, model)
    return Log(
        time=np.ascontiguousarray(elapsed),
        time_bounds=np.ascontiguousarray(exact[:, 1:]),
        steps=steps,
        timestamps=None if stamps is None else stamps.astype("datetime64[us]"),
        inputs=input_values,
        input_bounds=input_bounds,
        outputs=output_values,
        output_bounds=output_bounds,
        notes=tuple(notes),
        zone=first.zone,
        origin=origin,
        readings=readings,
        signals={name: signal.error for name, signal in signals_of(model).items()},
    )


def with_limits_for(log: Log, model: "Model") -> Log:
    """Close readings such as <0.05 afresh: their second end holds only for the laws and ranges it came from."""
    assert log.readings is not None
    readings = log.readings[:, len(model.inputs) :]
    if not np.isinf(readings).any():
        return log
    outputs, output_bounds = _bounded(readings, model.outputs, model)
    return replace(log, outputs=outputs, output_bounds=output_bounds)


def _bounded(readings: Floats, signals: Mapping[str, Any], model: "Model") -> tuple[Floats, Floats]:
    """Values, and bounds on the truth."""
    values, bounds = readings[:, :, 0].copy(), np.empty((*readings.shape[:2], 2))
    for start in range(0, len(readings), _ROWS_AT_ONCE):
        for index, (name, signal) in enumerate(signals.items()):
            column = readings[start : start + _ROWS_AT_ONCE, index].copy()
            rows = start + np.flatnonzero(measured := ~np.isnan(column[:, 0]))
            bounds[start : start + _ROWS_AT_ONCE, index] = np.nan
            column = column if len(rows) == len(column) else column[measured]
            if name in model.outputs and np.isinf(column).any():
                close_open_ends(column, model, name)
                values[rows, index] = column[:, 0]
            bounds[rows, index] = with_error(column, signal.error)
    return values, bounds


def check_same_clock(tables: Sequence[Table]) -> None:
    """Refuse tables whose times cannot be compared."""
    first = tables[0]
    for table in tables[1:]:
        if table.stamped != first.stamped:
            stamped, elapsed = (table, first) if table.stamped else (first, table)
            raise LogError(
                f"There are timestamps in {stamped.name} but elapsed times in {elapsed.name}, so they cannot be "
                "merged. Use one kind of time throughout."
            )
        if (table.zone is None) != (first.zone is None):
            zoned, plain = (first, table) if table.zone is None else (table, first)
            raise LogError(
                f"The timestamps in {zoned.name} state their time zone and those in {plain.name} do not. "
                "Give the missing zone with --timezone, such as --timezone Europe/Paris."
            )


def _first_complete_time(time: Floats, inputs: Floats) -> float | None:
    known = ~np.isnan(inputs[:, :, 0])
    if not len(time) or not known.any(axis=0).all():
        return None
    return float(time[known.argmax(axis=0).max(initial=0), 0])


def _snap(
    time: Floats,
    readings: Floats,
    origin: float,
    ticks: int,
    model: "Model",
    off_grid: str | None,
    table: Table,
    notes: list[str],
) -> tuple[Floats, Floats, Floats]:
    """The step of each row. Rows before the origin get negative places and need not be on the grid."""
    assert model.step is not None
    stride = float(model.step * ticks)
    with np.errstate(over="ignore"):
        position = (time[:, 0] - origin) / stride
    grid = f"the model's grid, which has a step of {float(model.step):g} {model.time_unit} from "
    grid += time_text(origin, table)
    if len(time) and position[-1] > MAX_STEPS:
        raise LogError(
            f"The time {time_text(time[-1, 0], table)} is more than {MAX_STEPS:,} steps along {grid}. "
            "Check that time, and the unit of the time column (--time-unit)."
        )
    position = np.maximum(position, -1e300)
    place = np.floor(position + 0.5)
    distance = np.abs(position - place)
    early = position < -GRID_TOLERANCE
    place[early] = np.minimum(position[early], -GRID_TOLERANCE)
    off = (distance > GRID_TOLERANCE) & ~early
    if not off.any():
        return place, time, readings

    which = f"{count(int(off.sum()), 'row')}, from {time_text(time[off.argmax(), 0], table)},"
    if off_grid is None:
        raise LogError(
            f"In {table.name}, {which} {'is' if off.sum() == 1 else 'are'} not on {grid}. Choose --off-grid nearest "
            "to move each reading to the nearest step, or --off-grid skip to leave them out; or write the model with "
            "[rates], which takes any times."
        )
    if off_grid == "skip":
        notes.append(f"Warning: skipped {which} not on {grid}. Input changes in those rows are not seen.")
        return place[~off], time[~off], readings[~off]

    notes.append(
        f"Warning: moved {which} onto {grid}; each step keeps the nearest reading of each signal. "
        "The error bounds must cover what a signal changes in half a step."
    )
    distance[~off] = 0
    group = np.cumsum(np.r_[False, place[1:] != place[:-1]])
    away = np.where(np.isnan(readings[:, :, 0]), np.inf, distance[:, None])
    nearest = np.minimum.reduceat(away, _starts(place))[group] if away.size else away
    readings = np.where((away > nearest)[:, :, None], np.nan, readings)
    time = time.copy()
    time[off] = from_ratio(place[off].astype(np.int64), model.step * ticks, Fraction(repr(origin)))
    return place, time, readings


def _starts(place: Floats) -> NDArray[np.intp]:
    return np.flatnonzero(np.r_[True, place[1:] != place[:-1]])


def _merge_repeats(
    place: Floats, time: Floats, readings: Floats, model: "Model", table: Table, notes: list[str]
) -> tuple[Floats, Floats, Floats]:
    """One row for each instant. The outcome does not depend on the order of the repeats.

    All readings of an output hold, so they intersect. Any of the values of an input may be the one in force, so
    they are joined.
    """
    starts, inputs = _starts(place), len(model.inputs)
    least, most = np.fmin.reduceat(readings, starts), np.fmax.reduceat(readings, starts)
    differ = most[:, :, 0] > least[:, :, 0]
    merged = least.copy()
    merged[:, :, 0][differ] = least[:, :, 0][differ] / 2 + most[:, :, 0][differ] / 2
    merged[:, :inputs, 2] = most[:, :inputs, 2]
    merged[:, inputs:, 1] = most[:, inputs:, 1]
    instants = np.minimum.reduceat(time, starts)
    instants[:, 2] = np.maximum.reduceat(time[:, 2], starts)
    for index, name in enumerate(signals_of(model)):
        if repeats := int(differ[:, index].sum()):
            start = time_text(instants[differ[:, index].argmax(), 0], table)
            outcome = "it may lie anywhere between them" if index < inputs else "all of them must hold"
            notes.append(f"{name} has differing readings at {count(repeats, 'time')}, from {start}: {outcome}.")
    return place[starts], instants, merged


def _hold_inputs(readings: Floats, inputs: int, held: Floats | None) -> Floats:
    blank = np.isnan(readings[:, :inputs, 0])
    if not blank.any():
        return readings
    readings = readings.copy()
    for index in range(inputs):
        latest = np.maximum.accumulate(np.where(blank[:, index], -1, np.arange(len(blank))))
        readings[:, index] = readings[latest, index]
        readings[latest < 0, index] = np.nan if held is None else held[index]
    return readings

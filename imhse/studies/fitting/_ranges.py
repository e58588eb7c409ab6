"""Guaranteed ranges of the unknowns: the set filter narrows a box of them, and boxes are split where that is loose."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from imhse.estimation._dynamics import outward
from imhse.estimation._set_filter import Enclosure, SetFilter
from imhse.expression import compile_tape
from imhse.logs import Log
from imhse.model import Model
from imhse.studies.fitting._closed_form import solved_model
from imhse.studies.fitting._problem import Floats, Problem

CLOSE_ENOUGH = 0.005
"""Of a range's width: a smaller gap to the admissible values found is not worth a split."""
_SETUP_WORK = 3e6
_ROW_WORK = 5e4


class _Pieces(NamedTuple):
    """What the filter proves at one row."""

    names: tuple[str, ...]
    boxes: Floats
    modes: tuple[int, ...]


def with_ranges(model: Model, ranges: Mapping[str, Sequence[float]]) -> Model:
    """The model with these parameters and initial states narrowed, to decimals rounded outward."""
    changes = {}
    for name, (lo, hi) in ranges.items():
        stated = model.states[name].initial if name in model.states else model.parameters[name]
        digits = 4 + min(int(np.log10(max(-lo, hi) / (hi - lo) + 1)) if hi > lo else 12, 12)
        low, high = (
            Fraction(Context(digits, way, Emin=-280).create_decimal_from_float(float(end)))
            for end, way in ((lo, ROUND_FLOOR), (hi, ROUND_CEILING))
        )
        changes[name] = min(max(low, stated[0]), stated[1]), max(min(high, stated[1]), stated[0])
    return model.with_changes(parameters=changes)


def _bare(model: Model) -> dict[str, Any]:
    return {key: value for key, value in model.to_dict().items() if key not in ("family", "report", "simulation")}


def _with_copies(model: Model, states: Sequence[str]) -> tuple[Model, dict[str, str]]:
    """A constant for each of these states, and an output that a first reading of 0 ties to it."""
    spec, mark = _bare(model), "_first"
    while mark in model.to_toml():
        mark += "_"
    copies = {name: name + mark for name in states}
    for name, copy in copies.items():
        spec.setdefault("parameters", {})[copy] = model.states[name].initial
        spec["outputs"][f"{copy}_tie"] = {"value": f"{name} - {copy}", "error": 0}
    return Model.from_dict(spec), copies


def _with_elapsed(log: Log) -> Log:
    """The log with one more input: the time since its first row."""
    bounds = np.nextafter(log.time_bounds - log.time_bounds[0, ::-1], [-np.inf, np.inf]).clip(min=0)
    inputs, input_bounds = np.c_[log.inputs, log.time - log.time[0]], np.hstack([log.input_bounds, bounds[:, None]])
    return replace(log, inputs=inputs, input_bounds=input_bounds)


def _places(model: Model, unknowns: Mapping[str, int], copies: Mapping[str, str]) -> dict[int, int]:
    """For each unknown that is a constant of this model, its index among the filter's names."""
    constants = {name: len(model.states) + i for i, name in enumerate(model.unknown_parameters)}
    return {i: constants[copies.get(name, name)] for name, i in unknowns.items() if copies.get(name, name) in constants}


class Narrower:
    """Runs the set filter over the runs of a problem, and counts its work."""

    def __init__(self, problem: Problem, effort: float) -> None:
        self.problem, self.effort, self.work = problem, effort, 0.0
        self.stated = np.array(outward(unknown.stated for unknown in problem.unknowns)).reshape(-1, 2)
        self.alarm = ""
        """The message of the latest alarm."""
        self.alarm_run = 0
        self.seeds: list[Floats] = []
        """Points in the pieces that the latest pass ended with."""
        self._model = Model.from_dict(_bare(problem.model))

    def narrow(self, box: Floats, initial_states: bool = True, rows: list[_Pieces] | None = None) -> Floats | None:
        """A box around every admissible point of this one, or None if it has none. `rows` collects the enclosures."""
        box = box.copy()
        # A first guard may reset a state before the tie is read, and then the copy is not its initial value.
        reset = {name for jump in self._model.equations.transitions for name in jump.reset}
        for run, log in enumerate(self.problem.logs):
            own = {unknown.name: i for i, unknown in enumerate(self.problem.unknowns) if unknown.run in (None, run)}
            model = with_ranges(self._model, {name: box[i] for name, i in own.items()})
            if solved := solved_model(model):  # from wide ranges a formula narrows far better than integration
                places = _places(solved, own, {})
                if self._follow(solved, _with_elapsed(log), 0, places, box, None) is None:
                    self.alarm_run = run
                    return None
                model = with_ranges(self._model, {name: box[i] for name, i in own.items()})
            tied = [x for x, state in model.states.items() if state.initial[0] < state.initial[1] and x not in reset]
            model, copies = _with_copies(model, tied) if tied and initial_states else (model, {})
            places = _places(model, own, copies)
            last = self._follow(model, log, len(copies), places, box, rows)
            if last is None:
                self.alarm_run = run
                return None
            self.seeds = list(np.tile(box.mean(axis=1), (min(len(last.centres), 16), 1)))
            for seed, centre in zip(self.seeds, last.centres[:: max(len(last.centres) // 16, 1)], strict=False):
                seed[list(places)] = centre[list(places.values())]
        return box

    def _follow(
        self, model: Model, log: Log, ties: int, places: dict[int, int], box: Floats, rows: list[_Pieces] | None
    ) -> Enclosure | None:
        """Narrows `box` in place. A constant lies within its bounds at every row, so they all intersect."""
        follower, ours, theirs = SetFilter(model, effort=self.effort), list(places), list(places.values())
        extra = np.zeros((ties, 2))
        try:
            for index in range(len(log)):
                row = log.row(index)
                row = row._replace(
                    outputs=np.append(row.outputs, extra[:, 0]), output_bounds=np.vstack([row.output_bounds, extra])
                )
                extra = np.full((ties, 2), np.nan)
                found = follower.step(row)
                self.work += _ROW_WORK
                box[ours, 0] = np.maximum(box[ours, 0], found.lower[theirs])
                box[ours, 1] = np.minimum(box[ours, 1], found.upper[theirs])
                if found.status == "alarm" or (box[:, 0] > box[:, 1]).any():
                    self.alarm = found.message.partition(" Estimation restarts")[0]
                    return None
                if rows is not None:
                    rows.append(_Pieces(follower.names, found.boxes, found.modes))
            return found
        finally:
            self.work += follower.work + _SETUP_WORK

    def refine(self, boxes: list[Floats], reached: Floats | None, budget: float) -> list[Floats]:
        """Boxes that hold the same admissible points, with a hull nearer to `reached`. None left is a proof."""
        boxes, end = list(boxes), self.work + budget
        tries = np.zeros((len(self.stated), 2))
        fresh = {id(box) for box in boxes}
        while boxes and len(self.stated) and self.work < end:
            whole = hull(boxes)
            width = np.ptp(whole, axis=1, keepdims=True)
            gaps = np.abs(whole - (whole.mean(axis=1, keepdims=True) if reached is None else reached))
            gaps = np.where(width > 1e-10 * np.abs(whole), gaps / (width + 1e-300), 0)
            if gaps.max() <= CLOSE_ENOUGH:
                break
            urgency = np.where(gaps > CLOSE_ENOUGH, gaps / (1 + tries) ** 2, 0)
            urgency[len(self._model.unknown_parameters) :] /= 2
            axis, side = np.unravel_index(urgency.argmax(), urgency.shape)
            tries[axis, side] += 1
            box = boxes.pop(next(i for i, box in enumerate(boxes) if box[axis, side] == whole[axis, side]))
            if id(box) in fresh and not boxes:  # one more pass over a box that has shrunk much is the cheapest gain
                narrowed = self.narrow(box)
                boxes = [] if narrowed is None else [narrowed]
                fresh = {id(one) for one in boxes if (np.ptp(one, axis=1) < 0.7 * np.ptp(box, axis=1)).any()}
                tries[:] = 0
                continue
            fresh = set()
            cut = (
                np.nan
                if reached is None
                else reached[axis, side] + (2 * side - 1) * 0.6 * CLOSE_ENOUGH * width[axis, 0]
            )
            cut += 0.1 * (whole[axis, side] - cut)
            if box[axis, 0] < cut < box[axis, 1]:
                parts = _split(box, axis, cut)
                boxes.append(parts.pop(1 - side))
            else:
                longest = (np.ptp(box, axis=1) / (width[:, 0] + 1e-300)).argmax()
                parts = _split(box, longest, _middle(*box[longest]))
            boxes += [part for part in map(self.narrow, parts) if part is not None]
            if boxes and abs(hull(boxes)[axis, side] - whole[axis, side]) > 0.3 * gaps[axis, side] * width[axis, 0]:
                tries[axis, side] = 0
        return boxes

    def least_cost(self, box: Floats) -> float:
        """A lower bound on the cost of the admissible trajectories from a box.

        Such a trajectory lies in the filter's pieces at every row, so each residual is at least the distance from
        its reading to the output's range over them.
        """
        rows: list[_Pieces] = []
        if self.narrow(box, initial_states=False, rows=rows) is None:
            return np.inf
        model, at = self._model, self.problem.readings
        constants = {name: box[i] for i, name in enumerate(model.unknown_parameters)}
        constants |= dict(zip(model.disturbances, outward(model.disturbances.values()), strict=True))
        variables = [*model.states, *constants, *model.inputs, "t"]
        tapes = [compile_tape(list(outputs.values()), variables) for outputs in model.equations.outputs]
        logged = (
            np.vstack(pair) for log in self.problem.logs for pair in zip(log.input_bounds, log.time_bounds, strict=True)
        )
        ranges = np.empty((len(rows), len(model.outputs), 2))
        for index, (found, known) in enumerate(zip(rows, logged, strict=True)):
            pieces = np.empty((len(found.boxes), len(variables), 2))
            pieces[:, -len(known) :] = known
            for i, name in enumerate(variables[: -len(known)]):
                pieces[:, i] = found.boxes[:, found.names.index(name)] if name in found.names else constants[name]
            values = np.concatenate([tapes[mode].enclose(pieces) for mode in found.modes])
            ranges[index] = np.c_[np.fmin.reduce(values[..., 0]), np.fmax.reduce(values[..., 1])]
        first_rows = np.cumsum([0, *map(len, self.problem.logs)])
        lo, hi = ranges[first_rows[at.run] + at.row, at.output].T
        distance = np.fmax(np.fmax(lo - at.centre, at.centre - hi) - 1e-15 * np.abs(at.centre), 0) / at.radius
        return float(distance @ distance) * (1 - 1e-9)  # covers the rounding of the sum


def hull(boxes: Sequence[Floats]) -> Floats:
    return np.stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]], axis=1)


def _middle(lo: float, hi: float) -> float:
    return float(np.sqrt(lo * hi) if hi > 10 * lo > 0 else (lo + hi) / 2)


def _split(box: Floats, axis: Any, cut: float) -> list[Floats]:
    below, above = box.copy(), box.copy()
    below[axis, 1] = above[axis, 0] = cut
    return [below, above]

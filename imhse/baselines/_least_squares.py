"""IMHSE as published (Valdés-González 2002): a box around the best fit of each window, which is not the true state."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from imhse._core.search import AT_MOST
from imhse.baselines._arrays import Array, count, within
from imhse.baselines._plant import Track, reading_bounds, window_span, window_starts
from imhse.baselines._window import Unrolled, row_symbols
from imhse.errors import ImhseError
from imhse.expression import compile_tape, constant, symbol
from imhse.logs import Log
from imhse.model import Model, PointModel
from imhse.optimize import Minimum
from imhse.optimize._solve import Options, solve

DEFAULT_ROWS = 20
_DEFAULT_PRECISION = 2e-4  # of each range
_WORK = 4e5  # tape nodes times boxes, for one search
_MOST_STEPS = 2000  # in a window
_MOST_SUBSTEPS = 32  # from one row of an ODE to the next
_MOST_TAPES = 200


@dataclass(frozen=True)
class _Estimate:
    """A box at a row, and a point in it."""

    row: int
    box: Array
    point: Array
    mode: int


def _hull(boxes: Array) -> Array:
    return np.stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)], axis=-1)


class _Windows:
    """Searches and simulates the windows of one log. Their data are fixed variables, so like windows share a tape."""

    def __init__(self, model: Model, log: Log, precision: float | None, max_boxes: int | None) -> None:
        self.model, self.log, self.point, self.max_boxes = model, log, PointModel(model), max_boxes
        self.ranges, self.widths = self.point.ranges, np.diff(self.point.ranges)[:, 0]
        self.precision = (
            _DEFAULT_PRECISION * self.widths + 1e-300 if precision is None else np.full(len(self.widths), precision)
        )
        self.seen = ~np.isnan(log.outputs)
        weights = np.where(self.seen, 1 / reading_bounds(model, log), 0)
        self.data = np.column_stack([log.inputs, log.time, np.nan_to_num(log.outputs), weights])
        self.steps: list[int] = [] if log.steps is None else np.diff(log.steps).tolist()
        self._pace = 0.0
        self._tapes: dict[tuple[Any, ...], Any] = {}
        self._unrolled: dict[tuple[int, bool], Unrolled] = {}

    def plan_step(self, row: int, z: Array, mode: int) -> None:
        """For an ODE, takes enough Runge-Kutta steps after this row for the fastest rate met so far."""
        slopes = self.point.law(z, self.log.time[row], self.log.inputs[row], None, mode, True)[1][0]
        rates = np.linalg.eigvals(np.nan_to_num(slopes[:, : len(slopes)], posinf=0, neginf=0))
        self._pace = max(self._pace, np.abs(rates).max(initial=0))
        self.steps.append(
            min(max(1, math.ceil(self._pace * (self.log.time[row + 1] - self.log.time[row]))), _MOST_SUBSTEPS)
        )

    def _tape(self, kind: str, mode: int, first: int, last: int) -> Any:
        """Its variables are the first state, the data of each row, and for an "extent" a direction and a level."""
        steps, origin = tuple(self.steps[first:last]), (mode, first > 0 or not self.model.equations.transitions)
        if (key := (kind, origin, steps)) in self._tapes:
            return self._tapes[key]
        if sum(steps) > _MOST_STEPS:
            raise ImhseError(
                f"least-squares would unroll {sum(steps)} steps up to time {self.log.time[last]:g}, and takes at most "
                f"{_MOST_STEPS}: use a shorter horizon, a longer step or the method local-mhe"
            )
        if len(self._tapes) > _MOST_TAPES:
            self._tapes, self._unrolled = {}, {}
        unrolled = self._unrolled.setdefault(origin, Unrolled(self.model, *origin))
        variables, squares = list(self.point.names), constant(0)
        for row in range(len(steps) + 1):
            readings, weights = (
                [f"{name}#{part}#{row}" for name in self.model.outputs] for part in ("reading", "weight")
            )
            variables += [*row_symbols(self.model, row), *readings, *weights]
            for output, reading, weight in zip(unrolled.outputs(steps[:row]), readings, weights, strict=True):
                squares += ((output - symbol(reading)) * symbol(weight)) ** 2 / 2
        outputs = unrolled.estimates(steps) if kind == "estimates" else [squares]
        if kind == "extent":
            variables += [*(f"{name}#direction" for name in self.point.names), "#level"]
            outputs = [
                sum(symbol(f"{name}#direction") * symbol(name) for name in self.point.names),
                squares - symbol("#level"),
            ]
        self._tapes[key] = compile_tape(outputs, variables)
        return self._tapes[key]

    def _boxes(self, box: Array, first: int, last: int, *more: Any) -> Array:
        return np.vstack([box, np.concatenate([self.data[first : last + 1].ravel(), *more])[:, None].repeat(2, axis=1)])

    def simulate(self, start: _Estimate, last: int) -> _Estimate:
        """The natural interval extension of the model, as published. The reported names follow the unknowns."""
        tape, boxes = self._tape("estimates", start.mode, start.row, last), self._boxes(start.box, start.row, last)
        n = len(self.ranges)
        box, point = tape.enclose(boxes[None])[0], tape.values(np.append(start.point, boxes[n:, 0])[None])[0]
        if not (box[:, 0] <= box[:, 1]).all() or np.isnan(point).any():  # a law is undefined on the way
            box = np.vstack([self.ranges, np.tile([-np.inf, np.inf], (len(box) - n, 1))])
            point[:n], point[-1] = np.where(np.isnan(point[:n]), start.point, point[:n]), start.mode
        box[:n], point[:n] = box[:n].clip(self.ranges[:, :1], self.ranges[:, 1:]), point[:n].clip(*self.ranges.T)
        return _Estimate(last, box[:-1], point[:-1], round(point[-1]))

    def _solve(self, tape: Any, relations: list[int], boxes: Array, start: Array, **options: Any) -> Minimum:
        budget = self.max_boxes or max(20, int(_WORK / len(tape.nodes)))
        settings = Options(start=np.append(start, boxes[len(start) :, 0]), max_boxes=budget, **options)
        return solve(tape, relations, boxes[:, :, None].repeat(2, axis=2), (), settings)

    def fit(self, space: _Estimate, last: int) -> Minimum:
        boxes = self._boxes(space.box, space.row, last)
        precision = np.append(self.precision, np.ones(len(boxes) - len(self.precision)))
        tape = self._tape("criterion", space.mode, space.row, last)
        return self._solve(tape, [], boxes, space.point.clip(*space.box.T), precision=precision, tol=1e-6, abs_tol=1e-6)

    def extent(self, space: _Estimate, last: int, level: float) -> Array:
        """The hull of the states of the space whose criterion is at most `level`; `space.point` is one of them."""
        tape, ends = self._tape("extent", space.mode, space.row, last), space.box.copy()
        for i, side in np.ndindex(ends.shape):
            sign = 1 - 2 * side
            boxes = self._boxes(ends, space.row, last, sign * np.eye(len(ends))[i], [level])
            found = self._solve(
                tape,
                [AT_MOST],
                boxes,
                space.point,
                tol=0,
                abs_tol=self.precision[i],
                precision=np.full(len(boxes), np.inf),
            )
            ends[i, side] = np.clip(sign * found.fun.lo, *ends[i]) if not found.fun.is_empty else ends[i, side]
        return ends


def _search(windows: _Windows, spaces: list[_Estimate], last: int, level: float) -> tuple[_Estimate, Minimum] | None:
    """The hull of the minimisers and of the level set, over one space for each mode; None if all is undefined."""
    n = len(windows.ranges)
    fits = [(found, found.x, space) for space in spaces if (found := windows.fit(space, last)).x is not None]
    if not fits:
        return None
    best, point, space = min(fits, key=lambda fit: fit[0].fun.hi)
    boxes = [found.boxes[:, :n] for found, _, _ in fits if found.fun.lo <= best.fun.hi]
    boxes += [
        windows.extent(replace(own, point=x[:n]), last, level)[None] for found, x, own in fits if found.fun.hi < level
    ]
    return replace(space, box=_hull(np.concatenate(boxes)), point=point[:n]), best


def least_squares(
    model: Model,
    log: Log,
    *,
    horizon: float | None = None,
    precision: float | None = None,
    tau: float = 0.0,
    alpha: float = 0.3,
    delta: float = 0.1,
    max_boxes: int | None = None,
) -> Track:
    """For each window, enclose the first states that minimise V, half the sum of squares of residual / error bound.

    Args:
        horizon: the length of the window; by default 20 rows back.
        precision: the width to which boxes are bisected; by default 0.02% of each range.
        tau: also keep the states whose V is at most this share of the V of residuals that all sit on their bounds.
        alpha: the weight of the solution against the prediction from the last window. 1 is no smoothing.
        delta: the share of each range by which that prediction is widened, to give the search space. 1 is all of it.
        max_boxes: the work allowed for one search; by default less for a larger model.
    """
    tau, alpha, delta = within("tau", tau, 0), within("alpha", alpha, 0, 1), within("delta", delta, 0, 1)
    precision = None if precision is None else within("precision", precision, 0, strict=True)
    windows = _Windows(model, log, precision, None if max_boxes is None else count("max_boxes", max_boxes, 1))
    ranges, n, point = windows.ranges, len(windows.ranges), windows.point
    start = now = _Estimate(0, point.initial, point.initial.mean(axis=1), model.initial_modes[0])
    rows = []
    for last, first in enumerate(window_starts(log, horizon, DEFAULT_ROWS)):
        if last and log.steps is None:
            windows.plan_step(last - 1, now.point[:n], now.mode)
        ceiling = windows.seen[first : last + 1].sum() / 2
        fallback, predicted = False, None
        if first:
            moved = windows.simulate(start, first)
            start = predicted = replace(moved, box=moved.box[:n], point=moved.point[:n])
            box = (predicted.box + np.outer(delta * windows.widths, [-1, 1])).clip(ranges[:, :1], ranges[:, 1:])
            solution = _search(windows, [replace(predicted, box=box)], last, tau * ceiling)
            # The space holds no solution if nothing in it fits within the error bounds, or the fit leans on its wall.
            fallback = solution is None or solution[1].fun.lo > ceiling
            fallback |= solution is not None and bool(
                ((abs(box.T - solution[0].point) <= windows.precision) & (box != ranges).T).any()
            )
            if fallback := fallback and (len(model.modes) > 1 or bool((box != ranges).any())):
                spaces = [replace(predicted, box=ranges, mode=mode) for mode in range(max(1, len(model.modes)))]
                solution = _search(windows, spaces, last, tau * ceiling)
        else:
            solution = _search(
                windows,
                [replace(start, box=point.initial, mode=mode) for mode in model.initial_modes],
                last,
                tau * ceiling,
            )
        message, fitted, criterion = "no state in the ranges keeps the laws defined over the window", start, math.nan
        if solution is not None:
            start = fitted = solution[0]
            criterion = solution[1].fun.hi
            message = (
                ""
                if solution[1].status == "optimal"
                else "the search ended early, so the fit's box is wider than the precision"
            )
            if predicted is not None:
                start = replace(
                    fitted,
                    box=alpha * fitted.box + (1 - alpha) * predicted.box,
                    point=alpha * fitted.point + (1 - alpha) * predicted.point,
                )
        now = windows.simulate(start, last)
        rows.append((now.point, now.box, fitted.box, criterion, int(fallback), message))

    points, boxes, firsts, criteria, fallbacks, messages = map(np.array, zip(*rows, strict=True))
    names, extra = (*point.names, *model.report), {}
    for i, name in enumerate(names):
        extra[f"{name}_fit_min"], extra[f"{name}_fit_max"] = boxes[:, i].T
    for i, name in enumerate(point.names):
        extra[f"{name}_start_min"], extra[f"{name}_start_max"] = firsts[:, i].T
    amplitudes = np.diff(firsts)[..., 0] / np.where(windows.widths > 0, windows.widths, 1)
    extra |= {"criterion": criteria, "fallback": fallbacks, "fit_discernibility": (1 - amplitudes).prod(axis=1)}
    notes = ["The columns NAME_fit_min and NAME_fit_max bound the smoothed best fit, not the true state."]
    return Track(
        dict(zip(names, points.T, strict=True)),
        extra,
        messages.tolist(),
        window_span(log, horizon, DEFAULT_ROWS),
        notes,
    )

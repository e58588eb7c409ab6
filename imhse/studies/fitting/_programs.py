"""Successive linear programs over the unknowns and the drives of every row, each step checked by simulation."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from imhse.studies.fitting._problem import Candidate, Floats, Track

_RANGE_PRICE = 1e5
_LEAST_FACTOR = 0.995
_LEAST_BLOCKS, _MOST_BLOCKS = 100, 800
_KINKS = np.array([0, 0.1, 0.3, 0.6, 0.995, *2.0 ** np.arange(1, 12), 1e9])
"""A squared residual is drawn as a broken line through these points."""


class _Linear(NamedTuple):
    """A candidate's neighbourhood. The variables are moves, each as a share of its range."""

    lo: Floats
    hi: Floats
    fitted: Any
    states: Any
    links: Any
    """Equations that carry a move from one row to the next."""
    drive_columns: list[NDArray[np.intp]]
    watched: NDArray[np.bool_]
    """The rows at which the state ranges are imposed even where they hold."""


class _Terms(NamedTuple):
    """What an objective adds: variables, and the bounds on rows of `fitted` scaled, plus those variables."""

    cost: Floats
    lo: Floats
    hi: Floats
    rows: Any
    added: Any
    row_lo: Floats
    row_hi: Floats
    move_cost: Floats | float = 0.0


def _state_widths(candidate: Candidate) -> Floats:
    problem = candidate.problem
    return np.ptp(problem.plant.ranges[: len(problem.model.states)], axis=1) + 1e-300


def _block_diagonal(blocks: Floats) -> Any:
    count, height, width = blocks.shape
    k, i, j = np.indices(blocks.shape).reshape(3, -1)
    return sparse.csr_array((blocks.ravel(), (k * height + i, k * width + j)), shape=(count * height, count * width))


def _block_starts(candidate: Candidate, run: int) -> NDArray[np.intp]:
    """The rows at which a move of the drives may change: those with a reading, as far as the work allows."""
    problem, rows = candidate.problem, len(candidate.tracks[run].z)
    read = problem.readings.row[problem.readings.run == run]
    starts = np.union1d(read, np.arange(0, rows, math.ceil(rows / _LEAST_BLOCKS)))
    return starts[:: math.ceil(len(starts) * len(problem.logs) / _MOST_BLOCKS)]


def _within_blocks(track: Track, starts: NDArray[np.intp], scale: Floats) -> Floats:
    """At each row, the derivative of z and the drives by the variables of its block."""
    local, states = scale[:, :, None] * np.eye(scale.shape[1]), track.leg_slope.shape[1]
    lengths = np.diff(starts, append=len(scale))
    for offset in range(1, lengths.max()):
        rows = starts[lengths > offset] + offset
        local[rows, :states] = (track.leg_slope[rows] @ local[rows - 1]).clip(-1e100, 1e100)
    return local


def _linearise(candidate: Candidate, box: Floats, trust: float) -> _Linear:
    """With drives, the states at the start of each block are variables too, which keeps the program sparse."""
    problem, width = candidate.problem, np.ptp(box, axis=1) + 1e-300
    room = [((box - candidate.values[:, None]) / width[:, None]).clip(-trust, trust)]
    varying, size, spans = problem.plant.varying, len(problem.plant.names), _state_widths(candidate)
    if not varying:
        of_y, of_x = (sparse.csr_array(slope * width) for slope in candidate.slopes)
        watched = np.arange(len(candidate.states)) % math.ceil(len(candidate.states) / _MOST_BLOCKS) == 0
        return _Linear(room[0][:, 0], room[0][:, 1], of_y, of_x, sparse.csr_array((0, len(box))), [], watched)
    states, columns, at = len(spans), size + varying, problem.readings
    blocks = [_block_starts(candidate, run) for run in range(len(problem.logs))]
    total = len(box) + sum(map(len, blocks)) * (states + varying)
    used, fitted, moved, links, drive_columns, firsts = len(box), [], [], [], [], []
    for run, (track, starts) in enumerate(zip(candidate.tracks, blocks, strict=True)):
        rows, bounds = len(track.z), problem.drive_bounds[run][:, :varying]
        firsts.append(np.isin(np.arange(rows), starts))
        own = used + np.arange(len(starts) * (states + varying)).reshape(len(starts), -1)
        used += own.size
        own = own[np.cumsum(firsts[-1]) - 1]
        drive_columns.append(own[:, states:])
        widths = np.ptp(bounds, axis=2) + 1e-300
        below = np.where(widths > 1e-290, (bounds[..., 0] - candidate.drives[run][:, :varying]) / widths, np.nan)
        ends = np.stack([np.fmax.reduceat(below, starts), np.fmin.reduceat(below, starts) + 1], axis=2)
        free = np.tile([-np.inf, np.inf], (len(starts), states, 1))
        room.append(np.concatenate([free, np.nan_to_num(ends).clip(-trust, trust)], axis=1).reshape(-1, 2))
        # `points` maps the variables to the change in z and the drives at each row. The parameters come first.
        source = np.hstack([own[:, :states], np.tile(np.arange(size - states), (rows, 1)), own[:, states:]])
        scale = np.hstack([np.tile(np.append(spans, width[: size - states]), (rows, 1)), widths])
        chosen = np.ones(source.size), (np.arange(source.size), source.ravel())
        points = _block_diagonal(_within_blocks(track, starts, scale)) @ sparse.csr_array(chosen, (source.size, total))
        start = np.zeros((columns, len(box)))
        start[:size] = problem.starts[run] * width
        before = sparse.vstack(
            [sparse.hstack([start, sparse.csr_array((columns, total - len(box)))]), points[:-columns]]
        )
        moved.append(points[np.flatnonzero(np.arange(source.size) % columns < states)])
        mismatch = _scaled(moved[-1] - _block_diagonal(track.leg_slope) @ before, 1 / np.tile(spans, rows))
        links.append(mismatch[np.flatnonzero(np.repeat(firsts[-1], states))])
        fitted.append(
            (_block_diagonal(track.output_slope) @ points)[(at.row * track.y.shape[1] + at.output)[at.run == run]]
        )
    lo, hi = np.concatenate(room).T
    of_y, of_x, equations = map(sparse.vstack, (fitted, moved, links))
    return _Linear(lo, hi, of_y, of_x, equations, drive_columns, np.concatenate(firsts))


def _scaled(matrix: Any, factors: Floats) -> Any:
    return sparse.csr_array(matrix.multiply(factors[:, None]))


def _solve(candidate: Candidate, box: Floats, linear: _Linear, terms: _Terms) -> tuple[Candidate, float] | None:
    """The moved candidate and the size of the move. A last variable lets the states leave their ranges, at a price."""
    problem, rows = candidate.problem, len(candidate.states)
    spans = np.tile(_state_widths(candidate), rows)
    room = (np.tile(problem.plant.ranges[: candidate.states.shape[1]].T, rows) - candidate.states.ravel()) / spans
    states = _scaled(linear.states, 1 / spans)
    reach = abs(states) @ np.minimum(np.maximum(-linear.lo, linear.hi), 1)
    reach *= np.repeat(linear.watched, candidate.states.shape[1])
    near = [np.flatnonzero(reach > -room[0]), np.flatnonzero(reach > room[1])]
    limits = sparse.vstack([-states[near[0]], states[near[1]]])
    ceilings = np.concatenate([-room[0, near[0]], room[1, near[1]]]) - (0 if candidate.in_ranges else 1e-9)
    matrix = sparse.bmat(
        [
            [terms.rows, terms.added, None],
            [linear.links, None, None],
            [limits, None, sparse.csr_array(-np.ones((len(ceilings), 1)))],
        ],
        format="csr",
    )
    zero = np.zeros(linear.links.shape[0])
    found = milp(
        np.concatenate([terms.move_cost + np.zeros(len(linear.lo)), terms.cost, [_RANGE_PRICE]]),
        constraints=LinearConstraint(
            matrix,
            np.concatenate([terms.row_lo, zero, ceilings - np.inf]),
            np.concatenate([terms.row_hi, zero, ceilings]),
        ),
        bounds=Bounds(np.concatenate([linear.lo, terms.lo, [0]]), np.concatenate([linear.hi, terms.hi, [np.inf]])),
    )
    if found.x is None:
        return None
    drives, varying = [path.copy() for path in candidate.drives], problem.plant.varying
    for path, bounds, columns in zip(drives, problem.drive_bounds, linear.drive_columns, strict=False):
        lo, hi = bounds[:, :varying].transpose(2, 0, 1)
        path[:, :varying] = (path[:, :varying] + found.x[columns] * (hi - lo)).clip(lo, hi)
    values = (candidate.values + found.x[: len(box)] * np.ptp(box, axis=1)).clip(*box.T)
    step = np.abs(found.x[: len(linear.lo)][np.isfinite(linear.lo)]).max(initial=0)
    return replace(candidate, values=values, drives=drives), float(step)


def _iterate(
    start: Candidate,
    box: Floats,
    terms: Callable[[Candidate, _Linear], _Terms],
    merit: Callable[[Candidate], float],
    steps: int,
) -> list[Candidate]:
    """The candidates that each did better than the last, within a region of trust."""

    def penalised(candidate: Candidate) -> float:
        return np.inf if candidate.excess == np.inf else merit(candidate) + _RANGE_PRICE * candidate.excess

    path, trust = [start], 1.0
    if start.excess == np.inf or not (len(box) or start.problem.plant.varying):
        return path
    for _ in range(start.affordable(steps)):
        linear = _linearise(path[-1], box, trust)
        trial, step = _solve(path[-1], box, linear, terms(path[-1], linear)) or (path[-1], trust)
        gain = penalised(path[-1]) - penalised(trial)
        if gain < 0 and trial.excess < np.inf:  # along a curved valley a step needs a second one, back to its floor
            linear = _linearise(trial, box, 0.3 * step)
            trial = (_solve(trial, box, linear, terms(trial, linear)) or (trial,))[0]
            gain = penalised(path[-1]) - penalised(trial)
        if gain > 0:
            path.append(trial)
        if step < 1e-9 or (abs(gain) < 1e-4 and trial is not path[-1 - (gain > 0)] and path[-1].in_ranges):
            break
        trust = min(2 * step, 1) if gain > 0 else step / 4
    return path


def least_growth(start: Candidate, box: Floats, weights: Floats | None = None) -> Candidate:
    """The candidate for which the error bounds grow least.

    That is the largest factor, or with `weights` the weighted sum of the factors' logarithms, which tends to put all
    the growth on few outputs.
    """
    at = start.problem.readings
    group, price = (0 * at.output, np.ones(1)) if weights is None else (at.output, weights)

    def factors(candidate: Candidate) -> Floats:
        return np.maximum(candidate.factors.max(keepdims=True) if weights is None else candidate.factors, _LEAST_FACTOR)

    def terms(candidate: Candidate, linear: _Linear) -> _Terms:
        rows = _scaled(linear.fitted, 1 / at.stretch)
        member = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), shape=(len(group), len(price)))
        above = np.concatenate([at.hi - candidate.fitted, candidate.fitted - at.lo]) / np.tile(at.stretch, 2) - 1
        least = np.full(len(price), _LEAST_FACTOR)
        both = sparse.vstack([rows, -rows]), sparse.vstack([-member, -member])
        return _Terms(price / factors(candidate), least, least + np.inf, *both, np.full(len(above), -np.inf), above)

    return _iterate(start, box, terms, lambda candidate: float(price @ np.log(factors(candidate))), 30)[-1]


def least_cost(start: Candidate, box: Floats) -> Candidate:
    """Least squares over the drives too. From an admissible start the result is admissible."""
    at, bound = start.problem.readings, start.admissible
    kinks = np.append(_KINKS[:5], 1e9) if bound else _KINKS
    slopes, count = np.minimum(kinks[1:] + kinks[:-1], 1e4), len(at.lo)
    scale = max(start.cost, 1) if bound else max(start.cost, count)

    def terms(candidate: Candidate, linear: _Linear) -> _Terms:
        pieces = sparse.kron(sparse.eye(count), [np.repeat([1.0, -1.0], len(slopes))])
        cost, lengths = np.tile(slopes, 2 * count), np.tile(np.diff(kinks), 2 * count)
        target = -candidate.residuals
        return _Terms(
            cost / np.sqrt(scale), 0 * cost, lengths, _scaled(linear.fitted, 1 / at.radius), pieces, target, target
        )

    def merit(candidate: Candidate) -> float:
        return candidate.cost / scale + bound * max(candidate.factors.max() - 1, 0)

    path = _iterate(start, box, terms, merit, 8)
    if bound and not path[-1].admissible:
        path.append(least_growth(path[-1], box))
    return min(
        itertools.filterfalse(lambda one: bound and not one.admissible, path),
        key=lambda one: (not one.in_ranges, one.cost),
    )


def furthest(start: Candidate, box: Floats, direction: Floats) -> Candidate:
    """An admissible candidate that lies as far against `direction` as a few steps get, from an admissible start."""
    at, width = start.problem.readings, np.ptp(box, axis=1) + 1e-300

    def terms(candidate: Candidate, linear: _Linear) -> _Terms:
        rows, one = _scaled(linear.fitted, 1 / at.stretch), sparse.csr_array(-np.ones((2 * len(at.lo), 1)))
        above = np.concatenate([at.hi - candidate.fitted, candidate.fitted - at.lo]) / np.tile(at.stretch, 2) - 0.005
        move_cost = np.append(direction, np.zeros(len(linear.lo) - len(box)))
        bounds = np.array([[10.0], [0], [np.inf]])
        return _Terms(
            bounds[0], bounds[1], bounds[2], sparse.vstack([rows, -rows]), one, above - np.inf, above, move_cost
        )

    def merit(candidate: Candidate) -> float:
        return float(direction @ (candidate.values / width)) + max(candidate.factors.max() - 1, 0)

    return next(candidate for candidate in reversed(_iterate(start, box, terms, merit, 4)) if candidate.admissible)

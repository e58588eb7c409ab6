"""Branch and bound over cells of the unknowns, for a model whose trajectory they decide.

The readings are linear over a cell but for an error that falls with the square of its width. So a small cell
contracts by itself, and a large one is halved.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from imhse._core.fitting import Sweeper
from imhse.studies.fitting._cells import Cell, Cuts, Linear, rounding
from imhse.studies.fitting._problem import Floats, Problem
from imhse.studies.fitting._ranges import CLOSE_ENOUGH

_OVERHEAD = 7e5
"""The work of a cell outside the compiled code."""
_WORTH_ANOTHER_ROUND = 0.45
"""A cell that contracts to this share of its volume is not halved."""
_WORTH_TURNING = 0.7


class Incumbent(NamedTuple):
    """What a search for the least cost has to beat, and how it hands in a point that may."""

    level: Callable[[], float]
    offer: Callable[[Floats], object]


class Branching:
    """`cells` hold every admissible value of the unknowns. None left is a proof that there is none."""

    def __init__(self, problem: Problem, sweeper: Sweeper, stated: Floats, boxes: list[Floats]) -> None:
        self._readings, self._sweeper, self._visits = problem.readings, sweeper, 0
        self._bounds = np.c_[problem.readings.lo, problem.readings.hi]
        self._widths = np.ptp(boxes[0] if boxes else stated, axis=1) + 1e-300
        self.cells = [Cell.of_box(box) for box in boxes]

    @property
    def _work(self) -> float:
        return self._sweeper.work + self._visits * _OVERHEAD

    @property
    def boxes(self) -> list[Floats]:
        return [cell.box for cell in self.cells]

    def narrow(self, reached: Floats, admissible: Callable[[Floats], bool], budget: float) -> Floats:
        """Works on the cells that reach furthest beyond the admissible values found. Returns the hull of those."""
        end, cells = self._work + budget, dict(enumerate(self.cells))
        faces: list[list[tuple[float, int]]] = [[] for _ in range(reached.size)]
        sign, numbers = np.tile([1, -1], len(reached)), itertools.count(len(cells))
        inner, turns, unit = reached.ravel() * sign, np.ones(reached.size), np.eye(len(reached))

        def enter(number: int, cell: Cell) -> None:
            cells[number] = cell
            for heap, value in zip(faces, (cell.box.ravel() * sign).tolist(), strict=True):
                heapq.heappush(heap, (value, number))

        for number, cell in list(cells.items()):
            enter(number, cell)
        while cells and self._work < end:
            for heap in faces:
                while heap[0][1] not in cells:
                    heapq.heappop(heap)
            outer = np.array([heap[0][0] for heap in faces])
            width = np.repeat(-outer[1::2] - outer[::2], 2)
            gaps = np.where(width > 1e-10 * np.abs(outer), (inner - outer) / (width + 1e-300), 0)
            if gaps.max() <= CLOSE_ENOUGH:
                break
            face = int(np.where(gaps > CLOSE_ENOUGH, np.sqrt(gaps.clip(0)) / turns, 0).argmax())
            turns[face] += 1
            cell = cells.pop(faces[face][0][1])
            if not (swept := self._sweep(cell, self._bounds)):
                continue
            toward = sign[face] * cell.axes[face // 2]
            x = self._well_inside(cell, swept[0], self._bounds, 1e-3 * np.abs(toward).max() * unit, toward)
            if x is not None and (np.repeat(point := cell.point(x), 2) * sign < inner).any() and admissible(point):
                inner = np.minimum(inner, np.repeat(point, 2) * sign)
            for part in self._divide(cell, cell.own_cuts.joined(swept[0].within(self._bounds)), swept[1]):
                enter(next(numbers), part)
        self.cells = list(cells.values())
        return (inner * sign).reshape(-1, 2)

    def seek(self, found: Callable[[Floats], bool], budget: float) -> None:
        """Works on the cells that fit best until `found` accepts a point, or none is left."""
        end, numbers, at = self._work + budget, itertools.count(), self._readings
        heap = [(0.0, next(numbers), cell) for cell in self.cells]
        while heap and self._work < end:
            cell = heap[0][2]
            if not (swept := self._sweep(cell, self._bounds)):
                heapq.heappop(heap)
                continue
            cuts, squares = (
                cell.own_cuts.joined(swept[0].within(self._bounds)),
                _Squares(swept[0], at.centre, at.radius),
            )
            x = self._well_inside(cell, swept[0], self._bounds, squares.hessian, squares.gradient)
            if x is not None and found(cell.point(x)):
                break
            heapq.heappop(heap)
            for part in self._divide(cell, cuts, swept[1]):  # depth first, where the sweep got furthest
                heapq.heappush(heap, (-float((swept[0].error < at.radius).sum()), next(numbers), part))
        self.cells = [cell for _, _, cell in heap]

    def least_cost(self, incumbent: Incumbent, budget: float, box: Floats | None = None) -> float:
        """A lower bound on the cost of the admissible trajectories, or with `box` of all those that start in it."""
        end, numbers, at = self._work + budget, itertools.count(), self._readings
        heap = [(0.0, next(numbers), cell) for cell in (self.cells if box is None else [Cell.of_box(box)])]
        level = math.inf
        while heap and heap[0][0] < (level := min(level, incumbent.level())) and self._work < end:
            least, _, cell = heapq.heappop(heap)
            # No residual of a fit that costs less than the level exceeds its root.
            reach = at.radius * math.sqrt(max(level, 0)) * (1 + 1e-12) + rounding(1, np.abs(at.centre))
            bounds = self._bounds if box is None else np.c_[at.centre - reach, at.centre + reach]
            if not (swept := self._sweep(cell, bounds)):
                continue
            cuts = cell.own_cuts.joined(swept[0].within(bounds))
            squares = _Squares(swept[0], at.centre, at.radius)
            x = self._sweeper.nearest(*cuts, squares.hessian, squares.gradient)
            if x is not None:
                slope, constant = squares.tangents(x[None])
                lowest = self._sweeper.minima(*cuts, slope)
                if lowest is None:
                    continue
                least = max(least, float(np.nextafter(lowest[0] + constant[0], -np.inf)))
                if least >= level:
                    continue
                if squares.promises(x, level):
                    inside = self._well_inside(cell, swept[0], bounds, squares.hessian, squares.gradient)
                    incumbent.offer(cell.point(x if inside is None else inside))
                if level < math.inf:
                    cuts = cuts.joined(squares.below(level, x, least))
            for part in self._divide(cell, cuts, swept[1]):
                heapq.heappush(heap, (least, next(numbers), part))
        # What was dropped costs at least the level of its time, and the level only falls.
        return min(heap[0][0] if heap else math.inf, level)

    def _well_inside(
        self, cell: Cell, fitted: Linear, bounds: Floats, hessian: Floats, gradient: Floats
    ) -> Floats | None:
        """Where a quadratic is least among the x that meet the readings whatever the errors."""
        margin = fitted.error + 1e-9 * self._readings.radius
        if not (2 * margin < np.ptp(bounds, axis=1)).all():
            return None
        cuts = cell.own_cuts.joined(Cuts(fitted.slope, bounds - fitted.offset[:, None] + margin[:, None] * [1, -1]))
        return self._sweeper.nearest(*cuts, hessian, gradient)

    def _sweep(self, cell: Cell, bounds: Floats) -> tuple[Linear, Floats] | None:
        self._visits += 1
        found = self._sweeper.sweep(*cell, bounds)
        return found and (Linear(*found[:3]), found[3])

    def _divide(self, cell: Cell, cuts: Cuts, curvature: Floats) -> list[Cell]:
        """Cells that hold the part of this one that meets the cuts."""
        count = len(cell.box)
        size = np.abs(cuts.rows).sum(axis=1, keepdims=True)
        room = np.ptp(cuts.ranges.clip(-size, size), axis=1, keepdims=True) + 1e-9 * size + 1e-300
        binding = (cuts.rows / room)[room[:, 0] < 2 * size[:, 0]]
        turn = np.linalg.eigh(binding.T @ binding)[1].T
        directions = np.concatenate([np.eye(count), turn, cell.axes])
        least = self._sweeper.minima(*cuts, np.concatenate([directions, -directions]))
        if least is None:
            return []
        size = np.abs(directions).sum(axis=1, keepdims=True)
        bounds = np.maximum(least.reshape(2, -1).T, -size - rounding(count, size)) * [1, -1]
        straight, _, reach = bounds.reshape(3, count, 2)
        narrowed = cell.with_reach(reach) if (bounds[:, 0] <= bounds[:, 1]).all() else None
        if narrowed is None:
            return []
        left = np.ptp(straight, axis=1) / 2
        chosen, shrinkage = _tightest_slabs(directions[: 2 * count], np.ptp(bounds[: 2 * count], axis=1) / 2)
        if shrinkage < _WORTH_TURNING:
            return [narrowed.part(bounds[chosen], directions[chosen])]
        part = narrowed.part(straight)
        if left.prod() < _WORTH_ANOTHER_ROUND:
            return [part]
        # Over a wide cell the errors saturate, and no halving shows a gain: then the longest axis goes first.
        length = np.abs(cell.axes / self._widths[:, None]).max(axis=0)
        return part.halves(int(((curvature / (curvature.max() + 1e-300) + 0.2 * length) * left).argmax()))


def _tightest_slabs(directions: Floats, widths: Floats) -> tuple[NDArray[np.intp], float]:
    """The slabs that enclose the least volume, by exchange from the first ones, and what share of theirs that is."""
    chosen, share = np.arange(directions.shape[1]), 1.0
    slabs = directions / (widths[:, None] + 1e-9)
    slabs /= slabs[chosen, chosen]  # in terms of the chosen ones
    for _ in chosen:
        entering, leaving = divmod(int(np.abs(slabs).argmax()), len(chosen))
        pivot = slabs[entering].copy()
        if abs(pivot[leaving]) < 1 / _WORTH_TURNING:
            break
        share, chosen[leaving] = share / abs(pivot[leaving]), entering
        column = slabs[:, leaving] / pivot[leaving]
        slabs -= column[:, None] * pivot
        slabs[:, leaving] = column
    return chosen, share


class _Squares:
    """The cost over a cell, from the readings that have an enclosure."""

    def __init__(self, fitted: Linear, centre: Floats, radius: Floats) -> None:
        with np.errstate(all="ignore"):
            offset, slope = (fitted.offset - centre) / radius, fitted.slope / radius[:, None]
            size = np.abs(offset) + np.abs(slope).sum(axis=1) + fitted.error / radius
            error = fitted.error / radius + rounding(2, size) + 2.0**-52 * np.abs(centre) / radius
        known = size < 1e100
        self._complete = bool(known.all())
        self._offset, self._slope, self._error, self._size = offset[known], slope[known], error[known], size[known]
        weighted = self._slope.T / (1 + self._error**2)
        self.hessian, self.gradient = weighted @ self._slope, weighted @ self._offset
        self.hessian += np.diag(1e-10 * self.hessian.diagonal() + 1e-12)

    def promises(self, x: Floats, level: float) -> bool:
        residuals = self._offset + self._slope @ x
        return self._complete and residuals @ residuals < level

    def tangents(self, points: Floats) -> tuple[Floats, Floats]:
        """A slope and a constant for each point, with cost >= slope @ x + constant throughout the cell.

        For any numbers m, each squared residual r**2 is at least 2 m r - m**2.
        """
        residuals = self._offset + points @ self._slope.T
        m = residuals - residuals.clip(-self._error, self._error)
        squares = (m * m).sum(axis=1)
        constant = 2 * (m @ self._offset - np.abs(m) @ self._error) - squares
        return 2 * m @ self._slope, constant - rounding(m.shape[1] + 2, 4 * np.abs(m) @ self._size + squares)

    def below(self, level: float, x: Floats, least: float) -> Cuts:
        """What follows for a cost below the level: tangents around the ellipsoid about its minimiser x."""
        curvatures, directions = np.linalg.eigh(self.hessian)
        steps = (directions * np.sqrt((level - least) / curvatures.clip(1e-12)).clip(max=2)).T
        slopes, constants = self.tangents(np.concatenate([x[None], x + steps, x - steps]))
        return Cuts(slopes, np.c_[np.full(len(slopes), -np.inf), np.nextafter(level - constants, np.inf)])

"""Cells of the unknowns, and the readings as linear functions over them. Every rounding here is enclosed."""

from typing import NamedTuple

import numpy as np

from imhse._core.fitting import Sweeper
from imhse.estimation._dynamics import compile_dynamics, copies_of_a_mode, outward
from imhse.logs import Log
from imhse.model import Model
from imhse.studies.fitting._problem import Floats, Problem

_MOST_MOMENTS = 200_000


def rounding(terms: int, size: Floats | float) -> Floats:
    """More than a sum of this many products can err by, if their absolute values sum to `size`."""
    return (terms + 4) * 2.0**-52 * np.asarray(size) + 1e-300


class Cuts(NamedTuple):
    """The conditions ranges[:, 0] <= rows @ x <= ranges[:, 1]."""

    rows: Floats
    ranges: Floats

    def joined(self, other: "Cuts") -> "Cuts":
        return Cuts(np.concatenate([self.rows, other.rows]), np.concatenate([self.ranges, other.ranges]))


class Linear(NamedTuple):
    """Values that lie within `error` of offset + slope @ x."""

    offset: Floats
    slope: Floats
    error: Floats

    def within(self, bounds: Floats) -> Cuts:
        """What follows for x if the values lie within these bounds."""
        slack = self.error[:, None] + rounding(3, np.abs(bounds) + (np.abs(self.offset) + self.error)[:, None])
        return Cuts(self.slope, bounds - self.offset[:, None] + slack * [-1, 1])


class Cell(NamedTuple):
    """The points of `box` that lie within `fuzz` of centre + axes @ x, for some x in the unit box."""

    box: Floats
    centre: Floats
    axes: Floats
    fuzz: Floats

    @classmethod
    def of_box(cls, box: Floats) -> "Cell":
        return cls(box, box.mean(axis=1), np.diag(np.ptp(box, axis=1) / 2), rounding(2, np.abs(box).max(axis=1)))

    @property
    def own_cuts(self) -> Cuts:
        return Linear(self.centre, self.axes, self.fuzz).within(self.box)

    def point(self, x: Floats) -> Floats:
        return (self.centre + self.axes @ x).clip(*self.box.T)

    def with_reach(self, reach: Floats) -> "Cell | None":
        """The part in which axes @ x lies in `reach`; None if there is none."""
        slack = self.fuzz[:, None] + rounding(3, np.abs(reach) + (np.abs(self.centre) + self.fuzz)[:, None])
        lo, hi = (self.centre[:, None] + reach + slack * [-1, 1]).T
        box = np.stack([np.maximum(lo, self.box[:, 0]), np.minimum(hi, self.box[:, 1])], axis=1)
        return self._replace(box=box) if (box[:, 0] <= box[:, 1]).all() else None

    def part(self, bounds: Floats, turn: Floats | None = None) -> "Cell":
        """A cell around the part in which turn @ x lies in `bounds`.

        For any two matrices, x = back @ (turn @ x) + (I - back @ turn) @ x, and the last term goes to the fuzz.
        """
        count, middle = len(bounds), bounds.mean(axis=1)
        half = np.abs(bounds - middle[:, None]).max(axis=1) * (1 + 1e-15)
        axes, size, fuzz = self.axes, np.abs(self.axes), self.fuzz
        if turn is not None:
            back = np.linalg.inv(turn)
            stray = np.abs(np.eye(count) - back @ turn) + rounding(count, 1 + np.abs(back) @ np.abs(turn))
            axes, size, fuzz = axes @ back, size @ np.abs(back), fuzz + size @ stray.sum(axis=1)
        fuzz = fuzz + rounding(2 * count, size @ (np.abs(middle) + half)) + rounding(0, np.abs(self.centre))
        return Cell(self.box, self.centre + axes @ middle, axes * half, fuzz + rounding(2 * count, fuzz))

    def halves(self, axis: int) -> list["Cell"]:
        """A positive range of several decades is halved by its logarithm."""
        parts, cut, moved = [], 0.0, np.flatnonzero(self.axes[:, axis])
        if len(moved) == 1 and (hi := self.box[moved[0], 1]) > 10 * (lo := self.box[moved[0], 0]) > 0:
            cut = float(((np.sqrt(lo * hi) - self.centre[moved[0]]) / self.axes[moved[0], axis]).clip(-0.98, 0.98))
        for ends in ((-1, cut), (cut, 1)):
            bounds = np.tile([-1.0, 1.0], (len(self.box), 1))
            bounds[axis] = ends
            part = self.part(bounds)
            size = np.abs(part.axes).sum(axis=1)
            parts.append(part.with_reach((size + rounding(len(size), size))[:, None] * [-1, 1]))
        return [part for part in parts if part is not None]


def make_sweeper(problem: Problem) -> Sweeper | None:
    """None where the unknowns do not decide the trajectory, or the runs are too long."""
    model, at = problem.model, problem.readings
    steps = [np.r_[1, own[1:]] for own in problem.steps]
    if problem.plant.varying or len(model.initial_modes) > 1 or not problem.unknowns:
        return None
    if sum(int(own.sum()) for own in steps) > _MOST_MOMENTS:
        return None
    parts = [_moments(model, log, own) for log, own in zip(problem.logs, steps, strict=True)]
    run = np.concatenate([np.full(len(time), i) for i, (time, _) in enumerate(parts)])
    moment_of_row = np.cumsum(np.concatenate(steps)) - 1
    first_rows = np.cumsum([0, *map(len, problem.logs)])
    cell = np.full((len(run), len(model.outputs)), -1)
    cell[moment_of_row[first_rows[at.run] + at.row], at.output] = np.arange(len(at.run))

    parameters = [model.parameters[name] for name in model.unknown_parameters]
    ranges = outward([*(state.range for state in model.states.values()), *parameters])
    initial = outward([*(state.initial for state in model.states.values()), *parameters])
    source = [np.where(start.any(axis=1), start.argmax(axis=1), -1).tolist() for start in problem.starts]
    if model.modes:
        copies = copies_of_a_mode(model)
        ranges.append((0, len(model.modes) * copies - 1))
        initial.append((model.initial_modes[0] * copies,) * 2)
        source = [[*own, -1] for own in source]
    time, inputs = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return Sweeper(compile_dynamics(model), len(problem.unknowns), run, time, inputs, cell, source, initial, ranges)


def _moments(model: Model, log: Log, steps: Floats) -> tuple[Floats, Floats]:
    """The times and inputs of the rows, and of a discrete model's steps between them."""
    row = np.repeat(np.arange(len(log)), np.r_[steps[1:], 1])
    since = (np.arange(len(row)) - np.searchsorted(row, row))[:, None] * float(model.step or 0)
    time = log.time_bounds[row]
    return time + since + (since > 0) * rounding(1, np.abs(time) + since) * [-1, 1], log.input_bounds[row]

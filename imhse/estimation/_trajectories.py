"""The floating-point companion of the set filter: the best point, and how much of each box the data accounts for."""

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from imhse._core.trajectories import Plant, Pool
from imhse.estimation._set_filter import DEFAULT_HORIZON_ROWS, Enclosure
from imhse.expression import compile_tape, free_names, symbol
from imhse.logs import Row
from imhse.model import Model

Array = NDArray[np.float64]

# The work for a row, in units of two or three nanoseconds: for two unknowns in discrete time, and at most.
_LEAST_ALLOWANCE, _MOST_ALLOWANCE = 100_000, 900_000


class Fit(NamedTuple):
    """One value for each state, unknown parameter and reported name. None of it is guaranteed."""

    best: Array
    reached_lower: Array  # the hull of some admissible trajectories; NaN if none is known
    reached_upper: Array


class CompiledPlant:
    """A model compiled for simulation. Its drives are the disturbances, the inputs with an error, the exact inputs."""

    def __init__(self, model: Model) -> None:
        exact = [not (given.error.absolute or given.error.relative) for given in model.inputs.values()]
        self._order = np.argsort(exact, kind="stable")
        self._disturbances = np.array(list(model.disturbances.values()), float).reshape(-1, 2)
        drives = [*model.disturbances, *(list(model.inputs)[i] for i in self._order)]
        self.varying = len(drives) - sum(exact)
        self.names = (*model.states, *model.unknown_parameters)
        unknown = [model.parameters[name] for name in model.unknown_parameters]
        self.ranges = np.array([state.range for state in model.states.values()] + unknown, float).reshape(-1, 2)
        self.initial = np.array([state.initial for state in model.states.values()] + unknown, float).reshape(-1, 2)

        equations, variables = model.equations, [*self.names, *drives, "t"]
        observed = [[*y.values(), *r.values()] for y, r in zip(equations.outputs, equations.reports, strict=True)]
        instant = [value for values in observed for value in values] + [jump.guard for jump in equations.transitions]
        self.observes_drives = not free_names(instant).isdisjoint(drives[: self.varying])
        transitions = [
            (
                jump.source,
                jump.target,
                compile_tape([jump.guard], variables),
                compile_tape([jump.reset.get(name, symbol(name)) for name in model.states], variables),
            )
            for jump in equations.transitions
        ]
        self.core = Plant(
            [compile_tape([laws[name] for name in model.states], variables) for laws in equations.laws],
            [compile_tape(values, variables) for values in observed],
            transitions,
            self.ranges,
            len(model.states),
            len(drives),
            self.varying,
            len(model.outputs),
            model.step is None,
        )

    def drive_bounds(self, input_bounds: Array) -> Array:
        """[drives, 2] from one row's [inputs, 2]."""
        if not len(self._order):
            return self._disturbances
        return np.concatenate([self._disturbances, input_bounds[self._order]])


class Trajectories:
    """Follows a log with a few admissible trajectories: the least-squares fit, and one near each face of the box.

    A `horizon` of None means the set filter's default number of rows. The work for a row is bounded, and counted.
    """

    def __init__(self, model: Model, horizon: float | None = None, effort: float = 1.0, outliers: int = 0) -> None:
        self._plant = plant = CompiledPlant(model)
        unknowns = max(2, len(plant.names) + plant.varying + len(model.report))
        hardness = (unknowns / 2) ** 2 * (2 if plant.varying else 1) * (4 if model.step is None else 1)
        self._pool = Pool(
            plant.core,
            plant.initial,
            bytes(mode in model.initial_modes for mode in range(len(model.equations.laws))),
            plant.observes_drives,
            DEFAULT_HORIZON_ROWS - 1 if horizon is None else horizon,
            horizon is None,
            outliers,
            effort * min(_LEAST_ALLOWANCE * hardness, _MOST_ALLOWANCE),
        )

    def copy(self) -> "Trajectories":
        """An independent snapshot."""
        twin = copy.copy(self)
        twin._pool = copy.copy(self._pool)
        return twin

    def step(self, row: Row, enclosure: Enclosure) -> Fit:
        """Takes in the next row, with what the set filter made of it."""
        rows = self._pool.step(
            row.time,
            row.step or 0,
            self._plant.drive_bounds(row.input_bounds),
            row.output_bounds,
            enclosure.lower,
            enclosure.upper,
            enclosure.centres,
            enclosure.status == "alarm",
        )
        return Fit(rows[0], rows[1], rows[2])

"""Moving-horizon estimation by a local search, with the arrival cost of the extended Kalman filter."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from imhse.baselines._arrays import Array, count
from imhse.baselines._kalman import ExtendedFilter
from imhse.baselines._plant import Plant, root, window_span, window_starts
from imhse.errors import ImhseError

DEFAULT_ROWS = 10
_RANGE_PENALTY = 1e3  # the residual of a state that lies one whole range outside its range
_ANNEALING_TRIALS = 60


class _Row(NamedTuple):
    row: int
    mean: Array  # predicted from the rows before
    covariance: Array
    mode: Array
    noise: Array  # G of the step that leads here
    whiten: Array  # turns this row's errors into independent ones of unit variance


class LocalMHE(ExtendedFilter):
    """Minimises the squares of the arrival error, the process noise and the residuals, each in its own deviations.

    The unknowns are the first state of the window and the noise of every step. `solver` is "bfgs", started from the
    last solution, or "annealing", which first searches the ranges for a better first state.
    """

    def __init__(self, plant: Plant, *, horizon: float | None = None, solver: str = "bfgs", seed: int = 0) -> None:
        if solver not in ("bfgs", "annealing"):
            raise ImhseError(f"solver must be bfgs or annealing, not {solver!r}")
        self.starts, self.solver = window_starts(plant.log, horizon, DEFAULT_ROWS), solver
        self.span = window_span(plant.log, horizon, DEFAULT_ROWS)
        self.random = np.random.default_rng(count("seed", seed, 0))
        super().__init__(plant)

    def start(self, mean: Array, sd: Array) -> None:
        super().start(mean, sd)
        self.window: list[_Row] = []
        self.path: list[Array] = []  # the last solution: its states, and the noise that leads to each
        self.noises: list[Array] = []

    def predict(self, row: int) -> None:
        super().predict(row)
        whiten = np.linalg.inv(np.linalg.cholesky(self.plant.reading_noise(self.mean, self.mode, row)))
        keep = slice(-(row - self.starts[row] + 1), None)
        self.window = [*self.window, _Row(row, self.mean, self.covariance, self.mode, self.noise, whiten)][keep]
        self.path, self.noises = [*self.path, self.mean][keep], [*self.noises, np.zeros(self.noise.shape[1])][keep]

    def _simulate(self, unknowns: Array, arrival: Array) -> tuple[Array, Array, list[Array], Array]:
        """The residuals and their Jacobian, the states, and the last mode."""
        plant, first, n = self.plant, self.window[0], len(self.mean)
        z, mode, slope, used = first.mean + arrival @ unknowns[:n], first.mode, np.zeros((n, len(unknowns))), n
        slope[:, :n] = arrival
        residuals, slopes, states = [unknowns], [np.eye(len(unknowns))], []
        for entry in self.window:
            if entry is not first:
                (z,), mode, (step,) = plant.advance(z[None], mode, entry.row, jacobian=True)
                own = slice(used, used := used + entry.noise.shape[1])
                z, slope = z + entry.noise @ unknowns[own], step @ slope
                slope[:, own] = entry.noise
            inside = plant.clip(z)
            if (outside := inside != z).any():
                penalty = _RANGE_PENALTY / np.maximum(plant.high - plant.low, 1e-12)[outside]
                residuals.append(penalty * (z - inside)[outside])
                slopes.append(penalty[:, None] * slope[outside])
                z, slope = inside, slope * ~outside[:, None]
            states.append((z, slope, mode[0]))
        path, moves, modes = map(np.array, zip(*states, strict=True))
        log, rows = plant.log, slice(first.row, self.window[-1].row + 1)
        outputs, H = plant.point.observe(path, log.time[rows], log.inputs[rows], None, modes, jacobian=True)
        seen = ~np.isnan(log.outputs[rows])
        residuals.append(self.whiten @ (outputs - log.outputs[rows])[seen])
        slopes.append(self.whiten @ (H @ moves)[seen])
        return np.concatenate(residuals), np.concatenate(slopes), list(path), mode

    def _anneal(self, guess: Array, arrival: Array, inverse: Array) -> Array:
        def moved(z: Array) -> Array:
            return np.append(inverse @ (z - self.window[0].mean), guess[len(z) :])

        def cost(z: Array) -> float:
            return float(np.fmin(np.sum(self._simulate(moved(z), arrival)[0] ** 2), 1e100))

        bounds = optimize.Bounds(self.plant.low, np.maximum(self.plant.high, np.nextafter(self.plant.low, np.inf)))
        settings = {"x0": self.path[0], "maxfun": _ANNEALING_TRIALS, "no_local_search": True, "seed": self.random}
        return moved(optimize.dual_annealing(cost, bounds, **settings).x)

    def correct(self, row: int) -> None:
        arrival = root(self.window[0].covariance)
        inverse, self.whiten = np.linalg.pinv(arrival), linalg.block_diag(*(entry.whiten for entry in self.window))
        guess = np.concatenate([inverse @ (self.path[0] - self.window[0].mean), *self.noises[1:]])
        if self.solver == "annealing":
            guess = self._anneal(guess, arrival, inverse)
        best = self._simulate(guess, arrival)
        # In coordinates where the Gauss-Newton Hessian at the guess is the identity, BFGS needs very few steps.
        scale, solution = np.linalg.inv(np.linalg.qr(best[1], mode="r")), guess

        def criterion(move: Array) -> tuple[float, Array]:
            nonlocal best, solution
            unknowns = guess + scale @ move
            found = self._simulate(unknowns, arrival) if (unknowns != solution).any() else best
            if not np.isfinite(gradient := found[0] @ found[1] @ scale).all():
                return 1e100, np.zeros_like(move)
            if found[0] @ found[0] < best[0] @ best[0]:
                best, solution = found, unknowns
            return float(found[0] @ found[0]) / 2, gradient

        optimize.minimize(
            criterion, np.zeros_like(guess), jac=True, method="BFGS", options={"gtol": 0.03, "maxiter": 30}
        )
        ends = np.cumsum([len(self.mean)] + [entry.noise.shape[1] for entry in self.window[1:]])
        self.path, self.noises = best[2], np.split(solution, ends[:-1])
        self.mean, self.mode = self.path[-1], best[3]
        super().correct(row)  # for the covariance, linearised at the solution
        self.mean = self.path[-1]

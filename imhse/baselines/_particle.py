"""The bootstrap particle filter, regularised and with progressive correction (Musso, Oudjane and Le Gland 2001)."""

import numpy as np

from imhse.baselines._arrays import Array, count
from imhse.baselines._kalman import Filter
from imhse.baselines._plant import UNIFORM, Plant, root

_RESAMPLE_BELOW = 0.75  # of the particles, in effective number
_STAGE_KEEPS = 0.2  # a stage of the correction leaves at least this share effective
_STAGES = 12
_KERNEL = 0.3  # of the width that suits a Gaussian cloud, which would smear a thin, curved one


def _normalised(logarithms: Array) -> Array:
    weights = np.exp(logarithms - logarithms.max())
    return weights / weights.sum()


def _effective_share(weights: Array) -> float:
    return 1 / (len(weights) * float(weights @ weights))


class ParticleFilter(Filter):
    """Particles start uniform, as do the disturbances that move them; the likelihood of a reading is Gaussian."""

    def __init__(self, plant: Plant, *, particles: int = 1000, seed: int = 0) -> None:
        self.size, self.random = count("particles", particles, 10), np.random.default_rng(count("seed", seed, 0))
        super().__init__(plant)

    def _uniform(self, columns: int) -> Array:
        return self.random.uniform(-UNIFORM, UNIFORM, (self.size, columns))

    def start(self, mean: Array, sd: Array) -> None:
        super().start(mean, sd)
        self.points = self.plant.clip(mean + sd * self._uniform(len(mean)))
        self.modes, self.log_weights = (
            self.random.choice(self.plant.model.initial_modes, self.size),
            np.zeros(self.size),
        )

    def _summarise(self) -> None:
        self.weights = _normalised(self.log_weights)
        self.mean = self.weights @ self.points
        self.covariance = (self.weights * (self.points - self.mean).T) @ (self.points - self.mean)
        self.mode = np.bincount(self.modes, self.weights).argmax(axis=0, keepdims=True)

    def _resample(self) -> None:
        """Residual resampling, then a kernel that parts the copies, which a model without noise would never do."""
        copies, rest = np.divmod(self.size * self.weights, 1)
        if missing := self.size - int(copies.sum()):
            copies += self.random.multinomial(missing, rest / rest.sum())
        chosen, n = np.repeat(np.arange(self.size), copies.astype(int)), len(self.mean)
        width = _KERNEL * (4 / (self.size * (n + 2))) ** (1 / (n + 4))
        self.points = self.plant.clip(self.points[chosen] + width * self._uniform(n) @ root(self.covariance).T)
        self.modes, self.log_weights = self.modes[chosen], np.zeros(self.size)

    def predict(self, row: int) -> None:
        plant = self.plant
        moved, self.modes = plant.advance(self.points, self.modes, row, self._uniform(len(plant.noisy)))
        self.log_weights[np.isnan(moved.sum(axis=1))] = -np.inf
        self.points = plant.clip(np.nan_to_num(moved) + (row > 0) * plant.process_sd * self._uniform(len(self.mean)))
        self._summarise()

    def correct(self, row: int) -> None:
        R, left = self.plant.reading_noise(self.mean, self.mode, row), 1.0
        whiten = np.linalg.inv(np.linalg.cholesky(R)).T
        for stage in range(_STAGES):
            if not np.isfinite(self.weights).all():
                return
            errors = self.plant.readings(row) - self.plant.observe(self.points, self.modes, row)
            likelihood = np.fmax(-0.5 * ((errors @ whiten) ** 2).sum(axis=1), -np.inf)
            if not stage:
                errors = np.nan_to_num(errors)
                self.innovation = self.weights @ errors
                self.innovation_covariance = R + (self.weights * (errors - self.innovation).T) @ (
                    errors - self.innovation
                )
            # A sharp reading would leave one particle with all the weight, so it is taken in parts.
            part = left
            while part > 1e-12 and _effective_share(_normalised(self.log_weights + part * likelihood)) < _STAGE_KEEPS:
                part /= 3
            self.log_weights, left = self.log_weights + part * likelihood, left - part
            self._summarise()
            if _effective_share(self.weights) <= _RESAMPLE_BELOW:
                self._resample()
            if not left:
                return

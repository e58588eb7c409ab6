"""The extended and unscented Kalman filters, and the loop that runs any filter over a log."""

import numpy as np

from imhse.baselines._arrays import Array, within
from imhse.baselines._plant import UNIFORM, Plant, Track, root


class Filter:
    """A mean and a covariance, kept within the ranges. A subclass says how to `predict` and `correct` them."""

    span: float | None = None  # of its window, if it has one

    def __init__(self, plant: Plant) -> None:
        self.plant, self.columns = plant, dict[str, Array]()
        self._history: list[tuple[Array, Array, int, str]] = []
        self.mode = np.array(plant.model.initial_modes[:1])
        self.start(plant.initial, plant.initial_sd)

    def start(self, mean: Array, sd: Array) -> None:
        self.mean, self.covariance = mean, np.diag(sd**2)
        self.innovation, self.innovation_covariance = np.empty(0), np.empty((0, 0))

    def predict(self, row: int) -> None:
        raise NotImplementedError

    def correct(self, row: int) -> None:
        raise NotImplementedError

    def step(self, row: int) -> str:
        """Takes in the next row. Returns a message if the filter broke down and was restarted."""
        plant, message = self.plant, ""
        self.innovation, self.innovation_covariance = np.empty(0), np.empty((0, 0))
        try:
            with np.errstate(all="ignore"):
                self.predict(row)
                if len(plant.seen[row]):
                    self.correct(row)
                working = np.isfinite(self.mean.sum() + self.covariance.sum())
        except np.linalg.LinAlgError:
            working = False
        if not working:
            self.start((plant.low + plant.high) / 2, (plant.high - plant.low) / (2 * UNIFORM))
            message = f"the filter breaks down at time {plant.times[row]:g} (is a law undefined?) and restarts"
        self._history.append((self.mean, self.covariance, self.mode[0], message))
        return message

    def track(self) -> Track:
        means, covariances, modes, messages = zip(*self._history, strict=True)
        track = self.plant.track(np.array(means), np.array(covariances), np.array(modes), list(messages))
        track.extra, track.horizon = track.extra | self.columns, self.span
        return track

    def run(self) -> Track:
        for row in range(len(self.plant.times)):
            self.step(row)
        return self.track()


class ExtendedFilter(Filter):
    """The extended Kalman filter, with Joseph's form of the update."""

    def process_noise(self, row: int) -> Array:
        return self.plant.process_noise(self.mean, self.mode, row)

    def predict(self, row: int) -> None:
        self.noise = self.process_noise(row)
        moved, self.mode, slopes = self.plant.advance(self.mean[None], self.mode, row, jacobian=True)
        self.mean = self.plant.clip(moved[0])
        self.covariance = slopes[0] @ self.covariance @ slopes[0].T + self.noise @ self.noise.T

    def correct(self, row: int) -> None:
        (predicted,), (H,) = self.plant.observe(self.mean[None], self.mode, row, jacobian=True)
        P, R = self.covariance, self.plant.reading_noise(self.mean, self.mode, row)
        self.innovation, self.innovation_covariance = self.plant.readings(row) - predicted, H @ P @ H.T + R
        gain = np.linalg.solve(self.innovation_covariance, H @ P).T
        kept = np.eye(len(P)) - gain @ H
        self.mean = self.plant.clip(self.mean + gain @ self.innovation)
        self.covariance = kept @ P @ kept.T + gain @ R @ gain.T


class UnscentedFilter(Filter):
    """The unscented Kalman filter with scaled points (van der Merwe 2004), augmented by the noisy signals.

    Points are clipped to the ranges before they enter a law.
    """

    def __init__(self, plant: Plant, *, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> None:
        super().__init__(plant)
        size = len(plant.names) + len(plant.noisy)
        spread = within("alpha", alpha, 0, strict=True) ** 2 * (size + within("kappa", kappa, -size, strict=True))
        self.units = np.sqrt(spread) * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        self.mean_weights = np.append(1 - size / spread, np.full(2 * size, 0.5 / spread))
        self.weights = self.mean_weights + np.eye(2 * size + 1)[0] * (1 - alpha**2 + within("beta", beta, 0))

    def _points(self) -> tuple[Array, Array]:
        n = len(self.mean)
        return self.plant.clip(self.mean + self.units[:, :n] @ root(self.covariance).T), self.units[:, n:]

    def predict(self, row: int) -> None:
        if not row and not self.plant.model.equations.transitions:
            return
        points, noise = self._points()
        moved, modes = self.plant.advance(points, self.mode, row, noise)
        mean = self.mean_weights @ moved
        self.covariance = (self.weights * (moved - mean).T) @ (moved - mean) + np.diag(self.plant.process_sd**2) * (
            row > 0
        )
        self.mean, self.mode = self.plant.clip(mean), modes[:1]

    def correct(self, row: int) -> None:
        points, noise = self._points()
        outputs = self.plant.observe(points, self.mode, row, noise)
        predicted = self.mean_weights @ outputs
        weighted = self.weights * (outputs - predicted).T
        S = weighted @ (outputs - predicted) + np.diag(self.plant.reading_sd[row, self.plant.seen[row]] ** 2)
        gain = np.linalg.solve(S, weighted @ (points - self.mean)).T
        self.innovation, self.innovation_covariance = self.plant.readings(row) - predicted, S
        self.mean, self.covariance = (
            self.plant.clip(self.mean + gain @ self.innovation),
            self.covariance - gain @ S @ gain.T,
        )

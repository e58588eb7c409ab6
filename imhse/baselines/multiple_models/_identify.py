"""Off-line identification of a multiple model by the global, local or mixed criterion."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, signal

from imhse.baselines._arrays import Array, count, series, vector, within
from imhse.baselines.multiple_models._model import MultipleModel, low_pass
from imhse.errors import ImhseError

_FILTERS = ("input", "schedule", "output")
_LARGEST_POLE = 0.9999


class Scores(NamedTuple):
    """For each output. Only `peak` says anything about an error bound: it is often ten times the RMS error."""

    mse: Array
    vaf: Array  # percent of the variance accounted for
    peak: Array


def score(model: MultipleModel, u: ArrayLike, y: ArrayLike) -> Scores:
    """How well the model, started at rest, follows the readings y."""
    simulated = model.simulate(u)
    error = series("y", y, model.outputs, len(simulated), missing=True) - simulated
    vaf = 100 * np.maximum(0, 1 - np.nanvar(error, axis=0) / np.maximum(simulated.var(axis=0), 1e-300))
    return Scores(np.nanmean(error**2, axis=0), vaf, np.nanmax(np.abs(error), axis=0))


def _denominator(reflections: Array) -> Array:
    """Levinson's recursion: reflection coefficients within (-1, 1) give exactly the stable polynomials."""
    polynomial = np.ones(1)
    for reflection in reflections:
        polynomial = np.append(polynomial, 0) + reflection * np.append(0, polynomial[::-1])
    return polynomial


class _Fit:
    """Each submodel has a stable transfer function and a level for each output.

    For given poles the outputs are linear in the numerators and levels, so those are solved for, and the search runs
    over the poles alone (variable projection, Golub and Pereyra 1973).
    """

    def __init__(
        self, u: Array, y: Array, orders: list[int], mix: float, filters: Collection[str], layout: dict
    ) -> None:
        self.u, self.y, self.orders, self.mix, self.filters, self.layout = u, y, orders, mix, filters, layout
        self.scale = np.where(np.nanstd(y, axis=0) > 0, np.nanstd(y, axis=0), 1)
        self.reflections = y.shape[1] * sum(orders)

    def poles(self, theta: Array) -> dict[str, Any]:
        return {f"{name}_pole": pole for name, pole in zip(self.filters, theta[self.reflections :], strict=True)}

    def solve(self, theta: Array) -> tuple[Array, list[list[tuple[Array, Array]]]]:
        """The residuals, and by output and submodel the denominator and the linear coefficients."""
        size, poles = len(self.orders), self.poles(theta)
        empty = [np.zeros((1, self.u.shape[1]))] * size
        weights = MultipleModel([0] * size, empty, [0] * size, **self.layout, **poles).weights(self.u)
        moves = low_pass(self.u, poles.get("input_pole", 0)) - self.u[0]
        residuals, parts = [], []
        for y, scale, reflections in zip(
            self.y.T, self.scale, np.split(theta[: self.reflections], self.y.shape[1]), strict=True
        ):
            denominators = [_denominator(part) for part in np.split(reflections, np.cumsum(self.orders)[:-1])]
            bases = []
            for a in denominators:
                delayed = [signal.lfilter(lag, a, moves, axis=0) for lag in np.eye(len(a))[1:]]
                bases.append(np.column_stack([*delayed, np.ones(len(y))]))
            seen = ~np.isnan(y)
            blended = np.hstack([mu[:, None] * basis for mu, basis in zip(weights.T, bases, strict=True)])
            rows = np.sqrt(self.mix) * low_pass(blended, poles.get("output_pole", 0))[seen]
            target = np.sqrt(self.mix) * y[seen]
            if self.mix < 1:
                roots = np.sqrt((1 - self.mix) * weights[seen]).T
                local = linalg.block_diag(
                    *(root[:, None] * basis[seen] for root, basis in zip(roots, bases, strict=True))
                )
                rows, target = np.vstack([rows, local]), np.append(target, roots * y[seen])
            norms = np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
            linear = np.linalg.lstsq(rows / norms, target, rcond=1e-9)[0] / norms
            residuals.append((rows @ linear - target) / scale)
            ends = np.cumsum([basis.shape[1] for basis in bases])[:-1]
            parts.append(list(zip(denominators, np.split(linear, ends), strict=True)))
        return np.concatenate(residuals), parts

    def model(self, theta: Array) -> MultipleModel:
        """Observer canonical form: each output's first state is that output."""
        A, B, C, offsets = [], [], [], []
        for order, parts in zip(self.orders, zip(*self.solve(theta)[1], strict=True), strict=True):
            gains = [linear[:-1].reshape(order, -1) for _, linear in parts]
            levels = [
                a.sum() * linear[-1] - gain.sum(axis=0) @ self.u[0]
                for (a, linear), gain in zip(parts, gains, strict=True)
            ]
            A.append(linalg.block_diag(*(linalg.companion(a).T for a, _ in parts)))
            B.append(np.vstack(gains))
            C.append(np.kron(np.eye(len(parts)), np.eye(1, order)))
            offsets.append(np.kron(levels, np.eye(order)[0]))
        return MultipleModel(A, B, C, offsets=offsets, **self.layout, **self.poles(theta))


def identify(
    u: ArrayLike,
    y: ArrayLike,
    *,
    centres: ArrayLike,
    sigma: ArrayLike,
    orders: int | Sequence[int] = 1,
    mix: float = 1.0,
    filters: Collection[str] = ("schedule",),
    scheduled_on: Sequence[int] | None = None,
    schedule_lags: bool = False,
    starts: int = 3,
    seed: int = 0,
) -> MultipleModel:
    """Fit stable submodels, one for each centre, to an evenly sampled record that starts at rest.

    `mix` = 1 fits the blended output (the global criterion), 0 each submodel where it has weight (the local one).
    `orders` counts states for each output. `filters` names the signals, of "input", "schedule" and "output", whose
    filter pole is fitted too. NaN in y means not measured. The search is local, from `starts` seeded guesses.
    """
    u = series("u", u)
    y = series("y", y, samples=len(u), missing=True)
    filters = [filters] if isinstance(filters, str) else list(dict.fromkeys(filters))
    if not set(filters) <= set(_FILTERS):
        raise ImhseError(
            f"filters may name {', '.join(_FILTERS)}, not {', '.join(sorted(set(filters) - set(_FILTERS)))}"
        )
    sizes = [count("orders", order, 1) for order in vector("orders", orders, len(series("centres", centres)))]
    needed = sum(sizes) * (u.shape[1] + 1) + len(sizes) + len(filters)
    if (readings := (~np.isnan(y)).sum(axis=0).min()) < needed:
        raise ImhseError(f"an output has {readings} readings for {needed} coefficients: use lower orders or more data")
    layout = {"centres": centres, "sigma": sigma, "scheduled_on": scheduled_on, "schedule_lags": schedule_lags}
    fit = _Fit(u, y, sizes, within("mix", mix, 0, 1), filters, layout)

    leading = np.tile(np.concatenate([np.eye(order)[0] for order in sizes]), y.shape[1])
    centre = np.append(-0.6 * leading, np.full(len(filters), 0.5))
    bounds = np.append(np.full(len(leading), -_LARGEST_POLE), np.zeros(len(filters))), _LARGEST_POLE
    random = np.random.default_rng(seed)
    guesses = [centre] + [
        centre + random.uniform(-0.39, 0.39, len(centre)) for _ in range(count("starts", starts, 1) - 1)
    ]
    found = [
        optimize.least_squares(lambda theta: fit.solve(theta)[0], guess, bounds=bounds, ftol=1e-5, max_nfev=60)
        for guess in guesses
    ]
    return fit.model(min(found, key=lambda result: result.cost).x)

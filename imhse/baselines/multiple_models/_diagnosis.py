"""Residuals for fault isolation, and recognition of the active submodel."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from imhse.baselines._arrays import Array, matrix, series, within
from imhse.baselines.multiple_models._design import proportional_observer
from imhse.baselines.multiple_models._model import MultipleModel


def sensor_residuals(
    model: MultipleModel, u: ArrayLike, y: ArrayLike, *, W: ArrayLike | None = None, **design: Any
) -> Array:
    """r[k, i, j]: reading i at sample k, less its estimate by the observer that is fed sensor j alone.

    The last observer is fed every sensor. A fault on sensor i shows in r[:, i, j] while r[:, j, j] stays near zero.
    A fault on a scheduling input cannot be isolated. The design is that of `proportional_observer`.
    """
    y, weights = series("y", y, model.outputs, missing=True), model.weights(u)
    residuals = []
    for fed in [*([j] for j in range(model.outputs)), list(range(model.outputs))]:
        part = copy.copy(model)
        part.C, part.outputs = model.C[:, fed], len(fed)
        noise = None if W is None else matrix("W", W, model.outputs)[fed]
        states = proportional_observer(part, W=noise, **design).run(u, y[:, fed]).states
        residuals.append(y - model.blend(weights, states))
    return np.stack(residuals, axis=2)


def active_mode(model: MultipleModel, u: ArrayLike, y: ArrayLike, *, forgetting: float = 0.95) -> Array:
    """The weights that best explain recent readings from the submodels' simulated outputs, a row for each sample.

    They sum to 1 and owe nothing to the model's own weights: the largest one names the active mode.
    """
    outputs = np.einsum("ipn,kn->kpi", model.C, model.states(u))
    y, size = series("y", y, model.outputs, len(outputs), missing=True), len(model.C)
    forgetting = within("forgetting", forgetting, 0, 1, strict=True)
    information, pull, weights = np.zeros((size - 1, size - 1)), np.zeros(size - 1), np.empty((len(y), size))
    for k, seen in enumerate(~np.isnan(y)):
        # Recursive least squares on the move from equal weights; the last weight takes up the rest.
        regressors, error = outputs[k, seen, :-1] - outputs[k, seen, -1:], y[k, seen] - outputs[k, seen].mean(axis=1)
        information, pull = (
            forgetting * information + regressors.T @ regressors,
            forgetting * pull + regressors.T @ error,
        )
        move = np.linalg.lstsq(information, pull, rcond=1e-12)[0]
        weights[k] = 1 / size + np.append(move, -move.sum())
    return weights

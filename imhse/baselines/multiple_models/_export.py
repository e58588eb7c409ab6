"""A multiple model as a Model, for the guaranteed estimator."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from imhse.baselines._arrays import Array, matrix, vector, within
from imhse.baselines.multiple_models._model import MultipleModel
from imhse.errors import ImhseError
from imhse.model import Model


def _affine(coefficients: Iterable[float], names: Iterable[str], constant: float = 0.0) -> str:
    terms = [f"{float(c)!r} * {name}" for c, name in zip(coefficients, names, strict=True) if c]
    return " + ".join([*terms, repr(float(constant))] if constant or not terms else terms).replace("+ -", "- ")


def _state_ranges(model: MultipleModel, inputs: Array, disturbance: Array) -> Array:
    """Twice the reach of the states from rest, by summing the impulse response."""
    if np.abs(np.linalg.eigvals(model.A)).max() >= 1:
        raise ImhseError("a submodel is unstable, so its states have no range: give ranges")
    response = np.hstack([model.B * np.diff(inputs).T / 2, np.diag(disturbance)])
    reach = np.zeros(len(response))
    while (term := np.abs(response).sum(axis=1)).max() > 1e-9 * reach.max():
        reach, response = reach + term, model.A @ response
    centre = model.rest(inputs.mean(axis=1))
    return centre[:, None] + np.outer(2 * reach + 1e-6 * (1 + np.abs(centre)), [-1, 1])


def to_model(
    model: MultipleModel,
    *,
    inputs: Mapping[str, tuple[float, float]],
    errors: Mapping[str, float | str],
    step: float = 1.0,
    time_unit: str = "h",
    disturbance: ArrayLike = 0.0,
    ranges: ArrayLike | None = None,
) -> Model:
    """The same laws as a Model. Its states are x1, x2, ..., and it reports each output NAME as NAME_model.

    `inputs` names the inputs in order, with the range of each. `errors` names the outputs in order, with an error
    bound that must cover the sensor and the peak error of the model. `disturbance` bounds an error in each state's
    law. `ranges` bounds the states; by default they follow from the inputs' ranges.
    """
    if len(inputs) != model.inputs or len(errors) != model.outputs:
        raise ImhseError(
            f"inputs must name {model.inputs} inputs and errors {model.outputs} outputs, in the model's order"
        )
    continuous, n = model.continuous_step is not None, len(model.A)
    if continuous and (ranges is None or model.input_pole or model.schedule_pole.any() or model.schedule_lags):
        raise ImhseError("a continuous-time model is exported only with ranges for its states, and without filters")
    spans, noise = (
        matrix("the ranges of the inputs", list(inputs.values()), len(inputs), 2),
        vector("disturbance", disturbance, n),
    )
    within("disturbance", noise.min(), 0)
    limits = _state_ranges(model, spans, noise) if ranges is None else matrix("ranges", ranges, n, 2)
    x = [f"x{i + 1}" for i in range(n)]
    states = {name: {"range": limit} for name, limit in zip(x, limits.tolist(), strict=True)}
    define: dict[str, str] = {}
    laws: dict[str, str] = {}

    def filtered(name: str, source: str, pole: float, span: Array, lags: bool = False) -> str:
        """Adds a low-pass filter, whose state is its last value, and returns the name of its output."""
        if not pole and not lags:
            return source
        memory = f"{name}_last"
        states[memory] = {"range": (span + np.array([-1e-9, 1e-9]) * (1 + np.abs(span))).tolist()}
        define[name], laws[memory] = f"{float(pole)!r} * {memory} + (1 - {float(pole)!r}) * {source}", name
        return memory if lags else name

    names = list(inputs)
    u = [filtered(f"{name}_filtered", name, model.input_pole, span) for name, span in zip(names, spans, strict=True)]
    schedule = [
        filtered(f"{names[j]}_schedule", names[j], pole, spans[j], model.schedule_lags)
        for j, pole in zip(model.scheduled_on, model.schedule_pole, strict=True)
    ]
    for i, name in enumerate(x):
        laws[name] = _affine([*model.A[i], *model.B[i], noise[i] > 0], [*x, *u, f"w{i + 1}"], model.offset[i])
    # A ratio of two Gaussians of one width is the exponential of an affine function, which is enclosed tightly.
    slopes, levels = 2 * model.centres / model.sigma**2, -((model.centres / model.sigma) ** 2).sum(axis=1)
    members = range(len(model.C))
    for i in members:
        ratios = [f"exp({_affine(slopes[j] - slopes[i], schedule, levels[j] - levels[i])})" for j in members if j != i]
        define[f"weight{i + 1}"] = f"1 / ({' + '.join(['1', *ratios])})"
    outputs = {}
    for row, (name, error) in enumerate(errors.items()):
        define[f"{name}_blend"] = " + ".join(f"weight{i + 1} * ({_affine(model.C[i, row], x)})" for i in members)
        size = (np.abs(model.C[:, row]) @ np.abs(limits).max(axis=1)).max()
        define[f"{name}_model"] = filtered(
            f"{name}_filtered", f"{name}_blend", model.output_pole, np.array([-size, size])
        )
        outputs[name] = {"value": f"{name}_model", "error": error}
    table: dict[str, Any] = {
        "description": f"Decoupled multiple model with {len(members)} submodels",
        "time_unit": time_unit,
        "report": [f"{name}_model" for name in errors],
        "states": states,
        "inputs": {name: {} for name in inputs},
        "disturbances": {f"w{i + 1}": [-bound, bound] for i, bound in enumerate(noise.tolist()) if bound},
        "define": define,
        "outputs": outputs,
    }
    return Model.from_dict(table | ({"rates": laws} if continuous else {"step": step, "next": laws}))

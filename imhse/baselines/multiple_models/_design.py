"""Design of the proportional, proportional-integral and multi-integral observers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from imhse.baselines import _lmi
from imhse.baselines._arrays import Array, count, matrix, vector, weight, within
from imhse.baselines.multiple_models import _certificates
from imhse.baselines.multiple_models._model import MultipleModel, Uncertainty
from imhse.baselines.multiple_models._observer import Observer, Structure
from imhse.errors import ImhseError


def _extend(structure: Structure, into: Array, own: Array, output: Array, back: Array | None = None) -> Structure:
    """Append states s, with s+ = into_i x + own s, that add `back` s to x+. `output` is the new O."""
    n, size = structure.F.shape[1], len(own)
    F = np.pad(structure.F, ((0, 0), (0, size), (0, size)))
    F[:, n:, :n], F[:, n:, n:] = into, own
    if back is not None:
        F[:, : len(back), n:] = back
    output = np.broadcast_to(output, (len(F), *output.shape[-2:]))
    return replace(
        structure, F=F, O=output, E=None if structure.E is None else np.pad(structure.E, ((0, size), (0, 0)))
    )


def _structure(model: MultipleModel, E: ArrayLike | None, W: ArrayLike | None) -> Structure:
    n, p = len(model.A), model.outputs
    process = None if E is None else matrix("E", E, n)
    sensor = None if W is None else matrix("W", W, p, None if process is None else process.shape[1])
    if process is None and sensor is not None:
        process = np.zeros((n, sensor.shape[1]))
    if sensor is None and process is not None:
        sensor = np.zeros((p, process.shape[1]))
    structure = Structure(np.broadcast_to(model.A, (len(model.C), n, n)), model.C, process, sensor)
    if pole := model.output_pole:  # the last filtered output is a state
        output = np.array([np.hstack([(1 - pole) * C, pole * np.eye(p)]) for C in model.C])
        structure = _extend(structure, (1 - pole) * model.C, pole * np.eye(p), output)
    return structure


def _uncertain_plant(model: MultipleModel, uncertainty: Uncertainty, E: Array) -> dict[str, Any]:
    if any(len(factors) != len(model.orders) for factors in uncertainty[:4]):
        raise ImhseError("each field of the uncertainty must have one matrix for each submodel")
    M, H = (
        [matrix(f"uncertainty.{name}", f, n) for f, n in zip(getattr(uncertainty, name), model.orders, strict=True)]
        for name in "MH"
    )
    N = [matrix("uncertainty.N", f, columns=n) for f, n in zip(uncertainty.N, model.orders, strict=True)]
    D = [matrix("uncertainty.D", f, columns=model.inputs) for f in uncertainty.D]
    masks = np.eye(len(M)) if uncertainty.weighted else np.ones((1, len(M)))

    def kept(factors: list[Array], mask: Array) -> list[Array]:
        return [factor * keep for factor, keep in zip(factors, mask, strict=True)]

    plant: dict[str, Any] = {"A": model.A, "B": model.B, "E": E[: len(model.A)]}
    plant |= {
        name: [linalg.block_diag(*kept(f, mask)) for mask in masks] for name, f in {"M": M, "N": N, "H": H}.items()
    }
    return plant | {"D": [np.vstack(kept(D, mask)) for mask in masks]}


def _check_speed(model: MultipleModel, decay: float) -> None:
    """Where one submodel has all the weight the others are unobserved, so no gain beats the slowest of them."""
    poles = np.linalg.eigvals(model.A)
    limit = (1 - np.abs(poles).max() ** 2) / 2 if model.continuous_step is None else -poles.real.max()
    if len(model.C) > 1 and decay >= limit:
        raise ImhseError(f"no gain beats the slowest submodel: give a decay below {limit:.4g}, or least_weights")


def _design(
    model: MultipleModel,
    structure: Structure,
    Q: Array | None = None,
    *,
    decay: float = 0.0,
    H: ArrayLike | None = None,
    disc: tuple[float, float] | None = None,
    least_weights: ArrayLike = 0.0,
    uncertainty: Uncertainty | None = None,
    relaxed: bool = False,
    delay: tuple[float, float] | None = None,
    gain: ArrayLike | None = None,
) -> Observer:
    continuous, (vertices, outputs, n) = model.continuous_step is not None, structure.O.shape
    decay = within("decay", decay, 0, math.inf if continuous else 0.5)
    plain = structure.E is None and disc is None and not structure.gain_by_vertex
    if (relaxed and (continuous or not plain)) or (delay is not None and not (continuous and plain)):
        raise ImhseError(
            "relaxed is for discrete time and delay for continuous time; neither goes with E, W, disc or output_filter"
        )
    if structure.E is None and (uncertainty is not None or H is not None):
        raise ImhseError("H and uncertainty belong to the L2 design: give E or W too")
    least = vector("least_weights", least_weights, vertices)
    if least.min() < 0 or least.sum() > 1:
        raise ImhseError("least_weights must be at least 0 and sum to at most 1")
    if not least.any():
        _check_speed(model, decay)
    corners = least + (1 - least.sum()) * np.eye(vertices)
    data: dict[str, Any] = {
        "E": structure.E,
        "W": structure.W,
        "decay": decay,
        "continuous": continuous,
        "relaxed": relaxed,
    }
    data |= {"F": np.tensordot(corners, structure.F, 1), "O": np.tensordot(corners, structure.O, 1)}
    data |= {"disc": None if disc is None else vector("disc", disc, 2), "delay": None, "plant": None}
    longest = 0.0
    if delay is not None:
        longest, rate = (within("delay", value, 0) for value in vector("delay", delay, 2))
        data["delay"] = (1 - rate) * math.exp(-2 * decay * longest) * (1 - 1e-14)  # below its exact value
    if structure.E is not None:
        data["H"] = np.eye(len(model.A), n) if H is None else matrix("H", H)
        if data["H"].shape[1] > n:
            raise ImhseError(f"H has {data['H'].shape[1]} columns, but the observer has only {n} states")
        data["H"] = np.pad(data["H"], ((0, 0), (0, n - data["H"].shape[1])))
        data["Q"] = np.eye(structure.E.shape[1]) if Q is None else Q
        data["plant"] = None if uncertainty is None else _uncertain_plant(model, uncertainty, structure.E)

    given = None if gain is None else matrix("gain", gain, n, outputs)
    # With least weights the vertices are blends, so a gain for each would not be one for each submodel.
    products = (
        []
        if given is not None
        else [f"G{i}" for i in range(vertices if structure.gain_by_vertex and not least.any() else 1)]
    )
    shapes = _certificates.shapes(data)

    def inequalities(unknowns: Mapping[str, Any]) -> list[_lmi.Blocks]:
        fixed = {} if given is None else {"G0": _certificates.multiplier(unknowns) @ given}
        return _certificates.inequalities(data, {**unknowns, **fixed})

    def observer(values: dict[str, Any]) -> Observer:
        gains = [np.linalg.solve(_certificates.multiplier(values), values[name]) for name in products]
        certificate = {name: values[name] for name in shapes}
        return Observer(model, np.array(gains if given is None else [given]), certificate, structure, data, longest)

    values = _lmi.solve(
        shapes | dict.fromkeys(products, (n, outputs)),
        inequalities,
        lambda values: observer(values).verify(),
        "ask for less decay or a larger disc, and check that the outputs reveal every unknown input",
        "g" if "g" in shapes else None,
    )
    return observer(values)


def proportional_observer(
    model: MultipleModel,
    *,
    E: ArrayLike | None = None,
    W: ArrayLike | None = None,
    output_filter: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
    **goal: Any,
) -> Observer:
    """Design a P observer with a checked certificate. Needs CVXPY.

    With E or W, the plant gains E w in its law and W w in its output, and the L2 gain from w to H e is minimised.
    Give process noise and sensor noise separate columns. `output_filter` is the (A, B, C) of a sensor's own dynamics.
    The goal, for all three observers:

    - decay: the error shrinks by sqrt(1 - 2 decay) a sample, or at that rate in continuous time
    - H: the combinations of errors that count; by default the submodels' states
    - disc: (centre, radius) of a disc that holds the poles
    - least_weights: what each weight never falls below, which allows a faster decay
    - uncertainty: an `Uncertainty` in A and B; the L2 gain is then from (w, u)
    - relaxed: use a Lyapunov matrix for each submodel, which is less conservative
    - delay: (the longest delay of the readings, its greatest rate of change), in continuous time
    - gain: certify this K rather than search for one
    """
    structure = _structure(model, E, W)
    if output_filter is not None:
        size, p = len(matrix("output_filter[0]", output_filter[0])), model.outputs
        A, B, C = (
            matrix("output_filter", *item) for item in zip(output_filter, (size, size, p), (size, p, size), strict=True)
        )
        output = np.hstack([np.zeros(structure.O.shape[1:]), C])
        structure = replace(_extend(structure, B @ structure.O, A, output), gain_by_vertex=True)
    return _design(model, structure, **goal)


def proportional_integral_observer(
    model: MultipleModel,
    *,
    E: ArrayLike | None = None,
    W: ArrayLike | None = None,
    M: ArrayLike | None = None,
    **goal: Any,
) -> Observer:
    """Design a PI observer, which also corrects by z, with z+ = M z + y. By default z integrates y.

    It does not estimate faults. See `proportional_observer` for the other arguments.
    """
    base, p = _structure(model, E, W), model.outputs
    memory = np.eye(p) * (model.continuous_step is None) if M is None else matrix("M", M, p, p)
    structure = _extend(base, base.O, memory, np.array([linalg.block_diag(output, np.eye(p)) for output in base.O]))
    if base.E is not None and base.W is not None:
        structure = replace(structure, E=np.vstack([base.E, base.W]), W=np.vstack([base.W, np.zeros_like(base.W)]))
    return _design(model, replace(structure, memory=memory), **goal)


def multi_integral_observer(
    model: MultipleModel,
    *,
    D: ArrayLike | None = None,
    V: Sequence[ArrayLike] | None = None,
    degree: int = 0,
    E: ArrayLike | None = None,
    W: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    **goal: Any,
) -> Observer:
    """Design an observer for the states and for unknown inputs eta, polynomials in time of the given degree.

    The plant gains D eta in its law and V_i eta in submodel i's output. With neither, eta is a fault on each sensor.
    With Q, eta need not be a polynomial: its next difference joins w, and Q weighs the two together.
    See `proportional_observer` for the other arguments.
    """
    base, p, vertices = _structure(model, E, W), model.outputs, len(model.C)
    into_states = None if D is None else matrix("D", D, len(model.A))
    if V is None:
        V = [np.eye(p) if into_states is None else np.zeros((p, into_states.shape[1]))] * vertices
    if len(V) != vertices:
        raise ImhseError(f"V must have one matrix for each of the {vertices} submodels")
    unknowns = matrix("V", V[0], p).shape[1] if into_states is None else into_states.shape[1]
    if unknowns > p:
        raise ImhseError(f"{p} outputs cannot reveal {unknowns} unknown inputs: estimate at most {p}")
    n, size = base.F.shape[1], unknowns * (count("degree", degree, 0) + 1)
    first = np.eye(unknowns, size)
    chain = np.eye(size, k=unknowns) + np.eye(size) * (model.continuous_step is None)
    output = np.concatenate([base.O, np.array([matrix("V", block, p, unknowns) @ first for block in V])], axis=2)
    structure = _extend(base, np.zeros((size, n)), chain, output, None if into_states is None else into_states @ first)
    structure = replace(structure, unknown_inputs=slice(n, n + unknowns))
    if Q is None:
        return _design(model, structure, **goal)
    if structure.E is None or structure.W is None:
        raise ImhseError("Q belongs to the L2 design: give E or W too")
    process = np.hstack([structure.E, np.eye(n + size)[:, -unknowns:]])
    structure = replace(structure, E=process, W=np.pad(structure.W, ((0, 0), (0, unknowns))))
    return _design(model, structure, weight("Q", Q, process.shape[1]), **goal)

"""A designed observer: running it, checking its certificate, and the bound that follows from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from imhse.baselines import _lmi
from imhse.baselines._arrays import Array, count, series, vector, within
from imhse.baselines.multiple_models import _certificates
from imhse.baselines.multiple_models._model import MultipleModel, advance
from imhse.errors import ImhseError


class Estimates(NamedTuple):
    """A row for each sample, from the readings before it."""

    states: Array  # of the submodels, stacked
    outputs: Array
    unknown_inputs: Array  # no columns unless the observer is multi-integral


@dataclass(frozen=True, eq=False)
class Structure:
    """The plant as an observer sees it: x+ = sum of mu_i F_i x + drive + E w, y = sum of mu_i O_i x + W w."""

    F: Array
    O: Array  # noqa: E741
    E: Array | None
    W: Array | None
    memory: Array | None = None  # M of a PI observer, whose last outputs are z, with z+ = M z + y
    unknown_inputs: slice | None = None
    gain_by_vertex: bool = False


@dataclass(frozen=True, eq=False)
class Observer:
    """`gains` has one matrix K, or one for each submodel. `certificate` holds the unknowns of its inequalities."""

    model: MultipleModel
    gains: Array
    certificate: Mapping[str, Any]
    _structure: Structure
    _data: dict[str, Any]
    _longest_delay: float = 0.0

    @property
    def gamma(self) -> float | None:
        """The certified bound on the L2 gain from w to H e, if disturbances were given."""
        return math.sqrt(self.certificate["g"]) if "g" in self.certificate else None

    def verify(self) -> bool:
        """Check the certificate for exactly these gains, in rational arithmetic."""
        if any(not np.array_equal(P, np.transpose(P)) for name, P in self.certificate.items() if name.startswith("P")):
            return False
        unknowns = _lmi.exact(dict(self.certificate))
        unknowns |= {f"G{i}": _certificates.multiplier(unknowns) @ K for i, K in enumerate(_lmi.exact(self.gains))}
        return all(map(_lmi.holds, _certificates.inequalities(_lmi.exact(self._data), unknowns)))

    def run(self, u: ArrayLike, y: ArrayLike, *, x0: ArrayLike | None = None, delay: int = 0) -> Estimates:
        """Follow a record, from the submodel states x0 or else from rest. The readings arrive `delay` samples late.

        NaN in y means not measured; the certificate does not cover such samples.
        """
        model, structure, step = self.model, self._structure, self.model.continuous_step
        u = series("u", u, model.inputs)
        y = series("y", y, model.outputs, len(u), missing=True)
        if count("delay", delay, 0) * (step or 1) > self._longest_delay * (1 + 1e-12):
            raise ImhseError("the readings are later than the certificate allows: design the observer with that delay")
        weights, n, p = model.weights(u), len(model.A), model.outputs
        x = np.zeros((len(u), structure.F.shape[1]))
        x[0, :n] = model.rest(u[0]) if x0 is None else vector("x0", x0, n)
        if model.output_pole:
            x[0, n : n + p] = weights[0] @ (model.C @ x[0, :n])
        drives = np.pad(model.drive(u), ((0, 0), (0, x.shape[1] - n)))
        outputs, z = np.einsum("ki,ipn->kpn", weights, structure.O), np.zeros(structure.O.shape[1] - p)
        for k, mu in enumerate(weights[:-1]):
            then, F = max(0, k - delay), np.tensordot(mu, structure.F, 1)
            K = np.tensordot(mu, self.gains, 1) if len(self.gains) > 1 else self.gains[0]
            predicted = outputs[then] @ x[then]
            readings = np.append(np.where(np.isnan(y[k]), predicted[:p], y[k]), z)
            if delay:
                x[k + 1] = advance(F, x[k], drives[k] + K @ (readings - predicted), step)
            else:
                x[k + 1] = advance(F - K @ outputs[k], x[k], drives[k] + K @ readings, step)
            if structure.memory is not None:
                z = advance(structure.memory, z, readings[:p], step)
        return Estimates(
            x[:, :n], np.einsum("kpn,kn->kp", outputs[:, :p], x), x[:, structure.unknown_inputs or slice(0)]
        )

    def error_bound(self, disturbance: float, *, initial_error: float = 0.0, samples: int | None = None) -> Array:
        """Half-widths for the error of each of the observer's states, given 2-norm bounds on every w and on e(0).

        The bound is for `samples` samples after the start, or the limit. It holds for a plant that is the multiple
        model; for a real one, w must cover the model's error too. It is evaluated in floating point.
        """
        data = self._data
        if data["E"] is None or not data["decay"] or data["plant"] is not None:
            raise ImhseError("a bound needs an observer designed with E or W, a decay above 0 and no uncertainty")
        P, decay = self.certificate["P"], data["decay"]
        # The certificate gives V+ <= (1 - 2 decay) V + g w'Qw for V = e'Pe, and |e_j|^2 <= V inv(P)_jj.
        energy = (
            self.certificate["g"]
            * np.linalg.norm(data["Q"], 2)
            * within("disturbance", disturbance, 0) ** 2
            / (2 * decay)
        )
        if samples is not None:
            step = self.model.continuous_step
            shrink = (1 - 2 * decay if step is None else math.exp(-2 * decay * step)) ** count("samples", samples, 0)
            energy += shrink * np.linalg.norm(P, 2) * within("initial_error", initial_error, 0) ** 2
        return np.sqrt(energy * np.diag(np.linalg.inv(P)))

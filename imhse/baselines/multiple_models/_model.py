"""Linear submodels that run side by side, and whose outputs alone are blended."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, signal, special

from imhse.baselines._arrays import Array, matrix, series, vector, within
from imhse.errors import ImhseError


class Uncertainty(NamedTuple):
    """dA_i = M_i F N_i and dB_i = H_i S D_i, for any F and S of norm at most 1. Each field has a matrix a submodel.

    With `weighted`, a submodel's uncertainty is scaled by its weight.
    """

    M: Sequence[ArrayLike]
    N: Sequence[ArrayLike]
    H: Sequence[ArrayLike]
    D: Sequence[ArrayLike]
    weighted: bool = False


def low_pass(values: Array, pole: ArrayLike) -> Array:
    """f(k) = pole f(k - 1) + (1 - pole) values(k) on each column, at rest on the first value."""
    poles = np.broadcast_to(np.asarray(pole), values.shape[1])
    moves = [signal.lfilter([1 - a], [1, -a], column) for a, column in zip(poles, (values - values[0]).T, strict=True)]
    return values[0] + np.column_stack(moves)


def advance(A: Array, x: Array, drive: Array, step: float | None) -> Array:
    """One sample on, for x+ = A x + drive, or for dx/dt = A x + drive over `step`."""
    if step is None:
        return A @ x + drive
    flow = linalg.expm(step * np.vstack([np.column_stack([A, drive]), np.zeros(len(x) + 1)]))
    return flow[:-1, :-1] @ x + flow[:-1, -1]


class MultipleModel:
    """x_i+ = A_i x_i + B_i u + d_i and y = sum of mu_i C_i x_i, with normalised Gaussian weights mu.

    A, B, C, `offsets` (the d_i) and `centres` have an entry for each submodel. The weights depend on the inputs that
    `scheduled_on` lists (all by default). Each `*_pole` is that of a unit-gain low-pass filter, and 0 is no filter;
    with `schedule_lags` the weights follow the inputs one sample late. With `continuous_step`, the laws give dx/dt
    and the series are sampled at that period.
    """

    def __init__(
        self,
        A: Sequence[ArrayLike],
        B: Sequence[ArrayLike],
        C: Sequence[ArrayLike],
        *,
        centres: ArrayLike,
        sigma: ArrayLike,
        offsets: Sequence[ArrayLike] | None = None,
        scheduled_on: Sequence[int] | None = None,
        input_pole: float = 0.0,
        schedule_pole: ArrayLike = 0.0,
        output_pole: float = 0.0,
        schedule_lags: bool = False,
        continuous_step: float | None = None,
    ) -> None:
        offsets = [0.0] * len(A) if offsets is None else offsets
        if not len(A) or not len(A) == len(B) == len(C) == len(offsets):
            raise ImhseError("A, B, C and offsets must each have one entry for each submodel")
        self.orders = [len(matrix(f"A[{i}]", block)) for i, block in enumerate(A)]
        self.inputs, self.outputs = matrix("B[0]", B[0], self.orders[0]).shape[1], len(matrix("C[0]", C[0]))
        orders = list(enumerate(self.orders))
        self.A: Array = linalg.block_diag(*(matrix(f"A[{i}]", A[i], n, n) for i, n in orders))
        self.B = np.vstack([matrix(f"B[{i}]", B[i], n, self.inputs) for i, n in orders])
        self.offset = np.concatenate([vector(f"offsets[{i}]", offsets[i], n) for i, n in orders])
        # C[i] reads submodel i's output off the stacked state.
        self.C: Array = linalg.block_diag(*(matrix(f"C[{i}]", C[i], self.outputs, n) for i, n in orders)).reshape(
            len(A), self.outputs, -1
        )
        self.scheduled_on = list(range(self.inputs) if scheduled_on is None else scheduled_on)
        if not self.scheduled_on or not set(self.scheduled_on) <= set(range(self.inputs)):
            raise ImhseError(f"scheduled_on must list inputs by their index, from 0 to {self.inputs - 1}")
        self.centres = matrix("centres", centres, len(A), len(self.scheduled_on))
        self.sigma = vector("sigma", sigma, len(self.scheduled_on))
        within("sigma", self.sigma.min(), 0, strict=True)
        self.input_pole, self.output_pole = float(input_pole), float(output_pole)
        self.schedule_pole = vector("schedule_pole", schedule_pole, len(self.scheduled_on))
        if not all(0 <= pole < 1 for pole in (input_pole, output_pole, *self.schedule_pole)):
            raise ImhseError("the pole of a filter must be at least 0 and below 1")
        self.schedule_lags, self.continuous_step = schedule_lags, continuous_step
        if continuous_step is not None:
            within("continuous_step", continuous_step, 0, strict=True)
            if output_pole:
                raise ImhseError("output_pole is for discrete time: give the observer an output_filter instead")

    def weights(self, u: ArrayLike) -> Array:
        """The weight of each submodel, a row for each sample of u."""
        schedule = low_pass(series("u", u, self.inputs)[:, self.scheduled_on], self.schedule_pole)
        if self.schedule_lags:
            schedule = np.vstack([schedule[:1], schedule[:-1]])
        return special.softmax(-(((schedule[:, None] - self.centres) / self.sigma) ** 2).sum(axis=2), axis=1)

    def drive(self, u: ArrayLike) -> Array:
        """B u + d after the input filter, a row for each sample."""
        return low_pass(series("u", u, self.inputs), self.input_pole) @ self.B.T + self.offset

    def rest(self, u: ArrayLike) -> Array:
        """The stacked state at rest under one constant input."""
        loss = np.eye(len(self.A)) - self.A if self.continuous_step is None else -self.A
        return np.linalg.lstsq(loss, self.B @ vector("u", u, self.inputs) + self.offset, rcond=None)[0]

    def states(self, u: ArrayLike, x0: ArrayLike | None = None) -> Array:
        """The stacked state at each sample, from x0 or else from rest under the first input."""
        u = series("u", u, self.inputs)
        x = np.tile(self.rest(u[0]) if x0 is None else vector("x0", x0, len(self.A)), (len(u), 1))
        for k, drive in enumerate(self.drive(u)[:-1]):
            x[k + 1] = advance(self.A, x[k], drive, self.continuous_step)
        return x

    def simulate(self, u: ArrayLike, x0: ArrayLike | None = None) -> Array:
        """The outputs, a row for each sample."""
        return self.blend(self.weights(u), self.states(u, x0))

    def blend(self, weights: Array, states: Array) -> Array:
        """The outputs that go with a series of weights and stacked states."""
        return low_pass(np.einsum("ki,ipn,kn->kp", weights, self.C, states), self.output_pole)

"""Estimators for linear descriptor systems and unknown inputs (Boulkroune 2008). All return point estimates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from imhse.baselines._arrays import Array, count, matrix, series, vector, weight
from imhse.errors import ImhseError


class Structure(NamedTuple):
    """Floating-point rank tests on E x+ = A x, y = C x. The first two are None unless E is square."""

    regular: bool | None
    causal: bool | None
    observable: bool  # its finite modes
    detectable: bool
    observable_at_infinity: bool


def _rank(array: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(array, tol=1e-10 * np.abs(array).max(initial=0)))


def descriptor_structure(E: ArrayLike, A: ArrayLike, C: ArrayLike) -> Structure:
    """Test the structure of E x+ = A x + B u, y = C x. Every descriptor estimator needs `observable_at_infinity`."""
    E = matrix("E", E)
    q, n = E.shape
    A, C = matrix("A", A, q, n), matrix("C", C, columns=n)
    regular = causal = None
    if q == n:  # a determinant of degree n or less that is not identically zero has at most n roots
        regular = any(_rank(s * E - A) == n for s in np.exp(1j * np.arange(1, n + 2)))
        causal = _rank(np.block([[E, np.zeros_like(E)], [A, E]])) == n + _rank(E)

    # The largest subspace that C does not see and with A V inside E V holds every unobservable finite mode.
    hidden = linalg.null_space(C)
    while hidden.size:
        image = linalg.orth(E @ hidden, rcond=1e-10)
        _, sizes, directions = np.linalg.svd(A @ hidden - image @ (image.T @ A @ hidden))
        escaping = int((sizes > 1e-10 * np.abs(A).max()).sum())
        if not escaping:
            break
        hidden = hidden @ directions[escaping:].T
    detectable = not hidden.size or (
        _rank(E @ hidden) == hidden.shape[1]
        and bool(np.abs(np.linalg.eigvals(np.linalg.pinv(E @ hidden) @ A @ hidden)).max() < 1 - 1e-10)
    )
    return Structure(regular, causal, not hidden.size, detectable, _rank(np.vstack([E, C])) == n)


def left_inverse(E: Array, H: Array) -> tuple[Array, Array]:
    """T and Q with T E + Q H = I."""
    stacked = np.vstack([E, H])
    if (rank := _rank(stacked)) < E.shape[1]:
        raise ImhseError(
            f"[E; H] has rank {rank} for {E.shape[1]} states, so a step does not determine them: "
            "add an output or remove an unknown"
        )
    inverse = np.linalg.pinv(stacked)
    return inverse[:, : len(E)], inverse[:, len(E) :]


def _solve_window(diagonal: Array, below: Array, right: Array) -> tuple[Array, Array]:
    """The last block of the solution of block-tridiagonal normal equations, and that of their inverse."""
    blocks, n = right.shape
    columns = np.zeros((blocks, 3 * n, n))
    columns[:, :n], columns[:-1, n : 2 * n] = diagonal, below
    band = columns[:, np.arange(2 * n)[:, None] + np.arange(n), np.arange(n)].transpose(1, 0, 2).reshape(2 * n, -1)
    sides = np.column_stack([right.ravel(), np.eye(blocks * n, n, n - blocks * n)])
    solution = linalg.cho_solve_banded((linalg.cholesky_banded(band[: blocks * n], lower=True), True), sides)
    return solution[-n:, 0], solution[-n:, 1:]


def _estimate(
    system: tuple[Array, Array, Array],
    z: ArrayLike,
    weights: tuple[ArrayLike, ArrayLike, ArrayLike],
    x0: ArrayLike | None,
    horizon: int,
    known: tuple[ArrayLike | None, ArrayLike | None],
) -> tuple[Array, Array]:
    E, F, H = system
    (q, n), m = E.shape, len(H)
    left_inverse(E, H)
    z, horizon = series("z", z, m, missing=True), count("horizon", horizon, 1)
    W, V, P0 = (weight(*item) for item in zip(("W", "V", "P0"), weights, (q, m, n), strict=True))
    if (known[0] is None) != (known[1] is None):
        raise ImhseError("a known input needs both its matrix and its series u")
    drive = np.zeros((len(z), q))
    if known[0] is not None and known[1] is not None:
        B = matrix("the input matrix", known[0], q)
        drive = series("u", known[1], B.shape[1], len(z)) @ B.T

    information, pull = np.zeros((len(z), n, n)), np.zeros((len(z), n))
    for k, seen in enumerate(~np.isnan(z)):
        if k and not seen.all() and _rank(np.vstack([E, H[seen]])) < n:
            raise ImhseError(f"row {k} of z lacks a reading that the step needs to determine the state: fill it in")
        weighted = np.linalg.solve(V[np.ix_(seen, seen)], H[seen]).T
        information[k], pull[k] = weighted @ H[seen], weighted @ z[k, seen]

    EW, FW = np.linalg.solve(W, E).T, np.linalg.solve(W, F).T
    x, P = np.empty((len(z), n)), np.empty((len(z), n, n))
    for k in range(len(z)):
        first = max(0, k - horizon)
        diagonal, right = information[first : k + 1].copy(), pull[first : k + 1].copy()
        if first:  # the filtered pair already holds the window's first reading, which must not count twice
            diagonal[0], right[0] = np.linalg.inv(P[first]), np.linalg.solve(P[first], x[first])
        else:
            diagonal[0] += np.linalg.inv(P0)
            right[0] += np.linalg.solve(P0, vector("x0", x0, n))
        diagonal[:-1] += FW @ F
        diagonal[1:] += EW @ E
        right[:-1] -= drive[first:k] @ FW.T
        right[1:] += drive[first:k] @ EW.T
        try:
            x[k], P[k] = _solve_window(diagonal, -EW @ F, right)
        except linalg.LinAlgError:
            raise ImhseError(
                f"the window that ends at row {k} is singular to rounding: the system is not detectable "
                "(see descriptor_structure), or W, V and P0 lie too many orders of magnitude apart"
            ) from None
    return x, P


def descriptor_mhe(
    E: ArrayLike,
    F: ArrayLike,
    H: ArrayLike,
    z: ArrayLike,
    *,
    W: ArrayLike = 1.0,
    V: ArrayLike = 1.0,
    P0: ArrayLike = 1.0,
    x0: ArrayLike | None = None,
    horizon: int = 10,
    B: ArrayLike | None = None,
    u: ArrayLike | None = None,
    covariances: bool = False,
) -> Array | tuple[Array, Array]:
    """Moving-horizon estimates for E x+ = F x + B u + w, z = H x + v: a row for each sample of z.

    W, V and P0 weigh w, v and the distance from x0 as covariances would; for white Gaussian noise the estimate has
    minimum variance. `horizon` counts steps. The arrival cost is exact, so every horizon gives the descriptor Kalman
    filter. NaN in z means not measured. With `covariances`, the matrix P of each estimate is returned too.
    """
    E = matrix("E", E)
    system = E, matrix("F", F, *E.shape), matrix("H", H, columns=E.shape[1])
    x, P = _estimate(system, z, (W, V, P0), x0, horizon, (B, u))
    return (x, P) if covariances else x


class InputEstimates(NamedTuple):
    states: Array
    inputs: Array  # row k is the input that acted from sample k - 1 to sample k; NaN in row 0
    covariances: Array  # of the states and inputs together


def unknown_input_mhe(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    z: ArrayLike,
    *,
    W: ArrayLike = 1.0,
    V: ArrayLike = 1.0,
    P0: ArrayLike = 1.0,
    x0: ArrayLike | None = None,
    horizon: int = 10,
    G: ArrayLike | None = None,
    u: ArrayLike | None = None,
) -> InputEstimates:
    """Estimate x and d in x+ = A x + B d + G u + w, z = C x + v, where nothing is known of d. P0 and x0 concern x."""
    n = len(matrix("A", A))
    A, B, C = matrix("A", A, n, n), matrix("B", B, n), matrix("C", C, columns=n)
    p = B.shape[1]
    if (rank := _rank(C @ B)) < p:
        raise ImhseError(f"C B has rank {rank}, so one step does not reveal {p} unknown inputs: estimate fewer")
    system = np.hstack([np.eye(n), -B]), np.pad(A, ((0, 0), (0, p))), np.pad(C, ((0, 0), (0, p)))
    prior = linalg.block_diag(weight("P0", P0, n), np.eye(p))
    x, P = _estimate(system, z, (W, V, prior), np.pad(vector("x0", x0, n), (0, p)), horizon, (G, u))
    x[0, n:] = np.nan
    return InputEstimates(x[:, :n], x[:, n:], P)

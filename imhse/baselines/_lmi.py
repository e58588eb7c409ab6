"""Linear matrix inequalities: CVXPY proposes a solution, and exact rational arithmetic accepts or refuses it.

An inequality is written once, as its upper blocks, and evaluated on CVXPY variables, floats or fractions alike.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from imhse.errors import ImhseError

Blocks = dict[tuple[int, int], Any]  # the upper blocks of a symmetric matrix that must be negative definite
Inequalities = Callable[[Mapping[str, Any]], list[Blocks]]

# Solvers meet a constraint only to a tolerance, so a strict one needs room. The smallest margin that passes wins.
_MARGINS = (1e-7, 1e-5, 1e-3)


def identity(size: int) -> Any:
    """Of integers, which keep a product with fractions exact."""
    return np.eye(size, dtype=int)


def exact(value: Any) -> Any:
    """The same number, array, or list or dict of them, as fractions."""
    if isinstance(value, dict):
        return {key: exact(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [exact(entry) for entry in value]
    return None if value is None else np.frompyfunc(Fraction, 1, 1)(np.asarray(value, dtype=float))


def assemble(blocks: Blocks, stack: Callable[[Any], Any] = np.block) -> Any:
    sizes = {i: block.shape[0] for (i, j), block in sorted(blocks.items()) if i == j}
    whole = {(j, i): block.T for (i, j), block in blocks.items()} | blocks
    return stack([[whole.get((i, j), np.zeros((sizes[i], sizes[j]), dtype=int)) for j in sizes] for i in sizes])


def _integers(fractions: Any) -> Any:
    """A positive multiple of the matrix, in integers, whose products are quicker."""
    scale = math.lcm(*(entry.denominator for entry in fractions.flat))
    return np.frompyfunc(lambda entry: entry.numerator * (scale // entry.denominator), 1, 1)(fractions)


def holds(blocks: Blocks) -> bool:
    """Whether a matrix M of fractions is proven negative definite.

    Floating point suggests an R that brings -R'MR near the identity. If that product, formed exactly, has a positive
    and strictly dominant diagonal, it is positive definite (Gershgorin); so R is invertible and -M is so too.
    """
    whole = -assemble(blocks)
    if not all(isinstance(entry, Fraction | int) for entry in whole.flat):
        raise TypeError("an inequality was evaluated with rounding")
    whole = whole + whole.T
    try:
        R = _integers(exact(np.linalg.inv(np.linalg.cholesky(whole.astype(float))).T))
    except (np.linalg.LinAlgError, OverflowError):
        return False
    product = R.T @ _integers(whole) @ R
    return bool((2 * product.diagonal() > np.abs(product).sum(axis=1)).all())


def solve(
    shapes: Mapping[str, tuple[int, ...]],
    inequalities: Inequalities,
    accept: Callable[[dict[str, Any]], bool],
    remedy: str,
    minimise: str | None = None,
) -> dict[str, Any]:
    """Values for the unknowns that `accept` has verified. Unknowns whose name starts with P are symmetric."""
    try:
        import cvxpy
    except ImportError:
        raise ImhseError("designing this observer needs CVXPY: pip install 'imhse[lmi]'") from None

    unknowns = {name: cvxpy.Variable(shape, symmetric=name.startswith("P")) for name, shape in shapes.items()}
    matrices = [assemble(blocks, cvxpy.bmat) for blocks in inequalities(unknowns)]
    objective = cvxpy.Minimize(unknowns[minimise] if minimise else 0)
    for margin in _MARGINS:
        problem = cvxpy.Problem(objective, [(m + m.T) / 2 << -margin * identity(m.shape[0]) for m in matrices])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an inaccurate solution is caught by `accept`
                problem.solve(solver=cvxpy.CLARABEL, direct_solve_method="qdldl")
        except cvxpy.SolverError:
            continue
        if problem.status == cvxpy.INFEASIBLE:
            break
        if all(unknown.value is not None for unknown in unknowns.values()):
            values = {name: np.asarray(unknown.value) for name, unknown in unknowns.items()}
            if accept(values):
                return values
    raise ImhseError(f"no observer gain with a valid certificate was found: {remedy}")

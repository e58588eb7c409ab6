"""Replaces the convex kinks of an objective by smooth constraints.

Minimising f + max(a, b) is minimising f + t with t >= a and t >= b: the minimum and the minimisers are the same. In
that form a ridge has multipliers and tight linear bounds, where the kink would need boxes as narrow as the tolerance.
"""

import numpy as np
from numpy.typing import NDArray

from imhse._core.search import AT_MOST
from imhse.expression import Expr, compile_tape, constant, symbol, walk
from imhse.expression._graph import ZERO
from imhse.optimize._linear import weighted_terms
from imhse.optimize._statement import Constraint

_MOST_KINKS = 40  # each adds a variable
_KINKS = ("abs", "min", "max")


def _pieces(node: Expr, sign: int) -> list[Expr]:
    """Expressions whose maximum is sign * node."""
    pieces: dict[Expr, None] = {}
    seen = set()
    stack = [(node, sign)]
    while stack:
        node, sign = item = stack.pop()
        if item in seen:
            continue
        seen.add(item)
        if node.op == "abs" and sign > 0:
            stack += [(node.args[0], 1), (node.args[0], -1)]
        elif node.op == ("max" if sign > 0 else "min"):
            stack += [(operand, sign) for operand in node.args]
        else:
            pieces[node if sign > 0 else -node] = None
    return list(pieces)


def lift_kinks(
    objective: Expr, names: tuple[str, ...], domain: NDArray[np.float64]
) -> tuple[Expr, list[Constraint], dict[str, tuple[float, float]]]:
    """The new objective, the added constraints, and the bounds of the added variables."""
    order = walk([objective])
    if len(names) < 2 or not any(node.op in _KINKS for node in order):
        return objective, [], {}
    terms = weighted_terms(order)
    signs = {node: 1 if weight > 0 else -1 for node, weight in terms.items() if weight and node.op in _KINKS}
    kinks = {node: pieces for node, sign in signs.items() if len(pieces := _pieces(node, sign)) > 1}
    if not 0 < len(kinks) <= _MOST_KINKS:
        return objective, [], {}
    ranges = compile_tape([signs[node] * node for node in kinks], names).enclose(domain[None])[0].tolist()
    constraints: list[Constraint] = []
    added: dict[str, tuple[float, float]] = {}
    for (node, pieces), (lo, hi) in zip(kinks.items(), ranges, strict=True):
        if -1e100 < lo < hi < 1e100:
            name = f"{max(names, key=len)} kink {len(added)}"  # longer than every name in use
            added[name] = lo, hi + 0.125 * (hi - lo)
            constraints += [(piece - symbol(name), AT_MOST) for piece in pieces]
            terms[symbol(name)] = signs[node] * terms.pop(node)
    lifted = sum((constant(weight) * node for node, weight in terms.items()), ZERO)
    return (lifted if added else objective), constraints, added

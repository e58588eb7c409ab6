"""Expressions as weighted sums, in exact arithmetic."""

from fractions import Fraction

import numpy as np

from imhse.expression import Expr, walk
from imhse.expression._graph import ONE, ZERO, is_modest, rational


def _linear_parts(node: Expr) -> list[tuple[Expr, Fraction | int]]:
    """The operands of a linear node with their factors; none for any other node."""
    if node.op in ("add", "sub", "neg"):
        return list(zip(node.args, {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op], strict=True))
    if node.op in ("mul", "div"):
        a, b = node.args
        if rational(b) and b is not ZERO:
            return [(a, b.value if node.op == "mul" else 1 / b.value)]
        if node.op == "mul" and rational(a):
            return [(b, a.value)]
    return []


def weighted_terms(order: list[Expr]) -> dict[Expr, Fraction | int]:
    """The last node as a weighted sum of nodes that are not linear."""
    weights: dict[Expr, Fraction | int] = {order[-1]: 1}
    for node in reversed(order):
        if node in weights and (parts := _linear_parts(node)):
            scaled = [(operand, factor * weights[node]) for operand, factor in parts]
            if all(is_modest(Fraction(weight)) for _, weight in scaled):
                del weights[node]
                for operand, weight in scaled:
                    weights[operand] = weights.get(operand, 0) + weight
    return weights


def _row(expression: Expr) -> dict[Expr, Fraction]:
    """The weights of the terms, with the constant as that of ONE. A term that cancels stays if it may be undefined."""
    row: dict[Expr, Fraction] = {}
    for node, weight in weighted_terms(walk([expression])).items():
        key, factor = (ONE, node.value) if rational(node) else (node, 1)
        row[key] = row.get(key, Fraction(0)) + weight * factor
    return {node: weight for node, weight in row.items() if weight or not node.total}


def redundant(equalities: list[Expr]) -> set[int]:
    """The places of expressions that are zero wherever the others are, being a linear combination of them.

    Balances often have one too many, and Newton's method can prove no solution of a singular system.
    """
    if len(equalities) < 2:
        return set()
    rows = {k: row for k, row in enumerate(map(_row, equalities)) if row and all(map(is_modest, row.values()))}
    rows = {k: row for k, row in rows.items() if all(row.values())}
    columns = dict.fromkeys(node for row in rows.values() for node in row)
    if len(rows) < 2:
        return set()
    if len(rows) * len(columns) > 100:  # exact elimination is slow, and seldom needed
        matrix = np.array([[float(row.get(node, 0)) for node in columns] for row in rows.values()])
        if np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=1, keepdims=True)) == len(rows):
            return set()
    pivots: dict[Expr, dict[Expr, Fraction]] = {}
    found = set()
    for k, row in rows.items():
        for pivot, earlier in pivots.items():
            if factor := row.get(pivot, 0) / earlier[pivot]:
                row.update({node: row.get(node, 0) - factor * weight for node, weight in earlier.items()})
        if left := {node: weight for node, weight in row.items() if weight}:
            pivots[next(iter(left))] = left
        else:
            found.add(k)
    return found

"""Rewrites a set of laws so that linearising them loses less, however their products were spelt.

A product that several laws use becomes one node, so that its error cancels in a mass balance. A factor common to the
other terms of a law is taken out, so that correlated terms cancel before they are multiplied: `a*H - b*H*P` becomes
`H*(a - b*P)`. No factor or divisor is ever dropped, so values and domains stay as they were.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from imhse.expression._graph import ONE, ZERO, Expr, walk
from imhse.expression._text import abridged_text

_MOST_PARTS = 200
Factor = tuple[int, Expr]  # (1, x) multiplies by x, and (-1, x) divides by it


class _Term(NamedTuple):
    weight: Expr
    """Free of uncertain variables."""
    factors: Counter[Factor]


class _TooLargeError(Exception):
    pass


def regroup(laws: Sequence[Expr], uncertain: Collection[str]) -> list[Expr]:
    """Equivalent laws. `uncertain` names the variables that will be given ranges rather than values."""
    varying: set[Expr] = set()
    for node in walk(laws):
        if node.name in uncertain or any(arg in varying for arg in node.args):
            varying.add(node)
    try:
        sums = [_Expansion(varying).terms(law) for law in laws]
    except (_TooLargeError, RecursionError):
        return list(laws)
    sums = [_open_for_sharing(terms, _others(sums, i), varying) for i, terms in enumerate(sums)]
    rewritten = []
    for i, terms in enumerate(sums):
        elsewhere = _others(sums, i)
        shared = [(term, core) for term in terms if (core := _shared_core(term, elsewhere))]
        own = [term for term in terms if not any(term is other for other, _ in shared)]
        if shared or _common_factor(own):
            products = [term.weight * _product(term.factors - core, _product(core)) for term, core in shared]
            rewritten.append(sum(products, _factored(own)))
        else:
            rewritten.append(laws[i])
    return rewritten


class _Expansion:
    """Writes an expression as a sum of products, without multiplying out a sum that has an uncertain factor."""

    def __init__(self, varying: set[Expr]) -> None:
        self._varying, self._visits = varying, 0

    def terms(self, expr: Expr) -> list[_Term]:
        self._visits += 1
        if self._visits > _MOST_PARTS:
            raise _TooLargeError
        if expr not in self._varying:
            return [_Term(expr, Counter())]
        if expr.op == "add":
            return self.terms(expr.args[0]) + self.terms(expr.args[1])
        if expr.op in ("sub", "neg"):
            *kept, negated = map(self.terms, expr.args)
            return [*(kept[0] if kept else ()), *(_Term(-term.weight, term.factors) for term in negated)]
        weight, factors = self._factorise(expr)
        (power, only), *_ = factors
        if factors.total() == 1 and power == 1 and only.op in ("add", "sub"):
            return [_Term(weight * term.weight, term.factors) for term in self.terms(only)]
        return [_Term(weight, factors)]

    def _factorise(self, expr: Expr) -> _Term:
        weight, factors, waiting = ONE, Counter[Factor](), [expr]
        while waiting:
            node = waiting.pop()
            self._visits += 1
            if self._visits > _MOST_PARTS:
                raise _TooLargeError
            if node not in self._varying:
                weight = weight * node
            elif node.op == "mul":
                waiting += reversed(node.args)
            elif node.op == "neg":
                weight, waiting = -weight, [*waiting, *node.args]
            elif node.op == "div":
                above, below = node.args
                waiting.append(above)
                if below in self._varying:
                    factors[-1, below] += 1
                else:
                    weight = weight / below
            else:
                factors[1, node] += 1
        return _Term(weight, _with_saturations(factors))


def _with_saturations(factors: Counter[Factor]) -> Counter[Factor]:
    """Joins S and 1 / (K + S) in one factor, so that the tape still finds the Monod and Haldane terms."""
    for power, divisor in list(factors.elements()):
        if power == -1 and divisor.op == "add":
            inside = set(walk([divisor]))
            candidates = [node for sign, node in factors.elements() if sign == 1 and node in inside]
            if candidates:
                addends = {arg for node in inside if node.op == "add" for arg in node.args}
                above = max(candidates, key=addends.__contains__)
                factors = factors - Counter([(1, above), (-1, divisor)]) + Counter([(1, above / divisor)])
    return factors


def _others(sums: Sequence[list[_Term]], law: int) -> list[_Term]:
    return [term for i, terms in enumerate(sums) if i != law for term in terms]


def _shared_core(term: _Term, elsewhere: Iterable[_Term]) -> Counter[Factor] | None:
    """The largest product that is the whole of this term or of another law's, and part of both."""
    cores = [
        term.factors & other.factors
        for other in elsewhere
        if term.factors <= other.factors or other.factors <= term.factors
    ]
    return max((core for core in cores if core.total() > 1), key=Counter.total, default=None)


def _open_for_sharing(terms: list[_Term], elsewhere: list[_Term], varying: set[Expr]) -> list[_Term]:
    """Multiplies out `(mu - D) * X` where that uncovers a product which another law uses."""
    opened = []
    for term in terms:
        sums = [factor for factor in term.factors.elements() if factor[0] == 1 and factor[1].op in ("add", "sub")]
        parts = []
        if len(sums) == 1 and not _shared_core(term, elsewhere):
            rest = term.factors - Counter(sums)
            try:
                parts = [
                    _Term(term.weight * part.weight, rest + part.factors)
                    for part in _Expansion(varying).terms(sums[0][1])
                ]
            except _TooLargeError:
                parts = []
        opened += parts if any(_shared_core(part, elsewhere) for part in parts) else [term]
    return opened


def _product(factors: Counter[Factor], start: Expr = ONE) -> Expr:
    """In an order that depends on the factors alone, so that equal products become one node."""
    for power, node in sorted(factors.elements(), key=lambda factor: (-factor[0], abridged_text(factor[1]))):
        start = start * node if power == 1 else start / node
    return start


def _common_factor(terms: Sequence[_Term]) -> Factor | None:
    """The factor in most of the nonlinear terms, if it is in two."""
    counts = Counter(factor for term in terms if term.factors.total() > 1 for factor in term.factors if factor[0] == 1)
    return next((factor for factor, count in counts.most_common(1) if count > 1), None)


def _factored(terms: Sequence[_Term]) -> Expr:
    common = _common_factor(terms)
    if common is None:
        return sum((term.weight * _product(term.factors) for term in terms), ZERO)
    inside = [_Term(term.weight, term.factors - Counter([common])) for term in terms if common in term.factors]
    return common[1] * _factored(inside) + _factored([term for term in terms if common not in term.factors])

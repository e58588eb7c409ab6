"""Global minimisation with proof."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from imhse._core.search import TESTS
from imhse.errors import ImhseError
from imhse.expression import compile_tape
from imhse.optimize._kinks import lift_kinks
from imhse.optimize._outer import peel
from imhse.optimize._result import Minimum, Progress
from imhse.optimize._solve import UNLIMITED, Options, solve
from imhse.optimize._statement import Bounds, Formula, Statement, check_option


def minimize(
    objective: Formula,
    bounds: Bounds,
    constraints: Any = (),
    *,
    tol: float = 1e-6,
    abs_tol: float | None = None,
    precision: Any = None,
    start: Any = None,
    time_limit: float | None = None,
    max_boxes: int | None = None,
    memory_limit: float | None = 400,
    threads: int = 1,
    disable: Collection[str] = (),
    progress: Callable[[Progress], Any] | None = None,
) -> Minimum:
    """Enclose the global minimum of a function, and every point that attains it.

    Args:
        objective: text such as "x**2 + sin(y)", a Python function written with NumPy, or an `Expr`.
        bounds: {name: (lower, upper)}, or a list of pairs for a function of one array.
        constraints: conditions such as "x + y <= 1" or "x*y == 2", in any of the same three forms. A point where
            an expression is undefined is infeasible.
        tol: the search ends when fun.hi - fun.lo <= max(abs_tol, tol * abs(fun.hi)).
        abs_tol: equal to `tol` unless given. Lower it for an objective whose minimum is far below 1.
        precision: also bisect until no box is wider than this: a number, or one for each variable.
        start: a point from which to begin a local search.
        time_limit: in seconds.
        max_boxes: a limit on the boxes examined, which gives the same result on every run.
        memory_limit: in megabytes, for the boxes.
        threads: the result does not depend on their number.
        disable: tests to switch off, among `imhse.optimize.TESTS`.
        progress: called with a `Progress` ten times a second, and at the end. Returning True stops the search.
    """
    check_option("tol", tol, 0, below=1)
    check_option("abs_tol", abs_tol, 0)
    check_option("time_limit", time_limit, 0)
    check_option("max_boxes", max_boxes, 1, whole=True)
    check_option("memory_limit", memory_limit, 0)
    check_option("threads", threads, 1, whole=True)
    disabled = [disable] if isinstance(disable, str) else list(disable)
    if unknown := [name for name in disabled if name not in TESTS]:
        raise ImhseError(f"there is no test called {unknown[0]!r}. The tests are {', '.join(TESTS)}.")
    statement = Statement(bounds)
    options = Options(
        tol=float(tol),
        abs_tol=float(tol if abs_tol is None else abs_tol),
        precision=None if precision is None else statement.precision(precision),
        start=None if start is None else statement.by_variable("start", start),
        time_limit=math.inf if time_limit is None else time_limit,
        max_boxes=min(max_boxes or UNLIMITED, UNLIMITED),
        memory_limit=math.inf if memory_limit is None else memory_limit,
        threads=min(threads, 1024),
        disable=disabled,
        progress=progress,
    )
    target, conditions = statement.objective(objective), statement.constraints(constraints)
    names, ranges = statement.names, statement.bounds
    target, outer = peel(target, names, statement.domain)
    if not {"feasibility", "relaxation"}.intersection(disabled):
        target, more, added = lift_kinks(target, names, statement.domain)
        if added:
            conditions, names = conditions + more, (*names, *added)
            ranges = np.concatenate([ranges, np.repeat(np.array([*added.values()])[..., None], 2, axis=2)])
    tape = compile_tape([target, *(expr for expr, _ in conditions)], names)
    return solve(tape, [relation for _, relation in conditions], ranges, statement.names, options, outer)

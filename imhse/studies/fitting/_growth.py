"""How far the outputs' error bounds must grow for the data to fit."""

from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction

import numpy as np

from imhse.logs import read_log
from imhse.model import ErrorBound, Model
from imhse.studies.fitting._problem import Candidate, Floats, Problem
from imhse.studies.fitting._programs import least_growth
from imhse.studies.fitting._ranges import Narrower
from imhse.studies.fitting._result import Growth

_FIXED = 1e3
"""The weight of an output whose bound is not to grow."""
_MOST_FACTOR = 1e12


def find_growth(common: Candidate, box: Floats, margin: float) -> tuple[dict[str, Growth], Candidate]:
    """The growth by output, and a trajectory that it takes in. `common` is the best for one factor on all."""
    problem, count = common.problem, len(common.factors)
    singles = [common]
    if count > 1:
        singles = [least_growth(common, box, np.where(np.arange(count) == j, 1, _FIXED)) for j in range(count)]
    singles = [single if single.in_ranges else common for single in singles]

    def total(candidate: Candidate) -> float:
        return float(np.log(np.maximum(candidate.factors, 1)).sum()) if candidate.in_ranges else np.inf

    options = [common, *singles]
    if count > 1:
        options += [least_growth(start, box, np.ones(count)) for start in (common, min(singles, key=total))]
    chosen = min(options, key=total)
    growth = {}
    for j, (name, output) in enumerate(problem.model.outputs.items()):
        factor, own = max(float(chosen.factors[j]), 1.0), singles[j].factors
        alone = max(float(own[j]), 1.0) if np.delete(own, j).max(initial=0) <= 1 + 1e-6 else None
        proposed = grown_error(problem, name, factor * (1 + margin), ROUND_CEILING) if factor > 1 else output.error
        growth[name] = Growth(str(output.error), factor, alone, str(proposed))
    return growth, chosen


def grown_error(problem: Problem, name: str, factor: float, rounding: str, digits: int = 2) -> ErrorBound:
    error = problem.model.outputs[name].error
    unit = error.deviations or 1

    def rounded(value: float) -> Fraction:
        return unit * Fraction(Context(digits, rounding).create_decimal(f"{value / unit:.12g}"))

    if name in problem.added_absolute:
        return ErrorBound(rounded((factor - 1) * problem.added_absolute[name]), error.relative, error.deviations)
    return ErrorBound(rounded(factor * error.absolute), rounded(factor * error.relative), error.deviations)


def with_errors(problem: Problem, errors: Mapping[str, object]) -> Problem:
    model: Model = problem.model.with_changes(errors={name: str(error) for name, error in errors.items()})
    return Problem(model, [read_log(log, model) for log in problem.logs])


def proven_too_little(problem: Problem, enough: float, effort: float, budget: float) -> float:
    """A common factor at which the set filter proves that nothing fits, given that nothing fits at 1."""
    for share in (0.97, 0.85, 0.6, 0.3):
        factor = share * min(enough, _MOST_FACTOR)
        if factor <= 1 or budget <= 0:
            break
        errors = {name: grown_error(problem, name, factor, ROUND_CEILING, 6) for name in problem.model.outputs}
        narrower = Narrower(with_errors(problem, errors), effort)
        box = narrower.narrow(narrower.stated, initial_states=False)
        if box is None or not narrower.refine([box], None, budget / 4):
            return float(Context(6, ROUND_FLOOR).create_decimal_from_float(factor * (1 - 1e-9)))
        budget -= narrower.work
    return 1.0

"""Parameters that must stay known, because a law is defined only thanks to their being whole exponents.

A negative number has whole powers but no real ones, and 0**0 is 1 only as a whole power. So a model in which such a
parameter is given a range has fewer trajectories than the model in which it is known.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from imhse.estimation._dynamics import outward
from imhse.expression import Expr, compile_tape, free_names, walk
from imhse.model import Model


def all_laws(model: Model) -> list[Expr]:
    equations = model.equations
    tables = [*equations.laws, *equations.outputs, *(jump.reset for jump in equations.transitions)]
    return [*(law for table in tables for law in table.values()), *(jump.guard for jump in equations.transitions)]


def whole_exponents(freed: Model, names: Collection[str], ranges: Mapping[str, tuple[float, float]]) -> set[str]:
    """Those of `names`, which are unknown in `freed`, that may be such exponents. `ranges` overrides the model's."""
    stated = {name: state.range for name, state in freed.states.items()} | freed.parameters | freed.disturbances
    known = dict(zip(stated, outward(stated.values()), strict=True)) | dict(ranges)
    reports = [value for table in freed.equations.reports for value in table.values()]
    found: set[str] = set()
    for node in walk([*all_laws(freed), *reports]):
        if node.op == "pow" and (used := set(free_names(node.args[1]))) and used <= set(names):
            variables = sorted(free_names(node))
            box = np.array([[known.get(name, (-math.inf, math.inf)) for name in variables]])
            (base, _), (least, most) = compile_tape(node.args, variables).enclose(box)[0]
            if (base < 0 and np.ceil(least) <= most) or (base <= 0 and least <= 0 <= most):
                found |= used
    return found

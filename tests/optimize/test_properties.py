"""Random problems, judged by evaluating their text with NumPy at sampled points."""

import itertools
import re

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from imhse import invert, minimize
from imhse.optimize import TESTS

NAMES = ("x", "y", "z")
UNARY = ["-({})", "({})**2", "({})**3", "({})**-1", "({})**1.5", "sqrt({})", "log({})", "log10({})", "exp(({})/4)"]
UNARY += ["sin({})", "cos({})", "tan(({})/2)", "atan({})", "tanh({})", "abs({})", "({0})*log({0})"]
BINARY = ["({} + {})", "({} - {})", "({} * {})"] * 2 + ["({} / {})", "min({}, {})", "max({}, {})"]
BINARY += ["(1 + abs({}))**tanh({})", "({0} / ({1} + {0}))", "(({})**2 + ({})**2)", "where({0} <= 0.5, {1}, 2 - {0})"]
COMBINATIONS = [set(off) for size in range(len(TESTS) + 1) for off in itertools.combinations(TESTS, size)]

leaves = st.sampled_from([*NAMES, *NAMES, "0.3", "2", "1.7"])
expressions = st.recursive(
    leaves,
    lambda inner: (
        st.builds(str.format, st.sampled_from(BINARY), inner, inner)
        | st.builds(lambda form, a: f"({form.format(a)})", st.sampled_from(UNARY), inner)
    ),
    max_leaves=6,
)
sums = st.lists(expressions, min_size=1, max_size=3).map(" + ".join)
ranges = st.tuples(st.integers(-12, 8), st.integers(1, 16)).map(lambda pair: (pair[0] / 4, (pair[0] + pair[1]) / 4))
domains = st.tuples(ranges, ranges, ranges)


class Sampled:
    """Values at the sampled points, with NaN wherever they or their operands are undefined or too large to trust."""

    def __init__(self, values):
        self.values = np.where(np.abs(values) < 1e4, values, np.nan)


def _lift(function):
    def lifted(*operands):
        return Sampled(function(*(np.asarray(getattr(a, "values", a), float) for a in operands)))

    return lifted


for _name, _function in {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}.items():
    setattr(Sampled, f"__{_name}__", _lift(_function))
    setattr(Sampled, f"__r{_name}__", _lift(lambda a, b, function=_function: function(b, a)))
Sampled.__neg__ = _lift(np.negative)
Sampled.__pow__ = _lift(lambda a, b: a**b + 0 * (a + b))
Sampled.__le__ = _lift(lambda a, b: np.where(np.abs(a - b) > 1e-9, a <= b, np.nan))
FUNCTIONS = {
    name: _lift(getattr(np, name)) for name in ("sqrt", "log", "log10", "exp", "sin", "cos", "tan", "tanh", "abs")
}
FUNCTIONS |= {"atan": _lift(np.arctan), "min": _lift(np.minimum), "max": _lift(np.maximum)}
FUNCTIONS["where"] = _lift(lambda c, a, b: np.where(c == 1, a, b) + 0 * c)


def evaluate(text, points):
    for number in ("0.3", "1.7"):
        text = text.replace(number, f"number({number})")
    text = text.replace("(2)", "(number(2))").replace("/ 2)", "/ number(2))")
    names = dict(zip(NAMES, map(Sampled, points.T), strict=True))
    with np.errstate(all="ignore"):
        result = eval(text, {**FUNCTIONS, "number": Sampled}, names)
    return np.broadcast_to(getattr(result, "values", result), len(points))


def sample(domain):
    """Points inside the domain, and on its faces and corners."""
    lower, upper = np.array(domain).T
    return lower + (upper - lower) * np.random.default_rng(0).uniform(-0.15, 1.15, (3000, 3)).clip(0, 1)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(sums, st.lists(sums, max_size=2), domains)
def test_no_sampled_point_is_below_the_lower_bound_with_any_combination_of_tests(objective, limited, domain):
    points = sample(domain)
    values = evaluate(objective, points)
    for text in limited:
        values = np.where(evaluate(text, points) <= 1 - 1e-7, values, np.nan)
    least = np.nanmin(values, initial=np.inf)
    constraints, bounds = [f"{text} <= 1" for text in limited], dict(zip(NAMES, domain, strict=True))
    results = [minimize(objective, bounds, constraints, disable=off, max_boxes=60) for off in COMBINATIONS]
    lowers = [np.inf if found.fun.is_empty else found.fun.lo for found in results]
    assert max(lowers) <= least + 1e-7 * (1 + abs(least))
    assert all(found.fun.is_empty or max(lowers) <= found.fun.hi for found in results)
    best = results[0]
    if best.x is not None:
        assert not evaluate(objective, best.x[None])[0] > best.fun.hi + 1e-6 * (1 + abs(best.fun.hi))


def put(text, **values):
    return re.sub(r"\b[xyz]\b", lambda name: f"({values.get(name[0], name[0])})", text)


# Half are functions of one inner expression, which the search tabulates once it has run for a while.
shapes = sums | st.builds(lambda text, inner: put(text, x=inner, y=inner, z=inner), sums, expressions)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(shapes, domains, st.tuples(*[st.integers(0, 10)] * 3), st.sampled_from(COMBINATIONS[:22]))
def test_a_planted_minimiser_stays_covered(text, domain, tenths, off):
    point = [round(lo + (hi - lo) * share / 10, 6) for (lo, hi), share in zip(domain, tenths, strict=True)]
    around = np.array(point) + 1e-9 * np.array([[0, 0, 0], *itertools.product((-1, 1), repeat=3)])
    assume(np.ptp(evaluate(text, around)) < 1e-6)  # it is defined there, and not just by rounding
    level = put(text, **dict(zip(NAMES, point, strict=True)))
    for objective, constraints in [
        (f"({text} - ({level}))**2", []),
        (f"sqrt(1 + abs({text} - ({level})) + (x - {point[0]})**2)", []),
        (text, [f"{text} >= {level}"]),
        (f"(y - {point[1]})**2", [f"{text} == {level}"]),
    ]:
        bounds = dict(zip(NAMES, domain, strict=True))
        boxes = minimize(objective, bounds, constraints, disable=off, precision=0.01, max_boxes=1500).boxes
        assert ((boxes[..., 0] <= point) & (point <= boxes[..., 1])).all(axis=1).any()


@settings(derandomize=True, deadline=None, max_examples=60)
@given(sums, domains)
def test_sampled_points_agree_with_the_paving(text, domain):
    points = sample(domain)[:300]
    values = evaluate(text, points)
    paving = invert(f"{text} <= 1", dict(zip(NAMES, domain, strict=True)), max_boxes=500)

    def within(boxes):
        return ((boxes[None, ..., 0] <= points[:, None]) & (points[:, None] <= boxes[None, ..., 1])).all(2).any(1)

    assert within(paving.outer)[values <= 1 - 1e-7].all()
    assert not within(paving.inner)[values > 1 + 1e-7].any()

import math
import pickle
from fractions import Fraction

import pytest

from imhse.errors import ExpressionError
from imhse.expression import compile_tape, constant, free_names, parse, parse_condition, substitute, symbol, to_text

NAMES = {name: symbol(name) for name in ("x", "y", "mu_max")}
PYTHON = {**vars(math), "abs": abs, "min": min, "max": max, "where": lambda c, a, b: a if c else b}


def value(expr, x=0.7, y=-1.3):
    return compile_tape([expr], ["x", "y"]).values([[x, y]])[0, 0]


@pytest.mark.parametrize(
    "text",
    [
        "-x**2 + 2**-x**2 - -y",
        "x / y / 3 * 2 - x - y - 1",
        "2**3**x",
        "y**2.0 + y**(6/2) + y**-1 + y**sqrt(4)",
        "min(x, y, 0.5) + max(x, y, 3, -1)",
        "where(y < 0 <= x < 1, 1, 2) + where(y < x < 0, 10, 20)",
        "where(not x > 1 and y > 0 or x != y, x, y)",
        "where(x == y, 1, 2)",
        "sqrt(x) + exp(y) + log(x) + log10(x) + sin(pi*x) + cos(y) + tan(x) + atan(y) + tanh(y) + abs(y)",
        "1_000.5e-3 + .5 + 5. + 1E2",
        "(x - (y - 1)) / (x / (y * 3)) * -(x + y)",
    ],
)
def test_text_means_what_it_does_in_python_and_prints_back(text):
    expr = parse(text, NAMES)
    assert value(expr) == pytest.approx(eval(text, PYTHON, {"x": 0.7, "y": -1.3}), rel=1e-13)
    assert parse(to_text(expr), NAMES) is expr
    assert pickle.loads(pickle.dumps(expr)) is expr


def test_decimals_are_exact():
    assert parse("0.1 + 0.2", {}).value == Fraction(3, 10) == constant(0.3).value
    lo, hi = compile_tape([parse("0.1", {})], ["x"]).enclose([[[0, 0]]])[0, 0]
    assert Fraction(lo) < Fraction(1, 10) < Fraction(hi) and hi == math.nextafter(lo, 1)
    for exact in (Fraction(-1, 3), Fraction(0.1), Fraction(10**30), Fraction(1, 10**25)):
        assert parse(to_text(constant(exact)), {}).value == exact


@pytest.mark.parametrize("name", ["E", "I", "S", "gamma", "lambda_", "µ", "μ_max", "t"])
def test_ordinary_names(name):
    assert free_names([parse(f"2 * {name}", {name: symbol(name)})]) == {name}


def test_an_exponent_is_an_integer_power_once_it_is_known():
    (expr,) = substitute([parse("y**mu_max", NAMES)], {"mu_max": 3.0})
    assert value(expr, y=-2) == -8


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * mu_mx", r"character 5 .* Did you mean 'mu_max'"),
        ("ln(x)", "Did you mean 'log'"),
        ("x^2", r"character 2 .* \*\*"),
        ("2x", "operator is missing"),
        ("(x + 1", "not closed"),
        ("x +", "unexpected end"),
        ("", "empty"),
        ("x if y > 0 else 1", "where"),
        ("x > 1", "number is needed"),
        ("where(x, 1, 2)", "condition is needed"),
        ("min(x)", "two arguments"),
        ("sin(x, y)", r"sin\(x\)"),
        ("9**9**9", "range of floating point"),
        ("x**10**12", "exponent"),
        ("1e999999999", "range of floating point"),
        ("1e-999999999", "range of floating point"),
        ("1" * 5000, "digits"),
        ("(" * 5000 + "x" + ")" * 5000, "nesting"),
        ("-" * 5000 + "x", "nesting"),
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected '.'"),
    ],
    ids=lambda item: item[:20],
)
def test_mistakes_are_explained(text, expected):
    with pytest.raises(ExpressionError, match=expected):
        parse(text, NAMES)


def test_a_condition_must_compare():
    with pytest.raises(ExpressionError, match="Compare it"):
        parse_condition("x + 1", NAMES)


def test_a_sum_of_thousands_of_terms():
    expr = parse(" + ".join(f"{k} * x" for k in range(3000)), NAMES)
    assert value(expr, x=1) == 3000 * 2999 / 2
    assert parse(to_text(expr), NAMES) is pickle.loads(pickle.dumps(expr)) is expr

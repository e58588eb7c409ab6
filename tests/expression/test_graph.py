import math

import mpmath
import numpy as np
import pytest

from imhse._core.tape import OPCODES
from imhse.errors import ExpressionError
from imhse.expression import compile_tape, derivative, parse, symbol, to_text, where

VARIABLES = ["S", "X", "m", "K", "Ki"]
NAMES = {name: symbol(name) for name in VARIABLES}
S, X = NAMES["S"], NAMES["X"]
POINT = [1.7, 0.4, 0.3, 2.1, 5.0]


def operations(tape):
    return [name for op in tape.nodes[:, 0] for name, code in OPCODES.items() if code == op]


def test_tracing_builds_the_graph_of_the_text():
    traced = np.float64(0.1) * np.exp(-S) + where((S > 1) & ~(X <= 2), np.maximum(S, X), abs(X) ** 2)
    assert traced is parse("0.1 * exp(-S) + where(S > 1 and not X <= 2, max(S, X), abs(X)**2)", NAMES)
    assert np.sum(np.sin(np.array([S, X]))) is parse("sin(S) + sin(X)", NAMES)
    assert np.clip(S, 0, 1) is parse("min(max(S, 0), 1)", NAMES)


def test_where_takes_plain_values():
    assert where(1 < 2, 3, 4) == 3
    assert where(np.array([True, False]), 1, 2).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda x: 1 if x > 0 else 2, "imhse.where"),
        (lambda x: 1 if x == 0 else 2, "imhse.where"),
        (lambda x: max(x, 0), "np.maximum"),
        (math.exp, "np.exp"),
        (lambda x: x ^ 2, r"\*\*"),
        (np.floor, "cannot be traced"),
    ],
)
def test_what_cannot_be_traced_gets_a_remedy(function, remedy):
    with pytest.raises(ExpressionError, match=remedy):
        function(S)


@pytest.mark.parametrize(
    "text",
    [
        "0 * log(S - 2)",
        "log(S - 2) - log(S - 2)",
        "sqrt(S - 2)**0",
        "sqrt(S - 2)**2",
        "X / (1 / (S - 1.5))",
        "S / (K + S) / (X / (S - 1.5))",
        "(S - 1.5) / (S - 1.5)",
        "where(log(S - 2) > 0, X, X)",
        "S + 1 / 0",
        "S + sqrt(-pi)",
    ],
)
def test_no_rewrite_enlarges_a_domain(text):
    tape = compile_tape([parse(text, NAMES)], VARIABLES)
    lo, hi = tape.enclose([[[value, value] for value in [1.5, *POINT[1:]]]])[0, 0]
    assert not lo <= hi


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("m * S / (K + S)", "monod"),
        ("S * X * m / (S + K)", "monod"),
        ("0.4 / (5 + S) * S * X / 0.8", "monod"),
        ("m * S / (1 + 2 * S)", "monod"),
        ("S / (K * X + S)", "monod"),
        ("S**2 / (K + S**2)", "monod"),
        ("m * S / (K + S + S**2 / Ki)", "haldane"),
        ("X * S / (S * S / 4 + S + 2)", "haldane"),
        ("S / (K + S + 0.2 * S**2)", "haldane"),
    ],
)
def test_kinetic_laws_are_recognised_and_keep_their_value(text, law):
    tape = compile_tape([parse(text, NAMES)], VARIABLES)
    assert law in operations(tape)
    assert tape.values([POINT])[0, 0] == pytest.approx(eval(text, dict(zip(VARIABLES, POINT, strict=True))), rel=1e-14)


def test_constant_factors_fold_and_a_product_becomes_a_square():
    tape = compile_tape([parse("3 * S * 2 * S / 4 + 2 * pi * sqrt(2)", NAMES)], ["S"])
    assert sorted(operations(tape)) == ["add", "const", "const", "mul", "sqr", "var"]


def test_derivatives_against_high_precision_differences():
    text = "S**X + tan(S*X) / sqrt(S) - tanh(atan(S))**3 + log10(S) * exp(-S) + abs(X - S) + min(S, 9) * cos(log(S))"
    slope = compile_tape([derivative(parse(text, NAMES), "S")], VARIABLES).values([POINT])[0, 0]
    exact = mpmath.diff(lambda s: eval(text, dict(vars(mpmath)), {"S": s, "X": 0.4}), 1.7)
    assert slope == pytest.approx(float(exact), rel=1e-12)


def test_shared_parts_never_blow_up():
    expr = S
    for _ in range(200):
        expr = expr * (expr + 1) / (2 + expr)
    assert len(compile_tape([expr], ["S"]).nodes) < 2000
    assert len(repr(expr)) < 300
    with pytest.raises(ExpressionError, match="exceeds"):
        to_text(expr)

"""Regrouped laws have the values and the domain of the laws as written, and linearise at least as well."""

import random

import pytest
from dynamics.enclosure_checks import UndefinedError, error_of, exact, mp
from hypothesis import given, settings
from hypothesis import strategies as st

from imhse._core.dynamics import enclose_linearly
from imhse._core.tape import OPCODES
from imhse.errors import ExpressionError
from imhse.expression import compile_tape, parse, symbol
from imhse.expression._regroup import regroup

NAMES = ("x", "y", "z", "u")
UNCERTAIN = NAMES[:3]
SYMBOLS = {name: symbol(name) for name in NAMES}
PATTERNS = [
    *("a * b", "a * b", "a * b * c", "a + b", "a - b", "-a", "a / b", "a / (b * c)", "a / (b / c)", "0.5 * a", "a / 4"),
    *("a * (b - c)", "(1 + a) * (b + c)", "a * b - a * c", "a / (0.5 + a)", "a * b / (c + a + a**2 / 2)", "0 * a"),
    *("sqrt(a)", "log(a) * b", "where(a > 0, 1 / a, b)", "a / a", "a * a", "a**-1"),
]


def laws_of(*texts):
    return [parse(text, SYMBOLS) for text in texts]


def value_at(law, point):
    try:
        return exact(law, point)
    except UndefinedError:
        return None


@settings(max_examples=300)
@given(st.integers(0, 2**32))
def test_values_and_domains_stay(seed):
    rng, parts = random.Random(seed), list(SYMBOLS.values())
    for _ in range(rng.randint(2, 8)):
        try:
            parts.append(parse(rng.choice(PATTERNS), {name: rng.choice(parts) for name in "abc"}))
        except ExpressionError:
            continue
    laws = [rng.choice(parts) * rng.choice(parts) - rng.choice(parts) * rng.choice(parts[-2:]) for _ in range(3)]
    for law, regrouped in zip(laws, regroup(laws, UNCERTAIN), strict=True):
        for _ in range(4):
            # Powers of two and zeros, so that divisors vanish exactly.
            point = {name: rng.choice([0, 1, -1, 0.5, -0.5, 2, 4]) for name in NAMES}
            before, after = value_at(law, point), value_at(regrouped, point)
            assert (before is None) == (after is None)
            assert before is None or abs(before - after) <= mp.ldexp(1 + abs(before), -200)


@pytest.mark.parametrize(
    "texts",
    [
        ("(0.4 * y / (5 + y) - u) * x", "u * (9 - y) - 20 * x * 0.4 * y / (5 + y)"),
        ("0.4 * x * y / (5 + y) - u * x", "u * (9 - y) - 8 * (y / (5 + y)) * x"),
    ],
)
def test_a_mass_balance_cancels_however_it_is_spelt(texts):
    tape = compile_tape(regroup(laws_of(*texts), UNCERTAIN), NAMES)
    found = enclose_linearly(tape, [(0.5, 2), (1, 8), (0, 0)], others=[(0.125, 0.125)])
    assert error_of(found, [1, 0]) > 1e-3
    assert error_of(found, [20, 1]) < 1e-10
    assert OPCODES["monod"] in tape.nodes[:, 0]


def test_a_common_factor_is_taken_out():
    laws, box = laws_of("z * x - z * y"), [(0, 2), (0, 2), (1, 3)]
    diagonal = ([1, 1, 2], [[1, 1, 0], [0, 0, 1]])  # x = y, so the law is 0
    found = enclose_linearly(compile_tape(regroup(laws, UNCERTAIN), UNCERTAIN), box, zonotope=diagonal)
    assert error_of(found, [1]) < 1e-10


def test_a_law_too_large_to_expand_stays_as_written():
    laws = laws_of(" + ".join(f"{k} * x * y" for k in range(2, 300)))
    assert regroup(laws, UNCERTAIN)[0] is laws[0]

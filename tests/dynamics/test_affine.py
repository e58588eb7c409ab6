"""Linear enclosures of expressions, against 400-bit values."""

import itertools
import random

import numpy as np
import pytest
from dynamics.enclosure_checks import UndefinedError, assert_encloses, error_of, exact, mp
from hypothesis import given, settings
from hypothesis import strategies as st

from imhse._core.dynamics import enclose_linearly
from imhse._core.tape import OPCODES
from imhse.errors import ExpressionError
from imhse.expression import compile_tape, parse, symbol

NAMES = ("x", "y", "z", "w")
SYMBOLS = {name: symbol(name) for name in NAMES}
SMOOTH = [
    *("{0} + {1}", "{0} - {1}", "{0} * {1}", "{0} * {1}", "{0} / {1}", "-{0}", "0.3 * {0}", "1.7 / {0}", "{0} / 3"),
    *("{0}**2", "{0}**3", "{0}**-2", "{0}**1.5", "{0}**0.3", "{0}**-0.7", "{0}**{1}", "2**{0}"),
    *(f"{name}({{0}})" for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "atan", "tanh")),
    *("{0} / (0.7 + {0})", "{0} / ({1} + {0})", "{0} / (0.7 + {0} + {0}**2 / 3)", "{0} / ({1} + {0} + {0}**2 / {2})"),
]
SHARING = ["{0} * (1 - 0.3 * {1}) + {0} * {1}", "(2 * -{1} - 3) * {0} - 2 * ({0} * {1})"]
SWITCHING = [
    *("abs({0})", "min({0}, {1})", "max({0}, {1})", "where({0} <= {1}, {2}, {3})", "where({0} > 1, {0}, {1})"),
    *("where({0} > 0, sqrt({0}), {1})", "where({0} < 1 and {1} > 0.5, {2}, {3})", "where({0} < 1, {0}, 2 - {0})"),
    *("where(not {0} < {1} or {2} >= 1, {3}, 1)", "where({0} < 0.5, 0, where({0} < 1, {1}, 2))"),
    *("where(a < 1, {1} + 9, {2}) - where(a < 1, 7, {3})", "where(not a < 1, {1}, 9) * where(not a < 1, -5, {2})"),
]


def enclose(texts, box, **options):
    return enclose_linearly(compile_tape([parse(text, SYMBOLS) for text in texts], NAMES[: len(box)]), box, **options)


def random_expressions(rng, patterns):
    """Up to three expressions that share their parts."""
    parts = [*SYMBOLS.values(), parse("0.6", {})]
    for _ in range(rng.randint(1, 7)):
        operands = {name: rng.choice(parts if rng.random() < 0.6 else parts[-2:]) for name in "abcd"}
        try:
            parts.append(parse(rng.choice(patterns).format(*"abcd"), operands))
        except ExpressionError:
            continue
    return parts[-rng.randint(1, 3) :]


def random_region(rng):
    """A box, a zonotope or None, and points of both. The numbers are dyadic, so the points are exact."""
    scale = 2.0 ** rng.choice([0] * 12 + [-1040, -400, -40, 6, 40, 325, 400, 1010])
    size = 2.0 ** rng.choice([1, 0, -1, -2, -3, -6, -14, -30])
    centre = np.array([rng.choice([0, 1, rng.randint(-16, 48) / 16, rng.randint(1, 48) / 16]) for _ in NAMES]) * scale
    count = rng.randint(0, 4)
    generators = np.array([[rng.randint(-8, 8) / 8 * size * scale for _ in NAMES] for _ in range(count)]).reshape(-1, 4)
    if size * scale < 2.0**-1060:
        generators *= 0
    weights = [[rng.choice([-1, 1, 0, rng.randint(-64, 64) / 64]) for _ in range(count)] for _ in range(8)]
    points = centre + np.array(weights).reshape(8, count) @ generators
    box = np.column_stack([points.min(0), points.max(0)])
    if rng.random() < 0.7:
        return box, (centre[:3], generators[:, :3]), points.tolist()
    return box, None, [[rng.choice([lo, hi, x]) for x, (lo, hi) in zip(p, box.tolist(), strict=True)] for p in points]


def admissible(outputs, points):
    for point in points:
        try:
            yield point, [exact(output, dict(zip(NAMES, point, strict=True))) for output in outputs]
        except UndefinedError:
            continue


def check_random_case(seed):
    rng = random.Random(seed)
    outputs = random_expressions(rng, SMOOTH + SHARING + SWITCHING * rng.choice([0, 1, 4]))
    box, zonotope, points = random_region(rng)
    samples = list(admissible(outputs, points))
    if not samples:
        return
    target = None
    if rng.random() < 0.5:
        samples = samples[: rng.randint(1, 3)]
        values = np.array([[float(value) for value in sample[1]] for sample in samples])
        target = np.column_stack([np.nextafter(values.min(0), -np.inf), np.nextafter(values.max(0), np.inf)])
    tape = compile_tape(outputs, NAMES)
    options = {"zonotope": zonotope, "others": box[3:], "target": target}
    found = enclose_linearly(tape, box[:3], **options)
    for point, values in samples:
        assert_encloses(found, point[:3], values)
    if found.straddled < 0:
        return
    halves = []
    for side in (1, 2):
        sides = np.full(len(tape.nodes), 3)
        sides[found.straddled] = side
        halves.append(enclose_linearly(tape, box[:3], sides=sides, **options))
        assert halves[-1] is None or halves[-1].straddled != found.straddled
    for point, values in samples:
        assert any(covers(half, point[:3], values) for half in halves)


def covers(found, z, values):
    """Whether the point satisfies the enclosure, side conditions included."""
    try:
        assert_encloses(found, z, values)
    except AssertionError:
        return False
    for i in range(len(values), len(found.offset)):
        steps = [mp.mpf(x) - origin for x, origin in zip(z, found.origin.tolist(), strict=True)]
        middle = float(found.offset[i]) + mp.fdot(found.slope[i].tolist(), steps)
        spread = mp.fsum(np.abs(found.noise[:, i]).tolist())
        if found.linear[i] and not float(found.range[i, 0]) - spread <= middle <= float(found.range[i, 1]) + spread:
            return False
    return True


@settings(max_examples=600, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_true_values_satisfy_the_joint_enclosure(seed):
    check_random_case(seed)


@pytest.mark.parametrize("pattern", sorted(set(SMOOTH)))
def test_errors_shrink_quadratically_and_are_near_the_least_possible(pattern):
    text, centre = pattern.format(*NAMES), np.array([0.8, 1.3, 2.1])
    wide, narrow = (enclose([text], np.column_stack([centre - r, centre + r])) for r in (0.02, 0.002))
    assert error_of(narrow, [1]) <= error_of(wide, [1]) / 80 + 1e-13

    grid = centre + 0.02 * np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=3)))
    misfit = compile_tape([parse(text, SYMBOLS)], NAMES[:3]).values(grid)[:, 0] - grid @ wide.slope[0]
    several = "{1}" in pattern
    assert error_of(wide, [1]) <= (2.5 if several else 1.1) * np.ptp(misfit) / 2 + 1e-13


def test_a_shared_term_cancels():
    found = enclose(["x * (1 + 0.04 * y / (5 + y))", "y - 0.04 * y / (5 + y) * x / 0.8"], [[1, 2], [1, 4]])
    assert error_of(found, [1, 0]) > 1e-3
    assert error_of(found, [1 / 0.8, 1]) < 1e-12


@pytest.mark.parametrize("condition", ["x > 1", "not x > 1", "x > 1 and y > 1"])
def test_jumps_on_one_condition_cancel(condition):
    found = enclose([f"where({condition}, y + 3, y)", f"where({condition}, 2 * y, 2 * y + 3)"], [(0, 2), (0, 2)])
    assert error_of(found, [1, 0]) > 1.49
    assert error_of(found, [1, 1]) < 1e-12


def test_a_thin_zonotope_narrows_the_linearisation():
    found = enclose(["(x - y)**2", "x * y"], [[0, 2], [0, 2]], zonotope=([1, 1], [[1, 1], [0.001, 0]]))
    assert found.range[0, 1] < 1.1e-6
    assert error_of(found, [0, 1]) < 0.51


def test_a_target_narrows_the_box_before_linearising():
    found = enclose(["exp(x)"], [[-50, 50]], target=[[1, 1.01]])
    assert found.narrowed[0] == pytest.approx([0, np.log(1.01)], abs=1e-12)
    assert error_of(found, [1]) < 1e-5
    assert enclose(["x**2 + 1"], [[-5, 5]], target=[[0, 0.9]]) is None


def test_a_continuous_piecewise_law_gets_the_best_common_line():
    found = enclose(["where(x < 2, 3 * x, 6)"], [[1, 3]])
    assert found.range[0] == pytest.approx([3, 6])
    assert found.slope[0, 0] == pytest.approx(1.5)
    assert error_of(found, [1]) == pytest.approx(0.75)


@pytest.mark.parametrize("text", ["where(x < 2, x**2, 4)", "min(x, 2)**2"])
def test_a_closed_side_is_smooth_and_comes_back_as_a_condition(text):
    tape = compile_tape([parse(text, SYMBOLS)], ["x"])
    sides = np.full(len(tape.nodes), 3)
    switch = enclose_linearly(tape, [[1, 3]]).straddled
    assert tape.nodes[switch, 0] in (OPCODES["lt"], OPCODES["min"])
    sides[switch] = 1
    found = enclose_linearly(tape, [[1, 3]], sides=sides)
    assert (found.conditions, found.straddled) == (1, -1)
    assert found.range[1].tolist() == [-1, 0]
    assert error_of(found, [1]) == pytest.approx(error_of(enclose(["x**2"], [[1, 2]]), [1]))
    assert enclose_linearly(tape, [[1, 1.5]], sides=sides).conditions == 0
    assert enclose_linearly(tape, [[2.5, 3]], sides=sides) is None


def test_only_wanted_and_taken_values_exclude_points():
    assert enclose(["sqrt(x)", "x"], [[-4, 4]]).narrowed.tolist() == [[0, 4]]
    assert enclose(["sqrt(x)", "x"], [[-4, -1]]) is None
    found = enclose(["sqrt(x)", "x"], [[-4, -1]], wanted=[0, 1])
    assert found.range.tolist() == [[-np.inf, np.inf], [-4, -1]]
    assert found.linear.tolist() == [False, True]
    found = enclose(["where(x > 0.5, 1 / x + log(x), 7)"], [[-1, 1]])
    assert found.narrowed.tolist() == [[-1, 1]]
    assert 0 < found.range[0, 0] < found.range[0, 1] == 7


def test_a_pole_has_a_range_but_no_line():
    found = enclose(["1 / x**2"], [[-1, 2]])
    assert found.range.tolist() == [[0.25, np.inf]]
    assert not found.linear[0]


def test_arrays_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match="target has shape"):
        enclose(["x"], [[0, 1]], target=[[0, 1], [0, 1]])
    with pytest.raises(ValueError, match="finite"):
        enclose(["x"], [[0, np.inf]])

import math

import numpy as np
import pytest

from imhse import ImhseError, invert

SQUARE = {"x": (-3, 3), "y": (-3, 3)}


def area(boxes):
    return np.diff(boxes)[..., 0].prod(axis=1).sum()


def test_a_ring_is_between_the_pavings():
    paving = invert("1 <= x**2 + y**2 <= 4", SQUARE, precision=0.02)
    assert paving.status == "complete" and np.diff(paving.boundary).max() <= 0.02
    assert 3 * math.pi - 0.3 < area(paving.inner) < 3 * math.pi < area(paving.outer) < 3 * math.pi + 0.3
    np.testing.assert_allclose(paving.hull, [[-2, 2]] * 2, atol=0.02)


def test_a_level_set_keeps_the_local_minimum_too():
    paving = invert(lambda x: (x[0] ** 2 - 1) ** 2 + 0.2 * x[0] + x[1] ** 2 <= 0.5, [(-3, 3)] * 2)
    assert len(paving.regions) == 2


def test_undefined_points_are_outside():
    paving = invert("sqrt(x) <= 5", {"x": (-1, 1)})
    assert paving.inner.min() >= 0 and paving.hull.tolist() == [[0, 1]]


def test_an_equality_has_only_a_boundary():
    paving = invert(["x**2 + y**2 == 2", "x == y"], SQUARE, precision=1e-9)
    assert not len(paving.inner)
    np.testing.assert_allclose(paving.regions.mean(axis=2), [[-1, -1], [1, 1]], atol=1e-8)


def test_an_empty_set():
    paving = invert("x**2 + y**2 < 0", SQUARE)
    assert paving.is_empty and paving.hull is None and not len(paving.regions)


def test_a_limit_keeps_the_cover_for_any_threads():
    one, two = (invert("x**2 + y**2 <= 1", SQUARE, precision=1e-9, max_boxes=999, threads=count) for count in (1, 2))
    assert (one.status, one.examined) == ("box limit", 999) and area(one.inner) < math.pi < area(one.outer) < 3.3
    assert np.array_equal(one.outer, two.outer)


def test_an_infinite_bound_needs_a_precision():
    with pytest.raises(ImhseError, match="precision"):
        invert("x <= 1", {"x": (0, math.inf)})

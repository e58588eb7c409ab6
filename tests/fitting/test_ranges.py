"""Guaranteed ranges, against linear programs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import imhse


def assert_near_exact(ranges, rows, y, error, slack=0.05):
    for direction, found in zip(np.eye(len(ranges), rows.shape[1]), ranges, strict=True):
        limits = {"A_ub": np.vstack([rows, -rows]), "b_ub": np.r_[y + error, error - y], "bounds": (-5, 5)}
        lo, hi = linprog(direction, **limits).fun, -linprog(-direction, **limits).fun
        assert lo - slack * (hi - lo) <= found.lo <= lo + 1e-9
        assert hi - 1e-9 <= found.hi <= hi + slack * (hi - lo)
        assert lo - 1e-6 <= found.reached[0] <= found.best <= found.reached[1] <= hi + 1e-6


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_runs_share_a_parameter_and_each_has_its_own_start(seed):
    random, time = np.random.default_rng(seed), np.arange(8.0)
    model = imhse.Model(
        states={"x": {"range": (-50, 50), "initial": (-5, 5)}},
        parameters={"v": (-5, 5)},
        step=1,
        next={"x": "0.8 * x + v"},
        outputs={"y": {"value": "x", "error": 0.1}},
    )
    rows = np.c_[np.tile((1 - 0.8**time) / 0.2, 2), np.kron(np.eye(2), 0.8 ** time[:, None])]
    y = rows @ random.uniform(-4, 4, 3) + random.uniform(-0.1, 0.1, 16)
    result = imhse.fit(model, {"time": time, "y": y[:8]}, {"time": time, "y": y[8:]})
    assert result.status == "consistent"
    assert_near_exact([result.parameters["v"], *(run.initial["x"] for run in result.runs)], rows, y, 0.1)


def test_runs_that_each_show_one_combination_pin_both_parameters_together():
    model = imhse.Model(
        parameters={"a": (-5, 5), "b": (-5, 5)}, inputs={"u": {}}, outputs={"y": {"value": "a + u * b", "error": 0.1}}
    )
    runs = [{"time": [0.0], "u": [u], "y": [y]} for u, y in ((1, 3), (-1, -1))]
    result = imhse.fit(model, runs)
    assert_near_exact(list(result.parameters.values()), np.array([[1, 1], [1, -1]]), np.array([3, -1]), 0.1)


def test_a_parameter_that_the_data_cannot_show_is_named():
    model = imhse.Model(
        parameters={"a": (0, 5), "b": (1, 2)}, outputs={"y": {"value": "a * t + 1e-6 * b", "error": 0.1}}
    )
    result = imhse.fit(model, {"time": [1.0, 2, 3], "y": [2.0, 4, 6]})
    assert result.not_narrowed == ("b",)
    assert "The data does not narrow b." in str(result)


def test_a_disturbance_widens_the_range_by_what_it_can_hide():
    model = imhse.Model(
        states={"x": {"range": (-50, 50), "initial": 0}},
        parameters={"v": (-5, 5)},
        disturbances={"w": (-0.2, 0.2)},
        step=1,
        next={"x": "x + v + w"},
        outputs={"y": {"value": "x", "error": 0.1}},
    )
    result = imhse.fit(model, {"time": np.arange(11.0), "y": np.arange(11.0)})
    found = result.parameters["v"]
    assert result.status == "consistent"
    assert 0.78 < found.lo <= 0.79 and 1.21 <= found.hi < 1.22
    assert 0 <= result.least_squares.lower_bound <= result.least_squares.cost < 1e-6


def test_files_without_a_signal_in_common_are_one_run():
    model = imhse.Model(parameters={"a": (0, 5)}, inputs={"u": {}}, outputs={"y": {"value": "a * u", "error": 0.1}})
    result = imhse.fit(model, {"time": [0.0, 2], "u": [1.0, 2]}, {"time": [1.0, 3], "y": [3.0, 6]})
    assert len(result.runs) == 1
    assert result.parameters["a"].best == pytest.approx(3)

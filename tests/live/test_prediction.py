"""Prediction against closed forms."""

import math

import numpy as np
import pytest
import tank
from numpy.testing import assert_allclose

import imhse

LOG = {"time": [0], "u": [0], "lab": [15]}  # x in 15 +- 0.125, falling at 1 +- 0.125


@pytest.mark.parametrize("continuous", [False, True])
def test_held_inputs(continuous):
    limits = ["x <= 10", "x >= 16", "x > 15"]
    ahead = imhse.predict(tank.model(continuous), LOG, 8, limits=limits)
    assert (ahead.time[0], ahead.time[-1]) == (0, 8)
    assert_allclose(ahead.lower["x"], 14.875 - 1.125 * ahead.time, atol=1e-6)
    assert_allclose(ahead.upper["x"], 15.125 - 0.875 * ahead.time, atol=1e-6)
    if continuous:
        assert 4.875 / 1.125 - 0.01 < ahead.earliest["x <= 10"] <= 4.875 / 1.125
    else:
        assert ahead.earliest["x <= 10"] == 4.5
    assert 5.125 / 0.875 <= ahead.latest["x <= 10"] <= 6
    assert (ahead.earliest["x >= 16"], ahead.earliest["x > 15"]) == (None, 0)


@pytest.mark.parametrize(
    ("inputs", "change"),
    [({"u": 2}, (4, 4)), ({"u": (0, 3)}, (-4, 8)), ({"time": [-1, 1, 9], "u": [1, 3, 0]}, (6, 6))],
)
def test_planned_inputs(inputs, change):
    estimator = imhse.Estimator(tank.model(continuous=True))
    estimator.update(0, {"u": 0, "lab": 15})
    ahead = estimator.predict(4, inputs=inputs)
    assert_allclose([ahead.lower["x"][-1], ahead.upper["x"][-1]], np.add(change, [14.375, 15.625]), atol=1e-6)
    assert len(estimator.result()) == 1


def test_a_limit_touched_only_between_rows_is_found():
    model = imhse.Model.from_dict(
        {
            "states": {"x": {"range": [-2, 2], "initial": 0}, "v": {"range": [-2, 2], "initial": 1}},
            "rates": {"x": "v", "v": "-x"},
            "outputs": {"y": {"value": "x", "error": 1}},
        }
    )
    ahead = imhse.predict(model, {"time": [0], "y": [0]}, 7, limits="x >= 0.9999")
    assert ahead.upper["x"].max() < 0.9999
    assert 1.5 < ahead.earliest["x >= 0.9999"] <= math.asin(0.9999)


def test_prediction_stops_where_the_ranges_end():
    ahead = imhse.predict(tank.model(), LOG, 40, limits="x < -1")
    assert ahead.time[-1] == 17 and "left the state ranges" in ahead.notes[0]
    assert ahead.earliest["x < -1"] is not None


def test_nothing_is_ruled_out_once_every_trajectory_may_have_left_the_ranges():
    model = imhse.Model(states={"x": (0, 9)}, rates={"x": "-1"}, outputs={"y": {"value": "x", "error": 0}})
    ahead = imhse.predict(model, {"time": [0], "y": [1.5]}, 100, limits="x < -0.1")
    assert 1 <= ahead.earliest["x < -0.1"] <= 1.6


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"span": -1}, "positive"),
        ({"limits": "z < 1"}, "The limit 'z < 1'"),
        ({"inputs": {"y": 1}}, "not an input"),
        ({"inputs": {"v": (1, 2)}}, "not an input"),
        ({"inputs": {"u": (2, 1)}}, "lower and an upper"),
    ],
)
def test_bad_requests(options, advice):
    with pytest.raises(imhse.ImhseError, match=advice):
        imhse.predict(tank.model(), LOG, **({"span": 1} | options))

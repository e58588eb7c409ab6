import numpy as np
import pytest

import imhse
from imhse.model import PointModel

SENSOR = {"y": {"value": "x**2", "error": 0.1}}


def test_discrete_steps_and_their_derivatives():
    model = imhse.Model(
        step=0.5,
        states={"x": (0, 9)},
        parameters={"a": (0, 2)},
        inputs={"u": {}},
        next={"x": "a * x + u * t"},
        outputs=SENSOR,
    )
    functions = PointModel(model)
    z, slopes = functions.advance([[1, 2], [3, 0.5]], 1, 2, [2], jacobian=True)
    assert z.tolist() == [[11, 2], [4.75, 0.5]]  # a (a x + 2) + 3
    assert slopes.tolist() == [[[4, 6], [0, 1]], [[0.25, 5], [0, 1]]]
    values, slopes = functions.observe(z, 2, [2], jacobian=True)
    assert values[0, 0] == 121 and slopes[0].tolist() == [[22, 0]]


@pytest.mark.parametrize("rate", [0.5, 1e6])
def test_ode_and_sensitivities_against_the_closed_form(rate):
    model = imhse.Model(
        states={"x": (0, 9)},
        parameters={"k": (0, 2 * rate)},
        disturbances={"w": (0, 2)},
        rates={"x": "k * (w - x)"},
        outputs=SENSOR,
    )
    z, slopes = PointModel(model).advance([[3, rate], [np.nan, rate]], 0, 2, [], jacobian=True)
    decay = np.exp(-2 * rate)
    assert z[0] == pytest.approx([1 + 2 * decay, rate], rel=1e-6)
    assert slopes[0].ravel() == pytest.approx([decay, -4 * decay, 0, 1], abs=1e-6)
    assert np.isnan(z[1, 0])


@pytest.mark.parametrize(("law", "end"), [("-sqrt(x)", 0), ("where(x > 0.5, -1, 1)", 0.5)])
def test_an_emptying_tank_and_a_sliding_solution(law, end):
    model = imhse.Model(states={"x": (0, 2)}, rates={"x": law}, outputs=SENSOR)
    assert PointModel(model).advance([[1.0]], 0, 3, [])[0, 0] == pytest.approx(end, abs=0.01)


def test_guards_fire_in_order_and_leave_each_mode_once():
    model = imhse.Model(
        step=1,
        states={"x": (-99, 99)},
        next={"x": "x + 1"},
        modes={"a": {}, "b": {}, "c": {"outputs": {"y": "-1"}}},
        transitions=[
            {"from": "a", "to": "b", "when": "x >= 5", "reset": {"x": "2 * x"}},
            {"from": "a", "to": "c", "when": "x >= 2"},
            {"from": "b", "to": "a", "when": "x >= 0", "reset": {"x": "x + 1"}},
        ],
        outputs=SENSOR,
    )
    functions = PointModel(model)
    z, modes, slopes = functions.jump([[0], [2], [5]], 0, [], mode=0, jacobian=True)
    assert (z.ravel().tolist(), modes.tolist(), slopes.ravel().tolist()) == ([0, 2, 11], [0, 2, 0], [1, 1, 2])
    assert functions.observe(z, 0, [], mode=modes).ravel().tolist() == [0, -1, 121]
    assert functions.advance(z, 0, 3, [], mode=modes).ravel().tolist() == [3, 5, 54]
    assert modes.tolist() == [2, 2, 0]

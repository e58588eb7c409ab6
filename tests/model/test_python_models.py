import math
import pickle

import numpy as np
import pytest

import imhse
from imhse.errors import ModelError
from imhse.model import PointModel
from imhse.model._file import parse_model

SENSOR = {"y": {"value": "x", "error": 0.1}}


def growth(X, S, mu, dt, gamma):
    return X * (1 + dt * mu), S - dt * mu * X / gamma


def test_functions_give_the_graph_of_the_file():
    model = imhse.Model(
        step=0.1,
        states={"X": (0, 4.5), "S": {"range": (0, 5.5)}},
        parameters={"mu_max": 0.4, "ks": 5, "gamma": 0.8},
        define={"mu": lambda S, mu_max, ks: mu_max * S / (ks + S)},
        next=growth,
        outputs={"y": {"value": lambda mu, X, a=0.1: (a * mu + 0.01) * X, "error": "3%"}},
    )
    expected = imhse.load_model("batch").equations
    for copy in (model, pickle.loads(pickle.dumps(model)), parse_model(model.to_toml())):
        assert all(copy.equations.laws[0][name] is expected.laws[0][name] for name in "XS")
        assert copy.equations.outputs[0]["y"] is expected.outputs[0]["y"]


def test_an_automaton_from_functions():
    model = imhse.Model(
        step=1,
        states={"x": {"range": (0, 9), "initial": 0}, "count": {"range": (0, 9), "initial": 0}},
        next={"count": lambda count: count},
        modes={"up": {"next": {"x": lambda x: x + 1}}, "down": {"next": lambda x: {"x": np.maximum(x - 2, 0)}}},
        transitions=[
            {"from": "up", "to": "down", "when": lambda x, t: (x >= 3) & (t > 0)},
            {"from": "down", "to": "up", "when": lambda x: x <= 0, "reset": {"count": lambda count: count + 1}},
        ],
        initial_mode="up",
        outputs=SENSOR,
    )
    truth = imhse.simulate(parse_model(model.to_toml()), duration=6).truth
    assert truth["x"].tolist() == [0, 1, 2, 3, 1, 0, 1]
    assert truth["count"].tolist() == [0, 0, 0, 0, 0, 1, 1]


def test_a_loop_that_reuses_its_result_stays_small():
    def logistic(x):
        for _ in range(200):
            x = x + 0.01 * x * (1 - x)
        return x

    model = imhse.Model(step=1, states={"x": (0, 1)}, modes={"only": {"next": logistic}}, outputs=SENSOR)
    assert len(model.to_toml()) < 100_000
    assert PointModel(model).advance([0.1], 0, 1, [])[0, 0] == pytest.approx(logistic(0.1), rel=1e-12)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (lambda x: x if x > 0 else 0, ["rates", "test_python_models.py, line", "where"]),
        (lambda x: math.exp(x), ["rates", "np."]),
        (lambda x, rat: x, ["'rat'", "Did you mean 'rate'"]),
        (lambda x: (x, x), ["2 value(s)"]),
        (lambda x: None, ["must return"]),
    ],
)
def test_mistakes(law, words):
    with pytest.raises(ModelError) as caught:
        imhse.Model(states={"x": (0, 1)}, parameters={"rate": 1}, rates=law, outputs=SENSOR)
    assert all(word in str(caught.value) for word in words), caught.value

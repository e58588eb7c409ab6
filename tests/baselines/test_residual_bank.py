"""Fault reconstruction and isolation on the activated-sludge plant of Methnani 2012."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import imhse
from imhse import baselines
from imhse.model import Model, PointModel

# In the observer's coordinates, where w = X_COD / (511 + X_COD).
SLUDGE = Model.from_dict(
    {
        "time_unit": "d",
        "states": {
            "NO": {"range": [0, 50]},
            "NH": {"range": [0, 50]},
            "O": {"range": [0, 10]},
            "w": {"range": [0, 0.5], "initial": [0.08, 0.12]},
            "ND": {"range": [0, 5], "initial": [0.7, 1]},
        },
        "inputs": {"Q": {}, "u": {}},
        "define": {
            "D": "Q / 6000",
            "a": "O / (0.2 + O)",
            "n": "0.8 * 0.2 / (0.2 + O) * NO / (0.5 + NO)",
            "m": "307 * NH / (1 + NH) * O / (0.4 + O)",
        },
        "rates": {
            "NO": "m - D * NO - 10766 * 0.33 / (2.86 * 0.67) * n * w",
            "NH": "D * (31.56 - NH) - m - 0.08 * 10766 * (a + n) * w + 133 * ND",
            "O": "u * 240 * (10 - O) - D * O - 4.57 * m - 10766 * 0.33 / 0.67 * a * w",
            "w": "(1 - w)**2 / 511 * (D * 271.82 + 743 - 10766 / 0.67 * (a + n) * w) - D * 10 / 511 * w * (1 - w)",
            "ND": "D * (6.95 - ND) - 133 * ND + 549 * (a + n) * 511 * w / (272 + 239 * w)",
        },
        "outputs": {f"y_{name}": {"value": name, "error": 0.03} for name in ("NO", "NH", "O")},
    }
)
REST = np.array([38.072515, 0.744380, 5.498593, 55.999438 / 566.999438, 0.840757])
GAINS = [
    "3.73 .0143 .005  .0143 .569 .4255  .005 .4255 2.9189  0 -2e-4 -1e-3  0 1e-3 -2e-4  .1 3e-4 -5e-4",
    ".25 -.45 -.013  -.45 3.65 .91  .0134 .91 3.23  -1e-4 3e-4 -1e-3  1e-3 2e-4 0  -.014 .094 .0306",
    "1.11 .15 -1.34  .15 .72 1.14  -1.34 1.14 12.8  -9e-4 -4e-4 -1e-4  -4e-4 9e-4 -1e-4  .0152 .0072 .098",
]


def run(method, model, log, **options):
    return imhse.estimate(model, log, method=method, **options)


def as_log(time, readings):
    inputs = {"time": time, "Q": np.full(len(time), 18446), "u": np.ones(len(time))}
    return inputs | dict(zip(SLUDGE.outputs, np.transpose(readings), strict=True))


@pytest.mark.parametrize(
    ("sensor", "expected"),
    [(0, [0.2892, 0.4817, 0.6480]), (1, [0.5988, 1.0662, 1.0002]), (2, [0.5390, 0.9800, 0.9996])],
)
def test_the_published_gains_reconstruct_a_sensor_bias(sensor, expected):
    gain = np.repeat([10, 100], 3)[:, None] * np.array(GAINS[sensor].split(), float).reshape(6, 3)
    gain[sensor] -= gain[5]  # the source's state is the faulty reading, which is the true state plus the fault
    log = as_log([0, 0.1, 0.5, 1], [REST[:3] + np.eye(3)[sensor]] * 4)
    found = baselines.reconstruct_fault(SLUDGE, log, list(SLUDGE.outputs)[sensor], gain, initial=[*REST, 0])
    assert_allclose(found["fault"][1:], expected, atol=1e-4)


@pytest.mark.parametrize(("signal", "size"), [("y_NO", 1.9), ("y_O", 0.55), ("Q", 1845)])
def test_the_bank_isolates_and_sizes_a_fault(signal, size):
    point, time = PointModel(SLUDGE), np.arange(24) / 24
    inputs = [18446 + size * (signal == "Q"), 1 + size * (signal == "u")]
    truth = np.vstack([[REST] * 3, odeint(lambda x, t: point.law(x, t, inputs)[0], REST, time[3:])])
    readings = truth[:, :3] + size * np.outer(time > time[3], [name == signal for name in SLUDGE.outputs])
    result = run(
        "residual-bank", SLUDGE, as_log(time, readings + np.random.default_rng(0).uniform(-0.03, 0.03, (24, 3)))
    )
    assert not any(result.extra["suspects"][:4])
    # At rest, more aeration looks much like a bias on the oxygen sensor.
    assert result.extra["suspects"][-1] == {"y_O": "y_O u"}.get(signal, signal)
    assert_allclose(result.best["w"][-1], truth[-1, 3], rtol=0.02)
    assert len(result.notes) == 1  # each of the five faults is observable
    assert result.extra[f"{signal}_fault"][-6:].mean() == pytest.approx(size, rel=0.1)


def test_a_fault_that_only_seems_observable_is_pointed_out():
    table = {"states": {name: {"range": [-9, 9]} for name in ("x1", "x2")}, "inputs": {"d": {}}}
    table |= {"rates": {"x1": "x2 - d", "x2": "d"}, "outputs": {"y": {"value": "x1", "error": 0.1}}}
    result = run("residual-bank", Model.from_dict(table), {"time": range(5), "d": [0] * 5, "y": [0] * 5})
    assert any("do not determine an arbitrary fault on d" in note for note in result.notes)

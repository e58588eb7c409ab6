"""Each kind of fault is kept with its true size and onset, and others are ruled out."""

import math

import numpy as np
import pytest
from faulty_plants import draw_trial, verdict

import imhse
from imhse.studies.diagnosis._trial import Depth, Trials

TANK = {
    "states": {"level": {"range": [0, 20], "initial": [1, 3]}, "outflow": {"range": [0, 10], "initial": [0, 2]}},
    "parameters": {"leak": 0.5},
    "inputs": {"feed": {}},
    "outputs": {"gauge": {"value": "level", "error": 0.02}, "meter": {"value": "outflow", "error": 0.02}},
    "simulation": {"duration": 12, "every": 0.5, "inputs": {"feed": "1.5 + sin(t)"}},
}
RATES = {"level": "feed - leak * level", "outflow": "0.5 * level - outflow"}
LAWS = {"ode": {"rates": RATES}, "steps": {"step": 0.25, "next": {x: f"{x} + dt * ({r})" for x, r in RATES.items()}}}


def assert_holds(fault, size, onset):
    assert size is None or fault.lo <= size <= fault.hi, fault
    assert fault.onset_lo <= onset <= fault.onset_hi, fault


@pytest.mark.parametrize("laws", LAWS)
@pytest.mark.parametrize(
    ("upset", "name", "size"),
    [
        ("gauge bias -0.4", "gauge bias", -0.4),
        ("gauge drift 0.1", "gauge drift", 0.1),
        ("meter gain 0.8", "meter gain", 0.8),
        ("meter gain 0", "meter gain", 0),
        ("gauge freeze", "gauge freeze", None),
        ("feed bias 0.3", "feed bias", 0.3),
        ("feed gain 0.7", "feed loss", 0.3),
        ("level jump 1", "level jump", 1),
        ("leak shift 0.2", "leak shift", 0.2),
    ],
)
def test_each_kind_of_fault_is_the_only_one_left(laws, upset, name, size):
    model = imhse.Model.from_dict(TANK | LAWS[laws])
    found = imhse.diagnose(model, imhse.simulate(model, upsets=f"{upset} at 5").log, effort=0.05)
    (fault,) = found.explanations
    assert fault.name == name and len(found.rejected) == 12
    assert_holds(fault, size, 5)
    assert fault.hi - fault.lo < 0.2 and fault.onset_hi - fault.onset_lo < 1.6


@pytest.mark.parametrize("laws", LAWS)
@pytest.mark.parametrize(("upset", "size"), [("gauge freeze", None), ("gauge drift 0.1", 0.1), ("level jump 1", 1)])
def test_trials_that_give_up_at_once_lose_nothing(monkeypatch, laws, upset, size):
    monkeypatch.setattr(Trials, "depth", lambda self, level: Depth(effort=0.05, rows=64, work=0))
    model = imhse.Model.from_dict(TANK | LAWS[laws])
    log = imhse.simulate(model, upsets=f"{upset} at 5").log
    found = imhse.diagnose(model, log, suspects=upset.split()[0], effort=0.02)
    (fault,) = (fault for fault in found.explanations if upset.startswith(fault.name))
    assert_holds(fault, size or log["gauge"][-1], 5)


@pytest.mark.parametrize("seed", range(24))
def test_the_fault_of_a_random_plant_is_never_lost(seed):
    if trial := draw_trial(seed):
        assert verdict(trial, effort=0.02) in ("kept", "silent")


def constant(**changes):
    spec = {"states": {"x": {"range": [0, 10]}}, "rates": {"x": "0"}, "outputs": {"y": {"value": "x", "error": 0.1}}}
    return imhse.Model.from_dict(spec | changes)


def test_faults_that_look_alike_are_all_kept_with_their_exact_sizes():
    found = imhse.diagnose(constant(), {"time": range(8), "y": [2, 2, 2, 2, 3, 3, 3, 3]})
    sizes = {fault.name: (fault.lo, fault.hi) for fault in found.explanations}
    exact = {"y bias": (0.8, 1.2), "x jump": (0.8, 1.2), "y gain": (2.9 / 2.1, 3.1 / 1.9)}
    assert sizes.keys() == exact.keys()
    for name, (low, high) in exact.items():
        assert low - 0.01 < sizes[name][0] <= low and high <= sizes[name][1] < high + 0.01


def test_a_fault_is_not_ruled_out_by_rows_that_it_explains():
    log = {"time": range(8), "y": [2, 2, 2, 2, 3, 3, 3, 3]}
    times = {fault.kind: fault.time for fault in imhse.diagnose(constant(), log, suspects="y").rejected}
    assert times["freeze"] >= 4 and times["drift"] >= 5  # a drift explains the step itself


def test_an_alarm_at_the_last_row_leaves_a_drift_without_a_bound():
    found = imhse.diagnose(constant(), {"time": range(4), "y": [2, 2, 2, 3]}, effort=0.1)
    drift = next(fault for fault in found.explanations if fault.kind == "drift")
    assert drift.hi == math.inf and drift.lo <= 0.8
    assert next(entry for entry in found.to_dict()["explanations"] if entry["kind"] == "drift")["hi"] is None


def test_an_alarm_at_the_first_row():
    model = constant(states={"x": {"range": [0, 10], "initial": 2}})
    found = {fault.name: fault for fault in imhse.diagnose(model, {"time": range(4), "y": [3] * 4}).explanations}
    assert found.keys() == {"y bias", "y gain", "x jump"}
    assert_holds(found["y bias"], 1, 0)


def test_outliers_further_apart_than_the_horizon_bound_nothing():
    log = {"time": [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 5, 10], "y": [2, 2, 2, 3, 3, 3, 3, 90, 90]}
    found = imhse.diagnose(constant(), log, outliers=1, horizon=2, effort=0.1)
    assert_holds(next(fault for fault in found.explanations if fault.name == "y bias"), 1, 0.3)


def test_a_sensor_that_freezes_as_a_reset_fires():
    model = imhse.Model(
        step=1,
        states={"x": {"range": [0, 10], "initial": 0}},
        next={"x": "x + 1"},
        outputs={"y": {"value": "x", "error": 0.1}},
        modes={"filling": {}},
        transitions=[{"from": "filling", "to": "filling", "when": "x > 3.5", "reset": {"x": "0"}}],
    )
    found = imhse.diagnose(model, {"time": range(9), "y": [0, 1, 2, 3, 0, 0, 0, 0, 0]}, suspects="y", effort=0.1)
    assert_holds(next(fault for fault in found.explanations if fault.kind == "freeze"), 0, 4)


def test_a_curve_without_states():
    model = imhse.Model(parameters={"slope": [1, 3]}, outputs={"y": {"value": "slope * t", "error": 0.05}})
    time = np.arange(12.0)
    (fault,) = imhse.diagnose(model, {"time": time, "y": 2 * time + (time >= 6)}, effort=0.1).explanations
    assert fault.name == "y bias"
    assert_holds(fault, 1, 6)


def test_a_shift_of_a_disturbance_and_a_long_wait_for_the_alarm():
    model = constant(rates={"x": "w - 0.1 * x"}, disturbances={"w": [0.19, 0.21]})
    run = imhse.simulate(
        model, duration=1600, every=1, initial={"x": 2}, disturbances={"w": "where(t < 1500, 0.2, 0.3)"}
    )
    (fault,) = imhse.diagnose(model, run.log, suspects="w", effort=0.2).explanations
    assert_holds(fault, 0.1, 1500)
    assert fault.onset_lo > 1480 and fault.hi - fault.lo < 0.06


def test_a_faulty_sensor_may_read_below_a_limit_that_no_healthy_one_passes():
    model = imhse.Model(
        states={"x": {"range": (0, 10)}}, step=1, next={"x": "0.8 * x"}, outputs={"y": {"value": "x", "error": 0.05}}
    )
    time = np.arange(14.0)
    shown = [f"{y:.3f}" if y > 0.1 else "<0.1" for y in 8 * 0.8**time - 2 * (time >= 4)]
    found = imhse.diagnose(model, {"time": time, "y": shown}, suspects="y", effort=0.05)
    assert_holds({fault.name: fault for fault in found.explanations}["y bias"], -2, 4)


@pytest.mark.parametrize(("lowest", "is_tried"), [(-9, False), (0, True)])
def test_a_whole_exponent_is_shifted_only_where_its_real_powers_are_defined(lowest, is_tried):
    model = imhse.Model(
        states={"x": {"range": (lowest, 9), "initial": lowest / 3}},
        parameters={"n": 2},
        step=1,
        next={"x": "x + 1"},
        outputs={"y": {"value": "x**n", "error": 0.01}},
    )
    time = np.arange(9.0)
    log = {"time": time, "y": (lowest / 3 + time) ** np.where(time < 6, 2, 2.5)}
    found = imhse.diagnose(model, log, effort=0.05)
    assert "n shift" not in [fault.name for fault in found.rejected]
    assert ("n shift" in [fault.name for fault in found.explanations]) == is_tried

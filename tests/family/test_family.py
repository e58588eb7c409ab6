"""Families against exact answers, and through the other ways to run an estimate."""

import csv
import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_plants import draw_plant, faults

import imhse

RATES = [round(0.05 * k, 2) for k in range(1, 21)]
ERROR = 0.05


def decay(**changes):
    spec = {
        "states": {"x": {"range": [0, 10]}},
        "parameters": {"k": 0.5},
        "rates": {"x": "-k * x"},
        "outputs": {"y": {"value": "x", "error": ERROR}},
        "family": {"grid": {"k": RATES}},
    }
    return imhse.Model.from_dict(spec | changes)


def decay_log(rate, rows=20, seed=0):
    time = 0.25 * np.arange(rows)
    return {"time": time, "y": 5 * np.exp(-rate * time) + np.random.default_rng(seed).uniform(-ERROR, ERROR, rows)}


def exact_states(log, rate, row):
    """The interval of x at a row under one rate; reversed if there is none."""
    carried = np.exp(-rate * (log["time"][row] - log["time"][: row + 1]))
    return ((log["y"][: row + 1] - ERROR) * carried).max(), ((log["y"][: row + 1] + ERROR) * carried).min()


@settings(max_examples=8)
@given(st.sampled_from(RATES[:14]), st.integers(0, 1000))
def test_the_box_is_the_union_over_exactly_the_compatible_members(rate, seed):
    log = decay_log(rate, seed=seed)
    result = imhse.estimate(decay(), log)
    for row in range(len(result)):
        exact = {f"k={k:g}": exact_states(log, k, row) for k in RATES}
        exact = {label: ends for label, ends in exact.items() if ends[0] <= ends[1]}
        lower, upper = min(lo for lo, _ in exact.values()), max(hi for _, hi in exact.values())
        assert set(exact) <= set(result.extra["members"][row])
        assert result.extra["selected"][row] in result.extra["members"][row]
        assert result.lower["x"][row] <= lower + 1e-12 and upper - 1e-12 <= result.upper["x"][row]
    assert set(exact) == set(result.extra["members"][-1])
    assert result.upper["x"][-1] - result.lower["x"][-1] <= 1.05 * (upper - lower)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_plant_stays_within_a_grid_of_pairs_that_covers_its_parameters(seed):
    plant = draw_plant(seed, 25, continuous=seed % 4 == 3)
    cuts = {name: np.linspace(*ends, 6).round(6).tolist() for name, ends in plant.model["parameters"].items()}
    grid = {name: list(map(list, itertools.pairwise(ends))) for name, ends in cuts.items()}
    variants = [{"label": "true"}, {"label": "other", "outputs": {"y0": {"value": "x0 + 1"}}}]
    plant.model["family"] = {"grid": grid, "members": variants}
    assert faults(plant) == []


def test_variants_with_other_laws_and_an_unknown_parameter():
    members = [
        {"label": "first order", "parameters": {"k": [0.1, 1]}},
        {"label": "second order", "parameters": {"k": [0.01, 1]}, "rates": {"x": "-k * x**2"}},
        {"label": "constant", "rates": {"x": "-k"}},
    ]
    time = 0.25 * np.arange(30)
    result = imhse.estimate(decay(family={"members": members}), {"time": time, "y": 5 / (1 + 5 * 0.2 * time)})
    assert result.extra["members"][0] == ("first order", "second order", "constant")
    assert result.extra["members"][-1] == ("second order",)
    assert 0.18 < result.lower["k"][-1] <= 0.2 <= result.upper["k"][-1] < 0.22


def test_a_reading_that_no_member_explains_restarts_them_all():
    log = decay_log(0.3)
    log["y"][10] = 50
    result = imhse.estimate(decay(), log)
    assert list(result.alarms) == [2.5] and "cannot explain this row either" in result.message[10]
    assert result.extra["compatible"][10] == len(RATES) and "k=0.3" in result.extra["members"][-1]
    assert result.lower["x"][-1] <= 5 * math.exp(-0.3 * 4.75) <= result.upper["x"][-1]


def test_an_outlier_is_named_once_and_costs_no_member():
    log = decay_log(0.3)
    log["y"][10] += 2
    result = imhse.estimate(decay(), log, outliers=1)
    (row,) = np.flatnonzero(result.status != "ok")
    assert result.status[row] == "outlier" and "y at 2.5 h" in result.message[row]
    assert all("k=0.3" in left for left in result.extra["members"])


def test_members_that_leave_their_group_after_the_kept_rows_still_hold_the_truth():
    # Nothing tells the members apart until the input starts, long after the first row.
    model = imhse.Model(
        step=1,
        states={"x": {"range": [-50, 50]}},
        parameters={"gain": 1},
        inputs={"u": {}},
        next={"x": "0.9 * x + gain * u"},
        outputs={"y": {"value": "x", "error": 0.1}},
        family={"grid": {"gain": {"from": 0.5, "to": 1.5, "step": 0.1}}},
    )
    run = imhse.simulate(model, duration=560, parameters={"gain": 1.2}, inputs={"u": "where(t > 530, 1, 0)"})
    run.log["y"][:525] = np.nan
    result = imhse.estimate(model, run.log)
    assert (result.lower["x"] <= run.truth["x"]).all() and (run.truth["x"] <= result.upper["x"]).all()
    assert result.extra["compatible"][525] == 11 and result.extra["members"][-1] == ("gain=1.2",)


def test_a_live_estimator_with_a_late_reading_agrees_with_the_whole_log():
    log, estimator = decay_log(0.3, rows=10), imhse.Estimator(decay())
    for row, (time, reading) in enumerate(zip(*log.values(), strict=True)):
        estimator.update(time, {} if row == 4 else {"y": reading})
    step = estimator.update(log["time"][4], {"y": log["y"][4]})
    whole = imhse.estimate(decay(), log)
    assert (step.lower["x"], step.extra["members"]) == (whole.lower["x"][-1], whole.extra["members"][-1])


def test_the_command_writes_the_members_of_each_row(tmp_path):
    (tmp_path / "decay.toml").write_text(decay().to_toml())
    imhse.simulate(decay(), duration=5, every=0.25, parameters={"k": 0.3}).to_csv(tmp_path / "run.csv")
    command = [sys.executable, "-m", "imhse", "estimate", "decay.toml", "run.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    first, *_, last = csv.DictReader(done.stdout.splitlines())
    assert len(first["members"].split(" | ")) == int(first["compatible"]) == len(RATES)
    assert (last["members"], last["selected"], float(last["k"])) == ("k=0.3", "k=0.3", pytest.approx(0.3))


@pytest.mark.parametrize(("start", "power"), [(-3, 3), (0, 0)])
def test_whole_exponents_keep_the_values_at_which_a_real_power_is_undefined(start, power):
    model = imhse.Model(
        states={"x": {"range": (start, 9), "initial": start}},
        parameters={"n": 1},
        step=1,
        next={"x": "x + 1"},
        outputs={"y": {"value": "x**n", "error": ERROR}},
        family={"grid": {"n": list(range(6))}},
    )
    time = np.arange(6.0)
    result = imhse.estimate(model, {"time": time, "y": (start + time) ** power})
    assert "alarm" not in result.status
    assert result.lower["n"][-1] == power == result.upper["n"][-1]

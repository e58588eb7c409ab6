"""Whole runs of continuous automata, against trajectories found without any of imhse."""

import itertools

import numpy as np
import pytest
from dynamics.ode_cases import RandomAutomaton
from hypothesis import given, settings
from hypothesis import strategies as st

import imhse


def assert_kept(result, truth, modes, slack):
    assert set(result.status) == {"ok"}
    for name, values in truth.items():
        assert (result.lower[name] - slack <= values).all() and (values <= result.upper[name] + slack).all()
    assert all(mode in possible for mode, possible in zip(modes, result.modes, strict=True))


def test_a_thermostat_that_switches_between_rows_keeps_its_true_mode_and_state():
    model = imhse.Model(
        states={"T": {"range": (0, 40), "initial": (18.5, 21.5)}, "burnt": {"range": (0, 99), "initial": 0}},
        disturbances={"draught": (-0.3, 0.3)},
        rates={"T": "0.1 * (10 + draught - T)", "burnt": "0"},
        modes={"off": {}, "on": {"rates": {"T": "0.1 * (30 + draught - T)", "burnt": "1"}}},
        transitions=[
            {"from": "off", "to": "on", "when": "T <= 18", "reset": {"burnt": "0"}},
            {"from": "on", "to": "off", "when": "T >= 22"},
        ],
        outputs={"y": {"value": "T", "error": 0.2}},
    )
    rng, rows = np.random.default_rng(1), [(20.0, 0.0, "off")]
    for draught in rng.choice([-0.3, 0.3], 59):
        (heat, burnt, mode), left = rows[-1], 1.0
        while left > 0:
            goal, limit = (30 + draught, 22) if mode == "on" else (10 + draught, 18)
            span = min(10 * np.log((goal - heat) / (goal - limit)), left)
            heat, burnt, left = goal + (heat - goal) * np.exp(-span / 10), burnt + span * (mode == "on"), left - span
            if left > 0:
                burnt, mode = (burnt, "off") if mode == "on" else (0.0, "on")
        rows.append((heat, burnt, mode))
    heat, burnt, modes = map(np.array, zip(*rows, strict=True))
    result = imhse.estimate(model, {"time": np.arange(60), "y": heat + rng.uniform(-0.2, 0.2, 60)}, effort=0.3)
    assert_kept(result, {"T": heat, "burnt": burnt}, modes, 1e-12)
    assert np.mean([len(possible) == 1 for possible in result.modes]) > 0.8
    assert np.median(result.upper["burnt"] - result.lower["burnt"]) < 0.5


@pytest.mark.parametrize("every", [0.1, 0.25])
def test_bounces_reveal_the_restitution(every):
    model = imhse.Model(
        states={"h": {"range": (0, 12), "initial": (8, 11)}, "v": {"range": (-20, 20), "initial": (-1, 1)}},
        parameters={"e": (0.7, 0.95)},
        rates={"h": "v", "v": "-5"},
        modes={"flying": {}},
        transitions=[{"from": "flying", "to": "flying", "when": "h <= 0 and v < 0", "reset": {"v": "-e * v"}}],
        outputs={"y": {"value": "h", "error": 0.1}},
    )
    time = np.round(0.01 + every * np.arange(round(9 / every)), 2)
    speeds = 10 * 0.85 ** np.arange(5)
    launches = -2 + np.r_[0, np.cumsum(0.4 * speeds[:-1])]
    flight = np.searchsorted(launches, time) - 1
    since = time - launches[flight]
    truth = {"h": speeds[flight] * since - 2.5 * since**2, "v": speeds[flight] - 5 * since, "e": 0.85}
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, len(time))
    result = imhse.estimate(model, {"time": time, "y": truth["h"] + noise})
    assert_kept(result, truth, ["flying"] * len(time), 1e-12)
    assert result.upper["e"][-1] - result.lower["e"][-1] < 0.01


@settings(max_examples=6)
@given(st.integers(0, 2**32))
def test_random_automata_keep_the_truth(seed):
    rng = np.random.default_rng(seed)
    automaton = RandomAutomaton(rng)
    time = np.round(np.cumsum(rng.uniform(0.05, 0.6, 15)), 2)
    rows = [[*rng.choice([-0.5, 0.5], 2), rng.integers(3)]]
    for start, end in itertools.pairwise(time):
        rows.append(automaton.follow(rows[-1][:2], rows[-1][2], start, end))
    x, y, modes = np.array(rows).T
    model = automaton.plant.model.with_changes({"x": (-0.5, 0.5), "y": (-0.5, 0.5)}, errors={"reading": 0.1})
    log = {"time": time, "reading": x + rng.choice([-0.09999, 0.09999], len(time))}
    result = imhse.estimate(model, log, effort=0.1, horizon=rng.choice([1.0, 9.0]))
    assert_kept(result, {"x": x, "y": y}, [f"m{mode:.0f}" for mode in modes], 1e-6)

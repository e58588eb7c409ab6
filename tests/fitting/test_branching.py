"""Branch and bound over the unknowns, against exact solutions and trajectories simulated in mpmath."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_plants import draw_plant

import imhse
from imhse.studies.fitting._cells import Cell, make_sweeper
from imhse.studies.fitting._problem import Problem


def undisturbed_plants(first_seed, count, continuous):
    """Those that the unknowns decide, with readings all but on their bounds."""
    for seed in range(first_seed, 10**9):
        plant = draw_plant(seed, 1, continuous)
        varies = plant.model["disturbances"] or any(entry["error"] for entry in plant.model["inputs"].values())
        if plant.model["parameters"] and not varies and not plant.options["outliers"]:
            yield draw_plant(seed, 12, continuous)
            if not (count := count - 1):
                return


def misses(plant, effort):
    result = imhse.fit(imhse.Model.from_dict(plant.model), plant.log, effort=effort)
    found = result.parameters | result.runs[0].initial
    slack = 2e-5 if "rates" in plant.model else 0  # the reference's own error
    return [name for name, one in found.items() if not one.lo - slack <= plant.truth[0][name] <= one.hi + slack]


@pytest.mark.parametrize("continuous", [False, True])
def test_the_ranges_of_random_plants_hold_the_truth(continuous):
    for plant in undisturbed_plants(0, 4, continuous):
        assert not misses(plant, 0.03), plant.model


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1e-7, 1e-3, 0.1]))
def test_a_sweep_encloses_the_exact_readings_to_second_order(seed, width):
    random, time = np.random.default_rng(seed), np.linspace(0, 5, 21)
    model = imhse.Model(
        states={"x": {"range": (-9, 9), "initial": (0, 2)}, "v": {"range": (-9, 9), "initial": 0}},
        parameters={"w": (0.5, 2)},
        rates={"x": "v", "v": "-w**2 * x"},
        outputs={"y": {"value": "x**3", "error": 1}},
    )
    sweeper = make_sweeper(Problem(model, [imhse.read_log({"time": time, "y": 0 * time}, model)]))
    cell = Cell(np.array([[0.5, 2], [0, 2]]), np.array([1.2, 1]), width * random.uniform(-1, 1, (2, 2)), np.zeros(2))
    offset, slope, error, _ = sweeper.sweep(*cell, np.tile([-np.inf, np.inf], (21, 1)))
    for x in [*random.choice([-1.0, 1.0], (4, 2)), random.uniform(-1, 1, 2)]:
        w, first = cell.centre + cell.axes @ x
        assert (np.abs((first * np.cos(w * time)) ** 3 - offset - slope @ x) <= error + 1e-13).all()
    assert width > 0.01 or error.max() < 3000 * width**2 + 1e-9


@given(st.integers(0, 10**6))
def test_a_turned_part_of_a_cell_holds_its_corners_in_exact_arithmetic(seed):
    random, exact = np.random.default_rng(seed), np.vectorize(Fraction, [object])

    def solve(matrix, side):
        (a, b), (c, d) = matrix
        return np.array([d * side[0] - b * side[1], a * side[1] - c * side[0]]) / (a * d - b * c)

    cell = Cell(np.tile([-1e9, 1e9], (2, 1)), random.normal(size=2) * 1e3, random.normal(size=(2, 2)), np.zeros(2))
    turn, bounds = random.normal(size=(2, 2)), np.sort(random.uniform(-0.1, 0.1, (2, 2)))
    part = cell.part(bounds, turn)
    for corner in ([a, b] for a in bounds[0] for b in bounds[1]):
        x = solve(exact(turn), exact(corner))
        if max(abs(x)) <= 1:
            offset = exact(cell.centre) + exact(cell.axes) @ x - exact(part.centre)
            nearest = (exact(corner) - exact(bounds.mean(axis=1))) / exact(np.ptp(bounds, axis=1) / 2)
            nearest = np.array([max(min(value, 1), -1) for value in nearest])
            assert (abs(offset - exact(part.axes) @ nearest) <= exact(part.fuzz)).all()


def test_both_of_two_mirrored_solutions_are_reached():
    model = imhse.Model(parameters={"a": (-3, 3)}, outputs={"y": {"value": "a**2 * t", "error": 0.1}})
    found = imhse.fit(model, {"time": [1.0, 2], "y": [4.0, 8]}).parameters["a"]
    np.testing.assert_allclose([found.lo, found.hi, *found.reached], np.sqrt(4.05) * np.array([-1, 1] * 2), atol=0.02)


def test_an_automaton_is_fitted_across_its_jumps_and_between_its_rows():
    model = imhse.Model(
        states={"T": {"range": (10, 30), "initial": 20.05}},
        parameters={"heat": (0.3, 1)},
        step=1,
        next={"T": "T - 0.4"},
        initial_mode="off",
        modes={"off": {}, "on": {"next": {"T": "T + heat"}}},
        transitions=[{"from": "off", "to": "on", "when": "T < 19"}, {"from": "on", "to": "off", "when": "T > 22"}],
        outputs={"y": {"value": "T", "error": 0.05}},
    )
    truth, heating = [20.05], False
    for _ in range(30):
        heating = truth[-1] < 19 or (heating and truth[-1] <= 22)
        truth.append(truth[-1] + (0.71 if heating else -0.4))
    result = imhse.fit(model, {"time": np.arange(0.0, 31, 3), "y": truth[::3]})
    assert 0.7 < result.parameters["heat"].lo <= 0.71 <= result.parameters["heat"].hi < 0.72
    assert result.least_squares.certified


@pytest.mark.parametrize("modes", [("filling", "draining"), ("draining", "filling")])
@pytest.mark.parametrize("first_mode", ["filling", "draining"])
def test_an_ode_with_resets_is_fitted_from_either_mode(modes, first_mode):
    """The level rises at 0.8 up to 3, drops to 2 at once, and falls at 0.5 down to 1."""
    model = imhse.Model(
        states={"h": {"range": (0, 4), "initial": 1.5}},
        parameters={"inflow": (0.6, 1)},
        rates={"h": "-0.5"},
        initial_mode=first_mode,
        modes={mode: {"rates": {"h": "inflow"}} if mode == "filling" else {} for mode in modes},
        transitions=[
            {"from": "filling", "to": "draining", "when": "h >= 3", "reset": {"h": "2"}},
            {"from": "draining", "to": "filling", "when": "h <= 1"},
        ],
        outputs={"y": {"value": "h", "error": 0.01}},
    )
    time = np.arange(0, 6, 0.4)
    phase = (time + (0.625 if first_mode == "filling" else 3.5)) % 4.5
    level = np.where(phase < 2.5, 1 + 0.8 * phase, 2 - 0.5 * (phase - 2.5))
    result = imhse.fit(model, {"time": time, "y": level}, effort=0.1)
    assert result.status == "consistent"
    assert 0.79 < result.parameters["inflow"].lo <= 0.8 <= result.parameters["inflow"].hi < 0.81

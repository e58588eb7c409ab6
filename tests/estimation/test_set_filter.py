"""The filter against sets that are known exactly, and its alarms."""

from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from random_plants import draw_plant

import imhse


def discrete(states, laws, outputs, **rest):
    return imhse.Model.from_dict(
        {"time_unit": "h", "step": 1, "states": states, "next": laws, "outputs": outputs} | rest
    )


def gauge(value="x", error=0.1):
    return {"y": {"value": value, "error": error}}


def box(result, name, row=-1):
    return result.lower[name][row], result.upper[name][row]


def test_a_constant_is_the_intersection_of_its_readings():
    model = discrete({"x": {"range": [0, 10]}}, {"x": "x"}, gauge())
    result = imhse.estimate(model, {"time": [0, 1, 2], "y": [1.0, 1.15, 1.07]})
    lower, upper = map(Fraction, box(result, "x"))
    assert lower <= Fraction("1.05") and Fraction("1.1") <= upper
    assert upper - lower < Fraction("0.0500001")


@pytest.mark.parametrize(("horizon", "allowed"), [(None, 1.05), (6, 1.3)])
def test_a_disturbed_linear_plant_matches_the_linear_program_over_its_whole_past(horizon, allowed):
    from scipy.optimize import linprog

    rows, rng = 150, np.random.default_rng(3)
    step, push = np.array([[0.9, 0.3], [-0.3, 0.9]]), np.array([0.2, 1.0])
    model = discrete(
        {"a": {"range": [-20, 20], "initial": [-1, 1]}, "b": {"range": [-20, 20], "initial": [-1, 1]}},
        {"a": "0.9 * a + 0.3 * b + 0.2 * w", "b": "-0.3 * a + 0.9 * b + w"},
        gauge("a"),
        disturbances={"w": [-0.05, 0.05]},
    )
    maps = [np.eye(2, rows + 2)]  # each state as a linear function of the first state and the disturbances
    for k in range(rows - 1):
        maps.append(step @ maps[-1] + np.outer(push, np.arange(rows + 2) == k + 2))
    first = np.array([state[0] for state in maps])
    readings = first @ np.r_[0.5, -0.5, rng.uniform(-0.05, 0.05, rows)] + rng.uniform(-0.1, 0.1, rows)
    result = imhse.estimate(model, {"time": np.arange(rows), "y": readings}, horizon=horizon)

    for row in (5, 70, rows - 1):
        seen, values = first[: row + 1], readings[: row + 1]
        limits = {"A_ub": np.r_[seen, -seen], "b_ub": np.r_[values + 0.1, 0.1 - values]}
        bounds = [(-1, 1)] * 2 + [(-0.05, 0.05)] * rows
        least, most = (sign * linprog(sign * maps[row][1], bounds=bounds, **limits).fun for sign in (1, -1))
        lower, upper = box(result, "b", row)
        assert lower <= least + 1e-7 and most - 1e-7 <= upper
        assert upper - lower <= allowed * (most - least)


@pytest.mark.parametrize(("horizon", "allowed"), [(None, 1.05), (10, 1.2)])
def test_an_unknown_growth_factor_matches_its_closed_form(horizon, allowed):
    """x(k) = r**k, so each reading bounds r by a root. A short window keeps only a polytope around that curve."""
    model = discrete({"x": {"range": [0, 100], "initial": 1}}, {"x": "r * x"}, gauge(), parameters={"r": [0.5, 1.5]})
    steps = np.arange(1, 61)
    readings = 1.05**steps + np.random.default_rng(0).uniform(-0.1, 0.1, 60)
    result = imhse.estimate(model, {"time": np.r_[0, steps], "y": np.r_[1, readings]}, horizon=horizon)
    least, most = ((readings - 0.1) ** (1 / steps)).max(), ((readings + 0.1) ** (1 / steps)).min()
    lower, upper = box(result, "r")
    assert lower <= least + 1e-14 and most - 1e-14 <= upper
    assert upper - lower <= allowed * (most - least)


def test_mirror_images_stay_two_components():
    model = discrete({"x": {"range": [-3, 3]}}, {"x": "0.99 * x"}, gauge("x**2", 0.01))
    result = imhse.estimate(model, {"time": np.arange(10), "y": 0.99 ** (2 * np.arange(10))})
    assert result.components[-1] == 2
    assert box(result, "x", 0) == pytest.approx((-(1.01**0.5), 1.01**0.5), rel=1e-3)


def test_steps_without_a_row_are_still_taken():
    model = discrete({"x": {"range": [0, 1e4], "initial": 0}}, {"x": "x + t"}, gauge(error=1e3))
    result = imhse.estimate(model, {"time": [0, 100], "y": [0, 5000]})
    assert box(result, "x") == pytest.approx((4950, 4950), rel=1e-12)


def test_an_alarm_names_the_time_and_the_reading_then_restarts():
    outputs = gauge() | {"z": {"value": "x", "error": 5}}
    model = discrete({"x": {"range": [0, 10]}}, {"x": "x"}, outputs)
    result = imhse.estimate(model, {"time": [0, 1, 2, 3], "y": [1, 1, 3, 3.1], "z": [1, 1, 1, 1]})
    assert list(result.status) == ["ok", "ok", "alarm", "ok"]
    assert "At 2 h y reads 3" in result.message[2] and "z reads" not in result.message[2]
    assert box(result, "x") == pytest.approx((3, 3.1))


def test_a_reading_beyond_the_ranges_restarts_without_it():
    model = discrete({"x": {"range": [0, 10]}}, {"x": "x"}, gauge())
    result = imhse.estimate(model, {"time": [0, 1], "y": [1, 50]})
    assert result.status[1] == "alarm" and "ranges alone" in result.message[1]
    assert box(result, "x") == (0, 10)


def test_an_alarm_says_when_a_law_is_undefined():
    model = discrete({"x": {"range": [-9, 9], "initial": 0.5}}, {"x": "log(x)"}, gauge(error=9))
    result = imhse.estimate(model, {"time": [0, 1, 2], "y": [0, 0, 0]})
    assert list(result.status) == ["ok", "ok", "alarm"]
    assert "undefined" in result.message[2]


def test_a_wild_reading_is_named_and_set_aside():
    model = discrete({"x": {"range": [0, 10]}}, {"x": "x"}, gauge())
    readings = np.ones(30)
    readings[[8, 22]] = 4, 0.2
    result = imhse.estimate(model, {"time": np.arange(30), "y": readings}, outliers=1, horizon=10)
    assert list(np.flatnonzero(result.status != "ok")) == [8, 22]
    assert result.status[8] == "outlier" and "y at 8 h" in result.message[8]
    assert box(result, "x") == pytest.approx((0.9, 1.1))


def test_more_wild_readings_than_allowed_raise_an_alarm():
    model = discrete({"x": {"range": [0, 10]}}, {"x": "x"}, gauge())
    result = imhse.estimate(model, {"time": np.arange(7), "y": [1, 1, 1, 1, 4, 1, 7]}, outliers=1, horizon=10)
    assert list(result.status[4:]) == ["outlier", "ok", "alarm"]


def test_a_thermostat_keeps_its_true_mode_and_state():
    model = imhse.Model.from_dict(
        {
            "time_unit": "min",
            "step": 1,
            "states": {"T": {"range": [0, 40], "initial": [18.5, 21.5]}, "burnt": {"range": [0, 99], "initial": 0}},
            "disturbances": {"draught": [-0.03, 0.03]},
            "next": {"T": "T + 0.02 * (10 - T) + draught", "burnt": "burnt"},
            "modes": {"off": {}, "on": {"next": {"T": "T + 0.02 * (40 - T) + draught", "burnt": "burnt + 1"}}},
            "transitions": [
                {"from": "off", "to": "on", "when": "T <= 18", "reset": {"burnt": "0"}},
                {"from": "on", "to": "off", "when": "T >= 22"},
            ],
            "outputs": gauge("T", 0.3),
        }
    )
    rng, truth = np.random.default_rng(1), [("off", Fraction(20), 0)]
    for draught in rng.choice([-3, 3], 199).tolist():
        mode, heat, burnt = truth[-1]
        heat += ((40 if mode == "on" else 10) - heat) / 50 + Fraction(draught, 100)
        burnt += mode == "on"
        if mode == "off" and heat <= 18:
            mode, burnt = "on", 0
        elif mode == "on" and heat >= 22:
            mode = "off"
        truth.append((mode, heat, burnt))
    readings = [float(heat) + rng.uniform(-0.3, 0.3) for _, heat, _ in truth]
    result = imhse.estimate(model, {"time": np.arange(200), "y": readings})

    assert set(result.status) == {"ok"}
    for row, (mode, heat, burnt) in enumerate(truth):
        assert mode in result.modes[row]
        assert Fraction(result.lower["T"][row]) <= heat <= Fraction(result.upper["T"][row])
        assert result.lower["burnt"][row] <= burnt <= result.upper["burnt"][row]
    assert np.mean([len(modes) == 1 for modes in result.modes]) > 0.8
    assert np.median(result.upper["burnt"] - result.lower["burnt"]) < 1.01


def test_a_row_depends_on_no_later_row():
    plant = draw_plant(5, rows=40)
    model = imhse.Model.from_dict(plant.model)
    whole = imhse.estimate(model, plant.log)
    early = imhse.estimate(model, {name: column[:15] for name, column in plant.log.items()})
    for name in whole.names:
        assert np.array_equal(whole.lower[name][:15], early.lower[name])
        assert np.array_equal(whole.upper[name][:15], early.upper[name])


def test_estimators_in_several_threads_are_independent():
    plant = draw_plant(11, rows=40)
    model = imhse.Model.from_dict(plant.model)

    def bounds(_):
        result = imhse.estimate(model, plant.log, effort=0.2)
        return np.array([*result.lower.values(), *result.best.values(), *result.upper.values()])

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(bounds, range(4)))
    assert all(np.array_equal(bounds(None), other) for other in together)


@pytest.mark.parametrize("most", [30, 10_000])
@pytest.mark.parametrize("law", [{"rates": {"x": "-k * x"}}, {"step": 0.25, "next": {"x": "x * exp(-k * dt)"}}])
def test_a_generous_range_for_a_rate_constant_still_narrows(law, most):
    model = imhse.Model(states={"x": (0, 10)}, parameters={"k": (0, most)}, outputs=gauge("x", "1%"), **law)
    time = np.arange(41) / 4
    result = imhse.estimate(model, {"time": time, "y": 5 * np.exp(-0.3 * time)})
    reach = np.log(1.01 / 0.99) / time[-1]  # the first and last readings at opposite bounds
    assert box(result, "k") == pytest.approx((0.3 - reach, 0.3 + reach), abs=0.1 * reach)

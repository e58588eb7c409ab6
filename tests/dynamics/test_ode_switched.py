"""Switches in the rates, and guards crossed between rows."""

import itertools

import numpy as np
import pytest
from dynamics.ode_cases import Plant, RandomAutomaton, assert_maps, noise_radii, widths
from hypothesis import given, settings
from hypothesis import strategies as st

HEATING, COOLING = 0, 1
THERMOSTAT = Plant(
    {"T": ((0, 40), "10 - T"), "age": ((0, 50), "1"), "used": ((0, 50), "0")},
    modes={"heating": {"rates": {"T": "30 - T", "used": "1"}}, "cooling": {}},
    transitions=[
        {"from": "heating", "to": "cooling", "when": "T >= 22", "reset": {"age": "0"}},
        {"from": "cooling", "to": "heating", "when": "T < 18"},
    ],
)


def thermostat(temperature, mode, duration):
    """The exact state and mode, from an age of 1."""
    age, used = 1.0, 0.0
    while True:
        goal, limit = (30, 22) if mode == HEATING else (10, 18)
        span = min(np.log((goal - temperature) / (goal - limit)), duration)
        temperature = goal + (temperature - goal) * np.exp(-span)
        age, used, duration = age + span, used + span * (mode == HEATING), duration - span
        if duration <= 0:
            return [temperature, age, used, mode]
        age, mode = 0.0 if mode == HEATING else age, 1 - mode


def test_crossing_a_switch_from_a_point():
    found = Plant({"x": ((0, 9), "where(x < 2, x, 0.5)")}).advance([1], 3.0)
    assert_maps(found, [1], [2 + 0.5 * (3 - np.log(2))], 1e-15)
    assert widths(found)[0] < 1e-8


def test_crossing_a_kink_from_a_point():
    found = Plant({"x": ((0, 9), "min(x, 2)")}).advance([1], 3.0)
    assert_maps(found, [1], [2 + 2 * (3 - np.log(2))], 1e-15)
    assert widths(found)[0] < 1e-8


@pytest.mark.parametrize("end", [0.125, 1.0])
@pytest.mark.parametrize("kink", ["abs({})", "max({}, 0)", "max(0, {})", "-min(-{}, 0)", "-min(0, -{})"])
def test_starting_right_on_a_kink(kink, end):
    for name, exact in (("x", np.expm1(end)), ("t", end + end**2 / 2)):
        found = Plant({"x": ((0, 9), f"1 + {kink.format(name)}")}).advance([0], end)
        assert_maps(found, [0], [exact], 1e-15)
        assert widths(found)[0] < 1e-8


def test_a_switch_in_time():
    found = Plant({"x": ((0, 9), "where(t < 0.3, 1, -x)")}).advance([1], 1.0)
    assert_maps(found, [1], [1.3 * np.exp(-0.7)], 1e-15)
    assert widths(found)[0] < 1e-8


def test_a_switch_on_an_input_at_its_threshold_is_decided():
    found = Plant({"x": ((0, 9), "where(u > 0, 1, -x)")}, inputs={"u": {}}).advance([1], 1.0, inputs=[0])
    assert_maps(found, [1], [np.exp(-1)], 1e-15)
    assert widths(found)[0] < 1e-8


@pytest.mark.parametrize("box", [1, (0.9, 1.1), (-1, 1)])
def test_sliding(box):
    plant = Plant({"x": ((-5, 5), "where(x > 0, -1, 3)"), "above": ((0, 9), "where(x > 0, 1, 0)")})
    found = plant.advance([box, 0], 3.0)
    for x in np.linspace(*np.broadcast_to(box, 2), 5):
        # Once on the switch, three quarters of the time are spent above it.
        assert_maps(found, [x, 0], [0, x + 0.75 * (3 - x) if x > 0 else 0.75 * (3 + x / 3)])
    assert widths(found)[0] < 0.1


def test_what_overflows_a_full_tank_is_what_flows_in():
    plant = Plant({"level": ((0, 2), "where(level >= 1, 0, 1)"), "spilt": ((0, 9), "where(level >= 1, 1, 0)")})
    found = plant.advance([(0.4, 0.6), 0], 3.0)
    for level in (0.4, 0.5, 0.6):
        assert_maps(found, [level, 0], [1, 2 + level])
    assert widths(found)[1] < 0.3  # exactly 0.2


def test_sliding_along_the_edge_of_the_range():
    assert_maps(Plant({"x": ((0, 5), "where(x >= 0, -1, 1)")}).advance([1], 3.0), [1], [0])


@pytest.mark.parametrize("end", [0.1, 0.5, 3.0])
def test_thermostat_from_a_point(end):
    exact = thermostat(19, HEATING, end)
    found = THERMOSTAT.advance([19, 1, 0], end, mode=HEATING)
    assert_maps(found, [19, 1, 0, HEATING], exact, 1e-13)
    assert (widths(found) < 1e-8 * np.array([20, 1, 1, 1])).all()
    assert THERMOSTAT.advance([19, 1, 0], end, mode=HEATING, end_mode=1 - exact[3]) is None


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.floats(18.01, 21.99),
    st.sampled_from([1e-4, 0.05, 1, 4]),
    st.floats(0.01, 2),
    st.sampled_from([HEATING, COOLING]),
)
def test_thermostat_from_a_box(low, spread, end, mode):
    box = [(low, min(low + spread, 21.995)), 1, 0]
    any_mode = THERMOSTAT.advance(box, end, mode=mode)
    pinned = [THERMOSTAT.advance(box, end, mode=mode, end_mode=final) for final in (HEATING, COOLING)]
    for temperature in np.linspace(*box[0], 3):
        exact = thermostat(temperature, mode, end)
        assert_maps(any_mode, [temperature, 1, 0, mode], exact)
        assert_maps(pinned[exact[3]], [temperature, 1, 0, mode], exact)


def test_pinning_the_mode_gives_a_tight_map():
    box, end = [(20.9, 21.1), 1, 0], np.log(9 / 8)
    stayed, left = (THERMOSTAT.advance(box, end, mode=HEATING, end_mode=final) for final in (HEATING, COOLING))
    assert np.abs(stayed.noise).sum() < 1e-4
    assert stayed.range[0, 1] < 22 + 1e-9
    assert (widths(left)[:2] < [0.25, 0.02]).all()  # exactly 0.133 and 0.011


def test_a_ball_bounces_off_the_edge_of_its_range():
    plant = Plant(
        {"h": ((0, 9), "v"), "v": ((-9, 9), "-2")},
        modes={"flying": {}},
        transitions=[{"from": "flying", "to": "flying", "when": "h < 0 and v < 0", "reset": {"v": "-v / 2"}}],
    )
    found = plant.advance([1, 0], 1.25)
    assert_maps(found, [1, 0, 0], [0.1875, 0.5, 0], 1e-15)
    assert (widths(found) < 1e-8).all()
    assert_maps(plant.advance([1, 0], 4.0), [1, 0, 0], [0, 0, 0])  # at rest from t = 3, after endless bounces


def test_a_bounce_keeps_the_correlations():
    plant = Plant(
        {"h": ((0, 9), "v"), "v": ((-9, 9), "-2")},
        parameters={"e": [0.49, 0.51]},
        modes={"flying": {}},
        transitions=[{"from": "flying", "to": "flying", "when": "h <= 0 and v < 0", "reset": {"v": "-e * v"}}],
    )
    box = [(0.99, 1.01), (-0.01, 0.01), (0.49, 0.51)]
    found = plant.advance(box, 1.25)
    for h, v, e in itertools.product(*box):
        speed = np.sqrt(v**2 + 4 * h)
        since = 1.25 - (v + speed) / 2
        assert_maps(found, [h, v, e, 0], [e * speed * since - since**2, e * speed - 2 * since, e, 0], 1e-14)
    assert (noise_radii(found)[:2] < 0.1 * widths(found)[:2]).all()


def test_repeated_doses_on_a_timer_are_each_given_once():
    plant = Plant(
        {"x": ((0, 99), "-k * x"), "timer": ((0, 9), "1")},
        parameters={"k": [0.95, 1.05]},
        modes={"only": {}},
        transitions=[{"from": "only", "to": "only", "when": "timer >= 0.7", "reset": {"x": "x + 1", "timer": "0"}}],
    )
    found = plant.advance([0, (0, 0.01), (0.95, 1.05)], 2.5)
    ends = []
    for timer, k in itertools.product((0, 0.01), (0.95, 1.05)):
        ends.append(np.exp(-k * (2.5 + timer - 0.7 * np.arange(1, 4))).sum())
        assert_maps(found, [0, timer, k, 0], [ends[-1], 0.4 + timer, k, 0], 1e-14)
    assert widths(found)[0] < 1.25 * np.ptp(ends)


def test_a_guard_that_is_true_from_the_start_fires_at_once():
    plant = Plant(
        {"x": ((-9, 9), "1"), "y": ((-9, 9), "0")},
        modes={"before": {}, "after": {"rates": {"x": "0", "y": "1"}}},
        transitions=[{"from": "before", "to": "after", "when": "x >= 1"}],
    )
    found = plant.advance([(0.9, 1.1), 0], 1.0, mode=0)
    for x in (0.9, 1, 1.1):
        assert_maps(found, [x, 0, 0], [max(x, 1), min(x, 1), 1])


def test_chattering_between_two_modes():
    plant = Plant(
        {"x": ((-5, 5), "1"), "y": ((0, 9), "-y")},
        modes={"up": {}, "down": {"rates": {"x": "-2"}}},
        transitions=[{"from": "up", "to": "down", "when": "x >= 1"}, {"from": "down", "to": "up", "when": "x <= 1"}],
    )
    found = plant.advance([0, 1], 2.0, mode=0)
    for mode in (0, 1):
        assert_maps(found, [0, 1, 0], [1, np.exp(-2), mode])
    assert (widths(found)[:2] < [0.1, 0.1]).all()


def test_guards_that_always_hold_lose_nothing():
    plant = Plant(
        {"x": ((-5, 5), "1")},
        modes={"a": {}, "b": {}},
        transitions=[{"from": "a", "to": "b", "when": "x > -4"}, {"from": "b", "to": "a", "when": "x < 4"}],
    )
    assert_maps(plant.advance([0], 1.0, mode=0), [0, 0], [1, 0])


def test_a_guard_on_an_input_fires_at_the_row_that_changes_it():
    plant = Plant(
        {"x": ((0, 9), "-x")},
        inputs={"u": {}},
        modes={"shut": {}, "open": {}},
        transitions=[{"from": "shut", "to": "open", "when": "u > 0.5", "reset": {"x": "2 * x + u"}}],
    )
    found = plant.advance([(1, 2)], 1.0, mode=0, inputs=[0], end_inputs=[(1, 1)])
    assert_maps(found, [1.25, 0], [2.5 * np.exp(-1) + 1, 1], 1e-14)
    assert np.abs(found.noise).sum() < 1e-4
    assert plant.advance([(1, 2)], 1.0, mode=0, end_mode=0, inputs=[0], end_inputs=[(1, 1)]) is None


@pytest.mark.parametrize("decay", [0, 1])
@pytest.mark.parametrize(("guard", "fires"), [("t >= 1", 1), ("t >= 1 and u < 1", 0), ("t > 1", 0)])
def test_a_timed_guard_at_a_row_sees_the_inputs_of_that_row(guard, fires, decay):
    plant = Plant(
        {"x": ((0, 9), f"-{decay} * x")},
        inputs={"u": {}},
        modes={"waiting": {}, "dosed": {}},
        transitions=[{"from": "waiting", "to": "dosed", "when": guard, "reset": {"x": "x + u"}}],
    )
    found = plant.advance([(1, 2)], 1.0, mode=0, inputs=[0], end_inputs=[(3, 3)])
    assert_maps(found, [1.25, 0], [1.25 * np.exp(-decay) + 3 * fires, fires], 1e-14)
    assert np.abs(found.noise).sum() < 1e-4


def test_a_timed_dose_under_a_disturbance():
    plant = Plant(
        {"x": ((0, 9), "w - x")},
        disturbances={"w": [0, 0.1]},
        modes={"waiting": {}, "dosed": {}},
        transitions=[{"from": "waiting", "to": "dosed", "when": "t >= 0.4", "reset": {"x": "x + 2"}}],
    )
    found = plant.advance([1], 1.0, mode=0)
    lowest, reach = np.exp(-1) + 2 * np.exp(-0.6), 0.1 * (1 - np.exp(-1))
    for end in (lowest, lowest + reach):
        assert_maps(found, [1, 0], [end, 1])
    assert widths(found)[0] < 1.25 * reach


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_random_automata(seed):
    rng = np.random.default_rng(seed)
    automaton = RandomAutomaton(rng)
    box = rng.uniform(-0.5, 0.5, (2, 1)) + rng.choice([0, 1e-3, 0.03, 0.3]) * np.array([-1, 1])
    mode, end = rng.integers(3), rng.uniform(0.1, 2)
    for _ in range(2):
        start = box[range(2), rng.integers(0, 2, 2)]
        reached = automaton.follow(start, mode, 0, end)
        assert_maps(automaton.plant.advance(box, end, mode=mode, end_mode=reached[2]), [*start, mode], reached, 1e-6)

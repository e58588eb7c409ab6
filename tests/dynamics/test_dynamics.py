"""Compiled models, against their laws worked out by hand."""

import pickle
import random
import tomllib

import numpy as np
import pytest
from dynamics.enclosure_checks import assert_encloses, error_of, mp
from hypothesis import given, settings
from hypothesis import strategies as st

from imhse.estimation._dynamics import compile_dynamics
from imhse.model import Model

GROWTH = """
step = 0.5
report = ["mu"]
states = { X = { range = [0, 5] }, S = { range = [0, 6] } }
parameters = { top = [0.25, 0.5] }
inputs = { D = { error = "2%" } }
disturbances = { w = [-0.125, 0.125] }
define = { mu = "top * min(S, 2)" }
next = { X = "X * (1 + dt * (mu - D))", S = "S - dt * mu * X + max(w, 0)" }
outputs = { y = { value = "mu * X + max(w, 0)", error = 0.1 } }
"""
THERMOSTAT = """
step = 1
states = { T = { range = [0, 40] }, age = { range = [0, 100] } }
inputs = { goal = {} }
next = { T = "T - 0.125 * T", age = "age + 1" }
outputs = { y = { value = "T", error = 0.1 } }
modes = { off = {}, on = { next = { T = "T + 2" } }, tripped = { outputs = { y = "0" } } }
transitions = [
    { from = "off", to = "on", when = "T <= goal - 1", reset = { age = "0" } },
    { from = "on", to = "tripped", when = "age + t > 30", reset = { T = "T / 2", age = "T" } },
    { from = "on", to = "off", when = "T >= goal + 1" },
    { from = "tripped", to = "off", when = "T < 9" },
]
"""
EVERYWHERE = [[0, 40], [0, 100], [0, 2]]


def compiled(text):
    return compile_dynamics(Model.from_dict(tomllib.loads(text)))


@pytest.fixture(scope="module")
def thermostat():
    return compiled(THERMOSTAT)


def fire(heat, age, mode, goal, time):
    left = set()
    while mode not in left:
        left.add(mode)
        if mode == 0 and heat <= goal - 1:
            age, mode = 0, 1
        elif mode == 1 and age + time > 30:
            heat, age, mode = heat / 2, heat, 2
        elif (mode == 1 and heat >= goal + 1) or (mode == 2 and heat < 9):
            mode = 0
    return [mp.mpf(heat), mp.mpf(age), mp.mpf(mode)]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_an_automaton_is_enclosed_in_every_mode(thermostat, seed):
    rng = random.Random(seed)
    z = heat, age, mode = rng.randint(40, 200) / 8, rng.randint(0, 30), rng.randint(0, 2)
    goal, time, radius = rng.randint(12, 22), rng.randint(0, 35), rng.choice([0, 0.25, 4])
    box = [[heat - radius, heat + radius], [age, age + radius], [rng.randint(0, mode), rng.randint(mode, 2)]]
    first = fire(heat, age, mode, goal, time)
    after = fire(heat + 2 if mode == 1 else 0.875 * heat, age + 1, mode, goal, time + 1)
    assert_encloses(thermostat.begin(box, time, EVERYWHERE, inputs=[[goal, goal]]), z, first)
    assert_encloses(thermostat.observe(box, time, inputs=[[goal, goal]]), z, [mp.mpf(heat * (mode != 2))])
    for modes in ([0, 2], [int(after[2])] * 2):
        target = [*EVERYWHERE[:2], modes]
        found = thermostat.advance(box, time, time + 1, target, inputs=[[0, 0]], end_inputs=[[goal, goal]])
        assert_encloses(found, z, after)
        assert (found.range[2] % 1 == 0).all()


def test_a_pinned_mode_returns_its_guard(thermostat):
    box, options = [[20, 23], [3, 3], [0, 0]], {"inputs": [[20, 20]]}
    both = thermostat.advance(box, 0, 1, EVERYWHERE, **options)
    assert both.range[2].tolist() == [0, 1]
    assert both.straddled >= 0
    found = thermostat.advance(box, 0, 1, [*EVERYWHERE[:2], [1, 1]], **options)
    assert (found.conditions, found.straddled) == (1, -1)
    assert found.range[0] == pytest.approx([17.5, 19], abs=1e-12)
    assert found.range[1:3].tolist() == [[0, 0], [1, 1]]
    assert found.slope[3] == pytest.approx([0.875, 0, 0])
    assert error_of(found, [1]) < 1e-11
    assert thermostat.advance(box, 0, 1, [*EVERYWHERE[:2], [2, 2]], **options) is None


def test_parameters_map_to_themselves_and_excess_marks_the_method():
    box = [[1, 1.5], [0.5, 1], [0.25, 0.5]]
    found = compiled(GROWTH).advance(box, 0, 0.5, [[0, 5], [0, 6], [0.25, 0.5]], inputs=[[0.1, 0.2]])
    assert (found.offset[2], found.slope[2].tolist()) == (found.origin[2], [0, 0, 1])
    assert not found.noise[:, 2].any()
    assert found.noise.any(axis=1).all()
    assert sorted(found.excess)[:3] == [0, 0, 1]


def test_outputs_and_step_share_a_switch_unless_a_disturbance_decides_it():
    dynamics = compiled(GROWTH)
    assert dynamics.shape["switches"] == 3
    box, inputs = [[1, 1.01], [1, 3], [0.4, 0.4]], [[0, 0]]
    step = dynamics.advance(box, 0, 0.5, [[0, 5], [0, 6], [0.25, 0.5]], inputs=inputs)
    assert step.straddled == dynamics.observe(box, 0, inputs=inputs, wanted=[0, 1]).straddled >= 0


def test_undefined_laws_are_told_from_missed_targets():
    dynamics = compiled('step = 1\nstates.x.range = [-9, 9]\nnext.x = "log(x)"\noutputs.y = { value = "x", error = 1 }')
    assert dynamics.advance([[-2, -1]], 0, 1, [[-9, 9]]) is None
    assert dynamics.met_undefined
    assert dynamics.advance([[1, 2]], 0, 1, [[5, 9]]) is None
    assert not dynamics.met_undefined


def test_a_model_may_have_no_states():
    dynamics = compiled('parameters.k = [1, 2]\noutputs.y = { value = "k * t", error = 1 }')
    assert dynamics.observe([[1, 2]], 3).range.tolist() == [[3, 6]]
    assert dynamics.advance([[1, 2]], 0, 1, [[1, 2]]).slope.tolist() == [[1]]


def test_a_call_depends_on_its_arguments_alone(thermostat):
    def call(dynamics):
        work = dynamics.work
        found = dynamics.advance([[18, 24], [3, 30], [0, 1]], 0, 1, EVERYWHERE, inputs=[[20, 20]])
        return [*found, dynamics.work - work]

    thermostat.advance([[5, 30], [0, 40], [0, 2]], 4, 5, [*EVERYWHERE[:2], [2, 2]], inputs=[[15, 15]])
    for fresh in (thermostat.clone(), pickle.loads(pickle.dumps(thermostat))):
        np.testing.assert_equal(call(thermostat), call(fresh))

"""Disturbances and input errors that vary within a step."""

import numpy as np
import pytest
from dynamics.ode_cases import Plant, as_box, assert_maps, noise_radii, simulate, widths
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

CHEMOSTAT = Plant(
    {"S": ((0, 25), "D * (Sin - S) - 20 * r"), "X": ((0, 2), "r - D * X")},
    define={"r": "0.33 * S / (5 + S) * X"},
    inputs={"D": {"error": "5%"}},
    disturbances={"Sin": [19.5, 20.5]},
)


def linear_plant(matrix, channel):
    rates = [
        " + ".join(f"{a} * x{k}" for k, a in enumerate(row)) + f" + {w} * w"
        for row, w in zip(matrix, channel, strict=True)
    ]
    return Plant({f"x{i}": ((-1e3, 1e3), rate) for i, rate in enumerate(rates)}, disturbances={"w": [-1, 1]})


@pytest.mark.parametrize(
    ("matrix", "channel", "overestimate"),
    [
        ([[-3.0]], [1], 1.02),
        ([[-1e6]], [1e6], 1.02),
        ([[0, 0], [1, 0]], [1, 0], 1.02),
        ([[-2.5, 0, 0], [1, -0.3, 0], [0, 1, -8]], [1, 0, 0], 1.08),
        ([[-400, 400], [400, -400]], [1, -1], 1.1),
        ([[0, 1], [-4, 0]], [0, 1], 1.25),
    ],
)
def test_the_reach_of_a_disturbance_is_nearly_exact(matrix, channel, overestimate):
    size = len(matrix)
    found = linear_plant(matrix, channel).advance([0] * size, 1.0)
    times = np.r_[0, np.geomspace(1e-9, 1, 1500)]
    response = expm(times[:, None, None] * np.array(matrix, float)) @ channel
    directions = np.vstack([np.eye(size), np.random.default_rng(1).normal(size=(50, size))])
    exact = np.trapezoid(np.abs(response @ directions.T), times, axis=0)
    bound = np.abs(found.noise @ directions.T).sum(axis=0)
    assert (bound >= exact * (1 - 1e-4)).all()
    assert (bound[:size] <= overestimate * exact[:size]).all()
    assert found.excess @ np.abs(found.noise).sum(axis=1) < 0.1 * np.abs(found.noise).sum()


def test_an_exact_input_that_is_given_bounds_moves_freely():
    plant = Plant({"x": ((-9, 9), "v"), "v": ((-9, 9), "u - x")}, inputs={"u": {}})
    found = plant.advance([0, 0], 2 * np.pi, inputs=[(-1e-6, 1e-6)])
    assert_maps(found, [0, 0], [4e-6, 0])
    assert found.range[0, 1] < 5e-6


def test_a_switching_disturbance_reaches_further_than_any_constant_one():
    found = linear_plant([[0, 1], [-1, 0]], [0, 1]).advance([0, 0], 2 * np.pi)
    assert_maps(found, [0, 0], [4, 0])  # any constant push comes back to 0
    assert found.range[0, 1] < 5


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([0, 1e-3, 0.05, 0.5, 1]), st.sampled_from([0.05, 1.25, 20]))
def test_bang_bang_paths_in_the_chemostat(seed, spread, end):
    rng = np.random.default_rng(seed)
    centre = rng.uniform([0.1, 0.05], [15, 1.5])
    box = np.clip(centre[:, None] + spread * np.outer([25, 2], [-1, 1]), 0, [[25], [2]])
    found = CHEMOSTAT.advance(box, end, inputs=[(0.095, 0.105)])
    assert not found.degraded
    for _ in range(2):
        start = box[range(2), rng.integers(0, 2, 2)] if rng.random() < 0.7 else rng.uniform(*box.T)
        times = np.r_[0, np.sort(rng.uniform(0, end, rng.integers(0, 4))), end]
        dilution, feed = rng.choice([0.095, 0.105], 5), rng.choice([19.5, 20.5], 5)

        def rates(t, z, k, dilution=dilution, feed=feed):
            growth = 0.33 * z[0] / (5 + z[0]) * z[1]
            return [dilution[k] * (feed[k] - z[0]) - 20 * growth, growth - dilution[k] * z[1]]

        reached = simulate(rates, start, times)
        if reached[1] <= 2:  # else it has left the range
            assert_maps(found, start, reached)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_bang_bang_paths_of_random_models_from_a_zonotope(seed):
    rng = np.random.default_rng(seed)
    terms = [
        "{0}",
        "{0} * {1} / 4",
        "sin({0})",
        "tanh({0} - {1})",
        "abs({0})",
        "min({0}, {1})",
        "w * {0}",
        "v",
        "p * {0}",
    ]
    terms += ["cos(3 * t)", "{0} / (1 + {1}**2)", "exp(-{0}**2)"]
    laws = {
        name: f"-{rng.choice([0.1, 2, 30])} * {name}"
        + "".join(
            f" + {rng.normal():.2f} * " + term.format(*rng.choice(list("xyz"), 2)) for term in rng.choice(terms, 3)
        )
        for name in "xyz"
    }
    plant = Plant(
        {name: ((-100, 100), law) for name, law in laws.items()},
        parameters={"p": [-3, 3]},
        disturbances={"w": [-0.2, 0.1], "v": [0.9, 1.1]},
    )
    centre, generators = rng.uniform(-1, 1, 4), rng.normal(size=(3, 4)) * rng.choice([1e-4, 0.02, 0.2])
    box = centre[:, None] + np.outer(np.abs(generators).sum(axis=0) * (1 + 1e-9), [-1, 1])
    found = plant.advance(box, 1.5, start=1.0, zonotope=(centre, generators))
    code = compile(f"[{', '.join(laws.values())}, 0]", "rates", "eval")
    for _ in range(2):
        start, w, v = (
            centre + rng.choice([-1, 1], 3) @ generators,
            rng.choice([-0.2, 0.1], 3),
            rng.choice([0.9, 1.1], 3),
        )

        def rates(t, z, k, w=w, v=v):
            return eval(code, vars(np) | {"min": min}, dict(zip("xyzp", z, strict=True), t=t, w=w[k], v=v[k]))

        assert_maps(found, start, simulate(rates, start, [1, *np.sort(rng.uniform(1, 1.5, 2)), 1.5], rtol=1e-9), 1e-6)


def test_a_narrow_chemostat_gains_little_from_the_method():
    found = CHEMOSTAT.advance([(3.5, 3.7), (0.8, 0.83)], 1.25, inputs=[0.1])
    assert len(found.noise) <= 8
    assert found.excess @ np.abs(found.noise[:, 0]) < 0.1 * noise_radii(found)[0]


def test_rates_that_ignore_the_states_take_one_exact_step():
    plant = Plant({"M": ((0, 60), "Y * u"), "G": ((0, 60), "Y * u")}, inputs={"u": {}}, disturbances={"Y": [0.25, 1]})
    found = plant.advance([(1, 2), 0], 2.0, inputs=[3])
    np.testing.assert_allclose(found.range, [[2.5, 8], [1.5, 6]], rtol=1e-12)
    assert np.abs(found.noise @ [1, -1]).sum() < 1e-12
    assert plant.dynamics.work < 5000


def test_oxygen_running_out_from_the_full_range():
    plant = Plant(
        {"O": ((0, 10), "-50 * w * O / (0.2 + O)"), "N": ((0, 50), "-3 * 0.2 / (0.2 + O) * N / (0.5 + N)")},
        disturbances={"w": [0.9, 1.1]},
    )
    found = plant.advance([(0, 10), (20, 20.1)], 0.5)
    for start in as_box([(0, 20), (10, 20.1), (3, 20)]):
        for w in (0.9, 1.1):

            def rates(t, z, k, w=w):
                return [-50 * w * z[0] / (0.2 + z[0]), -0.6 / (0.2 + z[0]) * z[1] / (0.5 + z[1])]

            assert_maps(found, start, simulate(rates, start, [0, 0.5], "LSODA"))
    assert (widths(found) < [0.01, 1.1]).all()
    assert not found.degraded


def test_the_work_of_a_call_is_capped():
    plant = Plant({"x": ((-3, 3), "y"), "y": ((-9, 9), "w * (1 - x**2) * y - x")}, disturbances={"w": [0.999, 1.001]})
    found = plant.advance([2, 0], 1e6, tolerance=0)
    assert plant.dynamics.work < 1e8
    assert found.range[0, 0] < -2 < 2 < found.range[0, 1]

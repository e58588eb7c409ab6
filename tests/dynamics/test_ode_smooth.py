"""Undisturbed flows, against closed forms and high-precision integrations."""

import mpmath as mp
import numpy as np
import pytest
from dynamics.ode_cases import Plant, assert_maps, noise_radii, simulate, widths

BATCH = {"S": ((0, 25), "-20 * 0.33 * S / (5 + S) * X"), "X": ((0, 2), "0.33 * S / (5 + S) * X")}


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(25):
        yield


def assert_sharp(found, exact, relative=1e-8):
    assert not found.degraded
    for (lo, hi), value in zip(found.range, exact, strict=True):
        assert lo <= value <= hi
        assert hi - lo < relative * abs(value)


@pytest.mark.parametrize("end", [1e-9, 0.1, 3.0, 40.0])
def test_decay(end):
    assert_sharp(Plant({"x": ((0, 10), "-0.3 * x")}).advance([2], end), [2 * mp.exp(-mp.mpf("0.3") * end)])


@pytest.mark.parametrize("end", [0.5, 7.0, 30.0])
def test_logistic(end):
    found = Plant({"x": ((0, 20), "0.8 * x * (1 - x / 10)")}).advance([0.125], end)
    assert_sharp(found, [10 / (1 + 79 * mp.exp(-mp.mpf("0.8") * end))])


def test_many_turns_of_an_oscillator_do_not_wrap():
    found = Plant({"x": ((-2, 2), "y"), "y": ((-2, 2), "-x")}).advance([1, 0], 200.0)
    assert_sharp(found, [mp.cos(200), -mp.sin(200)])


def test_time_in_the_rates():
    found = Plant({"x": ((-9, 9), "cos(t) - x")}).advance([1], 5.0, start=2.0)
    steady = [(mp.cos(t) + mp.sin(t)) / 2 for t in (2, 5)]
    assert_sharp(found, [steady[1] + (1 - steady[0]) * mp.exp(-3)])


def test_high_power_of_time_from_rest():
    assert_sharp(Plant({"x": ((0, 9), "t**20")}).advance([0], 1.0), [mp.mpf(1) / 21])


@pytest.mark.parametrize(
    "rate",
    [
        "sqrt(x)",
        "exp(-x)",
        "log(1 + x)",
        "log10(3 + x)",
        "sin(x)",
        "cos(x)",
        "tan(x / 4)",
        "atan(x)",
        "tanh(x)",
        "x**-3",
        "x**0.375",
        "2**(-x)",
        "abs(x - 9) / 8",
        "min(x, 7) - max(x / 2, 0.1)",
        "x / (2 + x + x**2 / 5)",
        "where(x > 0.1, 1 / x, log(-x))",
    ],
)
def test_each_operation_against_mpmath(rate):
    names = {name: getattr(mp, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "atan", "tanh")}
    names |= {"where": lambda condition, a, b: a if condition else b}
    speed = eval(f"lambda x: {rate}", names)
    plant = Plant({"x": ((0, 8), rate)})
    found = plant.advance([0.75], 1.0)
    # The time to reach x is the integral of 1 / speed. One Newton step on it doubles the digits.
    near = mp.mpf(found.offset[0])
    exact = near - speed(near) * (mp.quad(lambda x: 1 / speed(x), [0.75, near], method="gauss-legendre") - 1)
    assert_sharp(found, [exact])
    narrow = plant.advance([(0.75, 0.752)], 1.0)
    assert_maps(narrow, [0.75], [exact], 1e-15)
    assert noise_radii(narrow)[0] < 2e-5


def test_batch_growth_against_mpmath():
    def rates(t, z):
        growth = mp.mpf("0.33") * z[0] / (5 + z[0]) * z[1]
        return [-20 * growth, growth]

    assert_sharp(Plant(BATCH).advance([10, 0.25], 6.0), mp.odefun(rates, 0, [10, mp.mpf("0.25")], tol=1e-18)(6))


@pytest.mark.parametrize("spread", [1e-6, 1e-3, 0.3])
def test_the_map_keeps_the_invariant(spread):
    box = np.array([[8, 8 * (1 + spread)], [0.25, 0.25 * (1 + spread)]])
    found = Plant(BATCH).advance(box, 1.0)
    invariant, radius = np.array([1, 20]), np.diff(box).ravel() / 2
    error = np.abs(invariant @ found.slope - invariant) @ radius + np.abs(found.noise @ invariant).sum()
    assert abs(invariant @ (found.offset - found.origin)) <= error + 1e-14
    assert error < 0.005 * invariant @ radius


def test_unknown_parameters_stay_linear():
    plant = Plant(
        {"S": ((0, 25), "-20 * mu * S / (K + S) * X"), "X": ((0, 2), "mu * S / (K + S) * X")},
        parameters={"mu": [0.2, 0.5], "K": [2, 8]},
    )
    box = np.outer([8, 0.25, 0.33, 5], [0.999, 1.001])
    found = plant.advance(box, 0.5)
    assert (noise_radii(found)[:2] < 0.002 * widths(found)[:2]).all()
    for corner in np.random.default_rng(0).integers(0, 2, (6, 4)):
        z = box[range(4), corner]
        end = simulate(lambda t, z, k: z[2] * z[0] / (z[3] + z[0]) * z[1] * np.array([-20, 1, 0, 0]), z, [0, 0.5])
        assert_maps(found, z, end, 1e-11)


def test_an_exact_input_is_constant():
    plant = Plant({"x": ((0, 9), "u * x**2")}, inputs={"u": {}})
    assert_sharp(plant.advance([1], 3.0, inputs=[(np.nextafter(0.1, 0), 0.1)]), [1 / mp.mpf("0.7")])


@pytest.mark.parametrize("end", [(1.0, 1.0 + 1e-7), (1.0, 1.01), (0.5, 3.0), (0.0, 2.0)])
def test_a_duration_known_as_an_interval(end):
    found = Plant({"x": ((0, 9), "-x**2")}).advance([2], end)
    for t in np.linspace(*end, 5):
        assert_maps(found, [2], [2 / (1 + 2 * t)], 1e-14)
    assert widths(found)[0] < 5 * (end[1] - end[0])


@pytest.mark.parametrize("speed", [1e2, 1e5, 1e9])
def test_stiff_linear_decay(speed):
    plant = Plant({"x": ((0, 9), "-x"), "y": ((0, 9), f"{speed} * (x - y)")})
    slow = mp.exp(-1)
    exact = [slow, speed / mp.mpf(speed - 1) * (slow - mp.exp(-speed)) + 3 * mp.exp(-speed)]
    assert_sharp(plant.advance([1, 3], 1.0), exact, max(1e-8, 1e-13 * speed))


def test_robertson_kinetics():
    plant = Plant(
        {
            "a": ((0, 1), "-0.04 * a + 1e4 * b * c"),
            "b": ((0, 1e-4), "0.04 * a - 1e4 * b * c - 3e7 * b**2"),
            "c": ((0, 1), "3e7 * b**2"),
        }
    )
    found = plant.advance([1, 0, 0], 40.0, tolerance=1e-3)
    # Hairer and Wanner's reference solution at t = 40.
    assert_maps(found, [1, 0, 0], [0.7158270687193, 9.185534764558e-6, 0.2841637457458])
    assert (widths(found) < [0.01, 1e-6, 0.01]).all()
    assert not found.degraded


def test_leaving_the_range_is_inadmissible():
    plant = Plant({"x": ((0, 10), "x**2")})
    assert plant.advance([(1, 2)], 2.0) is None
    assert not plant.dynamics.met_undefined
    assert_maps(plant.advance([(0.1, 2)], 2.0), [0.4], [2.0])


def test_an_undefined_law_is_reported():
    plant = Plant({"x": ((-5, 5), "sqrt(x)")})
    assert plant.advance([(-2, -1)], 1.0) is None
    assert plant.dynamics.met_undefined


def test_a_tank_that_runs_dry():
    plant = Plant({"x": ((0, 5), "-sqrt(x)")})
    assert_maps(plant.advance([1], 1.5), [1], [0.0625])
    dry = plant.advance([1], 3.0)
    assert_maps(dry, [1], [0])
    assert widths(dry)[0] < 1e-3


@pytest.mark.parametrize("left", [0, 5e-324, 1e-100])
def test_dry_tanks_in_a_row_stay_dry_without_a_fallback(left):
    plant = Plant({"x": ((0, 2), "-sqrt(x) / 2"), "y": ((0, 2), "sqrt(x) / 2 - sqrt(y)")})
    found = plant.advance([(0, left), (0, left)], 1.0)
    assert_maps(found, [0, 0], [0, 0])
    assert (widths(found) < 1e-12).all() and not found.degraded


def test_a_pole_gives_a_wider_bound_and_says_so():
    found = Plant({"x": ((0, 5), "1 / x"), "y": ((0, 9), "1")}).advance([(0, 1), 2], 1.0)
    assert found.degraded
    for x in (1e-9, 0.5, 1):
        assert_maps(found, [x, 2], [np.sqrt(x * x + 2), 3])
    assert found.range[0, 1] < 2
    assert widths(found)[1] < 1e-9

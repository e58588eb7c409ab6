"""The families of Valdés-González 2002, on simulated runs."""

import numpy as np
import pytest

import imhse


def with_grid(spec, **spans):
    grid = {name: dict(zip(("from", "to", "step"), span, strict=True)) for name, span in spans.items()}
    return imhse.Model.from_dict(spec | {"family": {"grid": grid}})


def assert_encloses(result, run):
    for name in result.model.states:
        assert (result.lower[name] <= run.truth[name]).all() and (run.truth[name] <= result.upper[name]).all(), name


def van_der_pol(first, second):
    """Case 5, where the two rates wander by these shares."""
    spec = imhse.load_model("van-der-pol").to_dict()
    spec["parameters"] = {"delta1": 1, "delta2": 1}
    spec["disturbances"] = {"w1": [-first, first], "w2": [-second, second]}
    spec["next"] = {x: law.replace("dt", f"dt * delta{x[1]}") for x, law in spec["next"].items()}
    return with_grid(spec, delta1=(0.5, 1.5, 0.1), delta2=(0.5, 1.5, 0.1))


def test_example_5_1_selects_the_nearest_of_the_compatible_members():
    # The first reading leaves only (0.1, 0.2). The second leaves (0.1, 0.1), (0.2, 0.1) and (0.2, 0.5).
    distance = "((a - {})**2 + (b - {})**2)".format
    model = imhse.Model(
        states={"x": {"range": [0, 1]}},
        rates={"x": "0"},
        parameters={"a": 0.2, "b": 0.5},
        outputs={
            "before": {"value": distance(0.1, 0.2), "error": 0.001},
            "after": {
                "value": f"min({distance(0.1, 0.1)}, min({distance(0.2, 0.1)}, {distance(0.2, 0.5)}))",
                "error": 0.001,
            },
        },
        family={"grid": {"a": [0.1, 0.2], "b": [0.1, 0.2, 0.3, 0.4, 0.5]}},
    )
    result = imhse.estimate(model, {"time": [0, 1], "before": [0, np.nan], "after": [np.nan, 0]})
    assert list(result.status) == ["ok", "alarm"]
    assert list(result.extra["members"]) == [("a=0.1 b=0.2",), ("a=0.1 b=0.1", "a=0.2 b=0.1", "a=0.2 b=0.5")]
    assert list(result.extra["selected"]) == ["a=0.1 b=0.2", "a=0.1 b=0.1"]
    assert (result.best["a"][1], result.best["b"][1]) == (0.1, 0.1)
    places = {member.label: np.array([*member.values.values()]) for member in model.family}
    distances = [np.linalg.norm(places[label] - places["a=0.1 b=0.2"]) for label in result.extra["members"][1]]
    assert distances == pytest.approx([0.10, 0.14, 0.32], abs=0.005)


def test_case_1d_follows_a_growth_rate_that_falls_and_recovers():
    model = with_grid(imhse.load_model("batch").to_dict(), mu_max=(0.16, 0.48, 0.04))
    run = imhse.simulate(model, upsets="mu_max scale 0.6 at 14 until 20")
    result = imhse.estimate(model, run.log)
    assert result.alarms == pytest.approx([14, 20])
    assert_encloses(result, run)
    assert all(
        f"mu_max={true:.2g}" in left for true, left in zip(run.truth["mu_max"], result.extra["members"], strict=True)
    )
    assert [result.extra["selected"][row] for row in (139, 199, 300)] == ["mu_max=0.4", "mu_max=0.24", "mu_max=0.4"]


def test_case_5a_leaves_one_of_121_members():
    model = van_der_pol(0, 0)
    run = imhse.simulate(model)
    result = imhse.estimate(model, run.log)
    assert len(model.family) == result.extra["compatible"][0] == 121
    assert result.extra["members"][-1] == ("delta1=1 delta2=1",)
    assert not len(result.alarms)
    assert_encloses(result, run)


@pytest.mark.parametrize("shares", [(0.05, 0.1), (0.1, 0.2)], ids=["5b", "5c"])
def test_case_5_with_wandering_rates_keeps_the_true_member(shares):
    model = van_der_pol(*shares)
    run = imhse.simulate(model, duration=10)
    result = imhse.estimate(model, run.log, effort=0.3)
    assert not len(result.alarms)
    assert_encloses(result, run)
    assert all("delta1=1 delta2=1" in left for left in result.extra["members"])
    assert (np.diff(result.extra["compatible"]) <= 0).all() and result.extra["compatible"][-1] < 0.6 * 121


def test_case_6_finds_the_water_balance_of_the_pilot_reactor():
    model = with_grid(imhse.load_model("pilot-reactor").to_dict(), delta1=(0.6, 2.8, 0.2), delta2=(0, 0.02, 0.004))
    run = imhse.simulate(model)
    result = imhse.estimate(model, run.log, horizon=4)
    assert len(model.family) == 72 and not len(result.alarms)
    assert_encloses(result, run)
    assert result.extra["members"][-1] == ("delta1=1.4 delta2=0.008",)
    assert np.median(result.upper["Xw"] - result.lower["Xw"]) < 0.06  # the width of a lab sample

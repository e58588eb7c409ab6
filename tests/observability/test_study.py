"""The study of one point: bounds against grids and closed forms, and verdicts that are known by hand."""

import json
import math

import numpy as np
import pytest
from grid_search import covered, fitting_starts, monod
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import imhse

POINT, RANGES = {"X": 0.15, "S": 4.9}, [(0, 4.5), (0, 5.5)]


def discrete(laws, value, error=0.01, span=(-4, 4), **more):
    states = {name: {"range": list(span)} for name in laws}
    outputs = {"y": {"value": value, "error": error}}
    return imhse.Model(time_unit="h", step=1, states=states, next=laws, outputs=outputs, **more)


def saturated_growth():
    spec = imhse.load_model("batch").to_dict()
    return imhse.Model.from_dict(spec | {"define": {"mu": "where(S < 2.5, 0.064 * S, 0.16)"}})


@pytest.fixture(scope="module")
def batch():
    return imhse.observability("batch", POINT, 2)


def test_case_3a_is_observable_and_shrinks_in_proportion(batch):
    assert (batch.verdict, batch.states) == ("observable", ())
    widths = np.array([level.upper["S"] - level.lower["S"] for level in batch.levels])
    assert widths[2:] / widths[1:-1] == pytest.approx(0.1, rel=0.1)
    assert all(level.lower["S"] < 4.9 < level.upper["S"] for level in batch.levels)


def test_case_3b_is_a_continuum_in_the_substrate_alone():
    study = imhse.observability(saturated_growth(), POINT, 2)
    assert (study.verdict, study.states) == ("continuum", ("S",))
    # Growth stays saturated from any S that is still 2.5 after twenty steps.
    least, last = 2.5 + 0.15 * (1.016**20 - 1) / 0.8, study.levels[-1]
    assert least - 0.01 < last.lower["S"] <= least and last.upper["S"] == 5.5
    assert study.look_alikes[:, 0] == pytest.approx(0.15) and study.look_alikes[:, 1].min() > least - 1e-6


def test_case_3c_has_the_point_and_its_mirror_image():
    study = imhse.observability("two-solutions", {"x1": 0.5, "x2": 0.3}, 2)
    assert (study.verdict, study.states) == ("separate-solutions", ("x1", "x2"))
    assert study.look_alikes == pytest.approx(np.array([[-0.5, -0.3]]))
    for level in study.levels:
        assert len(level.groups) == 2 and covered(level.groups, np.array([[0.5, 0.3], [-0.5, -0.3]])).all()


def test_the_bounds_and_the_paving_hold_a_grid_of_fitting_starts_and_little_else(batch):
    starts = fitting_starts(monod, (0.15, 4.9), [(0.1, 0.2), RANGES[1]], RANGES, 21, relative=0.03)
    paving = batch.paving()
    assert len(starts) > 1000 and covered(batch.levels[0].groups, starts).all() and covered(paving, starts).all()
    assert np.diff(batch.levels[0].groups[0])[:, 0] == pytest.approx(np.ptp(starts, axis=0), rel=0.1)
    assert np.diff(paving).prod(axis=1).sum() < 1.5 * len(starts) * 0.1 * 5.5 / 299**2


def test_the_indices_are_the_published_formulas_on_the_start(batch):
    x, s = (batch.upper[name] - batch.lower[name] for name in "XS")
    shares = {"X_amplitude": x / 4.5, "S_amplitude": s / 5.5}
    whole = {"observability": 3 / s, "shape": x / s, "discernibility": (1 - x / 4.5) * (1 - s / 5.5)}
    assert batch.indices == pytest.approx(shares | whole)


TERMS = ["a * b", "sin(a + b)", "a**2", "abs(b)", "where(a > 0.3, b, -0.5)", "tanh(a) * b", "b"]
coordinates = st.integers(-15, 15).map(lambda tenths: tenths / 10 + 0.013)


@settings(max_examples=25)
@given(st.lists(st.sampled_from(TERMS), min_size=3, max_size=3), coordinates, coordinates, st.integers(1, 6))
def test_random_models_lose_no_start_that_fits(terms, a, b, steps):
    texts = [f"0.8 * a + 0.2 * {terms[0]}", f"0.7 * b - 0.2 * {terms[1]}", f"0.5 * a + {terms[2]}"]
    names = {"sin": np.sin, "tanh": np.tanh, "where": np.where}

    def law(a, b):
        *following, output = (eval(text, names | {"a": a, "b": b}) for text in texts)
        return output, following

    model = discrete({"a": texts[0], "b": texts[1]}, texts[2], "0.1 + 5%", (-2, 2))
    assume(len(fitting_starts(law, (a, b), [(a, a), (b, b)], [(-2, 2)] * 2, steps + 1, 1e-9, side=1)))
    study = imhse.observability(model, {"a": a, "b": b}, steps, effort=0.3)
    for level in study.levels[:2]:
        errors = 0.1 * level.share, 0.05 * level.share
        starts = fitting_starts(law, (a, b), [(-2, 2)] * 2, [(-2, 2)] * 2, steps + 1, *errors, side=200)
        assert covered(level.groups, starts).all()
    for other in study.look_alikes:
        assert len(fitting_starts(law, (a, b), np.tile(other, (2, 1)).T, [(-2, 2)] * 2, steps + 1, 1e-6, side=1))


def test_an_ode_gives_the_closed_form_at_both_ends():
    outputs = {"y": {"value": "x", "error": 0.1}}
    model = imhse.Model(time_unit="h", states={"x": {"range": [0, 20]}}, rates={"x": "0.5 * x"}, outputs=outputs)
    study = imhse.observability(model, {"x": 1}, 2)
    assert study.verdict == "observable"
    for (lower, upper), middle, half in (
        ((study.lower, study.upper), 1, 0.1 / math.e),  # the last reading says the most
        ((study.end_lower, study.end_upper), math.e, 0.1),
    ):
        assert middle - 1.01 * half < lower["x"] <= middle - half + 1e-9
        assert middle + half - 1e-9 <= upper["x"] < middle + 1.01 * half


@pytest.mark.parametrize(
    ("model", "at", "verdict", "states"),
    [
        (discrete({"a": "0.9 * a", "b": "0.5 * b"}, "a + b"), (1, 1), "observable", ()),
        (discrete({"a": "0.9 * a", "b": "0.9 * b"}, "a + b"), (1, 1), "continuum", ("a", "b")),
        (discrete({"a": "0.9 * a", "b": "0.5 * b + 0.1 * a"}, "a"), (1, 1), "continuum", ("b",)),
        (
            discrete({"a": "0.6 * a + 0.8 * b", "b": "0.6 * b - 0.8 * a"}, "a**2 + b**2"),
            (1, 1),
            "continuum",
            ("a", "b"),
        ),
        (discrete({"a": "0.9 * a", "b": "0.5 * b"}, "a + b**2"), (1, 1), "separate-solutions", ("b",)),
        (discrete({"a": "a"}, "sin(3 * a)"), (0.2,), "separate-solutions", ("a",)),
        (discrete({"a": "0.9 * a"}, "a**2"), (0,), "observable", ()),  # though its linearisation is not
        (discrete({"a": "0.9 * a"}, "a**2"), (0.001,), "separate-solutions", ("a",)),  # one piece at first
        (discrete({"a": "0.9 * a"}, "a**2", span=(-1e8, 1e8)), (1,), "separate-solutions", ("a",)),
        (discrete({"a": "0.9 * a"}, "a", error=0), (1,), "observable", ()),
        (discrete({"a": "0.9 * a"}, "min(a, 1)"), (3,), "continuum", ("a",)),
        (discrete({"a": "0.9 * a"}, "k * a", parameters={"k": [1, 3]}), (1, 2), "continuum", ("a", "k")),
        (discrete({"a": "k * a"}, "a", parameters={"k": [0, 1]}), (1, 0.8), "observable", ()),
    ],
)
def test_verdicts_that_are_known_by_hand(model, at, verdict, states):
    study = imhse.observability(model, dict(zip([*model.states, *model.unknown_parameters], at, strict=True)), 5)
    assert (study.verdict, study.states) == (verdict, states)


def test_a_set_that_hardly_shrinks_is_undecided_and_not_observable():
    study = imhse.observability(discrete({"a": "a"}, "a", error=1e7), {"a": 1}, 2)
    assert (study.verdict, study.states) == ("undecided", ("a",))


def test_disturbances_shrink_too_and_their_own_limit_is_stated():
    model = discrete({"a": "0.5 * a + b + d", "b": "b"}, "a", disturbances={"d": [-0.1, 0.1]})
    study = imhse.observability(model, {"a": 1, "b": 0.5}, 4)
    assert study.verdict == "observable" and "errors and disturbances" in str(study).splitlines()[0]
    # A constant d hides any b within 0.1.
    assert 0.39 < study.disturbed.lower["b"] <= 0.4 and 0.6 <= study.disturbed.upper["b"] < 0.61
    assert "Better sensors alone would not do that for b:" in " ".join(study.indicated)


def test_an_automaton_may_start_in_any_mode_unless_it_is_known():
    modes = {"forward": {"outputs": {"y": "a"}}, "reversed": {"outputs": {"y": "-a"}}}
    model = discrete({"a": "0.9 * a"}, "a", modes=modes)
    assert imhse.observability(model, {"a": 1}, 3).verdict == "separate-solutions"
    assert imhse.observability(model, {"a": 1}, 3, mode="reversed").verdict == "observable"


def test_inputs_decide_what_is_seen():
    model = discrete({"a": "0.5 * a + u * b", "b": "b"}, "a", inputs={"u": {}})
    verdicts = [imhse.observability(model, {"a": 1, "b": 1}, 4, inputs={"u": u}).verdict for u in (0, "sin(t)")]
    assert verdicts == ["continuum", "observable"]


def test_json_keeps_proof_apart_from_indication():
    found = json.loads(json.dumps(imhse.observability("two-solutions").to_dict(), allow_nan=False))
    assert (found["format"], found["verdict"], found["states"]) == (1, "separate-solutions", ["x1", "x2"])
    assert "disjoint boxes" in found["proven"][-1] and "In simulation" in found["indicated"][0]
    assert not any("simulation" in sentence for sentence in found["proven"])
    assert "x1 = 0.5, x2 = 0.3" in found["notes"][0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at": {"x": 1}}, "'X'"),
        ({"at": {"X": 9}}, "outside its range"),
        ({"at": {"X": math.nan}}, "at.X"),
        ({"at": {"ks": 4}}, "known parameter"),
        ({"at": {"X": 4.4}}, "X leaves its range at 0.2 h"),
        ({"horizon": 0.01}, "shorter than the model's step"),
        ({"horizon": -1}, "horizon"),
        ({"horizon": 1e9}, "shorter span"),
        ({"sensors": "z"}, "output"),
        ({"sensors": "y=0.01"}, "longer period"),
        ({"effort": 0}, "effort"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(imhse.ImhseError, match=words):
        imhse.observability("batch", **options)


def test_a_start_among_three_modes_is_bounded_closely():
    def law(X, S):
        mu = np.where(S > 9, 0.0015 * S + 0.28, np.where(S > 2, 0.04 * S - 0.08, 0))
        return (0.1 * mu + 0.01) * X, (X * (1 + 0.1 * mu), S - 0.1 * mu * X / 0.8)

    study, ranges = imhse.observability("piecewise-growth", {"X": 1.5, "S": 8.8}, 2), [(0, 8), (0, 12)]
    starts = fitting_starts(law, (1.5, 8.8), [(1, 2), (7, 11)], ranges, 21, relative=0.03)
    assert covered(study.levels[0].groups, starts).all()
    assert study.upper["S"] - study.lower["S"] < 1.5 * np.ptp(starts[:, 1])

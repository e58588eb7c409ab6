"""The published IMHSE, against closed forms, an independent local fit and the figures of Valdés-González 2002."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import imhse
from imhse.errors import ImhseError

BATCH = imhse.load_model("batch")
CONSTANT = imhse.Model.from_dict(
    {
        "step": 1,
        "states": {"x": {"range": [0, 10]}},
        "next": {"x": "x"},
        "outputs": {"y": {"value": "x", "error": 1}, "lab": {"value": "x", "error": 0.5}},
    }
)


def least_squares(model, log, **options):
    return imhse.estimate(model, log, method="least-squares", **options)


def of_constant(y, lab=np.nan, **options):
    return least_squares(CONSTANT, {"time": range(len(y)), "y": y, "lab": np.broadcast_to(lab, len(y))}, **options)


def ferment(start, rows):
    """The states and the respiration rate of the batch model."""
    (X, S), run = start, []
    for _ in range(rows):
        mu = 0.4 * S / (5 + S)
        run.append((X, S, (0.1 * mu + 0.01) * X))
        X, S = X * (1 + 0.1 * mu), S - 0.1 * mu * X / 0.8
    return np.transpose(run)


def ends(result, name, kind="fit"):
    return np.column_stack([result.extra[f"{name}_{kind}_min"], result.extra[f"{name}_{kind}_max"]])


def test_case_3a_is_within_the_published_box():
    result = least_squares(
        BATCH, {"time": np.arange(21) / 10, "y": ferment((0.15, 4.9), 21)[2]}, horizon=2, precision=1e-4
    )
    (x_low, x_high), (s_low, s_high) = ends(result, "X", "start")[-1], ends(result, "S", "start")[-1]
    assert 0.14955 <= x_low < 0.15 + 1e-12 and 0.15 - 1e-12 < x_high <= 0.1505
    assert 4.874 <= s_low < 4.9 + 1e-10 and 4.9 - 1e-10 < s_high <= 4.924
    assert np.isnan(result.lower["X"]).all() and np.isnan(result.upper["X"]).all()


def test_the_box_holds_the_best_fit_and_not_the_truth():
    X, S, y = ferment((1.5, 3), 30)
    y *= 1 + np.random.default_rng(0).uniform(-0.03, 0.03, 30)
    result = least_squares(BATCH, {"time": np.arange(30) / 10, "y": y}, horizon=1, alpha=1)
    for row in (10, 20, 29):
        window = y[row - 10 : row + 1]
        start = X[row - 10], S[row - 10]
        fit = optimize.least_squares(
            lambda z, y=window: (ferment(z, 11)[2] / y - 1) / 0.03, start, xtol=1e-14, ftol=1e-14
        )
        assert result.extra["criterion"][row] == pytest.approx(fit.cost, rel=1e-5)
        for name, value in zip("XS", ferment(fit.x, 11)[:2, -1], strict=True):
            low, high = ends(result, name)[row]
            assert low - 1e-6 <= value <= high + 1e-6 and high - low < 0.01
    assert (np.abs(ends(result, "S") - S[:, None])[10:].min(axis=1) > 0.01).any()


def test_lab_samples_are_weighted_by_their_bounds_and_alpha_blends():
    y, lab = [4, 5, 6, 5], [np.nan, np.nan, 5, np.nan]
    assert_allclose(of_constant(y, lab, horizon=1, alpha=1).best["x"], [4, 4.5, 31 / 6, 31 / 6], atol=1e-3)
    blended = 0.3 * 31 / 6 + 0.7 * 4.5
    assert_allclose(of_constant(y, lab, horizon=1).best["x"][2:], [blended, 0.3 * 31 / 6 + 0.7 * blended], atol=1e-3)


def test_tau_adds_the_level_set():
    result = of_constant([4.0] * 5, horizon=2, tau=0.25, precision=1e-4)
    assert_allclose(ends(result, "x"), [[3.5, 4.5]] * 5, atol=2e-4)
    assert_allclose(result.extra["fit_discernibility"], 0.9, atol=1e-4)


@pytest.mark.parametrize(("delta", "jump", "fallbacks"), [(0.05, 0.3, 0), (0.05, 0.8, 1), (0.05, 5, 1), (1, 5, 0)])
def test_the_search_falls_back_when_the_fit_leaves_the_predicted_space(delta, jump, fallbacks):
    result = of_constant([2, 2, 2 + jump, 2 + jump], horizon=0.5, alpha=1, delta=delta)
    assert result.extra["fallback"].tolist() == [0, 0, fallbacks, 0]
    assert_allclose(result.best["x"][2:], 2 + jump, atol=1e-3)


def test_both_of_two_minimisers_are_kept():
    table = {"step": 1, "states": {"x": {"range": [-3, 3]}}, "next": {"x": "x"}}
    model = imhse.Model.from_dict(table | {"outputs": {"y": {"value": "x**2", "error": 0.1}}})
    assert_allclose(
        ends(least_squares(model, {"time": range(4), "y": [4] * 4}, horizon=1), "x"), [[-2, 2]] * 4, atol=2e-3
    )


def test_an_ode_with_an_input_and_an_unknown_parameter():
    table = {"states": {"x": {"range": [0, 10]}}, "parameters": {"k": [0.2, 1]}, "inputs": {"u": {}}}
    model = imhse.Model.from_dict(
        table | {"rates": {"x": "u - k * x"}, "outputs": {"y": {"value": "x", "error": 0.05}}}
    )
    time = np.cumsum([0, 0.3, 0.7, 0.2, 0.5, 0.6, 0.4])
    x = 4 - 3 * np.exp(-0.5 * time)
    result = least_squares(model, {"time": time, "u": [2] * 7, "y": np.where(time == 1, np.nan, x)}, horizon=2)
    assert_allclose(result.best["x"][1:], x[1:], atol=1e-3)
    assert_allclose(ends(result, "k")[-1], 0.5, atol=1e-3)


def test_it_does_not_diverge_on_batch_lab(shared):
    folder = shared / "scenarios" / "batch-lab"
    result, truth = (
        least_squares(folder / "model.toml", folder / "log.csv"),
        np.genfromtxt(folder / "truth.csv", delimiter=",", names=True),
    )
    assert np.abs(result.best["X"] - truth["X"])[20:].max() < 0.2
    assert np.abs(result.best["S"] - truth["S"])[20:].max() < 0.4


def test_a_window_of_too_many_steps_is_refused():
    with pytest.raises(ImhseError, match="shorter horizon"):
        least_squares(CONSTANT, {"time": [0, 10**6], "y": [1, 1], "lab": [1, 1]})

"""The classical filters, against filterpy, the Kalman filter, published check values and simulated truth."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import imhse
from imhse import baselines
from imhse.baselines._high_gain import _raised, depths
from imhse.errors import ImhseError
from imhse.model import Model

FILTERS = ["ekf", "ukf", "particle", "local-mhe", "high-gain-ekf", "residual-bank"]
PENDULUM = Model.from_dict(
    {
        "step": 0.1,
        "report": ["height"],
        "states": {"a": {"range": [-20, 20]}, "b": {"range": [-20, 20]}},
        "inputs": {"u": {}},
        "define": {"height": "1 - cos(a)"},
        "next": {"a": "a + dt * b", "b": "b + dt * (u - sin(a))"},
        "outputs": {"y": {"value": "sin(a) + 0.1 * b**2", "error": "0.05 sd"}},
    }
)
TUNING = {"initial": {"a": 0.3, "b": 0.2}, "initial_sd": {"a": 0.3, "b": 0.4}, "process_sd": {"a": 0.01, "b": 0.02}}


def run(method, model, log, **options):
    return imhse.estimate(model, log, method=method, **options)


def swing(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u - np.sin(x[0]))])


def sensor(x):
    return np.array([np.sin(x[0]) + 0.1 * x[1] ** 2])


@pytest.fixture(scope="module")
def pendulum_log():
    u, x = 0.2 * np.cos(np.arange(40) / 5), [np.array([0.5, 0])]
    for push in u[:-1]:
        x.append(swing(x[-1], push))
    y = sensor(np.transpose(x))[0] + np.random.default_rng(0).normal(0, 0.05, 40)
    y[10:13] = np.nan
    return {"time": np.arange(40) / 10, "u": u, "y": y}


def tuned(peer):
    peer.x, peer.P, peer.Q, peer.R = np.array([0.3, 0.2]), np.diag([0.09, 0.16]), np.diag([1e-4, 4e-4]), np.eye(1) / 400
    return peer


def assert_same(result, row, peer):
    assert_allclose([result.best[name][row] for name in "ab"], peer.x, atol=1e-10)
    assert_allclose([result.extra[f"{name}_sd"][row] for name in "ab"], np.sqrt(np.diag(peer.P)), atol=1e-10)


def test_the_ekf_agrees_with_filterpy(pendulum_log):
    peer = tuned(pytest.importorskip("filterpy.kalman").ExtendedKalmanFilter(2, 1))
    peer.predict_x = lambda u: setattr(peer, "x", swing(peer.x, u))
    result = run("ekf", PENDULUM, pendulum_log, **TUNING)
    for row, y in enumerate(pendulum_log["y"]):
        if row:
            peer.F = np.array([[1, 0.1], [-0.1 * np.cos(peer.x[0]), 1]])
            peer.predict(pendulum_log["u"][row - 1])
        if not np.isnan(y):
            peer.update(y, lambda x: np.array([[np.cos(x[0]), 0.2 * x[1]]]), sensor)
        assert_same(result, row, peer)
    assert_allclose(result.best["height"], 1 - np.cos(result.best["a"]))
    assert_allclose(result.extra["height_sd"], np.abs(np.sin(result.best["a"])) * result.extra["a_sd"])


@pytest.mark.parametrize("spread", [{"alpha": 1, "beta": 2, "kappa": 0}, {"alpha": 0.3, "beta": 2, "kappa": 1}])
def test_the_ukf_agrees_with_filterpy(pendulum_log, spread):
    kalman = pytest.importorskip("filterpy.kalman")
    points = kalman.MerweScaledSigmaPoints(2, **spread)
    peer = tuned(kalman.UnscentedKalmanFilter(2, 1, 0.1, sensor, lambda x, _, u: swing(x, u), points))
    result = run("ukf", PENDULUM, pendulum_log, **TUNING, **spread)
    for row, y in enumerate(pendulum_log["y"]):
        if row:
            peer.predict(u=pendulum_log["u"][row - 1])
        if not np.isnan(y):
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # drawn anew, so that they carry the process noise
            peer.update(np.array([y]))
        assert_same(result, row, peer)


@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [
        ("ekf", {}, 1e-9),
        ("ukf", {}, 1e-9),
        ("high-gain-ekf", {"theta": 1}, 1e-9),
        ("local-mhe", {"horizon": 4}, 0.02),
        ("local-mhe", {"horizon": 2, "solver": "annealing"}, 0.02),
        ("particle", {"particles": 4000}, 0.5),
    ],
)
def test_on_a_linear_model_each_is_the_kalman_filter(method, options, tolerance):
    model = Model.from_dict(
        {
            "step": 1,
            "states": {name: {"range": [-50, 50], "initial": [-1, 1]} for name in "ab"},
            "inputs": {"u": {"error": 0.3}},
            "disturbances": {"w": [0, 0.4]},
            "next": {"a": "0.9 * a + 0.5 * b + w", "b": "0.7 * b + u"},
            "outputs": {"y": {"value": "a", "error": 0.9}},
        }
    )
    A, y = np.array([[0.9, 0.5], [0, 0.7]]), 0.3 * np.arange(12) + 0.3 * np.cos(np.arange(12))
    y[[0, 5]] = np.nan
    result = run(method, model, {"time": np.arange(12), "u": np.full(12, 0.2), "y": y}, drift=0, **options)
    x, P = np.zeros(2), np.eye(2) / 3
    for row in range(1, 12):
        x, P = A @ x + 0.2, A @ P @ A.T + np.diag([0.04, 0.09]) / 3
        if row != 5:
            gain = P[0] / (P[0, 0] + 0.27)
            x, P = x + gain * (y[row] - x[0]), P - np.outer(gain, P[0])
        for i, name in enumerate("ab"):
            assert abs(result.best[name][row] - x[i]) < tolerance * np.sqrt(P[i, i])
            assert result.extra[f"{name}_sd"][row] == pytest.approx(np.sqrt(P[i, i]), rel=min(tolerance, 0.15))


def test_one_ekf_cycle_on_the_chemostat_of_hadj_abdelkader():
    """Its correction on the logarithm of the reading is that of a model whose output is the logarithm."""
    table = {
        "step": 0.1,
        "states": {name: {"range": [0.01, 100]} for name in "BS"},
        "disturbances": {"w1": [-(3**0.5), 3**0.5], "w2": [-(3**0.5), 3**0.5]},
        "define": {"mu": "0.3 * S / (10 + S)"},
        "next": {
            "B": "B + dt * (mu - 0.01) * B + 0.03 * sqrt(B * dt) * w1",
            "S": "S + dt * (0.01 * (100 - S) - 10 * mu * B) + 0.03 * sqrt(S * dt) * w2",
        },
        "outputs": {"y": {"value": "log(S)", "error": "0.2 sd"}},
    }
    log = {"time": np.arange(11) / 10, "y": [np.nan] * 10 + [np.log(2)]}
    start = {"initial": {"B": 4, "S": 4}, "initial_sd": {"B": 2, "S": 2}, "drift": 0}
    result = run("ekf", Model.from_dict(table), log, **start)
    # The source drops the term F P F' dt^2 from each step of the covariance, which the EKF of the Euler map keeps.
    assert_allclose([result.best["B"][-1], result.best["S"][-1]], [4.361408, 2.007851], rtol=3e-3)
    assert_allclose([result.extra["B_sd"][-1] ** 2, result.extra["S_sd"][-1] ** 2], [2.313817, 0.160665], rtol=0.06)


@pytest.mark.parametrize("method", FILTERS)
def test_no_filter_diverges_on_batch_lab(shared, method):
    folder = shared / "scenarios" / "batch-lab"
    result = imhse.estimate(folder / "model.toml", folder / "log.csv", method=method)
    truth = np.genfromtxt(folder / "truth.csv", delimiter=",", names=True)
    for name in "XS":
        assert np.abs(result.best[name] - truth[name])[50:].max() < 0.1
        assert np.isnan(result.lower[name]).all() and np.isnan(result.upper[name]).all()


@pytest.mark.parametrize("method", FILTERS)
def test_an_ode_with_an_input_an_unknown_parameter_and_gaps(method):
    model = Model.from_dict(
        {
            "states": {"x": {"range": [0, 10]}},
            "parameters": {"k": [0.2, 1]},
            "inputs": {"u": {}},
            "rates": {"x": "u - k * x"},
            "outputs": {"y": {"value": "x", "error": 0.05}},
        }
    )
    time, u, x = np.cumsum(np.tile([0.3, 0.7], 8)), np.repeat([2.0, 1.0], 8), [1.0]
    for span, feed in zip(np.diff(time), u, strict=False):
        x.append(2 * feed + (x[-1] - 2 * feed) * np.exp(-0.5 * span))
    result = run(method, model, {"time": time, "u": u, "y": np.where(np.arange(16) % 5 == 4, np.nan, x)})
    assert_allclose(result.best["x"][5:], x[5:], atol=0.03)
    assert result.best["k"][-1] == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("method", [*FILTERS, "least-squares"])
def test_an_automaton_with_a_reset(method):
    model = Model.from_dict(
        {
            "step": 1,
            "initial_mode": "filling",
            "states": {"x": {"range": [-5, 10], "initial": [0, 1]}},
            "next": {"x": "x + 1"},
            "outputs": {"y": {"value": "x", "error": 0.05}},
            "modes": {"filling": {}, "draining": {"next": {"x": "x - 2"}}},
            "transitions": [
                {"from": "filling", "to": "draining", "when": "x > 4", "reset": {"x": "x + 1"}},
                {"from": "draining", "to": "filling", "when": "x < 0"},
            ],
        }
    )
    x = 0.4 + np.array([0, 1, 2, 3, 5, 3, 1, -1, 0, 1, 2, 3, 5, 3])
    y = np.where(np.arange(14) % 2, np.nan, x)
    assert_allclose(run(method, model, {"time": np.arange(14), "y": y}, horizon=3).best["x"], x, atol=0.02)


def test_a_filter_that_breaks_down_says_so_and_restarts():
    table = {"step": 1, "states": {"x": {"range": [0, 4]}}, "next": {"x": "1 + sqrt(x - 1)"}}
    model = Model.from_dict(table | {"outputs": {"y": {"value": "x", "error": 0.01}}})
    for method in FILTERS:
        result = run(method, model, {"time": range(4), "y": [0.5, 2, 2, 2]})
        assert "breaks down at time 1" in result.message[1]
        assert result.best["x"][-1] == pytest.approx(2, abs=0.01)


def test_the_adaptive_gain_rises_after_an_upset_and_falls_back():
    table = {"step": 0.1, "states": {name: {"range": [-9, 9]} for name in "xv"}, "next": {"x": "x + dt * v", "v": "v"}}
    model = Model.from_dict(table | {"outputs": {"y": {"value": "x", "error": 0.02}}})
    v = np.where(np.arange(120) < 60, 0.5, -0.5)
    log = {"time": np.arange(120) / 10, "y": np.cumsum(v) / 10 + np.random.default_rng(0).uniform(-0.02, 0.02, 120)}
    plain, adaptive = (run(method, model, log, drift=1e-5) for method in ("ekf", "high-gain-ekf"))
    fixed = run("high-gain-ekf", model, log, drift=1e-5, adaptive=False, theta=30)
    calm, upset = (
        [np.abs(r.best["v"] - v)[rows].mean() for r in (plain, adaptive, fixed)]
        for rows in (slice(30, 55), slice(70, 90))
    )
    assert calm[1] < calm[2] / 3 and max(upset[1:]) < upset[0] / 5
    assert_allclose(adaptive.extra["theta"][[55, -1]], 1, atol=0.01)
    assert 10 < adaptive.extra["theta"].max() <= 300
    assert depths(model).tolist() == [0, 1]


def test_the_rise_of_the_gain_solves_its_equation():
    times = [0, 0.5, 0.9, 1, 3]
    exact = odeint(lambda theta, _: min(theta, 20 - theta) ** 2, 1, times, rtol=1e-10)[:, 0]
    assert_allclose([_raised(1, 20, time) for time in times], exact, rtol=1e-6)
    assert _raised(exact[3], 20, 2) == pytest.approx(exact[4])


@pytest.mark.parametrize("options", [{}, {"filters": "ekf,ukf,particle", "memory": 0}])
def test_the_bank_follows_a_change_of_member(options):
    model = Model.from_dict(
        {
            "step": 1,
            "states": {"x": {"range": [0, 20]}},
            "parameters": {"k": [0.2, 0.8]},
            "disturbances": {"w": [-0.05, 0.05]},
            "next": {"x": "k * x + 2 + w"},
            "outputs": {"y": {"value": "x", "error": 0.05}},
            "family": {"grid": {"k": [0.2, 0.5, 0.8]}},
        }
    )
    k, x = np.repeat([0.5, 0.8], 30), [1.0]
    for factor in k[1:]:
        x.append(factor * x[-1] + 2)
    result = run("filter-bank", model, {"time": range(60), "y": x}, **options)
    assert_allclose(result.best["k"][[29, 59]], [0.5, 0.8], atol=1e-3)
    assert_allclose(result.best["x"][[29, 59]], [4, 10], atol=0.05)
    assert list(result.extra["likeliest"][[29, 59]]) == [member.label for member in model.family[1:]]
    assert_allclose(sum(column for name, column in result.extra.items() if name.startswith("weight")), 1)


def test_the_table_has_no_bounds_and_options_may_be_text(pendulum_log):
    result = imhse.estimate(PENDULUM, pendulum_log, method="particle", particles="200", **{"initial.a": "0.3"})
    again = run("particle", PENDULUM, pendulum_log, particles=200, initial={"a": 0.3})
    assert np.array_equal(result.best["a"], again.best["a"])
    result.to_csv(text := io.StringIO())
    first = dict(zip(*(line.split(",") for line in text.getvalue().splitlines()[:2]), strict=True))
    assert first["a_lo"] == first["a_hi"] == "" and float(first["a_sd"]) > 0
    assert "neither it nor its spread is guaranteed" in result.notes[0]


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ekff", {}, "Did you mean 'ekf'"),
        ("ekf", {"particles": 5}, "no option 'particles'"),
        ("ekf", {"initial": {"c": 1}}, "not among a, b"),
        ("ekf", {"initial": 1}, "must map names"),
        ("ukf", {"alpha": "wide"}, "alpha must be a number"),
        ("particle", {"particles": 10.5}, "whole number"),
        ("local-mhe", {"solver": "newton"}, "bfgs or annealing"),
        ("local-mhe", {"horizon": -1}, "must be a positive span"),
        ("filter-bank", {}, "needs a model with a"),
        ("least-squares", {"alpha": 2}, "at most 1"),
    ],
)
def test_bad_options_are_named(pendulum_log, method, options, message):
    with pytest.raises(ImhseError, match=message):
        run(method, PENDULUM, pendulum_log, **options)


def test_an_estimate_outside_the_guaranteed_box_is_impossible():
    table = {"step": 1, "states": {"x": {"range": [0, 9]}}, "next": {"x": "x"}}
    model = Model.from_dict(table | {"outputs": {"y": {"value": "x", "error": 1}}})
    log = {"time": range(4), "y": [4, 4, 4, 5.9]}  # x lies in [4.9, 5], and the mean of the readings does not
    guaranteed, other = imhse.estimate(model, log), imhse.estimate(model, log, method="ekf")
    assert baselines.impossible(guaranteed, other)["x"].tolist() == [False, False, False, True]
    with pytest.raises(ImhseError, match="proves nothing"):
        baselines.impossible(other, guaranteed)
    with pytest.raises(ImhseError, match="same log"):
        baselines.impossible(guaranteed, imhse.estimate(model, {"time": [0], "y": [4]}, method="ekf"))

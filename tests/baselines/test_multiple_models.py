"""The examples and certificates of Orjuela 2008."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint
from scipy.linalg import block_diag

import imhse
from imhse.baselines import multiple_models as mm
from imhse.errors import ImhseError
from imhse.model import PointModel

SUBSTRATE = mm.MultipleModel(
    [-0.3094, 0.3396, 0.7351], [13.9792, 20.0, 22.2398], [1, 1, 1], offsets=[0.1049, -0.0478, -2.2780],
    centres=[0, 0.105, 0.21], sigma=0.0855, schedule_pole=0.8459, schedule_lags=True,
)  # fmt: skip
BIOMASS = mm.MultipleModel(
    [-0.1171, 0.0136, 0.3898], [-4.9556, 4.6640, -3.7646], [1, 1, 1], offsets=[0.9792, 1.2265, 0.5088],
    centres=[0, 0.105, 0.21], sigma=0.1875, schedule_pole=0.8116, schedule_lags=True,
)  # fmt: skip
BOTH = mm.MultipleModel(
    [[[0.7827, -0.0951], [-0.2039, 0.1831]], [[0.4732, -0.1090], [-0.7485, 0.2807]]],
    [[-4.2981, 31.9569], [62.5997, 71.1842]], [np.diag([0.2234, 0.1048]), np.diag([0.7524, -0.0305])],
    offsets=[[7.0251, 20.4594], [-3.4264, 12.3769]], centres=[0.02, 0.2], sigma=0.247, schedule_pole=0.6764,
    schedule_lags=True,
)  # fmt: skip
BENCHMARK = mm.MultipleModel(
    [[[-0.5, -0.7], [0.4, 0.1]], [[-0.7, 0.2, 0.5], [0.3, -0.4, -0.1], [-0.2, -0.3, 0.6]]],
    [[1, -0.8], [0.2, 0.3, 0.4]],
    [[[0.7, 0.4], [-0.5, 0.3]], [[0.3, 0, 0.5], [-0.6, -0.2, -0.4]]], centres=[0.25, 0.75], sigma=0.4,
)  # fmt: skip
UNKNOWN_INPUTS = {
    "D": [[0.2, 0], [0.1, 0], [0.1, 0], [0.2, 0], [0.3, 0]], "V": [[[0, 0.4], [0, 0.5]]] * 2, "degree": 1,
    "E": [[0.2, 0.3], [0.1, -0.2], [0.2, 0.3], [0.1, -0.2], [-0.1, 0.2]], "W": [[-0.2, 0.1], [0.1, -0.2]],
}  # fmt: skip
DILUTION = np.repeat([0.1, 0.05, 0.15, 0.2, 0.08, 0.18, 0.02, 0.12], 100)


@pytest.fixture
def _cvxpy():
    pytest.importorskip("cvxpy")


needs_cvxpy = pytest.mark.usefixtures("_cvxpy")


def equilibrium(D):
    S = 5 * D / (0.33 - D)
    return np.array([S, (20 - S) / 20])


@pytest.fixture(scope="module")
def chemostat():
    def rates(x, _, D):
        growth = 0.33 * x[0] * x[1] / (5 + x[0])
        return D * (20 - x[0]) - 20 * growth, growth - D * x[1]

    x = [equilibrium(0.1)]
    for D in DILUTION[::100]:
        x.extend(odeint(rates, x[-1], 1.25 * np.arange(101), args=(D,))[1:])
    return np.array(x[:-1])


def uncertain(scale=None):
    """Example 4.3, in continuous time or after an Euler step."""
    A = [np.array([[-0.1, 0.5, 0.2], [-0.3, -0.4, 0.1], [-0.1, 0.2, -0.3]]), np.array([[-0.3, -0.1], [0.4, -0.2]])]
    B, M, H = (
        [(scale or 1) * np.array(block) for block in blocks]
        for blocks in ([[0.3, 0.5, 0.6], [0.4, 0.3]], [[0.1] * 3, [-0.2, 0.1]], [[0.3, -0.1, 0.2], [-0.1, -0.2]])
    )
    C = [[[-0.5, 0.3, 0.5], [0.5, 0.3, 0.4]], [[0.4, -0.3], [0, 0.5]]]
    A = [np.eye(len(a)) + scale * a for a in A] if scale else A
    model = mm.MultipleModel(A, B, C, centres=[-0.3, 0.3], sigma=0.6, continuous_step=None if scale else 0.1)
    noise = {"E": (scale or 1) * np.array([0.1, -0.1, 0.1, -0.1, -0.1]), "W": [0.1, -0.1]}
    return model, noise, mm.Uncertainty(M, [[0.2, -0.1, 0.2], [0.1, 0.2]], H, [-0.2, -0.3])


@pytest.mark.parametrize(
    ("D", "expected"), [(0.05, [0.8966, 0.9526, 0.8419, 0.9613]), (0.22, [9.3955, 0.5272, 8.4291, 0.6034])]
)
def test_steady_states(D, expected):
    assert_allclose(
        np.hstack([model.simulate([D] * 3)[-1] for model in (SUBSTRATE, BIOMASS, BOTH)]), expected, atol=1e-4
    )


def test_scores_on_the_chemostat(chemostat):
    for model, columns, mse, peak in [(SUBSTRATE, [0], 0.0097, 1.11), (BOTH, [0, 1], [0.059, 2.8e-4], [2.30, 0.137])]:
        scores = mm.score(model, DILUTION, chemostat[:, columns])
        assert_allclose(scores.mse, mse, rtol=0.03)
        assert_allclose(scores.peak, peak, rtol=0.01)


def test_weights_are_defined_far_from_the_centres():
    assert_allclose(SUBSTRATE.weights([1e3]), [[0, 0, 1]])


def test_identification_beats_the_published_model(chemostat):
    model = mm.identify(DILUTION, chemostat[:, 0], centres=[0, 0.105, 0.21], sigma=0.0855, schedule_lags=True, starts=1)
    assert mm.score(model, DILUTION, chemostat[:, 0]).mse < 0.0097


@pytest.mark.parametrize(("mix", "sigma", "pole"), [(1, 0.5, 0.4), (0.5, 0.05, 0), (0, 0.05, 0)])
def test_identification_recovers_a_multiple_model(mix, sigma, pole):
    layout = {"centres": [0, 1], "sigma": sigma}
    A, B = [np.diag([0.5, 0.2]), np.diag([0.8, -0.3])], [[1, 2], [0.5, -1]]
    truth = mm.MultipleModel(A, B, [np.eye(2)] * 2, offsets=[[0.1, 0], [0.3, 1]], output_pole=pole, **layout)
    u = np.repeat(np.random.default_rng(0).choice([0, 0.1, 0.2, 0.8, 0.9, 1], 40), 5)
    y = truth.simulate(u)
    y[::7] = np.nan
    model = mm.identify(u, y, mix=mix, filters=["output"] if pole else [], starts=1, **layout)
    for name in ("A", "B", "offset", "output_pole"):
        assert_allclose(getattr(model, name), getattr(truth, name), atol=1e-4)


@needs_cvxpy
@pytest.mark.parametrize(
    ("model", "W", "decay", "gamma", "least", "K", "P"),
    [
        (SUBSTRATE, 0.15, 0.1, 0.2723, 0.2163, [0.2946, 0.4452, 0.4977],
         [11.6834, -5.1545, -2.9611, 15.4455, -4.3996, 15.0002]),
        (BIOMASS, 0.015, 0.35, 0.5259, 0.3141, [-0.0896, 0.0126, 0.3141],
         [21.4216, -8.0401, -5.6452, 22.4276, -6.7961, 17.8934]),
    ],
)  # fmt: skip
def test_published_certificates(model, W, decay, gamma, least, K, P):
    observer = mm.proportional_observer(model, E=[0.1] * 3, W=W, decay=decay)
    assert observer.gamma == pytest.approx(least, abs=1e-4)
    P = np.array(P)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    published = replace(observer, gains=np.reshape(K, (1, 3, 1)), certificate={"P": P, "g": gamma**2})
    assert published.verify()
    assert not replace(published, certificate={"P": P, "g": (0.99 * least) ** 2}).verify()
    assert not replace(published, gains=-published.gains).verify()
    if model is SUBSTRATE:
        assert_allclose(published.error_bound(1), [0.2084, 0.1845, 0.1774], atol=1e-4)


@needs_cvxpy
def test_the_speed_limit_and_how_to_pass_it():
    assert mm.proportional_observer(SUBSTRATE, decay=0.22).verify()
    assert mm.proportional_observer(SUBSTRATE, decay=0.22, relaxed=True).verify()
    with pytest.raises(ImhseError, match=r"below 0\.2298"):
        mm.proportional_observer(SUBSTRATE, decay=0.24)
    assert mm.proportional_observer(SUBSTRATE, decay=0.3, least_weights=0.2).verify()
    K = mm.proportional_observer(SUBSTRATE, disc=(0.2, 0.55)).gains[0]
    assert max(np.abs(np.linalg.eigvals(SUBSTRATE.A - K @ C) - 0.2).max() for C in SUBSTRATE.C) < 0.55


@needs_cvxpy
def test_the_error_bound_holds_under_extreme_noise():
    E, W = np.column_stack([[0.1] * 3, np.zeros(3)]), np.array([[0, 0.15]])
    observer, random = mm.proportional_observer(SUBSTRATE, E=E, W=W, decay=0.1), np.random.default_rng(1)
    w, x = np.repeat(random.choice([-1, 1], (80, 2)), 10, axis=0) / np.sqrt(2), [SUBSTRATE.rest(0.1)]
    for drive in (SUBSTRATE.drive(DILUTION) + w @ E.T)[:-1]:
        x.append(SUBSTRATE.A @ x[-1] + drive)
    y = SUBSTRATE.blend(SUBSTRATE.weights(DILUTION), np.array(x)) + w @ W.T
    errors = np.abs(observer.run(DILUTION, y).states - x).max(axis=0)
    assert (errors <= observer.error_bound(1)).all()
    assert (errors / observer.error_bound(1)).max() > 0.3


@needs_cvxpy
@pytest.mark.parametrize(
    ("options", "K", "for_gain", "least"),
    [
        ({}, [[-0.286, 0.420, 0.076, 0.373, 0.912, 2.143, 1.007, 0.084, 0.321], [-0.455, -0.332, -0.698, -0.484, -1.414, -2.937, 1.211, -0.031, 0.203]], 3.1233, 2.995),  # noqa: E501
        ({"Q": 1}, [[0.308, 0.566, 0.675, 0.6485, 1.659, 4.686, 1.108, 0.757, 0.475], [-0.265, -0.423, -0.556, -0.502, -1.322, -3.595, 1.439, -0.536, 0.393]], 5.4736, 5.4698),  # noqa: E501
    ],
)  # fmt: skip
def test_multi_integral_benchmark(options, K, for_gain, least):
    observer = mm.multi_integral_observer(BENCHMARK, **UNKNOWN_INPUTS, **options, gain=np.transpose(K))
    assert observer.gamma == pytest.approx(for_gain, abs=1e-3)
    # The first infimum needs an unbounded P, so a certificate that survives the exact check lies a little above it.
    assert (
        least - 1e-3
        < mm.multi_integral_observer(BENCHMARK, **UNKNOWN_INPUTS, **options).gamma
        < min(1.01 * least, for_gain)
    )

    k = np.arange(400)
    u, eta, x = 0.5 + 0.5 * np.sin(k / 20), np.column_stack([0.001 * k, np.full(400, -0.35)]), [np.zeros(5)]
    for drive in (BENCHMARK.drive(u) + eta @ np.transpose(UNKNOWN_INPUTS["D"]))[:-1]:
        x.append(BENCHMARK.A @ x[-1] + drive)
    y = BENCHMARK.blend(BENCHMARK.weights(u), np.array(x)) + eta @ np.transpose(UNKNOWN_INPUTS["V"][0])
    assert_allclose(observer.run(u, y).unknown_inputs[-1], eta[-1], atol=1e-6)


@needs_cvxpy
def test_model_error_shows_as_a_sensor_fault():
    K = [[-0.0077, 0.0030, 0.0076, -0.0102, 1.3521, -0.0019, 0.4013, -0.0023]]
    K += [[0.0010, 0.0011, -0.0012, -0.0013, -0.0040, 1.5207, -0.0030, 0.5295]]
    observer = mm.multi_integral_observer(BOTH, degree=1, W=[0.1, 0.01], H=np.eye(2, 8, 4), gain=np.transpose(K))
    assert observer.gamma == pytest.approx(0.146, abs=1e-3)
    for D, fault in [(0.1, [-0.0017, 0.0020]), (0.22, [1.571, -0.103])]:
        assert_allclose(observer.run([D] * 200, [equilibrium(D)] * 200).unknown_inputs[-1], fault, atol=5e-4)


@needs_cvxpy
@pytest.mark.parametrize(
    ("scale", "weighted", "gamma"),
    [(None, False, 1.5774), (None, True, 0.8474), (0.1, False, 1.6805), (0.1, True, 0.8668)],
)
def test_uncertain_benchmark(scale, weighted, gamma):
    model, noise, uncertainty = uncertain(scale)
    observer = mm.proportional_observer(model, **noise, uncertainty=uncertainty._replace(weighted=weighted))
    assert observer.gamma == pytest.approx(gamma, abs=1e-3)


@needs_cvxpy
def test_uncertain_benchmark_with_an_integral():
    model, noise, uncertainty = uncertain()
    assert mm.proportional_integral_observer(model, **noise, uncertainty=uncertainty).gamma <= 1.5797


@needs_cvxpy
@pytest.mark.parametrize(
    "design", [mm.proportional_observer, mm.proportional_integral_observer, mm.multi_integral_observer]
)
@pytest.mark.parametrize("pole", [0, 0.5])
def test_observers_converge_from_a_wrong_start(design, pole):
    model = mm.MultipleModel([0.5, 0.8], [1, 2], [1, 1], offsets=[0, 1], centres=[0, 0.2], sigma=0.1, output_pole=pole)
    observer = design(model, E=[[0.1, 0], [0.2, 0]], W=[0, 0.1], decay=0.1)
    estimates = observer.run(DILUTION[:250], model.simulate(DILUTION[:250]), x0=[5, -5])
    assert_allclose(estimates.states[-50:], model.states(DILUTION[:250])[-50:], atol=1e-6)
    assert_allclose(estimates.outputs[-50:], model.simulate(DILUTION[:250])[-50:], atol=1e-6)


@needs_cvxpy
def test_late_and_filtered_readings():
    model, u = uncertain()[0], np.full(1000, 0.2)
    y = model.simulate(u)
    observer = mm.proportional_observer(model, decay=0.05, delay=(0.5, 0))
    assert_allclose(observer.run(u, y, x0=1, delay=5).states[-1], model.rest(0.2), atol=0.02)
    with pytest.raises(ImhseError, match="later than the certificate"):
        observer.run(u, y, delay=6)
    observer = mm.proportional_observer(SUBSTRATE, decay=0.2, output_filter=(0.9, 0.1, 1))
    assert_allclose(observer.run(u[:99], SUBSTRATE.simulate(u[:99]), x0=1).states[-1], SUBSTRATE.rest(0.2), atol=1e-6)


@needs_cvxpy
def test_the_bank_isolates_a_sensor_fault():
    y = BOTH.simulate(DILUTION)
    y[400:, 1] += 0.1
    residuals = mm.sensor_residuals(
        BOTH, DILUTION, y, E=np.eye(4, 6) * 0.1, W=block_diag(np.zeros((0, 4)), 0.15, 0.015), decay=0.1
    )
    assert_allclose(residuals[:400], 0, atol=1e-9)
    assert_allclose(residuals[400:, :, 0], [[0, 0.1]] * 400, atol=1e-9)


def test_the_active_mode():
    y = np.where(np.arange(800) < 400, *SUBSTRATE.states(DILUTION).T[[2, 0]])
    assert_allclose(
        mm.active_mode(SUBSTRATE, DILUTION, y, forgetting=0.92)[[305, 705]], [[0, 0, 1], [1, 0, 0]], atol=1e-3
    )


@pytest.mark.parametrize("filters", [{}, {"input_pole": 0.3, "schedule_pole": 0.6, "output_pole": 0.5}])
def test_the_exported_model_has_the_same_outputs(filters):
    model = mm.MultipleModel([0.5, -0.8], [1, 2], [1, 3], offsets=[0, 1], centres=[0, 0.2], sigma=0.1, **filters)
    point = PointModel(mm.to_model(model, inputs={"D": (0, 0.22)}, errors={"S": 0.1}, disturbance=0.01))
    expected = model.simulate(DILUTION[:300])
    z = np.array([[*model.rest(0.1), 0.1, 0.1, expected[0, 0]][: len(point.names)]])
    for k, D in enumerate(DILUTION[:300]):
        assert_allclose(point.observe(z, k, [D])[0], expected[k])
        assert (np.diff([point.ranges[:, 0], z[0], point.ranges[:, 1]], axis=0) >= 0).all()
        z = point.advance(z, k, k + 1, [D])


def test_the_guaranteed_estimator_runs_on_the_exported_model(chemostat):
    model, rows = mm.to_model(SUBSTRATE, inputs={"D": (0, 0.22)}, errors={"S": 1.2}), slice(90, 120)
    result = imhse.estimate(model, {"time": range(30), "D": DILUTION[rows], "S": chemostat[rows, 0]})
    expected = SUBSTRATE.simulate(DILUTION[rows])[:, 0]
    assert ((result.lower["S_model"] <= expected + 1e-9) & (expected - 1e-9 <= result.upper["S_model"])).all()
    assert not len(result.alarms) and result.upper["S_model"][-1] - result.lower["S_model"][-1] < 0.5


def test_a_missing_solver_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImhseError, match=r"imhse\[lmi\]"):
        mm.proportional_observer(SUBSTRATE)

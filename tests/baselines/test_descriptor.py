"""The examples of Boulkroune 2008, and the descriptor Kalman filter as an oracle."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv
from numpy.testing import assert_allclose

from imhse import baselines
from imhse.errors import ImhseError

L1 = [[1, 0], [0, 0]], [[0.8, 0], [-1, 0.5]], [0, 2]
L1_WEIGHTS = {"P0": [1, 0.5], "W": [3, 0.8], "V": 0.8}
L2 = np.array([[0, 0.6, 0.076], [0.75, 0, 0], [0, 0.75, 0.0375]]), np.array([0, 1, 1]), np.array([[1, 1, 0], [0, 1, 1]])


@pytest.mark.parametrize("horizon", [1, 2, 10])
def test_example_l1(horizon):
    x = baselines.descriptor_mhe(*L1, [1, -0.5, 2, 0, 1.5], **L1_WEIGHTS, x0=[0, 0], horizon=horizon)
    assert_allclose(x, [[0, 0.357143], [0.077821, -0.25], [-0.066697, 1], [0.310013, 0], [0.049185, 0.75]], atol=1e-6)
    _, P = baselines.descriptor_mhe(*L1, np.zeros(80), **L1_WEIGHTS, horizon=horizon, covariances=True)
    assert_allclose(P[-1], np.diag([3.436117, 0.2]), atol=1e-6)


def test_example_l2_recovers_an_arbitrary_input_one_sample_late():
    (A, B, C), d, x = L2, np.random.default_rng(0).normal(size=100), np.zeros((100, 3))
    for k in range(99):
        x[k + 1] = A @ x[k] + B * d[k]
    found = baselines.unknown_input_mhe(A, B, C, x @ C.T, P0=10, W=[3, 6, 9], V=12)
    assert_allclose(np.diag(found.covariances[-1]), [4.835354, 6.945178, 9.158954, 7.069925], atol=1e-6)
    assert_allclose(found.states, x, atol=1e-9)
    assert_allclose(found.inputs[:, 0], [np.nan, *d[:-1]], atol=1e-9)


def test_example_l3_with_a_known_input():
    E, A = [[1, 1, 1, 0], [2, 0, -1, 0], [0, 1, 0, 1]], [[1, 1, 0, 0.59], [0, -1, 0, 0.5], [1, 0, 1, 0.09]]
    C, y = [[1, 0, 0, 1], [0, 1, -0.5, 0], [0, 0, 0, 1]], [[np.nan] * 3] + [[1, 2, 3]] * 65
    weights = {"P0": [0.6, 0.2, 0.5, 0.7], "W": [0.6, 0.8, 0.7], "V": [0.3, 0.3, 0.6]}
    x, P = baselines.descriptor_mhe(
        E, A, C, y, B=[[1, 1], [2, 0], [1, 2]], u=[[1, -1]] * 66, x0=3, covariances=True, **weights
    )
    assert_allclose(x[1], [0.728067, 3.415791, 2.333712, 1.196995], atol=1e-6)
    assert_allclose(np.diag(P[-1]), [0.144136, 0.215722, 0.400188, 0.216157], atol=1e-6)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 9))
def test_any_horizon_gives_the_descriptor_kalman_filter(seed, n, horizon):
    random = np.random.default_rng(seed)
    q = random.integers(max(1, n - 1), n + 2)
    E, F, H, z, x = (random.normal(size=shape) for shape in [(q, n), (q, n), (2, n), (8, 2), n])
    W, V, P = (np.cov(random.normal(size=(size, 9))).reshape(size, size) for size in (q, 2, n))
    found = baselines.descriptor_mhe(E, F, H, z, W=W, V=V, P0=P, x0=x, horizon=horizon)
    left, right = inv(P), inv(P) @ x
    for k in range(8):
        P = inv(left + H.T @ inv(V) @ H)
        x = P @ (right + H.T @ inv(V) @ z[k])
        assert_allclose(found[k], x, rtol=1e-6, atol=1e-8)
        weighted = E.T @ inv(W + F @ P @ F.T)
        left, right = weighted @ E, weighted @ F @ x


def test_structure():
    E = [[1, 0, -0.5, 0.5], [0, 0, 0.5, 0.5], [1, -1, -1, 1], [1, -1, -1, 1]]
    A = [[1, 0, 0, 1], [0, 0, 0.5, 0.5], [0, 0, -0.5, 0.5], [1, -1, -0.5, 0.5]]
    assert baselines.descriptor_structure(E, A, np.eye(4)) == (True,) * 5
    assert baselines.descriptor_structure(E, A, np.zeros(4)) == (True, True, False, False, False)
    E = [[-1, 0, 1.5, 0], [0, 0, 0.5, 0], [0, 1, 0.5, -1], [1, 0, -1.5, 0]]
    A = [[2, 0.5, -1.5, -1.5], [0, 0.5, 0.5, -0.5], [2, 1.5, -1.5, -2.5], [-1, -0.5, 0.5, 1.5]]
    assert baselines.descriptor_structure(E, A, np.eye(4))[:2] == (True, False)
    assert not baselines.descriptor_structure(np.diag([1, 0]), np.diag([1, 0]), [1, 0]).regular
    assert baselines.descriptor_structure(np.eye(2), np.diag([2, 0.5]), [1, 0])[2:] == (False, True, True)
    assert baselines.descriptor_structure(np.eye(2), np.diag([2, 0.5]), [0, 1])[2:] == (False, False, True)
    assert baselines.descriptor_structure([1, -1], [0.5, 0], [1, 0]) == (None, None, False, True, True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": [1, 0]}, "rank 1 for 2 states"),
        ({"F": np.eye(3)}, "F has shape"),
        ({"W": [1, -1]}, "W must be symmetric and positive"),
        ({"z": [[1, 2]]}, "z has shape"),
        ({"z": [1, np.nan]}, "row 1 of z"),
        ({"horizon": 0}, "horizon"),
        ({"u": [1, 2]}, "needs both"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ImhseError, match=message):
        baselines.descriptor_mhe(**dict(zip("EFH", L1, strict=True)) | {"z": [1, 2]} | change)


def test_an_input_that_the_outputs_miss_is_refused():
    with pytest.raises(ImhseError, match="C B has rank 0"):
        baselines.unknown_input_mhe(L2[0], [1, -1, 1], L2[2], np.zeros((3, 2)))


STEP, START = 0.004, [51, 5, 5, 1, 1]


def sludge(x, D, loads):
    """One Euler step of the reduced activated-sludge model; `loads` are the four influent terms."""
    cod, no, nh, nd, o = x[:5]
    a, b = o / (o + 0.2), 0.2 / (0.2 + o) * no / (no + 0.5)
    r1, r2 = 9956 * cod / (cod + 220) * a, 9956 * 0.8 * cod / (cod + 220) * b
    r3, r6, r8 = 283 * nh / (nh + 1) * o / (o + 0.4), 124 * nd, 480 * cod / (cod + 258) * (a + 0.8 * b)
    reactions = [693 - (r1 + r2) / 0.67, r3 - 0.33 / (2.86 * 0.67) * r2, r6 - r3 - 0.08 * (r1 + r2), r8 - r6]
    reactions.append(240 * (10 - o) - 0.33 / 0.67 * r1 - 4.57 * r3)
    return np.array([v + STEP * (r + load - D * v) for v, r, load in zip(x[:5], reactions, [*loads, 0], strict=True)])


def sludge_run(D, organic_load):
    x = [np.array(START, float)]
    for d, load in zip(D[:-1], organic_load[:-1], strict=True):
        x.append(sludge(x[-1], d, [load, 5.3 * d, 7.9 * d, 0.9 * d]))
    return np.array(x)


def test_the_extended_observer_recovers_an_affine_organic_load():
    D = 70 + 5 * np.sin(2 * np.pi * STEP * np.arange(501))
    truth = sludge_run(D, 393 * D - 21005)
    E = np.hstack([np.eye(7), -STEP * np.eye(7)[:, 1:3]])

    def f(x, u):
        return [*sludge(x, u[0], [x[5] * u[0] + x[6], 0, 0, 0.9 * u[0]]), x[5], x[6]]

    start = [0, 0, 0, 0, 0, 350, -21050, 398, 660]
    x = baselines.descriptor_ekf(
        E, f, np.eye(9)[[1, 2, 4]], truth[:, [1, 2, 4]], u=D, x0=start, P0=1e15, gamma=1e15, lambda_=0.07
    )
    assert_allclose(x[-1], [*truth[-1], 393, -21005, 5.3 * D[-2], 7.9 * D[-2]], rtol=1e-6)


def test_the_extended_observer_finds_a_sensor_fault_on_an_induction_motor():
    Rs, Rr, L, M, J = 0.18, 0.15, 0.0699, 0.068, 0.086
    Tr, leak = L / Rr, (1 - M**2 / L**2) * L
    K, g = M / (leak * L), Rs / leak + Rr * M**2 / (leak * L**2)

    def f(x, u):
        rates = [
            -g * x[0] + K / Tr * x[2] + 2 * K * x[4] * x[3] + u[0] / leak,
            -g * x[1] + K / Tr * x[3] - 2 * K * x[4] * x[2] + u[1] / leak,
            (M * x[0] - x[2]) / Tr - 2 * x[4] * x[3],
            (M * x[1] - x[3]) / Tr + 2 * x[4] * x[2],
            2 * M * (x[2] * x[1] - x[3] * x[0]) / (J * L) - (70 + 0.0029 * x[4]) / J,
        ]
        return [x[i] + 1e-4 * rates[i] for i in range(5)]

    k = np.arange(1001)
    u, truth = np.column_stack([350 * np.cos(0.15 * k), 300 * np.cos(0.2 * k)]), np.zeros((1001, 6))
    for i in range(1000):
        truth[i + 1] = *f(truth[i], u[i]), 50 * (i >= 750)
    assert_allclose(truth[-1, :5], [-45.772237, -36.427805, -0.002778, -0.000559, -81.270727], atol=1e-6)
    H = np.array([[1, 0, 0, 0, 0, 1], [0, 1, 0, 0, 0, 0]])
    assert_allclose(baselines.descriptor_ekf(np.eye(5, 6), f, H, truth @ H.T, u=u), truth, atol=1e-6)
    # The flux stays near zero, so the speed is barely observable and a wrong start fades slowly.
    x = baselines.descriptor_ekf(np.eye(5, 6), f, H, truth @ H.T, u=u, x0=[300, 300, 5, 5, 100, -200])
    assert np.linalg.norm(x[-1] - truth[-1]) < np.linalg.norm(x[0]) / 5


def sludge_matrices(outflow=1.0):
    A0, A1 = np.eye(5, 7), -STEP * np.eye(5, 7)
    A0[2, 3], A0[3, 3], A1[0, 0] = STEP * 124, 1 - STEP * 124, -STEP * outflow
    return {"E": np.hstack([np.eye(5), -np.eye(5)[:, 1:3]]), "A0": A0, "A1": A1, "H": np.eye(7)[[1, 2, 4]]}


def test_the_published_lipschitz_observer():
    P, R0, R1 = np.diag([1.38, 3.52, 3.52, 3.23, 3.67, 3.214, 2.4]), np.zeros((3, 7)), np.zeros((3, 7))
    P[3, 6] = P[6, 3] = 0.32
    places = [0, 1, 1, 2], [5, 3, 6, 4]
    R0[places], R1[places] = [-3.21, -0.32, -2.4, 0.07], [0.0129, 0.0013, 0.0096, -0.0073]
    published = {"F0": inv(P) @ R0.T, "F1": inv(P) @ R1.T, "P": P, "tau": 5.9473}
    observer = baselines.LipschitzObserver(**sludge_matrices(), lipschitz=0.186, ends=(60, 100), **published)
    assert observer.verify()
    assert replace(observer, ends=(48, 200)).verify()
    assert not replace(observer, ends=(46, 100)).verify()
    assert not replace(observer, **sludge_matrices(1 / 22)).verify()

    def f(x, u):
        return sludge(x, 70, [80 * 70, 0, 0, 0.9 * 70]) - (observer.A0 + 70 * observer.A1) @ x

    truth = sludge_run(np.full(26, 70), np.full(26, 80 * 70))
    x = observer.run(f, truth[:, [1, 2, 4]], rho=70, x0=[0, 0, 0, 0, 0, 18, 1.6421])
    errors = np.abs(x - np.column_stack([truth, [[1.484, 2.212]] * 26])).max(axis=1)
    assert_allclose(errors[[5, 10, 25]], [2.223, 0.1103, 1.4e-5], rtol=0.04)
    with pytest.raises(ImhseError, match="rho leaves"):
        observer.run(f, truth[:, [1, 2, 4]], rho=30)


@pytest.mark.parametrize(("outflow", "feasible", "infeasible"), [(1, 0.238, 0.242), (1 / 22, 0.0105, 0.0112)])
def test_the_largest_lipschitz_constant(outflow, feasible, infeasible):
    pytest.importorskip("cvxpy")
    assert baselines.lipschitz_observer(**sludge_matrices(outflow), lipschitz=feasible, rho=(60, 100)).verify()
    with pytest.raises(ImhseError, match="no observer gain"):
        baselines.lipschitz_observer(**sludge_matrices(outflow), lipschitz=infeasible, rho=(60, 100))

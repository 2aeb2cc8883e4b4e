import control
import numpy as np
import pytest
import scipy.linalg
import truth

from lmi_design import NumericalError, Plant, PlantError, examples, synthesize
from lmi_design._numerics.linalg import lyapunov, radius_bound


def test_the_motor_has_its_known_figures(motor):
    lqg = motor.lqg
    found = [lqg.cost, truth.radius(lqg.Gamma), lqg.S.item(), lqg.H.item()]
    np.testing.assert_allclose(found, [104.068376, 0.375336, 260.097622, 2.618182], rtol=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_gains_and_cost_match_the_textbook(seed):
    plant = truth.needy_plant(seed)
    K, L, _, _ = truth.gains(plant)
    np.testing.assert_allclose(plant.lqg.K, K, atol=1e-9)
    np.testing.assert_allclose(plant.lqg.L, L, atol=1e-9)
    idle = np.zeros((1, 1)), np.zeros((1, plant.p)), np.zeros((plant.m, 1))
    assert plant.lqg.cost == pytest.approx(truth.cost(plant, *idle)[0])


@pytest.mark.parametrize("fault", ["raises", "wrong", "inaccurate", "antistabilising"])
def test_a_failure_of_python_control_is_caught(monkeypatch, fault):
    def dare(A, B, W, U, **_):
        if fault == "raises":
            raise ValueError("Reordering of (A, B) failed")
        exact = scipy.linalg.solve_discrete_are(A, B, W, U)
        return ({"wrong": np.nan, "inaccurate": 1.001, "antistabilising": -0.1}[fault] * exact,)

    monkeypatch.setattr(control, "dare", dare)
    golden = (1 + 5**0.5) / 2
    lqg = Plant(1, 1, 1).lqg
    np.testing.assert_allclose([lqg.P.item(), lqg.Sigma.item()], golden, rtol=1e-11)


def test_an_almost_undamped_beam_is_solved():
    modes = [[[0, 1], [-(k**4), -2e-7 * k**2]] for k in range(1, 16)]
    shape = np.kron(np.resize([0.99, -0.25, -0.92, 0.49], 15), [0, 1])
    plant = Plant.from_continuous(scipy.linalg.block_diag(*modes), shape, shape, dt=0.002)
    P, K = plant.lqg.P, plant.lqg.K
    closed = plant.A + plant.B @ K
    assert truth.radius(closed) < 1
    assert np.abs(closed.T @ P @ closed + plant.W + K.T @ K - P).max() < 1e-10 * np.abs(P).max()
    assert synthesize(plant, 1.05).verify()


SPIN = scipy.linalg.block_diag([[0.6, -0.8], [0.8, 0.6]], 0.5)


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize(
    ("A", "B", "C", "weights", "cause"),
    [
        (np.diag([1.5, 0.5]), [0, 1], [1, 1], {}, "not stabilisable.*z = 1.5,"),
        (np.diag([-1.25, 0.5]), [1, 1], [0, 1], {}, "not detectable.*z = -1.25,"),
        (np.diag([1.0, 0.5]), [0, 1], [1, 1], {}, "not stabilisable.*z = 1,"),
        (SPIN, [0, 0, 1], [1, 1, 1], {}, "not stabilisable.*z = 0.6 ± 0.8j"),
        ([[1, 1, 0], [0, 1, 0], [0, 0, 0.5]], [0, 0, 1], [1, 1, 1], {}, "not stabilisable.*z = 1,"),
        (np.diag([1.0, 0.5]), [1, 1], [1, 1], {"Q": [0, 1]}, "no noise on the mode at z = 1,"),
        (np.diag([1.0, 0.5]), [1, 1], [1, 1], {"W": [0, 1]}, "no cost on the mode at z = 1,"),
    ],
)
def test_a_mode_that_breaks_an_assumption_is_named(A, B, C, weights, cause, rotate):
    for seed in range(8 if rotate else 1):
        T = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(A),) * 2))[0]
        T = T if rotate else np.eye(len(A))
        turned = {name: T @ np.diag(x) @ T.T for name, x in weights.items()}
        with pytest.raises(PlantError, match=cause):
            synthesize(Plant(T @ A @ T.T, T @ B, T @ C, **turned), 1.05)


def test_lyapunov_is_accurate_near_minus_one_and_refuses_instability():
    poles = np.append(-1 + 1e-8, np.linspace(-0.5, 0.5, 11))
    X = lyapunov(np.diag(poles), np.ones((12, 12)))
    np.testing.assert_allclose(X, 1 / (1 - np.outer(poles, poles)), rtol=1e-7)
    with pytest.raises(NumericalError, match="no steady state"):
        lyapunov(np.array([[1.01]]), np.eye(1))


def test_a_large_plant_is_solved_by_doubling_to_the_same_gains(monkeypatch):
    plant = examples.random_plant(130, 2, 3, seed=1, family="unstable")
    K, L, _, _ = truth.gains(plant)
    monkeypatch.setattr(control, "dare", lambda *_, **__: pytest.fail("QZ was not needed"))
    np.testing.assert_allclose(plant.lqg.K, K, atol=1e-8)
    np.testing.assert_allclose(plant.lqg.L, L, atol=1e-8)


def test_python_control_takes_over_where_doubling_does_not_stabilise():
    # No cost on the unstable mode, so the least solution, which doubling finds, leaves it alone.
    first = np.eye(110)[0]
    plant = Plant(np.diag(0.5 + first), first, first, W=1 - first)
    assert plant.lqg.P[0, 0] == pytest.approx(1.5**2 - 1)


@pytest.mark.parametrize("radius", [0.3, 0.999, 1 - 1e-9, 1.001])
def test_the_quick_bound_on_a_radius_is_never_too_low(radius):
    A = examples.random_plant(110, seed=2).A
    found = radius_bound(A * radius / truth.radius(A), 1 - 1e-7)
    assert radius * (1 - 1e-12) <= found <= max(radius * (1 + 1e-12), 1 - 1e-7)

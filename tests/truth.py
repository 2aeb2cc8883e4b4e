"""Independent truth: textbook formulas on scipy alone, sharing no code with the package."""

import numpy as np
import scipy.linalg as la

from lmi_design import Plant, examples


def gains(plant):
    A, B, C = plant.A, plant.B, plant.C
    P = la.solve_discrete_are(A, B, plant.W, plant.U)
    Sigma = la.solve_discrete_are(A.T, C.T, plant.Q, plant.R)
    S, H = B.T @ P @ B + plant.U, C @ Sigma @ C.T + plant.R
    return -la.solve(S, B.T @ P @ A), Sigma @ C.T @ la.inv(H), S, H


def radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


def replay_matrix(plant, detector):
    K, L, _, _ = gains(plant)
    correct = np.eye(plant.n) - L @ plant.C
    Gamma = (plant.A + plant.B @ K) @ correct
    return np.block([[Gamma, plant.B @ detector.K], [-detector.M @ plant.C @ correct, detector.A]])


def cost(plant, At, Mt, Kt):
    """The cost and the RMS of xi, from the covariance of the whole loop (x, x̂(t|t−1), ζ)."""
    K, L, _, _ = gains(plant)
    n, p, q = plant.n, plant.p, len(At)
    x, predicted, zeta, v = np.split(np.eye(2 * n + q + p), [n, 2 * n, 2 * n + q])
    y = plant.C @ x + v
    estimate = predicted + L @ (y - plant.C @ predicted)
    u = K @ estimate + Kt @ zeta
    step = np.vstack(
        [
            plant.A @ x + plant.B @ u,
            plant.A @ estimate + plant.B @ u,
            At @ zeta + Mt @ (y - plant.C @ estimate),
        ]
    )
    noise = step[:, -p:] @ plant.R @ step[:, -p:].T
    noise[:n, :n] += plant.Q
    X = la.block_diag(la.solve_discrete_lyapunov(step[:, :-p], noise), plant.R)
    total = np.trace(plant.W @ x @ X @ x.T) + np.trace(plant.U @ u @ X @ u.T)
    return total, np.sqrt(np.abs(np.diag(Kt @ zeta @ X @ zeta.T @ Kt.T)))


def assert_sound(design):
    """The design is stable, grows at delta, and costs what it says."""
    plant, detector = design.plant, design.detector
    assert radius(detector.A) < 1
    assert design.growth_rate >= design.delta
    assert radius(replay_matrix(plant, detector)) >= design.delta * (1 - 1e-10)
    np.testing.assert_allclose(cost(plant, *vars(detector).values())[0], design.cost, rtol=1e-7)
    assert design.lower_bound <= design.loss
    assert design.verify()


def path(plant, points):
    """Ḡ at each point, whitened by symmetric square roots."""
    K, L, S, H = gains(plant)
    Gamma = (plant.A + plant.B @ K) @ (np.eye(plant.n) - L @ plant.C)
    shifted = np.asarray(points)[:, None, None] * np.eye(plant.n) - Gamma
    states = np.linalg.solve(shifted, plant.B @ la.inv(la.sqrtm(S)))
    return la.inv(la.sqrtm(H)) @ plant.C @ states


def least_norm_loss(plant, delta, angles, taps=600):
    """For one input: the least-norm impulse response with F̄(z) Ḡ(z) = −1, at each angle."""
    z = delta * np.exp(1j * np.asarray(angles))
    losses = []
    for point, w in zip(z, path(plant, z)[:, :, 0], strict=True):
        row = np.outer(point ** -np.arange(1.0, taps + 1), w).ravel()
        taps_ = np.linalg.lstsq(np.array([row.real, row.imag]), [-1, 0], rcond=1e-10)[0]
        losses.append(taps_ @ taps_)
    return np.array(losses)


def needy_plant(seed, n=4, m=None, p=None, family=None, delta=1.05):
    """A seeded plant with full, unequal weights that needs a generator."""
    rng = np.random.default_rng(seed)
    family = family or examples.FAMILIES[seed % len(examples.FAMILIES)]

    def weight(size):
        root = rng.standard_normal((size, size))
        return root @ root.T / size + 0.3 * np.eye(size)

    while True:
        x = examples.random_plant(n, m, p, seed=int(rng.integers(10**6)), family=family)
        plant = Plant(x.A, x.B, x.C, Q=weight(n), R=weight(x.p), W=weight(n), U=weight(x.m))
        if radius(plant.lqg.Gamma) < min(delta, 0.999):
            return plant


def oscillator_bank():
    """Two inputs and two outputs, with a complex optimum."""
    A = la.block_diag([[0, 1], [-1, -0.04]], [[0, 1], [-2.2, -0.1]])
    B = [[0, 0], [1, 0.4], [0, 0], [-0.3, 0.6]]
    return Plant.from_continuous(A, B, [[0, 1, 0, 0.3], [0.2, 0.4, 0, -0.5]], dt=0.2)


def delayed_lag(steps, angle_seed=None):
    """A delay into a pole at 0.9, with two actuators and two sensors, perhaps rotated."""
    A = np.eye(steps + 1, k=1)
    A[0, 0] = 0.9
    B, C = np.outer(np.eye(steps + 1)[-1], [1, 0.5]), np.outer([1, 0.5], np.eye(steps + 1)[0])
    T = np.eye(steps + 1)
    if angle_seed is not None:
        T = np.linalg.qr(np.random.default_rng(angle_seed).standard_normal(A.shape))[0]
    return Plant(T @ A @ T.T, T @ B, C @ T.T)

"""Logs of linear plants in open or closed loop, simulated without the package."""

import numpy as np


def lag(time_constant, gain=1.0):
    """The matrices of a first-order lag with that time constant in steps."""
    pole = np.exp(-1 / time_constant)
    return np.array([[pole]]), np.array([[gain * (1 - pole)]]), np.eye(1)


def signs(steps, columns, hold, seed=0):
    """A random binary signal."""
    draws = np.random.default_rng([seed, 99]).choice([-1.0, 1.0], (steps // hold + 1, columns))
    return np.repeat(draws, hold, axis=0)[:steps]


def simulate(model, added, *, law=None, delay=0, noise=0.0, disturbance=0.0, seed=0):
    """Return u and y. The input is ``added`` plus ``law(y)``, and acts ``delay`` steps late."""
    (A, B, C), rng = map(np.atleast_2d, model), np.random.default_rng(seed)
    u, y, x = np.zeros((len(added), B.shape[1])), np.zeros((len(added), len(C))), np.zeros(len(A))
    v, w = noise * rng.standard_normal(y.shape), disturbance * rng.standard_normal(u.shape)
    for t in range(len(u)):
        y[t] = C @ x + v[t]
        u[t] = added[t] + (0 if law is None else law(y[t]))
        x = A @ x + B @ (w[t] + (u[t - delay] if t >= delay else 0))
    return u, y


def response(A, B, C, angles, delay=0):
    z = np.exp(1j * np.asarray(angles))[:, None, None]
    A, B, C = map(np.atleast_2d, (A, B, C))
    return C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None]) / z**delay


def mismatch(plant, model, angles, delay=0):
    """The largest relative error of a plant's response, from its own matrices."""
    true = response(*model, angles, delay)
    errors = response(plant.A, plant.B, plant.C, angles) - true
    return (np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(true, axis=(1, 2))).max()


COUPLED = ([[0.9, 0.05], [0, 0.7]], [[0.2, 0.05], [-0.1, 0.3]], [[1, 0], [0.3, 1]])

"""The steady-state LQG controller that the generator is added to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import guarded, inverse_root, symmetric
from .._numerics.riccati import FILTER, REGULATOR, solve_riccati
from .._numerics.values import Array, Value


@dataclass(frozen=True, eq=False)
class LQG(Value):
    """Gains and covariances of the LQG loop.

    Attributes
    ----------
    K, P, S
        The regulator gain (u = K x̂, sign included), its Riccati solution, and BᵀPB + U.
    L, Sigma, H
        The filter gain, the covariance of the prediction error, and that of the innovation.
    E
        I − CL, which maps the innovation to y − C x̂.
    Gamma
        (A + BK)(I − LC), the state matrix of the controller.
    whitener
        H^-½, so that the chi-square statistic is the squared norm of ``whitener @ r``.
    cost
        The mean cost per step, J*.
    """

    K: Array
    P: Array
    S: Array
    L: Array
    Sigma: Array
    H: Array
    E: Array
    Gamma: Array
    whitener: Array
    cost: float


class Matrices(NamedTuple):
    """A system with its noise covariances and cost weights."""

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    W: Array
    U: Array


@guarded("solving the Riccati equations")
def solve_lqg(plant: Matrices) -> LQG:
    """Solve both Riccati equations of a plant."""
    A, B, C = plant.A, plant.B, plant.C
    P = solve_riccati(A, B, plant.W, plant.U, REGULATOR)
    Sigma = solve_riccati(A.T, C.T, plant.Q, plant.R, FILTER)
    S, H = symmetric(B.T @ P @ B + plant.U), symmetric(C @ Sigma @ C.T + plant.R)
    root, whitener = inverse_root(S), inverse_root(H)
    white_K = -root @ B.T @ P @ A
    K = root.T @ white_K
    L = Sigma @ (whitener @ C).T @ whitener
    correction = np.eye(len(A)) - L @ C
    filtered = correction @ Sigma @ correction.T + L @ plant.R @ L.T
    cost = float(np.sum(P * plant.Q) + np.sum((white_K @ filtered) * white_K))
    E = plant.R @ whitener.T @ whitener  # equals I − CL, without the cancellation
    return LQG(K, P, S, L, Sigma, H, E, (A + B @ K) @ correction, whitener, cost)

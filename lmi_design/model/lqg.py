"""The steady-state LQG controller that the generator is added to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import guarded, inverse_root, symmetric
from .._numerics.riccati import REGULATOR, solve_riccati
from .._numerics.values import Array, Value
from .drift import Walks
from .kalman import Kalman


@dataclass(frozen=True, eq=False)
class LQG(Value):
    """Gains and covariances of the LQG loop.

    With drift, the estimate x̂ holds the walks after the states, and Γ has poles at 1.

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


class Regulator(NamedTuple):
    """The gain K (u = K x), the Riccati solution P, and S = BᵀPB + U."""

    K: Array
    P: Array
    S: Array

    @classmethod
    @guarded("solving the regulator's Riccati equation")
    def of(cls, A: Array, B: Array, W: Array, U: Array) -> "Regulator":
        """Solve the regulator's Riccati equation."""
        P = solve_riccati(A, B, W, U, REGULATOR)
        S = symmetric(B.T @ P @ B + U)
        root = inverse_root(S)
        return cls(root.T @ (-root @ B.T @ P @ A), P, S)


@guarded("solving the Riccati equations")
def join(
    regulator: Regulator,
    kalman: Kalman,
    Q: Array,
    R: Array,
    walks: Walks,
    rest: tuple[Array, Array],
) -> LQG:
    """Regulate about ``rest``: the x and the u that cancel each walk."""
    (K, P, S), L = regulator, kalman.L
    K = np.hstack([K, rest[1] - K @ rest[0]])
    correction = np.eye(len(L)) - L @ kalman.C
    filtered = correction @ kalman.Sigma @ correction.T + L @ R @ L.T
    noise = Q + rest[0] @ walks.covariance @ rest[0].T
    cost = float(np.sum(P * noise) + np.sum(S * (K @ filtered @ K.T)))
    Gamma = (kalman.A + kalman.B @ K) @ correction
    return LQG(K, P, S, L, kalman.Sigma, kalman.H, kalman.E, Gamma, kalman.whitener, cost)

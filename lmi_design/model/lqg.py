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
    """These are the gains and covariances of the steady-state LQG controller.

    With drift, the estimate x̂ holds the states and then the drift's random walks, and Γ has poles
    at 1. The symbols are those of docs/theory.md.

    Attributes
    ----------
    K
        The regulator gain. The sign is included, so u = K x̂.
    P
        The solution of the regulator's Riccati equation.
    S
        BᵀPB + U, the weight on ξ in the loss.
    L
        The filter gain.
    Sigma
        Σ, the solution of the filter's Riccati equation and the covariance of the prediction error.
    H
        The covariance of the residual r.
    E
        I − CL, which maps r to y − C x̂.
    Gamma
        Γ = (A + BK)(I − LC), the state matrix of the controller.
    whitener
        The inverse square root of H. The chi-square statistic is the squared norm of
        ``whitener @ r``.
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
    """Combine the regulator and the filter into the LQG controller.

    ``rest`` holds the matrices from the walks to the steady x and u that cancel them. The regulator
    acts on the deviation from that steady state.
    """
    (K, P, S), L = regulator, kalman.L
    K = np.hstack([K, rest[1] - K @ rest[0]])
    correction = np.eye(len(L)) - L @ kalman.C
    filtered_covariance = correction @ kalman.Sigma @ correction.T + L @ R @ L.T
    noise = Q + rest[0] @ walks.covariance @ rest[0].T
    cost = float(np.sum(P * noise) + np.sum(S * (K @ filtered_covariance @ K.T)))
    Gamma = (kalman.A + kalman.B @ K) @ correction
    return LQG(K, P, S, L, kalman.Sigma, kalman.H, kalman.E, Gamma, kalman.whitener, cost)

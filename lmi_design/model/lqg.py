"""The steady-state LQG controller that the generator is added to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, guarded, inverse_root, symmetric
from .._numerics.riccati import REGULATOR, solve_riccati
from .._numerics.values import Array, Value
from .kalman import Kalman, Walks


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


# --------------------------------------------------------------------------------------------------
# The steady state that holds the outputs at a setpoint.

_RANK_TOLERANCE = 1e-13  # a singular value below this share of the largest is round-off
_MIN_OUTPUT_GAIN = 1e-11  # a steady state with a smaller scaled gain does not move the outputs


class Targets(NamedTuple):
    """These matrices map a setpoint to the steady state that holds the outputs there.

    If the plant cannot hold the setpoint, they give the steady state whose outputs are nearest to
    it, in units of the sensor noise. Among several such steady states they give the one with the
    least cost.

    Attributes
    ----------
    state
        The matrix from the setpoint to the steady x.
    input
        The matrix from the setpoint to the steady u.
    reached
        The matrix from the setpoint to the steady y. It is the identity if the plant can hold every
        setpoint.
    """

    state: Array
    input: Array
    reached: Array

    @classmethod
    @guarded("finding the steady state for a setpoint")
    def of(cls, A: Array, B: Array, C: Array, R: Array, W: Array, U: Array) -> "Targets":
        """Solve (A − I)x + Bu = 0 with Cx as near to the setpoint as possible."""
        n, whitener = len(A), inverse_root(R)
        A_minus_I, B_scaled, C_scaled, state_scales = balanced(A - np.eye(n), B, whitener @ C)
        input_scales = (np.linalg.norm(A_minus_I) or 1.0) / np.where(
            B_scaled.any(axis=0), np.linalg.norm(B_scaled, axis=0), 1
        )
        steady_states = scipy.linalg.null_space(
            np.hstack([A_minus_I, B_scaled * input_scales]), rcond=_RANK_TOLERANCE
        )
        outputs = C_scaled @ steady_states[:n]
        output_scales = np.maximum(np.linalg.norm(C_scaled, axis=1, keepdims=True), 1e-290)
        _, gains, right = np.linalg.svd(outputs / output_scales)
        visible, invisible = np.split(right.T, [int(np.sum(gains > _MIN_OUTPUT_GAIN))], axis=1)
        steady_states = steady_states * np.append(state_scales, input_scales)[:, None]
        solution = steady_states @ visible @ np.linalg.pinv(outputs @ visible, rcond=0) @ whitener
        if invisible.size:  # use the steady states that leave y unchanged to lower the cost
            spare, cost = steady_states @ invisible, scipy.linalg.block_diag(W, U)
            inverse = np.linalg.pinv(spare.T @ cost @ spare, _RANK_TOLERANCE)
            solution -= spare @ inverse @ spare.T @ cost @ solution
        exact = visible.shape[1] == len(C)
        return cls(solution[:n], solution[n:], np.eye(len(C)) if exact else C @ solution[:n])

    def of_walks(self, walks: Walks) -> tuple[Array, Array]:
        """Return the matrices from the walks to the steady x and u that best cancel them."""
        return -self.state @ walks.to_outputs, -walks.to_inputs - self.input @ walks.to_outputs

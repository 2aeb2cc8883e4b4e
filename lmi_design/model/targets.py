"""The steady state that holds the outputs at a setpoint."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, guarded, inverse_root
from .._numerics.values import Array
from .drift import Walks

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

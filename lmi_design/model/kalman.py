"""The steady-state Kalman filter, which needs no regulator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from .._numerics.linalg import guarded, inverse_root, symmetric
from .._numerics.riccati import FILTER, solve_riccati
from .._numerics.values import Array, Value
from ..errors import PlantError
from .drift import Walks


@dataclass(frozen=True, eq=False)
class Kalman(Value):
    """The filter's model (``A``, ``B``, ``C``) over the states and walks, and its gains.

    The other fields are those of :class:`LQG`.
    """

    A: Array
    B: Array
    C: Array
    L: Array
    Sigma: Array
    H: Array
    E: Array
    whitener: Array

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, Q: Array, R: Array) -> "Kalman":
        """Solve the filter's Riccati equation."""
        Sigma = solve_riccati(A.T, C.T, Q, R, FILTER)
        H = symmetric(C @ Sigma @ C.T + R)
        whitener = inverse_root(H)
        E = R @ whitener.T @ whitener  # equals I − CL, without the cancellation
        return cls(A, B, C, Sigma @ (whitener @ C).T @ whitener, Sigma, H, E, whitener)

    @cached_property
    def at_rest(self) -> tuple[Array, Array]:
        """The prediction that a constant u and a constant y lead to, as a matrix on each."""
        gain = self.A @ self.L
        settled = np.linalg.inv(np.eye(len(self.A)) - self.A + gain @ self.C)
        return settled @ self.B, settled @ gain


@guarded("solving the Kalman filter's Riccati equation")
def solve_filter(A: Array, B: Array, C: Array, Q: Array, R: Array, walks: Walks) -> Kalman:
    """Return the filter of a plant with its walks."""
    if not walks.detectable(A, B, C):
        Kalman.of(A, B, C, Q + np.diag(np.diag(Q) + 1), R)  # the plant itself may be at fault
        raise PlantError(
            f"The drift is not detectable: {len(C)} sensor(s) cannot tell its {walks.size} walk(s) "
            "from each other and from the plant's own steady states. Give at most one walk per "
            "sensor, with zeros for the other channels. Where the plant integrates, use drift= and "
            "not sensor_drift=; where it blocks constant inputs, the reverse."
        )
    return Kalman.of(*walks.appended(A, B, C), scipy.linalg.block_diag(Q, walks.covariance), R)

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
    """This is the steady-state Kalman filter of a plant and its drift.

    Attributes
    ----------
    A, B, C
        The filter's model, whose state is x followed by the drift's random walks.
    L
        The filter gain.
    Sigma
        Σ, the covariance of the prediction error.
    H
        The covariance of the residual r.
    E
        I − CL, which maps r to y − C x̂.
    whitener
        The inverse square root of H, which maps r to the whitened residual r̄.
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
    def gain(self) -> Array:
        """AL, the gain from the residual to the next prediction."""
        return self.A @ self.L

    @cached_property
    def dynamics(self) -> Array:
        """A − ALC, by which the prediction forgets its past."""
        return self.A - self.gain @ self.C

    @cached_property
    def colour(self) -> Array:
        """The inverse of the whitener, which maps the whitened residual r̄ back to r."""
        return self.H @ self.whitener.T

    def response(self, z: complex) -> Array:
        """Return how the applied input moves the prediction at z, while y does not respond."""
        return np.linalg.solve(z * np.eye(len(self.A)) - self.dynamics, self.B)

    @cached_property
    def at_rest(self) -> tuple[Array, Array]:
        """The matrices from a constant u, and from a constant y, to the steady-state prediction."""
        settled = np.linalg.inv(np.eye(len(self.A)) - self.dynamics)
        return settled @ self.B, settled @ self.gain


@guarded("solving the Kalman filter's Riccati equation")
def solve_filter(A: Array, B: Array, C: Array, Q: Array, R: Array, walks: Walks) -> Kalman:
    """Return the Kalman filter of a plant that is augmented with its drift."""
    if not walks.detectable(A, B, C):
        # If the plant is undetectable even without the drift, this raises the error for that.
        Kalman.of(A, B, C, Q + np.diag(np.diag(Q) + 1), R)
        raise PlantError(
            f"The drift is not detectable: {len(C)} sensor(s) cannot tell its {walks.size} random "
            "walk(s) from each other and from the plant's own steady states. Give at most one walk "
            "per sensor, with zeros for the other channels. If the plant has an integrator, use "
            "`drift=` and not `sensor_drift=`. If its steady-state gain is zero, use "
            "`sensor_drift=`."
        )
    return Kalman.of(*walks.appended(A, B, C), scipy.linalg.block_diag(Q, walks.covariance), R)

"""The plant's Kalman filter, and the drift that it tracks."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, guarded, independent_rows, inverse_root, symmetric
from .._numerics.response import summed_lengths
from .._numerics.riccati import FILTER, solve_riccati
from .._numerics.values import Array, Value
from ..errors import PlantError

# --------------------------------------------------------------------------------------------------
# Drift, modelled as random walks at the actuators and the sensors.

# The rank test for detectability fails where the least singular value is no larger than this.
_MIN_DISTINCTNESS = 1e-11
# A channel's drift within this tolerance of a combination of the others needs no walk of its own.
_DEPENDENCE_TOLERANCE = 1e-9


class Walks(NamedTuple):
    """The drift is a vector d of random walks, with d⁺ = d + noise.

    Attributes
    ----------
    to_inputs
        The matrix that gives the drift at the actuators, d_u, from d.
    to_outputs
        The matrix that gives the drift at the sensors, d_y, from d.
    covariance
        The covariance of the noise that drives d.
    """

    to_inputs: Array
    to_outputs: Array
    covariance: Array

    @classmethod
    def of(cls, drift: Array, sensor_drift: Array) -> "Walks":
        """Keep one walk for each channel whose drift is not a combination of earlier channels'."""
        inputs, input_covariance = _independent_part(drift)
        outputs, output_covariance = _independent_part(sensor_drift)
        both = scipy.linalg.block_diag(inputs, outputs)
        return cls(
            both[: len(drift)],
            both[len(drift) :],
            scipy.linalg.block_diag(input_covariance, output_covariance),
        )

    @property
    def size(self) -> int:
        """The number of walks."""
        return len(self.covariance)

    def appended(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
        """Return A, B and C of the plant augmented with the walks, whose state is (x, d)."""
        if not self.size:
            return A, B, C
        augmented = scipy.linalg.block_diag(A, np.eye(self.size))
        augmented[: len(A), len(A) :] = B @ self.to_inputs
        return augmented, np.pad(B, ((0, self.size), (0, 0))), np.hstack([C, self.to_outputs])

    def detectable(self, A: Array, B: Array, C: Array) -> bool:
        """Whether the outputs can tell every constant value of the walks from every other."""
        return self.distinctness(A, B, C) > _MIN_DISTINCTNESS

    def distinctness(self, A: Array, B: Array, C: Array) -> float:
        """Return how far the walks are from being undetectable, from 0 to about 1.

        This is the least singular value of the matrix in the Hautus test at z = 1, after its rows
        and columns are scaled to unit length.
        """
        if not self.size:
            return 1.0
        if self.size > len(C):
            return 0.0
        A, B, C, _ = balanced(A, B, C)
        pencil = np.block([[A - np.eye(len(A)), B @ self.to_inputs], [C, self.to_outputs]])
        for axis in (1, 0, 1, 0):
            pencil = pencil / np.maximum(np.linalg.norm(pencil, axis=axis, keepdims=True), 1e-290)
        return float(scipy.linalg.svdvals(pencil)[-1])


def _independent_part(covariance: Array) -> tuple[Array, Array]:
    """Return (mixing, block) such that ``mixing @ block @ mixing.T`` is ``covariance``.

    ``block`` is the definite covariance of the independent channels.
    """
    if not covariance.any():
        return np.zeros((len(covariance), 0)), np.zeros((0, 0))
    std = np.sqrt(np.maximum(np.diag(covariance), 1e-290))
    rows = independent_rows(covariance / np.outer(std, std), _DEPENDENCE_TOLERANCE)
    block = covariance[np.ix_(rows, rows)]
    return np.linalg.solve(block, covariance[rows]).T, block


# --------------------------------------------------------------------------------------------------
# The steady-state Kalman filter, which needs no regulator.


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

    def largest_effect(self, errors: Array, through: tuple[Array, Array] | None = None) -> float:
        """Bound the length of r̄ that comes from errors at the inputs, each within its size.

        With ``through``, it is the length of the state of that filter (A, B), which r̄ drives.
        """
        A, B, C = self.dynamics, self.B, self.whitener @ self.C
        if through is not None:
            n, size = len(A), len(through[0])
            A = np.block([[A, np.zeros((n, size))], [through[1] @ C, through[0]]])
            B, C = np.pad(B, ((0, size), (0, 0))), np.eye(size, n + size, n)
        return float(errors @ summed_lengths(A.T, C.T, B.T))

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

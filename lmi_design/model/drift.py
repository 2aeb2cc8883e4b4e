"""Drift, modelled as random walks at the actuators and the sensors."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, independent_rows
from .._numerics.values import Array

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

"""Random walks at the actuators and the sensors."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, independent_rows
from .._numerics.values import Array


class Walks(NamedTuple):
    """Walks δ⁺ = δ + noise, which add ``to_inputs`` δ to u and ``to_outputs`` δ to y."""

    to_inputs: Array
    to_outputs: Array
    covariance: Array

    @classmethod
    def of(cls, drift: Array, sensor_drift: Array) -> "Walks":
        """Keep one walk for each channel that is not a combination of earlier ones."""
        (inputs, first), (outputs, second) = _spanned(drift), _spanned(sensor_drift)
        both = scipy.linalg.block_diag(inputs, outputs)
        return cls(both[: len(drift)], both[len(drift) :], scipy.linalg.block_diag(first, second))

    @property
    def size(self) -> int:
        """The number of walks."""
        return len(self.covariance)

    def appended(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
        """Return the system over (x, δ)."""
        if not self.size:
            return A, B, C
        whole = scipy.linalg.block_diag(A, np.eye(self.size))
        whole[: len(A), len(A) :] = B @ self.to_inputs
        return whole, np.pad(B, ((0, self.size), (0, 0))), np.hstack([C, self.to_outputs])

    def detectable(self, A: Array, B: Array, C: Array) -> bool:
        """Whether every constant value of the walks shows in the outputs in its own way."""
        return self.distinctness(A, B, C) > 1e-11

    def distinctness(self, A: Array, B: Array, C: Array) -> float:
        """Return how far the walks are from being undetectable, from 0 to about 1."""
        if not 0 < self.size <= len(C):
            return float(not self.size)
        A, B, C, _ = balanced(A, B, C)
        pencil = np.block([[A - np.eye(len(A)), B @ self.to_inputs], [C, self.to_outputs]])
        for axis in (1, 0, 1, 0):
            pencil = pencil / np.maximum(np.linalg.norm(pencil, axis=axis, keepdims=True), 1e-290)
        return float(scipy.linalg.svdvals(pencil)[-1])


def _spanned(covariance: Array) -> tuple[Array, Array]:
    """Return F and X with F X Fᵀ = ``covariance``, where X is a definite block of it."""
    if not covariance.any():
        return np.zeros((len(covariance), 0)), np.zeros((0, 0))
    d = np.sqrt(np.maximum(np.diag(covariance), 1e-290))
    rows = independent_rows(covariance / np.outer(d, d), 1e-9)
    block = covariance[np.ix_(rows, rows)]
    return np.linalg.solve(block, covariance[rows]).T, block

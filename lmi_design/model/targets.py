"""The steady state that holds the outputs at a setpoint."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, guarded, inverse_root
from .._numerics.values import Array
from .drift import Walks


class Targets(NamedTuple):
    """x = ``state`` r and u = ``input`` r are at rest, with the outputs at ``reached`` r.

    That is the setpoint r itself where the plant can hold it, and otherwise the nearest in units
    of the sensor noise. Among several such states it is the cheapest.
    """

    state: Array
    input: Array
    reached: Array

    @classmethod
    @guarded("finding the steady state for a setpoint")
    def of(cls, A: Array, B: Array, C: Array, R: Array, W: Array, U: Array) -> "Targets":
        """Solve (A − I)x + Bu = 0, Cx = r."""
        n, white = len(A), inverse_root(R)
        a, b, c, d = balanced(A - np.eye(n), B, white @ C)
        units = (np.linalg.norm(a) or 1.0) / np.where(b.any(axis=0), np.linalg.norm(b, axis=0), 1)
        rests = scipy.linalg.null_space(np.hstack([a, b * units]), rcond=1e-13)
        seen, sizes = c @ rests[:n], np.maximum(np.linalg.norm(c, axis=1, keepdims=True), 1e-290)
        _, gains, right = np.linalg.svd(seen / sizes)
        moving, idle = np.split(right.T, [int(np.sum(gains > 1e-11))], axis=1)
        rests = rests * np.append(d, units)[:, None]
        found = rests @ moving @ np.linalg.pinv(seen @ moving, rcond=0) @ white
        if idle.size:
            spare, cost = rests @ idle, scipy.linalg.block_diag(W, U)
            found -= spare @ np.linalg.pinv(spare.T @ cost @ spare, 1e-13) @ spare.T @ cost @ found
        exact = moving.shape[1] == len(C)
        return cls(found[:n], found[n:], np.eye(len(C)) if exact else C @ found[:n])

    def of_walks(self, walks: Walks) -> tuple[Array, Array]:
        """Return the x and the u that cancel the walks, as far as the plant can."""
        return -self.state @ walks.to_outputs, -walks.to_inputs - self.input @ walks.to_outputs

"""The normal loop as one linear system, driven by unit white noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from .._numerics.linalg import lyapunov, psd_factor
from .._numerics.values import Array
from .._numerics.walks import AboutRest
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.loop import Loop


@dataclass(frozen=True, eq=False)
class NoisyLoop:
    """The loop state⁺ = A state + G noise.

    The state is x, the controller's state, and the walks. The unit white noise drives v, w, the
    dither and the walks' steps, in that order.

    ``to_y``, ``to_r`` and ``to_u`` give the measurement, the residual and the input from the
    stacked vector (state, noise). An error in the measurement enters the next state through
    ``from_y``.
    """

    A: Array
    G: Array
    to_y: Array
    to_r: Array
    to_u: Array
    from_y: Array
    walks: slice

    @classmethod
    def of(cls, loop: Loop, detector: Detector | None) -> "NoisyLoop":
        """Close the loop, with a generator or without one."""
        plant, controller = loop.plant, Controller.of(loop, detector)
        walks, sensor = plant.walks, psd_factor(plant.R)
        closed, from_y, seen = controller.around(plant)
        size = len(closed)
        A = scipy.linalg.block_diag(closed, np.eye(walks.size))
        A[:size, size:] = from_y @ walks.to_outputs
        A[: plant.n, size:] += plant.B @ walks.to_inputs
        process = scipy.linalg.block_diag(psd_factor(plant.Q), controller.from_dither)
        G = np.hstack([from_y @ sensor, process])
        G = scipy.linalg.block_diag(G, np.linalg.cholesky(walks.covariance))
        # The map from (state, noise) to the controller's state and y.
        seen = np.pad(seen, ((0, 0), (0, walks.size + G.shape[1])))
        seen[controller.size :, size : len(A) + plant.p] = np.hstack([walks.to_outputs, sensor])
        outputs = seen[controller.size :], controller.innovation @ seen, controller.command @ seen
        return cls(A, G, *outputs, np.pad(from_y, ((0, walks.size), (0, 0))), slice(size, len(A)))

    def with_walks_at_rest(self) -> "NoisyLoop":
        """Return the loop in quiet operation, where no load or offset changes."""
        moving = np.arange(self.G.shape[1]) < self.G.shape[1] - (self.walks.stop - self.walks.start)
        return replace(self, G=self.G * moving)

    def variances(self, rows: Array) -> Array:
        """Return the variance of each signal ``rows`` @ (state, noise), with the walks at zero."""
        by_state, by_noise = np.hsplit(rows, [len(self.A)])
        return np.sum(by_state @ self.covariance * by_state, axis=1) + np.sum(by_noise**2, axis=1)

    @cached_property
    def about_rest(self) -> AboutRest:
        """The loop without its walks, measured from the steady state for their values."""
        return AboutRest.of(self.A, self.G, self.walks)

    @cached_property
    def covariance(self) -> Array:
        """The stationary covariance of the state, at a moment when the walks are zero."""
        A, G, _, others = self.about_rest
        return others.T @ lyapunov(A, G @ G.T) @ others

"""The loop while some sensors are replayed and the others stay live."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import lyapunov, psd_factor, reachable_basis, spectral_radius, state_scales
from .._numerics.values import Array
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.loop import Loop, Path
from ..model.subsets import Subset
from .noisy_loop import NoisyLoop

MARGINAL = 1e-7  # a mode this near the unit circle neither grows nor dies away
_LASTING = 1 - 1e-4  # a mode with a larger squared modulus is tested for whether it shows
_HIDDEN = 1e-9  # a direction that shows in the outputs by a smaller share is hidden


def cut_loop(loop: Loop, detector: Detector | None, replayed: Subset) -> Path:
    """Return the path from ξ to minus the residual, with the ``replayed`` sensors cut off.

    Its state is that of the plant and then that of the controller.
    """
    loop.require_closed("A replay of only some sensors")
    plant, controller = loop.plant, Controller.of(loop, detector)
    A, from_sensor, seen = controller.around(plant)
    cut = controller.size + np.array(replayed)
    A = A - from_sensor[:, replayed] @ seen[cut]
    seen[cut] = 0
    return Path(A, np.vstack([plant.B, controller.from_input]), -controller.innovation @ seen)


def shown_states(A: Array, C: Array) -> tuple[Array, Array]:
    """Return maps to and from a reduced state, without the hidden modes that do not decay."""
    d = state_scales(A, np.zeros((len(A), 1)), C)
    A, C = A * d / d[:, None], C * d
    T, Z, k = scipy.linalg.schur(A, sort=lambda re, im: re * re + im * im > _LASTING)
    if k:
        seen = (C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-290)) @ Z[:, :k]
        _, sizes, right = np.linalg.svd(seen, full_matrices=False)
        shown = reachable_basis(T[:k, :k].T, right[sizes > _HIDDEN].T, _HIDDEN)
        if shown.shape[1] < k:
            kept = np.hstack([Z[:, :k] @ shown, Z[:, k:]])
            return kept.T / d, kept * d[:, None]
    return np.diag(1 / d), np.diag(d)


def replay_path(loop: Loop, replayed: Subset | None) -> Path:
    """Return the path from ξ to the residual under a replay. None stands for all sensors.

    The generator reads only r, so a mode that does not show in r stays hidden whatever it does.
    """
    if replayed is None or len(replayed) == loop.plant.p:
        return loop.path
    A, B, C = cut_loop(loop, None, replayed)
    into, back = shown_states(A, loop.plant.kalman.whitener @ C)
    return Path(into @ A @ back, into @ B, C @ back)


class Attacked(NamedTuple):
    """The loop under a partial replay: state⁺ = A state + G noise, and r̄ = C state + D noise.

    The noise is unit white, and ``start`` is the state's covariance at step 0.
    """

    A: Array
    G: Array
    C: Array
    D: Array
    start: Array

    @classmethod
    def of(cls, loop: Loop, detector: Detector, replayed: Subset) -> "Attacked":
        """Feed the live loop from an independent copy, which stands for a long recording."""
        loop.require_closed("A replay of only some sensors")
        normal, whitener = NoisyLoop.of(loop, detector), loop.plant.kalman.whitener
        size, pick = len(normal.A), np.diag(1.0 * np.isin(np.arange(loop.plant.p), replayed))
        y_state, y_noise = np.hsplit(normal.to_y, [size])
        # The live loop receives y + pick (recorded y − y).
        by_state, by_noise = (np.hstack([-pick @ x, pick @ x]) for x in (y_state, y_noise))
        entry = np.vstack([normal.from_y, 0 * normal.from_y])
        A = np.kron(np.eye(2), normal.A) + entry @ by_state
        G = np.kron(np.eye(2), normal.G) + entry @ by_noise
        C = whitener @ (np.pad(normal.to_r[:, :size], ((0, 0), (0, size))) + by_state)
        D = whitener @ (np.hstack([y_noise, 0 * y_noise]) + by_noise)
        into, back = shown_states(A, C)
        start = into @ np.kron(np.eye(2), normal.covariance) @ into.T
        return cls(into @ A @ back, into @ G, C @ back, D, start)

    def covariances(self, steps: int) -> Iterator[Array]:
        """Yield the covariance of r̄ at each step."""
        readout, factor, driven = self.C, psd_factor(self.start), self.D @ self.D.T
        for _ in range(steps):
            spread, noise = readout @ factor, readout @ self.G
            yield driven + spread @ spread.T
            readout, driven = readout @ self.A, driven + noise @ noise.T

    def steady_covariance(self) -> Array | None:
        """Return the covariance at which r̄ settles, or None if it does not."""
        if not spectral_radius(self.A) < 1 - MARGINAL:
            return None
        return self.C @ lyapunov(self.A, self.G @ self.G.T) @ self.C.T + self.D @ self.D.T

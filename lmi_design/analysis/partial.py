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


def cut_loop(loop: Loop, detector: Detector | None, replayed: Subset) -> Path:
    """Return the loop over (x, c) with those sensors cut off: from ξ to minus the residual."""
    loop.require_closed("A replay of only some sensors")
    plant, step = loop.plant, Controller.of(loop, detector)
    A, from_sensor, seen = step.around(plant)
    cut = step.size + np.array(replayed)
    A = A - from_sensor[:, replayed] @ seen[cut]
    seen[cut] = 0
    return Path(A, np.vstack([plant.B, step.from_input]), -step.innovation @ seen)


def shown_states(A: Array, C: Array) -> tuple[Array, Array]:
    """Return maps to and from the states without the lasting modes that never show in Cx."""
    d = state_scales(A, np.zeros((len(A), 1)), C)
    A, C = A * d / d[:, None], C * d
    T, Z, k = scipy.linalg.schur(A, sort=lambda re, im: re * re + im * im > 1 - 1e-4)
    if k:
        seen = (C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-290)) @ Z[:, :k]
        _, sizes, right = np.linalg.svd(seen, full_matrices=False)
        shown = reachable_basis(T[:k, :k].T, right[sizes > 1e-9].T, 1e-9)
        if shown.shape[1] < k:
            kept = np.hstack([Z[:, :k] @ shown, Z[:, k:]])
            return kept.T / d, kept * d[:, None]
    return np.diag(1 / d), np.diag(d)


def replay_path(loop: Loop, replayed: Subset | None) -> Path:
    """Return what lies between ξ and the residual. None stands for all sensors.

    The generator reads only r, so a mode that does not show in r stays hidden whatever it does.
    """
    if replayed is None or len(replayed) == loop.plant.p:
        return loop.path
    A, B, C = cut_loop(loop, None, replayed)
    into, back = shown_states(A, loop.plant.kalman.whitener @ C)
    return Path(into @ A @ back, into @ B, C @ back)


class Attacked(NamedTuple):
    """s⁺ = As + Ge and r̄ = Cs + De, with unit white e, from a state of covariance ``start``."""

    A: Array
    G: Array
    C: Array
    D: Array
    start: Array

    @classmethod
    def of(cls, loop: Loop, detector: Detector, replayed: Subset) -> "Attacked":
        """Feed the live loop from an independent copy, which stands for a long recording."""
        loop.require_closed("A replay of only some sensors")
        normal, white = NoisyLoop.of(loop, detector), loop.plant.kalman.whitener
        size, pick = len(normal.A), np.diag(1.0 * np.isin(np.arange(loop.plant.p), replayed))
        y_state, y_noise = np.hsplit(normal.to_y, [size])
        # The live loop receives y + pick (recorded y − y).
        by_state, by_noise = (np.hstack([-pick @ x, pick @ x]) for x in (y_state, y_noise))
        entry = np.vstack([normal.from_y, 0 * normal.from_y])
        A = np.kron(np.eye(2), normal.A) + entry @ by_state
        G = np.kron(np.eye(2), normal.G) + entry @ by_noise
        C = white @ (np.pad(normal.to_r[:, :size], ((0, 0), (0, size))) + by_state)
        D = white @ (np.hstack([y_noise, 0 * y_noise]) + by_noise)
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

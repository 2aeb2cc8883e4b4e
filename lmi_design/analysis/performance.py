"""The loop in normal operation and under replay, and from those a generator's loss and growth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import (
    AboutRest,
    guarded,
    lyapunov,
    psd_factor,
    reachable_basis,
    spectral_radius,
    state_scales,
)
from .._numerics.values import Array
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.limits import Subset
from ..model.loop import Loop, Path, as_loop
from ..model.plant import Plant

# --------------------------------------------------------------------------------------------------
# The normal loop as one linear system, driven by unit white noise.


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


# --------------------------------------------------------------------------------------------------
# The loop while some sensors are replayed and the others stay live.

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


# --------------------------------------------------------------------------------------------------
# The loss and growth rate of a generator, from its matrices.

_CANCELLED = 1e-7  # a drift that is left at this share of its terms is round-off


def replay_matrix(loop: Loop | Plant, detector: Detector, replayed: Subset | None = None) -> Array:
    """Return Δ for a replay of some sensors, or by default of all. Hidden modes are left out."""
    loop = as_loop(loop)
    Gamma, B, C = replay_path(loop, replayed)
    return np.block([[Gamma, B @ detector.K], [-detector.M @ loop.plant.kalman.E @ C, detector.A]])


def injection_covariance(loop: Loop | Plant, detector: Detector) -> Array:
    """Return the covariance of ξ in normal operation, where the residual is white."""
    loop = as_loop(loop)
    drive = loop.drive(detector)
    return (1 + loop.dither) * detector.K @ lyapunov(detector.A, drive @ drive.T) @ detector.K.T


def injection_rms(loop: Loop | Plant, detector: Detector) -> Array:
    """Return the RMS of ξ on each actuator."""
    return np.sqrt(np.maximum(np.diag(injection_covariance(loop, detector)), 0.0))


def true_loss(loop: Loop | Plant, detector: Detector) -> float:
    """Return 𝔼[ξᵀSξ]: J − J* under LQG, and the injected power under another controller."""
    return max(0.0, float(np.sum(as_loop(loop).S * injection_covariance(loop, detector))))


def plain_cost(loop: Loop) -> float:
    """Return the mean cost per step without a generator."""
    return loop_cost(loop, None) if loop.external else loop.plant.lqg.cost


@guarded("computing the cost of the loop")
def loop_cost(loop: Loop, detector: Detector | None) -> float:
    """Return J from the covariance of the whole loop; ``inf`` if it leaves a drift uncancelled."""
    plant, normal = loop.plant, NoisyLoop.of(loop, detector)
    on_x, on_u = psd_factor(plant.W).T, psd_factor(plant.U).T
    weighted = weighted_signals(plant, normal)
    by_state, by_walks, _ = np.hsplit(weighted, [normal.walks.start, normal.walks.stop])
    # The cost is measured from the x and u that cancel the walks, so the loop must settle there.
    wanted = np.vstack([on_x @ plant.rest[0], on_u @ plant.rest[1]]) - by_walks
    rest = normal.about_rest.rest
    size = np.linalg.norm(np.abs(by_state) @ np.abs(rest) + np.abs(wanted), axis=0)
    if (np.linalg.norm(by_state @ rest - wanted, axis=0) > _CANCELLED * size).any():
        return math.inf
    return float(normal.variances(weighted).sum())


def weighted_signals(plant: Plant, normal: NoisyLoop) -> Array:
    """Return the signals, from the loop's state and noise, whose squares sum to the cost."""
    x = np.eye(plant.n, normal.to_u.shape[1])
    return np.vstack([psd_factor(plant.W).T @ x, psd_factor(plant.U).T @ normal.to_u])

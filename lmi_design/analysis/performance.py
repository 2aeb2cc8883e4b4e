"""The loss and growth rate of a generator, from its matrices."""

import math

import numpy as np

from .._numerics.linalg import guarded, lyapunov, psd_factor
from .._numerics.values import Array
from ..model.detector import Detector
from ..model.loop import Loop, as_loop
from ..model.plant import Plant
from ..model.subsets import Subset
from .noisy_loop import NoisyLoop
from .partial import replay_path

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

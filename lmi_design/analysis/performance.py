"""The loss and growth rate of a detector, from its matrices."""

import numpy as np

from .._numerics.linalg import lyapunov
from .._numerics.values import Array
from ..model.detector import Detector
from ..model.plant import Plant


def replay_matrix(plant: Plant, detector: Detector) -> Array:
    """Return Δ, the state matrix of the whole controller with y as its input."""
    lqg = plant.lqg
    return np.block(
        [[lqg.Gamma, plant.B @ detector.K], [-detector.M @ lqg.E @ plant.C, detector.A]]
    )


def injection_covariance(plant: Plant, detector: Detector) -> Array:
    """Return the covariance of ξ in normal operation, where the innovation is white."""
    drive = detector.M @ plant.R @ plant.lqg.whitener.T  # M̃ E H^½
    return detector.K @ lyapunov(detector.A, drive @ drive.T) @ detector.K.T


def injection_rms(plant: Plant, detector: Detector) -> Array:
    """Return the RMS of ξ on each actuator."""
    return np.sqrt(np.maximum(np.diag(injection_covariance(plant, detector)), 0.0))


def true_loss(plant: Plant, detector: Detector) -> float:
    """Return J − J* = E[ξᵀSξ]."""
    return max(0.0, float(np.sum(plant.lqg.S * injection_covariance(plant, detector))))

"""The loss and growth rate of a detector, from its matrices."""

import math

import numpy as np

from .._numerics.linalg import guarded, lyapunov, psd_factor
from .._numerics.values import Array
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.loop import Loop, as_loop
from ..model.plant import Plant
from ..model.subsets import Subset
from .partial import replay_path


def replay_matrix(loop: Loop | Plant, detector: Detector, replayed: Subset | None = None) -> Array:
    """Return Δ, the state matrix of all that shows in r under a replay of some sensors, or all."""
    loop = as_loop(loop)
    Gamma, B, C = replay_path(loop, replayed)
    return np.block([[Gamma, B @ detector.K], [-detector.M @ loop.plant.kalman.E @ C, detector.A]])


def injection_covariance(loop: Loop | Plant, detector: Detector) -> Array:
    """Return the covariance of ξ in normal operation, where the innovation is white."""
    loop = as_loop(loop)
    drive = loop.drive(detector)
    return (1 + loop.dither) * detector.K @ lyapunov(detector.A, drive @ drive.T) @ detector.K.T


def injection_rms(loop: Loop | Plant, detector: Detector) -> Array:
    """Return the RMS of ξ on each actuator."""
    return np.sqrt(np.maximum(np.diag(injection_covariance(loop, detector)), 0.0))


def true_loss(loop: Loop | Plant, detector: Detector) -> float:
    """Return E[ξᵀSξ]: J − J* under LQG, and the injected power under another controller."""
    return max(0.0, float(np.sum(as_loop(loop).S * injection_covariance(loop, detector))))


def plain_cost(loop: Loop) -> float:
    """Return the mean cost per step without a generator."""
    return loop_cost(loop, None) if loop.external else loop.plant.lqg.cost


@guarded("computing the cost of the loop")
def loop_cost(loop: Loop, detector: Detector | None) -> float:
    """Return J from the covariance of the whole loop; ``inf`` if it leaves a drift uncancelled."""
    plant, step = loop.plant, Controller.of(loop, detector)
    n, walks = plant.n, plant.walks
    A, from_sensor, seen = step.around(plant)
    states = np.eye(len(A), n)
    # Count the loop's state from where the present walks would bring it to rest.
    settled = np.linalg.solve(
        np.eye(len(A)) - A, states @ plant.B @ walks.to_inputs + from_sensor @ walks.to_outputs
    )
    dither = np.pad(step.from_dither, ((n, 0), (0, 0)))
    noise = states @ plant.Q @ states.T + from_sensor @ plant.R @ from_sensor.T
    X = lyapunov(A, noise + dither @ dither.T + settled @ walks.covariance @ settled.T)
    on_x, on_u = psd_factor(plant.W).T, psd_factor(plant.U).T
    direct = on_u @ step.command[:, step.size :]
    costed = np.vstack([on_x @ states.T, on_u @ step.command @ seen])
    wanted = np.vstack([on_x @ plant.rest[0], on_u @ plant.rest[1] - direct @ walks.to_outputs])
    size = np.linalg.norm(np.abs(costed) @ np.abs(settled) + np.abs(wanted), axis=0)
    if (np.linalg.norm(costed @ settled - wanted, axis=0) > 1e-7 * size).any():
        return math.inf
    return float(np.sum((costed @ X) * costed) + np.sum((direct @ plant.R) * direct))

"""What a generator does in quiet operation, where no setpoint, load or offset changes.

A filter's drift must be large enough to follow the steps. In between them the walks stand still,
so figures that count the walks' noise would overstate the error, and understate ξ's share of it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import guarded, lyapunov, psd_factor
from .._numerics.values import Array
from ..model.detector import Detector
from ..model.loop import Loop
from .cutoff import gain, power
from .noisy_loop import NoisyLoop
from .performance import weighted_signals


class QuietOperation(NamedTuple):
    """RMS values in the plant's own units. All but the first need a model of the controller.

    Attributes
    ----------
    injection
        That of ξ, on each actuator.
    error, error_without
        That of each measured output about its steady value, with the generator and without.
    cost, cost_without
        The mean cost per step.
    """

    injection: Array
    error: Array | None = None
    error_without: Array | None = None
    cost: float | None = None
    cost_without: float | None = None


@guarded("computing quiet operation")
def quiet_figures(loop: Loop, detector: Detector, cutoff: float | None) -> QuietOperation:
    """Return the figures, taking a scaled sample as k times the sample plus white noise."""
    k, passed = gain(cutoff, loop.plant.p), power(cutoff, loop.plant.p)
    loop = replace(loop, dither=max(passed * (1 + loop.dither) / k**2 - 1, 0))
    detector = Detector(detector.A, k * detector.M, detector.K)
    injection = _injection(loop, detector)
    if not loop.closed:
        return QuietOperation(injection)
    loops = [NoisyLoop.of(loop, x).with_walks_at_rest() for x in (detector, None)]
    error, error_without = (np.sqrt(x.variances(x.to_y)) for x in loops)
    costs = (float(x.variances(weighted_signals(loop.plant, x)).sum()) for x in loops)
    return QuietOperation(injection, error, error_without, *costs)


def _injection(loop: Loop, detector: Detector) -> Array:
    """The filter's error e, which drives ζ, does not depend on the controller."""
    plant, kalman, q = loop.plant, loop.plant.kalman, detector.order
    from_residual = np.vstack([-kalman.A @ kalman.L, detector.M @ kalman.E])
    n = len(kalman.A)
    A = np.block([[kalman.A, np.zeros((n, q))], [np.zeros((q, n)), detector.A]])
    A[:, :n] += from_residual @ kalman.C
    noise = from_residual @ psd_factor(plant.R)
    covariance, drive = noise @ noise.T, loop.drive(detector)
    covariance[: plant.n, : plant.n] += plant.Q
    covariance[n:, n:] += loop.dither * drive @ drive.T
    X = lyapunov(A, covariance)[n:, n:]
    return np.sqrt(np.maximum(np.diag(detector.K @ X @ detector.K.T), 0))

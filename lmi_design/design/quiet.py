"""What a generator does in quiet operation, where no setpoint, load or offset changes.

The modelled drift must be large enough to follow such changes. Between them the walks stand still,
so figures that count the walks' noise would overstate the error, and understate ξ's share of it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import guarded, lyapunov, psd_factor
from .._numerics.values import Array
from ..analysis.performance import NoisyLoop, weighted_signals
from ..detection.gate import Gate
from ..model.detector import Detector
from ..model.loop import Loop


class QuietOperation(NamedTuple):
    """These figures describe quiet operation, in which no setpoint, load or offset changes.

    RMS values are in the plant's own units. With an external controller that has no model, the
    costs are None, and so are the errors until a calibration has measured them.

    Attributes
    ----------
    injection
        The RMS of ξ on each actuator.
    error
        The RMS of each measured output about its steady value, with the generator running.
    error_without
        The RMS of each measured output about its steady value, without the generator.
    cost
        The mean cost per step, with the generator running.
    cost_without
        The mean cost per step, without the generator.
    """

    injection: Array
    error: Array | None = None
    error_without: Array | None = None
    cost: float | None = None
    cost_without: float | None = None


@guarded("computing quiet operation")
def quiet_figures(loop: Loop, detector: Detector, gate: Gate) -> QuietOperation:
    """Return the figures, taking a scaled sample as κ times the sample plus white noise."""
    kappa, passed = gate.gain(loop.plant.p), gate.power(loop.plant.p)
    loop = replace(loop, dither=max(passed * (1 + loop.dither) / kappa**2 - 1, 0))
    detector = Detector(detector.A, kappa * detector.M, detector.K)
    injection = _injection(loop, detector)
    if not loop.closed:
        return QuietOperation(injection)
    loops = [NoisyLoop.of(loop, x).with_walks_at_rest() for x in (detector, None)]
    error, error_without = (np.sqrt(x.variances(x.to_y)) for x in loops)
    costs = (float(x.variances(weighted_signals(loop.plant, x)).sum()) for x in loops)
    return QuietOperation(injection, error, error_without, *costs)


def _injection(loop: Loop, detector: Detector) -> Array:
    """Return the RMS of ξ while the walks stand still.

    The filter's error drives ζ and does not depend on the controller, so no model of that is
    needed.
    """
    plant, kalman, q = loop.plant, loop.plant.kalman, detector.order
    from_residual = np.vstack([-kalman.gain, detector.M @ kalman.E])
    n = len(kalman.A)
    A = np.block([[kalman.A, np.zeros((n, q))], [np.zeros((q, n)), detector.A]])
    A[:, :n] += from_residual @ kalman.C
    noise = from_residual @ psd_factor(plant.R)
    covariance, drive = noise @ noise.T, loop.drive(detector)
    covariance[: plant.n, : plant.n] += plant.Q
    covariance[n:, n:] += loop.dither * drive @ drive.T
    X = lyapunov(A, covariance)[n:, n:]
    return np.sqrt(np.maximum(np.diag(detector.K @ X @ detector.K.T), 0))

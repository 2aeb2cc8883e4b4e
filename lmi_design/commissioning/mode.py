"""Choose the frequency of the growing mode: where the model is trusted, and the log is quiet."""

import math

import numpy as np
import scipy.signal

from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..analysis.cutoff import Gate
from ..analysis.rule import Rule
from ..analysis.warm_up import settling_steps
from ..logs.filtered import Filtered
from ..logs.recording import Recording
from ..logs.rule_choice import LEAST_THRESHOLD, OVER_PEAK
from ..model.limits import Limits
from .site import Site

# The lowest frequency, in multiples of ln δ. The mode then turns more than once before a detection,
# which it must do under an input limit.
_SLOWEST = 2
_FASTEST = 2.8  # rad per step; nearer to π the mode's two poles merge
_MAX_ROWS = 200_000  # only the beginning of a longer log is examined
_MAX_WARM_UP = 125  # rows at its start in which the Kalman filter may settle


def usable_angles(site: Site, rate: float, limits: Limits) -> Array:
    """Mark the angles that suit a growth with ln δ = ``rate``, and lie in the user's band."""
    low, high = np.multiply(limits.band or (0, math.inf), site.signals.dt)
    return (site.angles >= max(low, _SLOWEST * rate)) & (site.angles <= min(high, _FASTEST))


def trusted_angles(site: Site, rate: float, limits: Limits) -> Array:
    """Return the usable angles around which the model is trusted over the mode's bandwidth."""
    near = np.abs(site.angles[:, None] - site.angles) <= rate / 2
    return site.angles[usable_angles(site, rate, limits) & ~(near & ~site.trusted).any(axis=1)]


def best_angle(site: Site, angles: Array, rate: float, limits: Limits) -> float:
    """Return the angle with the least product of the loss and the threshold that the log needs.

    The loss is inversely proportional to the square of the largest gain from the weighted inputs to
    the whitened residual. The threshold follows from the peak of a matched filter at that angle.
    """
    plant, signals = site.plant, site.signals
    log = Recording.of(plant, signals.u, signals.y).part(0, _MAX_ROWS)
    filtered = Filtered.of(plant, log, min(settling_steps(plant), _MAX_WARM_UP))
    passed = filtered.passed(Gate(threshold(Rule.alpha, plant.p)))
    inputs = list(limits.usable_actuators(plant.m))
    weights = np.diag(plant.U)[inputs] ** -0.5

    def loss_times_threshold(angle: float) -> float:
        z = np.exp(rate + 1j * angle)
        path = plant.kalman.whitener @ plant.kalman.C @ plant.kalman.response(z)
        directions, gains, _ = np.linalg.svd(path[:, inputs] * weights)
        state = scipy.signal.lfilter([1], [1, -1 / z.conjugate()], passed @ directions[:, 0].conj())
        peak = 2 * (1 - abs(z) ** -2) * np.abs(state).max() ** 2  # h has two degrees of freedom
        return float(max(LEAST_THRESHOLD, OVER_PEAK * peak) / (gains[0] ** 2 + 1e-290))

    return float(min(angles, key=loss_times_threshold))

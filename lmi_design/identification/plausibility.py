"""Notice a model that is the controller's inverse, although its standard error is small.

The standard error assumes that the log holds the y that the controller read. If y was rounded,
averaged or shifted afterwards, the difference looks like a probe. So does feedforward from a load
that is not logged. The fit then tends towards minus the controller's inverse. Three signs show it:

1. The model has no steady gain, although u has most of its power at low frequencies.
2. u departs from the controller's law only by a faint, steady scatter.
3. The model forms positive feedback with the controller.
"""

import numpy as np

from .._numerics.linalg import spectral_radius
from .._numerics.values import Array
from .changes import Changes
from .estimate import Estimate
from .excitation import external_innovations, external_share
from .realisation import Realisation

# The model has no steady gain if its gain rises by this factor from the lowest frequency.
# Inverses showed 8 and more, and plants about 1.
_GAIN_RISE = 5
_GAIN_QUANTILE = 0.7  # of the gains over frequency, so that a narrow resonance does not count
_BLOCKS = (10, 100)  # rows over which u is averaged, to compare its power at two time scales
_WANDER = 3  # u wanders if its power at the longer scale is this many times that at the shorter
_MOSTLY_FEEDBACK = 0.8  # with a lower external share, the log shows the controller well
# The feedback is positive if the mean logarithm of the return difference is below this.
# Inverses showed −0.16 and less, and plants above 0.
_POSITIVE_FEEDBACK = -0.1
_EXACT = 1e-3  # a lower external share counts as none
_FAINT = 0.15  # a lower external share is too little to rely on
_MOST_KURTOSIS = 4  # of a steady scatter; Gaussian noise has 3, and jumps have more
_LAGS, _ROWS = 20, 30_000  # the most lags and rows of the regression for the controller


def inverted_inputs(found: Estimate) -> list[int]:
    """Return the inputs for which the model behaves as the controller's inverse would."""
    log = found.regression.log
    if log.step_test or len(log.values) < 3 * _BLOCKS[1]:
        return []
    angles = np.geomspace(max(30 / len(log.values), 1e-3), np.pi, 60)
    response = found.uncertainty.model.response(np.append(found.angles[0], angles))
    gains = np.linalg.norm(response, axis=1)
    # The inverse of integral action has no steady gain. No such controller could run that plant.
    no_steady_gain = np.quantile(gains[1:], _GAIN_QUANTILE, axis=0) > _GAIN_RISE * gains[0]
    suspect = no_steady_gain & _wanders(log)
    # Setpoint steps and probes come as jumps. A faint, steady scatter is an error of the logging.
    if (external := external_innovations(log)) is not None:
        variances = external.var(axis=0)
        steady = np.mean(external**4, axis=0) < _MOST_KURTOSIS * variances**2
        suspect |= steady & (variances > _EXACT**2) & (variances < _FAINT**2)
    # With its own inverse, a controller forms positive feedback.
    closed = external_share(log) < _MOSTLY_FEEDBACK
    A = Realisation.of(found.fit.structure, found.fit.coefficients, log.scales).A
    if closed.any() and len(A) and spectral_radius(A) < 1:
        return_difference = np.linalg.det(
            np.eye(log.outputs) + response[1:] @ _controller(log, angles)
        )
        if np.log(np.abs(return_difference) + 1e-290).mean() < _POSITIVE_FEEDBACK:
            suspect |= closed
    return np.flatnonzero(suspect).tolist()


def _wanders(log: Changes) -> Array:
    """Mark the inputs whose power is mostly at low frequencies, as under integral action."""
    u = log.values[:, log.outputs :].cumsum(axis=0)
    short, long = (
        n * u[: len(u) // n * n].reshape(-1, n, log.inputs).mean(axis=1).var(axis=0)
        for n in _BLOCKS
    )
    return np.asarray(long > _WANDER * short)


def _controller(log: Changes, angles: Array) -> Array:
    """Return the response from y to −u at each angle, by regressing u on its past and on y."""
    p, channels = log.outputs, len(log.scales)
    lags = max(1, min(_LAGS, len(log.values) // (20 * channels)))
    now, past = log.earlier(lags, _ROWS)
    fit = np.linalg.lstsq(np.hstack([now[:, :p], past]), now[:, p:], rcond=1e-9)[0]
    delays = np.exp(-1j * np.outer(angles, np.arange(1, lags + 1)))
    filters = np.einsum("al,lci->aic", delays, fit[p:].reshape(lags, channels, log.inputs))
    return -np.linalg.pinv(np.eye(log.inputs) - filters[:, :, p:]) @ (filters[:, :, :p] + fit[:p].T)

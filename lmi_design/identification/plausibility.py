"""Notice a model that is the controller's inverse, although its standard error is small.

The standard error takes the log at its word. But if y was rounded, averaged or shifted after the
controller read it, the difference looks like a probe. So does feedforward from a load that is not
logged. The fit is then a share of −1/K, for the controller K, and that shows in three ways.
"""

import numpy as np

from .._numerics.linalg import spectral_radius
from .._numerics.values import Array
from .changes import Changes
from .estimate import Estimate
from .excitation import own_motion, own_surprises
from .realisation import Realisation

_RISE = 5  # of the gain, from the lowest frequency; inverses showed 8 and more, and plants about 1
_BROAD = 0.7  # the quantile of the gains that counts, so that a narrow resonance does not
_WANDER, _BLOCKS = 3, (10, 100)  # u's power over the longer blocks of rows, against the shorter
_MOSTLY_FEEDBACK = 0.8  # with less own motion than this, the log shows the controller well
_AMPLIFIES = -0.1  # the mean of log |1 + GK|; inverses showed −0.16 and less, and plants above 0
_EXACT, _FAINT = 1e-3, 0.15  # own motion that is none at all, and that is too little to rely on
_MOST_KURTOSIS = 4  # Gaussian noise has 3
_LAGS, _ROWS = 20, 30_000  # of the controller's fit


def inverted_inputs(found: Estimate) -> list[int]:
    """Return the inputs for which the model behaves as the controller's inverse would."""
    log = found.regression.log
    if log.step_test or len(log.values) < 3 * _BLOCKS[1]:
        return []
    angles = np.geomspace(max(30 / len(log.values), 1e-3), np.pi, 60)
    G = found.uncertainty.model.response(np.append(found.angles[0], angles))
    gains = np.linalg.norm(G, axis=1)
    # The inverse of integral action has no steady gain. No such controller could run that plant.
    no_steady_gain = np.quantile(gains[1:], _BROAD, axis=0) > _RISE * gains[0]
    suspect = no_steady_gain & _wanders(log)
    # Setpoint steps and probes come as jumps. A faint, steady scatter is an error of the logging.
    if (own := own_surprises(log)) is not None:
        variances = own.var(axis=0)
        steady = np.mean(own**4, axis=0) < _MOST_KURTOSIS * variances**2
        suspect |= steady & (variances > _EXACT**2) & (variances < _FAINT**2)
    # With its own inverse, a controller forms positive feedback.
    closed = own_motion(log) < _MOSTLY_FEEDBACK
    A = Realisation.of(found.fit.structure, found.fit.coefficients, log.scales).A
    if closed.any() and len(A) and spectral_radius(A) < 1:
        difference = np.linalg.det(np.eye(log.outputs) + G[1:] @ _controller(log, angles))
        if np.log(np.abs(difference) + 1e-290).mean() < _AMPLIFIES:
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
    """Return K at each angle, from a regression of u on its own past and on y, with u = −Ky."""
    p, channels = log.outputs, len(log.scales)
    lags = max(1, min(_LAGS, len(log.values) // (20 * channels)))
    now, past = log.earlier(lags, _ROWS)
    fit = np.linalg.lstsq(np.hstack([now[:, :p], past]), now[:, p:], rcond=1e-9)[0]
    delays = np.exp(-1j * np.outer(angles, np.arange(1, lags + 1)))
    filters = np.einsum("al,lci->aic", delays, fit[p:].reshape(lags, channels, log.inputs))
    return -np.linalg.pinv(np.eye(log.inputs) - filters[:, :, p:]) @ (filters[:, :, :p] + fit[:p].T)

"""The likelihood of a log under given noise covariances, and its gradient."""

import numpy as np

from .._numerics.linalg import power_series, symmetric
from .._numerics.recursion import Recursion, run_switched, stretches
from .._numerics.values import Array
from ..model.kalman import Kalman
from .recording import Recording, Residuals


def counted_steps(missing: Array) -> Array:
    """Weigh each step by 1, or by 0 in a gap and just after it, where the error is not steady."""
    weights = (~missing).astype(float)
    for part, gap in stretches(missing):
        if gap and part.start:
            weights[part.stop : part.stop + min(part.stop - part.start, 20)] = 0
    return weights


def fitted_residual(residuals: Residuals, log: Recording, weights: Array) -> Array:
    """Return r̄ from the start that suits the log best."""
    opening = int(log.missing.argmin()) + residuals.settling(15)
    return residuals.whitened(log, residuals.best_start(log.first(opening), weights[:opening])[0])


def misfit(kalman: Kalman, log: Recording, weights: Array) -> tuple[float, Array, Array]:
    """Return minus the log-likelihood per step, and its gradients in the filter's Q and in R.

    The adjoint of the filter gives the gradient in its gain, and that of the Riccati equation takes
    it on to the covariances. docs/logs.md derives both.
    """
    residuals, white, count = Residuals(kalman), kalman.whitener, weights.sum()
    F, K, C, n = residuals.F, residuals.gain, kalman.C, len(kalman.A)
    whitened = fitted_residual(residuals, log, weights)
    counted = whitened * weights[:, None]
    spread = counted.T @ counted / count
    value = np.trace(spread) / 2 - np.log(np.diag(white)).sum()

    backwards = [
        Recursion(x.T, -residuals.seen.T, np.eye(n), np.zeros(C.T.shape)) for x in (F, kalman.A)
    ]
    adjoint = run_switched(
        (backwards[0], backwards[1]), log.missing[::-1], np.zeros(n), counted[::-1]
    )
    by_gain = adjoint[::-1].T @ whitened @ white / count  # times H⁻¹
    by_H = white.T @ (np.eye(len(C)) - spread) @ white / 2
    by_Q = power_series(F.T, symmetric(F.T @ by_gain @ C) + C.T @ by_H @ C)
    return float(value), by_Q, K.T @ by_Q @ K + by_H - symmetric(K.T @ by_gain)

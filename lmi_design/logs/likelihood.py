"""The likelihood of a log under given noise covariances, and its gradient."""

import itertools

import numpy as np

from .._numerics.linalg import inverse_root, power_series, symmetric
from .._numerics.recursion import Recursion, run_switched, stretches
from .._numerics.values import Array
from ..model.kalman import Kalman
from .recording import Recording, Residuals

_MAX_ROWS_AFTER_GAP = 20  # as many rows as a gap had are ignored after it, up to this number
_START_TIME_CONSTANTS = 15  # of the filter; later rows do not depend on its first estimate


def counted_steps(missing: Array) -> Array:
    """Weigh each step by 1, or by 0 in a gap and just after it, where the error is not steady."""
    weights = (~missing).astype(float)
    for part, gap in stretches(missing):
        if gap and part.start:
            weights[part.stop : part.stop + min(part.stop - part.start, _MAX_ROWS_AFTER_GAP)] = 0
    return weights


def fitted_residual(residuals: Residuals, log: Recording, weights: Array) -> Array:
    """Return r̄, with the filter's estimate fitted at the log's beginning and at each join."""
    pieces, settling = [], residuals.settling(_START_TIME_CONSTANTS)
    for first, stop in itertools.pairwise([0, *log.joins, len(weights)]):
        piece = log.part(first, stop)
        opening = int(piece.missing.argmin()) + settling
        start = residuals.best_start(piece.part(0, opening), weights[first:stop][:opening])[0]
        pieces.append(residuals.whitened(piece, start))
    return np.concatenate(pieces)


def adjoint(residuals: Residuals, missing: Array, counted: Array) -> Array:
    """Return the gradient of ½ ∑ ‖r̄‖² with respect to the estimate that follows each step.

    The gradient is zero just before a fitted start, so the recursion may run across the joins.
    """
    n, p = len(residuals.F), len(residuals.seen)
    received, coasting = (
        Recursion(x.T, -residuals.seen.T, np.eye(n), np.zeros((n, p)))
        for x in (residuals.F, residuals.kalman.A)
    )
    return run_switched((received, coasting), missing[::-1], np.zeros(n), counted[::-1])[::-1]


def misfit(kalman: Kalman, log: Recording, weights: Array) -> tuple[float, Array, Array]:
    """Return the negative log-likelihood per step, and its gradients ∇_Q and ∇_R.

    The adjoint of the filter gives the gradient ∇_AL with respect to its gain AL. The adjoint of
    the Riccati equation carries that on to the covariances. docs/logs.md derives both.
    """
    residuals, whitener, count = Residuals(kalman), kalman.whitener, weights.sum()
    A_minus_ALC, AL, C = residuals.F, residuals.gain, kalman.C
    whitened = fitted_residual(residuals, log, weights)
    counted = whitened * weights[:, None]
    covariance = counted.T @ counted / count
    value = np.trace(covariance) / 2 - np.log(np.diag(whitener)).sum()

    # ∇_AL sums the adjoint times rᵀH⁻¹, and rᵀH⁻¹ is r̄ᵀ times the whitener.
    grad_AL = adjoint(residuals, log.missing, counted).T @ whitened @ whitener / count
    grad_H = whitener.T @ (np.eye(len(C)) - covariance) @ whitener / 2
    grad_Q = power_series(A_minus_ALC.T, symmetric(A_minus_ALC.T @ grad_AL @ C) + C.T @ grad_H @ C)
    return float(value), grad_Q, AL.T @ grad_Q @ AL + grad_H - symmetric(AL.T @ grad_AL)


def step_statistic(residuals: Residuals, missing: Array, whitened: Array, walks: int) -> Array:
    """Return, for each step, a test statistic for a jump of the drift just after it.

    The drift is the filter's last ``walks`` states. Without a jump the statistic is chi-square,
    with one degree of freedom for each of them.
    """
    gradients = adjoint(residuals, missing, whitened)[:, -walks:]
    covariance = power_series(residuals.F.T, residuals.seen.T @ residuals.seen)[-walks:, -walks:]
    return np.sum((gradients @ inverse_root(covariance).T) ** 2, axis=1)

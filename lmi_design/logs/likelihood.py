"""The likelihood of a log under given noise covariances, and its gradient."""

import itertools

import numpy as np

from .._numerics.linalg import inverse_root, power_series, symmetric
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
    """Return r̄ from the starts that suit the log best, at its beginning and at each join."""
    pieces, settling = [], residuals.settling(15)
    for first, stop in itertools.pairwise([0, *log.joins, len(weights)]):
        piece = log.part(first, stop)
        opening = int(piece.missing.argmin()) + settling
        start = residuals.best_start(piece.part(0, opening), weights[first:stop][:opening])[0]
        pieces.append(residuals.whitened(piece, start))
    return np.concatenate(pieces)


def adjoint(residuals: Residuals, missing: Array, counted: Array) -> Array:
    """Return the slope of Σ |r̄|² / 2 in the estimate that follows each step.

    It is zero just before a fitted start, so it may run on across the joins.
    """
    n, p = len(residuals.F), len(residuals.seen)
    received, coasting = (
        Recursion(x.T, -residuals.seen.T, np.eye(n), np.zeros((n, p)))
        for x in (residuals.F, residuals.kalman.A)
    )
    return run_switched((received, coasting), missing[::-1], np.zeros(n), counted[::-1])[::-1]


def misfit(kalman: Kalman, log: Recording, weights: Array) -> tuple[float, Array, Array]:
    """Return minus the log-likelihood per step, and its gradients in the filter's Q and in R.

    The adjoint of the filter gives the gradient in its gain, and that of the Riccati equation takes
    it on to the covariances. docs/logs.md derives both.
    """
    residuals, white, count = Residuals(kalman), kalman.whitener, weights.sum()
    F, K, C = residuals.F, residuals.gain, kalman.C
    whitened = fitted_residual(residuals, log, weights)
    counted = whitened * weights[:, None]
    spread = counted.T @ counted / count
    value = np.trace(spread) / 2 - np.log(np.diag(white)).sum()

    by_gain = adjoint(residuals, log.missing, counted).T @ whitened @ white / count  # times H⁻¹
    by_H = white.T @ (np.eye(len(C)) - spread) @ white / 2
    by_Q = power_series(F.T, symmetric(F.T @ by_gain @ C) + C.T @ by_H @ C)
    return float(value), by_Q, K.T @ by_Q @ K + by_H - symmetric(K.T @ by_gain)


def step_statistic(residuals: Residuals, missing: Array, whitened: Array, walks: int) -> Array:
    """Return the evidence that the walks, which are the last states, jumped after each step.

    Under the model it is chi-square, with one degree of freedom per walk.
    """
    slopes = adjoint(residuals, missing, whitened)[:, -walks:]
    covariance = power_series(residuals.F.T, residuals.seen.T @ residuals.seen)[-walks:, -walks:]
    return np.sum((slopes @ inverse_root(covariance).T) ** 2, axis=1)

"""Fit a step test by output error: the model alone must reproduce the output.

A few slow steps are also well explained as smooth disturbances, so a free noise model may leave the
plant little to do. Here the fit makes the error of the simulated output least. Without feedback,
that does not bias the model.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.signal

from .._numerics.linalg import spectral_radius
from .._numerics.recursion import Recursion
from .._numerics.values import Array
from .changes import Changes
from .fit import Fit, Fitter
from .realisation import Realisation
from .regression import FLOOR, Regression
from .structure import Structure

LONGEST = 10_000  # rows that are used
_MOST_GROWTH = 20  # an unstable model is not simulated over more of its time constants
_TIME_SHARES = (0.003, 0.02, 0.1, 0.3)  # starting time constants, as shares of the log's length


class StepFitter(Fitter):
    """Fit one output by its simulation error, on the log's rows and not on a triangular factor.

    In its fits, ``noise`` is the polynomial 𝒜(z)(1 − z⁻¹), which is the inverse of 𝒟, and ``span``
    holds the changes of the simulation error.
    """

    def __init__(self, regression: Regression, output: int) -> None:
        log, self.kept = regression.log, ~regression.log.filled[:LONGEST]
        self.changes = log.values[:LONGEST, [output, *range(log.outputs, len(log.scales))]]
        self.basis, self.count, self.outputs = regression.basis, int(self.kept.sum()), 1
        self.inputs = log.inputs

    def _lagged(self, signals: Array, channels: Array, lags: Array) -> Array:
        """Return a row for each pair of a channel and a lag."""
        rows = np.zeros((len(lags), len(signals)))
        for row, channel, lag in zip(rows, channels, lags, strict=True):
            row[lag:] = signals[: len(signals) - lag, channel]
        return rows

    def _error(self, structure: Structure, coefficients: Array) -> tuple[Array, Array | None]:
        """Return 𝒜, and the changes of the simulation error (None for an unstable model)."""
        _, channels, lags = structure.terms
        denominator = np.eye(1, structure.order + 1)[0]
        denominator[lags[channels == 0]] = coefficients[channels == 0]
        if np.abs(np.roots(denominator)).max(initial=0) > 1 + 1 / self.count:
            return denominator, None
        equation = self.changes[:, 0] + coefficients @ self._lagged(self.changes, channels, lags)
        return denominator, scipy.signal.lfilter([1], denominator, equation)

    def at(self, structure: Structure, coefficients: Array) -> Fit:
        denominator, error_changes = self._error(structure, coefficients)
        if error_changes is None:
            return Fit(
                structure, coefficients, denominator, np.eye(1), math.inf, np.zeros(0), np.zeros(0)
            )
        errors = error_changes.cumsum()[self.kept, None]
        variance = np.mean(errors**2) + FLOOR**2
        noise, whitener = np.convolve(denominator, [1, -1]), np.eye(1) / math.sqrt(variance)
        misfit = self.count * math.log(variance)
        return Fit(structure, coefficients, noise, whitener, misfit, errors, error_changes)

    def jacobian(self, fit: Fit) -> Array:
        modelled = self.changes.copy()
        modelled[:, 0] -= fit.span  # which here holds the changes of the error
        filtered = scipy.signal.lfilter([fit.whitener.item()], fit.noise, modelled, axis=0)
        return self._lagged(filtered, *fit.structure.terms[1:])[:, self.kept].T

    def _effects(self, terms: Array, weights: Array) -> Array:
        filtered = scipy.signal.lfilter([1], weights, self.changes, axis=0)
        return self._lagged(filtered, *terms[1:])[:, self.kept, None]

    def weights(self, fit: Fit) -> Array:
        return fit.noise

    def guesses(self, structure: Structure) -> Iterator[Array]:
        for share in _TIME_SHARES:
            times = share * self.count / 3.0 ** np.arange(structure.order)
            yield np.poly([1, *np.exp(-1 / times)])


def simulation_error(log: Changes, fit: Fit) -> float:
    """Return the largest share of an output's spread that the inputs alone do not reproduce."""
    model = Realisation.of(fit.structure, fit.coefficients, np.ones(len(log.scales)))
    y, u = np.hsplit(log.values[:LONGEST].cumsum(axis=0), [log.outputs])
    if not len(model.A) or spectral_radius(model.A) > 1 + _MOST_GROWTH / len(y):
        return math.inf
    delayed_u = np.column_stack(
        [np.pad(x, (d, 0))[: len(x)] for x, d in zip(u.T, model.delays, strict=True)]
    )
    system = Recursion(model.A, model.B, model.C, np.zeros((log.outputs, log.inputs)))
    errors = y - system.run(np.zeros(len(model.A)), delayed_u)[0]
    return float(np.max(errors.std(axis=0) / y.std(axis=0)))

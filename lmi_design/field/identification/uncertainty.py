"""How well a log determines the frequency response.

A predictor's whitened error is T_y y + T_u u, so its model is G = −T_y⁻¹ T_u. Under a change of its
coefficients, the error gains (dT_y G + dT_u) u. For each input, that is compared with T_u u. With
one output this is the relative error of G, and with several it weighs them by their noise.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.values import Array
from .fit import Fit, Fitter, solve
from .regression import Basis, Regression

_BLOCK = 64  # consecutive rows whose errors may be correlated, as after a load step
_LEAST_ANGLE = 1e-9  # used in place of zero, where an integrator's response is infinite


class Predictor(NamedTuple):
    """A predictor's ``coefficients`` on the basis, with a column for each whitened error.

    Each of the ``spreads`` is a square root of their covariance: a set of independent changes of
    the coefficients, each one standard deviation large. The spreads are different estimates of the
    same uncertainty, and the largest counts. ``coefficient_spread`` is the first spread, expressed
    in the coefficients of 𝒜 and ℬ.
    """

    basis: Basis
    coefficients: Array
    spreads: tuple[Array, ...]
    coefficient_spread: Array

    def _filters(self, coefficients: Array, angles: Array) -> Array:
        """Return (T_y, T_u) at each angle."""
        basis, p = self.basis, self.coefficients.shape[1]
        split = coefficients.reshape(*coefficients.shape[:-2], basis.channels, basis.width, p)
        return (
            (basis.response(np.maximum(angles, _LEAST_ANGLE)) @ split)
            .swapaxes(-3, -2)
            .swapaxes(-2, -1)
        )

    def stacked(self, angles: Array) -> Array:
        """Return G stacked on the identity at each angle: the response of (y, u) to each input."""
        p, filters = self.coefficients.shape[1], self._filters(self.coefficients, angles)
        response = -np.linalg.solve(filters[..., :p], filters[..., p:])
        identity = np.eye(response.shape[2]) + np.zeros((len(angles), 1, 1))
        return np.concatenate([response, identity], axis=1)

    def response(self, angles: Array) -> Array:
        """Return G at each angle, in the scales of the log's changes."""
        return self.stacked(angles)[:, : self.coefficients.shape[1]]

    def _relative(self, errors: Array, angles: Array) -> Array:
        signal = self._filters(self.coefficients, angles)[..., self.coefficients.shape[1] :]
        return errors / (np.sum(np.abs(signal) ** 2, axis=1) + 1e-200)

    def variance(self, angles: Array) -> Array:
        """Return the squared relative error, with a row for each angle and a column per input."""
        stacked = self.stacked(angles)
        errors = [
            sum(np.sum(np.abs(self._filters(x, angles) @ stacked) ** 2, axis=1) for x in spread)
            for spread in self.spreads
        ]
        return self._relative(np.max(errors, axis=0), angles)

    def entry_variance(self, angles: Array) -> Array:
        """Return the variance of each entry of G."""
        p, stacked = self.coefficients.shape[1], self.stacked(angles)
        inverse = np.linalg.inv(self._filters(self.coefficients, angles)[..., :p])
        variances = [
            sum(np.abs(inverse @ self._filters(x, angles) @ stacked) ** 2 for x in spread)
            for spread in self.spreads
        ]
        return np.array(variances).max(axis=0)

    def distance(self, stacked: Array, angles: Array) -> Array:
        """Return the squared relative difference from another model's ``stacked``."""
        errors = np.abs(self._filters(self.coefficients, angles) @ stacked) ** 2
        return self._relative(errors.sum(axis=1), angles)


def of_fits(fitter: Fitter, fits: list[Fit], regression: Regression) -> list[Predictor]:
    """Return the predictors of some fits, with two spreads each.

    The first is the usual covariance, the inverse of the Jacobian's Gram matrix, which takes the
    errors as white. The second is the sandwich estimator over blocks of rows, which holds for
    errors that come in bursts.
    """
    parts = [_linearised(fitter, fit) for fit in fits]
    scatters = [np.zeros((len(slopes),) * 2) for _, slopes, _ in parts]
    for times, signals in regression.rows():
        edges = np.flatnonzero(np.diff(times // _BLOCK, prepend=-1))
        for (predictor, slopes, _), scatter in zip(parts, scatters, strict=True):
            gradients = np.sum((signals @ slopes) * (signals @ predictor), axis=2)
            gradients = np.add.reduceat(gradients, edges, axis=1) if len(times) else gradients
            scatter += gradients @ gradients.T
    found = []
    for (predictor, slopes, root), scatter in zip(parts, scatters, strict=True):
        sizes, directions = np.linalg.eigh(scatter)
        bursty = np.tensordot((directions * np.sqrt(np.abs(sizes))).T, slopes, 1)
        found.append(Predictor(fitter.basis, predictor, (slopes, bursty), root))
    return found


def _linearised(fitter: Fitter, fit: Fit) -> tuple[Array, Array, Array]:
    """Linearise the whitened errors in the k coefficients of 𝒜 and ℬ.

    Return three arrays:

    - the predictor on the basis (size × p);
    - its change along each of k directions that are one standard deviation long (k × size × p);
    - those directions, which are the rows of a square root of the coefficients' covariance.
    """
    basis, p = fitter.basis, fitter.outputs

    def filters(equation: int, channel: int, lag: int) -> Array:
        """Return a term through each noise filter, with a column for each."""
        found = np.zeros((basis.channels, basis.width, len(fit.noise)))
        found[channel] = basis.shifted[lag].T
        return found.reshape(basis.size, -1)

    weights = (fit.noise @ fit.whitener).swapaxes(0, 1)
    equations = [filters(i, i, 0) for i in range(p)]
    slopes = np.zeros((len(fit.coefficients), basis.size, p))
    for slope, value, term in zip(slopes, fit.coefficients, fit.structure.terms.T, strict=True):
        equations[term[0]] += value * filters(*term)
        slope[:] = filters(*term) @ weights[term[0]]
    predictor = np.sum([x @ w for x, w in zip(equations, weights, strict=True)], axis=0)
    free = np.hstack([x[:, 1:] for x in equations])  # the noise model follows each change
    effects = (fitter.factor @ slopes).swapaxes(0, 1).reshape(len(fitter.factor), -1)
    followed = free @ solve(fitter.factor @ free, effects)
    slopes -= followed.reshape(basis.size, -1, p).swapaxes(0, 1)
    root = _inverse_root((fitter.factor @ slopes).reshape(len(slopes), -1).T)
    return predictor, np.tensordot(root, slopes, 1), root


def _inverse_root(columns: Array) -> Array:
    """Return the rows that combine the columns into orthonormal ones."""
    sizes = np.linalg.norm(columns, axis=0)
    sizes = np.maximum(sizes, 1e-12 * sizes.max() + 1e-100)
    padded = np.vstack([columns / sizes, 1e-13 * np.eye(len(sizes))])
    _, values, directions = np.linalg.svd(padded, full_matrices=False)
    return directions / values[:, None] / sizes


def unstructured(fitter: Fitter, fit: Fit, model: Predictor) -> Predictor:
    """Return a fit's predictor with the spread that it would have if all its lags were free.

    Under feedback, a structure and a noise model can seem to pin down a plant that the data do not.
    This spread depends on neither.
    """
    basis, p, (_, channels, lags) = fitter.basis, fitter.outputs, fit.structure.terms
    last = [lags[channels == j].max(initial=1) + basis.noise_lags for j in range(basis.channels)]
    last[:p] = [max(last[:p])] * p
    free = [i for j, x in enumerate(last) for i in basis.columns(j, range(1, x + 1))]
    rows = np.zeros((len(free), basis.size))
    rows[:, free] = _inverse_root(fitter.factor[:, free])
    # The errors of the outputs are independent, and alike, so one stands for all.
    spread = np.sqrt(p) * rows[:, :, None] * np.eye(p)[0]
    return model._replace(spreads=(spread,))


class Uncertainty(NamedTuple):
    """The predictors from which a model's error is estimated.

    ``richer`` is a fit with more states, which shows the bias of ``model``. ``free`` is the model
    with the spread that it has when all lags are free. It is None for a step test.
    """

    model: Predictor
    richer: Predictor
    free: Predictor | None

    @staticmethod
    def _combined(own: Array, richer: Array, squared_difference: Array) -> Array:
        """Return the standard error from both models' variances and their squared difference.

        A model that is too small has a bias as well. It is taken as the difference from the richer
        model, or as the difference that the richer model's own spread could hide.
        """
        return np.sqrt(own + np.maximum(squared_difference, richer - own))

    def error(self, angles: Array) -> Array:
        """Return the relative standard error for each angle and input."""
        squared_difference = self.model.distance(self.richer.stacked(angles), angles)
        return self._combined(
            self.model.variance(angles), self.richer.variance(angles), squared_difference
        )

    def response(self, angles: Array, scales: Array) -> tuple[Array, Array]:
        """Return G in the log's units, and the standard error of each entry."""
        p, models = self.model.coefficients.shape[1], (self.model, self.richer)
        own, other = (x.response(angles) for x in models)
        variance, richer = (x.entry_variance(angles) for x in models)
        units = scales[:p, None] / scales[p:]
        return own * units, self._combined(variance, richer, np.abs(own - other) ** 2) * units

    def cautious_error(self, angles: Array) -> Array:
        """Return the relative standard error with all lags free. A step test gives ``error``."""
        return self.error(angles) if self.free is None else np.sqrt(self.free.variance(angles))

"""Fit one model structure by the prediction-error method.

The model is 𝒟(z) (𝒜(z) y − ℬ(z) u) = e, where y and u stand for their changes from step to step,
and e is white. 𝒟 whitens the noise. It is free within the basis, which keeps the fit unbiased under
feedback. For given 𝒜 and ℬ it follows by least squares, so only those two need Gauss–Newton steps.
This is variable projection.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.values import Array
from .basis import Basis
from .regression import FLOOR
from .structure import Entry, Structure

_MAX_ITERATIONS = 40  # Gauss–Newton steps of one fit
_MIN_IMPROVEMENT = 0.02  # a smaller gain in the misfit is a move of about 0.1 standard errors
_GIVE_UP_FACTOR = 4  # a fit ends if this many times a step's predicted gain would miss its goal
_LOW_PASSES = 4  # low-pass noise models that are tried as starts, each slower than the last
_MAX_LOW_PASS_ORDER = 4
_STEP_SIZES = (1, 0.4, 0.1, 0.02)  # the shares of a step that the line search tries


class Fit(NamedTuple):
    """The fitted coefficients of one structure, with their noise model.

    ``misfit`` is minus twice the log-likelihood. ``noise[k, j, o]`` is the weight of noise filter k
    of equation j in the prediction error of output o. ``errors`` are those prediction errors, and
    ``whitener`` gives them unit covariance. ``span`` is an orthonormal basis of the changes that
    ``noise`` can make to them.
    """

    structure: Structure
    coefficients: Array
    noise: Array
    whitener: Array
    misfit: float
    errors: Array
    span: Array


class Fitter:
    """Fit structures to a regression's triangular factor, which represents ``count`` rows."""

    def __init__(self, basis: Basis, factor: Array, count: int, outputs: int) -> None:
        self.basis, self.factor, self.count, self.outputs = basis, factor, count, outputs
        self.inputs = basis.channels - outputs
        by_channel = factor.reshape(len(factor), basis.channels, basis.width)
        # Entry [channel, lag, k] is that channel's lag, through the k-th noise filter.
        self.signals = np.stack([basis.shifted @ x.T for x in by_channel.swapaxes(0, 1)])

    def of_output(self, output: int) -> "Fitter":
        """Return the fitter for one output alone."""
        channels = [output, *range(self.outputs, self.basis.channels)]
        columns = self.factor.reshape(len(self.factor), self.basis.channels, -1)[:, channels]
        factor = np.asarray(np.linalg.qr(columns.reshape(len(columns), -1), "r"))
        return Fitter(replace(self.basis, channels=len(channels)), factor, self.count, 1)

    def at(self, structure: Structure, coefficients: Array) -> Fit:
        """Return the fit with the best noise model for those coefficients."""
        (equations, channels, lags), p = structure.terms, self.outputs
        placed = np.eye(p)[:, equations] * coefficients
        filtered = self.signals[:p, 0] + np.tensordot(placed, self.signals[channels, lags], 1)
        columns = filtered.transpose(2, 1, 0).reshape(len(self.factor), -1)
        size = columns.shape[1] - p
        ridge = FLOOR * math.sqrt(self.count) * np.eye(size)  # for data without noise
        span, triangle = np.linalg.qr(np.vstack([columns[:, p:], ridge]))
        span = span[: len(columns)]
        weights = -scipy.linalg.solve_triangular(triangle, span.T @ columns[:, :p])
        errors = columns[:, :p] + columns[:, p:] @ weights
        root = np.linalg.qr(np.vstack([errors / math.sqrt(self.count), FLOOR * np.eye(p)]), "r")
        misfit = 2 * self.count * float(np.log(np.abs(np.diag(root))).sum())
        noise = np.vstack([np.eye(p), weights]).reshape(-1, p, p)
        return Fit(structure, coefficients, noise, np.linalg.inv(root), misfit, errors, span)

    def weights(self, fit: Fit) -> Array:
        """Return a fit's noise model, in the form that ``start`` takes."""
        return fit.noise @ fit.whitener

    def guesses(self, structure: Structure) -> Iterator[Array]:
        """Yield noise models to start from: white, and low-pass ones for a noisy sensor."""
        basis, identity = self.basis, np.eye(self.outputs)
        yield basis.low_pass(0, 0)[:, None, None] * identity
        for first in range(min(_LOW_PASSES, len(basis.poles) - 1)):
            filters = [
                basis.low_pass(first, min(x + 1, _MAX_LOW_PASS_ORDER)) for x in structure.degrees
            ]
            yield np.transpose(filters)[:, :, None] * identity

    def _effects(self, terms: Array, weights: Array) -> Array:
        """Return what each term adds to the errors, through a noise model times a whitener."""
        equations, channels, lags = terms
        return self.signals[channels, lags].swapaxes(1, 2) @ weights.swapaxes(0, 1)[equations]

    def jacobian(self, fit: Fit) -> Array:
        """Return the whitened errors' Jacobian in the coefficients, less what 𝒟 can absorb."""
        effects = self._effects(fit.structure.terms, self.weights(fit))
        return (effects - fit.span @ (fit.span.T @ effects)).reshape(len(effects), -1).T

    def _linear(self, terms: Array, weights: Array) -> tuple[Array, Array]:
        """Return the errors without any term, and each term's effect, for a fixed noise model."""
        own = np.arange(self.outputs)
        plain = self._effects(np.array([own, own, 0 * own]), weights).sum(axis=0).ravel()
        return plain, self._effects(terms, weights).reshape(terms.shape[1], len(plain)).T

    def start(self, structure: Structure, weights: Array) -> Fit:
        """Return the fit whose coefficients are best for a given noise model."""
        plain, effects = self._linear(structure.terms, weights)
        return self.at(structure, -solve(effects, plain))

    def best_delay(self, structure: Structure, entry: Entry, weights: Array) -> Structure:
        """Return the structure with the best dead time for one entry, for a given noise model."""
        lags, count = np.arange(1, self.basis.reach + 1), len(structure[entry])
        others = structure.with_lags(entry, range(0)).terms
        own = np.array([0 * lags + entry[0], 0 * lags + entry[1], lags])
        plain, effects = self._linear(np.hstack([others, own]), weights)
        fixed, free = np.hsplit(np.column_stack([effects, plain]), [others.shape[1]])
        free = free - fixed @ solve(fixed, free)
        gram = free.T @ free
        windows = np.arange(len(lags) - count + 1)[:, None] + np.arange(count)
        blocks, correlations = gram[windows[:, :, None], windows[:, None]], gram[windows, -1]
        blocks += (1e-13 * np.diag(gram).max() + 1e-290) * np.eye(count)
        gains = np.sum(
            correlations * np.linalg.solve(blocks, correlations[..., None])[..., 0], axis=1
        )
        first = int(np.argmax(gains)) + 1
        return structure.with_lags(entry, range(first, first + count))

    def refined(self, fit: Fit, goal: float = math.inf) -> Fit:
        """Take Gauss–Newton steps. Stop early if the misfit will not get below ``goal``."""
        if not (len(fit.coefficients) and fit.misfit < math.inf):
            return fit
        for iteration in range(_MAX_ITERATIONS):
            jacobian = self.jacobian(fit)
            step = -solve(jacobian, (fit.errors @ fit.whitener).ravel())
            predicted_gain = float(np.sum((jacobian @ step) ** 2))
            if predicted_gain < _MIN_IMPROVEMENT or (
                iteration > 0 and fit.misfit - _GIVE_UP_FACTOR * predicted_gain > goal
            ):
                break
            trials = (self.at(fit.structure, fit.coefficients + x * step) for x in _STEP_SIZES)
            better = next((x for x in trials if x.misfit < fit.misfit), fit)
            fit, gain = better, fit.misfit - better.misfit
            if gain < _MIN_IMPROVEMENT:
                break
        return fit


def solve(columns: Array, targets: Array) -> Array:
    """Return the least-squares solution, with the columns scaled to unit norm for accuracy."""
    sizes = np.linalg.norm(columns, axis=0) + 1e-290
    found = np.linalg.lstsq(columns / sizes, targets, rcond=1e-11)[0]
    return (found.T / sizes).T

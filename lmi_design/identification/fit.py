"""Fit one structure by prediction error: D(q) (A(q) Δy − B(q) Δu) = e, with e white.

D is the inverse of the noise's colour. It is free within the basis, which keeps the fit unbiased
under feedback. For given A and B it follows by least squares, so Gauss–Newton steps are needed only
for those. This is variable projection.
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

_MOST_STEPS = 40
_SETTLED = 0.02  # a smaller gain in the misfit is a move of about a tenth of a standard error
_HOPE = 4  # a fit is given up if so many times a step's promise would not reach its goal
_LOW_PASSES, _STEEPEST = 4, 4  # filters that are tried, each slower than the last, and their order
_SHORTER = (1, 0.4, 0.1, 0.02)  # the shares of a step that are tried


class Fit(NamedTuple):
    """The ``misfit`` is minus twice the log-likelihood. ``whitener`` makes the errors unit white.

    ``noise[k, j, o]`` weighs the k-th noise filter of equation j in the error of output o.
    ``errors`` are those errors, and ``span`` an orthonormal basis of what ``noise`` can change.
    """

    structure: Structure
    coefficients: Array
    noise: Array
    whitener: Array
    misfit: float
    errors: Array
    span: Array


class Fitter:
    """Fits on a regression's factor, which stands for ``count`` rows."""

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
        """Yield no noise model at all, and low-pass ones, which suit a noisy sensor."""
        basis, identity = self.basis, np.eye(self.outputs)
        yield basis.low_pass(0, 0)[:, None, None] * identity
        for first in range(min(_LOW_PASSES, len(basis.poles) - 1)):
            filters = [basis.low_pass(first, min(x + 1, _STEEPEST)) for x in structure.degrees]
            yield np.transpose(filters)[:, :, None] * identity

    def _effects(self, terms: Array, weights: Array) -> Array:
        """Return what each term adds to the errors, through a noise model times a whitener."""
        equations, channels, lags = terms
        return self.signals[channels, lags].swapaxes(1, 2) @ weights.swapaxes(0, 1)[equations]

    def slopes(self, fit: Fit) -> Array:
        """Return the whitened errors' change with each coefficient, less what D can make up for."""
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
        """Return the structure with the best dead time in one place, for a given noise model."""
        lags, count = np.arange(1, self.basis.reach + 1), len(structure[entry])
        others = structure.with_lags(entry, range(0)).terms
        own = np.array([0 * lags + entry[0], 0 * lags + entry[1], lags])
        plain, effects = self._linear(np.hstack([others, own]), weights)
        fixed, free = np.hsplit(np.column_stack([effects, plain]), [others.shape[1]])
        free = free - fixed @ solve(fixed, free)
        gram = free.T @ free
        windows = np.arange(len(lags) - count + 1)[:, None] + np.arange(count)
        blocks, pulls = gram[windows[:, :, None], windows[:, None]], gram[windows, -1]
        blocks += (1e-13 * np.diag(gram).max() + 1e-290) * np.eye(count)
        gains = np.sum(pulls * np.linalg.solve(blocks, pulls[..., None])[..., 0], axis=1)
        first = int(np.argmax(gains)) + 1
        return structure.with_lags(entry, range(first, first + count))

    def refined(self, fit: Fit, goal: float = math.inf) -> Fit:
        """Take Gauss–Newton steps. Stop early if the misfit will not get below ``goal``."""
        for number in range(_MOST_STEPS if len(fit.coefficients) and fit.misfit < math.inf else 0):
            slopes = self.slopes(fit)
            step = -solve(slopes, (fit.errors @ fit.whitener).ravel())
            promise = float(np.sum((slopes @ step) ** 2))
            if promise < _SETTLED or (number and fit.misfit - _HOPE * promise > goal):
                break
            trials = (self.at(fit.structure, fit.coefficients + x * step) for x in _SHORTER)
            better = next((x for x in trials if x.misfit < fit.misfit), fit)
            fit, gain = better, fit.misfit - better.misfit
            if gain < _SETTLED:
                break
        return fit


def solve(columns: Array, targets: Array) -> Array:
    """Return the least-squares solution, whatever the columns' sizes."""
    sizes = np.linalg.norm(columns, axis=0) + 1e-290
    found = np.linalg.lstsq(columns / sizes, targets, rcond=1e-11)[0]
    return (found.T / sizes).T

"""Fit model structures by the prediction-error method, and find the smallest that suffices."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._numerics.values import Array
from .regression import FLOOR, Basis
from .structure import Entry, Structure

# --------------------------------------------------------------------------------------------------
# Fit one model structure by the prediction-error method.
#
# The model is 𝒟(z) (𝒜(z) y − ℬ(z) u) = e, where y and u stand for their changes from step to step,
# and e is white. 𝒟 whitens the noise. It is free within the basis, which keeps the fit unbiased
# under feedback. For given 𝒜 and ℬ it follows by least squares, so only those two need Gauss–Newton
# steps. This is variable projection.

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


# --------------------------------------------------------------------------------------------------
# Find the smallest structure that the data support.
#
# A fit's *score* is its misfit plus a penalty on each coefficient, as in the Bayesian information
# criterion.
#
# 1. Add a state to the equation that gains most from it, and adjust the dead times.
# 2. Go on until a few more states have not lowered the score.
# 3. From the best fit so far, drop and add single terms while that lowers the score.
#
# With several outputs, the result is compared with that of a separate search for each output.

MOST_DEGREE = 12  # of one equation; a polynomial of a higher one loses its roots to round-off
_PATIENCE = 2  # orders beyond the best that are tried
# The penalty is at least this share of all that the inputs explain. On a long log, a smaller gain
# is significant but of no use.
_LEAST_PENALTY = 1e-3
_STATE_PENALTY = 0.5  # just enough to shorten a dead time that the data do not settle
_REFINED_STARTS = 2  # only the best starts get Gauss–Newton steps


class Search:
    """A search over model structures. ``progress`` is called after each fit."""

    def __init__(self, fitter: Fitter, progress: Callable[[], object]) -> None:
        self.fitter, self.progress = fitter, progress
        self.empty_fit = fitter.at(Structure.empty(fitter.outputs, fitter.inputs), np.zeros(0))
        self.coefficient_penalty = math.log(fitter.count)  # as in the Bayesian criterion
        self._noise_guesses: list[Array] = []

    def penalty(self, structure: Structure) -> float:
        """Return the penalty on the coefficients, and on the states that unequal dead times add."""
        added = structure.chains[1].sum() - structure.order
        return float(self.coefficient_penalty * structure.terms.shape[1] + _STATE_PENALTY * added)

    def score(self, fit: Fit) -> float:
        """Return the misfit plus the penalty."""
        return fit.misfit + self.penalty(fit.structure)

    def best(self, order: int | None) -> Fit:
        """Return the best fit found, of that order if one is given."""
        if self.fitter.outputs == 1:
            return self._grown(order)
        separate = self._separate()
        self._noise_guesses.append(self.fitter.weights(separate))
        found = [self._grown(order)]
        if order in (None, separate.structure.order):
            found.append(
                self._local_search(separate, lambda x: self._term_changes(x, order is not None))
            )
        return min(found, key=self.score)

    def richer(self, fit: Fit) -> Fit:
        """Return a fit with more freedom than that one, from which its bias can be judged."""
        return self._local_search(
            self.fit_from_guesses(fit.structure.richer(), fit), self._delay_shifts
        )

    def without_zeros(self, degree: int) -> Fit:
        """Return the best fit of one output that has only poles and dead times."""
        structure = self.empty_fit.structure.with_degrees((degree,))
        for entry in structure.input_entries:
            structure = structure.with_lags(entry, range(1, 2))
        return self._local_search(
            self.fit_from_guesses(structure, self.empty_fit), self._delay_shifts
        )

    def _separate(self) -> Fit:
        """Return the model in which each output has states of its own, from a search for each."""
        p = self.fitter.outputs
        fits = [Search(self.fitter.of_output(i), self.progress).best(None) for i in range(p)]
        structure = Structure.side_by_side([x.structure for x in fits])
        coefficients = np.concatenate([x.coefficients for x in fits])
        return self.fitter.refined(self.fitter.at(structure, coefficients))

    def _grown(self, order: int | None) -> Fit:
        """Add one state at a time, and return the best fit after its terms are adjusted."""
        best = latest = self.empty_fit
        while latest.structure.order < (order or best.structure.order + _PATIENCE):
            most = min(MOST_DEGREE, self.fitter.basis.reach - 1)
            grown = [x for x in latest.structure.grown() if max(x.degrees) <= most]
            if not grown:
                break
            latest = min((self.fit_from_guesses(x, latest) for x in grown), key=self.score)
            latest = self._local_search(latest, self._delay_shifts)
            if latest.misfit == math.inf:
                break
            self.coefficient_penalty = max(
                self.coefficient_penalty, _LEAST_PENALTY * (self.empty_fit.misfit - latest.misfit)
            )
            if order or best is self.empty_fit or self.score(latest) < self.score(best):
                best = latest
        return self._local_search(best, lambda x: self._term_changes(x, exact=order is not None))

    def fit_from_guesses(self, structure: Structure, parent: Fit, delays: bool = True) -> Fit:
        """Fit from several guesses at the noise model, each with the dead times that suit it."""
        fitter, starts = self.fitter, []
        structure = structure.within(fitter.basis.reach)
        for weights in (fitter.weights(parent), *self._noise_guesses, *fitter.guesses(structure)):
            moved = structure
            if delays:
                for entry in structure.input_entries:
                    moved = fitter.best_delay(moved, entry, weights)
            starts.append(fitter.start(moved, weights))
        starts.append(fitter.start(structure, fitter.weights(parent)))
        starts.sort(key=self.score)
        found = fitter.refined(starts[0])
        for start in starts[1:_REFINED_STARTS]:
            found = min(found, fitter.refined(start, found.misfit), key=self.score)
        self.progress()
        return found

    def _is_allowed(self, structure: Structure) -> bool:
        _, channels, lags = structure.terms
        causal = lags[channels >= len(structure.degrees)].min(initial=1) >= 1
        return bool(causal and lags.max(initial=0) <= self.fitter.basis.reach)

    def _local_search(self, fit: Fit, moves: Callable[[Structure], Iterator[Structure]]) -> Fit:
        """Take any move that lowers the score, until none does."""
        tried = {fit.structure}
        while True:
            for structure in moves(fit.structure):
                if structure in tried or not self._is_allowed(structure):
                    continue
                tried.add(structure)
                goal = self.score(fit) - self.penalty(structure)
                start = self.fitter.start(structure, self.fitter.weights(fit))
                found = self.fitter.refined(start, goal)
                self.progress()
                if found.misfit < goal - 1e-6 * self.coefficient_penalty:
                    fit = found
                    break
            else:
                return fit

    def _delay_shifts(self, structure: Structure) -> Iterator[Structure]:
        """Yield the structures with one dead time, or all those of an input, moved by one step."""
        entries = structure.input_entries
        groups = [[x] for x in entries]
        groups += [[x for x in entries if x[1] == j] for j in sorted({j for _, j in entries})]
        for group in reversed(groups):
            for shift in (-1, 1):
                moved = structure
                for entry in group:
                    lags = structure[entry]
                    moved = moved.with_lags(entry, range(lags.start + shift, lags.stop + shift))
                yield moved

    def _term_changes(self, structure: Structure, exact: bool) -> Iterator[Structure]:
        """Yield the structures with fewer terms or one more. An ``exact`` order adds no state."""
        p = len(structure.degrees)
        for entry in np.ndindex(p, p):
            if entry[0] != entry[1]:
                yield structure.with_lags(entry, range(1, 1))
        for entry in structure.input_entries:
            if lags := structure[entry]:
                changes = [range(1, 1)] if p > 1 else []
                if len(lags) > 1:
                    changes += [lags[1:], lags[:-1]]
                if len(lags) < structure.degrees[entry[0]] + (0 if exact else 1):
                    changes += [range(lags.start - 1, lags.stop), range(lags.start, lags.stop + 1)]
                yield from (structure.with_lags(entry, x) for x in changes)

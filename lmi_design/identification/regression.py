"""Reduce a log of any length to one small matrix, which gives every predictor's squared error."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.special

from .._numerics.values import Array
from .basis import Basis
from .changes import Changes

FLOOR = 1e-8  # of a channel's changes; a smaller error counts as none
_LARGE_SHARE = 1e-3  # the share of Gaussian errors that get less than the full weight
_SPAN = 16  # rows over which errors are averaged, to find those that stay large
_LASTING_SHARE = 0.03  # the share of such spans of Gaussian errors that get less weight
_REWEIGHTINGS = 3  # rounds of reweighted least squares
_SAMPLE = 20_000  # rows from which the weights are found
_EXTRA_OUTPUT_LAGS = 4  # beyond the noise model's, in the predictor that finds the weights
_LEAST_KEPT = 0.5  # of the rows must remain after those with a gap among their lags are left out
_PARTS, _HELD_EVERY = 20, 5  # every fifth of twenty parts is held back, to validate the fit


class Regression:
    """The regressors of the usable rows, with less weight where the prediction error is large.

    For coefficients θ, the weighted sum of squared errors is ‖``factor`` θ‖². ``training`` is the
    same factor without the ``held`` rows, which are held back for validation.
    """

    def __init__(self, log: Changes, reach: int) -> None:
        steps = len(log.values)
        self.log, self.basis = log, Basis.for_log(len(log.scales), steps, reach)
        self.usable = _usable(log, self.basis.lags)
        self.count = int(self.usable.sum())
        self.held = np.arange(steps) * _PARTS // steps % _HELD_EVERY == _HELD_EVERY - 2
        # Unless the log begins at rest, the slow filters start from states that are not known.
        self._start_poles = np.array(() if log.at_rest else self.basis.poles)
        self._cached_blocks: list[tuple[Array, Array]] = []
        self._start_effect: Array = np.zeros((len(self._start_poles), self.basis.size))

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the usable rows' numbers, and their regressors and the filters' transients."""
        for rows, signals in self.basis.blocks(self.log.values):
            times = np.flatnonzero(self.usable[rows])
            decays = np.exp(
                np.maximum(np.outer(times + rows.start, np.log(self._start_poles)), -60)
            )
            yield times + rows.start, np.hstack([signals[times], decays])

    @cached_property
    def _long_predictor(self) -> tuple[Array, Array]:
        """Return the filter that gives a high-order predictor's errors, and their usual size."""
        basis, p, share = self.basis, self.log.outputs, _SAMPLE / self.count
        rows = np.vstack([x[: math.ceil(share * len(x))].copy() for _, x in self._blocks()])
        lags = [basis.noise_lags + _EXTRA_OUTPUT_LAGS] * p + [basis.reach] * self.log.inputs
        past = [i for s, n in enumerate(lags) for i in basis.columns(s, range(1, n + 1))]
        past += range(basis.size, rows.shape[1])
        now, sizes = np.arange(p) * basis.width, np.ones(p)
        X, weights = rows[:, past], np.ones(len(rows))
        for _ in range(_REWEIGHTINGS):
            weighted = X * weights[:, None]
            gram = weighted.T @ X
            gram += 1e-12 * np.diag(np.diag(gram) + 1)
            fit = np.linalg.solve(gram, weighted.T @ rows[:, now])
            errors = rows[:, now] - X @ fit
            # The errors of a quantised sensor are mostly small, and now and then a whole step.
            sizes = np.quantile(np.abs(errors), 0.8, axis=0) / scipy.special.ndtri(0.9)
            sizes = np.maximum(sizes, np.maximum(self.log.quanta / 2, 1e4 * FLOOR))
            weights = _weights(errors / sizes)
        errors_of = np.zeros((rows.shape[1], p))
        errors_of[now], errors_of[past] = np.eye(p), -fit
        return errors_of, sizes

    def _weighted(self) -> Iterable[tuple[Array, Array]]:
        """Return the weighted blocks. Those of a short log are built only once."""
        if self._cached_blocks:
            return self._cached_blocks
        errors_of, sizes = self._long_predictor
        blocks = (
            (times, signals * np.sqrt(_weights(signals @ errors_of / sizes))[:, None])
            for times, signals in self._blocks()
        )
        if self.count <= _SAMPLE:
            self._cached_blocks = list(blocks)
        return self._cached_blocks or blocks

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        size = self.basis.size
        parts = [np.zeros((0, size + len(self._start_poles)))] * 2
        for times, signals in self._weighted():
            for i, rows in enumerate((~self.held[times], self.held[times])):
                parts[i] = _triangle(np.vstack([parts[i], signals[rows]]))
        whole = np.vstack(parts)
        self._start_effect = np.linalg.lstsq(whole[:, size:], whole[:, :size], rcond=1e-12)[0]
        return _triangle(self._without_start(whole)), self._without_start(parts[0])

    def _without_start(self, signals: Array) -> Array:
        """Remove from the regressors the part that the unknown initial states explain."""
        size = self.basis.size
        return signals[:, :size] - signals[:, size:] @ self._start_effect

    @property
    def factor(self) -> Array:
        """The triangular factor of all the usable rows."""
        return self._factors[0]

    @property
    def training(self) -> Array:
        """The factor of the rows that are not held back."""
        return self._factors[1]

    def rows(self) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers and the weighted regressors of the rows that ``factor`` represents."""
        self._factors  # noqa: B018  (computing it sets _start_effect)
        for times, signals in self._weighted():
            yield times, self._without_start(signals)


def _triangle(rows: Array) -> Array:
    if not len(rows):
        return rows
    packed = scipy.linalg.lapack.dgeqrt(min(32, *rows.shape), rows)[0]
    return np.triu(packed[: rows.shape[1]])


def _weights(errors: Array) -> Array:
    """Return Huber's weights, and less still where the errors stay large, as after a load step."""
    p, squares = errors.shape[1], np.sum(errors**2, axis=1)
    limit, lasting = (
        scipy.special.chdtri(x * p, q) / x for x, q in ((1, _LARGE_SHARE), (_SPAN, _LASTING_SHARE))
    )
    local = scipy.ndimage.uniform_filter1d(np.minimum(squares, _SPAN * limit), _SPAN)
    return np.sqrt(limit / np.maximum(squares, limit)) * (lasting / np.maximum(local, lasting)) ** 2


def _usable(log: Changes, lags: int) -> Array:
    """Mark the rows with no filled-in row among their lags. If few remain, check fewer lags."""
    begun = np.arange(len(log.filled)) >= (0 if log.at_rest else lags)
    memory = lags + 1
    while True:
        origin = (memory - 1) // 2
        recent = scipy.ndimage.maximum_filter1d(log.filled, memory, origin=origin, mode="constant")
        if memory <= 2 or (~recent).sum() >= _LEAST_KEPT * (~log.filled).sum():
            return begun & ~recent
        memory = max(2, 3 * memory // 4)

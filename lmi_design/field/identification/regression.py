"""The regression behind every predictor."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.special

from ..._numerics.values import Array
from .changes import Changes

# --------------------------------------------------------------------------------------------------
# The regressors from which every predictor is built, and the filters that they can represent.
#
# For each channel the regressors are its latest ``lags`` changes, and the states of some slow
# first-order filters of the changes before those. Any filter of the channels is then a row of
# coefficients on the regressors.

# The slow filters' time constants form a geometric series. Sums of them fit any slow decay closely.
_FASTEST, _SPACING = 2.0, 2.5  # the first time constant in steps, and the ratio between them
_SLOWEST, _SLOWEST_SHARE = 2000, 1 / 3  # limits on the last: in steps, and as a share of the log
_NOISE_LAGS = (2, 20)  # the fewest and the most lags of the noise model
_ROWS_PER_NOISE_LAG = 100  # a short log cannot determine a detailed noise model
_BLOCK = 2**20  # numbers that are built at once


@dataclass(frozen=True)
class Basis:
    """The regressors of a log with so many ``channels``.

    The noise model is built from the first ``noise_lags`` lags and the slow ``poles``. See
    ``shifted``.
    """

    channels: int
    lags: int
    noise_lags: int
    poles: tuple[float, ...]

    @classmethod
    def for_log(cls, channels: int, steps: int, reach: int) -> "Basis":
        """Return a basis in which a model's terms can lie up to ``reach`` steps back."""
        slowest = min(_SLOWEST, _SLOWEST_SHARE * steps)
        times = _FASTEST * _SPACING ** np.arange(np.log(slowest / _FASTEST) / np.log(_SPACING))
        noise_lags = int(np.clip(steps // _ROWS_PER_NOISE_LAG, *_NOISE_LAGS))
        return cls(channels, reach + noise_lags + 1, noise_lags, tuple(np.exp(-1 / times)))

    @property
    def reach(self) -> int:
        """The longest lag of a model's term."""
        return self.lags - self.noise_lags - 1

    @property
    def width(self) -> int:
        """The number of regressors for each channel."""
        return self.lags + len(self.poles)

    @property
    def size(self) -> int:
        """The number of regressors in all. The regressors of one channel are adjacent."""
        return self.channels * self.width

    @cached_property
    def shifted(self) -> Array:
        """An array whose entry [lag, k] holds the coefficients of noise filter k, delayed by lag.

        The noise filters are 1, each z⁻ʲ up to j = ``noise_lags``, and z⁻¹ / (1 − pole z⁻¹) for
        each pole.
        """
        count = 1 + self.noise_lags
        found = np.zeros((self.reach + 1, count + len(self.poles), self.width))
        for lag, filters in enumerate(found):
            filters[:count, lag : lag + count] = np.eye(count)
            for k, pole in enumerate(self.poles):
                powers = pole ** np.arange(self.lags - lag)
                filters[count + k, lag + 1 : self.lags] = powers[:-1]
                filters[count + k, self.lags + k] = powers[-1]
        return found

    def low_pass(self, first: int, count: int) -> Array:
        """Return the product of 1 / (1 − pole z⁻¹) over some poles, as weights on the filters."""
        weights, poles = np.zeros(self.shifted.shape[1]), self.poles[first : first + count]
        weights[0] = 1
        for k, pole in enumerate(poles):
            others = np.delete(poles, k)
            weights[1 + self.noise_lags + first + k] = pole * np.prod(pole / (pole - others))
        return weights

    def response(self, angles: Array) -> Array:
        """Return the frequency response of one channel's regressors, with a row for each angle."""
        delay = np.exp(-1j * angles)[:, None]
        slow = delay**self.lags / (1 - np.array(self.poles) * delay)
        return np.hstack([delay ** np.arange(self.lags), slow])

    def blocks(self, changes: Array) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of the log's rows with their regressors. Changes before the log are zero."""
        padded, length = np.pad(changes, ((self.lags, 0), (0, 0))), max(_BLOCK // self.size, 1000)
        states = np.zeros((len(self.poles), 1, self.channels))
        for first in range(0, len(changes), length):
            rows = slice(first, min(first + length, len(changes)))
            part = padded[first : rows.stop + self.lags]
            signals = np.empty((rows.stop - first, self.channels, self.width))
            windows = np.lib.stride_tricks.sliding_window_view(part[1:], self.lags, axis=0)
            signals[:, :, : self.lags] = windows[:, :, ::-1]
            for k, pole in enumerate(self.poles):
                signals[:, :, self.lags + k], states[k] = scipy.signal.lfilter(
                    [1], [1, -pole], part[: len(signals)], axis=0, zi=states[k]
                )
            yield rows, signals.reshape(len(signals), -1)

    def columns(self, channel: int, lags: range) -> list[int]:
        """Return the indices of some lags of a channel, and of its slow filters."""
        return [channel * self.width + i for i in (*lags, *range(self.lags, self.width))]


# --------------------------------------------------------------------------------------------------
# Reduce a log of any length to one small matrix, which gives every predictor's squared error.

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

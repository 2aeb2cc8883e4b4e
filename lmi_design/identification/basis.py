"""The regressors from which every predictor is built, and the filters that they can represent.

For each channel the regressors are its latest ``lags`` changes, and the states of some slow
first-order filters of the changes before those. Any filter of the channels is then a row of
coefficients on the regressors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.signal

from .._numerics.values import Array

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

"""The signals from which every predictor is built, and the filters that they can stand for.

For each channel they are its latest ``lags`` changes, and the states of some slow first-order
filters of the changes before those. A filter of the channels is a row of coefficients on them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.signal

from .._numerics.values import Array

_FASTEST, _SPACING = 2.0, 2.5  # time constants in steps; sums of these fit any slow decay closely
_SLOWEST, _SLOWEST_SHARE = 2000, 1 / 3  # in steps, and of the log
_NOISE_LAGS, _ROWS_PER_NOISE_LAG = (2, 20), 100  # a short log cannot afford a detailed noise model
_BLOCK = 2**20  # numbers that are built at once


@dataclass(frozen=True)
class Basis:
    """``noise_lags`` and the slow ``poles`` also make up the noise model. See ``shifted``."""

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
        """The number of signals for each channel."""
        return self.lags + len(self.poles)

    @property
    def size(self) -> int:
        """The number of signals in all. Those of one channel lie together."""
        return self.channels * self.width

    @cached_property
    def shifted(self) -> Array:
        """Entry [lag, k] holds the coefficients of q^-lag times the k-th noise filter.

        Those filters are 1, each q^-j up to ``noise_lags``, and q^-1 / (1 − a q^-1) for each pole.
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
        """Return the product of 1 / (1 − a q^-1) over some poles, as weights on the filters."""
        weights, poles = np.zeros(self.shifted.shape[1]), self.poles[first : first + count]
        weights[0] = 1
        for k, pole in enumerate(poles):
            others = np.delete(poles, k)
            weights[1 + self.noise_lags + first + k] = pole * np.prod(pole / (pole - others))
        return weights

    def response(self, angles: Array) -> Array:
        """Return the frequency response of one channel's signals, with a row for each angle."""
        back = np.exp(-1j * angles)[:, None]
        slow = back**self.lags / (1 - np.array(self.poles) * back)
        return np.hstack([back ** np.arange(self.lags), slow])

    def blocks(self, changes: Array) -> Iterator[tuple[slice, Array]]:
        """Yield some rows of the log at a time, with their signals. Earlier changes are zero."""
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
        """Return the places of some lags of a channel, and of its slow signals."""
        return [channel * self.width + i for i in (*lags, *range(self.lags, self.width))]

"""The worst samples to drop, for a forger who may lose a few in each window without detection.

While a sample is missing the monitor coasts, and the growing mode decays or even turns away.
Patterns of drops are built backwards from the step that is judged, so one pass serves every step.
There are too many to try, so a beam search keeps those that hide the most so far.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import psd_factor
from .._numerics.values import Array

_BEAM = 600  # patterns kept; on 30 random plants, ten times as many found no worse one
_LATE_BEAM, _LATE_STEP = 60, 1000  # later windows repeat the first ones, and a long curve is slow
_MOST_WORK = 2e7  # multiplications in one step, which narrows the beam on a large plant
_MOST_COUNTS = 30  # numbers of drops that get their own places in the beam
_OVERFLOW = 1e200


class Unknown(NamedTuple):
    """What a forger cannot know: e⁺ = Ae + Gn, with unit white n, from the covariance ``start``.

    ``A`` and ``G`` each hold two matrices, for a received sample and for a dropped one. The last
    ``size`` entries of e are the matched filter's state.
    """

    A: Array
    G: Array
    start: Array
    size: int


class _Patterns(NamedTuple):
    """For each pattern: the map from e to the judged state, and the covariance that noise adds.

    ``drops`` counts within the present window. ``bursts`` counts the runs of drops in it.
    """

    readout: Array
    noise: Array
    drops: Array
    bursts: Array
    last_dropped: Array

    def longer(self, unknown: Unknown) -> "_Patterns":
        """Put a received sample before each pattern, and then a dropped one."""
        rows, shape = self.readout.reshape(-1, len(unknown.start)), self.noise.shape
        driven = (rows @ unknown.G).reshape(2, *shape[:2], unknown.G.shape[-1])
        dropped = np.repeat([False, True], len(self.drops))
        return _Patterns(
            (rows @ unknown.A).reshape(len(dropped), shape[1], -1),
            (self.noise + driven @ driven.swapaxes(-1, -2)).reshape(-1, *shape[1:]),
            np.tile(self.drops, 2) + dropped,
            np.tile(self.bursts, 2) + (dropped > np.tile(self.last_dropped, 2)),
            dropped,
        )

    def only(self, chosen: Array) -> "_Patterns":
        """Return some of the patterns."""
        return _Patterns(*(x[chosen] for x in self))


def least_variances(unknown: Unknown, level: float, drops: int, window: int) -> Iterator[Array]:
    """Yield, for steps 0, 1, ..., the rising variances of the filter's state at the worst drops.

    Each block of ``window`` steps may hold ``drops`` of them. That includes every pattern which
    keeps to this number in a sliding window.
    """
    k, size, factor = unknown.size, len(unknown.start), psd_factor(unknown.start)
    none = np.zeros(1, int)
    patterns = _Patterns(np.eye(size)[None, -k:], np.zeros((1, k, k)), none, none, none > 0)
    counts, step = min(drops, _MOST_COUNTS), 0
    while True:
        if step % window == 0:
            patterns = patterns._replace(drops=0 * patterns.drops, bursts=0 * patterns.bursts)
        patterns = patterns.longer(unknown)
        spread = patterns.readout @ factor
        covariance = patterns.noise + spread @ spread.swapaxes(1, 2)
        allowed = (patterns.drops <= drops) & (np.abs(covariance).max(axis=(1, 2)) < _OVERFLOW)
        if not allowed.any():
            return
        patterns, variances = patterns.only(allowed), np.linalg.eigvalsh(covariance[allowed])
        # To within a factor, the chance of h ≤ level is the product of (1 + 3λ/level)^-½.
        exposure = np.log1p(3 * np.maximum(variances, 0) / level).sum(axis=1)
        yield variances[np.argmin(exposure)]
        # A pattern competes only with those that have as many drops left. One long burst can pay
        # off late, so such patterns have their own places too.
        groups = 2 * np.ceil(patterns.drops * counts / max(drops, 1)) + (patterns.bursts > 1)
        beam = min(_BEAM if step < _LATE_STEP else _LATE_BEAM, _MOST_WORK / (k * size**2))
        order = np.lexsort((exposure, groups))
        ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        patterns, step = patterns.only(order[ranks < beam / (2 * counts + 1)]), step + 1

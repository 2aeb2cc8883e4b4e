"""The worst samples to drop, for a forger who may lose a few in each window without detection.

While a sample is missing the monitor coasts, and the growing mode decays or even turns away.
Patterns of drops are built backwards from the step that is judged, so one pass serves every step.
There are too many to try, so a search keeps those that hide the most so far: a few for each number
of drops and each time since the last one, since a drop's harm depends on how far apart they lie.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import psd_factor
from .._numerics.values import Array

# Gaps between these lengths are treated alike, since a drop's transient is fading by then.
_GAPS = np.array([*range(1, 15), 17, 23, 32, 45, 64])
_PATTERNS = 1000  # kept at each step, if that is more than one for each number of drops and gap
_LATE_STEP = 1000  # from here one of each is kept, since a long curve is slow
_MOST_DROPS = 500  # above this the search takes too long, and any number of drops is allowed
_SLACK = 0.9  # on the variances; a far wider search found up to that much less on 1 plant of 14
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

    ``drops`` counts within the present window. ``gaps`` counts the steps since the last drop.
    """

    readout: Array
    noise: Array
    drops: Array
    gaps: Array

    def longer(self, unknown: Unknown) -> "_Patterns":
        """Put a received sample before each pattern, and then a dropped one."""
        rows, shape = self.readout.reshape(-1, len(unknown.start)), self.noise.shape
        driven = (rows @ unknown.G).reshape(2, *shape[:2], unknown.G.shape[-1])
        dropped = np.repeat([False, True], len(self.drops))
        return _Patterns(
            (rows @ unknown.A).reshape(len(dropped), shape[1], -1),
            (self.noise + driven @ driven.swapaxes(-1, -2)).reshape(-1, *shape[1:]),
            np.tile(self.drops, 2) + dropped,
            np.where(dropped, 0, np.tile(self.gaps, 2) + 1),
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
    readout, noise = np.eye(size)[None, -k:], np.zeros((1, k, k))
    patterns = _Patterns(readout, noise, np.zeros(1, int), _GAPS[-1:])
    unlimited = drops > _MOST_DROPS
    for step in count():
        if unlimited or step % window == 0:
            patterns = patterns._replace(drops=0 * patterns.drops)
        patterns = patterns.longer(unknown)
        spread = patterns.readout @ factor
        covariance = patterns.noise + spread @ spread.swapaxes(1, 2)
        allowed = (patterns.drops <= drops) & (np.abs(covariance).max(axis=(1, 2)) < _OVERFLOW)
        if not allowed.any():
            return
        patterns, variances = patterns.only(allowed), np.linalg.eigvalsh(covariance[allowed])
        # P(λz² ≤ level) is near (1 + 2λ/level)^-½, for a small variance λ and for a large one.
        exposure = np.log1p(2 * np.maximum(variances, 0) / level).sum(axis=1)
        yield variances[np.argmin(exposure)] * (_SLACK if drops else 1)
        gaps = np.searchsorted(_GAPS, patterns.gaps, side="right")
        groups = patterns.drops * (len(_GAPS) + 1) + gaps
        order = np.lexsort((exposure, groups))
        ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        each = _PATTERNS // np.count_nonzero(ranks == 0) if step < _LATE_STEP else 1
        patterns = patterns.only(order[ranks < max(each, 1)])

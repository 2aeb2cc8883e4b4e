"""The worst samples to drop, for a forger who may lose a few in each window without detection.

While a sample is missing the monitor runs on its prediction, and the growing mode decays, or is
even turned into a direction that does not grow.

Patterns of drops are built backwards from the step that is judged, so one pass serves every step.
There are too many to try, so a search keeps those with the least variance of the matched filter's
state ψ. It keeps a few for each number of drops and each time since the last drop, because the
effect of the drops depends on how far apart they lie.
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
_SLACK = 0.9  # times the variances; a far wider search found up to 10% less on 1 plant of 14
_OVERFLOW = 1e200  # a pattern with a larger covariance is discarded before it overflows


class Unknown(NamedTuple):
    """The part of the state that a forger cannot know: state⁺ = A state + G noise.

    The noise is unit white, and ``start`` is the covariance at step 0. ``A`` and ``G`` each hold
    two matrices, for a received sample and for a dropped one. The last ``size`` entries of the
    state are the matched filter's ψ.
    """

    A: Array
    G: Array
    start: Array
    size: int


class _Patterns(NamedTuple):
    """For each pattern: the map from its first state to the judged ψ, and the noise's covariance.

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
    """Yield the eigenvalues of ψ's covariance under the worst drops, for steps 0, 1, and so on.

    Each block of ``window`` steps may hold ``drops`` of them. That includes every pattern which
    keeps to this number in a sliding window.
    """
    modes, size, factor = unknown.size, len(unknown.start), psd_factor(unknown.start)
    readout, noise = np.eye(size)[None, -modes:], np.zeros((1, modes, modes))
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
        # A squared normal stays below the level with a chance near (1 + 2 variance / level)^-½,
        # for a small variance and for a large one.
        detectability = np.log1p(2 * np.maximum(variances, 0) / level).sum(axis=1)
        yield variances[np.argmin(detectability)] * (_SLACK if drops else 1)
        gaps = np.searchsorted(_GAPS, patterns.gaps, side="right")
        groups = patterns.drops * (len(_GAPS) + 1) + gaps
        order = np.lexsort((detectability, groups))
        ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        per_group = _PATTERNS // np.count_nonzero(ranks == 0) if step < _LATE_STEP else 1
        patterns = patterns.only(order[ranks < max(per_group, 1)])

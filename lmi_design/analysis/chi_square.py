"""Chi-square thresholds and tails."""

import numpy as np
import scipy.special
import scipy.stats

from .._numerics.values import Array

_LEAST_WEIGHT = 1e-5  # of the level; smaller weights are raised to this, which limits the terms
_MOST_TERMS = 200_000  # more than level / least weight, past which the terms vanish
_NEGLIGIBLE = 1e-15  # the series ends when every chi-square probability is below round-off


def threshold(alpha: float, outputs: int) -> float:
    """Return η_g, which the statistic exceeds with probability ``alpha`` in normal operation."""
    return float(scipy.special.chdtri(outputs, alpha))


def hazard_bound(beta: int, window: int, alpha: float) -> float:
    """Return the chance of an alarm that has at least β − 1 others in its window."""
    return alpha * float(scipy.stats.binom.sf(beta - 2, window - 1, alpha))


def weighted_tail(weights: Array, level: float) -> Array:
    """Return the chance that a weighted sum of squared standard normals is above ``level``.

    Each row of ``weights`` is one case.
    """
    if weights.shape[1] == 1:
        return scipy.special.chdtrc(1, level / np.maximum(weights[:, 0], 1e-290))
    return 1 - weighted_head(weights, level)


def weighted_head(weights: Array, level: float) -> Array:
    """Return the complement of :func:`weighted_tail`, accurate where it is tiny.

    Ruben's series writes the sum as a mixture of chi-squares scaled by the least weight. Its
    terms are positive, and those past level / least weight vanish, whatever the other weights.
    """
    p = weights.shape[1]
    weights = np.maximum(weights, _LEAST_WEIGHT * level)
    least = weights.min(axis=1, keepdims=True)
    decay, scaled = 1 - least / weights, level / least[:, 0]
    # Each mixture weight is term · exp(log_size); the split keeps many outputs from underflowing.
    log_size = np.log(least / weights).sum(axis=1) / 2
    term, sums = np.ones(len(weights)), np.zeros_like(weights)
    below = np.zeros(len(weights))
    for k in range(_MOST_TERMS):
        cdf = scipy.special.chdtr(p + 2 * k, scaled)
        below += term * np.exp(log_size) * cdf
        if cdf.max() < _NEGLIGIBLE:
            break
        sums = decay * (sums + term[:, None])
        term = sums.sum(axis=1) / (2 * k + 2)
        size = np.maximum(term, 1.0)
        term, sums, log_size = term / size, sums / size[:, None], log_size + np.log(size)
    return np.clip(below, 0, 1)

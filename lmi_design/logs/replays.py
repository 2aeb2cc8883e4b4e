"""Look for a replay inside a log that is meant to show normal operation."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from .._numerics.linalg import spectral_radius
from .._numerics.values import Array
from ..analysis.cutoff import Gate
from ..analysis.matched import require_matched
from ..design.result import Design
from .filtered import Filtered
from .matched import chance_ceiling

_DOUBLINGS = 6  # so 64 samples must repeat, which noise of even three levels does not do by chance
_LENGTH = 2**_DOUBLINGS
_MULTIPLIER = 0x9E3779B97F4A7C15  # of the hash; any large odd number serves
_OFTEN_STILL = 0.3  # a sensor that repeats more of its samples may rest for long without a fault
_TIME_CONSTANTS = 1.5  # of the matched filter; 95% of a growing mode's energy lies within them
_RATE_TOLERANCE = 1.6  # the factor by which noise, or the cutoff, may speed or slow the rise of h
_MAX_STATISTIC = 1e9  # a larger statistic would spoil the running sum
_SIGMAS = 3  # standard deviations by which the energy that the mode leaves may exceed its mean


class Suspects(NamedTuple):
    """Rows that look like a replay, and why. Unless it is ``clear``, there may be another cause."""

    rows: Array
    reason: str
    clear: bool


def repeated_rows(u: Array, y: Array) -> list[Suspects]:
    """Find where a sensor repeats earlier samples exactly, or is frozen. NaN marks a gap."""
    repeats, frozen = (np.any([find(x) for x in y.T], axis=0) for find in (_repeats, _frozen))
    copied = repeats & np.all([_repeats(x) | _still(x) for x in u.T], axis=0)
    found = Suspects(repeats, "a sensor repeats earlier samples exactly", True)
    if copied.sum() > repeats.sum() / 2:  # these rows may only have been saved twice
        found = Suspects(repeats, "the inputs and a sensor repeat earlier rows exactly", False)
    return [x for x in (found, Suspects(frozen, "a sensor is frozen", True)) if x.rows.any()]


def _repeats(column: Array) -> Array:
    """Mark the stretches that keep changing, and that are exact copies of earlier ones."""
    if len(column) <= _LENGTH:
        return np.zeros(len(column), bool)
    hashes, factor = np.unique(column, return_inverse=True)[1].astype(np.uint64), _MULTIPLIER
    for doubling in range(_DOUBLINGS):
        hashes = hashes[: -(2**doubling)] * np.uint64(factor) + hashes[2**doubling :]
        factor = factor**2 % 2**64
    _, first, which = np.unique(hashes, return_index=True, return_inverse=True)
    changes = np.cumsum(np.abs(np.diff(column, prepend=column[0])) > 0)
    changing = changes[_LENGTH - 1 :] - changes[: len(hashes)] >= _LENGTH // 2
    begins = changing & (first[which] <= np.arange(len(hashes)) - _LENGTH)
    return np.convolve(begins, np.ones(_LENGTH)) > 0


def _still(column: Array) -> Array:
    """Mark the long runs of one value."""
    return scipy.ndimage.binary_opening(np.diff(column, prepend=np.nan) == 0, np.ones(_LENGTH))


def _frozen(column: Array) -> Array:
    """Mark the long runs of one value, in a signal that otherwise seldom repeats itself."""
    still = _still(column)
    elsewhere = (np.diff(column, prepend=np.nan) == 0)[~still]
    return still & (elsewhere.mean() < _OFTEN_STILL)


def growing_rows(
    design: Design, filtered: Filtered, gate: Gate, variance_ratio: float, min_height: float
) -> Array:
    """Mark where h rises above ``min_height`` at the mode's rate, and only the mode explains it.

    A step or a spike raises h too, but faster, and leaves more in the residual than the mode
    explains. Without a cutoff, h is the part of the energy ∑ g that the best fit of the mode
    accounts for. So under a replay ∑ g − h is chi-square, times ``variance_ratio``: the residual's
    usual variance divided by the model's.
    """
    test = require_matched(design.matched_filter)
    h, h_uncut = (filtered.matched(design, x) for x in (gate, Gate()))
    radius, size = spectral_radius(test.A), len(test.A)
    span = max(4, round(_TIME_CONSTANTS / (1 - radius)))
    energy = np.cumsum(np.minimum(filtered.judged, _MAX_STATISTIC))
    energy[span:] -= energy[:-span].copy()
    freedom = span * test.B.shape[1]
    growing = energy - h_uncut < variance_ratio * (freedom + _SIGMAS * np.sqrt(2 * freedom))
    for lag in (span // 4, span // 2):
        expected = np.pad(h, (lag, 0))[: len(h)] / radius ** (2 * lag)
        growing &= (expected / _RATE_TOLERANCE < h) & (h < _RATE_TOLERANCE * expected)
    usual = max(1.0, np.quantile(h, 0.25) / scipy.special.chdtri(size, 0.75))
    labels = scipy.ndimage.label(h > 2 * usual * size)[0]
    beyond_chance = h > max(min_height, usual * chance_ceiling(test, len(h)))
    return np.isin(labels, labels[growing & beyond_chance])

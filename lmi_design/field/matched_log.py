"""Run the matched test over a log. Diagnose a high statistic, and look for a replay."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from .._numerics.linalg import power_series, spectral_radius
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..design.result import Design
from ..detection.decision import excursions
from ..detection.gate import Gate
from ..detection.matched import MatchedFilter, require_matched
from ..detection.rule import Rule
from .filtered import Filtered

# Under a cutoff, bursts alone raise the median of h by less than this factor.
_MAX_MEDIAN_RATIO = 2.5
_SIGNIFICANCE = 1e-3  # the chance that a correct model fails one of the checks
_MEAN_TOLERANCE = 1.15  # a mean of h within this factor of the model's is always accepted
_MIN_TIME_CONSTANTS = 5  # of the matched filter; a shorter log is too short to judge the test


@dataclass(frozen=True, eq=False)
class MatchedLog:
    """The matched statistic h over a log, and what a correct model would give.

    Attributes
    ----------
    statistic
        h at each step.
    threshold
        The level of h above which the matched test fires.
    ceiling
        The level that h passes in one of a thousand such logs, if the model is correct.
    period
        The period, in steps, of the disturbance to which the matched filter responded most. It is
        ``inf`` for a bias, and means nothing if ``isolated`` is set.
    memory
        The matched filter's time constant, in steps.
    expected
        The expected number of false detections in a log of this length.
    crossings
        The number of times that h rose above the threshold.
    usual
        The largest mean of h that chance explains.
    isolated
        Whether h is high only at the residual's bursts.
    """

    statistic: Array
    threshold: float
    ceiling: float
    period: float
    memory: float
    expected: float
    crossings: int
    usual: float
    isolated: bool = False

    @classmethod
    def of(cls, design: Design, filtered: Filtered, rule: Rule, bursts: Array) -> "MatchedLog":
        """Run the filter from rest, as the monitor does."""
        test = require_matched(design.matched_filter)
        psi = filtered.matched_states(design, Gate.of(rule, design.plant))
        h, poles = np.einsum("ti,ti->t", psi, psi), np.linalg.eigvals(test.A)
        peak = psi[np.argmax(h)]
        slow = abs(np.angle(poles)) < 1 - abs(poles)
        angle = 0.0
        if not slow.all():  # the rotation of ψ in one step tells which mode caused the peak
            rotation = np.arccos(np.clip(peak @ test.A @ peak / (peak @ peak + 1e-290), -1, 1))
            nearest = np.argmin(np.abs(np.abs(np.angle(poles)) - rotation))
            angle = 0.0 if slow[nearest] else abs(np.angle(poles[nearest]))
        level, crossings = test.level_of(rule), 0
        if h.max() > level:
            crossings = int(excursions(h[None], level, len(test.A)).sum())
        ceiling = chance_ceiling(test, len(h))
        period, memory = 2 * np.pi / angle if angle else np.inf, 1 / (1 - np.abs(poles).max())
        # The mean of h is close to a scaled chi-square, whose variance follows from the memory.
        size = len(test.A)
        freedom = size * max(
            1, size * len(h) / (2 * np.trace(power_series(test.A, np.eye(size))) - size)
        )
        usual = size * max(_MEAN_TOLERANCE, scipy.special.chdtri(freedom, _SIGNIFICANCE) / freedom)
        peak_row = int(np.argmax(h))
        isolated = bool(bursts[max(0, peak_row - int(memory)) : peak_row + 1].any())
        if isolated:
            gate = Gate(threshold(Rule.alpha, design.plant.p))
            median = np.median(filtered.matched(design, gate))
            isolated = bool(median < _MAX_MEDIAN_RATIO * scipy.special.chdtri(size, 0.5))
        steps = rule.mean_steps if rule.threshold is None else test.mean_steps_at(level)
        return cls(
            h, level, ceiling, period, float(memory), len(h) / steps, crossings, usual, isolated
        )

    @property
    def disturbed(self) -> bool:
        """Whether h is higher, or passes its threshold more often, than chance explains."""
        often = (
            self.crossings > 1
            and scipy.special.pdtrc(self.crossings - 1, 2 * self.expected) < _SIGNIFICANCE
        )
        high = self.statistic.max() > self.ceiling or self.statistic.mean() > self.usual
        return bool(high or often)

    @property
    def biased(self) -> bool:
        """Whether h is too high because of a slow bias."""
        return self.disturbed and self.period == np.inf and not self.isolated

    @property
    def doubt(self) -> str | None:
        """Why the matched test cannot be relied on after this log, or None if it can."""
        if self.disturbed:
            cause = "a slow bias, so the plant needs `drift=` (or more of it) before it can be used"
            if self.isolated:
                cause = "isolated bursts, so it needs a cutoff before it can be used"
            elif self.period < np.inf:
                cause = (
                    f"a disturbance with a period of {self.period:.3g} steps, which the model must "
                    "include before it can be used"
                )
            return (
                f"the matched statistic averages {self.statistic.mean():.3g} and reaches "
                f"{self.statistic.max():.3g}, where chance explains {self.usual:.3g} and "
                f"{self.ceiling:.3g}: the matched test sees {cause}"
            )
        if len(self.statistic) < _MIN_TIME_CONSTANTS * self.memory:
            return (
                f"the matched test has a memory of {self.memory:.3g} steps, so record a log of at "
                f"least {np.ceil(_MIN_TIME_CONSTANTS * self.memory):.0f}"
            )
        return None


def chance_ceiling(test: MatchedFilter, steps: int) -> float:
    """Return the h that a correct model passes in one of a thousand logs of that length."""
    return test.level(10.0 ** min(np.ceil(np.log10(steps)) + 3, 12))


# --------------------------------------------------------------------------------------------------
# Look for a replay inside a log that is meant to show normal operation.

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

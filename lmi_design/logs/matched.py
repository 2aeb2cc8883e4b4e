"""Run the matched test over a log, and diagnose a statistic that is too high."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from .._numerics.linalg import power_series
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..analysis.cutoff import Gate
from ..analysis.decision import excursions
from ..analysis.matched import MatchedFilter, require_matched
from ..analysis.rule import Rule
from ..design.result import Design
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
        psi = filtered.matched_states(design, Gate.of(rule))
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

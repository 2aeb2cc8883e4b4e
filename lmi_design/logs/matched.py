"""What the matched test makes of a log."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from .._numerics.linalg import power_series
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..analysis.decision import excursions
from ..analysis.matched import MatchedFilter
from ..analysis.rule import Rule
from .filtered import Filtered, matched_states

_BETWEEN_BURSTS = 2.5  # times its usual median: more than bursts alone leave in h under a cutoff


@dataclass(frozen=True, eq=False)
class MatchedLog:
    """The statistic h over a log. A right model passes ``ceiling`` in one such log of a thousand.

    ``period`` is that of the disturbance to which the filter responded most, in steps: ``inf`` for
    a bias. ``memory`` is its time constant. ``usual`` is the largest mean that chance explains.
    ``isolated`` says that h is high only at the residual's bursts, and then there is no period.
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
    def of(cls, test: MatchedFilter, seen: Filtered, rule: Rule, bursts: Array) -> "MatchedLog":
        """Run the filter from rest, as the monitor does."""
        s = matched_states(test, seen.scaled(rule.cutoff))
        h, poles = np.einsum("ti,ti->t", s, s), np.linalg.eigvals(test.A)
        peak = s[np.argmax(h)]
        slow = abs(np.angle(poles)) < 1 - abs(poles)
        angle = 0.0
        if not slow.all():  # the turn from one step to the next tells which mode it was
            turn = np.arccos(np.clip(peak @ test.A @ peak / (peak @ peak + 1e-290), -1, 1))
            nearest = np.argmin(np.abs(np.abs(np.angle(poles)) - turn))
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
        usual = size * max(1.15, scipy.special.chdtri(freedom, 1e-3) / freedom)
        top = int(np.argmax(h))
        isolated = bool(bursts[max(0, top - int(memory)) : top + 1].any())
        if isolated:
            scaled = matched_states(test, seen.scaled(threshold(Rule.alpha, test.B.shape[1])))
            median = np.median(np.sum(scaled**2, axis=1))
            isolated = bool(median < _BETWEEN_BURSTS * scipy.special.chdtri(size, 0.5))
        steps = rule.mean_steps if rule.threshold is None else test.mean_steps_at(level)
        return cls(
            h, level, ceiling, period, float(memory), len(h) / steps, crossings, usual, isolated
        )

    @property
    def disturbed(self) -> bool:
        """Whether h is higher, or passes its threshold more often, than chance explains."""
        often = self.crossings and scipy.special.pdtrc(self.crossings - 1, 2 * self.expected) < 1e-3
        high = self.statistic.max() > self.ceiling or self.statistic.mean() > self.usual
        return bool(high or (often and self.crossings > 1))

    @property
    def biased(self) -> bool:
        """Whether what disturbs it is a slow bias."""
        return self.disturbed and self.period == np.inf and not self.isolated

    @property
    def doubt(self) -> str | None:
        """Why the log speaks against the matched test, or cannot speak for it."""
        if self.disturbed:
            cause = "a slow bias, so the plant needs drift= (or more of it) before it can be used"
            if self.isolated:
                cause = "isolated bursts, so it needs a cutoff before it can be used"
            elif self.period < np.inf:
                cause = (
                    f"a disturbance with a period of {self.period:.3g} steps, which the model must "
                    "hold before it can be used"
                )
            return (
                f"the matched statistic averages {self.statistic.mean():.3g} and reaches "
                f"{self.statistic.max():.3g}, where chance explains {self.usual:.3g} and "
                f"{self.ceiling:.3g}: the matched test sees {cause}"
            )
        if len(self.statistic) < 5 * self.memory:
            return (
                f"the matched test has a memory of {self.memory:.3g} steps, so record a log of at "
                f"least {np.ceil(5 * self.memory):.0f}"
            )
        return None


def chance_ceiling(test: MatchedFilter, steps: int) -> float:
    """Return the h that a right model passes in one of a thousand logs of that length."""
    return test.level(10.0 ** min(np.ceil(np.log10(steps)) + 3, 12))

"""What the matched test makes of a log."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from .._numerics.linalg import power_series
from .._numerics.recursion import Recursion
from .._numerics.values import Array
from ..analysis.decision import excursions
from ..analysis.matched import MatchedFilter


@dataclass(frozen=True, eq=False)
class MatchedLog:
    """The statistic h over a log. A right model passes ``ceiling`` in one such log of a thousand.

    ``period`` is that of the disturbance to which the filter responded most, in steps: ``inf`` for
    a bias. ``memory`` is its time constant. ``usual`` is the largest mean that chance explains.
    """

    statistic: Array
    threshold: float
    ceiling: float
    period: float
    memory: float
    expected: float
    crossings: int
    usual: float

    @classmethod
    def of(cls, test: MatchedFilter, whitened: Array, mean_steps: float) -> "MatchedLog":
        """Run the filter from rest, as the monitor does."""
        s = Recursion(test.A, test.B, test.A, test.B).run(np.zeros(len(test.A)), whitened)[0]
        h, poles = np.einsum("ti,ti->t", s, s), np.linalg.eigvals(test.A)
        peak = s[np.argmax(h)]
        slow = abs(np.angle(poles)) < 1 - abs(poles)
        angle = 0.0
        if not slow.all():  # the turn from one step to the next tells which mode it was
            turn = np.arccos(np.clip(peak @ test.A @ peak / (peak @ peak + 1e-290), -1, 1))
            nearest = np.argmin(np.abs(np.abs(np.angle(poles)) - turn))
            angle = 0.0 if slow[nearest] else abs(np.angle(poles[nearest]))
        level, crossings = test.level(mean_steps), 0
        if h.max() > level:
            crossings = int(excursions(h[None], level, len(test.A)).sum())
        ceiling = test.level(10.0 ** min(np.ceil(np.log10(len(h))) + 3, 12))
        period, memory = 2 * np.pi / angle if angle else np.inf, 1 / (1 - np.abs(poles).max())
        # The mean of h is close to a scaled chi-square, whose variance follows from the memory.
        size = len(test.A)
        freedom = size * max(
            1, size * len(h) / (2 * np.trace(power_series(test.A, np.eye(size))) - size)
        )
        usual = size * max(1.15, scipy.special.chdtri(freedom, 1e-3) / freedom)
        return cls(h, level, ceiling, period, float(memory), len(h) / mean_steps, crossings, usual)

    @property
    def disturbed(self) -> bool:
        """Whether h is higher, or passes its threshold more often, than chance explains."""
        often = self.crossings and scipy.special.pdtrc(self.crossings - 1, 2 * self.expected) < 1e-3
        high = self.statistic.max() > self.ceiling or self.statistic.mean() > self.usual
        return bool(high or (often and self.crossings > 1))

    @property
    def doubt(self) -> str | None:
        """Why the log speaks against the matched test, or cannot speak for it."""
        if self.disturbed:
            cause = "a slow bias, so the plant needs drift= (or more of it) before it can be used"
            if self.period < np.inf:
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

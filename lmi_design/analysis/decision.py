"""A rule's decision, once for a step and once for arrays. A unit test checks that they agree."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._numerics.values import Array
from .chi_square import threshold
from .cutoff import require_growth
from .matched import MatchedFilter, require_matched
from .rule import Rule

Cause = Literal["growth", "lasting mismatch", "lost samples"]


class Window:
    """The clock of a running monitor, and its latest ``beta`` counted alarms.

    It keeps the step of each, and whether a lost sample raised it.
    """

    def __init__(self, beta: int) -> None:
        self.time = 0
        self.alarm_times: deque[int] = deque(maxlen=beta)
        self.lost: deque[bool] = deque(maxlen=beta)


@dataclass
class Decision:
    """A rule with its thresholds. g is the chi-square statistic, and h the matched one.

    ``alarm_level`` is η_g. ``matched_level`` is η_h, or None without the matched test.
    ``matched_mean`` is the mean of h in normal operation. ``lost_alarms`` says whether a lost
    sample raises an alarm.
    """

    beta: int
    window: int
    counts_alarms: bool
    lost_alarms: bool
    alarm_level: float
    matched_level: float | None = None
    matched_mean: int = 0

    @classmethod
    def of(
        cls, rule: Rule, outputs: int, test: MatchedFilter | None, lost_alarms: bool = True
    ) -> "Decision":
        """Find the levels for a plant with that many outputs, and a design with that filter."""
        require_growth(rule.cutoff, outputs)
        level = threshold(rule.alpha, outputs)
        found = cls(rule.beta, rule.window, rule.counts_alarms, lost_alarms, level)
        if rule.matched:
            test = require_matched(test)
            found.matched_level, found.matched_mean = test.threshold(rule), len(test.A)
        return found

    def step(self, window: Window, g: float, lost: bool, h: float) -> tuple[bool, bool]:
        """Return whether this step raises an alarm, and whether the rule declares a replay."""
        window.time += 1
        alarm = self.lost_alarms if lost else g > self.alarm_level
        fired = self.matched_level is not None and h > self.matched_level
        if alarm and (lost or self.counts_alarms):
            times = window.alarm_times
            times.append(window.time)
            window.lost.append(lost)
            if len(times) == self.beta and window.time - times[0] < self.window:
                fired = True
        return alarm, fired

    def cause(self, h: float, lost: Iterable[bool]) -> Cause:
        """Return why the rule fired, from h and from which of the last β alarms were lost."""
        if self.matched_level is not None and h > self.matched_level:
            return "growth"
        return "lost samples" if 2 * sum(lost) >= self.beta else "lasting mismatch"

    def causes(self, steps: Array, g: Array, lost: Array, h: Array | None) -> list[Cause]:
        """Return why the rule fired at each of some ``steps`` of one run."""
        counted = np.flatnonzero(self._counted(g, lost))
        ends = np.searchsorted(counted, steps, side="right")
        return [
            self.cause(0 if h is None else h[t], lost[counted[max(0, end - self.beta) : end]])
            for t, end in zip(steps, ends, strict=True)
        ]

    def _counted(self, g: Array, lost: Array | None) -> Array:
        alarms = self.alarms(g, lost)
        return alarms if self.counts_alarms else alarms & lost

    def alarms(self, g: Array, lost: Array | None = None) -> Array:
        """Mark the alarms. Here and below, arrays have a column per step and a row per run."""
        above = g > self.alarm_level
        return above if lost is None else np.where(lost, self.lost_alarms, above)

    def firings(self, g: Array, lost: Array | None, h: Array | None) -> Array:
        """Mark the steps at which the rule begins to fire. A run's first is its detection.

        The count fires again after it has fallen below β, and h after a return to its mean.
        """
        fired = np.zeros(g.shape, bool)
        if self.counts_alarms or lost is not None:
            fired = _rises(window_counts(self._counted(g, lost), self.window) >= self.beta)
        if self.matched_level is not None and h is not None:
            fired |= excursions(h, self.matched_level, self.matched_mean)
        return fired


def window_counts(alarms: Array, window: int) -> Array:
    """Count each row's alarms over the last ``window`` steps."""
    counts = np.cumsum(alarms, axis=1, dtype=np.int32)
    counts[:, window:] -= counts[:, :-window].copy()
    return counts


def excursions(h: Array, level: float, mean: float) -> Array:
    """Mark where each row of h passes the level, once for each excursion from its mean."""
    steps = np.arange(1, h.shape[1] + 1)
    last_high = np.maximum.accumulate((h > level) * steps, axis=1)
    last_low = np.maximum.accumulate((h < min(mean, level)) * steps, axis=1)
    return _rises(last_high > last_low)


def _rises(flags: Array) -> Array:
    return np.diff(flags.astype(np.int8), axis=1, prepend=np.int8(0)) > 0

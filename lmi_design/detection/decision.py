"""When a rule fires: step by step with a latch, and over runs that have finished."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._numerics.values import Array
from ..model.plant import Plant
from .gate import Gate, alarm_level
from .matched import MatchedFilter, require_matched
from .rule import Rule

Cause = Literal["growth", "lasting mismatch", "lost samples"]


@dataclass
class Decision:
    """A rule with its thresholds. g is the chi-square statistic, and h the matched one.

    ``alarm_level`` is η_g. ``matched_level`` is η_h, or None without the matched test.
    ``matched_mean`` is the mean of h in normal operation. ``lost_alarms`` says whether a lost
    sample raises an alarm. In a trial, the decision ``declares`` nothing.
    """

    beta: int
    window: int
    counts_alarms: bool
    lost_alarms: bool
    alarm_level: float
    matched_level: float | None = None
    matched_mean: int = 0
    declares: bool = True

    @classmethod
    def of(
        cls, rule: Rule, plant: Plant, test: MatchedFilter | None, lost_alarms: bool = True
    ) -> "Decision":
        """Find the levels for a plant, and a design with that filter."""
        Gate.of(rule, plant).require_growth(plant.p)
        level = alarm_level(rule, plant)
        found = cls(rule.beta, rule.window, rule.counts_alarms, lost_alarms, level)
        if rule.matched:
            test = require_matched(test)
            found.matched_level, found.matched_mean = test.threshold(rule), len(test.A)
        return found

    def marks(self, g: Any, lost: Any = False, h: Any = 0.0) -> tuple[Any, Any, Any]:
        """Mark the alarms, those of them that count towards β, and where the matched test fires.

        Each figure may be one number, or an array. A lost sample has g = 0.
        """
        from_loss = lost & self.lost_alarms
        alarms = (g > self.alarm_level) | from_loss
        if not self.declares:
            return alarms, False, False
        grown = self.matched_level is not None and h > self.matched_level
        return alarms, alarms if self.counts_alarms else from_loss, grown

    def crowded(self, oldest: Any, newest: Any) -> Any:
        """Whether β alarms lie in one window, given the steps of the first and the last."""
        return newest - oldest < self.window

    def cause(self, grown: bool, lost: Array) -> Cause:
        """Return why the rule fired. ``lost`` marks the lost samples among the last β alarms."""
        if grown:
            return "growth"
        return "lost samples" if 2 * lost.sum() >= self.beta else "lasting mismatch"

    def causes(self, steps: Array, g: Array, lost: Array, h: Array | None) -> list[Cause]:
        """Return why the rule fired at each of some ``steps`` of one finished run."""
        _, counted, grown = self.marks(g, lost, 0.0 if h is None else h)
        grown, times = np.broadcast_to(grown, g.shape), np.flatnonzero(counted)
        ends = np.searchsorted(times, steps, side="right")
        return [
            self.cause(grown[t], lost[times[max(0, end - self.beta) : end]])
            for t, end in zip(steps, ends, strict=True)
        ]

    def firings(self, g: Array, lost: Array | None, h: Array | None) -> Array:
        """Mark the steps at which the rule begins to fire in finished runs, which have a row each.

        A run's first firing is its detection. The count fires again after it has fallen below β,
        and h after a return to its mean.
        """
        fired = np.zeros(g.shape, bool)
        if self.counts_alarms or lost is not None:
            counted = np.broadcast_to(self.marks(g, False if lost is None else lost)[1], g.shape)
            fired = _rises(window_counts(counted, self.window) >= self.beta)
        if self.matched_level is not None and h is not None:
            fired |= excursions(h, self.matched_level, self.matched_mean)
        return fired


class Latch:
    """The decision in each run of a batch, taken step by step. A detection stays.

    ``alarms`` marks the latest step's alarms. ``detected_at`` is each run's step of detection,
    counted from 0, or ``inf``, and ``grown`` says whether the matched test fired there.

    ``counts`` is the number of counted alarms up to the detection. ``times`` and ``lost`` are rings
    with a column per run. They hold the step of each of the latest β, and whether it was lost.
    """

    def __init__(self, decision: Decision, runs: int) -> None:
        self.decision, self.time, self.all_detected = decision, 0, False
        self.detected_at, self.counts = np.full(runs, np.inf), np.zeros(runs, int)
        self.alarms, self.grown = False, np.zeros(runs, bool)
        self.times, self.lost = np.zeros((1, runs), int), np.zeros((1, runs), bool)

    def step(self, g: Any, lost: bool, h: Any) -> bool:
        """Take each run's statistics. Return whether some run was detected at this step."""
        self.alarms, counted, grown = self.decision.marks(g, lost, h)
        self.time += 1
        if self.all_detected or (counted is False and grown is False):  # as is usual for one run
            return False
        waiting = self.detected_at == np.inf
        fired = waiting & grown
        self.grown |= fired
        if counted is not False and len(alarmed := (waiting & counted).nonzero()[0]):
            fired[self.count(alarmed, self.time - 1, lost)] = True
        if not fired.any():
            return False
        self.detected_at[fired] = self.time - 1
        self.all_detected = bool(self.detected_at.max() < np.inf)
        return True

    def cause(self, run: int) -> Cause | None:
        """Return why a run was detected, or None if it was not."""
        if self.detected_at[run] == np.inf:
            return None
        return self.decision.cause(self.grown[run], self.lost[:, run])

    def count(self, runs: Array, time: int, lost: bool) -> Array:
        """Record an alarm in each of these runs, and return those whose window now holds β."""
        beta, counts = self.decision.beta, self.counts[runs]
        if (size := len(self.times)) < beta and counts.max() >= size:  # β may be huge
            more = (0, min(size, beta - size)), (0, 0)
            self.times, self.lost = np.pad(self.times, more), np.pad(self.lost, more)
        places = counts % beta, runs
        self.times[places], self.lost[places], self.counts[runs] = time, lost, counts + 1
        full = runs[counts + 1 >= beta]
        return full[self.decision.crowded(self.times[self.counts[full] % beta, full], time)]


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

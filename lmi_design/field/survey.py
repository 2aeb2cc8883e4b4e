"""Examine one log for a calibration: check it, measure its peaks, and name the rows at fault."""

import itertools
import math
import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from .._display import rows_text
from .._numerics.values import Array
from ..design.calibration import Conditions, Evidence, Price, Trial
from ..design.result import Design
from ..detection.decision import window_counts
from ..detection.gate import Gate, alarm_level, with_slack
from ..detection.matched import require_matched
from ..detection.rule import Rule
from ..errors import ArgumentError, InfeasibleError, warn
from ..files.logs.loading import Log
from ..model import checks
from ..simulation.outcomes import DetectionSummary
from . import rule_choice
from .conditions import logged_conditions
from .filtered import Filtered, Recording, held_inputs
from .log import kept_rows
from .matched_log import growing_rows, repeated_rows
from .outliers import dense_rows, quiet_level
from .price import MOST_ROWS, activities, residual_at_gain, signal
from .trial import FEWEST_ROWS, Oscillation, look_for_trial, remedy, trial_failure

_LEAVE_OUT = "If they are not normal operation, leave them out with `skip=`"
_NOT_LEARNT = (
    "A rule that learnt this would not catch a replay. Find out what happened there, and leave "
    "those rows out with `skip=`."
)
_RISE = 8  # the rows that led to a detection are those with h within this factor of the threshold
_QUIET_QUANTILE = 0.25  # this quantile of h is low enough not to be raised by steps
_MIN_VARIANCE_RATIO = 1e-4  # a floor on the quiet variance, as a share of the model's
# The gains at which a log is played again, and the share of the rule's levels that it may reach.
_OTHER_GAINS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2), (1.1, 1.2, 1.4, 1.6, 1.8, 2.0, 2.5, 3.0)
_QUIET_SHARE = 0.7
_SENTINEL = 1000  # standard deviations; ten times the largest ordinary spike


class NormalLog(NamedTuple):
    """A checked log of normal operation, and a mask of the rows to learn from.

    ``lost_alarms`` says whether a missing sample counts as an alarm.
    """

    log: Log
    kept: Array
    lost_alarms: bool

    @classmethod
    def of(cls, log: Log, skip: Any, missing: Any) -> "NormalLog":
        """Refuse a log with a clear replay, and leave out the rows where there may be one."""
        lost_alarms, kept = checks.missing_alarms(missing), kept_rows(skip, len(log.y))
        unused = np.isnan(log.y).any(axis=1) | ~kept
        y = np.where(unused[:, None], np.nan, log.y)
        for suspects in repeated_rows(held_inputs(log.u), y):
            text = f"In {rows_text(suspects.rows)} of the log, {suspects.reason}."
            if suspects.clear:
                raise ArgumentError(f"{text} {_NOT_LEARNT}")
            warn(f"{text} That may be a replay, so those rows were not learnt.")
            kept &= ~suspects.rows
        return cls(log, kept, lost_alarms)

    @property
    def usable_rows(self) -> int:
        """The number of kept rows that have a measurement."""
        return int(np.count_nonzero(self.kept & ~np.isnan(self.log.y).any(axis=1)))


def too_short(usable: int, needed: int, other_advice: str = "") -> ArgumentError:
    """Return the error for a log that cannot fill the rule's window."""
    return ArgumentError(
        f"The log has {usable:,} usable rows, too few to fill the rule's window after its "
        f"warm-up. Record at least {needed:,}, and better ten times that, with the steps and "
        f"loads that the loop will meet. {other_advice}".strip()
    )


class Survey:
    """One log, filtered in the stretches from which a design's rule is to be set.

    The filter restarts in each stretch. ``earlier`` is the evidence of earlier logs, which also
    lists the candidate cutoffs and windows. The peaks of any ``others`` count too, unchecked.
    """

    def __init__(self, design: Design, normal: NormalLog, *others: NormalLog) -> None:
        self.design, self.earlier = design, rule_choice.earlier_evidence(design)
        self.log = Recording.of(design.plant, *normal.log)
        self.kept, self.lost_alarms, self.others = normal.kept, normal.lost_alarms, others
        self.lowest_gate, (self.u, self.y) = self.earlier.gate(self.earlier.peaks[0][0]), normal.log
        self.alarming_gaps = self.log.missing & self.kept & self.lost_alarms
        self.usable, self.warm_up = normal.usable_rows, rule_choice.warm_up(design, self.earlier)
        self.filtered = Filtered.in_stretches(design.plant, self.log, self.kept, self.warm_up)

    def rule(self) -> tuple[Rule, Evidence]:
        """Return the rule for this log and the earlier ones, and their evidence."""
        needed = rule_choice.rows_to_fill(self.earlier.counts[0][0], self.warm_up)
        if self.usable < needed and not (self.earlier.logs and self.filtered.counted.any()):
            raise too_short(self.usable, needed)
        evidence = self.earlier.joined(self._evidence(self.earlier))
        for other in self.others:
            evidence = evidence.joined(Survey(self.design, other)._evidence(evidence))
        rule = rule_choice.chosen_from(self.design, evidence)
        self._require_few_alarms(rule)
        return rule, evidence

    def validate(
        self, running: bool | None, learn_detections: bool
    ) -> tuple[bool | None, Trial | None]:
        """Return whether the generator was on, and any trial. Refuse a log that is not normal.

        A log is refused if its trial failed, or if the generator may have been on and the residual
        grew or the rule fired. With ``learn_detections`` the caller states that those detections
        were false, and they count as normal operation.
        """
        design, filtered, gate = self.design, self.filtered, self.lowest_gate
        variance_ratio, bursts = quiet_level(filtered.judged, filtered.counted, design.plant.p, 1)
        # An uncalibrated monitor ends a replay before h reaches any calibrated threshold.
        min_height = rule_choice.threshold_for(design, 0) if design.calibration else 0
        growing = growing_rows(design, filtered, gate, max(variance_ratio, 1), min_height)
        fired, causing = self.detections()
        # The trial ends at a detection or at growth, but it needs some rows in which to find ξ.
        ends = np.flatnonzero(fired | (growing & (np.arange(len(fired)) >= FEWEST_ROWS)))
        quiet = filtered.counted & ~bursts
        running, trial = look_for_trial(design, filtered, quiet, ends, gate, running)
        if trial is not None and not trial.passed:
            raise InfeasibleError(f"The trial failed: {trial_failure(design, trial)}.")
        if running is False or learn_detections or not (growing | fired).any():
            if fired.any() and design.calibration and not learn_detections:
                warn(
                    f"The earlier rule fires at {rows_text(causing)} of this log, which was made "
                    f"without the generator. The new rule allows for them. {_LEAVE_OUT}."
                )
            self._warn_of_sentinels()
            return running, trial
        what = "the residual grows as it does under a replay"
        if not growing.any():
            what = "the residual makes the rule fire, as a replay would"
        text = f"In {rows_text(growing if growing.any() else causing)} of the log, {what}."
        if running and trial is None and len(ends):
            found = Oscillation.of(design, filtered, np.arange(len(fired)) <= ends[0], gate)
            raise InfeasibleError(
                f"The trial failed. {text} If that was not a replay or a disturbance, the loop "
                f"oscillates with the generator on: {found}. {remedy(design, found.response)}."
            )
        if trial is not None:
            text += f" A wrong model can do that too; before those rows, {trial.model_text}."
        raise ArgumentError(
            f"{text} {_NOT_LEARNT} If you are sure that it was normal operation, pass "
            "`learn_detections=True`."
        )

    def detections(self) -> tuple[Array, Array]:
        """Mark the rows at which the design's calibrated rule fires, and those that led to it.

        A rule that was not calibrated fires at ordinary steps too. Then only the log's last row is
        judged, by the strictest rule that could be set, since a detection often ends a log.
        """
        design, steps = self.design, len(self.kept)
        judged, rule = np.ones(steps, bool), design.rule if design.calibration else None
        if rule is None or rule.threshold is None:
            judged = np.arange(steps) == steps - 1
            rule = rule_choice.chosen_from(design, self.earlier)
        h = self.filtered.matched(self.design, Gate.of(rule, self.design.plant))
        alarms, counts = self._rule_counts(rule)
        high, crowded = judged & (h > rule.threshold), judged & (counts >= rule.beta)
        rises = scipy.ndimage.label(h > (rule.threshold or 0) / _RISE)[0]
        causing = np.isin(rises, rises[high])
        if crowded.any():
            causing |= _alarm_stretches(alarms, crowded, rule.window)
        return high | crowded, causing

    def _warn_of_sentinels(self) -> None:
        beyond = self.filtered.judged > _SENTINEL**2
        if beyond.any():
            firsts = beyond & ~np.roll(beyond, 1)
            warn(
                f"The log is over {_SENTINEL:,} standard deviations off at {rows_text(firsts)}, as "
                "at a sentinel for a failed reading. The rule allows for that, which may slow it. "
                "Better give such readings as NaN, both here and to the monitor."
            )

    def _counts(self, level: float, window: int) -> tuple[Array, Array]:
        """Return the alarms at a level, and their count in the window that ends at each row."""
        alarms = (self.filtered.judged > level) | self.alarming_gaps
        return alarms, window_counts(alarms[None], window)[0]

    def _rule_counts(self, rule: Rule) -> tuple[Array, Array]:
        return self._counts(alarm_level(rule, self.design.plant), rule.window)

    def conditions(self, running: bool | None) -> Conditions:
        """Return what this log and the earlier ones show of the loop.

        Unless the generator is known to have been ``running`` or not, the command is unknown.
        """
        design, plant, command = self.design, self.design.plant, None
        if not design.loop.closed and not design.conditions.gains and running is not None:
            command = held_inputs(self.u).copy()
            if running:
                command -= self.filtered.injection(design, Gate.of(design.rule, plant))
            command = command[self.kept]
        ratio, rows = self._quiet_variance_ratio(), int(self.filtered.counted.sum())
        found = logged_conditions(plant, self.y[self.kept], command, ratio, self.lost_alarms)
        return design.conditions.joined(found, rows / (rows + self.earlier.steps))

    def price(self, rule: Rule, conditions: Conditions, running: bool | None) -> Price | None:
        """Return the price from this log. An earlier log without the generator keeps its part."""
        design, filtered = self.design, self.filtered
        earlier = design.calibration.price if design.calibration else None
        if (running is None and earlier) or filtered.counted.sum() < FEWEST_ROWS:
            return earlier
        xi = signal(design, filtered, Gate.of(rule, design.plant))
        if not running:
            found = activities(design, conditions, filtered, self.kept, 0 * xi, xi)
            return earlier if earlier and earlier.tried else Price(found[0], found[1], False)
        today, expected = activities(design, conditions, filtered, self.kept, -xi, 0 * xi)
        # Without the signal a sticky valve would not move as it did.
        return Price(
            earlier.today if earlier and design.plant.deadband.any() else today, expected, True
        )

    def quiet_gains(
        self, rule: Rule, conditions: Conditions, running: bool | None
    ) -> tuple[float, ...]:
        """Return the shares of the model's gain between which the rule has a margin on the logs.

        There are none if the controller is unknown.
        """
        design = replace(self.design, controller_model=conditions.closing(self.design.loop).model)
        earlier = design.calibration.quiet_gains if design.calibration else ()
        if not design.loop.closed or not design.loss:
            return ()
        filtered, gate = self.filtered.first(MOST_ROWS), Gate.of(rule, design.plant)
        added = filtered.injection(design, gate) * (not running)
        (lowest, highest), slack = design.gain_range, require_matched(design.matched_filter).slack
        lost = self.alarming_gaps[:MOST_ROWS]

        def is_quiet(gain: float) -> bool:
            if not lowest < gain < highest:
                return False
            other = residual_at_gain(design, filtered, added, gain)
            alarms = (other.judged > alarm_level(rule, design.plant)) | lost
            peak = other.matched(self.design, gate).max()
            # The cycle of a sticky valve grows as the gain falls, and the model does not show that.
            peak = with_slack(peak, slack * max(0, 1 - gain) * (not running))
            count = window_counts(alarms[None], rule.window).max()
            return bool(max(peak / (rule.threshold or 1), count / rule.beta) < _QUIET_SHARE)

        low, high = ([1.0, *itertools.takewhile(is_quiet, x)][-1] for x in _OTHER_GAINS)
        return (max(low, earlier[0]), min(high, earlier[1])) if earlier else (low, high)

    def _quiet_variance_ratio(self) -> float:
        """Return the variance that drives the mode in the quiet parts, divided by the model's.

        It is below 1 where the drift was set for the steps, or where a sensor is quantised.
        """
        h = self.filtered.matched(self.design, self.lowest_gate)[self.filtered.counted]
        usual = scipy.special.chdtri(
            len(require_matched(self.design.matched_filter).A), 1 - _QUIET_QUANTILE
        )
        return float(np.clip(np.quantile(h, _QUIET_QUANTILE) / usual, _MIN_VARIANCE_RATIO, 1))

    def _evidence(self, earlier: Evidence) -> Evidence:
        """Return the log's peak of h for each cutoff, and its most alarms for each window."""
        checksum = zlib.crc32(np.ascontiguousarray(self.log.signals).tobytes())
        cutoffs, windows = list(dict(earlier.peaks)), list(dict(earlier.counts))
        unfilled = max(1, windows[0] / max(self.usable, earlier.steps))

        def most_alarms(level: float) -> tuple[int, ...]:
            return tuple(math.ceil(unfilled * self._counts(level, x)[1].max()) for x in windows)

        counts = most_alarms(alarm_level(Rule(alpha=earlier.alpha), self.design.plant))
        return Evidence(
            ((checksum, int(self.filtered.counted.sum())),),
            earlier.alpha,
            tuple(
                (c, float(self.filtered.matched(self.design, earlier.gate(c)).max()))
                for c in cutoffs
            ),
            tuple(zip(windows, counts, strict=True)),
            tuple(map(most_alarms, cutoffs)) if earlier.clipped else (),
        )

    def _require_few_alarms(self, rule: Rule) -> None:
        """Refuse a log whose alarms would hide those of a replay."""
        alarms, counts = self._rule_counts(rule)
        if counts.max() <= rule_choice.most_alarms(rule.window):
            return
        rows = _alarm_stretches(alarms, counts > rule_choice.most_alarms(rule.window), rule.window)
        advice = "Otherwise fit the noise and the drift with `fit_noise()`, or improve the model"
        if 2 * np.sum(alarms & rows & self.log.missing) > np.sum(alarms & rows):
            advice = "They are mostly gaps, which `missing='ignore'` would pass over"
        raise InfeasibleError(
            f"No rule that keeps this log quiet could catch a replay: {rows_text(rows)} raise up "
            f"to {counts.max()} alarms in {rule.window} steps, which leaves no margin below those "
            f"of a replay. {_LEAVE_OUT}. {advice}."
        )

    def threshold_error(self, rule: Rule, summary: DetectionSummary) -> InfeasibleError:
        """Return the error for a threshold that too few simulated replays reach."""
        text = (
            f"No rule that keeps this log quiet could catch a replay: at a threshold of "
            f"{rule.threshold:g}, only {summary.detected} of {summary.runs} simulated ones are "
            "detected"
        )
        advice = "lower delta, so that the signal needs less of the input's range"
        rows = rule_choice.sets_threshold(
            self.design, self.filtered.matched(self.design, Gate.of(rule, self.design.plant))
        )
        if not rows.any():
            return InfeasibleError(f"{text}. Check u_min and u_max, or {advice}.")
        return InfeasibleError(
            f"{text}. That threshold is set by {rows_text(rows)}. {_LEAVE_OUT}. Otherwise move the "
            f"mode away from their disturbance with `band=`, or {advice}."
        )


def _alarm_stretches(alarms: Array, crowded: Array, window: int) -> Array:
    """Mark the stretches that hold most alarms of the windows that end at the ``crowded`` rows."""
    inside = window_counts(crowded[None, ::-1], window)[0, ::-1] > 0
    return dense_rows(alarms & inside)

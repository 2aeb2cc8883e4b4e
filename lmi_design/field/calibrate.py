"""``calibrate``, and its survey of a log."""

import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
from numpy.typing import ArrayLike

from .._display import rows_text
from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..design.calibration import Calibration, Conditions, Evidence, Trial
from ..design.findings import deadline_findings
from ..design.reach import require_usable
from ..design.result import Design, require_design
from ..detection.decision import window_counts
from ..detection.gate import Gate, alarm_level
from ..detection.matched import require_matched
from ..detection.rule import Rule
from ..errors import ArgumentError, InfeasibleError, warn
from ..files.logs.loading import Log
from ..model import checks
from ..simulation.attack import InformedAttack
from ..simulation.deadline_search import with_checked_deadline
from ..simulation.delay import affordable, delays, for_quiet_plant, horizon, simulable
from ..simulation.outcomes import DetectionSummary
from . import rule_choice
from .conditions import logged_conditions
from .filtered import Filtered, Recording, held_inputs
from .log import checked_log
from .matched_log import growing_rows, repeated_rows
from .outliers import dense_rows, quiet_level
from .trial import FEWEST_ROWS, look_for_trial, remedy, trial_failure

# --------------------------------------------------------------------------------------------------
# Examine one log for a calibration: check it, measure its peaks, and name the rows at fault.

_LEAVE_OUT = "If they are not normal operation, leave them out with `skip=`"
_NOT_LEARNT = (
    "A rule that learnt this would not catch a replay. Find out what happened there, and leave "
    "those rows out with `skip=`."
)
_RISE = 8  # the rows that led to a detection are those with h within this factor of the threshold
_QUIET_QUANTILE = 0.25  # this quantile of h is low enough not to be raised by steps
_MIN_VARIANCE_RATIO = 1e-4  # a floor on the quiet variance, as a share of the model's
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
        lost_alarms, kept = checks.missing_alarms(missing), ~_skipped_rows(skip, len(log.y))
        unused = np.isnan(log.y).any(axis=1) | ~kept
        y = np.where(unused[:, None], np.nan, log.y)
        for suspects in repeated_rows(held_inputs(log.u), y):
            text = f"In {rows_text(suspects.rows)} of the log, {suspects.reason}."
            if suspects.clear:
                raise ArgumentError(f"{text} {_NOT_LEARNT}")
            warn(f"{text} That may be a replay, so those rows were not learnt.")
            kept &= ~suspects.rows
        return cls(log, kept, lost_alarms)


class Survey:
    """One log, filtered in the stretches from which a design's rule is to be set.

    The filter restarts in each stretch. ``earlier`` is the evidence of earlier logs, which also
    lists the candidate cutoffs and windows.
    """

    def __init__(self, design: Design, normal: NormalLog) -> None:
        self.design, self.earlier = design, rule_choice.earlier_evidence(design)
        self.log = Recording.of(design.plant, *normal.log)
        self.kept, self.lost_alarms = normal.kept, normal.lost_alarms
        self.lowest_gate, self.y = self.earlier.gate(self.earlier.peaks[0][0]), normal.log.y
        steps = rule_choice.warm_up(design, self.earlier)
        self.filtered = Filtered.in_stretches(design.plant, self.log, self.kept, steps)
        needed = self.earlier.counts[0][0] + steps
        if (usable := np.count_nonzero(self.kept & ~self.log.missing)) < needed:
            raise ArgumentError(
                f"The log has {usable:,} usable rows, too few to fill the rule's window after its "
                f"warm-up. Record at least {needed:,}, and better ten times that, with the steps "
                "and loads that the loop will meet."
            )

    def rule(self) -> tuple[Rule, Evidence]:
        """Return the rule for this log and the earlier ones, and their evidence."""
        evidence = self.earlier.joined(self._evidence())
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
        fired, causing = self._detections()
        # The trial ends at a detection or at growth, but it needs some rows in which to find ξ.
        ends = np.flatnonzero(fired | (growing & (np.arange(len(fired)) >= FEWEST_ROWS)))
        quiet, gates = filtered.counted & ~bursts, (Gate.of(design.rule, design.plant), gate)
        running, trial = look_for_trial(design, filtered, quiet, ends, gates, running)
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
            raise InfeasibleError(
                f"The trial failed. {text} If that was not a replay or a disturbance, the loop "
                f"oscillates with the generator on. {remedy(design)}."
            )
        if trial is not None:
            text += f" A wrong model can do that too; before those rows, {trial.model_text}."
        raise ArgumentError(
            f"{text} {_NOT_LEARNT} If you are sure that it was normal operation, pass "
            "`learn_detections=True`."
        )

    def _detections(self) -> tuple[Array, Array]:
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
        alarms = self.filtered.judged > level
        alarms |= self.log.missing & self.kept & self.lost_alarms
        return alarms, window_counts(alarms[None], window)[0]

    def _rule_counts(self, rule: Rule) -> tuple[Array, Array]:
        return self._counts(alarm_level(rule, self.design.plant), rule.window)

    def conditions(self, running: bool | None) -> Conditions:
        """Return what this log and the earlier ones show of the loop.

        Unless the generator is known to have been ``running`` or not, the command is unknown.
        """
        design, plant, command = self.design, self.design.plant, None
        if not design.loop.closed and not design.conditions.gains and running is not None:
            command = self.log.signals[:, : plant.m] + plant.u0
            if running:
                command -= self.filtered.injection(design, Gate.of(design.rule, plant))
            command = command[self.kept]
        ratio, rows = self._quiet_variance_ratio(), int(self.filtered.counted.sum())
        found = logged_conditions(plant, self.y[self.kept], command, ratio, self.lost_alarms)
        return design.conditions.joined(found, rows / (rows + self.earlier.steps))

    def _quiet_variance_ratio(self) -> float:
        """Return the variance that drives the mode in the quiet parts, divided by the model's.

        It is below 1 where the drift was set for the steps, or where a sensor is quantised.
        """
        h = self.filtered.matched(self.design, self.lowest_gate)[self.filtered.counted]
        usual = scipy.special.chdtri(
            len(require_matched(self.design.matched_filter).A), 1 - _QUIET_QUANTILE
        )
        return float(np.clip(np.quantile(h, _QUIET_QUANTILE) / usual, _MIN_VARIANCE_RATIO, 1))

    def _evidence(self) -> Evidence:
        """Return the log's peak of h for each cutoff, and its most alarms for each window."""
        earlier, checksum = (
            self.earlier,
            zlib.crc32(np.ascontiguousarray(self.log.signals).tobytes()),
        )
        cutoffs, windows = list(dict(earlier.peaks)), list(dict(earlier.counts))

        def most_alarms(level: float) -> tuple[int, ...]:
            return tuple(int(self._counts(level, x)[1].max()) for x in windows)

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


def _skipped_rows(skip: Any, steps: int) -> Array:
    """Mark the rows that ``skip`` names."""
    marked = np.zeros(steps, bool)
    for item in checks.listed("skip", skip, checks.MAX_POINTS):
        ends = checks.listed("skip", item, checks.MAX_POINTS)
        if len(ends) != 2 or isinstance(item, range):
            raise ArgumentError(
                f"skip holds {checks.shown(item)}. Give a list of pairs, each a first and a last "
                "row, such as [(500, 620)]."
            )
        first = checks.integer("The first row to skip", ends[0], 0, steps - 1)
        marked[first : checks.integer("The last row to skip", ends[1], first) + 1] = True
    return marked


# --------------------------------------------------------------------------------------------------
# Set a design's rule from a log of normal operation.

_RUNS = 200  # simulated replays that confirm the rule
_SEED = 314_159  # fixed, so that a calibration is repeatable
_MIN_DETECTED_SHARE = 0.95  # a rule that detects fewer of those replays is refused


@guarded("calibrating the rule")
def calibrate(
    design: Design,
    u: ArrayLike,
    y: ArrayLike,
    *,
    skip: Iterable[tuple[int, int]] = (),
    missing: Literal["alarm", "ignore"] = "alarm",
    generator_running: bool | None = None,
    learn_detections: bool = False,
) -> Design:
    """Return the design with a rule that is set from a log of normal operation.

    The rule gets a cutoff, a threshold, a window, β and a warm-up, with a margin above the worst
    values in the log. Its gate clips, unless the design's rule has a cutoff already. The design's
    ``deadline`` is checked again, and a warning says if the new rule misses it.

    The log should hold the steps, loads and spikes that the loop will meet.
    Calibrating the result again on another log keeps what the earlier logs showed. A log made with
    the generator on also counts as the trial. See docs/logs.md for the method.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`load_design`, or an earlier calibration.
    u, y
        The log, as for :func:`check_log`.
    skip
        Stretches to leave out, each as a pair (first row, last row), counted from 0.
    missing
        As for the :class:`Monitor` that will run. With ``"alarm"``, the rule allows for the log's
        gaps.
    generator_running
        Whether the generator was on while the log was made. By default this is inferred from the
        log.
    learn_detections
        A log with the generator on is refused if some rows look like a replay. True treats those
        rows as normal operation. Pass it only when you are sure that the detection was false.

    Returns
    -------
    Design
        The same generator, with its ``rule`` and its ``calibration``. Print it to see what the
        logs support, and how much delay the rule's margins add.

    Raises
    ------
    ArgumentError
        The log is too short, or holds what may be a replay or a frozen sensor. The message names
        the rows.
    InfeasibleError
        The trial failed, or every rule that does not fire on the log would also miss a replay.

    Examples
    --------
    >>> import lmi_design as ld
    >>> plant = ld.Plant(0.9, 0.1, 1, Q=1e-3, R=0.01, drift=1e-3)
    >>> steps = {"load": lambda t: t // 700 % 2, "steps": 3000, "runs": 1}
    >>> log = ld.simulate(plant, keep_trajectories=True, **steps).trajectories
    >>> rule = ld.calibrate(ld.synthesize(plant, 1.02), log.u[0], log.y[0]).rule
    >>> rule.beta, rule.window
    (43, 682)
    """
    design, log = checked_log(require_design(design), u, y)
    require_matched(design.matched_filter)
    running = checks.answer("generator_running", generator_running)
    learn = bool(checks.answer("learn_detections", learn_detections))
    return calibrated(design, NormalLog.of(log, skip, missing), running, learn)


def calibrated(design: Design, log: NormalLog, running: bool | None, learn: bool) -> Design:
    """Do the work of :func:`calibrate`, on arguments that have been checked."""
    survey = Survey(design, log)
    running, trial = survey.validate(running, learn)
    trial = trial or getattr(design.calibration, "trial", None)
    (rule, evidence), conditions = survey.rule(), survey.conditions(running)
    summary = replay_delays(design, rule, conditions.variance_ratio)
    if summary.share < _MIN_DETECTED_SHARE:
        raise survey.threshold_error(rule, summary)
    # A commissioning has just checked its deadline for this very rule.
    checked = design.rule is None and design.deadline and design.deadline.rule == rule
    record = Calibration(rule, evidence, 0, 0, 0, trial, conditions)
    design = with_calibration(design, record, summary)
    if not (checked and design.deadline and design.deadline.met):
        design = with_checked_deadline(design, rule)
    for finding in deadline_findings(design, rule):
        if finding.flag:
            warn(finding.text)
    return design


def with_calibration(design: Design, record: Calibration, summary: DetectionSummary) -> Design:
    """Return the design with a calibration's rule, and with the delays of ``summary`` in it."""
    require_usable(design, record.rule)
    plain = replay_delays(design, Rule(test="matched"), record.conditions.variance_ratio)
    times = (min(x, summary.steps) for x in (summary.median, summary.percentile_95, plain.median))
    delay, late_delay, plain_delay = map(float, times)
    record = replace(record, delay=delay, late_delay=late_delay, plain_delay=plain_delay)
    return replace(design, rule=record.rule, calibration=record)


def replay_delays(design: Design, rule: Rule, variance_ratio: float) -> DetectionSummary:
    """Simulate the detection delays of a replay that has no splice to reveal it.

    ``variance_ratio`` is the residual's variance in quiet operation, divided by the model's.
    """
    design, rule = for_quiet_plant(design, rule, variance_ratio)
    steps = horizon(design, rule)
    return delays(simulable(design), rule, InformedAttack(), steps, affordable(_RUNS, steps), _SEED)

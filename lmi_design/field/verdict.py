"""A checked log's figures, and the verdict on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.special

from .._display import rows_text
from .._numerics.values import Array
from ..design.calibration import Trial
from ..design.findings import NO_TRIAL, Finding
from ..design.result import Design
from ..design.summary import how_often, rule_text
from ..detection.decision import Cause
from ..detection.false_detection import false_detection_rate
from ..detection.gate import alarm_chance
from ..detection.rule import Rule
from ..model.checks import channel_name
from ..model.plant import Plant
from .matched_log import MatchedLog
from .trial import remedy, trial_failure

# --------------------------------------------------------------------------------------------------
# The numbers that describe a checked log, and their printed form.


@dataclass(frozen=True, eq=False, repr=False)
class LogFigures:
    """The fields of a :class:`LogCheck`."""

    statistic: Array
    alarms: Array
    missing: Array
    detections: Array
    alarm_rate: float
    worst_window: int
    residual_mean: Array
    autocorrelation: Array
    generator_running: bool | None
    start: Array
    start_estimated: bool
    threshold: float
    held_inputs: int
    plant: Plant
    rule: Rule
    matched: MatchedLog | None
    causes: tuple[Cause, ...] = ()
    bursts: Array = field(default_factory=lambda: np.zeros(0, bool))
    trial: Trial | None = None
    _design: Design | None = None
    _level: float = 1.0  # the residual's variance outside its bursts, divided by the model's
    _quantised: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles from earlier releases have no bursts.
        vars(self).update({"bursts": np.zeros(0, bool)} | state)

    @property
    def needs_trial(self) -> bool:
        """Whether a design was checked on a log that does not count as a trial of its generator."""
        return bool(self._design and self._design.loss and self.trial is None)

    @property
    def alpha(self) -> float:
        """The rule's probability of a false alarm at one step."""
        return alarm_chance(self.rule, self.plant)

    @property
    def beta(self) -> int:
        """The number of alarms in one window that is a detection."""
        return self.rule.beta

    @property
    def window(self) -> int:
        """The number of steps over which the alarms are counted."""
        return self.rule.window

    @property
    def dt(self) -> float | None:
        """The sample period in seconds, or None if it is not known."""
        return self.plant.dt

    def rows(self) -> list[tuple[str, str]]:
        """Return the printed figures, each as a pair of a label and a text."""
        lag, output = worst_lag(self)
        name = output_name(self, output)
        first = f", the first at step {self.detections[0]}" if len(self.detections) else ""
        if self.causes:
            first += f", by {self.causes[0]}"
        needed = f"; {self.beta} detect" if self.rule.counts_alarms else ""
        rows = [
            ("rule", rule_text(self.rule, getattr(self._design, "rule", None))),
            ("alarms", f"{self.alarm_rate:.2%} of steps, against {100 * self.alpha:.3g}% expected"),
            ("worst window", f"{self.worst_window} alarms in {self.window} steps{needed}"),
            ("detections", f"{len(self.detections)}{first}"),
            (
                "residual mean",
                ", ".join(f"{x:z.2f}" for x in self.residual_mean) + " standard deviations",
            ),
            (
                "autocorrelation",
                f"largest at lag {lag} of {name}: {self.autocorrelation[lag, output]:z.2f}",
            ),
        ]
        if self.matched is not None:
            unused = "" if self.rule.matched else " (not in use)"
            peak, level = self.matched.statistic.max(), self.matched.threshold
            rows.append(("matched test", f"at most {peak:.3g}; above {level:.3g} detects{unused}"))
        if self.bursts.any():
            rows.append(("bursts", rows_text(self.bursts)))
        if self.trial is not None:
            rows.append(("trial", str(self.trial)))
        if self.missing.any() or self.held_inputs:
            rows.append(
                ("gaps", f"{self.missing.sum()} samples skipped, {self.held_inputs} inputs held")
            )
        if self.start_estimated and not self.rule.warm_up:
            rows.append(("start", "away from the operating point, so it was fitted to the log"))
        return rows


def worst_lag(log: LogFigures) -> tuple[int, int]:
    """Return the lag and the output of the largest autocorrelation."""
    lag, output = np.unravel_index(
        np.abs(log.autocorrelation[1:]).argmax(), log.autocorrelation[1:].shape
    )
    return int(lag) + 1, int(output)


def output_name(log: LogFigures, output: int) -> str:
    """Return the name of an output, or its number."""
    return channel_name(log.plant.output_names, "output", output)


# --------------------------------------------------------------------------------------------------
# Judge from a log's figures whether a rule can be believed, and say what would cure it.

_SIGNIFICANCE = 1e-3  # the chance that a correct model fails any one of the checks below
# After a fit of the noise, the residual's variance divided by the model's lies between these.
_LOW_VARIANCE, _HIGH_VARIANCE = 0.5, 1.3
# A log uses up the margin at these shares of the threshold and of β. They are 1.5 times the
# shares that the calibration's own logs may reach.
_MARGIN_USED = (0.5, 0.75)
# Smaller departures from the model are too small to matter, even where they are significant.
_ALARM_RATE_TOLERANCE = 1.2  # times α
_BIAS_TOLERANCE = 0.1  # standard deviations
_CORRELATION_TOLERANCE = 0.1
_MIN_EXPECTED_ALARMS = 3  # a log with fewer is too short to show an alarm rate
_MIN_VARIANCE_SAMPLES = 100  # a low variance is not reported from fewer samples


def _doubts(log: LogFigures) -> list[str]:
    """Return the reasons why this log contradicts the rule, or cannot support it."""
    found = _gaussian_doubts(log) if not log.rule.gated else _doubts_with_cutoff(log)
    if log._design and log.trial and not log.trial.passed:
        found.append(trial_failure(log._design, log.trial))
    return found


def _doubts_with_cutoff(log: LogFigures) -> list[str]:
    """Return the doubts about a rule with a cutoff, which does not assume Gaussian noise."""
    found = []
    if len(log.alarms) < log.window:
        found.append(f"{len(log.alarms)} steps do not fill its window, so record a longer log")
    for cause in dict.fromkeys(log.causes):
        rows = np.zeros(len(log.alarms), bool)
        rows[log.detections[np.array(log.causes) == cause]] = True
        found.append(f"the rule fired by {cause} at {rows_text(rows)}")
    return found


def _gaussian_doubts(log: LogFigures) -> list[str]:
    """Return the departures from the model that are both significant and large enough to matter."""
    steps, outputs = len(log.alarms), len(log.residual_mean)
    samples = np.count_nonzero(~log.missing)
    found, count = [], int(log.alarms.sum())
    if samples < _MIN_EXPECTED_ALARMS / log.alpha:
        found.append(f"{samples} samples are too few to show an alarm rate, so record a longer log")
    if (
        log.alarm_rate > _ALARM_RATE_TOLERANCE * log.alpha
        and scipy.special.betainc(count, steps - count + 1, log.alpha) < _SIGNIFICANCE
    ):
        gaps = np.count_nonzero(log.alarms & log.missing)
        why = (
            f" ({gaps} of them are gaps, which `missing='ignore'` would pass over)" if gaps else ""
        )
        found.append(
            f"alarms are {log.alarm_rate / log.alpha:.3g} times as frequent as they should be{why}"
        )
    if log.worst_window:
        worst = false_detection_rate(log.worst_window, log.window, log.alpha)
        if worst.hazard_bound * steps < _SIGNIFICANCE:
            fired = (
                "the rule fired"
                if log.rule.counts_alarms and log.worst_window >= log.beta
                else "alarms come in bursts"
            )
            found.append(f"{fired}, with {log.worst_window} alarms in one window")
    output = int(np.abs(log.residual_mean).argmax())
    if abs(log.residual_mean[output]) > max(_BIAS_TOLERANCE, _sigmas(outputs) / math.sqrt(samples)):
        found.append(
            f"the residual of {output_name(log, output)} is biased, which calls for `drift=` or a "
            "better operating point"
        )
    lag, output = worst_lag(log)
    by_chance = _sigmas((len(log.autocorrelation) - 1) * outputs) / math.sqrt(samples)
    if abs(log.autocorrelation[lag, output]) > max(_CORRELATION_TOLERANCE, by_chance):
        found.append(
            f"the residual of {output_name(log, output)} is not white, so its alarms are not "
            "independent"
        )
    if log.rule.matched and log.matched and log.matched.doubt:
        found.append(log.matched.doubt)
    return found


def _sigmas(tries: int) -> float:
    """Return the standard deviations that the largest of so many Gaussian values seldom passes."""
    return float(-scipy.special.ndtri(_SIGNIFICANCE / (2 * tries)))


def _remedies(log: LogFigures) -> list[str]:
    """Return the advice: a new fit where that would change something, or else a calibration."""
    if len(log.alarms) < max(log.window, _MIN_EXPECTED_ALARMS / log.rule.alpha) or (
        log.trial and not log.trial.passed
    ):
        return []
    if log._design and log.generator_running and log.trial is None and "growth" in log.causes:
        return [
            "If that was not a replay or a disturbance, the loop oscillates with the generator "
            f"on. {remedy(log._design)}."
        ]
    calibrated = log._design and log._design.calibration_of(log.rule)
    if calibrated and log.generator_running is not False and len(log.detections):
        return [
            "That may have been a replay. Only if you are sure that it was not, calibrate on this "
            "log with `learn_detections=True`."
        ]
    lines = []
    if log.bursts.any():
        lines.append(
            f"The residual bursts at {rows_text(log.bursts)}, as it does at steps and spikes."
        )
    biased = np.abs(log.residual_mean).max() > _BIAS_TOLERANCE
    if log.matched and log.matched.biased:
        biased = True
    if log._level > _HIGH_VARIANCE or (biased and not log.plant.walks.size):
        lines.append(
            "If the log is free of attacks and faults, fit the noise and the drift with "
            "`fit_noise()`, or improve the model."
        )
    else:
        subject = "the design" if log._design else "a design for this plant"
        lines.append(
            f"If the log is free of attacks and faults, use it in `calibrate()` for "
            f"{subject}, which sets a rule that allows for this."
        )
    return lines


def _approval(log: LogFigures, claim: str) -> str:
    samples = np.count_nonzero(~log.missing)
    reason = "the alarms and the residual are as the model predicts"
    if log.rule.gated:
        reason = "it never fires"
    if log.needs_trial:
        return (
            f"{claim} has nothing against it here, since {reason}. But this log cannot approve it."
        )
    return (
        f"{claim} can be believed as far as this log goes: {reason}. {samples:,} samples say "
        "nothing of rarer disturbances."
    )


def _remarks(log: LogFigures) -> Iterator[Finding]:
    if not log.rule.gated and not log.rule.matched and log.matched and log.matched.disturbed:
        yield Finding(
            "Matched test", f"Do not switch to the matched test yet: {log.matched.doubt}."
        )
    if log.rule.gated and log.matched and not len(log.detections):
        used = log.matched.statistic.max() / log.matched.threshold, log.worst_window / log.beta
        if np.greater(used, _MARGIN_USED).any():
            text = "This log uses up much of the rule's margin, so calibrate on it as well."
            yield Finding("Rule's margin", text)
    if log._level < _LOW_VARIANCE and np.count_nonzero(~log.missing) >= _MIN_VARIANCE_SAMPLES:
        advice = "A sensor is quantised, so use `dither=`" if log._quantised else "Fit the noise"
        if log._quantised and log._design and log._design.dither:
            advice = "A sensor is quantised, and the dither makes up for part of that"
        yield Finding(
            "Noise level",
            f"The residual has only {log._level:.2g} of the model's variance, so a "
            f"replay will show later than predicted. {advice}.",
        )


def _trial(log: LogFigures) -> Finding | None:
    design = log._design
    if design and not design.loss:
        return None
    if log.trial is not None and not log.trial.passed:
        return Finding(
            "Trial", f"It failed, over {log.trial.steps:,} quiet steps.", "The trial failed"
        )
    if log.trial is not None:
        lead = "Before the detection" if len(log.detections) else "The trial passed:"
        return Finding("Trial", f"{lead} {log.trial}.")
    passed_before = design and design.calibration and design.calibration.trial
    if log.generator_running and len(log.detections):
        text = "The generator was on, but a trial needs more quiet steps before a detection."
    elif log.generator_running:
        text = "The generator was on, but the log has too few quiet steps to judge it. Record more."
    else:
        text = "The log was made without the generator, so it cannot show a replay."
        if log.generator_running is None:
            text = (
                "The generator's signal cannot be found in the inputs. If it was on, say so with "
                "`generator_running=True`. A log made without the generator cannot show a replay."
            )
        elsewhere = "The design has passed a trial on another log."
        text += f" {elsewhere if passed_before else NO_TRIAL.text}"
    return Finding("Trial", text, "" if passed_before else NO_TRIAL.flag)


def log_findings(log: LogFigures) -> list[Finding]:
    """Return the verdict with its reasons and remedies first, and then what the log cannot show."""
    claim = "The rule"
    if not log.rule.gated:
        rate = how_often(log.rule, log._design, log.dt)
        claim = f"The advertised rate of false detections, {rate},"
    first = Finding("Log", _approval(log, claim))
    if doubts := _doubts(log):
        lines = [f"{claim} cannot be believed on this log: {'; '.join(doubts)}.", *_remedies(log)]
        first = Finding("Log", "\n".join(lines), "The log does not support the rule")
    return [first, *_remarks(log), *filter(None, [_trial(log)])]

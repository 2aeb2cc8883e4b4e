"""Judge from a log's figures whether the advertised false-detection rate can be believed."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from .._numerics.values import Array
from ..analysis.false_detection import false_detection_rate
from ..analysis.rule import Rule
from ..design.rule_text import how_often, rule_text
from ..model.plant import Plant
from .matched import MatchedLog

_CHANCE = 1e-3  # that a right model fails any one of the tests below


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
    _design_rule: Rule | None = None

    @property
    def alpha(self) -> float:
        """The false-alarm probability per step."""
        return self.rule.alpha

    @property
    def beta(self) -> int:
        """The alarms needed in one window."""
        return self.rule.beta

    @property
    def window(self) -> int:
        """The steps over which they are counted."""
        return self.rule.window

    @property
    def dt(self) -> float | None:
        """The sample period, if known."""
        return self.plant.dt

    def rows(self) -> list[tuple[str, str]]:
        """Return the figures as labelled lines."""
        lag, output = _worst_lag(self)
        first = f", the first at step {self.detections[0]}" if len(self.detections) else ""
        needed = f"; {self.beta} detect" if self.rule.counts_alarms else ""
        rows = [
            ("rule", rule_text(self.rule, self._design_rule)),
            ("alarms", f"{self.alarm_rate:.2%} of steps, against {100 * self.alpha:g}% expected"),
            ("worst window", f"{self.worst_window} alarms in {self.window} steps{needed}"),
            ("detections", f"{len(self.detections)}{first}"),
            (
                "residual mean",
                ", ".join(f"{x:.2f}" for x in self.residual_mean) + " standard deviations",
            ),
            (
                "autocorrelation",
                f"at most {self.autocorrelation[lag, output]:.2f}, at lag {lag} of output {output}",
            ),
        ]
        if self.matched is not None:
            unused = "" if self.rule.matched else " (not in use)"
            peak, level = self.matched.statistic.max(), self.matched.threshold
            rows.append(("matched test", f"at most {peak:.3g}; above {level:.3g} detects{unused}"))
        if self.missing.any() or self.held_inputs:
            rows.append(
                ("gaps", f"{self.missing.sum()} samples skipped, {self.held_inputs} inputs held")
            )
        if self.start_estimated:
            rows.append(("start", "away from the operating point, so it was fitted to the log"))
        return rows


def _worst_lag(log: LogFigures) -> tuple[int, int]:
    lag, output = np.unravel_index(
        np.abs(log.autocorrelation[1:]).argmax(), log.autocorrelation[1:].shape
    )
    return int(lag) + 1, int(output)


def doubts(log: LogFigures) -> list[str]:
    """Return what speaks against the advertised rate, beyond chance and by enough to matter."""
    steps, samples, outputs = (
        len(log.alarms),
        np.count_nonzero(~log.missing),
        len(log.residual_mean),
    )
    found, count = [], int(log.alarms.sum())
    if samples < 3 / log.alpha:
        found.append(f"{samples} samples are too few to show an alarm rate, so record a longer log")
    if (
        log.alarm_rate > 1.2 * log.alpha
        and scipy.special.betainc(count, steps - count + 1, log.alpha) < _CHANCE
    ):
        gaps = np.count_nonzero(log.alarms & log.missing)
        why = f" ({gaps} of them are gaps, which missing='ignore' would pass over)" if gaps else ""
        found.append(
            f"alarms are {log.alarm_rate / log.alpha:.3g} times as frequent as they should be{why}"
        )
    if log.worst_window:
        worst = false_detection_rate(log.worst_window, log.window, log.alpha)
        if worst.hazard_bound * steps < _CHANCE:
            fired = (
                "the rule fired"
                if log.rule.counts_alarms and log.worst_window >= log.beta
                else "alarms come in bursts"
            )
            found.append(f"{fired}, with {log.worst_window} alarms in one window")
    output = int(np.abs(log.residual_mean).argmax())
    if abs(log.residual_mean[output]) > max(0.1, _sigmas(outputs) / math.sqrt(samples)):
        found.append(
            f"the residual of output {output} is biased, which calls for drift= or a better "
            "operating point"
        )
    lag, output = _worst_lag(log)
    if abs(log.autocorrelation[lag, output]) > max(0.1, _sigmas(20 * outputs) / math.sqrt(samples)):
        found.append(
            f"the residual of output {output} is not white, so its alarms are not independent"
        )
    if log.rule.matched and log.matched and log.matched.doubt:
        found.append(log.matched.doubt)
    return found


def _sigmas(tries: int) -> float:
    return float(-scipy.special.ndtri(_CHANCE / (2 * tries)))


def verdict_text(log: LogFigures) -> str:
    """Return the verdict, its reasons, and what the log cannot show."""
    claim = f"The advertised rate of false detections, {how_often(log.rule, None, log.dt)},"
    found = doubts(log)
    samples = np.count_nonzero(~log.missing)
    if found:
        lines = [f"{claim} cannot be believed on this log: {'; '.join(found)}."]
        if samples >= 3 / log.alpha:
            lines.append(
                "If the log is free of attacks and faults, fit the noise and the drift with "
                "fit_noise (lmi-design fit), or improve the model."
            )
    else:
        lines = [
            f"{claim} can be believed as far as this log goes: the alarms and the residual are as "
            f"the model predicts. {samples:,} samples say nothing of rarer disturbances."
        ]
    if not log.rule.matched and log.matched and log.matched.disturbed:
        lines.append(f"Do not switch to the matched test yet: {log.matched.doubt}.")
    level = log.statistic.sum() / (samples * len(log.residual_mean))
    if level < 0.5 and samples >= 100:
        lines.append(
            f"The residual has only {level:.2g} of the model's variance, so a replay will show "
            "later than predicted. Fit the noise, and if a sensor is quantised, use dither=."
        )
    if log.generator_running is False:
        lines.append("The log was made without the generator, so it cannot show a replay.")
    elif log.generator_running is None:
        lines.append(
            "The generator's signal cannot be found in the inputs. If the log was made without the "
            "generator, it cannot show a replay."
        )
    return "\n".join(lines)

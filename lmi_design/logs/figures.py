"""The numbers that describe a checked log, and their printed form."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._numerics.values import Array
from ..analysis.decision import Cause
from ..analysis.rule import Rule
from ..design.calibration import Trial
from ..design.result import Design
from ..design.rule_text import rule_text
from ..model.names import channel_name
from ..model.plant import Plant
from .matched import MatchedLog
from .outliers import rows_text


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
        return self.rule.alpha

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
            ("alarms", f"{self.alarm_rate:.2%} of steps, against {100 * self.alpha:g}% expected"),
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

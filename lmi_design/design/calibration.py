"""What logs of normal operation have shown about a design. It is saved with the design."""

import cmath
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..detection.gate import Gate
from ..detection.rule import Rule
from ..model.loop import Loop, pid_controller

# A trial fails if the generator's variance has tripled. That happens at two thirds of the model
# error at which the loop oscillates.
MAX_AMPLIFICATION = 3
VAGUE = 0.5  # above this standard error, an estimate of the model's relative error is of no use


@dataclass(frozen=True)
class Trial:
    """A trial is a log made with the generator on. These are the figures measured from one.

    "The mode" is the mode that grows under replay. See docs/logs.md.

    Attributes
    ----------
    steps
        The number of the log's quiet steps, from which the figures are taken.
    injection_rms
        The RMS of ξ on each actuator over those steps.
    response
        The plant's response at the mode's frequency, divided by the model's. It is 1 − ℰ, and so 1
        for an exact model.
    standard_error
        The standard error of the complex number ``response``.
    amplification
        The factor by which the model's error, fed back through the loop, raises the variance of the
        generator's state. What the plant's dead band explains is not counted.
    inputs, outputs
        The lowest and the highest level of each input and each output in those steps. The trial
        says nothing of other levels. They are empty in a file of format 3.
    deadband
        The dead band that was found for each actuator. It is empty where none was looked for.
    allowed
        The amplification at which the trial fails: 3, or more under ``min_gain``.
    obstacle
        What kept the signal from reaching the plant, or "". It fails the trial.
    """

    steps: int
    injection_rms: tuple[float, ...]
    response: complex
    standard_error: float
    amplification: float
    inputs: tuple[tuple[float, float], ...] = ()
    outputs: tuple[tuple[float, float], ...] = ()
    deadband: tuple[float, ...] = ()
    allowed: float = MAX_AMPLIFICATION
    obstacle: str = ""

    @property
    def model_error(self) -> float:
        """The size of the model's relative error at the mode, ``abs(1 - response)``."""
        return abs(1 - self.response)

    @property
    def passed(self) -> bool:
        """Whether the signal reached the plant, and ``amplification`` is below ``allowed``."""
        return self.amplification < self.allowed and not self.obstacle

    @property
    def model_text(self) -> str:
        """The model's error at the mode, in words."""
        if self.standard_error > max(VAGUE, self.model_error / 2):
            return "the model's error at the mode is too uncertain to state"
        degrees = round(math.degrees(cmath.phase(self.response)))
        size = "1 degree" if abs(degrees) == 1 else f"{abs(degrees)} degrees"
        lag = f"{size} {'less' if degrees > 0 else 'more'}" if degrees else "the same"
        return (
            f"the model's error at the mode is {self.model_error:.0%} +- {self.standard_error:.0%} "
            f"(the plant has {abs(self.response):.2f} times its gain, and {lag} lag)"
        )

    def __str__(self) -> str:
        rms = ", ".join(f"{x:.3g}" for x in self.injection_rms)
        text = f"the injection had an RMS of {rms}, and {self.model_text}"
        if not self.outputs:
            return text
        u, y = (", ".join(f"{a:.4g} to {b:.4g}" for a, b in x) for x in (self.inputs, self.outputs))
        return f"{text}; that holds for the levels that it covered, u from {u} and y from {y}"


@dataclass(frozen=True)
class Evidence:
    """These are the worst values in the logs, under each rule that a calibration may choose.

    Attributes
    ----------
    logs
        Each log's checksum and number of steps.
    alpha
        The false-alarm probability per step at which the alarms were counted.
    peaks
        Pairs of a cutoff and the largest matched statistic under that cutoff.
    counts
        Pairs of a window length and the most alarms in any window of that length.
    clipped
        For a gate that clips, those counts under each cutoff. It is empty for the other gate.
    """

    logs: tuple[tuple[int, int], ...]
    alpha: float
    peaks: tuple[tuple[float, float], ...]
    counts: tuple[tuple[int, int], ...]
    clipped: tuple[tuple[int, ...], ...] = ()

    @property
    def steps(self) -> int:
        """The number of steps in all the logs together."""
        return sum(steps for _, steps in self.logs)

    def joined(self, other: "Evidence") -> "Evidence":
        """Return the evidence of both sets of logs together. A log that is in both counts once."""
        return Evidence(
            tuple((dict(self.logs) | dict(other.logs)).items()),
            self.alpha,
            tuple(map(max, self.peaks, other.peaks)),
            tuple(map(max, self.counts, other.counts)),
            tuple(tuple(map(max, *x)) for x in zip(self.clipped, other.clipped, strict=True)),
        )

    def gate(self, cutoff: float) -> Gate:
        """Return the gate under which the logs were measured at one of the cutoffs."""
        return Gate(cutoff, clips=bool(self.clipped))

    def count(self, cutoff: float, window: int) -> int:
        """Return the most alarms in one of the windows, under one of the cutoffs."""
        if not self.clipped:
            return dict(self.counts)[window]
        by_window = self.clipped[list(dict(self.peaks)).index(cutoff)]
        return by_window[list(dict(self.counts)).index(window)]


@dataclass(frozen=True)
class Conditions:
    """These are the facts of a real loop that decide how soon a replay is caught there.

    Attributes
    ----------
    variance_ratio
        The variance that drives the mode in quiet operation, divided by the model's.
    lost_share
        The share of samples that are missing.
    lost_alarms
        Whether those count as alarms.
    lowest, highest
        The levels between which each output was logged, or empty without a log.
    gains
        The proportional, integral and derivative gains per step of a PID that explains the log.
        Each is a matrix with a row per input. It is empty if the controller is known, or is no PID.
    filter_pole
        The pole of the low-pass filter on that derivative.
    """

    variance_ratio: float = 1.0
    lost_share: float = 0.0
    lost_alarms: bool = True
    lowest: tuple[float, ...] = ()
    highest: tuple[float, ...] = ()
    gains: tuple[tuple[tuple[float, ...], ...], ...] = ()
    filter_pole: float = 0.0

    def joined(self, later: "Conditions", weight: float) -> "Conditions":
        """Add a later log, which has the share ``weight`` of all the rows."""
        if not self.lowest:
            return later
        fitted = self if self.gains else later
        return Conditions(
            self.variance_ratio + weight * (later.variance_ratio - self.variance_ratio),
            max(self.lost_share, later.lost_share),
            later.lost_alarms,
            tuple(map(min, self.lowest, later.lowest)),
            tuple(map(max, self.highest, later.highest)),
            fitted.gains,
            fitted.filter_pole,
        )

    def closing(self, loop: Loop) -> Loop:
        """Return a loop with the PID as its controller, if it has none and there is a PID."""
        if loop.closed or not self.gains:
            return loop
        return replace(loop, model=pid_controller(loop.plant, self.gains, self.filter_pole))


class Activity(NamedTuple):
    """This is how much a loop moves.

    Attributes
    ----------
    travel
        The mean distance that each input moves in a step.
    reversals
        How often in a step each input turns back by more than 0.5% of its range.
    scatter
        The RMS of each measured output about its level, while the setpoint and the load are steady.
    """

    travel: tuple[float, ...]
    reversals: tuple[float, ...]
    scatter: tuple[float, ...]


class Price(NamedTuple):
    """This is what the generator costs in a plant's terms. See docs/logs.md.

    Attributes
    ----------
    today
        The :class:`Activity` without the generator.
    expected
        The :class:`Activity` with it.
    tried
        Whether ``expected`` rests on a log with a generator on, and so includes a sticky valve.
    """

    today: Activity
    expected: Activity
    tried: bool


@dataclass(frozen=True)
class Calibration:
    """This is the record that :func:`calibrate` keeps with a design.

    Attributes
    ----------
    rule
        The rule that the calibration set. The figures here hold for that rule only.
    evidence
        The worst values in the logs. ``steps``, ``peak`` and ``worst_count`` summarise them.
    delay
        The median number of steps to detection, in simulated replays without a splice.
    late_delay
        The number of steps within which 95% of those replays are detected.
    plain_delay
        The median delay of the default matched test, which is set for Gaussian noise and has no
        cutoff.
    trial
        The latest :class:`Trial`, or None if no log was made with the generator on.
    conditions
        What else the logs show of the loop: its quiet noise level, its share of lost samples, the
        levels of its outputs, and a PID that explains its inputs.
    price
        The actuators' wear and the outputs' scatter, without the generator and with it. It is None
        where no log was measured for this generator.
    quiet_gains
        The lowest and the highest share of the model's gain at which the rule stays quiet, when the
        logs are played again through the model. It is empty if the controller is unknown.
    """

    rule: Rule
    evidence: Evidence
    delay: float
    late_delay: float
    plain_delay: float
    trial: Trial | None
    conditions: Conditions = Conditions()
    price: Price | None = None
    quiet_gains: tuple[float, ...] = ()

    @property
    def steps(self) -> int:
        """The number of logged steps of normal operation on which the calibration rests."""
        return self.evidence.steps

    @property
    def peak(self) -> float:
        """The largest matched statistic in the logs."""
        return dict(self.evidence.peaks)[self.rule.cutoff or 0]

    @property
    def worst_count(self) -> int:
        """The most alarms in any one window of the logs."""
        return self.evidence.count(self.rule.cutoff or 0, self.rule.window)

    @property
    def support(self) -> str:
        """A paragraph on what the logs do and do not show about false detections."""
        return (
            f"The rule stays quiet on {self.steps:,} logged steps: the matched statistic reached "
            f"{self.peak:.3g} (threshold {self.rule.threshold:g}), and the alarms in one window "
            f"reached {self.worst_count} (beta {self.rule.beta}). A similar log of the same length "
            "would exceed those peaks with a chance of about one half. The margin above the peaks "
            "is a judgement, so no rate of false detections is promised."
        )

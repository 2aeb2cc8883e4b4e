"""What logs of normal operation have shown about a design. It is saved with the design."""

import cmath
import math
from dataclasses import dataclass

from ..analysis.rule import Rule

# A model error of two thirds of that at which the loop oscillates triples the generator's variance.
_MOST_AMPLIFICATION = 3
VAGUE = 0.5  # an estimate of the model's error with a larger standard error says nothing


@dataclass(frozen=True)
class Trial:
    """What a log with the generator on shows.

    Attributes
    ----------
    steps
        The number of its quiet steps.
    injection_rms
        The RMS of ξ on each actuator over those steps.
    response, standard_error
        The plant's response at the mode's frequency as a multiple of the model's, which is 1 for a
        right model, and the standard error of that complex number.
    amplification
        How much the loop raises the variance of the generator's state, by feeding that error back.
    """

    steps: int
    injection_rms: tuple[float, ...]
    response: complex
    standard_error: float
    amplification: float

    @property
    def model_error(self) -> float:
        """The model's relative error at the mode, |1 − response|."""
        return abs(1 - self.response)

    @property
    def passed(self) -> bool:
        """Whether the loop is well clear of oscillating with the generator on."""
        return self.amplification < _MOST_AMPLIFICATION

    @property
    def model_text(self) -> str:
        """The model's error at the mode, in words."""
        if self.standard_error > max(VAGUE, self.model_error / 2):
            return "the model's error at the mode is too uncertain to state"
        degrees = round(math.degrees(cmath.phase(self.response)))
        lag = (
            f"{abs(degrees)} degrees {'less' if degrees > 0 else 'more'}" if degrees else "the same"
        )
        return (
            f"the model's error at the mode is {self.model_error:.0%} +- {self.standard_error:.0%} "
            f"(the plant has {abs(self.response):.2f} times its gain, and {lag} lag)"
        )

    def __str__(self) -> str:
        rms = ", ".join(f"{x:.3g}" for x in self.injection_rms)
        return f"the injection had an RMS of {rms}, and {self.model_text}"


@dataclass(frozen=True)
class Evidence:
    """The worst that the logs held, under each rule that a calibration may choose.

    ``logs`` has each log's checksum and its steps. ``peaks`` pairs a cutoff with the largest
    matched statistic, and ``counts`` pairs a window with its most alarms, at ``alpha``.
    """

    logs: tuple[tuple[int, int], ...]
    alpha: float
    peaks: tuple[tuple[float, float], ...]
    counts: tuple[tuple[int, int], ...]

    @property
    def steps(self) -> int:
        """The steps in all the logs."""
        return sum(steps for _, steps in self.logs)

    def joined(self, other: "Evidence") -> "Evidence":
        """Return what both show. A log that is in both counts once."""
        return Evidence(
            tuple((dict(self.logs) | dict(other.logs)).items()),
            self.alpha,
            tuple(map(max, self.peaks, other.peaks)),
            tuple(map(max, self.counts, other.counts)),
        )


@dataclass(frozen=True)
class Calibration:
    """The outcome of :func:`calibrate`.

    Attributes
    ----------
    rule
        The rule that it set. The figures here hold for that rule only.
    evidence
        What the logs held; see ``steps``, ``peak`` and ``worst_count``.
    delay, late_delay
        The steps in which half, and 95%, of simulated replays without a splice are detected.
    plain_delay
        The same median for the matched test as it is set for Gaussian noise, without a cutoff.
    trial
        The latest :class:`Trial`, or None if no log was made with the generator on.
    """

    rule: Rule
    evidence: Evidence
    delay: float
    late_delay: float
    plain_delay: float
    trial: Trial | None

    @property
    def steps(self) -> int:
        """The steps of normal operation that it rests on."""
        return self.evidence.steps

    @property
    def peak(self) -> float:
        """The largest matched statistic in them."""
        return dict(self.evidence.peaks)[self.rule.cutoff or 0]

    @property
    def worst_count(self) -> int:
        """The most alarms in any of their windows."""
        return dict(self.evidence.counts)[self.rule.window]

    @property
    def support(self) -> str:
        """What the logs say about false detections, and what they do not."""
        return (
            f"The rule stays quiet on {self.steps:,} logged steps: the matched statistic reached "
            f"{self.peak:.3g} of {self.rule.threshold:g}, and the alarms {self.worst_count} of "
            f"{self.rule.beta}. As many steps again, if they are alike, pass those peaks with a "
            "chance of about one half. The margin beyond that is a judgement, so no rate of false "
            "detections is promised."
        )

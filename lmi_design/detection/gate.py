"""The gate, which keeps a large sample from moving the generator and the matched filter."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

from .._numerics.response import summed_lengths
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..analysis.performance import injection_rms
from ..errors import ArgumentError
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.plant import Plant
from .rule import HIGHEST_LEVEL, Rule

_NODES = 64  # of each average below; the figures then hold to about 1%
_NOISELESS_CUTOFF = 1e6  # above this the noise is negligible, and the stall scales with √c
_LEAST_CHANCE = 1e-200  # of an alarm, so that its logarithm is finite
_LEAST_AMPLITUDE = 0.1  # standard deviations; a growth that stalls below this never starts
# In a trial ξ may grow to this share of an input's range. That moves a valve with a dead band of a
# few percent, which is a poor valve.
_TRIAL_SHARE = 0.1
_TRIAL_DEADBANDS = 4  # and to this many times a known dead band: twice the largest usual cycle
_TRIAL_FACTOR = 10  # or without a range, to this many times its usual bound


@dataclass(frozen=True)
class Gate:
    """A whitened residual r̄ with g = |r̄|² above the ``cutoff`` c is cut down.

    If the gate ``clips``, it becomes r̄ √(c / g), and otherwise r̄ c / g. Without a cutoff, every
    sample passes whole.
    """

    cutoff: float | None = None
    clips: bool = False

    @classmethod
    def of(cls, rule: Rule | None, plant: Plant) -> "Gate":
        """Return the gate of a rule on a plant."""
        if rule is not None and rule.clips:
            return cls(alarm_level(rule, plant), clips=True)
        return cls(None if rule is None else rule.cutoff)

    def factor(self, g: Any) -> Any:
        """Return the factor on a sample from its statistic g, which may be an array."""
        if self.cutoff is None:
            return 1.0
        share = self.cutoff / np.maximum(g, self.cutoff)
        return np.sqrt(share) if self.clips else share

    def gain(self, outputs: int) -> float:
        """Return κ = 𝔼[g factor] / p: the share of a small signal that passes in the noise."""
        if self.cutoff is None:
            return 1.0
        above = self.cutoff * scipy.special.chdtrc(outputs, self.cutoff)
        if self.clips:  # 𝔼[√g; g > c] is 𝔼√g times the tail with one more degree of freedom
            mean_length = math.sqrt(2) * scipy.special.poch(outputs / 2, 0.5)
            tail = scipy.special.chdtrc(outputs + 1, self.cutoff)
            above = math.sqrt(self.cutoff) * mean_length * tail
        return float(scipy.special.chdtr(outputs + 2, self.cutoff) + above / outputs)

    def power(self, outputs: int) -> float:
        """Return 𝔼[g factor²] / p: the share of Gaussian noise's variance that passes."""
        if self.cutoff is None or (above := scipy.special.chdtrc(outputs, self.cutoff)) == 0:
            return 1.0
        g = scipy.special.chdtri(outputs, above * _quantiles(16 * _NODES))
        scaled = above * np.mean(g * self.factor(g) ** 2) / outputs
        return float(scipy.special.chdtr(outputs + 2, self.cutoff) + scaled)

    def require_growth(self, outputs: int) -> None:
        """Refuse a cutoff with κ ≤ ½, since δ − 1 is multiplied by 2κ − 1."""
        if self.gain(outputs) <= 0.5:
            usual = scipy.special.chdtri(outputs, 0.01)
            raise ArgumentError(
                f"cutoff = {self.cutoff:g} scales most ordinary samples of {outputs} sensor(s) "
                f"down, so a replay would not grow. Raise it; {usual:.3g} leaves 99% of them as "
                "they are."
            )

    def stall_amplitude(self, outputs: int, turns: bool, share: float = 0.5) -> float:
        """Return the amplitude of the residual's mode at which only a ``share`` of it passes.

        There the growth ends. ``turns`` says whether the mode is a complex pair.
        """
        if self.cutoff is None:
            return math.inf
        if self.cutoff > _NOISELESS_CUTOFF:
            noiseless = replace(self, cutoff=_NOISELESS_CUTOFF).stall_amplitude(
                outputs, turns, share
            )
            return noiseless * math.sqrt(self.cutoff / _NOISELESS_CUTOFF)
        shape, noise = mode_samples(turns), scipy.special.ndtri(_quantiles(4 * _NODES))
        others = scipy.special.chdtri(outputs - 1, _quantiles(_NODES // 2)) if outputs > 1 else [0]

        def excess(amplitude: float) -> float:
            r = (amplitude * shape[:, None] + noise)[..., None]
            passed = (r * self.factor(r**2 + others)).mean(axis=(1, 2))
            return float(passed @ shape / (amplitude * shape @ shape) - share)

        if excess(_LEAST_AMPLITUDE) <= 0:
            return 0.0
        beyond_stall = 4 * math.sqrt(self.cutoff) + 4
        return float(scipy.optimize.brentq(excess, _LEAST_AMPLITUDE, beyond_stall, rtol=1e-4))

    def injection_bound(self, loop: Loop, detector: Detector) -> Array:
        """Return a bound on |ξ| at each actuator, from ζ = 0, whatever the sensors send.

        A passed sample is no longer than √c, and neither is the dither's noise. So the bound is √c
        times the summed lengths of the rows of the generator's impulse response.
        """
        if self.cutoff is None:
            return np.where(injection_rms(loop, detector) > 0, math.inf, 0.0)
        summed = summed_lengths(detector.A, loop.drive(detector), detector.K)
        return math.sqrt(self.cutoff) * (1 + math.sqrt(loop.dither)) * summed


def with_slack(level: float, slack: float) -> float:
    """Return the level of a squared length, after the length has moved by ``slack``."""
    return max(math.sqrt(level) + slack, 0.0) ** 2 if slack else level


def alarm_level(rule: Rule, plant: Plant) -> float:
    """Return η_g, the chi-square statistic above which a step raises an alarm."""
    if rule.clips and rule.cutoff:
        return rule.cutoff
    return with_slack(threshold(rule.alpha, plant.p), plant.slack)


def alarm_chance(rule: Rule, plant: Plant | None) -> float:
    """Return the chance of an alarm at one step, in the model's Gaussian noise.

    With a dead band it is a bound. Without a plant, there is one output.
    """
    if not (rule.clips and rule.cutoff):
        return rule.alpha
    outputs, slack = (plant.p, plant.slack) if plant else (1, 0.0)
    chance = scipy.special.chdtrc(outputs, with_slack(rule.cutoff, -slack))
    return float(np.clip(chance, _LEAST_CHANCE, 1 - 1e-12))


def trial_rule(loop: Loop, detector: Detector, rule: Rule) -> Rule:
    """Return the rule of a trial, whose cutoff lets ξ grow until a sticky valve moves.

    The gate still clips, so ξ keeps a bound. The cutoff is never lower than the rule's own.
    """
    plant, rule = loop.plant, replace(rule, gate="clip")
    cutoff, bound = alarm_level(rule, plant), Gate.of(rule, plant).injection_bound(loop, detector)
    widths = plant.u_max - plant.u_min
    allowed = np.where(np.isfinite(widths), _TRIAL_SHARE * widths, _TRIAL_FACTOR * bound)
    allowed = np.maximum(allowed, _TRIAL_DEADBANDS * plant.deadband)
    factors = allowed[bound > 0] / bound[bound > 0]
    factor = max(1.0, float(factors.min())) if len(factors) else 1.0
    return replace(rule, cutoff=min(cutoff * factor**2, HIGHEST_LEVEL / 2))


def mode_samples(turns: bool) -> Array:
    """Return the absolute values that a steady mode of unit amplitude takes.

    ``turns`` says whether the mode is a complex pair.
    """
    return np.cos(np.pi / 2 * _quantiles(_NODES // 4)) if turns else np.ones(1)


def _quantiles(count: int) -> Array:
    return (np.arange(count) + 0.5) / count

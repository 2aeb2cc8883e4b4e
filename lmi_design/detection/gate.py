"""The gate, which keeps a large sample from moving the generator and the matched filter."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..analysis.performance import injection_rms
from ..errors import ArgumentError
from ..model.detector import Detector
from ..model.loop import Loop
from .rule import Rule

_NODES = 64  # of each average below; the figures then hold to about 1%
_TAIL = 1e-6  # the share of an impulse response that is bounded as a whole, not summed
_MOST_ENTRIES = 2**20  # of that impulse response which are stored; the rest is bounded too
_NOISELESS_CUTOFF = 1e6  # above this the noise is negligible, and the stall scales with √c
_LEAST_CHANCE = 1e-200  # of an alarm, so that its logarithm is finite
_LEAST_AMPLITUDE = 0.1  # standard deviations; a growth that stalls below this never starts


@dataclass(frozen=True)
class Gate:
    """A whitened residual r̄ with g = |r̄|² above the ``cutoff`` c is cut down.

    If the gate ``clips``, it becomes r̄ √(c / g), and otherwise r̄ c / g. Without a cutoff, every
    sample passes whole.
    """

    cutoff: float | None = None
    clips: bool = False

    @classmethod
    def of(cls, rule: Rule | None, outputs: int) -> "Gate":
        """Return the gate of a rule, on a plant with that many outputs."""
        if rule is not None and rule.clips:
            return cls(alarm_level(rule, outputs), clips=True)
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
        drive, leap = loop.drive(detector), detector.A
        states = drive[None]  # Ãᵗ times the drive for t < T, where ``leap`` is Ã to the power T
        while np.linalg.norm(leap, 2) > _TAIL and states.size < _MOST_ENTRIES:
            states, leap = np.concatenate([states, leap @ states]), leap @ leap
        summed = np.linalg.norm(detector.K @ states, axis=2).sum(axis=0)
        later = _later_blocks(detector.K, leap) * np.linalg.norm(states, axis=(1, 2)).sum()
        return math.sqrt(self.cutoff) * (1 + math.sqrt(loop.dither)) * (summed + later)


def alarm_level(rule: Rule, outputs: int) -> float:
    """Return η_g, the chi-square statistic above which a step raises an alarm."""
    return rule.cutoff if rule.clips and rule.cutoff else threshold(rule.alpha, outputs)


def alarm_chance(rule: Rule, outputs: int) -> float:
    """Return the chance of an alarm at one step, in the model's Gaussian noise."""
    if rule.clips and rule.cutoff:
        return max(float(scipy.special.chdtrc(outputs, rule.cutoff)), _LEAST_CHANCE)
    return rule.alpha


def mode_samples(turns: bool) -> Array:
    """Return the absolute values that a steady mode of unit amplitude takes.

    ``turns`` says whether the mode is a complex pair.
    """
    return np.cos(np.pi / 2 * _quantiles(_NODES // 4)) if turns else np.ones(1)


def _later_blocks(K: Array, leap: Array) -> Array:
    """Bound the sum of the lengths of the rows of K leapᵏ over k ≥ 1, for a stable ``leap``."""
    factor, power_of_leap = 1.0, leap
    while (size := np.linalg.norm(power_of_leap, 2)) > _TAIL:
        factor, power_of_leap = factor * (1 + size), power_of_leap @ power_of_leap
    return np.linalg.norm(K, axis=1) * np.linalg.norm(leap, 2) * factor / (1 - size)


def _quantiles(count: int) -> Array:
    return (np.arange(count) + 0.5) / count

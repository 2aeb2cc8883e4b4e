"""A rule and its false detections, in words."""

import math
from dataclasses import replace

from .._display import duration
from ..analysis.chi_square import hazard_bound
from ..analysis.rule import Rule
from .claims import Claims

_PRACTICALLY_NEVER_STEPS = 1e30  # longer than the age of the universe at any sample rate
_MIN_STEPS_APART = 999  # below this, a typical run of 1,000 steps would hold a false detection


def rule_text(rule: Rule, own: Rule | None) -> str:
    """Describe the rule in use, and say whether it is the design's ``own`` rule."""
    if own is None:
        return str(rule)
    return f"{rule} ({'' if rule == own else 'in place of '}the design's own rule)"


def steps_apart(rule: Rule, design: Claims | None) -> float:
    """Return the mean number of steps between false detections, in the model's Gaussian noise.

    For a rule that counts alarms it is a lower bound. Without a design, the growing mode is taken
    to be a complex pair.
    """
    rate = hazard_bound(rule.beta, rule.window, rule.alpha) if rule.counts_alarms else 0.0
    if rule.threshold is not None and design is not None and design.matched_filter is not None:
        rate += 1 / design.matched_filter.mean_steps_at(rule.threshold)
    elif rule.threshold is not None:
        rate += math.exp(-rule.threshold / 2)
    elif rule.matched:
        rate += 1 / rule.mean_steps
    return 1 / rate if rate else math.inf


def how_often(rule: Rule, design: Claims | None, dt: float | None) -> str:
    """Return the rate of false detections, such as "at most once in 1e+08 steps"."""
    if design is not None and (calibration := design.calibration_of(rule)):
        return f"at an unknown rate, though not once in {calibration.steps:,} logged steps"
    steps = steps_apart(rule, design)
    if steps > _PRACTICALLY_NEVER_STEPS:
        return "practically never"
    return f"{'about' if rule.matched else 'at most'} once in {duration(steps, dt)}"


def fires_by_chance(rule: Rule, design: Claims | None = None) -> str | None:
    """Return a warning if the rule fires so often by chance that a detection means little."""
    steps = steps_apart(rule, design)
    if steps >= _MIN_STEPS_APART:
        return None
    remedy = "Raise beta, or lower alpha"
    if rule.matched and steps_apart(replace(rule, test="matched"), design) < 2 * steps:
        remedy = "Raise mean_steps" if rule.threshold is None else "Raise threshold"
    return (
        f"This rule may detect falsely once in {steps:.3g} steps, so a detection means little. "
        f"{remedy}."
    )

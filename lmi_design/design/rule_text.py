"""A rule and its false detections, in words."""

from ..analysis.rule import Rule
from .summary import duration

_NEVER = 1e30  # steps: longer than the age of the universe at any sample rate
_TOO_OFTEN = 999  # steps: a typical run of a thousand would hold a false detection


def rule_text(rule: Rule, own: Rule | None) -> str:
    """Return the rule in use, and how it relates to the design's ``own``."""
    if own is None:
        return str(rule)
    return f"{rule} ({'' if rule == own else 'in place of '}the design's own rule)"


def how_often(rule: Rule, dt: float | None) -> str:
    """Return the rate of false detections, such as "at most once in 1e+08 steps"."""
    if rule.steps_apart > _NEVER:
        return "practically never"
    return f"{'about' if rule.matched else 'at most'} once in {duration(rule.steps_apart, dt)}"


def fires_by_chance(rule: Rule) -> str | None:
    """Return a warning if the rule fires so often by chance that a detection means little."""
    if rule.steps_apart >= _TOO_OFTEN:
        return None
    mostly_matched = rule.matched and rule.mean_steps < 2 * rule.steps_apart
    remedy = "Raise mean_steps" if mostly_matched else "Raise beta, or lower alpha"
    return (
        f"This rule may detect falsely once in {rule.steps_apart:.3g} steps, so a detection "
        f"means little. {remedy}."
    )

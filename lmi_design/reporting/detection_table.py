"""A simulation's detection figures in words, for the report and the command line."""

from .._numerics.values import Array
from ..analysis.rule import Rule
from ..design.summary import duration
from ..simulation.result import Peaks, SimulationResult

_SHOWN = 12


def rule_rows(rule: Rule, dt: float | None) -> list[tuple[str, str]]:
    """Return labelled lines on the rule and its false detections."""
    apart = f"{'about' if rule.matched else 'at least'} {duration(rule.steps_apart, dt)}"
    return [("rule", str(rule)), ("false detections", f"{apart} apart on average")]


def detection_rows(result: SimulationResult, peaks: Peaks, rule: Rule) -> list[tuple[str, str]]:
    """Return labelled lines on the rule, its speed, and the damage done to each input and state."""
    rows = [*rule_rows(rule, result.dt), ("outcome", str(result.summary(**rule.keywords)))]
    for name, values in (("peak input", peaks.input), ("peak state", peaks.state)):
        mean, worst = (_listed(x) for x in (values.mean(axis=0), values.max(axis=0)))
        rows.append((name, f"{mean} on average before detection; {worst} at worst"))
    return rows


def _listed(values: Array) -> str:
    more = f" and {len(values) - _SHOWN} more" * (len(values) > _SHOWN)
    return ", ".join(f"{x:.4g}" for x in values[:_SHOWN]) + more

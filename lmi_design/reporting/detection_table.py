"""A simulation's detection figures in words, for the report and the command line."""

from .._numerics.values import Array
from ..design.rule_text import how_often
from ..simulation.result import Peaks, SimulationResult

_SHOWN = 12


def detection_rows(result: SimulationResult, peaks: Peaks) -> list[tuple[str, str]]:
    """Return labelled lines on the rule's speed, and the damage done to each input and state."""
    rows = [
        ("detects falsely", how_often(result.rule, result._engine.loop.design, result.dt)),
        ("outcome", str(result.summary())),
    ]
    for name, values in (("peak input", peaks.input), ("peak state", peaks.state)):
        mean, worst = (_listed(x) for x in (values.mean(axis=0), values.max(axis=0)))
        rows.append((name, f"{mean} on average before detection; {worst} at worst"))
    return rows


def _listed(values: Array) -> str:
    more = f" and {len(values) - _SHOWN} more" if len(values) > _SHOWN else ""
    return ", ".join(f"{x:.4g}" for x in values[:_SHOWN]) + more

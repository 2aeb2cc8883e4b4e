"""A simulation's detection figures in words, for the report and the command line."""

from ..analysis.false_detection import false_detection_rate
from ..design.summary import duration
from ..simulation.result import Peaks, SimulationResult


def detection_rows(
    result: SimulationResult, peaks: Peaks, alpha: float, beta: int, window: int
) -> list[tuple[str, str]]:
    """Return labelled lines on the rule, its false detections, its speed and the damage done."""
    apart = false_detection_rate(beta, window, alpha).mean_steps_bound
    rows = [
        ("rule", f"{beta} alarms in {window} steps, at alpha = {alpha:g}"),
        ("false detections", f"at least {duration(apart, result.dt)} apart on average"),
        ("outcome", str(result.summary(beta, window))),
    ]
    for name, values in (("peak input", peaks.input), ("peak state", peaks.state)):
        worst = values.max(axis=1)
        rows.append(
            (name, f"{worst.mean():.4g} on average before detection, {worst.max():.4g} at worst")
        )
    return rows

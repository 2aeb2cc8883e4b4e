"""The report's findings on what the generator does to the plant, in the plant's own units."""

import math

from .._display import figure
from ..analysis.cutoff import Gate
from ..analysis.quiet import quiet_figures
from ..analysis.rule import Rule
from ..design.findings import NO_TRIAL, Finding
from ..design.result import Design
from ..design.summary import delay_text
from ..simulation.damage import Movement
from .detection_table import input_sizes, movement_texts, output_sizes


def quiet_operation(design: Design, rule: Rule) -> list[Finding]:
    """Return what the generator adds at a steady setpoint and load, and what that costs."""
    plant, quiet = design.plant, quiet_figures(design.loop, design.detector, Gate.of(rule))
    text = f"The signal added to the input has an RMS of {input_sizes(plant, quiet.injection)}."
    if quiet.error is not None and quiet.error_without is not None:
        text += (
            f" The measured output then has an RMS error of {output_sizes(plant, quiet.error)}, "
            f"against {output_sizes(plant, quiet.error_without)} without it."
        )
    if rule.cutoff is not None:
        bound = Gate.of(rule).injection_bound(design.loop, design.detector)
        text += f" Whatever the sensors send, the signal stays within {input_sizes(plant, bound)}."
    if plant.has_range:
        text += " At a limit, the command also moves inwards by about the signal's amplitude."
    found = [Finding("Quiet operation", text)]
    if not quiet.cost or not quiet.cost_without:
        return found
    rise = quiet.cost / quiet.cost_without - 1
    text = (
        f"In quiet operation the control cost goes from {figure(quiet.cost_without)} to "
        f"{figure(quiet.cost)} per step ({rise:+,.1%})."
    )
    if plant.walks.size and design.nominal_cost < math.inf:
        text += (
            f" Under the model's drift it rises by {design.cost / design.nominal_cost - 1:,.1%}."
        )
    return [*found, Finding("Cost", text, "The cost more than doubles" if rise > 1 else "")]


def movement(design: Design, moved: Movement) -> Finding:
    """Return how far an informed attacker's forgery moves the plant before it is detected."""
    inputs, outputs = movement_texts(design.plant, moved)
    qualifier = "" if design.loop.closed else " by the generator alone"
    return Finding(
        "Before a detection",
        f"The inputs are moved{qualifier} {inputs}. The true outputs move {outputs}. An attacker "
        "who also disturbs the plant adds to that.",
    )


def calibrated_delay(design: Design, rule: Rule) -> list[Finding]:
    """Return the calibration's delay, which is for the noise level of the real plant's log."""
    if (calibration := design.calibration_of(rule)) is None:
        return []
    text = (
        f"To catch a replay at a steady setpoint: {delay_text(calibration, design.plant.dt)}. "
        "That is for the noise level that was measured in the log. The other delays here assume "
        "the model's noise, so they can differ."
    )
    return [Finding("Delay", text)]


def trial(design: Design) -> list[Finding]:
    """Return what the design's own trial showed, or ask for one."""
    if (latest := getattr(design.calibration, "trial", None)) is None:
        return [NO_TRIAL] if design.loss else []
    flag = "" if latest.passed else "The trial failed"
    return [Finding("Trial", f"Over {latest.steps:,} quiet steps, {latest}.", flag)]

"""What a reader should know about a design, as one list of findings.

A summary, a warning, the report and the JSON all print these. A log and the report's simulations
add findings of their own.
"""

import cmath
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from .._display import duration
from ..analysis.coverage import Exposure
from ..detection.rule import Rule
from ..errors import warn
from ..model.limits import subset_name
from .calibration import Conditions
from .claims import Claims
from .deadline import Deadline
from .reach import range_shortfall

# A doubling time is too slow to be of use if it is long both in steps and, where known, in seconds.
_SLOW_STEPS = 1e4
_SLOW_SECONDS = 60
_HIGH_COST_RATIO = 101  # a rise of over 100 times the cost suggests that δ is too large for dt
_SAME_MODE_TOLERANCE = 1e-6  # two growth rates within this share differ only by round-off
AnyClaims = TypeVar("AnyClaims", bound=Claims)


class Finding(NamedTuple):
    """A finding is one line of a verdict.

    Attributes
    ----------
    name
        Its subject. A verdict has at most one finding of each name.
    text
        The finding, with any remedy.
    flag
        The concern in a few words, or "" if there is nothing to act on.
    """

    name: str
    text: str
    flag: str = ""


NO_TRIAL = Finding(
    "Trial",
    "Only a trial can show a sticky valve, or a model error at the growing mode's frequency. "
    "Either makes the monitor fire falsely. Run `Monitor(trial=True)` while you watch the plant. "
    "Then commission again with that log as `trial=`, or calibrate on it.",
    "There has been no trial",
)


def merged(*lists: Iterable[Finding]) -> list[Finding]:
    """Join lists of findings. Of two with the same name, the first is kept."""
    found: dict[str, Finding] = {}
    for finding in itertools.chain(*lists):
        found.setdefault(finding.name, finding)
    return list(found.values())


def headline(findings: Iterable[Finding]) -> str:
    """Return the verdict in a sentence."""
    flags = dict.fromkeys(x.flag[0].lower() + x.flag[1:] for x in findings if x.flag)
    if flags:
        return f"Before you deploy, look into this: {'; '.join(flags)}."
    return "A replay is detected, and nothing below is flagged. The assumptions still apply."


def verdict_text(findings: list[Finding], without: str = "") -> str:
    """Return a verdict as the report gives it, but ``without`` the finding of that name."""
    lines = (f"  {x.name}: {x.text}" for x in findings if x.name != without)
    return "\n".join(["Verdict", *lines, headline(findings)])


def design_findings(design: Claims, rule: Rule | None = None) -> list[Finding]:
    """Return all that follows from a design without a simulation, under its own rule or another."""
    rule = rule or design.rule
    parts = _growth(design), _operation(design, rule), _clipping(design), _speed(design)
    return merged(
        deadline_findings(design, rule),
        *parts,
        _cost(design),
        sensor_findings(design),
        _calibration(design, rule),
    )


def deadline_findings(design: Claims, rule: Rule | None) -> list[Finding]:
    """Return what the latest check of the deadline found, or that it does not hold for the rule."""
    if (deadline := design.deadline) is None:
        return []
    if deadline.rule != rule:
        text = f"The deadline, {deadline}, was checked with another rule."
        if deadline.attack != "custom" or design.conditions.lowest:
            text += " A report checks it again."
        return [Finding("Deadline", text, "The deadline was not checked")]
    reached = f"takes {duration(deadline.delay, deadline.dt)}"
    if deadline.delay == math.inf:
        reached = "is often not caught in three times as long"
    text = str(deadline)
    if design.conditions.lowest:
        share = f"{math.floor(100 * deadline.hardest.probability)}%"
        text += f", and {share} at the worst offset found or while the setpoint steps"
    text += f". In simulation the slowest kind, {deadline.slowest}, {reached}."
    if design.conditions.lowest:
        text = f"{text} {_replays_tried(design)}".strip()
    if deadline.met:
        return [Finding("Deadline", f"The deadline is met: {text}")]
    remedy = "For a faster generator that meets it again, run: `restore_deadline()`"
    if rule != design.rule:
        remedy = "It was made for the design's own rule, so use that one."
    return [
        Finding("Deadline", f"The deadline is missed: {text} {remedy}", "The deadline is missed")
    ]


def _replays_tried(design: Claims) -> str:
    parts = ["Each covered set of sensors was tried."] if design.limits.against else []
    if share := design.conditions.lost_share:
        parts.append(f"It allows for the log's {100 * share:.2g}% of lost samples.")
    return " ".join([*parts, controller_assumption(design, design.conditions)])


def controller_assumption(design: Claims, conditions: Conditions) -> str:
    """Say what a simulation takes for a controller that has no model, or return ""."""
    if design.loop.closed:
        return ""
    if not conditions.gains:
        return (
            "Your controller is unknown, and no PID was fitted to a log of it, so the model's LQG "
            "controller stands in for it. Give `controller=` for figures that rest on your own."
        )
    used = [np.any(x) for x in conditions.gains]
    kind = "".join(letter for letter, on in zip("PID", used, strict=True) if on)
    tuning = ""
    if np.size(conditions.gains[0]) == 1 and used[0]:
        (gain, integral, derivative), dt = np.ravel(conditions.gains).tolist(), design.plant.dt
        tuning = f", with the gain {gain:.3g}"
        if integral:
            tuning += f" and the reset time {duration(abs(gain / integral), dt)}"
        if derivative:
            tuning += f" and the derivative time {duration(abs(derivative / gain), dt)}"
    return (
        f"Your controller is taken to be the {kind} controller that was fitted to the log{tuning}."
    )


def logs_leave_safe_range(design: Claims) -> bool:
    """Whether the outputs passed a safe limit without any attack."""
    plant, logged = design.plant, design.conditions
    return bool(
        logged.lowest and ((logged.lowest < plant.y_min) | (logged.highest > plant.y_max)).any()
    )


def safe_advice(deadline: Deadline) -> str:
    """Say which deadline a commissioning found that keeps a replay within the safe range."""
    if deadline.safe_steps:
        return (
            f"In simulation a deadline of {duration(deadline.safe_steps, deadline.dt)} prevents "
            f"that: commission again with `steps={deadline.safe_steps}`."
        )
    return (
        "No deadline was found that prevents that. Narrow the inputs' range, or protect the plant "
        "with a trip that has a sensor of its own."
    )


def warned(design: AnyClaims) -> AnyClaims:
    """Warn if the range voids a new design's figures, and return it. Every synthesis ends here."""
    for finding in _clipping(design):
        warn(finding.text)
    return design


def has_faster_mode(design: Claims) -> bool:
    """Whether a replay grows faster through another mode than through the one in the band."""
    return design.growth_rate > abs(design.certificate.eigenvalue) * (1 + _SAME_MODE_TOLERANCE)


def _growth(design: Claims) -> Iterator[Finding]:
    if design.growth_rate <= 1:
        text = "The residual does not grow, so a replay stays invisible to this detector."
        yield Finding("Growth", text, "A replay does not grow")
    elif design.growth_rate < design.delta:
        yield Finding("Growth", "The growth rate falls short of delta.", "The growth is too slow")
    elif design.loss == 0:
        text = "No generator is needed: the plain LQG loop already exposes a replay."
        yield Finding("Growth", text)
    if has_faster_mode(design):
        yield Finding(
            "Band",
            "The growth rate and the doubling time are those of a faster mode outside the band. "
            "The tests watch that mode too, so they also respond at its frequency.",
        )


def _operation(design: Claims, rule: Rule | None) -> Iterator[Finding]:
    if design.external:
        yield Finding(
            "Wiring",
            "The growth rate holds only if your controller does not read the applied input. Feed "
            "its observer or integrator with the controller's own clipped command.",
        )
    if rule and rule.gated and not rule.counts_alarms:
        yield Finding(
            "Spikes",
            "The rule does not count alarms, so an attacker can hide behind samples above the "
            'cutoff. Use `test="both"`.',
        )
    if design.plant.has_range and design.loss and not cmath.phase(design.certificate.eigenvalue):
        yield Finding(
            "Real mode",
            "The mode is real, so an input limit blocks its growth in one direction. A replay "
            "while the command rests on a limit may go undetected. Give `band=` for a mode that "
            "oscillates.",
        )


def _clipping(design: Claims) -> Iterator[Finding]:
    if design.plant.has_range and (shortfall := range_shortfall(design)) > 1:
        yield Finding(
            "Range",
            "The signal does not fit within u_min and u_max even in normal operation: it needs a "
            f"range {shortfall:.3g} times as wide. The loss and the growth rate assume that "
            "nothing is clipped, so they do not hold, and a replay may go undetected. Lower delta.",
            "The signal does not fit the input's range",
        )


def _speed(design: Claims) -> Iterator[Finding]:
    steps, dt = design.doubling_time, design.plant.dt
    if _SLOW_STEPS < steps < math.inf and (dt is None or steps * dt >= _SLOW_SECONDS):
        yield Finding(
            "Speed",
            f"The residual doubles only every {duration(steps, dt)}, so a replay may go unnoticed "
            "for several times that. Raise delta or the budget, or set a deadline.",
            "Detection is very slow",
        )


def _cost(design: Claims) -> Iterator[Finding]:
    if design.loop.closed and design.cost > _HIGH_COST_RATIO * design.nominal_cost > 0:
        ratio = design.cost / design.nominal_cost - 1
        what = f"the loss is {ratio:,.0f} times the LQG cost"
        if design.external:
            what = f"the rise in cost is {ratio:,.0f} times the cost without the generator"
        yield Finding(
            "Loss",
            f"Warning: {what}. Delta is a rate per step, so a fast sample rate calls for a delta "
            "close to 1. Lower it, or set a budget with synthesize_for_loss.",
        )
    limits = design.limits
    if (
        limits.order is None
        and not limits.robust
        and limits.radius * design.delta < 1
        and design.loss
    ):
        yield Finding("Order", "The pole radius binds, so a higher `order=` would lower the loss.")


def sensor_findings(design: Claims, known: Iterable[Exposure] | None = None) -> list[Finding]:
    """Return a finding if the replay of one sensor alone may not grow at δ.

    ``known`` has the outcomes for single sensors, where the design itself finds that too slow.
    """
    p, promised = design.plant.p, {x[0] for x in design.limits.against or () if len(x) == 1}
    if p == 1 or len(promised) == p:
        return []
    name, unknown = "Single sensors", "Coverage is unknown"
    if not design.loop.closed:
        text = "A replay of only some sensors is not covered: whether it grows depends on the "
        return [Finding(name, f"{text}controller.", unknown)]
    if (known := known or design.single_sensors) is None:
        text = "A replay of only some sensors may not be covered. coverage(design) checks each."
        return [Finding(name, text, unknown)]
    missed, names = (
        [x for x in known if not x.covered and len(x.sensors) < p],
        design.plant.output_names,
    )
    named = "; ".join(f"{subset_name(x.sensors, p, names)} ({x.outcome})" for x in missed)
    text = f'Not covered, if replayed alone: {named}. `against="each"` covers them.'
    return [Finding(name, text, "Not every sensor is covered")] if missed else []


def _calibration(design: Claims, rule: Rule | None) -> Iterator[Finding]:
    if (calibration := design.calibration_of(rule)) is not None:
        yield Finding("False detections", calibration.support)
        if design.loss and calibration.trial is None:
            yield NO_TRIAL
    elif design.calibration:
        text = "The rule was changed after the calibration, so the logs may not support it."
        yield Finding("Calibration", text)

"""``restore_deadline``: a faster generator for a design whose rule has become too slow."""

import math
from dataclasses import asdict, replace

from .._display import duration
from .._numerics.linalg import guarded
from ..design.calibration import Calibration, Conditions
from ..design.deadline import Deadline
from ..design.findings import warned
from ..design.result import Design, require_design
from ..detection.rule import Rule
from ..errors import ArgumentError, InfeasibleError, warn
from ..simulation.deadline_search import can_be_checked, cheapest_in_time, with_checked_deadline
from ..synthesis.designer import Designer
from .calibrate import replay_delays, with_calibration
from .rule_choice import threshold_for

_LONGER = 1.3  # times the delay that was reached: a deadline that an error may safely advise
_COSTLY = 2  # the loss usually rises as ln δ; a warning is given at this factor above that


@guarded("restoring the deadline")
def restore_deadline(
    design: Design, *, steps: int | None = None, seconds: float | None = None
) -> Design:
    """Return the cheapest design found that meets the deadline under the design's present rule.

    The plant, the limits and the rule stay, and δ is chosen anew. A faster generator passes more of
    a step or a spike, so a calibrated threshold rises with it. No log is needed, but the new
    generator needs a new trial. See docs/logs.md.

    Parameters
    ----------
    design
        A design with a ``deadline``, usually one whose :func:`calibrate` has warned of a miss.
    steps, seconds
        Another deadline, in place of the design's own.

    Returns
    -------
    Design
        A design whose ``deadline`` is met. If it was met already, that is the same generator.

    Examples
    --------
    >>> import lmi_design as ld
    >>> motor = ld.examples.dc_motor()
    >>> design = ld.synthesize_for_detection(motor, probability=0.9, steps=40, beta=5)
    >>> ld.restore_deadline(design.with_rule(ld.Rule(beta=15))).delta > design.delta
    True
    """
    goal, rule = require_design(design).deadline, design.rule
    if goal is None or rule is None:
        raise ArgumentError(
            "The design has no deadline with a rule. Make one with commission, or with "
            "synthesize_for_detection."
        )
    if not can_be_checked(design):
        raise ArgumentError(
            "The deadline was set for an attack of your own, which the design does not keep. Call "
            "synthesize_for_detection with that attack again."
        )
    if (steps, seconds) != (None, None):
        given = Deadline.checked(goal.probability, goal.dt, steps, seconds)
        goal = replace(given, attack=goal.attack)
    same = with_checked_deadline(replace(design, deadline=goal), rule)
    if same.deadline and same.deadline.met:
        return same

    def setting(faster: Design) -> tuple[Rule, Conditions]:
        record = _carried_over(design, faster)
        return record.rule if record and design.calibration_of(rule) else rule, design.conditions

    method = "lmi" if design.method == "evaluate" else design.method
    designer = Designer(
        design.plant, method=method, **design.loop.keywords, **asdict(design.limits)
    )
    if design.conditions.gains:
        designer.gain_loops.append(design.conditions.closing(design.loop))
    best = cheapest_in_time(designer, goal, setting, first=design.delta - 1)
    if not (best.deadline and best.deadline.met):
        raise _too_slow(goal, rule, same, with_checked_deadline(design, rule))
    if (record := _carried_over(design, best)) is not None:
        summary = replay_delays(best, record.rule, record.conditions.variance_ratio)
        best = with_calibration(best, record, summary)
    faster = math.log(best.growth_rate) / math.log(design.growth_rate)
    if design.loss and best.loss > _COSTLY * max(faster, 1) * design.loss:
        warn(
            f"The faster generator has {best.loss / design.loss:.3g} times the loss, so it moves "
            "the actuators much more. Another mode may cost far less: make the "
            "design again for this deadline."
        )
    return warned(best.with_rule(setting(best)[0]))


def _carried_over(design: Design, faster: Design) -> Calibration | None:
    """Return the calibration for another growth rate, or None if the design has none.

    The counts of alarms do not depend on the generator. A short disturbance raises h in proportion
    to ln δ, and a lasting one by less.
    """
    if design.calibration is None:
        return None
    ratio = max(1.0, math.log(faster.growth_rate) / math.log(design.growth_rate))
    evidence = design.calibration.evidence
    evidence = replace(evidence, peaks=tuple((c, ratio * h) for c, h in evidence.peaks))
    record = replace(design.calibration, evidence=evidence, trial=None, price=None, quiet_gains=())
    level = max(record.rule.threshold or 0, threshold_for(faster, record.peak))
    return replace(record, rule=replace(record.rule, threshold=level))


def _too_slow(goal: Deadline, rule: Rule, *checked: Design) -> InfeasibleError:
    """Return the error for a deadline that no growth rate meets, with one that can be kept."""
    advice = "Make the design again, with a longer deadline."
    if (delay := min(x.deadline.delay for x in checked if x.deadline)) < math.inf:
        steps = math.ceil(_LONGER * delay)
        advice = f"This design can keep {duration(steps, goal.dt)}: give `steps={steps}`."
    return InfeasibleError(
        f"None found: under this rule ({rule}), no generator detects {goal}. {advice}"
    )

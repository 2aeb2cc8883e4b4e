"""Choose δ from a deadline."""

import math
from typing import Any, Unpack

import numpy as np
import scipy.special

from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..analysis.rule import Rule, RuleFields, chosen_rule
from ..design.predictions import alarm_probability
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError
from ..model import checks
from ..model.inputs import System
from ..model.plant import Plant
from ..model.settings import settings
from ..synthesis.designer import Designer
from ..synthesis.ladder import Ladder
from ..synthesis.options import Options
from .attack import InformedAttack, ReplayAttack
from .detection_deadline import design_for_detection
from .run import simulate

# The formula for the alarm probability ignores the input's range, so a simulation checks it. The
# simulated share replaces the formula's value only if it is lower by more than sampling error.
_RUNS = 500
_STANDARD_ERRORS = 3
_FIRST_GROWTH = 0.3  # the search starts at δ − 1 = this / deadline
_LONGEST_DEADLINE = 10**6  # steps


class DeadlineOptions(Options, RuleFields, total=False):
    """The method and limits of :func:`synthesize`, and the fields of a :class:`Rule`."""


@guarded("searching for delta")
def synthesize_for_detection(
    plant: Plant | System,
    *,
    probability: float,
    steps: int | None = None,
    seconds: float | None = None,
    record: int | None = None,
    attack: ReplayAttack | InformedAttack | None = None,
    rule: Rule | None = None,
    **options: Unpack[DeadlineOptions],
) -> Design:
    """Return the cheapest design found that detects by a deadline with the given ``probability``.

    With ``rule``, or any of its fields but ``alpha``, the rule must declare the attack by the
    deadline. A seeded simulation must confirm that with 99.99% confidence, and the design keeps the
    rule.

    Without a rule, ``probability`` is that of an alarm at a single step, which is reached sooner
    than a detection. It must hold from the deadline until twice that time, so that the brief spike
    of alarms at the start of a replay does not count.

    In both cases the goal must be met for every subset in ``against``, and within the input's
    range. The search is over δ, among the designs of :func:`synthesize`. See docs/detection.md.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    probability
        The share of attacks detected in time, up to 0.999. Without a rule, the chance of an alarm.
    steps, seconds
        The deadline, in steps or in seconds. Give only one. A replay starts at step 0.
    record
        The length of the recording, which without a rule must exceed twice the deadline.
    attack
        With a rule, the attack to detect; a replay by default. For the matched test,
        ``InformedAttack(noise_free=True)`` stands for every attacker of :func:`miss_probability`,
        and the design must meet that bound too. With a cutoff there is no bound, and only the
        attack that is given counts.
    rule
        The :class:`Rule` that must declare the replay in time.
    **options
        The method, ``controller``, ``dither`` and limits of :func:`synthesize`, and any fields of
        the rule.

    Returns
    -------
    Design
        A verified design, as from :func:`synthesize`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> motor = ld.examples.dc_motor()
    >>> round(ld.synthesize_for_detection(motor, probability=0.9, seconds=1).delta, 3)
    1.034
    >>> round(ld.synthesize_for_detection(motor, probability=0.9, steps=30, beta=10).delta, 1)
    1.1
    """
    others: dict[str, Any] = dict(options)
    overrides = {name: others.pop(name, None) for name in settings(Rule)}
    has_rule = rule is not None or any(x is not None for k, x in overrides.items() if k != "alpha")
    rule = chosen_rule(None, rule, overrides)
    wanted = checks.number("probability", probability, rule.alpha, 1)
    designer = Designer(plant, **others)
    designer.loop.require_closed("A deadline")
    deadline = deadline_steps(steps, seconds, designer.plant.dt)
    if not has_rule:
        if attack is not None:
            raise ArgumentError("attack= needs the rule that detects it. Give rule=Rule(...).")
        return _design_for_alarms(designer, wanted, deadline, rule.alpha, record)
    if attack is not None and record is not None:
        raise ArgumentError("Give the recording once: leave out record=, and set it in the attack.")
    if attack is None:
        attack = ReplayAttack(
            max(ReplayAttack.record, 2 * deadline + 1) if record is None else record
        )
    return design_for_detection(designer, wanted, deadline, rule, attack)


def _design_for_alarms(
    designer: Designer, wanted: float, deadline: int, alpha: float, record: int | None
) -> Design:
    """Return the cheapest design found whose alarm probability is ``wanted`` from the deadline."""
    horizon = 2 * deadline + 1
    if record is not None and checks.integer("record", record, 1) < horizon:
        raise ArgumentError(
            f"The probability must hold until step {2 * deadline}, but a recording of {record} "
            f"steps loops before that. Give record={horizon} or more, or leave it out."
        )
    ladder, reached = Ladder(designer), {}

    def surplus(design: Design) -> float:
        """Return by how much the least alarm probability exceeds the goal, in log odds."""
        if design.delta not in reached:
            curves = [alarm_probability(design, horizon, alpha, record=record)]
            for subset in design.limits.against or ():
                curves.append(alarm_probability(design, horizon, alpha, sensors=subset))
            if design.plant.has_range:
                curves += _alarms_within_range(design, horizon, alpha, record)
            reached[design.delta] = float(np.min(curves, axis=0)[deadline:].min())
        log_odds = scipy.special.logit(np.clip([reached[design.delta], wanted], 1e-300, 1 - 1e-16))
        return float(log_odds[0] - log_odds[1])

    best = ladder.cheapest(surplus, _FIRST_GROWTH / deadline, thorough=True)
    if surplus(best) >= 0:
        return best
    raise InfeasibleError(
        f"None found: the best design within the limits (delta = {best.delta:.6g}) reaches an "
        f"alarm probability of {reached[best.delta]:.3g} by step {deadline}, not {wanted:g}. "
        f"Lower the probability to that, allow more time (its residual doubles every "
        f"{best.doubling_time:.3g} steps), or relax the limits."
    )


def _alarms_within_range(
    design: Design, steps: int, alpha: float, record: int | None
) -> list[Array]:
    """Return upper confidence limits on the alarm probability, simulated within the range."""
    curves = []
    for sensors in (None, *(design.limits.against or ())):
        attack = ReplayAttack(record or max(ReplayAttack.record, steps), sensors=sensors)
        result = simulate(design, attack=attack, steps=steps, runs=_RUNS, alpha=alpha)
        share = result.alarms.mean(axis=0)
        curves.append(share + _STANDARD_ERRORS * np.sqrt(share * (1 - share) / _RUNS))
    return curves


def deadline_steps(steps: int | None, seconds: float | None, dt: float | None) -> int:
    """Return a deadline in steps."""
    if (steps is None) == (seconds is None):
        raise ArgumentError("Give the deadline once: either steps= or seconds=.")
    if seconds is not None:
        if dt is None:
            raise ArgumentError("seconds= needs a plant with a sample period. Give steps= instead.")
        seconds = checks.number("seconds", seconds, dt, dt * _LONGEST_DEADLINE, closed=True)
        steps = math.floor(seconds / dt + 1e-9)
    return checks.integer("steps", steps, 1, _LONGEST_DEADLINE)

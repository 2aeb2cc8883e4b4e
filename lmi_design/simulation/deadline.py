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

_RUNS, _SAMPLING = 500, 3  # a simulated share overrules the formula by so many standard errors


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

    Give ``rule``, or any of its fields but ``alpha``, and the deadline is for the detection itself.
    A seeded simulation must then bear it out with 99.99% confidence, and the design keeps the rule.

    Without a rule, it is for the chance of a single step's alarm, which comes sooner. That must
    hold until twice the deadline, so that the spike at the splice does not count.

    Either must hold for every subset in ``against``, and within the input's range. The search is
    over δ, among the designs of :func:`synthesize`.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    probability
        The share of attacks detected in time, up to 0.999. Without a rule, the chance of an alarm.
    steps, seconds
        The deadline, as one or the other. A replay starts at step 0.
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
        The method and limits of :func:`synthesize`, and any fields of the rule.

    Returns
    -------
    Design
        Verified, as from :func:`synthesize`.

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
    detects = rule is not None or any(x is not None for k, x in overrides.items() if k != "alpha")
    rule = chosen_rule(None, rule, overrides)
    wanted = checks.number("probability", probability, rule.alpha, 1)
    designer = Designer(plant, **others)
    designer.loop.require_closed("A deadline")
    deadline = deadline_steps(steps, seconds, designer.plant.dt)
    if not detects:
        if attack is not None:
            raise ArgumentError("attack= needs the rule that detects it. Give rule=Rule(...).")
        return _design_for_alarms(designer, wanted, deadline, rule.alpha, record)
    if attack is not None and record is not None:
        raise ArgumentError("Give the recording once: leave out record=, and set it in the attack.")
    if attack is None:
        attack = ReplayAttack(max(1500, 2 * deadline + 1) if record is None else record)
    return design_for_detection(designer, wanted, deadline, rule, attack)


def _design_for_alarms(
    designer: Designer, wanted: float, deadline: int, alpha: float, record: int | None
) -> Design:
    horizon = 2 * deadline + 1
    if record is not None and checks.integer("record", record, 1) < horizon:
        raise ArgumentError(
            f"The probability must hold until step {2 * deadline}, but a recording of {record} "
            f"steps loops before that. Give record={horizon} or more, or leave it out."
        )
    ladder, reached = Ladder(designer), {}

    def surplus(design: Design) -> float:
        if design.delta not in reached:
            curves = [alarm_probability(design, horizon, alpha, record=record)]
            for subset in design.limits.against or ():
                curves.append(alarm_probability(design, horizon, alpha, sensors=subset))
            if design.plant.has_range:
                curves += _alarms_within_range(design, horizon, alpha, record)
            reached[design.delta] = float(np.min(curves, axis=0)[deadline:].min())
        odds = scipy.special.logit(np.clip([reached[design.delta], wanted], 1e-300, 1 - 1e-16))
        return float(odds[0] - odds[1])

    best = ladder.cheapest(surplus, 0.3 / deadline, thorough=True)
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
    """Return the highest alarm probabilities that a simulation with the input's range allows."""
    curves = []
    for sensors in (None, *(design.limits.against or ())):
        attack = ReplayAttack(record or max(ReplayAttack.record, steps), sensors=sensors)
        share = simulate(design, attack=attack, steps=steps, runs=_RUNS, alpha=alpha).alarms.mean(
            axis=0
        )
        curves.append(share + _SAMPLING * np.sqrt(share * (1 - share) / _RUNS))
    return curves


def deadline_steps(steps: int | None, seconds: float | None, dt: float | None) -> int:
    """Return a deadline in steps."""
    if (steps is None) == (seconds is None):
        raise ArgumentError("Give the deadline once: either steps= or seconds=.")
    if seconds is not None:
        if dt is None:
            raise ArgumentError("seconds= needs a plant with a sample period. Give steps= instead.")
        seconds = checks.number("seconds", seconds, dt, dt * 10**6, closed=True)
        steps = math.floor(seconds / dt + 1e-9)
    return checks.integer("steps", steps, 1, 10**6)

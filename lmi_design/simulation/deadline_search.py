"""Choose δ from a deadline, and check a design's deadline again."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import scipy.special

from .._numerics.linalg import guarded, spectral_radius
from .._numerics.process_state import quiet
from .._numerics.values import Array
from ..design.calibration import Conditions
from ..design.deadline import USUAL_GROWTH, AttackName, Deadline, assured_share
from ..design.findings import warned
from ..design.predictions import alarm_probability, miss_probability
from ..design.result import Design
from ..design.summary import steps_apart
from ..detection.gate import Gate
from ..detection.rule import Rule, RuleFields, chosen_rule
from ..errors import ArgumentError, InfeasibleError, NumericalError, warn
from ..model import checks
from ..model.checks import System
from ..model.controller import Controller
from ..model.limits import Limits
from ..model.plant import Plant
from ..model.scalars import settings
from ..synthesis.delta_search import SIMULATED_TOLERANCE, USUAL_SLOPE, Ladder
from ..synthesis.designer import Designer, Options
from .attack import InformedAttack, ReplayAttack, check_attack
from .delay import delay_times
from .replays import RUN_LENGTH, Judged, replay_times
from .run import simulate

# The formula for the alarm probability ignores the input's range, so a simulation checks it. The
# simulated share replaces the formula's value only if it is lower by more than sampling error.
_ALARM_RUNS = 500
_STANDARD_ERRORS = 3
_FIRST_GROWTH = 0.3  # the search starts at δ − 1 = this / deadline
_RUNS = 4000  # the usual number of runs that judge a design
_CHANCE_DEADLINES = 10  # false detections fewer deadlines apart than this get a warning
_SUGGESTED_PERCENT = 98  # of the probability reached: an error suggests a goal just below it
_TIME_CONSTANTS = 8  # of the closed loop, after which it has forgotten its state
_SEED = 271_828  # not a seed that a user is likely to check the result with
# The attacks for which a design without a calibration keeps its deadline, and their descriptions.
_NAMED: dict[str, tuple[str, ReplayAttack | InformedAttack]] = {
    "replay": ("a recording at the setpoint", ReplayAttack()),
    "informed": ("an informed forgery", InformedAttack()),
    "noise-free": ("a noise-free informed forgery", InformedAttack(noise_free=True)),
}
# Growth this many times faster than usual no longer helps: the range or the cutoff stalls the mode.
_MOST_RATE_FACTOR = 8
_LATEST = 1.6  # a longer delay counts as this many deadlines, which limits each change of δ
_FASTEST = math.e - 1  # the largest δ − 1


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
    rule and the deadline.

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
    checks.number("probability", probability, rule.alpha, 1)
    designer = Designer(plant, **others)
    designer.loop.require_closed("A deadline")
    goal = Deadline.checked(probability, designer.plant.dt, steps, seconds)
    if not has_rule:
        if attack is not None:
            raise ArgumentError("attack= needs the rule that detects it. Give rule=Rule(...).")
        return warned(_design_for_alarms(designer, goal, rule.alpha, record))
    if attack is not None and record is not None:
        raise ArgumentError("Give the recording once: leave out record=, and set it in the attack.")
    if attack is None:
        attack = ReplayAttack(
            max(ReplayAttack.record, 2 * goal.steps + 1) if record is None else record
        )
    return warned(_design_for_detection(designer, goal, rule, attack))


def _design_for_alarms(
    designer: Designer, goal: Deadline, alpha: float, record: int | None
) -> Design:
    """Return the cheapest design found whose alarm probability is reached by the deadline."""
    deadline, wanted = goal.steps, goal.probability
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
            if design.plant.has_input_limits:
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
        result = simulate(design, attack=attack, steps=steps, runs=_ALARM_RUNS, alpha=alpha)
        share = result.alarms.mean(axis=0)
        curves.append(share + _STANDARD_ERRORS * np.sqrt(share * (1 - share) / _ALARM_RUNS))
    return curves


def _design_for_detection(
    designer: Designer,
    goal: Deadline,
    rule: Rule,
    attack: ReplayAttack | InformedAttack,
) -> Design:
    """Return the cheapest design found whose rule detects the attack in time."""
    deadline, wanted = goal.steps, goal.probability
    check_attack(attack)
    Gate.of(rule, designer.plant).require_growth(designer.plant.p)
    runs = _checked_runs(goal, rule)
    attacks = [attack, *(replace(attack, sensors=x) for x in designer.limits.against or ())]
    if designer.limits.against and attack.sensors is not None:
        attacks.append(replace(attack, sensors=None))
    guaranteed = rule.matched and isinstance(attack, InformedAttack) and attack.noise_free
    guaranteed = guaranteed and not rule.gated
    ladder, reached = Ladder(designer, SIMULATED_TOLERANCE), {}
    late: dict[float, float] = {}

    def assured(design: Design, tried: ReplayAttack | InformedAttack) -> float:
        """Return a lower confidence limit on the share that the design detects in time."""
        share = 1.0
        if guaranteed:  # this attacker may also drop samples, which the simulated one does not
            forged = tried.replayed(design.plant)
            share -= miss_probability(design, deadline + 1, sensors=forged, rule=rule)[-1]
            if share < wanted:
                return float(share)
        short = _shortened(tried, design, deadline)
        times = delay_times(design, rule, short, deadline + 1, runs, _SEED)
        late[design.delta] = max(late.get(design.delta, 0), goal.simulated_delay(times))
        hits = int(np.isfinite(times).sum())
        return min(float(share), float(assured_share(hits, runs))) if hits else 0.0

    def surplus(design: Design) -> float:
        """Return by how much the assured share exceeds the goal, in log odds."""
        if design.delta not in reached:
            reached[design.delta] = 0.0
            with quiet(), suppress(NumericalError):  # a huge δ overflows
                reached[design.delta] = min(assured(design, x) for x in attacks)
        return float(np.diff(scipy.special.logit([wanted, max(reached[design.delta], 1e-6)]))[0])

    best = ladder.cheapest(
        surplus, _first_guess(wanted, deadline, rule, guaranteed), thorough=False
    )
    if surplus(best) >= 0:
        name = _name_of(attack, deadline)
        text = _NAMED[name][0] if name in _NAMED else "the attack that it was made for"
        goal = replace(goal, attack=name, rule=rule, delay=late[best.delta], slowest=text)
        return replace(best.with_rule(rule), deadline=goal)
    share = math.floor(_SUGGESTED_PERCENT * reached[best.delta]) / 100
    lower = f"Lower the probability to {share:g}, allow" if share > rule.alpha else "Allow"
    others = "" if designer.limits == Limits() else ", or relax the limits"
    if attack.sensors is not None:
        others += ", or add those sensors to against"
    if guaranteed and rule.beta > 1:
        others += (
            f". The attacker may drop {rule.beta - 1} samples unnoticed, so a lower beta helps too"
        )
    raise InfeasibleError(
        f"None found: the best design (delta = {best.delta:.6g}) is sure to "
        f"detect only {reached[best.delta]:.1%} of attacks by step {deadline}, not {wanted:.1%}. "
        f"{lower} more time{others}."
    )


def _name_of(attack: ReplayAttack | InformedAttack, deadline: int) -> AttackName:
    """Return the name under which a deadline keeps an attack."""
    changes: tuple[object, ...] = (
        attack.f,
        attack.sensors,
        attack.lost,
        attack.spikes,
        attack.lost_share or None,
    )
    if isinstance(attack, InformedAttack):
        name: AttackName = "noise-free" if attack.noise_free else "informed"
    else:
        short = attack.record < max(ReplayAttack.record, deadline + 1)
        name, changes = "replay", (*changes, attack.offset, attack.setpoint_step, short or None)
    return name if all(x is None for x in changes) else "custom"


def _first_guess(wanted: float, deadline: int, rule: Rule, guaranteed: bool) -> float:
    """Return the δ − 1 at which the guarantee for one real mode is met."""
    steps = deadline + 1 - (2 * (rule.beta - 1) if guaranteed else 0)
    level = scipy.special.chdtri(1, min(10 / rule.mean_steps, 0.1))  # near the matched threshold
    level = rule.threshold or level
    if not rule.matched:  # the mode's share of the residual is about δ² − 1, and β alarms take time
        level = (rule.clips and rule.cutoff) or scipy.special.chdtri(1, rule.alpha)
        level = level * deadline / (4 * rule.beta) + 1
        steps -= rule.beta // 2
    missed = scipy.special.chdtri(1, wanted + (1 - wanted) / 5)  # a margin for the confidence
    return math.expm1(max(math.log(level / missed), 1) / (2 * max(steps, 2)))


def _checked_runs(goal: Deadline, rule: Rule) -> int:
    """Return the number of runs. Refuse a rule that cannot fire in time, and warn of a lax one."""
    deadline = goal.steps
    if not rule.matched and rule.beta > deadline + 1:
        raise InfeasibleError(
            f"None found: steps 0 to {deadline} cannot hold {rule.beta} alarms, and the search "
            "does not count on the false alarms that a running window holds already. Allow more "
            "time, lower beta, or use `test='matched'`."
        )
    runs = goal.runs(_RUNS)
    if (apart := steps_apart(rule, None)) < _CHANCE_DEADLINES * deadline:
        warn(
            f"This rule detects falsely about once in {apart:.3g} steps, so chance "
            "alone helps to meet the deadline. Raise beta, mean_steps or threshold."
        )
    return runs


def _shortened(
    attack: ReplayAttack | InformedAttack, design: Design, deadline: int
) -> ReplayAttack | InformedAttack:
    """Drop the part of a recording that is never played, and that the loop has forgotten."""
    if isinstance(attack, InformedAttack) or design.plant.walks.size:
        return attack
    loop = Controller.of(design.loop, design.detector).around(design.plant)[0]
    memory = math.ceil(_TIME_CONSTANTS / (1 - spectral_radius(loop)))
    return replace(attack, record=min(attack.record, deadline + 1 + memory))


def _judged(design: Design, rule: Rule, conditions: Conditions, goal: Deadline) -> Iterator[Judged]:
    """Yield each replay that the deadline covers."""
    if conditions.lowest:
        yield from replay_times(design, rule, conditions, goal)
        return
    (text, attack), steps = _NAMED[goal.attack], RUN_LENGTH * goal.steps + 1
    if isinstance(attack, ReplayAttack):
        attack = _shortened(ReplayAttack(max(attack.record, steps)), design, steps)
    for forged in (None, *(design.limits.against or ())):
        tried = replace(attack, sensors=forged)
        yield Judged(text, goal, delay_times(design, rule, tried, steps, goal.runs(_RUNS), _SEED))


def _checked(
    design: Design, rule: Rule, conditions: Conditions, goal: Deadline
) -> tuple[Deadline, float]:
    """Return the deadline with the result of a check, and the delay that is 99.99% sure."""
    found = list(_judged(design, rule, conditions, goal))
    slowest = max(found, key=lambda x: x.delay)
    checked = replace(goal, rule=rule, delay=slowest.delay, slowest=slowest.text)
    return checked, max(x.goal.assured_delay(x.times) for x in found)


def can_be_checked(design: Design) -> bool:
    """Whether the design has a deadline, and knows the replays for which that must hold."""
    return bool(design.deadline and (design.conditions.lowest or design.deadline.attack in _NAMED))


def with_checked_deadline(design: Design, rule: Rule) -> Design:
    """Return the design with its deadline, if it has one, checked under a rule."""
    if design.deadline is None or not can_be_checked(design):
        return design
    return replace(design, deadline=_checked(design, rule, design.conditions, design.deadline)[0])


def cheapest_in_time(
    designer: Designer,
    goal: Deadline,
    setting: Callable[[Design], tuple[Rule, Conditions]],
    first: float | None = None,
) -> Design:
    """Return the cheapest design found that meets a deadline, or else the nearest.

    ``setting`` gives the rule and the conditions for each design. The search starts at δ − 1 =
    ``first``. The result has its checked deadline, but no rule. A deadline that is met only within
    the simulation's own error gets the delay that is sure, so that it does not count as met.
    """
    first = first or math.expm1(USUAL_GROWTH / goal.steps)
    fastest = max(first, min(_MOST_RATE_FACTOR * first, _FASTEST))
    ladder = Ladder(designer, SIMULATED_TOLERANCE, fastest)
    results: dict[float, tuple[Deadline, float]] = {}

    def surplus(design: Design) -> float:
        """Return by how much the design is early. Its delay is nearly inverse to δ − 1."""
        if design.delta not in results:
            try:
                results[design.delta] = _checked(
                    design, *setting(replace(design, deadline=goal)), goal
                )
            except NumericalError:  # a huge δ overflows
                results[design.delta] = goal, math.inf
        lateness = np.clip(results[design.delta][1] / goal.steps, 1 / _LATEST, _LATEST)
        return -USUAL_SLOPE * math.log(lateness)

    best = ladder.cheapest(surplus, first, thorough=False)
    checked, assured = results[best.delta]
    return replace(
        best, deadline=checked if surplus(best) >= 0 else replace(checked, delay=assured)
    )

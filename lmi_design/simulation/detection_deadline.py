"""Meet a deadline for the detection itself, judged by simulation."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.special

from .._numerics.linalg import spectral_radius
from .._numerics.silence import quiet
from .._numerics.values import Array
from ..analysis.cutoff import Gate
from ..analysis.rule import Rule
from ..design.predictions import miss_probability
from ..design.result import Design
from ..design.rule_text import steps_apart
from ..errors import ArgumentError, InfeasibleError, NumericalError, warn
from ..model.controller import Controller
from ..model.limits import Limits
from ..synthesis.designer import Designer
from ..synthesis.ladder import Ladder
from .attack import InformedAttack, ReplayAttack, check_attack
from .delay import delays

_RISK = 1e-4  # the chance that a design passes the simulation although it misses the goal
_RUNS = 4000  # the usual number of runs that judge a design
_FEWEST_RUNS = 500  # that judge a design, however long its deadline
_EXPECTED_MISSES = 50  # there are enough runs for this many misses at the wanted probability
_MOST_SAMPLES = 3e8  # runs × steps of one simulation, which bounds its time
_HIGHEST_PROBABILITY = 0.999  # that a simulation can confirm
_CHANCE_DEADLINES = 10  # false detections fewer deadlines apart than this get a warning
_SUGGESTED_PERCENT = 98  # of the probability reached: an error suggests a goal just below it
_TIME_CONSTANTS = 8  # of the closed loop, after which it has forgotten its state
_TOLERANCE = 0.02  # δ − 1 ends within twice this; the simulation's own error is about as large
_SEED = 271_828  # not a seed that a user is likely to check the result with


def design_for_detection(
    designer: Designer,
    wanted: float,
    deadline: int,
    rule: Rule,
    attack: ReplayAttack | InformedAttack,
) -> Design:
    """Return the cheapest design found that detects the ``wanted`` share by step ``deadline``."""
    check_attack(attack)
    Gate.of(rule).require_growth(designer.plant.p)
    runs = _checked_runs(wanted, deadline, rule)
    attacks = [attack, *(replace(attack, sensors=x) for x in designer.limits.against or ())]
    if designer.limits.against and attack.sensors is not None:
        attacks.append(replace(attack, sensors=None))
    guaranteed = rule.matched and isinstance(attack, InformedAttack) and attack.noise_free
    guaranteed = guaranteed and rule.cutoff is None
    ladder, reached = Ladder(designer), {}
    ladder.tolerance = _TOLERANCE

    def assured(design: Design, tried: ReplayAttack | InformedAttack) -> float:
        """Return a lower confidence limit on the share that the design detects in time."""
        share = 1.0
        if guaranteed:  # this attacker may also drop samples, which the simulated one does not
            forged = tried.replayed(design.plant)
            share -= miss_probability(design, deadline + 1, sensors=forged, rule=rule)[-1]
            if share < wanted:
                return float(share)
        short = _shortened(tried, design, deadline)
        hits = delays(design, rule, short, deadline + 1, runs, _SEED).detected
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
        return best.with_rule(rule)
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


def _first_guess(wanted: float, deadline: int, rule: Rule, guaranteed: bool) -> float:
    """Return the δ − 1 at which the guarantee for one real mode is met."""
    steps = deadline + 1 - (2 * (rule.beta - 1) if guaranteed else 0)
    level = scipy.special.chdtri(1, min(10 / rule.mean_steps, 0.1))  # near the matched threshold
    level = rule.threshold or level
    if not rule.matched:  # the mode's share of the residual is about δ² − 1, and β alarms take time
        level = scipy.special.chdtri(1, rule.alpha) * deadline / (4 * rule.beta) + 1
        steps -= rule.beta // 2
    missed = scipy.special.chdtri(1, wanted + (1 - wanted) / 5)  # a margin for the confidence
    return math.expm1(max(math.log(level / missed), 1) / (2 * max(steps, 2)))


def _checked_runs(wanted: float, deadline: int, rule: Rule) -> int:
    """Return the number of runs. Refuse a rule that cannot fire in time, and warn of a lax one."""
    if not rule.matched and rule.beta > deadline + 1:
        raise InfeasibleError(
            f"None found: steps 0 to {deadline} cannot hold {rule.beta} alarms, and the search "
            "does not count on the false alarms that a running window holds already. Allow more "
            "time, lower beta, or use `test='matched'`."
        )
    runs = runs_for(wanted, deadline, _RUNS)
    if (apart := steps_apart(rule, None)) < _CHANCE_DEADLINES * deadline:
        warn(
            f"This rule detects falsely about once in {apart:.3g} steps, so chance "
            "alone helps to meet the deadline. Raise beta, mean_steps or threshold."
        )
    return runs


def runs_for(wanted: float, deadline: int, usual: int) -> int:
    """Return the runs to simulate: ``usual``, more for a high goal, fewer for a long deadline."""
    if wanted > _HIGHEST_PROBABILITY:
        raise ArgumentError(
            "A simulation cannot confirm a probability above 0.999. Ask for that, and read the "
            "matched test's guarantee from miss_probability."
        )
    most, least = _MOST_SAMPLES / deadline, max(_EXPECTED_MISSES / (1 - wanted), _FEWEST_RUNS)
    if most < least:
        raise ArgumentError(
            f"A deadline above {_MOST_SAMPLES // least:,.0f} steps takes too long to "
            "confirm at this probability. Shorten it, or sample more slowly."
        )
    # The usual number is cut to a tenth of the limit on samples, unless the probability needs more.
    return int(max(least, min(usual, most / 10)))


def assured_share(hits: int | Array, runs: int) -> Array:
    """Return the lower 99.99% confidence limit on the detected share, from ``hits`` in ``runs``."""
    return np.asarray(scipy.special.betaincinv(hits, runs - hits + 1, _RISK))


def _shortened(
    attack: ReplayAttack | InformedAttack, design: Design, deadline: int
) -> ReplayAttack | InformedAttack:
    """Drop the part of a recording that is never played, and that the loop has forgotten."""
    if isinstance(attack, InformedAttack) or design.plant.walks.size:
        return attack
    loop = Controller.of(design.loop, design.detector).around(design.plant)[0]
    memory = math.ceil(_TIME_CONSTANTS / (1 - spectral_radius(loop)))
    return replace(attack, record=min(attack.record, deadline + 1 + memory))

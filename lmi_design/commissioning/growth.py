"""Find the slowest growth, and so the cheapest generator, that meets a deadline once calibrated."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics.values import Array
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError, NumericalError
from ..logs import rule_choice
from ..logs.recording import Recording
from ..logs.survey import Survey
from ..simulation.attack import InformedAttack
from ..simulation.delay import delay_times, for_quiet_plant, stand_in
from ..simulation.detection_deadline import assured_share, runs_for
from ..synthesis.designer import Designer

USUAL_GROWTH = 4.5  # ln δ times the deadline: this catches about 95% in time
_MAX_DESIGNS = 10  # values of δ that are tried
_CLOSE = 0.96  # the search ends at this share of the deadline, or at a bracket on ln δ this narrow
_AIM = 0.985  # the share of the deadline at which each next δ aims
_MAX_RATE_FACTOR = 1.6  # the largest change of ln δ from one design to the next
_MAX_RATE = 1.0  # the largest ln δ
# Once more than this many designs were too slow, the search ends at one that is no faster.
_STALL_AFTER = 3
_RUNS = 2000  # simulated attacks on each design
_SEED = 161_803  # fixed, so that the search is repeatable
_RUN_LENGTH = 1.5  # of each simulated attack, in deadlines


class Goal(NamedTuple):
    """The share of replays that must be detected within so many steps."""

    steps: int
    probability: float


class CalibrationLog(NamedTuple):
    """The log that the rule is to be calibrated on."""

    u: Array
    y: Array
    skip: list[Any]
    lost_alarms: bool


def cheapest_in_time(
    designer: Designer, goal: Goal, log: CalibrationLog, progress: Callable[[], object]
) -> Design | None:
    """Return the design with the least δ found that meets the goal once calibrated, or None.

    The search keeps ln δ between a rate that is too slow and one that is fast enough. The delay is
    nearly in inverse proportion to ln δ, which gives the next δ. Where the range or the cutoff
    stalls the mode, faster growth no longer helps, and the search ends.
    """
    rate, too_slow, best = USUAL_GROWTH / goal.steps, 0.0, None
    delays: list[float] = []
    for _ in range(_MAX_DESIGNS):
        progress()
        try:
            design = designer.design(math.exp(rate))
        except (InfeasibleError, NumericalError):
            break
        try:
            delay = _confirmed_delay(design, goal, log)
        except ArgumentError:  # the log is too short for the window of so slow a mode
            if best is None:
                raise
            break
        if delay <= goal.steps:
            best = design
        else:
            too_slow = rate
            delays.append(delay)
        fast_enough = math.inf if best is None else math.log(best.delta)
        stalled = best is None and len(delays) > _STALL_AFTER and delay >= min(delays[:-1])
        if _CLOSE * goal.steps <= delay <= goal.steps or too_slow > _CLOSE * fast_enough or stalled:
            break
        rate *= float(np.clip(delay / (_AIM * goal.steps), 1 / _MAX_RATE_FACTOR, _MAX_RATE_FACTOR))
        if not too_slow < rate < fast_enough:
            rate = math.sqrt(too_slow * fast_enough)
        if rate > _MAX_RATE:
            break
    return best


def _confirmed_delay(design: Design, goal: Goal, log: CalibrationLog) -> float:
    """Return the steps within which the wanted share is detected, with high confidence."""
    recording = Recording.of(design.plant, log.u, log.y)
    survey = Survey(design, rule_choice.earlier_evidence(design), recording, log.skip)
    rule = rule_choice.chosen_from(design, survey.evidence(log.lost_alarms))
    survey.require_few_alarms(rule, log.lost_alarms)
    design, rule = for_quiet_plant(design, rule, survey.quiet_variance_ratio())
    runs = runs_for(goal.probability, goal.steps, _RUNS)
    steps = math.ceil(_RUN_LENGTH * goal.steps) + 1
    times = np.sort(delay_times(stand_in(design), rule, InformedAttack(), steps, runs, _SEED))
    needed = np.searchsorted(assured_share(np.arange(1, runs + 1), runs), goal.probability)
    return float(times[min(int(needed), runs - 1)])

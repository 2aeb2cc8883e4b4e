"""Find the design for a deadline, or the reason why there is none."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._display import duration
from .._numerics.values import Array
from ..design.deadline import Deadline
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError, LMIDesignError, NumericalError
from ..logs.survey import NormalLog, Survey
from ..model.limits import Limits
from ..model.settings import settings
from ..simulation.attack import InformedAttack
from ..simulation.delay import delay_times, for_quiet_plant, stand_in
from ..synthesis.designer import Designer
from ..synthesis.ladder import SIMULATED_TOLERANCE, USUAL_SLOPE, Ladder
from . import mode
from .site import Site

_DITHER = 0.1  # for a quantised sensor; a larger one adds more loss than it saves delay
_BAND = 1.03  # the factor by which the mode may lie off the chosen frequency
_DOUBLINGS = 10  # of a deadline that cannot be met, in the search for one that can

Progress = Callable[[], object]
USUAL_GROWTH = 4.5  # ln δ times the deadline: this catches about 95% in time
_RUNS = 2000  # simulated attacks on each design
_SEED = 161_803  # fixed, so that the search is repeatable
_RUN_LENGTH = 1.5  # of each simulated attack, in deadlines
# Growth this many times faster than usual no longer helps: the range or the cutoff stalls the mode.
_MOST_RATE_FACTOR = 8
_LATEST = 1.6  # a longer delay counts as this many deadlines, which limits each change of δ
_FASTEST = math.e - 1  # the largest δ − 1


class Planner:
    """Design generators for one site, one log and one set of limits."""

    def __init__(self, site: Site, log: NormalLog, controller: Any, limits: dict[str, Any]) -> None:
        self.site, self.log = site, log
        dither = _DITHER if site.changes.quanta.any() else 0.0
        self.options: dict[str, Any] = limits | {"controller": controller, "dither": dither}
        self.limits = Designer(site.plant, **self.options).limits

    def _angles(self, goal: Deadline) -> Array:
        return mode.trusted_angles(self.site, USUAL_GROWTH / goal.steps, self.limits)

    def design(self, goal: Deadline, progress: Progress, ranged: bool = True) -> Design | None:
        """Return the cheapest design found, before its calibration, or None.

        With ``ranged=False`` the inputs' range is ignored, to tell whether it causes a failure.
        """
        if not len(angles := self._angles(goal)):
            return None
        site, options = self.site, self.options.copy()
        low, high = self.limits.band or (0, math.inf)
        angle = mode.best_angle(site, angles, USUAL_GROWTH / goal.steps, self.limits)
        frequency = angle / site.signals.dt
        options["band"] = max(low, frequency / _BAND), min(high, frequency * _BAND)
        free: dict[str, Any] = {} if ranged else {"u_min": None, "u_max": None}
        return _cheapest_in_time(
            Designer(replace(site.plant, **free), **options), goal, self.log, progress
        )

    def failure(self, goal: Deadline, progress: Progress) -> LMIDesignError:
        """Say why there is no design, with a longer deadline at which there is one."""
        dt, longer = self.site.signals.dt, self._longer_deadline(goal, progress)
        usable = mode.usable_angles(self.site, USUAL_GROWTH / goal.steps, self.limits)
        if longer is None and usable.any() and not len(self._angles(goal)):
            return self.site.too_uncertain(usable)
        advice = "No longer deadline was met either. Check the range and the limits."
        if longer is not None:
            advice = f"A deadline of {duration(longer, dt)} can be met."
        if self.site.identification is None and usable.any() and not len(self._angles(goal)):
            advice += (
                " At the frequencies that the deadline needs, the log does not confirm the given "
                "plant. Correct it, or leave out `plant=` to use the log's model."
            )
        return InfeasibleError(
            f"No design was found that meets the deadline of {duration(goal.steps, dt)} with a "
            f"probability of {goal.probability:g}: {self._cause(goal, usable, progress)}. {advice}"
        )

    def _longer_deadline(self, goal: Deadline, progress: Progress) -> int | None:
        """Double the deadline until it can be met, and return it, or None."""
        for doubling in range(1, _DOUBLINGS + 1):
            try:
                if self.design(goal._replace(steps=goal.steps << doubling), progress) is not None:
                    return goal.steps << doubling
            except ArgumentError:  # the log is too short for so long a window
                break
        return None

    def _cause(self, goal: Deadline, usable: Array, progress: Progress) -> str:
        if not len(self._angles(goal)):
            what = (
                "the band allows"
                if self.limits.band and not usable.any()
                else "the model is trusted for"
            )
            return f"whatever the inputs' range, it needs a faster mode than {what}"
        if self.site.plant.has_range and self.design(goal, progress, ranged=False) is not None:
            return "the signal that it needs does not fit within the inputs' range"
        given = [x for x in settings(Limits) if getattr(self.limits, x) != getattr(Limits(), x)]
        if named := " and ".join(x for x in given if x != "band"):
            return f"whatever the inputs' range, no generator that keeps to {named} is fast enough"
        return (
            "whatever the inputs' range, a replay cannot grow so soon to the threshold that the "
            "log's steps and spikes need"
        )


def _cheapest_in_time(
    designer: Designer, goal: Deadline, log: NormalLog, progress: Progress
) -> Design | None:
    """Return the cheapest design found that meets the goal once it is calibrated, or None."""
    first = math.expm1(USUAL_GROWTH / goal.steps)
    ladder = Ladder(
        designer, SIMULATED_TOLERANCE, max(first, min(_MOST_RATE_FACTOR * first, _FASTEST))
    )
    delays: dict[float, float] = {}

    def surplus(design: Design) -> float:
        """Return by how much the design is early. Its delay is nearly inverse to δ − 1."""
        if design.delta not in delays:
            progress()
            try:
                delays[design.delta] = _assured_delay(design, goal, log)
            except ArgumentError:  # the log is too short for the window of so slow a mode
                if min(delays.values(), default=math.inf) > goal.steps:
                    raise
                delays[design.delta] = math.inf
        lateness = np.clip(delays[design.delta] / goal.steps, 1 / _LATEST, _LATEST)
        return -USUAL_SLOPE * math.log(lateness)

    try:
        best = ladder.cheapest(surplus, first, thorough=False)
    except (InfeasibleError, NumericalError):
        if ladder.designs:
            raise
        return None
    return best if surplus(best) >= 0 else None


def _assured_delay(design: Design, goal: Deadline, log: NormalLog) -> float:
    """Return the steps within which the wanted share is detected, under the log's own rule."""
    survey = Survey(design, log)
    design, rule = for_quiet_plant(design, survey.rule()[0], survey.quiet_variance_ratio())
    steps, runs = math.ceil(_RUN_LENGTH * goal.steps) + 1, goal.runs(_RUNS)
    times = delay_times(stand_in(design), rule, InformedAttack(), steps, runs, _SEED)
    return goal.assured_delay(times)

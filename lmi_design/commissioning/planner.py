"""The design for a deadline, or the reason why there is none."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._numerics.values import Array
from ..design.result import Design
from ..design.summary import duration
from ..errors import ArgumentError, InfeasibleError, LMIDesignError
from ..model.limits import Limits
from ..model.settings import settings
from ..synthesis.designer import Designer
from . import mode
from .growth import USUAL_GROWTH, CalibrationLog, Goal, cheapest_in_time
from .site import Site

_DITHER = 0.1  # for a quantised sensor; more costs more than it saves in delay
_BAND = 1.03  # the factor by which the mode may lie off the chosen frequency
_DOUBLINGS = 10  # of a deadline that cannot be met, in the search for one that can

Step = Callable[[], object]


class Planner:
    """The designs for one site, log and set of limits."""

    def __init__(
        self, site: Site, log: CalibrationLog, controller: Any, limits: dict[str, Any]
    ) -> None:
        self.site, self.log = site, log
        dither = _DITHER if site.changes.quanta.any() else 0.0
        self.options: dict[str, Any] = limits | {"controller": controller, "dither": dither}
        self.limits = Designer(site.plant, **self.options).limits

    def _angles(self, goal: Goal) -> Array:
        return mode.trusted_angles(self.site, USUAL_GROWTH / goal.steps, self.limits)

    def design(self, goal: Goal, step: Step, ranged: bool = True) -> Design | None:
        """Return the cheapest design found before its calibration, within the range or without."""
        if not len(angles := self._angles(goal)):
            return None
        site, options, (low, high) = (
            self.site,
            self.options.copy(),
            self.limits.band or (0, math.inf),
        )
        angle = mode.best_angle(site, angles, USUAL_GROWTH / goal.steps, self.limits)
        frequency = angle / site.signals.dt
        options["band"] = max(low, frequency / _BAND), min(high, frequency * _BAND)
        free: dict[str, Any] = {} if ranged else {"u_min": None, "u_max": None}
        return cheapest_in_time(
            Designer(replace(site.plant, **free), **options), goal, self.log, step
        )

    def failure(self, goal: Goal, step: Step) -> LMIDesignError:
        """Say why there is no design, with a longer deadline at which there is one."""
        dt, longer = self.site.signals.dt, self._longer(goal, step)
        usable = mode.usable_angles(self.site, USUAL_GROWTH / goal.steps, self.limits)
        if longer is None and usable.any() and not len(self._angles(goal)):
            return self.site.too_uncertain(usable)
        advice = "No longer deadline was met either. Check the range and the limits."
        if longer is not None:
            advice = f"A deadline of {duration(longer, dt)} can be met."
        return InfeasibleError(
            f"None found that meets the deadline of {duration(goal.steps, dt)} with a probability "
            f"of {goal.probability:g}: {self._cause(goal, usable, step)}. {advice}"
        )

    def _longer(self, goal: Goal, step: Step) -> int | None:
        for doubling in range(1, _DOUBLINGS + 1):
            try:
                if self.design(goal._replace(steps=goal.steps << doubling), step) is not None:
                    return goal.steps << doubling
            except ArgumentError:  # the log is too short for so long a window
                break
        return None

    def _cause(self, goal: Goal, usable: Array, step: Step) -> str:
        if not len(self._angles(goal)):
            what = (
                "the band allows"
                if self.limits.band and not usable.any()
                else "the model is trusted for"
            )
            return f"whatever the inputs' range, it needs a faster mode than {what}"
        if self.site.plant.has_range and self.design(goal, step, ranged=False) is not None:
            return "the signal that it needs does not fit within the inputs' range"
        given = [x for x in settings(Limits) if getattr(self.limits, x) != getattr(Limits(), x)]
        if named := " and ".join(x for x in given if x != "band"):
            return f"whatever the inputs' range, no generator that keeps to {named} is fast enough"
        return (
            "whatever the inputs' range, a replay cannot grow so soon to the threshold that the "
            "log's steps and spikes need"
        )

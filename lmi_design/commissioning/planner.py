"""Find the design for a deadline, or the reason why there is none."""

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

_DITHER = 0.1  # for a quantised sensor; a larger one adds more loss than it saves delay
_BAND = 1.03  # the factor by which the mode may lie off the chosen frequency
_DOUBLINGS = 10  # of a deadline that cannot be met, in the search for one that can

Progress = Callable[[], object]


class Planner:
    """Design generators for one site, one log and one set of limits."""

    def __init__(
        self, site: Site, log: CalibrationLog, controller: Any, limits: dict[str, Any]
    ) -> None:
        self.site, self.log = site, log
        dither = _DITHER if site.changes.quanta.any() else 0.0
        self.options: dict[str, Any] = limits | {"controller": controller, "dither": dither}
        self.limits = Designer(site.plant, **self.options).limits

    def _angles(self, goal: Goal) -> Array:
        return mode.trusted_angles(self.site, USUAL_GROWTH / goal.steps, self.limits)

    def design(self, goal: Goal, progress: Progress, ranged: bool = True) -> Design | None:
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
        return cheapest_in_time(
            Designer(replace(site.plant, **free), **options), goal, self.log, progress
        )

    def failure(self, goal: Goal, progress: Progress) -> LMIDesignError:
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

    def _longer_deadline(self, goal: Goal, progress: Progress) -> int | None:
        """Double the deadline until it can be met, and return it, or None."""
        for doubling in range(1, _DOUBLINGS + 1):
            try:
                if self.design(goal._replace(steps=goal.steps << doubling), progress) is not None:
                    return goal.steps << doubling
            except ArgumentError:  # the log is too short for so long a window
                break
        return None

    def _cause(self, goal: Goal, usable: Array, progress: Progress) -> str:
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

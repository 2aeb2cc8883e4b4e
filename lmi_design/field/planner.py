"""Find the design for a deadline from a log, or the reason why there is none."""

import bisect
import cmath
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._display import duration
from .._numerics.values import Array
from ..analysis.margins import gain_range
from ..design.calibration import Conditions
from ..design.deadline import USUAL_GROWTH, Deadline
from ..design.findings import (
    has_faster_mode,
)
from ..design.reach import fits_rate
from ..design.result import Design
from ..detection.rule import Rule
from ..errors import ArgumentError, InfeasibleError, LMIDesignError, NumericalError
from ..model.limits import Limits
from ..model.scalars import settings
from ..simulation.deadline_search import cheapest_in_time
from ..simulation.harm import earliest_escape
from ..simulation.replays import RUN_LENGTH
from ..synthesis.designer import Designer
from .calibrate import calibrated
from .conditions import fitted_pid
from .gains import USUAL_MIN_GAIN, Moves, min_gain_for
from .learning import Lesson
from .rule_choice import rows_for_deadline
from .site import Site, ranked_angles, trusted_angles, usable_angles
from .survey import NormalLog, Survey, too_short

_DITHER = 0.1  # for a quantised sensor; a larger one adds more loss than it saves delay
_BAND = 1.03  # the factor by which the mode may lie off the chosen frequency
_SAFE_TRIES = 3  # shorter deadlines that are tried, to keep the outputs in their safe range
_DOUBLINGS = 10  # of a deadline that cannot be met, in the search for one that can
_MIDDLE = 0.85  # of the gains that a design stands, which run from about 0.3 to 2.2
# The loop should stand this rise of the gain, and this factor above the highest gain seen. It must
# stand the last factor above it.
_USUAL_RISE, _OVER_HIGHEST, _LEAST_OVER_HIGHEST = 2.0, 1.5, 1.15
_LOW_GROWTH = 4  # ln δ times the deadline, below which few designs are in time
_MOST_ANGLES, _APART = 4, 1.3  # modes that are tried, and the least factor between their angles
_MOST_PREMIUM = 5  # the factor on the least loss that the default min_gain may cost
_MOST_EXTRA_LOSS = 2  # the factor on the loss that a wider range of gains may cost
# If the default min_gain gives no design, these are tried. None leaves the limit out, and the loop
# then stands about the plain gain. Each must stay below this share of the lowest gain seen.
_HIGHER_MIN_GAINS, _PLAIN_GAIN, _LEAST_MARGIN = (USUAL_MIN_GAIN, 0.4, None), 0.5, 0.7
_WRONG = math.log(1.5)  # a given model is blamed if the log shows a gain this far from it
_STRAYS = "a replay would grow through a part of the model that the log does not confirm"

Progress = Callable[[], object]


class Planner:
    """Design generators for one site, one log and one set of limits.

    After :meth:`taught`, a trial's log counts too, and the mode stays at the ``angle`` tried.
    """

    def __init__(self, site: Site, log: NormalLog, controller: Any, limits: dict[str, Any]) -> None:
        self.site, self.logs = site, [log]
        self.angle: float | None = None
        self.after_trial = False
        dither = _DITHER if site.changes.quanta.any() else 0.0
        self.options: dict[str, Any] = limits | {"controller": controller, "dither": dither}
        designer, filtered = Designer(site.plant, **self.options), site.filtered()
        self.limits, self.pid = designer.limits, Conditions()
        if not designer.loop.closed:
            gains, pole = fitted_pid(site.plant, log.log.y[log.kept], log.log.u[log.kept])
            self.pid = Conditions(gains=gains, filter_pole=pole)
        self.loop = self.pid.closing(designer.loop)
        usable = filtered.counted & ~site.changes.wild[: len(filtered.counted)]
        self.gains = Moves.of(site.plant, filtered, usable).extremes()

    def taught(self, lesson: Lesson) -> "Planner":
        """Return the planner for the plant as a trial has shown it.

        If the mode ran away, the model's gain is moved to the middle of those that were seen.
        """
        other, plant = copy.copy(self), self.site.plant
        gains = np.append(self.gains, lesson.gains)
        share = 1.0
        if lesson.gains and lesson.trial is None:
            share = math.sqrt(gains.min() * gains.max()) / _MIDDLE
        changes: dict[str, Any] = {"B": share * plant.B, "drift": plant.drift / share**2}
        plant = replace(plant, deadband=np.maximum(plant.deadband, lesson.deadband), **changes)
        other.site = self.site._replace(plant=plant)
        other.logs = [*self.logs, lesson.log] if lesson.log.usable_rows else self.logs
        other.gains, other.after_trial = gains / share, True
        if lesson.trial is not None:
            other.angle = abs(cmath.phase(lesson.design.certificate.eigenvalue))
        return other

    @property
    def min_gains(self) -> list[float | None]:
        """The ``min_gain`` that is wanted, and the higher ones that the logs would still allow."""
        if self.limits.min_gain is not None:
            return [self.limits.min_gain]
        wanted, most = min_gain_for(self.gains.min(), self.loop), _LEAST_MARGIN * self.gains.min()
        return [wanted, *(x for x in _HIGHER_MIN_GAINS if wanted < (x or _PLAIN_GAIN) <= most)]

    def _angles(self, goal: Deadline) -> Array:
        if self.angle is not None:
            return np.array([self.angle])
        return trusted_angles(self.site, USUAL_GROWTH / goal.steps, self.limits)

    def _rows_needed(self, steps: int) -> int:
        return rows_for_deadline(self.site.plant, steps)

    def design(self, goal: Deadline, progress: Progress) -> Design | None:
        """Return the cheapest design found, before its calibration, or None."""
        wanted, *higher = self.min_gains
        if (found := self._with(wanted, goal, progress)) is not None or not higher:
            return found
        if (easiest := self._with(higher.pop(), goal, progress)) is None:
            return None
        return next(filter(None, (self._with(x, goal, progress) for x in higher)), easiest)

    def _can_meet(self, goal: Deadline, progress: Progress, **changes: Any) -> bool:
        """Whether there is a design, after some ``changes`` to the plant."""
        return self._with(self.min_gains[-1], goal, progress, **changes) is not None

    def _with(
        self, min_gain: float | None, goal: Deadline, progress: Progress, **changes: Any
    ) -> Design | None:
        if not len(self._angles(goal)) or self.logs[0].usable_rows < self._rows_needed(goal.steps):
            return None
        site = self.site._replace(plant=replace(self.site.plant, **changes))
        designer = self._designer(site, goal, min_gain)
        return None if designer is None else self._in_time(designer, goal, progress)

    def _designer(self, site: Site, goal: Deadline, min_gain: float | None) -> Designer | None:
        """Return the designer for the best mode, or None if there is none.

        The most promising angles are tried at a low growth rate, until a generator also stands
        a rise of the plant's gain.
        """
        wanted = max(_USUAL_RISE, _OVER_HIGHEST * self.gains.max())
        found: list[tuple[float, float, Designer]] = []  # the highest gain stood, and the loss
        for angle in self._candidates(site, goal, min_gain):
            designer = self._at(site, angle, min_gain)
            try:
                design = designer.design(math.exp(_LOW_GROWTH / goal.steps))
            except (InfeasibleError, NumericalError):
                continue
            if self._is_too_costly(design):
                continue
            if found and design.loss > _MOST_EXTRA_LOSS * found[0][1]:
                break
            found.append((self._highest_stood(design), design.loss, designer))
            if found[-1][0] >= wanted:
                break
        return max(found, key=lambda x: x[0])[2] if found else None

    def _candidates(self, site: Site, goal: Deadline, min_gain: float | None) -> Iterator[float]:
        """Yield a few promising angles, but none at which another mode would grow faster."""
        limits, rate = replace(self.limits, min_gain=min_gain), USUAL_GROWTH / goal.steps
        angles = ranked_angles(site, self._angles(goal), rate, limits, self.loop)
        for _ in range(_MOST_ANGLES):
            if not len(angles):
                return
            if not self._strays(site, angles[0], rate):
                yield angles[0]
            angles = angles[np.abs(np.log(angles / angles[0])) > math.log(_APART)]

    def _strays(self, site: Site, angle: float, rate: float) -> bool:
        """Whether the cheapest generator for a mode at this angle makes another mode grow."""
        options: dict[str, Any] = {"controller": "external", "method": "analytic"}
        options |= {"band": self._band(angle), "actuators": self.limits.actuators}
        try:
            return has_faster_mode(Designer(site.plant, **options).design(math.exp(rate)))
        except (InfeasibleError, NumericalError):
            return False

    def _band(self, angle: float) -> tuple[float, float]:
        (low, high), frequency = self.limits.band or (0, math.inf), angle / self.site.signals.dt
        return max(low, frequency / _BAND), min(high, frequency * _BAND)

    def _at(self, site: Site, angle: float, min_gain: float | None) -> Designer:
        options: dict[str, Any] = self.options | {"band": self._band(angle), "min_gain": min_gain}
        designer = Designer(site.plant, **options)
        if self.pid.gains:
            designer.gain_loops.append(self.pid.closing(designer.loop))
        return designer

    def _highest_stood(self, design: Design) -> float:
        return gain_range(self.pid.closing(design.loop), design.detector)[1]

    def _in_time(self, designer: Designer, goal: Deadline, progress: Progress) -> Design | None:
        designed = []

        def setting(design: Design) -> tuple[Rule, Conditions]:
            designed.append(progress())
            survey = Survey(design, *self.logs)
            pid: dict[str, Any] = {"gains": self.pid.gains, "filter_pole": self.pid.filter_pole}
            return survey.rule()[0], replace(survey.conditions(running=None), **pid)

        try:
            best = cheapest_in_time(designer, goal, setting)
        except (InfeasibleError, NumericalError):
            if designed:  # the log is at fault, and not the growth rate
                raise
            return None
        if not (
            best.deadline and best.deadline.met and fits_rate(best, best.deadline.rule or Rule())
        ):
            return None
        # A faster mode outside the band would rest on a part of the model that was never checked.
        stands = self._highest_stood(best) >= _LEAST_OVER_HIGHEST * self.gains.max()
        sound = stands and not has_faster_mode(best) and not self._is_too_costly(best)
        return best if sound else None

    def _is_too_costly(self, design: Design) -> bool:
        """Whether a default ``min_gain`` costs so much that a higher one should take its place."""
        optional = design.limits.min_gain in self.min_gains[:-1] and not self.limits.robust
        return optional and design.loss > _MOST_PREMIUM * design.lower_bound

    def calibrated(self, design: Design) -> Design:
        """Return a design with the rule that it was planned for."""
        return calibrated(Survey(design, *self.logs), running=False, learn=False)

    def safe_steps(self, design: Design, goal: Deadline, progress: Progress) -> int | None:
        """Return a shorter deadline that keeps a replay within the safe range.

        That is None if the design does so already, and 0 if none is found.
        """
        for attempt in range(_SAFE_TRIES + 1):
            escape = earliest_escape(design, design.rule or Rule(), RUN_LENGTH * goal.steps)
            if escape is None:
                return goal.steps if attempt else None
            goal = replace(goal, steps=escape.safe_steps(goal.steps))
            found = self.design(goal, progress) if goal.steps and attempt < _SAFE_TRIES else None
            if found is None:
                break
            design = self.calibrated(found)
        return 0

    def failure(self, goal: Deadline, progress: Progress) -> LMIDesignError:
        """Say why there is no design, with another deadline at which there is one."""
        site, rows, dt = self.site, self.logs[0].usable_rows, self.site.signals.dt
        usable = usable_angles(site, USUAL_GROWTH / goal.steps, self.limits)
        untrusted = usable.any() and not len(self._angles(goal))
        other = self._other_deadline(goal, progress)
        if other is None and untrusted:
            return site.too_uncertain(usable, USUAL_GROWTH / goal.steps)
        if (
            other is None
            and len(self._angles(goal))
            and not any(self._candidates(site, goal, None))
        ):
            return site.too_uncertain(usable, USUAL_GROWTH / goal.steps, _STRAYS)
        advice = "No longer deadline was met either. Check the range and the limits."
        if other is not None:
            advice = f"A deadline of {duration(other, dt)} can be met."
            advice += " Leave out `trial=` for it, and run a new trial." * self.after_trial
        if rows < (needed := self._rows_needed(goal.steps)):
            if other is None:
                advice = f"It supports no shorter deadline. {site.probe_advice(usable)}"
            return too_short(rows, needed, advice.replace("can be met", "can be met with this log"))
        if site.identification is None and (untrusted or np.abs(np.log(self.gains)).max() > _WRONG):
            advice += (
                " At the frequencies that the deadline needs, the log does not confirm the given "
                "plant. Correct it, or leave out `plant=` to use the log's model."
            )
        elif untrusted:
            advice += f" The shorter one needs a better log. {site.probe_advice(usable)}"
        return InfeasibleError(
            f"No design was found that meets the deadline of {duration(goal.steps, dt)} with a "
            f"probability of {goal.probability:g}: {self._cause(goal, usable, progress)}. {advice}"
        )

    def _other_deadline(self, goal: Deadline, progress: Progress) -> int | None:
        """Double the deadline until it can be met, up to the longest that the log can fill."""
        rows = self.logs[0].usable_rows
        longest = bisect.bisect_right(range(1, rows), rows, key=self._rows_needed)
        doubled = (min(goal.steps << x, longest) for x in range(1, _DOUBLINGS + 1))
        for steps in dict.fromkeys(x for x in doubled if x not in (0, goal.steps)):
            try:
                if self._can_meet(replace(goal, steps=steps), progress):
                    return steps
            except ArgumentError:  # so long a deadline cannot be simulated
                break
        return None

    def _cause(self, goal: Deadline, usable: Array, progress: Progress) -> str:
        plant = self.site.plant
        if not len(self._angles(goal)):
            what = (
                "the band allows"
                if self.limits.band and not usable.any()
                else "the model is trusted for"
            )
            return f"whatever the inputs' range, it needs a faster mode than {what}"
        obstacles: list[tuple[bool, dict[str, Any], str]] = [
            (
                plant.has_rate_limit,
                {"u_rate": None},
                "no mode is slow and small enough to fit the rate limit, `u_rate=`",
            ),
            (
                plant.has_range,
                {"u_min": None, "u_max": None},
                "the signal that it needs does not fit within the inputs' range",
            ),
            (
                bool(plant.deadband.any()),
                {"deadband": None},
                "a replay cannot grow so soon beyond what the actuator's dead band explains",
            ),
        ]
        removed: dict[str, Any] = {}
        for present, removal, cause in obstacles:
            removed |= removal
            if present and self._can_meet(goal, progress, **removed):
                return cause
        given = [x for x in settings(Limits) if getattr(self.limits, x) != getattr(Limits(), x)]
        low, high = self.gains.min(), self.gains.max()
        if None not in self.min_gains or _OVER_HIGHEST * high > _USUAL_RISE:
            given.append(f"the logs' gains of {low:.2g} to {high:.2g} times the model's")
        if named := " and ".join(x for x in given if x != "band"):
            return f"whatever the inputs' range, no generator that keeps to {named} is fast enough"
        return (
            "whatever the inputs' range, no mode at which the model is trusted can grow so soon to "
            "the threshold that the log's steps and spikes need"
        )

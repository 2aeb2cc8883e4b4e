"""Choose δ from what the user knows: a budget or a deadline."""

import math
from collections.abc import Callable
from typing import Any

import scipy.optimize

from .._numerics.linalg import guarded
from ..analysis.chi_square import alarm_rate
from ..design.predictions import alarm_probability
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError, NumericalError
from ..model import checks
from .designer import Designer

_SLOWEST, _FASTEST = 1e-7, 1e6  # the range of δ − 1 that is searched


class _Ladder:
    """Designs indexed by x = log(δ − δ₀), where δ₀ is the growth that comes for free."""

    def __init__(self, designer: Designer) -> None:
        self.designer = designer
        self.free = max(1.0, designer.channel.natural_growth)
        self.designs: dict[float, Design] = {}
        self.errors: dict[float, Exception] = {}
        limits = designer.limits
        self.tolerance = 1e-4 if limits.max_injection_rms or designer.method == "nlp" else 1e-8

    def at(self, x: float) -> Design | None:
        """Return the design at x, or None where there is none."""
        if x not in self.designs and x not in self.errors:
            try:
                self.designs[x] = self.designer.design(self.free + math.exp(x))
            except (InfeasibleError, NumericalError) as error:
                self.errors[x] = error
        return self.designs.get(x)

    def free_design(self) -> Design | None:
        """Return the zero-loss design, if the plain loop grows under replay."""
        return self.designer.design(self.free - 1e-9 * (self.free - 1)) if self.free > 1 else None

    def cross(self, excess: Callable[[Design], float], first: float) -> None:
        """Close in on where ``excess`` turns positive or the designs end, starting at ``first``."""

        def function(x: float) -> float:
            design = self.at(x)
            return 10.0 if design is None else excess(design)

        x = math.log(first)
        sign = 1 if function(x) <= 0 else -1
        stride = 0.5
        while math.log(_SLOWEST) < x < math.log(_FASTEST):
            last, x = x, min(max(x + sign * stride, math.log(_SLOWEST)), math.log(_FASTEST))
            if (function(x) > 0) == (sign > 0):
                scipy.optimize.brentq(function, last, x, xtol=self.tolerance, disp=False)
                return
            stride *= 1.5

    def slowest_error(self) -> Exception:
        """Return why there is no design even at the lowest δ."""
        return self.errors[min(self.errors)]


@guarded("searching for delta")
def synthesize_for_loss(
    plant: Any, loss: float, *, relative: bool = False, **options: Any
) -> Design:
    """Return the design with the fastest growth whose loss is at most ``loss``.

    With ``relative=True`` the budget is a share of the LQG cost, so 0.1 means 10%. ``options``
    are the method and limits of :func:`synthesize`; an RMS cap may leave some budget unspent.
    """
    budget = checks.number("loss", loss, 0)
    ladder = _Ladder(Designer(plant, **options))
    if relative:
        budget *= ladder.designer.plant.lqg.cost
        if budget <= 0:
            raise ArgumentError("The LQG cost is 0, so a share of it is 0. Give an absolute loss.")
    ladder.cross(lambda design: math.log(max(design.loss / budget, 1e-290)), 0.02)
    affordable = [design for design in ladder.designs.values() if design.loss <= budget]
    best = max(affordable, key=lambda design: design.delta, default=None) or ladder.free_design()
    if best is not None:
        return best
    if not ladder.designs:
        raise ladder.slowest_error()
    slowest = ladder.designs[min(ladder.designs)]
    proved = slowest.lower_bound > budget
    poles = ", or raise order or max_pole_radius" if slowest.limits.radius < 1 else ""
    raise InfeasibleError(
        f"{'Proved impossible' if proved else 'None found'}: even delta = {slowest.delta:.9g} "
        f"costs {slowest.loss:.5g} (at least {slowest.lower_bound:.5g}), above the budget of "
        f"{budget:.5g}. Raise the budget by a factor of more than "
        f"{slowest.loss / budget:.3g}{poles}.",
        proved,
    )


@guarded("searching for delta")
def synthesize_for_detection(
    plant: Any,
    *,
    probability: float,
    steps: int | None = None,
    seconds: float | None = None,
    alpha: float = 0.01,
    record: int | None = None,
    **options: Any,
) -> Design:
    """Return the cheapest design whose alarm probability has reached ``probability`` in time.

    The deadline is a step of the replay (it starts at step 0), or ``seconds``. The probability
    must hold from then until twice that time, so that the brief spike where the recording is
    spliced in does not count. The search is over δ, among the designs of :func:`synthesize`,
    whose method and limits are the ``options``. ``record`` is as in :func:`alarm_probability`.
    """
    wanted = checks.number("probability", probability, alarm_rate(alpha), 1)
    designer = Designer(plant, **options)
    deadline = _deadline(steps, seconds, designer.plant.dt)
    horizon = 2 * deadline + 1
    if record is not None:
        horizon = min(horizon, checks.integer("record", record, deadline + 1))
    ladder, reached = _Ladder(designer), {}

    def surplus(design: Design) -> float:
        if design.delta not in reached:
            curve = alarm_probability(design, horizon, alpha, record=record)
            reached[design.delta] = float(curve[deadline:].min())
        return reached[design.delta] - wanted

    free = ladder.free_design()
    if free is not None and surplus(free) >= 0:
        return free
    ladder.cross(surplus, 0.3 / deadline)
    enough = [design for design in ladder.designs.values() if surplus(design) >= 0]
    if enough:
        return min(enough, key=lambda design: design.loss)
    if not ladder.designs:
        raise ladder.slowest_error()
    best = max(ladder.designs.values(), key=surplus)
    raise InfeasibleError(
        f"None found: the best design within the limits (delta = {best.delta:.6g}) reaches an "
        f"alarm probability of {reached[best.delta]:.3g} by step {deadline}, not {wanted:g}. "
        f"Lower the probability to that, allow more time (its residual doubles every "
        f"{best.doubling_time:.3g} steps), or relax the limits."
    )


def _deadline(steps: int | None, seconds: float | None, dt: float | None) -> int:
    if (steps is None) == (seconds is None):
        raise ArgumentError("Give the deadline once: either steps= or seconds=.")
    if seconds is not None:
        if dt is None:
            raise ArgumentError("seconds= needs a plant with a sample period. Give steps= instead.")
        steps = math.floor(checks.number("seconds", seconds, dt, closed=True) / dt + 1e-9)
    return checks.integer("steps", steps, 1, 10**6)

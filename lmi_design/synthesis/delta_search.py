"""Search over δ for the point at which the designs begin or cease to meet a condition."""

import math
from collections.abc import Callable
from typing import Unpack

import numpy as np
import scipy.optimize

from .._numerics.linalg import guarded
from ..analysis.bound import least_loss_to_grow
from ..analysis.performance import plain_cost
from ..design.findings import warned
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError, LMIDesignError, NumericalError
from ..model import checks
from ..model.checks import System
from ..model.loop import Loop
from ..model.plant import Plant
from .designer import Designer, Options
from .path_check import refuse_missing_path

# The search runs in x = log(δ − δ₀). δ₀ is 1, or the growth rate without a generator if higher.
_SLOWEST, _FASTEST = math.log(1e-10), 1e6  # the least x, and the largest δ − δ₀
_SAME_OPTIMUM = 1.0  # within this distance in x, a design is continued, not searched anew
_NO_DESIGN = 10.0  # the value of a condition where there is no design; positive, to end a search
_FIRST_STRIDE, _STRIDE_FACTOR = 0.5, 1.5  # the steps in x grow until they bracket a crossing
_BELOW_FREE = 1e-9  # of δ₀ − 1: the zero-loss design aims this far below δ₀, to clear round-off

# The accuracy in x. It is coarser where each design's loss is itself less accurate.
_ROBUST_TOLERANCE, _ITERATED_TOLERANCE, _EXACT_TOLERANCE = 1e-3, 1e-4, 1e-8

# The secant search for a deadline
USUAL_SLOPE = 4.0  # of the log odds per unit of x, since a miss gets δ times rarer at each step
_SLOPE_RANGE = 4  # a measured slope is kept within this factor of the usual one
_SECANT_STEPS = 6  # twice what a smooth case needs; after that the search brackets
_CLEAR_OF_NOISE = 0.1  # in x; over a shorter step, a simulation's noise would decide the slope

# The search below a first answer
_STEEPEST = 2.0  # about the most that the log odds of a detection change per unit of x
_DEPTH = 5  # how far in x it looks below the slowest design that meets the condition
_CLEARLY_MET, _STEP_WHEN_MET = 1e-3, 0.5  # above this value of the condition, it takes this step
_SHORTEST_STEP, _LONGEST_STEP = 0.02, 1.0  # the range of its other steps in x
_JUMP_ANGLE = 0.05  # radians; a larger change in the mode's angle between designs is a jump
_JUMP_WIDTH = 1e-3  # the accuracy in x to which a jump is located
_WIDE_BRACKET = 10  # times the tolerance: a wider gap below the answer is searched too

Excess = Callable[[Design], float]
SIMULATED_TOLERANCE = 0.02  # in x, where a simulation judges: its own error is about as large


class Ladder:
    """The designs tried so far, by x = log(δ − δ₀). δ₀ is the growth rate that costs nothing.

    Every search for a budget or a deadline runs on this. ``tolerance`` is its accuracy in x, which
    by default suits the method. No δ − δ₀ above ``fastest`` is tried.
    """

    def __init__(
        self, designer: Designer, tolerance: float | None = None, fastest: float = _FASTEST
    ) -> None:
        self.designer, self.highest = designer, math.log(fastest)
        self.free = designer.free_growth
        self.designs: dict[float, Design] = {}
        self.errors: dict[float, LMIDesignError] = {}
        self._searched: list[float] = []  # where a design had the full search
        limits = designer.limits
        if tolerance is not None:
            self.tolerance = tolerance
        elif limits.robust:
            self.tolerance = _ROBUST_TOLERANCE
        elif limits.max_injection_rms or limits.band or designer.method == "nlp":
            self.tolerance = _ITERATED_TOLERANCE
        else:
            self.tolerance = _EXACT_TOLERANCE

    def at(self, x: float) -> Design | None:
        """Return the design at x, or None where there is none."""
        if x not in self.designs and x not in self.errors:
            try:
                near = self._near(x)
                self.designs[x] = self.designer.design(self.free + math.exp(x), near, final=False)
                if near is None:
                    self._searched.append(x)
            except (InfeasibleError, NumericalError) as error:
                self.errors[x] = error
        return self.designs.get(x)

    def _near(self, x: float) -> Design | None:
        """Return the nearest design as a start, or None if no full search was made near x."""
        if not any(abs(x - y) < _SAME_OPTIMUM for y in self._searched):
            return None
        return self.designs[min(self.designs, key=lambda y: abs(x - y))]

    def free_design(self) -> Design | None:
        """Return the zero-loss design, if the plain loop grows under replay."""
        if self.free == 1:
            return None
        return self.designer.design(self.free - _BELOW_FREE * (self.free - 1))

    def _function(self, excess: Excess) -> Callable[[float], float]:
        return lambda x: _NO_DESIGN if (design := self.at(x)) is None else excess(design)

    def cross(self, excess: Excess, first: float) -> None:
        """Find the x at which ``excess`` turns positive, or beyond which there is no design.

        The search starts at δ − δ₀ = ``first``. Its results are left in ``designs``.
        """
        function, x, stride = self._function(excess), math.log(first), _FIRST_STRIDE
        sign = 1 if function(x) <= 0 else -1
        while _SLOWEST < x < self.highest:
            last, x = x, min(max(x + sign * stride, _SLOWEST), self.highest)
            if (function(x) > 0) == (sign > 0):
                scipy.optimize.brentq(function, last, x, xtol=self.tolerance, disp=False)
                return
            stride *= _STRIDE_FACTOR

    def cheapest(self, surplus: Excess, first: float, *, thorough: bool) -> Design:
        """Return the cheapest design found whose ``surplus`` is not negative, or else the nearest.

        The search starts at ``first``. If it is ``thorough``, it looks below its first answer too.
        """
        free = self.free_design()
        if free is not None and surplus(free) >= 0:
            return free
        if thorough or not self._by_secants(surplus, first):
            self.cross(surplus, first)
        if not self.designs:
            raise self.slowest_error()
        nearest = max(self.designs.values(), key=surplus)
        if surplus(nearest) < 0:
            return nearest
        if thorough:
            self._look_below(surplus)
        best = min((x for x in self.designs.values() if surplus(x) >= 0), key=lambda x: x.loss)
        return self.designer.proved(best)

    def _by_secants(self, surplus: Excess, first: float) -> bool:
        """Seek the δ at which ``surplus``, in log odds, is just above 0. Return True if found."""
        x, slope, tried = math.log(first), USUAL_SLOPE, dict[float, float]()
        for _ in range(_SECANT_STEPS):
            design = self.at(x)
            if design is None:
                return False
            value = surplus(design)
            # The surplus may jump across 0, so each step accepts a wider bracket.
            near = (1 + len(tried)) * self.tolerance
            for y, other in tried.items():
                if abs(x - y) < near and (value >= 0) != (other >= 0):
                    return True
                if abs(x - y) > _CLEAR_OF_NOISE:
                    slope = max((value - other) / (x - y), USUAL_SLOPE / _SLOPE_RANGE)
                    slope = min(slope, _SLOPE_RANGE * USUAL_SLOPE)
            if 0 <= value <= 2 * USUAL_SLOPE * self.tolerance:
                return True
            tried[x] = value
            x += min(max((USUAL_SLOPE * self.tolerance - value) / slope, -1), 1)
            x = min(x, self.highest)
            if x in tried:
                break
        return False

    def _look_below(self, excess: Excess) -> None:
        """Look for slower designs whose ``excess``, in log odds, is positive too.

        The excess need not rise with δ. It jumps where the optimum changes its angle, and it swings
        with the phase of a complex pair. So the steps down are too short for it to reach 0 between
        them, and each jump is located.
        """

        def lowest() -> float:
            return min(x for x, design in self.designs.items() if excess(design) >= 0)

        x, function = lowest(), self._function(excess)
        while x > max(_SLOWEST, lowest() - _DEPTH):
            last, value = x, function(x)
            if value > _CLEARLY_MET:
                x -= _STEP_WHEN_MET
            else:
                x -= min(max(-value / _STEEPEST, _SHORTEST_STEP), _LONGEST_STEP)
            self._close_in_on_jump(x, last)
        x = lowest()
        under = [y for y in self.designs if y < x]
        if under and x - max(under) > _WIDE_BRACKET * self.tolerance:
            scipy.optimize.brentq(function, max(under), x, xtol=self.tolerance, disp=False)

    def _close_in_on_jump(self, low: float, high: float) -> None:
        """Bisect towards a jump in the mode's angle, so that there is a design on each side."""

        def jump(a: float, b: float) -> float:
            ends = [x.certificate.eigenvalue for x in (self.at(a), self.at(b)) if x]
            return float(np.ptp(np.abs(np.angle(ends)))) if ends else 0.0

        while jump(low, high) > _JUMP_ANGLE and high - low > _JUMP_WIDTH:
            middle = (low + high) / 2
            low, high = (low, middle) if jump(low, middle) > jump(middle, high) else (middle, high)

    def slowest_error(self) -> LMIDesignError:
        """Return why there is no design at any δ that was tried."""
        refuse_missing_path(self.designer.channel)
        error = self.errors[min(self.errors)]
        if not isinstance(error, InfeasibleError) or not error.proved:
            return error
        # The proof is for one δ, and a slower one was not tried.
        text = str(error).replace("Proved impossible:", "None found, even at the slowest delta:")
        return InfeasibleError(text, False, error.relax_factor)


# --------------------------------------------------------------------------------------------------
# Find the largest δ whose loss is within a budget.

_FIRST_GROWTH = 0.02  # the δ − 1 that is tried first; the search widens from there


@guarded("searching for delta")
def synthesize_for_loss(
    plant: Plant | System, loss: float, *, relative: bool = False, **options: Unpack[Options]
) -> Design:
    """Return the design with the fastest growth found whose loss is at most ``loss``.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    loss
        The budget: the largest extra cost per step. Under an RMS cap, the design may cost less.
    relative
        Whether the budget is a share of the cost without a generator, so that 0.1 means 10%. With
        a model of an external controller, it then limits the true rise in the cost.
    **options
        The method, the limits, ``controller`` and ``dither``, as in :func:`synthesize`.

    Returns
    -------
    Design
        A verified design, as from :func:`synthesize`.

    Raises
    ------
    InfeasibleError
        Even the slowest growth costs more than the budget, or breaks a limit.

    Examples
    --------
    >>> import lmi_design as ld
    >>> motor = ld.examples.dc_motor()
    >>> round(ld.synthesize_for_loss(motor, 0.5, relative=True).delta, 4)
    1.0025
    """
    budget = checks.number("loss", loss, 0)
    designer = Designer(plant, **options)
    ladder = Ladder(designer)
    limits_true_rise = relative and designer.loop.external
    if relative:
        budget *= _nominal_cost(designer.loop)

    def spent(design: Design) -> float:
        return design.cost - design.nominal_cost if limits_true_rise else design.loss

    ladder.cross(lambda design: math.log(max(spent(design) / budget, 1e-290)), _FIRST_GROWTH)
    affordable = [design for design in ladder.designs.values() if spent(design) <= budget]
    best = max(affordable, key=lambda design: design.delta, default=None) or ladder.free_design()
    if best is not None:
        return warned(designer.proved(best))
    if not ladder.designs:
        raise ladder.slowest_error()
    slowest = ladder.designs[min(ladder.designs)]
    floor = 0.0 if limits_true_rise else least_loss_to_grow(designer.channel)
    proved = floor > budget
    verdict = f"Proved impossible: any growth costs at least {floor:.5g}, and"
    poles = ", or raise order or max_pole_radius" if slowest.limits.radius < 1 else ""
    raise InfeasibleError(
        f"{verdict if proved else 'None found:'} even delta = {slowest.delta:.12g} costs "
        f"{spent(slowest):.5g}, above the budget of {budget:.5g}. Raise the budget by a factor of "
        f"more than {spent(slowest) / budget:.3g}{poles}.",
        proved,
    )


def _nominal_cost(loop: Loop) -> float:
    loop.require_closed("A relative budget")
    cost = plain_cost(loop)
    if not 0 < cost < math.inf:
        why = (
            "is 0" if cost <= 0 else "has no bound, since the controller does not cancel the drift"
        )
        raise ArgumentError(f"The cost without a generator {why}. Give an absolute loss.")
    return cost

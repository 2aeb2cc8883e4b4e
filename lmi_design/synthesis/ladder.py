"""Search over δ for the point at which the designs begin or cease to meet a condition."""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from ..design.result import Design
from ..errors import InfeasibleError, LMIDesignError, NumericalError
from .designer import Designer
from .path_check import refuse_missing_path

_SLOWEST, _FASTEST = math.log(1e-10), math.log(1e6)  # the range of δ − 1 that is searched
_STEEPEST = 2.0  # about the most that the log odds of a detection change per unit of x
_USUAL_SLOPE = 4.0  # the same for a deadline: a miss becomes δ times rarer at each of its steps
_SECANT_STEPS = 6  # twice what a smooth case needs; after that the search brackets
_CLEAR_OF_NOISE = 0.1  # in x; over a shorter step, a simulation's noise would decide the slope
_SAME_OPTIMUM = 1.0  # in x; within this factor of e, a design is continued, not searched anew

Excess = Callable[[Design], float]


class Ladder:
    """Designs indexed by x = log(δ − δ₀), where δ₀ is the growth that comes for free."""

    def __init__(self, designer: Designer) -> None:
        self.designer = designer
        self.free = designer.free_growth
        self.designs: dict[float, Design] = {}
        self.errors: dict[float, LMIDesignError] = {}
        self._searched: list[float] = []  # where a design had the full search
        limits = designer.limits
        self.tolerance = (
            1e-3
            if limits.robust
            else 1e-4
            if limits.max_injection_rms or limits.band or designer.method == "nlp"
            else 1e-8
        )

    def at(self, x: float) -> Design | None:
        """Return the design at x, or None where there is none."""
        if x not in self.designs and x not in self.errors:
            try:
                near = self._near(x)
                self.designs[x] = self.designer.design(self.free + math.exp(x), near)
                if near is None:
                    self._searched.append(x)
            except (InfeasibleError, NumericalError) as error:
                self.errors[x] = error
        return self.designs.get(x)

    def _near(self, x: float) -> Design | None:
        """Return the design to start from, unless the best optimum may be another one by now."""
        if not any(abs(x - y) < _SAME_OPTIMUM for y in self._searched):
            return None
        return self.designs[min(self.designs, key=lambda y: abs(x - y))]

    def free_design(self) -> Design | None:
        """Return the zero-loss design, if the plain loop grows under replay."""
        if self.free == 1:
            return None
        return self.designer.design(self.free - 1e-9 * (self.free - 1))

    def _function(self, excess: Excess) -> Callable[[float], float]:
        return lambda x: 10.0 if (design := self.at(x)) is None else excess(design)

    def cross(self, excess: Excess, first: float) -> None:
        """Close in on where ``excess`` turns positive or the designs end, starting at ``first``."""
        function, x, stride = self._function(excess), math.log(first), 0.5
        sign = 1 if function(x) <= 0 else -1
        while _SLOWEST < x < _FASTEST:
            last, x = x, min(max(x + sign * stride, _SLOWEST), _FASTEST)
            if (function(x) > 0) == (sign > 0):
                scipy.optimize.brentq(function, last, x, xtol=self.tolerance, disp=False)
                return
            stride *= 1.5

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
        return min((x for x in self.designs.values() if surplus(x) >= 0), key=lambda x: x.loss)

    def _by_secants(self, surplus: Excess, first: float) -> bool:
        """Aim just past the δ at which ``surplus``, in log odds, is 0. Return whether it is hit."""
        x, slope, tried = math.log(first), _USUAL_SLOPE, dict[float, float]()
        for _ in range(_SECANT_STEPS):
            design = self.at(x)
            if design is None:
                return False
            value = surplus(design)
            near = (1 + len(tried)) * self.tolerance  # a surplus that jumps is not worth chasing
            for y, other in tried.items():
                if abs(x - y) < near and (value >= 0) != (other >= 0):
                    return True
                if abs(x - y) > _CLEAR_OF_NOISE:
                    slope = min(max((value - other) / (x - y), _USUAL_SLOPE / 4), 4 * _USUAL_SLOPE)
            if 0 <= value <= 2 * _USUAL_SLOPE * self.tolerance:
                return True
            tried[x] = value
            x += min(max((_USUAL_SLOPE * self.tolerance - value) / slope, -1), 1)
        return False

    def _look_below(self, excess: Excess) -> None:
        """Look for slower designs whose ``excess``, in log odds, is positive too.

        It need not rise with δ: it jumps where the optimum changes its angle, and it swings with
        the phase of a complex pair. So walk down in steps too short for it to climb to 0 unseen,
        and close in on each jump.
        """

        def lowest() -> float:
            return min(x for x, design in self.designs.items() if excess(design) >= 0)

        x, function = lowest(), self._function(excess)
        while x > max(_SLOWEST, lowest() - 5):
            last, value = x, function(x)
            x -= 0.5 if value > 1e-3 else min(max(-value / _STEEPEST, 0.02), 1.0)
            self._close_in_on_jump(x, last)
        x = lowest()
        under = [y for y in self.designs if y < x]
        if under and x - max(under) > 10 * self.tolerance:
            scipy.optimize.brentq(function, max(under), x, xtol=self.tolerance, disp=False)

    def _close_in_on_jump(self, low: float, high: float) -> None:
        def jump(a: float, b: float) -> float:
            ends = [x.certificate.eigenvalue for x in (self.at(a), self.at(b)) if x]
            return float(np.ptp(np.abs(np.angle(ends)))) if ends else 0.0

        while jump(low, high) > 0.05 and high - low > 1e-3:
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

"""Meet ``min_gain`` through the LMI on the pole radius. docs/lmis.md derives the method.

The generator's poles are put within δ⁻ˣ. The cheapest generator has x = 1, and to first order the
loop is stable down to the gain 1 / (1 + x). The controller changes that, so each generator is
checked in the true loop, and x is found by secant steps.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._numerics.linalg import spectral_radius
from ..analysis.margins import gain_range
from ..errors import InfeasibleError, NumericalError
from ..model.loop import Loop
from .problem import Task, unwhitened
from .search import Search

_MOST_TRIES = 8  # twice what a smooth case needs
# The search aims this far beyond the limit, in the logarithm of (1 − gain) / gain. It accepts up to
# four times as much, which adds about 1% to the loss.
_AIM = 0.007
_CLEARANCE = 1e-3  # in the same unit: enough for the final adjustment of the generator's gain
_LONGEST_STEP = 1.5  # in the logarithm of x
_LEAST_SLOPE = 0.2  # of the secant; to first order the slope is 1
_COSTLY = 1.1  # times the loss to first order; above that, other frequencies are tried
_MOST_OCTAVES = 12  # which bounds the time where δ is very near 1
_OFFERED = 0.03  # an error offers a gain this far above the lowest found, where it is affordable
_NO_LIMIT = 1e-4  # stands for a lower gain margin of 0, so that its logarithm is finite


def require_stable_alone(loop: Loop, min_gain: float) -> None:
    """Refuse a gain at which the loop is unstable even without a generator."""
    if (lower := gain_range(loop, None)[0]) >= min_gain:
        raise InfeasibleError(
            f"None found: even without a generator, the loop is stable only above {lower:.3g} "
            f"times the model's gain. Give `min_gain={(1 + lower) / 2:.3g}`, or retune the "
            "controller."
        )


class GainSearch:
    """The search for a generator that keeps some ``loops`` stable at a gain.

    ``within`` searches under other limits, which it takes as keywords.
    """

    def __init__(self, within: Callable[..., Search], loops: Sequence[Loop], gain: float) -> None:
        self.within, self.loops, self.gain = within, loops, gain
        self.passed: list[Search] = []
        self.lowest, self.subproblems = 1.0, 0

    def best(self, plain: Search) -> Search:
        """Return the cheapest search found. ``plain`` is that without this limit.

        Its bound is kept, since the pole radius is only a means, and its bound would not hold.
        Where the filter has much lag, a margin costs far more than to first order. Then each octave
        of the mode's frequency is tried by itself.
        """
        task, share = plain.task, min(self.gain, 0.5)
        usual = 1 / (4 * share * (1 - share))  # the factor on the loss, to first order
        self._tighten(plain)
        if not task.channel.limits.robust and self._loss > _COSTLY * usual * plain.least_loss:
            for band in _octaves(task):
                try:
                    other = self.within(band=band)
                except (InfeasibleError, NumericalError):
                    continue
                if usual * other.least_loss < self._loss:
                    self._tighten(other)
        if not self.passed:
            raise InfeasibleError(
                f"None found: no generator within the other limits reached delta = "
                f"{task.delta:.6g} and kept the loop stable down to {self.gain:g} times the "
                f"model's gain, though no bound rules that out. Give `min_gain="
                f"{min(self.lowest + _OFFERED, (1 + self.lowest) / 2):.3g}`, or lower delta, or "
                "relax the other limits."
            )
        best = min(self.passed, key=lambda x: x.least_loss)
        best.task, best.other_subproblems = task, self.subproblems - len(best.steps)
        return best

    @property
    def _loss(self) -> float:
        return min((x.least_loss for x in self.passed), default=math.inf)

    def _surplus(self, search: Search) -> float:
        """Check a search's generator, and return by how much its margin exceeds the limit."""
        assert search.best is not None
        detector = unwhitened(search.task.channel, search.best.generator)
        lower = max(_NO_LIMIT, *(gain_range(loop, detector)[0] for loop in self.loops))
        self.lowest = min(self.lowest, lower)
        self.subproblems += len(search.steps) + search.other_subproblems
        if (surplus := math.log((1 / lower - 1) / (1 / self.gain - 1))) >= _CLEARANCE:
            self.passed.append(search)
        return surplus

    def _tighten(self, start: Search) -> None:
        """Lower the pole radius of a search until its generator has just the margin.

        The order stays: more states would lower the loss by imitating the slow poles, and so give
        up the margin again.
        """
        assert start.best is not None
        task, A = start.task, start.best.generator.A
        if (surplus := self._surplus(start)) >= _CLEARANCE:
            return
        x = max(1.0, -math.log(max(spectral_radius(A), _NO_LIMIT)) / math.log(task.delta))
        slope, band = 1.0, task.channel.limits.band
        for _ in range(_MOST_TRIES):
            step = float(np.clip((_AIM - surplus) / slope, -_LONGEST_STEP, _LONGEST_STEP))
            x *= math.exp(step)
            radius = min(task.radius, task.delta**-x)
            search = self.within(max_pole_radius=radius, order=len(A), band=band)
            if search.best is None:
                return
            search.stop_reason += f", at the pole radius {radius:.6g} for min_gain"
            last, surplus = surplus, self._surplus(search)
            too_costly = surplus < _CLEARANCE and search.least_loss > self._loss
            if _CLEARANCE <= surplus <= 4 * _AIM or too_costly:
                return
            slope = max((surplus - last) / step, _LEAST_SLOPE)


def _octaves(task: Task) -> list[tuple[float, float]]:
    """Return the whole octaves of the task's band, from its top down to the growth rate."""
    (low, high), dt = task.channel.arc, task.channel.plant.dt or 1
    count = int(math.log2(high / max(low, math.log(task.delta))))
    edges = [high / 2**k / dt for k in range(min(count, _MOST_OCTAVES) + 1)]
    return [(a, b) for b, a in itertools.pairwise(edges)]

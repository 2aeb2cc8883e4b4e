"""From the worst that logs held to a rule that they bear out, with a margin."""

import math
from dataclasses import replace

from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..analysis.matched import require_matched
from ..analysis.rule import Rule
from ..analysis.warm_up import settling_steps
from ..design.calibration import Evidence
from ..design.reach import cutoff_stall
from ..design.result import Design

_CUTOFFS = (1, 1.5, 2, 3, 5, 8, 16, 40, 100)  # times the first
LEAST_THRESHOLD = 64  # twice the Gaussian level for 1e8 steps, which allows for a gain error
OVER_PEAK = 3  # twice the peak still gave false detections; this costs ln 3 / (2 ln δ) steps
_NEARLY_BEST = 2  # the lowest cutoff is taken that needs at most this many times the least growth
_SHORTEST_WINDOW, _WINDOW_GROWTH = 500, 9  # steps, and the growth in one: twice a deadline's e^4.5
_WINDOWS = (1, 2)  # times the first; the longer one dilutes a long burst
_LEAST_SHARE, _OVER_COUNT = 1 / 4, 2  # β is at least this share of the window, and twice the count
_MOST_SHARE = 0.4  # of the window; a mode that has stalled raises hardly more alarms
_MOST_WARM_UP = 1 / 4  # of the window, since the monitor is blind meanwhile


def earlier_evidence(design: Design) -> Evidence:
    """Return what earlier logs showed, or else zeros under each rule that may be chosen."""
    if design.calibration is not None:
        return design.calibration.evidence
    own = design.rule or Rule()
    cutoff = own.cutoff or threshold(Rule.alpha, design.plant.p)
    window = max(
        _SHORTEST_WINDOW, own.window, math.ceil(_WINDOW_GROWTH / math.log(design.growth_rate))
    )
    return Evidence(
        (),
        own.alpha,
        tuple((cutoff * x, 0.0) for x in _CUTOFFS),
        tuple((window * x, 0) for x in _WINDOWS),
    )


def warm_up(design: Design, evidence: Evidence) -> int:
    """Return the design's own warm-up, or else the time in which its filter settles."""
    most = int(_MOST_WARM_UP * evidence.counts[0][0])
    return (design.rule and design.rule.warm_up) or min(settling_steps(design.plant), most)


def threshold_for(design: Design, peak: float) -> int:
    """Return the threshold for logs whose matched statistic reached ``peak``."""
    gaussian = require_matched(design._matched).level(Rule.mean_steps)
    return math.ceil(max(LEAST_THRESHOLD, 2 * gaussian, OVER_PEAK * peak))


def most_alarms(window: int) -> float:
    """Return the most alarms that a log may hold in a window."""
    return _MOST_SHARE * window / _OVER_COUNT


def chosen_from(design: Design, evidence: Evidence) -> Rule:
    """Return the rule. It is nowhere stricter than the design's own."""
    own = design.rule or Rule()
    levels = {c: max(threshold_for(design, h), own.threshold or 0) for c, h in evidence.peaks}
    allowed = [c for c in levels if c >= (own.cutoff or 0)] or [max(levels)]
    efforts = {c: _effort(levels[c], cutoff_stall(design, c).matched) for c in allowed}
    cutoff = next(c for c in allowed if efforts[c] <= _NEARLY_BEST * min(efforts.values()))
    windows = [x for x in evidence.counts if x[0] >= own.window] or [evidence.counts[-1]]
    window, count = next((x for x in windows if x[1] <= most_alarms(x[0])), windows[-1])
    beta = max(math.ceil(max(_LEAST_SHARE, own.beta / own.window) * window), _OVER_COUNT * count)
    rule = Rule("both", evidence.alpha, min(beta, window), window, cutoff=cutoff)
    return replace(rule, threshold=levels[cutoff], warm_up=warm_up(design, evidence))


def _effort(level: float, stall: float) -> float:
    """Return the h that a mode without a cutoff would reach in the same time as this one ``level``.

    The growth is taken to slow in proportion to 1 − h / ``stall``, as in the logistic equation. The
    cube makes up for an estimate of the stall that is too high for a fast mode.
    """
    return level / (1 - level / stall) ** 3 if level < stall else math.inf


def sets_threshold(design: Design, h: Array) -> Array:
    """Mark the rows whose h raises the threshold to about what its peak does."""
    return h > max(threshold_for(design, 0), h.max()) / OVER_PEAK

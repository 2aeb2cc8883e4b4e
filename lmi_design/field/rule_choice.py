"""Choose a rule that stays clear of the worst values in the logs, with a margin."""

import math
from dataclasses import replace

from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..design.calibration import Evidence
from ..design.reach import cutoff_stall
from ..design.result import Design
from ..detection.gate import Gate
from ..detection.matched import require_matched
from ..detection.rule import Rule
from ..detection.warm_up import settling_steps
from ..errors import warn

_CUTOFFS = (1, 1.5, 2, 3, 5, 8, 16, 40, 100)  # the candidates, as multiples of the lowest cutoff
LEAST_THRESHOLD = 64  # twice the Gaussian level for 1e8 steps, which allows for a gain error
# The threshold is this times the logs' peak. A factor of 2 still gave false detections, and 3
# delays a detection by only ln 3 / (2 ln δ) steps.
OVER_PEAK = 3
_NEARLY_BEST = 2  # the lowest cutoff is taken that needs at most this many times the least growth
_MIN_WINDOW = 500  # steps
_WINDOW_GROWTH = 9  # ln δ times the window: twice the 4.5 that a detection usually takes
_WINDOWS = (1, 2)  # the candidates, as multiples of the shortest; the longer dilutes a long burst
_MIN_BETA_SHARE = 1 / 4  # β is at least this share of the window
_OVER_COUNT = 2  # β is at least this times the logs' worst count of alarms
_MAX_BETA_SHARE = 0.4  # of the window; a mode that the cutoff has stalled raises hardly more alarms
_MAX_WARM_UP_SHARE = 1 / 4  # of the window, since the test does not run during the warm-up


def earlier_evidence(design: Design) -> Evidence:
    """Return what earlier logs showed, or else zeros under each rule that may be chosen."""
    own = design.rule or Rule()
    if design.calibration is not None:
        earlier = design.calibration.evidence
        most_cutoff, most_window = earlier.peaks[-1][0], earlier.counts[-1][0]
        measured = (own.cutoff or 0) <= most_cutoff and own.window <= most_window
        if design.rule is None or (measured and own.alpha == earlier.alpha):
            return earlier
        warn(
            "The design's rule was changed beyond what its earlier logs were measured for, so they "
            "no longer count. Calibrate the result on them again."
        )
    cutoff = own.cutoff or threshold(Rule.alpha, design.plant.p)
    window = max(_MIN_WINDOW, own.window, math.ceil(_WINDOW_GROWTH / math.log(design.growth_rate)))
    return Evidence(
        (),
        own.alpha,
        tuple((cutoff * x, 0.0) for x in _CUTOFFS),
        tuple((window * x, 0) for x in _WINDOWS),
    )


def warm_up(design: Design, evidence: Evidence) -> int:
    """Return the design's own warm-up, or else the time in which its filter settles."""
    if design.rule and design.rule.warm_up:
        return design.rule.warm_up
    longest = int(_MAX_WARM_UP_SHARE * evidence.counts[0][0])
    return min(settling_steps(design.plant), longest)


def threshold_for(design: Design, peak: float) -> int:
    """Return the threshold for logs whose matched statistic reached ``peak``."""
    gaussian = require_matched(design.matched_filter).level(Rule.mean_steps)
    return math.ceil(max(LEAST_THRESHOLD, 2 * gaussian, OVER_PEAK * peak))


def most_alarms(window: int) -> float:
    """Return the most alarms that a log may hold in a window."""
    return _MAX_BETA_SHARE * window / _OVER_COUNT


def chosen_from(design: Design, evidence: Evidence) -> Rule:
    """Return the rule for that evidence. It lowers no level of the design's own rule."""
    own = design.rule or Rule()
    levels = {c: max(threshold_for(design, h), own.threshold or 0) for c, h in evidence.peaks}
    allowed = [c for c in levels if c >= (own.cutoff or 0)]
    growths = {c: _growth_needed(levels[c], cutoff_stall(design, Gate(c)).matched) for c in allowed}
    cutoff = next(c for c in allowed if growths[c] <= _NEARLY_BEST * min(growths.values()))
    windows = [x for x in evidence.counts if x[0] >= own.window]
    window, count = next((x for x in windows if x[1] <= most_alarms(x[0])), windows[-1])
    own_beta = math.ceil(own.beta * window / own.window)
    beta = max(math.ceil(_MIN_BETA_SHARE * window), own_beta, _OVER_COUNT * count)
    rule = Rule("both", evidence.alpha, min(beta, window), window, cutoff=cutoff)
    return replace(rule, threshold=levels[cutoff], warm_up=warm_up(design, evidence))


def _growth_needed(level: float, stall: float) -> float:
    """Return the h that a mode would reach without a cutoff, while with one it reaches ``level``.

    ``stall`` is the h at which the cutoff stops the growth. The growth is taken to slow in
    proportion to 1 − h / ``stall``, as in the logistic equation. The cube makes up for an estimate
    of the stall that is too high for a fast mode.
    """
    return level / (1 - level / stall) ** 3 if level < stall else math.inf


def sets_threshold(design: Design, h: Array) -> Array:
    """Mark the rows whose h is near enough to its peak to be a cause of a high threshold."""
    return h > max(threshold_for(design, 0), h.max()) / OVER_PEAK

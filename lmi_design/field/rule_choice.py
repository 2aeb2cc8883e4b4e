"""Choose a rule that stays clear of the worst values in the logs, with a margin."""

import math
from dataclasses import replace

from .._numerics.values import Array
from ..design.calibration import Evidence
from ..design.deadline import USUAL_GROWTH
from ..design.reach import cutoff_stall
from ..design.result import Design
from ..detection.gate import alarm_level, with_slack
from ..detection.matched import require_matched
from ..detection.rule import GateName, Rule
from ..detection.warm_up import settling_steps
from ..errors import warn
from ..model.plant import Plant

_CUTOFFS = (1, 1.5, 2, 3, 5, 8, 16, 40, 100)  # the candidates, as multiples of the lowest cutoff
LEAST_THRESHOLD = 64  # twice the Gaussian level for 1e8 steps, which allows for a gain error
# The threshold is this times the logs' peak. A factor of 2 still gave false detections, and 3
# delays a detection by only ln 3 / (2 ln δ) steps.
OVER_PEAK = 3
_WINDOWS = (1, 2)  # the candidates, as multiples of the shortest; the longer dilutes a long burst
_OVER_COUNT = 2  # β is at least this times the logs' worst count of alarms
_MAX_BETA_SHARE = 0.4  # of the window; at a half, an attacker's spikes would stop the growth
_LEAST_FILLED = 2 / 3  # of the window; the count of so short a log is scaled up to the whole
_MAX_WARM_UP_SHARE = 1 / 4  # of the window, since the test does not run during the warm-up

# Under the gate that clips. An attacker who uses all its alarms gains about 2β steps.
_WINDOW_DEADLINES = 3  # so that it cannot use them twice before it is caught
# A window above this many steps is only two deadlines long, so that an ordinary log can fill it.
_LONG_WINDOW = 3000
_SHORTEST_WINDOW = 300  # steps
_SHORTEST_DEADLINE = 200  # steps, which is assumed where the design has no deadline of its own
_CLIP_BETA_SHARE = 1 / 16  # of that window; a larger β lets a setpoint step stall a replay
_LEAST_BETA = 16  # a few spikes in a row must not fire the rule
_CLIP_OVER_COUNT, _UP_TO_SHARE = 4, 1 / 4  # β has this wider margin, up to this share of the window

# Under the gate that scales, where every ordinary step raises many alarms.
_MIN_WINDOW = 500  # steps
_WINDOW_GROWTH = 9  # ln δ times the window: twice the 4.5 that a detection usually takes
_MIN_BETA_SHARE = 1 / 4  # β is at least this share of the window


def earlier_evidence(design: Design) -> Evidence:
    """Return what earlier logs showed, or else zeros under each rule that may be chosen."""
    own = design.rule or Rule()
    clips = own.clips or own.cutoff is None
    if design.calibration is not None:
        earlier = design.calibration.evidence
        most_cutoff, most_window = earlier.peaks[-1][0], earlier.counts[-1][0]
        measured = (own.cutoff or 0) <= most_cutoff and own.window <= most_window
        same_alarms = design.rule is None or own.alpha == earlier.alpha
        if measured and same_alarms and clips == bool(earlier.clipped):
            return earlier
        warn(
            "The design's rule was changed beyond what its earlier logs were measured for, so they "
            "no longer count. Calibrate the result on them again."
        )
    cutoff = own.cutoff or alarm_level(own, design.plant)
    window = max(_SHORTEST_WINDOW, _window_for_deadline(design))
    if not clips:
        window = max(_MIN_WINDOW, math.ceil(_WINDOW_GROWTH / math.log(design.growth_rate)))
    return Evidence(
        (),
        own.alpha,
        tuple((cutoff * x, 0.0) for x in _CUTOFFS),
        tuple((max(window, own.window) * x, 0) for x in _WINDOWS),
        ((0,) * len(_WINDOWS),) * len(_CUTOFFS) if clips else (),
    )


def _window_for_deadline(design: Design) -> int:
    """Return the window that suits the design's deadline, or the one that its growth implies."""
    steps = max(_SHORTEST_DEADLINE, USUAL_GROWTH / math.log(design.growth_rate))
    return _window_for(steps if design.deadline is None else design.deadline.steps)


def _window_for(steps: float) -> int:
    return math.ceil(min(_WINDOW_DEADLINES * steps, max(2 * steps, _LONG_WINDOW)))


def rows_to_fill(window: int, warm_up: int) -> int:
    """Return the fewest rows from which a rule with this window is set."""
    return math.ceil(_LEAST_FILLED * window) + warm_up


def rows_for_deadline(plant: Plant, steps: int) -> int:
    """Return the fewest rows from which a commissioning meets a deadline."""
    window = max(_SHORTEST_WINDOW, _window_for(steps))
    return rows_to_fill(window, min(settling_steps(plant), int(_MAX_WARM_UP_SHARE * window)))


def warm_up(design: Design, evidence: Evidence) -> int:
    """Return the design's own warm-up, or else the time in which its filter settles."""
    if design.rule and design.rule.warm_up:
        return design.rule.warm_up
    longest = int(_MAX_WARM_UP_SHARE * evidence.counts[0][0])
    return min(settling_steps(design.plant), longest)


def threshold_for(design: Design, peak: float) -> int:
    """Return the threshold for logs whose matched statistic reached ``peak``."""
    test = require_matched(design.matched_filter)
    least = with_slack(max(LEAST_THRESHOLD, 2 * test.level(Rule.mean_steps)), test.slack)
    return math.ceil(max(least, OVER_PEAK * peak))


def most_alarms(window: int) -> float:
    """Return the most alarms that a log may hold in a window."""
    return _MAX_BETA_SHARE * window / _OVER_COUNT


def chosen_from(design: Design, evidence: Evidence) -> Rule:
    """Return the rule for that evidence. It lowers no level of the design's own rule.

    The cutoff is the lowest whose delay is within one doubling of h of the least. A higher cutoff
    needs a higher threshold. But it clips fewer samples and so allows a lower β, and each of those
    β samples can undo the growth of several steps.
    """
    own = design.rule or Rule()
    levels = {c: max(threshold_for(design, h), own.threshold or 0) for c, h in evidence.peaks}
    allowed = [c for c in levels if c >= (own.cutoff or 0)]
    windows = [x for x, _ in evidence.counts if x >= own.window]
    roomy = {w: [c for c in allowed if evidence.count(c, w) <= most_alarms(w)] for w in windows}
    window = next((w for w in windows if roomy[w]), windows[-1])
    betas = {c: _beta(design, evidence, c, window) for c in roomy[window] or allowed}
    doubling = math.log(2) / (2 * math.log(design.growth_rate))  # the steps in which h doubles

    def delay(cutoff: float) -> float:
        growth = _growth_needed(levels[cutoff], cutoff_stall(design, evidence.gate(cutoff)).matched)
        return doubling * math.log2(growth) + betas[cutoff] / (1 - design.share_for_growth)

    delays = {c: delay(c) for c in betas}
    cutoff = next(c for c in betas if delays[c] <= min(delays.values()) + doubling)
    rule = Rule("both", evidence.alpha, betas[cutoff], window, cutoff=cutoff)
    gate: GateName = "clip" if evidence.clipped else "scale"
    return replace(rule, threshold=levels[cutoff], warm_up=warm_up(design, evidence), gate=gate)


def _beta(design: Design, evidence: Evidence, cutoff: float, window: int) -> int:
    """Return the alarms that declare a replay, under a cutoff and a window."""
    own, count = design.rule or Rule(), evidence.count(cutoff, window)
    if evidence.clipped:
        margin = min(_CLIP_OVER_COUNT * count, _UP_TO_SHARE * window)
        least = max(_CLIP_BETA_SHARE * _window_for_deadline(design), _LEAST_BETA, own.beta, margin)
    else:
        least = max(_MIN_BETA_SHARE * window, own.beta * window / own.window)
    return min(math.ceil(max(least, _OVER_COUNT * count)), window)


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

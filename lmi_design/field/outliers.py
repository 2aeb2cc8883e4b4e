"""Find the rows of a log that are not quiet: wild samples, and bursts of the residual.

A *wild* sample is a spike, or a *sentinel*: a value such as -9999 that stands for a failed reading.
"""

import numpy as np
import scipy.ndimage
import scipy.special

from .._display import rows_text
from .._numerics.values import Array
from ..errors import ArgumentError

_SIGNIFICANCE = 1e-3  # the chance that a log of pure Gaussian noise has a row set aside
_JUMP = 8  # a jump is this many times the usual change between samples: far beyond any noise
ONE_SIGMA = 0.68  # this quantile of a Gaussian's absolute value is its standard deviation
# An input this many times further out than the span of the others cannot have been applied.
# A controller's response to a spike is far smaller.
_IMPOSSIBLE_INPUT = 100
_MEDIAN_SAMPLES = 7  # a running median of this length ignores up to three wild samples
_SPAN = 16  # samples over which a burst's energy is summed
_BURST_END = 0.02  # a burst has ended when this share of quiet spans would hold more energy
_LEVEL_ROUNDS = 3  # the quiet level and the bursts depend on each other, so they are iterated
_MINOR_RATIO = 5  # a stretch with this many times fewer marks than the largest is not named
_REWEIGHTINGS = 12  # enough to fit a controller exactly through its setpoint steps
_FULL_WEIGHT_SHARE = 0.7  # of the rows; those with larger errors get less weight
_MIN_REPEATS = 0.05  # a sensor may be quantised if this share of its samples repeat the last one
_STEP_QUANTILE = 0.05  # this quantile of its nonzero changes is taken as its step
_MAX_MULTIPLE = 4.5  # changes of up to four steps are tested for being whole multiples
_MULTIPLE_TOLERANCE, _MIN_WHOLE_SHARE = 0.1, 0.9  # in steps, and the share that must be so close


def quanta(y: Array) -> Array:
    """Return the step in which each column is quantised, or 0 where that is lost in its noise."""
    found = np.zeros(y.shape[1])
    for i, column in enumerate(y.T):
        changes = np.abs(np.diff(column))
        moved = changes[changes > 1e-12 * np.abs(column).max()]
        if _MIN_REPEATS * len(changes) <= len(changes) - len(moved) and len(moved):
            least = np.quantile(moved, _STEP_QUANTILE)
            steps = moved[moved < _MAX_MULTIPLE * least] / least
            if np.mean(np.abs(steps - steps.round()) < _MULTIPLE_TOLERANCE) > _MIN_WHOLE_SHARE:
                found[i] = least
    return found


def wild_samples(signals: Array) -> Array:
    """Mark the rows at which some column jumps far away and comes back, as at a spike.

    A value that repeats between the two jumps, as a sentinel does, is marked however long it lasts.
    """
    wild = np.zeros(len(signals), bool)
    for column, quantum in zip(signals.T, quanta(signals), strict=True):
        changes = np.diff(column)
        if not changes.any():
            continue
        far = _JUMP * max(np.quantile(np.abs(changes), ONE_SIGMA), quantum / 2)
        smooth = scipy.ndimage.median_filter(column, _MEDIAN_SAMPLES, mode="mirror")
        wild |= np.abs(column - smooth) > far
        starts = np.flatnonzero(changes) + 1  # where a new run of equal values begins
        jumps = changes[starts - 1]
        before, after = np.append(-jumps[0], jumps), np.append(jumps, -jumps[-1])
        away = (before * after < 0) & (np.minimum(np.abs(before), np.abs(after)) > far)
        lengths = np.diff([0, *starts, len(column)])
        # A single sample at either end may only be the neighbour of a spike.
        away[[0, -1]] &= lengths[[0, -1]] > 1
        wild |= np.repeat(away, lengths)
    return wild


def wild_inputs(u: Array) -> Array:
    """Mark the entries that lie so far from all others that no actuator can have applied them."""
    low, middle, high = np.quantile(u, [0.01, 0.5, 0.99], axis=0)
    return (np.abs(u - middle) > _IMPOSSIBLE_INPUT * (high - low)) & (high > low)


def robust_errors(targets: Array, columns: Array) -> Array:
    """Return the errors of a regression in which the rows with large errors get less weight."""
    weights = np.ones(len(targets))
    for _ in range(_REWEIGHTINGS):
        fit = np.linalg.lstsq(columns * weights[:, None], targets * weights, rcond=1e-12)[0]
        errors = targets - columns @ fit
        usual = np.quantile(np.abs(errors), _FULL_WEIGHT_SHARE) + 1e-290
        weights = usual / np.maximum(np.abs(errors), usual)
    return np.asarray(errors)


def outlier_level(outputs: int, steps: int) -> float:
    """Return the chi-square statistic that chance does not reach in a log of that length."""
    return float(scipy.special.chdtri(outputs, _SIGNIFICANCE / steps))


def bursts(g: Array, outputs: int) -> Array:
    """Mark each stretch in which the statistic is far above what chance explains.

    A burst begins at its first large sample, and lasts until the statistic is back to normal.
    """
    capped = np.minimum(g, 1e6)  # keeps the running sum accurate
    sums = np.concatenate([[0], np.cumsum(np.pad(capped, (0, _SPAN - 1)))])
    ahead = sums[_SPAN:] - sums[:-_SPAN]
    certain = (g > outlier_level(outputs, len(g))) | (
        ahead > outlier_level(_SPAN * outputs, len(g))
    )
    labels, _ = scipy.ndimage.label(
        certain | (ahead > scipy.special.chdtri(_SPAN * outputs, _BURST_END))
    )
    marked, large = np.zeros(len(g), bool), g > scipy.special.chdtri(outputs, _BURST_END)
    for (rows,) in scipy.ndimage.find_objects(labels):
        if certain[rows].any():
            first = rows.start + int(large[rows.start : rows.start + _SPAN].argmax())
            marked[first : max(rows.stop, first + 1)] = True
    return marked


def quiet_level(g: Array, counted: Array, outputs: int, least: float) -> tuple[float, Array]:
    """Return the statistic's mean outside its bursts divided by the model's, and the bursts.

    Bursts are judged against that ratio, or against ``least`` if that is higher.
    """
    if not counted.any():
        return 1.0, np.zeros(len(g), bool)
    level = float(np.median(g[counted]) / scipy.special.chdtri(outputs, 0.5))
    for _ in range(_LEVEL_ROUNDS):
        marked = bursts(g / max(level, least), outputs)
        if (counted & ~marked).any():
            level = float(g[counted & ~marked].mean() / outputs)
    return level, marked


def dense_rows(marked: Array) -> Array:
    """Join the marked rows into stretches, and keep those that hold most of them."""
    joined = scipy.ndimage.binary_closing(np.pad(marked, _SPAN), np.ones(_SPAN))[_SPAN:-_SPAN]
    labels = scipy.ndimage.label(joined)[0]
    counts = np.bincount(labels, marked)
    return joined & (counts[labels] >= counts.max() / _MINOR_RATIO)


def require_unbroken_rows(missing: Array, needed: int, least_run: int) -> None:
    """Refuse a log whose gaps leave fewer than ``needed`` rows in runs of ``least_run``."""
    edges = np.flatnonzero(np.diff((~missing).astype(np.int8), prepend=0, append=0))
    runs = edges[1::2] - edges[::2]
    if not missing.any() or len(missing) < needed or runs[runs >= least_run].sum() >= needed:
        return
    advice = "Record a log with fewer gaps"
    spacings = np.diff(np.flatnonzero(~missing))
    if len(spacings) and (every := int(np.median(spacings))) > 1:
        rows = f"[{missing.argmin()}::{every}]"
        advice = (
            f"It is measured every {every} rows, so work at {every} times the period: keep u{rows} "
            f"and y{rows}, or read the file with `time=` and that period as `dt=`"
        )
    raise ArgumentError(
        f"The log has gaps in {missing.mean():.0%} of its measurements ({rows_text(missing)}), "
        f"which leave too few rows in one piece. {advice}."
    )

"""Assign each row to a step, from time stamps that may be late, coarse or incomplete.

A *stride* is the difference between two consecutive stamps. A row's *offset* is its time in
periods, minus its row number. A late stamp raises the offset for a row or two, and a lost row
raises it permanently. So there is a gap where the least offset of the following rows lies a period
above the least offset of the preceding rows.

A clock is *coarse* if its tick is not much shorter than the period. The rows that come within one
tick form a *bunch*.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..._numerics.values import Array

PERIOD_TOLERANCE = 0.05  # by which a log's period may differ from the model's
_EXACT = 1e-6  # of the period; a smaller jitter is only round-off
_WINDOW = 12  # distinct stamps, within which a logger catches up after a late one
_GAP = 0.75  # periods; a smaller lasting delay is one slow cycle of the logger, not a lost row
_LONG_STRIDE = 1.7  # periods; a shorter stride cannot hold a gap
_LONG_COARSE_STRIDE = 1.4  # the same under a coarse clock
_SHARED_STAMPS = 1.5  # with this many rows per bunch, a stamp does not identify its row's step
_NEAR = 0.2  # a stride within this share of the median counts as one period
_BUNCHED = 0.25  # periods; rows that are closer together came with one tick of the clock
_SPAN = 64  # distinct stamps, over which the mean stride is taken
_MAX_GAP_SHARE = 0.01  # of the rows; with more gaps, uneven strides are not a coarse clock's
# The fitted period divided by the usual stride must lie between these. A lower ratio shows
# extra rows between the steps.
_MIN_PERIOD_RATIO, _MAX_PERIOD_RATIO = 0.99, 1.1
# A coarse clock is considered as the cause of gaps only from this count and this share of rows.
_MIN_EVEN_GAPS, _MIN_EVEN_GAP_SHARE = 10, 0.03
_EVEN_SPREAD = 0.5  # gaps are even if their count varies by less than this times its square root
_ROUNDING_TOLERANCE = 3e-3  # a period this close to a number of two digits is rounded to it


class Grid(NamedTuple):
    """The step of each row in ``places``, and the period.

    Nine in ten stamps are less than ``late`` periods late. ``crowded`` is set if some rows lie
    between the steps, as rows that record events do.
    """

    places: Array
    period: float
    late: float
    crowded: bool = False

    @property
    def gaps(self) -> Array:
        """The rows that follow lost ones."""
        return np.flatnonzero(np.diff(self.places) > 1) + 1


def is_round(value: float, tolerance: float = 2e-3) -> bool:
    """Return whether a period has at most two significant digits, as a chosen one would."""
    return math.isclose(float(f"{value:.2g}"), value, rel_tol=tolerance)


def find_grids(times: Array) -> list[Grid]:
    """Return the grids that could explain some times, which must not decrease.

    - If most strides are alike, that is the period, and the long strides are lost rows.
    - If the long strides come too evenly for chance, a coarse clock may be the cause. Then there
      are two grids.
    - If the strides differ, but the rows keep to their mean rate, the clock is coarse.
    - Otherwise the times are irregular, and there is no grid.
    """
    strides = np.diff(times)
    if not strides.any():
        return []
    if np.ptp(strides) < _EXACT * strides[0]:
        return [Grid(np.arange(len(times), dtype=float), float(strides.mean()), 0.0)]
    median = float(np.quantile(strides, 0.5, method="lower"))
    near = strides[np.abs(strides - median) < _NEAR * median]
    if 2 * len(near) >= len(strides):
        usual = float(near.mean())
        grid = _placed(times, usual, 1, _LONG_STRIDE)
        coarse = _coarse(times) if _evenly_spread(times, grid) or _in_bunches(grid) else None
        if coarse is not None:
            return [grid, coarse]
        ratio = grid.period / usual
        if not grid.crowded and _MIN_PERIOD_RATIO - 2 / len(
            times
        ) <= ratio <= _MAX_PERIOD_RATIO + 1 / len(times):
            return [grid]
    coarse = _coarse(times)
    return [] if coarse is None else [coarse]


def _coarse(times: Array) -> Grid | None:
    """Return the grid of a steady logger with a coarse clock, or None if that does not fit."""
    per_tick = len(times) / (1 + np.count_nonzero(np.diff(times)))
    span = max(1, min(int(_SPAN * per_tick), len(times) // 3))
    means = (times[span:] - times[:-span]) / span
    middle = np.quantile(means, [0.2, 0.8])
    period = (
        float(means[(middle[0] <= means) & (means <= middle[1])].mean()) if len(means) > 2 else 0
    )
    if not period:
        return None
    bunch = len(times) / (1 + np.count_nonzero(np.diff(times) > _BUNCHED * period))
    grid = _placed(times, period, bunch, _LONG_COARSE_STRIDE)
    grid = _placed(times, grid.period, bunch, _LONG_COARSE_STRIDE)
    steady = grid.late <= 2 * bunch - 0.9 and len(grid.gaps) <= 1 + _MAX_GAP_SHARE * len(times)
    return grid if steady and not grid.crowded and len(times) >= _WINDOW else None


def _in_bunches(grid: Grid) -> bool:
    """Whether a few rows come close together, then none for longer, and so on."""
    rows = len(grid.places)
    return (
        len(grid.gaps) >= max(_MIN_EVEN_GAPS, _MIN_EVEN_GAP_SHARE * rows)
        and grid.places[-1] > 2 * rows
    )


def _evenly_spread(times: Array, grid: Grid) -> bool:
    """Whether the gaps come at a steadier rate than chance would lose rows."""
    count = int(np.sum(np.diff(grid.places) == 2))
    if count < max(_MIN_EVEN_GAPS, _MIN_EVEN_GAP_SHARE * len(times)):
        return False
    span = min(_MIN_EVEN_GAPS * len(times) // count, len(times) // 2)
    low, high = np.quantile(grid.places[span:] - grid.places[:-span], [0.2, 0.8])
    return bool(high - low <= _EVEN_SPREAD * math.sqrt(count * span / len(times)))


def _least_offsets(offsets: Array, window: int) -> tuple[Array, Array]:
    """Return the least offset of the rows up to each row, and of those from it on."""
    past, coming = (
        scipy.ndimage.minimum_filter1d(offsets, window, mode="nearest", origin=x)
        for x in ((window - 1) // 2, -(window // 2))
    )
    return past, coming


def _falls(offsets: Array, window: int) -> bool:
    """Whether the offset falls permanently somewhere, which means that there is an extra row."""
    past, coming = _least_offsets(offsets, window)
    return bool((past[2:-1] - coming[3:] > _GAP).any())


def _placed(times: Array, period: float, bunch: float, long_stride: float) -> Grid:
    """Find the gaps for a period that is nearly right, and then the period for those gaps.

    ``bunch`` is the mean number of rows that come with one tick of the clock.
    """
    count, window, strides = len(times), math.ceil(_WINDOW * bunch), np.diff(times) / period
    offsets = (times - times[0]) / period - np.arange(count)
    past, coming = _least_offsets(offsets, window)
    late, latest = np.quantile(offsets - coming, [0.9, 0.99])
    least_rise, crowded = np.full(count, _GAP), False
    if bunch < _SHARED_STAMPS:
        crowded = _falls(offsets + np.append(0, np.cumsum(strides == 0)), window)
    elif _falls(offsets[window:], window):  # a tick may hold a row too many, and so one too few
        least_rise += 1
    least_rise[-math.ceil(2 * bunch) :] += latest  # no later row shows whether these were late
    # ``levelled`` is the offsets minus the rises at the gaps so far, so no gap is counted twice.
    lost, levelled, total_rise, done = np.zeros(count), offsets.copy(), 0.0, 0
    precise = bunch == 1 and latest < _NEAR  # then a pause need not last whole periods
    possible = (coming[1:] - past[:-1] > least_rise[1:]) & (strides > long_stride)
    for row in (np.flatnonzero(possible) + 1).tolist():
        levelled[done:row] -= total_rise
        rise, done = coming[row] - total_rise - levelled[max(0, row - window) : row].min(), row
        if rise > least_rise[row] and coming[row] - coming[row - 1] > _BUNCHED:
            lost[row] = round(rise)
            total_rise += rise if precise else lost[row]
    places = np.arange(count) + lost.cumsum()
    return Grid(places, _fitted_period(places, times, lost, bunch), float(late), crowded)


def _fitted_period(places: Array, times: Array, lost: Array, bunch: float) -> float:
    """Fit the period within the stretches between gaps, since a pause may have any length."""
    stretch = np.cumsum(lost > 0)
    sizes = np.bincount(stretch)
    k, t = (x - (np.bincount(stretch, x) / sizes)[stretch] for x in (places, times - times[0]))
    if k @ t <= 0:
        return float((times[-1] - times[0]) / places[-1])
    # A shared stamp is exact and the steps scatter about it, so the regression runs the other way.
    return float(t @ t / (k @ t) if bunch >= _SHARED_STAMPS else k @ t / (k @ k))


def rounded_period(grid: Grid, times: Array) -> float:
    """Return the period without the digits that are only a clock's jitter."""
    strides = np.diff(times)[np.diff(grid.places) == 1]
    if len(strides):
        low, high = np.quantile(strides, [0.1, 0.9])
        if high - low < _EXACT * low and abs(low / grid.period - 1) < _NEAR:
            digits = math.log10(low / np.spacing(np.abs(times).max())) - 1  # a date uses up many
            return float(f"{low:.{int(np.clip(digits, 3, 9))}g}")
    return float(f"{grid.period:.{2 if is_round(grid.period, _ROUNDING_TOLERANCE) else 3}g}")

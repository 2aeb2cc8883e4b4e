"""Give each row its step, from times that may be late, coarse or incomplete.

Count each time in periods, and take away its row's number. A late stamp raises that *offset* for a
row or two, and a lost row raises it for good. So a gap is where the least offset of the coming rows
lies a period above that of the last ones.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..._numerics.values import Array

PERIOD_TOLERANCE = 0.05  # by which a log's period may differ from the model's
_EXACT = 1e-6  # of the period: the jitter that is only round-off
_WINDOW = 12  # distinct stamps, within which a late one has been made up for
_GAP = 0.75  # periods; a smaller lasting delay is one slow cycle of the logger
_NEAR = 0.2  # of the median stride: the jitter up to which a stride counts as one period
_BUNCHED = 0.25  # periods; rows that are closer together came with one tick of the clock
_SPAN = 64  # distinct stamps, over which the mean stride is taken
_MOST_GAPS = 0.01  # of the rows, where the strides are uneven too
_FASTER, _SLOWER = 0.99, 1.1  # the mean period over the usual stride; less shows rows in between
_EVEN_GAPS = (10, 0.03)  # the count and the share from which evenly spread gaps may be a clock's


class Grid(NamedTuple):
    """The step of each row, and the period. Most stamps are less than ``late`` periods late."""

    places: Array
    period: float
    late: float

    @property
    def gaps(self) -> Array:
        """The rows that follow lost ones."""
        return np.flatnonzero(np.diff(self.places) > 1) + 1


def is_round(value: float, tolerance: float = 2e-3) -> bool:
    """Whether someone could have chosen this period: it has at most two digits."""
    return math.isclose(float(f"{value:.2g}"), value, rel_tol=tolerance)


def find_grids(times: Array) -> list[Grid]:
    """Return the ways to read times that never fall: one or two, or none if they are irregular."""
    strides = np.diff(times)
    if not strides.any():
        return []
    if np.ptp(strides) < _EXACT * strides[0]:
        return [Grid(np.arange(len(times), dtype=float), float(strides.mean()), 0.0)]
    median = float(np.quantile(strides, 0.5, method="lower"))
    near = strides[np.abs(strides - median) < _NEAR * median]
    if 2 * len(near) >= len(strides):
        usual = float(near.mean())
        grid = _placed(times, usual, 1)
        coarse = _coarse(times) if _evenly_spread(times, grid) or _in_bunches(grid) else None
        if coarse is not None:  # a tick such as 1/64 s is a clock's, and no logger's period
            return [grid, coarse] if is_round(usual) else [coarse]
        if _FASTER - 2 / len(times) <= grid.period / usual <= _SLOWER + 1 / len(times):
            return [grid]
    coarse = _coarse(times)
    return [] if coarse is None else [coarse]


def _coarse(times: Array) -> Grid | None:
    """Read the times as a steady logger's, whose clock is coarse or whose rows are bunched."""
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
    grid = _placed(times, period, bunch)
    grid = _placed(times, grid.period, bunch)
    steady = grid.late <= 2 * bunch - 0.9 and len(grid.gaps) <= 1 + _MOST_GAPS * len(times)
    return grid if steady and len(times) >= _WINDOW else None


def _in_bunches(grid: Grid) -> bool:
    """Whether a few rows come close together, then none for longer, and so on."""
    rows = len(grid.places)
    return len(grid.gaps) >= max(_EVEN_GAPS[0], _EVEN_GAPS[1] * rows) and grid.places[-1] > 2 * rows


def _evenly_spread(times: Array, grid: Grid) -> bool:
    """Whether the gaps come at a steadier rate than chance would lose rows."""
    count = int(np.sum(np.diff(grid.places) == 2))
    if count < max(_EVEN_GAPS[0], _EVEN_GAPS[1] * len(times)):
        return False
    span = min(_EVEN_GAPS[0] * len(times) // count, len(times) // 2)
    low, high = np.quantile(grid.places[span:] - grid.places[:-span], [0.2, 0.8])
    return bool(high - low <= 0.5 * math.sqrt(count * span / len(times)))


def _placed(times: Array, period: float, bunch: float) -> Grid:
    """Find the gaps for a period that is nearly right, and then the period for those gaps."""
    count, window = len(times), math.ceil(_WINDOW * bunch)
    offsets = (times - times[0]) / period - np.arange(count)
    options = {"size": window, "mode": "nearest"}
    coming = scipy.ndimage.minimum_filter1d(offsets, origin=-(window // 2), **options)
    past = scipy.ndimage.minimum_filter1d(offsets, origin=(window - 1) // 2, **options)
    late, latest = np.quantile(offsets - coming, [0.9, 0.99])
    # Where several rows share a stamp, one more or less in a tick is jitter, if both happen.
    jitter = bunch > 1.5 and bool((past[window:-1] - coming[window + 1 :] > _GAP).any())
    limits = np.full(count, _GAP + jitter)
    limits[-math.ceil(2 * bunch) :] += latest  # no later row shows whether these were late
    lost, corrected = np.zeros(count), offsets.copy()
    total, done = 0.0, 0
    for row in (np.flatnonzero(coming[1:] - past[:-1] > limits[1:]) + 1).tolist():
        corrected[done:row] -= total
        rise, done = coming[row] - total - corrected[max(0, row - window) : row].min(), row
        if rise > limits[row] and coming[row] - coming[row - 1] > _BUNCHED:
            lost[row] = round(rise)
            total += rise if bunch == 1 and latest < _NEAR else lost[row]
    places = np.arange(count) + lost.cumsum()
    return Grid(places, _slope(places, times, lost), float(late))


def _slope(places: Array, times: Array, lost: Array) -> float:
    """Fit the period within the stretches between gaps, since a pause may have any length."""
    stretch = np.cumsum(lost > 0)
    sizes = np.bincount(stretch)
    k, t = (x - (np.bincount(stretch, x) / sizes)[stretch] for x in (places, times - times[0]))
    return float(k @ t / (k @ k) if k @ t > 0 else (times[-1] - times[0]) / places[-1])


def rounded_period(grid: Grid, times: Array) -> float:
    """Return the period without the digits that are only a clock's jitter."""
    strides = np.diff(times)[np.diff(grid.places) == 1]
    if len(strides):
        low, high = np.quantile(strides, [0.1, 0.9])
        if high - low < _EXACT * grid.period:
            return float(f"{low:.9g}")
    return float(f"{grid.period:.{2 if is_round(grid.period, 3e-3) else 3}g}")

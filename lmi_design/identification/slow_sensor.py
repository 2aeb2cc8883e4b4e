"""Notice a log that has more rows than its sensor has readings.

A logger repeats the last reading, or interpolates to the next. A model of such rows has false
resonances at the sensor's own rate.
"""

from collections.abc import Sequence

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError
from ..model.names import channel_name

_ROWS = 50_000  # only the beginning of a longer log is examined
_MIN_CHANGES = 30  # changes that are needed to find a regular interval between them
_MIN_REGULAR_SHARE = 0.95  # of the changes must come at multiples of that interval
_NOISY = 0.2  # if a larger share of the changes reverse direction, it is not a smooth response
_ROUNDING_BEND = 2.01  # rounding alone gives second differences of up to two quantisation steps


def _update_interval(changes: Array, least: float) -> int | None:
    """Return the rows between the changes above ``least``, if that is steady and above one."""
    rows = np.flatnonzero(np.abs(changes) > least)
    if len(rows) < _MIN_CHANGES:
        return None
    spacings = np.diff(rows)
    usual = int(np.bincount(spacings).argmax())
    regular = spacings % usual == 0
    if usual > 2 and np.mean(np.diff(np.sign(changes[rows])) != 0) > _NOISY:
        regular |= np.abs(spacings - np.round(spacings / usual) * usual) <= 1  # such as every 4.7
        regular &= spacings > 1
    return usual if usual > 1 and regular.mean() >= _MIN_REGULAR_SHARE else None


def require_fresh_readings(u: Array, y: Array, dt: float, names: Sequence[str] | None) -> None:
    """Refuse an output that is held or interpolated between its readings."""
    u, y = u[:_ROWS], y[:_ROWS]
    # An input that is itself held gives a noise-free integrator the same straight lines.
    smooth_input = all(_update_interval(np.diff(x), 0) is None for x in u.T)
    for i, column in enumerate(y.T):
        known = column[~np.isnan(column)]
        bends = np.abs(np.diff(known, 2))
        rounding = max(np.diff(np.unique(known)).min(), 1e-9 * np.abs(known).max())
        rows, how = _update_interval(np.diff(column), 0), "changes only"
        if rows is None and smooth_input:
            how = "is a straight line that bends"
            rows = _update_interval(np.diff(column, 2), _ROUNDING_BEND * rounding)
            if rows is not None and np.mean(bends > _ROUNDING_BEND * rounding) * rows <= 0.5:
                rows = None  # it bends at no more than half of the supposed readings
        if rows is not None:
            raise ArgumentError(
                f"{channel_name(names, 'output', i)} {how} every {rows} rows, so the log is faster "
                f"than its sensor. Keep one row for each new reading, as in u[::{rows}] and "
                f"y[::{rows}] with dt={rows * dt:g}, and run the monitor at that period."
            )

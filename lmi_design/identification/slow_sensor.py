"""Notice a log that has more rows than its sensor has readings.

A logger repeats the last reading, or draws a line to the next. A model of such rows has false
resonances at the sensor's own rate.
"""

from collections.abc import Sequence

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError
from ..model.names import channel_name

_FEWEST, _ROWS = 30, 50_000  # changes from which a rhythm is told, and rows that are looked at
_IN_STEP = 0.95  # the share of the changes that keep to the rhythm
_NOISY = 0.2  # the share of them that turn back, which a smooth response does not do


def _rhythm(changes: Array, least: float) -> int | None:
    """Return the rows between the changes above ``least``, if that is steady and above one."""
    rows = np.flatnonzero(np.abs(changes) > least)
    if len(rows) < _FEWEST:
        return None
    spacings = np.diff(rows)
    usual = int(np.bincount(spacings).argmax())
    in_step = spacings % usual == 0
    if usual > 2 and np.mean(np.diff(np.sign(changes[rows])) != 0) > _NOISY:
        in_step |= np.abs(spacings - np.round(spacings / usual) * usual) <= 1  # such as every 4.7
        in_step &= spacings > 1
    return usual if usual > 1 and in_step.mean() >= _IN_STEP else None


def require_fresh_readings(u: Array, y: Array, dt: float, names: Sequence[str] | None) -> None:
    """Refuse an output that is held or interpolated between its readings."""
    u, y = u[:_ROWS], y[:_ROWS]
    # An input that is itself held gives a noise-free integrator the same straight lines.
    smooth_input = all(_rhythm(np.diff(x), 0) is None for x in u.T)
    for i, column in enumerate(y.T):
        known = column[~np.isnan(column)]
        bends = np.abs(np.diff(known, 2))
        rounding = max(np.diff(np.unique(known)).min(), 1e-9 * np.abs(known).max())
        rows, how = _rhythm(np.diff(column), 0), "changes only"
        if rows is None and smooth_input:
            rows, how = (
                _rhythm(np.diff(column, 2), 2.01 * rounding),
                "is a straight line that bends",
            )
            rows = rows if np.mean(bends > 2.01 * rounding) * (rows or 0) > 0.5 else None
        if rows is not None:
            raise ArgumentError(
                f"{channel_name(names, 'output', i)} {how} every {rows} rows, so the log is faster "
                f"than its sensor. Keep one row for each new reading, as in u[::{rows}] and "
                f"y[::{rows}] with dt={rows * dt:g}, and run the monitor at that period."
            )

"""Name what spoils a log: how it was stored, or what the loop did meanwhile."""

from collections.abc import Sequence

import numpy as np
import scipy.signal

from ..._numerics.values import Array
from ...errors import ArgumentError, warn
from ...files.logs.loading import Log
from ...model.checks import channel_name
from ..outliers import quanta, wild_samples

# --------------------------------------------------------------------------------------------------
# Notice a log that has fewer readings than rows.
#
# A logger repeats the last reading, or interpolates to the next. A model of such rows has false
# resonances at the sensor's own rate. A historian that compresses does the same, at uneven times.

_ROWS = 50_000  # only the beginning of a longer log is examined
_MIN_CHANGES = 30  # changes that are needed to find a regular interval between them
_MIN_REGULAR_SHARE = 0.95  # of the changes must come at multiples of that interval
_NOISY = 0.2  # if a larger share of the changes reverse direction, it is not a smooth response
_ROUNDING_BEND = 2.01  # rounding alone gives second differences of up to two quantisation steps
_MOST_STORED = 0.5  # of the rows; a historian that stores more has hardly compressed them
_CLEAR_BEND = 3  # the usual bend at a stored point is at least this many times that of rounding
_SLOPING = 0.3  # of the straight rows must slope, or they are a sensor at rest
_LINES = "is made of straight lines, which bend"
_PER_STEP = 2  # the most bends that one step of another signal explains
_BY_HAND = 0.05  # an input that changes in a smaller share of the rows is set by hand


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


def _compression(column: Array) -> tuple[str, int]:
    """Return how a column was filled in between stored points, and their number; or ("", 0)."""
    known = column[~np.isnan(column)]
    known = known[~wild_samples(known[:, None])]
    changes, bends = np.abs(np.diff(known)), np.abs(np.diff(known, 2))
    if len(levels := np.unique(known)) < _MIN_CHANGES:
        return "", 0
    step = max(np.diff(levels).min(), 1e-9 * np.abs(known).max(), quanta(known[:, None]).item())
    rounding = _ROUNDING_BEND * step

    def stored(values: Array) -> int:
        large = values[values > rounding]
        few = _MIN_CHANGES <= len(large) < _MOST_STORED * len(values)
        return len(large) if few and np.median(large) > _CLEAR_BEND * rounding else 0

    if stored(bends) and np.mean(changes[1:][bends <= rounding] > rounding / 4) > _SLOPING:
        return _LINES, stored(bends)
    if stored(changes) and np.mean(changes == 0) > 1 - _MOST_STORED:
        return "rests between jumps, which come", stored(changes)
    return "", 0


def require_uncompressed(log: Log) -> None:
    """Refuse an output of which a historian has stored only some points. Warn of such an input."""
    u, y = log.u[:_ROWS], log.y[:_ROWS]
    steps = np.count_nonzero(np.diff(u, axis=0).any(axis=1))
    advice = (
        "as after a historian's compression. A model of such rows is wrong. Turn compression and "
        "exception reporting off for the loop's inputs and outputs, and record again."
    )
    for i, (how, count) in enumerate(map(_compression, y.T)):
        # Steps by hand give a noise-free plant such lines or jumps too, but one for each step.
        if how and (steps > _BY_HAND * len(u) or count > _PER_STEP * steps):
            name = channel_name(log.output_names, "output", i)
            raise ArgumentError(f"{name} {how} once in {len(y) / count:.0f} rows, {advice}")
    # A controller draws straight lines too, while its sensor's reading stays the same.
    for i, (how, count) in enumerate(map(_compression, u.T)):
        if how == _LINES and np.count_nonzero(np.diff(y, axis=0).any(axis=1)) > _PER_STEP * count:
            name = channel_name(log.input_names, "input", i)
            warn(f"{name} {how} once in {len(u) / count:.0f} rows, perhaps {advice}")


# --------------------------------------------------------------------------------------------------
# Notice a loop that only cycles.

_OPPOSED = -0.25  # the autocorrelation of a cycle falls below this, half a period later
_DEPTH = 0.1  # and rises again by this much
_FEWEST_CYCLES = 12  # in the log; a few steps of the setpoint can look like fewer


def cycle_period(signals: Array) -> int:
    """Return the period in steps with which some column swings by itself, or 0."""
    for column in scipy.signal.detrend(signals[:_ROWS], axis=0).T:
        sums = scipy.signal.correlate(column, column)[len(column) - 1 :]
        correlation = sums[: len(sums) // (2 * _FEWEST_CYCLES)] / (sums[0] + 1e-290)
        troughs = scipy.signal.find_peaks(-correlation, height=-_OPPOSED, prominence=_DEPTH)[0]
        if len(troughs) and troughs[0] > 1:  # noise alone can alternate
            return 2 * int(troughs[0])
    return 0

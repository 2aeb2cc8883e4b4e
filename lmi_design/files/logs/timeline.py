"""Put signals on one grid of steps, from the times of their readings."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from .clock import Clock, is_reversed, read_clock, without_jumps
from .grid import PERIOD_TOLERANCE, Grid, find_grids, rounded_period
from .options import UNITS, Options
from .table import Column, Table

_WINDOWS_TICK = 1 / 64  # seconds; the tick of Windows' clock, and an unlikely period for a logger
_TICK_TOLERANCE = 0.02  # a period within this share of it is taken for that tick
_MOST_FILLED = 10**7  # numbers that gaps may add
_LATE_STRIDE = 1.5  # times the median; an equal stamp after so long a stride is not a repeat


class Times(NamedTuple):
    """The times of a column's ``rows`` in ``seconds``, which never decrease.

    ``turned`` is set if the rows were reversed. ``jumps`` describes the clock's jumps that were
    undone.
    """

    column: Column
    rows: Array
    seconds: Array
    turned: bool
    jumps: tuple[str, ...]

    @classmethod
    def of(cls, table: Table, column: Column, clock: Clock, rows: Array | None = None) -> "Times":
        """Turn the rows round if the newest is first, and undo the clock's jumps."""
        rows = np.arange(len(clock.seconds)) if rows is None else rows
        turned = is_reversed(clock.seconds[rows])
        rows = rows[::-1] if turned else rows
        seconds, jumps = without_jumps(clock, clock.seconds[rows])
        if len(falls := np.flatnonzero(np.diff(seconds) < 0)):
            i = falls[0]
            raise table.fault(
                column,
                rows[i + 1],
                f"the time does not rise, but falls by {seconds[i] - seconds[i + 1]:.4g} s. "
                "Correct the stamp, sort the rows, or split the log there.",
            )
        shown = tuple(f"{cause} at {column.place(rows[i])}" for i, cause in jumps)
        return cls(column, rows, seconds, turned, shown)

    def only(self, kept: Array) -> "Times":
        """Return some of the rows."""
        return self._replace(rows=self.rows[kept], seconds=self.seconds[kept])


class Signal(NamedTuple):
    """The ``values`` that were read at those ``times``.

    Where a value is ``stated``, NaN is a bad reading. Otherwise it may only mean "unchanged".
    """

    times: Times
    values: Array
    stated: Array


def without_repeats(times: Times, outputs: Array) -> Array:
    """Mark the rows to keep. If a measurement was written twice, only the later row is kept.

    A repeat at the very start alone is kept whole: a step test often begins that way, and only its
    first row shows the input before the step.
    """
    same = (np.diff(times.seconds) == 0) & (np.diff(outputs, axis=0) == 0).all(axis=1)
    strides = np.diff(times.seconds)
    if not same[1:].any() or np.mean(strides == 0) > PERIOD_TOLERANCE + 1 / len(strides):
        return np.ones(len(outputs), bool)
    caught_up = np.append(np.inf, strides[:-1]) > _LATE_STRIDE * np.median(strides)
    return np.append(~same | caught_up, True)


def steady_grid(table: Table, times: Times, dt: float | None) -> Grid | None:
    """Return the grid of a regular log, or None. Where there are two, ``dt`` must choose."""
    grids = find_grids(times.seconds)
    if len(grids) > 1 and dt is None:
        if math.isclose(grids[0].period, _WINDOWS_TICK, rel_tol=_TICK_TOLERANCE):
            return grids[1]
        lossy, coarse = (rounded_period(x, times.seconds) for x in grids)
        if f"{lossy:g}" == f"{coarse:g}":  # rounded, they could not be told apart
            lossy, coarse = (float(f"{x.period:.8g}") for x in grids)
        raise FileError(
            f"{table.source}: the period can be read in two ways. It is {lossy:.9g} s if "
            f"{len(grids[0].gaps):,} rows were lost at even intervals, or {coarse:.9g} s if the "
            "clock is coarse. Pass the one that is meant as `dt=`."
        )
    return min(grids, key=lambda x: abs(x.period - (dt or 0)), default=None)


def has_period(grid: Grid | None, dt: float) -> bool:
    """Return whether a grid has about that period."""
    return grid is not None and abs(grid.period / dt - 1) <= PERIOD_TOLERANCE


def wrong_period(table: Table, period: float, dt: float) -> FileError:
    """Return the error for a log at another period than the model's."""
    units = [k for k, x in UNITS.items() if abs(period * x / dt - 1) <= PERIOD_TOLERANCE]
    advice = "Sample the model at the period of the log."
    if units:
        advice += f' Or if the times are in {units[0]}, pass `time_unit="{units[0]}"`.'
    return FileError(
        f"{table.source} has a row every {period:.4g} s, but the model's period is {dt:g} s. "
        f"{advice}"
    )


def irregular(table: Table, times: Times) -> FileError:
    """Return the error for a log that has no period."""
    strides = np.diff(times.seconds)
    if not strides.any():
        return FileError(f"{table.source}: the time does not rise. Check the column of times.")
    low, middle, high = np.quantile(strides, [0.1, 0.5, 0.9])
    return FileError(
        f"{table.source} has no steady period: most rows are {low:.3g} to {high:.3g} s apart, with "
        f"a median of {middle:.3g} s. To resample it, pass the loop's period as `dt=`. Inputs "
        "are then held, and a step without a measurement is a gap."
    )


def check_length(table: Table, times: Times, steps: float, width: int) -> None:
    """Refuse the huge gap that a wrong stamp would open, before its memory is allocated."""
    if not (steps - len(times.rows)) * width <= _MOST_FILLED:
        row = times.rows[np.diff(times.seconds).argmax() + 1]
        raise table.fault(
            times.column,
            row,
            f"the gaps, of which the longest ends here, would take {steps:.3g} steps. That is "
            "above the size limit. Correct the stamp, or split the log there.",
        )


def spread(grid: Grid, values: Array) -> Array:
    """Return the values with a gap for each lost row."""
    if grid.places[-1] == len(values) - 1:
        return values
    filled = np.full(int(grid.places[-1]) + 1, math.nan)
    filled[grid.places.astype(int)] = values
    return filled


def held(signal: Signal, instants: Array, period: float) -> Array:
    """Return the input that is in force in the middle of each step."""
    known = ~np.isnan(signal.values) | signal.stated
    latest = np.searchsorted(signal.times.seconds[known], instants + period / 2, "left")
    return np.append(math.nan, signal.values[known])[latest]


def nearest(signal: Signal, instants: Array, period: float) -> Array:
    """Give each step the nearest measurement within half a period. None is used twice."""
    known = ~np.isnan(signal.values)
    seconds, values = signal.times.seconds[known], signal.values[known]
    steps = np.searchsorted((instants[:-1] + instants[1:]) / 2, seconds, "left")
    distances = np.abs(seconds - instants[steps])
    order = np.lexsort((-np.arange(len(steps)), distances, steps))
    best = order[np.diff(steps[order], prepend=-1) > 0]
    best = best[distances[best] <= period / 2 * (1 + 1e-9)]
    found = np.full(len(instants), math.nan)
    found[steps[best]] = values[best]
    return found


# --------------------------------------------------------------------------------------------------
# Assign the rows of the chosen columns to steps, by their times.

_GAP_ALLOWANCE = 100  # a warning is given if the lost rows outnumber the others by more than this


def timed_signals(
    table: Table,
    columns: list[Column],
    values: list[Array],
    bad: list[Array],
    time: list[Column],
    options: Options,
) -> list[Signal]:
    """Give each column the times of its own clock or of ``time``. ``bad`` marks its bad rows."""
    # Columns that share their clock and their rows get the very same Times, which is read once.
    clocks: dict[int, Clock] = {}
    shared: dict[tuple[int, int], Times] = {}
    signals = []
    for column, numbers, marked in zip(columns, values, bad, strict=True):
        parts = list(column.clock) or time
        if not parts:
            raise FileError(f"{table.source}: {column.name!r:.40} has no times. Save them with it.")
        key = id(parts[0].cells)
        if key not in clocks:
            clocks[key] = read_clock(table, parts, options)
        if (key, id(column.rows)) not in shared:
            shared[key, id(column.rows)] = _times(table, parts[0], clocks[key], column.rows)
        times = shared[key, id(column.rows)]
        own = times.rows if column.rows is None else np.searchsorted(column.rows, times.rows)
        signals.append(Signal(times, numbers[own], marked[own] | (column.rows is not None)))
    _mention_order(table, list(shared.values()))
    first, last = (np.array([x.times.seconds[i] for x in signals]) for i in (0, -1))
    if len(clocks) > 1 and (distance := first.max() - last.min()) > 0:
        early, late = (columns[int(i)].name for i in (last.argmin(), first.argmax()))
        raise FileError(
            f"{table.source}: the times of {early!r:.40} end {distance:.4g} s before those of "
            f"{late!r:.40} begin. Give both the same zone, unit and form of date."
        )
    return signals


def _times(table: Table, column: Column, clock: Clock, rows: Array | None) -> Times:
    """Return the times of some rows. They follow the whole file's, unless it is sorted by tag."""
    if rows is not None:
        try:
            whole = Times.of(table, column, clock)
            return whole.only(np.isin(whole.rows, rows))
        except FileError:
            pass
    return Times.of(table, column, clock, rows)


def _mention_order(table: Table, found: list[Times]) -> None:
    if len({len(x.jumps) for x in found}) > 1:
        jump = next(x.jumps[0] for x in found if x.jumps)
        raise FileError(
            f"{table.source}: the clock jumps for some tags ({jump}), and it is not clear where it "
            "does for the others. Sort the rows by time, or export them with dates in UTC."
        )
    if any(x.turned for x in found):
        table.notes.append("turned the rows round, since the newest came first")
    table.notes += [f"allowed for {x}" for x in found[0].jumps[:5]]


def placed(
    table: Table, signals: list[Signal], inputs: int, dt: float | None
) -> tuple[list[Array], float | None]:
    """Return each signal with a value for each step, and the period. The inputs come first."""
    first_output = signals[inputs]  # the first measurement sets the steps
    if len(first_output.values) < 2 and all(x.times is first_output.times for x in signals):
        return [x.values for x in signals], dt
    kept, grid, thinned = _steps(table, signals[inputs:], dt)
    times = first_output.times.only(kept)
    if grid is None:
        return _resampled(table, signals, inputs, times, dt), dt
    check_length(table, times, grid.places[-1], len(signals))
    _mention_gaps(table, times, grid)
    instants = np.interp(np.arange(grid.places[-1] + 1), grid.places, times.seconds)

    def on_grid(signal: Signal, is_input: bool) -> Array:
        if signal.times is first_output.times and not (thinned and is_input):
            return spread(grid, signal.values[kept])
        if np.array_equal(signal.times.seconds, times.seconds):
            return spread(grid, signal.values)
        return (held if is_input else nearest)(signal, instants, grid.period)

    columns = [on_grid(x, i < inputs) for i, x in enumerate(signals)]
    return columns, dt or rounded_period(grid, times.seconds)


def _steps(
    table: Table, outputs: list[Signal], dt: float | None
) -> tuple[Array, Grid | None, bool]:
    """Mark the first output's rows that are steps, and return their grid, if they are regular.

    The last result says whether the rows were thinned to those that hold a measurement.
    """
    first_output = outputs[0]
    values = np.column_stack([x.values for x in outputs if x.times is first_output.times])
    kept = without_repeats(first_output.times, values)
    grid = steady_grid(table, first_output.times.only(kept), dt)
    if grid is None or dt is None or has_period(grid, dt):
        if not kept.all():
            table.notes.append(f"left out {np.sum(~kept)} row(s) that the next one repeats")
        return kept, grid, False
    measured = kept & ~np.isnan(first_output.values)
    slower = steady_grid(table, first_output.times.only(measured), dt)
    if not has_period(slower, dt):
        raise wrong_period(table, grid.period, dt)
    table.notes.append("kept only the rows that hold a measurement")
    return measured, slower, True


def lost_rows(times: Times, grid: Grid) -> str:
    """Say how many rows were lost, and where."""
    count, first = int(grid.places[-1]) + 1 - len(grid.places), times.rows[grid.gaps[0]]
    return f"{count:,} lost row(s), the first before {times.column.place(first)}"


def _mention_gaps(table: Table, times: Times, grid: Grid) -> None:
    if len(grid.gaps):
        note = f"left gaps for {lost_rows(times, grid)}"
        if grid.places[-1] > 2 * len(grid.places) + _GAP_ALLOWANCE:
            table.warn(note)
        else:
            table.notes.append(note)


def _resampled(
    table: Table, signals: list[Signal], inputs: int, times: Times, dt: float | None
) -> list[Array]:
    if dt is None or not np.ptp(times.seconds):
        raise irregular(table, times)
    start = times.seconds[0]
    steps = (times.seconds[-1] - start) / dt
    check_length(table, times, steps, len(signals))
    instants = start + dt * np.arange(math.floor(steps + 0.5) + 1)
    table.notes.append(f"resampled irregular rows to {dt:g} s, with the inputs held")
    return [(held if i < inputs else nearest)(x, instants, dt) for i, x in enumerate(signals)]

"""Assign the rows of the chosen columns to steps, by their times."""

import math

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from . import timeline
from .clock import Clock, read_clock
from .grid import Grid, rounded_period
from .options import Options
from .table import Column, Table
from .timeline import Signal, Times

_GAP_ALLOWANCE = 100  # a warning is given if the lost rows outnumber the others by more than this


def timed_signals(
    table: Table, columns: list[Column], values: list[Array], time: list[Column], options: Options
) -> list[Signal]:
    """Give each column the times of the ``time`` columns, or else those of its own clock."""
    # Columns that share their clock and their rows get the very same Times, which is read once.
    clocks: dict[int, Clock] = {}
    shared: dict[tuple[int, int], Times] = {}
    signals = []
    for column, numbers in zip(columns, values, strict=True):
        parts = time or ([column.clock] if column.clock else [])
        if not parts:
            raise FileError(f"{table.source}: {column.name!r:.40} has no times. Save them with it.")
        key = id(parts[0].cells)
        if key not in clocks:
            clocks[key] = read_clock(table, parts, options)
        if (key, id(column.rows)) not in shared:
            shared[key, id(column.rows)] = _times(table, parts[0], clocks[key], column.rows)
        times = shared[key, id(column.rows)]
        own = times.rows if column.rows is None else np.searchsorted(column.rows, times.rows)
        signals.append(Signal(times, numbers[own], tag=column.rows is not None))
    _mention_order(table, list(shared.values()))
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
    timeline.check_length(table, times, grid.places[-1], len(signals))
    _mention_gaps(table, times, grid)
    instants = np.interp(np.arange(grid.places[-1] + 1), grid.places, times.seconds)

    def on_grid(signal: Signal, is_input: bool) -> Array:
        if signal.times is first_output.times and not (thinned and is_input):
            return timeline.spread(grid, signal.values[kept])
        if np.array_equal(signal.times.seconds, times.seconds):
            return timeline.spread(grid, signal.values)
        return (timeline.held if is_input else timeline.nearest)(signal, instants, grid.period)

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
    kept = timeline.without_repeats(first_output.times, values)
    grid = timeline.steady_grid(table, first_output.times.only(kept), dt)
    if grid is None or dt is None or timeline.has_period(grid, dt):
        if not kept.all():
            table.notes.append(f"left out {np.sum(~kept)} row(s) that the next one repeats")
        return kept, grid, False
    measured = kept & ~np.isnan(first_output.values)
    slower = timeline.steady_grid(table, first_output.times.only(measured), dt)
    if not timeline.has_period(slower, dt):
        raise timeline.wrong_period(table, grid.period, dt)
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
        raise timeline.irregular(table, times)
    start = times.seconds[0]
    steps = (times.seconds[-1] - start) / dt
    timeline.check_length(table, times, steps, len(signals))
    instants = start + dt * np.arange(math.floor(steps + 0.5) + 1)
    table.notes.append(f"resampled irregular rows to {dt:g} s, with the inputs held")
    return [
        (timeline.held if i < inputs else timeline.nearest)(x, instants, dt)
        for i, x in enumerate(signals)
    ]

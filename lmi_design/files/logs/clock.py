"""Read a column of times as seconds, and put them in order.

A *stride* is the difference between the times of two consecutive rows.
"""

import calendar
import datetime
import re
from typing import NamedTuple

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from . import dates
from .dates import DAY_FIRST, MONTH_FIRST, YEAR_FIRST
from .grid import PERIOD_TOLERANCE, is_round
from .options import UNITS, Options, labelled_unit, seconds_in
from .table import Cells, Column, Table, read_numbers

_HOUR, _DAY = 3600.0, 86400.0
_RECENT = (6e8, 4e9)  # seconds since 1970: from 1989 to 2096
_SERIAL_DAYS = ((3e4, 8e4), (7.2e5, 7.7e5))  # the same in days, as spreadsheets and MATLAB count
_LONGEST_PERIOD = 900  # seconds; on a slower log, a skipped hour may be lost rows
_CHANGE_HOURS = (0, 1, 2, 3, 4, 24)  # the hours of the day at which summer time begins or ends
_SPRING_MONTHS = (3, 4, 9, 10)  # the months in which it begins, in either hemisphere
_DIGITS_OF_DATE = r"((?:19|20)?\d\d)([0-3]\d)(\d\d)((?<=\d{8})[0-2]\d)?"  # with an hour, or without
_MAX_TIME = 1e30  # a larger number counts as a missing time
_MAX_SECONDS = 1e14  # a larger number is not read as seconds
# Times may be in days if their stride is below the first of these, or is below the second and
# is not a round number.
_TINY_STRIDE, _SMALL_STRIDE = 5e-4, 0.05


class Clock(NamedTuple):
    """The time of each row in ``seconds``. ``assumed`` is set if nothing stated the unit.

    ``local`` times can jump at a change to summer time, and ``undated`` ones at midnight.
    """

    seconds: Array
    assumed: bool = False
    local: bool = False
    undated: bool = False


def usual_stride(seconds: Array) -> float:
    """Return the median difference between consecutive times, ignoring repeated ones."""
    strides = np.abs(np.diff(seconds))
    return float(np.median(strides[strides > 0])) if strides.any() else 0.0


def is_stamp(column: Column) -> bool:
    """Return whether a column holds dates or clock times. Under "Date", 240203 is one too."""
    if column.kind != "number" or not re.fullmatch("date|datum|day|tag", column.name.lower()):
        return column.kind == "stamp"
    return all(re.fullmatch(_DIGITS_OF_DATE, str(x).strip()) for x in column.cells()[:3])


def read_clock(table: Table, columns: list[Column], options: Options) -> Clock:
    """Add up the parts of a time, such as a date, a clock time and milliseconds."""
    stamps = [x for x in columns if is_stamp(x)]
    parts = [_from_stamps(table, stamps, options)] if stamps else []
    parts += [_from_numbers(table, x, options) for x in columns if x not in stamps]
    if len(parts) == 1:
        return parts[0]
    if any(x.assumed for x in parts):
        raise FileError(f"{table.source}: a part of the time has no unit. Pass `time_unit=`.")
    return parts[0]._replace(seconds=np.sum([x.seconds for x in parts], axis=0))


def _from_numbers(table: Table, column: Column, options: Options) -> Clock:
    values, cell_unit = read_numbers(table, [column], options.decimal)[0]
    if len(missing := np.flatnonzero(~(np.abs(values) < _MAX_TIME))):
        raise table.fault(column, missing[0], "the time is missing. Fill it in, or remove the row.")
    if cell_unit and not seconds_in(cell_unit):
        raise table.fault(column, 0, f"{cell_unit!r:.20} is not a time unit. Check the column.")
    unit = seconds_in(cell_unit) or options.time_unit or column.unit or labelled_unit(column.labels)
    if unit is not None:
        return Clock(values * unit)
    first, stride = float(values.min()), usual_stride(values)
    units = ["s"] if first < _MAX_SECONDS else []
    units += [x for x in ("ms", "us", "ns") if _RECENT[0] < first * UNITS[x] < _RECENT[1]]
    may_be_days = stride < _TINY_STRIDE or (stride < _SMALL_STRIDE and not is_round(stride, 1e-3))
    if may_be_days and any(low < first < high for low, high in _SERIAL_DAYS):
        units.append("d")
    if len(units) == 1:
        return Clock(values * UNITS[units[0]], assumed=units == ["s"] and first < _RECENT[0])
    readings = {f'time_unit="{x}"': values * UNITS[x] for x in units or ("s", "ns")}
    return Clock(_by_period(table, column, readings, options))


def _by_period(table: Table, column: Column, readings: dict[str, Array], options: Options) -> Array:
    """Return the interpretation of the times whose period is ``dt``, or raise if none is."""
    periods = {name: usual_stride(x) for name, x in readings.items()}
    for name, period in periods.items():
        if options.dt and abs(period / options.dt - 1) <= PERIOD_TOLERANCE:
            return readings[name]
    shown = ", or ".join(f"a row every {x:.4g} s with `{name}`" for name, x in periods.items())
    raise FileError(
        f"{table.source}: the times in {column.name or 'the column'!r:.40} can be read in two "
        f"ways: {shown}. Pass the one that is meant."
    )


def _from_stamps(table: Table, columns: list[Column], options: Options) -> Clock:
    packed = columns[0].packed if len(columns) == 1 and columns[0].kind == "stamp" else None
    cells = packed() if packed else _joined(columns)

    def fault(row: int, text: str) -> Exception:
        advice = "Correct it, or write the times as in 2024-02-03 08:00:01."
        return table.fault(columns[0], row, f"{_shown(cells, row)} {text}. {advice}")

    readings, dated, zoned = dates.read_stamps(cells, fault)
    if dates.IN_SECONDS in readings and len(readings) > 1:
        minutes, seconds = readings.values()
        named = {'time_unit="min"': minutes, 'time_unit="s"': seconds}
        unit = options.time_unit or labelled_unit(columns[0].labels)
        chosen = {1.0: seconds, 60.0: minutes}.get(unit or 0)
        found = _by_period(table, columns[0], named, options) if chosen is None else chosen
    else:
        found = _by_calendar(table, columns[0], cells, readings, options.day_first)
    return Clock(found, local=not zoned, undated=not dated)


def _shown(cells: Cells, row: int) -> str:
    cell = cells[row]
    return f"{cell.decode() if isinstance(cell, bytes) else cell!r:.70}"


def _joined(columns: list[Column]) -> list[str]:
    """Return the texts of a date and a clock time, in that order, as one."""
    parts = sorted(map(_stamp_cells, columns), key=_is_clock)
    if len(parts) == 1:
        return parts[0]
    parts[0] = [x.strip().removesuffix(" 00:00:00") for x in parts[0]]  # as a spreadsheet adds
    return list(map(" ".join, zip(*parts, strict=True)))


def _stamp_cells(column: Column) -> list[str]:
    if column.kind == "stamp":
        return list(column.cells())
    return [re.sub(_DIGITS_OF_DATE, r"\1/\2/\3 \4", x).strip() for x in column.cells()]


def _is_clock(cells: list[str]) -> bool:
    return bool(re.match(r"\s*\d+:", cells[0]))


def _by_calendar(
    table: Table,
    column: Column,
    cells: Cells,
    readings: dict[str, Array],
    day_first: bool | None,
) -> Array:
    """Settle the order of day and month, if it matters to the time between the rows."""
    for order in {True: [DAY_FIRST], False: [MONTH_FIRST, YEAR_FIRST], None: []}[day_first]:
        readings = {k: x for k, x in readings.items() if k.startswith(order)} or readings
    first, *others = readings.values()
    if others:  # the weekday depends on the order, and may show a gap to be a change of the clocks
        first, *others = sorted(readings.values(), key=_changes, reverse=True)
    differing = [np.abs(np.diff(x - first)) > 1 for x in others]
    if not np.any(differing):
        return first
    row = int(np.any(differing, axis=0).argmax()) + 1
    strides = {name: np.diff(np.unique(x)) for name, x in readings.items()}
    unbroken = [
        name for name, x in strides.items() if len(x) and x.max() <= max(_DAY / 2, 2 * np.median(x))
    ]
    # One order may be continuous at midnight, while the others jump by months.
    if unbroken and all(np.ptp(readings[x] - readings[unbroken[0]]) <= 1 for x in unbroken):
        return max((readings[x] for x in unbroken), key=_changes)
    advice = "Write the dates as in 2024-02-03"
    if day_first is None and any(x.startswith(DAY_FIRST) for x in readings):
        advice = "Pass `day_first=True` or `day_first=False`"
    shown = ", or ".join(
        f"{_date(x[row]):{'%d %B' if x[row] < 0 else '%d %B %Y'}} with the {k}"
        for k, x in readings.items()
    )
    raise table.fault(
        column,
        row,
        f"{_shown(cells, row)} can be read in two ways: {shown}. {advice}.",
    )


def _changes(seconds: Array) -> int:
    return len(without_jumps(Clock(seconds, local=True), np.sort(seconds))[1])


def _date(seconds: float) -> datetime.datetime:
    return datetime.datetime(1970, 1, 1) + datetime.timedelta(
        seconds=max(-6e10, min(seconds, 2e11))
    )


def is_reversed(seconds: Array) -> bool:
    """Return whether the newest row comes first."""
    strides = np.diff(seconds)
    return bool((strides < 0).sum() > 2 * (strides > 0).sum())


def without_jumps(clock: Clock, seconds: Array) -> tuple[Array, list[tuple[int, str]]]:
    """Undo jumps at midnight and summer time. Return the times, and each jump's row and cause."""
    strides, usual = np.diff(seconds), usual_stride(seconds)
    shifts, causes = np.zeros(len(seconds)), []
    slack = 2 * usual
    for i in np.flatnonzero((strides < 0) | (strides >= _HOUR)).tolist():
        before, stride = seconds[i], strides[i]
        hour = round(before % _DAY / _HOUR)
        on_the_hour = abs(before % _DAY - hour * _HOUR) <= slack
        change = clock.local and on_the_hour and hour in _CHANGE_HOURS and usual <= _LONGEST_PERIOD
        if change and 0 <= stride + _HOUR <= slack:
            shift, cause = _HOUR, "the end of summer time"
        elif change and 0 <= stride - _HOUR <= slack and _in_spring(clock, before):
            shift, cause = -_HOUR, "the start of summer time"
        elif clock.undated and on_the_hour and hour == 13 and 0 <= stride + _DAY / 2 <= slack:
            shift, cause = _DAY / 2, "a clock of twelve hours"
        elif clock.undated and -_DAY < stride < -_DAY / 2 - slack:
            shift, cause = _DAY, "midnight"
        else:
            continue
        shifts[i + 1] = shift
        causes.append((i + 1, cause))
    return seconds + shifts.cumsum(), causes


def _in_spring(clock: Clock, seconds: float) -> bool:
    return (
        not clock.undated
        and _date(seconds).month in _SPRING_MONTHS
        and (seconds < 0 or _date(seconds + _HOUR).weekday() == calendar.SUNDAY)
    )

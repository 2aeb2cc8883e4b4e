"""Find a table's times, and say what they show when the caller has not named them."""

import re
from collections.abc import Collection

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from . import timeline
from .clock import read_clock
from .grid import rounded_period
from .lookup import find_columns
from .options import Options
from .placing import lost_rows
from .table import Column, Table
from .timeline import Times
from .units import names_time, seconds_in


def _stamp_form(table: Table, index: int) -> str | None:
    """Return "date" or "clock" for a column that holds only that half of a time."""
    if index not in range(len(table.columns)) or table.columns[index].kind != "stamp":
        return None
    cells = [str(x).strip().removesuffix(" 00:00:00") for x in table.columns[index].cells()[:3]]
    if not any(":" in x for x in cells):
        return "date"
    return "clock" if cells[0].partition(":")[0].isdigit() else None


def _with_other_parts(table: Table, index: int) -> list[int]:
    """Add the date beside a clock time or the reverse, and the milliseconds that may follow."""
    found, count = [index], len(table.columns)
    if table.columns[index].kind != "stamp":
        return found
    for other in (index - 1, index + 1):
        if other not in range(count) or table.columns[other].kind != "stamp":
            continue
        if {_stamp_form(table, index), _stamp_form(table, other)} == {"date", "clock"}:
            found = sorted([index, other])
            break
    after = found[-1] + 1
    if after < count and _holds_milliseconds(table.columns[after]):
        return [*found, after]
    return found


def _holds_milliseconds(column: Column) -> bool:
    return seconds_in(column.name) == 1e-3 and all(
        re.fullmatch(r" *[0-9]{1,3} *", str(x)) for x in column.cells()
    )


def named_time(table: Table, options: Options) -> list[int]:
    """Return the columns that ``time=`` means."""
    found = [i for x in options.time for i in find_columns(table, x)]
    return _with_other_parts(table, found[0]) if len(found) == 1 else found


def likely_time(table: Table, used: Collection[int] = ()) -> list[int]:
    """Return the first column of stamps, or else the first with a name such as "time"."""
    free = [(i, x) for i, x in enumerate(table.columns) if i not in used]
    if stamps := [i for i, x in free if x.kind == "stamp"]:
        named = (i for i in stamps if names_time(table.columns[i].name))
        return _with_other_parts(table, next(named, stamps[0]))
    candidates = (i for i, x in free if names_time(x.name.rpartition(".")[2]) or x.unit)
    return [i for i in candidates if table.columns[i].kind in ("number", "quantity")][:1]


def unnamed_time(
    table: Table, used: Collection[int], options: Options
) -> tuple[Array | None, float | None]:
    """Look at times that the caller left out, and warn of lost or reversed rows.

    Return the order of the rows if they are to be turned round, and the period if it is certain.
    """
    found = likely_time(table, used)
    is_time = bool(found)
    if not is_time and 0 not in used and not table.columns[0].name:
        found = [0]
    if not found:
        return None, None
    columns, title = [table.columns[i] for i in found], table.title(found[0])
    advice = f"Pass `time={columns[0].name or found[0]!r}`"
    scratch = Table(table.source, table.columns, european=table.european)
    try:
        clock = read_clock(scratch, columns, options)
    except FileError:
        table.notes.append(f"could not read {title!r:.40} as times")
        return None, None
    try:
        times = Times.of(scratch, columns[0], clock)
        grid = timeline.steady_grid(scratch, times, options.dt)
    except FileError as error:
        if is_time:
            table.warn(
                f"the rows were taken as they stand, but {title!r:.40} shows a fault. {error}"
            )
        return None, None
    # A countdown or a cooling temperature falls too. So falling values count as times only if they
    # are dates, or are evenly spaced in a column with no name or a name such as "time".
    if times.turned and (clock.undated or columns[0].kind != "stamp"):
        name = columns[0].name.rpartition(".")[2]
        is_time = is_time and grid is not None and (not name or names_time(name))
    if times.turned and is_time:
        table.warn(f"turned the rows round, since {title!r:.40} shows that the newest came first")
    elif times.turned and grid is not None:
        table.warn(f"{title} falls steadily. If it is the time, the newest row is first. {advice}")
    if grid is None and is_time and np.ptp(times.seconds) > 0:
        table.warn(f"{title!r:.40} shows that the rows are not evenly spaced. {advice}, and `dt=`")
    elif grid is not None and len(grid.gaps):
        table.warn(f"{title!r:.40} shows {lost_rows(times, grid)}. {advice} to leave gaps for them")
    period = None
    if grid is not None and is_time and not clock.assumed:
        period = rounded_period(grid, times.seconds)
    return times.rows if times.turned and is_time else None, period

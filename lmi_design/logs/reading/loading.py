"""Read a log of inputs and outputs from a file, as PLCs, instruments and spreadsheets save it."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

import numpy as np

from ...errors import FileError, PlantError, warn
from ...files.access import FileName, as_path
from ...model import checks
from ...model.names import checked_names
from ..log import Log
from .grid import PERIOD_TOLERANCE
from .numbers import read_numbers
from .options import Options
from .placing import placed, timed_signals
from .selection import Selection, select
from .table import Table
from .tags import bad_rows
from .time_columns import unnamed_time
from .timeline import wrong_period

Column = str | int
Decimal = Literal[".", ","]


def load_log(
    path: FileName,
    *,
    u: Column | Iterable[Column] | None = None,
    y: Column | Iterable[Column] | None = None,
    time: Column | Iterable[Column] | None = None,
    dt: float | None = None,
    decimal: Decimal | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read the inputs and outputs of a log from text, an Excel workbook, a .mat or an .npz file.

    The separator, the encoding, the header and the form of the dates are found from the file. An
    empty cell, or a word such as NaN or Bad, is a gap. Anything that could be read in two ways
    raises an error that shows both. See docs/files.md for the formats.

    Parameters
    ----------
    path
        The file. A workbook needs the extra ``excel``, and MATLAB's objects the extra ``matlab``.
    u, y
        The inputs and the outputs: columns by name or by number from 0, tags, or variables. An
        ``iddata`` needs neither.
    time
        The column of the times, or the columns of their parts, such as a date and a clock time.
        Lost rows then become gaps. Without it the times are only checked, with a warning of faults.
    dt
        The period in seconds. A regular log must agree with it, and an irregular log is resampled
        to it.
    decimal
        The decimal mark. It is needed only where the numbers could be read both ways.
    time_unit
        The unit of times that are plain numbers: ``"ns"``, ``"us"``, ``"ms"``, ``"s"``, ``"min"``,
        ``"h"`` or ``"d"``. By default it is the unit in the header, or else seconds.
    day_first
        Whether 2/3/2024 is in March. It is needed only where the whole column leaves that open.
    header
        The line that holds the names, counted from 1. Give it if the header is not found.
    sheet
        The sheet of a workbook, or the ``iddata`` of a .mat file, if several have the columns.

    Returns
    -------
    Log
        The pair of arrays (u, y), with one row per step and NaN for gaps. It also has ``dt``,
        ``input_names`` and ``output_names``, each None if the file does not show it, and ``notes``
        on what was skipped or changed.

    Examples
    --------
    >>> import pathlib
    >>> import lmi_design as ld
    >>> rows = ["Tank 3", "time;pump;level", "08:00:00;3,1;12,5", "08:00:02;3,2;Bad"]
    >>> _ = pathlib.Path("log.csv").write_text("\\n".join(rows))
    >>> u, y = log = ld.load_log("log.csv", u="pump", y="level", time="time")
    >>> u.tolist(), y.tolist(), log.dt
    ([[3.1], [3.2]], [[12.5], [nan]], 2.0)
    """
    options = Options.of(time, dt, decimal, time_unit, day_first, header, sheet)
    inputs, outputs = (
        None if x is None else checks.listed(name, x, checks.MAX_STATES)
        for name, x in (("u", u), ("y", y))
    )
    selection = select(as_path(path), inputs, outputs, options)
    log = selected_log(selection, options)
    for message in selection.table.warnings:
        warn(f"{selection.table.source}: {message.rstrip('.')}.")
    return log


def selected_log(selection: Selection, options: Options) -> Log:
    """Read the chosen columns, and place them in time."""
    table, m = selection.table, len(selection.inputs)
    used = selection.inputs + selection.outputs
    columns = [table.columns[i] for i in used]
    values = [x.values for x in read_numbers(table, columns, options.decimal)]
    for i, numbers in zip(used, values, strict=True):
        if np.isnan(numbers).all():
            table.warn(
                f"{table.title(i)!r:.40} holds no number. If it has formulas, save the file "
                "with their values"
            )
    others = [
        i for i, x in enumerate(table.columns) if i not in used and x.lines and x.rows is None
    ]
    if bad := bad_rows(table, others):
        table.warn(
            f"a column of qualities marks {len(bad):,} row(s) as bad, from "
            f"{columns[0].place(bad[0])} on. Their values were kept, so empty the bad cells"
        )
    if selection.time or any(x.clock for x in columns):
        signals = timed_signals(table, columns, values, selection.time, options)
        values, dt = placed(table, signals, m, options.dt)
    else:
        if len({len(x) for x in values}) > 1:
            raise FileError(f"{table.source}: the signals differ in length. Save their times too.")
        order, period = unnamed_time(table, used, options)
        values = values if order is None else [x[order] for x in values]
        dt = _agreed_period(table, options.dt, period)
    names = [_names(table, x) for x in (selection.inputs, selection.outputs)]
    u, y = (
        np.column_stack(x) if x else np.zeros((len(values[0]), 0)) for x in (values[:m], values[m:])
    )
    return Log(u, y, dt, names[0], names[1], tuple(table.notes))


def _agreed_period(table: Table, given: float | None, noticed: float | None) -> float | None:
    """Return the period: the given one, or else the one that the file states or its times show.

    A conflict with a stated period is an error. A conflict with times that the caller did not name
    is a warning.
    """
    period = table.dt or noticed
    if given and period and abs(period / given - 1) > PERIOD_TOLERANCE:
        if table.dt:
            raise wrong_period(table, period, given)
        table.warn(
            f"its times show a row every {period:g} s, but the period is taken as {given:g} s"
        )
    return given or period


def _names(table: Table, columns: list[int]) -> tuple[str, ...] | None:
    with suppress(PlantError):
        return checked_names("names", [table.columns[i].name for i in columns], len(columns))
    return None

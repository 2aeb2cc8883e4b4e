"""Read a log of inputs and outputs from a file, as PLCs, instruments and spreadsheets save it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._display import rows_text, spans
from ..._numerics.values import Array
from ...errors import ArgumentError, FileError, PlantError, warn
from ...model import checks
from ...model.checks import checked_names
from ..access import FileName, as_path, within_memory
from ..formats.variables import check_unpacked
from .companions import quality_subjects
from .grid import PERIOD_TOLERANCE
from .mode import in_automatic, rows_left_out
from .options import Options
from .quality import bad_rows
from .selection import (
    Selection,
    accompanied,
    likely_time,
    named_time,
    open_tables,
    require_rows_of_steps,
    select,
    unnamed_time,
)
from .table import Table, read_numbers
from .tags import by_tags
from .timeline import placed, timed_signals, wrong_period

Column = str | int
Decimal = Literal[".", ","]


class Log(tuple[Array, Array]):
    """A log is the pair of arrays (u, y), with its period and names where they are known.

    Attributes
    ----------
    dt
        The sample period in seconds, or None if it is not known.
    input_names
        The names of the columns of u, or None if the file has none.
    output_names
        The names of the columns of y, or None if the file has none.
    notes
        What was skipped or changed while the file was read.
    skip
        The first and the last row of each stretch that was not in automatic, for a ``skip=``.
    """

    dt: float | None
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    notes: tuple[str, ...]
    skip: tuple[tuple[int, int], ...] = ()

    def __new__(
        cls,
        u: Array,
        y: Array,
        dt: float | None = None,
        input_names: tuple[str, ...] | None = None,
        output_names: tuple[str, ...] | None = None,
        notes: tuple[str, ...] = (),
    ) -> "Log":
        log = super().__new__(cls, (u, y))
        log.dt, log.input_names, log.output_names = dt, input_names, output_names
        log.notes = notes
        return log

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)

    @property
    def u(self) -> Array:
        """The inputs, with a row for each step."""
        return self[0]

    @property
    def y(self) -> Array:
        """The outputs, with a row for each step."""
        return self[1]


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
    mode: Column | None = None,
    automatic: str | float | Iterable[str | float] | None = None,
    good: str | float | Iterable[str | float] | None = None,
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
        A signal that has a column of times to itself is always placed by those.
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
    mode
        The column of the controller's mode. In rows that are not in automatic, y becomes NaN, and
        the log's ``skip`` lists them.
    automatic
        The values of that column that mean automatic. Words such as AUTO, CAS, MAN and SHUTDOWN
        are known, but numbers and other words need this.
    good
        The values of a column of qualities that mean good. Any other then makes a gap. Words and
        the codes of OPC are known, but codes such as 0 and 1 need this.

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
    options = Options.of(
        time, dt, decimal, time_unit, day_first, header, sheet, mode, automatic, good
    )
    inputs, outputs = (
        None if x is None else checks.listed(name, x, checks.MAX_STATES)
        for name, x in (("u", u), ("y", y))
    )
    if mode is not None:  # it is read as a last input, which holds until it changes
        if inputs is None:
            raise ArgumentError("With `mode=`, name the inputs too, as `u=`.")
        inputs = [*inputs, mode]
    with within_memory(path):
        selection = select(as_path(path), inputs, outputs, options)
        log = selected_log(selection, options)
    for message in dict.fromkeys(selection.table.warnings):
        warn(f"{selection.table.source}: {message.rstrip('.')}.")
    return log


def selected_log(selection: Selection, options: Options) -> Log:
    """Read the chosen columns, and place them in time."""
    table, m = selection.table, len(selection.inputs)
    used = selection.inputs + selection.outputs
    columns = [table.columns[i] for i in used]
    sizes = {(x.group, x.size) for x in columns}
    check_unpacked(table.source, "The log", 8 * sum(size for _, size in sizes))
    has_mode = options.mode is not None and m > 0
    signals = [x for i, x in enumerate(columns) if not has_mode or i != m - 1]
    values = [x.values for x in read_numbers(table, signals, options.decimal)]
    if has_mode:
        values.insert(m - 1, in_automatic(table, columns[m - 1], options.automatic))
    bad = [np.zeros(len(x), bool) for x in values]
    for k, (i, column) in enumerate(zip(used, columns, strict=True)):
        if (marked := bad_rows(table, column, options.good)) is not None and marked.any():
            bad[k], values[k] = marked, np.where(marked, np.nan, values[k])
            table.notes.append(f"left gaps for {marked.sum():,} bad value(s) of {table.title(i)}")
        if np.isnan(values[k]).all():
            advice = "Check `good=`" if bad[k].any() else "Check the column"
            table.warn(f"{table.title(i)!r:.40} holds no number that is good. {advice}")
    if options.good and not any(x.qualities for x in columns):
        table.warn('`good=` was not used, since no column is named like "Quality" or "PV Quality"')
    if any(x.clock and x.lines for x in columns):
        table.notes.append("placed each signal by its own column of times")
    if selection.time or any(x.clock for x in columns):
        timed = timed_signals(table, columns, values, bad, selection.time, options)
        values, dt = placed(table, timed, m, options.dt)
    else:
        if len({len(x) for x in values}) > 1:
            raise FileError(f"{table.source}: the signals differ in length. Save their times too.")
        order, period = unnamed_time(table, used, options)
        values = values if order is None else [x[order] for x in values]
        dt = _agreed_period(table, options.dt, period)
    left_out = np.zeros(len(values[0]), bool)
    if has_mode:
        m -= 1
        left_out = rows_left_out(values.pop(m))
        table.notes.append(f"left out {left_out.sum():,} row(s) that were not in automatic")
    names = [_names(table, x) for x in (selection.inputs[:m], selection.outputs)]
    u, y = (
        np.column_stack(x) if x else np.zeros((len(values[0]), 0)) for x in (values[:m], values[m:])
    )
    y[left_out] = np.nan
    log = Log(u, y, dt, names[0], names[1], tuple(table.notes))
    log.skip = tuple(spans(left_out))
    return log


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


# --------------------------------------------------------------------------------------------------
# What a log's file holds, before any column is chosen.

_MOST_COLUMNS = 200  # that are described


class Contents(NamedTuple):
    """A description of one table in a file.

    ``columns`` has a name and a description for each column, and ``time`` names the columns of the
    times. ``rows``, ``dt`` and ``gaps`` describe the log after its rows are assigned to steps.
    """

    source: str
    columns: list[tuple[str, str]]
    time: list[str]
    rows: int | None
    dt: float | None
    gaps: str | None
    notes: list[str]

    def __str__(self) -> str:
        width = max(16, *(len(name[:40]) + 2 for name, _ in self.columns))
        lines = [
            f"{i:>3} {name[:40]:<{width}}{text}" for i, (name, text) in enumerate(self.columns)
        ]
        rows: list[tuple[str, Any]] = [("time", " and ".join(self.time) or "no column found")]
        rows.append(("period", "not known" if self.dt is None else f"{self.dt:g} s"))
        if self.rows is not None:
            rows += [("steps", f"{self.rows:,}"), ("gaps", self.gaps or "none")]
        rows += [("" if i else "notes", x) for i, x in enumerate(self.notes)]
        lines += [f"    {name:<{width}}{text}" for name, text in rows]
        return "\n".join([f"Read from {self.source}", *lines])


def file_contents(path: Path, options: Options) -> list[Contents]:
    """Describe each table that can be read."""
    found, errors = [], []
    with within_memory(path):
        for read in open_tables(path, options).values():
            try:
                found.append(_contents(read(), options))
            except FileError as error:
                errors.append(error)
    if not found:
        raise errors[0] if errors else FileError(f"{path} has no sheets. Check the file.")
    found[-1].notes.extend(f"passed over: {x}" for x in errors)
    return found


def _contents(table: Table, options: Options) -> Contents:
    require_rows_of_steps(table, options)
    time = named_time(table, options) or likely_time(table)
    names, clock = [table.title(i) for i in time], [table.columns[i] for i in time]
    if (tagged := by_tags(table, time, ())) is not None:
        table, time = tagged, []
    columns, counts = [], {}
    for i, column in enumerate(table.columns[:_MOST_COLUMNS]):
        text, counts[i] = ("times", 0) if i in time else _described(table, i, options)
        role = "; an input" if i in table.inputs else "; an output" if i in table.outputs else ""
        columns.append((column.name, text + role))
    counts |= dict.fromkeys(quality_subjects(table, counts), 0)
    fullest = max(counts, key=counts.__getitem__)
    if table.columns[fullest].clock:
        names = ["each signal's own"]
    found = Contents(table.source, columns, names, None, table.dt, None, table.notes)
    if not counts[fullest]:
        return found
    try:
        selection = Selection(table, [], [fullest], clock)
        log = selected_log(
            selection if tagged else accompanied(table, [], [fullest], time), options
        )
    except FileError as error:
        return found._replace(notes=[*table.notes, str(error)])
    gaps = np.isnan(log.y[:, 0])
    where = f"{gaps.sum():,} in {table.title(fullest)}: {rows_text(gaps)}" if gaps.any() else None
    return found._replace(
        rows=len(gaps), dt=log.dt, gaps=where, notes=list(dict.fromkeys(log.notes))
    )


def _described(table: Table, index: int, options: Options) -> tuple[str, int]:
    """Return a column in words, and how many numbers it has."""
    column, scratch = table.columns[index], replace(table, notes=[])
    if column.kind == "stamp":
        return "times", 0
    try:
        values, unit = read_numbers(scratch, [column], options.decimal)[0]
    except FileError as error:
        cause = str(error).removeprefix(f"{table.source}, ")
        return "text" if column.kind == "text" else f"not readable at {cause}", 0
    table.notes += scratch.notes
    known = values[~np.isnan(values)]
    if not len(known):
        return "empty", 0
    text = f"{len(known):,} values from {known.min():.6g} to {known.max():.6g} {unit}".strip()
    if len(known) < len(values):
        text += f", and {len(values) - len(known):,} gap(s)"
    return text, len(known)

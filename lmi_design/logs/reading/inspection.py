"""What a log's file holds, before any column is chosen."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import FileError
from ..outliers import rows_text
from .loading import selected_log
from .numbers import read_numbers
from .options import Options
from .selection import Selection, open_tables, require_rows_of_steps
from .table import Table
from .tags import by_tags
from .time_columns import likely_time, named_time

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
    fullest = max(counts, key=counts.__getitem__)
    if table.columns[fullest].clock:
        names = ["each signal's own"]
    found = Contents(table.source, columns, names, None, table.dt, None, table.notes)
    if not counts[fullest]:
        return found
    try:
        log = selected_log(Selection(table, [], [fullest], clock), options)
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

"""Choose a file's table, and the columns in it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import ArgumentError, FileError
from .formats.choice import file_tables
from .layout import NoDataError
from .lookup import NoColumnError, find_columns
from .numbers import read_numbers
from .options import Options
from .table import Column, Table, Tables
from .tags import by_tags
from .time_columns import likely_time, named_time

_MOST_TABLES = 50  # that are opened in the search for the columns
_WIDE = 40  # a table with this many unnamed columns, and fewer rows, may be transposed
_SMOOTHER = 0.5  # it is, if the changes along its rows are below this share of those down columns


class Selection(NamedTuple):
    """The numbers of the ``inputs`` and ``outputs`` in a table, and the columns of its ``time``."""

    table: Table
    inputs: list[int]
    outputs: list[int]
    time: list[Column]


def open_tables(path: Path, options: Options) -> Tables:
    """Return the file's tables, or only the one that ``sheet`` names."""
    tables, sheet = file_tables(path, options.header), options.sheet
    if sheet is None:
        return dict(list(tables.items())[:_MOST_TABLES])
    if "" in tables:
        raise ArgumentError(f"{path} is a text file, which has no sheets. Leave out `sheet=`.")
    names = [x for x in tables if x == sheet]
    names = names or [x for x in tables if x.casefold() == str(sheet).strip().casefold()]
    names = names or [x for i, x in enumerate(tables) if str(i) == str(sheet)]
    if not names:
        raise FileError(f"{path} has no sheet or variable {sheet!r:.40}. It has {_listed(tables)}.")
    return {names[0]: tables[names[0]]}


def _listed(names: Any) -> str:
    return ", ".join(f"{x!r:.40}" for x in list(names)[:20])


def select(path: Path, u: list[Any] | None, y: list[Any] | None, options: Options) -> Selection:
    """Return the one table that has the columns."""
    found, errors = {}, []
    for name, read in open_tables(path, options).items():
        try:
            found[name] = in_table(read(), u, y, options)
        except (FileError, ArgumentError) as error:
            errors.append(error)
    if len(found) > 1:
        raise FileError(f"{path} has such columns in {_listed(found)}. Name one with `sheet=`.")
    faults = [x for x in errors if not isinstance(x, NoColumnError | NoDataError)]
    if not found:
        missing = [x for x in errors if isinstance(x, NoColumnError)]
        if faults or not missing:
            raise (faults or errors or [FileError(f"{path} has no sheets. Check the file.")])[0]
        joined = NoColumnError(" ".join(map(str, missing[:5])))
        joined.wanted = tuple(name for x in missing for name in x.wanted)
        raise joined
    selection = next(iter(found.values()))
    for fault in (x for x in faults if isinstance(x, FileError)):
        selection.table.warn(f"passed over a part that may also hold the log. {fault}")
    return selection


def in_table(table: Table, u: list[Any] | None, y: list[Any] | None, options: Options) -> Selection:
    """Find the columns in one table, or among its tags."""
    require_rows_of_steps(table, options)
    time = named_time(table, options)
    try:
        inputs, outputs = _signals(table, u, y)
    except NoColumnError:
        time = time or likely_time(table)
        if (tagged := by_tags(table, time, [*(u or ()), *(y or ())])) is None:
            raise
        selection = Selection(tagged, *_signals(tagged, u, y), [table.columns[i] for i in time])
        used = selection.inputs + selection.outputs
    else:
        selection = Selection(table, inputs, outputs, [table.columns[i] for i in time])
        used = inputs + outputs + time
    if len(set(used)) < len(used) or not (selection.inputs and selection.outputs):
        raise ArgumentError(
            f"The chosen columns are {used}. Give each once, with at least one in u and in y."
        )
    return selection


def _signals(table: Table, u: list[Any] | None, y: list[Any] | None) -> tuple[list[int], list[int]]:
    def numbers(wanted: list[Any] | None, usual: Any, flag: str) -> list[int]:
        if wanted is None and not table.outputs:
            names = _listed(x.name or i for i, x in enumerate(table.columns))
            raise NoColumnError(
                f"Give {flag}= (-{flag}): the columns of {table.source} are {names}."
            )
        return (
            list(usual) if wanted is None else [i for x in wanted for i in find_columns(table, x)]
        )

    return numbers(u, table.inputs, "u"), numbers(y, table.outputs, "y")


def require_rows_of_steps(table: Table, options: Options) -> None:
    """Refuse, or warn of, a table that seems to have a row per signal instead of per step."""
    numeric = [x for x in table.columns if x.kind == "number"]
    lines = table.columns[0].lines if table.columns else None
    named = 2 * sum(any(map(str.isalpha, x.name.replace("e", ""))) for x in numeric) > len(numeric)
    if lines is None or named or len(numeric) < max(_WIDE, len(lines) + 1):
        return
    fact = f"has {len(lines)} rows of {len(numeric)} numbers, so each row seems to be one signal"
    advice = "Transpose it, so that each row is one step"
    try:
        scratch = Table(table.source, numeric, european=table.european)
        values = np.array(
            [x.values for x in read_numbers(scratch, numeric[:_WIDE], options.decimal)]
        )
    except FileError:
        values = np.zeros((2, 2))
    along, down = (
        np.nan_to_num(np.abs(np.diff(values.clip(-1e100, 1e100), axis=x))) for x in (0, 1)
    )
    if not down.size or np.median(along) < _SMOOTHER * np.median(down):
        raise FileError(f"{table.source} {fact}. {advice}.")
    table.warn(f"it {fact}. If so: {advice}")

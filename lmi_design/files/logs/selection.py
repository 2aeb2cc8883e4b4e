"""From a file to the columns that hold u, y and the times."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.values import Array
from ...errors import ArgumentError, FileError
from ...model import checks
from ..access import decode, reading
from ..formats.octave_text import is_octave_text
from ..formats.variables import check_unpacked
from . import timeline
from .arrays import array_tables
from .clock import read_clock
from .companions import time_parts, with_companions
from .delimited import delimited_table, holds_pairs, pairs_table
from .grid import rounded_period
from .layout import NoDataError
from .options import Options, names_time
from .table import Column, Table, Tables, as_written, read_numbers, tidy
from .tags import by_tags
from .timeline import Times, lost_rows
from .workbook import workbook_tables

# --------------------------------------------------------------------------------------------------
# Recognise a log's format, and pass the file to its reader.

_START = 4096  # bytes that show the format
# The largest share of control characters in a text. A serial line or a power cut leaves a few.
_MOST_CONTROLS = 0.02
# Three bytes in a row that are not ASCII, with one that is not UTF-8. No Western word has that.
_OTHER_SCRIPT = re.compile("(?=[^\0-\x7f]{3}).{0,2}[\udc80-\udcff]")


def file_tables(path: Path, header_line: int | None) -> Tables:
    """Return the file's tables by name. A text file has one, without a name."""
    with reading(path, "log"), path.open("rb") as file:
        start = file.read(_START)
    controls = len(re.findall("[\0-\x08\x0e-\x19]", decode(start)))
    # The signatures of old Office files, .mat files, zip archives and gzip.
    binary = start.startswith(
        (b"\xd0\xcf\x11\xe0", b"MATLAB", b"PK\3\4", b"\x1f\x8b")
    ) or controls > _MOST_CONTROLS * len(start)
    if (binary and path.suffix.lower() in (".mat", ".npz")) or is_octave_text(start):
        if header_line is not None:
            raise ArgumentError(f"{path} has no lines. Leave out `header=`.")
        return array_tables(path)
    if start.startswith(b"PK\3\4"):
        return workbook_tables(path, header_line)
    if binary:
        raise FileError(
            f"{path} is neither text, nor an .xlsx, .mat or .npz file. Save the log as CSV."
        )
    with reading(path, "text"):
        check_unpacked(path, "The text", path.stat().st_size)
        text = decode(path.read_bytes()).replace("\0", "\ufffd")
    return {"": partial(_text_table, str(path), text, header_line)}


def _text_table(source: str, text: str, header_line: int | None) -> Table:
    pairs = header_line is None and holds_pairs(text)
    table = pairs_table(source, text) if pairs else delimited_table(source, text, header_line)
    if _OTHER_SCRIPT.search(text, 0, _START):
        table.warn("its names seem to be in a code page such as GBK. Save the file as UTF-8")
    return table


# --------------------------------------------------------------------------------------------------
# Find the column that a name or a number means.

_MOST_LISTED = 30  # columns that a message names


class NoColumnError(FileError):
    """The table has no such column, though another table of the file may."""

    wanted: tuple[object, ...] = ()


def _folded(name: str) -> str:
    """Return a name in lower case, with uniform spaces and round brackets."""
    brackets = re.sub(r"\s*[(\[]", " (", tidy(name)).replace("]", ")")
    return re.sub(r"[\s_]+", " ", brackets).strip().casefold()


def _without_unit(name: str) -> str:
    return re.sub(r" \([^()]*\)$", "", _folded(name))


def _tests(wanted: str) -> list[Callable[[Column], bool]]:
    """Return the ways to match a name, the strictest first. ``wanted`` is never shortened."""
    exact, folded = as_written(wanted), _folded(wanted)
    return [
        lambda x: x.name == exact,
        lambda x: _folded(x.name) == folded,
        lambda x: x.name == exact.lstrip("#%/ ") != "",  # a header loses its comment sign
        lambda x: _without_unit(x.name) == folded,
        lambda x: folded in (_folded(f"{x.name} ({unit.strip('()[]')})") for unit in x.labels[1:]),
        lambda x: folded in (y(label) for label in x.labels[1:] for y in (_folded, _without_unit)),
        lambda x: x.group is not None and x.name.rpartition(".")[2] == exact,
    ]


def find_columns(table: Table, wanted: object) -> list[int]:
    """Return the index of one column, or of each column of a matrix. Names are tried first."""
    if isinstance(wanted, str) and tidy(wanted):
        groups = {x.group: None for x in table.columns if x.group}
        meant = [x for x in groups if x == wanted] or [
            x for x in groups if x.endswith(f".{wanted}")
        ]
        if len(meant) == 1:
            return [i for i, x in enumerate(table.columns) if x.group == meant[0]]
        for test in _tests(wanted):
            found = [i for i, x in enumerate(table.columns) if test(x)]
            if len(found) > 1:
                raise FileError(
                    f"{table.source} has {wanted!r:.40} in columns {found[:_MOST_LISTED]}. "
                    "Give the number."
                )
            if found:
                return found
        wanted = int(wanted) if re.fullmatch(r"[0-9]{1,6}", wanted.strip()) else wanted
    is_number = isinstance(wanted, int | np.integer) and not isinstance(wanted, bool)
    if is_number and wanted in range(len(table.columns)):
        return [int(wanted)]  # type: ignore[call-overload]
    error = NoColumnError(f"{table.source} has no column {checks.shown(wanted)}. {_listing(table)}")
    error.wanted = (wanted,)
    raise error


def _listing(table: Table) -> str:
    count = len(table.columns)
    if not any(x.name for x in table.columns):
        return (
            f"It has no header for its {count} columns, so give a number from 0 to {count - 1}, or "
            "the line of the names as `header=`."
        )
    shown = enumerate(table.columns[:_MOST_LISTED])
    listed = f"Its columns are {', '.join(f'{i} {x.name!r:.30}' for i, x in shown)}."
    return " ".join([listed, *(f"Note that {x}." for x in table.warnings)])


# --------------------------------------------------------------------------------------------------
# Find a table's times, and say what they show when the caller has not named them.


def named_time(table: Table, options: Options) -> list[int]:
    """Return the columns that ``time=`` means."""
    found = [i for x in options.time for i in find_columns(table, x)]
    return time_parts(table, found[0]) if len(found) == 1 else found


def likely_time(table: Table, used: Collection[int] = ()) -> list[int]:
    """Return the first column of stamps, or else the first with a name such as "time"."""
    free = [(i, x) for i, x in enumerate(table.columns) if i not in used]
    if stamps := [i for i, x in free if x.kind == "stamp"]:
        named = (i for i in stamps if names_time(table.columns[i].name))
        return time_parts(table, next(named, stamps[0]))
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


# --------------------------------------------------------------------------------------------------
# Choose a file's table, and the columns in it.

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
        used = inputs + outputs + time
        selection = accompanied(table, inputs, outputs, time)
    if len(set(used)) < len(used) or not (selection.inputs and selection.outputs):
        raise ArgumentError(
            f"The chosen columns are {used}. Give each once, with at least one in u and in y."
        )
    return selection


def accompanied(table: Table, inputs: list[int], outputs: list[int], time: list[int]) -> Selection:
    """Give the chosen signals their qualities and their own times. The others share ``time``."""
    columns = with_companions(table, inputs + outputs, time)
    return Selection(replace(table, columns=columns), inputs, outputs, [columns[i] for i in time])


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

"""Read a log of inputs and outputs from CSV, as people save it."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError, FileError, PlantError, warn
from ..files.access import FileName, as_path
from ..model import checks
from ..model.names import checked_names
from .log import Log
from .table import Table, is_gap, is_number, tidy

Column = str | int
Decimal = Literal[".", ","]
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about one, or a thousand
_MOST_FILLED = 10**7


def load_log(
    path: FileName,
    *,
    u: Column | Iterable[Column],
    y: Column | Iterable[Column],
    time: Column | None = None,
    dt: float | None = None,
    decimal: Decimal | None = None,
) -> Log:
    """Read the inputs and outputs of a log from a CSV file.

    The separator, the encoding, title rows and a header are found from the file. An empty cell or
    a word such as NaN is a gap.

    Parameters
    ----------
    path
        The file.
    u, y
        The columns of the inputs and the outputs, by name or by number, counted from 0.
    time
        A column of times in seconds. Rows that it shows to be missing become gaps.
    dt
        The period that those times must have.
    decimal
        The decimal mark. It is needed only where the numbers could be read both ways.

    Returns
    -------
    Log
        It unpacks as u and y, with one row per step and NaN for gaps. It also has ``dt``,
        ``input_names`` and ``output_names``, each None if the file does not show it.

    Examples
    --------
    >>> import pathlib
    >>> import lmi_design as ld
    >>> _ = pathlib.Path("log.csv").write_text("Tank 3\\npump;level\\n3,1;12,5\\n3,2;\\n")
    >>> u, y = ld.load_log("log.csv", u="pump", y=1)
    >>> u.tolist(), y.tolist()
    ([[3.1], [3.2]], [[12.5], [nan]])
    """
    if decimal not in (None, ".", ","):
        raise ArgumentError(f'decimal must be "." or ",", not {checks.shown(decimal)}.')
    table = Table(as_path(path))
    groups = [checks.listed(name, x, checks.MAX_STATES) for name, x in (("u", u), ("y", y))]
    columns = [_column(table, x) for x in (*groups[0], *groups[1])]
    if time is not None:
        columns.append(_column(table, time))
    if len(set(columns)) < len(columns) or not all(groups):
        raise ArgumentError(
            f"The columns are {columns}. Give each once, with at least one in u and in y."
        )
    lines, cells = _cells(table, columns)
    values = _numbers(table, lines, cells, decimal or _decimal_mark(table, lines, cells))
    values = values.reshape(len(lines), -1)
    dt, m = checks.period(dt), len(groups[0])
    if time is not None:
        values, dt = _on_a_grid(table, lines, values[:, -1], values[:, :-1], dt)
    names = [_names(table, x) for x in (columns[:m], columns[m : values.shape[1]])]
    return Log(values[:, :m], values[:, m:], dt, *names)


def _names(table: Table, columns: list[int]) -> tuple[str, ...] | None:
    """Return the columns' names from the topmost header row that has them, since units follow."""
    for header in reversed(_headers(table)):
        if table.width <= len(header) and not any(header[table.width :]):
            with suppress(PlantError):
                return checked_names("names", [header[i] for i in columns], len(columns))
    return None


def _headers(table: Table) -> list[list[str]]:
    headers = [[x[0].lstrip("#% "), *x[1:]] for x in table.headers if len(x) >= min(2, table.width)]
    return [x[1:] if not x[0] and len(x) > table.width else x for x in headers]


def _column(table: Table, wanted: object) -> int:
    """Find a column. A name goes before a number, and the nearest header row before the others."""
    headers = _headers(table)
    if isinstance(wanted, str):
        for plain in (tidy, _folded, lambda x: _folded(re.sub(r"[(\[].*", "", x))):
            for header in headers:
                found = [i for i, name in enumerate(header) if plain(name) == plain(wanted) != ""]
                if len(found) > 1:
                    raise FileError(
                        f"{table.path} has {wanted!r:.40} in columns {found}. Give the number."
                    )
                if (
                    found
                    and found[0] < table.width
                    and not any(header[table.width :])
                    and len(header) > max(table.numeric_columns, default=0)
                ):
                    return found[0]
        wanted = int(wanted) if re.fullmatch(r"[0-9]{1,6}", wanted.strip()) else wanted
    if (
        isinstance(wanted, int | np.integer)
        and not isinstance(wanted, bool)
        and 0 <= wanted < table.width
    ):
        return int(wanted)
    names = next((x for x in headers if len(x) == table.width), [])
    known = ", ".join(f"{i} {name!r:.30}" for i, name in enumerate(names[:30]))
    raise FileError(
        f"{table.path} has no column {checks.shown(wanted)}. "
        + (
            f"Its columns are {known}."
            if known
            else f"It has no header for its {table.width} columns, so give a number from 0 to "
            f"{table.width - 1}."
        )
    )


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", tidy(name)).strip().casefold()


def _cells(table: Table, columns: list[int]) -> tuple[list[int], list[str]]:
    """Return the line numbers, and the chosen cells in order. Only the end may be irregular."""
    lines: list[int] = []
    cells: list[str] = []
    odd = None
    unused = [i for i in table.numeric_columns if i not in columns][:1]
    for line, row in table.data():
        whole = len(row) > max(columns + table.numeric_columns) and not any(row[table.width :])
        chosen = [row[i] for i in columns] if whole else []
        labelled = whole and any(not is_number(row[i]) and not is_gap(row[i]) for i in unused)
        if not whole or labelled or (not any(map(is_number, row)) and not all(map(is_gap, chosen))):
            odd = odd or (line, row)
            continue
        if odd is not None:
            raise FileError(
                f"{table.path}, line {odd[0]}: {table.separator.join(odd[1])!r:.60} is not a row "
                f"of {table.width} values like the others. Correct it, or remove it."
            )
        lines.append(line)
        cells += chosen
    if odd is not None:
        warn(f"{table.path}: ignored line {odd[0]} and after, which is not like the rows above.")
    if not lines:
        raise FileError(f"{table.path} has no whole row of values. Check the columns.")
    return lines, cells


def _decimal_mark(table: Table, lines: list[int], cells: list[str]) -> str:
    """Tell the decimal mark from the numbers that can be read in only one way."""
    shown: dict[str, int] = {}
    doubtful = None
    for i, cell in enumerate(cells):
        mark = max(".,", key=cell.rfind)
        if mark in cell and mark not in shown and is_number(cell):
            if _EITHER.fullmatch(cell):
                doubtful = i if doubtful is None else doubtful
            else:  # a mark that comes twice can only group thousands
                shown.setdefault(mark if cell.count(mark) == 1 else ".,".replace(mark, ""), i)
    if len(shown) == 1:
        return next(iter(shown))
    if not shown and (doubtful is None or ("." in cells[doubtful] and table.separator != ";")):
        return "."
    i = max(shown.values()) if shown else doubtful or 0
    fault = "has another decimal mark than the lines above" if shown else "can be read in two ways"
    raise FileError(
        f"{table.path}, line {lines[i * len(lines) // len(cells)]}: {cells[i]!r:.40} {fault}. "
        + ("Use one mark throughout." if shown else 'Pass decimal="," or "." (--decimal).')
    )


def _numbers(table: Table, lines: list[int], cells: list[str], mark: str) -> Array:
    group = "," if mark == "." else "."
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{mark}]\d*)?")
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        text = re.sub(f"[{group}' ]", "", cell) if grouped.fullmatch(cell) else cell
        try:
            if group in text or "_" in text:
                raise ValueError
            values[i] = float(text.replace(mark, "."))
        except ValueError:
            if not is_gap(cell):
                raise FileError(
                    f"{table.path}, line {lines[i * len(lines) // len(cells)]}: {cell!r:.40} is "
                    f"not a number with the decimal mark {mark!r}. Correct it, or leave the cell "
                    "empty."
                ) from None
            values[i] = math.nan
    return np.where(np.isinf(values), math.nan, values)


def _on_a_grid(
    table: Table, lines: list[int], times: Array, values: Array, dt: float | None
) -> tuple[Array, float | None]:
    """Insert a gap for each period in which no row was written, and return the period too."""
    strides = np.diff(times)
    for i in np.flatnonzero(~(strides > 0))[:1]:
        raise FileError(
            f"{table.path}, line {lines[i + 1]}: the time does not rise. Split the log there, or "
            "leave out the time column."
        )
    usual = float(np.median(strides)) if len(strides) else dt or 1.0
    if dt is not None and abs(usual / dt - 1) > 0.05:
        raise FileError(
            f"{table.path} has a row every {usual:.4g} s, but the model's period is {dt:g} s. "
            "Sample the model at the period of the log."
        )
    places = np.append(0, np.cumsum(np.where(strides > 1.75 * usual, np.round(strides / usual), 1)))
    if places[-1] - len(places) > _MOST_FILLED / values.shape[1]:
        raise FileError(
            f"{table.path} has a pause that is above the size limit. Split the log there."
        )
    filled = np.full((int(places[-1]) + 1, values.shape[1]), math.nan)
    filled[places.astype(int)] = values
    if dt is None and len(strides):
        digits = 9 if np.ptp(strides / np.diff(places)) < 1e-6 * usual else 3  # a clock's jitter
        dt = float(f"{(times[-1] - times[0]) / places[-1]:.{digits}g}")
    return filled, dt

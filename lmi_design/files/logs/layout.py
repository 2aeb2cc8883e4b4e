"""From the rows of a text file or a sheet to a table."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from ...errors import FileError
from .options import names_time
from .table import VALUES, Column, Kind, Table, as_written, kind_of, tidy

# --------------------------------------------------------------------------------------------------
# Find the header and the first row of data, from the top of a text file or a sheet.

Row = tuple[int, list[str]]  # a line number and its cells
SAMPLE = 400  # rows at the top from which the layout is inferred
_MOST_HEADERS = 4  # such as names, units, and how each channel was sampled
_MOST_SETTINGS = 4  # rows of values that may precede the names, as an instrument's settings do
_UNIT = re.compile(
    r"|[(\[].*[)\]]|[%°-].{0,3}|[munμk]?[sVAWNKmg]|[hCF]|min|deg ?[CF]?|rad|rpm|m?bar|k?Pa|k?Hz|psi"
    r"|\w{1,3}/\w{1,3}|(?i:(milli|micro)?(sec(ond)?s?|volts?|amp(ere)?s?)|minutes?|hours?|percent)"
)


class NoDataError(FileError):
    """A text file or a sheet holds no numbers. A sheet of notes is an example."""


class Layout(NamedTuple):
    """The data begin at ``first_line``, in rows of ``width`` cells.

    ``kinds`` has the usual kind of each column that holds values. Of the rows ``above`` the data,
    the ``headers`` label the columns, and the first of them holds the names.
    """

    width: int
    kinds: dict[int, Kind]
    first_line: int
    above: list[Row]
    headers: list[list[str]]

    def misfits(self, cells: list[str]) -> list[int]:
        """Return the columns in which this row's cell is not of the column's usual kind."""
        found = {i: kind_of(cells[i]) if i < len(cells) else "text" for i in self.kinds}
        return [
            i
            for i, kind in found.items()
            if kind not in (self.kinds[i], "gap")
            and (kind not in ("number", "switch") or self.kinds[i] == "stamp")
        ]


def is_comment(cells: list[str]) -> bool:
    """Return whether a row begins with a comment sign."""
    return cells[0].startswith(("#", "%", "//")) and kind_of(cells[0]) != "gap"


def find_layout(source: str, sample: list[Row], header_line: int | None) -> Layout:
    """Infer the layout from the first rows, which must be stripped and not blank.

    ``header_line`` is the line that holds the names, if it is known.
    """
    if header_line is not None and header_line not in (line for line, _ in sample):
        raise FileError(
            f"{source} has nothing on line {header_line}. Give `header=` as the line of "
            "the names, counted from 1."
        )
    rows = [x for x in sample if x[0] > (header_line or 0) and not is_comment(x[1])]
    layout = Layout(*_usual_shape(source, rows), 0, [], [])
    first_line = rows[_first_data(layout, rows, header_line is not None)][0]
    above = [x for x in sample if x[0] < first_line]
    headers = _headers(layout, [x for x in above if x[0] >= (header_line or 0)])
    headers = _scope_names(layout, above) or headers
    if header_line is not None and not _scope_names(layout, above):
        named = _uncommented(dict(above)[header_line], layout.width)
        if len(named) <= max(layout.kinds, default=0):
            raise FileError(
                f"{source} has {len(named)} names on line {header_line}, but {layout.width} "
                "columns. Add the missing names, or leave out `header=` and give the columns by "
                "number."
            )
        headers = [named, *(x for x in headers if x != named)]
    return layout._replace(first_line=first_line, above=above, headers=headers)


def _usual_shape(source: str, rows: list[Row]) -> tuple[int, dict[int, Kind]]:
    """Return the usual width of a row, and the usual kind of each column that holds values.

    The later rows decide, since the first ones may be an instrument's settings.
    """
    valued = [row for row in ([kind_of(x) for x in cells] for _, cells in rows) if _has_value(row)]
    if not valued:
        raise NoDataError(
            f"{source} has no rows of numbers near its start. If its header is very long, give "
            "the line of the names as `header=`."
        )
    later = valued[len(valued) // 2 if len(valued) > 10 else 0 :]
    width = max(Counter(map(len, later)).items(), key=lambda x: x[::-1])[0]
    kinds: dict[int, Kind] = {}
    for i in range(width):
        counts = Counter(row[i] for row in later if i < len(row) and row[i] != "gap")
        kind = max(VALUES, key=counts.__getitem__)
        if counts[kind] and counts[kind] >= counts["text"]:
            kinds[i] = kind
    return width, kinds


def _has_value(kinds: list[Kind]) -> bool:
    return any(x in VALUES for x in kinds)


def _first_data(layout: Layout, rows: list[Row], named: bool) -> int:
    """Return the place of the first row of data.

    Start from the first row that fits in every column. Move down if a row of names follows it, and
    otherwise up, over rows that have a word in some column.
    """
    fitting = [i for i, (_, x) in enumerate(rows) if _holds_value(x) and not layout.misfits(x)]
    if not named and fitting and _is_count(rows, fitting[0]):
        fitting = fitting[1:]
    if not fitting:
        return next(i for i, (_, x) in enumerate(rows) if _holds_value(x))
    if _are_settings(layout, rows[: fitting[0]][-2:]):
        return fitting[0]
    later = None if named else _after_settings(layout, rows, fitting)
    return _with_flawed_rows(layout, rows, fitting[0], named) if later is None else later


def _holds_value(cells: list[str]) -> bool:
    return _has_value([kind_of(x) for x in cells])


def _are_settings(layout: Layout, rows: list[Row]) -> bool:
    """Whether two rows each give a setting for every channel, as "Offset, 0, 0" does."""
    leading = min(layout.kinds, default=0)
    labels = {x[leading] for _, x in rows if leading < len(x) and kind_of(x[leading]) == "text"}
    return len(labels) == 2 and _holds_value(rows[0][1])


def _scope_names(layout: Layout, above: list[Row]) -> list[list[str]]:
    """Return the header of a TwinCAT scope, where "Name" stands above each column of times."""
    rows = {cells[0]: cells for _, cells in above if len(cells) >= layout.width}
    repeated = rows.get("Name", []).count("Name") > 1
    if "Name" not in rows or not (repeated or rows.keys() & {"SampleTime[ms]", "SymbolName"}):
        return []
    found = (rows[key] for key in ("Name", "SymbolName") if key in rows)
    return [["Time (ms)" if x == cells[0] else x for x in cells] for cells in found]


def _after_settings(layout: Layout, rows: list[Row], fitting: list[int]) -> int | None:
    """Return the first row of data below an instrument's settings, or None if there are none.

    Settings may look like data. They are recognised by the row of new names that follows them.
    """
    stop = fitting[_MOST_SETTINGS] if len(fitting) > _MOST_SETTINGS else len(rows)
    for i in reversed(range(fitting[0] + 1, stop)):
        cells, later = [x for x in rows[i][1] if x], [j for j in fitting if j > i]
        names = not _holds_value(cells) and len(set(cells)) == len(cells) >= len(layout.kinds)
        new = len(layout.misfits(rows[i][1])) > 1 and all(rows[i][1] != x for _, x in rows[:i])
        if names and new and later and 2 * len(later) >= len(fitting):
            return later[0]
    return None


def _with_flawed_rows(layout: Layout, rows: list[Row], first: int, named: bool) -> int:
    """Move the first row of data up over rows with a bad cell, so that none is lost as a title.

    A row that begins with a word may also be a header, such as "x-axis,1,2". It is data if the
    names stand above it, or if that word comes again in its column.
    """
    leading, first_data = min(layout.kinds, default=0), first
    words = Counter(x[leading] for _, x in rows if leading < len(x))
    for i in reversed(range(first)):
        cells, misfits = rows[i][1], layout.misfits(rows[i][1])
        if len(cells) <= leading or _is_count(rows, i):
            return first_data
        if not _holds_value(cells):
            distinct = i == 0 and not named and len(set(cells)) == len(cells)  # as "Error,Fault"
            if misfits or distinct or not cells[leading]:
                return i + 1 if len(cells) > max(layout.kinds, default=0) else first_data
        begins_well = leading not in misfits and bool(cells[leading])
        if 2 * len(misfits) > len(layout.kinds) and not (begins_well and (i or named)):
            return first_data
        if leading not in misfits or words[cells[leading]] > 1:
            first_data = i
    return 0 if named else first_data


def _is_count(rows: list[Row], index: int) -> bool:
    """Whether this is the first row and is 0, 1, 2 and so on, which pandas writes as a header."""
    cells = rows[index][1]
    names = cells[1:] if not cells[0] else cells
    counting = index == 0 and len(names) > 1 and names == [str(i) for i in range(len(names))]
    return counting and any("." in x or "e-" in x for _, row in rows[1:] for x in row)


def _uncommented(cells: list[str], width: int) -> list[str]:
    """Remove a header's comment sign, and rejoin units that a space split from their names."""
    first = cells[0].lstrip("#%/ ")
    if not first and len(cells) <= width:
        first = cells[0]
    cells = [first, *cells[1:]] if first or not cells[0] else cells[1:]
    joined = re.sub(r"\0(?=[(\[])", " ", "\0".join(cells)).split("\0")
    return joined if len(joined) == width else cells


def _headers(layout: Layout, above: list[Row]) -> list[list[str]]:
    """Return the adjoining rows that label the columns: the names, and then the others."""
    found: list[list[str]] = []
    below = None
    for line, raw in reversed(above):
        cells = _uncommented(raw, layout.width)
        filled = sum(bool(cells[i]) for i in layout.kinds if i < len(cells))
        labels = len(cells) > max(layout.kinds, default=0) and 2 * filled >= len(layout.kinds)
        labels &= filled >= min(2, len(layout.kinds)) and any(map(str.isalnum, "".join(cells)))
        if found and (not labels or below != line + 1 or len(found) == _MOST_HEADERS):
            break
        if labels:
            found.append(cells)
            below = line
    names = min(found, key=lambda x: _like_units(x[: layout.width]), default=None)
    return [] if names is None else [names, *(x for x in found if x is not names)]


def _like_units(cells: list[str]) -> float:
    """Return the share of the cells that are units, numbers or repeats, or 0 up to a fifth.

    The header row with the lowest share is taken to hold the names.
    """
    filled = [x for x in cells if x]
    counts = Counter(filled)
    odd = sum(
        bool(_UNIT.fullmatch(tidy(x))) or counts[x] > 1 or kind_of(x) == "number" for x in filled
    )
    return odd / len(filled) if 5 * odd > len(filled) else 0.0


# --------------------------------------------------------------------------------------------------
# Gather the rows of a text file or a sheet into a table.

_BLOCK = 200_000  # cells that are kept as separate strings; joined, they take a tenth of the memory
VALUE_STARTS = "0123456789-+."  # the characters with which a number or a time can begin
_LONGEST_FOOTER = 10  # rows
_JOIN = "\0"
_SUMMARY = re.compile(
    r"(mean|average|avg|(min|max)(imum)?|sum|(sub|grand )?totals?|count|std)\W*", re.IGNORECASE
)


class _Gatherer:
    """Collect rows of cells. Each column is kept as a few joined strings, to save memory."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        names = layout.headers[0] if layout.headers else []
        self.width = max([layout.width, *(i + 1 for i, x in enumerate(names) if x)])
        self.parts: list[list[str]] = [[] for _ in range(self.width)]
        self.lines = array("q")
        self.odd: list[Row] = []  # not kept: too long, all words, or a summary
        self.short: list[Row] = []  # kept, with gaps for the cells that they lack
        self.labels: dict[int, str] = {}  # kept: for a line, the word found in place of a number
        self.comments = 0

    def gather(self, rows: Iterable[Row]) -> None:
        layout, flat = self.layout, list[str]()
        padding = [""] * (self.width - layout.width)
        repeats = {cells[0] for _, cells in layout.above}
        starts = VALUE_STARTS if 0 in layout.kinds else None
        for line, cells in rows:
            # Most rows pass this quick test, and the others get a closer look.
            head = cells[0][:1] if len(cells) == layout.width else ""
            if (
                head
                and (head in starts if starts else head not in "#%/")
                and cells[0] not in repeats
            ):
                flat += cells
                flat += padding
            elif (kept := self._examined(line, [as_written(x) for x in cells])) is not None:
                flat += kept
            else:
                continue
            self.lines.append(line)
            if len(flat) > _BLOCK:
                self._store(flat)
        self._store(flat)

    def _store(self, flat: list[str]) -> None:
        if flat:
            for i, parts in enumerate(self.parts):
                parts.append(_JOIN.join(flat[i :: self.width]))
        flat.clear()

    def _examined(self, line: int, cells: list[str]) -> list[str] | None:
        """Return a row of data at the table's width, or None for any other row."""
        layout = self.layout
        if not any(cells):
            return None
        if is_comment(cells) or cells == ["EOF"] or any(cells == x for _, x in layout.above):
            self.comments += 1
            return None
        extra = next(filter(None, cells[self.width :]), "")
        kinds = {kind_of(x) for x in cells}
        whole = (cells + [""] * self.width)[: self.width]
        words = [whole[i] for i in layout.misfits(whole)]
        prose = kinds <= {"text", "gap"} and bool(words)
        if kind_of(extra) == "number" or prose or (words and _SUMMARY.fullmatch(words[0])):
            self.odd.append((line, cells))
            return None
        if len(cells) <= max(layout.kinds, default=0):
            self.short.append((line, cells))
        elif words and layout.kinds[layout.misfits(whole)[0]] != "switch":
            self.labels[line] = words[0]
        return whole

    def last_without_time(self) -> set[int]:
        """Return those of the last few lines that have no time, if the earlier ones have one."""
        columns = [_JOIN.join(self.parts[i][-2:]).split(_JOIN) for i in time_columns(self.layout)]
        rows = zip(*(x[-_LONGEST_FOOTER - 1 :] for x in columns), strict=True)
        timed = [bool("".join(x).strip()) for x in rows]
        lines = zip(reversed(self.lines), reversed(timed), strict=False)
        return {line for line, x in lines if not x and timed[0]}

    def cells(self, index: int, count: int) -> list[str]:
        found = _JOIN.join(self.parts[index]).split(_JOIN)
        del found[count:]
        return found


def time_columns(layout: Layout) -> list[int]:
    """Return the columns that hold times."""
    names = dict(enumerate(layout.headers[0] if layout.headers else ()))
    found = [i for i, x in layout.kinds.items() if x == "stamp" or names_time(names.get(i, ""))]
    others = (i for i in layout.kinds if re.search("time", names.get(i, ""), re.IGNORECASE))
    return found and [*found, *others]  # such as "PV Time", for a signal that goes on for longer


def gathered(source: str, layout: Layout, rows: Iterable[Row]) -> Table:
    """Return the table of the rows from the first line of data on. Only a footer may differ."""
    found = _Gatherer(layout)
    found.gather(rows)
    lines, count = found.lines, len(found.lines)
    # Short rows that share a length lack their last columns. A single one may have lost any cell.
    lengths = Counter(len(cells) for _, cells in found.short)
    lone = [x for x in found.short if lengths[len(x[1])] == 1 or x[0] == lines[-1]]
    # The last rows are a footer if they are cut, have a label of their own, or have no time.
    uses = Counter(found.labels.values())
    footers = {line for line, x in found.labels.items() if uses[x] == 1} | {x for x, _ in lone}
    footers |= found.last_without_time()
    while count and lines[count - 1] in footers:
        count -= 1
    if not count:
        raise FileError(f"{source} has no whole row of values. Check the file.")
    odd = sorted(found.odd + lone)
    if odd and odd[0][0] < lines[count - 1]:
        line, cells = odd[0]
        advice = "Correct it, or remove it."
        if not _holds_value(cells) and sum(map(bool, cells)) > 1:
            advice = "If a second table begins there, save each table in a file of its own."
        raise FileError(
            f"{source}, line {line}: {', '.join(cells)!r:.60} is not a row of {layout.width} "
            f"values like the others. {advice}"
        )
    columns = [Column((), partial(found.cells, i, count), lines=lines) for i in range(found.width)]
    table = layout_table(source, layout, columns)
    _require_closed_quotes(table, found)
    if found.comments:
        table.notes.append(f"passed over {found.comments} comment(s) or repeats of the header")
    if ends := [line for line, _ in odd] + list(lines[count:]):
        table.warn(f"ignored line {min(ends)} and after, which is not like the rows above")
    return table


def layout_table(source: str, layout: Layout, columns: list[Column]) -> Table:
    """Give the columns their labels and kinds."""
    table = Table(source, [])
    for i, column in enumerate(columns):
        labels = tuple(x[i] if i < len(x) else "" for x in layout.headers)
        table.columns.append(column._replace(labels=labels, kind=layout.kinds.get(i, "text")))
    if titles := len(layout.above) - len(layout.headers):
        table.notes.append(f"passed over {titles} line(s) above the header")
    return table


def _require_closed_quotes(table: Table, found: _Gatherer) -> None:
    """Refuse a quote that is never closed, since it turns the rows below it into one cell."""
    swallowed = re.compile(rf"\n[^\n{_JOIN}]*\d[,;\t|] ?[-+]?\d")
    for i, column in enumerate(table.columns):
        if any("\n" in x and swallowed.search(x) for x in found.parts[i]):
            cells = found.cells(i, len(found.lines))
            row = next(k for k, x in enumerate(cells) if swallowed.search(x))
            raise table.fault(
                column,
                row,
                "a quote takes in the rows above, since it is not closed on its line. "
                "Check the quotes.",
            )

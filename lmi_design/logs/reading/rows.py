"""Gather the rows of a text file or a sheet into a table."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable
from functools import partial

from ...errors import FileError
from .cells import is_number, kind_of, tidy
from .layout import Layout, Row, is_comment
from .table import Column, Table
from .units import names_time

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
            elif (kept := self._examined(line, [tidy(x) for x in cells])) is not None:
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
        if is_comment(cells) or any(cells == x for _, x in layout.above):
            self.comments += 1
            return None
        extra = next(filter(None, cells[self.width :]), "")
        kinds = {kind_of(x) for x in cells}
        whole = (cells + [""] * self.width)[: self.width]
        words = [whole[i] for i in layout.misfits(whole)]
        prose = kinds <= {"text", "gap"} and bool(words)
        if is_number(extra) or prose or (words and _SUMMARY.fullmatch(words[0])):
            self.odd.append((line, cells))
            return None
        if len(cells) <= max(layout.kinds, default=0):
            self.short.append((line, cells))
        elif words and layout.kinds[layout.misfits(whole)[0]] != "switch":
            self.labels[line] = words[0]
        return whole

    def last_without_time(self) -> set[int]:
        """Return those of the last few lines whose time is blank, if the earlier ones have one."""
        blank = set()
        for i in time_columns(self.layout):
            cells = _JOIN.join(self.parts[i][-2:]).split(_JOIN)[-_LONGEST_FOOTER - 1 :]
            rows = zip(reversed(self.lines), reversed(cells), strict=False)
            blank |= {line for line, x in rows if not x.strip() and cells[0].strip()}
        return blank

    def cells(self, index: int, count: int) -> list[str]:
        found = _JOIN.join(self.parts[index]).split(_JOIN)
        del found[count:]
        return found


def time_columns(layout: Layout) -> list[int]:
    """Return a list of the first column that holds times, or an empty list if none does."""
    names = dict(enumerate(layout.headers[0] if layout.headers else ()))
    return [i for i, x in layout.kinds.items() if x == "stamp" or names_time(names.get(i, ""))][:1]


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
        raise FileError(
            f"{source}, line {odd[0][0]}: {', '.join(odd[0][1])!r:.60} is not a row of "
            f"{layout.width} values like the others. Correct it, or remove it."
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

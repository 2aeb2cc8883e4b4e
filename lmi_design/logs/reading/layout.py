"""Find the header and the first row of data, from the top of a text file or a sheet."""

import re
from collections import Counter
from typing import NamedTuple

from ...errors import FileError
from .cells import VALUES, Kind, kind_of

Row = tuple[int, list[str]]  # a line number and its cells
SAMPLE = 400  # rows from which the layout is told
_MOST_HEADERS = 4  # such as names, units, and how each channel was sampled
_MOST_SETTINGS = 4  # rows of values that may precede the names, as an instrument's settings do
_UNIT = re.compile(
    r"|[(\[].*[)\]]|[%°-].{0,3}|[munμk]?[sVAWNKmg]|[hCF]|min|deg ?[CF]?|rad|rpm|m?bar|k?Pa|k?Hz|psi"
    r"|\w{1,3}/\w{1,3}|(?i:(milli|micro)?(sec(ond)?s?|volts?|amp(ere)?s?)|minutes?|hours?|percent)"
)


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
        """Return the columns of values in which this row has something else."""
        found = {i: kind_of(cells[i]) if i < len(cells) else "text" for i in self.kinds}
        return [
            i
            for i, kind in found.items()
            if kind not in (self.kinds[i], "gap") and (kind != "number" or self.kinds[i] == "stamp")
        ]


def is_comment(cells: list[str]) -> bool:
    """Whether a row begins with a comment sign."""
    return cells[0].startswith(("#", "%", "//")) and kind_of(cells[0]) != "gap"


def find_layout(source: str, sample: list[Row], header_line: int | None) -> Layout:
    """Take tidy rows, none of them blank. ``header_line`` is that of the names, if it is known."""
    if header_line is not None and header_line not in (line for line, _ in sample):
        raise FileError(
            f"{source} has nothing on line {header_line}. Give header= (--header) as the line of "
            "the names, counted from 1."
        )
    rows = [x for x in sample if x[0] > (header_line or 0) and not is_comment(x[1])]
    layout = Layout(*_usual_shape(source, rows), 0, [], [])
    first_line = rows[_first_data(layout, rows, header_line is not None)][0]
    above = [x for x in sample if x[0] < first_line]
    headers = _headers(layout, [x for x in above if x[0] >= (header_line or 0)])
    if header_line is not None:
        named = _uncommented(dict(above)[header_line], layout.width)
        headers = [named, *(x for x in headers if x != named)]
    return layout._replace(first_line=first_line, above=above, headers=headers)


def _usual_shape(source: str, rows: list[Row]) -> tuple[int, dict[int, Kind]]:
    """Judge by the later rows, since the first ones may be an instrument's settings."""
    valued = [row for row in ([kind_of(x) for x in cells] for _, cells in rows) if _has_value(row)]
    if not valued:
        raise FileError(
            f"{source} has no rows of numbers near its start. If its header is very long, give "
            "the line of the names as header= (--header)."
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
    """Return the place of the first row that is like the later ones."""
    misfits = [layout.misfits(cells) for _, cells in rows]
    valued = [_has_value([kind_of(x) for x in cells]) for _, cells in rows]
    fitting = [i for i in range(len(rows)) if valued[i] and not misfits[i]]
    if not named and fitting and _is_count(rows, fitting[0]):
        fitting = fitting[1:]
    first = next(iter(fitting), valued.index(True))
    # An instrument's settings may look like data. Then a row of new names follows them.
    early = range(
        first + 1, fitting[_MOST_SETTINGS] if len(fitting) > _MOST_SETTINGS else len(rows)
    )
    for i in reversed(() if named else early):
        cells, later = [x for x in rows[i][1] if x], [j for j in fitting if j > i]
        names = not valued[i] and len(set(cells)) == len(cells) >= len(layout.kinds)
        new = len(misfits[i]) > 1 and all(rows[i][1] != x for _, x in rows[:i])
        if names and new and later and 2 * len(later) >= len(fitting):
            return later[0]
    # A row with a bad cell is data too, so that it is reported and not taken for a title.
    leading = min(layout.kinds, default=0)
    while first and not _is_count(rows, first - 1):
        cells, wrong, top = rows[first - 1][1], misfits[first - 1], first == 1 and not named
        begins_well = leading < len(cells) and kind_of(cells[leading]) == layout.kinds.get(leading)
        if wrong and not (begins_well and (not top or 2 * len(wrong) <= len(layout.kinds))):
            break
        if not valued[first - 1] and not cells[leading]:  # units, such as "-"
            break
        if top and not valued[0] and len(set(cells)) == len(cells):  # names such as "Error"
            break
        first -= 1
    return first


def _is_count(rows: list[Row], index: int) -> bool:
    """Whether this is the first row and is 0, 1, 2 and so on, which pandas writes as a header."""
    cells = rows[index][1]
    names = cells[1:] if not cells[0] else cells
    counting = index == 0 and len(names) > 1 and names == [str(i) for i in range(len(names))]
    return counting and any("." in x or "e-" in x for _, row in rows[1:] for x in row)


def _uncommented(cells: list[str], width: int) -> list[str]:
    first = cells[0].lstrip("#%/ ") or cells[0] * (len(cells) <= width)
    return [first, *cells[1:]] if first or not cells[0] else cells[1:]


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
    """Return the share of the cells that are units, numbers or repeats, unless it is small."""
    filled = [x for x in cells if x]
    counts = Counter(filled)
    odd = sum(bool(_UNIT.fullmatch(x)) or counts[x] > 1 or kind_of(x) == "number" for x in filled)
    return odd / len(filled) if 5 * odd > len(filled) else 0.0

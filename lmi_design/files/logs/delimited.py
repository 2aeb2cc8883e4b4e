"""Logs as text: with a separator between the cells, or as lines of ``name:value``."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from .layout import (
    SAMPLE,
    VALUE_STARTS,
    Layout,
    Row,
    find_layout,
    gathered,
    layout_table,
    time_columns,
)
from .table import VALUES, Column, Kind, Table, as_written, kind_of, tidy

# --------------------------------------------------------------------------------------------------
# Cut text into columns all at once, if every row is plain. This is only a shortcut for speed.

_LONGEST = 64  # bytes in a cell


def regular_table(source: str, text: str, separator: str, layout: Layout) -> Table | None:
    """Return what ``gathered`` would, or None unless all rows are ASCII, unquoted and alike."""
    body = text.split("\n", layout.first_line - 1)[-1]
    names_like_data = any(cells[0][:1] in VALUE_STARTS for _, cells in layout.above)
    if separator == " " or '"' in body or not body.isascii() or 0 not in layout.kinds:
        return None
    if names_like_data or any(len(x) > layout.width for x in layout.headers):
        return None
    if not body.endswith("\n") or body.endswith("\n\n"):
        body = body.rstrip("\n") + "\n"
    data = np.frombuffer(body.encode() + bytes(_LONGEST), np.uint8)
    breaks = data == ord("\n")
    ends = np.flatnonzero(breaks | (data == ord(separator)))
    count = np.count_nonzero(breaks)
    if (
        len(ends) != count * layout.width
        or not breaks[ends[layout.width - 1 :: layout.width]].all()
    ):
        return None
    starts = np.append(0, ends[:-1] + 1)
    lengths = ends - starts
    if lengths.max() > _LONGEST or data[starts[:: layout.width]].tobytes().strip(
        VALUE_STARTS.encode()
    ):
        return None

    if any(not lengths[i - layout.width] for i in time_columns(layout)):  # the last row has no time
        return None

    def packed(index: int) -> Array:
        own = lengths[index :: layout.width]
        width = max(int(own.max()), 1)
        cells = np.lib.stride_tricks.sliding_window_view(data, width)[starts[index :: layout.width]]
        if own.min() < width:
            cells *= np.arange(width) < own[:, None]
        return np.asarray(cells.view(f"S{width}").ravel())

    def cells(index: int) -> list[str]:
        return b"\0".join(packed(index).tolist()).decode().split("\0")

    lines = range(layout.first_line, layout.first_line + count)
    columns = [
        Column((), partial(cells, i), lines=lines, packed=partial(packed, i))
        for i in range(layout.width)
    ]
    return layout_table(source, layout, columns)


# --------------------------------------------------------------------------------------------------
# Text with a separator between its cells, as in CSV.

_SEPARATORS = (",", ";", "\t", "|", " ")
_SPACE_WEIGHT = 0.6  # a space also splits a date from its time, so it must find many more values
_SCORED = 40_000  # characters from which the separator is inferred
_JOINED = re.compile(r"[-+\d.,eE]+(?:[;\t| ]+[-+\d.,eE]+)+")
_SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?")
# What shows a layout that is not read, and what to do about it
_OTHER_LAYOUTS = {
    r"^\d+\.Variable;": "a CODESYS trace, which lists one variable after another. Rearrange it "
    "into the columns Tag, Time and Value, with a row for each reading",
    r"^\W?tagid\W+intvalue\W+floatvalue": "a table of Ignition's SQL historian, which splits the "
    "values by their type. Export it with system.tag.queryTagHistory and returnFormat='Wide'",
}
RECEIVED = re.compile(r"^(\d\d:\d\d:\d\d\.\d{3}) -> ", re.MULTILINE)  # Arduino's serial monitor


def delimited_table(source: str, text: str, header_line: int | None) -> Table:
    """Find the separator and the header, and gather the rows."""
    start = text.split("\n", header_line - 1)[-1][:_SCORED] if header_line else text[:_SCORED]
    for sign, advice in _OTHER_LAYOUTS.items():
        if re.search(sign, start, re.MULTILINE | re.IGNORECASE):
            raise FileError(f"{source} is {advice}.")
    separator = max(_SEPARATORS, key=lambda x: _score(RECEIVED.sub("", start), x))
    if RECEIVED.search(start):
        text = RECEIVED.sub(rf"\1{separator}", text)
    filled = _tidy_rows(source, text, separator)
    sample = list(itertools.islice(filled, SAMPLE + (header_line or 0)))
    layout = find_layout(source, sample, header_line)
    if (joined := _stamp_in_two_cells(layout, sample, separator)) is not None:
        sample = [_rejoined(x, joined, separator, layout.first_line) for x in sample]
        layout = find_layout(source, sample, header_line)
    if separator == ",":
        _require_one_use_of_commas(source, layout, sample)
    if separator == " ":
        # A sentence, or a name with a space, has more words than there are columns.
        layout = layout._replace(headers=[x for x in layout.headers if len(x) <= layout.width])
    rows: Iterator[Row] = _rows(source, text, separator)
    rows = itertools.dropwhile(lambda x: x[0] < layout.first_line, rows)
    if joined is not None:
        rows = (_rejoined(x, joined, separator, 0) for x in rows)
    table = regular_table(source, text, separator, layout) if joined is None else None
    table = table or gathered(source, layout, rows)
    table.european = separator == ";"
    _use_stated_period(table, layout)
    return table


def _pieces(text: str) -> Iterator[str]:
    """Yield whole lines, some at a time, so that a look at the top does not copy all the text."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _SCORED) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _rows(source: str, text: str, separator: str) -> Iterator[Row]:
    lines: Iterator[str] = itertools.chain.from_iterable(map(io.StringIO, _pieces(text)))
    if separator == " ":
        lines = (x.replace("\t", " ").strip() for x in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise FileError(
            f"{source} is not readable as CSV near line {reader.line_num} ({error}). "
            "Check its quotes."
        ) from error


def _tidy_rows(source: str, text: str, separator: str) -> Iterator[Row]:
    for line, cells in _rows(source, text, separator):
        if any(cells := [as_written(x) for x in cells]):
            yield line, cells


def _score(text: str, separator: str) -> float:
    """Count the values in the rows that a separator splits cleanly."""
    total = 0
    if separator not in text:
        return total
    try:
        for _, cells in itertools.islice(_tidy_rows("", text, separator), SAMPLE // 2):
            unsplit = any(
                len(x) < 200 and _JOINED.fullmatch(x) and not _SPACED_THOUSANDS.fullmatch(x)
                for x in map(tidy, cells)
                if kind_of(x) != "stamp"
            )
            if len(cells) > 1 and not unsplit:
                total += sum(kind_of(x) in VALUES for x in cells)
    except FileError:
        return -1
    return total * (_SPACE_WEIGHT if separator == " " else 1)


def _stamp_in_two_cells(layout: Layout, sample: list[Row], separator: str) -> int | None:
    """Return the column of a stamp that the separator cut, as in 08:00:01,250 under one name."""
    if not layout.above or len(layout.above[-1][1]) != layout.width - 1:
        return None
    cells = next(x for line, x in sample if line == layout.first_line)
    for i in range(len(cells) - 1):
        if kind_of(cells[i]) == "stamp" == kind_of(separator.join(cells[i : i + 2])):
            return i
    return None


def _rejoined(row: Row, index: int, separator: str, first_line: int) -> Row:
    line, cells = row
    if line < first_line or len(cells) < index + 2:
        return row
    return line, [*cells[:index], separator.join(cells[index : index + 2]), *cells[index + 2 :]]


def _require_one_use_of_commas(source: str, layout: Layout, sample: list[Row]) -> None:
    """Refuse a file whose commas seem to be both separators and decimal marks."""
    names = layout.above[-1][1] if layout.above else []
    cells = (x for line, row in sample if line >= layout.first_line for x in row)
    whole = not any("." in x and kind_of(x) == "number" for x in cells)
    if 1 < len(names) <= max(layout.kinds, default=0) and whole and not layout.headers:
        raise FileError(
            f"{source} has {len(names)} names above rows of {layout.width} whole numbers, so its "
            "commas may be decimal marks too. Save it with semicolons or tabs between columns."
        )


def _use_stated_period(table: Table, layout: Layout) -> None:
    """Take the period from an oscilloscope's or LabVIEW's header."""
    stated = [x[1] for _, x in layout.above if x[0] == "Delta_X" and len(x) > 1]
    counts = [x for x in table.columns[layout.width - 1 :] if x.name == "Increment"]
    stated += [x.labels[1] for x in counts if len(x.labels) > 1]
    if stated and re.fullmatch(r"\d{1,9}[.,]?\d*([eE][-+]?\d\d?)?", stated[-1], re.ASCII):
        period = float(stated[-1].replace(",", ".")) or None
        if counts:  # the first column counts the samples
            table.columns[0] = table.columns[0]._replace(unit=period)
        if counts or table.columns[0].kind != "number":
            table.dt = period


# --------------------------------------------------------------------------------------------------
# Lines of ``name:value``, as a microcontroller prints them.

_LONGEST_LINE = 5000  # characters of a line that are read
_MOST_NAMES, _MOST_CELLS = 1000, 5 * 10**7  # size limits of the table
_WIDE_MARKS = str.maketrans("：＝，；\u3000\xa0", ":=,;  ")
_NAME = re.compile(
    r"(?:^|[,;\t|] *+)([^\W\d][^,;\t|:=]{0,60}) *[:=] *| ([^\W\d][^\s,;|:=]{0,60}) *[:=] *"
)


def _pairs(line: str) -> list[tuple[str, str]]:
    parts = _NAME.split(as_written(line[:_LONGEST_LINE]).translate(_WIDE_MARKS))
    names = (a or b for a, b in zip(parts[1::3], parts[2::3], strict=True))
    return [(name.strip(), x.strip(" ,;|\t")) for name, x in zip(names, parts[3::3], strict=True)]


def holds_pairs(text: str) -> bool:
    """Return whether most of the later lines in a sample of the text are ``name:value``."""
    lines = [x for x in text[:100_000].split("\n")[:SAMPLE] if x.strip()]
    later = [RECEIVED.sub("", x) for x in lines[len(lines) // 2 :]]
    numeric = sum(
        bool(_NAME.match(x)) and any(kind_of(value) in VALUES for _, value in _pairs(x))
        for x in later
    )
    return 2 * numeric > len(later)


def pairs_table(source: str, text: str) -> Table:
    """Give each name a column. If most lines have one pair, a row ends where a name comes again."""
    records = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        if stamp := RECEIVED.match(line):
            records.append((number, stamp[1], _pairs(line[stamp.end() :])))
        else:
            records.append((number, "", _pairs(line)))
    one_by_one = 2 * sum(len(pairs) == 1 for *_, pairs in records) > len(records)
    counts = Counter(name for *_, pairs in records for name, _ in pairs)
    if len(counts) > _MOST_NAMES or len(counts) * len(records) > _MOST_CELLS:
        raise FileError(f"{source} has {len(counts):,} names, above the size limit. Split it.")
    least = min(2, max(counts.values()))  # a name that comes once is a banner, or was cut
    cells: dict[str, list[str]] = {name: [] for name, count in counts.items() if count >= least}
    lines: list[int] = []
    stamps, unread = [], []
    for number, received, pairs in records:
        if not (known := [x for x in pairs if x[0] in cells]):
            unread.append(number)
            continue
        if len(dict(known)) < len(known):
            raise FileError(f"{source}, line {number}: a name comes twice. Correct the line.")
        if not (one_by_one and lines) or any(cells[name][-1] for name, _ in known):
            lines.append(number)
            stamps.append(received)
            for column in cells.values():
                column.append("")
        for name, value in known:
            cells[name][-1] = value or "-"
    if any(stamps):
        cells = {"received" if "time" in cells else "time": stamps} | cells
    table = Table(source, [Column((name,), x.copy, _kind(x), lines) for name, x in cells.items()])
    if unread:
        note = table.warn if unread[-1] > lines[0] else table.notes.append
        note(f"passed over {len(unread)} line(s) without values, from line {unread[0]} on")
    return table


def _kind(cells: list[str]) -> Kind:
    kinds = Counter(kind_of(x) for x in cells[:SAMPLE])
    return next((x for x, _ in kinds.most_common() if x != "gap"), "text")

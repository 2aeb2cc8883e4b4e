"""Text with a separator between its cells, as in CSV."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from ....errors import FileError
from ..cells import VALUES, kind_of, tidy
from ..layout import SAMPLE, Layout, Row, find_layout
from ..rows import gathered
from ..table import Table
from .regular_text import regular_table

_SEPARATORS = (",", ";", "\t", "|", " ")
_SPACE_WEIGHT = 0.6  # a space also splits a date from its time, so it must find many more values
_SCORED = 40_000  # characters from which the separator is inferred
_JOINED = re.compile(r"[-+\d.,eE]+(?:[;\t| ]+[-+\d.,eE]+)+")
_SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?")
RECEIVED = re.compile(r"^(\d\d:\d\d:\d\d\.\d{3}) -> ", re.MULTILINE)  # Arduino's serial monitor


def delimited_table(source: str, text: str, header_line: int | None) -> Table:
    """Find the separator and the header, and gather the rows."""
    start = text.split("\n", header_line - 1)[-1][:_SCORED] if header_line else text[:_SCORED]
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
        if any(cells := [tidy(x) for x in cells]):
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
                for x in cells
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

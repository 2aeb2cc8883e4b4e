"""Excel's workbooks, through openpyxl."""

import datetime
import decimal
import itertools
import math
import zipfile
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from ..._numerics.process_state import quiet
from ...errors import FileError
from ..access import reading
from ..formats.variables import check_unpacked
from .layout import SAMPLE, Row, find_layout, gathered
from .table import Table, Tables, tidy

_ADVICE = "Save the log as CSV if that does not help."
_MOST_ROWS = 2**20  # as in Excel
_MOST_CELLS = 5 * 10**7  # empty ones included, since one far cell makes a row wide


def workbook_tables(path: Path, header_line: int | None) -> Tables:
    """List the sheets, once the workbook has passed the size limit."""
    with reading(path, "Excel", _ADVICE), zipfile.ZipFile(path) as archive:
        check_unpacked(path, "The workbook", sum(x.file_size for x in archive.infolist()))
    with (
        reading(path, "Excel", _ADVICE),
        quiet(),
        path.open("rb") as file,
        closing(_opened(path, file)) as book,
    ):
        names = [x.title for x in book.worksheets]
    return {name: partial(_sheet_table, path, name, header_line) for name in names}


def _opened(path: Path, file: Any) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise FileError(
            f"{path} is a workbook, which needs the extra lmi_design[excel]. Install it with: "
            "pip install openpyxl defusedxml   Or save the log as CSV."
        ) from None
    return openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


def _sheet_table(path: Path, name: str, header_line: int | None) -> Table:
    source = f"{path}, sheet {name!r:.40}"
    with (
        reading(path, "Excel", _ADVICE),
        quiet(),
        path.open("rb") as file,
        closing(_opened(path, file)) as book,
    ):
        rows = _rows(source, book[name])
        sample = list(itertools.islice(rows, SAMPLE + (header_line or 0)))
        width = max((len(cells) for _, cells in sample), default=0)

        def padded(row: Row) -> Row:
            if row[0] * width > _MOST_CELLS:
                raise _too_large(source)
            return row[0], (row[1] + [""] * width)[:width]

        layout = find_layout(source, [padded(x) for x in sample], header_line)
        data = (padded(x) for x in itertools.chain(sample, rows) if x[0] >= layout.first_line)
        return gathered(source, layout, data)


def _too_large(source: str) -> FileError:
    return FileError(f"{source} is above the size limit. Remove cells that lie far from the data.")


def _rows(source: str, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # the dimensions that the file states may be wrong
    count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        count += len(values)
        if line > _MOST_ROWS or count > _MOST_CELLS:
            raise _too_large(source)
        cells = [_text(x) for x in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _text(value: Any) -> str:
    """Write a cell as text. A number gets no decimal mark, so cells of text may use either."""
    if value is None:
        return ""
    if isinstance(value, float) and math.isfinite(value):
        if value.is_integer():
            return str(int(value))
        sign, digits, exponent = decimal.Decimal(repr(value)).as_tuple()
        return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return tidy(str(value))

"""Excel's workbooks, through openpyxl."""

import datetime
import decimal
import itertools
import math
import zipfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..._numerics.process_state import quiet
from ...errors import FileError
from ..access import reading
from ..formats.variables import check_unpacked
from .layout import SAMPLE, NoDataError, Row, find_layout, gathered
from .table import Cells, Column, Table, Tables, as_written

_ADVICE = "Save the log as CSV if that does not help."
_NO_VALUE = "#FORMULA!"  # stands for a formula that was saved without its value
_FIRST_DATE = datetime.datetime(1910, 1, 1)  # an earlier one is a time past midnight, or below zero
_MOST_ROWS = 2**20  # as in Excel
_MOST_CELLS = 5 * 10**7  # empty ones included, since one far cell makes a row wide


def workbook_tables(path: Path, header_line: int | None) -> Tables:
    """List the sheets, once the workbook has passed the size limit."""
    with reading(path, "Excel", _ADVICE), zipfile.ZipFile(path) as archive:
        check_unpacked(path, "The workbook", sum(x.file_size for x in archive.infolist()))
    with _opened(path) as book:
        return {x.title: partial(_sheet_table, path, x.title, header_line) for x in book.worksheets}


@contextmanager
def _opened(path: Path, *, values: bool = True) -> Iterator[Any]:
    """Open a workbook, to read the ``values`` of its formulas or else the formulas themselves."""
    try:
        import openpyxl
    except ImportError:
        raise FileError(
            f"{path} is a workbook, which needs the extra lmi_design[excel]. Install it with: "
            "pip install openpyxl defusedxml   Or save the log as CSV."
        ) from None
    options = {"read_only": True, "data_only": values, "keep_links": False}
    with (
        reading(path, "Excel", _ADVICE),
        quiet(),
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, **options)) as book,
    ):
        yield book


def _sheet_table(path: Path, name: str, header_line: int | None) -> Table:
    source, unsaved = f"{path}, sheet {name!r:.40}", dict[int, str]()
    with _opened(path) as book, closing(_formulas(path, name)) as formulas:
        rows = _rows(source, book[name], formulas, unsaved)
        sample = list(itertools.islice(rows, SAMPLE + (header_line or 0)))
        width = max((len(cells) for _, cells in sample), default=0)

        def padded(row: Row) -> Row:
            if row[0] * width > _MOST_CELLS:
                raise _too_large(source)
            return row[0], (row[1] + [""] * width)[:width]

        try:
            layout = find_layout(source, [padded(x) for x in sample], header_line)
        except NoDataError:
            if unsaved:
                raise _no_value(source, min(unsaved.values())) from None
            raise
        data = (padded(x) for x in itertools.chain(sample, rows) if x[0] >= layout.first_line)
        table = gathered(source, layout, data)

    def cells(column: Column, index: int) -> Cells:
        if _NO_VALUE in (found := column.cells()):
            raise _no_value(source, unsaved[index])
        return found

    for i in filter(range(len(table.columns)).__contains__, unsaved):
        table.columns[i] = table.columns[i]._replace(cells=partial(cells, table.columns[i], i))
    return table


def _too_large(source: str) -> FileError:
    return FileError(f"{source} is above the size limit. Remove cells that lie far from the data.")


def _no_value(source: str, cell: str) -> FileError:
    return FileError(
        f"{source}: the formula in {cell} was saved without its value. Open the workbook in Excel "
        "or LibreOffice, and save it again."
    )


def _formulas(path: Path, name: str) -> Generator[tuple[int, tuple[Any, ...]], None, None]:
    """Yield a sheet's numbered rows, with their formulas. It is opened only if one is asked for."""
    with _opened(path, values=False) as book:
        book[name].reset_dimensions()
        yield from enumerate(book[name].iter_rows(values_only=True), 1)


def _rows(
    source: str, sheet: Any, formulas: Iterator[tuple[int, Any]], unsaved: dict[int, str]
) -> Iterator[Row]:
    """Yield the rows that are not empty. ``unsaved`` gets each column's first such formula."""
    sheet.reset_dimensions()  # the dimensions that the file states may be wrong
    count = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        count += len(row)
        if line > _MOST_ROWS or count > _MOST_CELLS:
            raise _too_large(source)
        cells = [_text(x.value, sheet.parent.epoch) for x in row]
        # A cell that is in the file without a value has either only a style, or a formula.
        blank = [x for x in row if x.value is None and x.data_type == "n" and hasattr(x, "row")]
        written = next(x for number, x in formulas if number == line) if blank else ()
        for cell in (x for x in blank if written[x.column - 1] is not None):
            cells[cell.column - 1] = _NO_VALUE
            unsaved.setdefault(cell.column - 1, cell.coordinate)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _text(value: Any, epoch: datetime.datetime) -> str:
    """Write a cell as text. A number gets no decimal mark, so cells of text may use either."""
    if value is None:
        return ""
    if isinstance(value, float) and math.isfinite(value):
        if value.is_integer():
            return str(int(value))
        sign, digits, exponent = decimal.Decimal(repr(value)).as_tuple()
        return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
    if isinstance(value, datetime.datetime) and value < _FIRST_DATE:
        from openpyxl.utils.datetime import to_excel

        value = datetime.timedelta(milliseconds=round(86_400_000 * to_excel(value, epoch)))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        minus = "-" if value.days < 0 else ""
        return f"{minus}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return as_written(str(value))

"""A table of numbers in a text file: find its separator, its header and its rows."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from ..errors import FileError
from ..files.access import reading
from ..files.formats.text import decode
from ..files.formats.variables import check_unpacked

_SEPARATORS = (",", ";", "\t", "|", " ")
_SAMPLE = 400  # rows from which the layout is told
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GAPS = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "inf", "-inf"}

Row = tuple[int, list[str]]  # a line number and its cells


def tidy(cell: str) -> str:
    """Return a cell without padding, in plain digits, spaces and signs."""
    if not cell.isascii():
        cell = (
            cell.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
            if re.search("[\udc80-\udcff]", cell)
            else cell
        )
        cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    return cell.strip()


_PLAIN = {0x2212: "-", 0x2019: "'", 0x200B: None, 0x200E: None, 0x200F: None, 0xFEFF: None}


def is_number(cell: str) -> bool:
    """Whether a tidy cell is a number in some convention."""
    return bool(_NUMBER.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Whether a tidy cell marks a missing value."""
    return cell.lower() in _GAPS or bool(re.fullmatch(r"#[A-Z/0]+[!?]", cell))  # such as #DIV/0!


class Table:
    """``headers`` are the rows above the data, the nearest first, and ``width`` its columns."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path, "text"):
            check_unpacked(path, "The text", path.stat().st_size)
            data = path.read_bytes()
        self.text = decode(data)
        if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"MATLAB")) or "\0" in self.text[:4096]:
            raise FileError(f"{path} is not a text file. Save the log as CSV.")
        self.separator = max(_SEPARATORS, key=self._score)
        sample = list(itertools.islice(self._rows(self.separator), _SAMPLE))
        numeric = [row for row in sample if _is_data(row[1])]
        if not numeric:
            raise FileError(f"{path} has no rows of numbers near its start. Save the log as CSV.")
        self.width = Counter(len(cells) for _, cells in numeric).most_common(1)[0][0]
        # A title may hold a number too, so the data start where a row looks like those below it.
        usual = [
            i
            for i in range(self.width)
            if 2 * sum(i < len(x) and is_number(x[i]) for _, x in numeric) > len(numeric)
        ]
        self.numeric_columns = usual
        self.first_line = next(
            (
                line
                for line, x in numeric
                if len(x) >= self.width
                and not _is_count(x, numeric)
                and _like_data([x[i] for i in usual])
            ),
            numeric[0][0],
        )
        self.headers = [cells for line, cells in reversed(sample) if line < self.first_line]
        names = self.headers[0] if self.headers else []
        if (
            self.separator == ","
            and 1 < len(names) < self.width
            and not any("." in x for _, row in numeric for x in row)
        ):
            raise FileError(
                f"{path} has {len(names)} names above rows of {self.width} whole numbers, so its "
                "commas may be decimal marks too. Save it with semicolons or tabs between columns."
            )

    def _rows(self, separator: str) -> Iterator[Row]:
        lines = (
            x.replace("\t", " ").strip() if separator == " " else x for x in io.StringIO(self.text)
        )
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                if any(cells := [tidy(cell) for cell in cells]):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise FileError(
                f"{self.path} is not readable as CSV near line {reader.line_num} ({error}). "
                "Check its quotes."
            ) from error

    def _score(self, separator: str) -> tuple[float, int]:
        """Prefer the separator that splits rows into whole numbers and gaps, and into most."""
        try:
            rows = [x for _, x in itertools.islice(self._rows(separator), _SAMPLE)]
        except FileError:
            return -1, 0
        share = 0.3 if separator == " " else 0  # a sentence splits at spaces too
        rows = [x for x in rows if sum(map(is_number, x)) > share * len(x)]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        if width < 2:
            return 0, 0
        # A cell that still holds another separator between digits was not split at the right one.
        others = "".join(x for x in ";\t| " if x != separator)
        joined = re.compile(rf"^[-+\d.,eE]+(?:[{others}]+[-+\d.,eE]+)+$")
        mixed = sum(
            any(
                joined.match(x) and not re.fullmatch(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?", x)
                for x in row
            )
            for row in rows
        )
        numbers = sum(map(is_number, itertools.chain(*rows))) / len(rows)
        return count - mixed, round(numbers)

    def data(self) -> Iterator[Row]:
        """Yield the rows of the data, passing over comments and repeats of the header."""
        for line, cells in self._rows(self.separator):
            if line >= self.first_line and not _is_comment(cells) and cells not in self.headers:
                yield line, cells


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "%", "//")) and not is_gap(cells[0])


def _is_data(cells: list[str]) -> bool:
    return any(map(is_number, cells)) and not _is_comment(cells)


def _like_data(cells: list[str]) -> bool:
    """A first row with one bad cell is data, so that it is reported and not taken for a title."""
    fine = [is_number(cell) or is_gap(cell) for cell in cells]
    return 2 * sum(fine) + any(fine[:1]) > len(fine) or not fine


def _is_count(cells: list[str], numeric: list[Row]) -> bool:
    """Whether this is the first row and is 0, 1, 2 and so on, which pandas writes as a header."""
    names = cells[1:] if not cells[0] else cells
    counting = len(names) > 1 and names == [str(i) for i in range(len(names))]
    return (
        counting and cells is numeric[0][1] and any("." in x for _, row in numeric[1:] for x in row)
    )

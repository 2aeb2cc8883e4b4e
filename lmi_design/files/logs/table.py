"""What every reader returns: named columns of cells, and how those become numbers."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError

# --------------------------------------------------------------------------------------------------
# Tell what kind of thing one cell of text holds.

Kind = Literal["number", "quantity", "switch", "stamp", "gap", "text"]
VALUES: tuple[Kind, ...] = ("number", "quantity", "switch", "stamp")

LONGEST = 100  # characters; a longer cell is text
_NUMBER = r"[-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d+)?"
QUANTITY = re.compile(
    rf"({_NUMBER}) ?((?![eE]$)(?:[^\W\d]|[%°‰])[^\s\d]*(?:\d[^\s\d]*)?(?: ?[CF])?)"
)
SWITCHES = {
    **dict.fromkeys(("on", "true", "yes", "open", "ein", "wahr"), 1.0),
    **dict.fromkeys(("off", "false", "no", "closed", "aus", "falsch"), 0.0),
}
_GAP = re.compile(
    r"|[-+]?(nan|inf|∞)|n/?a|nat|<na>|null|none|-+|\?+|\*+|#+|#[a-z/0]+[!?]?|ovf|err|missing|unknown"
    # The states that historians and OPC servers write in place of a value:
    r"|\D*\b(bad|uncertain|invalid|error|fault|fail|time ?out|timed out|off-?line|shutdown|stale"
    r"|overflow|overload|(over|under) ?range|out of (range|serv)|no (data|value|sample|result)"
    r"|no signal|not connect|disconnected|pt created|scan off|intf shut|configure|undefined"
    r"|unavailable)\D*",
    re.IGNORECASE,
)
_DATE = r"\d{1,4}(?P<mark>[-./])(\d{1,2}|[A-Za-z]{3,9})(?P=mark)\d{1,4}"
_CLOCK = r"\d+:\d\d?(:\d\d?)?([.,:]\d+)?"
_ZONE = r"( ?[AaPp]\.?[Mm]\.?)?( ?[A-Z]{1,5})?( ?[-+]\d\d?(:?\d\d)?)?( \d{4})?"
_ZONE += r"( \([A-Za-z .]+ Time\)|\[[\w/+-]+\])?"  # as JavaScript and Java name it
_STAMP = re.compile(
    rf"(?:[\w#,./ -]*[ T_#/-])?{_CLOCK}{_ZONE}|{_DATE}([ _T]\d\d?[-.]\d\d[-.]\d\d([.,]\d+)?)?"
    r"|\d{1,4}[-./]\d\d?[-./]\d{1,4}[ T][0-2]?\d( ?[AaPp][Mm])?"  # a date and an hour
    r"|(\d\d?[ .]+[A-Za-z]{3,9}|[A-Za-z]{3,9}[ .]+\d\d?)[., ]+(19|20)\d\d"
    r"|(19|20)\d\d[01]\d[0-3]\d[T_ -]?[0-2]\d[0-5]\d[0-5]\d(\.\d+)?Z?",
    re.ASCII,
)
_GROUPED = re.compile(r"\d{1,3}(\.\d{3})+")  # such as 1.234.567, which is no date
_PLAIN = {0x2212: "-", 0x2019: "'"}  # the typographic minus sign and apostrophe
_INVISIBLE = dict.fromkeys((0x200B, 0x200E, 0x200F, 0xFEFF))


def as_written(cell: str) -> str:
    """Return a cell without padding. Text that is not UTF-8 is taken for Windows-1252."""
    if not cell.isascii():
        if re.search("[\udc80-\udcff]", cell):
            cell = cell.encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")
        cell = cell.translate(_INVISIBLE)
    return cell.strip()


def tidy(cell: str) -> str:
    """Return a cell with ASCII digits, spaces and signs. Names may differ and yet tidy alike."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFKC", as_written(cell)).translate(_PLAIN).strip()


def is_number(cell: str) -> bool:
    """Return whether a cell from ``tidy`` is a number, with either decimal mark."""
    return bool(re.fullmatch(_NUMBER, cell, re.ASCII))


@lru_cache(4096)
def kind_of(cell: str) -> Kind:
    """Classify a cell.

    A "quantity" is a number with a unit, a "switch" is a word for on or off, and a "stamp" is a
    date or a clock time.
    """
    if len(cell := tidy(cell)) > LONGEST:
        return "text"
    if _STAMP.fullmatch(cell) and not _GROUPED.fullmatch(cell):
        return "stamp"
    if is_number(cell):
        return "number"
    if _GAP.fullmatch(cell):
        return "gap"
    if cell.lower() in SWITCHES:
        return "switch"
    return "quantity" if QUANTITY.fullmatch(cell) else "text"


# --------------------------------------------------------------------------------------------------
# What every reader returns: named columns, whose cells are not yet interpreted.

Cells = list[str] | Array


class Column(NamedTuple):
    """One column of a table.

    Attributes
    ----------
    labels
        The header's cells above the column, with its name first.
    cells
        A function that returns its cells.
    kind
        The usual kind of its cells.
    lines
        The line number of each row, or None where the file has no lines.
    group
        The name of the matrix that it is part of, if any.
    clock
        The columns of its own times, if it has any.
    qualities
        The columns that mark its bad values. For a tag, they have all the rows of the file.
    rows
        For a tag, the rows of the file's times at which it was sampled.
    unit
        For a column of times, the seconds in one of its units, if the format states that.
    size
        The number of values in the matrix that must be loaded for it, if any.
    packed
        A function that returns the same cells as an array of bytes, which is quicker to read.
    """

    labels: tuple[str, ...]
    cells: Callable[[], Cells]
    kind: Kind = "number"
    lines: Sequence[int] | None = None
    group: str | None = None
    clock: "tuple[Column, ...]" = ()
    qualities: "tuple[Column, ...]" = ()
    rows: Array | None = None
    unit: float | None = None
    size: int = 0
    packed: Callable[[], Array] | None = None

    @property
    def name(self) -> str:
        """Its name, or an empty text."""
        return self.labels[0] if self.labels else ""

    def place(self, row: int) -> str:
        """Say where a row is, for a message."""
        if self.lines is None:
            return f"row {row} of {self.name!r:.40}"
        return f"line {self.lines[row]}"

    def only(self, rows: Array) -> "Column":
        """Return the column with some of its rows."""

        def cells() -> Cells:
            found = self.cells()
            return [found[i] for i in rows.tolist()] if isinstance(found, list) else found[rows]

        lines = None if self.lines is None else np.asarray(self.lines)[rows].tolist()
        return self._replace(cells=cells, lines=lines, packed=None)


@dataclass
class Table:
    """The columns of a text file, a sheet or a group of variables.

    ``source`` names the table in messages. ``notes`` say what was skipped or changed, and
    ``warnings`` are the notes that the user must see. Some formats state the period ``dt``, and
    which columns are the ``inputs`` and ``outputs``. ``european`` is set for a file with semicolons
    between its cells, in which 1.500 may mean 1500.
    """

    source: str
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dt: float | None = None
    inputs: Sequence[int] = ()
    outputs: Sequence[int] = ()
    european: bool = False

    def fault(self, column: Column, row: int, text: str) -> FileError:
        """Return the error for one cell."""
        return FileError(f"{self.source}, {column.place(row)}: {text}")

    def warn(self, text: str) -> None:
        """Keep a note that the user must see."""
        self.notes.append(text)
        self.warnings.append(text)

    def title(self, index: int) -> str:
        """Return a column's name, or else its number."""
        return self.columns[index].name or f"column {index}"


Tables = dict[str, Callable[[], Table]]  # a file's sheets or variables, each read when it is needed


def number_column(name: str, values: Array) -> Column:
    """Return a column of numbers from a binary file."""
    return Column((name,), lambda: np.asarray(values, float))


# --------------------------------------------------------------------------------------------------
# Turn columns of text into numbers.

_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may mean 1.234 or 1234
_JOIN = "\0"
_EXACT_DIGITS = 15  # decimal digits that a double holds exactly


class Numbers(NamedTuple):
    """A column's ``values``, with NaN for gaps, and the ``unit`` that its cells carry, if any."""

    values: Array
    unit: str = ""


def read_numbers(table: Table, columns: list[Column], decimal: str | None) -> list[Numbers]:
    """Convert some columns, with one decimal mark for all."""
    if (quick := _all_plain(table, columns, decimal)) is not None:
        return quick
    contents = [x.cells() for x in columns]
    texts = [
        (x, cells) for x, cells in zip(columns, contents, strict=True) if isinstance(cells, list)
    ]
    mark = decimal or _decimal_mark(table, texts)
    found = [
        _converted(table, x, cells, mark) if isinstance(cells, list) else _binary(cells)
        for x, cells in zip(columns, contents, strict=True)
    ]
    return [x._replace(values=np.where(_overflows(x.values), math.nan, x.values)) for x in found]


def _binary(values: Array) -> Numbers:
    """Return an array as it is, or numpy's dates and durations in seconds."""
    if values.dtype.kind not in "mM":
        return Numbers(values)
    elapsed = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
    return Numbers(elapsed / np.timedelta64(1, "s"), "s")


def _overflows(values: Array) -> Array:
    """Mark infinities, and the 9.9e37 that instruments write for them."""
    sizes = np.abs(values)
    return np.asarray(np.isinf(sizes) | ((sizes > 9.89e37) & (sizes < 1e38)))


def _all_plain(table: Table, columns: list[Column], decimal: str | None) -> list[Numbers] | None:
    """Take a shortcut if every cell is a plain number with a decimal point."""
    if decimal == "," or table.european:
        return None
    found = []
    for column in columns:
        if column.packed is None or (values := _plain_decimals(column.packed())) is None:
            return None
        found.append(Numbers(values))
    return found


def _plain_decimals(cells: Array) -> Array | None:
    """Read cells such as -20.25 digit by digit, all rows at once, or return None.

    The digits and the power of ten are both exact, so their quotient is rounded as float() does.
    """
    characters = np.ascontiguousarray(cells.view(np.uint8).reshape(len(cells), -1).T)
    digits, points = characters - np.uint8(ord("0")), characters == ord(".")
    is_digit, negative = digits < 10, characters[0] == ord("-")
    allowed = is_digit | points | (characters == 0)
    allowed[0] |= negative
    if not allowed.all():
        return None
    counts = is_digit.sum(axis=0, dtype=np.uint8)
    if not 0 < counts.min() <= counts.max() <= _EXACT_DIGITS:
        return None
    mantissa: Array = np.zeros(len(cells), np.uint32 if counts.max() < 10 else np.uint64)
    points_seen, decimals = np.zeros((2, len(cells)), np.uint8)
    for digit, present, point in zip(digits, is_digit.view(np.uint8), points, strict=True):
        mantissa *= 9 * present + 1  # times 10 at a digit, and times 1 elsewhere
        mantissa += digit * present
        points_seen += point
        decimals += points_seen * present
    if points_seen.max() > 1:
        return None
    values = mantissa / (10.0 ** np.arange(_EXACT_DIGITS + 1))[decimals]
    return np.negative(values, out=values, where=negative)


def _split(cell: str) -> tuple[str, str]:
    """Return a tidy cell's number and unit."""
    found = QUANTITY.fullmatch(cell) if kind_of(cell) == "quantity" else None
    return (found[1].strip(), found[2]) if found else (cell, "")


def _decimal_mark(table: Table, texts: list[tuple[Column, list[str]]]) -> str:
    """Tell the decimal mark from the first number that can be read in only one way."""
    doubtful = None
    for column, cells in texts:
        joined = _JOIN.join(cells)
        if "," not in joined and not ("." in joined and table.european):
            if re.search(r"\.(?:\d{0,2}|\d{4,})(?:\0|$)", joined[:10_000] + "x"):
                return "."
            continue
        for row, cell in enumerate(cells):
            number = _split(tidy(cell))[0] if "," in cell or "." in cell else ""
            mark = max(".,", key=number.rfind)
            if mark not in number or kind_of(number) != "number":
                continue
            if not _AMBIGUOUS.fullmatch(number):  # a mark that comes twice can only group thousands
                return mark if number.count(mark) == 1 else ".,".replace(mark, "")
            if mark == "," or table.european:
                doubtful = doubtful or (column, row, cell)
    if doubtful is None:
        return "."
    column, row, cell = doubtful
    raise table.fault(
        column, row, f'{cell!r:.40} can be read in two ways. Pass `decimal=","` or `decimal="."`.'
    )


def _plain_numbers(cells: list[str], mark: str) -> tuple[Array, list[int]]:
    """Convert the cells that ``float`` accepts. Return the values, and the rows of other cells."""
    joined, group = _JOIN.join(cells), ".,".replace(mark, "")
    if mark != "." or group in joined or "_" in joined:
        cells = joined.replace(group, "?").replace("_", "?").replace(mark, ".").split(_JOIN)
    values: list[float] = []
    others, waiting = [], iter(cells)
    while len(values) < len(cells):
        try:
            values.extend(map(float, waiting))
        except ValueError:
            others.append(len(values))
            values.append(math.nan)
    return np.array(values), others


def _number(text: str, mark: str) -> float | None:
    group = ".,".replace(mark, "")
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{mark}]\d*)?", text):
        text = re.sub(f"[{group}' ]", "", text)
    try:
        return float(text.replace(mark, ".")) if is_number(text) and group not in text else None
    except ValueError:
        return None


def _converted(table: Table, column: Column, cells: list[str], mark: str) -> Numbers:
    values, others = _plain_numbers(cells, mark)
    counts = Counter(cells[row] for row in others)
    units: Counter[str] = Counter()
    meanings, words = {}, []
    two_valued = bool(np.isin(values[~np.isnan(values)], (0, 1)).all())

    def refuse(cell: str, fault: str) -> Exception:
        return table.fault(column, cells.index(cell), f"{tidy(cell)!r:.40} {fault}")

    for cell, count in counts.items():
        number, unit = _split(text := tidy(cell))
        if kind_of(text) == "gap":
            meanings[cell] = math.nan
            if text:
                words.append(text)
        elif text.lower() in SWITCHES and two_valued:
            meanings[cell] = SWITCHES[text.lower()]
        elif (value := _number(number, mark)) is not None:
            meanings[cell] = value
            units[unit] += count
        else:
            raise refuse(cell, _fault(number, mark))
    units[""] += int(np.sum(~np.isnan(values) & (values != 0)))
    usual = "" if units[""] else max(units, key=units.__getitem__)
    for cell in counts:
        if (unit := _split(tidy(cell))[1]) not in ("", usual):
            fault = f"is in {unit}, and the others in {usual}" if usual else "is not a number"
            raise refuse(cell, f"{fault}. Use one unit throughout, or leave the cell empty.")
    values[others] = [meanings[cells[row]] for row in others]
    if words:
        listed = ", ".join(f"{x!r:.20}" for x in words[:3])
        table.notes.append(f"took {listed} in {column.name or 'a column'} for gaps")
    return Numbers(values, usual)


def _fault(text: str, mark: str) -> str:
    if kind_of(text) == "stamp":
        return "is a time, not a number. Check the columns, and name that of the times as `time=`."
    if _number(text, ".,".replace(mark, "")) is not None:
        return f"has another decimal mark than {mark!r}. Use one mark throughout."
    return f"is not a number with the decimal mark {mark!r}. Correct it, or leave the cell empty."

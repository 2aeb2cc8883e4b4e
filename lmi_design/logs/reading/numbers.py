"""Turn columns of text into numbers."""

import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._numerics.values import Array
from .cells import QUANTITY, SWITCHES, is_number, kind_of, tidy
from .table import Column, Table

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
        _converted(table, x, cells, mark) if isinstance(cells, list) else Numbers(cells)
        for x, cells in zip(columns, contents, strict=True)
    ]
    return [x._replace(values=np.where(_overflows(x.values), math.nan, x.values)) for x in found]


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

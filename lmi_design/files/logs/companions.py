"""The columns that go with a signal: its own times, and its quality."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from .clock import is_stamp
from .mode import distinct_cells, plain_cell
from .options import TIME_MARK, seconds_in, words_of
from .table import Column, Table, kind_of, read_numbers

# --------------------------------------------------------------------------------------------------
# Tell from the names and the places which signal such a column belongs to.

_QUALITY = r"quality(code|detail)?|qualität|qual|q|status(code)?|valid(ity)?|(opc|data)quality"
_FILLER = r"value|val|wert|data|opc|ua|tag|code|detail|is|source"


def _subject(column: Column, pattern: str = "") -> str | None:
    """Return what a column is about: "pv" for "PV Time", or "" for a plain "Time".

    Return None if no word of its labels fits the ``pattern``, where there is one.
    """
    label = " ".join(x for x in column.labels if x and not seconds_in(x))
    words = [x.lower() for x in words_of(re.sub(r"[(\[].*?[)\]]", "", label))]
    others = [x for x in words if not re.fullmatch(pattern, x)]
    if pattern and others == words:
        return None
    others = [x for x in others if not re.fullmatch(_FILLER, x) and not (pattern and seconds_in(x))]
    return " ".join(dict.fromkeys(others))


def _namesake(table: Table, subjects: dict[int, str], index: int) -> int | None:
    """Return the column that is named after a signal, if there is one."""
    named = [i for i, x in subjects.items() if x and x == _subject(table.columns[index])]
    return min(named, key=lambda i: abs(i - index), default=None)


def _neighbour(
    table: Table, subjects: dict[int, str], index: int, signals: list[int]
) -> int | None:
    """Return the column beside a signal, if such columns alternate with the signals.

    They must all have one name, apart from a number, or else each be named after something.
    """
    names = {re.sub(r"[\W\d_]", "", table.columns[i].name) for i in subjects}
    apart = np.diff(np.searchsorted(signals, list(subjects))).all()
    if len(subjects) < 2 or not apart or not (len(names) == 1 or all(subjects.values())):
        return None
    if max(signals) < max(subjects) and min(signals) < min(subjects):  # each follows its signal
        return min(i for i in subjects if i > index)
    return max((i for i in subjects if i < index), default=None)


def with_companions(table: Table, index: int, used: Collection[int], time: list[int]) -> Column:
    """Return a signal's column with its qualities, and its own times if it has any."""
    column = table.columns[index]
    if column.clock:  # a timeseries has them already
        return column
    free = {i: x for i, x in enumerate(table.columns) if i not in used}
    clocks = {i: s for i, x in free.items() if (s := _time_subject(x)) is not None}
    qualities = {i: s for i, x in free.items() if (s := _quality_subject(x)) is not None}
    signals = [i for i, x in enumerate(table.columns) if i in used or x.kind != "text"]
    signals = [i for i in signals if i not in clocks and i not in qualities]

    numbered = {i: x for i, x in qualities.items() if not x or x.isdigit()}
    own = _namesake(table, qualities, index)
    own = _neighbour(table, numbered, index, signals) if own is None else own
    marks = [i for i, x in qualities.items() if not x] if own is None else [own]
    column = column._replace(qualities=tuple(table.columns[i] for i in marks))

    if len(clocks) < 2 or (time and not set(time) & set(clocks)):
        return column
    clocks = {i: x for i, x in clocks.items() if time_parts(table, i)[0] == i and _runs(table, i)}
    own = _namesake(table, clocks, index)
    own = _neighbour(table, clocks, index, signals) if own is None else own
    if own is None and any(_namesake(table, clocks, i) is not None for i in used):
        own = next((i for i, x in clocks.items() if not x), None)
    if own is None or len(clocks) < 2:
        return column
    return _on_own_clock(column, [table.columns[i] for i in time_parts(table, own)])


def _time_subject(column: Column) -> str | None:
    if "T" in words_of(column.name) and column.kind != "stamp":  # a temperature
        return None
    subject = "" if column.name.startswith("X_Value") else _subject(column, TIME_MARK)
    return _subject(column) if subject is None and column.kind == "stamp" else subject


def _quality_subject(column: Column) -> str | None:
    return None if column.name.lower() == "q" else _subject(column, _QUALITY)  # Q alone is a flow


def _runs(table: Table, index: int) -> bool:
    """Whether a column runs one way, as a clock does and a valve's travel time does not."""
    if is_stamp(column := table.columns[index]):
        return True
    try:
        values = read_numbers(replace(table, notes=[]), [column], None)[0].values
    except FileError:  # reading it as a clock will show what is wrong
        return True
    signs = np.sign(np.diff(values[~np.isnan(values)]))
    return bool(abs(signs.sum()) > np.count_nonzero(signs) / 2)


def _on_own_clock(column: Column, parts: list[Column]) -> Column:
    """Return the signal at the rows in which it has a time. A shorter one has blanks below."""
    cells = parts[0].cells()
    timed = [bool(x.strip()) for x in cells] if isinstance(cells, list) else cells == cells
    rows = np.flatnonzero(timed)
    if not len(rows):
        return column
    clock = tuple(x.only(rows) for x in parts)
    if isinstance(cells, list) and kind_of(cells[rows[0]]) == "stamp":
        clock = (clock[0]._replace(kind="stamp"), *clock[1:])
    qualities = tuple(x.only(rows) for x in column.qualities)
    return column.only(rows)._replace(clock=clock, qualities=qualities)


def time_parts(table: Table, index: int) -> list[int]:
    """Add the date beside a clock time or the reverse, and the milliseconds that may follow."""
    found, count = [index], len(table.columns)
    for other in (index - 1, index + 1):
        if {_stamp_form(table, index), _stamp_form(table, other)} == {"date", "clock"}:
            found = sorted([index, other])
            break
    after = found[-1] + 1
    if (
        table.columns[found[-1]].kind == "stamp"
        and after < count
        and _holds_milliseconds(table.columns[after])
    ):
        return [*found, after]
    return found


def _stamp_form(table: Table, index: int) -> str | None:
    """Return "date" or "clock" for a column that holds only that half of a time."""
    if index not in range(len(table.columns)) or not is_stamp(table.columns[index]):
        return None
    cells = [str(x).strip().removesuffix(" 00:00:00") for x in table.columns[index].cells()[:3]]
    if not any(":" in x for x in cells):
        return "date"
    return "clock" if cells[0].partition(":")[0].isdigit() else None


def _holds_milliseconds(column: Column) -> bool:
    return seconds_in(column.name) == 1e-3 and all(
        re.fullmatch(r" *[0-9]{1,3} *", str(x)) for x in column.cells()
    )


# --------------------------------------------------------------------------------------------------
# Read a column of qualities. Vendors give the same code different meanings.

_BAD = r".*\b(doubtful|questionable|suspect|schlecht)\b.*|false"
_GOOD = r"(good|ok|okay|valid|normal|true|gut|none|no ?error|-).*"
_CODE = re.compile(r"-?[1-9]\d*|0|0x[\da-f]+|-?[1-4]([,.' ]\d{3}){3}")
_OPC_GOOD = range(192, 256)  # classic OPC's good codes, in the low byte
_OPC_SIGNS = (192, 216)  # good, and good but overridden: either shows that these codes are used
_UA_SEVERITY = 2**30  # from here on, a status code of OPC UA is uncertain or bad
_AVEVA_GOOD = (0, 133)  # good, and good as the first value of a query
_MOST_CODES = 12  # a column with more values, of which none prevails, is a measurement


def quality_columns(table: Table, among: Collection[int]) -> tuple[Column, ...]:
    """Return the columns whose names say that they give the quality of a whole row."""
    return tuple(table.columns[i] for i in among if _quality_subject(table.columns[i]) == "")


def bad_rows(table: Table, column: Column, good: Collection[object]) -> Array | None:
    """Mark the values of a signal that its qualities call bad, or return None if none is read."""
    marks, doubts, wanted = [], [], {plain_cell(x) for x in good}
    for quality in column.qualities:
        values, rows = distinct_cells(quality)
        seen = [x for x in dict.fromkeys(values) if x]
        if len(seen) > _MOST_CODES and 2 * np.bincount(rows).max() < len(rows):
            continue
        bad = _bad_values(table, quality, seen)
        certain = bool(re.search("qualit|valid", quality.name, re.IGNORECASE))
        if wanted & set(seen) or (wanted and certain and bad is None):
            bad = set(seen) - wanted
        if bad is not None:
            marks.append(np.isin(values, list(bad))[rows])
        elif len(seen) > 1:
            doubts.append((quality.name, ", ".join(seen[:_MOST_CODES]), certain))
    if marks:
        return np.asarray(np.any(marks, axis=0))[
            slice(None) if column.rows is None else column.rows
        ]
    for name, listed, certain in doubts:
        text = f"{name!r:.40} holds {listed}, whose meanings differ between vendors. List those "
        text += "that mean good as `good=`"
        if certain:
            raise FileError(f"{table.source}: {text}, or all of them to keep every value.")
        table.warn(f"{text}, if it marks bad values. All values were kept")  # it may be a pump's
    return None


def _bad_values(table: Table, quality: Column, seen: list[str]) -> set[str] | None:
    """Return those of a column's values that mean bad, or None if that cannot be told."""
    name = re.sub(r"[\W_]", "", quality.name.lower())
    codes = {x: int(re.sub("[,.' ]", "", x), 0) % 2**32 for x in seen if _CODE.fullmatch(x)}
    words = [x for x in seen if x not in codes]
    bad = {x for x in words if not re.fullmatch(_GOOD, x) and _says_bad(x)}
    if any(kind_of(x) == "number" for x in words):  # a measurement, such as the quality of steam
        return set()
    if any(x % 256 in _OPC_SIGNS for x in codes.values()):
        return bad | {k for k, x in codes.items() if x % 256 not in _OPC_GOOD or x >= _UA_SEVERITY}
    if "statuscode" in name or any(x >= _UA_SEVERITY for x in codes.values()):
        if not any(0 < x < 2**8 for x in codes.values()):  # no code of OPC UA is that small
            return bad | {k for k, x in codes.items() if x >= _UA_SEVERITY}
    elif "valid" in name and "1" in codes:
        return bad | {"0"}
    elif name == "quality" and any(x.name.lower() == "qualitydetail" for x in table.columns):
        return bad | {k for k, x in codes.items() if x not in _AVEVA_GOOD}
    unknown = [x for x in seen if x not in bad and not re.fullmatch(_GOOD, x)]
    is_state = "status" in name and not codes  # such as Running and Stopped
    return None if unknown and not is_state else bad


def _says_bad(word: str) -> bool:
    spaced = re.sub(r"[\d_]|(?<=^bad)|(?<=^uncertain)", " ", word)
    return kind_of(spaced) == "gap" or bool(re.fullmatch(_BAD, spaced))

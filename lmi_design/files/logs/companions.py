"""Find the columns that go with a signal: its own times, and its quality.

The *subject* of such a column is its name without the word that shows its kind. So "PV Time" has
the subject "pv", and a plain "Time" has an empty one.
"""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...errors import FileError
from .clock import is_stamp
from .options import seconds_in
from .table import Column, Table, kind_of, read_numbers

_TIME = r"(?i:(date)?time(stamp)?|stamp|zeit(stempel)?|temps|tiempo|tijd|utc)|t|ts"  # T is not one
_QUALITY = r"(?i:quality|qualität|qual|status|valid(ity)?|good|questionable|(opc|data)quality)"
_FILLER = r"value|val|wert|data|opc|ua|tag|code|detail|is|source|sensor|signal|flag|id"
_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+")
_RISING = 0.8  # the least share of its rows in which a clock of plain numbers moves on

Subjects = dict[int, str]  # by the index of each column


def _words(column: Column) -> list[str]:
    label = " ".join(x for x in column.labels if x and not seconds_in(x))
    return _WORD.findall(re.sub(r"[(\[].*?[)\]]", "", label))


def _subject(words: list[str], kind: str = "") -> str:
    others = (x.lower() for x in words if not re.fullmatch(kind, x))
    kept = (x for x in others if not re.fullmatch(_FILLER, x) and not (kind and seconds_in(x)))
    return " ".join(dict.fromkeys(kept))


def _namesake(table: Table, subjects: Subjects, index: int) -> int | None:
    """Return the column that is named after a signal: by its whole name, or else the nearest."""
    column = table.columns[index]
    named = [i for i, x in subjects.items() if x and x == _subject(_words(column))]
    return min(
        named,
        key=lambda i: (column.name not in table.columns[i].name, abs(i - index)),
        default=None,
    )


def _neighbour(others: Collection[int], signals: list[int], index: int) -> int | None:
    """Return which of the ``others`` stands with a signal, if they alternate with signals."""
    signals_before = np.searchsorted(signals, list(others))
    if len(others) < 2 or len(set(signals_before)) < len(others):
        return None
    if max(signals) < max(others) and min(signals) < min(others):  # each follows its signal
        return min(i for i in others if i > index)
    return max((i for i in others if i < index), default=None)


def _alike(table: Table, columns: Collection[int]) -> bool:
    """Whether some columns have one label, apart from a number or pandas' suffixes _x and _y."""
    rows = zip(*(table.columns[i].labels or ("",) for i in columns), strict=False)
    labels = [{re.sub(r"_[xy]$|[\W\d_]", "", x) for x in row} for row in rows]
    return len(labels[0]) == 1 or any(len(x) == 1 and re.fullmatch(_TIME, min(x)) for x in labels)


def with_companions(table: Table, used: list[int], time: list[int]) -> list[Column]:
    """Return the table's columns, in which the ``used`` ones have their qualities and own times."""
    free = [i for i in range(len(table.columns)) if i not in used]
    qualities, clocks = quality_subjects(table, free), _clock_subjects(table, free, time)
    signals = [
        i for i, x in enumerate(table.columns) if i in used or x.kind not in ("text", "stamp")
    ]
    signals = [i for i in signals if i not in clocks and i not in qualities]
    own_clocks, columns = _own_clocks(table, clocks, signals, used), list(table.columns)
    for i in used:
        marks = _own_qualities(table, qualities, signals, i)
        columns[i] = columns[i]._replace(qualities=tuple(table.columns[k] for k in marks))
        if i in own_clocks and not columns[i].clock:
            columns[i] = _on_own_clock(columns[i], [table.columns[k] for k in own_clocks[i]])
    return columns


# --------------------------------------------------------------------------------------------------
# Qualities


def quality_subjects(table: Table, among: Collection[int]) -> Subjects:
    """Return the columns that are named like a quality. One with a unit is a measurement."""
    found = {}
    for i in among:
        words, name = _words(table.columns[i]), table.columns[i].name
        kind = "[Qq]" if re.search(r"\w[._][Qq]$", name) else _QUALITY
        if any(re.fullmatch(kind, x) for x in words) and not name.endswith((")", "]")):
            found[i] = _subject(words, kind)
    return found


def _own_qualities(table: Table, subjects: Subjects, signals: list[int], index: int) -> list[int]:
    """Return a signal's qualities: by its name, by its loop's, by its place, or the whole row's."""
    if (named := _namesake(table, subjects, index)) is not None:
        return [named]
    subject = _subject(_words(table.columns[index]))
    plain = [i for i, x in subjects.items() if not x or x.isdigit()]
    of_loop = (i for i, x in subjects.items() if subject.startswith(f"{x} "))  # as FIC1.Quality
    if found := [i for i in of_loop if "qual" in table.columns[i].name.lower()]:
        return found
    return plain if (placed := _neighbour(plain, signals, index)) is None else [placed]


# --------------------------------------------------------------------------------------------------
# Times


def _clock_subjects(table: Table, among: list[int], time: list[int]) -> Subjects:
    """Return the columns that may be clocks, if there are several and ``time`` names no other."""
    found = {}
    for i in among:
        column, words = table.columns[i], _words(table.columns[i])
        named = column.name.startswith("X_Value") or any(re.fullmatch(_TIME, x) for x in words)
        if named or column.kind == "stamp":
            found[i] = _subject(words, _TIME)
    if len(found) < 2 or (time and not found.keys() & set(time)):
        return {}
    beside_time = "" in found.values()
    return {i: x for i, x in found.items() if _runs(table, i, may_pause=not (x and beside_time))}


def _runs(table: Table, index: int, *, may_pause: bool) -> bool:
    """Whether a column runs on as a clock does. A coarse clock pauses, and so do a pump's hours."""
    if (column := table.columns[index]).kind == "stamp":
        return _stamp_form(table, index) != "date" and len(set(column.cells())) > 1
    try:
        values = read_numbers(replace(table, notes=[]), [column], None)[0].values
    except FileError:  # reading it as a clock will show what is wrong
        return True
    signs = np.sign(np.diff(values[~np.isnan(values)]))
    return bool(abs(signs.sum()) > _RISING * (np.count_nonzero(signs) if may_pause else len(signs)))


def _own_clocks(
    table: Table, subjects: Subjects, signals: list[int], used: list[int]
) -> dict[int, list[int]]:
    """Return the columns of each signal's own times. Where that is not clear, give a warning."""
    if len(subjects) < 2:
        return {}
    named = {i: k for i in used if (k := _namesake(table, subjects, i)) is not None}
    placed = {i: k for i in used if (k := _neighbour(subjects, signals, i)) is not None}
    general = [i for i, x in subjects.items() if not x]
    stamps = all(table.columns[i].kind == "stamp" for i in subjects)
    if _alike(table, subjects) or (named and not general):
        found = placed | named
    elif named and (stamps or all(k == i - 1 for i, k in named.items())):
        found = dict.fromkeys(used, general[0]) | named
    else:  # such as "PC Time" and "PLC Time", or "Time" and a "Pump Time" that counts hours
        cells = [list(table.columns[i].cells()) for i in set(placed.values())]
        if (stamps or not general) and any(x != cells[0] for x in cells):
            table.warn(
                "the signals were paired by row, though columns of other times stand between them. "
                'If each has its own times, name those after it, as in "PV Time" for "PV"'
            )
        return {}
    parts = {i: time_parts(table, k) for i, k in found.items()}
    if len(set(map(len, parts.values()))) > 1:  # a date that they share stands beside only one
        return {i: [k] for i, k in found.items()}
    return parts


def _on_own_clock(column: Column, parts: list[Column]) -> Column:
    """Return the signal at the rows in which it has a time. A shorter one has blanks below."""
    cells = parts[0].cells()
    timed = [bool(x.strip()) for x in cells] if isinstance(cells, list) else ~np.isnan(cells)
    if not len(rows := np.flatnonzero(timed)):
        return column
    if isinstance(cells, list) and kind_of(cells[rows[0]]) == "stamp":
        parts[0] = parts[0]._replace(kind="stamp")
    clock, qualities = (tuple(x.only(rows) for x in own) for own in (parts, column.qualities))
    return column.only(rows)._replace(clock=clock, qualities=qualities)


def time_parts(table: Table, index: int) -> list[int]:
    """Add the date beside a clock time or the reverse, and the milliseconds that may follow."""
    found, count = [index], len(table.columns)
    for other in (index - 1, index + 1):
        form = _stamp_form(table, other)  # mostly None, which saves unpacking a long column
        if form and {form, _stamp_form(table, index)} == {"date", "clock"}:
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

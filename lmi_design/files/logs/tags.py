"""Turn a table with one row for each reading into one with a column for each tag.

A *tag* is the name of a signal, as in a historian's export with the columns Tag, Time and Value.
"""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from .table import Column, Table, kind_of, tidy

_TAG = re.compile(
    r"_?(tag|var(iable)?|point|item|signal|sensor|channel|field|entity)?[ _]?(name|id)?"
)
_VALUE = re.compile(r"_?(var|tag)?[ _]?(value|val|wert|valeur|valor|reading|state)\b.*")
_QUALITY = re.compile(r"(data ?)?(quality|status|qualität|validity)")
_OPC_GOOD = 192  # the least quality code that OPC counts as good
_MOST_TAGS = 10_000  # a column with more distinct texts does not hold tags
_MOST_COLUMNS = 20  # a wider table has a column for each signal already


def _named(table: Table, pattern: re.Pattern[str], among: Collection[int]) -> list[int]:
    return [i for i in among if (name := table.columns[i].name) and pattern.fullmatch(name.lower())]


def _rows_by_tag(column: Column) -> dict[str, list[int]]:
    raw: dict[str, list[int]] = defaultdict(list)
    for row, cell in enumerate(column.cells()):
        raw[cell].append(row)
        if len(raw) > _MOST_TAGS:
            return {}
    found: dict[str, list[int]] = defaultdict(list)
    for cell, rows in raw.items():
        found[tidy(cell)] += rows
    return found


def bad_rows(table: Table, among: Collection[int]) -> list[int]:
    """Return the rows of bad quality: a word, an OPC code below 192, or a validity of 0."""
    if not (qualities := _named(table, _QUALITY, among)):
        return []
    column = table.columns[qualities[0]]
    groups = _rows_by_tag(column)
    bad = [x for x in groups if x[:1].isalpha() and kind_of(re.sub(r"[\d_]", " ", x)) == "gap"]
    if column.name.lower() == "validity":
        if "1" in groups:
            bad.append("0")
    elif str(_OPC_GOOD) in groups:
        bad += [x for x in groups if re.fullmatch("[0-9]{1,3}", x) and int(x) < _OPC_GOOD]
    return sorted(row for x in bad if x.lower() != "none" for row in groups[x])


def _told_apart(
    table: Table,
    time: list[int],
    tags: dict[str, list[int]],
    others: dict[int, dict[str, list[int]]],
) -> dict[str, list[int]]:
    """If several devices write the same tag at the same time, name each as "device.tag"."""
    stamps = list(zip(*(table.columns[i].cells() for i in time), strict=True))

    def repeats(groups: dict[str, list[int]]) -> int:
        return sum(len(rows) - len({stamps[i] for i in rows}) for rows in groups.values())

    if 4 * (repeated := repeats(tags)) < len(stamps):
        return tags
    for devices in (x for x in others.values() if len(x) <= _MOST_COLUMNS):
        split = {
            f"{device}.{tag}": both
            for device, own in zip(devices, map(set, devices.values()), strict=True)
            for tag, rows in tags.items()
            if (both := [i for i in rows if i in own])
        }
        if 2 * repeats(split) < repeated:
            return split
    return tags


def by_tags(table: Table, time: list[int], wanted: Collection[object]) -> Table | None:
    """Return the table by tags, or None if it is not of that shape.

    The column of tags is the one that holds a ``wanted`` name, or else the one with a
    header such as "Tag".
    """
    others = [i for i in range(len(table.columns)) if i not in time]
    if not time or len(others) > _MOST_COLUMNS or table.columns[0].lines is None:
        return None
    values = _named(table, _VALUE, others)[:1]
    texts = [i for i in others if table.columns[i].kind in ("text", "quantity") and i not in values]
    groups = {i: _rows_by_tag(table.columns[i]) for i in texts}
    names = {tidy(x).casefold() for x in wanted if isinstance(x, str)}
    tag_columns = [i for i in texts if names & {x.casefold() for x in groups[i]}]
    tag_columns = tag_columns or (_named(table, _TAG, texts) if values else [])
    if not tag_columns or len(groups[tag_columns[0]]) < 2:
        return None
    values = values or [i for i in others if table.columns[i].kind in ("number", "switch")]
    if len(values) != 1:
        raise FileError(
            f"{table.source} has a row for each reading, but it is not clear which column holds "
            'the values. Name it "Value".'
        )
    column, cells = table.columns[values[0]], list(table.columns[values[0]].cells())
    for row in bad_rows(table, [i for i in others if i not in (tag_columns[0], values[0])]):
        cells[row] = "Bad"
    tags = _told_apart(table, time, groups.pop(tag_columns[0]), groups)
    lines = np.asarray(column.lines)

    def tag_column(name: str, rows: Array) -> Column:
        own = partial(lambda rows: [cells[i] for i in rows.tolist()], rows)
        return Column((name,), own, "number", lines[rows].tolist(), rows=rows)

    columns = [tag_column(k, np.sort(x)) for k, x in tags.items() if k]
    notes = [*table.notes, f"took {table.title(tag_columns[0])!r:.40} for the names of the signals"]
    return replace(table, columns=columns, notes=notes)

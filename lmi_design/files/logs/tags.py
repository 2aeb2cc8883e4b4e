"""Turn a table with one row for each reading into one with a column for each tag.

A *tag* is the name of a signal, as in a historian's export with the columns Tag, Time and Value.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import cache

import numpy as np

from ...errors import FileError
from .companions import quality_subjects
from .table import Column, Table, as_written, tidy

_TAG = re.compile(
    r"_?(tag|var(iable)?|point|item|signal|sensor|channel|field|entity)?[ _]?(name|id)?"
)
_VALUE = re.compile(r"_?(var|tag)?[ _]?(value|val|wert|valeur|valor|reading|state)\b.*")
_DEVICE = re.compile(r"_?(device|host|node|measurement|station|location|asset|site)[ _]?(name|id)?")
_STRAY = 0.2  # a tag with a like name and fewer rows than this share may be a misspelling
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
        found[as_written(cell)] += rows
    return found


def _told_apart(
    table: Table,
    time: list[int],
    tags: dict[str, list[int]],
    others: dict[int, dict[str, list[int]]],
) -> dict[str, list[int]]:
    """If several devices write the same tag, name each as "device.tag"."""
    stamps = list(zip(*(table.columns[i].cells() for i in time), strict=True))

    def repeats(groups: dict[str, list[int]]) -> int:
        return sum(len(rows) - len({stamps[i] for i in rows}) for rows in groups.values())

    repeated, named = repeats(tags), _named(table, _DEVICE, others)
    for index, devices in others.items():
        if len(devices) > _MOST_COLUMNS or not (index in named or 4 * repeated >= len(stamps)):
            continue
        split = {
            f"{device}.{tag}": both
            for device, own in zip(devices, map(set, devices.values()), strict=True)
            for tag, rows in tags.items()
            if (both := [i for i in rows if i in own])
        }
        if len(split) > len(tags) if index in named else 2 * repeats(split) < repeated:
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
    subjects = quality_subjects(table, set(others) - {tag_columns[0], values[0]})
    qualities = tuple(table.columns[i] for i, x in subjects.items() if not x)
    cells = cache(table.columns[values[0]].cells)
    column = table.columns[values[0]]._replace(cells=cells, kind="number", qualities=qualities)
    tags = _told_apart(table, time, groups.pop(tag_columns[0]), groups)
    rows = {name: np.sort(x) for name, x in tags.items() if name}
    columns = [column.only(x)._replace(labels=(name,), rows=x) for name, x in rows.items()]
    notes = [*table.notes, f"took {table.title(tag_columns[0])!r:.40} for the names of the signals"]
    tagged = replace(table, columns=columns, notes=notes)
    for name, other in itertools.product(filter(rows.__contains__, map(str, wanted)), rows):
        if _letters(name) == _letters(other) and len(rows[other]) < _STRAY * len(rows[name]):
            tagged.warn(f"took {other!r:.40} for another tag than {name!r:.40}")
    return tagged


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", tidy(name).casefold())

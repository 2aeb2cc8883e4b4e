"""Find the column that a name or a number means."""

import re
from collections.abc import Callable

import numpy as np

from ...errors import FileError
from ...model import checks
from .cells import tidy
from .table import Column, Table

_MOST_LISTED = 30  # columns that a message names


class NoColumnError(FileError):
    """The table has no such column, though another table of the file may."""

    wanted: tuple[object, ...] = ()


def _folded(name: str) -> str:
    """Return a name in lower case, with uniform spaces and round brackets."""
    brackets = re.sub(r"\s*[(\[]", " (", tidy(name)).replace("]", ")")
    return re.sub(r"[\s_]+", " ", brackets).strip().casefold()


def _without_unit(name: str) -> str:
    return re.sub(r" \([^()]*\)$", "", _folded(name))


def _tests(wanted: str) -> list[Callable[[Column], bool]]:
    """Return the ways to match a name, the strictest first. ``wanted`` is never shortened."""
    exact, folded = tidy(wanted), _folded(wanted)
    return [
        lambda x: x.name == exact,
        lambda x: _folded(x.name) == folded,
        lambda x: x.name == exact.lstrip("#%/ ") != "",  # a header loses its comment sign
        lambda x: _without_unit(x.name) == folded,
        lambda x: folded in (_folded(f"{x.name} ({unit.strip('()[]')})") for unit in x.labels[1:]),
        lambda x: folded in (y(label) for label in x.labels[1:] for y in (_folded, _without_unit)),
        lambda x: x.group is not None and x.name.rpartition(".")[2] == exact,
    ]


def find_columns(table: Table, wanted: object) -> list[int]:
    """Return the index of one column, or of each column of a matrix. Names are tried first."""
    if isinstance(wanted, str) and tidy(wanted):
        groups = {x.group: None for x in table.columns if x.group}
        meant = [x for x in groups if x == wanted] or [
            x for x in groups if x.endswith(f".{wanted}")
        ]
        if len(meant) == 1:
            return [i for i, x in enumerate(table.columns) if x.group == meant[0]]
        for test in _tests(wanted):
            found = [i for i, x in enumerate(table.columns) if test(x)]
            if len(found) > 1:
                raise FileError(
                    f"{table.source} has {wanted!r:.40} in columns {found[:_MOST_LISTED]}. "
                    "Give the number."
                )
            if found:
                return found
        wanted = int(wanted) if re.fullmatch(r"[0-9]{1,6}", wanted.strip()) else wanted
    is_number = isinstance(wanted, int | np.integer) and not isinstance(wanted, bool)
    if is_number and wanted in range(len(table.columns)):
        return [int(wanted)]  # type: ignore[call-overload]
    error = NoColumnError(f"{table.source} has no column {checks.shown(wanted)}. {_listing(table)}")
    error.wanted = (wanted,)
    raise error


def _listing(table: Table) -> str:
    count = len(table.columns)
    if not any(x.name for x in table.columns):
        return (
            f"It has no header for its {count} columns, so give a number from 0 to {count - 1}, or "
            "the line of the names as `header=`."
        )
    shown = enumerate(table.columns[:_MOST_LISTED])
    return f"Its columns are {', '.join(f'{i} {x.name!r:.30}' for i, x in shown)}."

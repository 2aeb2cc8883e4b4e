"""What every reader returns: named columns, whose cells are not yet interpreted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from .cells import Kind

Cells = list[str] | Array


class Column(NamedTuple):
    """``labels`` are the header's cells above it, its name first.

    ``lines`` are the file's line numbers, or None where the file has no lines. ``group`` names the
    matrix that it is part of. A column with its own ``clock`` was sampled at those times, or at
    some ``rows`` of them. ``unit`` is the seconds in one of its units, if the format says so.
    ``packed`` gives the same cells as an array of bytes, which is quicker to read.
    """

    labels: tuple[str, ...]
    cells: Callable[[], Cells]
    kind: Kind = "number"
    lines: Sequence[int] | None = None
    group: str | None = None
    clock: "Column | None" = None
    rows: Array | None = None
    unit: float | None = None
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


@dataclass
class Table:
    """``source`` names it in messages. ``notes`` say what was passed over, and so do ``warnings``.

    Some formats state the period ``dt``, and which columns are the ``inputs`` and ``outputs``.
    With ``european`` separators, 1.500 may be a thousand and a half.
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

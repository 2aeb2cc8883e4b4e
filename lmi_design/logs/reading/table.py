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
        The column of its own times, if it has one.
    rows
        For a tag, the rows of the file's times at which it was sampled.
    unit
        For a column of times, the seconds in one of its units, if the format states that.
    packed
        A function that returns the same cells as an array of bytes, which is quicker to read.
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

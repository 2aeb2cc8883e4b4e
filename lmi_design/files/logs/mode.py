"""Read a column that says whether the loop was in automatic."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ..._numerics.values import Array
from .table import Column, Table, tidy

# The modes that control systems write. Any other word, and any number, may mean either.
_AUTOMATIC = re.compile(r"a|aut|auto|automatic|automatik|cas|casc|cascade|rcas|run|running")
_OTHER = re.compile(
    r"m|man|manual|hand|iman|rout|lo|oos|o/s|track|tracking|hold|off|stop|stopped|shut ?down|trip"
    r"|tripped|start-?up|maint|maintenance"
)
_MOST_LISTED = 8  # values that a message names


def plain_cell(value: object) -> str:
    """Return a cell in lower case, and a number in one form however it was written."""
    text = tidy(str(value)).casefold()
    try:
        return "" if math.isnan(number := float(text.replace(",", "."))) else f"{number:.15g}"
    except ValueError:
        return text


def distinct_cells(column: Column) -> tuple[list[str], Array]:
    """Return a column's distinct cells in their plain form, and the index of each row's."""
    values, rows = np.unique(np.asarray(column.cells()), return_inverse=True)
    return [plain_cell(x) for x in values.tolist()], rows


def in_automatic(table: Table, column: Column, automatic: Sequence[object]) -> Array:
    """Return 1 for each row in one of the ``automatic`` modes, 0 for others, and NaN if empty."""
    (modes, rows), wanted = distinct_cells(column), {plain_cell(x) for x in automatic}
    seen = [x for x in dict.fromkeys(modes) if x]
    listed = ", ".join(f"{x!r:.20}" for x in seen[:_MOST_LISTED])
    if not automatic:
        wanted = {x for x in seen if _AUTOMATIC.fullmatch(x)}
        if unknown := [x for x in seen if x not in wanted and not _OTHER.fullmatch(x)]:
            raise table.fault(
                column,
                int(np.argmax(rows == modes.index(unknown[0]))),
                f"the mode {unknown[0]!r:.20} may or may not be automatic. The column holds "
                f"{listed}. Give those in which the controller runs as `automatic=`.",
            )
    if not wanted & set(seen):
        raise table.fault(
            column, 0, f"no row is in automatic. The modes are {listed}. Check `automatic=`."
        )
    return np.array([float(x in wanted) if x else np.nan for x in modes])[rows]


def rows_left_out(automatic: Array) -> Array:
    """Mark the steps that are not known to be in automatic. An empty mode is the last one."""
    last = np.maximum.accumulate(np.where(np.isnan(automatic), 0, np.arange(len(automatic))))
    return np.asarray(automatic[last] != 1)

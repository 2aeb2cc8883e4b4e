"""Results as HTML for a notebook, and as pandas frames. All text is escaped here."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from ._numerics.values import Array
from .errors import MissingPackageError

if TYPE_CHECKING:
    from pandas import DataFrame

# Notebooks align cells to the right, which suits numbers but not sentences.
_STYLE = "<style>.lmi-design th, .lmi-design td { text-align: left; vertical-align: top }</style>"
# The last two keep MathJax from reading the text between two dollar signs as a formula.
_CLASSES = "lmi-design tex2jax_ignore mathjax_ignore"
_MAX_PLAIN_SECONDS = 600  # a shorter time is printed in seconds
_MAX_LISTED = 8  # stretches that a message names


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """Return an HTML table whose first column holds the labels."""

    def line(cells: Sequence[str], tag: str) -> str:
        rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
        return f"<tr><th>{escape(cells[0])}</th>{rest}</tr>"

    lines = [line(header, "th")] if header else []
    lines += [line(row, "td") for row in rows]
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'


def notebook_html(
    title: str,
    rows: Iterable[Sequence[str]],
    *,
    header: Sequence[str] = (),
    notes: Iterable[str] = (),
) -> str:
    """Return a title, a table, and a paragraph for each line of the notes."""
    paragraphs = "".join(f"<p>{escape(line)}</p>" for note in notes for line in note.splitlines())
    body = f"<p><strong>{escape(title)}</strong></p>{table(rows, header)}{paragraphs}"
    return f'<div class="{_CLASSES}">{_STYLE}{body}</div>'


def data_frame(columns: Mapping[str, object], index: list[str]) -> "DataFrame":
    """Return a copy of the columns as a frame, with those named in ``index`` as its index."""
    try:
        import pandas
    except ImportError:
        raise MissingPackageError(
            "to_pandas() needs pandas, which is not installed. Run: pip install pandas"
        ) from None
    return pandas.DataFrame(columns, copy=True).set_index(index)


def figure(value: float) -> str:
    """Format a cost with at least five significant digits."""
    return f"{value:.2f}" if 100 <= value < 1e7 else f"{value:.5g}"


def time_text(steps: float, dt: float | None) -> str:
    """Format a number of steps as a time in a fitting unit, if the period is known."""
    if dt is None or math.isinf(steps):
        return f"{steps:.4g} steps"
    for unit, seconds in (
        ("years", 31_557_600),
        ("days", 86_400),
        ("hours", 3600),
        ("minutes", 60),
    ):
        if steps * dt >= max(2 * seconds, _MAX_PLAIN_SECONDS):
            return f"{steps * dt / seconds:.3g} {unit}"
    return f"{steps * dt:.3g} s"


def duration(steps: float, dt: float | None) -> str:
    """Format a number of steps, with the time where the period is known."""
    plain = time_text(steps, None)
    return plain if dt is None or math.isinf(steps) else f"{plain} ({time_text(steps, dt)})"


def unit_in(name: str) -> str:
    """Return the unit in a name such as "flow (m3/h)", or "" if it has none."""
    found = re.search(r"[(\[]([^()\[\]]+)[)\]]$", name)
    return found[1] if found and not found[1].isdigit() else ""


def spans(marked: Array) -> list[tuple[int, int]]:
    """Return the first and the last row of each marked stretch."""
    edges = np.flatnonzero(np.diff(marked.astype(np.int8), prepend=0, append=0)).tolist()
    return [(first, stop - 1) for first, stop in zip(edges[::2], edges[1::2], strict=True)]


def rows_text(marked: Array) -> str:
    """Name the marked rows, as in "rows 7, 30 to 45 and 90"."""
    found = spans(marked)
    names = [f"{a}" if a == b else f"{a} to {b}" for a, b in found[:_MAX_LISTED]]
    if len(found) > _MAX_LISTED:
        names.append(f"{len(found) - _MAX_LISTED} more stretches")
    listed = names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
    return f"row {listed}" if np.count_nonzero(marked) == 1 else f"rows {listed}"

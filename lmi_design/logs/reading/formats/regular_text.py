"""Cut text into columns all at once, if every row is plain. This is only a shortcut for speed."""

from functools import partial

import numpy as np

from ...._numerics.values import Array
from ..layout import Layout
from ..rows import VALUE_STARTS, layout_table, time_columns
from ..table import Column, Table

_LONGEST = 64  # bytes in a cell


def regular_table(source: str, text: str, separator: str, layout: Layout) -> Table | None:
    """Return what ``gathered`` would, or None unless all rows are ASCII, unquoted and alike."""
    body = text.split("\n", layout.first_line - 1)[-1]
    names_like_data = any(cells[0][:1] in VALUE_STARTS for _, cells in layout.above)
    if separator == " " or '"' in body or not body.isascii() or 0 not in layout.kinds:
        return None
    if names_like_data or any(len(x) > layout.width for x in layout.headers):
        return None
    if not body.endswith("\n") or body.endswith("\n\n"):
        body = body.rstrip("\n") + "\n"
    data = np.frombuffer(body.encode() + bytes(_LONGEST), np.uint8)
    breaks = data == ord("\n")
    ends = np.flatnonzero(breaks | (data == ord(separator)))
    count = np.count_nonzero(breaks)
    if (
        len(ends) != count * layout.width
        or not breaks[ends[layout.width - 1 :: layout.width]].all()
    ):
        return None
    starts = np.append(0, ends[:-1] + 1)
    lengths = ends - starts
    if lengths.max() > _LONGEST or data[starts[:: layout.width]].tobytes().strip(
        VALUE_STARTS.encode()
    ):
        return None

    if any(not lengths[i - layout.width] for i in time_columns(layout)):  # the last row has no time
        return None

    def packed(index: int) -> Array:
        own = lengths[index :: layout.width]
        width = max(int(own.max()), 1)
        cells = np.lib.stride_tricks.sliding_window_view(data, width)[starts[index :: layout.width]]
        if own.min() < width:
            cells *= np.arange(width) < own[:, None]
        return np.asarray(cells.view(f"S{width}").ravel())

    def cells(index: int) -> list[str]:
        return b"\0".join(packed(index).tolist()).decode().split("\0")

    lines = range(layout.first_line, layout.first_line + count)
    columns = [
        Column((), partial(cells, i), lines=lines, packed=partial(packed, i))
        for i in range(layout.width)
    ]
    return layout_table(source, layout, columns)

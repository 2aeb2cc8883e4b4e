"""Recognise a log's format, and pass the file to its reader."""

import re
from pathlib import Path

from ....errors import ArgumentError, FileError
from ....files.access import reading
from ....files.formats.octave_text import is_octave_text
from ....files.formats.text import decode
from ....files.formats.variables import check_unpacked
from ..table import Tables
from .arrays import array_tables
from .delimited import delimited_table
from .pairs import holds_pairs, pairs_table
from .workbook import workbook_tables

_START = 4096  # bytes that show the format
# The largest share of control characters in a text. A serial line or a power cut leaves a few.
_MOST_CONTROLS = 0.02


def file_tables(path: Path, header_line: int | None) -> Tables:
    """Return the file's tables by name. A text file has one, without a name."""
    with reading(path, "log"), path.open("rb") as file:
        start = file.read(_START)
    controls = len(re.findall("[\0-\x08\x0e-\x19]", decode(start)))
    # The signatures of old Office files, .mat files, zip archives and gzip.
    binary = start.startswith(
        (b"\xd0\xcf\x11\xe0", b"MATLAB", b"PK\3\4", b"\x1f\x8b")
    ) or controls > _MOST_CONTROLS * len(start)
    if (binary and path.suffix.lower() in (".mat", ".npz")) or is_octave_text(start):
        if header_line is not None:
            raise ArgumentError(f"{path} has no lines. Leave out `header=`.")
        return array_tables(path)
    if start.startswith(b"PK\3\4"):
        return workbook_tables(path, header_line)
    if binary:
        raise FileError(
            f"{path} is neither text, nor an .xlsx, .mat or .npz file. Save the log as CSV."
        )
    with reading(path, "text"):
        check_unpacked(path, "The text", path.stat().st_size)
        text = decode(path.read_bytes()).replace("\0", "\ufffd")
    if header_line is None and holds_pairs(text):
        return {"": lambda: pairs_table(str(path), text)}
    return {"": lambda: delimited_table(str(path), text, header_line)}

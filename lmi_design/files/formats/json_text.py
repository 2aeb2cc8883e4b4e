"""Read JSON in any Unicode encoding, without building a matrix that is above the size limit."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import FileError
from ...model.scalars import MAX_STATES
from ..access import MAX_MATRIX_BYTES, FileName, reading, write_atomically

_MAX_JSON_BYTES = 16 * MAX_MATRIX_BYTES  # five matrices at the size limit, in full digits
_MAX_VALUES = 12 * MAX_STATES**2  # bounds the parser's memory; values are counted by their commas
_STRING_OR_ARRAY = re.compile(r'"(?:[^"\\]++|\\.)*+"|\[[^"{}]*+', re.DOTALL)
_OVERSIZED_KEY = "\0oversized"  # marks the object that replaces an oversized array in the text


class Oversized(NamedTuple):
    """A placeholder for an array that was too large to parse. The size check refuses its shape."""

    shape: tuple[int, int]


def _without_oversized(text: str) -> str:
    """Replace each array of too many numbers by its shape, keeping the line numbers."""
    if text.count(",") <= MAX_STATES**2:
        return text
    pieces, copied_up_to = [], 0
    for match in _STRING_OR_ARRAY.finditer(text):
        start = match.start()
        end = text.rfind("]", start, match.end()) + 1
        if text[start] == "[" and (count := text.count(",", start, end) + 1) > MAX_STATES**2:
            brackets = text.count("[", start, end)
            if brackets == text.count("]", start, end):
                rows = max(1, brackets - 1)
                stand_in = json.dumps({_OVERSIZED_KEY: [rows, count // rows]})
                pieces += [text[copied_up_to:start], stand_in, "\n" * text.count("\n", start, end)]
                copied_up_to = end
    return "".join([*pieces, text[copied_up_to:]])


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""

    def unique(pairs: list[tuple[str, Any]]) -> Any:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(key, value) is not value and found[key] != value:
                raise FileError(f"{path} gives {key!r:.40} twice with different values. Keep one.")
        return Oversized(tuple(found[_OVERSIZED_KEY])) if _OVERSIZED_KEY in found else found

    too_large = FileError(
        f"{path} is too large for a model within the size limit of {MAX_STATES} states. "
        "Reduce the model, or remove other data from the file."
    )
    with reading(path, "JSON"):
        if path.stat().st_size > _MAX_JSON_BYTES:
            raise too_large
        data = path.read_bytes()
        # Only numbers and ASCII keys matter, so a legacy code page in a comment does no harm.
        text = data.decode(json.detect_encoding(data), errors="replace")
        del data
        text = _without_oversized(text)
        if text.count(",") > _MAX_VALUES:
            raise too_large
        try:
            content = json.loads(text.rstrip("\x1a\x00"), object_pairs_hook=unique, strict=False)
        except json.JSONDecodeError as error:
            near = text[error.pos : error.pos + 20]
            raise FileError(
                f"{path} is not valid JSON at line {error.lineno}, column {error.colno} "
                f"({error.msg}, found {near!r}). Save it whole, as UTF-8, with no comments or "
                "trailing commas."
            ) from error
    if not isinstance(content, dict):
        raise FileError(f'{path} must hold a JSON object, such as {{"A": ..., "B": ...}}.')
    return content


def write_json(path: FileName, content: dict[str, Any]) -> None:
    """Write an object atomically, with one line per key."""
    lines = (f' "{key}": {json.dumps(x, allow_nan=False)}' for key, x in content.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    write_atomically(path, lambda file: file.write(text.encode()))

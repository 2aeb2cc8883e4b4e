"""Open and decode files, with errors that name the file."""

import codecs
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from .._moved import forward
from ..errors import ArgumentError, FileError, LMIDesignError
from ..model.scalars import MAX_STATES

__getattr__ = forward(__name__)

FileName = str | PathLike[str]

MAX_MATRIX_BYTES = 8 * MAX_STATES**2  # one matrix of doubles at the size limit


def as_path(path: Any) -> Path:
    """Return a file name as a Path, with a leading ~ expanded."""
    if not isinstance(path, str | PathLike):
        raise ArgumentError(f"Expected a file name, but got {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextmanager
def within_memory(path: FileName) -> Iterator[None]:
    """Turn a lack of memory into a FileError."""
    try:
        yield
    except MemoryError:
        raise FileError(
            f"{path} does not fit in the free memory. Reduce the model or split the log, remove "
            "other data from the file, or free some memory."
        ) from None


@contextmanager
def reading(path: Path, kind: str, advice: str = "") -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into a FileError."""
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise FileError(f"{path} {fault}. Check the name.")
        with within_memory(path):
            yield
    except (LMIDesignError, TimeoutError):  # a caller's timeout is not a fault in the file
        raise
    except PermissionError as error:
        raise FileError(
            f"{path} cannot be read: permission denied. Check its permissions."
        ) from error
    except Exception as error:
        raise FileError(
            f"{path} is not a readable {kind} file ({str(error)[:200] or type(error).__name__}). "
            f"Correct it, or save it again. {advice}".strip()
        ) from error


# --------------------------------------------------------------------------------------------------
# Decode text in UTF-8, UTF-16 or UTF-32, with any line ends.

_SAMPLE_BYTES = 200  # the encoding is guessed from this many bytes


def decode(data: bytes) -> str:
    """Decode text in the encoding that its first bytes show, and make each line end a newline.

    A byte that is not valid UTF-8 becomes one lone surrogate, so that lengths in bytes are kept.
    """
    encoding, start = "utf-8-sig", data[:_SAMPLE_BYTES]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 4 * start.count(0) > len(start):  # in UTF-16, every second byte of ASCII text is zero
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\x00")


# --------------------------------------------------------------------------------------------------
# Read JSON in any Unicode encoding, without building a matrix that is above the size limit.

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

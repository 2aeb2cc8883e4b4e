"""Open, decode and write files, with errors that name the file."""

import json
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import ArgumentError, FileError, LMIDesignError
from ..model.checks import MAX_STATES

FileName = str | PathLike[str]

MAX_MATRIX_BYTES = 8 * MAX_STATES**2
_MAX_JSON_BYTES = 16 * MAX_MATRIX_BYTES  # five matrices at the size limit, in full digits


def as_path(path: Any) -> Path:
    """Return a file name as a Path."""
    if not isinstance(path, str | PathLike):
        raise ArgumentError(f"Expected a file name, but got {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into a FileError."""
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise FileError(f"{path} {fault}. Check the name.")
        yield
    except LMIDesignError:
        raise
    except PermissionError as error:
        raise FileError(f"{path} cannot be read: permission denied. Check its mode.") from error
    except Exception as error:
        raise FileError(
            f"{path} is not a readable {kind} file ({str(error)[:200] or type(error).__name__}). "
            "Correct it, or save it again."
        ) from error


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(key, value) is not value and found[key] != value:
                raise FileError(f"{path} gives {key!r:.40} twice with different values. Keep one.")
        return found

    with reading(path, "JSON"):
        if path.stat().st_size > _MAX_JSON_BYTES:
            raise FileError(
                f"{path} is too large for a model within the size limit of {MAX_STATES} states. "
                "Reduce the model, or remove other data from the file."
            )
        data = path.read_bytes()
        # Only numbers and ASCII keys matter, so a legacy code page in a comment does no harm.
        text = data.decode(json.detect_encoding(data), errors="replace")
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


def write_atomically(name: FileName, write: Callable[[BinaryIO], object]) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    path = as_path(name).resolve()
    temporary = path.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        if path.exists() and not path.is_file():
            raise FileError(f"{name} is not a regular file. Give a file name.")
        try:
            with temporary.open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                temporary.chmod(path.stat().st_mode)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(
            f"{name} cannot be written ({error.strerror or error}). "
            "Check that its folder exists, is writable and has room."
        ) from error

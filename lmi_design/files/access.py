"""Open, decode and write files, with errors that name the file."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import ArgumentError, FileError, LMIDesignError
from ..model.scalars import MAX_STATES

FileName = str | PathLike[str]

MAX_MATRIX_BYTES = 8 * MAX_STATES**2  # one matrix of doubles at the size limit


def as_path(path: Any) -> Path:
    """Return a file name as a Path."""
    if not isinstance(path, str | PathLike):
        raise ArgumentError(f"Expected a file name, but got {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextmanager
def reading(path: Path, kind: str, advice: str = "") -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into a FileError."""
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise FileError(f"{path} {fault}. Check the name.")
        yield
    except (LMIDesignError, TimeoutError):  # a caller's timeout is not a fault in the file
        raise
    except MemoryError:
        raise FileError(
            f"{path} does not fit in the free memory. Reduce the model, remove other data from "
            "the file, or free some memory."
        ) from None
    except PermissionError as error:
        raise FileError(
            f"{path} cannot be read: permission denied. Check its permissions."
        ) from error
    except Exception as error:
        raise FileError(
            f"{path} is not a readable {kind} file ({str(error)[:200] or type(error).__name__}). "
            f"Correct it, or save it again. {advice}".strip()
        ) from error


def write_atomically(name: FileName, write: Callable[[BinaryIO], object]) -> None:
    """Write a temporary file and rename it, so that a failure leaves any old file intact."""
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
    except TimeoutError:
        raise
    except OSError as error:
        raise FileError(
            f"{name} cannot be written ({error.strerror or error}). "
            "Check that its folder exists, is writable and has room."
        ) from error

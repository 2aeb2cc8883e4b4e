"""Write files whole: all those of one job, or none of them."""

import json
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import FileError
from .access import FileName, as_path


class _Job:
    """The temporary file for each final path, and the folders that were made for them."""

    def __init__(self) -> None:
        self.written: dict[Path, Path] = {}
        self.folders: list[Path] = []

    def commit(self) -> None:
        """Move every file into place, or else put the old ones back.

        Several old files are all moved aside first. So even a power cut cannot leave an old file
        beside a new one, such as a header and a source that would compile together.
        """
        several = len(self.written) > 1
        aside = {
            x: x.with_name(f"{new.stem}.{x.name}.old") for x, new in self.written.items() if several
        }
        try:
            for path, old in aside.items():
                with _writing(path), suppress(FileNotFoundError):
                    os.replace(path, old)
            for path, new in self.written.items():
                with _writing(path):
                    os.replace(new, path)
        except BaseException:
            self._roll_back(aside)
            raise
        self.folders.clear()  # they now stay
        for old in aside.values():
            with suppress(OSError):
                old.unlink()

    def _roll_back(self, aside: dict[Path, Path]) -> None:
        try:
            for path in aside:
                if not self.written[path].exists():  # the new file has been moved there
                    path.unlink()
            for path, old in aside.items():
                if old.exists():
                    os.replace(old, path)
        except OSError as error:
            raise FileError(
                f"{path} could not be written, nor put back ({error.strerror}). The old files are "
                "beside it, under hidden names that end in .old. Rename them."
            ) from error


_job: ContextVar[_Job | None] = ContextVar("job", default=None)


@contextmanager
def all_or_none() -> Iterator[_Job]:
    """Hold back the files that are written within, until the outermost such block has succeeded."""
    if (outer := _job.get()) is not None:
        yield outer
        return
    token = _job.set(job := _Job())
    try:
        yield job
        job.commit()
    finally:
        _job.reset(token)
        for remove in (*(x.unlink for x in job.written.values()), *(x.rmdir for x in job.folders)):
            with suppress(OSError):
                remove()


@contextmanager
def _writing(name: FileName) -> Iterator[None]:
    try:
        yield
    except (TimeoutError, FileError):  # a caller's timeout is not a fault of the disk
        raise
    except OSError as error:
        raise FileError(
            f"{name} cannot be written ({error.strerror or error}), so no file was changed. "
            "Check that its folder exists, is writable and has room."
        ) from error


def destination(name: FileName) -> Path:
    """Return the real path that writing to a name would change, past ~ and every link."""
    try:
        return as_path(name).resolve()
    except (OSError, RuntimeError, ValueError) as error:  # a loop of links, or a null character
        raise FileError(f"{name!r} is no usable file name ({error}). Choose another.") from error


def make_folder(folder: Path) -> None:
    """Make a folder and its parents. They are removed again if the job fails."""
    with all_or_none() as job, _writing(folder):
        real = destination(folder)
        job.folders[:0] = [x for x in (real, *real.parents) if not x.exists()]
        real.mkdir(parents=True, exist_ok=True)


def write_atomically(name: FileName, write: Callable[[BinaryIO], object]) -> None:
    """Write a temporary file and rename it, so that a failure leaves any old file intact."""
    path = destination(name)
    with all_or_none() as job, _writing(name):
        if path.exists() and not path.is_file():
            raise FileError(f"{name} is not a regular file. Give a file name.")
        if path in job.written:
            raise FileError(f"{name} is the same file as another output. Give each its own name.")
        job.written[path] = temporary = path.parent / f".{secrets.token_hex(8)}.tmp"
        with temporary.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)


def write_json(path: FileName, content: dict[str, Any]) -> None:
    """Write an object atomically, with one line per key."""
    lines = (f' "{key}": {json.dumps(x, allow_nan=False)}' for key, x in content.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    write_atomically(path, lambda file: file.write(text.encode()))

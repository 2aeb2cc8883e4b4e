"""Detect a file's format, and list its variables."""

import gzip
import math
import pickletools
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import FileError
from ..access import decode, read_json, reading
from .mat import mat4_variables, mat5_variables, mat73_variables
from .octave_text import is_octave_text, octave_variables
from .variables import (
    MAX_UNPACKED,
    RESAVE_OCTAVE,
    Budget,
    Variable,
    Variables,
    check_unpacked,
    wrap,
)

_START_BYTES = 4096  # the first bytes, which are enough to recognise a format
_MAX_ITEM_BYTES = 32  # the widest number that numpy has is a complex long double


def file_variables(path: Path) -> tuple[Variables, bool]:
    """Return the file's variables, and whether the file is a workspace.

    A workspace is a file of MATLAB or Octave, which may hold variables that have nothing to do with
    the plant.
    """
    suffix = path.suffix.lower()
    if suffix == ".json":
        return wrap(read_json(path)).members(), False
    if suffix == ".npz":
        return _npz_variables(path), False
    with reading(path, "MATLAB"):
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
        zipped = start.startswith(b"\x1f\x8b")
        with gzip.open(path) if zipped else path.open("rb") as file:
            if not start.startswith(b"MATLAB") and is_octave_text(file.read(_START_BYTES)):
                check_unpacked(path, "The text", _length(file))
                file.seek(0)
                return octave_variables(path, decode(file.read())), True
    if zipped or start.startswith((b"Octave-1-", b"\x89HDF")):
        raise FileError(
            f"{path} is in one of Octave's binary formats, which cannot be read. In Octave, "
            f"load it and run: {RESAVE_OCTAVE}"
        )
    if suffix != ".mat":
        raise FileError(
            f"{path} is not a .mat, .npz or .json file, nor Octave's text. Save the plant as one "
            "of them."
        )
    # From version 5 on, bytes 124 to 127 hold the version and the byte order.
    if start.startswith(b"MATLAB 7.3") or start[124:128] in (b"\0\2IM", b"\2\0MI"):
        return mat73_variables(path), True
    if 0 in start[:4] or start[126:128] not in (b"IM", b"MI"):
        return mat4_variables(path), True
    return mat5_variables(path, "<" if start[126:128] == b"IM" else ">"), True


def _length(file: Any) -> int:
    """Count the bytes of a stream without keeping them. Stop once above ``MAX_UNPACKED``."""
    total = file.tell()
    while total <= MAX_UNPACKED and (chunk := file.read(2**20)):
        total += len(chunk)
    return int(total)


def _npz_variables(path: Path) -> Variables:
    """List the arrays of an .npz archive from their headers. Pickled ones are never loaded."""

    budget = Budget()

    def load(member: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
        if dtype.hasobject:
            raise FileError(
                f"{member[:-4]!r:.40} in {path} is a pickled object, which is never loaded because "
                "it could run code. Save it as a plain array (for a sparse matrix, .toarray())."
            )
        if dtype.itemsize > _MAX_ITEM_BYTES:
            raise FileError(f"{member[:-4]!r:.40} in {path} does not hold numbers. Save an array.")
        budget.take(path, member[:-4], math.prod(shape) * dtype.itemsize)
        with reading(path, ".npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    found = {}
    with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    header = np.lib.format.read_array_header_2_0
                    if np.lib.format.read_magic(file) == (1, 0):
                        header = np.lib.format.read_array_header_1_0
                    shape, _, dtype = header(file)
                    if dtype.hasobject and not shape and _pickles_none(file.read(_START_BYTES)):
                        found[member[:-4]] = wrap(None)
                        continue
                kind = "text" if dtype.kind == "U" else ""
                found[member[:-4]] = Variable(partial(load, member, shape, dtype), shape, kind)
    return found


def _pickles_none(data: bytes) -> bool:
    """Whether a pickled array holds only None, as numpy saves ``dt=None``. Nothing is run."""
    try:
        names = [x.name for x, _, _ in pickletools.genops(data)]
    except ValueError:
        return False
    names = [x for x in names if "PUT" not in x and x != "MEMOIZE"]
    return names[-6:] == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]

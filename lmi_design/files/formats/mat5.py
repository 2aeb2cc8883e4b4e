"""MATLAB files up to v7, which Octave writes too. scipy reads them, and mat-io their objects."""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import scipy.io

from ..._numerics.silence import quiet
from ..access import reading
from .mat5_stream import CELL, CHAR, FUNCTION, OBJECT, OPAQUE, STRUCT, Stream
from .mat_io import ADVICE, load_with_mat_io
from .variables import MAX_UNPACKED, Variable, Variables, check_unpacked, wrap

_COMPRESSED = 15  # the format's type code for a compressed element
_HEADER_BYTES = 1024  # enough of a variable to hold its flags, its shape and its names
_KINDS = {CELL: "cell", STRUCT: "struct", CHAR: "text", FUNCTION: "function"}


class _Header(NamedTuple):
    name: str
    shape: tuple[int, ...] | None
    kind: str
    size: int  # in bytes, once unpacked
    start: int  # the position in the file


def mat4_variables(path: Path) -> Variables:
    """List the matrices of a version 4 file."""

    def load(name: str) -> object:
        with reading(path, "MATLAB"), quiet(), path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    with reading(path, "MATLAB"), quiet(), path.open("rb") as file:
        return {
            name: Variable(partial(load, name), shape, "text" if kind == "char" else "")
            for name, shape, kind in scipy.io.whosmat(file)
        }


def mat5_variables(path: Path, order: str) -> Variables:
    """List the variables from their headers. ``order`` is the byte order, "<" or ">"."""
    with reading(path, "MATLAB"), path.open("rb") as file:
        # The contents of all objects are in one element, which is listed here under the name "".
        (store,) = struct.unpack(f"{order}Q", file.read(124)[116:])
        headers = {"" if x.start == store else x.name: x for x in _headers(file, order)}

    @cache
    def check(name: str) -> None:
        label = f"{name!r:.40}" if name else "The store of objects"
        check_unpacked(path, label, headers[name].size)
        with reading(path, "MATLAB", ADVICE), path.open("rb") as file:
            file.seek(headers[name].start)
            stream = Stream(_unpacked(file, order, MAX_UNPACKED + 8), order)
            content = stream.matrix()
            if not name:  # the store of objects is a second file, inside a byte array
                stream = Stream(content[8:], order)
                stream.matrix()
        check_unpacked(path, label, 8 * stream.unbacked)

    @cache
    def with_objects(name: str) -> Variable:
        for part in {name, ""} & headers.keys():
            check(part)
        return load_with_mat_io(path, name)

    @cache
    def plain(name: str) -> Variable:
        if headers[name].shape is None:
            return with_objects(name)
        check(name)
        with reading(path, "MATLAB"), quiet(), path.open("rb") as file:
            value = scipy.io.loadmat(file, variable_names=[name])[name]
        return wrap(value, partial(with_objects, name))

    def variable(header: _Header) -> Variable:
        read = partial(plain, header.name)
        return Variable(lambda: read().load(), header.shape, header.kind, lambda: read().members())

    return {name: variable(header) for name, header in headers.items() if name}


def _unpacked(file: BinaryIO, order: str, most: int) -> bytes:
    """Return up to ``most`` bytes of the element at the file's position, tag included."""
    tag = file.read(8)
    kind, length = struct.unpack(f"{order}II", tag)
    # Compressed data can be slightly longer than the original, so read with a margin.
    data = file.read(min(length, 2 * most + 4096))
    return zlib.decompressobj().decompress(data, most) if kind == _COMPRESSED else tag + data


def _headers(file: BinaryIO, order: str) -> Iterator[_Header]:
    """Yield each variable's header.

    ``scipy.io.whosmat`` is not used: it fails on a file with an object, and does not give a
    struct's size.
    """
    start = file.seek(128)
    while len(tag := file.read(8)) == 8:
        file.seek(start)
        stream = Stream(_unpacked(file, order, _HEADER_BYTES), order)
        size = stream.matrix_tag()
        code, _, shape, name, kind = stream.head()
        is_array = code in (STRUCT, OBJECT) and math.prod(shape) != 1
        kind = "cell" if is_array else kind or _KINDS.get(code, "")
        yield _Header(name, None if code == OPAQUE else shape, kind, size, start)
        start = file.seek(start + 8 + struct.unpack(f"{order}II", tag)[1])

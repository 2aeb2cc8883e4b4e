"""MATLAB's files of every version, which Octave writes too."""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io

from ..._numerics.process_state import quiet
from ...errors import FileError
from ..access import reading
from .variables import MAX_UNPACKED, Budget, Variable, Variables, wrap

# --------------------------------------------------------------------------------------------------
# mat-io, the optional reader of MATLAB objects and v7.3 files.

RESAVE_OBJECT = "[A,B,C,D] = ssdata(sys); Ts = sys.Ts; save('plant.mat','A','B','C','D','Ts','-v7')"
ADVICE = (
    f"Or save plain matrices: in MATLAB, save('plant.mat','-v7'), and for a model: {RESAVE_OBJECT}"
)


def require_mat_io(path: Path, what: str) -> ModuleType:
    """Return the mat-io package, or raise an error that says how to install it."""
    try:
        with quiet():
            import matio
    except ImportError:
        raise FileError(
            f"{path} {what}, which needs the extra lmi_design[matlab]. Install it with: "
            f'pip install "mat-io>=1.0.2"   {ADVICE}'
        ) from None
    return matio


def load_with_mat_io(path: Path, name: str) -> Variable:
    """Read one whole variable. The caller has checked its size."""
    matio = require_mat_io(path, "holds a MATLAB object")
    with reading(path, "MATLAB", ADVICE), quiet():
        return wrap(
            matio.load_from_mat(path, variable_names=[name], raw_data=True, spmatrix=False)[name]
        )


# --------------------------------------------------------------------------------------------------
# Check a variable of a MATLAB file by stepping through it as scipy will, without building it.
#
# scipy and mat-io allocate from the dimensions and trust the type codes before they read, so a
# damaged file could exhaust the memory or crash the interpreter. Like them, this check ignores the
# stated length of a matrix, which Octave gets wrong for objects.

# The codes of the MAT-file format for array classes, data types and flags.
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
_MATRIX, _UINT32_CLASS, _COMPLEX = 14, 13, 0x800
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_OBJECT_MARK = 0xDD000000  # the first word of a uint32 array that refers to objects

# Limits on what is decoded, so that a damaged length costs no time.
_MAX_NAME_BYTES = 300
_MAX_SHAPE_BYTES = 136  # 32 dimensions of four bytes, after an object's mark and rank


class Head(NamedTuple):
    """The start of a matrix. ``kind`` is the class of an object."""

    code: int
    imaginary: bool
    shape: tuple[int, ...]
    name: str
    kind: str


class Stream:
    """A reader of the elements in ``data``, which raises ValueError if they are damaged.

    ``at`` is the position. ``unbacked`` counts the entries that the shapes claim but the file does
    not hold, since scipy would still allocate them.
    """

    def __init__(self, data: bytes | memoryview, order: str) -> None:
        self.data, self.order, self.at, self.unbacked = memoryview(data), order, 0, 0

    def _words(self, count: int) -> tuple[int, ...]:
        if self.at + 4 * count > len(self.data):
            raise ValueError("a matrix is incomplete")
        self.at += 4 * count
        return struct.unpack_from(f"{self.order}{count}I", self.data, self.at - 4 * count)

    def _element(self) -> memoryview:
        kind, count = self._words(2)
        # A small element has its length in the tag's upper half, and its data in the next word.
        first, count = (self.at - 4, kind >> 16) if kind >> 16 else (self.at, count)
        room = 4 if kind >> 16 else len(self.data) - first
        if kind & 0xFFFF not in _DATA_TYPES or count > room:
            raise ValueError("a matrix is incomplete")
        self.at = (first + count + 7) // 8 * 8
        return self.data[first : first + count]

    def _text(self) -> str:
        return bytes(self._element()[:_MAX_NAME_BYTES]).decode("latin-1")

    def _counts(self, content: memoryview) -> list[int]:
        return list(np.frombuffer(content[:_MAX_SHAPE_BYTES], f"{self.order}u4").tolist())

    def matrix_tag(self) -> int:
        """Read the tag of a matrix, and return its stated length."""
        kind, length = self._words(2)
        if kind != _MATRIX:
            raise ValueError("a variable has an unknown tag")
        return length

    def head(self) -> Head:
        """Read the flags, shape and names."""
        flags = self._words(4)[2]
        code, imaginary = flags & 0xFF, bool(flags & _COMPLEX)
        if code == OPAQUE:
            name, _, kind = (self._text() for _ in range(3))
            return Head(code, imaginary, (1, 1), name, kind)
        shape, name = tuple(self._counts(self._element())), self._text()
        return Head(code, imaginary, shape, name, self._text() if code == OBJECT else "")

    def matrix(self) -> memoryview:
        """Read a whole matrix, and return its values if it has numbers."""
        values = self.data[:0]
        if not self.matrix_tag():
            return values
        code, imaginary, shape, _, _ = self.head()
        entries, children = min(math.prod(shape), 10**18), 0
        if code in (STRUCT, OBJECT):
            (width,), names = self._counts(self._element()), self._element()
            children = entries * (len(names) // width)
        elif code in (CELL, FUNCTION, OPAQUE):
            children = entries if code == CELL else 1
        else:
            parts = 3 if code == SPARSE else 1  # a sparse matrix has two arrays of indices as well
            if imaginary and code != CHAR:
                parts += 1
            values, *_ = [self._element() for _ in range(parts)]
        if code == _UINT32_CLASS and len(values) >= 16:
            mark, rank, *sizes = self._counts(values[: len(values) // 4 * 4])
            if mark == _OBJECT_MARK:  # the shape of an array of objects
                entries = max(entries, min(math.prod(sizes[:rank]), 10**18))
        if code != SPARSE and not children:
            self.unbacked += max(0, entries - len(values))
        if 8 * children > len(self.data) - self.at:
            raise ValueError(
                "a cell or struct claims more than it holds, or is above the size limit"
            )
        for _ in range(children):
            self.matrix()
        return values


# --------------------------------------------------------------------------------------------------
# MATLAB files up to v7, which Octave writes too. scipy reads them, and mat-io their objects.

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
    budget = Budget()
    with reading(path, "MATLAB"), path.open("rb") as file:
        # The contents of all objects are in one element, which is listed here under the name "".
        (store,) = struct.unpack(f"{order}Q", file.read(124)[116:])
        headers = {"" if x.start == store else x.name: x for x in _headers(file, order)}

    @cache
    def check(name: str) -> None:
        budget.take(path, name, headers[name].size)
        with reading(path, "MATLAB", ADVICE), path.open("rb") as file:
            file.seek(headers[name].start)
            stream = Stream(_unpacked(file, order, MAX_UNPACKED + 8), order)
            content = stream.matrix()
            if not name:  # the store of objects is a second file, inside a byte array
                stream = Stream(content[8:], order)
                stream.matrix()
        budget.take(path, name, max(headers[name].size, 8 * stream.unbacked))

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


# --------------------------------------------------------------------------------------------------
# MATLAB's v7.3 files, which are HDF5. mat-io decodes them, once h5py has shown the sizes.

_NUMBERS = "double single logical int8 int16 int32 int64 uint8 uint16 uint32 uint64"
_OBJECT_STORE = "#subsystem#"
_BYTES_PER_NODE = 1000  # the memory allowed for each HDF5 node, so that many empty ones count too


def mat73_variables(path: Path) -> Variables:
    """List the variables from their HDF5 attributes."""
    require_mat_io(path, "is a MATLAB v7.3 file")
    import h5py

    budget = Budget()

    @cache
    def decoded(name: str) -> Variable:
        with reading(path, "MATLAB v7.3", ADVICE), h5py.File(path, "r") as file:
            for part in {name, _OBJECT_STORE} & set(file):
                budget.take(path, part, _unpacked_size(file, part))
        return load_with_mat_io(path, name)

    def numbers(name: str) -> Any:
        """Read a dense matrix directly, since mat-io would first unpack every object."""
        with reading(path, "MATLAB v7.3", ADVICE), h5py.File(path, "r") as file:
            budget.take(path, name, _unpacked_size(file, name))
            return file[name][()].T

    def variable(name: str, node: Any) -> Variable:
        kind = node.attrs.get("MATLAB_class", b"object")
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
        kind = "" if kind in _NUMBERS.split() else {"char": "text"}.get(kind, kind)
        shape, read = None, partial(decoded, name)
        if node.attrs.get("MATLAB_empty"):
            return Variable(shape=(0, 0))
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), _child(node, "jc").size - 1
        elif isinstance(node, h5py.Dataset) and kind in ("", "cell"):
            shape = node.shape[::-1]
            if node.dtype.kind in "biuf":
                return Variable(partial(numbers, name), shape)
        return Variable(lambda: read().load(), shape, kind, lambda: read().members())

    with reading(path, "MATLAB v7.3", ADVICE), h5py.File(path, "r") as file:
        return {name: variable(name, _child(file, name)) for name in file if name[0] != "#"}


def _child(group: Any, name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError("it links to other data")
    return group[name]


def _unpacked_size(file: Any, name: str) -> float:
    """Add up the bytes of a variable and of everything it refers to, once per reference."""
    import h5py

    total, waiting = 0, [_child(file, name)]
    while waiting and total <= MAX_UNPACKED:
        node = waiting.pop()
        if isinstance(node, h5py.Group):
            total += _BYTES_PER_NODE * len(node)
            if total <= MAX_UNPACKED:
                waiting += [_child(node, key) for key in node]
            continue
        if node.external or node.is_virtual:
            raise ValueError("it links to other files")
        holds_references = h5py.check_ref_dtype(node.dtype) is not None
        total += node.size * (_BYTES_PER_NODE if holds_references else node.dtype.itemsize)
        if total <= MAX_UNPACKED and holds_references:
            waiting += [file[reference] for reference in node[()].flat if reference]
        elif total <= MAX_UNPACKED and node.attrs.get("MATLAB_empty"):
            # An empty array stores its shape as its data, and the reader allocates that shape.
            total += min(8 * math.prod(node[()].ravel()[:32].tolist()), 10**18)
    return total

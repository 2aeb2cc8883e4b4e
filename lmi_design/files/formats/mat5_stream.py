"""Check a variable of a MATLAB file by stepping through it as scipy will, without building it.

scipy and mat-io allocate from the dimensions and trust the type codes before they read, so a
damaged file could exhaust the memory or crash the interpreter. Like them, this check ignores the
stated length of a matrix, which Octave gets wrong for objects.
"""

import math
import struct
from typing import NamedTuple

import numpy as np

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

"""Octave's default text format: a "# name:" and a "# type:" line, headers, then the values."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...errors import FileError
from ..access import decode
from .variables import MAX_ELEMENTS, RESAVE_OCTAVE, Variable, Variables, check_unpacked

# Limits that keep a damaged file from exhausting the time, the memory or the stack.
_MAX_VARIABLES = 300_000  # including the fields of structs and the items of cells
_MAX_DEPTH = 40  # of nested structs and cells
_MAX_CHARACTERS_PER_NUMBER = 200
_MAX_OTHER_CHARACTERS = 10_000  # for comments and blank lines among a matrix's numbers

_RANGE_ROUND_OFF = 1e-10  # a range keeps its last value if it misses it by this share of a step
_NAME = re.compile(r"^[ \t]*[#%] *name:[ \t]*(.*)$", re.MULTILINE)
_HEADER = re.compile(r"\s*+[#%] *(?!name:)([a-z_]+):[ \t]*(.*)\n?")
_LINE = re.compile(r"\s*+(.*)\n?")
_NUMERIC = re.compile(
    r"(float )?(complex )?(u?int\d+ |bool |diagonal |permutation |null_)?(scalar|matrix)|bool|"
    r"sparse (complex |bool )?matrix|(double_)?range"
)


def is_octave_text(start: bytes) -> bool:
    """Whether a file's first bytes are those of this format."""
    text = decode(start)
    return "Created by Octave" in text[:40] or bool(_NAME.search(text) and "\0" not in text)


def octave_variables(path: Path, text: str) -> Variables:
    """List the variables. Numbers are parsed only when they are asked for."""
    parser, found = _Parser(path, text), {}
    while _NAME.search(text, parser.at):
        name, variable = parser.variable(0)
        if name in found:
            raise parser.fault(f"{name!r:.40} is saved twice")
        found[name] = variable
    return found


class _Parser:
    """A reader of the text. ``at`` is its position, and ``count`` the variables read so far."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text, self.at, self.count = path, text, 0, 0

    def fault(self, what: str, at: int | None = None) -> FileError:
        line = 1 + self.text.count("\n", 0, self.at if at is None else at)
        return FileError(
            f"{self.path} is not a readable Octave text file: {what}, near line {line}. "
            f"Correct it, or in Octave run: {RESAVE_OCTAVE}"
        )

    def header(self, key: str) -> str | None:
        """Read the next line and return its value if it is the header ``key``, or return None."""
        match = _HEADER.match(self.text, self.at)
        if match is None or match[1] != key:
            return None
        self.at = match.end()
        return match[2].strip()

    def whole_number(self, text: str | None, what: str) -> int:
        if text is None or not re.fullmatch(r"[0-9]{1,15}", text):
            raise self.fault(f"the {what} is missing or is not a whole number")
        return int(text)

    def header_count(self, key: str) -> int:
        return self.whole_number(self.header(key), f'"# {key}:" line')

    def line(self) -> str:
        match = _LINE.match(self.text, self.at)
        assert match is not None
        self.at = match.end()
        return match[1]

    def shape(self) -> tuple[tuple[int, ...], bool]:
        """Return the dimensions, and whether the values come column by column."""
        if self.header("ndims") is not None:
            return tuple(self.whole_number(x, "size") for x in self.line().split(maxsplit=32)), True
        return (self.header_count("rows"), self.header_count("columns")), False

    def skip(self) -> tuple[int, int]:
        """Pass over everything up to the next name, and return its span."""
        start, match = self.at, _NAME.search(self.text, self.at)
        self.at = match.start() if match else len(self.text)
        return start, self.at

    def variable(self, depth: int) -> tuple[str, Variable]:
        self.count += 1
        if self.count > _MAX_VARIABLES or depth > _MAX_DEPTH:
            raise self.fault(
                f"it is above the size limit of {_MAX_VARIABLES} values or {_MAX_DEPTH} levels of "
                "nesting"
            )
        match = _NAME.search(self.text, self.at)
        if match is None:
            raise self.fault("it ends in the middle of a value")
        self.at = match.end()
        kind = self.header("type")
        if not kind:
            raise self.fault('the "# type:" line is missing')
        return match[1].strip(), self.value(kind.removeprefix("global "), depth + 1)

    def children(self, count: int, depth: int) -> list[tuple[str, Variable]]:
        return [self.variable(depth) for _ in range(count)]

    def value(self, kind: str, depth: int) -> Variable:
        if _NUMERIC.fullmatch(kind):
            return self.numeric(kind)
        if kind.endswith("string"):
            return self.string()
        if kind == "cell":
            shape = self.shape()[0]
            return _cell(shape, [x for _, x in self.children(math.prod(shape), depth)])
        if kind in ("scalar struct", "struct", "class"):
            name = self.header("classname") or "struct"
            if self.header("ndims") is not None:
                self.line()
            fields = dict(self.children(self.header_count("length"), depth))
            if kind == "scalar struct":
                return Variable(shape=(1, 1), kind=name, members=lambda: fields)
            return _records(name, fields)
        start, end = self.skip()
        captured = re.compile(r"^# length: (.*)", re.MULTILINE).search(self.text, start, end)
        if kind == "function handle" and captured:  # skip the variables that it captured
            self.children(self.whole_number(captured[1].strip(), "length"), depth)
        return Variable(kind=kind)

    def string(self) -> Variable:
        if self.header("ndims") is not None:
            self.characters(
                math.prod(self.whole_number(x, "size") for x in self.line().split(maxsplit=32))
            )
            return Variable(kind="characters")
        count = self.header("elements")
        rows = [
            self.characters(self.header_count("length"))
            for _ in range(self.whole_number(count or "1", "size"))
        ]
        return Variable(lambda: "\n".join(rows), (len(rows),), "text")

    def characters(self, length: int) -> str:
        """Read whole lines up to ``length`` bytes, since a string may look like a header."""
        start, taken = self.at, -1
        while taken < length and self.at < len(self.text):
            end = self.text.find("\n", self.at) + 1 or len(self.text)
            taken += len(self.text[self.at : end].encode("utf-8", "replace"))
            self.at = end
        return self.text[start : self.at].removesuffix("\n")

    def numeric(self, kind: str) -> Variable:
        shape: tuple[int, ...] = (1, 1)
        by_column, entries = False, self.header_count("nnz") if kind.startswith("sparse") else 0
        if kind == "permutation matrix":
            shape, by_column = (self.header_count("size"),) * 2, self.header("orient") == "c"
        elif kind.endswith("matrix"):
            shape, by_column = self.shape()
        elif kind.endswith("range"):
            return self.range(self.skip())
        return Variable(partial(self.matrix, kind, shape, by_column, entries, self.skip()), shape)

    def range(self, span: tuple[int, int]) -> Variable:
        first, last, step = self.numbers(span, 3, 3).real.tolist()
        steps = (last - first) / step if step else -1
        count = max(0, math.floor(min(steps, 1e15) + _RANGE_ROUND_OFF) + 1) if steps >= -1 else 0
        return Variable(lambda: first + step * np.arange(count)[None], (1, count))

    def numbers(self, span: tuple[int, int], count: int, per_line: int) -> Any:
        """Parse exactly ``count`` numbers, in lines of ``per_line`` if that is not 0."""
        if span[1] - span[0] > _MAX_CHARACTERS_PER_NUMBER * count + _MAX_OTHER_CHARACTERS:
            raise self.fault(f"there is too much text for {count} number(s)", span[0])
        lines = [x.split() for x in self.text[span[0] : span[1]].split("\n")]
        lines = [x for x in lines if x and x[0][0] not in "#%"]
        if sum(map(len, lines)) != count or (per_line and {len(x) for x in lines} - {per_line}):
            raise self.fault(f"the values do not fit the size of {count} number(s)", span[0])
        try:
            return np.array([_number(word) for line in lines for word in line])
        except ValueError as error:
            raise self.fault(f"a value is not a number ({error!s:.80})", span[0]) from None

    def matrix(
        self,
        kind: str,
        shape: tuple[int, ...],
        by_column: bool,
        entries: int,
        span: tuple[int, int],
    ) -> Any:
        check_unpacked(self.path, "A matrix", 8 * min(max(math.prod(shape), 3 * entries), 10**18))
        if kind.startswith(("sparse", "permutation")) or "diagonal" in kind:
            if len(shape) != 2:
                raise self.fault("a matrix has more than two dimensions", span[0])
            return self.sparse_matrix(kind, shape, by_column, entries, span)
        values = self.numbers(span, math.prod(shape), 0 if by_column else shape[-1])
        return values.reshape(shape, order="F" if by_column else "C")

    def sparse_matrix(
        self,
        kind: str,
        shape: tuple[int, ...],
        by_column: bool,
        entries: int,
        span: tuple[int, int],
    ) -> Any:
        """Parse a sparse, permutation or diagonal matrix, of which only the nonzeros are stored."""
        rows = columns = np.arange(1, min(shape) + 1)
        if kind.startswith("sparse"):
            rows, columns, values = self.numbers(span, 3 * entries, 3).reshape(-1, 3).T
        elif kind.startswith("permutation"):
            values, order = np.ones(shape[0]), self.numbers(span, shape[0], 0)
            rows, columns = (order, columns) if by_column else (rows, order)
        else:
            values = self.numbers(span, min(shape), 0)
        places = np.array([rows, columns]).real.T
        if not ((places >= 1) & (places <= shape) & (places == places.round())).all():
            raise self.fault("an index lies outside its matrix", span[0])
        return scipy.sparse.coo_array((values, tuple(places.T.astype(int) - 1)), shape)


def _number(word: str) -> float | complex:
    if not word.isascii() or "_" in word:  # float() would accept these, but they are damage
        raise ValueError(f"found {word!r}")
    if word.startswith("(") and word.endswith(")") and word.count(",") == 1:
        return complex(*(_number(part).real for part in word[1:-1].split(",")))
    return math.nan if word == "NA" else float(word)


def _cell(shape: tuple[int, ...], items: list[Variable]) -> Variable:
    members = {str(i): x for i, x in enumerate(items, 1)} if len(items) <= MAX_ELEMENTS else {}
    return Variable(shape=shape, kind="cell", members=lambda: members)


def _records(kind: str, fields: Variables) -> Variable:
    """Convert an object or a struct array, which stores each field as a cell over its elements."""
    columns = {name: cell.members() for name, cell in fields.items()}
    records = [
        Variable(
            shape=(1, 1),
            kind=kind,
            members=partial(dict, {name: x[key] for name, x in columns.items() if key in x}),
        )
        for key in next(iter(columns.values()), {})
    ]
    return records[0] if len(records) == 1 else _cell((len(records), 1), records)

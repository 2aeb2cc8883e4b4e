"""A file's variables, each loaded only when it is asked for."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import FileError, PlantError
from ...model import checks
from ..access import MAX_MATRIX_BYTES

MAX_UNPACKED = 8 * MAX_MATRIX_BYTES  # in bytes: room for eight matrices at the size limit
MAX_ELEMENTS = 10_000  # the members of a larger cell or struct array are not listed
RESAVE_OCTAVE = "save -v7 plant.mat"


class Variable(NamedTuple):
    """A value in a file.

    ``shape`` comes from a header, where the format has one. ``kind`` is "" for what may be
    numbers, "text", "struct", "cell", or the class of an object. The ``members`` of a cell or of a
    struct array are named "1", "2", and so on, column by column.
    """

    load: Callable[[], Any] = lambda: None
    shape: tuple[int, ...] | None = None
    kind: str = ""
    members: "Callable[[], Variables]" = dict

    def read(self, name: str) -> Any:
        """Load the value, once its header has passed the size limit."""
        checks.check_size(name, self.shape or ())
        if self.kind not in ("", "text"):
            raise PlantError(f"{name} is a {self.kind!r:.30}, not a matrix. Save it as numbers.")
        value = self.load()
        if hasattr(value, "check_format"):  # expanding a sparse matrix trusts its indices
            try:
                value.check_format(full_check=True)
            except ValueError as error:
                raise PlantError(
                    f"the sparse {name} is damaged ({error}). Save it again."
                ) from error
        return value

    @property
    def empty(self) -> bool:
        """Whether it has no entries, which counts as being absent."""
        return 0 in (self.shape or ())


Variables = dict[str, Variable]
Reread = Callable[[], Variable]


def wrap(value: Any, reread: Reread | None = None) -> Variable:
    """Wrap a value of the JSON parser, scipy or mat-io.

    scipy cannot look inside a MATLAB object, so ``reread`` gives the same variable from mat-io.
    """

    def group(kind: str, shape: tuple[int, ...], items: Callable[[], dict[str, Any]]) -> Variable:
        def members() -> Variables:
            return {
                k: wrap(x, partial(member, reread, k) if reread else None)
                for k, x in items().items()
            }

        return Variable(shape=shape, kind=kind, members=members)

    name = getattr(value, "classname", None)
    if isinstance(value, dict):
        return group("struct", (1, 1), lambda: value)
    if type(value).__name__ == "MatlabOpaque":
        if not isinstance(value, np.ndarray):
            known = isinstance(value.properties, dict)
            return group(name or "object", (1, 1), lambda: value.properties if known else {})
        name = value.ravel()[0][-2]
        kind = name.decode("latin-1") if isinstance(name, bytes) else str(name)
        return Variable(kind=kind, members=lambda: reread().members() if reread else {})
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        fields = value.dtype.names
        return group(name or "struct", (1, 1), lambda: {x: value[x].item() for x in fields})
    if isinstance(value, np.ndarray) and (value.dtype.names or value.dtype.hasobject):
        items = np.asarray(value).ravel("F")
        count = len(items) if len(items) <= MAX_ELEMENTS else 0
        pick = (lambda i: items[i : i + 1]) if value.dtype.names else items.__getitem__
        return group("cell", value.shape, lambda: {str(i + 1): pick(i) for i in range(count)})
    text = isinstance(value, str) or getattr(getattr(value, "dtype", None), "kind", "") == "U"
    shape = (0,) if value is None else getattr(value, "shape", None) or checks.leading_shape(value)
    return Variable(lambda: value, tuple(shape), "text" if text else "")


def member(parent: Reread, name: str) -> Variable:
    """Return one member of a variable, or an empty one."""
    return parent().members().get(name, Variable(shape=(0,)))


def plain_members(variable: Variable) -> Variables:
    """Return an object's fields in lower case, without the underscores of private ones."""
    members = variable.members()
    if members.keys() == {"any"}:  # an object that saves itself as one struct
        members = members["any"].members()
    found: Variables = {}
    for key, item in members.items():
        plain = key.lower().rstrip("_")
        if plain not in found or found[plain].empty:
            found[plain] = item
    return found


def texts(variable: Variable) -> list[str]:
    """Return the strings in a char array, a cell of char arrays or a string array, or else []."""
    if variable.kind == "cell":
        items = variable.members().values()
        return ["".join(texts(x)) if x.kind != "cell" else "" for x in items]
    if variable.kind == "string" and "any" in variable.members():
        return _strings(np.ravel(variable.members()["any"].load()))
    if variable.kind != "text" or variable.empty:
        return []
    return [str(x).strip() for x in np.ravel(variable.load())]


def _strings(words: Any) -> list[str]:
    """Decode a string array: a version, the dimensions, each length, and then the UTF-16 text."""
    with suppress(IndexError, ValueError, TypeError, OverflowError):
        lengths = 2 + int(words[1])
        first = lengths + math.prod(words[2:lengths].tolist())
        ends = [0, *itertools.accumulate(2 * x for x in words[lengths:first].tolist())]
        data = words[first:].astype("<u8").tobytes()
        return [data[a:b].decode("utf-16-le", "replace") for a, b in itertools.pairwise(ends)]
    return []


def check_unpacked(path: Path | str, name: str, size: float) -> None:
    """Refuse what would take too much memory once it is unpacked."""
    if size > MAX_UNPACKED:
        megabytes = max(size, MAX_UNPACKED + 1e6) / 1e6  # rounded up, if it would equal the limit
        amount = f"{megabytes:,.0f} MB" if math.isfinite(size) else "more than it holds"
        raise FileError(
            f"{name} in {path} unpacks to {amount}, above the size limit of "
            f"{MAX_UNPACKED / 1e6:.0f} MB. Save the plant on its own, or split the log."
        )


class Budget(dict[str, float]):
    """The bytes of each variable of one file that has been unpacked. The limit is for their sum."""

    def take(self, path: Path, name: str, size: float) -> None:
        """Count a variable before it is unpacked, or refuse it."""
        label = f"{name!r:.40}" if name else "The store of objects"
        check_unpacked(path, label, size)
        others = sum(x for key, x in self.items() if key != name)
        check_unpacked(path, f"With {label}, what is read", others + size)
        self[name] = size

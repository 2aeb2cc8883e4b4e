"""MATLAB's v7.3 files, which are HDF5. mat-io decodes them, once h5py has shown the sizes."""

import math
from functools import cache, partial
from pathlib import Path
from typing import Any

from ..access import reading
from .mat_io import ADVICE, load_with_mat_io, require_mat_io
from .variables import MAX_UNPACKED, Variable, Variables, check_unpacked

_NUMBERS = "double single logical int8 int16 int32 int64 uint8 uint16 uint32 uint64"
_OBJECT_STORE = "#subsystem#"
_BYTES_PER_NODE = 1000  # the memory allowed for each HDF5 node, so that many empty ones count too


def mat73_variables(path: Path) -> Variables:
    """List the variables from their HDF5 attributes."""
    require_mat_io(path, "is a MATLAB v7.3 file")
    import h5py

    @cache
    def decoded(name: str) -> Variable:
        with reading(path, "MATLAB v7.3", ADVICE), h5py.File(path, "r") as file:
            for part in {name, _OBJECT_STORE} & set(file):
                check_unpacked(path, f"{part!r:.40}", _unpacked_size(file, part))
        return load_with_mat_io(path, name)

    def numbers(name: str) -> Any:
        """Read a dense matrix directly, since mat-io would first unpack every object."""
        with reading(path, "MATLAB v7.3", ADVICE), h5py.File(path, "r") as file:
            check_unpacked(path, f"{name!r:.40}", _unpacked_size(file, name))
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

"""The named variables of a .json, .npz or .mat file, each loaded only when asked for."""

import struct
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from .._numerics.silence import quiet
from ..errors import FileError
from ..model.checks import MAX_STATES
from .access import MAX_MATRIX_BYTES, reading
from .json_text import read_json

RESAVE_OBJECT = "[A,B,C,D] = ssdata(sys); Ts = sys.Ts; save('plant.mat','A','B','C','D','Ts','-v7')"
_MAX_STRUCT_BYTES = 8 * MAX_MATRIX_BYTES


class Variable(NamedTuple):
    """A value in a file. ``shape`` comes from a header, where the format has one."""

    load: Callable[[], Any]
    shape: tuple[int, ...] | None = None
    members: "Callable[[], Variables] | None" = None
    opaque: bool = False


Variables = dict[str, Variable]


def json_variables(path: Path) -> Variables:
    """List the keys of a JSON object."""
    return _loaded(read_json(path))


def _loaded(values: dict[str, Any]) -> Variables:
    """Wrap values that are in memory already: a JSON object, or the fields of a struct."""
    found = {}
    for name, value in values.items():
        fields = value if isinstance(value, dict) else None
        opaque = isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject)
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1 and not opaque:
            fields = {field: value[field].item() for field in value.dtype.names}
        members = None if fields is None else partial(_loaded, fields)
        load = partial(lambda x: x, value)
        found[name] = Variable(load, getattr(value, "shape", None), members, opaque)
    return found


def npz_variables(path: Path) -> Variables:
    """List the arrays of an .npz archive from their headers. Pickled ones are never loaded."""

    def load(member: str, dtype: np.dtype[Any]) -> Any:
        if dtype.hasobject:
            raise FileError(
                f"{member[:-4]!r:.40} in {path} is a pickled object, which is never loaded because "
                "it could run code. Save it as a plain array (for a sparse matrix, .toarray())."
            )
        if dtype.itemsize > 32:
            raise FileError(f"{member[:-4]!r:.40} in {path} does not hold numbers. Save an array.")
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
                found[member[:-4]] = Variable(partial(load, member, dtype), shape)
    return found


def mat_variables(path: Path) -> Variables:
    """List the variables of a MATLAB file from their headers."""

    def load(name: str, size: int) -> Any:
        if size > _MAX_STRUCT_BYTES:
            raise FileError(
                f"{name!r:.40} in {path} unpacks to {size / 1e6:.0f} MB, too much for the size "
                f"limit of {MAX_STATES} states. Save the plant's matrices on their own."
            )
        with reading(path, "MATLAB"), quiet(), path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    def members(name: str, size: int) -> Variables:
        inner = _loaded({name: load(name, size)})[name].members
        return inner() if inner else {}

    with reading(path, "MATLAB"), quiet(), path.open("rb") as file:
        start = file.read(128)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or start[124:] in (b"\0\2IM", b"\2\0MI"):
            raise FileError(
                f"{path} is a MATLAB v7.3 (HDF5) file, which cannot be read. In MATLAB, load it "
                "and run: save('plant.mat','-v7')   or, for an ss object: " + RESAVE_OBJECT
            )
        if scipy.io.matlab.matfile_version(file)[0] == 0:
            headers = [(name, shape, kind, 0) for name, shape, kind in scipy.io.whosmat(file)]
        else:
            headers = _mat5_headers(file, "<" if start[126:] == b"IM" else ">")
    return {
        name: Variable(
            partial(load, name, size),
            shape,
            partial(members, name, size) if kind == "struct" else None,
            kind == "object",
        )
        for name, shape, kind, size in headers
    }


def _mat5_headers(file: Any, order: str) -> list[tuple[str, tuple[int, ...], str, int]]:
    """Return each variable's name, shape, kind and unpacked size.

    ``scipy.io.whosmat`` fails on a file that holds an object, and does not give a struct's size.
    """
    headers = []
    file.seek(128)
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        end, head = file.tell() + length, file.read(min(length, 4096))
        head = zlib.decompressobj().decompress(head, 1024) if kind == 15 else tag + head
        kind, size = struct.unpack_from(f"{order}II", head)
        if kind != 14:
            raise ValueError("a variable has an unknown tag")
        fields, at = [], 8
        for _ in range(3):  # flags, dimensions, name; an object has no dimensions
            word, count = struct.unpack_from(f"{order}II", head, at)
            first, count = (at + 4, word >> 16) if word >> 16 else (at + 8, count)
            fields.append(head[first : first + count])
            at = (first + count + 7) // 8 * 8
        code = struct.unpack_from(f"{order}I", fields[0])[0] & 0xFF
        shape = () if code == 17 else tuple(np.frombuffer(fields[1], f"{order}i4").tolist())
        name = fields[1 if code == 17 else 2].decode("latin-1")
        headers.append((name, shape, {2: "struct", 3: "object", 17: "object"}.get(code, ""), size))
        file.seek(end)
    return headers

"""Read a plant from a file, as people save them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ArgumentError, FileError, LMIDesignError, PlantError
from ..model import checks, systems
from ..model.plant import Plant
from .access import FileName, as_path
from .containers import RESAVE_OBJECT, Variables, json_variables, mat_variables, npz_variables

_READERS = {".json": json_variables, ".mat": mat_variables, ".npz": npz_variables}
_FLAGS = {"true": True, "false": False, "1": True, "0": False}


def load_plant(path: FileName, *, dt: float | None = None, continuous: bool | None = None) -> Plant:
    """Read a plant from a ``.mat``, ``.npz`` or ``.json`` file.

    The keys are ``A, B, C`` and, optionally, ``D, Q, R, W, U``, ``dt`` (or ``Ts``) and
    ``continuous``. They may sit in one struct or nested object. See docs/files.md.

    Parameters
    ----------
    dt
        The sample period. For a continuous model it overrides the file's.
    continuous
        Whether the model is in continuous time. It is required unless the file says.
    path
        The file.

    Returns
    -------
    Plant
        Discrete.

    Examples
    --------
    >>> import lmi_design as ld
    >>> import pathlib
    >>> _ = pathlib.Path("lag.json").write_text('{"A": 0.9, "B": 1, "C": 1, "dt": 0.1}')
    >>> ld.load_plant("lag.json")
    Plant(n=1, m=1, p=1, dt=0.1)
    """
    file = as_path(path)
    if continuous not in (None, True, False):
        raise ArgumentError(f"continuous must be True, False or None, not {continuous!r}.")
    reader = _READERS.get(file.suffix.lower())
    if reader is None:
        raise FileError(f"{file} is not a .mat, .npz or .json file. Save the plant as one of them.")
    variables = _with_matrices(reader(file), file)
    try:
        A, B, C = checks.state_space("ABC", *(_value(variables, key) for key in "ABC"))
        if (D := _value(variables, "D")) is not None:
            systems.refuse_feedthrough(D)
        continuous, own_period = _time_base(variables, continuous)
        _check_descriptor(variables, len(A), file)
        sizes = {"Q": len(A), "R": len(C), "W": len(A), "U": B.shape[1]}
        weights = {key: _weight(variables, key, size, file) for key, size in sizes.items()}
        if not continuous:
            return Plant(A, B, C, dt=systems.agreed_period(own_period, dt), **weights)
        return Plant.from_continuous(A, B, C, dt=own_period if dt is None else dt, **weights)
    except PlantError as error:
        raise PlantError(f"{file}: {error}") from error


def _name(variables: Variables, key: str) -> str | None:
    """Return the file's spelling of a key. The exact one wins."""
    spellings = [name for name in variables if name.strip().lower() == key.lower()]
    return key if key in variables else next(iter(spellings), None)


def _value(variables: Variables, key: str) -> Any:
    """Load a variable once its header has passed the size limit. An empty one counts as absent."""
    name = _name(variables, key)
    if name is None:
        return None
    checks.check_size(key, variables[name].shape or ())
    value = variables[name].load()
    if hasattr(value, "check_format"):  # expanding a sparse matrix trusts its indices
        try:
            value.check_format(full_check=True)
        except ValueError as error:
            raise PlantError(f"the sparse {key} is damaged ({error}). Save it again.") from error
    empty = value == [] if isinstance(value, list) else 0 in getattr(value, "shape", ())
    return None if empty and key not in "ABC" else value


def _with_matrices(variables: Variables, file: Path) -> Variables:
    """Return the level of the file that holds A, B and C, over what stands beside it."""
    levels, problems = [("", variables)], []
    for _ in range(4):
        found = [(at, x) for at, x in levels if all(_name(x, key) for key in "ABC")]
        if len(found) > 1:
            names = ", ".join(repr(at)[:40] for at, _ in found)
            raise FileError(f"{file} holds several plants: {names}. Save the one you want alone.")
        if found:
            inner = found[0][1]
            return {k: x for k, x in variables.items() if not _name(inner, k.strip())} | inner
        if any(x.opaque for _, level in levels for x in level.values()):
            problems.append(
                FileError(
                    f"{file} holds a MATLAB object, such as ss, which cannot be read. "
                    f"In MATLAB, run: {RESAVE_OBJECT}"
                )
            )
        groups = [
            (name, x.members) for _, level in levels for name, x in level.items() if x.members
        ]
        levels = []
        for name, members in groups:
            try:
                levels.append((name, members()))
            except LMIDesignError as error:  # it may be some other, unrelated struct
                problems.append(FileError(str(error)))
    missing = ", ".join(key for key in "ABC" if not _name(variables, key))
    held = ", ".join(repr(name)[:30] for name in list(variables)[:12]) or "nothing"
    problems.append(FileError(f"{file} has no {missing}; it holds {held}. Save A, B and C in it."))
    raise problems[0]


def _check_descriptor(variables: Variables, n: int, file: Path) -> None:
    """Model collections store E ẋ = Ax + Bu under the same names, and E must not go unnoticed."""
    name = _name(variables, "E")
    if name is None or variables[name].shape not in (None, (n, n)):
        return
    try:
        E = checks.real_array("E", _value(variables, "E"))
    except LMIDesignError:
        return
    if E.shape == (n, n) and not np.array_equal(E, np.eye(n)):
        _warn(f"{file}: ignored {name!r}. For a descriptor model, save inv(E) A and inv(E) B.")


def _weight(variables: Variables, key: str, size: int, file: Path) -> Any:
    """Load a weight, passing over an unrelated variable that happens to have its name."""
    name = _name(variables, key)
    if name is None:
        return None
    shape = variables[name].shape
    fits = shape in (None, (), (1,), (1, 1), (size,), (1, size), (size, 1), (size, size))
    if name.strip() != key and all(letter in variables for letter in "ABC"):
        # Beside upper-case matrices, u and w are signals or frequencies far more often than not.
        if fits:
            _warn(f"{file}: ignored {name!r}. If it is the weight {key}, write it in upper case.")
        return None
    if not fits and file.suffix.lower() == ".mat" and 0 not in (shape or ()):
        _warn(
            f"{file}: ignored {name!r}, whose shape {shape} is not that of the weight {key} "
            f"({size} by {size}). {key} is the identity."
        )
        return None
    value = _value(variables, key)
    if value is None:
        return None
    array = checks.real_array(key, value)
    return array.squeeze() if array.size in (1, size) else array


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=4)


def _scalar(variables: Variables, key: str) -> Any:
    value = _value(variables, key)
    if value is None:
        return None
    array = np.asarray(value, dtype=object)
    if array.size != 1:
        raise PlantError(f"{key} has shape {array.shape}. Give a single value.")
    return array.item()


def _time_base(variables: Variables, continuous: bool | None) -> tuple[bool, float | None]:
    """Return whether the model is continuous, and the file's sample period if it has one."""
    periods = [x for key in ("dt", "Ts") if (x := _scalar(variables, key)) is not None]
    said = _scalar(variables, "continuous")
    if said is not None:
        text = f"{said:g}" if isinstance(said, float) else str(said).strip().lower()
        if text not in _FLAGS:
            raise PlantError(f"continuous is {said!r:.40}. Give true or false.")
        said = _FLAGS[text]
    # A period of 0 means continuous. MATLAB's -1 and python-control's True mean an unknown one.
    claims = {x == 0 for x in periods if x is True or x in (0, -1)} | ({said} - {None})
    given = [checks.period(x) for x in periods if x is not True and x not in (0, -1)]
    if len(claims) > 1 or (len(given) > 1 and given[0] != given[1]):
        raise PlantError("dt, Ts and continuous contradict each other. Keep the one that is right.")
    if continuous is not None and claims - {continuous}:
        kind = "discrete" if continuous else "continuous"
        raise PlantError(
            f"the file says that the model is {kind}, and the caller says that it is not. "
            "Leave out continuous=, or correct the file."
        )
    if continuous is None and not claims and not given:
        raise PlantError(
            "nothing says whether the model is continuous or discrete. Pass continuous=True and "
            "dt (--continuous --dt), or continuous=False (--discrete)."
        )
    return bool(claims.pop() if claims else continuous), given[0] if given else None

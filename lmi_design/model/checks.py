"""Turn what a caller passes into clean numbers and arrays, or say what is wrong with it."""

import math
import numbers
from typing import Any

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError, LMIDesignError, PlantError
from .scalars import MAX_STATES as MAX_STATES
from .scalars import MAX_WINDOW as MAX_WINDOW
from .scalars import indices as indices
from .scalars import integer as integer
from .scalars import listed as listed
from .scalars import number as number
from .scalars import per_actuator as per_actuator
from .scalars import shown as shown

MAX_STEPS = 10**7  # the longest predicted curve or recording
MAX_SAMPLES = 10**10  # the largest simulation, as runs times steps
MAX_POINTS = 10**4  # the most points on a curve where each point is a design or a summary
_MAX_ENTRY = 1e100  # products of larger entries would overflow
_MAX_NESTING = 8  # ends the descent into a list that contains itself

# Tolerances for a weight or covariance, once it is scaled to a unit diagonal.
_ROUND_OFF = 1e-8  # an asymmetry or a negative eigenvalue up to this size is accepted
_MIN_DEFINITE_EIGENVALUE = 1e-14  # below this, the matrix is singular to working precision
# In a semidefinite matrix, a diagonal entry is scaled as if it were at least this share of the
# largest, so that the scaling does not magnify round-off in a row of zeros.
_DIAGONAL_FLOOR = 1e-7


def check_size(name: str, shape: tuple[int, ...], error: type[LMIDesignError] = PlantError) -> None:
    """Refuse a matrix from its shape alone, before anything is allocated for it."""
    if max(shape, default=0) > MAX_STATES or math.prod(shape) > MAX_STATES**2:
        raise error(
            f"{name} has shape {tuple(shape)}, above the size limit of {MAX_STATES} states, "
            "inputs or outputs. Reduce the model first, for example by balanced truncation."
        )


def real_array(
    name: str, value: Any, error: type[LMIDesignError] = PlantError, *, limited: bool = True
) -> Array:
    """Return a dense, finite float copy of ``value``, which has at most two dimensions.

    With ``limited``, a matrix above the size limit is refused.
    """
    if limited and hasattr(value, "shape"):
        check_size(name, value.shape, error)
    elif limited and isinstance(value, list | tuple | range):
        check_size(name, leading_shape(value), error)
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in array.flat):
            array = array.astype(float)
    except (ValueError, TypeError, OverflowError):
        raise error(
            f"{name} is not a rectangular array of numbers. Give rows of equal length."
        ) from None
    if array.dtype.kind not in "biufc":
        items = np.asarray(value, dtype=object).flat
        non_number = next((x for x in items if not isinstance(x, numbers.Number)), value)
        raise error(
            f"{name} holds {non_number!r:.40}, which is not a number. "
            "Give a matrix of real numbers, with no gaps or quotes."
        )
    if array.ndim > 2:
        raise error(f"{name} has shape {array.shape}. Give a matrix, with at most two dimensions.")
    if limited:
        check_size(name, array.shape, error)
    bad = ~np.isfinite(array) | np.ma.getmask(value)
    if bad.any():
        where = np.argwhere(np.atleast_1d(bad))[0].tolist()
        raise error(f"{name} has a NaN or infinite entry at {where}. Every entry must be finite.")
    if np.iscomplexobj(array) and array.imag.any():
        raise error(f"{name} has complex entries. Give a real realisation.")
    result = np.array(array.real, dtype=float, order="C")
    if np.abs(result).max(initial=0.0) > _MAX_ENTRY:
        raise error(f"{name} has an entry above {_MAX_ENTRY:g}, which would overflow. Rescale it.")
    return result


def leading_shape(value: Any) -> tuple[int, ...]:
    """Return the shape of nested sequences, judged by the first item at each depth."""
    shape: list[int] = []
    while isinstance(value, list | tuple | range) and len(shape) < _MAX_NESTING:
        shape.append(len(value[: 2**62]))  # len() overflows on a longer range
        value = value[0] if shape[-1] else None
    return (*shape, *getattr(value, "shape", ()))


def state_space(
    names: str, A: Any, B: Any, C: Any, error: type[LMIDesignError] = PlantError
) -> tuple[Array, Array, Array]:
    """Check a state, input and output matrix, named by the three letters of ``names``."""
    a, b, c = (real_array(name, x, error) for name, x in zip(names, (A, B, C), strict=True))
    a = np.atleast_2d(a)
    n = len(a)
    if a.shape != (n, n) or n == 0:
        raise error(f"{names[0]} must be square with at least one state, but has shape {a.shape}.")
    given_b, given_c = b.shape, c.shape
    if b.ndim < 2:
        b = b.reshape(1, -1) if n == 1 else b.reshape(-1, 1)
    if c.ndim < 2:
        c = c.reshape(-1, 1) if n == 1 else c.reshape(1, -1)
    for name, matrix, given, side in ((names[1], b, given_b, 0), (names[2], c, given_c, 1)):
        if matrix.shape[side] != n or matrix.size == 0:
            wanted = f"({n}, k)" if side == 0 else f"(k, {n})"
            hint = " Transpose it." if matrix.size and matrix.shape[1 - side] == n else ""
            raise error(
                f"{name} has shape {given}, but {names[0]} is {n} by {n}, so {name} must have "
                f"shape {wanted} with k at least 1.{hint}"
            )
    return a, b, c


def weight(name: str, value: Any, size: int, *, definite: bool) -> Array:
    """Expand a scalar, a diagonal or a matrix into a symmetric (semi)definite matrix.

    None gives the identity.
    """
    if value is None:
        return np.eye(size)
    given = real_array(name, value)
    if given.ndim == 0 or given.shape == (size,):
        matrix = np.eye(size) * given
    elif given.shape == (size, size):
        matrix = given
    else:
        raise PlantError(
            f"{name} has shape {given.shape}. Give a scalar, {size} diagonal entries "
            f"or a {size} by {size} matrix."
        )
    # Scale the matrix to a unit diagonal, so that the checks do not depend on physical units.
    diagonal = np.abs(np.diag(matrix))
    floor = 0.0 if definite else _DIAGONAL_FLOOR * diagonal.max()
    scale = np.sqrt(np.maximum(diagonal, max(floor, 1e-200)))
    scaled = matrix / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > _ROUND_OFF:
        raise PlantError(f"{name} is not symmetric. Check it, or pass ({name} + {name}.T) / 2.")
    least_eigenvalue = np.linalg.eigvalsh(scaled)[0]
    if least_eigenvalue < (_MIN_DEFINITE_EIGENVALUE if definite else -_ROUND_OFF):
        fault = (
            "indefinite: it has a negative eigenvalue"
            if least_eigenvalue < -_ROUND_OFF
            else "singular"
        )
        need = "positive definite" if definite else "positive semidefinite"
        raise PlantError(f"{name} is {fault}. Give a {need} {name}.")
    return (matrix + matrix.T) / 2


def growth_target(delta: Any) -> float:
    """Check the growth rate that a caller asks for."""
    why = "It is the factor by which the residual grows at each step of a replay, such as 1.03."
    return number("delta", delta, 1, why=why)


def period(dt: Any) -> float | None:
    """Check a sample period. None, and python-control's True, mean that it is unknown."""
    if dt is None or dt is True:
        return None
    why = "It is the sample period; for a continuous model, use Plant.from_continuous."
    return number("dt", dt, 0, why=why, error=PlantError)


def experiment(runs: Any, steps: Any, name: str = "steps") -> tuple[int, int]:
    """Check the size of a simulation, and return (runs, steps)."""
    steps, runs = integer(name, steps, 1, MAX_SAMPLES), integer("runs", runs, 1, MAX_SAMPLES)
    if runs * steps > MAX_SAMPLES:
        raise ArgumentError(
            f"runs times {name} is {runs * steps:.3g}, above the limit of {MAX_SAMPLES:.0e}, so it "
            "would take too much time and memory. Use fewer runs at a time, each batch with its "
            "own seed."
        )
    return runs, steps


def missing_alarms(missing: Any) -> bool:
    """Check what a missing sample counts as, and return whether that is an alarm."""
    if not isinstance(missing, str) or missing not in ("alarm", "ignore"):
        raise ArgumentError(f"missing must be 'alarm' or 'ignore', not {shown(missing)}.")
    return missing == "alarm"


def answer(name: str, value: object) -> bool | None:
    """Check an argument that must be True, False, or None for "not known"."""
    if not isinstance(value, bool | np.bool_ | None):
        raise ArgumentError(f"{name} must be True, False or None, not {shown(value)}.")
    return None if value is None else bool(value)

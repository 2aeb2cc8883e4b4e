"""What a caller may pass, and the checks of it."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.values import Array
from ..errors import ArgumentError, LMIDesignError, PlantError, checks_argument
from . import scalars
from .scalars import MAX_STATES as MAX_STATES
from .scalars import MAX_WINDOW as MAX_WINDOW
from .scalars import indices as indices
from .scalars import integer as integer
from .scalars import listed as listed
from .scalars import number as number
from .scalars import per_actuator as per_actuator
from .scalars import shown as shown

# --------------------------------------------------------------------------------------------------
# The types that public functions accept.


class Sparse(Protocol):
    """A scipy.sparse matrix."""

    def toarray(self) -> Array:
        """Return the dense matrix."""


class System(Protocol):
    """A linear system of python-control or scipy.signal."""

    @property
    def dt(self) -> float | bool | None:
        """The sample period, or the library's marker for a continuous or unknown time base."""


Matrix: TypeAlias = ArrayLike | Sparse
ControllerChoice: TypeAlias = Literal["lqg", "external"] | System
Signal: TypeAlias = ArrayLike | Callable[[int], ArrayLike]


# --------------------------------------------------------------------------------------------------
# Turn what a caller passes into clean numbers and arrays, or say what is wrong with it.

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


@checks_argument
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


@checks_argument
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


@checks_argument
def answer(name: str, value: object) -> bool | None:
    """Check an argument that must be True, False, or None for "not known"."""
    if not isinstance(value, bool | np.bool_ | None):
        raise ArgumentError(f"{name} must be True, False or None, not {shown(value)}.")
    return None if value is None else bool(value)


# --------------------------------------------------------------------------------------------------
# The names of a plant's inputs and outputs.

Names = Sequence[str] | str
_MAX_NAME_LENGTH = 200  # in characters


class _Kept(tuple[str, ...]):
    """Names that have been checked for a plant.

    The type lets ``dataclasses.replace`` change the number of channels: names of this type are then
    dropped, whereas a caller's own list of the wrong length is an error.
    """

    __slots__ = ()


@checks_argument
def checked_names(argument: str, value: Any, count: int) -> tuple[str, ...] | None:
    """Return one distinct name per channel, or None."""
    if value is None or (isinstance(value, _Kept) and len(value) != count):
        return None
    names = (
        [value] if isinstance(value, str) else scalars.listed(argument, value, scalars.MAX_STATES)
    )
    if not all(isinstance(x, str) and x.strip() and len(x) <= _MAX_NAME_LENGTH for x in names):
        raise PlantError(
            f"{argument} is {scalars.shown(value)}. Give strings of 1 to {_MAX_NAME_LENGTH} "
            "characters."
        )
    found = _Kept(" ".join(x.strip().replace("\t", " ").splitlines()) for x in names)
    if len(found) != count or len(set(found)) != count:
        raise PlantError(
            f"{argument} is {scalars.shown(value)}. Give {count} name(s), one for each channel and "
            "all different."
        )
    return found


def channel_name(names: Sequence[str] | None, kind: str, index: int) -> str:
    """Return a channel's name, or a label such as "sensor 0" if there are no names."""
    return names[index] if names else f"{kind} {index}"


def system_names(sys: Any) -> dict[str, Any]:
    """Return a python-control system's signal labels, unless they are its default ones."""
    found = {}
    for kind, letter in (("input", "u"), ("output", "y")):
        labels = list(getattr(sys, f"{kind}_labels", ()))
        if labels != [f"{letter}[{i}]" for i in range(len(labels))]:
            found[f"{kind}_names"] = labels
    return found


# --------------------------------------------------------------------------------------------------
# The range of each actuator, and the safe range of each output.

_CHANNELS = {"u": "input", "y": "output"}


def checked_range(
    signal: str, least: Any, most: Any, count: int, names: Sequence[str] | None
) -> dict[str, Array]:
    """Return the absolute limits of "u" or "y", which are infinite where a channel has none."""
    low = _limits(f"{signal}_min", least, count, -math.inf)
    high = _limits(f"{signal}_max", most, count)
    if (empty := np.flatnonzero(low >= high)).size:
        i = int(empty[0])
        raise PlantError(
            f"{signal}_min is {low[i]:g} and {signal}_max is {high[i]:g} for "
            f"{channel_name(names, _CHANNELS[signal], i)}, which leaves it no range. Give the "
            f"lower limit first, in `{signal}_min=, {signal}_max=`."
        )
    return {f"{signal}_min": low, f"{signal}_max": high}


def range_fields(
    signal: str, point: Array, least: Any, most: Any, names: Sequence[str] | None
) -> dict[str, Array]:
    """Return the limits from :func:`checked_range`, which must hold the operating ``point``."""
    limits = checked_range(signal, least, most, len(point), names)
    low, high = limits.values()
    if (outside := np.flatnonzero((point < low) | (point > high))).size:
        i = int(outside[0])
        raise PlantError(
            f"The operating point {signal}0 = {point[i]:g} of "
            f"{channel_name(names, _CHANNELS[signal], i)} lies outside its range, {low[i]:g} to "
            f"{high[i]:g}. The limits are absolute values, so give u0 and y0 as well."
        )
    return limits


def actuator_fields(count: int, deadband: Any, u_rate: Any) -> dict[str, Array]:
    """Return each actuator's dead band and fastest change, which by default are 0 and ``inf``."""
    lags, rates = _limits("deadband", deadband, count, 0.0), _limits("u_rate", u_rate, count)
    if lags.min() < 0:
        raise PlantError(
            f"`deadband=` is {lags.min():g}. Give how far the actuator may lag its command, which "
            "is at least 0."
        )
    if rates.min() <= 0:
        raise PlantError(
            f"`u_rate=` is {rates.min():g}. Give the size of the actuator's fastest change per "
            "second, which is above 0, or leave it out."
        )
    return {"deadband": lags, "u_rate": rates}


@checks_argument
def _limits(name: str, value: Any, count: int, unlimited: float = math.inf) -> Array:
    """Return one limit per channel, with the value ``unlimited`` for a channel that has none."""
    if isinstance(value, np.ndarray):
        check_size(name, value.shape)
        value = value.ravel().tolist()
    items = listed(name, value, MAX_STATES)
    if not all(x is None or (isinstance(x, numbers.Real) and x == x) for x in items):
        raise PlantError(f"{name} is {shown(value)}. Give numbers, with None or inf for no limit.")
    limited = np.array([x is not None and x != unlimited for x in items], bool)
    if not limited.any():  # accept any length, so that dataclasses.replace can change B
        return np.full(count, unlimited)
    if len(items) not in (1, count):
        each = _CHANNELS.get(name[0], "input")
        raise PlantError(f"{name} has {len(items)} values. Give one, or one per {each} ({count}).")
    limits = np.full(len(items), unlimited)
    limits[limited] = real_array(name, [items[i] for i in np.flatnonzero(limited)])
    return np.zeros(count) + limits

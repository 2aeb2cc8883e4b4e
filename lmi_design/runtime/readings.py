"""Check the arguments of one step of the monitor, with a fast path for arrays of floats."""

import math
from typing import Any

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError
from ..model import checks

_FLOAT = np.dtype(float)
ABSURD = 1e100  # a sample or residual this large is no measurement, and would soon overflow


def finite(name: str, value: object, size: int) -> Array:
    """Return a vector of ``size`` numbers. A missing or non-finite value is an error."""
    vector = reading(name, value, size)
    if vector is None:
        raise ArgumentError(
            f"{name} must be finite, not {checks.shown(value)}. Pass its last good value."
        )
    return vector


def reading(name: str, value: Any, size: int) -> Array | None:
    """Return a vector of ``size`` numbers, or None if it is missing or not finite."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (size,):
        return value if math.hypot(*value.tolist()) < ABSURD else None
    if value is None or np.ma.is_masked(value):
        return None
    try:
        vector = np.asarray(value)
        if vector.dtype.kind in "cUS":
            raise TypeError
        vector = vector.astype(float, copy=False).reshape(size)
    except OverflowError:  # an integer beyond any float is above the limit too
        return reading(name, np.full(np.shape(value), np.inf), size)
    except (TypeError, ValueError):
        raise ArgumentError(
            f"{name} must be {size} real number(s), not {checks.shown(value)}."
        ) from None
    return vector if math.hypot(*vector.tolist()) < ABSURD else None

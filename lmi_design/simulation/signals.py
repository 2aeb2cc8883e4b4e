"""Signals that a caller gives over time."""

from typing import Any

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError
from ..model import checks


def over_time(name: str, value: Any, steps: int, width: int) -> Array:
    """Return a constant, a function of the step, or an array, with one row per step."""
    timed = callable(value)
    given = [value(t) for t in range(steps)] if timed else value
    rows = checks.real_array(name, given, ArgumentError, limited=False)
    if not timed and (rows.ndim == 0 or rows.shape == (width,)):
        return np.broadcast_to(rows, (steps, width))
    rows = rows.reshape(-1, 1) if rows.ndim == 1 else rows
    if len(rows) < steps or rows.shape[1] != width:
        raise ArgumentError(
            f"{name} has shape {rows.shape} over time. Give a constant, or {width} value(s) for "
            f"each of the {steps} steps."
        )
    return rows[:steps]

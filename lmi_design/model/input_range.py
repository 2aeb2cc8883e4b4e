"""The range of each actuator."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._numerics.values import Array
from ..errors import PlantError
from . import checks
from .names import channel_name


def checked_range(
    u_min: Any, u_max: Any, count: int, names: Sequence[str] | None
) -> dict[str, Array]:
    """Return each input's absolute limits, which are infinite where it has none."""
    low, high = _limits("u_min", u_min, count, -math.inf), _limits("u_max", u_max, count)
    if (empty := np.flatnonzero(low >= high)).size:
        i = int(empty[0])
        raise PlantError(
            f"u_min is {low[i]:g} and u_max is {high[i]:g} for {channel_name(names, 'input', i)}, "
            "which leaves it no range. Give u_min below u_max."
        )
    return {"u_min": low, "u_max": high}


def range_fields(
    u0: Array, u_min: Any, u_max: Any, names: Sequence[str] | None
) -> dict[str, Array]:
    """Return the limits from :func:`checked_range`, and check that ``u0`` lies within them."""
    low, high = checked_range(u_min, u_max, len(u0), names).values()
    if (outside := np.flatnonzero((u0 < low) | (u0 > high))).size:
        i = int(outside[0])
        raise PlantError(
            f"The operating point u0 = {u0[i]:g} of {channel_name(names, 'input', i)} lies outside "
            f"its range, {low[i]:g} to {high[i]:g}. The limits are absolute values, so give u0 and "
            "y0 as well."
        )
    return {"u_min": low, "u_max": high}


def _limits(name: str, value: Any, count: int, unlimited: float = math.inf) -> Array:
    """Return one limit per input, with the value ``unlimited`` for an input that has none."""
    if isinstance(value, np.ndarray):
        checks.check_size(name, value.shape)
        value = value.ravel().tolist()
    items = checks.listed(name, value, checks.MAX_STATES)
    if not all(x is None or (isinstance(x, numbers.Real) and x == x) for x in items):
        raise PlantError(
            f"{name} is {checks.shown(value)}. Give numbers, with None or inf for no limit."
        )
    limited = np.array([x is not None and x != unlimited for x in items], bool)
    if not limited.any():  # accept any length, so that dataclasses.replace can change B
        return np.full(count, unlimited)
    if len(items) not in (1, count):
        raise PlantError(f"{name} has {len(items)} values. Give one, or one per input ({count}).")
    limits = np.full(len(items), unlimited)
    limits[limited] = checks.real_array(name, [items[i] for i in np.flatnonzero(limited)])
    return np.zeros(count) + limits

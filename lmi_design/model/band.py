"""Check the band of frequencies in which the growing mode must lie.

The command line imports this module, so it must not import numpy.
"""

import math
from typing import Any

from ..errors import ArgumentError, warn
from .scalars import number, shown

# An upper end up to this factor above the Nyquist frequency is taken for a rounded value of it.
_NYQUIST_ROUNDING = 1.001


def frequency_unit(dt: float | None) -> str:
    """Return the unit of frequency for a plant whose sample period is ``dt``."""
    return "rad per step" if dt is None else "rad/s"


def checked_band(name: str, value: Any, dt: float | None) -> tuple[float, float] | None:
    """Return the band as (low, high), or None if it allows every frequency.

    ``high`` is ``inf`` for a band with no upper limit.
    """
    unit, nyquist = frequency_unit(dt), math.pi / (dt or 1)
    ends = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ArgumentError(
            f"{name} must be two frequencies (low, high) in {unit}, not {shown(value)}."
        )
    low, high = ends
    why = f"It is a frequency in {unit}."
    low = number(f"The low end of {name}", low, 0, closed=True, why=why)
    if high is None or (isinstance(high, float) and high == math.inf):
        high = math.inf
    else:
        high = number(f"The high end of {name}", high, 0, closed=True, why=why)
    if not low < high:
        raise ArgumentError(
            f"{name} runs from {low:g} to {high:g}. Give low first, and make it less than high."
        )
    if low >= nyquist:
        raise ArgumentError(
            f"{name} starts at {low:g} {unit}, but no mode is faster than the Nyquist frequency of "
            f"{nyquist:.6g}. Lower it, or sample faster."
        )
    if _NYQUIST_ROUNDING * nyquist < high < math.inf:
        warn(
            f"{name} ends at {high:g} {unit}, above the Nyquist frequency of {nyquist:.6g}, so it "
            "has no upper limit. Check its unit, or end it at inf."
        )
        high = math.inf
    return None if low == 0 and high >= nyquist else (low, high)

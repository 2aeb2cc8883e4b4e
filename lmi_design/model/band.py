"""The frequencies at which the growing mode may lie. The command line loads this without numpy."""

import math
from typing import Any

from ..errors import ArgumentError, warn
from .scalars import number, shown


def frequency_unit(dt: float | None) -> str:
    """Return the unit of a band on a plant with that period."""
    return "rad per step" if dt is None else "rad/s"


def checked_band(name: str, value: Any, dt: float | None) -> tuple[float, float] | None:
    """Return (low, high), with ``inf`` for a band that is open above, or None if it allows all."""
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
        raise ArgumentError(f"{name} runs from {low:g} to {high:g}. Give low first, below high.")
    if low >= nyquist:
        raise ArgumentError(
            f"{name} starts at {low:g} {unit}, but no mode is faster than the Nyquist frequency of "
            f"{nyquist:.6g}. Lower it, or sample faster."
        )
    if 1.001 * nyquist < high < math.inf:
        warn(
            f"{name} ends at {high:g} {unit}, above the Nyquist frequency of {nyquist:.6g}, so it "
            "is open above. Check its unit, or end it at inf."
        )
        high = math.inf
    return None if low == 0 and high >= nyquist else (low, high)

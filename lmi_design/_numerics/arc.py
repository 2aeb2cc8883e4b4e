"""The angles in the z-plane at which a growing mode may lie."""

import math
from typing import NamedTuple

import numpy as np

from .values import Array

_ROUND_OFF = 1e-12  # an edge within this share of the Nyquist frequency is taken to be at it


class Arc(NamedTuple):
    """The angles from ``low`` to ``high``, in radians per step, and their mirror images."""

    low: float = 0.0
    high: float = math.pi

    @classmethod
    def of(cls, band: tuple[float, float] | None, dt: float | None) -> "Arc":
        """Return the angles of a band of frequencies. Without a period they are per step."""
        if band is None:
            return cls()
        low, high = (x * (dt or 1) for x in band)
        return cls(low, math.pi if high > math.pi * (1 - _ROUND_OFF) else high)

    @property
    def edges(self) -> list[tuple[float, int]]:
        """The ends that are off the real axis, each with the sign that points into the arc."""
        ends = [(self.low, 1), (self.high, -1)]
        return [(angle, inwards) for angle, inwards in ends if 0 < angle < math.pi]

    @property
    def whole(self) -> bool:
        """Whether every angle is allowed."""
        return not self.edges

    def real_points(self, radius: float) -> list[float]:
        """Return whichever of +``radius`` and −``radius`` lie on the arc."""
        return [z for z in (radius, -radius) if self.holds(z)]

    def holds(self, z: Array | complex) -> Array:
        """Return whether each point lies at an allowed angle."""
        angles = np.abs(np.angle(z))
        return (self.low <= angles) & (angles <= self.high)

    def growth(self, values: Array) -> float:
        """Return the largest modulus at an allowed angle, or 0."""
        return float(np.abs(values[self.holds(values)]).max(initial=0))

    def nearest(self, values: Array, delta: float) -> int:
        """Return the index of the fastest value that grows at δ on the arc, or else the nearest."""
        sizes, angles = np.abs(values), np.abs(np.angle(values))
        outside = np.abs(angles - np.clip(angles, self.low, self.high))
        distances = np.hypot(np.maximum(1 - sizes / delta, 0), outside)
        return int(np.lexsort((-sizes, distances))[0])

    def within(self, angles: Array) -> Array:
        """Return the sorted angles that lie on the arc, with its ends and its middle."""
        if self.whole:
            return angles
        return np.union1d(np.clip(angles, self.low, self.high), (self.low + self.high) / 2)

    def narrowed(self, by: float) -> "Arc":
        """Move each end that is off the real axis inwards, by at most a quarter of the width."""
        by = min(by, (self.high - self.low) / 4)
        low = self.low + by if self.low > 0 else self.low
        return Arc(low, self.high - by if self.high < math.pi else self.high)


WHOLE = Arc()

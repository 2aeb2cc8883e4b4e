"""Arcs of a circle in the z-plane, and global minimisation over them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..errors import NumericalError
from .response import Response
from .values import Array

# --------------------------------------------------------------------------------------------------
# The angles in the z-plane at which a growing mode may lie.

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


# --------------------------------------------------------------------------------------------------
# Global minimisation over the angle on a circle, by level sets.
#
# The functions here are rational in z, so the angles at which one takes a given value are
# eigenvalues of a matrix pencil. Between two such angles it stays on one side of that value.

LEVEL_TOLERANCE = 1e-9  # each level is this share below the best value so far
_MOST_LEVELS = 30  # a search that needs more is taken to be lost in round-off
_ZOOMS, _ZOOM_POINTS = 5, 19  # each zoom narrows the interval by a factor of 9
_LARGEST_QZ = 120  # for a larger pencil, QR on a shifted inverse is many times faster than QZ
_SHIFT = 0.8371  # an arbitrary point inside the circle, unlikely to be an eigenvalue
_NEAR_CIRCLE = 0.02  # an eigenvalue whose modulus is this near 1 counts as a crossing


class Minimum(NamedTuple):
    """A level that the function never goes below, and the angle at which it comes nearest."""

    level: float
    angle: float


class Matrices(NamedTuple):
    """The matrices of a strictly proper system, for a pencil. It is never evaluated."""

    A: Array
    B: Array
    C: Array


def zoom(function: Callable[[Array], Array], angles: Array, values: Array) -> tuple[float, float]:
    """Refine the least sampled value between its neighbours. Return the value and its angle."""
    best = int(np.argmin(values))
    value, angle = float(values[best]), float(angles[best])
    if angle in (0.0, np.pi):
        return value, angle
    for _ in range(_ZOOMS):
        low, high = angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)]
        angles = np.linspace(low, high, _ZOOM_POINTS)
        values = function(angles)
        best = int(np.argmin(values))
        if values[best] < value:
            value, angle = float(values[best]), float(angles[best])
    return value, angle


def global_minimum(
    function: Callable[[Array], Array], crossings: Callable[[float], Array], angles: Array
) -> Minimum:
    """Minimise a positive function over the span of ``angles``, given where it crosses a level."""
    values, ends = function(angles), angles[[0, -1]]
    for _ in range(_MOST_LEVELS):
        value, angle = zoom(function, angles, values)
        level = value * (1 - LEVEL_TOLERANCE)
        edges = np.unique(np.append(ends, np.clip(crossings(level), *ends)))
        angles = np.sort(np.concatenate([edges, (edges[1:] + edges[:-1]) / 2]))
        values = function(angles)
        if not values.min() < level:
            return Minimum(level, angle)
    raise NumericalError(
        "The search for the lower bound did not settle, because round-off dominates the "
        "frequency response. Reduce the model or lower delta."
    )


def gain_crossings(response: Response | Matrices, delta: float, gain: float) -> Array:
    """Return angles that include all where G(δ e^{iω}) has ``gain`` as a singular value."""
    A, B, C = _on_unit_circle(response, delta, 1 / gain)
    identity, zero = np.eye(len(A)), np.zeros_like(A)
    return _circle_angles(
        np.block([[A, B @ B.T], [zero, identity]]), np.block([[identity, zero], [C.T @ C, A.T]])
    )


def offset_crossings(response: Response, offset: float, gain: float) -> Array:
    """Return angles that include all where a scalar G has |G(e^{iω}) + offset| = ``gain``.

    The gain must be above the offset, which is the value at infinity.
    """
    # |G / gain + d| = 1 has the same solutions as |G| = 1 has for the system below.
    A, B, C = _on_unit_circle(response, 1.0, 1 / gain)
    d = offset / gain
    root = np.sqrt(1 - d * d)
    return gain_crossings(Matrices(A + B @ C * d / root**2, B / root, C / root), 1.0, 1.0)


def pair_crossings(response: Response, delta: float, loss: float) -> Array:
    """Return angles that include all where a single-input G has the given complex-pair loss.

    For the level γ = ``loss``, they make [[γ𝒢_H − 1, γ𝒢_T − 1], [γ conj(𝒢_T) − 1, γ𝒢_H − 1]]
    singular; see docs/theory.md. The pencil builds that matrix from copies of G(z), G(z̄),
    ν₂ = 1/(z² − 1) and its conjugate.
    """
    A, B, C = _on_unit_circle(response, delta, np.sqrt(loss))
    if len(C) > len(A):
        C = np.linalg.qr(C)[1]
    n, p = len(A), len(C)
    sizes = [n, p, p, n, 1]
    half = sum(sizes)
    x, first, second, y, weight = np.split(np.arange(half), np.cumsum(sizes)[:-1])
    # The pencil has two halves, for z and for z̄. In each, x is the state of G, first and second
    # are those of ν₂, y is that of Gᵀ, and weight is one entry of the matrix's null vector.
    # One half obeys  w [x, first, second, y] = own @ this half + other @ the other half,  with
    # w = z / δ. The other half obeys the same with 1 / w. The last row of each is algebraic.
    own, other = np.zeros((half, half)), np.zeros((half, half))
    for rows, columns, block in (
        (x, x, A),
        (x, weight, B),
        (first, second, np.eye(p) / delta),
        (second, first, np.eye(p) / delta),
        (second, x, C / delta),
        (y, y, A.T),
        (y, first, C.T),
        (weight, y, B.T),
        (weight, weight, -1),
    ):
        own[np.ix_(rows, columns)] = block
    other[np.ix_(y, x)] = C.T @ C / (delta**2 - 1)
    other[weight, weight] = -1
    dynamic, zero = np.diag(np.append(np.ones(half - 1), 0)), np.zeros((half, half))
    forward, backward = np.hstack([own, other]), np.hstack([other, own])
    M = np.vstack([forward, np.hstack([zero, dynamic])])
    N = np.vstack([np.hstack([dynamic, zero]), backward])
    M[-1], N[-1] = backward[-1], 0
    return _circle_angles(M, N)


def _on_unit_circle(
    response: Response | Matrices, delta: float, factor: float
) -> tuple[Array, Array, Array]:
    """Realise factor · G(δw), with input and output matrices of equal size."""
    B, C = response.B * factor / delta, response.C
    share = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B))
    return response.A / delta, B * share, C / share


def _circle_angles(M: Array, N: Array) -> Array:
    """Return the angles of the eigenvalues of M − wN that lie anywhere near the unit circle.

    A spare angle costs one evaluation, but a missed one could falsify the bound. So "near" is wide.
    """
    if len(M) <= _LARGEST_QZ:
        top, bottom = scipy.linalg.eigvals(M, N, homogeneous_eigvals=True)
    else:
        bottom = np.linalg.eigvals(np.linalg.solve(M - _SHIFT * N, N))
        top = 1 + _SHIFT * bottom
    near = np.abs(np.abs(top) - np.abs(bottom)) < _NEAR_CIRCLE * np.abs(bottom)
    return np.abs(np.angle(top[near] * bottom[near].conj()))

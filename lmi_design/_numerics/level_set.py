"""Global minimisation over the angle on a circle, by level sets.

The functions here are rational in z, so the angles at which one takes a given value are
eigenvalues of a matrix pencil. Between two such angles it stays on one side of that value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..errors import NumericalError
from .response import Response
from .values import Array

LEVEL_TOLERANCE = 1e-9


class Minimum(NamedTuple):
    """A level that the function never goes below, and the angle where it all but touches it."""

    level: float
    angle: float


class Matrices(NamedTuple):
    """A strictly proper system whose response is never evaluated."""

    A: Array
    B: Array
    C: Array


def zoom(function: Callable[[Array], Array], angles: Array, values: Array) -> tuple[float, float]:
    """Refine the least of the sampled values between its neighbours: the value and its angle."""
    best = int(np.argmin(values))
    value, angle = float(values[best]), float(angles[best])
    if angle in (0.0, np.pi):
        return value, angle
    for _ in range(5):
        angles = np.linspace(angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)], 19)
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
    for _ in range(30):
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
    """Return angles that include all where G(δ e^{iθ}) has ``gain`` as a singular value."""
    A, B, C = _on_unit_circle(response, delta, 1 / gain)
    identity, zero = np.eye(len(A)), np.zeros_like(A)
    return _circle_angles(
        np.block([[A, B @ B.T], [zero, identity]]), np.block([[identity, zero], [C.T @ C, A.T]])
    )


def offset_crossings(response: Response, offset: float, gain: float) -> Array:
    """Return angles that include all where a scalar G has |G(e^{iθ}) + offset| = ``gain``.

    The gain must be above the offset, which is the value at infinity.
    """
    # |G / gain + d| = 1 has the same solutions as |G| = 1 has for the system below.
    A, B, C = _on_unit_circle(response, 1.0, 1 / gain)
    d = offset / gain
    root = np.sqrt(1 - d * d)
    return gain_crossings(Matrices(A + B @ C * d / root**2, B / root, C / root), 1.0, 1.0)


def pair_crossings(response: Response, delta: float, loss: float) -> Array:
    """Return angles that include all where a single-input G has the given complex-pair loss.

    They make [[γc − 1, γd − 1], [γd̄ − 1, γc − 1]] singular (docs/theory.md). The pencil wires
    that product together from copies of G(z), G(z̄), 1/(z² − 1) and 1/(z̄² − 1).
    """
    A, B, C = _on_unit_circle(response, delta, np.sqrt(loss))
    if len(C) > len(A):
        C = np.linalg.qr(C)[1]
    n, p = len(A), len(C)
    sizes = [n, p, p, n, 1]
    half = sum(sizes)
    x, first, second, y, weight = np.split(np.arange(half), np.cumsum(sizes)[:-1])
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

    A spare angle costs one evaluation, and a missed one could cost the bound, so "near" is wide.
    """
    if len(M) <= 120:
        top, bottom = scipy.linalg.eigvals(M, N, homogeneous_eigvals=True)
    else:  # the QR algorithm on a shifted inverse is many times faster than QZ
        shift = 0.8371
        bottom = np.linalg.eigvals(np.linalg.solve(M - shift * N, N))
        top = 1 + shift * bottom
    near = np.abs(np.abs(top) - np.abs(bottom)) < 0.02 * np.abs(bottom)
    return np.abs(np.angle(top[near] * bottom[near].conj()))

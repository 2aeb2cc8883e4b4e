"""A small model that equals a large one on a circle, to within round-off."""

import numpy as np

from .linalg import LARGE, flushed
from .response import Response
from .values import Array

_DROPPED = 1e-14  # of the largest Hankel singular value: smaller ones are round-off
_AGREEMENT = 1e-11  # of the peak gain: a reduced model with a larger error is not used
_STATES_PER_CHANNEL = 8  # with fewer states per input or output, no reduction is tried
_MOST_KEPT = 0.8  # of the states: a reduction that keeps more saves too little
_DOUBLINGS = 40  # the most for the Gramians' series, which then has 2⁴⁰ terms


def reduced(response: Response, radius: float) -> Response:
    """Return a balanced truncation that matches on |z| = ``radius``, or else the response itself.

    With few inputs and outputs, most Hankel singular values of a large system are below round-off,
    and twice their sum bounds the error of dropping them. The result is also compared with the
    original at angles that resolve the poles of both.
    """
    n = len(response.A)
    if n <= LARGE or max(response.shape) > n / _STATES_PER_CHANNEL:
        return response
    if not np.abs(response.poles).max() < radius:
        return response
    factors = _gramian_factors(response.A / radius, response.B, response.C.T)
    if factors is None:
        return response
    reachable, observable = factors
    left, sizes, right = np.linalg.svd(observable.T @ reachable, full_matrices=False)
    order = int(np.sum(sizes > _DROPPED * sizes[0]))
    if not 0 < order < _MOST_KEPT * n:
        return response
    root = np.sqrt(sizes[:order])
    into, back = (observable @ left[:, :order] / root).T, reachable @ right[:order].T / root
    small = Response.of(into @ response.A @ back, into @ response.B, response.C @ back)
    z = radius * np.exp(1j * np.union1d(*(x.angles(radius, 1) for x in (response, small))))
    exact = response(z)
    return small if np.abs(small(z) - exact).max() < _AGREEMENT * np.abs(exact).max() else response


def _gramian_factors(A: Array, B: Array, Ct: Array) -> list[Array] | None:
    """Return thin factors of both Gramians, by doubling the number of terms of their series."""
    factors = [B, Ct]
    for _ in range(_DOUBLINGS):
        added = [A @ factors[0], A.T @ factors[1]]
        factors = [_thin(np.hstack(pair)) for pair in zip(factors, added, strict=True)]
        A = flushed(A @ A)
        size = np.linalg.norm(A)
        if not 1e-16 < size < 1e100:
            return factors if size <= 1e-16 else None
    return None


def _thin(Z: Array) -> Array:
    """Return a factor of Z Zᵀ with no more columns than rows."""
    return Z if Z.shape[1] <= len(Z) else np.asarray(np.linalg.qr(Z.T, mode="r")).T

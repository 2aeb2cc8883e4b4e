"""The joint steady state of a loop and of the filters that watch it, from which runs start."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import lyapunov, psd_factor, spectral_radius, variance_floor
from .._numerics.values import Array
from .._numerics.walks import AboutRest
from .wiring import Watcher, Wiring


class SteadyState(NamedTuple):
    """A factor of the covariance, and the mean per given signal. The walks are at zero.

    The rows are the loop's states, and then the watchers' outputs.
    """

    factor: Array
    mean: Array


def steady_state(loop: Wiring, watchers: list[Watcher]) -> SteadyState | None:
    """Return the steady state of the unsaturated loop, or None if it is unstable."""
    (A, G), walks = loop.linear([]), loop.own(loop.walks)
    if not spectral_radius(np.delete(np.delete(A, walks, 0), walks, 1)) < 1:
        return None
    size = len(A)
    settling = size - (walks.stop - walks.start)  # the loop's states that are no walks
    if watchers:
        drive = np.vstack([x.B for x in watchers]) @ loop.signals([])
        A = scipy.linalg.block_diag(A, *(x.A for x in watchers))
        A[size:, :size] = drive[:, loop.state]
        G = np.vstack([G, drive[:, : loop.state.start]])
    A, G, _, others = AboutRest.of(A, G, walks)
    mean, G = np.linalg.solve(np.eye(len(A)) - A, G[:, loop.given]), G[:, loop.noise]
    # Work with x − x̂, which can be many orders of magnitude smaller than x.
    shear, n = np.zeros_like(A), loop.truth.n
    if n == loop.model.n:
        shear[:n, n : 2 * n] = np.eye(n)
    forth, back = np.eye(len(A)) - shear, np.eye(len(A)) + shear
    A, G = forth @ A @ back, forth @ G
    # The draws go to the watchers' outputs, since their states have no fixed coordinates.
    read = scipy.linalg.block_diag(np.eye(settling), *(x.C for x in watchers))
    X, inner = read @ lyapunov(A, G @ G.T) @ read.T, slice(settling)
    with_walks = others[inner, :size].T  # puts the walks back, at zero
    floor = _loop_floor(X[inner, inner], A[inner, inner], n if n == loop.model.n else 0)
    floors = [
        np.zeros(len(x.C)) if x.like is None else (with_walks @ floor)[loop.own(x.like)]
        for x in watchers
    ]
    factor = psd_factor(X, np.concatenate([floor, *floors]))
    factor[inner] = back[inner, inner] @ factor[inner]
    placed = scipy.linalg.block_diag(with_walks, np.eye(len(read) - settling))
    return SteadyState(placed @ factor, placed @ read @ mean)


def _loop_floor(X: Array, A: Array, n: int) -> Array:
    """Return the variances below which the states (x − x̂, x̂, ...) may hold only round-off.

    Behind a delay x − x̂ is exactly zero, so each is compared with the variance of its x.
    """
    variances = np.diag(X).copy()
    variances[: 2 * n] = np.tile(variances[:n] + variances[n : 2 * n], 2)
    return variance_floor(X, A, variances)

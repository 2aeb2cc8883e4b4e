"""The joint steady state of a loop and of the filters that watch it, from which runs start."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import lyapunov, psd_factor, spectral_radius, variance_floor
from .._numerics.values import Array
from .._numerics.walks import AboutRest
from .wiring import Watcher, Wiring


class SteadyState(NamedTuple):
    """The distribution from which runs start, with the drift's random walks at zero.

    ``factor`` times its transpose is the covariance, and ``mean`` maps the given signals to the
    mean. The rows of both are the loop's states, and then the watchers' outputs.
    """

    factor: Array
    mean: Array


def steady_state(loop: Wiring, watchers: list[Watcher]) -> SteadyState | None:
    """Return the steady state of the unsaturated loop, or None if it is unstable."""
    (A, G, signals), walks = loop.linear([]), loop.own(loop.walks)
    if not spectral_radius(np.delete(np.delete(A, walks, 0), walks, 1)) < 1:
        return None
    size = len(A)
    settling = size - (walks.stop - walks.start)  # the number of the loop's other states
    if watchers:
        drive = np.vstack([x.B for x in watchers]) @ signals
        A = scipy.linalg.block_diag(A, *(x.A for x in watchers))
        A[size:, :size] = drive[:, loop.state]
        G = np.vstack([G, drive[:, : loop.state.start]])
    A, G, _, others = AboutRest.of(A, G, walks)
    mean, G = np.linalg.solve(np.eye(len(A)) - A, G[:, loop.given]), G[:, loop.noise]
    # Work with x − x̂, which can be many orders of magnitude smaller than x.
    shear, n = np.zeros_like(A), loop.truth.n
    if n == loop.model.n:
        shear[:n, n : 2 * n] = np.eye(n)
    forward, back = np.eye(len(A)) - shear, np.eye(len(A)) + shear
    A, G = forward @ A @ back, forward @ G
    # Draw the watchers' outputs, not their states, whose coordinates are arbitrary.
    to_outputs = scipy.linalg.block_diag(np.eye(settling), *(x.C for x in watchers))
    X, inner = to_outputs @ lyapunov(A, G @ G.T) @ to_outputs.T, slice(settling)
    with_walks = others[inner, :size].T  # puts the walks back, at zero
    floor = _loop_floor(X[inner, inner], A[inner, inner], n if n == loop.model.n else 0)
    floors = [
        np.zeros(len(x.C)) if x.like is None else (with_walks @ floor)[loop.own(x.like)]
        for x in watchers
    ]
    factor = psd_factor(X, np.concatenate([floor, *floors]))
    factor[inner] = back[inner, inner] @ factor[inner]
    placed = scipy.linalg.block_diag(with_walks, np.eye(len(to_outputs) - settling))
    return SteadyState(placed @ factor, placed @ to_outputs @ mean)


def _loop_floor(X: Array, A: Array, n: int) -> Array:
    """Return the variances below which the states (x − x̂, x̂, ...) may hold only round-off.

    For the states of a delay, x − x̂ is exactly zero. So each entry of x − x̂ and of x̂ is compared
    with the variance of the same entry of x.
    """
    variances = np.diag(X).copy()
    variances[: 2 * n] = np.tile(variances[:n] + variances[n : 2 * n], 2)
    return variance_floor(X, A, variances)

"""The mean time until |s|² first exceeds a level, where s⁺ = As + Bn has unit covariance.

The filter starts in its steady state. docs/detection.md gives the method.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

from .._numerics.values import Array

_OVERSHOOT = (
    0.5826  # −ζ(½)/√(2π): a walk crosses a level as a diffusion crosses one this much higher
)
_WIDEST = 50  # the largest radius that the grid resolves, in steps of the walk
_SURVIVORS = 5000


def isotropic_run_length(size: int, spread: float, level: float) -> float:
    """Solve the integral equation for |s|, where A = √(1 − spread²) I. Exact for one state."""
    radius, pace = math.sqrt(level), 1.0
    if spread < radius / _WIDEST:  # a slow filter acts like a faster one on a slower clock
        coarse = radius / _WIDEST
        pace = math.log1p(-(coarse**2)) / math.log1p(-(spread**2))
        radius, spread = radius + _OVERSHOOT * (spread - coarse), coarse
    nodes, weights = scipy.special.roots_legendre(20 + math.ceil(2 * radius / spread))
    r, weights = (nodes + 1) * radius / 2, weights * radius / 2
    centre, to = np.broadcast_arrays(math.sqrt(1 - spread**2) * r[:, None] / spread, r / spread)
    near, moves = np.abs(to - centre) < 12 + math.sqrt(size), np.zeros(to.shape)
    a, b = centre[near], to[near]
    moves[near] = 2 * b * scipy.stats.ncx2.pdf(b * b, size, a * a) / spread
    moves *= weights
    # With the chance of leaving on the diagonal, the quadrature's error cannot pass for an exit.
    leaving = scipy.stats.ncx2.sf((radius / spread) ** 2, size, centre[:, 0] ** 2)
    np.fill_diagonal(moves, 0)
    times = np.linalg.solve(np.diag(leaving + moves.sum(axis=1)) - moves, np.ones(len(r)))
    return 1 + pace * float(weights * scipy.stats.chi.pdf(r, size) @ times)


@lru_cache(maxsize=256)
def _isotropic_level(size: int, spread: float, steps: float) -> float:
    def excess(log_level: float) -> float:
        return math.log(isotropic_run_length(size, spread, math.exp(log_level)) / steps)

    high = math.log(scipy.special.chdtri(size, 0.9 / steps))  # memory only lengthens the runs
    low = high - 0.4
    while excess(low) > 0:
        low, high = low - 2 * (high - low), low
    return math.exp(scipy.optimize.brentq(excess, low, high, xtol=1e-7))


def sampled_run_length(A: Array, B: Array, level: float, horizon: int) -> float:
    """Estimate it from paths that start above the level, so that rarity costs nothing.

    By stationarity, the chance of a first crossing at step t is that of being above the level,
    times that of then staying below it for t steps. Past ``horizon`` the hazard is held constant.
    """
    rng, size = np.random.default_rng(0), len(A)
    above = float(scipy.special.chdtrc(size, level))
    count = int(_SURVIVORS / np.clip(level * np.sum(B**2) / (2.5 * size), 0.02, 1))
    s = rng.standard_normal((size, count))
    table = np.linspace(0, 14, 200)
    squares = np.interp(
        rng.exponential(size=count), table, scipy.special.chdtri(size, above * np.exp(-table))
    )
    s *= np.sqrt(squares) / np.linalg.norm(s, axis=0)
    total, waiting, first = 1.0, 1 - above, above
    for _ in range(horizon):
        if waiting < 0.3:
            break
        s = A @ s + B @ rng.standard_normal((B.shape[1], s.shape[1]))
        s = s[:, np.einsum("ij,ij->j", s, s) <= level]
        first = above * max(s.shape[1], 1) / count
        total, waiting = total + waiting, waiting - first
    return total + max(waiting, 0) * (waiting + first) / first


def level_for(A: Array, B: Array, steps: float) -> float:
    """Return the level that is first exceeded after ``steps`` on average."""
    size, spread = len(A), min(math.sqrt(float(np.sum(B**2)) / len(A)), 1 - 1e-12)
    level, poles = _isotropic_level(size, spread, steps), np.linalg.eigvals(A)
    # A slow pair turns so often between crossings that it is isotropic.
    turning = size == 2 and spread**2 < min(0.02, 0.2 * abs(poles[0].imag))
    if size == 1 or turning or spread**2 < 1e-3:
        return level
    horizon = int(min(5 + 3 / (1 - np.abs(poles).max()), 2000))
    target = steps
    for _ in range(3):
        ratio = steps / sampled_run_length(A, B, level, horizon)
        target = max(target * ratio, 2.0)
        level = _isotropic_level(size, spread, target)
        if abs(ratio - 1) < 0.1:
            break
    return level

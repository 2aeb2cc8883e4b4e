"""The mean time until |ψ|² first exceeds a level, where ψ⁺ = Aψ + Br̄ has unit covariance.

The filter starts in its steady state. Its *spread* is the standard deviation of the noise that one
step adds to each state. docs/detection.md gives the method.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

from .._numerics.values import Array

# A random walk crosses a level as a diffusion crosses one that is this many steps higher. The
# constant is −zeta(½)/√(2π), with Riemann's zeta function.
_OVERSHOOT = 0.5826

# The integral equation
_WIDEST = 50  # the largest radius that the grid resolves, in steps of the walk
_LEAST_NODES = 20  # of the quadrature; two more are added for each step in the radius
_LONGEST_MOVE = 12  # standard deviations; the density of a longer move is taken as zero

# Where the isotropic equation is used without a correction
_SLOW = 1e-3  # any filter with a smaller squared spread
_SLOW_PAIR, _TURNING = 0.02, 0.2  # a pair whose squared spread is below this, and this times Im z

# The correction by sampling
_SURVIVORS = 5000  # about the number of paths that fall below the level at the first step
_LEAST_SURVIVING = 0.02  # the least share that is assumed to do so, which limits the paths
_TAIL_TABLE = (0, 14, 200)  # the grid of −log(tail probability) for drawing the starts
_STILL_WAITING = 0.3  # below this chance of no crossing yet, the hazard is held constant
_TIME_CONSTANTS, _LEAST_HORIZON, _MOST_HORIZON = 3, 5, 2000  # the steps for which paths are run
_CORRECTIONS, _CLOSE_ENOUGH = 3, 0.1  # the most rounds, and the relative error that ends them


def isotropic_run_length(size: int, spread: float, level: float) -> float:
    """Return the mean run length for A = √(1 − spread²) I. That is exact for one state.

    The mean time T from each value of |ψ| obeys T = 1 + ``moves`` @ T, where ``moves`` holds the
    chance of each next value below the level. This is solved on Gauss–Legendre nodes.
    """
    radius, clock_ratio = math.sqrt(level), 1.0
    if spread < radius / _WIDEST:  # a slow filter acts like a faster one on a slower clock
        coarse = radius / _WIDEST
        clock_ratio = math.log1p(-(coarse**2)) / math.log1p(-(spread**2))
        radius, spread = radius + _OVERSHOOT * (spread - coarse), coarse
    nodes, weights = scipy.special.roots_legendre(_LEAST_NODES + math.ceil(2 * radius / spread))
    r, weights = (nodes + 1) * radius / 2, weights * radius / 2
    centre, to = np.broadcast_arrays(math.sqrt(1 - spread**2) * r[:, None] / spread, r / spread)
    near, moves = np.abs(to - centre) < _LONGEST_MOVE + math.sqrt(size), np.zeros(to.shape)
    a, b = centre[near], to[near]
    moves[near] = 2 * b * scipy.stats.ncx2.pdf(b * b, size, a * a) / spread
    moves *= weights
    # Solve (I − moves) T = 1, with the diagonal set so that each row sums to the exact chance of
    # crossing in one step. Otherwise the quadrature's error would swamp that tiny chance.
    crossing = scipy.stats.ncx2.sf((radius / spread) ** 2, size, centre[:, 0] ** 2)
    np.fill_diagonal(moves, 0)
    times = np.linalg.solve(np.diag(crossing + moves.sum(axis=1)) - moves, np.ones(len(r)))
    return 1 + clock_ratio * float(weights * scipy.stats.chi.pdf(r, size) @ times)


@lru_cache(maxsize=256)
def _isotropic_level(size: int, spread: float, steps: float) -> float:
    """Return the level at which :func:`isotropic_run_length` equals ``steps``."""

    def excess(log_level: float) -> float:
        return math.log(isotropic_run_length(size, spread, math.exp(log_level)) / steps)

    high = math.log(scipy.special.chdtri(size, 0.9 / steps))  # memory only lengthens the runs
    low = high - 0.4
    while excess(low) > 0:
        low, high = low - 2 * (high - low), low
    return math.exp(scipy.optimize.brentq(excess, low, high, xtol=1e-7))


def sampled_run_length(A: Array, B: Array, level: float, horizon: int) -> float:
    """Estimate the mean run length from paths that start above the level, however rare that is.

    By stationarity, the chance of a first crossing at step t is that of being above the level,
    times that of then staying below it for t steps. Past ``horizon`` the hazard is held constant.
    """
    rng, size = np.random.default_rng(0), len(A)
    above = float(scipy.special.chdtrc(size, level))
    count = int(_SURVIVORS / np.clip(level * np.sum(B**2) / (2.5 * size), _LEAST_SURVIVING, 1))
    psi = rng.standard_normal((size, count))
    table = np.linspace(*_TAIL_TABLE)
    squares = np.interp(
        rng.exponential(size=count), table, scipy.special.chdtri(size, above * np.exp(-table))
    )
    psi *= np.sqrt(squares) / np.linalg.norm(psi, axis=0)
    total, waiting, first_crossing = 1.0, 1 - above, above
    for _ in range(horizon):
        if waiting < _STILL_WAITING:
            break
        psi = A @ psi + B @ rng.standard_normal((B.shape[1], psi.shape[1]))
        psi = psi[:, np.einsum("ij,ij->j", psi, psi) <= level]
        first_crossing = above * max(psi.shape[1], 1) / count
        total, waiting = total + waiting, waiting - first_crossing
    return total + max(waiting, 0) * (waiting + first_crossing) / first_crossing


def level_for(A: Array, B: Array, steps: float) -> float:
    """Return the level that is first exceeded after ``steps`` on average."""
    size, spread = len(A), min(math.sqrt(float(np.sum(B**2)) / len(A)), 1 - 1e-12)
    level, poles = _isotropic_level(size, spread, steps), np.linalg.eigvals(A)
    # A slow pair turns so often between crossings that it is isotropic.
    turning = size == 2 and spread**2 < min(_SLOW_PAIR, _TURNING * abs(poles[0].imag))
    if size == 1 or turning or spread**2 < _SLOW:
        return level
    horizon = int(min(_LEAST_HORIZON + _TIME_CONSTANTS / (1 - np.abs(poles).max()), _MOST_HORIZON))
    target = steps
    for _ in range(_CORRECTIONS):
        ratio = steps / sampled_run_length(A, B, level, horizon)
        target = max(target * ratio, 2.0)
        level = _isotropic_level(size, spread, target)
        if abs(ratio - 1) < _CLOSE_ENOUGH:
            break
    return level

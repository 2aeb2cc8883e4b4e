"""The matched test: its filter and its threshold."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats

from .._numerics import canonical
from .._numerics.linalg import inverse_root, power_series, psd_factor, state_scales, variance_floor
from .._numerics.values import Array
from ..analysis.performance import MARGINAL, replay_matrix, replay_path
from ..errors import ArgumentError, warn
from ..model.detector import Detector
from ..model.limits import Subset
from ..model.loop import Loop
from .gate import with_slack
from .rule import Rule

# --------------------------------------------------------------------------------------------------
# The mean time until |ψ|² first exceeds a level, where ψ⁺ = Aψ + Br̄ has unit covariance.
#
# The filter starts in its steady state. Its *spread* is the standard deviation of the noise that
# one step adds to each state. docs/detection.md gives the method.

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


@lru_cache(maxsize=256)
def _remembered_level(A: tuple[Any, ...], B: tuple[Any, ...], steps: float) -> float:
    """Call :func:`level_for` once for all the copies of a design that a search makes."""
    return level_for(np.array(A), np.array(B), steps)


# --------------------------------------------------------------------------------------------------
# The filter that is matched to the modes which grow under replay.

_ENOUGH = 0.9  # of a subset's growing signal: if the filter gathers this share, it needs no more
_LEAST_GROWTH = 1e-12  # a mode that is outside the unit circle by less is on it
_LEAST_SCALE = 1e-9  # of the largest standard deviation, added so that no state has the scale 0
_UNEXCITED = 1e-12  # of the largest variance: a direction with less stays at zero
_OFTEN_ABOVE = 0.2  # a statistic that is above its threshold this often gets a warning


def growing_part(A: Array, C: Array) -> tuple[Array, Array]:
    """Return a basis of the modes outside the unit circle, and Δ₊, which is A in that basis."""
    d = state_scales(A, np.zeros((len(A), 1)), C)
    A = A * d / d[:, None]
    edge = 1 + np.clip((np.abs(np.linalg.eigvals(A)).max() - 1) / 2, _LEAST_GROWTH, MARGINAL)
    T, Z, k = scipy.linalg.schur(A, sort=lambda re, im: re * re + im * im > edge**2)
    return Z[:, :k] * d[:, None], T[:k, :k]


def _normal(A: Array, B: Array) -> tuple[Array, Array]:
    """Scale a filter's state to unit covariance, without the directions that stay at zero."""
    X = power_series(A, B @ B.T)
    d = np.sqrt(np.diag(X)) + _LEAST_SCALE * np.sqrt(X.max())
    sizes, vectors = np.linalg.eigh(X / np.outer(d, d))
    kept = vectors[:, sizes > _UNEXCITED * sizes[-1]]
    A, B = kept.T / d @ A @ (kept * d[:, None]), kept.T / d @ B
    for _ in range(2):  # the second pass removes the round-off of the first
        T = inverse_root(power_series(A, B @ B.T))
        A, B = T @ A @ np.linalg.inv(T), T @ B
    return A, B


@dataclass(frozen=True, eq=False)
class MatchedFilter:
    """The filter ψ⁺ = Aψ + Br̄, with AAᵀ + BBᵀ = I. Without attack, h = |ψ⁺|² is chi-square.

    ``slack`` is the most that the plant's dead band can add to |ψ|.
    """

    A: Array
    B: Array
    slack: float = 0.0

    @classmethod
    def of(
        cls, loop: Loop, detector: Detector, subsets: Iterable[Subset]
    ) -> "MatchedFilter | None":
        """Match the full replay, and each subset that needs more. None if nothing grows."""
        found: MatchedFilter | None = None
        for replayed in (None, *subsets):
            C = loop.plant.kalman.whitener @ replay_path(loop, replayed).C
            C = np.pad(C, ((0, 0), (0, detector.order)))
            basis, Delta_plus = growing_part(replay_matrix(loop, detector, replayed), C)
            if not len(Delta_plus):
                continue
            mirrored = np.linalg.inv(Delta_plus).T
            own = cls(*_normal(mirrored, mirrored @ (C @ basis).T))
            if found is None:
                found = own
            elif found._share_of(own) < _ENOUGH:
                found = cls(*_normal(*found._beside(own)))
        if found is None:
            return None
        basis = canonical.filter_basis(found.A, found.B)
        A, B, plant = basis.T @ found.A @ basis, basis.T @ found.B, loop.plant
        sticks = plant.deadband.any()
        return cls(A, B, plant.kalman.largest_effect(plant.deadband, (A, B)) if sticks else 0.0)

    def _beside(self, other: "MatchedFilter") -> tuple[Array, Array]:
        return scipy.linalg.block_diag(self.A, other.A), np.vstack([self.B, other.B])

    def _share_of(self, other: "MatchedFilter") -> float:
        """Return the least squared correlation of the other filter's state with this one's."""
        A, B = self._beside(other)
        cross = power_series(A, B @ B.T)[: len(self.A), len(self.A) :]
        return float(np.linalg.eigvalsh(cross.T @ cross)[0])

    def level(self, mean_steps: float) -> float:
        """Return the h that is first exceeded after ``mean_steps`` on average, without attack."""
        return _remembered_level(tuple(map(tuple, self.A)), tuple(map(tuple, self.B)), mean_steps)

    def mean_steps_at(self, level: float) -> float:
        """Return the ``mean_steps`` that gives a level, to three digits.

        Beyond the range of ``mean_steps`` it is 1 / P(h > level), which errs on the short side.
        """
        level = with_slack(level, -self.slack)
        tail = float(scipy.special.chdtrc(len(self.A), level))
        if tail < 1e-12 or level < self.level(10.0):
            return 1 / tail if tail else math.inf
        found = scipy.optimize.minimize_scalar(
            lambda power: (self.level(10**power) - level) ** 2, bounds=(1, 12), method="bounded"
        )
        return float(f"{10**found.x:.3g}")

    def level_of(self, rule: Rule) -> float:
        """Return the h above which a rule declares a replay."""
        return rule.threshold or with_slack(self.level(rule.mean_steps), self.slack)

    def threshold(self, rule: Rule) -> float:
        """Return a rule's threshold η_h, with a warning if h is often above it without attack."""
        level = self.level_of(rule)
        if rule.threshold is not None:
            return level
        if (share := scipy.special.chdtrc(len(self.A), level)) > _OFTEN_ABOVE:
            warn(
                f"mean_steps = {rule.mean_steps:g} is short for so slow a design: the matched "
                f"statistic is above its threshold {share:.0%} of the time. Raise mean_steps, or "
                "delta."
            )
        return level


def require_matched(found: MatchedFilter | None) -> MatchedFilter:
    """Refuse the matched test where there is nothing to match."""
    if found is None:
        raise ArgumentError(
            "The matched test needs a design whose residual grows under replay, but here nothing "
            "grows. Use a design from synthesize, or the chi-square test."
        )
    return found


def secret_start_factor(loop: Loop, detector: Detector, test: MatchedFilter | None) -> Array:
    """Return a factor of the joint stationary covariance of ζ and the matched filter's state."""
    A, B = detector.A, loop.drive(detector)
    N = np.sqrt(loop.dither) * B
    if test is not None:
        A, B = scipy.linalg.block_diag(A, test.A), np.vstack([B, test.B])
        N = np.pad(N, ((0, len(test.A)), (0, 0)))
    X = power_series(A, B @ B.T + N @ N.T)
    return psd_factor(X, variance_floor(X, A))

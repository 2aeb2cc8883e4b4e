"""The filter that is matched to the modes which grow under replay."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

from .._numerics import canonical
from .._numerics.linalg import inverse_root, power_series, psd_factor, state_scales, variance_floor
from .._numerics.values import Array
from ..errors import ArgumentError, warn
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.subsets import Subset
from .partial import MARGINAL, replay_path
from .performance import replay_matrix
from .rule import Rule
from .run_length import level_for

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
    """The filter ψ⁺ = Aψ + Br̄, with AAᵀ + BBᵀ = I. Without attack, h = |ψ⁺|² is chi-square."""

    A: Array
    B: Array
    _levels: dict[float, float] = field(default_factory=dict, repr=False)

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
        return cls(basis.T @ found.A @ basis, basis.T @ found.B)

    def _beside(self, other: "MatchedFilter") -> tuple[Array, Array]:
        return scipy.linalg.block_diag(self.A, other.A), np.vstack([self.B, other.B])

    def _share_of(self, other: "MatchedFilter") -> float:
        """Return the least squared correlation of the other filter's state with this one's."""
        A, B = self._beside(other)
        cross = power_series(A, B @ B.T)[: len(self.A), len(self.A) :]
        return float(np.linalg.eigvalsh(cross.T @ cross)[0])

    def level(self, mean_steps: float) -> float:
        """Return the h that is first exceeded after ``mean_steps`` on average, without attack."""
        if mean_steps not in self._levels:
            self._levels[mean_steps] = level_for(self.A, self.B, mean_steps)
        return self._levels[mean_steps]

    def mean_steps_at(self, level: float) -> float:
        """Return the ``mean_steps`` that gives a level, to three digits.

        Beyond the range of ``mean_steps`` it is 1 / P(h > level), which errs on the short side.
        """
        tail = float(scipy.special.chdtrc(len(self.A), level))
        if tail < 1e-12 or level < self.level(10.0):
            return 1 / tail if tail else math.inf
        found = scipy.optimize.minimize_scalar(
            lambda power: (self.level(10**power) - level) ** 2, bounds=(1, 12), method="bounded"
        )
        return float(f"{10**found.x:.3g}")

    def level_of(self, rule: Rule) -> float:
        """Return the h above which a rule declares a replay."""
        return self.level(rule.mean_steps) if rule.threshold is None else rule.threshold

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

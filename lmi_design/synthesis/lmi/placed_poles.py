"""The iteration for a complex eigenvalue when the pole radius binds.

The usual LMI for a pole radius would share X with the Gramian LMI. That would exclude the optimum,
which has repeated poles. So the poles are parameters, kept inside the radius by a box.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.linalg import power_series
from ..._numerics.values import Array
from ..problem import Candidate, Generator, Start, Task
from ..realisations import lossless_chain, stacked
from ..scan import MILD_PENALTY
from . import programs, solver
from .trust_region import TrustRegion

_RADIUS_SHARE = 1 - 1e-6  # round-off splits a double pole by about 1e-8
_DIFFERENCE = 1e-6  # the finite-difference step for 𝒢, as a share of each parameter's scale
_REGULARISATION = 1e-13  # of tr X, added to its diagonal, since M̄ may leave a state unexcited
_SINGULAR_GRAM = 1e-10  # 𝒢 counts as singular below this ratio of det 𝒢 to (tr 𝒢)²
_DIRECTION_STEP, _M_STEP = 0.5, 0.3  # the largest steps in a and M̄, as shares of their norms
_FROZEN_STEP = 1e-4  # the same for a scalar a or a one-column M̄, whose change the gain can undo


class _Basis(NamedTuple):
    """Ã and M̄, with ``dual`` = Φ_bᵀX⁻¹ and ``gram`` = 𝒢. The cheapest K̄ is −V 𝒢⁻¹ ``dual``."""

    A: Array
    M: Array
    dual: Array
    gram: Array


class PlacedPoles(TrustRegion[_Basis]):
    """Alternate the closed form for K̄ with the pole-step SDP, which moves the parameters.

    The parameters x are the angle ω, Re a, Im a, one coefficient in [−1, 1] per pole, and M̄.
    """

    kind = "placed poles"

    def __init__(self, task: Task, start: Start) -> None:
        self.task, self.q, self.m = task, task.order, task.response.shape[1]
        self.radius = task.radius * _RADIUS_SHARE
        self.poles = slice(1 + 2 * self.m, 1 + 2 * self.m + self.q)
        super().__init__(min(self._guesses(start), key=self._guess_merit))

    def _guesses(self, start: Start) -> list[Array]:
        """Put the poles on the radius at the eigenvalue's angle, and try a few matrices M̄."""
        a, cosine = start.a / np.linalg.norm(start.a), np.cos(start.angle)
        b = self.task.response.at(self.task.point(start.angle)) @ a
        b = b * np.exp(-0.5j * np.angle(b @ b)) / np.linalg.norm(b)
        guesses = []
        pairs = np.tile([-cosine, 1], self.q // 2)
        # An odd order has one real pole, which is tried on both sides.
        for real_pole in ([1], [-1]) if self.q % 2 else ([],):
            coefficients = np.append(pairs, real_pole)
            A, feed = self._chain(coefficients)
            quadrature = A @ feed - self.radius * cosine * feed
            quadrature /= np.linalg.norm(quadrature)
            for mix in (0, 1, -1):
                M = np.outer(feed, b.real) + mix * np.outer(quadrature, b.imag)
                guesses.append(
                    np.concatenate([[start.angle], a.real, a.imag, coefficients, M.ravel()])
                )
        return guesses

    def _guess_merit(self, x: Array) -> float:
        candidate = self.solve_at(x, 0.0)[1]
        return np.inf if candidate is None else candidate.merit(MILD_PENALTY)

    def _chain(self, theta: Array) -> tuple[Array, Array]:
        """Return the all-pass chain whose poles have the coefficients θ.

        Each pair of poles is the roots of z² + ρ_max ϑ₁(1 + ϑ₂) z + ρ_max² ϑ₂. The box
        |ϑ₁|, |ϑ₂| ≤ 1 gives exactly the pairs within the radius.
        """
        rho_max = self.radius
        sections: list[tuple[float, ...]] = [
            (rho_max * theta[i] * (1 + theta[i + 1]), rho_max * rho_max * theta[i + 1])
            for i in range(0, self.q - 1, 2)
        ]
        if self.q % 2:
            sections.append((rho_max * theta[-1],))
        return lossless_chain(sections)

    def _direction(self, x: Array) -> Array:
        """Return the complex direction a."""
        return x[1 : 1 + self.m] + 1j * x[1 + self.m : 1 + 2 * self.m]

    def _basis(self, x: Array, G: Array) -> _Basis:
        A, M = self._chain(x[self.poles])[0], x[self.poles.stop :].reshape(self.q, -1)
        shifted = self.task.point(x[0]) * np.eye(self.q) - A
        Phi_b = stacked(np.linalg.solve(shifted, M @ G @ self._direction(x))).T
        X = power_series(A, M @ M.T)
        dual = np.linalg.solve(X + _REGULARISATION * np.trace(X) * np.eye(self.q), Phi_b).T
        return _Basis(A, M, dual, dual @ Phi_b)

    def solve_at(self, x: Array, penalty: float) -> tuple[str, Candidate | None, _Basis]:
        """Return the cheapest generator at x, which has K̄ = −V 𝒢⁻¹ Φ_bᵀ X⁻¹."""
        basis = self._basis(x, self.task.response.at(self.task.point(x[0])))
        if not np.linalg.det(basis.gram) > _SINGULAR_GRAM * np.trace(basis.gram) ** 2:
            return "singular", None, basis
        K = -stacked(self._direction(x)).T @ np.linalg.solve(basis.gram, basis.dual)
        return "closed form", self.task.judge(Generator(basis.A, basis.M, K)), basis

    def propose(self, low: Array, high: Array, penalty: float) -> solver.Solution:
        """Solve the pole-step SDP, with the slopes of 𝒢 from finite differences."""
        task, x, current = self.task, self.x, self.current
        assert current is not None
        z = task.point(x[0])
        G, dG_dz = task.response.with_slope(z)
        whitener = np.linalg.inv(np.linalg.cholesky(self.state.gram)).T
        slopes = np.empty((4, len(x)))
        # Each difference is taken towards 0, so that a pole's coefficient stays within its box.
        for i, size in enumerate(-_DIFFERENCE * self.scales() * np.where(x < 0, -1, 1)):
            moved = x.copy()
            moved[i] += size
            gram = self._basis(moved, G + (1j * z * size * dG_dz if i == 0 else 0)).gram
            change = whitener.T @ (gram - self.state.gram) @ whitener / size
            slopes[:, i] = (change + change.T).ravel() / 2
        unit = np.sqrt(current.loss)
        return solver.solve(
            programs.pole_step_problem(len(x), self.m, len(task.cap_rows)),
            gram_slopes=slopes,
            V0=stacked(self._direction(x)).T @ whitener / unit,
            whitener=whitener / unit,
            low=low,
            high=high,
            **programs.loss_data(task.cap_rows, unit, current.usage, penalty),
        )

    def scales(self) -> Array:
        task, x = self.task, self.x
        p = task.response.shape[0]
        a_scale = np.linalg.norm(self._direction(x)) * (
            _DIRECTION_STEP if self.m > 1 else _FROZEN_STEP
        )
        M_scale = np.linalg.norm(x[self.poles.stop :]) * (_M_STEP if p > 1 else _FROZEN_STEP)
        angle = task.angle_scale(x[0])
        sizes = [angle, a_scale, min(1.0, 2 * (task.delta - self.radius)), M_scale]
        return np.repeat(np.array(sizes), [1, 2 * self.m, self.q, self.q * p])

    def box(self, half_widths: Array) -> tuple[Array, Array]:
        """Return the box of the step, cut so that each pole's coefficient stays in [−1, 1]."""
        (low, high), coefficients = super().box(half_widths), self.x[self.poles]
        low[self.poles] = np.maximum(low[self.poles], -1 - coefficients)
        high[self.poles] = np.minimum(high[self.poles], 1 - coefficients)
        return low, high

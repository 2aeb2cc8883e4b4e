"""The iteration for a complex eigenvalue when the pole radius binds.

One Lyapunov matrix cannot serve both the Gramian and the radius without losing the optimum,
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
_DIFFERENCE = 1e-6


class _Basis(NamedTuple):
    """(Ã, M̄), and the map from [Re v, Im v] to the least K̄, which is built on a Gram matrix."""

    A: Array
    M: Array
    dual: Array
    gram: Array


class PlacedPoles(TrustRegion[_Basis]):
    """The parameters are the angle, Re v, Im v, one coefficient in [−1, 1] per pole, and M̄."""

    kind = "placed poles"

    def __init__(self, task: Task, start: Start) -> None:
        self.task, self.q, self.m = task, task.order, task.response.shape[1]
        self.radius = task.radius * _RADIUS_SHARE
        self.poles = slice(1 + 2 * self.m, 1 + 2 * self.m + self.q)
        super().__init__(min(self._guesses(start), key=self._guess_merit))

    def _guesses(self, start: Start) -> list[Array]:
        """Put the poles on the radius at the eigenvalue's angle, and try a few input maps."""
        v, cosine = start.v / np.linalg.norm(start.v), np.cos(start.angle)
        w = self.task.response.at(self.task.point(start.angle)) @ v
        w = w * np.exp(-0.5j * np.angle(w @ w)) / np.linalg.norm(w)
        guesses = []
        for spare in (1, -1)[: 1 + self.q % 2]:
            coefficients = np.append(np.tile([-cosine, 1], self.q // 2), [spare] * (self.q % 2))
            A, b = self._chain(coefficients)
            quadrature = A @ b - self.radius * cosine * b
            quadrature /= np.linalg.norm(quadrature)
            for mix in (0, 1, -1):
                M = np.outer(b, w.real) + mix * np.outer(quadrature, w.imag)
                guesses.append(
                    np.concatenate([[start.angle], v.real, v.imag, coefficients, M.ravel()])
                )
        return guesses

    def _guess_merit(self, x: Array) -> float:
        candidate = self.settle(x, 0.0)[1]
        return np.inf if candidate is None else candidate.merit(MILD_PENALTY)

    def _chain(self, k: Array) -> tuple[Array, Array]:
        """The box |k| ≤ 1 maps onto all polynomials with their roots within the radius."""
        r = self.radius
        sections: list[tuple[float, ...]] = [
            (r * k[i] * (1 + k[i + 1]), r * r * k[i + 1]) for i in range(0, self.q - 1, 2)
        ]
        return lossless_chain(sections + [(r * k[-1],)] * (self.q % 2))

    def _vector(self, x: Array) -> Array:
        return x[1 : 1 + self.m] + 1j * x[1 + self.m : 1 + 2 * self.m]

    def _basis(self, x: Array, G: Array) -> _Basis:
        A, M = self._chain(x[self.poles])[0], x[self.poles.stop :].reshape(self.q, -1)
        shifted = self.task.point(x[0]) * np.eye(self.q) - A
        states = stacked(np.linalg.solve(shifted, M @ G @ self._vector(x)))
        X = power_series(A, M @ M.T)
        dual = np.linalg.solve(X + 1e-13 * np.trace(X) * np.eye(self.q), states.T).T
        return _Basis(A, M, dual, dual @ states.T)

    def settle(self, x: Array, penalty: float) -> tuple[str, Candidate | None, _Basis]:
        basis = self._basis(x, self.task.response.at(self.task.point(x[0])))
        if not np.linalg.det(basis.gram) > 1e-10 * np.trace(basis.gram) ** 2:
            return "singular", None, basis
        K = -stacked(self._vector(x)).T @ np.linalg.solve(basis.gram, basis.dual)
        return "closed form", self.task.judge(Generator(basis.A, basis.M, K)), basis

    def propose(self, low: Array, high: Array, penalty: float) -> solver.Solution:
        task, x, current = self.task, self.x, self.current
        assert current is not None
        z = task.point(x[0])
        G, slope = task.response.with_slope(z)
        root = np.linalg.inv(np.linalg.cholesky(self.state.gram)).T
        slopes = np.empty((4, len(x)))
        for i, size in enumerate(-_DIFFERENCE * self.scales() * np.where(x < 0, -1, 1)):
            moved = x.copy()
            moved[i] += size
            gram = self._basis(moved, G + (1j * z * size * slope if i == 0 else 0)).gram
            change = root.T @ (gram - self.state.gram) @ root / size
            slopes[:, i] = (change + change.T).ravel() / 2
        unit = np.sqrt(current.loss)
        return solver.solve(
            programs.pole_step_problem(len(x), self.m, len(task.cap_rows)),
            gram_slopes=slopes,
            V=stacked(self._vector(x)).T @ root / unit,
            root=root / unit,
            low=low,
            high=high,
            **programs.loss_data(task.cap_rows, unit, current.usage, penalty),
        )

    def scales(self) -> Array:
        task, x = self.task, self.x
        p = task.response.shape[0]
        # A scalar v or a single column of M̄ changes nothing that the gain cannot undo.
        on_v = np.linalg.norm(self._vector(x)) * (0.5 if self.m > 1 else 1e-4)
        on_M = np.linalg.norm(x[self.poles.stop :]) * (0.3 if p > 1 else 1e-4)
        angle = task.angle_scale(x[0])
        sizes = [angle, on_v, min(1.0, 2 * (task.delta - self.radius)), on_M]
        return np.repeat(np.array(sizes), [1, 2 * self.m, self.q, self.q * p])

    def box(self, reach: Array) -> tuple[Array, Array]:
        (low, high), k = super().box(reach), self.x[self.poles]
        low[self.poles] = np.maximum(low[self.poles], -1 - k)
        high[self.poles] = np.minimum(high[self.poles], 1 - k)
        return low, high

"""Starts from conditions at a few points of |z| = δ, which need no eigenvalues.

Each subset asks for Re det(I + ḠF̄) ≤ 0 at one of the points. At ±δ that forces a root at or
beyond δ; at a complex point it only comes close to one.
"""

import numpy as np

from ..._numerics.least_distance import least_distance
from ..._numerics.response import Response
from ..._numerics.values import Array
from ...analysis.bound import conjugate_floor
from ..problem import Generator
from ..realisations import lossless_chain
from ..robust_task import RobustTask
from .normal_form import section

_MOST_PAIRS = 4


class Anchors:
    """F̄ = Σ Θₖ φₖ(z), over an orthonormal basis with a pole for each point. The loss is |Θ|²."""

    def __init__(self, task: RobustTask) -> None:
        self.task = task
        paths = [x for x in task.paths if np.abs(x.poles).max() < task.delta]
        self.points = np.array([task.delta, -task.delta, *self._complex_points(paths)], complex)
        poles = self.points.conj() / task.delta * min(1 / task.delta, task.radius * (1 - 1e-6))
        self.A, self.b = lossless_chain([section(x) for x in poles])
        shifted = self.points[:, None, None] * np.eye(len(self.A)) - self.A
        self.basis = np.linalg.solve(shifted, self.b[:, None])[..., 0]
        p, m = task.response.shape
        self.G = np.array([x(self.points) for x in paths]).reshape(-1, len(self.points), p, m)
        self.floors = conjugate_floor(self.G, self.points)
        self.shape = len(self.A), m, p

    def _complex_points(self, paths: list[Response]) -> list[complex]:
        """Return the peaks at which some subset that matters is cheaper than at ±δ."""
        delta, found, dearest = self.task.delta, [], 0.0
        for path in paths:
            z = delta * np.exp(1j * path.angles(delta))
            floors = conjugate_floor(path(z), z)
            real, inner = min(floors[0], floors[-1]), floors[1:-1]
            dearest = max(dearest, floors.min())
            for i in 1 + np.flatnonzero((inner <= floors[:-2]) & (inner < floors[2:])):
                found.append((floors[i] / real, real, floors[i], z[i]))
        chosen: list[complex] = []
        share = 3.0 if self.task.margin else 0.95
        hopeful = [x for x in found if x[0] < share and x[1] > 0.02 * dearest]
        for *_, z in sorted(hopeful, key=lambda x: max(x[2], dearest) / x[1] + 1e-3 * x[0]):
            if all(abs(z - x) > delta - 1 for x in (*chosen, delta, -delta)):
                chosen.append(z)
        return chosen[:_MOST_PAIRS]

    def generator(self, coefficients: Array) -> Generator:
        """Return F̄, with one copy of the basis for each of its inputs."""
        p = self.shape[2]
        K = coefficients.reshape(self.shape).swapaxes(0, 1).reshape(self.shape[1], -1)
        return Generator(np.kron(self.A, np.eye(p)), np.kron(self.b[:, None], np.eye(p)), K)

    def _linearised(self, x: Array) -> tuple[Array, Array]:
        """Return the rows and levels of every subset's condition at every point."""
        F = (self.basis @ x.reshape(len(self.A), -1)).reshape(-1, *self.shape[1:])
        loop = self.G @ F + np.eye(self.shape[2]) * (1 + 1e-13j)
        values = np.linalg.det(loop)
        slopes = (np.linalg.solve(loop, self.G) * values[..., None, None]).swapaxes(2, 3)
        rows = -(self.basis[:, :, None] * slopes.reshape(*values.shape, 1, -1)).real.reshape(
            *values.shape, -1
        )
        return rows, values.real + rows @ x

    def _settled(self, x: Array, choice: Array) -> tuple[Array, Array] | None:
        """Solve and linearise in turn, for one choice of points. The multipliers come too."""
        subsets, step, last = np.arange(len(choice)), 1.0, np.inf
        for _ in range(25):
            rows, levels = self._linearised(x)
            distances = (levels - rows @ x) / (np.linalg.norm(rows, axis=2) + 1e-300)
            # A subset that is already met at another point need not be held at its own.
            easier = distances.argmin(axis=1)
            choice[:] = np.where(
                distances[subsets, easier] < -0.02 * np.linalg.norm(x), easier, choice
            )
            solved = least_distance(rows[subsets, choice], levels[subsets, choice])
            if solved is None:
                return None
            change = float(np.linalg.norm(solved[0] - x))
            if change < 0.01 * np.linalg.norm(x):
                return solved
            step, last = step * (0.6 if change > 0.9 * last else 1), change
            x = x + step * (solved[0] - x)
        return solved and (x, solved[1])

    def search(self, rng: np.random.Generator, spread: float) -> Array | None:
        """Draw a point for each subset, and move dear subsets to other points while that pays."""
        noise = np.exp(spread * rng.standard_normal(self.floors.shape[1]))
        choice = (
            self.floors * noise * np.exp(spread / 2 * rng.standard_normal(self.floors.shape))
        ).argmin(axis=1)
        size = np.sqrt(self.floors.min(axis=1).max() / np.prod(self.shape))
        best = self._settled(
            min(spread, 1) * size * rng.standard_normal(np.prod(self.shape)), choice
        )
        for _ in range(4 if len(choice) > 1 else 0):
            if best is None:
                break
            x, (rows, levels), subsets = best[0], self._linearised(best[0]), np.arange(len(choice))
            prices, moves = best[1] * levels[subsets, choice], []
            for subset in np.argsort(-prices)[: min(4, np.sum(prices > 0.01 * (x @ x)))]:
                for point in np.flatnonzero(self.floors[subset] < x @ x):
                    other = np.where(subsets == subset, point, choice)
                    solved = least_distance(rows[subsets, other], levels[subsets, other])
                    if solved is not None and point != choice[subset]:
                        moves.append((solved[0] @ solved[0], solved[0], other))
            loss, guess, other = min(moves, key=lambda move: move[0], default=(np.inf, x, choice))
            trial = self._settled(guess, other) if loss < 0.99 * (x @ x) else None
            if trial is None or trial[0] @ trial[0] > 0.995 * (x @ x):
                break
            best, choice = trial, other
        return None if best is None else best[0]

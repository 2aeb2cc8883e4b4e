"""Starts from convex programs over a fixed basis, which need no eigenvalues.

Each subset is anchored at one of a few points z with |z| = δ, and asks for Re det(I + ḠF̄) ≤ 0
there. At ±δ that forces a root at or beyond z; at a complex point it comes close to one. For a
single sensor or a single input the determinant is affine in F̄, so the program is exact.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.response import Response
from ..._numerics.values import Array
from ...analysis.bound import conjugate_floor
from ...design.history import Step
from ..lmi.cone_step import Affine, shortest
from ..problem import Generator
from ..realisations import lossless_chain
from ..robust_task import RobustTask
from . import settings
from .normal_form import section
from .trail import Trail

_BESIDE = 3  # times 1 − 1/δ: the angle from ±δ at which a pair first differs from a real root
_NEGLIGIBLE = 0.02  # of the dearest subset's loss: a cheaper subset gets no point of its own
_SETTLED = 0.01  # a relative change or gain below this ends a search; the descent does the rest
_LINEARISATIONS = 12
_DAMPING = 0.6  # shortens the steps each time that they fail to shrink


class Anchored(NamedTuple):
    """The coefficients, each subset's point, and each subset's share of the loss."""

    x: Array
    choice: Array
    shares: Array
    trail: Trail

    @property
    def loss(self) -> float:
        """The basis is orthonormal, so this is the sum of the squares."""
        return float(self.x @ self.x)


class Anchors:
    """F̄ = Σ Θₖ φₖ(z), over an orthonormal basis with a pole at the mirror image of each point."""

    def __init__(self, task: RobustTask, trail: Trail, pairs: int) -> None:
        self.task, self.trail = task, trail
        paths = [x for x in task.paths if task.arc.growth(x.poles) < task.delta]
        real = task.arc.real_points(task.delta)
        self.points = np.array([*real, *self._complex_points(paths, real)[:pairs]], complex)
        poles = self.points.conj() / task.delta * min(1 / task.delta, task.radius * (1 - 1e-6))
        self.A, self.b = lossless_chain([section(x) for x in poles])
        shifted = self.points[:, None, None] * np.eye(len(self.A)) - self.A
        self.basis = np.linalg.solve(shifted, self.b[:, None])[..., 0]
        p, m = task.response.shape
        self.G = np.array([x(self.points) for x in paths]).reshape(
            len(paths), len(self.points), p, m
        )
        self.floors, self.shape = conjugate_floor(self.G, self.points), (len(self.A), m, p)

    def _complex_points(self, paths: list[Response], real: list[float]) -> list[complex]:
        """Return the peaks at which some subset that matters is cheaper than at ±δ, best first."""
        task, peaks, dearest = self.task, [], 0.0
        for path in paths:
            z = task.delta * np.exp(1j * task.arc.within(path.angles(task.delta)))
            floors, on_axis = conjugate_floor(path(z), z), np.abs(z.imag) < 1e-15 * task.delta
            padded = np.pad(floors, 1, constant_values=np.inf)
            lowest = (floors <= padded[:-2]) & (floors < padded[2:]) & ~on_axis
            at_real = floors[on_axis].min() if real else floors.min() * 1e3
            peaks += [(floors[i], at_real, z[i]) for i in np.flatnonzero(lowest)]
            dearest = max(dearest, floors.min())
        peaks = [x for x in peaks if x[0] < x[1] and x[1] > _NEGLIGIBLE * dearest]
        chosen: list[complex] = []
        for *_, z in sorted(peaks, key=lambda x: (max(x[0], dearest) / x[1], x[0] / x[1])):
            if all(abs(z - x) > task.delta - 1 for x in (*chosen, *real)):
                chosen.append(z)
        # A pair beside the real axis can be cheaper than a root on it, where subsets conflict.
        beside = [x * np.exp(1j * np.sign(x) * _BESIDE * (1 - 1 / task.delta)) for x in real]
        return [*chosen, *(z for z in beside if task.arc.holds(z))]

    def generator(self, x: Array) -> Generator:
        """Return F̄, with one copy of the basis for each of its inputs."""
        _, m, p = self.shape
        K = x.reshape(self.shape).swapaxes(0, 1).reshape(m, -1)
        return Generator(np.kron(self.A, np.eye(p)), np.kron(self.b[:, None], np.eye(p)), K)

    def _linearised(self, x: Array) -> Affine:
        """Return −det(I + ḠF̄) for every subset and point, linearised about x."""
        F = (self.basis @ x.reshape(len(self.A), -1)).reshape(-1, *self.shape[1:])
        loop = self.G @ F + np.eye(self.shape[2]) * (1 + 1e-13j)  # never exactly singular
        values = np.linalg.det(loop)
        by_F = (np.linalg.solve(loop, self.G) * values[..., None, None]).swapaxes(2, 3)
        by_x = self.basis[:, :, None] * by_F.reshape(*values.shape, 1, -1)
        slopes = -by_x.reshape(*values.shape, -1)
        return Affine(-values - slopes @ x, slopes)

    def _solve(self, conditions: Affine, choice: Array, trail: Trail) -> Anchored | None:
        """Return the cheapest coefficients that meet each subset's condition at its point."""
        values, slopes = (part[np.arange(len(choice)), choice] for part in conditions)
        # In a band the root must be at the point itself, so the imaginary part vanishes too.
        turns = np.array([1] if self.task.arc.whole else [1, 1j, -1j])
        chosen = Affine(np.kron(turns, values).real, np.kron(turns[:, None], slopes).real)
        solved = shortest(chosen, unit=np.sqrt(self.floors.min(axis=1).max()))
        loss = None if solved.x is None else float(solved.x @ solved.x)
        trail = trail.then(Step("anchors", solved.status, loss, loss is not None, None))
        if solved.x is None:
            return None
        return Anchored(solved.x, choice, (-solved.on_growth * chosen.values)[: len(choice)], trail)

    def _settled(self, x: Array, choice: Array, trail: Trail) -> Anchored | None:
        """Solve and linearise in turn, until the solution stays."""
        found, length, last_change = None, 1.0, np.inf
        for _ in range(_LINEARISATIONS):
            values, slopes = conditions = self._linearised(x)
            # A subset that is already met at another point need not be held at its own.
            room = (values + slopes @ x).real / (np.linalg.norm(slopes.real, axis=2) + 1e-300)
            met = room.max(axis=1) > 2 * _SETTLED * np.linalg.norm(x)
            found = self._solve(conditions, np.where(met, room.argmax(axis=1), choice), trail)
            if found is None:
                return None
            change = float(np.linalg.norm(found.x - x))
            if change < _SETTLED * np.linalg.norm(x):
                return found
            length *= _DAMPING if change > 0.9 * last_change else 1
            x, last_change = x + length * (found.x - x), change
            choice, trail = found.choice, found.trail
        return found and found._replace(x=x)

    def _moved(self, best: Anchored) -> Anchored | None:
        """Return the best result of moving one of the dearest subsets to another point."""
        conditions, subsets = self._linearised(best.x), np.arange(len(best.choice))
        dearest = np.argsort(-best.shares)[: settings.ANCHOR_MOVES]
        moves = [
            self._solve(conditions, np.where(subsets == subset, point, best.choice), best.trail)
            for subset in dearest[best.shares[dearest] > _SETTLED * best.loss]
            for point in np.flatnonzero(self.floors[subset] < best.loss)
            if point != best.choice[subset]
        ]
        move = min(filter(None, moves), key=lambda x: x.loss, default=None)
        if move is None or move.loss > (1 - _SETTLED) * best.loss:
            return None
        return self._settled(move.x, move.choice, move.trail)

    def search(self, rng: np.random.Generator, spread: float, seen: list[float]) -> Anchored | None:
        """Draw a point for each subset, and move dear subsets while that pays.

        ``spread`` is the noise on each point's log loss. A loss ``seen`` before ends the search.
        """
        noise = rng.standard_normal(len(self.points)) + rng.standard_normal(self.floors.shape) / 2
        choice = (self.floors * np.exp(spread * noise)).argmin(axis=1)
        size = min(spread, 1) * np.sqrt(self.floors.min(axis=1).max() / np.prod(self.shape))
        best = self._settled(size * rng.standard_normal(np.prod(self.shape)), choice, self.trail)
        for _ in range(settings.ANCHOR_MOVES + 1):
            if best is None or any(abs(x - best.loss) < 1e-3 * best.loss for x in seen):
                return None
            seen.append(best.loss)
            other = self._moved(best) if len(choice) > 1 else None
            if other is None or other.loss > (1 - _SETTLED / 2) * best.loss:
                break
            best = other
        return best

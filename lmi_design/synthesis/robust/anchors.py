"""Starts from convex programs over a fixed basis, which need no eigenvalues.

Each subset is anchored at one of a few points z with |z| = δ, and asks for Re det(I + ḠₛF̄) ≤ 0
there. At ±δ that forces a root at or beyond z. At a complex point it only brings a root near. For
a single sensor or a single input the determinant is affine in F̄, so the program is exact.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.response import Response
from ..._numerics.values import Array
from ...analysis.bound import conjugate_floor
from ...design.claims import Step
from ..lmi.programs import Affine, shortest
from ..problem import Generator, lossless_chain
from . import tuning
from .iterate import Trail, section
from .task import RobustTask

_BESIDE = 3  # times 1 − 1/δ: the angle from ±δ at which a pair first differs from a real root
_NEGLIGIBLE = 0.02  # of the costliest subset's loss: a cheaper subset gets no point of its own
_SETTLED = 0.01  # a relative change or saving below this ends a search; the descent does the rest
_LINEARISATIONS = 12  # the most programs that are solved while Θ settles
_DAMPING = 0.6  # shortens the steps each time that they fail to shrink
_SHRINKING = 0.9  # a change counts as shrinking if it is at most this share of the last one
_SAME_LOSS = 1e-3  # a search that comes this near the loss of an earlier one repeats it
_INSIDE_RADIUS = 1 - 1e-6  # keeps the basis's poles within the radius despite round-off
_NO_REAL_POINT = 1e3  # times the least bound: stands for the loss at ±δ where a band excludes both


class Anchored(NamedTuple):
    """The entries x of Θ, the index of each subset's point, and each one's share of the loss."""

    x: Array
    choice: Array
    shares: Array
    trail: Trail

    @property
    def loss(self) -> float:
        """The loss. The basis is orthonormal, so it is the sum of the squared entries of Θ."""
        return float(self.x @ self.x)


class _Peak(NamedTuple):
    """A local minimum of one subset's lower bound, that subset's bound at ±δ, and the point."""

    loss: float
    real_loss: float
    z: complex


class Anchors:
    """The anchor program, with F̄ = ∑ Θₖφₖ over an orthonormal basis of filters φₖ.

    The basis has poles at 1/z and 1/z̄ for each of the ``points`` z. ``basis`` holds φₖ at each
    point. ``G`` and ``floors`` hold Ḡₛ and its lower bound, for each subset and point. The first
    ``peaks`` points are ±δ and the peaks of the paths.
    """

    def __init__(self, task: RobustTask, trail: Trail, pairs: int) -> None:
        self.task, self.trail = task, trail
        paths = [x for x in task.paths if task.arc.growth(x.poles) < task.delta]
        real = task.arc.real_points(task.delta)
        peaks = self._peaks(paths, real)[:pairs]
        # A pair beside the real axis can be cheaper than a root on it, where subsets conflict.
        beside = [x * np.exp(1j * np.sign(x) * _BESIDE * (1 - 1 / task.delta)) for x in real]
        pair_points = [*peaks, *(z for z in beside if task.arc.holds(z))][:pairs]
        self.points, self.peaks = np.array([*real, *pair_points], complex), len(real + peaks)
        poles = self.points.conj() / task.delta * min(1 / task.delta, task.radius * _INSIDE_RADIUS)
        self.A, self.B = lossless_chain([section(x) for x in poles])
        shifted = self.points[:, None, None] * np.eye(len(self.A)) - self.A
        self.basis = np.linalg.solve(shifted, self.B[:, None])[..., 0]
        p, m = task.response.shape
        self.G = np.array([x(self.points) for x in paths]).reshape(
            len(paths), len(self.points), p, m
        )
        self.floors, self.shape = conjugate_floor(self.G, self.points), (len(self.A), m, p)

    def _peaks(self, paths: list[Response], real: list[float]) -> list[complex]:
        """Return the peaks at which a subset is cheaper than at ±δ."""
        task, peaks, costliest = self.task, [], 0.0
        for path in paths:
            z = task.delta * np.exp(1j * task.arc.within(path.angles(task.delta)))
            floors, on_axis = conjugate_floor(path(z), z), np.abs(z.imag) < 1e-15 * task.delta
            padded = np.pad(floors, 1, constant_values=np.inf)
            lowest = (floors <= padded[:-2]) & (floors < padded[2:]) & ~on_axis
            at_real = floors[on_axis].min() if real else floors.min() * _NO_REAL_POINT
            peaks += [_Peak(floors[i], at_real, z[i]) for i in np.flatnonzero(lowest)]
            costliest = max(costliest, floors.min())
        peaks = [x for x in peaks if x.loss < x.real_loss and x.real_loss > _NEGLIGIBLE * costliest]
        peaks.sort(key=lambda x: (max(x.loss, costliest) / x.real_loss, x.loss / x.real_loss))
        chosen: list[complex] = []
        for peak in peaks:
            if all(abs(peak.z - x) > task.delta - 1 for x in (*chosen, *real)):
                chosen.append(peak.z)
        return chosen

    def generator(self, x: Array) -> Generator:
        """Return F̄, with one copy of the basis for each of its inputs."""
        _, m, p = self.shape
        K = x.reshape(self.shape).swapaxes(0, 1).reshape(m, -1)
        return Generator(np.kron(self.A, np.eye(p)), np.kron(self.B[:, None], np.eye(p)), K)

    def _linearised(self, x: Array) -> Affine:
        """Return −det(I + ḠₛF̄) for every subset and point, linearised about Θ = x."""
        F = (self.basis @ x.reshape(len(self.A), -1)).reshape(-1, *self.shape[1:])
        loop = self.G @ F + np.eye(self.shape[2]) * (1 + 1e-13j)  # never exactly singular
        values = np.linalg.det(loop)
        by_F = (np.linalg.solve(loop, self.G) * values[..., None, None]).swapaxes(2, 3)
        by_x = self.basis[:, :, None] * by_F.reshape(*values.shape, 1, -1)
        slopes = -by_x.reshape(*values.shape, -1)
        return Affine(-values - slopes @ x, slopes)

    def _solve(self, conditions: Affine, choice: Array, trail: Trail) -> Anchored | None:
        """Solve the anchor program, with each subset at the point that ``choice`` gives it."""
        values, slopes = (part[np.arange(len(choice)), choice] for part in conditions)
        # In a band the root must be at the point itself, so the imaginary part vanishes too.
        phases = np.array([1] if self.task.arc.whole else [1, 1j, -1j])
        chosen = Affine(np.kron(phases, values).real, np.kron(phases[:, None], slopes).real)
        solved = shortest(chosen, unit=np.sqrt(self.floors.min(axis=1).max()))
        loss = None if solved.x is None else float(solved.x @ solved.x)
        trail = trail.then(Step("anchors", solved.status, loss, loss is not None, None))
        if solved.x is None:
            return None
        return Anchored(solved.x, choice, (-solved.on_growth * chosen.values)[: len(choice)], trail)

    def _settled(self, x: Array, choice: Array, trail: Trail) -> Anchored | None:
        """Linearise and solve in turn, until Θ settles."""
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
            if change > _SHRINKING * last_change:
                length *= _DAMPING
            x, last_change = x + length * (found.x - x), change
            choice, trail = found.choice, found.trail
        return None if found is None else found._replace(x=x)

    def _moved(self, best: Anchored) -> Anchored | None:
        """Return the best result of moving one of the costliest subsets to another point."""
        conditions, subsets = self._linearised(best.x), np.arange(len(best.choice))
        costliest = np.argsort(-best.shares)[: tuning.ANCHOR_MOVES]
        moves = [
            self._solve(conditions, np.where(subsets == subset, point, best.choice), best.trail)
            for subset in costliest[best.shares[costliest] > _SETTLED * best.loss]
            for point in np.flatnonzero(self.floors[subset] < best.loss)
            if point != best.choice[subset]
        ]
        move = min(filter(None, moves), key=lambda x: x.loss, default=None)
        if move is None or move.loss > (1 - _SETTLED) * best.loss:
            return None
        return self._settled(move.x, move.choice, move.trail)

    def search(self, rng: np.random.Generator, spread: float, seen: list[float]) -> Anchored | None:
        """Draw a point for each subset, and move costly subsets while that lowers the loss.

        ``spread`` scales the random noise that is added to the log of each point's bound. A search
        that reaches a loss in ``seen`` repeats an earlier one, and returns None.
        """
        noise = rng.standard_normal(len(self.points)) + rng.standard_normal(self.floors.shape) / 2
        choice = (self.floors * np.exp(spread * noise)).argmin(axis=1)
        size = min(spread, 1) * np.sqrt(self.floors.min(axis=1).max() / np.prod(self.shape))
        best = self._settled(size * rng.standard_normal(np.prod(self.shape)), choice, self.trail)
        for _ in range(tuning.ANCHOR_MOVES + 1):
            if best is None or any(abs(x - best.loss) < _SAME_LOSS * best.loss for x in seen):
                return None
            seen.append(best.loss)
            other = self._moved(best) if len(choice) > 1 else None
            if other is None or other.loss > (1 - _SETTLED / 2) * best.loss:
                break
            best = other
        return best

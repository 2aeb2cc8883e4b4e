"""Where the search starts: at anchors from convex programs, and at random."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._numerics.response import Response
from ..._numerics.values import Array
from ...analysis.bound import conjugate_floor
from ...analysis.joint.tree import Minimiser
from ...design.claims import Step
from ..lmi.programs import Affine, shortest
from ..problem import Generator, lossless_chain, rotation, stacked
from . import tuning
from .descent import Descent, rank
from .iterate import Iterate, Trail, section, truncated
from .task import RobustTask

# --------------------------------------------------------------------------------------------------
# Starts from convex programs over a fixed basis, which need no eigenvalues.
#
# Each subset is anchored at one of a few points z with |z| = δ, and asks for Re det(I + ḠₛF̄) ≤ 0
# there. At ±δ that forces a root at or beyond z. At a complex point it only brings a root near. For
# a single sensor or a single input the determinant is affine in F̄, so the program is exact.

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
    point. ``G`` and ``floors`` hold Ḡₛ and its lower bound, for each subset and point.
    """

    def __init__(self, task: RobustTask, trail: Trail, pairs: int) -> None:
        self.task, self.trail = task, trail
        paths = [x for x in task.paths if task.arc.growth(x.poles) < task.delta]
        real = task.arc.real_points(task.delta)
        self.points = np.array([*real, *self._complex_points(paths, real)[:pairs]], complex)
        poles = self.points.conj() / task.delta * min(1 / task.delta, task.radius * _INSIDE_RADIUS)
        self.A, self.B = lossless_chain([section(x) for x in poles])
        shifted = self.points[:, None, None] * np.eye(len(self.A)) - self.A
        self.basis = np.linalg.solve(shifted, self.B[:, None])[..., 0]
        p, m = task.response.shape
        self.G = np.array([x(self.points) for x in paths]).reshape(
            len(paths), len(self.points), p, m
        )
        self.floors, self.shape = conjugate_floor(self.G, self.points), (len(self.A), m, p)

    def _complex_points(self, paths: list[Response], real: list[float]) -> list[complex]:
        """Return the peaks at which a subset is cheaper than at ±δ, and then points beside ±δ."""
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
        # A pair beside the real axis can be cheaper than a root on it, where subsets conflict.
        beside = [x * np.exp(1j * np.sign(x) * _BESIDE * (1 - 1 / task.delta)) for x in real]
        return [*chosen, *(z for z in beside if task.arc.holds(z))]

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


# --------------------------------------------------------------------------------------------------
# The starts of the search. Each subset can grow at several angles, so there are many optima.

_SPREADS = (3.0, 1.0)  # of the anchors' noise, in turn; the first search has none
_MOST_SECTIONS = 3  # poles or pairs in a random start
_SCATTERS = (2, 5)  # times 1 − 1/δ: standard deviations of a random pair's angle about its aim
_TYPICAL_ORDER = 4  # generator states, added to a path's size to estimate the work
_ANYWHERE = 0.15  # the share of random poles that are not drawn near the best start's modes
_GAINS = 1.6 ** np.arange(-1, 25)  # factors on a random start's gain, until it exposes every subset


def best_start(
    task: RobustTask, given: list[Generator], order: int, seed: int, trail: Trail
) -> Iterate | None:
    """Return the best of the ``given`` starts and new ones. A margin alone needs no new ones."""
    rng = np.random.default_rng(seed)
    starts = [x for guess in given for x in descents_from(task, guess, order, trail)]
    if starts and not task.subsets:
        return _best_first(starts)[0].iterate
    for minimiser in task.proof.minimisers:
        if not _reached_bound(task, starts):
            found = descents_from(task, _generator_of(minimiser), order, trail)
            starts += _advanced(found, tuning.FIRST_STEPS)
    if _reached_bound(task, starts):
        return min((x.iterate for x in starts), key=rank)
    starts += [
        x
        for guess, own_trail in _anchored(task, rng, trail)
        for x in descents_from(task, guess, order, own_trail)
    ]
    starts = _advanced(starts, tuning.FIRST_STEPS)
    for _ in range(_random_count(task, starts)):
        guess = _random_start(task, _best_first(starts)[0].iterate if starts else None, order, rng)
        starts += _advanced(descents_from(task, guess, order, trail), tuning.FIRST_STEPS)
    starts = _advanced(_best_first(starts)[: tuning.KEPT_STARTS], tuning.FURTHER_STEPS)
    return _best_first(starts)[0].iterate if starts else None


def _reached_bound(task: RobustTask, starts: list[Descent]) -> bool:
    """Whether a feasible start is so near the bound that no other could be much cheaper."""
    near = (1 + tuning.NEAR_BOUND) * task.least_loss
    return any(x.iterate.feasible and x.iterate.loss < near for x in starts)


def _generator_of(minimiser: Minimiser) -> Generator:
    """Realise the joint program's minimiser, with a pair of poles for each of its subsets."""
    parts = []
    for z, X in zip(*minimiser, strict=True):
        left, sizes, right = np.linalg.svd(X)  # X has rank one
        parts.append(
            (rotation(1 / z), stacked(right[0] / z), -sizes[0] * stacked(left[:, 0].conj()).T)
        )
    return _in_parallel(parts)


def _in_parallel(parts: list[tuple[Array, Array, Array]]) -> Generator:
    blocks, M, K = zip(*parts, strict=True)
    return Generator(scipy.linalg.block_diag(*blocks), np.vstack(M), np.hstack(K))


def descents_from(task: RobustTask, guess: Generator, order: int, trail: Trail) -> list[Descent]:
    """Return a list with the descent from a guess. It is empty if the guess cannot be exposed."""
    with suppress(np.linalg.LinAlgError):
        descent = Descent(
            Iterate.of(task, truncated(guess, order) if guess.K.any() else guess, trail)
        )
        if descent.expose():
            return [descent]
    return []


def _advanced(starts: list[Descent], steps: int) -> list[Descent]:
    """Take up to ``steps`` steps from each start."""
    for descent in starts:
        with suppress(np.linalg.LinAlgError):
            descent.descend(steps)
    return starts


def _anchored(
    task: RobustTask, rng: np.random.Generator, trail: Trail
) -> Iterator[tuple[Generator, Trail]]:
    """Yield the cheapest generators from the anchor program.

    Under a limit on the order, the real points alone are tried too, since they need fewer states.
    """
    pair_counts = [tuning.ANCHOR_PAIRS]
    if task.channel.limits.order and task.arc.real_points(task.delta):
        pair_counts.insert(0, 0)
    for pairs in pair_counts:
        anchors, seen = Anchors(task, trail, pairs), list[float]()
        count = tuning.ANCHOR_SEARCHES if anchors.G.size else 0
        found = (anchors.search(rng, _SPREADS[k % 2] if k else 0.0, seen) for k in range(count))
        for best in sorted(filter(None, found), key=lambda x: x.loss)[: tuning.ANCHOR_STARTS]:
            yield anchors.generator(best.x), best.trail


def _random_count(task: RobustTask, starts: list[Descent]) -> int:
    """Return how many random starts the plant's size allows, and none if the bound is reached."""
    if _reached_bound(task, starts):
        return 0
    affordable = int(
        tuning.EFFORT / sum((len(path.A) + _TYPICAL_ORDER) ** 3 for path in task.paths)
    )
    return min(max(affordable, 0 if starts else tuning.FEWEST_RANDOM_STARTS), tuning.RANDOM_STARTS)


def _best_first(starts: list[Descent]) -> list[Descent]:
    """Sort the starts by their estimated final loss, and drop those that repeat a loss.

    Removing an excess is taken to multiply the loss by (1 + excess)².
    """
    distinct: list[Descent] = []
    for descent in sorted(starts, key=lambda x: x.iterate.loss * (1 + x.iterate.excess) ** 2):
        loss = descent.iterate.loss
        if all(abs(loss - x.iterate.loss) > tuning.DISTINCT * loss for x in distinct):
            distinct.append(descent)
    return distinct


def _random_start(
    task: RobustTask, best: Iterate | None, order: int, rng: np.random.Generator
) -> Generator:
    """Draw one to three poles or pairs, mostly near ±δ or the angles at which ``best`` grows."""
    (p, m), arc = task.response.shape, task.arc
    likely_angles = [
        arc.low,
        arc.high,
        *(abs(np.angle(x.value)) for x in (best.modes if best else ())),
    ]
    radius, width, parts = min(1 / task.delta, task.radius), 1 - 1 / task.delta, []
    for _ in range(rng.integers(1, _MOST_SECTIONS + 1)):
        angle = rng.uniform(*arc) if rng.random() < _ANYWHERE else rng.choice(likely_angles)
        pole = complex(radius * np.sign(np.cos(angle)))
        if order > 1 and (np.sin(angle) > width or rng.random() < 0.5):
            pole = radius * np.exp(
                1j * (angle + rng.choice(_SCATTERS) * width * rng.standard_normal())
            )
        A, B = lossless_chain([section(pole)])
        parts.append((A, np.outer(B, rng.standard_normal(p)), rng.standard_normal((m, len(A)))))
    generator = _in_parallel(parts)
    loss = sum(np.sum(M**2) * np.sum(K**2) for _, M, K in parts)
    size = np.sqrt((best.loss if best else task.least_loss or task.loss_unit or 1) / loss)
    # Either sign exposes every subset once the gain is high enough. Take the one that does first.
    for factor in np.outer(_GAINS, [1, -1]).ravel():
        scaled = generator._replace(K=generator.K * factor * size)
        if task.growth(scaled) >= task.delta:
            return scaled
    return generator

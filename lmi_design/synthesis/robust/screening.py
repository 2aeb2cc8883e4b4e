"""Random starts, screened by a quick model of the generator. docs/lmis.md describes it.

Each start has up to three sections: a real pole or a pair, each with a residue of rank one. Near
one such pole, a subset's mode moves in proportion to tr(F̄Ḡₛ). So the gain at which every subset
grows needs no eigenvalues, and hundreds of starts can be improved at once, by random steps.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._numerics.response import Response
from ..._numerics.values import Array
from ..problem import Generator, in_parallel, rank_one
from .task import RobustTask

_CHAINS = 600  # starts; at order 2, the best optimum may attract only one in a hundred
_STEPS = 150  # random steps for each, which bring it within a few percent of its optimum
_WORK = 40  # paths times actuators times sensors: with more, there are fewer chains
_FEWEST_CHAINS = 40
_SECTIONS = 3
_ANYWHERE = 0.25  # the share of poles that are put at any angle, and not at a likely one
_DISTINCT = 0.02  # starts whose estimates are closer than this share are taken for one optimum
_LONGER, _SHORTER = 1.5, 0.9  # factors on the step after a success and a failure: one in five


def screened(
    task: RobustTask, likely: Array, order: int, rng: np.random.Generator
) -> Iterator[Generator]:
    """Yield distinct starts, the cheapest first. Most have their poles near ``likely`` points."""
    paths = [x for x in task.paths if task.arc.growth(x.poles) < task.delta]
    if not paths:
        return
    work = len(paths) * math.prod(task.response.shape)
    count = int(np.clip(_CHAINS * _WORK / work, _FEWEST_CHAINS, _CHAINS))
    shape = count, min(order, _SECTIONS)
    chains = _Chains(task, paths, *_angles(task, np.abs(np.angle(likely)), order, shape, rng))
    x, lengths = chains.drawn(rng), np.ones(count)
    losses, gains = chains.estimate(x)
    for _ in range(_STEPS):
        trial = x + lengths[:, None, None] * chains.drawn(rng)
        new_losses, new_gains = chains.estimate(trial)
        kept = new_losses < losses
        x[kept], losses[kept], gains[kept] = trial[kept], new_losses[kept], new_gains[kept]
        lengths = np.where(np.isinf(losses), 1, lengths * np.where(kept, _LONGER, _SHORTER))
    last = 0.0
    for i in np.argsort(losses):
        if last * (1 + _DISTINCT) < losses[i] < np.inf:
            last = losses[i]
            yield chains.generator(i, x[i], gains[i])


class _Chains:
    """The fixed poles of many starts. The arrays are over the starts, and then their sections.

    A start's unknowns x hold, for each section, a vector for F̄'s outputs and one for its inputs.
    The section is Re(output · inputᵀ / (z − pole)).
    """

    def __init__(
        self, task: RobustTask, paths: list[Response], angles: Array, states: Array
    ) -> None:
        self.delta, self.states, (self.p, self.m) = task.delta, states, task.response.shape
        self.radius = min(1 / task.delta, task.radius)
        z, self.poles = (x * np.exp(1j * angles) for x in (task.delta, self.radius))
        G = np.stack([x(z.ravel()).swapaxes(1, 2) for x in paths], axis=1)
        self.G = G.reshape(*z.shape, len(paths), -1)
        poles = np.hstack([self.poles, self.poles.conj()])
        self.kernel = 1 / (z[:, :, None] - poles[:, None])
        self.gram = 1 / (1 - poles[:, :, None] * poles[:, None].conj())

    def drawn(self, rng: np.random.Generator) -> Array:
        """Return random unknowns. Those of a real pole are real."""
        parts = rng.standard_normal((*self.states.shape, self.m + self.p, 2))
        return (parts * (self.states[..., None, None] > np.arange(2))) @ np.array([1, 1j])

    def estimate(self, x: Array) -> tuple[Array, Array]:
        """Return each start's loss at the gain that exposes every subset, and that gain."""
        residues = (x[..., : self.m, None] * x[..., None, self.m :]).reshape(*x.shape[:2], -1) / 2
        residues = np.hstack([residues, residues.conj()])
        losses = np.sum(self.gram * (residues @ residues.conj().swapaxes(1, 2)), axis=(1, 2)).real
        traces = (self.G @ (self.kernel @ residues)[..., None])[..., 0]
        # Seen along its pole, a mode is at radius + gain · shift. Solve for the modulus δ.
        shift, room = -traces * (self.delta - self.radius), self.delta**2 - self.radius**2
        outwards = self.radius * shift.real
        inverse_gains = (outwards + np.sqrt(outwards**2 + np.abs(shift) ** 2 * room)) / room
        useful = (self.states[..., None] > 0) & (shift.real > 0)
        with np.errstate(divide="ignore", over="ignore"):
            gains = 1 / np.max(useful * inverse_gains, axis=1).min(axis=1)
            return losses * gains**2, gains

    def generator(self, start: int, x: Array, gain: float) -> Generator:
        """Return one start as a generator."""
        parts = []
        for pole, q, vectors in zip(self.poles[start], self.states[start], x, strict=True):
            A, M, K = rank_one(pole, gain * vectors[: self.m], vectors[self.m :])
            parts.append(Generator(A[:q, :q], M[:q], K[:, :q]))
        return in_parallel(parts)


def _angles(
    task: RobustTask, likely: Array, order: int, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw each section's angle. Return those, and its states: 0 once the order is used up."""
    real = np.abs(np.angle(task.arc.real_points(task.delta)))
    angles = rng.choice(np.append(likely, np.repeat(real, len(likely) // 2)), shape)
    angles = np.where(rng.random(shape) < _ANYWHERE, rng.uniform(*task.arc, shape), angles)
    states, left = np.zeros(shape, int), np.full(shape[0], order)
    for i in range(shape[1]):
        if len(real):
            angles[left == 1, i] = rng.choice(real, np.sum(left == 1))
        states[:, i] = np.minimum(np.where(np.isin(angles[:, i], real), 1, 2), left)
        left -= states[:, i]
    return angles, states

"""A generator with its constraints linearised, and the convex program for a step from it.

A step is (dK̄, X), where [Ã M̄] moves by X times its orthogonal complement. For X = 0 the margin
and the caps are exactly second-order cones in K̄. No size here depends on the plant's states.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics.least_distance import least_distance
from ..._numerics.linalg import spectral_radius
from ..._numerics.values import Array
from ..problem import Generator
from ..robust_task import Mode, RobustTask
from ..sensitivities import Grid
from .normal_form import complement, normal, orthonormal

# Subproblems aim this far inside each constraint, so that an iterate near the aim still meets it.
GROWTH_AIM, CONE_AIM = 5e-6, 3e-4
_ROUNDS = 25


class Cuts(NamedTuple):
    """Tangents to the cones: to the margin at flat grid indices, and to the caps along vectors."""

    places: Array
    phases: Array
    caps: Array
    directions: Array


class Step(NamedTuple):
    """A solution: the step, the excess that it leaves, and the multipliers of growths and cuts."""

    change: Array
    excess: float
    cuts: Cuts
    multipliers: Array


class Point:
    """A generator in normal form, with the complement ``rest`` of its [Ã M̄]."""

    def __init__(self, task: RobustTask, generator: Generator, rest: Array, grid: Grid) -> None:
        self.task, self.generator, self.rest, self.grid = task, generator, rest, grid
        self.loss = float(np.sum(generator.K**2))
        self.modes = [Mode.of(path, generator) for path in task.paths]
        growth = np.array([abs(mode.value) for mode in self.modes])
        self.lack = (task.delta - growth) / (task.delta - 1) + GROWTH_AIM
        self.capped = task.cap_rows @ generator.K * (1 + CONE_AIM)
        self.scale, self.values = (task.margin or 0) * (1 + CONE_AIM), np.zeros((0, 1), complex)
        if task.margin:
            values, self._onward, self.states = grid.parts(generator)
            self.values = values * self.scale
        self.excess = (
            float(
                max(
                    np.abs(self.values).max(initial=1),
                    np.linalg.norm(self.capped, axis=1).max(initial=1),
                )
            )
            - 1
        )

    @property
    def exposed(self) -> bool:
        """Whether every subset grows at δ."""
        return bool(self.lack.max() < 0.9 * GROWTH_AIM)

    @property
    def feasible(self) -> bool:
        """Whether it also keeps the caps, and the margin on the grid."""
        return self.exposed and self.excess < 0.5 * CONE_AIM

    @property
    def gradient(self) -> Array:
        """That of half the loss."""
        return np.append(self.generator.K, np.zeros(self.generator.M.size))

    def moved(self, change: Array) -> "Point":
        """Return the generator after a step. It is stable whatever the step."""
        (A, M, K), rest = self.generator, self.rest
        gain, X = K + change[: K.size].reshape(K.shape), change[K.size :].reshape(M.shape)
        if X.any():
            rows = orthonormal(np.hstack([A, M]) + X @ rest)
            A, M = np.hsplit(rows, [len(A)])
            if spectral_radius(A) > (radius := search_radius(self.task)):
                A, M, gain = normal(Generator(A, M, gain), radius)
                return Point(
                    self.task, Generator(A, M, gain), complement(Generator(A, M, gain)), self.grid
                )
            rest = orthonormal(rest - rest @ rows.T @ rows)
        return Point(self.task, Generator(A, M, gain), rest, self.grid)

    def _rows(self, to_K: Array, to_A: Array, state: Array, read: Array) -> Array:
        """Return the slopes of to_K dK state + to_A (dA state + dM read), for stacked vectors."""
        through = np.concatenate([state, read], axis=-1) @ self.rest.T
        parts = (a[:, :, None] * b[:, None, :] for a, b in ((to_K, state), (to_A, through)))
        return np.hstack([x.reshape(len(x), x.shape[1] * x.shape[2]) for x in parts])

    @cached_property
    def growth_rows(self) -> Array:
        """The slopes of the growth rates, in units of δ − 1."""
        return self._rows(*map(np.array, list(zip(*self.modes, strict=True))[1:])).real / (
            self.task.delta - 1
        )

    def margin_rows(self, places: Array) -> Array:
        """Return the complex slopes of ``values`` at flat indices."""
        if not len(places):
            return np.zeros((0, len(self.gradient)))
        grid, at = self.grid, np.unravel_index(places, self.values.shape)
        return self.scale * self._rows(
            grid.to_loop[at], self._onward[at], self.states[at], grid.from_loop[at]
        )

    def predicted(self, change: Array) -> tuple[Array, Array]:
        """Return ``values`` and ``capped`` after a step, to first order."""
        K, M = self.generator.K, self.generator.M
        dK, moves = change[: K.size].reshape(K.shape), change[K.size :].reshape(M.shape) @ self.rest
        values = self.values
        if self.task.margin:
            grid, q = self.grid, len(M)
            terms = (grid.to_loop @ dK + self._onward @ moves[:, :q]) * self.states
            values = values + self.scale * (
                terms.sum(axis=2) + np.sum(self._onward @ moves[:, q:] * grid.from_loop, axis=2)
            )
        return values, self.capped + self.task.cap_rows @ dK * (1 + CONE_AIM)

    def constraints(self, cuts: Cuts) -> tuple[Array, Array]:
        """Return rows and levels, with rows @ step ≥ levels, for the cuts."""
        turn, rows = cuts.phases.conj(), self.task.cap_rows[cuts.caps] * (1 + CONE_AIM)
        by_cap = (rows[:, :, None] * cuts.directions[:, None, :]).reshape(
            len(rows), self.generator.K.size
        )
        slopes = (
            (turn[:, None] * self.margin_rows(cuts.places)).real,
            np.pad(by_cap, ((0, 0), (0, self.generator.M.size))),
        )
        values = (
            (turn * self.values.flat[cuts.places]).real,
            np.sum(self.capped[cuts.caps] * cuts.directions, axis=1),
        )
        return -np.vstack(slopes), np.concatenate(values) - 1

    def lagrangian_slope(self, step: Step) -> Array:
        """Return the constraints' slopes here, weighted by a step's multipliers."""
        return step.multipliers @ np.vstack([self.growth_rows, self.constraints(step.cuts)[0]])

    def solve(
        self, centre: Array, shape: Array, allowed: float, price: float | None, known: Cuts | None
    ) -> Step | None:
        """Minimise |x| over the steps ``centre`` + ``shape`` x, by adding tangents to the cones.

        The cones may be exceeded by ``allowed``, and by more at ``price`` if that is given.
        """
        cuts = _joined(known, _tangents(self.values, self.capped, 0.9))
        for _ in range(_ROUNDS):
            cone_rows, cone_levels = self.constraints(cuts)
            rows = np.vstack([self.growth_rows, cone_rows])
            levels = np.concatenate([self.lack, cone_levels - allowed]) - rows @ centre
            rows, count = rows @ shape, len(self.lack)
            if price is not None:  # the excess is t / √price − ½, so that it costs about price / 2
                column = np.append(np.zeros(count), np.ones(len(cone_rows) + 1))
                rows = np.column_stack([np.pad(rows, ((0, 1), (0, 0))), column / np.sqrt(price)])
                levels = np.append(levels, 0) + column / 2
            solved = least_distance(rows, levels)
            if solved is None:
                return None
            x, multipliers = solved
            excess = allowed if price is None else max(0.0, x[-1] / np.sqrt(price) - 0.5)
            change = centre + shape @ x[: shape.shape[1]]
            multipliers = multipliers[: count + len(cone_rows)]
            step = _active(Step(change, excess, cuts, multipliers), count)
            slack = 0.1 * CONE_AIM + 0.02 * excess
            more = _tangents(*self.predicted(change), 1 + excess + slack)
            if not len(more.places) + len(more.caps):
                break
            cuts = _joined(cuts if len(cone_rows) < 6 * len(centre) else step.cuts, more)
        return step


def search_radius(task: RobustTask) -> float:
    """Return the largest pole modulus that the search uses. Nearer 1, the grid would miss peaks."""
    return min(task.radius, 1 - 0.05 * (1 - 1 / task.delta))


def _tangents(values: Array, capped: Array, above: float) -> Cuts:
    """Return tangents where the cones are above a level: at each peak, and now and then between."""
    sizes = np.abs(values)
    padded = np.pad(sizes, ((0, 0), (1, 1)))
    chosen = (sizes >= padded[:, :-2]) & (sizes >= padded[:, 2:])
    chosen[:, ::4] |= above >= 1
    places, norms = np.flatnonzero(chosen & (sizes > above)), np.linalg.norm(capped, axis=1)
    places, caps = places[np.argsort(-sizes.flat[places])[:60]], np.flatnonzero(norms > above)
    return Cuts(
        places, values.flat[places] / sizes.flat[places], caps, capped[caps] / norms[caps, None]
    )


def _joined(first: Cuts | None, second: Cuts) -> Cuts:
    return second if first is None else Cuts(*map(np.concatenate, zip(first, second, strict=True)))


def _active(step: Step, subsets: int) -> Step:
    """Keep only the cuts that bind."""
    cuts, weights = step.cuts, step.multipliers[subsets:]
    margin, caps = np.split(weights > 0, [len(cuts.places)])
    kept = Cuts(cuts.places[margin], cuts.phases[margin], cuts.caps[caps], cuts.directions[caps])
    return step._replace(
        cuts=kept, multipliers=np.append(step.multipliers[:subsets], weights[weights > 0])
    )

"""Lower the loss at a fixed order. Once an iterate is feasible, every later one is."""

import math

import numpy as np
import scipy.linalg

from ..._numerics import canonical
from ..._numerics.linalg import power_series
from ..problem import Generator
from ..robust_task import RobustTask
from ..sensitivities import Grid
from .normal_form import complement, normal
from .subproblem import CONE_AIM, Cuts, Point, Step, search_radius

PRICE = 60.0  # of the excess over the margin and the caps, against the logarithm of the loss
_RESET = 15  # steps on one estimate of the curvature


def merit(point: Point) -> float:
    """Order points: the feasible by their loss, and after them the rest, by a penalty."""
    if not point.exposed:
        return math.inf
    if point.feasible:
        return math.log(point.loss + 1e-300)
    return math.log(point.loss + point.task.loss_unit + 1e-300) + 1e3 + PRICE * point.excess


def placed(task: RobustTask, generator: Generator) -> Point:
    """Return the point of any stable generator, on a grid that resolves its poles."""
    generator = normal(generator, search_radius(task))
    grid = task.sensitivities.grid_for(generator.A) if task.margin else Grid(*np.zeros((4, 0)))
    return Point(task, generator, complement(generator), grid)


class Descent:
    """Sequential convex steps, with a BFGS estimate of the curvature that they leave out."""

    def __init__(self, point: Point, *, free_poles: bool = True) -> None:
        self.point, self.free_poles = point, free_poles
        self.last: Step | None = None
        self._reset()

    def _reset(self) -> None:
        """Measure a step by the change in F̄ that it makes, in the H₂ norm."""
        A, M, K = self.point.generator
        self.metric = np.eye(K.size + M.size, K.size)
        if self.free_poles:
            sizes, vectors = canonical.eigh(power_series(A.T, K.T @ K))
            root = vectors / np.sqrt(
                np.abs(sizes) + 1e-3 * (self.point.loss or self.point.task.loss_unit) + 1e-300
            )
            self.metric = scipy.linalg.block_diag(np.eye(K.size), np.kron(root, np.eye(M.shape[1])))
        self.inverse, self.age = np.linalg.pinv(self.metric), 0
        self.curvature = np.eye(self.metric.shape[1])

    @property
    def _cuts(self) -> Cuts | None:
        return self.last and self.last.cuts

    def expose(self) -> bool:
        """Bring a start to where every subset grows, by Newton steps or else by a larger gain."""
        start = self.point
        for factor in (1, 1.1, 1.5, 3, 10, 100, 1e4):
            point = start if factor == 1 else start.moved(start.gradient * (factor - 1))
            point = self._restored(point, math.inf, 4 if factor < 3 else 0)
            if point.exposed:
                self.point = point
                self._reset()
                return True
        return False

    def _restored(self, point: Point, allowed: float, tries: int = 3) -> Point:
        """Undo what the linearisation missed, by the shortest steps."""
        for _ in range(tries):
            if point.exposed and point.excess < 1.2 * allowed + 0.5 * CONE_AIM:
                break
            step = point.solve(
                np.zeros(len(self.metric)), self.metric, min(allowed, 1e6), None, self._cuts
            )
            if step is None or np.linalg.norm(self.inverse @ step.change) ** 2 > point.loss:
                break
            point = point.moved(step.change)
        return point

    def propose(self) -> Step | None:
        """Solve the convex subproblem at the present point."""
        point = self.point
        shape = self.metric @ np.linalg.inv(np.linalg.cholesky(self.curvature)).T
        price = (
            None
            if point.feasible
            else PRICE * max(point.loss + point.task.loss_unit, point.task.bound.value)
        )
        return point.solve(-shape @ (point.gradient @ shape), shape, 0.0, price, self._cuts)

    def advance(self) -> float:
        """Take one step, and return the fall in the merit."""
        point, step = self.point, self.propose()
        if step is None:
            return 0.0
        self.last = step
        if point.feasible and -2 * point.gradient @ step.change < 4e-6 * point.loss:
            return 0.0
        for length in (1, 0.35, 0.1, 0.02):
            allowed = 0 if point.feasible else length * step.excess + (1 - length) * point.excess
            trial = self._restored(point.moved(length * step.change), allowed)
            if merit(trial) < merit(point):
                self._learn(point, trial, step, length)
                self.point = trial
                return merit(point) - merit(trial)
        return 0.0

    def _learn(self, point: Point, trial: Point, step: Step, length: float) -> None:
        s = self.inverse @ step.change * length
        slopes = [x.gradient - x.lagrangian_slope(step) for x in (point, trial)]
        y, along = (slopes[1] - slopes[0]) @ self.metric, self.curvature @ s
        expected, self.age = s @ along, self.age + 1
        if not expected > 0 or y @ y > 1e6 * along @ along:
            return
        if s @ y < 0.2 * expected:  # Powell's damping keeps the estimate definite
            share = 0.8 * expected / (expected - s @ y)
            y = share * y + (1 - share) * along
        self.curvature = (
            self.curvature + np.outer(y, y) / (s @ y) - np.outer(along, along) / expected
        )

    def run(self, steps: int, tolerance: float) -> Point:
        """Advance until three steps together gain less than ``tolerance``, and ever less."""
        gains = [math.inf] * 2
        for _ in range(steps):
            feasible = self.point.feasible
            gains.append(self.advance())
            point = self.point
            if (
                point.task.margin
                and self.free_poles
                and len(point.grid.lacking(point.generator.A, 0.45))
            ):
                self.point, self.last, gains = (
                    placed(point.task, point.generator),
                    None,
                    [math.inf] * 2,
                )
                self._reset()
                continue
            slowing = (
                sum(gains[-3:]) < tolerance * (1 if feasible else 50) and gains[-1] <= gains[-2]
            )
            if slowing or not (gains[-1] or self.age):
                break
            if not gains[-1] or self.age >= _RESET or self.point.feasible != feasible:
                self._reset()
        return self.point

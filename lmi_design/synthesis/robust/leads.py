"""The starts of the search. Each subset can grow at several angles, so there are many optima."""

from contextlib import suppress

import numpy as np
import scipy.linalg

from ..problem import Generator
from ..realisations import lossless_chain
from ..robust_task import RobustTask
from .anchors import Anchors
from .descent import Descent, merit, placed
from .normal_form import section, truncated
from .subproblem import Point

_RESTARTS = 20
_EFFORT = 4e6  # restarts times subsets times states cubed


def leads(
    task: RobustTask, given: list[Generator], most: int, rng: np.random.Generator
) -> list[Point]:
    """Return a few distinct starts that expose every subset, the most promising first."""
    anchors, guesses = Anchors(task), {}
    for k in range(0 if not len(anchors.G) else 6 if len(anchors.G) == 1 else 12):
        x = anchors.search(rng, 0.0 if k == 0 else 1.0 if k % 2 else 3.0)
        if x is not None and x.any():
            guesses[round(100 * float(np.log(x @ x)))] = anchors.generator(x)
    generators = [*given, *(guesses[key] for key in sorted(guesses)[:5])]
    points = [
        x
        for generator in generators
        for x in _settled(task, generator, most, 0 if task.margin else 5)
    ]
    if task.subsets and not (points and min(x.loss for x in points) < 1.01 * task.bound.value):
        work = sum((len(path.A) + 4) ** 3 for path in task.paths)
        for _ in range(int(np.clip(_EFFORT / work, 0 if points else 6, _RESTARTS))):
            best = min(points, key=_estimate, default=None)
            points += _settled(task, _random(task, best, most, rng), most, 7)
        points = [
            x for point in _distinct(points)[:5] for x in _settled(task, point.generator, most, 10)
        ]
    return _distinct(points)[:3]


def random_leads(task: RobustTask, most: int, rng: np.random.Generator, count: int) -> list[Point]:
    """Return the best few of ``count`` random starts, for when the usual ones lead nowhere."""
    points = [
        x for _ in range(count) for x in _settled(task, _random(task, None, most, rng), most, 6)
    ]
    return sorted(points, key=merit)[:2]


def _estimate(point: Point) -> float:
    return point.loss * (1 + point.excess) ** 2


def _distinct(points: list[Point]) -> list[Point]:
    points = sorted(points, key=_estimate)
    return [
        x
        for i, x in enumerate(points)
        if all(abs(x.loss - y.loss) > 0.01 * x.loss for y in points[:i])
    ]


def _settled(task: RobustTask, generator: Generator, most: int, steps: int) -> list[Point]:
    """Return the point after a few steps from a generator, unless it leads nowhere."""
    with suppress(np.linalg.LinAlgError):
        descent = Descent(
            placed(task, truncated(generator, most, 1e-4) if generator.K.any() else generator)
        )
        if descent.expose():
            return [descent.run(steps, 1e-3)]
    return []


def _random(task: RobustTask, best: Point | None, most: int, rng: np.random.Generator) -> Generator:
    """Draw poles near the angles at which the best point grows, and now and then anywhere."""
    p, m = task.response.shape
    usual = [0, np.pi] if best is None else [abs(np.angle(x.value)) for x in best.modes]
    radius, width, parts = min(1 / task.delta, task.radius), 1 - 1 / task.delta, []
    for _ in range(rng.integers(1, 4)):
        angle = rng.uniform(0, np.pi) if rng.random() < 0.15 else rng.choice([*usual, 0, np.pi])
        pole = complex(radius * np.sign(np.cos(angle)))
        if most > 1 and (np.sin(angle) > width or rng.random() < 0.5):
            pole = radius * np.exp(
                1j * (angle + rng.choice([2, 5]) * width * rng.standard_normal())
            )
        A, b = lossless_chain([section(pole)])
        parts.append((A, np.outer(b, rng.standard_normal(p)), rng.standard_normal((m, len(A)))))
    blocks, M, K = zip(*parts, strict=True)
    generator = Generator(scipy.linalg.block_diag(*blocks), np.vstack(M), np.hstack(K))
    size = np.sqrt(
        (task.bound.value or task.loss_unit or 1 if best is None else best.loss)
        / sum(np.sum(x**2) * np.sum(y**2) for x, y in zip(M, K, strict=True))
    )
    # Either sign exposes every subset once the gain is high enough. Take the one that does first.
    for factor in 1.6 ** np.arange(-1, 25):
        for sign in (1, -1):
            scaled = generator._replace(K=generator.K * sign * factor * size)
            if task.growth(scaled) >= task.delta:
                return scaled
    return generator

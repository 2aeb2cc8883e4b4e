"""The starts of the search. Each subset can grow at several angles, so there are many optima."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg

from ..problem import Generator
from ..realisations import lossless_chain
from ..robust_task import RobustTask
from . import settings
from .anchors import Anchors
from .descent import Descent
from .iterate import Iterate
from .normal_form import section, truncated
from .trail import Trail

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
    starts += [
        x
        for guess, own_trail in _anchored(task, rng, trail)
        for x in descents_from(task, guess, order, own_trail)
    ]
    starts = _advanced(starts, settings.FIRST_STEPS)
    for _ in range(_random_count(task, starts)):
        guess = _random_start(task, _best_first(starts)[0].iterate if starts else None, order, rng)
        starts += _advanced(descents_from(task, guess, order, trail), settings.FIRST_STEPS)
    starts = _advanced(_best_first(starts)[: settings.KEPT_STARTS], settings.FURTHER_STEPS)
    return _best_first(starts)[0].iterate if starts else None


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
    pair_counts = [settings.ANCHOR_PAIRS]
    if task.channel.limits.order and task.arc.real_points(task.delta):
        pair_counts.insert(0, 0)
    for pairs in pair_counts:
        anchors, seen = Anchors(task, trail, pairs), list[float]()
        count = settings.ANCHOR_SEARCHES if anchors.G.size else 0
        found = (anchors.search(rng, _SPREADS[k % 2] if k else 0.0, seen) for k in range(count))
        for best in sorted(filter(None, found), key=lambda x: x.loss)[: settings.ANCHOR_STARTS]:
            yield anchors.generator(best.x), best.trail


def _random_count(task: RobustTask, starts: list[Descent]) -> int:
    """Return how many random starts the plant's size allows, and none if the bound is reached."""
    if any(x.iterate.loss < (1 + settings.DISTINCT) * task.bound.value for x in starts):
        return 0
    affordable = int(
        settings.EFFORT / sum((len(path.A) + _TYPICAL_ORDER) ** 3 for path in task.paths)
    )
    return min(
        max(affordable, 0 if starts else settings.FEWEST_RANDOM_STARTS), settings.RANDOM_STARTS
    )


def _best_first(starts: list[Descent]) -> list[Descent]:
    """Sort the starts by their estimated final loss, and drop those that repeat a loss.

    Removing an excess is taken to multiply the loss by (1 + excess)².
    """
    distinct: list[Descent] = []
    for descent in sorted(starts, key=lambda x: x.iterate.loss * (1 + x.iterate.excess) ** 2):
        loss = descent.iterate.loss
        if all(abs(loss - x.iterate.loss) > settings.DISTINCT * loss for x in distinct):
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
    blocks, M, K = zip(*parts, strict=True)
    generator = Generator(scipy.linalg.block_diag(*blocks), np.vstack(M), np.hstack(K))
    loss = sum(np.sum(x**2) * np.sum(y**2) for x, y in zip(M, K, strict=True))
    size = np.sqrt((best.loss if best else task.bound.value or task.loss_unit or 1) / loss)
    # Either sign exposes every subset once the gain is high enough. Take the one that does first.
    for factor in np.outer(_GAINS, [1, -1]).ravel():
        scaled = generator._replace(K=generator.K * factor * size)
        if task.growth(scaled) >= task.delta:
            return scaled
    return generator

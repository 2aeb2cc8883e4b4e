"""The starts of the search. Each subset can grow at several angles, so there are many optima."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ..._numerics import canonical
from ...analysis.joint.tree import Minimiser
from ..problem import Generator, in_parallel, pair_generator, rank_one, real_generator
from . import tuning
from .anchors import Anchors
from .descent import Descent, rank
from .iterate import Iterate, Trail, truncated
from .screening import screened
from .task import RobustTask

_SPREADS = (3.0, 1.0)  # of the anchors' noise, in turn; the first search has none
_TYPICAL_ORDER = 4  # generator states, added to a path's size to estimate the work

Guess = tuple[Generator, Trail]  # with the subproblems that led to it


def best_start(
    task: RobustTask, given: list[Generator], order: int, seed: int, trail: Trail
) -> Iterate | None:
    """Return the best of the ``given`` starts and new ones, after a few steps from each.

    The joint program's minimisers come first. If one of them reaches the bound, no more are sought.
    A margin alone needs no new ones here: see ``other_modes``.
    """
    if not task.subsets and (starts := _tried(task, ((x, trail) for x in given), order, 0)):
        return _best_first(starts)[0].iterate
    rng, starts = np.random.default_rng(seed), []
    for guesses in (
        ((_generator_of(x), trail) for x in task.proof.minimisers),
        ((x, trail) for x in given),
        _anchored(task, rng, trail),
        _random(task, order, rng, trail),
    ):
        starts += _tried(task, guesses, order, tuning.FIRST_STEPS)
        if any(_reached_bound(x.iterate) for x in starts):
            return min((x.iterate for x in starts), key=rank)
    starts = [_advanced(x, tuning.FURTHER_STEPS) for x in _best_first(starts)[: tuning.KEPT_STARTS]]
    return _best_first(starts)[0].iterate if starts else None


def other_modes(task: RobustTask, first: Iterate, order: int) -> Iterator[tuple[float, Generator]]:
    """Yield the closed form for the full replay at each other peak, with its bound, cheapest first.

    A margin may cost much more at the best angle than at the next best. A descent does not cross
    from one peak to another, so each needs its own start.
    """
    anchors, mode = Anchors(task, first.trail, tuning.ANCHOR_PAIRS), first.modes[0].value
    points, floors = anchors.points[: anchors.peaks], anchors.floors[:1, : anchors.peaks].ravel()
    for i in np.argsort(floors):
        z, G = complex(points[i]), anchors.G[0, i]
        if i == np.argmin(np.abs(np.angle(points) - abs(np.angle(mode)))):
            continue
        left, _, right = canonical.svd(G if z.imag else G.real)
        if not z.imag:
            pole = np.sign(z.real) * min(task.radius, 1 / task.delta)
            yield floors[i], real_generator(G.real, z.real, left[:, 0], right[0], pole, 1)
        elif order > 1:
            yield floors[i], pair_generator(G, z, right[0].conj())


def descents_from(task: RobustTask, guess: Generator, order: int, trail: Trail) -> list[Descent]:
    """Return a list with the descent from a guess. It is empty if the guess cannot be exposed."""
    with suppress(np.linalg.LinAlgError):
        start = Iterate.of(task, truncated(guess, order) if guess.K.any() else guess, trail)
        if (descent := Descent(start)).expose():
            return [descent]
    return []


def _tried(task: RobustTask, guesses: Iterable[Guess], order: int, steps: int) -> list[Descent]:
    """Take some steps from each guess, until one reaches the bound."""
    found: list[Descent] = []
    for guess, trail in guesses:
        found += [_advanced(x, steps) for x in descents_from(task, guess, order, trail)]
        if steps and found and _reached_bound(found[-1].iterate):
            break
    return found


def _advanced(descent: Descent, steps: int) -> Descent:
    with suppress(np.linalg.LinAlgError):
        descent.descend(steps)
    return descent


def _reached_bound(start: Iterate) -> bool:
    return start.feasible and start.loss < (1 + tuning.NEAR_BOUND) * start.task.least_loss


def _generator_of(minimiser: Minimiser) -> Generator:
    """Realise the joint program's minimiser, with a pair of poles for each of its subsets."""
    parts = []
    for z, X in zip(*minimiser, strict=True):
        left, sizes, right = np.linalg.svd(X)  # X has rank one
        parts.append(rank_one(1 / z, -sizes[0] * left[:, 0], right[0] / z))
    return in_parallel(parts)


def _anchored(task: RobustTask, rng: np.random.Generator, trail: Trail) -> Iterator[Guess]:
    """Yield the cheapest generators from the anchor program."""
    anchors, seen = Anchors(task, trail, tuning.ANCHOR_PAIRS), list[float]()
    count = tuning.ANCHOR_SEARCHES if anchors.G.size else 0
    found = (anchors.search(rng, _SPREADS[k % 2] if k else 0.0, seen) for k in range(count))
    for best in sorted(filter(None, found), key=lambda x: x.loss)[: tuning.ANCHOR_STARTS]:
        yield anchors.generator(best.x), best.trail


def _random(
    task: RobustTask, order: int, rng: np.random.Generator, trail: Trail
) -> Iterator[Guess]:
    """Yield as many screened starts as the plant's size allows."""
    work = sum((len(path.A) + _TYPICAL_ORDER) ** 3 for path in task.paths)
    count = min(max(int(tuning.WORK / work), tuning.FEWEST_RANDOM_STARTS), tuning.RANDOM_STARTS)
    likely = Anchors(task, trail, tuning.ANCHOR_PAIRS).points
    for guess in islice(screened(task, likely, order, rng), count):
        yield guess, trail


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

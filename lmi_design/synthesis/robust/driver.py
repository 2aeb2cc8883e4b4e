"""From several starts to one verified generator, and the record of the way to it."""

from contextlib import suppress

import numpy as np

from ...analysis.bound import margin_ceiling
from ..problem import Generator
from ..robust_task import RobustTask
from ..search import Search
from . import settings
from .descent import Descent, rank
from .iterate import Iterate
from .orders import climb, least_order
from .settings import MOST_ORDER
from .starts import best_start, descents_from
from .trail import Trail

# The least gain of two more additions, and what a lower order may cost. A margin goes on gaining
# from every state, so without order= it is cut off sooner.
_LEAST_GAIN, _LEAST_GAIN_OF_MARGIN = 0.002, 0.02
_SPARED, _SPARED_OF_MARGIN = 0.001, 0.025
_VERIFIED = 4  # of the best iterates, until one passes
_GRID_ROUNDS = 8  # times that the level sets may add angles


def solve_robust(search: Search, given: list[Generator], seed: int) -> None:
    """Search from the ``given`` generators and from new starts, and offer what verifies."""
    task = search.task
    assert isinstance(task, RobustTask)
    order, trail = task.channel.limits.order, Trail()
    most = min(order or (settings.DEFAULT_ORDER if task.margin else MOST_ORDER), MOST_ORDER)
    found = _climbed(best_start(task, given, most, seed, trail), most)
    if task.margin and not any(x.feasible for x in found):
        # Aim at the ceiling. That does not depend on the margin asked for, so the margin that the
        # error offers is found again when it is asked for.
        widest = task.with_margin(margin_ceiling(task.channel, task.delta))
        for best in _climbed(best_start(widest, [], most, seed, trail), most)[:1]:
            start = Iterate.of(task, best.generator, best.trail)
            reached = _climbed(start, most) if start.feasible else [start]
            found = sorted([*reached, *(found if len(task.cap_rows) else [])], key=rank)
    if found and not order:
        found.insert(0, least_order(found, _SPARED_OF_MARGIN if task.margin else _SPARED))
    _conclude(search, found, trail)


def continue_from(search: Search, generator: Generator) -> None:
    """Descend from the design for a nearby δ, at its order."""
    assert isinstance(search.task, RobustTask)
    trail = Trail()
    starts = descents_from(search.task, generator, len(generator.A), trail)
    with suppress(np.linalg.LinAlgError):
        _conclude(search, [x.run(2 * settings.STEPS) for x in starts], trail)


def _conclude(search: Search, found: list[Iterate], trail: Trail) -> None:
    """Offer the iterates in turn until one verifies, and record the steps that led to it."""
    search.other_subproblems += len(trail.solved)
    for iterate in [x for x in found if x.trail.has_solution][:_VERIFIED]:
        before = len(trail.solved)
        last = _offer(search, iterate)
        search.other_subproblems += len(trail.solved) - before
        if search.best is not None:
            search.steps = last.trail.ending_at(search.best.loss)
            search.other_subproblems -= len(search.steps)
            search.stop_reason = "neither a step nor more states lowered the loss further"
            return


def _climbed(start: Iterate | None, most: int) -> list[Iterate]:
    """Return the iterates of every order that a start leads to, the best first."""
    if start is None:
        return []
    margin, order = start.task.margin, start.task.channel.limits.order
    top = min(most, order or max(settings.DEFAULT_ORDER, start.order))
    return sorted(
        climb(start, top, _LEAST_GAIN_OF_MARGIN if margin and not order else _LEAST_GAIN), key=rank
    )


def _offer(search: Search, iterate: Iterate) -> Iterate:
    """Test the margin by level sets, and step again with each angle that the grid missed."""
    task = iterate.task
    for _ in range(_GRID_ROUNDS):
        trial = task.judge(iterate.generator)
        search.offer(trial)
        if trial is None or trial.within_limits or not iterate.feasible:
            break
        iterate = Descent(Iterate.of(task, iterate.generator, iterate.trail)).run(
            settings.INFEASIBLE_STEPS
        )
    return iterate

"""The whole search: from several starts to one verified generator, with its history."""

from contextlib import suppress

import numpy as np

from ...analysis.bound import margin_ceiling
from ..problem import Generator
from ..robust_task import RobustTask
from ..search import Search
from . import settings
from .descent import Descent, rank
from .iterate import Iterate
from .orders import least_order, raise_order
from .settings import MOST_ORDER
from .starts import best_start, descents_from
from .trail import Trail

# Shares of the loss, without a margin and with one. Under a margin every further state saves
# something, so without order= the search stops sooner.
_LEAST_SAVING, _LEAST_SAVING_WITH_MARGIN = 0.002, 0.02  # needed from the last two additions
_ORDER_COST, _ORDER_COST_WITH_MARGIN = 0.001, 0.025  # what a lower order may add
_MOST_TESTED = 4  # the most iterates that are tested, best first, until one passes
_GRID_ROUNDS = 8  # times that the level sets may add angles


def solve_robust(search: Search, given: list[Generator], seed: int) -> None:
    """Search from the ``given`` generators and from new starts, and offer the best result."""
    task = search.task
    assert isinstance(task, RobustTask)
    order, trail = task.channel.limits.order, Trail()
    max_order = min(order or (settings.DEFAULT_ORDER if task.margin else MOST_ORDER), MOST_ORDER)
    found = _at_each_order(best_start(task, given, max_order, seed, trail), max_order)
    if task.margin and not any(x.feasible for x in found):
        # Aim at the ceiling. That does not depend on the margin asked for, so the margin that the
        # error offers is found again when it is asked for.
        widest = task.with_margin(margin_ceiling(task.channel, task.delta))
        at_ceiling = _at_each_order(best_start(widest, [], max_order, seed, trail), max_order)
        if at_ceiling:
            start = Iterate.of(task, at_ceiling[0].generator, at_ceiling[0].trail)
            reached = _at_each_order(start, max_order) if start.feasible else [start]
            if len(task.cap_rows):  # the first search may have come nearer to the caps
                reached += found
            found = sorted(reached, key=rank)
    if found and not order:
        found.insert(0, least_order(found, _ORDER_COST_WITH_MARGIN if task.margin else _ORDER_COST))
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
    for iterate in [x for x in found if x.trail.has_solution][:_MOST_TESTED]:
        before = len(trail.solved)
        last = _offer(search, iterate)
        search.other_subproblems += len(trail.solved) - before
        if search.best is not None:
            search.steps = last.trail.ending_at(search.best.loss)
            search.other_subproblems -= len(search.steps)
            search.stop_reason = "neither a step nor more states lowered the loss further"
            return


def _at_each_order(start: Iterate | None, max_order: int) -> list[Iterate]:
    """Return the iterates of every order that a start leads to, the best first."""
    if start is None:
        return []
    margin, order = start.task.margin, start.task.channel.limits.order
    top = min(max_order, order or max(settings.DEFAULT_ORDER, start.order))
    return sorted(
        raise_order(
            start, top, _LEAST_SAVING_WITH_MARGIN if margin and not order else _LEAST_SAVING
        ),
        key=rank,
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

"""method="lmi" with subsets or a margin: from several starts to one verified generator."""

from contextlib import suppress

import numpy as np

from ...analysis.bound import margin_ceiling
from ...errors import ArgumentError
from ..problem import Generator
from ..robust_task import RobustTask
from ..search import Search
from .descent import Descent, merit, placed
from .last_step import conic_step
from .leads import leads, random_leads
from .orders import climb, shrunk
from .subproblem import Point

DEFAULT_ORDER = 8
MOST_CHANNELS = 400  # actuators times sensors
_MOST_ORDER = 40
_FEW_PERCENT = 0.025


def solve_robust(search: Search, given: list[Generator], seed: int) -> None:
    """Search from the ``given`` generators and from the anchors, and offer what verifies."""
    task = search.task
    assert isinstance(task, RobustTask)
    (p, m), order = task.response.shape, task.channel.limits.order
    if p * m > MOST_CHANNELS:
        raise ArgumentError(
            f"With against or min_disk_margin, actuators times sensors is limited to "
            f"{MOST_CHANNELS}, and here it is {p * m}. Choose fewer with actuators= or sensors=."
        )
    most = min(order or (DEFAULT_ORDER if task.margin else _MOST_ORDER), _MOST_ORDER)
    worth = 0.02 if task.margin and not order else 0.002
    rng = np.random.default_rng(seed)
    found = _climbed(leads(task, given, most, rng), most, worth)
    if task.margin and (most <= 3 or not (found and found[0].feasible)):
        found = sorted(found + _climbed(random_leads(task, most, rng, 12), most, worth), key=merit)
    if task.margin and not (found and found[0].feasible):
        widest = _widest_margin(task, most, seed)
        if widest is not None:
            start = placed(task, widest.generator)
            # Without caps, only this start is reported as the best: asking for it leads here again.
            rest = found if len(task.cap_rows) else []
            found = sorted(
                [*rest, *(_climbed([start], most, worth) if start.feasible else [start])], key=merit
            )
    if found and not order:
        found.insert(0, _least_order(found, _FEW_PERCENT if task.margin else 1e-3))
    for point in found[:4]:
        _verify(search, point)
        if search.best is not None:
            search.stop_reason = "neither a step nor more states lowered the loss further"
            return


def _climbed(starts: list[Point], most: int, worth: float) -> list[Point]:
    """Return the points of every order that the starts lead to, the best first."""
    found: list[Point] = []
    for start in starts:
        task = start.task
        slack = 0 if task.margin else 0.1
        if found and np.log(start.loss + 1e-300) > min(map(merit, found)) + slack:
            continue
        top = task.channel.limits.order or max(DEFAULT_ORDER, len(start.generator.A))
        with suppress(np.linalg.LinAlgError):
            found += climb(start, min(most, top), worth, 25)
    found.sort(key=merit)
    if found and len(found[0].generator.A) == most:  # a larger generator shows which states matter
        with suppress(np.linalg.LinAlgError):
            other = shrunk(climb(found[0], most + 2, worth, 15)[-1], most, 50)
            found = sorted([*found, *filter(None, [other])], key=merit)
    return found


def _widest_margin(task: RobustTask, most: int, seed: int) -> Point | None:
    """Aim at the ceiling of the margin. The result does not depend on the margin asked for."""
    bold, rng = (
        task.with_margin(margin_ceiling(task.channel, task.delta)),
        np.random.default_rng(seed),
    )
    starts = [*leads(bold, [], most, rng)[:1], *random_leads(bold, most, rng, 8)]
    return next(iter(_climbed(starts, most, 0.02)), None)


def _least_order(found: list[Point], share: float) -> Point:
    """Return the smallest generator that comes within ``share`` of the best."""
    limit = merit(found[0]) + share
    point = min(
        (x for x in found if merit(x) <= limit), key=lambda x: (len(x.generator.A), merit(x))
    )
    while point.feasible and len(point.generator.A) > 1:
        smaller = None
        with suppress(np.linalg.LinAlgError):
            smaller = shrunk(point, len(point.generator.A) - 1, 20)
        if smaller is None or merit(smaller) > limit:
            break
        point = smaller
    return point


def _verify(search: Search, point: Point) -> None:
    """Test the margin by level sets, and step again with each angle that the grid missed."""
    task = point.task
    for _ in range(8):
        trial = task.judge(point.generator)
        search.record("tangent cuts", "solved", trial, trial is not None and trial.within_limits)
        if trial is None or not point.feasible:
            return
        point = placed(task, point.generator)
        if trial.within_limits:
            status, generator = conic_step(point)
            last = generator and task.judge(generator)
            search.record(
                "cone program",
                status,
                last,
                bool(last and last.within_limits and last.loss < trial.loss),
            )
            return
        point = Descent(point, free_poles=False).run(3, 1e-3)
        if not point.feasible:
            point = Descent(point).run(15, 1e-3)

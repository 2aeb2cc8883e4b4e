"""method="lmi": choose the starts, and run an SDP iteration from each that could be best."""

import numpy as np

from ..._numerics import canonical
from ...analysis.bound import conjugate_floor
from ...analysis.performance import replay_matrix
from ...model.detector import Detector
from ..closed_form import (
    MILD_PENALTY,
    best_pairs,
    first_order_leads,
    left_vector,
    pair_leads,
    real_starts,
)
from ..problem import Generator, Start, Task, whitened
from ..search import NO_GENERATOR, PENALTIES, Search
from .complex_pair import ComplexPair, PlacedPoles
from .real_root import RealRoot

_MOST_PAIR_STARTS = 4  # complex pairs that are iterated, the most promising first
_COSTLY_CAPS = 10  # times the bound: above this loss, the scan is repeated with a higher penalty
_SAME_LOSS = 1e-7  # losses that differ by less than this share count as equal
_LOST_ACCURACY = 1e-5  # an SDP that ends this share above its own start has lost accuracy
_RADIUS_ROOM = 1e-3  # of 1 − 1/δ: the room that free poles need between 1/δ and the radius
_RESTART_DENSITY = 1.5  # random angles per distance to the nearest pole

# A start is skipped if one of its figures is more than this factor above the best loss so far.
# The factors exceed 1 since the figures hold at one angle, which the iteration goes on to move.
_ESTIMATE_FACTOR = 3  # the scan's estimate of the loss
_FLOOR_FACTOR = 1.1  # the lower bound at a scanned angle
_RESTART_FLOOR_FACTOR = 1.3  # the lower bound at a random angle


def solve_lmi(search: Search, start: Detector | None = None, seed: int = 0) -> None:
    """Run the iterations. A start gives only an angle and directions; SDPs give the generator."""
    if start is not None:
        _from_detector(search, start)
        _leave_the_axis(search, np.random.default_rng(seed))
    elif search.task.limited:
        _real_roots(search)
        _limited_pairs(search, MILD_PENALTY)
        # Where keeping the caps costs much, a mild penalty favours only starts that break them.
        costly = search.least_loss > _COSTLY_CAPS * search.task.bound.value
        if len(search.task.cap_rows) and costly and not search.caps_impossible:
            _limited_pairs(search, PENALTIES[1])
    else:
        _free_optimum(search)


def _real_floors(task: Task) -> list[tuple[float, float]]:
    """Return the least loss at each real point, with the point, cheapest first."""
    points = task.arc.real_points(task.delta)
    return sorted(((z * z - 1) / np.linalg.norm(task.real_gain(z), 2) ** 2, z) for z in points)


def _real_roots(search: Search, start: Generator | None = None) -> None:
    """Iterate at ±δ, from the dominant direction of ``start`` or else from scanned ones."""
    task = search.task
    for floor, z in _real_floors(task):
        G = task.real_gain(z)
        if start is None:
            directions = real_starts(G, task.cap_rows)
        else:
            directions = [canonical.svd(start.at(z).real)[0][:, 0]]
        for a in directions:
            if floor < search.least_loss and not search.reached_bound:
                search.run(RealRoot(task, G, z, a, task.order))


def _free_optimum(search: Search) -> None:
    """Without limits, run the SDP from the closed form's best complex pair or real eigenvalue."""
    task = search.task
    real_loss = min((floor for floor, _ in _real_floors(task)), default=np.inf)
    if real_loss > task.bound.value * (1 + _SAME_LOSS):
        judged = [
            (task.judge(generator), angle) for angle, generator in best_pairs(task, real_loss)
        ]
        cheaper = [(x, angle) for x, angle in judged if x and x.loss < real_loss * (1 - _SAME_LOSS)]
        if cheaper:
            best, angle = min(cheaper, key=lambda pair: pair[0].loss)
            z = task.point(angle)
            G = task.response.at(z)
            ell = left_vector(G, best.generator.at(z))
            branch = _pair_branch(task, Start(angle, ell, (ell @ G).conj()))
            search.run(branch)
            # The SDP's conditioning worsens as δ⁴, and as a band's edge nears the real axis.
            inaccurate = not task.arc.whole and search.least_loss > best.loss * (1 + _LOST_ACCURACY)
            if branch.current is None or inaccurate:
                search.record("closed form", NO_GENERATOR, best, True)
                fault = NO_GENERATOR if branch.current is None else "the SDP lost accuracy"
                search.stop_reason = f"{fault}, so its start was kept"
    if real_loss < search.least_loss:
        _real_roots(search)


def _limited_pairs(search: Search, penalty: float) -> None:
    """Under limits, iterate the complex pairs that the scan finds most promising."""
    task = search.task
    if search.reached_bound:
        return
    if task.order == 1:
        scanned = first_order_leads(task, penalty)
    else:
        scanned = pair_leads(
            task.response, task.delta, task.cap_rows, task.radius, task.order, penalty, task.arc
        )
    for merit, floor, start in scanned[:_MOST_PAIR_STARTS]:
        # Without caps the scan's estimate is close; with them it can be far too high.
        promising = len(task.cap_rows) > 0 or merit < np.log(_ESTIMATE_FACTOR * search.least_loss)
        if promising and floor < _FLOOR_FACTOR * search.least_loss:
            search.run(_pair_branch(task, start), penalty)


def _pair_branch(task: Task, start: Start) -> ComplexPair | PlacedPoles:
    """Return the iteration for a complex pair: with free poles, or with poles as parameters."""
    # A radius barely above 1/δ leaves no room for the solver's error in the free poles.
    if task.order > 1 and task.radius < 1 / task.delta + _RADIUS_ROOM * (1 - 1 / task.delta):
        return PlacedPoles(task, start)
    return ComplexPair(task, start, min(task.order, 2))


def _from_detector(search: Search, detector: Detector) -> None:
    """Start at the angle of the detector's dominant eigenvalue, in its dominant directions."""
    task = search.task
    channel = task.channel
    values = np.linalg.eigvals(replay_matrix(channel.loop, detector))
    angle = float(np.clip(abs(np.angle(values[task.arc.nearest(values, task.delta)])), *task.arc))
    generator = whitened(channel, detector)
    if 0 < angle < np.pi:
        left, _, right = canonical.svd(generator.at(task.point(angle)))
        search.run(_pair_branch(task, Start(angle, right[0].conj(), left[:, 0])))
    _real_roots(search, generator)
    if not search.reached_bound and len(task.cap_rows):  # caps leave several real optima
        _real_roots(search)


def _leave_the_axis(search: Search, rng: np.random.Generator) -> None:
    """Iterate complex pairs from random angles, since a real iterate cannot leave the real axis.

    One angle is drawn in each cell of a grid that resolves the poles. Angles at which the lower
    bound is below that of their neighbours are tried, the lowest first. An angle is skipped if its
    bound is too high to beat the best loss so far.
    """
    task = search.task
    if search.reached_bound:
        return
    edges = task.arc.within(task.response.angles(task.delta, density=_RESTART_DENSITY))
    angles = rng.uniform(edges[:-1], edges[1:])
    z = task.delta * np.exp(1j * angles)
    G = task.response(z)
    floors = np.pad(conjugate_floor(G, z), 1, constant_values=np.inf)
    lowest = np.flatnonzero((floors[1:-1] <= floors[:-2]) & (floors[1:-1] < floors[2:]))
    for i in lowest[np.argsort(floors[lowest + 1])][:_MOST_PAIR_STARTS]:
        if floors[i + 1] < _RESTART_FLOOR_FACTOR * search.least_loss and not search.reached_bound:
            left, _, right = canonical.svd(G[i])
            branch = _pair_branch(task, Start(angles[i], left[:, 0].conj(), right[0].conj()))
            branch.kind += " from a restart"
            search.run(branch)

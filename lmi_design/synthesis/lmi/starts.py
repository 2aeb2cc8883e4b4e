"""method="lmi": choose the starts, and run an SDP iteration from each that could win."""

import numpy as np

from ..._numerics import canonical
from ...analysis.bound import conjugate_floor
from ...analysis.performance import replay_matrix
from ...model.detector import Detector
from ..closed_form import best_pairs
from ..problem import Generator, Start, Task, whitened
from ..scan import MILD_PENALTY, first_order_leads, left_vector, pair_leads, real_starts
from ..search import NO_GENERATOR, PENALTIES, Search
from .complex_pair import ComplexPair
from .placed_poles import PlacedPoles
from .real_root import RealRoot

_MOST_LEADS = 4


def solve_lmi(search: Search, start: Detector | None = None, seed: int = 0) -> None:
    """Run the iterations. A start gives only an angle and directions; SDPs give the generator."""
    if start is not None:
        _from_detector(search, start)
        _leave_the_axis(search, np.random.default_rng(seed))
    elif search.task.limited:
        _real_roots(search)
        _limited_pairs(search, MILD_PENALTY)
        # Where the caps are dear, a mild penalty lures every start into breaking them.
        dear = search.least_loss > 10 * search.task.bound.value
        if len(search.task.cap_rows) and dear and not search.hopeless:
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
        for v in directions:
            if floor < search.least_loss and not search.reached_bound:
                search.run(RealRoot(task, G, z, v, task.order))


def _free_optimum(search: Search) -> None:
    task = search.task
    real = min((floor for floor, _ in _real_floors(task)), default=np.inf)
    if real > task.bound.value * (1 + 1e-7):
        judged = [(task.judge(generator), angle) for angle, generator in best_pairs(task, real)]
        cheaper = [(x, angle) for x, angle in judged if x and x.loss < real * (1 - 1e-7)]
        if cheaper:
            best, angle = min(cheaper, key=lambda pair: pair[0].loss)
            z = task.point(angle)
            G = task.response.at(z)
            u = left_vector(G, best.generator.at(z))
            branch = _pair_branch(task, Start(angle, u, (u @ G).conj()))
            search.run(branch)
            # The SDP's conditioning worsens as δ⁴, and as a band's edge nears the real axis.
            poor = not task.arc.whole and search.least_loss > best.loss * (1 + 1e-5)
            if branch.current is None or poor:
                search.record("closed form", NO_GENERATOR, best, True)
                fault = NO_GENERATOR if branch.current is None else "the SDP lost accuracy"
                search.stop_reason = f"{fault}, so its start was kept"
    if real < search.least_loss:
        _real_roots(search)


def _limited_pairs(search: Search, penalty: float) -> None:
    task = search.task
    if search.reached_bound:
        return
    if task.order == 1:
        leads = first_order_leads(task, penalty)
    else:
        leads = pair_leads(
            task.response, task.delta, task.cap_rows, task.radius, task.order, penalty, task.arc
        )
    for merit, floor, start in leads[:_MOST_LEADS]:
        # Without caps the scan's estimate is close; with them it can be far too high.
        hopeful = len(task.cap_rows) or merit < np.log(3 * search.least_loss)
        if hopeful and floor < 1.1 * search.least_loss:
            search.run(_pair_branch(task, start), penalty)


def _pair_branch(task: Task, start: Start) -> ComplexPair | PlacedPoles:
    # A radius barely above 1/δ leaves no room for the solver's error in the free poles.
    if task.order > 1 and task.radius < 1 / task.delta + 1e-3 * (1 - 1 / task.delta):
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
    """Iterate a pair from random angles. A real iterate has no slope that would lead off the axis.

    One angle is drawn in each cell of a grid that follows the poles. Those with the most gain among
    their neighbours go first, and none is tried whose gain is too low to win.
    """
    task = search.task
    if search.reached_bound:
        return
    edges = task.arc.within(task.response.angles(task.delta, density=1.5))
    angles = rng.uniform(edges[:-1], edges[1:])
    z = task.delta * np.exp(1j * angles)
    G = task.response(z)
    floors = np.pad(conjugate_floor(G, z), 1, constant_values=np.inf)
    lowest = np.flatnonzero((floors[1:-1] <= floors[:-2]) & (floors[1:-1] < floors[2:]))
    for i in lowest[np.argsort(floors[lowest + 1])][:_MOST_LEADS]:
        if floors[i + 1] < 1.3 * search.least_loss and not search.reached_bound:
            left, _, right = canonical.svd(G[i])
            branch = _pair_branch(task, Start(angles[i], left[:, 0].conj(), right[0].conj()))
            branch.kind += " from a restart"
            search.run(branch)

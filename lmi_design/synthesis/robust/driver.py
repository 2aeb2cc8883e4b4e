"""The search over orders and starts."""

import math
from contextlib import suppress
from itertools import islice

import numpy as np

from ..._numerics import canonical
from ..._numerics.values import Array
from ...analysis.bound import margin_ceiling
from ...design.claims import Step
from ..problem import Generator
from ..search import Search
from . import tuning
from .descent import Descent, Proposal, rank
from .guesses import best_start, descents_from, other_modes
from .iterate import Iterate, Trail, extended, search_radius
from .task import RobustTask
from .tuning import MOST_ORDER

# --------------------------------------------------------------------------------------------------
# Choose the order: add the states that lower the loss most, and drop those that do little.

_WIDTHS = 6  # distances of a new pole from the circle, from a quarter of 1 − 1/δ to 1
_ANGLES = 10  # angles of a new pair, taken from the constraints that bind hardest
_BINDING = 1e-5  # of the largest slope: a constraint with a smaller one does not bind
_NEARLY_REAL = 0.3  # of its distance from the circle: a pole this near the real axis is made real
_PAIR_COST = 2**0.7  # a pair must save this much more than a real pole, since it takes two states


def _binding(at: Iterate, proposal: Proposal) -> tuple[Array, Array]:
    """Return each constraint's z, and its multiplier times its slope in a new term of F̄(z)."""
    solved, count = proposal.solved, len(at.modes)
    weights = solved.on_growth[:count] + 0j
    for i, (_, inwards) in enumerate(at.task.arc.edges, 1):
        weights -= 1j * inwards * solved.on_growth[i * count : (i + 1) * count]
    z = [mode.value for mode in at.modes]
    left = [w * mode.ell_B / (at.task.delta - 1) for w, mode in zip(weights, at.modes, strict=True)]
    right = [np.append(mode.sigma_zeta, mode.residual) for mode in at.modes]
    if at.task.margin:
        grid, places = at.grid, np.unravel_index(proposal.places, at.sensitivity.shape)
        z += list(np.exp(1j * grid.angles[places[1]]))
        left += list(at.margin_scale * solved.on_margin[:, None] * grid.to_loop[places])
        right += list(np.hstack([at.states[places], grid.from_loop[places]]))
    return np.array(z), np.array(left)[:, :, None] * (right @ at.complement.T)[:, None, :]


def _new_poles(at: Iterate, proposal: Proposal, pairs: bool) -> list[tuple[complex, Array]]:
    """Return the new poles that would lower the loss fastest, each with a direction to feed it.

    The best real pole and the best pair at each distance from the circle compete.
    """
    task, (z, slopes) = at.task, _binding(at, proposal)
    widths = np.geomspace(max(1 - search_radius(task), (1 - 1 / task.delta) / 4), 1, _WIDTHS)
    angles = np.array([0, np.pi])
    if pairs:
        sizes = np.linalg.norm(slopes, axis=(1, 2))
        hardest = np.argsort(-sizes)[: min(_ANGLES, np.sum(sizes > _BINDING * sizes.max()))]
        angles = np.union1d(angles, np.abs(np.angle(z[hardest])))
    poles = np.outer(1 - widths, np.exp(1j * angles))
    poles = np.where(np.abs(poles.imag) < _NEARLY_REAL * widths[:, None], poles.real, poles)
    gain = np.sqrt(1 - np.abs(poles[..., None]) ** 2)
    total = np.tensordot(gain / (z - poles[..., None]), slopes, 1)
    total += np.tensordot(gain / (z.conj() - poles[..., None]), slopes.conj(), 1)
    _, sizes, directions = canonical.svd(np.concatenate([total.real, total.imag], axis=2))
    found = []
    for kind in (poles.imag == 0, poles.imag != 0):
        scores = sizes[..., 0] * kind
        found += [(scores[i, j], i, j) for i, j in enumerate(scores.argmax(axis=1)) if scores[i, j]]
    steepest = sorted(found, reverse=True)[: tuning.NEW_POLES]
    return [(complex(poles[i, j]), directions[i, j, 0]) for _, i, j in steepest]


def _at_fixed_poles(at: Iterate) -> tuple[Proposal, float]:
    """Solve the cone step with θ_A = 0, and return it with the merit that it predicts."""
    proposal = Descent(at, free_poles=False).propose()
    at.trail = at.trail.then(Step("new pole", proposal.solved.status, None, False, None))
    if proposal.step is None:
        return proposal, math.inf
    loss = np.sum((at.gradient + proposal.step) ** 2) + at.scale - at.loss
    return proposal, math.log(loss) + tuning.EXCESS_PRICE * proposal.solved.excess


def _grown(at: Iterate, spare_states: int) -> Iterate | None:
    """Return the iterate with the new pole or pair that is predicted to save the most."""
    proposal, before = _at_fixed_poles(at)
    if proposal.step is None:
        return None
    options = [
        Iterate.of(at.task, extended(at.generator, at.complement, pole, direction), at.trail)
        for pole, direction in _new_poles(at, proposal, spare_states > 1)
    ]

    def saving_per_state(option: Iterate) -> float:
        return (before - _at_fixed_poles(option)[1]) / (
            _PAIR_COST if option.order > at.order + 1 else 1
        )

    if options and all(x.order == at.order + spare_states for x in options[:1]):
        # No later state can make up for a poor choice, and the prediction holds the poles fixed.
        return min((Descent(x).run(tuning.FIRST_STEPS) for x in options), key=rank)
    return max(options, key=saving_per_state, default=None)


def raise_order(start: Iterate, max_order: int, least_saving: float) -> list[Iterate]:
    """Add states and descend in turn, and return the best iterate at each order.

    Stop at ``max_order``, near the lower bound, or when the last two additions together save less
    than the share ``least_saving`` of the loss.
    """
    found: list[Iterate] = []
    at: Iterate | None = start
    with suppress(np.linalg.LinAlgError):
        while at is not None:
            last = at.order >= max_order
            steps = tuning.STEPS if at.feasible else tuning.INFEASIBLE_STEPS
            found.append(best := Descent(at).run(2 * tuning.STEPS if last else steps))
            stalled = False
            if len(found) > 2 and found[-3].feasible and best.feasible:
                stalled = found[-3].merit(0) - best.merit(0) < least_saving
            reached = best.feasible and best.loss < (1 + least_saving) * best.task.least_loss
            at = None if last or stalled or reached else _grown(best, max_order - best.order)
    return found


def least_order(found: list[Iterate], share: float) -> Iterate:
    """Return the smallest generator whose loss comes within ``share`` of the best one's."""
    best = min(found, key=rank)
    limit = best.merit(0) + share

    def acceptable(x: Iterate) -> bool:
        return x.feasible and x.merit(0) <= limit

    best = min(filter(acceptable, found), key=lambda x: (x.order, x.loss), default=best)
    with suppress(np.linalg.LinAlgError):
        while best.feasible and best.order > 1:
            starts = descents_from(best.task, best.generator, best.order - 1, best.trail)
            smaller = starts[0].run(tuning.STEPS) if starts else None
            if smaller is None or not acceptable(smaller):
                break
            best = smaller
    return best


# --------------------------------------------------------------------------------------------------
# The whole search: from several starts to one verified generator, with its history.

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
    max_order = min(order or (tuning.DEFAULT_ORDER if task.margin else MOST_ORDER), MOST_ORDER)
    found = _at_each_order(best_start(task, given, max_order, seed, trail), max_order)
    if found and not task.subsets:
        found = _with_other_modes(task, found, max_order, trail)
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


def _with_other_modes(
    task: RobustTask, found: list[Iterate], max_order: int, trail: Trail
) -> list[Iterate]:
    """Repeat the search for a margin from each other peak whose bound is below the best loss."""
    for floor, guess in islice(other_modes(task, found[0], max_order), tuning.OTHER_MODES):
        if found[0].feasible and floor > (1 - _LEAST_SAVING) * found[0].loss:
            break
        for descent in descents_from(task, guess, max_order, trail):
            found = sorted([*found, *_at_each_order(descent.iterate, max_order)], key=rank)
    return found


def continue_from(search: Search, generator: Generator) -> None:
    """Descend from the design for a nearby δ, at its order."""
    assert isinstance(search.task, RobustTask)
    trail = Trail()
    starts = descents_from(search.task, generator, len(generator.A), trail)
    with suppress(np.linalg.LinAlgError):
        _conclude(search, [x.run(2 * tuning.STEPS) for x in starts], trail)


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
    top = min(max_order, order or max(tuning.DEFAULT_ORDER, start.order))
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
            tuning.INFEASIBLE_STEPS
        )
    return iterate

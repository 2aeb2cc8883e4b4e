"""Choose the order: add the states that lower the loss most, and drop those that do little."""

import math
from contextlib import suppress

import numpy as np

from ..._numerics import canonical
from ..._numerics.values import Array
from ...design.history import Step
from . import settings
from .descent import Descent, Proposal, rank
from .iterate import Iterate, search_radius
from .normal_form import extended
from .starts import descents_from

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
    steepest = sorted(found, reverse=True)[: settings.NEW_POLES]
    return [(complex(poles[i, j]), directions[i, j, 0]) for _, i, j in steepest]


def _at_fixed_poles(at: Iterate) -> tuple[Proposal, float]:
    """Solve the cone step with θ_A = 0, and return it with the merit that it predicts."""
    proposal = Descent(at, free_poles=False).propose()
    at.trail = at.trail.then(Step("new pole", proposal.solved.status, None, False, None))
    if proposal.step is None:
        return proposal, math.inf
    loss = np.sum((at.gradient + proposal.step) ** 2) + at.scale - at.loss
    return proposal, math.log(loss) + settings.EXCESS_PRICE * proposal.solved.excess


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
            steps = settings.STEPS if at.feasible else settings.INFEASIBLE_STEPS
            found.append(best := Descent(at).run(2 * settings.STEPS if last else steps))
            stalled = False
            if len(found) > 2 and found[-3].feasible and best.feasible:
                stalled = found[-3].merit(0) - best.merit(0) < least_saving
            reached = best.feasible and best.loss < (1 + least_saving) * best.task.bound.value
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
            smaller = starts[0].run(settings.STEPS) if starts else None
            if smaller is None or not acceptable(smaller):
                break
            best = smaller
    return best

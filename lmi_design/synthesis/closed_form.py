"""The closed-form optimum, with no solver."""

import numpy as np
import scipy.optimize

from .._numerics import canonical
from .._numerics.arc import Arc
from .._numerics.response import Response
from .._numerics.values import Array
from ..analysis.interpolation import pair_energy, pair_kernel
from .problem import Generator, Task
from .realisations import pair_generator, real_generator
from .scan import pair_leads
from .search import Search

# A scanned angle is refined unless one of its figures is this factor above the loss to beat.
_FLOOR_FACTOR = 1.1  # the lower bound at that angle
_ESTIMATE_FACTOR = 1.6  # the scan's loss, from trial vectors that are not yet optimised

_INFEASIBLE = 1e3  # stands for an infinite log loss, and sends the line search back


def solve_analytic(search: Search) -> None:
    """Offer the best real eigenvalue, and the best complex pairs where the poles are free."""
    task = search.task
    for z in task.arc.real_points(task.delta):
        G = task.real_gain(z)
        left, _, right = canonical.svd(G)
        pole = np.sign(z) * min(task.radius, 1 / task.delta)
        order = task.order if task.radius_binds else 1
        search.offer(task.judge(real_generator(G, z, left[:, 0], right[0], pole, order)))
    search.stop_reason = "closed form"
    if search.reached_bound:
        return
    if task.order == 1 or task.radius_binds:
        search.stop_reason += " for a real eigenvalue only; `method='lmi'` may do better"
        return
    for _, generator in best_pairs(task, search.least_loss):
        search.offer(task.judge(generator))


def best_pairs(task: Task, to_beat: float) -> list[tuple[float, Generator]]:
    """Return the angles and generators of locally optimal complex pairs, ignoring all caps."""
    p, m = task.response.shape
    response = task.response.transposed() if p < m else task.response
    if min(p, m) == 1:
        angle = float(np.clip(task.bound.angle, *task.arc))
        optima = [(angle, np.ones(1))] if 0 < angle < np.pi else []
    else:
        optima = []
        no_caps = np.zeros((0, min(p, m)))
        for merit, floor, start in pair_leads(response, task.delta, no_caps, arc=task.arc):
            if floor < _FLOOR_FACTOR * to_beat and np.exp(merit) < _ESTIMATE_FACTOR * to_beat:
                loss, angle, a = _refine(response, task.delta, start.angle, start.a, task.arc)
                optima.append((angle, a))
                to_beat = min(to_beat, loss)
    found = []
    for angle, a in optima:
        z = task.point(angle)
        generator = pair_generator(response.at(z), z, a)
        found.append((angle, generator.transposed() if p < m else generator))
    return found


def _refine(
    response: Response, delta: float, angle: float, a: Array, arc: Arc
) -> tuple[float, float, Array]:
    """Minimise the closed-form loss over the angle ω and the complex vector a."""
    m, width = len(a), float(response.scale(delta * np.exp(1j * angle))) / delta

    def unpack(x: Array) -> tuple[float, Array]:
        return angle + width * x[0], x[1 : 1 + m] + 1j * x[1 + m :]

    def log_loss(x: Array) -> tuple[float, Array]:
        omega, a = unpack(x)
        z = delta * np.exp(1j * omega)
        G, dG_dz = response.with_slope(z)
        b = G @ a
        aHa, aTa = (a.conj() @ a).real, a @ a
        gram_h, gram_t = pair_kernel(b, z)
        loss = float(pair_energy(aHa, aTa, gram_h, gram_t))
        if not 0 < loss < np.inf:
            return _INFEASIBLE, np.zeros_like(x)
        # The chain rule through 𝒢_H, 𝒢_T and b = Ḡ(z)a gives d(log loss) = Re(by_a da + by_z dz).
        scale = 2 / (loss * (gram_h**2 - abs(gram_t) ** 2))
        by_gram_h, by_gram_t = scale * (aHa - loss * gram_h), scale * (loss * gram_t - aTa).conj()
        by_b = 2 * by_gram_h * b.conj() / (delta**2 - 1) + 2 * by_gram_t * b / (z**2 - 1)
        by_a = 2 * scale * (gram_h * a.conj() - gram_t.conj() * a) + by_b @ G
        by_z = by_b @ dG_dz @ a - by_gram_t * gram_t * 2 * z / (z**2 - 1)
        return np.log(loss), np.concatenate([[width * (1j * z * by_z).real], by_a.real, -by_a.imag])

    a = a / np.linalg.norm(a)
    start = np.concatenate([[0], a.real, a.imag])
    if arc.whole:
        found = scipy.optimize.minimize(log_loss, start, jac=True, options={"gtol": 1e-6})
    else:
        box = [tuple((end - angle) / width for end in arc), *[(None, None)] * (2 * m)]
        found = scipy.optimize.minimize(log_loss, start, jac=True, bounds=box, tol=1e-12)
    return (float(np.exp(min(found.fun, 700))), *unpack(found.x))

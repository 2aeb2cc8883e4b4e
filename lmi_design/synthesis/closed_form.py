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
        search.stop_reason += " for a real eigenvalue only; method='lmi' may do better"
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
            if floor < 1.1 * to_beat and np.exp(merit) < 1.6 * to_beat:
                loss, angle, v = _polish(response, task.delta, start.angle, start.v, task.arc)
                optima.append((angle, v))
                to_beat = min(to_beat, loss)
    found = []
    for angle, v in optima:
        z = task.point(angle)
        generator = pair_generator(response.at(z), z, v)
        found.append((angle, generator.transposed() if p < m else generator))
    return found


def _polish(
    response: Response, delta: float, angle: float, v: Array, arc: Arc
) -> tuple[float, float, Array]:
    """Minimise the closed-form loss over the angle and the complex vector v."""
    m, width = len(v), float(response.scale(delta * np.exp(1j * angle))) / delta

    def unpack(x: Array) -> tuple[float, Array]:
        return angle + width * x[0], x[1 : 1 + m] + 1j * x[1 + m :]

    def log_loss(x: Array) -> tuple[float, Array]:
        theta, v = unpack(x)
        z = delta * np.exp(1j * theta)
        G, slope = response.with_slope(z)
        w = G @ v
        a, b, (c, d) = (v.conj() @ v).real, v @ v, pair_kernel(w, z)
        loss = float(pair_energy(a, b, c, d))
        if not 0 < loss < np.inf:
            return 1e3, np.zeros_like(x)
        # d(log loss) = Re(by_v · dv + by_w · dw + by_d ∂d/∂z dz), with w = G v.
        scale = 2 / (loss * (c**2 - abs(d) ** 2))
        by_c, by_d = scale * (a - loss * c), scale * (loss * d - b).conj()
        by_w = 2 * by_c * w.conj() / (delta**2 - 1) + 2 * by_d * w / (z**2 - 1)
        by_v = 2 * scale * (c * v.conj() - d.conj() * v) + by_w @ G
        by_z = by_w @ slope @ v - by_d * d * 2 * z / (z**2 - 1)
        return np.log(loss), np.concatenate([[width * (1j * z * by_z).real], by_v.real, -by_v.imag])

    v = v / np.linalg.norm(v)
    start = np.concatenate([[0], v.real, v.imag])
    if arc.whole:
        found = scipy.optimize.minimize(log_loss, start, jac=True, options={"gtol": 1e-6})
    else:
        box = [tuple((end - angle) / width for end in arc), *[(None, None)] * (2 * m)]
        found = scipy.optimize.minimize(log_loss, start, jac=True, bounds=box, tol=1e-12)
    return (float(np.exp(min(found.fun, 700))), *unpack(found.x))

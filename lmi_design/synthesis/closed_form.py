"""The optimum in closed form, from a scan of the circle |z| = δ."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._numerics import canonical
from .._numerics.level_set import WHOLE, Arc
from .._numerics.response import Response, largest_gain
from .._numerics.values import Array
from ..analysis.bound import pair_energy, pair_kernel
from .problem import Generator, Start, Task, pair_generator, real_generator
from .search import Search

# --------------------------------------------------------------------------------------------------
# Scan the circle |z| = δ for promising eigenvalues and directions.

MILD_PENALTY = 4.0  # on broken caps; mild, because scanned directions are not yet tuned to them

# Trial directions. The iteration refines them, so a coarse choice is enough.
_CHANNEL_DIRECTIONS = 8  # sensors that each supply directions of their own, where there are caps
_SAME_DIRECTION = 0.98  # the cosine above which two directions count as one start
_MOST_REAL_STARTS = 4  # directions that are iterated at each real point
_CAP_WEIGHTS = (0.3, 5, 1e2, 1e4, 1e6, 1e8, 1e10, 1e13)  # from a loose cap to a very tight one
_MIX_SIZES, _MIX_PHASES = (0.4, 0.9), 6  # how a second direction is added to the leading one

# The scan at order 1
_FIRST_ORDER_DENSITY = 12  # angles per distance to a pole; sign changes are interpolated
_TRIAL_POLES = 21  # values of Ã, spaced more closely towards the radius
_SLOWEST_TRIAL_POLE = 0.999  # keeps 1 − Ã² positive where there is no radius


class Lead(NamedTuple):
    """A scanned start, with its estimated merit and the first lower bound at its angle."""

    merit: float
    floor: float
    start: Start


def real_starts(G: Array, cap_rows: Array) -> list[Array]:
    """Return input directions for a real gain matrix. Caps create several local optima."""
    directions = [canonical.svd(G)[2][0]]
    if len(cap_rows) and G.shape[1] > 1:
        directions += [
            *_cap_directions(G[None], cap_rows)[0],
            *np.linalg.pinv(G).T[:_CHANNEL_DIRECTIONS],
        ]
        directions += list(G[:_CHANNEL_DIRECTIONS])
    trials = np.array([a / np.linalg.norm(a) for a in directions if np.linalg.norm(G @ a) > 0])
    chosen: list[Array] = []
    gains = np.sum((trials @ G.T) ** 2, axis=1)
    for a in trials[
        np.argsort(_merit(1 / gains, (trials @ cap_rows.T) ** 2 / gains[:, None], MILD_PENALTY))
    ]:
        if all(abs(a @ other) < _SAME_DIRECTION for other in chosen):
            chosen.append(a)
    return chosen[:_MOST_REAL_STARTS]


def pair_leads(
    response: Response,
    delta: float,
    cap_rows: Array,
    radius: float = 1.0,
    order: int = 2,
    penalty: float = MILD_PENALTY,
    arc: Arc = WHOLE,
) -> list[Lead]:
    """Return the local minima over the angle of the loss of a complex pair, best first."""
    angles = _off_axis(arc.within(response.angles(delta)))
    z = delta * np.exp(1j * angles)
    G = response(z)
    trials = _pair_directions(G, cap_rows)
    blaschke = np.zeros_like(z)
    if radius * delta < 1:  # put each pair of poles on the radius, at the angle of z
        pole, real_pole = radius * z / delta, radius * np.sign(z.real)
        blaschke = (1 - pole * z) * (1 - pole.conj() * z) / ((z - pole) * (z - pole.conj()))
        blaschke = blaschke ** (order // 2) * ((1 - real_pole * z) / (z - real_pole)) ** (order % 2)
    gram_h, gram_t = pair_kernel(trials @ G.swapaxes(1, 2), z[:, None], blaschke[:, None])
    loss = pair_energy(
        np.sum(np.abs(trials) ** 2, axis=-1), np.sum(trials * trials, axis=-1), gram_h, gram_t
    )
    capped = trials @ cap_rows.T
    usage = pair_energy(np.abs(capped) ** 2, capped**2, gram_h[..., None], gram_t[..., None])
    merits = _merit(loss, usage, penalty)
    floor = (delta**2 - 1) / largest_gain(G) ** 2
    starts = []
    for i in _local_minima(merits.min(axis=1), arc):
        a = trials[i, np.argmin(merits[i])]
        ell = left_vector(G[i], pair_generator(G[i], z[i], a).at(z[i]))
        starts.append(Lead(merits[i].min(), floor[i], Start(angles[i], ell, a)))
    return starts


def first_order_leads(task: Task, penalty: float) -> list[Lead]:
    """Return the starts at which a generator of order 1 gives a complex eigenvalue, best first.

    That needs real vectors ℓ and a which make ℓᵀḠ(z)a / (z − Ã) real. For each trial pole Ã, this
    tries to achieve it by turning ℓ, by turning a, and by moving the angle.
    """
    angles = _off_axis(
        task.arc.within(task.response.angles(task.delta, density=_FIRST_ORDER_DENSITY))
    )
    z = task.delta * np.exp(1j * angles)
    G = task.response(z)
    real_parts = np.concatenate([G.real, G.imag], axis=1), np.concatenate([G.real, G.imag], axis=2)
    a0, ell0 = _top_input(real_parts[0]), _top_input(real_parts[1].swapaxes(1, 2))
    merits, found = np.full(len(z), np.inf), {}
    slowest = min(task.radius, _SLOWEST_TRIAL_POLE)
    for pole in slowest * np.sin(np.linspace(-0.5, 0.5, _TRIAL_POLES) * np.pi):
        loop = G / (z - pole)[:, None, None]
        options = []
        if G.shape[1] > 1:
            options.append((_real_direction(np.einsum("kpm,km->kp", loop, a0)), a0, angles))
        if G.shape[2] > 1:
            options.append((ell0, _real_direction(np.einsum("kpm,kp->km", loop, ell0)), angles))
        # With both directions fixed, interpolate the angle at which the imaginary part is zero.
        here, ahead = (np.einsum("kp,kpm,km->k", ell0, x, a0) for x in (loop, np.roll(loop, -1, 0)))
        share = here.imag / (here.imag - ahead.imag)
        share[~((share >= 0) & (share <= 1)) | (angles == angles[-1])] = np.nan
        options.append((ell0, a0, angles + share * np.diff(angles, append=np.pi)))
        for ell, a, start_angles in options:
            loss = 1 / ((1 - pole * pole) * np.einsum("kp,kpm,km->k", ell, loop, a).real ** 2)
            merit = _merit(loss, loss[:, None] * (a @ task.cap_rows.T) ** 2, penalty)
            for i in np.flatnonzero((merit < merits) & np.isfinite(start_angles)):
                merits[i], found[i] = merit[i], Start(start_angles[i], ell[i], a[i])
    floor = (task.delta**2 - 1) / largest_gain(G) ** 2
    return [Lead(merits[i], floor[i], found[i]) for i in _local_minima(merits, task.arc)]


def left_vector(G: Array, F: Array) -> Array:
    """Return the unit vector ℓ that comes closest to ℓᵀ(I + GF) = 0."""
    return canonical.signed(canonical.svd(np.eye(len(G)) + G @ F)[0][:, -1]).conj()


def _merit(loss: Array, usage: Array, penalty: float) -> Array:
    merit = np.log(loss) + penalty * np.log(usage.max(axis=-1, initial=1.0))
    return np.where(np.isnan(merit), np.inf, merit)


def _off_axis(angles: Array) -> Array:
    return angles[(angles > 0) & (angles < np.pi)]


def _local_minima(values: Array, arc: Arc, most: int = 8) -> Array:
    """Return the indices of the lowest local minima.

    An edge of the band can be one. An end at the real axis cannot, since a pair merges there.
    """
    beyond = (np.inf if 0 < end < np.pi else -np.inf for end in arc)
    padded = np.pad(values, 1, constant_values=tuple(beyond))
    found = np.flatnonzero((values <= padded[:-2]) & (values < padded[2:]))
    return found[np.argsort(values[found])][:most]


def _top_input(G: Array) -> Array:
    """Return the leading right singular vector of each matrix in a stack."""
    return canonical.svd(G)[2][:, 0].conj()


def _real_direction(rows: Array) -> Array:
    """For each row, return the real unit vector whose product with it is real and largest."""
    normal = rows.imag / np.linalg.norm(rows.imag, axis=1, keepdims=True)
    x = rows.real - normal * np.sum(normal * rows.real, axis=1, keepdims=True)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _cap_directions(G: Array, cap_rows: Array) -> Array:
    """Return the best input direction of each gain matrix, for each weight on the caps."""
    _, sizes, right = canonical.svd(cap_rows, full_matrices=True)
    sizes = np.pad(sizes / sizes.min(), (0, len(right) - len(sizes)))
    shapes = [right.T / np.sqrt(1 + weight * sizes**2) for weight in _CAP_WEIGHTS]
    return np.stack([_top_input(G @ shape) @ shape.T for shape in shapes], axis=1)


def _pair_directions(G: Array, cap_rows: Array) -> Array:
    """Return trial vectors a, of shape (angles, trials, inputs)."""
    if G.shape[2] == 1:
        return np.ones((len(G), 1, 1), complex)
    right = canonical.svd(G)[2].conj()
    first = right[:, :1]
    if len(cap_rows):
        first = np.concatenate([first, _cap_directions(G, cap_rows)], axis=1)
    first = first / np.linalg.norm(first, axis=-1, keepdims=True)
    mixes = np.outer(_MIX_SIZES, np.exp(2j * np.pi * np.arange(_MIX_PHASES) / _MIX_PHASES)).ravel()
    others = [first.conj()]
    if right.shape[1] > 1:
        others.append(right[:, 1:2])
    return np.concatenate([first] + [first + x * other for other in others for x in mixes], axis=1)


# --------------------------------------------------------------------------------------------------
# The closed-form optimum, with no solver.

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

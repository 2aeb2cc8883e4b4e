"""Scan the circle |z| = δ for promising eigenvalues and directions."""

from typing import NamedTuple

import numpy as np

from .._numerics import canonical
from .._numerics.arc import WHOLE, Arc
from .._numerics.response import Response, largest_gain
from .._numerics.values import Array
from ..analysis.interpolation import pair_energy, pair_kernel
from .problem import Start, Task
from .realisations import pair_generator

MILD_PENALTY = 4.0  # on broken caps; mild, because scanned directions are not yet tuned to them


class Lead(NamedTuple):
    """A start, its estimated log loss, and about the least loss that its angle allows."""

    merit: float
    floor: float
    start: Start


def real_starts(G: Array, cap_rows: Array) -> list[Array]:
    """Return input directions for a real gain matrix. Caps create several local optima."""
    directions = [canonical.svd(G)[2][0]]
    if len(cap_rows) and G.shape[1] > 1:
        directions += [*_cap_directions(G[None], cap_rows)[0], *np.linalg.pinv(G).T[:8]]
        directions += list(G[:8])
    V = np.array([v / np.linalg.norm(v) for v in directions if np.linalg.norm(G @ v) > 0])
    chosen: list[Array] = []
    gains = np.sum((V @ G.T) ** 2, axis=1)
    for v in V[np.argsort(_merit(1 / gains, (V @ cap_rows.T) ** 2 / gains[:, None], MILD_PENALTY))]:
        if all(abs(v @ other) < 0.98 for other in chosen):
            chosen.append(v)
    return chosen[:4]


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
    V = _pair_directions(G, cap_rows)
    blaschke = np.zeros_like(z)
    if radius * delta < 1:
        pole, spare = radius * z / delta, radius * np.sign(z.real)
        blaschke = (1 - pole * z) * (1 - pole.conj() * z) / ((z - pole) * (z - pole.conj()))
        blaschke = blaschke ** (order // 2) * ((1 - spare * z) / (z - spare)) ** (order % 2)
    c, d = pair_kernel(V @ G.swapaxes(1, 2), z[:, None], blaschke[:, None])
    loss = pair_energy(np.sum(np.abs(V) ** 2, axis=-1), np.sum(V * V, axis=-1), c, d)
    capped = V @ cap_rows.T
    usage = pair_energy(np.abs(capped) ** 2, capped**2, c[..., None], d[..., None])
    merits = _merit(loss, usage, penalty)
    floor = (delta**2 - 1) / largest_gain(G) ** 2
    leads = []
    for i in _local_minima(merits.min(axis=1), arc):
        v = V[i, np.argmin(merits[i])]
        u = left_vector(G[i], pair_generator(G[i], z[i], v).at(z[i]))
        leads.append(Lead(merits[i].min(), floor[i], Start(angles[i], u, v)))
    return leads


def first_order_leads(task: Task, penalty: float) -> list[Lead]:
    """Return angles at which one real pole a can give a complex eigenvalue, best first.

    That needs real u and v which make uᵀḠ(z)v / (z − a) real.
    """
    angles = _off_axis(task.arc.within(task.response.angles(task.delta, density=12)))
    z = task.delta * np.exp(1j * angles)
    G = task.response(z)
    both = np.concatenate([G.real, G.imag], axis=1), np.concatenate([G.real, G.imag], axis=2)
    v0, u0 = _top_input(both[0]), _top_input(both[1].swapaxes(1, 2))
    merits, found = np.full(len(z), np.inf), {}
    for a in min(task.radius, 0.999) * np.sin(np.linspace(-0.5, 0.5, 21) * np.pi):
        loop = G / (z - a)[:, None, None]
        options = []
        if G.shape[1] > 1:
            options.append((_real_direction(np.einsum("kpm,km->kp", loop, v0)), v0, angles))
        if G.shape[2] > 1:
            options.append((u0, _real_direction(np.einsum("kpm,kp->km", loop, u0)), angles))
        here, ahead = (np.einsum("kp,kpm,km->k", u0, x, v0) for x in (loop, np.roll(loop, -1, 0)))
        share = here.imag / (here.imag - ahead.imag)
        share[~((share >= 0) & (share <= 1)) | (angles == angles[-1])] = np.nan
        options.append((u0, v0, angles + share * np.diff(angles, append=np.pi)))
        for u, v, where in options:
            loss = 1 / ((1 - a * a) * np.einsum("kp,kpm,km->k", u, loop, v).real ** 2)
            merit = _merit(loss, loss[:, None] * (v @ task.cap_rows.T) ** 2, penalty)
            for i in np.flatnonzero((merit < merits) & np.isfinite(where)):
                merits[i], found[i] = merit[i], Start(where[i], u[i], v[i])
    floor = (task.delta**2 - 1) / largest_gain(G) ** 2
    return [Lead(merits[i], floor[i], found[i]) for i in _local_minima(merits, task.arc)]


def left_vector(G: Array, F: Array) -> Array:
    """Return the unit u that comes closest to uᵀ(I + GF) = 0."""
    return canonical.signed(canonical.svd(np.eye(len(G)) + G @ F)[0][:, -1]).conj()


def _merit(loss: Array, usage: Array, penalty: float) -> Array:
    merit = np.log(loss) + penalty * np.log(usage.max(axis=-1, initial=1.0))
    return np.where(np.isnan(merit), np.inf, merit)


def _off_axis(angles: Array) -> Array:
    return angles[(angles > 0) & (angles < np.pi)]


def _local_minima(values: Array, arc: Arc, most: int = 8) -> Array:
    """An edge of the band counts. An end at the real axis does not, since a pair merges there."""
    beyond = (np.inf if 0 < end < np.pi else -np.inf for end in arc)
    padded = np.pad(values, 1, constant_values=tuple(beyond))
    found = np.flatnonzero((values <= padded[:-2]) & (values < padded[2:]))
    return found[np.argsort(values[found])][:most]


def _top_input(G: Array) -> Array:
    return canonical.svd(G)[2][:, 0].conj()


def _real_direction(w: Array) -> Array:
    """Return the real unit vectors x that make xᵀw real and largest."""
    normal = w.imag / np.linalg.norm(w.imag, axis=1, keepdims=True)
    x = w.real - normal * np.sum(normal * w.real, axis=1, keepdims=True)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _cap_directions(G: Array, cap_rows: Array) -> Array:
    """Return each gain matrix's best inputs as the caps weigh more and more."""
    _, sizes, right = canonical.svd(cap_rows, full_matrices=True)
    sizes = np.pad(sizes / sizes.min(), (0, len(right) - len(sizes)))
    shapes = [
        right.T / np.sqrt(1 + weight * sizes**2)
        for weight in (0.3, 5, 1e2, 1e4, 1e6, 1e8, 1e10, 1e13)
    ]
    return np.stack([_top_input(G @ shape) @ shape.T for shape in shapes], axis=1)


def _pair_directions(G: Array, cap_rows: Array) -> Array:
    """Return trial vectors v, of shape (angles, trials, inputs)."""
    if G.shape[2] == 1:
        return np.ones((len(G), 1, 1), complex)
    right = canonical.svd(G)[2].conj()
    first = right[:, :1]
    if len(cap_rows):
        first = np.concatenate([first, _cap_directions(G, cap_rows)], axis=1)
    first = first / np.linalg.norm(first, axis=-1, keepdims=True)
    mixes = np.outer([0.4, 0.9], np.exp(2j * np.pi * np.arange(6) / 6)).ravel()
    others = [first.conj()] + ([right[:, 1:2]] if right.shape[1] > 1 else [])
    return np.concatenate([first] + [first + x * other for other in others for x in mixes], axis=1)

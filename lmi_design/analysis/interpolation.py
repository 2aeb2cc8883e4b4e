"""The least energy that a generator needs to put an eigenvalue of Δ at a given point."""

import numpy as np

from .._numerics.values import Array


def pair_energy(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Return 2(ac − Re(b d̄)) / (c² − |d|²), or ``inf`` where round-off would decide it."""
    with np.errstate(all="ignore"):
        ratio = d / c
        spread = 1 - np.abs(ratio) ** 2
        energy = 2 * (a - (b * ratio.conj()).real) / (c * spread)
        return np.where(spread > 1e-7, energy, np.inf)


def pair_kernel(w: Array, z: Array, blaschke: Array | float = 0.0) -> tuple[Array, Array]:
    """Return c and d for the vectors w = Ḡ(z)v along the last axis.

    ``blaschke`` is the value at z of the all-pass function with the generator's poles. It is 0
    when they are free.
    """
    c = np.sum(np.abs(w) ** 2, axis=-1) * (1 - np.abs(blaschke) ** 2) / (np.abs(z) ** 2 - 1)
    return c, np.sum(w * w, axis=-1) * (1 - blaschke**2) / (z**2 - 1)


def blaschke_floor(delta: float, radius: float, order: int | None) -> float:
    """Return b^q, the least modulus on |z| = δ of an all-pass with q poles within the radius."""
    if order is None or radius * delta >= 1:
        return 0.0
    return float(((1 - radius * delta) / (delta - radius)) ** order)

"""The least loss that a generator needs to put an eigenvalue of Δ at a given point."""

import numpy as np

from .._numerics.values import Array

_NEARLY_SINGULAR = 1e-7  # with 1 − |𝒢_T / 𝒢_H|² below this, round-off would decide the loss


def pair_energy(aHa: Array, aTa: Array, gram_h: Array, gram_t: Array) -> Array:
    """Return the closed-form loss of a complex pair, or ``inf`` where round-off would decide it.

    The loss is 2 (𝒢_H aᴴa − Re(conj(𝒢_T) aᵀa)) / (𝒢_H² − |𝒢_T|²).
    """
    with np.errstate(all="ignore"):
        ratio = gram_t / gram_h
        determinant = 1 - np.abs(ratio) ** 2
        energy = 2 * (aHa - (aTa * ratio.conj()).real) / (gram_h * determinant)
        return np.where(determinant > _NEARLY_SINGULAR, energy, np.inf)


def pair_kernel(b: Array, z: Array, blaschke: Array | float = 0.0) -> tuple[Array, Array]:
    """Return 𝒢_H = ν₁bᴴb and 𝒢_T = ν₂bᵀb, for the vectors b = Ḡ(z)a along the last axis.

    ``blaschke`` is the value at z of the all-pass Ω that has the generator's poles. It is 0 when
    the poles are free.
    """
    gram_h = np.sum(np.abs(b) ** 2, axis=-1) * (1 - np.abs(blaschke) ** 2) / (np.abs(z) ** 2 - 1)
    return gram_h, np.sum(b * b, axis=-1) * (1 - blaschke**2) / (z**2 - 1)


def blaschke_floor(delta: float, radius: float, order: int | None) -> float:
    """Return Ω_min to the power q, or 0 if the radius and the order do not both bind.

    That is the least gain on |z| = δ of an all-pass with q poles within the radius.
    """
    if order is None or radius * delta >= 1:
        return 0.0
    return float(((1 - radius * delta) / (delta - radius)) ** order)

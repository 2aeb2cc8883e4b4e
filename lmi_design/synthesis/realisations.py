"""State-space forms of the optimal generators in docs/theory.md."""

import numpy as np
import scipy.linalg

from .._numerics.values import Array
from ..analysis.interpolation import pair_kernel
from .problem import Generator


def rotation(z: complex) -> Array:
    """Return the real 2 by 2 matrix that multiplies by z."""
    return np.array([[z.real, -z.imag], [z.imag, z.real]])


def stacked(x: Array) -> Array:
    """Return the real parts of a complex vector above its imaginary parts."""
    return np.array([x.real, x.imag])


def lossless_chain(sections: list[tuple[float, ...]]) -> tuple[Array, Array]:
    """Return (A, B) with AAᵀ + BBᵀ = I, for a series of all-pass sections with one input.

    A section is ``(pole,)``, or ``(a1, a0)`` for the roots of z² + a1 z + a0. A is block upper
    triangular, so that an eigenvalue routine finds repeated poles where they were put.
    """
    A, B, C, D = np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0
    for section in sections:
        if len(section) == 1:
            root = np.sqrt(1 - section[0] ** 2)
            unitary = np.array([[section[0], root], [root, -section[0]]])
        else:  # a normalised lattice, with the reflection coefficients k1 and k2
            k1, k2 = section[0] / (1 + section[1]), section[1]
            c1, c2 = np.sqrt(1 - k1**2), np.sqrt(1 - k2**2)
            unitary = np.array([[-k1, c1, 0], [-c1 * k2, -k1 * k2, c2], [c1 * c2, k1 * c2, k2]])
        section_B, section_C, section_D = unitary[:-1, -1], unitary[-1, :-1], unitary[-1, -1]
        size = len(section_B)
        grown = np.zeros((len(A) + size,) * 2)
        grown[:size, :size], grown[size:, size:] = unitary[:-1, :-1], A
        grown[:size, size:] = np.outer(section_B, C)
        A, B, C, D = (
            grown,
            np.append(section_B * D, B),
            np.append(section_C, section_D * C),
            section_D * D,
        )
    return A, B


def real_generator(G: Array, z: float, ell: Array, a: Array, pole: float, order: int) -> Generator:
    """Return the cheapest generator with all its poles at ``pole`` that puts a root at a real z.

    It is a scalar filter times the matrix aℓᵀ, with its gain chosen to make det(I + F̄(z)G) zero.
    """
    A, B = lossless_chain([(pole,)] * order)
    Phi = np.linalg.solve(z * np.eye(order) - A, B)
    size = np.linalg.norm(Phi)
    ell = ell / np.linalg.norm(ell)
    return Generator(A, np.outer(B, ell), -np.outer(a / (ell @ G @ a), Phi / size) / size)


def pair_generator(G: Array, z: complex, a: Array) -> Generator:
    """Return the cheapest F̄ with F̄(z)b = −a, where b = Ga.

    This is the closed form Fₖ = Re(λ bᵀ z⁻ᵏ), with λ = ``multipliers``. Its poles are 1/z and 1/z̄.
    """
    size = np.linalg.norm(G @ a)
    b, a = G @ a / size, a / size
    gram_h, gram_t = pair_kernel(b, np.asarray(z))
    multipliers = -2 * (gram_h * a.conj() - gram_t.conj() * a) / (gram_h**2 - abs(gram_t) ** 2)
    return Generator(rotation(1 / z), stacked(b / z), stacked(multipliers.conj()).T)


def padded(generator: Generator, order: int, pole: float) -> Generator:
    """Add idle states, all with the given pole, until the generator has ``order`` of them."""
    A, M, K = generator
    extra = order - len(A)
    if extra <= 0:
        return generator
    A = scipy.linalg.block_diag(A, pole * np.eye(extra))
    return Generator(A, np.pad(M, ((0, extra), (0, 0))), np.pad(K, ((0, 0), (0, extra))))

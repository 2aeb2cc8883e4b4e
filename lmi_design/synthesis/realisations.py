"""State-space forms of the generators that the theory singles out."""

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
    """Return (A, b) with AAᵀ + bbᵀ = I, for a series of all-pass sections.

    A section is ``(pole,)``, or ``(a1, a0)`` for the poles of z² + a1 z + a0. A is block upper
    triangular, so that an eigenvalue routine finds repeated poles where they were put.
    """
    A, b, c, d = np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0
    for section in sections:
        if len(section) == 1:
            root = np.sqrt(1 - section[0] ** 2)
            unitary = np.array([[section[0], root], [root, -section[0]]])
        else:
            k1, k2 = section[0] / (1 + section[1]), section[1]
            c1, c2 = np.sqrt(1 - k1**2), np.sqrt(1 - k2**2)
            unitary = np.array([[-k1, c1, 0], [-c1 * k2, -k1 * k2, c2], [c1 * c2, k1 * c2, k2]])
        into, out, through = unitary[:-1, -1], unitary[-1, :-1], unitary[-1, -1]
        size = len(into)
        grown = np.zeros((len(A) + size,) * 2)
        grown[:size, :size], grown[size:, size:] = unitary[:-1, :-1], A
        grown[:size, size:] = np.outer(into, c)
        A, b, c, d = grown, np.append(into * d, b), np.append(out, through * c), through * d
    return A, b


def real_generator(G: Array, z: float, u: Array, v: Array, pole: float, order: int) -> Generator:
    """Return the cheapest F̄ = v f(z) uᵀ with 1 + f(z) uᵀGv = 0 and all its poles at ``pole``."""
    A, b = lossless_chain([(pole,)] * order)
    basis = np.linalg.solve(z * np.eye(order) - A, b)
    size = np.linalg.norm(basis)
    u = u / np.linalg.norm(u)
    return Generator(A, np.outer(b, u), -np.outer(v / (u @ G @ v), basis / size) / size)


def pair_generator(G: Array, z: complex, v: Array) -> Generator:
    """Return the cheapest F̄ with F̄(z) G v = −v. Its poles are 1/z and its conjugate."""
    size = np.linalg.norm(G @ v)
    w, v = G @ v / size, v / size
    c, d = pair_kernel(w, np.asarray(z))
    gain = -2 * (c * v.conj() - d.conj() * v) / (c**2 - abs(d) ** 2)
    return Generator(rotation(1 / z), stacked(w / z), stacked(gain.conj()).T)


def padded(generator: Generator, order: int, pole: float) -> Generator:
    """Add idle states, all with the given pole, until the generator has ``order`` of them."""
    A, M, K = generator
    extra = order - len(A)
    if extra <= 0:
        return generator
    A = scipy.linalg.block_diag(A, pole * np.eye(extra))
    return Generator(A, np.pad(M, ((0, extra), (0, 0))), np.pad(K, ((0, 0), (0, extra))))

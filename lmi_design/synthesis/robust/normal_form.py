"""Generators with ÃÃᵀ + M̄M̄ᵀ = I, whose loss is the sum of the squares of K̄."""

import numpy as np
import scipy.linalg

from ..._numerics import canonical
from ..._numerics.linalg import power_series, psd_factor, spectral_radius
from ..._numerics.values import Array
from ..problem import Generator
from ..realisations import lossless_chain

_IDLE = 1e-4  # of the largest Hankel singular value; such a state moves the loss by 1e-8
_INSIDE_RADIUS = 1 - 1e-7  # keeps a moved pole within the radius despite round-off
_REGULARISATION = 1e-14  # of tr X, added to its diagonal so that a Cholesky factor exists


def truncated(generator: Generator, order: int) -> Generator:
    """Return the balanced truncation with at most ``order`` states, and none that are idle."""
    A, M, K = generator
    # Factors of the two Gramians.
    reachable = psd_factor(power_series(A, M @ M.T))
    observable = psd_factor(power_series(A.T, K.T @ K))
    left, sizes, right = canonical.svd(observable.T @ reachable)
    kept = max(1, min(order, int(np.sum(sizes > _IDLE * sizes[0]))))
    into, back = (observable @ left[:, :kept] / sizes[:kept]).T, reachable @ right[:kept].T
    return Generator(into @ A @ back, into @ M, K @ back)


def normal(generator: Generator, radius: float) -> Generator:
    """Bring a generator into that form, with any pole beyond ``radius`` pulled back onto it."""
    A, M, K = generator
    if spectral_radius(A) > radius:
        # In triangular form the poles stay exactly where they are put, even repeated ones.
        A, Z = canonical.schur(A)
        M, K, start = Z.T @ M, K @ Z, 0
        while start < len(A):
            is_pair = start + 1 < len(A) and A[start + 1, start] != 0
            block = slice(start, start + (2 if is_pair else 1))
            modulus = spectral_radius(A[block, block]) or 1
            A[block, block] *= min(1, radius * _INSIDE_RADIUS / modulus)
            start = block.stop
    X = power_series(A, M @ M.T)
    # An upper triangular T with TTᵀ = X keeps a triangular Ã triangular.
    T = np.linalg.cholesky(X[::-1, ::-1] + _REGULARISATION * np.trace(X) * np.eye(len(A)))[
        ::-1, ::-1
    ]
    solved = scipy.linalg.solve_triangular(T, np.hstack([A @ T, M]), check_finite=False)
    return Generator(solved[:, : len(A)], solved[:, len(A) :], K @ T)


def orthonormal(rows: Array) -> Array:
    """Return the nearest matrix with orthonormal rows."""
    left, _, right = np.linalg.svd(rows, full_matrices=False)
    return left @ right


def complement_of(generator: Generator) -> Array:
    """Return the rows that complete [Ã M̄] to an orthogonal matrix, and so to an all-pass."""
    return canonical.svd(np.hstack(generator[:2]), full_matrices=True)[2][len(generator.A) :]


def section(pole: complex) -> tuple[float, ...]:
    """Return the all-pass section with a real pole, or with a pole and its conjugate."""
    return (-2 * pole.real, abs(pole) ** 2) if pole.imag else (pole.real,)


def extended(generator: Generator, complement: Array, pole: complex, direction: Array) -> Generator:
    """Add idle states with that pole, fed by one direction of the ``complement``."""
    (A, M, K), (new_A, new_B) = generator, lossless_chain([section(pole)])
    feed = np.outer(new_B, direction @ complement)
    grown = np.block([[new_A, feed[:, : len(A)]], [np.zeros((len(A), len(new_A))), A]])
    return Generator(grown, np.vstack([feed[:, len(A) :], M]), np.pad(K, ((0, 0), (len(new_A), 0))))

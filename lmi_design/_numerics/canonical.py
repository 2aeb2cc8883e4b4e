"""Factorisations whose signs, phases and bases are the same on every processor.

LAPACK may return either sign of a vector, and any basis for a repeated value. Here the first large
entry of each vector is made real and positive. A repeated value gets the basis that Gram–Schmidt
makes from the coordinate axes, projected onto its subspace.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from .values import Array

# An entry is large from this share of the largest. The largest itself would not do, since
# round-off breaks ties, and a round share such as a half occurs in hand-made matrices.
_LARGE_SHARE = 0.4123
_REPEATED = 1e-9  # closer values than this, relatively, have vectors that round-off would mix
_ROUND_OFF = 1e-14  # of the largest value; smaller differences are not resolved
_INDEPENDENT = 1e-4  # unit eigenvectors that differ by less are one, of a defective eigenvalue


def _first_large(sizes: Array) -> Array:
    """Return the row of the first large entry in each column."""
    return np.argmax(sizes >= _LARGE_SHARE * sizes.max(axis=-2, keepdims=True), axis=-2)


def _phases(vectors: Array) -> Array:
    """Return the row of unit factors that make each column's first large entry positive."""
    entries = np.take_along_axis(vectors, _first_large(np.abs(vectors))[..., None, :], axis=-2)
    entries = np.where(entries == 0, 1, entries)
    return entries.conj() / np.abs(entries)


def signed(vector: Array) -> Array:
    """Return the vector with its first large entry real and positive."""
    return vector * _phases(vector[:, None])[0] + 0.0  # adding zero clears the sign of −0


def rotation_to_axes(basis: Array) -> Array:
    """Return the unitary W for which ``basis @ W`` depends on the subspace alone."""
    rows, columns = basis.copy(), []
    for _ in range(basis.shape[1]):
        sizes = np.linalg.norm(rows, axis=1)
        pivot = _first_large(sizes[:, None])[0]
        columns.append(rows[pivot].conj() / sizes[pivot])
        rows -= np.outer(rows @ columns[-1], columns[-1].conj())
    return np.array(columns).reshape(basis.shape[1], basis.shape[1]).T


def _repeated(values: Array) -> Iterator[tuple[tuple[int, ...], slice]]:
    """Yield each run of equal sorted values: the index of its matrix in a stack, and its place."""
    sizes = np.abs(values)
    allowed = _REPEATED * sizes[..., 1:] + _ROUND_OFF * sizes.max(axis=-1, keepdims=True)
    equal = np.abs(np.diff(values, axis=-1)) <= allowed
    for index in map(tuple, np.argwhere(equal.any(axis=-1))):
        edges = np.flatnonzero(np.diff(equal[index], prepend=False, append=False))
        for first, last in edges.reshape(-1, 2):
            yield index, slice(first, last + 1)


def eigh(X: Array) -> tuple[Array, Array]:
    """Return a Hermitian matrix's eigenvalues in rising order, and its eigenvectors as columns."""
    values, vectors = np.linalg.eigh(X)
    for _, run in _repeated(values):
        vectors[:, run] = vectors[:, run] @ rotation_to_axes(vectors[:, run])
    return values, vectors * _phases(vectors)


def svd(X: Array, *, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """Return U, the singular values and Vᴴ, of a matrix or a stack. V is fixed, and U follows it.

    Vectors of a zero singular value have no partner, so each side is fixed alone.
    """
    left, sizes, right = np.linalg.svd(X, full_matrices=full_matrices)
    right, count = right.conj().swapaxes(-1, -2), sizes.shape[-1]
    for index, run in _repeated(sizes):
        turn = rotation_to_axes(right[index][:, run])
        for side in (left, right):
            side[index][:, run] = side[index][:, run] @ turn
    phases = _phases(right[..., :count])
    left[..., :count] *= phases
    right[..., :count] *= phases
    ranks = np.sum(sizes > _ROUND_OFF * sizes[..., :1], axis=-1)
    for side in (left, right):
        for index in map(tuple, np.argwhere(ranks < side.shape[-1])):
            vectors, rank = side[index], ranks[index]
            vectors[:, rank:] = _complement(vectors[:, :rank], side.shape[-1] - rank)
    return left, sizes, right.conj().swapaxes(-1, -2)


def _complement(basis: Array, count: int) -> Array:
    """Return ``count`` more orthonormal columns, from the axes that the basis leaves out."""
    rest, columns = np.eye(len(basis)) - basis @ basis.conj().T, []
    for _ in range(count):
        sizes = np.linalg.norm(rest, axis=0)
        pivot = _first_large(sizes[:, None])[0]
        columns.append(rest[:, pivot] / sizes[pivot])
        rest -= np.outer(columns[-1], columns[-1].conj() @ rest)
    return np.array(columns).T


def qr(X: Array) -> tuple[Array, Array]:
    """Return the thin QR factors, with no negative entry on the triangle's diagonal."""
    basis, triangle = np.linalg.qr(X)
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    return basis * signs, triangle * signs[:, None]


def schur(A: Array) -> tuple[Array, Array]:
    """Return the real Schur form T and its basis Z, with fixed signs."""
    T, Z = scipy.linalg.schur(A)
    signs = _phases(Z)
    return T * signs * signs.T, Z * signs


def eigenpair(values: Array, vectors: Array, chosen: int) -> tuple[complex, Array]:
    """Return one eigenvalue of a real matrix, in the upper half plane, and its unit vector."""
    value = complex(values[chosen].real, abs(values[chosen].imag))
    same = vectors[:, np.abs(values - value) <= _ROUND_OFF * abs(value)].astype(complex)
    if same.shape[1] > 1:
        basis, sizes, _ = np.linalg.svd(same, full_matrices=False)
        basis = basis[:, sizes > _INDEPENDENT]
        same = basis @ rotation_to_axes(basis)
    return value, signed(same[:, 0])


def filter_basis(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of a reachable filter's states, in the order they are reached.

    An orthogonal change of the states turns this basis with them. So the filter's matrices in this
    basis are unique.
    """
    basis, reached = np.zeros((len(A), 0)), B / np.linalg.norm(B)
    while basis.shape[1] < len(A):
        for _ in range(2):  # the second pass removes the round-off of the first
            reached = reached - basis @ (basis.T @ reached)
        sizes = np.linalg.norm(reached, axis=0)
        pivot = _first_large(sizes[:, None])[0]
        new = reached[:, [pivot]] / sizes[pivot]
        basis, reached = np.hstack([basis, new]), np.hstack([reached, A @ new])
    return basis

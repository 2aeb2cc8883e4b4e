"""A frequency response from one Schur factorisation, and the angles that resolve it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .linalg import LARGE, balanced, flushed
from .values import Array

_COMPLEX_SCHUR = 50  # from this many states, the real Schur form is computed and then converted
_CHUNK_ENTRIES = 2**16  # points are evaluated in chunks of about this size, to limit the memory
_BLOCK_ROWS = 32  # of the back substitution, so that most of its work is in matrix products
_EVEN_CELLS = 8  # times the density: the cells of the grid before it is refined near the poles
_FINEST_CELL = 1e-12  # radians; ends the refinement at a pole on the circle
_MOST_TERMS = 80  # of a Taylor series; each term is usually a third of the last, or less
_NEGLIGIBLE = 1e-6  # of that series' sum: a remainder this small needs no further term
_TAIL = 1e-6  # the share of an impulse response that is bounded as a whole, not summed
_MOST_ENTRIES = 2**20  # of that impulse response which are stored; the rest is bounded too


@dataclass(frozen=True, eq=False)
class Response:
    """G(z) = C (zI − A)⁻¹ B, held as a balanced real system and in triangular form.

    ``T`` is the complex Schur form of A. ``TB`` and ``TC`` are B and C in its coordinates.
    """

    A: Array
    B: Array
    C: Array
    T: Array
    TB: Array
    TC: Array

    @classmethod
    def of(cls, A: Array, B: Array, C: Array) -> "Response":
        """Factorise a system. Each later evaluation costs O(n²)."""
        A, B, C, _ = balanced(A, B, C)
        if len(A) < _COMPLEX_SCHUR:
            T, Z = scipy.linalg.schur(A, output="complex")
        else:
            T, Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
        return cls(A, B, C, T, Z.conj().T @ B, C @ Z)

    @property
    def poles(self) -> Array:
        """The eigenvalues of A."""
        return np.diag(self.T)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return len(self.C), self.B.shape[1]

    def times(self, right: Array) -> "Response":
        """Return G(z) @ right."""
        return replace(self, B=self.B @ right, TB=self.TB @ right)

    def entry(self, row: int, column: int) -> "Response":
        """Return one entry of G(z)."""
        B, TB = self.B[:, [column]], self.TB[:, [column]]
        return Response(self.A, B, self.C[[row]], self.T, TB, self.TC[[row]])

    def transposed(self) -> "Response":
        """Return G(z)ᵀ. Reversing the states keeps the factor upper triangular."""
        T = np.ascontiguousarray(self.T.T[::-1, ::-1])
        return Response(self.A.T, self.C.T, self.B.T, T, self.TC.T[::-1], self.TB.T[:, ::-1])

    def __call__(self, points: Array) -> Array:
        """Evaluate at many points: an array of shape (points, outputs, inputs)."""
        (p, m), n = self.shape, len(self.T)
        if p < m:
            return self.transposed()(points).swapaxes(1, 2)
        result = np.empty((len(points), p, m), complex)
        chunk = max(1, max(_CHUNK_ENTRIES, n * n) // (n * m))
        for first in range(0, len(points), chunk):
            z = points[first : first + chunk]
            states = self._solve(np.repeat(z, m), np.tile(self.TB, len(z)))
            result[first : first + chunk] = (self.TC @ states).reshape(p, -1, m).swapaxes(0, 1)
        return result

    def _solve(self, z: Array, X: Array) -> Array:
        """Overwrite each column x with (zI − T)⁻¹x, for that column's z, by blocks of rows."""
        T = self.T
        for end in range(len(T), 0, -_BLOCK_ROWS):
            start = max(0, end - _BLOCK_ROWS)
            for i in range(end - 1, start - 1, -1):
                X[i] = (X[i] + T[i, i + 1 : end] @ X[i + 1 : end]) / (z - T[i, i])
            if start:
                X[:start] += T[:start, start:end] @ X[start:end]
        return X

    def _resolvent(self, z: complex) -> Callable[[Array], Array]:
        shifted = -self.T
        shifted.flat[:: len(shifted) + 1] += z
        return lambda X: scipy.linalg.lapack.ztrtrs(shifted.T, X, lower=1, trans=1)[0]

    def at(self, z: complex) -> Array:
        """Return G(z) at one point."""
        return self.TC @ self._resolvent(z)(self.TB)

    def with_slope(self, z: complex) -> tuple[Array, Array]:
        """Return G(z) and dG/dz at one point."""
        solve = self._resolvent(z)
        once = solve(self.TB)
        return self.TC @ once, -self.TC @ solve(once)

    def derivative_bounds(self, centres: Array, reach: Array) -> Array:
        """Bound the Frobenius norms of G′ and G″ within ``reach`` of each centre.

        The Taylor series is summed by its absolute values. Its remainder is bounded on a disk of
        twice the reach, through the triangular form, and Cauchy's estimate carries that over to the
        derivatives. A pole within that disk gives ``inf``.
        """
        m, n = self.shape[1], len(self.T)
        z, disk = np.repeat(centres, m), np.repeat(2 * reach, m)
        gaps = np.abs(z - self.poles[:, None]) - disk
        near_pole = (gaps <= 0).any(axis=0)
        gaps[:, near_pole] = 1
        # |C (zI − T)⁻¹| is at most ``spread`` anywhere on the disk, entry by entry.
        spread = np.linalg.norm(self.TC, axis=0)[:, None] / gaps
        for i in range(1, n):
            spread[i] += np.abs(self.T[:i, i]) @ spread[:i] / gaps[i]
        X, sums = np.tile(self.TB, len(centres)), np.zeros((2, len(z)))
        for k in range(_MOST_TERMS):
            X = self._solve(z, X) * disk * ~near_pole
            term = np.linalg.norm(self.TC @ X, axis=0) / disk / 2.0**k
            sums += np.outer([k, k * (k - 1)], term)
            remainder = np.outer([1, 2], np.sum(spread * np.abs(X), axis=0))
            if k > 1 and (remainder <= _NEGLIGIBLE * sums).all():
                break
        bounds = np.where(near_pole, np.inf, (sums + remainder) / (disk / 2) ** np.c_[1:3])
        return np.linalg.norm(bounds.reshape(2, -1, m), axis=2)

    def scale(self, z: Array) -> Array:
        """Return the distance to the nearest pole or to ±1: the scale on which the loss varies."""
        singular = np.append(self.poles, [1, -1])
        return np.abs(np.subtract.outer(z, singular)).min(axis=-1)

    def angles(self, radius: float, density: float = 3.0) -> Array:
        """Return angles from 0 to π, with ``density`` points per distance to the nearest pole."""
        grid = np.linspace(0, np.pi, 1 + int(_EVEN_CELLS * density))
        found, left, width = [grid], grid[:-1], grid[1]
        while len(left) and width > _FINEST_CELL:
            middle = left + width / 2
            coarse = density * width * radius > self.scale(radius * np.exp(1j * middle))
            found.append(middle[coarse])
            left, width = np.concatenate([left[coarse], middle[coarse]]), width / 2
        return np.sort(np.concatenate(found))


def largest_gain(G: Array) -> Array:
    """Return the largest singular value of each matrix in a stack."""
    if min(G.shape[-2:]) == 1:
        return np.linalg.norm(G, axis=(-2, -1))
    return np.linalg.svd(G, compute_uv=False)[..., 0]


def summed_lengths(A: Array, B: Array, C: Array) -> Array:
    """Bound the summed lengths of each row of C Aᵗ B over t ≥ 0, for a stable A.

    That is the most that each output can reach, while the input's length is at most 1.
    """
    states, leap = B[None], A  # Aᵗ B for t < T, where ``leap`` is A to the power T
    while np.linalg.norm(leap, 2) > _TAIL and states.size < _MOST_ENTRIES:
        states, leap = np.concatenate([states, leap @ states]), leap @ leap
    # The rest is bounded through the sum of the norms of the powers of ``leap``.
    factor, power = 1.0, leap
    while (size := np.linalg.norm(power, 2)) > _TAIL:
        factor, power = factor * (1 + size), power @ power
    later = np.linalg.norm(C, axis=1) * np.linalg.norm(leap, 2) * factor / (1 - size)
    summed = np.linalg.norm(C @ states, axis=2).sum(axis=0)
    return np.asarray(summed + later * np.linalg.norm(states, axis=(1, 2)).sum())


# --------------------------------------------------------------------------------------------------
# A small model that equals a large one on a circle, to within round-off.

_DROPPED = 1e-14  # of the largest Hankel singular value: smaller ones are round-off
_AGREEMENT = 1e-11  # of the peak gain: a reduced model with a larger error is not used
_STATES_PER_CHANNEL = 8  # with fewer states per input or output, no reduction is tried
_MOST_KEPT = 0.8  # of the states: a reduction that keeps more saves too little
_DOUBLINGS = 40  # the most for the Gramians' series, which then has 2⁴⁰ terms


def reduced(response: Response, radius: float) -> Response:
    """Return a balanced truncation that matches on |z| = ``radius``, or else the response itself.

    With few inputs and outputs, most Hankel singular values of a large system are below round-off,
    and twice their sum bounds the error of dropping them. The result is also compared with the
    original at angles that resolve the poles of both.
    """
    n = len(response.A)
    if n <= LARGE or max(response.shape) > n / _STATES_PER_CHANNEL:
        return response
    if not np.abs(response.poles).max() < radius:
        return response
    factors = _gramian_factors(response.A / radius, response.B, response.C.T)
    if factors is None:
        return response
    reachable, observable = factors
    left, sizes, right = np.linalg.svd(observable.T @ reachable, full_matrices=False)
    order = int(np.sum(sizes > _DROPPED * sizes[0]))
    if not 0 < order < _MOST_KEPT * n:
        return response
    root = np.sqrt(sizes[:order])
    into, back = (observable @ left[:, :order] / root).T, reachable @ right[:order].T / root
    small = Response.of(into @ response.A @ back, into @ response.B, response.C @ back)
    z = radius * np.exp(1j * np.union1d(*(x.angles(radius, 1) for x in (response, small))))
    exact = response(z)
    return small if np.abs(small(z) - exact).max() < _AGREEMENT * np.abs(exact).max() else response


def _gramian_factors(A: Array, B: Array, Ct: Array) -> list[Array] | None:
    """Return thin factors of both Gramians, by doubling the number of terms of their series."""
    factors = [B, Ct]
    for _ in range(_DOUBLINGS):
        added = [A @ factors[0], A.T @ factors[1]]
        factors = [_thin(np.hstack(pair)) for pair in zip(factors, added, strict=True)]
        A = flushed(A @ A)
        size = np.linalg.norm(A)
        if not 1e-16 < size < 1e100:
            return factors if size <= 1e-16 else None
    return None


def _thin(Z: Array) -> Array:
    """Return a factor of Z Zᵀ with no more columns than rows."""
    return Z if Z.shape[1] <= len(Z) else np.asarray(np.linalg.qr(Z.T, mode="r")).T

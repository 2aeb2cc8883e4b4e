"""Linear algebra that checks its own answers and does not depend on units."""

import itertools
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..errors import LMIDesignError, NumericalError, call_back
from . import canonical
from .process_state import quiet
from .values import Array

LARGE = 100
"""Above this many states, methods made of matrix products go first."""

_NEGLIGIBLE = 1e-10  # of the largest variance: a million times the round-off of a Lyapunov solution
FLUSHED_SIZE = 400  # entries; subnormal numbers cost too little in a smaller matrix to remove them
_SQUARINGS = 14  # the most that are tried for a bound on the spectral radius
_LARGEST_POWER = 1e4  # if a power of A has a larger norm, round-off would soon dominate
_SMALL_POWER = 0.1  # a computed norm below this is safely below the 0.5 that the bound uses
_LEAST_DIAGONAL = 1e-6  # of the largest: a residual is not judged against a smaller diagonal entry
_SERIES_END = 1e-12  # once a power of A is this small, the remaining terms are below round-off
_GOOD_RESIDUAL = 1e-13  # a Lyapunov solution with a larger relative residual is computed again
_WORST_RESIDUAL = 1e-7  # and above this it is refused
# How numpy, scipy and cvxpy word a plain ValueError that comes from an overflow or from round-off.
_BREAKDOWN = re.compile(r"\b(nans?|infs?|infinity|finite|singular|ill-conditioned|domain)\b", re.I)
# The packages that the toolbox calls by itself. Any other is the caller's.
_OWN = {"lmi_design", "numpy", "scipy", "cvxpy", "control", "pandas", *sys.stdlib_module_names}


@contextmanager
def guarded(task: str) -> Iterator[None]:
    """Report a breakdown of the linear algebra as a NumericalError. Also a decorator.

    An error from the caller's own code, such as a ``progress`` function, passes unchanged.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except LMIDesignError:
        raise
    except (MemoryError, ValueError, ArithmeticError) as error:
        if _from_callers_code(error):
            raise
        if isinstance(error, MemoryError):
            raise NumericalError(
                f"Memory ran out while {task}. Reduce the model, ask for less at a time, "
                "or free some memory."
            ) from None
        if isinstance(error, np.linalg.LinAlgError | ArithmeticError) or _BREAKDOWN.search(
            str(error)
        ):
            raise NumericalError(
                f"Double precision broke down while {task} ({error}). Rescale the model, "
                "remove its negligible dynamics, or ask for a less extreme delta."
            ) from error
        raise LMIDesignError(
            f"lmi_design failed while {task} ({error}). The fault is in the toolbox, so please "
            "report it with the input that caused it."
        ) from error


def _from_callers_code(error: BaseException) -> bool:
    """Whether this package had called code that is neither its own nor one of its libraries'."""
    frames = [x for x, _ in traceback.walk_tb(error.__traceback__)]
    if any(x.f_code is call_back.__code__ for x in frames):  # a built-in function has no frame
        return True
    packages = [x.f_globals.get("__name__", "").partition(".")[0] for x in frames]
    return any(a == "lmi_design" and b not in _OWN for a, b in itertools.pairwise(packages))


def spectral_radius(A: Array) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def flushed(X: Array) -> Array:
    """Zero the entries whose products would be subnormal, which processors handle very slowly."""
    return np.where(np.abs(X) < 1e-100 * np.abs(X).max(), 0.0, X) if X.size > FLUSHED_SIZE else X


def radius_bound(A: Array, enough: float) -> float:
    """Return the spectral radius, or an upper bound on it that is below ``enough``.

    Any norm of Aᵏ bounds the k-th power of the radius, and a few squarings of a large matrix cost
    far less than its eigenvalues.
    """
    if len(A) > LARGE:
        power = A
        for k in range(1, _SQUARINGS + 1):
            power = flushed(power @ power)
            size = float(np.linalg.norm(power))
            if not size < _LARGEST_POWER:
                break
            if size < _SMALL_POWER and (bound := 0.5 ** (0.5**k)) < enough:
                return bound
    return spectral_radius(A)


def symmetric(X: Array) -> Array:
    """Return the symmetric part."""
    return (X + X.T) / 2


def state_scales(A: Array, B: Array | None = None, C: Array | None = None) -> Array:
    """Return powers of two d that balance the system in the coordinates x / d."""
    n = len(A)
    pattern = np.zeros((n + 1, n + 1))
    pattern[:n, :n] = np.abs(A)
    np.fill_diagonal(pattern, 0.0)
    if B is not None and C is not None:
        pattern[:n, n] = np.linalg.norm(B, axis=1)
        pattern[n, :n] = np.linalg.norm(C, axis=0)
    if not np.isfinite(pattern).all():
        raise FloatingPointError("a matrix overflowed")
    scales = scipy.linalg.lapack.dgebal(pattern, scale=1, permute=0)[3]
    return scales[:n] / scales[n]


def balanced(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """Return the same system in balanced coordinates, and the scales of its states."""
    d = state_scales(A, B, C)
    return A * d / d[:, None], B / d[:, None], C * d, d


def reachable_basis(A: Array, B: Array, tolerance: float) -> Array:
    """Return an orthonormal basis of the states that B reaches, by Arnoldi's method."""
    basis, new = np.zeros((len(A), 0)), B / np.maximum(np.linalg.norm(B, axis=0), 1e-290)
    size = np.linalg.norm(A, 2) or 1.0
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):  # the second pass removes the round-off of the first
            new = new - basis @ (basis.T @ new)
        vectors, sizes, _ = canonical.svd(new)
        vectors = vectors[:, sizes > tolerance]
        basis, new = np.hstack([basis, vectors]), A @ vectors / size
    return basis


def independent_rows(X: Array, tolerance: float) -> list[int]:
    """Return the first rows that span the rest. Unlike an SVD's, the choice has no free signs."""
    rows: list[int] = []
    basis = np.zeros((0, X.shape[1]))
    for i, row in enumerate(X):
        for _ in range(2):  # the second pass removes the round-off of the first
            row = row - (basis @ row) @ basis
        if (size := np.linalg.norm(row)) > tolerance:
            rows.append(i)
            basis = np.vstack([basis, row / size])
    return rows


def psd_factor(X: Array, floor: Array | float = 0.0) -> Array:
    """Return F with F Fᵀ = X for a semidefinite X, accurate in every state's own units.

    It is the symmetric root of the correlation matrix, scaled back, and so it is unique. A variance
    below its ``floor`` is scaled as if it were that large.
    """
    d = np.sqrt(np.maximum(np.diag(X), floor))
    inverse = np.divide(1.0, d, out=np.zeros_like(d), where=d > 0)
    values, vectors = np.linalg.eigh(np.clip(X * np.outer(inverse, inverse), -1, 1))
    return (d[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def variance_floor(X: Array, A: Array, usual: Array | float = 0.0) -> Array:
    """Return the variances below which a computed covariance of A's states may be round-off.

    The correlations of such a state are noise, and would spread to the whole of a factor. Each
    state is compared with the largest in balanced coordinates, and with a ``usual`` variance in its
    own units.
    """
    variances, squares = np.abs(np.diag(X)), state_scales(A) ** 2
    largest = np.minimum(variances.max(), squares * (variances / squares).max())
    return _NEGLIGIBLE * np.maximum(largest, usual)


def inverse_root(X: Array) -> Array:
    """Return the inverse Cholesky factor T of a definite X, for which T X Tᵀ = I."""
    d = np.sqrt(np.diag(X))
    return np.linalg.inv(np.linalg.cholesky(X / np.outer(d, d))) / d


def relative_residual(residual: Array, X: Array) -> float:
    """Measure each entry of a residual against the matching diagonal entries of X."""
    diagonal = np.abs(np.diag(X))
    d = np.sqrt(diagonal + _LEAST_DIAGONAL * diagonal.max() + 1e-290)
    size = float(np.abs(residual / np.outer(d, d)).max())
    return size if np.isfinite(size) else np.inf


def power_series(A: Array, Q: Array) -> Array:
    """Sum Aᵏ Q Aᵏᵀ over k ≥ 0 by repeated squaring. A must be stable."""
    X = Q
    for _ in range(64):
        X = X + A @ X @ A.T
        A = flushed(A @ A)
        if not np.abs(A).max() > _SERIES_END:
            break
    return symmetric(X)


def lyapunov(A: Array, Q: Array) -> Array:
    """Solve X = A X Aᵀ + Q for a semidefinite Q, checking stability and the residual."""
    radius = spectral_radius(A)
    if not radius < 1:
        raise NumericalError(
            f"There is no steady state: a pole has modulus {radius:.12g}. "
            "Every pole must lie inside the unit circle."
        )
    d = state_scales(A)
    A, Q = A * d / d[:, None], Q / np.outer(d, d)
    with quiet():
        try:
            X = symmetric(scipy.linalg.solve_discrete_lyapunov(A, Q))
        except ValueError:
            X = np.zeros_like(Q)
        if relative_residual(A @ X @ A.T + Q - X, X) > _GOOD_RESIDUAL:
            X = power_series(A, Q)  # scipy loses digits for a pole near −1
            X = X + power_series(A, A @ X @ A.T + Q - X)
        residual = relative_residual(A @ X @ A.T + Q - X, X)
    if residual > _WORST_RESIDUAL:
        raise NumericalError(
            f"A Lyapunov equation keeps a relative residual of {residual:.1e}, with a pole of "
            f"modulus {radius:.12g}. Use a better-conditioned realisation or a longer period."
        )
    return X * np.outer(d, d)


# --------------------------------------------------------------------------------------------------
# The steady state of a system in which some states are random walks.


class AboutRest(NamedTuple):
    """The other states of a system with random walks, measured from their steady state.

    A walk has no steady state, and neither has a state that follows it. If the walks stood still,
    the other states would settle at ``rest`` @ walks. Their deviation from that obeys
    deviation⁺ = A deviation + G noise, which the walks do not enter. ``others`` picks those states
    from the whole state.
    """

    A: Array
    G: Array
    rest: Array
    others: Array

    @classmethod
    def of(cls, A: Array, G: Array, walks: slice) -> "AboutRest":
        """Take the states ``walks`` out of state⁺ = A state + G noise."""
        kept = np.delete(np.arange(len(A)), walks)
        inner, rest = A[np.ix_(kept, kept)], A[kept, walks]
        if rest.size:
            rest = np.linalg.solve(np.eye(len(kept)) - inner, rest)
        return cls(inner, G[kept] - rest @ G[walks], rest, np.eye(len(A))[kept])

"""Realise a transfer matrix, and check the result against its frequency response."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg

from .._numerics import canonical
from .._numerics.linalg import balanced, guarded, reachable_basis, state_scales
from .._numerics.silence import quiet
from .._numerics.values import Array
from ..errors import PlantError
from . import checks
from .linear import LinearModel
from .transfer import Ratio, Realisation, unstable

Entries = list[list[Ratio]]

# A realisation must match the frequency response to within the sum of these two and round-off.
_RESPONSE_TOLERANCE = 1e-6  # relative to the value at each test point
_PEAK_TOLERANCE = 1e-9  # relative to the entry's peak, for points where the value is nearly zero

# The test points lie on a ray from s = 0 or z = 1.
_RAY_ANGLE = 1.4142  # in radians; less than π/2, so that the ray avoids undamped resonances
_POINTS_PER_DECADE = 4  # so that several points lie near each pole and zero
_MAX_POINTS = 200  # each point costs one linear solve
_NEGLIGIBLE_RATE = 1e-14  # a root this much slower than the fastest is an integrator

_BALANCED_DECADES = 4  # states whose scales are within this many decades of 1 need no balancing

# A pole this close to the stability boundary may lie on it, and so counts as unstable.
_CONTINUOUS_MARGIN = 1e-13  # relative to the largest pole
_DISCRETE_MARGIN = 1e-7
# Two poles are copies if they are within this many such margins, plus a share of the smallest pole.
_COPY_MARGINS = 10
_COPY_SHARE = 1e-9
_RANK_TOLERANCE = 1e-10  # a direction that is reached or observed more weakly than this is dropped


@guarded("realising the transfer function")
def realise(
    entries: Entries, *, continuous: bool, period: float | None, shared: bool = False
) -> LinearModel:
    """Return the first candidate realisation that has the right frequency response.

    A caller's Q and W refer to the states, so the order of the candidates must not change.
    ``shared`` says that there is one input, and that all entries have the same denominator.
    """
    orders = [len(x.den) - 1 for row in entries for x in row]
    checks.check_size("The transfer function's A", (orders[0] if shared else sum(orders),) * 2)
    if not any(orders):
        raise PlantError(
            "The transfer function is a constant, with no states. Add the plant's lag to it."
        )
    points = _test_points(entries, continuous)
    values, errors = np.moveaxis(np.array([[x.at(points) for x in row] for row in entries]), 2, 0)
    finite = np.isfinite(values + errors).all(axis=(0, 1))
    points, values, errors = points[finite], values[..., finite], errors[..., finite].real
    allowed = (
        _RESPONSE_TOLERANCE * np.abs(values) + errors + _PEAK_TOLERANCE * _peaks(values)[..., None]
    )
    with quiet():
        for form in _forms(entries, continuous, shared):
            if finite.any() and (np.abs(_response(form, points) - values) <= allowed).all():
                model = LinearModel.of(*form, continuous=continuous, period=period)
                return replace(model, realised=True)
    raise PlantError(
        "No state-space form of the transfer function reproduces its frequency response in double "
        "precision. Give a state-space model, or lower the order."
    )


@guarded("balancing the realisation")
def rebalanced(model: LinearModel, dt: float | None) -> LinearModel | None:
    """Return the model with balanced states, or None if its states are nearly balanced already."""
    step = (checks.period(dt) or 1.0) if model.continuous else 1.0
    scales = state_scales(model.A * step, model.B * step, model.C)
    if np.abs(np.log10(scales)).max() < _BALANCED_DECADES:
        return None
    return replace(
        model, A=model.A * scales / scales[:, None], B=model.B / scales[:, None], C=model.C * scales
    )


def _test_points(entries: Entries, continuous: bool) -> Array:
    """Return values of s or z that cover every time scale of the model and avoid its resonances."""
    zero_frequency = 0 if continuous else 1
    rates = np.abs(np.concatenate([x.roots() for row in entries for x in row]) - zero_frequency)
    rates = rates[rates > _NEGLIGIBLE_RATE * rates.max()] if rates.any() else np.ones(1)
    low, high = rates.min() / 10, rates.max() * 10 if continuous else max(rates.max(), 2)
    count = min(_MAX_POINTS, 2 + int(_POINTS_PER_DECADE * np.log10(high / low)))
    return zero_frequency + np.geomspace(low, high, count) * np.exp(1j * _RAY_ANGLE)


def _peaks(values: Array) -> Array:
    """Return each entry's peak gain.

    For an entry that is zero, return the geometric mean of the peaks in its row and its column.
    """
    peaks = np.abs(values).max(axis=2, initial=0)
    return np.where(peaks > 0, peaks, np.sqrt(np.outer(peaks.max(axis=1), peaks.max(axis=0))))


def _response(form: Realisation, points: Array) -> Array:
    """Return the frequency response, as outputs by inputs by points. It is NaN without states."""
    if not len(form.A):
        return np.full((1, 1, len(points)), np.nan)
    A, B, C, _ = balanced(*form[:3])
    return np.dstack([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + form.D for z in points])


def _forms(entries: Entries, continuous: bool, shared: bool) -> Iterator[Realisation]:
    """Yield the candidate realisations, in the order that docs/models.md lists."""
    if shared and len(entries) > 1 and len({len(x.den) for (x,) in entries}) == 1:
        A, B, C, D = zip(*(x.companion() for (x,) in entries), strict=True)
        yield Realisation(A[0], B[0], np.vstack(C), np.vstack(D))
    cancelled = [[x.cancelled(continuous) for x in row] for row in entries]
    for given in (cancelled, entries):
        for method in (Ratio.companion, Ratio.cascade):
            whole = _side_by_side([[method(x) for x in row] for row in given])
            if whole.D.size > 1 and len(whole.A):
                yield from _reductions(whole, continuous)
            yield whole


def _side_by_side(parts: list[list[Realisation]]) -> Realisation:
    """Join the realisations of all entries into one, in which each entry keeps its own states."""
    p, m = len(parts), len(parts[0])
    placed = [(i, j, parts[i][j]) for i, j in np.ndindex(p, m)]
    return Realisation(
        scipy.linalg.block_diag(*(x.A for _, _, x in placed)),
        np.vstack([x.B * np.eye(m)[j] for _, j, x in placed]),
        np.hstack([np.eye(p)[:, [i]] * x.C for i, _, x in placed]),
        np.array([x.D.item() for _, _, x in placed]).reshape(p, m),
    )


def _reductions(whole: Realisation, continuous: bool) -> list[Realisation]:
    """Return realisations in which a pole that several entries share appears only once.

    A plant with two copies of an unstable pole cannot be stabilised. One candidate reduces the
    whole system. That can lose slow poles beside fast ones, so the other candidates reduce the
    unstable part separately.
    """
    A, B, C, _ = balanced(*whole[:3])
    moduli = np.abs(np.linalg.eigvals(A))
    margin = _CONTINUOUS_MARGIN * moduli.max() if continuous else _DISCRETE_MARGIN
    reduced_whole, forms = _minimal(Realisation(A, B, C, whole.D)), []
    with suppress(np.linalg.LinAlgError):
        T, Z, n_unstable = scipy.linalg.schur(
            A, sort=lambda re, im: bool(unstable(np.array(re + 1j * im), continuous, margin))
        )
        if 0 < n_unstable < len(A):
            rotation = scipy.linalg.block_diag(
                *map(canonical.rotation_to_axes, np.hsplit(Z, [n_unstable]))
            )
            T, Z = rotation.T @ T @ rotation, Z @ rotation
            X = scipy.linalg.solve_sylvester(
                T[:n_unstable, :n_unstable],
                -T[n_unstable:, n_unstable:],
                -T[:n_unstable, n_unstable:],
            )
            B, C = Z.T @ B, C @ Z
            unstable_part = _minimal(
                Realisation(
                    T[:n_unstable, :n_unstable],
                    B[:n_unstable] - X @ B[n_unstable:],
                    C[:, :n_unstable],
                    whole.D,
                )
            )
            stable_part = Realisation(
                T[n_unstable:, n_unstable:],
                B[n_unstable:],
                C[:, :n_unstable] @ X + C[:, n_unstable:],
                whole.D,
            )
            forms = [_parallel(unstable_part, x) for x in (_minimal(stable_part), stable_part)]
            # Round-off can leave a copy of an unstable pole in the reduction of the whole system.
            # If it does, try that candidate last.
            distances = np.abs(
                np.subtract.outer(
                    *map(np.linalg.eigvals, (reduced_whole.A, T[:n_unstable, :n_unstable]))
                )
            )
            tolerance = _COPY_MARGINS * margin + _COPY_SHARE * moduli.min()
            if np.sum(distances.min(axis=1) <= tolerance) > len(unstable_part.A):
                return [*forms, reduced_whole]
    return [reduced_whole, *forms]


def _parallel(first: Realisation, second: Realisation) -> Realisation:
    A = scipy.linalg.block_diag(first.A, second.A)
    return Realisation(A, np.vstack([first.B, second.B]), np.hstack([first.C, second.C]), first.D)


def _minimal(form: Realisation) -> Realisation:
    """Return the reachable and observable part."""
    A, B, C, D = form
    for _ in range(2):  # the second pass acts on the transpose, so it finds the observable part
        basis = reachable_basis(A, B, _RANK_TOLERANCE) if len(A) else A
        A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, (basis.T @ B).T
    return Realisation(A, B, C, D)

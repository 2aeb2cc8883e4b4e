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


@guarded("realising the transfer function")
def realise(
    entries: Entries, *, continuous: bool, period: float | None, shared: bool = False
) -> LinearModel:
    """Return the first state-space form that has the right frequency response.

    Callers' Q and W refer to the states, so the order of the forms must not change. ``shared``
    says that there is one input and one denominator.
    """
    orders = [len(x.den) - 1 for row in entries for x in row]
    checks.check_size("The transfer function's A", (orders[0] if shared else sum(orders),) * 2)
    if not any(orders):
        raise PlantError("The transfer function is a constant, with no states. Add its lag.")
    points = _test_points(entries, continuous)
    values, errors = np.moveaxis(np.array([[x.at(points) for x in row] for row in entries]), 2, 0)
    finite = np.isfinite(values + errors).all(axis=(0, 1))
    points, values, errors = points[finite], values[..., finite], errors[..., finite].real
    allowed = 1e-6 * np.abs(values) + errors + 1e-9 * _sizes(values)[..., None]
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
    """Return the model in states of similar size, or None if they are not far from that."""
    step = (checks.period(dt) or 1.0) if model.continuous else 1.0
    d = state_scales(model.A * step, model.B * step, model.C)
    if np.abs(np.log10(d)).max() < 4:
        return None
    return replace(model, A=model.A * d / d[:, None], B=model.B / d[:, None], C=model.C * d)


def _test_points(entries: Entries, continuous: bool) -> Array:
    """Return points around every time scale of the model, off the line of its resonances."""
    steady = 0 if continuous else 1
    rates = np.abs(np.concatenate([x.roots() for row in entries for x in row]) - steady)
    rates = rates[rates > 1e-14 * rates.max()] if rates.any() else np.ones(1)
    low, high = rates.min() / 10, rates.max() * 10 if continuous else max(rates.max(), 2)
    count = min(200, 2 + int(4 * np.log10(high / low)))
    return steady + np.geomspace(low, high, count) * np.exp(1.4142j)


def _sizes(values: Array) -> Array:
    """Return each entry's peak. A zero entry is judged by its row and its column."""
    peaks = np.abs(values).max(axis=2, initial=0)
    return np.where(peaks > 0, peaks, np.sqrt(np.outer(peaks.max(axis=1), peaks.max(axis=0))))


def _response(form: Realisation, points: Array) -> Array:
    if not len(form.A):
        return np.full((1, 1, len(points)), np.nan)
    A, B, C, _ = balanced(*form[:3])
    return np.dstack([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + form.D for z in points])


def _forms(entries: Entries, continuous: bool, shared: bool) -> Iterator[Realisation]:
    if shared and len({len(x.den) for (x,) in entries}) == 1 < len(entries):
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
    p, m = len(parts), len(parts[0])
    placed = [(i, j, parts[i][j]) for i, j in np.ndindex(p, m)]
    return Realisation(
        scipy.linalg.block_diag(*(x.A for _, _, x in placed)),
        np.vstack([x.B * np.eye(m)[j] for _, j, x in placed]),
        np.hstack([np.eye(p)[:, [i]] * x.C for i, _, x in placed]),
        np.array([x.D.item() for _, _, x in placed]).reshape(p, m),
    )


def _reductions(whole: Realisation, continuous: bool) -> list[Realisation]:
    """Merge the copies of a pole that entries share: unstable copies cannot be stabilised.

    Reducing everything at once can lose slow poles beside fast ones, so the other forms reduce the
    unstable part on its own.
    """
    A, B, C, _ = balanced(*whole[:3])
    sizes = np.abs(np.linalg.eigvals(A))
    margin = 1e-13 * sizes.max() if continuous else 1e-7
    at_once, forms = _minimal(Realisation(A, B, C, whole.D)), []
    with suppress(np.linalg.LinAlgError):
        T, Z, k = scipy.linalg.schur(
            A, sort=lambda re, im: bool(unstable(np.array(re + 1j * im), continuous, margin))
        )
        if 0 < k < len(A):
            turn = scipy.linalg.block_diag(*map(canonical.rotation_to_axes, np.hsplit(Z, [k])))
            T, Z = turn.T @ T @ turn, Z @ turn
            X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
            B, C = Z.T @ B, C @ Z
            risky = _minimal(Realisation(T[:k, :k], B[:k] - X @ B[k:], C[:, :k], whole.D))
            rest = Realisation(T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:], whole.D)
            forms = [_parallel(risky, x) for x in (_minimal(rest), rest)]
            # Round-off in the joint reduction can leave a copy, near where the pole was.
            near = np.abs(np.subtract.outer(*map(np.linalg.eigvals, (at_once.A, T[:k, :k]))))
            if np.sum(near.min(axis=1) <= 10 * margin + 1e-9 * sizes.min()) > len(risky.A):
                return [*forms, at_once]
    return [at_once, *forms]


def _parallel(first: Realisation, second: Realisation) -> Realisation:
    A = scipy.linalg.block_diag(first.A, second.A)
    return Realisation(A, np.vstack([first.B, second.B]), np.hstack([first.C, second.C]), first.D)


def _minimal(form: Realisation) -> Realisation:
    A, B, C, D = form
    for _ in range(2):  # the reachable part, then that of the transpose
        basis = reachable_basis(A, B, 1e-10) if len(A) else A
        A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, (basis.T @ B).T
    return Realisation(A, B, C, D)

"""Turn a transfer matrix, or a system of another library, into a checked LinearModel."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._numerics import canonical
from .._numerics.linalg import balanced, guarded, reachable_basis, state_scales
from .._numerics.process_state import quiet
from .._numerics.values import Array
from ..errors import PlantError
from . import checks
from .linear import LinearModel

# --------------------------------------------------------------------------------------------------
# One entry of a transfer matrix: its value, and state-space forms of it.

_EPS = float(np.finfo(float).eps)
_ROUND_OFF_FACTOR = 10  # a safety factor on the usual error bound for evaluating a polynomial

# Zeros and poles that are given as such are accurate, so their tolerances are tight.
_GIVEN_POLE_MARGIN = 1e-12  # a pole this close to the stability boundary counts as unstable
_COMMON_ROOT_TOLERANCE = 1e-13  # a zero at this relative distance from a pole cancels it
# Roots that are computed from coefficients are less accurate, above all when they are repeated.
_COMPUTED_ROOT_MARGIN = 1e-7  # a root this close to the stability boundary counts as unstable
_REAL_ROOT_TOLERANCE = 1e-6  # a root with a smaller relative imaginary part is real
_VANISHING_SHARE = 1e-14  # a polynomial's value below this share of its terms is round-off


class Realisation(NamedTuple):
    """A state-space form."""

    A: Array
    B: Array
    C: Array
    D: Array


def unstable(poles: Array, continuous: bool, scale: float | Array) -> Array:
    """Mark the poles on or beyond the stability boundary. ``scale`` is their round-off error."""
    return poles.real >= -scale if continuous else np.abs(poles) >= 1 - scale


@dataclass(frozen=True, eq=False)
class Ratio:
    """The transfer function ``num`` / ``den``, with coefficients in descending powers.

    ``factors`` holds the zeros and the poles if the function was given in that form.
    """

    num: Array
    den: Array
    factors: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, num: Any, den: Any) -> "Ratio":
        """Build the ratio from two lists of coefficients, and check that it is proper."""
        num, den = (
            np.trim_zeros(checks.real_array(f"A {name}", x).ravel(), "f")
            for name, x in (("numerator", num), ("denominator", den))
        )
        if not len(den):
            raise PlantError("A denominator of the transfer function is zero. Correct the model.")
        if len(num) > len(den):
            raise PlantError(
                "The transfer function has more zeros than poles, so it has no state-space form. "
                "Give a proper or strictly proper model."
            )
        return cls(num, den) if len(num) else cls(np.zeros(1), np.ones(1))

    @classmethod
    def of_factors(cls, zeros: Any, poles: Any, gain: Any) -> "Ratio":
        """Build the ratio from zeros, poles and a gain."""
        try:
            zeros, poles = (np.asarray(x, complex).ravel() for x in (zeros, poles))
        except (TypeError, ValueError):
            raise PlantError("The zeros or poles are not numbers. Correct the model.") from None
        checks.check_size("The list of poles or zeros", (len(zeros), len(poles)))
        gain = checks.real_array("The gain", gain).item()
        ratio = cls.of(gain * np.atleast_1d(np.poly(zeros)), np.poly(poles))
        return cls(ratio.num, ratio.den, (zeros, poles) if gain else None)

    def roots(self) -> Array:
        """Return the zeros and poles together."""
        return np.concatenate(self.factors or (_roots(self.num), _roots(self.den)))

    def at(self, points: Array) -> tuple[Array, Array]:
        """Return the values at ``points``, and a bound on their round-off error."""
        if self.factors is not None:
            top, bottom = (np.log(points[:, None] - x).sum(axis=1) for x in self.factors)
            return self.num[0] * np.exp(top - bottom), np.zeros(len(points))
        top, bottom = np.polyval(self.num, points), np.polyval(self.den, points)
        top_terms, bottom_terms = (
            np.polyval(np.abs(x), np.abs(points)) for x in (self.num, self.den)
        )
        precision = _ROUND_OFF_FACTOR * len(self.den) * _EPS
        error = precision * (top_terms + np.abs(top / bottom) * bottom_terms) / np.abs(bottom)
        return top / bottom, error

    def cancelled(self, continuous: bool) -> "Ratio":
        """Remove the common factors that are not stable. Stable ones do no harm."""
        if self.factors is not None:
            zeros, poles = list(self.factors[0]), self.factors[1]
            kept = []
            is_unstable = unstable(poles, continuous, _GIVEN_POLE_MARGIN)
            for pole, may_cancel in zip(poles, is_unstable, strict=True):
                matches = [x for x in zeros if abs(x - pole) <= _COMMON_ROOT_TOLERANCE * abs(pole)]
                if may_cancel and matches:
                    zeros.remove(matches[0])
                else:
                    kept.append(pole)
            return self if len(kept) == len(poles) else Ratio.of_factors(zeros, kept, self.num[0])
        roots = self.roots()
        margin = _COMPUTED_ROOT_MARGIN * np.abs(roots) if continuous else _COMPUTED_ROOT_MARGIN
        for root in roots[unstable(roots, continuous, margin)]:
            if all(_vanishes(x, root) for x in (self.num, self.den)) and len(self.num) > 1:
                pair = abs(root.imag) > _REAL_ROOT_TOLERANCE * abs(root) and len(self.num) > 2
                factor = np.poly([root, root.conjugate()] if pair else [root.real]).real
                num, den = (np.polydiv(x, factor)[0] for x in (self.num, self.den))
                return Ratio(num, den).cancelled(continuous)
        return self

    def companion(self) -> Realisation:
        """Return the controller form of scipy's ``tf2ss``, with no coefficient dropped."""
        n, den = len(self.den) - 1, self.den / self.den[0]
        num = np.pad(self.num / self.den[0], (n + 1 - len(self.num), 0))
        A = np.eye(n, k=-1)
        A[:1] = -den[1:]
        return Realisation(A, np.eye(n, 1), (num[1:] - num[0] * den[1:])[None], num[None, :1])

    def cascade(self) -> Realisation:
        """Return a series of first- and second-order sections.

        This form keeps clustered poles accurate, which polynomial coefficients do not.
        """
        if self.factors is None or not len(self.factors[1]):
            return self.companion()
        A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), self.num[None, :1]
        for a, b, c, d in self._sections(*self.factors):
            # Block upper triangular, so that an eigenvalue routine finds the poles as they are.
            A = np.block([[a, b @ C], [np.zeros((len(A), len(a))), A]])
            B, C, D = np.vstack([b @ D, B]), np.hstack([c, d @ C]), d @ D
        return Realisation(A, B, C, D)

    @staticmethod
    def _sections(zeros: Array, poles: Array) -> Iterator[Realisation]:
        zero_pairs = _in_pairs(zeros)
        for pole_pair in _in_pairs(poles):
            centre = pole_pair.mean().real  # shifting by it keeps the coefficients accurate
            zero_pair = zero_pairs.pop(0) if zero_pairs else np.zeros(0)
            num, den = (np.atleast_1d(np.poly(x - centre)).real for x in (zero_pair, pole_pair))
            A, B, C, D = Ratio(num, den).companion()
            yield Realisation(A + centre * np.eye(len(A)), B, C, D)


def _roots(polynomial: Array) -> Array:
    """Return the roots, with a discrete integrator exactly at 1 and not split by round-off."""
    if len(polynomial) > 1 and _vanishes(polynomial, 1):
        return np.append(1, _roots(np.cumsum(polynomial)[:-1]))
    return np.roots(polynomial)


def _vanishes(polynomial: Array, point: complex) -> bool:
    """Whether the polynomial is zero at ``point``, apart from round-off."""
    terms = np.polyval(np.abs(polynomial), abs(point))
    return bool(abs(np.polyval(polynomial, point)) <= _VANISHING_SHARE * terms)


def _in_pairs(roots: Array) -> list[Array]:
    """Group roots into real quadratics, with a lone real root last."""
    real = np.sort(roots[roots.imag == 0])
    pairs = [np.array([x, x.conjugate()]) for x in roots[roots.imag > 0]]
    return pairs + [real[i : i + 2] for i in range(0, len(real), 2)]


# --------------------------------------------------------------------------------------------------
# Realise a transfer matrix, and check the result against its frequency response.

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


# --------------------------------------------------------------------------------------------------
# Convert the systems of python-control and scipy.signal to a LinearModel.


def linear_model(sys: Any) -> LinearModel:
    """Return a system's matrices and time base."""
    import control
    import scipy.signal

    if isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        continuous = isinstance(sys, scipy.signal.lti)
    elif isinstance(sys, control.StateSpace | control.TransferFunction):
        if sys.dt is None:
            raise PlantError(
                "The system has no time base (dt=None), so it could be continuous or discrete. "
                "Build it with dt=0 if continuous, or with its sample period if discrete."
            )
        continuous = sys.dt == 0
    else:
        raise PlantError(
            f"Expected a Plant, or a linear python-control or scipy.signal system, but got "
            f"{type(sys).__name__}. For matrices use Plant(A, B, C); for a file, load_plant(path)."
        )
    period, shared = None if continuous else checks.period(sys.dt), False
    if isinstance(sys, control.TransferFunction):
        entries = [list(map(Ratio.of, *row)) for row in zip(sys.num, sys.den, strict=True)]
    elif isinstance(sys, scipy.signal.TransferFunction):
        entries, shared = [[Ratio.of(num, sys.den)] for num in np.atleast_2d(sys.num)], True
    elif isinstance(sys, scipy.signal.ZerosPolesGain):
        zeros = np.atleast_2d(sys.zeros)
        rows = zip(zeros, np.broadcast_to(sys.gain, len(zeros)), strict=True)
        entries, shared = [[Ratio.of_factors(x, sys.poles, gain)] for x, gain in rows], True
    else:
        return LinearModel.of(sys.A, sys.B, sys.C, sys.D, continuous=continuous, period=period)
    return realise(entries, continuous=continuous, period=period, shared=shared)

"""One entry of a transfer matrix: its value, and state-space forms of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._numerics.values import Array
from ..errors import PlantError
from . import checks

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

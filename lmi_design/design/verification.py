"""Check a design's claims from its own matrices."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from .._numerics.level_set import Arc
from .._numerics.linalg import guarded, spectral_radius, state_scales, symmetric
from .._numerics.values import Array
from ..analysis.bound import Channel, lower_bound, replay_channels
from ..analysis.joint.tree import proved_by
from ..analysis.margins import disk_margins, gain_range
from ..analysis.performance import cut_loop, injection_rms, replay_matrix, true_loss
from ..errors import VerificationError
from ..model.detector import check_fit
from ..model.limits import Limits, frequency_unit, subset_name
from ..model.loop import Loop
from .claims import Claims
from .findings import sensor_findings

# A synthesis reaches δ with no tolerance. These relative tolerances allow for the different
# round-off of a machine that verifies the design later.
GROWTH_TOLERANCE = 1e-9  # for the growth rate against δ
FIGURE_TOLERANCE = 1e-6  # for a stated figure against the recomputed one
_MARGIN_TOLERANCE = 1e-8  # for the disk margin against its limit
_LIMIT_TOLERANCE = 1e-12  # for the pole radius and the RMS against their limits

_EIGENVALUE_ROUND_OFF = 1e-14  # the relative error that is allowed in any eigenvalue
# Δ and Δᵀ have the same eigenvalues, so the difference between their computed spectral radii
# measures the round-off. This multiple of that difference is allowed as well.
_ROUND_OFF_FACTOR = 4


@dataclass(frozen=True)
class Check:
    """This is the result of checking one claim.

    Attributes
    ----------
    name
        The claim.
    passed
        Whether the claim holds.
    detail
        The figures that decided it, in words.
    """

    name: str
    passed: bool
    detail: str


@dataclass(frozen=True)
class Verification:
    """A verification lists the checks of a design, and is true if all of them passed.

    Attributes
    ----------
    checks
        One entry per claim, with its ``name``, whether it ``passed``, and the figures in
        ``detail``.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> design.verify().checks[0].name
    'generator is stable'
    """

    checks: tuple[Check, ...]
    _design: Claims | None = field(default=None, compare=False, repr=False)

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    @property
    def failures(self) -> str:
        """The names and details of the failed checks, as one line of text."""
        return "; ".join(f"{c.name} ({c.detail})" for c in self.checks if not c.passed)

    def require(self) -> None:
        """Raise VerificationError unless every check passed."""
        if not self.ok:
            raise VerificationError(
                f"The design fails verification: {self.failures}. "
                "Do not use it; synthesize it again."
            )

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        notes = [x.text for x in sensor_findings(self._design)] if self._design and self.ok else []
        lines = [f"{'ok' if c.passed else 'FAILED':<8}{c.name}: {c.detail}" for c in self.checks]
        return "\n".join(lines + notes)


@guarded("verifying the design")
def verify_design(
    design: Claims, *, recompute_bound: bool = True, growth: float | None = None
) -> Verification:
    """Run every check.

    A synthesis has just computed the bound and the growth rate, the latter as the spectral radius
    of Δᵀ. It passes ``recompute_bound=False`` and ``growth`` to avoid computing them again.
    """
    check_fit(design.plant, design.detector)
    radius = spectral_radius(design.detector.A)
    checks = [Check("generator is stable", radius < 1, f"pole radius {radius:.9g}")]
    if radius < 1:
        checks += [*_figures(design, growth), *_certificate(design), *_limits(design, radius)]
        checks += [*_subsets(design), *_margin(design), *_gain(design), *_band(design)]
    if radius < 1 and recompute_bound:
        checks.append(_bound(design))
    return Verification(tuple(Check(c.name, bool(c.passed), c.detail) for c in checks), design)


def _agree(claimed: float, actual: float) -> bool:
    return abs(claimed - actual) <= FIGURE_TOLERANCE * abs(actual)


def _same_growth(claimed: float, actual: float, Delta: Array) -> bool:
    """Whether two growth rates agree, allowing for the eigenvalue's round-off.

    The tolerance is relative to the distance from 1, since that distance sets the speed of growth.
    """
    excess = (
        abs(claimed - actual) - FIGURE_TOLERANCE * abs(actual - 1) - _EIGENVALUE_ROUND_OFF * actual
    )
    if excess <= 0 or not _agree(claimed, actual):
        return excess <= 0
    return excess <= _ROUND_OFF_FACTOR * abs(spectral_radius(Delta) - spectral_radius(Delta.T))


def _grows(name: str, growth: float, delta: float, Delta: Array) -> Check:
    nearly = growth >= delta * (1 - GROWTH_TOLERANCE)
    passed = growth > 1 and (growth >= delta or (nearly and _same_growth(delta, growth, Delta)))
    return Check(name, passed, f"growth rate {growth:.12g}, delta {delta:.12g}")


def _figures(design: Claims, growth: float | None) -> Iterator[Check]:
    Delta, delta = replay_matrix(design.loop, design.detector), design.delta
    growth = spectral_radius(Delta) if growth is None else growth
    loss = true_loss(design.loop, design.detector)
    yield _grows("residual grows at delta", growth, delta, Delta)
    yield Check(
        "growth rate is as stated",
        _same_growth(design.growth_rate, growth, Delta),
        f"stated {design.growth_rate:.12g}, computed {growth:.12g}",
    )
    yield Check(
        "loss is as stated",
        _agree(design.loss, loss),
        f"stated {design.loss:.9g}, computed {loss:.9g}",
    )
    yield Check(
        "loss respects the bound",
        design.lower_bound <= loss * (1 + FIGURE_TOLERANCE),
        f"loss {loss:.9g}, bound {design.lower_bound:.9g}",
    )


def _least_scaled_eigenvalue(X: Array) -> float:
    """Return the least eigenvalue of X after it is scaled to a unit diagonal."""
    d = np.sqrt(np.abs(np.diag(X)) + 1e-290)
    return float(np.linalg.eigvalsh(symmetric(X) / np.outer(d, d))[0])


def _certificate(design: Claims) -> Iterator[Check]:
    A, X = design.detector.A, design.certificate.lyapunov
    least = -np.inf
    if X.shape == A.shape:
        least = min(_least_scaled_eigenvalue(X), _least_scaled_eigenvalue(X - A @ X @ A.T))
    yield Check("Lyapunov certificate", least > 0, f"least scaled eigenvalue {least:.3g}")

    Delta = replay_matrix(design.loop, design.detector)
    z, eigenvector = design.certificate.eigenvalue, design.certificate.eigenvector
    residual = _eigen_residual(Delta, z, eigenvector)
    yield Check(
        "eigenvalue certificate",
        residual < FIGURE_TOLERANCE
        and _same_growth(abs(z), _expected_modulus(design, Delta, design.growth_rate), Delta),
        f"|z| = {abs(z):.12g}, relative residual {residual:.1e}",
    )


def _band_mode(design: Claims, Delta: Array) -> complex:
    values = np.linalg.eigvals(Delta)
    return complex(
        values[Arc.of(design.limits.band, design.plant.dt).nearest(values, design.delta)]
    )


def _expected_modulus(design: Claims, Delta: Array, fastest: float) -> float:
    """Return the modulus that a certificate must have: ``fastest``, or the band's fastest mode."""
    return abs(_band_mode(design, Delta)) if design.limits.band else fastest


def _band(design: Claims) -> Iterator[Check]:
    if design.limits.band is None:
        return
    plant, (low, high) = design.plant, design.limits.band
    for subset in (None, *(design.limits.against or ())):
        Delta = replay_matrix(design.loop, design.detector, subset)
        z, name = _band_mode(design, Delta), "band"
        if subset is not None:
            name += f" for {subset_name(subset, plant.p, plant.output_names)}"
        grows = _grows(name, abs(z), design.delta, Delta)
        frequency = f"{abs(np.angle(z)) / (plant.dt or 1):.9g} {frequency_unit(plant.dt)}"
        yield Check(
            name,
            grows.passed and bool(Arc.of((low, high), plant.dt).holds(z)),
            f"a mode at {frequency} for the band {low:g} to {high:g}, with {grows.detail}",
        )


def _eigen_residual(Delta: Array, z: complex, eigenvector: Array) -> float:
    """Return the relative residual of the eigenpair, in balanced states."""
    if eigenvector.shape != (len(Delta),) or not eigenvector.any():
        return np.inf
    scales = state_scales(Delta)
    size = np.linalg.norm(Delta * scales / scales[:, None]) * np.linalg.norm(eigenvector / scales)
    return float(np.linalg.norm((Delta @ eigenvector - z * eigenvector) / scales) / (size or 1.0))


def _subsets(design: Claims) -> Iterator[Check]:
    loop, detector, p = design.loop, design.detector, design.plant.p
    stored = {x.sensors: x for x in design.certificate.subsets}
    for subset in design.limits.against or ():
        Delta = replay_matrix(loop, detector, subset)
        name = subset_name(subset, p, design.plant.output_names)
        growth = spectral_radius(Delta)
        yield _grows(f"replay of {name} grows at delta", growth, design.delta, Delta)
        mode, residual, modulus = stored.get(subset), np.inf, 0.0
        if mode is not None:
            loop_matrix, modulus = cut_loop(loop, detector, subset).Gamma, abs(mode.eigenvalue)
            residual = _eigen_residual(loop_matrix, mode.eigenvalue, mode.eigenvector)
        yield Check(
            f"certificate for {name}",
            residual < FIGURE_TOLERANCE
            and _agree(modulus, _expected_modulus(design, Delta, growth)),
            f"|z| = {modulus:.12g}, relative residual {residual:.1e}",
        )


def _margin(design: Claims) -> Iterator[Check]:
    wanted = design.limits.min_disk_margin
    if wanted is not None:
        found = disk_margins(design.loop, design.detector)
        worst = min(found, key=found.__getitem__)
        least = found[worst].level
        yield Check(
            "min_disk_margin",
            least >= wanted * (1 - _MARGIN_TOLERANCE),
            f"{least:.7g} at {worst}, required {wanted:g}",
        )


def _gain(design: Claims) -> Iterator[Check]:
    if (wanted := design.limits.min_gain) is not None:
        lower = gain_range(design.loop, design.detector)[0]
        alone = "" if design.loop.closed else ", with the controller left out"
        text = f"stable above {lower:.6g} times the gain{alone}, required {wanted:g}"
        yield Check("min_gain", lower < wanted, text)


def _limits(design: Claims, radius: float) -> Iterator[Check]:
    limits, detector = design.limits, design.detector
    if limits.order is not None:
        yield Check(
            "order", detector.order == limits.order, f"{detector.order}, required {limits.order}"
        )
    if limits.max_pole_radius is not None:
        passed = radius <= limits.max_pole_radius + _LIMIT_TOLERANCE
        yield Check("max_pole_radius", passed, f"{radius:.9g}, limit {limits.max_pole_radius:g}")
    if limits.max_injection_rms is not None:
        pairs = list(
            zip(injection_rms(design.loop, detector), limits.max_injection_rms, strict=True)
        )
        yield Check(
            "max_injection_rms",
            all(rms <= cap * (1 + _LIMIT_TOLERANCE) for rms, cap in pairs),
            ", ".join(f"{rms:.6g} with cap {cap:.6g}" for rms, cap in pairs),
        )
    for name, allowed, matrix in (
        ("actuators", limits.actuators, detector.K),
        ("sensors", limits.sensors, detector.M.T),
    ):
        if allowed is not None:
            used = np.flatnonzero(matrix.any(axis=1)).tolist()
            yield Check(name, set(used) <= set(allowed), f"uses {used}, allowed {list(allowed)}")


def _bound(design: Claims) -> Check:
    name, multipliers = "lower bound is as stated", design.certificate.multipliers
    if design.lower_bound <= 0:
        return Check(name, design.lower_bound == 0, "a bound of 0 always holds")
    subset = design.certificate.bound_subset
    if subset is not None and subset not in (design.limits.against or ()):
        return Check(name, False, "the bound is for a subset that is not in limits.against")
    channel = Channel.of(design.loop, design.limits, subset)
    if multipliers and (len(multipliers) != len(channel.cap_rows) or min(multipliers) < 0):
        return Check(name, False, "the multipliers do not match the caps")
    delta = min(design.delta, design.growth_rate)
    value = lower_bound(channel, delta, multipliers).value
    if design.certificate.tree:
        value = max(value, _joint_bound(design.certificate.tree, design.loop, design.limits, delta))
    return Check(
        name,
        design.lower_bound <= value * (1 + FIGURE_TOLERANCE),
        f"stated {design.lower_bound:.9g}, computed {value:.9g}",
    )


@lru_cache(maxsize=4)  # a design is verified whenever it is saved, loaded, reported or exported
def _joint_bound(tree: str, loop: Loop, limits: Limits, delta: float) -> float:
    return proved_by(tree, replay_channels(loop, limits), delta)

"""The whitened problem that every method solves, and the figures that judge a generator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.level_set import Arc
from .._numerics.linalg import lyapunov, spectral_radius
from .._numerics.response import Response
from .._numerics.values import Array
from ..analysis.bound import Bound, Channel, pair_kernel
from ..errors import NumericalError
from ..model.detector import Detector

# Shares of the squared RMS caps. Subproblems aim a little lower than is accepted, and what is
# accepted leaves room for the final adjustment of the gain, which takes the growth rate past δ.
CAP_AIM = 1 - 1e-5
CAP_ACCEPT = 1 - 1e-6
_BAND_ROOM = 1e-6  # of 1 − 1/δ: how far inside its band a mode is put, to be clear of round-off
_PAST_DELTA = 1e-7  # of δ − 1: how far beyond δ that mode is put, for the same reason
_PAST_ROUND_OFF = 1e-13  # of δ: added to that distance, which vanishes as δ nears 1
_BELOW_DELTA = 1e-7  # of δ − 1: a shortfall that the final adjustment of the gain makes up
_POLE_ROUND_OFF = 1e-14  # a pole that exceeds the radius by no more than this is within it


class Generator(NamedTuple):
    """A whitened generator F̄(z) = K̄ (zI − Ã)⁻¹ M̄. The fields are Ã, M̄ and K̄."""

    A: Array
    M: Array
    K: Array

    def at(self, z: complex) -> Array:
        """Return F̄(z)."""
        return self.K @ np.linalg.solve(z * np.eye(len(self.A)) - self.A, self.M)

    def transposed(self) -> "Generator":
        """Return F̄ᵀ."""
        return Generator(self.A.T, self.K.T, self.M.T)


class Start(NamedTuple):
    """The start of an iteration: the angle ω, and the directions ℓ and a at Ḡ's two ends."""

    angle: float
    ell: Array
    a: Array


@dataclass(frozen=True)
class Candidate:
    """A generator that reaches δ, with figures recomputed from its matrices.

    ``usage`` is the largest (RMS / cap)², and ``overshoot`` how far a pole is past the radius.
    ``shortfall`` is the share by which the disk margin would have to rise.
    """

    generator: Generator
    loss: float
    usage: float
    overshoot: float
    shortfall: float = 0.0

    @property
    def within_limits(self) -> bool:
        """Whether it keeps the caps, the radius and the margin."""
        return self.usage <= CAP_ACCEPT and self.overshoot == self.shortfall == 0

    @property
    def miss(self) -> float:
        """How far it is from the caps and the margin, as a share."""
        return max(math.sqrt(self.usage) - 1, 0.0) + self.shortfall

    def merit(self, penalty: float) -> float:
        """The logarithm of the loss, plus an exact penalty for broken limits."""
        broken = math.log(max(1.0, self.usage / CAP_ACCEPT)) + self.overshoot + self.shortfall
        return math.log(self.loss) + penalty * broken


@dataclass(frozen=True)
class Task:
    """The problem of reaching ``delta`` through a channel. No loss can be below ``bound``."""

    channel: Channel
    delta: float
    bound: Bound

    @property
    def response(self) -> Response:
        """The whitened path Ḡ."""
        return self.channel.response

    @property
    def costliest_channel(self) -> Channel:
        """The channel that ``bound`` is for."""
        return self.channel

    @property
    def cap_rows(self) -> Array:
        """The rows 𝒞ⱼ, one per capped actuator; see :class:`Channel`."""
        return self.channel.cap_rows

    @property
    def radius(self) -> float:
        """The largest pole modulus allowed, ρ_max."""
        return self.channel.limits.radius

    @property
    def order(self) -> int:
        """The largest order allowed. Two is enough unless the radius binds."""
        return self.channel.limits.order or 2

    @property
    def radius_binds(self) -> bool:
        """Whether the radius rules out the closed form, whose poles have modulus 1/δ."""
        return self.radius * self.delta < 1

    @property
    def limited(self) -> bool:
        """Whether caps, the radius or the order may rule out the closed-form optimum."""
        return len(self.cap_rows) > 0 or self.radius_binds or self.order == 1

    @cached_property
    def paths(self) -> list[Response]:
        """Ḡ for each replay that must grow."""
        return [self.response]

    @property
    def margin(self) -> float | None:
        """The disk margin that is asked for."""
        return self.channel.limits.min_disk_margin

    @cached_property
    def arc(self) -> Arc:
        """The angles to aim at: the band, less a little room at each edge."""
        return self.channel.arc.narrowed(_BAND_ROOM * (1 - 1 / self.delta))

    def modes(self, generator: Generator) -> Array:
        """Return the mode that must grow, for each replay."""
        spectra = (np.linalg.eigvals(with_path(x, generator)) for x in self.paths)
        return np.array([x[self.arc.nearest(x, self.delta)] for x in spectra])

    def growth(self, generator: Generator) -> float:
        """Return the growth rate of the slowest replay: the least modulus among ``modes``."""
        return float(np.abs(self.modes(generator)).min())

    def exposes(self, generator: Generator) -> bool:
        """Whether every replay has a mode in the band that grows at δ, up to a tiny shortfall."""
        modes, least = self.modes(generator), self.delta - _BELOW_DELTA * (self.delta - 1)
        return bool(np.abs(modes).min() >= least and self.channel.arc.holds(modes).all())

    def point(self, angle: float) -> complex:
        """Return the point z = δ e^{iω} at that angle.

        With a band its modulus is slightly above δ. The gain then needs no final adjustment, which
        could turn the mode out of the band.
        """
        extra = 0.0
        if not self.arc.whole:
            extra = _PAST_DELTA * (self.delta - 1) + _PAST_ROUND_OFF * self.delta
        return (self.delta + extra) * complex(math.cos(angle), math.sin(angle))

    def angle_scale(self, angle: float) -> float:
        """Return the change of angle over which Ḡ varies appreciably."""
        return float(self.response.scale(np.asarray(self.point(angle)))) / self.delta

    def real_gain(self, z: float) -> Array:
        """Return Ḡ at a real point."""
        return self.response.at(z).real

    def judge(self, generator: Generator) -> Candidate | None:
        """Measure a generator, or return None if it is not finite and stable."""
        A, M, K = generator
        if not all(np.isfinite(matrix).all() for matrix in generator):
            return None
        try:
            X = lyapunov(A, M @ M.T)
        except NumericalError:
            return None
        loss, capped = float(np.sum((K @ X) * K)), self.cap_rows @ K
        usage = float(np.sum((capped @ X) * capped, axis=1).max(initial=0.0))
        overshoot = spectral_radius(A) - self.radius if self.radius < 1 else 0.0
        if not 0 < loss < math.inf:
            return None
        return Candidate(generator, loss, usage, overshoot if overshoot > _POLE_ROUND_OFF else 0.0)


def whitened(channel: Channel, detector: Detector) -> Generator:
    """Return the part of a detector that lies on the allowed actuators and sensors."""
    M = detector.M @ np.linalg.pinv(channel.from_sensors)
    return Generator(detector.A, M, np.linalg.pinv(channel.to_actuators) @ detector.K)


def unwhitened(channel: Channel, generator: Generator) -> Detector:
    """Return the detector, on all the plant's actuators and sensors."""
    A, M, K = generator
    return Detector(A, M @ channel.from_sensors, channel.to_actuators @ K)


def with_path(path: Response, generator: Generator) -> Array:
    """Return Δ for a whitened path and generator."""
    (A, M, K), n = generator, len(path.A)
    Delta = np.empty((n + len(A),) * 2)
    Delta[:n, :n], Delta[:n, n:] = path.A, path.B @ K
    Delta[n:, :n], Delta[n:, n:] = -M @ path.C, A
    return Delta


# --------------------------------------------------------------------------------------------------
# State-space forms of the optimal generators in docs/theory.md.


def rotation(z: complex) -> Array:
    """Return the real 2 by 2 matrix that multiplies by z."""
    return np.array([[z.real, -z.imag], [z.imag, z.real]])


def stacked(x: Array) -> Array:
    """Return the real parts of a complex vector above its imaginary parts."""
    return np.array([x.real, x.imag])


def lossless_chain(sections: list[tuple[float, ...]]) -> tuple[Array, Array]:
    """Return (A, B) with AAᵀ + BBᵀ = I, for a series of all-pass sections with one input.

    A section is ``(pole,)``, or ``(a1, a0)`` for the roots of z² + a1 z + a0. A is block upper
    triangular, so that an eigenvalue routine finds repeated poles where they were put.
    """
    A, B, C, D = np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0
    for section in sections:
        if len(section) == 1:
            root = np.sqrt(1 - section[0] ** 2)
            unitary = np.array([[section[0], root], [root, -section[0]]])
        else:  # a normalised lattice, with the reflection coefficients k1 and k2
            k1, k2 = section[0] / (1 + section[1]), section[1]
            c1, c2 = np.sqrt(1 - k1**2), np.sqrt(1 - k2**2)
            unitary = np.array([[-k1, c1, 0], [-c1 * k2, -k1 * k2, c2], [c1 * c2, k1 * c2, k2]])
        section_B, section_C, section_D = unitary[:-1, -1], unitary[-1, :-1], unitary[-1, -1]
        size = len(section_B)
        grown = np.zeros((len(A) + size,) * 2)
        grown[:size, :size], grown[size:, size:] = unitary[:-1, :-1], A
        grown[:size, size:] = np.outer(section_B, C)
        A, B, C, D = (
            grown,
            np.append(section_B * D, B),
            np.append(section_C, section_D * C),
            section_D * D,
        )
    return A, B


def real_generator(G: Array, z: float, ell: Array, a: Array, pole: float, order: int) -> Generator:
    """Return the cheapest generator with all its poles at ``pole`` that puts a root at a real z.

    It is a scalar filter times the matrix aℓᵀ, with its gain chosen to make det(I + F̄(z)G) zero.
    """
    A, B = lossless_chain([(pole,)] * order)
    Phi = np.linalg.solve(z * np.eye(order) - A, B)
    size = np.linalg.norm(Phi)
    ell = ell / np.linalg.norm(ell)
    return Generator(A, np.outer(B, ell), -np.outer(a / (ell @ G @ a), Phi / size) / size)


def rank_one(pole: complex, output: Array, input: Array) -> Generator:
    """Return the generator whose impulse response is Re(``output`` ``input``ᵀ poleᵏ⁻¹)."""
    return Generator(rotation(pole), stacked(input), stacked(output.conj()).T)


def pair_generator(G: Array, z: complex, a: Array) -> Generator:
    """Return the cheapest F̄ with F̄(z)b = −a, where b = Ga.

    This is the closed form Fₖ = Re(λ bᵀ z⁻ᵏ), with λ = ``multipliers``. Its poles are 1/z and 1/z̄.
    """
    size = np.linalg.norm(G @ a)
    b, a = G @ a / size, a / size
    gram_h, gram_t = pair_kernel(b, np.asarray(z))
    multipliers = -2 * (gram_h * a.conj() - gram_t.conj() * a) / (gram_h**2 - abs(gram_t) ** 2)
    return rank_one(1 / z, multipliers, b / z)


def in_parallel(parts: Sequence[Generator]) -> Generator:
    """Return the sum of some generators."""
    blocks, M, K = zip(*parts, strict=True)
    return Generator(scipy.linalg.block_diag(*blocks), np.vstack(M), np.hstack(K))


def padded(generator: Generator, order: int, pole: float) -> Generator:
    """Add idle states, all with the given pole, until the generator has ``order`` of them."""
    A, M, K = generator
    extra = order - len(A)
    if extra <= 0:
        return generator
    A = scipy.linalg.block_diag(A, pole * np.eye(extra))
    return Generator(A, np.pad(M, ((0, extra), (0, 0))), np.pad(K, ((0, 0), (0, extra))))

"""The whitened problem that every method solves, and the measure of an answer to it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._numerics.arc import Arc
from .._numerics.linalg import lyapunov, spectral_radius
from .._numerics.response import Response
from .._numerics.values import Array
from ..analysis.bound import Bound
from ..analysis.channel import Channel
from ..errors import NumericalError
from ..model.detector import Detector

# Shares of the squared RMS caps. Subproblems aim a little lower than is accepted, and what is
# accepted leaves room for the last nudge of the gain past δ.
CAP_AIM = 1 - 1e-5
CAP_ACCEPT = 1 - 1e-6
_BAND_ROOM = 1e-6  # of 1 − 1/δ: how far inside its band a mode is put, to be clear of round-off
_PAST_DELTA = 1e-7  # of δ − 1: the same for its modulus


class Generator(NamedTuple):
    """A whitened generator F̄(z) = K (zI − A)⁻¹ M."""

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
    """Where an iteration begins: the eigenvalue's angle, and left and right directions."""

    angle: float
    u: Array
    v: Array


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
    """Reach ``delta`` through a channel, at a loss that cannot be below ``bound``."""

    channel: Channel
    delta: float
    bound: Bound

    @property
    def response(self) -> Response:
        """Ḡ."""
        return self.channel.response

    @property
    def dearest_channel(self) -> Channel:
        """The channel that ``bound`` is for."""
        return self.channel

    @property
    def cap_rows(self) -> Array:
        """One row per capped actuator; see :class:`Channel`."""
        return self.channel.cap_rows

    @property
    def radius(self) -> float:
        """The largest pole modulus allowed."""
        return self.channel.limits.radius

    @property
    def order(self) -> int:
        """The largest order allowed. Two is enough unless the radius binds."""
        return self.channel.limits.order or 2

    @property
    def radius_binds(self) -> bool:
        """Whether the radius rules out the free optimum, whose poles have modulus 1/δ."""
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
        """Return the least modulus of those modes."""
        return float(np.abs(self.modes(generator)).min())

    def exposes(self, generator: Generator) -> bool:
        """Whether each lies in the band, and grows at δ to within what the last nudge mends."""
        modes, least = self.modes(generator), self.delta - 1e-7 * (self.delta - 1)
        return bool(np.abs(modes).min() >= least and self.channel.arc.holds(modes).all())

    def point(self, angle: float) -> complex:
        """Return δ e^{i angle}. With a band it is a hair more, so that no nudge turns the mode."""
        extra = 0.0 if self.arc.whole else _PAST_DELTA * (self.delta - 1) + 1e-13 * self.delta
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
        return Candidate(generator, loss, usage, overshoot if overshoot > 1e-14 else 0.0)


def whitened(channel: Channel, detector: Detector) -> Generator:
    """Return the part of a detector that lies on the allowed actuators and sensors."""
    M = detector.M @ np.linalg.pinv(channel.from_sensors)
    return Generator(detector.A, M, np.linalg.pinv(channel.to_actuators) @ detector.K)


def with_path(path: Response, generator: Generator) -> Array:
    """Return Δ for a whitened path and generator."""
    (A, M, K), n = generator, len(path.A)
    Delta = np.empty((n + len(A),) * 2)
    Delta[:n, :n], Delta[:n, n:] = path.A, path.B @ K
    Delta[n:, :n], Delta[n:, n:] = -M @ path.C, A
    return Delta

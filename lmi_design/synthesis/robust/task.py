"""What a generator must achieve with subsets or a disk margin."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._numerics.response import Response, largest_gain, reduced
from ..._numerics.values import Array
from ...analysis.bound import Bound, Channel, blaschke_floor, lower_bound, margin_ceiling
from ...analysis.joint.tree import Proof
from ...analysis.margins import disk_margins
from ...errors import InfeasibleError
from ...model.controller import Controller
from ..path_check import require_path
from ..problem import Candidate, Generator, Task, unwhitened, with_path

# --------------------------------------------------------------------------------------------------
# The sensitivity at each actuator and sensor, which is affine in the generator.

_SPREAD = np.sinh(np.linspace(-4.2, 4.2, 25))  # offsets from a pole's angle, in pole widths
_LARGEST_GAP = 0.2  # of the distance to a generator's pole: a wider gap in the grid is filled


class Grid(NamedTuple):
    """The terms of 𝒮ⱼ − ½ = ``plain`` + ``to_loop`` F̄ ``from_loop``, on a grid of angles.

    The first axis of each term is the actuator or sensor j, and the second is the angle.
    """

    angles: Array
    plain: Array
    to_loop: Array
    from_loop: Array

    def parts(self, generator: Generator) -> tuple[Array, Array, Array]:
        """Return 𝒮ⱼ − ½, and for its slopes to_loop K̄ (zI − Ã)⁻¹ and Φ(z) from_loop."""
        A, M, K = generator
        resolvent = np.linalg.inv(np.exp(1j * self.angles)[:, None, None] * np.eye(len(A)) - A)
        out = self.to_loop @ K
        states = (resolvent @ (self.from_loop @ M.T).transpose(1, 2, 0)).transpose(2, 0, 1)
        onward = (out.swapaxes(0, 1) @ resolvent).swapaxes(0, 1)
        return self.plain + np.sum(out * states, axis=2), onward, states

    def lacking(self, A: Array, share: float) -> Array:
        """Return the angles near the poles of A at which the grid is too coarse.

        At those, the nearest grid angle is further away than ``share`` times the distance to the
        pole. A pole's width is its distance from the unit circle.
        """
        poles = np.linalg.eigvals(A)
        poles = poles[poles.imag >= 0, None]
        widths = 1 - np.abs(poles)
        wanted = np.clip(np.abs(np.angle(poles)) + widths * _SPREAD, 0, np.pi).ravel()
        after = np.clip(np.searchsorted(self.angles, wanted), 1, len(self.angles) - 1)
        gaps = np.minimum(self.angles[after] - wanted, wanted - self.angles[after - 1])
        return wanted[gaps > share * (widths * np.hypot(1, _SPREAD)).ravel()]


class Sensitivities:
    """The responses of the loop without a generator, from which the sensitivities follow.

    The grid ``base`` resolves that loop's poles. It also keeps each angle at which a generator has
    broken the margin.
    """

    def __init__(self, channel: Channel) -> None:
        plant, controller = channel.plant, Controller.of(channel.loop, None)
        A, from_sensor, seen = controller.around(plant)
        to_generator = channel.from_sensors @ plant.kalman.E @ controller.innovation
        # Inputs: an error at each actuator, an error at each sensor, and the generator's output.
        inputs = [np.eye(len(A), plant.n) @ plant.B, from_sensor]
        inputs.append(np.vstack([plant.B, controller.from_input]) @ channel.to_actuators)
        # Outputs: the command, the measurement, and the generator's input.
        outputs = [controller.command @ seen, seen[controller.size :], to_generator @ seen]
        self.response = Response.of(A, np.hstack(inputs), np.vstack(outputs))
        self.count = count = plant.m + plant.p
        self.direct = np.zeros(self.response.shape)
        self.direct[count:, plant.m : count] = to_generator[:, controller.size :]
        self.direct[: plant.m, count:] = channel.to_actuators
        self.base = self._at(self.response.angles(1.0, density=3))

    def _at(self, angles: Array) -> Grid:
        values, k = self.response(np.exp(1j * angles)) + self.direct, self.count
        plain = np.einsum("tjj->jt", values[:, :k, :k]) + 0.5
        return Grid(
            angles, plain, values[:, :k, k:].swapaxes(0, 1), values[:, k:, :k].transpose(2, 0, 1)
        )

    def refined(self, angles: Array) -> Grid:
        """Return the base grid with more angles."""
        if not len(angles):
            return self.base
        merged, order = np.unique(np.append(self.base.angles, angles), return_index=True)
        pairs = zip(self.base[1:], self._at(angles)[1:], strict=True)
        return Grid(merged, *(np.concatenate(pair, axis=1)[:, order] for pair in pairs))

    def grid_for(self, A: Array) -> Grid:
        """Return a grid that resolves a generator's poles too."""
        return self.refined(self.base.lacking(A, _LARGEST_GAP))


# --------------------------------------------------------------------------------------------------
# The whitened problem with subsets or a disk margin. Every method shares it.

_MARGIN_ROOM = 1e-6  # a margin must exceed the limit by this share, to be clear of round-off


class Mode(NamedTuple):
    """The eigenvalue z of Δ that must grow, with the vectors that give its first-order change.

    Let (ℓ_x, ℓ_ζ) and (σ_x, σ_ζ) be its left and right eigenvectors, with the product e^{−iω}. Then
    d|z| + i |z| dω = ℓ_xᵀB̄ dK̄ σ_ζ + ℓ_ζᵀ (dÃ σ_ζ − dM̄ C̄σ_x).

    ``value`` is z, ``ell_B`` is ℓ_xᵀB̄, and ``residual`` is −C̄σ_x.
    """

    value: complex
    ell_B: Array
    ell_zeta: Array
    sigma_zeta: Array
    residual: Array

    @classmethod
    def of(cls, path: Response, generator: Generator, task: Task) -> "Mode":
        """Find the mode for one replay's path."""
        Delta, n = with_path(path, generator), len(path.A)
        real, imaginary, left, right, _ = scipy.linalg.lapack.dgeev(Delta, overwrite_a=True)
        # Of a conjugate pair this is the first. LAPACK puts its imaginary parts in the next column.
        top = task.arc.nearest(real + 1j * imaginary, task.delta)
        value, ell, sigma = complex(real[top], imaginary[top]), left[:, top], right[:, top]
        if value.imag:
            ell, sigma = ell - 1j * left[:, top + 1], sigma + 1j * right[:, top + 1]
        ell = ell * np.exp(-1j * np.angle(value)) / (ell @ sigma + 1e-300)
        return cls(value, ell[:n] @ path.B, ell[n:], sigma[n:], -path.C @ sigma[:n])


@dataclass(frozen=True)
class RobustTask(Task):
    """A task with subsets or a margin.

    ``subsets`` are the channels of the partial replays. ``costliest`` is the channel with the
    largest lower bound of its own, which is ``bound``. ``proof`` bounds all subsets together.
    """

    subsets: tuple[Channel, ...]
    costliest: Channel
    proof: Proof = field(default_factory=Proof)

    @property
    def least_loss(self) -> float:
        """The larger of the two bounds."""
        return max(self.bound.value, self.proof.bound)

    @property
    def costliest_channel(self) -> Channel:
        """The channel that ``bound`` is for."""
        return self.costliest

    @cached_property
    def paths(self) -> list[Response]:
        """Ḡ for the full replay and for each subset, each as small as round-off allows."""
        return [reduced(x.response, self.delta) for x in (self.channel, *self.subsets)]

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """The loop's sensitivities, as functions of the generator."""
        return Sensitivities(self.channel)

    @cached_property
    def loss_unit(self) -> float:
        """A scale for the loss where the bound is 0 and only the margin needs a generator.

        It is the loss at which a generator begins to change a sensitivity. In all other cases it is
        0.
        """
        if self.bound.value or not self.margin:
            return 0.0
        grid = self.sensitivities.base
        gains = np.linalg.norm(grid.to_loop, axis=2) * np.linalg.norm(grid.from_loop, axis=2)
        return float(1 / gains.max() ** 2)

    def with_margin(self, margin: float) -> "RobustTask":
        """Return the same task for another disk margin."""
        limits = replace(self.channel.limits, min_disk_margin=margin)
        return replace(self, channel=replace(self.channel, limits=limits))

    def judge(self, generator: Generator) -> Candidate | None:
        """Measure a generator that exposes every subset. Angles that fail join the grid."""
        candidate = super().judge(generator)
        if candidate is None or not self.exposes(generator):
            return None
        if self.margin is None:
            return candidate
        found = disk_margins(self.channel.loop, unwhitened(self.channel, generator))
        short = [x for x in found.values() if x.level < self.margin * (1 + _MARGIN_ROOM)]
        if not short:
            return candidate
        self.sensitivities.base = self.sensitivities.refined(np.array([x.angle for x in short]))
        return replace(candidate, shortfall=self.margin * (1 + _MARGIN_ROOM) / min(short).level - 1)


def robust_task(channel: Channel, subsets: tuple[Channel, ...], delta: float) -> RobustTask:
    """Pose the problem, unless a subset cannot be exposed or the margin is proved impossible."""
    margin, ceiling = channel.limits.min_disk_margin, margin_ceiling(channel, delta)
    if margin is not None and margin >= ceiling:
        raise InfeasibleError(
            f"Proved impossible: at delta = {delta:.6g} no design has a disk margin of "
            f"{ceiling:.4g} or more. Lower min_disk_margin well below that"
            f"{', or lower delta' if ceiling < 2 else ''}.",
            proved=True,
        )
    # The replays that do not grow at δ without a generator.
    too_slow = [x for x in (channel, *subsets) if x.natural_growth < delta]
    for each in too_slow:
        require_path(each, delta)
    # A subset's bound is at most its optimum at ±δ, which is quick to compute. So a subset needs
    # level sets only if that optimum is above the largest bound so far.
    bound, costliest = Bound(0.0, 0.0), channel
    real_optima = [(_real_optimum(x, delta), i) for i, x in enumerate(too_slow)]
    for optimum, i in sorted(real_optima, reverse=True):
        if optimum > bound.value and (own := lower_bound(too_slow[i], delta)).value > bound.value:
            bound, costliest = own, too_slow[i]
    return RobustTask(channel, delta, bound, subsets, costliest)


def _real_optimum(channel: Channel, delta: float) -> float:
    """Return the least loss with an eigenvalue at ±δ, or ``inf`` if the band holds neither."""
    points = channel.arc.real_points(delta)
    if not points:
        return np.inf
    gain = largest_gain(channel.response(np.array(points, complex))).max()
    allpass_gain = blaschke_floor(delta, channel.limits.radius, channel.limits.order)
    return float((delta**2 - 1) / ((1 - allpass_gain**2) * gain**2))

"""The whitened problem with subsets to expose and a margin to keep. Every method shares it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.reduction import reduced
from .._numerics.response import Response, largest_gain
from .._numerics.values import Array
from ..analysis.bound import Bound, lower_bound, margin_ceiling
from ..analysis.channel import Channel
from ..analysis.interpolation import blaschke_floor
from ..analysis.margins import disk_margins
from ..errors import InfeasibleError
from ..model.detector import Detector
from .path_check import require_path
from .problem import Candidate, Generator, Task, with_path
from .sensitivities import Sensitivities


class Mode(NamedTuple):
    """The mode of Δ that must grow, z = r e^{iθ}.

    A step moves it by dr + i r dθ = to_K dK state + to_A (dA state + dM read).
    """

    value: complex
    to_K: Array
    to_A: Array
    state: Array
    read: Array

    @classmethod
    def of(cls, path: Response, generator: Generator, task: Task) -> "Mode":
        """Find it with its left and right eigenvectors."""
        Delta, n = with_path(path, generator), len(path.A)
        real, imaginary, left, right, _ = scipy.linalg.lapack.dgeev(Delta, overwrite_a=True)
        top = task.arc.nearest(real + 1j * imaginary, task.delta)  # of a pair, the first
        value, y, x = complex(real[top], imaginary[top]), left[:, top], right[:, top]
        if value.imag:
            y, x = y - 1j * left[:, top + 1], x + 1j * right[:, top + 1]
        y = y * np.exp(-1j * np.angle(value)) / (y @ x + 1e-300)
        return cls(value, y[:n] @ path.B, y[n:], x[n:], -path.C @ x[:n])


@dataclass(frozen=True)
class RobustTask(Task):
    """``subsets`` are the channels of the partial replays. ``bound`` is that of ``dearest``."""

    subsets: tuple[Channel, ...]
    dearest: Channel

    @property
    def dearest_channel(self) -> Channel:
        """The channel that ``bound`` is for."""
        return self.dearest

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
        """0, or where growth is free, a loss at which a generator begins to move the margin."""
        if self.bound.value or not self.margin:
            return 0.0
        grid = self.sensitivities.base
        reach = np.linalg.norm(grid.to_loop, axis=2) * np.linalg.norm(grid.from_loop, axis=2)
        return float(1 / reach.max() ** 2)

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
        (A, M, K), channel = generator, self.channel
        found = disk_margins(
            channel.loop, Detector(A, M @ channel.from_sensors, channel.to_actuators @ K)
        )
        short = [x for x in found.values() if x.level < self.margin * (1 + 1e-6)]
        if not short:
            return candidate
        self.sensitivities.base = self.sensitivities.refined(np.array([x.angle for x in short]))
        return replace(candidate, shortfall=self.margin * (1 + 1e-6) / min(short).level - 1)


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
    needy = [x for x in (channel, *subsets) if x.natural_growth < delta]
    for each in needy:
        require_path(each, delta)
    # The optimum at ±δ is at least the bound of its subset, so most subsets need no level sets.
    bound, dearest = Bound(0.0, 0.0), channel
    ceilings = [(_real_optimum(x, delta), i) for i, x in enumerate(needy)]
    for most, i in sorted(ceilings, reverse=True):
        if most > bound.value and (own := lower_bound(needy[i], delta)).value > bound.value:
            bound, dearest = own, needy[i]
    return RobustTask(channel, delta, bound, subsets, dearest)


def _real_optimum(channel: Channel, delta: float) -> float:
    points = channel.arc.real_points(delta)
    if not points:
        return np.inf
    gain = largest_gain(channel.response(np.array(points, complex))).max()
    floor = blaschke_floor(delta, channel.limits.radius, channel.limits.order)
    return float((delta**2 - 1) / ((1 - floor**2) * gain**2))

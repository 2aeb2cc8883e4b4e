"""A log of inputs and outputs, and the Kalman filter's residual over it."""

import math
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import spectral_radius
from .._numerics.recursion import Recursion, run_switched, stretches
from .._numerics.values import Array
from ..model.kalman import Kalman
from ..model.plant import Plant

_MAX_START_NUMBERS = 4e6  # limits the size of the regression for the filter's first estimate


class Recording(NamedTuple):
    """Deviations from the operating point, with a row (u, y) per step.

    A ``missing`` row has zeros for y. ``held`` counts the inputs that were filled in. At each of
    the ``joins``, rows have been cut out, so the filter's estimate is to be fitted anew.
    """

    signals: Array
    missing: Array
    held: int
    joins: tuple[int, ...] = ()

    @classmethod
    def of(cls, plant: Plant, u: Array, y: Array) -> "Recording":
        """Take the absolute signals of a checked log. A missing input keeps its last value."""
        missing, unknown = np.asarray(np.isnan(y).any(axis=1)), np.isnan(u)
        u = held_inputs(u)
        signals = np.hstack([u - plant.u0, y - plant.y0])
        signals[missing, plant.m :] = 0
        return cls(signals, missing, int(unknown.any(axis=1).sum()))

    def part(self, first: int, stop: int | None = None) -> "Recording":
        """Return some consecutive rows."""
        return Recording(self.signals[first:stop], self.missing[first:stop], self.held)

    def only(self, kept: Array) -> "Recording":
        """Return the marked rows, with a join wherever others were cut out."""
        joins = np.flatnonzero(np.diff(np.flatnonzero(kept)) > 1) + 1
        return Recording(self.signals[kept], self.missing[kept], self.held, tuple(joins.tolist()))


def held_inputs(u: Array) -> Array:
    """Give a missing input its last value, or at the start its first."""
    unknown = np.isnan(u)
    if not unknown.any():
        return u
    last = np.maximum.accumulate(np.where(unknown, -1, np.arange(len(u))[:, None]))
    return np.take_along_axis(u, np.where(last < 0, unknown.argmin(axis=0), last), axis=0)


class Residuals:
    """The monitor's Kalman filter, run over a log. It only predicts through missing samples.

    ``gain`` is AL, ``F`` is A − ALC, and ``seen`` is C multiplied by the whitener. ``systems`` map
    (u, y) to r̄: the first at a measured step, and the second at a missing one.
    """

    def __init__(self, kalman: Kalman) -> None:
        self.kalman, self.gain, self.F = kalman, kalman.gain, kalman.dynamics
        self.seen = kalman.whitener @ kalman.C
        p, m = len(kalman.C), kalman.B.shape[1]
        direct = np.hstack([np.zeros((p, m)), kalman.whitener])
        self.systems = (
            Recursion(self.F, np.hstack([kalman.B, self.gain]), -self.seen, direct),
            Recursion(kalman.A, np.pad(kalman.B, ((0, 0), (0, p))), 0 * self.seen, 0 * direct),
        )

    def whitened(self, log: Recording, start: Array) -> Array:
        """Return r̄ from the estimate ``start``, with zeros at missing samples."""
        return run_switched(self.systems, log.missing, start, log.signals)

    def settling(self, time_constants: float) -> int:
        """Return the steps in so many of the filter's time constants, within a limit on size."""
        slowest = max(spectral_radius(self.F), 0.1)
        steps = len(self.F) + time_constants / -math.log(slowest)
        return int(min(steps, max(4 * len(self.F), _MAX_START_NUMBERS / self.seen.size)))

    def best_start(self, log: Recording, weights: Array | None = None) -> tuple[Array, float]:
        """Return the first estimate that minimises ∑ ‖r̄‖², and the gain over starting at zero."""
        n, steps = len(self.F), len(log.signals)
        powers, doubled = self.seen[None], self.F
        while len(powers) < steps:
            powers, doubled = np.concatenate([powers, powers @ doubled]), doubled @ doubled
        effect, transition = np.zeros((steps, *self.seen.shape)), np.eye(n)
        for part, missing in stretches(log.missing):
            length = part.stop - part.start
            effect[part] = 0 if missing else powers[:length] @ transition
            if part.stop < steps:
                transition = (
                    np.linalg.matrix_power(self.kalman.A if missing else self.F, length)
                    @ transition
                )
        residual = self.whitened(log, np.zeros(n))
        if weights is not None:
            effect, residual = effect * weights[:, None, None], residual * weights[:, None]
        columns = effect.reshape(-1, n)
        sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-290)
        start = np.linalg.lstsq(columns / sizes, residual.ravel(), rcond=1e-9)[0] / sizes
        return start, float(np.sum((columns @ start) ** 2))

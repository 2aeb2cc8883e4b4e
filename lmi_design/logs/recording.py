"""A log of inputs and outputs, and the Kalman filter's residual over it."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._numerics.linalg import spectral_radius
from .._numerics.recursion import Recursion, run_switched, stretches
from .._numerics.values import Array
from ..errors import ArgumentError
from ..model import checks
from ..model.kalman import Kalman
from ..model.plant import Plant
from .frames import NameList, check_indexes, frame_values, is_frame

MAX_LOG_NUMBERS = 2 * 10**8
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
    def of(cls, plant: Plant, u: Any, y: Any) -> "Recording":
        """Check a caller's absolute signals. A missing input keeps its last value."""
        u, y = signal_pair(u, y, plant.dt, plant)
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


def signal_pair(
    u: Any, y: Any, dt: float | None, plant: Plant | None = None
) -> tuple[Array, Array]:
    """Return u and y with a row per step and NaN for gaps. They must fit the plant, if any."""
    check_indexes(u, y, dt)
    if plant is None:
        u, y = _signal("u", u, None, "input", None), _signal("y", y, None, "output", None)
    else:
        u = _signal("u", u, plant.m, "input", plant.input_names)
        y = _signal("y", y, plant.p, "output", plant.output_names)
    if len(u) != len(y):
        raise ArgumentError(
            f"u has {len(u)} rows and y has {len(y)}. Give both one row per step: the "
            "measurement, and the input that was applied after it."
        )
    u, y = (np.where(np.abs(x) < 1e100, x, np.nan) for x in (u, y))
    if np.isnan(y).any(axis=1).all() or np.isnan(u).all(axis=0).any():
        raise ArgumentError(
            "The log has no whole sample, since some column is empty. Check the columns."
        )
    return u, y


def held_inputs(u: Array) -> Array:
    """Give a missing input its last value, or at the start its first."""
    unknown = np.isnan(u)
    if not unknown.any():
        return u
    last = np.maximum.accumulate(np.where(unknown, -1, np.arange(len(u))[:, None]))
    return np.take_along_axis(u, np.where(last < 0, unknown.argmin(axis=0), last), axis=0)


def _signal(name: str, value: Any, width: int | None, channel: str, order: NameList) -> Array:
    shape = getattr(value, "shape", None) or checks.leading_shape(value)
    if math.prod(shape) > MAX_LOG_NUMBERS:
        raise ArgumentError(
            f"{name} is above the limit of {MAX_LOG_NUMBERS:.0e} numbers. Split the log."
        )
    try:
        value = frame_values(name, value, order) if is_frame(value) else value
        given = np.ma.asarray(value) if np.ma.isMaskedArray(value) else np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError
        array = np.ma.filled(given.astype(float, copy=False), np.nan)
    except ArgumentError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise ArgumentError(
            f"{name} must be an array of real numbers, with NaN for a gap."
        ) from None
    rows = array[:, None] if array.ndim == 1 and width in (1, None) else array
    if rows.ndim != 2 or width not in (rows.shape[1], None) or not rows.size:
        hint = " Transpose it." if rows.ndim == 2 and len(rows) == width else ""
        raise ArgumentError(
            f"{name} has shape {array.shape}. Give one row per step and one column per {channel}"
            f"{f' ({width})' if width else ''}.{hint}"
        )
    return np.asarray(rows)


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

"""A log made ready for a fit: its changes from step to step, without spikes and gaps."""

from typing import NamedTuple

import numpy as np

from .._numerics.values import Array
from ..logs.outliers import quanta, wild_inputs, wild_samples
from ..logs.recording import held_inputs

_MOST_WILD = 0.05  # of the rows; more such jumps are how the plant answers its input
_STEP_LIKE = 0.2  # an input that changes in fewer rows is set by hand, not by a controller
_FLAT = 6  # times the noise: the most that a plant at rest varies before its first step


class Changes(NamedTuple):
    """``values`` has a row (Δy, Δu) per step, and each column is divided by its ``scales``.

    ``filled`` marks the rows that were interpolated, and ``wild`` those of them that held a spike.
    ``absurd`` marks the inputs that no actuator can have applied.
    ``quanta`` are the sensors' steps, in the same scale. A ``step_test`` has inputs that seldom
    change. If it begins ``at_rest``, the changes before its first row are known to be zero.
    """

    values: Array
    scales: Array
    outputs: int
    filled: Array
    wild: Array
    absurd: Array
    quanta: Array
    step_test: bool
    at_rest: bool

    @classmethod
    def of(cls, u: Array, y: Array) -> "Changes":
        """Take absolute signals, with NaN for gaps. No column may be constant."""
        whole = ~np.isnan(y).any(axis=1)
        wild = np.zeros(len(y), bool)
        wild[whole] = wild_samples(y[whole])
        wild &= wild.mean() <= _MOST_WILD
        known = ~np.isnan(u).any(axis=1)
        absurd = np.zeros(u.shape, bool)
        absurd[known] = wild_inputs(u[known])
        u, good = held_inputs(np.where(absurd, np.nan, u)), whole & ~wild
        steps, rows = quanta(y[good]), np.arange(len(y))
        y = np.column_stack([np.interp(rows, rows[good], column[good]) for column in y.T])
        values = np.diff(np.hstack([y, u]), axis=0, prepend=np.hstack([y[:1], u[:1]]))
        moved, p = values[:, y.shape[1] :] != 0, y.shape[1]
        step_test = bool(moved.mean(axis=0).max() < _STEP_LIKE)
        before = y[: moved.any(axis=1).argmax() + 1]
        noise = np.maximum(np.quantile(np.abs(np.diff(y, 3, axis=0)), 0.5, axis=0) / 3, steps / 2)
        at_rest = step_test and bool((np.ptp(before, axis=0) <= _FLAT * noise).all())
        if at_rest:
            values[0, :p] = y[0] - before.mean(axis=0)
        scales = np.sqrt(np.mean(values**2, axis=0))
        scales[scales == 0] = 1
        filled, wild = ~good | ~known | absurd.any(axis=1), wild | absurd.any(axis=1)
        values, steps = values / scales, steps / scales[:p]
        return cls(values, scales, p, filled, wild, absurd, steps, step_test, at_rest)

    def earlier(self, lags: int, most_rows: int) -> tuple[Array, Array]:
        """Return the first rows that have so many real ones before them, and those earlier ones."""
        values = self.values[:most_rows]
        rows = np.convolve(self.filled[:most_rows], np.ones(lags + 2))[: len(values)] == 0
        rows[: lags + 1] = False
        past = np.hstack([np.roll(values, lag, axis=0) for lag in range(1, lags + 1)])
        return values[rows], past[rows]

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.scales) - self.outputs

"""Prepare a log for an identification."""

from typing import NamedTuple, cast

import numpy as np

from ..._numerics.values import Array
from ...errors import ArgumentError
from ...files.logs.loading import Log
from ...model.checks import actuator_fields, channel_name
from ..filtered import held_inputs, paced_inputs
from ..outliers import quanta, require_unbroken_rows, wild_inputs, wild_samples
from .causes import require_fresh_readings, require_uncompressed

# --------------------------------------------------------------------------------------------------
# A caller's log, checked for an identification.

_MOST_CHANNELS = 12  # the search takes minutes beyond this
_FEWEST_ROWS = 40  # for each channel; a shorter log is refused
_ADVISED_ROWS = 300  # the refusal asks for at least this many
_SHORTEST_RUN = 12  # rows between two gaps that are needed to estimate a lag and a dead time


class Signals(NamedTuple):
    """A log's absolute values with NaN for gaps, its period, its names and its rate limits."""

    u: Array
    y: Array
    dt: float
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    u_rate: Array

    @classmethod
    def of(cls, log: Log, u_rate: object = None) -> "Signals":
        """Refuse a checked log from which no plant can be identified. Apply any rate limit."""
        (u, y), dt, inputs, outputs = log, cast(float, log.dt), log.input_names, log.output_names
        channels, whole = u.shape[1] + y.shape[1], int(np.sum(~np.isnan(y).any(axis=1)))
        if channels > _MOST_CHANNELS:
            hint = "Transpose them" if len(u) < channels else "Identify each loop separately"
            raise ArgumentError(
                f"u and y have {channels} columns in all, above the limit of {_MOST_CHANNELS}. "
                f"Each row must be one step. {hint}."
            )
        require_unbroken_rows(
            np.asarray(np.isnan(y).any(axis=1)), _FEWEST_ROWS * channels, _SHORTEST_RUN
        )
        if whole < _FEWEST_ROWS * channels:
            raise ArgumentError(
                f"The log has {whole} whole rows, too few for a model. Record at least "
                f"{max(_ADVISED_ROWS, _FEWEST_ROWS * channels)}, with steps in each input."
            )
        _require_movement(u, inputs, "input")
        _require_movement(y, outputs, "output")
        require_fresh_readings(u, y, dt, outputs)
        require_uncompressed(log)
        rates = actuator_fields(u.shape[1], None, u_rate)["u_rate"]
        return cls(paced_inputs(u, dt * rates), y, dt, inputs, outputs, rates)


def _require_movement(signals: Array, names: tuple[str, ...] | None, kind: str) -> None:
    """Refuse a column that never changes."""
    constant = np.flatnonzero(np.nanmax(signals, axis=0) == np.nanmin(signals, axis=0))
    if len(constant):
        i = int(constant[0])
        remedy = "step it while you record" if kind == "input" else "check its sensor"
        raise ArgumentError(
            f"The column of {channel_name(names, kind, i)} is constant at "
            f"{np.nanmax(signals[:, i]):g}, so it shows nothing of the plant. Check that it is the "
            f"right column, leave it out, or {remedy}."
        )


# --------------------------------------------------------------------------------------------------
# A log made ready for a fit: its changes from step to step, without spikes and gaps.

_MOST_WILD = 0.05  # of the rows; more frequent jumps are the plant's response, and not spikes
_STEP_LIKE = 0.2  # an input that changes in a smaller share of rows is set by hand
_FLAT = 6  # a plant at rest varies by at most this many times its noise before the first step


class Changes(NamedTuple):
    """The changes of a log's signals from each step to the next.

    Attributes
    ----------
    values
        A row for each step: the changes of y, then those of u, each column divided by its scale.
    scales
        The RMS change of each column.
    outputs
        The number of outputs.
    filled
        Marks the rows in which a gap or a spike was filled in.
    wild
        Marks the rows that held a spike, a sentinel or an impossible input.
    impossible
        Marks the inputs that no actuator can have applied.
    quanta
        Each sensor's quantisation step divided by its scale, or 0.
    step_test
        Whether the inputs seldom change.
    at_rest
        Whether it is a step test that begins at rest, so that all earlier changes are zero.
    """

    values: Array
    scales: Array
    outputs: int
    filled: Array
    wild: Array
    impossible: Array
    quanta: Array
    step_test: bool
    at_rest: bool

    @classmethod
    def of(cls, u: Array, y: Array) -> "Changes":
        """Take absolute signals, with NaN for gaps. No column may be constant."""
        whole = ~np.isnan(y).any(axis=1)
        wild = np.zeros(len(y), bool)
        wild[whole] = wild_samples(y[whole])
        if wild.mean() > _MOST_WILD:
            wild[:] = False
        known = ~np.isnan(u).any(axis=1)
        impossible = np.zeros(u.shape, bool)
        impossible[known] = wild_inputs(u[known])
        u, good = held_inputs(np.where(impossible, np.nan, u)), whole & ~wild
        steps, rows = quanta(y[good]), np.arange(len(y))
        y = np.column_stack([np.interp(rows, rows[good], column[good]) for column in y.T])
        values = np.diff(np.hstack([y, u]), axis=0, prepend=np.hstack([y[:1], u[:1]]))
        moved, p = values[:, y.shape[1] :] != 0, y.shape[1]
        step_test = bool(moved.mean(axis=0).max() < _STEP_LIKE)
        before = y[: moved.any(axis=1).argmax() + 1]
        # Third differences remove a smooth response. Their median size is 3 standard deviations.
        noise = np.maximum(np.quantile(np.abs(np.diff(y, 3, axis=0)), 0.5, axis=0) / 3, steps / 2)
        at_rest = step_test and bool((np.ptp(before, axis=0) <= _FLAT * noise).all())
        if at_rest:
            values[0, :p] = y[0] - before.mean(axis=0)
        scales = np.sqrt(np.mean(values**2, axis=0))
        scales[scales == 0] = 1
        filled, wild = ~good | ~known | impossible.any(axis=1), wild | impossible.any(axis=1)
        values, steps = values / scales, steps / scales[:p]
        return cls(values, scales, p, filled, wild, impossible, steps, step_test, at_rest)

    def earlier(self, lags: int, most_rows: int) -> tuple[Array, Array]:
        """Return rows of changes, and for each the ``lags`` rows before it.

        Only the first ``most_rows`` rows are used, and none that depends on a filled-in row.
        """
        values = self.values[:most_rows]
        rows = np.convolve(self.filled[:most_rows], np.ones(lags + 2))[: len(values)] == 0
        rows[: lags + 1] = False
        past = np.hstack([np.roll(values, lag, axis=0) for lag in range(1, lags + 1)])
        return values[rows], past[rows]

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.scales) - self.outputs

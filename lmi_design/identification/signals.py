"""A caller's log, checked for an identification."""

from typing import NamedTuple, cast

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError
from ..logs.log import Log
from ..logs.outliers import require_unbroken_rows
from ..model.names import channel_name
from .slow_sensor import require_fresh_readings

_MOST_CHANNELS = 12  # the search takes minutes beyond this
_FEWEST_ROWS = 40  # for each channel; a shorter log is refused
_ADVISED_ROWS = 300  # the refusal asks for at least this many
_SHORTEST_RUN = 12  # rows between two gaps that are needed to estimate a lag and a dead time


class Signals(NamedTuple):
    """A log's absolute values with NaN for gaps, its period and its names."""

    u: Array
    y: Array
    dt: float
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None

    @classmethod
    def of(cls, log: Log) -> "Signals":
        """Refuse a checked log from which no plant can be identified."""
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
        return cls(u, y, dt, inputs, outputs)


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

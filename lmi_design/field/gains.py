"""The gains that a log shows at its large moves, and the ``min_gain`` that allows for them.

If the plant has g times the model's gain, the residual r̄ holds (g − 1) r̄_u, where r̄_u is the
model's response to the input. So g is a regression over the rows after each move.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._display import rows_text
from .._numerics.values import Array
from ..analysis.margins import gain_range
from ..errors import ArgumentError
from ..model.loop import Loop
from ..model.plant import Plant
from .filtered import Filtered, Residuals

USUAL_MIN_GAIN = 0.3  # it costs about 19% more loss, and covers a gain that changes fourfold
_BELOW_LOWEST = 0.5  # of the lowest gain seen, since a move shows only its average gain
_LEAST_MIN_GAIN = 0.1  # below this the loss is nearly three times the least, or none is found
_CLEAR_OF_LOOP = 0.3  # of the way to 1, from a gain at which the loop is unstable by itself
NO_ANSWER = 0.1  # a smaller share of the response to a large move counts as none
_SPAN = 20  # rows over which one move is measured; in more, the gain itself would change
_MOST_ERROR = 0.07  # the standard error of a gain that counts
# A move counts above this share of the energy of the few largest. A smaller one may be lost in a
# valve's dead band.
_LARGE_MOVE, _LARGEST = 0.05, 4
_MOST_UNEXPLAINED = 0.25  # of a move's energy; a load step leaves more
_SUDDEN = 0.4  # of an input's move; a step of the setpoint gives more in one row, and a load less


class Moves(NamedTuple):
    """The first row of each clear move, and the plant's gain there as a share of the model's.

    ``sudden`` marks those that began with a step of the input. ``large`` also counts the moves
    that stand out from the noise, but that no gain explains.
    """

    rows: Array
    gains: Array
    sudden: Array
    large: int

    @classmethod
    def of(cls, plant: Plant, filtered: Filtered, usable: Array) -> "Moves":
        """Measure the moves that lie wholly in the ``usable`` rows."""
        r, r_u = filtered.whitened, Residuals(plant.kalman).of_inputs(filtered.inputs)
        pairs = (r_u, r_u), (r, r_u), (r, r)
        moved, shared, left = (_ahead(np.einsum("ti,ti->t", *x)) for x in pairs)
        # The filter has not forgotten a spike or a gap until a span has passed.
        whole = scipy.ndimage.minimum_filter1d(usable, 3 * _SPAN, mode="constant")
        moved = np.where(whole, moved, 0)
        peaks = (moved == scipy.ndimage.maximum_filter1d(moved, 2 * _SPAN)) & (moved > 0)
        large = np.sort(moved[peaks])[-_LARGEST:].min(initial=np.inf)
        rows = np.flatnonzero(peaks & (moved > _LARGE_MOVE * large))
        noise = _SPAN * plant.p
        # A stuck valve raises the model's noise above that of the log's usual rows.
        usual = min(float(np.median(left)) / noise, 1)
        moved, shared, left = moved[rows], shared[rows], left[rows]
        unexplained = np.maximum(left - shared**2 / moved, 0)
        clear = np.maximum(unexplained / noise, usual) < _MOST_ERROR**2 * moved
        clear &= unexplained - noise < _MOST_UNEXPLAINED * moved
        sudden = np.array([_is_sudden(filtered.inputs, x) for x in rows[clear]], dtype=bool)
        count = int(np.sum(_MOST_ERROR**2 * moved > 1))
        return cls(rows[clear], (1 + shared / moved)[clear], sudden, count)

    def extremes(self, log: str = "log") -> Array:
        """Return the lowest and the highest gain that two moves show, with 1 between them.

        One move alone may have met a load step. A controller that cancels a load looks like a low
        gain too, but moves gradually. Refuse a log in which the plant ignored some moves.
        """
        counts = self.sudden | (self.gains > 1)
        ignored = counts & (np.abs(self.gains) < NO_ANSWER)
        if ignored.sum() > 1 and self.gains.max() > _BELOW_LOWEST:
            rows = np.isin(np.arange(self.rows.max() + 1), self.rows[ignored])
            raise ArgumentError(
                f"At {rows_text(rows)} of the {log}, the input makes large moves that the output "
                "does not follow, as if the valve were stuck or bypassed. The monitor would take "
                "that for a replay. Mend the valve, and record again without such times."
            )
        gains = np.sort(np.append(self.gains[counts & (self.gains >= NO_ANSWER)], [1, 1]))
        return gains[[1, -2]]


def _is_sudden(inputs: Array, row: int) -> bool:
    """Whether an input makes much of its move near this row in a single step."""
    near = inputs[max(row - _SPAN, 0) : row + _SPAN]
    return bool(np.any(np.abs(np.diff(near, axis=0)).max(axis=0) > _SUDDEN * np.ptp(near, axis=0)))


def _ahead(values: Array) -> Array:
    """Return the sum over the span that begins at each row."""
    return np.convolve(values, np.ones(_SPAN))[_SPAN - 1 :]


def min_gain_for(lowest: float, loop: Loop) -> float:
    """Return the default ``min_gain``, where the plant has shown so low a share of its gain."""
    wanted = min(USUAL_MIN_GAIN, max(_BELOW_LOWEST * lowest, _LEAST_MIN_GAIN))
    if (unstable := gain_range(loop, None)[0]) > 0:
        wanted = max(wanted, unstable + _CLEAR_OF_LOOP * (1 - unstable))
    return round(wanted, 2)

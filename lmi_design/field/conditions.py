"""What a log shows of its loop beside the plant: its controller, levels and lost samples."""

from contextlib import suppress

import numpy as np
import scipy.ndimage
import scipy.signal

from .._numerics.values import Array
from ..design.calibration import Conditions
from ..errors import ArgumentError
from ..model.loop import pi_controller
from ..model.plant import Plant
from .filtered import held_inputs

_SMOOTHING = 7  # samples of a running median, which keeps spikes out of an output's levels
_BLOCK = 40  # rows; the setpoint stays put in most blocks of this length
_MOST_BLOCKS = 2000  # only the beginning of a longer log is used
_FEWEST_BLOCKS = 5  # for each coefficient of an input's law
_REWEIGHTINGS = 10
_USUAL_BLOCKS = 0.5  # this share of the blocks has full weight; the others may hold a setpoint step
_AT_LIMIT = 1e-3  # of the range: an input this close to a limit may have been clipped
_UNEXPLAINED = 0.5  # the most RMS of the input that a PI may leave in the usual block, as a share


def logged_conditions(
    plant: Plant, y: Array, command: Array | None, variance_ratio: float, lost_alarms: bool
) -> Conditions:
    """Return the conditions of a log's absolute signals. Without a ``command``, no PI is fitted."""
    lost = np.isnan(y).any(axis=1)
    smooth = scipy.ndimage.median_filter(y[~lost], (_SMOOTHING, 1), mode="mirror")
    lowest, highest = (tuple(x.tolist()) for x in (smooth.min(axis=0), smooth.max(axis=0)))
    gains = () if command is None else _fitted_gains(plant, y, command)
    return Conditions(variance_ratio, float(lost.mean()), lost_alarms, lowest, highest, gains)


def _fitted_gains(plant: Plant, y: Array, u: Array) -> tuple[tuple[tuple[float, ...], ...], ...]:
    """Return the gains of a PI that explains the inputs and stabilises the plant, or ().

    While the setpoint stays put, a PI gives u = a + bt − K_p y − K_i ∑y. So the log is cut into
    blocks, and a straight line is removed from each. A missing sample is taken as held.
    """
    count = min(len(y) // _BLOCK, _MOST_BLOCKS)
    y, u = (held_inputs(x)[: count * _BLOCK].reshape(count, _BLOCK, x.shape[1]) for x in (y, u))
    margin = _AT_LIMIT * np.nan_to_num(plant.u_max - plant.u_min, posinf=0)
    free = ((u > plant.u_min + margin) & (u < plant.u_max - margin)).all(axis=(1, 2))
    if free.sum() < _FEWEST_BLOCKS * 2 * plant.p:
        return ()
    y = y[free] - y[free].mean(axis=1, keepdims=True)
    errors = scipy.signal.detrend(-np.concatenate([y, np.cumsum(y, axis=1) - y], axis=2), axis=1)
    laws = [_law(errors, x) for x in np.moveaxis(scipy.signal.detrend(u[free], axis=1), 2, 0)]
    if any(x is None for x in laws):
        return ()
    proportional, integral = np.hsplit(np.array(laws), 2)
    # The fit of a controller without integral action has a tiny integral gain of either sign.
    for gains in ((proportional, integral), (proportional, 0 * integral)):
        with suppress(ArgumentError):
            pi_controller(plant, *gains)
            return tuple(tuple(map(tuple, x.tolist())) for x in gains)
    return ()


def _law(errors: Array, u: Array) -> Array | None:
    """Regress one input's blocks on the errors and their sums, or return None for a poor fit."""
    scales, weights = np.abs(errors).mean(axis=(0, 1)) + 1e-290, np.ones((len(u), 1))
    for _ in range(_REWEIGHTINGS):
        rows = (errors / scales * weights[..., None]).reshape(-1, len(scales))
        law = np.linalg.lstsq(rows, (u * weights).ravel())[0] / scales
        misfits = (u - errors @ law).std(axis=1, keepdims=True)
        usual = np.quantile(misfits, _USUAL_BLOCKS) + 1e-290
        weights = usual / np.maximum(misfits, usual)
    return law if usual < _UNEXPLAINED * np.median(u.std(axis=1)) else None

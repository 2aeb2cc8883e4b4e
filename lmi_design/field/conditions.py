"""What a log shows of its loop beside the plant: its controller, levels and lost samples."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal

from .._numerics.values import Array
from ..design.calibration import Conditions
from ..errors import ArgumentError
from ..model.loop import pid_controller
from ..model.plant import Plant
from .filtered import held_inputs

_SMOOTHING = 7  # samples of a running median, which keeps spikes out of an output's levels
_BLOCK = 40  # rows; the setpoint stays put in most blocks of this length
_MOST_BLOCKS = 2000  # only the beginning of a longer log is used
_FEWEST_BLOCKS = 5  # for each coefficient of an input's law
_REWEIGHTINGS = 10
_USUAL_BLOCKS = 0.5  # this share of the blocks has full weight; the others may hold a setpoint step
_AT_LIMIT = 1e-3  # of the range: an input this close to a limit may have been clipped
_UNEXPLAINED = 0.35  # the most RMS of the input that a fit may leave in the usual block, as a share
_SLOWEST_FILTER = 0.97  # the largest pole that is tried for the derivative's filter
_POLE_ACCURACY = 1e-4  # an error in that pole biases a small integral gain
_BETTER = 0.7  # a derivative is kept only if it leaves less than this share of what a PI leaves
_ROUND_OFF = 1e-6  # a PI that leaves a smaller share is exact
_NEGLIGIBLE = 1e-3  # an integral gain below this share of the proportional one may be none


def logged_conditions(
    plant: Plant, y: Array, command: Array | None, variance_ratio: float, lost_alarms: bool
) -> Conditions:
    """Return the conditions of a log's absolute signals. Only a ``command`` gets a PID."""
    lost = np.isnan(y).any(axis=1)
    smooth = scipy.ndimage.median_filter(y[~lost], (_SMOOTHING, 1), mode="mirror")
    lowest, highest = (tuple(x.tolist()) for x in (smooth.min(axis=0), smooth.max(axis=0)))
    gains, pole = ((), 0.0) if command is None else fitted_pid(plant, y, command)
    return Conditions(variance_ratio, float(lost.mean()), lost_alarms, lowest, highest, gains, pole)


def fitted_pid(plant: Plant, y: Array, u: Array) -> tuple[tuple[Any, ...], float]:
    """Return the gains and the filter's pole of a PID that explains the inputs, or no gains.

    While the setpoint stays put, u is a straight line in time, plus a linear function of y, its sum
    and its filtered change. So the log is cut into blocks, and a straight line is removed from
    each. A missing sample is taken as held. The PID must stabilise the plant.
    """
    count, y = min(len(y) // _BLOCK, _MOST_BLOCKS), held_inputs(y)

    def blocks(x: Array) -> Array:
        return x[: count * _BLOCK].reshape(count, _BLOCK, x.shape[1])

    u, errors = blocks(held_inputs(u)), y.mean(axis=0) - y
    margin = _AT_LIMIT * np.nan_to_num(plant.u_max - plant.u_min, posinf=0)
    free = ((u > plant.u_min + margin) & (u < plant.u_max - margin)).all(axis=(1, 2))
    if free.sum() < _FEWEST_BLOCKS * 3 * plant.p:
        return (), 0.0
    u, changes = scipy.signal.detrend(u[free], axis=1), np.diff(errors, axis=0, prepend=errors[:1])

    def fit(pole: float | None) -> tuple[float, Array, float]:
        terms = [blocks(errors), np.cumsum(blocks(errors), axis=1) - blocks(errors)]
        if pole is not None:
            terms.append(blocks(scipy.signal.lfilter([1 - pole], [1, -pole], changes, axis=0)))
        regressors = scipy.signal.detrend(np.concatenate(terms, axis=2)[free], axis=1)
        laws, left = zip(*(_law(regressors, x) for x in np.moveaxis(u, 2, 0)), strict=True)
        return max(left), np.pad(laws, ((0, 0), (0, plant.p * (3 - len(terms))))), pole or 0.0

    left, law, pole = fit(None)
    if left > _ROUND_OFF:
        best = scipy.optimize.minimize_scalar(
            lambda x: fit(x)[0], bounds=(0, _SLOWEST_FILTER), options={"xatol": _POLE_ACCURACY}
        )
        with_derivative = fit(float(best.x))
        left, law, pole = (
            with_derivative if with_derivative[0] < _BETTER * left else (left, law, pole)
        )
    proportional, integral, derivative = np.hsplit(law, 3)
    candidates = [integral] if left < _UNEXPLAINED else []
    # The fit of a controller without integral action has a tiny integral gain of either sign.
    if candidates and np.abs(integral).max() < _NEGLIGIBLE * np.abs(proportional).max():
        candidates.append(0 * integral)
    for integral in candidates:
        gains = tuple(tuple(map(tuple, x.tolist())) for x in (proportional, integral, derivative))
        with suppress(ArgumentError):
            pid_controller(plant, gains, pole)
            return gains, pole
    return (), 0.0


def _law(regressors: Array, u: Array) -> tuple[Array, float]:
    """Regress one input's blocks. Return the gains, and the share of the RMS that they leave."""
    scales, weights = np.abs(regressors).mean(axis=(0, 1)) + 1e-290, np.ones((len(u), 1))
    for _ in range(_REWEIGHTINGS):
        rows = (regressors / scales * weights[..., None]).reshape(-1, len(scales))
        law = np.linalg.lstsq(rows, (u * weights).ravel())[0] / scales
        misfits = (u - regressors @ law).std(axis=1, keepdims=True)
        usual = np.quantile(misfits, _USUAL_BLOCKS) + 1e-290
        weights = usual / np.maximum(misfits, usual)
    return law, float(usual / max(np.median(u.std(axis=1)), usual))

"""How well a plant predicts the rows that its dynamics were not fitted to."""

import numpy as np
import scipy.signal

from .._numerics.values import Array
from ..logs.likelihood import counted_steps, fitted_residual
from ..logs.recording import Recording, Residuals
from ..model.plant import Plant


def prediction_fit(plant: Plant, log: Recording, held: Array, horizon: int) -> Array:
    """Return 1 − |error| / |y − mean| for each output, predicting ``horizon`` steps ahead."""
    kalman, weights = plant.kalman, counted_steps(log.missing)
    residuals = Residuals(kalman)
    r = fitted_residual(residuals, log, weights) @ kalman.colour.T
    taps, propagated = [np.eye(plant.p)], residuals.gain  # from each later residual to the error
    for _ in range(horizon - 1):
        taps.append(kalman.C @ propagated)
        propagated = kalman.A @ propagated
    errors = scipy.signal.oaconvolve(r[:, None, :], np.array(taps), axes=0)[: len(r)].sum(axis=2)
    y, rows = log.signals[:, plant.m :], held & (weights > 0)
    rows = rows if rows.any() else weights > 0
    spread = y[rows] - y[~log.missing].mean(axis=0)
    return 1 - np.linalg.norm(errors[rows], axis=0) / np.linalg.norm(spread, axis=0)

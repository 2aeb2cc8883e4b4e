"""The probability of an alarm at each step of a replay, without simulation."""

import numpy as np

from .._numerics.linalg import lyapunov, psd_factor
from .._numerics.values import Array
from ..errors import ArgumentError
from ..model.detector import Detector
from ..model.plant import Plant
from .chi_square import weighted_tail
from .performance import replay_matrix

_CERTAIN = 1e40  # a residual this large alarms to within double precision
_MAX_NUMBERS = 5 * 10**7


def alarm_curve(
    plant: Plant, detector: Detector, steps: int, level: float, record: int | None
) -> Array:
    """Return the chance that the statistic is above ``level`` at each step of a full replay."""
    lqg, width = plant.lqg, plant.p * (1 if record is None else plant.n + detector.order)
    if steps * width > _MAX_NUMBERS:
        raise ArgumentError(
            f"steps = {steps:,} is above the limit of {_MAX_NUMBERS // width:,} for a plant of "
            f"this size{'' if record is None else ' with record='}. Ask for fewer steps."
        )
    # In normal operation c = (x̂(t|t−1), ζ) obeys c⁺ = F c + G r̄, with r̄ unit white noise.
    regulated = plant.A + plant.B @ lqg.K
    F = np.block(
        [[regulated, plant.B @ detector.K], [np.zeros((detector.order, plant.n)), detector.A]]
    )
    G = np.vstack([regulated @ lqg.L, detector.M @ lqg.E]) @ lqg.H @ lqg.whitener.T
    stationary = lyapunov(F, G @ G.T)
    start = 2 * stationary  # of σ(0) = c(0) − c(−record)
    links = np.zeros((0, *G.shape))  # E[σ(0) r̄(t − record)ᵀ], for t = 0, 1, ...
    if record is not None:
        lagged = np.linalg.matrix_power(F, record) @ stationary
        start = start - lagged - lagged.T
        links = np.empty((steps, *G.shape))
        links[-1] = np.linalg.matrix_power(F, record - steps) @ G
        for t in range(steps - 2, -1, -1):
            links[t] = F @ links[t + 1]

    Delta, factor = replay_matrix(plant, detector), psd_factor(start)
    readout = np.pad(lqg.whitener @ plant.C, ((0, 0), (0, detector.order)))
    weights = np.empty((steps, plant.p))
    for t in range(steps):
        spread = readout @ factor
        covariance = np.eye(plant.p) + spread @ spread.T
        if len(links):
            cross = readout @ links[t]
            covariance -= cross + cross.T
        weights[t] = np.linalg.eigvalsh(covariance)
        if weights[t, -1] > _CERTAIN:
            weights = weights[:t]
            break
        readout = readout @ Delta
    curve, chunk = np.ones(steps), max(1, 2**20 // plant.p)
    for first in range(0, len(weights), chunk):
        part = weights[first : first + chunk]
        # Round-off in the largest weight must not pass for a tiny one, which slows the series.
        part = np.maximum(part, np.minimum(1, 1e-8 * part[:, -1:]))
        curve[first : first + len(part)] = weighted_tail(part, level)
    return curve

"""The probability of an alarm at each step of a replay, without simulation."""

import numpy as np

from .._numerics.linalg import lyapunov, psd_factor
from .._numerics.values import Array
from ..model.detector import Detector
from ..model.plant import Plant
from .chi_square import weighted_tail
from .performance import replay_matrix

_CERTAIN = 1e40  # a residual this large alarms to within double precision


def alarm_curve(
    plant: Plant, detector: Detector, steps: int, level: float, record: int | None
) -> Array:
    """Return the chance that the statistic is above ``level`` at each step of a full replay."""
    lqg = plant.lqg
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
        lagged = np.linalg.matrix_power(F, int(record)) @ stationary
        start = start - lagged - lagged.T
        links = np.empty((steps, *G.shape))
        links[-1] = np.linalg.matrix_power(F, int(record) - steps) @ G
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
            weights[t:] = _CERTAIN
            break
        readout = readout @ Delta
    # Round-off in the largest weight must not pass for a tiny one, which slows the series.
    return weighted_tail(np.maximum(weights, np.minimum(1, 1e-8 * weights[:, -1:])), level)

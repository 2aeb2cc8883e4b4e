"""The probability of an alarm at each step of a replay, without simulation."""

import numpy as np

from .. import checks
from ..design import Design, require_design
from ..errors import ArgumentError
from ..linalg import guarded, lyapunov, psd_factor
from ..values import Array
from .chi_square import threshold, weighted_tail
from .figures import replay_matrix

_CERTAIN = 1e40  # a residual this large alarms to within double precision


@guarded("computing the alarm probability")
def alarm_probability(
    design: Design, steps: int, alpha: float = 0.01, *, record: int | None = None
) -> Array:
    """Return the probability of an alarm at steps 0 to ``steps`` − 1 of a replay of all sensors.

    By default the recording is long enough for its two ends to be independent. With ``record``
    the result is exact for a recording of that many steps, up to the point where it loops.
    """
    design = require_design(design)
    plant, detector, lqg = design.plant, design.detector, design.plant.lqg
    steps, level = checks.integer("steps", steps, 1, 10**7), threshold(alpha, plant.p)
    if record is not None and checks.integer("record", record, 1) < steps:
        raise ArgumentError(
            f"The formula holds until the recording loops, but steps = {steps} is above "
            f"record = {record}. Lower steps, or use simulate."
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

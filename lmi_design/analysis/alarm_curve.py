"""The probability of an alarm at each step of a replay, without simulation."""

from collections.abc import Iterator

import numpy as np

from .._numerics.linalg import lyapunov, psd_factor
from .._numerics.values import Array
from .._numerics.walks import AboutRest
from ..errors import ArgumentError
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.subsets import Subset
from .chi_square import weighted_tail
from .partial import Attacked

_CERTAIN = 1e40  # a residual this large alarms to within double precision
_MAX_NUMBERS = 5 * 10**7


def alarm_curve(
    loop: Loop,
    detector: Detector,
    steps: int,
    level: float,
    record: int | None,
    replayed: Subset | None = None,
) -> Array:
    """Return the chance that the statistic is above ``level`` at each step of a replay.

    For a replay of only some sensors, the recording is taken to be long.
    """
    loop.require_closed("The alarm probability")
    step, p = Controller.of(loop, detector), loop.plant.p
    width = p if record is None else step.size * (p + step.from_dither.shape[1])
    if steps * width > _MAX_NUMBERS:
        raise ArgumentError(
            f"steps = {steps:,} is above the limit of {_MAX_NUMBERS // width:,} for a plant of "
            f"this size{'' if record is None else ' with record='}. Ask for fewer steps."
        )
    weights = np.empty((steps, p))
    covariances = _residual_covariances(step, steps, record)
    if replayed is not None and len(replayed) < p:
        covariances = Attacked.of(loop, detector, replayed).covariances(steps)
    for t, covariance in enumerate(covariances):
        weights[t] = np.linalg.eigvalsh(covariance)
        if weights[t, -1] > _CERTAIN:
            weights = weights[:t]
            break
    curve, chunk = np.ones(steps), max(1, 2**20 // p)
    for first in range(0, len(weights), chunk):
        part = weights[first : first + chunk]
        # Round-off in the largest weight must not pass for a tiny one, which slows the series.
        part = np.maximum(part, np.minimum(1, 1e-8 * part[:, -1:]))
        curve[first : first + len(part)] = weighted_tail(part, level)
    return curve


def _mismatch(step: Controller, steps: int, record: int | None) -> tuple[Array, Array]:
    """Return the covariance of σ(0) = c(0) − c(−record), and E[σ(0) (r̄, ν)(t − record)ᵀ]."""
    plant, size = step.loop.plant, step.size
    Delta, from_y = np.hsplit(step.update, [size])
    predicted = -step.innovation[:, :size]
    # In normal operation c⁺ = F c + G (r̄, ν), with unit white noises.
    F = Delta + from_y @ predicted
    G = np.hstack([from_y @ plant.kalman.H @ plant.kalman.whitener.T, step.from_dither])
    # The estimated walks never settle, so count the other states from the rest that they set.
    walks = slice(plant.n, plant.n + plant.walks.size)
    inner, drive, rest, others = AboutRest.of(F, G, walks)
    wander = (np.eye(size)[:, walks] + others.T @ rest) @ G[walks]
    F, G = others.T @ inner @ others, others.T @ drive
    stationary = lyapunov(F, G @ G.T)
    if np.abs(plant.kalman.whitener @ predicted @ wander).max() < 1e-9:
        wander = np.zeros_like(G)  # the controller cancels them, so y does not show them
    if record is None:
        if wander.any():
            raise ArgumentError(
                "This loop leaves some drift in its outputs, so the jump at the start of a replay "
                "grows with the length of the recording. Give that length as record=."
            )
        return 2 * stationary, np.zeros((0, *G.shape))
    power = np.linalg.matrix_power(F, record)
    cross = np.linalg.solve(np.eye(size) - F, G - power @ G) @ wander.T - power @ stationary
    links = np.empty((steps, *G.shape))
    links[-1] = np.linalg.matrix_power(F, record - steps) @ G
    for t in range(steps - 2, -1, -1):
        links[t] = F @ links[t + 1]
    links += wander
    return 2 * stationary + cross + cross.T + record * wander @ wander.T, links


def _residual_covariances(step: Controller, steps: int, record: int | None) -> Iterator[Array]:
    """Yield the covariance of r̄(t) = r̄(t − record) − Oₜσ(0) − the response to both dithers."""
    p, Delta, N = step.loop.plant.p, step.update[:, : step.size], step.from_dither
    start, links = _mismatch(step, steps, record)
    factor = psd_factor(start)
    first = readout = -step.loop.plant.kalman.whitener @ step.innovation[:, : step.size]
    base, shared = np.eye(p), np.zeros_like(Delta)  # shared: of σ(0) and the recorded dither
    for t in range(steps):
        spread = readout @ factor
        covariance = base + spread @ spread.T
        if len(links):
            cross = readout @ links[t, :, :p]
            if N.size:
                cross = cross + readout @ shared @ first.T
                shared = shared @ Delta.T + links[t, :, p:] @ N.T
            covariance -= cross + cross.T
        yield covariance
        if N.size:
            base = base + 2 * readout @ N @ (readout @ N).T
        readout = readout @ Delta

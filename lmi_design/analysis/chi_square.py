"""The chi-square test: its thresholds, its tails, and its alarms during a replay."""

from collections.abc import Iterator

import numpy as np
import scipy.special
import scipy.stats

from .._numerics.linalg import AboutRest, lyapunov, psd_factor
from .._numerics.values import Array
from ..errors import ArgumentError
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.limits import Subset
from ..model.loop import Loop
from .performance import Attacked

# --------------------------------------------------------------------------------------------------
# Chi-square thresholds and tails.

_LEAST_WEIGHT = 1e-5  # of the level; smaller weights are raised to this, which limits the terms
_MOST_TERMS = 200_000  # more than level / least weight, past which the terms vanish
_NEGLIGIBLE = 1e-15  # the series ends when every chi-square probability is below round-off


def threshold(alpha: float, outputs: int) -> float:
    """Return η_g, which the statistic exceeds with probability ``alpha`` in normal operation."""
    return float(scipy.special.chdtri(outputs, alpha))


def hazard_bound(beta: int, window: int, alpha: float) -> float:
    """Return the chance of an alarm that has at least β − 1 others in its window."""
    return alpha * float(scipy.stats.binom.sf(beta - 2, window - 1, alpha))


def weighted_tail(weights: Array, level: float) -> Array:
    """Return the chance that a weighted sum of squared standard normals is above ``level``.

    Each row of ``weights`` is one case.
    """
    if weights.shape[1] == 1:
        return scipy.special.chdtrc(1, level / np.maximum(weights[:, 0], 1e-290))
    return 1 - weighted_head(weights, level)


def weighted_head(weights: Array, level: float) -> Array:
    """Return the complement of :func:`weighted_tail`, accurate where it is tiny.

    Ruben's series writes the sum as a mixture of chi-squares scaled by the least weight. Its
    terms are positive, and those past level / least weight vanish, whatever the other weights.
    """
    p = weights.shape[1]
    weights = np.maximum(weights, _LEAST_WEIGHT * level)
    least = weights.min(axis=1, keepdims=True)
    decay, scaled = 1 - least / weights, level / least[:, 0]
    # Each mixture weight is term · exp(log_size); the split keeps many outputs from underflowing.
    log_size = np.log(least / weights).sum(axis=1) / 2
    term, sums = np.ones(len(weights)), np.zeros_like(weights)
    below = np.zeros(len(weights))
    for k in range(_MOST_TERMS):
        cdf = scipy.special.chdtr(p + 2 * k, scaled)
        below += term * np.exp(log_size) * cdf
        if cdf.max() < _NEGLIGIBLE:
            break
        sums = decay * (sums + term[:, None])
        term = sums.sum(axis=1) / (2 * k + 2)
        size = np.maximum(term, 1.0)
        term, sums, log_size = term / size, sums / size[:, None], log_size + np.log(size)
    return np.clip(below, 0, 1)


# --------------------------------------------------------------------------------------------------
# The probability of an alarm at each step of a replay, without simulation.

_CERTAIN = 1e40  # a residual this large alarms to within double precision
_MAX_NUMBERS = 5 * 10**7  # stored for one curve, which is 400 MB
_CHUNK_NUMBERS = 2**20  # weights in one call of the series, to limit its memory
_WEIGHT_ROUND_OFF = 1e-8  # of the largest weight: a smaller one may be round-off
_CANCELLED = 1e-9  # a drift that moves the whitened prediction by less per step is cancelled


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
    controller, p = Controller.of(loop, detector), loop.plant.p
    width = p if record is None else controller.size * (p + controller.from_dither.shape[1])
    if steps * width > _MAX_NUMBERS:
        raise ArgumentError(
            f"steps = {steps:,} is above the limit of {_MAX_NUMBERS // width:,} for a plant of "
            f"this size{'' if record is None else ' with record='}. Ask for fewer steps."
        )
    weights = np.empty((steps, p))
    covariances = _residual_covariances(controller, steps, record)
    if replayed is not None and len(replayed) < p:
        covariances = Attacked.of(loop, detector, replayed).covariances(steps)
    for t, covariance in enumerate(covariances):
        weights[t] = np.linalg.eigvalsh(covariance)
        if weights[t, -1] > _CERTAIN:
            weights = weights[:t]
            break
    curve, chunk = np.ones(steps), max(1, _CHUNK_NUMBERS // p)
    for first in range(0, len(weights), chunk):
        part = weights[first : first + chunk]
        # Raise the weights that are only round-off, since a tiny weight slows the series.
        part = np.maximum(part, np.minimum(1, _WEIGHT_ROUND_OFF * part[:, -1:]))
        curve[first : first + len(part)] = weighted_tail(part, level)
    return curve


def _mismatch(controller: Controller, steps: int, record: int | None) -> tuple[Array, Array]:
    """Return the covariance of the mismatch σ(0), and its correlation with the recording.

    σ(0) is the controller's state now, minus its state T_rec = ``record`` steps ago. The second
    result holds 𝔼[σ(0) (r̄, dither)(t − T_rec)ᵀ] for each step t. It is empty for a long recording.
    """
    plant, size = controller.loop.plant, controller.size
    Delta, from_y = np.hsplit(controller.update, [size])
    predicted = -controller.innovation[:, :size]
    # In normal operation state⁺ = A_r state + B_r (r̄, dither), and both noises are unit white.
    A_r = Delta + from_y @ predicted
    B_r = np.hstack([from_y @ plant.kalman.H @ plant.kalman.whitener.T, controller.from_dither])
    # The estimated walks never settle, so measure the other states from their steady state.
    walks = slice(plant.n, plant.n + plant.walks.size)
    inner, drive, rest, others = AboutRest.of(A_r, B_r, walks)
    # How each noise moves the whole state for good, through the walks.
    lasting = (np.eye(size)[:, walks] + others.T @ rest) @ B_r[walks]
    A_r, B_r = others.T @ inner @ others, others.T @ drive
    Pi = lyapunov(A_r, B_r @ B_r.T)
    if np.abs(plant.kalman.whitener @ predicted @ lasting).max() < _CANCELLED:
        lasting = np.zeros_like(B_r)  # the controller cancels them, so y does not show them
    if record is None:
        if lasting.any():
            raise ArgumentError(
                "This loop leaves some drift in its outputs, so the jump at the start of a replay "
                "grows with the length of the recording. Give that length as record=."
            )
        return 2 * Pi, np.zeros((0, *B_r.shape))
    power = np.linalg.matrix_power(A_r, record)
    cross = np.linalg.solve(np.eye(size) - A_r, B_r - power @ B_r) @ lasting.T - power @ Pi
    correlations = np.empty((steps, *B_r.shape))
    correlations[-1] = np.linalg.matrix_power(A_r, record - steps) @ B_r
    for t in range(steps - 2, -1, -1):
        correlations[t] = A_r @ correlations[t + 1]
    correlations += lasting
    return 2 * Pi + cross + cross.T + record * lasting @ lasting.T, correlations


def _residual_covariances(
    controller: Controller, steps: int, record: int | None
) -> Iterator[Array]:
    """Yield the covariance of r̄(t) = r̄(t − T_rec) − Oₜσ(0) − the response to both dithers."""
    p, Delta, from_dither = (
        controller.loop.plant.p,
        controller.update[:, : controller.size],
        controller.from_dither,
    )
    start, correlations = _mismatch(controller, steps, record)
    factor = psd_factor(start)
    O_0 = O_t = -controller.loop.plant.kalman.whitener @ controller.innovation[:, : controller.size]
    base = np.eye(p)
    shared = np.zeros_like(Delta)  # the covariance of σ(0) with the recorded dither's response
    for t in range(steps):
        spread = O_t @ factor
        covariance = base + spread @ spread.T
        if len(correlations):
            cross = O_t @ correlations[t, :, :p]
            if from_dither.size:
                cross = cross + O_t @ shared @ O_0.T
                shared = shared @ Delta.T + correlations[t, :, p:] @ from_dither.T
            covariance -= cross + cross.T
        yield covariance
        if from_dither.size:
            base = base + 2 * O_t @ from_dither @ (O_t @ from_dither).T
        O_t = O_t @ Delta

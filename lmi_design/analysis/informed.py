"""What an attacker can know from every past measurement, and the guarantee that follows."""

import numpy as np
import scipy.linalg

from .._numerics.linalg import power_series, symmetric
from .._numerics.riccati import FILTER, solve_riccati
from .._numerics.values import Array
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.subsets import Subset
from .chi_square import weighted_head
from .matched import MatchedFilter, growing_part
from .partial import Attacked, noisy_loop, shown_states


def posterior(A: Array, C: Array, N: Array) -> tuple[Array, Array]:
    """Return the steady error covariance and gain of a predictor of c⁺ = Ac + Nν + known terms.

    It sees Cc in unit white noise. Without ν, its error lies in the growing modes alone.
    """
    into, back = shown_states(A, C)
    A, C, N = into @ A @ back, C @ back, into @ N
    if N.any():
        P = solve_riccati(A.T, C.T, N @ N.T, np.eye(len(C)), FILTER)
    else:
        V, unstable = growing_part(A, C)
        mirrored, P = np.linalg.inv(unstable).T, np.zeros_like(A)
        if len(unstable):
            seen = mirrored @ (C @ V).T
            P = V @ np.linalg.pinv(power_series(mirrored, seen @ seen.T), 1e-15) @ V.T
    gain = np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P @ A.T).T
    return symmetric(back @ P @ back.T), back @ gain


def given_measurements(loop: Loop, detector: Detector | None) -> tuple[Array, Array, Array]:
    """Return A, C and N of :func:`posterior` for the filter and the generator.

    An external controller's output follows from y, so it is among the known terms.
    """
    step = Controller.of_monitor(loop, detector)
    C = -loop.plant.kalman.whitener @ step.innovation[:, : step.size]
    return step.update[:, : step.size], C, step.from_dither


def _with_filter(
    A: Array, C: Array, G: Array, D: Array, test: MatchedFilter
) -> tuple[Array, Array]:
    """Append the matched filter to a state x⁺ = Ax + Ge, with r̄ = Cx + De."""
    whole = scipy.linalg.block_diag(A, test.A)
    whole[len(A) :, : len(A)] = test.B @ C
    return whole, np.vstack([G, test.B @ D])


def _unknown_part(
    loop: Loop, detector: Detector, test: MatchedFilter, forged: Subset | None
) -> Attacked:
    """Return the part of the matched filter's next state that the attacker cannot predict."""
    A, C, N = given_measurements(loop, detector)
    plant, own, k = loop.plant, len(A), len(test.A)
    A, G = _with_filter(A, -C, N, np.zeros((plant.p, N.shape[1])), test)
    # The filter's state is no part of y, but the predictor estimates it too.
    start = posterior(A, np.pad(C, ((0, 0), (0, k))), G)[0]
    if forged is not None and len(forged) < plant.p:
        loop.require_closed("An attack on only some sensors")
        A, G, to_y, from_y, to_r, _ = noisy_loop(loop, detector)
        size, pick = len(A), np.diag(1.0 * np.isin(np.arange(plant.p), forged))
        y_state, y_noise = np.hsplit(to_y, [size])
        C, D = to_r - pick @ y_state, y_noise - pick @ y_noise
        A, G = A - from_y @ pick @ y_state, G - from_y @ pick @ y_noise
        A, G = _with_filter(A, plant.kalman.whitener @ C, G, plant.kalman.whitener @ D, test)
        # The plant's state and walks are the estimate plus an error that nobody knows.
        basis = np.eye(size + k)
        real = basis[:, np.r_[: plant.n, size - plant.walks.size : size]]
        placed = basis[:, np.r_[plant.n : plant.n + own, size : size + k]]
        placed[:, : real.shape[1]] += real
        start = placed @ start @ placed.T + real @ plant.kalman.Sigma @ real.T
    return Attacked(A, G, A[-k:], G[-k:], start)


def miss_curve(
    loop: Loop,
    detector: Detector,
    test: MatchedFilter,
    level: float,
    steps: int,
    forged: Subset | None,
) -> Array:
    """Bound the chance that h has stayed at or below ``level`` through each step.

    The attacker only shifts a centred Gaussian, which by Anderson's inequality cannot help it.
    """
    rows = []
    for covariance in _unknown_part(loop, detector, test, forged).covariances(steps):
        rows.append(np.linalg.eigvalsh(covariance))
        if rows[-1][-1] > 1e60:
            break
    weights = np.array(rows)
    # Leaving out a weight only raises the bound. These are round-off, or would slow the series.
    counts = np.sum(weights > np.maximum(1e-3 * level, 1e-12 * weights[:, -1:]), axis=1)
    curve = np.ones(steps)
    for count in set(counts.tolist()) - {0}:
        at = np.flatnonzero(counts == count)
        curve[at] = weighted_head(weights[at, -count:], level)
    return np.minimum.accumulate(curve)

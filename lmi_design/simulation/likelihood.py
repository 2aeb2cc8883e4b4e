"""The likelihood ratio of a replay, for a defender who knows the watermark."""

from typing import NamedTuple

import numpy as np

from .._numerics.linalg import inverse_root, symmetric
from .._numerics.riccati import FILTER, solve_riccati
from .._numerics.values import Array
from ..model.loop import Loop
from ..model.watermark import Watermark


class WatermarkFilter(NamedTuple):
    """The filter whose output e is white under replay, as the residual r̄ is without one.

    With ``noise`` for the unit noise that drives the watermark, the filter is::

        next state = A state + from_noise noise + from_residual r̄
        e = whitener (r̄ + C state)

    Under replay, r̄ plus the response r̄_ξ to the live watermark equals the recorded residual plus
    the response to the recorded watermark. A Kalman filter predicts that sum, and e is its whitened
    prediction error. The state is that of the live response minus that of the Kalman filter. The
    log-likelihood ratio of a step is (‖r̄‖² − ‖e‖²) / 2 + ``offset``, where ``offset`` is
    −½ log det H_e.
    """

    A: Array
    from_noise: Array
    from_residual: Array
    C: Array
    whitener: Array
    offset: float


def watermark_filter(watermark: Watermark, loop: Loop) -> WatermarkFilter:
    """Build the filter of a watermark in a loop of its plant."""
    plant, (Gamma, B, C), q = watermark.plant, loop.path, len(watermark.A)
    A = np.block([[Gamma, B @ watermark.K], [np.zeros((q, len(Gamma))), watermark.A]])
    N = np.pad(watermark.N, ((len(Gamma), 0), (0, 0)))
    C = np.pad(plant.kalman.whitener @ C, ((0, 0), (0, q)))
    covariance = solve_riccati(A.T, C.T, N @ N.T, np.eye(plant.p), FILTER)
    whitener = inverse_root(symmetric(C @ covariance @ C.T) + np.eye(plant.p))
    gain = A @ covariance @ C.T @ whitener.T @ whitener
    offset = float(np.log(np.diag(whitener)).sum())
    return WatermarkFilter(A - gain @ C, N, -gain, C, whitener, offset)

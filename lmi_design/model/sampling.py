"""Sample a continuous model and its noise."""

import math

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, guarded, state_scales, symmetric
from .._numerics.silence import quiet
from .._numerics.values import Array
from ..errors import PlantError
from . import checks

PERIOD_TOLERANCE = 1e-6  # two periods that differ by this share are the same, apart from rounding


@guarded("sampling the plant")
def zero_order_hold(A: Array, B: Array, C: Array, dt: float) -> tuple[Array, Array]:
    """Return A and B sampled with a zero-order hold. C only serves to balance the states."""
    import control

    A, B, C, scales = balanced(A, B, C)
    input_scales = np.abs(B).max(axis=0) * dt
    input_scales[input_scales == 0] = 1.0
    with quiet():
        system = control.ss(A, B / input_scales, C, 0, dt=0, remove_useless_states=False)
        sampled = control.c2d(system, dt, "zoh")
    if not np.abs(sampled.A).max() < 1e100:
        raise PlantError(f"An unstable mode overflows within dt = {dt:g}. Use a shorter period.")
    return sampled.A / scales * scales[:, None], sampled.B * scales[:, None] * input_scales


@guarded("sampling the process noise")
def sampled_noise(A: Array, intensity: Array, dt: float) -> Array:
    """Return the covariance per step of a continuous white noise with the given intensity.

    It is the integral of exp(At) Q exp(Aᵀt) over one period. Van Loan's block exponential contains
    exp(−A dt), which overflows for a stiff plant. So the integral is taken over a short interval,
    which is then doubled until it is one period.
    """
    n, scales = len(A), state_scales(A)
    A, intensity = A * scales / scales[:, None], intensity / np.outer(scales, scales)
    size = np.abs(intensity).max() or 1.0
    doublings = math.ceil(math.log2(max(1.0, float(np.linalg.norm(A, 1)) * dt)))
    block = np.block([[-A, intensity / size], [np.zeros((n, n)), A.T]])
    exponential = scipy.linalg.expm(block * dt / 2**doublings)
    transition = exponential[n:, n:].T
    Q = transition @ exponential[:n, n:]
    for _ in range(doublings):
        Q, transition = Q + transition @ Q @ transition.T, transition @ transition
    return symmetric(Q) * size * np.outer(scales, scales)


def agreed_period(own: float | None, given: float | None) -> float | None:
    """Return a discrete model's ``own`` period, or else the ``given`` one. They must not differ."""
    given = checks.period(given)
    if (
        own is not None
        and given is not None
        and not math.isclose(own, given, rel_tol=PERIOD_TOLERANCE)
    ):
        raise PlantError(
            f"The model is already discrete with period {own:g}, but dt = {given:g} was given. "
            "Leave out dt, or start from the continuous model."
        )
    return given if own is None else own

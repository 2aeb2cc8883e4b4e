"""Sample a continuous model and its noise."""

import math

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, guarded, state_scales, symmetric
from .._numerics.silence import quiet
from .._numerics.values import Array
from ..errors import PlantError
from . import checks


@guarded("sampling the plant")
def zero_order_hold(A: Array, B: Array, C: Array, dt: float) -> tuple[Array, Array]:
    """Return the sampled A and B."""
    import control

    A, B, C, d = balanced(A, B, C)
    units = np.abs(B).max(axis=0) * dt
    units[units == 0] = 1.0
    with quiet():
        system = control.ss(A, B / units, C, 0, dt=0, remove_useless_states=False)
        sampled = control.c2d(system, dt, "zoh")
    if not np.abs(sampled.A).max() < 1e100:
        raise PlantError(f"An unstable mode overflows within dt = {dt:g}. Use a shorter period.")
    return sampled.A / d * d[:, None], sampled.B * d[:, None] * units


@guarded("sampling the process noise")
def sampled_noise(A: Array, intensity: Array, dt: float) -> Array:
    """Integrate exp(At) Q exp(Aᵀt) over one period.

    Van Loan's block exponential holds exp(−A dt), which overflows for a stiff plant, so it is
    taken over a short step that is then doubled.
    """
    n, d = len(A), state_scales(A)
    A, intensity = A * d / d[:, None], intensity / np.outer(d, d)
    size = np.abs(intensity).max() or 1.0
    doublings = math.ceil(math.log2(max(1.0, float(np.linalg.norm(A, 1)) * dt)))
    block = np.block([[-A, intensity / size], [np.zeros((n, n)), A.T]])
    exponential = scipy.linalg.expm(block * dt / 2**doublings)
    transition = exponential[n:, n:].T
    Q = transition @ exponential[:n, n:]
    for _ in range(doublings):
        Q, transition = Q + transition @ Q @ transition.T, transition @ transition
    return symmetric(Q) * size * np.outer(d, d)


def agreed_period(own: float | None, given: float | None) -> float | None:
    """Reconcile a discrete model's period with the caller's."""
    given = checks.period(given)
    if own is not None and given is not None and not math.isclose(own, given, rel_tol=1e-6):
        raise PlantError(
            f"The model is already discrete with period {own:g}, but dt = {given:g} was given. "
            "Leave out dt, or start from the continuous model."
        )
    return given if own is None else own

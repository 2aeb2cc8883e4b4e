"""Bring continuous models and other libraries' systems into discrete state space."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, guarded, reachable_basis, state_scales, symmetric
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


def refuse_feedthrough(D: Any) -> None:
    """Refuse a direct term, which the method does not cover."""
    if checks.real_array("D", D).any():
        raise PlantError(
            "D is nonzero, and the method needs a plant without direct feedthrough. Subtract D u "
            "from the measurements and set D to zero, or model the sensor's lag. "
            "(Tustin sampling adds a D: sample with a zero-order hold.)"
        )


def unpack(sys: Any) -> tuple[Array, Array, Array, bool, float | None]:
    """Return A, B, C, whether the system is continuous, and its period if it has one."""
    import control
    import scipy.signal

    if isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        continuous = isinstance(sys, scipy.signal.lti)
    elif isinstance(sys, control.StateSpace | control.TransferFunction):
        if sys.dt is None:
            raise PlantError(
                "The system has no time base (dt=None), so it could be continuous or discrete. "
                "Build it with dt=0 if continuous, or with its sample period if discrete."
            )
        continuous = sys.dt == 0
    else:
        raise PlantError(
            f"Expected a Plant, or a linear python-control or scipy.signal system, but got "
            f"{type(sys).__name__}. For matrices use Plant(A, B, C); for a file, load_plant(path)."
        )
    try:
        if isinstance(sys, control.TransferFunction):
            A, B, C, D = _realise(sys)
        else:
            model = sys if isinstance(sys, control.StateSpace) else sys.to_ss()
            A, B, C, D = model.A, model.B, model.C, model.D
    except ValueError as error:
        raise PlantError(
            f"The system has no state-space form ({error}). Give a strictly proper model."
        ) from error
    refuse_feedthrough(D)
    return A, B, C, continuous, None if continuous else checks.period(sys.dt)


def _realise(sys: Any) -> tuple[Array, Array, Array, Array]:
    """Realise a transfer matrix entry by entry, since python-control needs slycot for that."""
    import control

    if sys.issiso():
        model = control.tf2ss(sys, method="scipy")
        return model.A, model.B, model.C, model.D
    p, m = sys.noutputs, sys.ninputs
    parts = {(i, j): control.tf2ss(sys[i, j], method="scipy") for i, j in np.ndindex(p, m)}
    A = scipy.linalg.block_diag(*(part.A for part in parts.values()))
    B = np.vstack([part.B * np.eye(m)[j] for (_, j), part in parts.items()])
    C = np.hstack([np.eye(p)[:, [i]] * part.C for (i, _), part in parts.items()])
    D = np.array([part.D.item() for part in parts.values()]).reshape(p, m)
    # A pole that entries share appears once per entry, and unstable copies cannot be stabilised.
    A, B, C = _reachable_part(*balanced(A, B, C)[:3])
    At, Ct, Bt = _reachable_part(A.T, C.T, B.T)
    return At.T, Bt.T, Ct.T, D


def _reachable_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    basis = reachable_basis(A, B, 1e-10)
    return basis.T @ A @ basis, basis.T @ B, C @ basis

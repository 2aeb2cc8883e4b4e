"""The stabilising Riccati solution: by python-control or by doubling, checked and diagnosed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..errors import LMIDesignError, NumericalError, PlantError
from .linalg import (
    LARGE,
    flushed,
    power_series,
    radius_bound,
    relative_residual,
    state_scales,
    symmetric,
)
from .process_state import quiet
from .values import Array

_POLE_MARGIN = 1e-13  # a solution with a pole this near the unit circle does not stabilise
_MARGINAL = 1 - 1e-7  # a pole beyond this may be a fixed one on the circle, so it is diagnosed

# Relative residuals
_GOOD_RESIDUAL = 1e-12  # ends the Newton steps
_ENOUGH_RESIDUAL = 1e3 * _GOOD_RESIDUAL  # the other method is then not tried
_WORST_RESIDUAL = 1e-7  # a solution with a larger one is refused
_NEWTON_STEPS = 6  # the most for each method

# The rank test that names the mode at fault
_RANK_AFTER_FAILURE, _RANK_AFTER_SUCCESS = 1e-8, 1e-14  # stricter where there is a solution
_CLUSTER = 1e-4  # modes this close together may be one repeated mode
_ON_CIRCLE = 1e-10  # a modulus this near 1 counts as 1
_MOST_SUSPECTS = 40  # the largest modes that are tested, since each needs an SVD
_REAL_MODE = 1e-7  # a smaller imaginary part is not printed
_INTEGRATOR = 1e-6  # a mode this near 1 gets the advice on drift


class Role(NamedTuple):
    """How to describe the failures of one of the two equations."""

    name: str
    unreachable: str
    unweighted: str


REGULATOR = Role(
    "regulator",
    "The plant is not stabilisable: no input reaches its mode at z = {}, so the mode cannot be "
    "stabilised. Add an actuator that does, or remove the mode from the model. "
    '`controller="external"` needs no regulator.',
    "W puts no cost on the mode at z = {}, on the unit circle, so the regulator does not "
    "stabilise it. Give that state some weight in W.",
)
FILTER = Role(
    "Kalman filter",
    "The plant is not detectable: no output sees its mode at z = {}, so the mode cannot be "
    "detected. Add a sensor that does, or remove the mode from the model.",
    "Q puts no noise on the mode at z = {}, on the unit circle, so the Kalman filter never "
    "corrects it. Give that state some process noise in Q.",
)
_DRIFT_HINT = (
    " If it is a constant disturbance, or an integrator that was added to remove offsets, leave it "
    "out and give the plant `drift=` or `sensor_drift=` instead."
)


def solve_riccati(A: Array, B: Array, W: Array, U: Array, role: Role) -> Array:
    """Return the stabilising P = AᵀPA + W − AᵀPB (BᵀPB + U)⁻¹ BᵀPA."""
    B = np.linalg.solve(np.linalg.cholesky(U), B.T).T
    d = state_scales(A, B, np.sqrt(np.abs(np.diag(W)))[None, :])
    A, B, W = A * d / d[:, None], B / d[:, None], W * np.outer(d, d)

    best, least_residual, slowest = W, np.inf, 1.0
    methods = [_python_control, _doubling]
    for method in reversed(methods) if len(A) > LARGE else methods:
        P, residual, radius = _refined(method, A, B, W)
        if residual < least_residual:
            best, least_residual, slowest = P, residual, radius
        if least_residual < _ENOUGH_RESIDUAL:
            break
    # Round-off can move a fixed pole just inside the circle, so look at marginal results too.
    if least_residual > _WORST_RESIDUAL or slowest > _MARGINAL:
        tolerance = _RANK_AFTER_FAILURE if least_residual > _WORST_RESIDUAL else _RANK_AFTER_SUCCESS
        fault = _structural_fault(A, B, W, role, tolerance)
        if fault is not None:
            raise fault
    if least_residual > _WORST_RESIDUAL:
        raise NumericalError(
            f"The {role.name}'s Riccati equation has no stabilising solution that double precision "
            "can confirm: a mode on or outside the unit circle is barely reachable or barely "
            "visible. Reduce the model, add damping or change the sample period."
        )
    return best / np.outer(d, d)


def _python_control(A: Array, B: Array, W: Array) -> Array:
    import control

    return np.asarray(control.dare(A, B, W, np.eye(B.shape[1]), method="scipy")[0])


def _doubling(A: Array, B: Array, W: Array) -> Array:
    """Solve by structure-preserving doubling, which needs no reordering of eigenvalues."""
    n = len(A)
    G, P = B @ B.T, W
    for _ in range(64):
        solved = flushed(np.linalg.solve(np.eye(n) + G @ P, np.hstack([A, G])))
        change = symmetric(A.T @ P @ solved[:, :n])
        P = P + change
        if not 1e-16 < relative_residual(change, P) < np.inf:
            break
        G = flushed(symmetric(G + A @ solved[:, n:] @ A.T))
        A = flushed(A @ solved[:, :n])
    return P


def _refined(
    method: Callable[[Array, Array, Array], Array], A: Array, B: Array, W: Array
) -> tuple[Array, float, float]:
    """Run a method and Newton steps. Return the solution, its residual and its pole radius."""
    best = W, np.inf, 1.0
    with quiet():
        try:
            P = symmetric(method(A, B, W))
            for _ in range(_NEWTON_STEPS):
                K = -np.linalg.solve(B.T @ P @ B + np.eye(B.shape[1]), B.T @ P @ A)
                closed = A + B @ K
                defect = symmetric(closed.T @ P @ closed + W + K.T @ K - P)
                residual, radius = relative_residual(defect, P), radius_bound(closed, _MARGINAL)
                if radius > 1 - _POLE_MARGIN:
                    break
                if residual < best[1]:
                    best = P, residual, radius
                if residual < _GOOD_RESIDUAL:
                    break
                P = P + power_series(closed.T, defect)
        except (ValueError, TypeError, ArithmeticError):  # ControlArgument is a TypeError
            pass
    return best


def _structural_fault(
    A: Array, B: Array, W: Array, role: Role, tolerance: float
) -> LMIDesignError | None:
    """Find a mode that breaks an assumption, by the Popov–Belevitch–Hautus test."""
    modes: Array = np.linalg.eigvals(A)
    # Round-off splits a repeated mode; the mean of the cluster is accurate.
    near = np.abs(modes[:, None] - modes) < _CLUSTER
    modes = np.unique(np.concatenate([near @ modes / near.sum(axis=1), modes]))
    modes = modes[(modes.imag >= 0) & (np.abs(modes) > 1 - _ON_CIRCLE)]
    modes = modes[np.argsort(-np.abs(modes))][:_MOST_SUSPECTS]
    on_circle = modes[np.abs(modes) < 1 + _ON_CIRCLE]
    size = max(1.0, float(np.linalg.norm(A, 1)))
    for message, matrix, inputs, suspects in (
        (role.unreachable, A, B, modes),
        (role.unweighted, A.T, W, on_circle),
    ):
        inputs = inputs / np.maximum(np.linalg.norm(inputs, axis=0), 1e-290)
        for mode in suspects:
            pencil = np.hstack([(matrix - mode * np.eye(len(A))) / size, inputs])
            if scipy.linalg.svdvals(pencil)[-1] < tolerance:
                pair = f" ± {mode.imag:.6g}j" if mode.imag > _REAL_MODE else ""
                hint = _DRIFT_HINT if abs(mode - 1) < _INTEGRATOR else ""
                return PlantError(message.format(f"{mode.real:.6g}{pair}") + hint)
    return None

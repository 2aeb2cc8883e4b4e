"""Turn a model, with its noise and weights, into the matrices of a discrete plant."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.linalg import guarded, symmetric
from .._numerics.values import Array
from ..errors import PlantError
from . import checks
from .input_range import range_fields
from .linear import LinearModel
from .names import checked_names
from .sampling import agreed_period, sampled_noise, zero_order_hold
from .timing import strictly_causal


@guarded("sampling the plant")
def discretise(
    model: LinearModel,
    *,
    dt: Any = None,
    Q: Any = None,
    R: Any = None,
    W: Any = None,
    U: Any = None,
    G: Any = None,
    Wy: Any = None,
    N: Any = None,
    delay: Any = None,
    noise: str = "per_step",
    **site: Any,
) -> dict[str, Any]:
    """Return the fields of a Plant.

    The arguments are those of the constructors of Plant. ``site`` goes to :func:`site_fields`.
    """
    dt = _period(model, dt, noise)
    if N is not None and checks.real_array("N", N).any():
        raise PlantError(
            "N is a cross term, between state and input in the cost or between the two noises, "
            "and cross terms are not supported. Leave it out."
        )
    n, p, G = len(model.A), len(model.C), model.noise_input(G)
    Q = checks.weight("Q", Q, n if G is None else G.shape[1], definite=False)
    R = checks.weight("R", R, p, definite=True)
    W = checks.weight("W", 0 if W is None and Wy is not None else W, n, definite=False)
    U = checks.weight("U", U, model.m, definite=True)

    G = None if G is None else model.solved(G)
    model = replace(model, A=model.solved(model.A), B=model.solved(model.B), E=None).delayed(delay)
    A, B, C, timing = strictly_causal(model, dt)
    if model.continuous and dt is not None:
        if noise == "intensity":
            Q, R, G = sampled_noise(model.A, _congruence(G, Q), dt), R / dt, None
        elif G is not None:  # the noise is held over each period, as an input is
            G = zero_order_hold(model.A, G, model.C, dt)[1]
    Q = _congruence(G, Q)
    if len(A) > n:  # states added for feedthrough or dead time get no noise and no weight
        Q, W = (np.pad(X, (0, len(A) - n)) for X in (Q, W))
    if Wy is not None:
        W = W + _congruence(C.T, checks.weight("Wy", Wy, p, definite=False))
    fields = {"A": A, "B": B, "C": C, "Q": Q, "R": R, "W": W, "U": U, "dt": dt, "timing": timing}
    return fields | site_fields(model.m, p, **site)


def site_fields(
    m: int,
    p: int,
    u0: Any = None,
    y0: Any = None,
    drift: Any = None,
    sensor_drift: Any = None,
    u_min: Any = None,
    u_max: Any = None,
    input_names: Any = None,
    output_names: Any = None,
) -> dict[str, Any]:
    """Return the fields for the operating point, the drifts, the input range and the names.

    For a drift, zeros of any shape mean that there is none.
    """
    fields: dict[str, Any] = {
        "input_names": checked_names("input_names", input_names, m),
        "output_names": checked_names("output_names", output_names, p),
    }
    for name, value, size in (("u0", u0, m), ("y0", y0, p)):
        point = checks.real_array(name, 0 if value is None else value).ravel()
        if point.any() and len(point) not in (1, size):
            raise PlantError(
                f"{name} has {len(point)} values. Give one, or one per channel ({size})."
            )
        fields[name] = np.zeros(size) + (point if point.any() else 0)
    for name, value, size in (("drift", drift, m), ("sensor_drift", sensor_drift, p)):
        given = value is not None and checks.real_array(name, value).any()
        fields[name] = (
            checks.weight(name, value, size, definite=False) if given else np.zeros((size, size))
        )
    return fields | range_fields(fields["u0"], u_min, u_max, fields["input_names"])


def _congruence(G: Array | None, Q: Array) -> Array:
    """Return G Q Gᵀ, or Q itself if G is None."""
    return Q if G is None else symmetric(G @ Q @ G.T)


def _period(model: LinearModel, dt: Any, noise: str) -> float | None:
    """Return the plant's sample period, and check that ``noise`` suits the time base."""
    if noise not in ("per_step", "intensity"):
        raise PlantError(f"noise must be 'per_step' or 'intensity', not {checks.shown(noise)}.")
    if not model.continuous:
        if noise != "per_step":
            raise PlantError("A discrete system takes Q and R per step. Leave out `noise=`.")
        return agreed_period(model.period, dt)
    if checks.period(dt) is None:
        raise PlantError("A continuous system needs a sample period. Pass `dt=`, in seconds.")
    return checks.period(dt)

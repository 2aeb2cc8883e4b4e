"""A linear model as it was given, before it is sampled and its delays become states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError, PlantError
from . import checks

# E counts as singular if, after scaling, its condition number is above the inverse of this.
_SINGULAR_RATIO = 1e-12


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A continuous model E ẋ = Ax + Bu or a discrete one E x⁺ = Ax + Bu, with y = Cx + Du.

    Each column k of B and D is a path. It is driven by the plant input ``sources[k]``, delayed by
    ``input_delay[k]``. One input has several paths if a transfer matrix delays its entries
    differently. Delays are in seconds, or in steps if a discrete model has no ``period``.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array | None
    continuous: bool
    period: float | None
    sources: Array
    input_delay: Array
    output_delay: Array
    realised: bool = False  # realised from a transfer function, so the states are arbitrary

    @classmethod
    def of(
        cls,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        *,
        continuous: bool,
        period: float | None = None,
    ) -> "LinearModel":
        """Check the matrices of a model without delays."""
        A, B, C = checks.state_space("ABC", A, B, C)
        (n, m), p = B.shape, len(C)
        if E is not None:
            E = np.atleast_2d(checks.real_array("E", E))
            if E.shape != (n, n):
                raise PlantError(f"E has shape {E.shape}. Give it the shape of A, {n} by {n}.")
        D = _feedthrough(D, p, m)
        return cls(A, B, C, D, E, continuous, period, np.arange(m), np.zeros(m), np.zeros(p))

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self.sources.max()) + 1

    @property
    def has_delay(self) -> bool:
        """Whether any input or output has dead time."""
        return bool(self.input_delay.any() or self.output_delay.any())

    def delayed(self, delay: Any) -> "LinearModel":
        """Return the model with more dead time: one value, or one per input."""
        if delay is None:
            return self
        times = checks.real_array("delay", delay).ravel()
        if len(times) not in (1, self.m) or times.min() < 0:
            raise PlantError(
                f"delay is {checks.shown(delay)}. Give a dead time of at least 0 seconds, or one "
                f"per input ({self.m})."
            )
        added = np.broadcast_to(times, self.m)[self.sources]
        return replace(self, input_delay=self.input_delay + added)

    def noise_input(self, G: Any) -> Array | None:
        """Return G as a matrix with one row per state."""
        if isinstance(G, str):
            if G != "B":
                raise ArgumentError(
                    f'G is {checks.shown(G)}. Give a matrix, or "B" for the inputs.'
                )
            return self.B @ np.eye(self.m)[self.sources]
        return None if G is None else checks.state_space("AGC", self.A, G, self.C)[1]

    def solved(self, X: Array) -> Array:
        """Return E⁻¹X."""
        if self.E is None:
            return X
        row_scales = np.maximum(np.abs(self.E).max(axis=1, keepdims=True), 1e-290)
        column_scales = np.maximum(np.abs(self.E / row_scales).max(axis=0), 1e-290)
        singular_values = np.linalg.svd(self.E / row_scales / column_scales, compute_uv=False)
        if not singular_values[-1] > _SINGULAR_RATIO * singular_values[0]:
            raise PlantError(
                "E is singular, and a descriptor model with algebraic equations is not supported. "
                "Eliminate them first; in MATLAB, ss(sys, 'explicit') does that."
            )
        return np.linalg.solve(self.E / row_scales, X / row_scales)


def _feedthrough(value: Any, p: int, m: int) -> Array:
    """Return D as a p by m matrix. None, or zeros of any shape, mean no feedthrough."""
    D = np.zeros(0) if value is None else checks.real_array("D", value)
    if not D.any():
        return np.zeros((p, m))
    if D.shape != (p, m) and not (D.ndim < 2 and min(p, m) == 1 and D.size == p * m):
        raise PlantError(
            f"D has shape {D.shape}, but the plant has {p} output(s) and {m} input(s). "
            f"Give a {p} by {m} matrix."
        )
    return D.reshape(p, m)

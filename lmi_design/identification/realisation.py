"""Turn the coefficients of 𝒜(z) y = ℬ(z) u into a state-space model in the log's units."""

from typing import NamedTuple

import numpy as np

from .._numerics.linalg import spectral_radius
from .._numerics.values import Array
from .structure import Structure

_HORIZON = 200  # steps of the observability matrix that sets the coordinates
_FADING = 1.02  # a discount per step, so that the matrix stays bounded for any plant


class Realisation(NamedTuple):
    """The model x(t + 1) = Ax(t) + Bu(t − ``delays``) and y(t) = Cx(t)."""

    A: Array
    B: Array
    C: Array
    delays: Array

    @classmethod
    def of(cls, structure: Structure, coefficients: Array, scales: Array) -> "Realisation":
        """Return the observer form: a chain of states for each equation."""
        (equations, channels, lags), p = structure.terms, len(structure.degrees)
        delays, lengths = structure.chains
        lags = lags - delays[channels]
        firsts, n = np.cumsum(lengths) - lengths, int(lengths.sum())
        same_step, drive = np.eye(p), np.zeros((n, len(scales)))
        for i, j, lag, value in zip(equations, channels, lags, coefficients, strict=True):
            if lag:
                drive[firsts[i] + lag - 1, j] = -value
            else:
                same_step[i, j] = value
        first_states = np.eye(n + 1, n)[np.where(lengths > 0, firsts, n)]
        shift = np.eye(n, k=1)
        shift[:, firsts[lengths > 0]] = 0
        C = np.linalg.solve(same_step, first_states)
        return cls(
            shift + drive[:, :p] @ C, drive[:, p:] / scales[p:], scales[:p, None] * C, delays[p:]
        )

    def coordinates(self, scales: Array) -> Array:
        """Return the change of coordinates after which the observability matrix is orthonormal.

        The observer form of a slow plant has nearly equal states, which single precision confuses.
        """
        A, rows = self.A / (_FADING * max(1, spectral_radius(self.A))), [self.C / scales[:, None]]
        for _ in range(_HORIZON + len(A)):
            rows.append(rows[-1] @ A)
        transform = np.linalg.qr(np.vstack(rows), "r")
        return transform * np.sign(np.diag(transform))[:, None]

    def transformed(self, transform: Array) -> "Realisation":
        """Return the model whose state is ``transform`` times this model's state."""
        inverse = np.linalg.inv(transform)
        return self._replace(
            A=transform @ self.A @ inverse, B=transform @ self.B, C=self.C @ inverse
        )

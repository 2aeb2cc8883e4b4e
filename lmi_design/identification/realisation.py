"""From the coefficients of A(q) Δy = B(q) Δu to a state-space model in the log's own units."""

from typing import NamedTuple

import numpy as np

from .._numerics.linalg import spectral_radius
from .._numerics.values import Array
from .structure import Structure

_HORIZON, _FADING = 200, 1.02  # steps over which the states are told apart, and a discount on them


class Realisation(NamedTuple):
    """x⁺ = Ax + Bv and y = Cx, where v is the input, late by ``delays`` steps."""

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
        now, drive = np.eye(p), np.zeros((n, len(scales)))
        for i, j, lag, value in zip(equations, channels, lags, coefficients, strict=True):
            if lag:
                drive[firsts[i] + lag - 1, j] = -value
            else:
                now[i, j] = value
        heads = np.eye(n + 1, n)[np.where(lengths > 0, firsts, n)]
        shift = np.eye(n, k=1)
        shift[:, firsts[lengths > 0]] = 0
        C = np.linalg.solve(now, heads)
        return cls(
            shift + drive[:, :p] @ C, drive[:, p:] / scales[p:], scales[:p, None] * C, delays[p:]
        )

    def coordinates(self, scales: Array) -> Array:
        """Return T for which the states Tx show in the outputs about equally, and independently.

        The observer form of a slow plant has nearly equal states, which single precision confuses.
        """
        A, rows = self.A / (_FADING * max(1, spectral_radius(self.A))), [self.C / scales[:, None]]
        for _ in range(_HORIZON + len(A)):
            rows.append(rows[-1] @ A)
        T = np.linalg.qr(np.vstack(rows), "r")
        return T * np.sign(np.diag(T))[:, None]

    def transformed(self, T: Array) -> "Realisation":
        """Return the model over the states Tx."""
        inverse = np.linalg.inv(T)
        return self._replace(A=T @ self.A @ inverse, B=T @ self.B, C=self.C @ inverse)

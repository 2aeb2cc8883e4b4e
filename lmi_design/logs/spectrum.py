"""Whittle's approximation of a log's likelihood, which needs no Riccati equation to evaluate.

One filter is run over the log. Its residual is linear in the noises, so the residual's spectrum is
linear in their covariance. The negative log-likelihood is half the sum, over the frequencies, of
log det(spectrum) + tr(spectrum⁻¹ periodogram).
"""

import numpy as np

from .._numerics.values import Array
from ..model.kalman import Kalman
from .recording import Residuals

_BANDS = 120  # of equal width on a logarithmic scale; the spectrum is nearly flat within each


class Spectrum:
    """The periodogram of a filter's ``whitened`` residual, and its response to (w, drift, v)."""

    def __init__(self, kalman: Kalman, whitened: Array) -> None:
        transform = np.fft.rfft(whitened, axis=0)[1:]
        edges = np.unique(np.geomspace(1, len(transform) + 1, _BANDS).round().astype(int)) - 1
        counts, products = np.diff(edges), transform[:, :, None] * transform[:, None].conj()
        self.shares = counts / counts.sum()
        self.periodogram = np.add.reduceat(products, edges[:-1]) / (
            len(whitened) * counts[:, None, None]
        )
        z = np.exp(1j * np.pi * (edges[:-1] + 1 + edges[1:]) / len(whitened))[:, None, None]
        residuals = Residuals(kalman)
        shifted = z * np.eye(len(residuals.F)) - residuals.F.T
        from_states = np.linalg.solve(shifted, residuals.seen.T[None]).swapaxes(1, 2)
        self.response = np.concatenate(
            [from_states, kalman.whitener - from_states @ residuals.gain], axis=2
        )

    def misfit(self, covariance: Array) -> tuple[float, Array]:
        """Return the negative log-likelihood per step, up to a constant, and its gradient."""
        response, adjoint = self.response, self.response.conj().swapaxes(1, 2)
        spectrum = response @ covariance @ adjoint
        inverse = np.linalg.inv(spectrum)
        ratio = inverse @ self.periodogram
        value = self.shares @ (
            np.linalg.slogdet(spectrum)[1] + np.trace(ratio, axis1=1, axis2=2).real
        )
        gradient = np.tensordot(self.shares, adjoint @ (inverse - ratio @ inverse) @ response, 1)
        return float(value) / 2, gradient.real / 2

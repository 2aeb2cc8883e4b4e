"""Evidence for a design that anyone can check with a few matrix products."""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import lyapunov, state_scales
from .._numerics.values import Array, Value
from ..analysis.performance import replay_matrix
from ..model.detector import Detector
from ..model.loop import Loop


@dataclass(frozen=True, eq=False)
class Certificate(Value):
    """Why a design is stable, why it exposes a replay, and why its bound holds.

    Attributes
    ----------
    lyapunov
        P ≻ 0 with P − Ã P Ãᵀ ≻ 0, so Ã is Schur and the normal loop is stable.
    eigenvalue, eigenvector
        Δx = zx, where |z| is the growth rate.
    multipliers
        The Lagrange multipliers of the RMS caps in the lower bound; empty if it uses none.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> round(abs(design.certificate.eigenvalue), 6)
    1.03
    """

    lyapunov: Array
    eigenvalue: complex
    eigenvector: Array
    multipliers: tuple[float, ...] = ()


def certify(loop: Loop, detector: Detector) -> Certificate:
    """Compute the certificate of a detector whose Ã is Schur."""
    values, vectors = np.linalg.eig(replay_matrix(loop, detector))
    top = int(np.argmax(np.abs(values)))
    P = lyapunov(detector.A, np.diag(state_scales(detector.A) ** 2))
    return Certificate(P, complex(values[top]), vectors[:, top].astype(complex))

"""Evidence for a design that anyone can check with a few matrix products."""

from dataclasses import dataclass

import numpy as np

from .._numerics import canonical
from .._numerics.arc import WHOLE, Arc
from .._numerics.linalg import lyapunov, state_scales
from .._numerics.values import Array, Value
from ..analysis.partial import cut_loop
from ..analysis.performance import replay_matrix
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.subsets import Subset


@dataclass(frozen=True, eq=False)
class SubsetCertificate(Value):
    """A mode of the loop over (x, c) while ``sensors`` are replayed. It shows in the residual."""

    sensors: Subset
    eigenvalue: complex
    eigenvector: Array


@dataclass(frozen=True, eq=False)
class Certificate(Value):
    """Why a design is stable, why it exposes a replay, and why its bound holds.

    Attributes
    ----------
    lyapunov
        P ≻ 0 with P − Ã P Ãᵀ ≻ 0, so Ã is Schur and the normal loop is stable.
    eigenvalue, eigenvector
        Δx = zx, where |z| is the growth rate. With a band, it is the fastest mode within it.
    multipliers
        The Lagrange multipliers of the RMS caps in the lower bound; empty if it uses none.
    subsets
        For each subset in ``against``: its ``sensors``, ``eigenvalue`` and ``eigenvector``.
    bound_subset
        The subset whose exposure alone costs the lower bound; None for all sensors together.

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
    subsets: tuple[SubsetCertificate, ...] = ()
    bound_subset: Subset | None = None


def certify(loop: Loop, detector: Detector, arc: Arc = WHOLE, delta: float = 1.0) -> Certificate:
    """Compute the certificate of a detector whose Ã is Schur, for its fastest mode on the arc."""
    values, vectors = np.linalg.eig(replay_matrix(loop, detector))
    mode = canonical.eigenpair(values, vectors, arc.nearest(values, delta))
    P = lyapunov(detector.A, np.diag(state_scales(detector.A) ** 2))
    return Certificate(P, *mode)


def certify_subset(
    loop: Loop, detector: Detector, replayed: Subset, arc: Arc = WHOLE, delta: float = 1.0
) -> SubsetCertificate:
    """Return the fastest mode on the arc that shows, in the loop's own coordinates."""
    shown = np.linalg.eigvals(replay_matrix(loop, detector, replayed))
    values, vectors = np.linalg.eig(cut_loop(loop, detector, replayed).Gamma)
    top = int(np.argmin(np.abs(values - shown[arc.nearest(shown, delta)])))
    return SubsetCertificate(replayed, *canonical.eigenpair(values, vectors, top))

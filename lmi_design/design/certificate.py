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
    """This is the growing mode of the loop while only some sensors are replayed.

    Attributes
    ----------
    sensors
        The replayed sensors.
    eigenvalue
        The eigenvalue of a mode that shows in the residual.
    eigenvector
        Its eigenvector, over the plant's state and then the controller's.
    """

    sensors: Subset
    eigenvalue: complex
    eigenvector: Array


@dataclass(frozen=True, eq=False)
class Certificate(Value):
    """A certificate shows that a design is stable, exposes a replay, and has a valid bound.

    Attributes
    ----------
    lyapunov
        A Lyapunov matrix X ≻ 0 with X − Ã X Ãᵀ ≻ 0. It shows that Ã is Schur stable, and so that
        the loop is stable in normal operation.
    eigenvalue
        The eigenvalue z of Δ whose modulus is the growth rate. With a band, it is the fastest mode
        within the band.
    eigenvector
        The right eigenvector of Δ for z.
    multipliers
        The Lagrange multipliers of the RMS caps in the lower bound. It is empty if the bound uses
        none.
    subsets
        One entry for each subset in ``against``, with its ``sensors``, ``eigenvalue`` and
        ``eigenvector``.
    bound_subset
        The subset of sensors whose replay sets the lower bound, or None for all sensors together.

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
    X = lyapunov(detector.A, np.diag(state_scales(detector.A) ** 2))
    return Certificate(X, *mode)


def certify_subset(
    loop: Loop, detector: Detector, replayed: Subset, arc: Arc = WHOLE, delta: float = 1.0
) -> SubsetCertificate:
    """Return the fastest mode on the arc that shows in the residual under a partial replay.

    Its eigenvector is over the states of the whole loop.
    """
    visible_modes = np.linalg.eigvals(replay_matrix(loop, detector, replayed))
    values, vectors = np.linalg.eig(cut_loop(loop, detector, replayed).Gamma)
    index = int(np.argmin(np.abs(values - visible_modes[arc.nearest(visible_modes, delta)])))
    return SubsetCertificate(replayed, *canonical.eigenpair(values, vectors, index))

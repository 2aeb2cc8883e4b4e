"""The signal generator that exposes a replay."""

from dataclasses import dataclass
from typing import Any

from .._numerics.values import Array, Value
from ..errors import ArgumentError
from . import checks
from .inputs import Matrix
from .plant import Plant


@dataclass(frozen=True, eq=False, init=False)
class Detector(Value):
    """The filter ζ⁺ = A ζ + M (y − C x̂), whose output ξ = K ζ is added to the LQG input.

    ``A``, ``M`` and ``K`` are the paper's Ã, M̃ and K̃. The detector keeps read-only copies.

    Parameters
    ----------
    A, M, K
        Its state, input and output matrices. A 1-D ``M`` is one sensor, a 1-D ``K`` one actuator.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.Detector(0.97, 1.0, -0.64).order
    1
    """

    A: Array
    M: Array
    K: Array

    def __init__(self, A: Matrix, M: Matrix, K: Matrix) -> None:
        A, M, K = checks.state_space("AMK", A, M, K, ArgumentError)
        self._assign(A=A, M=M, K=K)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)


def check_fit(plant: Plant, detector: Any) -> Detector:
    """Return ``detector`` if it has the plant's inputs and outputs."""
    if not isinstance(detector, Detector):
        raise ArgumentError(
            f"Expected a Detector, but got {type(detector).__name__}. "
            "Pass Detector(A, M, K), or design.detector."
        )
    if detector.M.shape[1] != plant.p or detector.K.shape[0] != plant.m:
        raise ArgumentError(
            f"The detector does not fit the plant: M has shape {detector.M.shape} and K "
            f"{detector.K.shape}, but they must have shapes {(detector.order, plant.p)} "
            f"and {(plant.m, detector.order)}."
        )
    return detector
